"""The origins of the planner's experiments: a fresh design, or one that a record stands for."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.experiment.experiment import Description, Experiment, Holder, Origin, Record
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.mitigation.older import as_stored
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.grids.notes import grid_notes
from hybrid_lchs.planning.other_scheme import cheaper_scheme
from hybrid_lchs.planning.patches.larger import LargerPatch
from hybrid_lchs.planning.remedies import could_scale, void_bound
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.recipes.blueprints import blueprint_of, layout, record_of
from hybrid_lchs.recipes.choices import (
    VERSION,
    Asked,
    fingerprint,
    in_recorded_variables,
    read_wires,
)
from hybrid_lchs.recipes.older.loader import older_design
from hybrid_lchs.recipes.requests import Request, recorded_precision
from hybrid_lchs.reference import answers
from hybrid_lchs.sampling.sampler import Sampler, fresh_seed


@dataclass(frozen=True, eq=False)
class Planned(Origin):
    """The origin of a planned experiment. It describes the design, and restores stored runs."""

    design: Blueprint
    asked: Asked
    has_problem = True

    @cached_property
    def description(self) -> Description:
        design, options = self.design, self.asked.options
        remedy = Description._field_defaults["bias_remedy"]
        if options.fixed_steps:
            remedy = "more steps"
        elif isinstance(options.kernel, Rule):
            remedy = "a more accurate rule"
        return Description(
            time=self.asked.t,
            evolution=design.description,
            certified=design.certified,
            pairs=design.pairs,
            classical_help=design.classical_help,
            options=options.stated,
            seed=options.seed,
            bias_remedy=remedy,
            system_qubits=self.asked.question.as_asked.equation.register.qubits,
        )

    @cached_property
    def notes(self) -> Sequence[str]:
        design, question, notes = self.design, self.design.budget.question, []
        if (caveat := question.caveat or design.budget.caveat) is not None:
            notes.append(f"not certified: {caveat}.")
        elif not design.certified:
            notes.append(
                "not certified: the bias of a calibration, an extrapolation or a function of time "
                "is an estimate."
            )
        if design.dense_parts and not design.options.dilates:
            remedy = " scalable=True gives circuits that do." * could_scale(design)
            notes.append(f"each U(k) is computed classically, which does not scale.{remedy}")
        elif needed := self.description.classical_help:
            remedy = " scalable=True avoids that." * could_scale(design)
            notes.append(f"not scalable: it takes {' and '.join(needed)}.{remedy}")
        notes += filter(None, [void_bound(design), cheaper_scheme(design)])
        notes += [change.note for change in question.changes if change.note]
        return [*notes, *grid_notes(design)]

    def record(self, experiment: Experiment) -> Record:
        allotted = {
            "shots": experiment.planned_shots,
            "signal": experiment.signal,
            "is_echo": experiment.is_probe,
        }
        record = {**self._record, "design": self._record["design"] | allotted}
        return {**record, "fingerprint": fingerprint(record, self._layout)}

    def restored(self, record: Record, holder: Holder, may_be_looser: bool) -> Experiment:
        return restored(self.asked, record, holder, may_be_looser)

    def exact(self, times: Sequence[float]) -> Array:
        if (larger := self._larger_patch) is not None:
            return larger.answers(times)
        return answers(self.design.budget.question, times)

    @property
    def exact_notes(self) -> Sequence[str]:
        return [] if (larger := self._larger_patch) is None else [larger.note]

    def require_memory(self, circuits: int) -> None:
        self.design.budget.require_circuits(circuits)

    @cached_property
    def _larger_patch(self) -> LargerPatch | None:
        with unrecorded():
            return LargerPatch.of(self.design.budget)

    @cached_property
    def _record(self) -> Record:
        request, wires = Request(self.design.budget.whole), read_wires(self.design.measurement)
        choices = record_of(self.design)
        return {
            "request": request.hash,
            "inputs": request.sketches,
            "design": choices,
            "wires": wires,
        }

    @cached_property
    def _layout(self) -> list[Any]:
        return layout(self.design)


@dataclass(frozen=True, eq=False)
class _Restored(Planned):
    """The origin of a stored run's experiment, which keeps the record that it was made from."""

    stored: Record

    def record(self, experiment: Experiment) -> Record:
        names = "request", "inputs", "design", "wires", "fingerprint"
        return {name: self.stored[name] for name in names if name in self.stored}


def planned(design: Blueprint, seed: int | None) -> Experiment:
    """Return a design's experiment, whose terms follow from `seed`, or from a fresh one."""
    experiment = design.experiment
    experiment.schedule.check(experiment)
    weights = replace(
        experiment.weights, seed=fresh_seed() if seed is None else seed, is_any_seed=seed is None
    )
    return replace(experiment, weights=weights, origin=Planned(design, Asked.of(design)))


def design_behind(experiment: Experiment) -> Blueprint:
    """Return the design of an experiment that the planner made."""
    assert isinstance(experiment.origin, Planned)
    return experiment.origin.design


@unrecorded()
def restored(asked: Asked, record: Record, holder: Holder, may_be_looser: bool) -> Experiment:
    """Return the experiment that a record stands for, or refuse it if it is another call's.

    Nothing is searched for. With `may_be_looser`, the record may be for a larger precision.
    """
    if may_be_looser:
        asked = _at_recorded_precision(asked, record)
    design: Blueprint
    choices, sampler = record.get("design"), Sampler
    if isinstance(choices, dict) and choices.get("version") == VERSION:
        design = _design(asked, record, holder)
    else:
        design, sampler = older_design(asked, record, holder)
    if asked.options.scalable and (needed := design.classical_help):
        raise holder.refusal(
            f"holds a plan that takes {' and '.join(needed)}, which scalable=True rules out. "
            "Repeat the original call"
        )
    choices = record["design"]
    experiment = design.mitigated(
        as_stored(asked.options.mitigations, choices.get("revisions", {}))
    )
    return replace(
        experiment,
        weights=replace(experiment.weights, sampler=sampler),
        origin=_Restored(design, asked, record),
        signal=choices.get("signal", experiment.signal),
        is_probe=choices.get("is_echo", False),
    )


def _design(asked: Asked, record: Record, holder: Holder) -> Blueprint:
    choices = record["design"]
    if choices.get("alone"):
        # Each time of a sweep may have had variables of its own.
        asked = asked._replace(times=[asked.t])
    is_allowed = asked.allows(choices, asked.diagonal_rescalings)
    question = in_recorded_variables(asked.question, choices) if is_allowed else None
    budget = asked.budget(question, choices["fit"]) if question else None
    if budget is None or (further_bias := Request(budget).bias_from(record)) is None:
        raise asked.refusal(holder)
    design = blueprint_of(budget, choices, further_bias)
    has_basis = choices["way"] < len(design.budget.candidates)
    if not (has_basis and record["fingerprint"] == fingerprint(record, layout(design))):
        raise InputError(
            f"{holder.name} holds other circuits than this release builds. Finish it with the "
            "release that began it, or read a finished checkpoint by hl.load."
        )
    return design


def _at_recorded_precision(asked: Asked, record: Record) -> Asked:
    """Return what was asked at the record's precision, if that is larger and can be topped up."""
    question, options = asked.question, asked.options
    precision = recorded_precision(record)
    if (
        precision > options.precision
        and options.sizes_shots
        and not (question.goal.is_pilot or question.goal.is_part)
    ):
        return asked._replace(options=replace(options, precision=precision))
    return asked
