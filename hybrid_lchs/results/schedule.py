"""A design with its random draws: the inside of a `Plan`."""

from __future__ import annotations

import math
import warnings
from functools import cached_property, partial

from hybrid_lchs.common.errors import InputError, whole_number
from hybrid_lchs.execution.job import Job, Record
from hybrid_lchs.planning.design import Design
from hybrid_lchs.sampling.confidence import worst_half_width
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.seeds import fresh_seed
from hybrid_lchs.storage import version_2
from hybrid_lchs.storage.records import is_older, match, record_of, restored

# A doubt about an older record is worth a warning from this share of the precision.
_NOTABLE_SHARE = 0.05


class Schedule:
    """The circuits that `seed` draws from `design`, and their shots.

    One that was rebuilt from a `stored` record keeps that record.
    """

    def __init__(self, design: Design, seed: int | None, stored: Record | None = None) -> None:
        self.design, self._stored = design, stored
        self._seeded = seed is not None
        self._seed = fresh_seed() if seed is None else seed

    @cached_property
    def draws(self) -> Draws:
        self.design.require_memory()
        return self.design.sampler.draw(self.design.drawn_shots, self._seed, self.design.version)

    @cached_property
    def record(self) -> Record:
        """What a tally or a file keeps of this schedule."""
        return self._stored or {**record_of(self.design), "seed": self._seed}

    @property
    def job(self) -> Job:
        design = self.design
        return Job(
            design.tests,
            draws=partial(getattr, self, "draws"),
            exact=design.shots is None,
            folded=len(design.options.folds) > 1,
            extrapolates_steps=len(design.step_factors) > 1,
            gates=design.gates,
            limits=design.budget.limits,
            record=self.record,
            calibration_shots=design.calibration_shots,
        )

    @property
    def sampling_error(self) -> float:
        """The largest half-width that sampling can give to any answer."""
        design, draws = self.design, self.draws
        unit = worst_half_width(draws.worst_variance, draws.coarsest, design.options.confidence)
        return unit * float(design.budget.question.effect(design.sampled_ranges).max())

    def as_recorded(self, record: Record, holder: str, remedy: str) -> Schedule:
        """This schedule with the choices and draws that `holder` was made from."""
        is_same_design = record.get("fingerprint") == self.record["fingerprint"]
        if not is_same_design and (found := match(self.design.budget, record)) is None:
            raise InputError(
                f"{holder} belongs to another plan: the problem, observable, time or options "
                f"differ. Repeat the original call, or {remedy}."
            )
        seed = whole_number(f"{holder}'s seed", record.get("seed"), at_least=0, at_most=math.inf)
        if self._seeded and seed != self._seed:
            raise InputError(
                f"{holder} was drawn with another seed. Give that seed or none, or {remedy}."
            )
        if is_same_design:
            return self if seed == self._seed else Schedule(self.design, seed, record)
        assert found is not None
        if (design := restored(found, record)) is None:
            raise InputError(
                f"{holder} no longer describes its circuits. Undo any edit to it, or {remedy}."
            )
        unseen = version_2.unseen_change(found.budget) if is_older(record) else 0.0
        if unseen > _NOTABLE_SHARE * design.options.precision:
            warnings.warn(
                f"{holder} is from an earlier release, which kept only nine digits of the problem. "
                f"It would also pass for a problem whose answer differs by {unseen:.2g}, so make "
                "sure that this is the original call.",
                stacklevel=2,
            )
        return Schedule(design, seed, record)

    def adopt(self, record: Record, holder: str, remedy: str) -> Job:
        return self.as_recorded(record, holder, remedy).job
