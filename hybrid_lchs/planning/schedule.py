"""A design with its random draws: the inside of a `Plan`."""

from __future__ import annotations

from functools import cached_property, partial

from hybrid_lchs.common.errors import InputError, whole_number
from hybrid_lchs.execution.job import Job, Record
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.records import (
    allows,
    in_recorded_variables,
    record_of,
    request_of,
    restored,
)
from hybrid_lchs.sampling.confidence import worst_half_width
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.seeds import fresh_seed


class Schedule:
    """The circuits that `seed` draws from `design`, and their shots."""

    def __init__(self, design: Design, seed: int | None) -> None:
        self.design = design
        self._seeded = seed is not None
        self._seed = fresh_seed() if seed is None else seed

    @cached_property
    def draws(self) -> Draws:
        self.design.require_memory()
        return self.design.sampler.draw(self.design.drawn_shots, self._seed, self.design.version)

    @cached_property
    def record(self) -> Record:
        """What a tally or a file keeps of this schedule."""
        return {**record_of(self.design), "seed": self._seed}

    @property
    def job(self) -> Job:
        design = self.design
        return Job(
            design.tests,
            draws=partial(getattr, self, "draws"),
            exact=design.shots is None,
            folded=len(design.options.folds) > 1,
            stretched=len(design.stretches) > 1,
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
        budget = in_recorded_variables(self.design.budget, record)
        request = self.record["request"] if budget is self.design.budget else request_of(budget)
        if record.get("request") != request or not allows(self.design, record):
            raise InputError(
                f"{holder} belongs to another plan: the problem, observable, time or options "
                f"differ. Repeat the original call, or {remedy}."
            )
        seed = whole_number(f"{holder}'s seed", record.get("seed"), at_least=0)
        if self._seeded and seed != self._seed:
            raise InputError(
                f"{holder} was drawn with another seed. Give that seed or none, or {remedy}."
            )
        if record.get("fingerprint") == self.record["fingerprint"]:
            return self if seed == self._seed else Schedule(self.design, seed)
        if (design := restored(budget, record)) is None:
            raise InputError(
                f"{holder} no longer describes its circuits. Undo any edit to it, or {remedy}."
            )
        return Schedule(design, seed)

    def adopt(self, record: Record, holder: str, remedy: str) -> Job:
        return self.as_recorded(record, holder, remedy).job
