"""The shots and the cost of a design."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from hybrid_lchs.circuits.ancilla_free import StringMeasurement
from hybrid_lchs.common.arrays import TINY, Array
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.cost import cost
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.search import Offer, Price

B = TypeVar("B", bound=Blueprint)

# Where fixed steps take more than this share, the shots would grow a hundredfold and more.
_MOST_BIAS = 0.9
# The precision is then missed anyway, and sampling gets about its usual share.
_USUAL_ROOM = 0.7
# What a design must divide the cost by, to be preferred to one whose error is proved.
_GAIN_WITHOUT_PROOF = 8.0
# Keeps a hopeless bias a float.
_MOST_EXPONENT = 100.0


def offers(design: B) -> Iterator[Offer[B]]:
    """Return an offer for each allowed measurement, which prices the design with it."""
    allowed = {
        number: candidate
        for number, candidate in enumerate(design.budget.candidates)
        if candidate.is_scalable or not design.options.scalable
    }
    strings = [number for number, each in allowed.items() if isinstance(each, StringMeasurement)]
    others = [number for number in allowed if number not in strings]
    numbers = (
        strings if strings and isinstance(design, Design) and _can_drop_ancilla(design) else others
    )
    return (partial(_priced, replace(design, candidate=n)) for n in numbers)


def _can_drop_ancilla(design: Design) -> bool:
    """Return whether the circuits can be those without an ancilla, which noise then favours."""
    terms = design.terms
    return (
        terms.pairs == "mirrored" and terms.uses_ancilla and not design.propagator.plain.work_wires
    )


def _priced(design: B) -> tuple[Price, B]:
    """Return the design's price, and the design with its rounding bias, shots and gates."""
    budget, options, ranges = design.budget, design.options, design.experiment.value_ranges
    if not np.isfinite(ranges).all():
        raise LimitError("The answer may pass the largest float. Scale u0 or the observable down.")
    cnots, gates = design.typical_counts()
    rounding = (design.rounding(gates) + _from_changes(design)) * ranges
    rounding += budget.whole.question.operator_bias(budget.whole.size)
    norms, bra = budget.question.norms, budget.question.bra
    if not budget.fitted.is_zero and (bra is None or bra.norm):
        # What has decayed below the floats is still not zero.
        rounding += TINY * np.maximum(norms, norms > 0)
    biases = {**design.biases, **budget.cut_biases, "rounding": rounding}
    bias = budget.question.effect(sum(biases.values(), np.zeros(len(ranges))))
    fits = bias.max() <= (1 if options.shots is None else _MOST_BIAS) * budget.precision
    room = budget.precision - bias if fits else np.full(len(bias), _USUAL_ROOM * budget.precision)

    shots, needed = None, 0.0
    if options.shots is not None:
        # Even where the shots are fixed, those that the precision needs rank the designs.
        needed = _shots_needed(design, room)
        shots = options.shots if isinstance(options.shots, int) else math.ceil(needed)
    total = cost(
        needed, design.experiment.sampler.most_terms(shots), cnots * design.unevenness, gates
    )
    # No other design has fewer shots than a perfect rule; without shots, a quarter of the circuits.
    fewest = cost(budget.least_shots(budget.size), 1, 0) if shots else total / (4 * (cnots + 1))
    total *= _GAIN_WITHOUT_PROOF if budget.caveat else 1.0
    price = Price(0.0 if fits else float(bias.max()), total, total / (fewest or 1.0))
    return price, replace(design, biases=biases, shots=shots, gates=int(gates) + 1, price=price)


def _from_changes(design: Blueprint) -> Array | float:
    """Return the relative error from rounding u₀, O and A in a change of variables.

    The error in A acts on both sides of an overlap, and for the whole time.
    """
    budget, question = design.budget, design.budget.question
    if not question.changes:
        return 0.0
    times = np.linspace(0.0, budget.t, 17)
    angle = float(np.abs(budget.fitted.generator.angles(-1j, times)).sum())
    mapping = sum(change.rounding for change in question.changes) * (3 + 2 * angle)
    if all(change.keeps_norm for change in question.changes):
        return mapping
    # A Pauli sum holds its small entries only as well as its large ones, and S may enlarge them.
    condition = math.prod(change.condition for change in question.changes)
    given = question.before_rescaling().to_rescale().operator
    of_A = condition * budget.t * max(given.at(s).matrix_error for s in times.tolist())
    return mapping + math.expm1(min(2 * of_A, _MOST_EXPONENT)) + question.readout_errors()


def _shots_needed(design: Blueprint, room: Array) -> float:
    """Return the shots at which each answer's sampling error is within its `room`."""
    budget, options = design.budget, design.options
    ranges = design.experiment.planned_ranges
    half_width = float((room / np.maximum(ranges, 1e-100 * budget.precision)).min())
    # A hair less, so that rounding cannot take the sum past the precision.
    shots = design.experiment.sampler.shots_needed(half_width * (1 - 1e-9), options.confidence)
    schedule = design.experiment.schedule
    shots = max(shots / schedule.term_share, schedule.least_shots)
    if options.sizes_shots:
        cause, remedies = design.why_so_many_shots(ranges.max())
        budget.limits.require_shots(shots, cause, [*remedies, *options.provisions.remedies])
    return shots
