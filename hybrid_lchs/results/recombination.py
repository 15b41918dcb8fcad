"""Classical recombination: from a tally to each answer. See "The interval" in docs/method.md."""

import math
import sys
from collections.abc import Callable, Collection
from functools import cache

import numpy as np

from hybrid_lchs.common.arrays import TINY, Array, times_power_of_two
from hybrid_lchs.execution.tally import Source, Tally, expected_signal
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.design import Design
from hybrid_lchs.questions.answers import Answers
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.measured import (
    Combination,
    Measured,
    mean_reading,
    measured_in,
    under_noise,
)
from hybrid_lchs.results.noise import Noise
from hybrid_lchs.results.parts import Means, Part
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.results.pooling import Pooled, pooled
from hybrid_lchs.results.reports import Paid
from hybrid_lchs.results.values import Reading, Undetermined, Value, reading_of, unresolved
from hybrid_lchs.sampling.sampler import richardson_weights


def recombine(plan: Plan, tally: Tally) -> list[Estimate]:
    """Weigh a complete tally's outcomes into an estimate of each answer of the plan's question."""
    return estimates_from(pooled(plan, tally), tally)


def estimates_from(found: Pooled, tally: Tally) -> list[Estimate]:
    """Return the estimates from outcomes that were pooled from `tally`, which gives their cost."""
    plan, design, measured = found.plan, found.plan.design, measured_in(*found)
    combination, paid = cache(measured.combination), Paid.of(plan.job, tally)
    question, estimates = design.budget.question, []
    norm, noisy = mean_reading(design, combination, -1).value, under_noise(*found, combination)
    remedy = _remedy(plan, norm)
    for index in range(len(question.operators)):
        main, ratio = _answer_and_ratio(design, combination, index, remedy)
        others = _in_unit(norm, question.answers, -1), ratio.value
        if not question.gives_norm:
            others = (Undetermined(f"the shots for {question.symbol} do not show ‖u‖²."),) * 2
        noise = _noise(plan, measured, paid.sources, index, main)
        widest = noisy and _answer_and_ratio(design, noisy, index, remedy)[0]
        kind = Part if question.is_part else Estimate
        estimates.append(estimate := kind(design, index, main, others, paid, remedy, noise, widest))
        if isinstance(estimate, Part):
            estimate.means = Means(design, combination)
            estimate.means_under_noise = noisy and Means(design, noisy)
    return estimates


def _answer_and_ratio(
    design: Design, combination: Combination, index: int, remedy: str
) -> tuple[Reading, Reading]:
    """Return one answer of the question, and the mean of its operator over ‖u‖²."""
    question, norm = design.budget.question, mean_reading(design, combination, -1).value
    mean = mean_reading(design, combination, index)
    if norm.interval[0] > 0:
        ratio = _ratio(design, combination, index, mean.value.value, norm)
    else:
        ratio = unresolved(remedy)
    return ratio if question.is_ratio else _in_users_units(mean, question.answers, index), ratio


def _noise(
    plan: Plan, measured: Measured, sources: Collection[Source], index: int, main: Reading
) -> Noise | None:
    """Return what mitigation found for one answer, or None if there was none to speak of."""
    design, question, folds = plan.design, plan.design.budget.question, plan.design.options.folds
    if not (design.options.is_echoed or len(folds) > 1):
        return None

    def answer(term_means: Callable[[int], Array], fold: int) -> float:
        weights = plan.draws.weights * (plan.draws.labels[:, 3] == fold)
        weights = weights * design.scale / richardson_weights(folds)[folds.index(fold)]
        mean, norm = (float(weights @ term_means(each)) for each in (index, -1))
        if question.is_ratio:
            return mean / norm + float(question.offsets[index]) if norm else math.nan
        return float(question.answers.in_users_units(index, mean))

    by_factor = {fold: answer(measured.corrected, fold) for fold in folds} if folds[1:] else None
    signal = measured.signal(index) if measured.signal else expected_signal(sources)
    return Noise(answer(measured.raw, folds[0]), signal, main.biases.get("noise", 0.0), by_factor)


def _in_users_units(reading: Reading, answers: Answers, index: int) -> Reading:
    """Return a mean's reading without the planner's choice of units."""
    value, biases, sampling = reading
    sizes = answers.in_users_units(index, np.array([sampling, *biases.values()])).tolist()
    scaled_biases = dict(zip(biases, sizes[1:], strict=True))
    return Reading(_in_unit(value, answers, index), scaled_biases, sizes[0])


def _in_unit(value: Value, answers: Answers, index: int) -> Value:
    """Return a mean in the user's units. Ends that leave the floats are rounded outward."""
    unit, exponent = float(answers.units[index]), answers.exponent
    numbers = [each * unit for each in (value.value, value.stderr, *value.interval)]
    mean, stderr, low, high = times_power_of_two(np.array(numbers), exponent).tolist()
    if value.interval[0] < value.interval[1]:
        low = -TINY if abs(low) < TINY else min(low, sys.float_info.max)
        high = TINY if abs(high) < TINY else max(high, -sys.float_info.max)
    return Value(mean, stderr, (low, high))


def _ratio(
    design: Design, combination: Combination, index: int, numerator: float, norm: Value
) -> Reading:
    """Return the normalised value ρ = `numerator`/‖u‖², with its biases and sampling error.

    The true ratio differs from ρ by u†(O − ρ)u/‖u‖². The same shots bound that numerator, and the
    lower end of the interval of ‖u‖² bounds the denominator.
    """
    ratio, least_norm = numerator / norm.value, norm.interval[0]
    rest = mean_reading(design, combination, index, ratio)
    biases = {cause: bias / least_norm for cause, bias in rest.biases.items()}
    stderr, offset = rest.value.stderr / norm.value, float(design.budget.question.offsets[index])
    return reading_of(ratio + offset, stderr, biases, rest.sampling_error / least_norm)


def _remedy(plan: Plan, norm: Value) -> str:
    """Return advice on narrowing the interval of ‖u‖², by whether bias or sampling dominates."""
    design, options = plan.design, plan.design.options
    half_width = norm.interval[1] - norm.value
    if not half_width:
        return "u is zero, so give a u0 or a source that is not."
    if options.is_echoed and half_width > 2 * (plan.sampling_error + plan.bias_bound):
        return "Use fewer steps or a better device, since its noise hides the norm."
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
