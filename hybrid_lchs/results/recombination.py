"""Classical recombination: from a tally to each answer. See "The interval" in docs/method.md."""

import math
import sys
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hybrid_lchs.common.arrays import TINY, times_power_of_two
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.tally import WHOLE_SUM, Tally
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.mitigation.mitigation import Moments
from hybrid_lchs.planning.design import Design
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.results.values import Reading, Undetermined, Value
from hybrid_lchs.sampling.intervals import Sampled, summarise

_Combination = Callable[[int, float], Sampled]
"""The statistics of measured operator `index` less `ratio` times the last, in units of `scale`."""


def recombine(plan: Plan, tally: Tally) -> list[Estimate]:
    """Weigh a complete tally's outcomes into an estimate of each answer of the plan's question."""
    plan = plan.as_recorded(tally.record, "The tally", "run this plan")
    design, summed = plan.design, WHOLE_SUM in tally.outcomes
    combination = _from_sum(design, tally) if summed else _from_circuits(plan, tally)
    shots = None if design.shots is None else tally.shots
    cost = shots, design.terms.shared_branches if summed else tally.circuits
    question, estimates = design.budget.question, []
    norm = _measured_mean(design, combination, -1).value
    remedy = _remedy(plan, norm)
    for index in range(len(question.operators)):
        measured = _measured_mean(design, combination, index)
        if norm.interval[0] > 0:
            ratio = _ratio(design, combination, index, measured.value.value, norm)
        else:
            unknown = Undetermined(f"‖u‖² is not distinguishable from 0. {remedy}")
            ratio = Reading(unknown, {}, math.inf)
        others = _in_unit(norm, question.norm_unit, question.exponent), ratio.value
        if not question.gives_norm:
            others = (Undetermined(f"the shots for {question.symbol} do not show ‖u‖²."),) * 2
        main = ratio if question.is_ratio else _in_users_units(measured, question.exponent)
        estimates.append(Estimate(design, index, main, others, cost, tally.sources, remedy))
    return estimates


def _in_users_units(reading: Reading, exponent: int) -> Reading:
    """Return a mean's reading times 2^exponent, which undoes the planner's choice of units."""
    value, biases, sampling = reading
    sizes = times_power_of_two(np.array([sampling, *biases.values()]), exponent).tolist()
    scaled_biases = dict(zip(biases, sizes[1:], strict=True))
    return Reading(_in_unit(value, 1.0, exponent), scaled_biases, sizes[0])


def _in_unit(value: Value, unit: float, exponent: int) -> Value:
    """Return `value` times unit × 2^exponent. Ends that leave the floats are rounded outward."""
    numbers = [each * unit for each in (value.value, value.stderr, *value.interval)]
    mean, stderr, low, high = times_power_of_two(np.array(numbers), exponent).tolist()
    if value.interval[0] < value.interval[1]:
        low = -TINY if abs(low) < TINY else min(low, sys.float_info.max)
        high = TINY if abs(high) < TINY else max(high, -sys.float_info.max)
    return Value(mean, stderr, (low, high))


def _measured_mean(design: Design, combination: _Combination, index: int) -> Reading:
    """Return the mean of measured operator `index`, with its biases and sampling error."""
    found, scale = combination(index, 0.0), design.scale
    biases = {cause: float(bias[index]) for cause, bias in design.biases.items()}
    return _reading(scale * found.mean, scale * found.stderr, biases, scale * found.half_width)


def _ratio(
    design: Design, combination: _Combination, index: int, numerator: float, norm: Value
) -> Reading:
    """Return the normalised value ρ = `numerator`/‖u‖², with its biases and sampling error.

    The true ratio differs from ρ by u†(O − ρ)u/‖u‖². The same shots bound that numerator, and the
    lower end of the interval of ‖u‖² bounds the denominator.
    """
    ratio, least_norm = numerator / norm.value, norm.interval[0]
    rest = combination(index, ratio)
    biases = {
        cause: float(bias[index] + abs(ratio) * bias[-1]) / least_norm
        for cause, bias in design.biases.items()
    }
    stderr = design.scale * rest.stderr / norm.value
    offset = float(design.budget.question.offsets[index])
    return _reading(ratio + offset, stderr, biases, design.scale * rest.half_width / least_norm)


def _reading(mean: float, stderr: float, biases: dict[str, float], sampling: float) -> Reading:
    half_width = sampling + sum(biases.values())
    return Reading(Value(mean, stderr, (mean - half_width, mean + half_width)), biases, sampling)


def _remedy(plan: Plan, norm: Value) -> str:
    """Return advice on narrowing the interval of ‖u‖², by whether bias or sampling dominates."""
    design, options = plan.design, plan.design.options
    half_width = norm.interval[1] - norm.value
    if not half_width:
        return "u is zero, so give a u0 or a source that is not."
    mostly_bias = design.bias[-1] > half_width / 2
    if mostly_bias and isinstance(getattr(options.evolution, "steps", None), int):
        change = "more steps"
    elif mostly_bias and isinstance(options.kernel, Rule):
        change = "a more accurate rule"
    elif not mostly_bias and plan.draws.clusters is not None:
        change = "a larger max_circuits and more shots"
    elif not mostly_bias and isinstance(options.shots, int):
        change = "more shots"
    else:
        change = "a smaller precision"
    return f"Use {change}, or a shorter t."


def _from_sum(design: Design, tally: Tally) -> _Combination:
    """Return the combination for a simulator that summed the states, with no sampling error."""
    means = tally.outcomes[WHOLE_SUM].moments[0] * (design.terms.total / design.scale)
    return lambda index, ratio: Sampled(float(means[index] - ratio * means[-1]))


def _from_circuits(plan: Plan, tally: Tally) -> _Combination:
    """Return the combination of the circuits' outcomes, after any mitigation.

    An incomplete tally is refused, since it would give a biased estimate.
    """
    design, draws, job = plan.design, plan.draws, plan.job
    if (found := sum(key in tally.outcomes for key, _ in job.runs())) < job.circuits:
        raise InputError(
            f"The tally holds {found:,} of the plan's {job.circuits:,} circuits, and a part "
            "would give a biased estimate. Finish it with hl.run(plan, device, resume=tally)."
        )
    keys = [key for key, _ in job.drawn()]
    outcomes = [tally.outcomes[key] for key in keys]
    draws = replace(draws, shots=np.array([outcome.shots for outcome in outcomes], dtype=np.int64))
    measured = np.array([outcome.moments for outcome in outcomes])
    no_shifts = np.zeros((0, len(draws), len(design.bias)))
    moments = Moments(measured, no_shifts, design.tests.measurement.largest_values)
    for mitigation in design.options.mitigations if keys else ():
        moments = mitigation.correct(design.tests, keys, tally.outcomes, moments)
    table, shifts, largest = moments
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
