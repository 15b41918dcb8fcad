"""Reading another observable from a finished run. See "Other observables" in docs/method.md."""

from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, wires_of
from hybrid_lchs.circuits.ancilla_free import StringMeasurement
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.circuits.readable import remeasured
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.readout import outcome
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.posing import pose_one, read_beside
from hybrid_lchs.questions.question import Question
from hybrid_lchs.recipes.choices import Asked, read_wires
from hybrid_lchs.recipes.origins import Planned, design_behind
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.recombination import recombined
from hybrid_lchs.results.run import Run

_REMEDY = "Plan a run for it, or give it to hl.sweep beside the others."
_WORDS_SHOWN = 3


@unrecorded()
def reread(run: Run, observable: Any) -> Estimate:
    """Return the estimate of `observable` from the counts of a run that was planned for another."""
    design = design_behind(run.experiment)
    planned = design.budget.question
    asked = pose_one(observable, planned.as_asked.to_rescale(), design.budget.t)
    if not (planned.gives_norm and asked.gives_norm):
        raise InputError(
            f"observable asks for {asked.symbol}, from a run for {planned.symbol}. Counts give "
            f"another observable only where both are u†Ou or its ratio to ‖u‖². {_REMEDY}"
        )
    if planned.drops_loss and not asked.is_ratio:
        raise InputError(
            "observable asks for u†Ou, from a run whose patch leaves out loss, and so gives only "
            f"ratios. {_REMEDY}"
        )
    if design.unit_bias is None or not all(each.histograms for each in run.outcomes.values()):
        raise InputError(
            "The tally holds no counts to read observable from. It is from an earlier release or "
            f"from summed states, or has too many distinct outcomes to keep. {_REMEDY}"
        )
    if run.tally.record.get("wires") != read_wires(design.measurement):
        raise InputError(
            "The tally's counts are of other wires than this plan reads, as its observable differs "
            "in the last digits. Combine it on the machine that ran it."
        )
    question = read_beside(planned, asked)
    budget = replace(design.budget, question=question, candidates=[_measurement(design, question)])
    other = replace(design, budget=budget, candidate=0)
    other = replace(other, biases=_biases(design, other))
    experiment = replace(
        run.experiment,
        circuits=other.experiment.circuits,
        biases=other.biases,
        answers=question.answers,
        origin=Planned(other, Asked.of(other)),
    )
    outcomes = {
        key: outcome(experiment.circuits, key, each.shots, each.histograms, each.disturbance)
        for key, each in run.outcomes.items()
    }
    return recombined(replace(run, experiment=experiment, outcomes=outcomes), 0)


def _measurement(design: Blueprint, question: Question) -> Measurement:
    if isinstance(design.measurement, StringMeasurement):
        raise InputError(
            "observable cannot be read from circuits without an ancilla, which measure one string "
            f"for each planned word. {_REMEDY}"
        )
    has_last = question.overlaps.last is not None or question.overlaps.wire_weights is not None
    words = list(map(design.budget.on_read_wires, question.overlaps.paulis))
    found = remeasured(design.measurement, words if has_last else words[:-1], has_last)
    if isinstance(found, Measurement):
        return found
    if question.holds_for_one_time:
        raise InputError(
            "observable is not determined by what was measured, which was in live modes or beside "
            f"a steady state. {_REMEDY} With rescale=None the points themselves are measured."
        )
    missed = design.budget.from_read_wires(found)
    names = [_name(missed, n, question) for n in range(min(len(missed), _WORDS_SHOWN))]
    more = f" and {len(missed) - len(names):,} more words" * (len(missed) > len(names))
    variables = ", in the run's own variables" * any(not c.keeps_norm for c in question.changes)
    raise InputError(
        f"observable is not determined by the wires and bases that were measured. It needs "
        f"{', '.join(names)}{more}{variables}. {_REMEDY}"
    )


def _name(words: PauliSum, index: int, question: Question) -> str:
    x, z = (wires_of(int(masks[index]), words.qubits) for masks in (words.x, words.z))
    labels = (question if question.patch else question.as_asked).equation.register.labels
    letters = {wire: "IZXY"[2 * (wire in x) + (wire in z)] for wire in sorted({*x, *z})}
    return " @ ".join(f"{letter}({labels[wire]!r})" for wire, letter in letters.items())


def _biases(planned: Blueprint, other: Blueprint) -> dict[str, Array]:
    """Return the biases of the `other` design's operators, from bounds that hold for any."""
    before, question = planned.budget.question, other.budget.question
    biases = {
        cause: question.norms
        * (planned.unit_bias if cause == "evolution" else bias[-1] / before.norms[-1])
        for cause, bias in planned.biases.items()
    }
    biases |= other.budget.cut_biases
    # Rounding goes with a shot's range, and the operator has errors of its own.
    relative = planned.biases["rounding"][-1] / (planned.experiment.value_ranges[-1] or 1.0)
    own = question.operator_bias(planned.budget.whole.size)
    biases["rounding"] = (relative + question.readout_errors()) * np.maximum(
        other.experiment.value_ranges, 0
    ) + own
    return biases
