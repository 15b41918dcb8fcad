"""Classical recombination: from a ledger to each answer. See "The interval" in docs/method.md."""

import math
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from hybrid_lchs.common.arrays import TINY, times_power_of_two
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.tally import WHOLE_SUM, Source, Tally
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.design import Design
from hybrid_lchs.results.mitigation import corrected
from hybrid_lchs.results.schedule import Schedule
from hybrid_lchs.results.values import Undetermined, Value
from hybrid_lchs.sampling.intervals import Sampled, summarise

_Combination = Callable[[int, float], Sampled]
"""Summarises column `index` less `ratio` times the last one, over the design's scale."""


@dataclass(frozen=True, eq=False)
class Finding:
    """Answer number `index` of a design's question: the inside of an `Estimate`.

    `biases` and `sampling_error` add up to the half-width of `main`.
    """

    design: Design
    index: int
    main: Value
    biases: dict[str, float]
    sampling_error: float
    norm_squared: Value
    normalized: Value
    shots: int | None
    circuits: int
    sources: Collection[Source]
    remedy: str
    """What would narrow the interval of ‖u‖²."""
    pilot_shots: int | None = None

    def after_pilot(self, shots: int, circuits: int) -> "Finding":
        """This finding with the cost of the pilots that sized it."""
        total = None if self.shots is None else self.shots + shots
        return replace(self, shots=total, circuits=self.circuits + circuits, pilot_shots=shots)


_Reading = tuple[Value, dict[str, float], float]
"""A value, its biases and its sampling error."""


def recombine(schedule: Schedule, tally: Tally) -> list[Finding]:
    schedule = schedule.as_recorded(tally.record, "The tally", "run this plan")
    design, summed = schedule.design, WHOLE_SUM in tally.outcomes
    combination = _from_sum(design, tally) if summed else _from_circuits(schedule, tally)
    shots = None if design.shots is None else tally.shots
    circuits = design.terms.shared_branches if summed else len(tally.outcomes)
    question, findings = design.budget.question, []
    norm = _measured_mean(design, combination, -1)[0]
    remedy = _remedy(schedule, norm)
    for index in range(len(question.operators)):
        measured = _measured_mean(design, combination, index)
        ratio: _Reading = (
            Undetermined(f"‖u‖² is not distinguishable from 0. {remedy}"),
            {},
            math.inf,
        )
        if norm.interval[0] > 0:
            ratio = _ratio(design, combination, index, measured[0].value, norm)
        others = _in_unit(norm, question.norm_unit, question.exponent), ratio[0]
        if not question.gives_norm:
            others = (Undetermined(f"the shots for {question.symbol} do not show ‖u‖²."),) * 2
        main = ratio if question.is_ratio else _in_users_units(measured, question.exponent)
        findings.append(
            Finding(design, index, *main, *others, shots, circuits, tally.sources, remedy)
        )
    return findings


def _in_users_units(reading: _Reading, exponent: int) -> _Reading:
    """A column's reading times 2^exponent."""
    value, biases, sampling = reading
    sizes = times_power_of_two(np.array([sampling, *biases.values()]), exponent).tolist()
    return _in_unit(value, 1.0, exponent), dict(zip(biases, sizes[1:], strict=True)), sizes[0]


def _in_unit(value: Value, unit: float, exponent: int) -> Value:
    """`value` times unit × 2^exponent. An interval's end that leaves the floats moves outward."""
    numbers = [each * unit for each in (value.value, value.stderr, *value.interval)]
    mean, stderr, low, high = times_power_of_two(np.array(numbers), exponent).tolist()
    if value.interval[0] < value.interval[1]:
        low = -TINY if abs(low) < TINY else min(low, sys.float_info.max)
        high = TINY if abs(high) < TINY else max(high, -sys.float_info.max)
    return Value(mean, stderr, (low, high))


def _measured_mean(design: Design, combination: _Combination, index: int) -> _Reading:
    found, scale = combination(index, 0.0), design.scale
    biases = {cause: float(bias[index]) for cause, bias in design.biases.items()}
    return _reading(scale * found.mean, scale * found.stderr, biases, scale * found.half_width)


def _ratio(
    design: Design, combination: _Combination, index: int, numerator: float, norm: Value
) -> _Reading:
    """The true ratio differs from its estimate ρ by ⟨O − ρ⟩/‖u‖², which the same shots bound."""
    ratio, least_norm = numerator / norm.value, norm.interval[0]
    rest = combination(index, ratio)
    biases = {
        cause: float(bias[index] + abs(ratio) * bias[-1]) / least_norm
        for cause, bias in design.biases.items()
    }
    stderr = design.scale * rest.stderr / norm.value
    offset = float(design.budget.question.offsets[index])
    return _reading(ratio + offset, stderr, biases, design.scale * rest.half_width / least_norm)


def _reading(mean: float, stderr: float, biases: dict[str, float], sampling: float) -> _Reading:
    half_width = sampling + sum(biases.values())
    return Value(mean, stderr, (mean - half_width, mean + half_width)), biases, sampling


def _remedy(schedule: Schedule, norm: Value) -> str:
    """What would narrow the interval of ‖u‖², judged by what it is made of."""
    design, options = schedule.design, schedule.design.options
    half_width = norm.interval[1] - norm.value
    if not half_width:
        return "u is zero, so give a u0 or a source that is not."
    mostly_bias = design.bias[-1] > half_width / 2
    if mostly_bias and isinstance(getattr(options.evolution, "steps", None), int):
        change = "more steps"
    elif mostly_bias and isinstance(options.kernel, Rule):
        change = "a more accurate rule"
    elif not mostly_bias and schedule.draws.clusters is not None:
        change = "a larger max_circuits and more shots"
    elif not mostly_bias and isinstance(options.shots, int):
        change = "more shots"
    else:
        change = "a smaller precision"
    return f"Use {change}, or a shorter t."


def _from_sum(design: Design, tally: Tally) -> _Combination:
    means = tally.outcomes[WHOLE_SUM].moments[0] * (design.terms.total / design.scale)
    return lambda index, ratio: Sampled(float(means[index] - ratio * means[-1]))


def _from_circuits(schedule: Schedule, tally: Tally) -> _Combination:
    design, draws, job = schedule.design, schedule.draws, schedule.job
    if (found := sum(key in tally.outcomes for key, _ in job.runs())) < job.circuits:
        raise InputError(
            f"The tally holds {found:,} of the plan's {job.circuits:,} circuits, and a part "
            "would give a biased estimate. Finish it with hl.run(plan, device, resume=tally)."
        )
    keys = [key for key, _ in job.drawn()]
    outcomes = [tally.outcomes[key] for key in keys]
    draws = replace(draws, shots=np.array([outcome.shots for outcome in outcomes], dtype=np.int64))
    if job.calibrations:
        table, shifts, largest = corrected(design.tests, keys, tally.outcomes)
    else:
        table = np.array([outcome.moments for outcome in outcomes])
        shifts = np.zeros((0, len(draws), len(design.bias)))
        largest = design.tests.measurement.largest_values
    means, squares, products = table.reshape(len(draws), 3, len(design.bias)).transpose(1, 2, 0)
    confidence, by_rate = design.options.confidence, draws.weights @ shifts

    def combination(index: int, ratio: float) -> Sampled:
        of_shots = summarise(
            draws,
            means[index] - ratio * means[-1],
            squares[index] - 2 * ratio * products[index] + ratio**2 * squares[-1],
            float(largest[index] + abs(ratio) * largest[-1]),
            confidence,
        )
        of_calibration = float(np.linalg.norm(by_rate[:, index] - ratio * by_rate[:, -1]))
        return of_shots.widened(of_calibration, confidence)

    return combination
