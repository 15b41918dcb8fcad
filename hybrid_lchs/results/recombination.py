"""Classical recombination: from a run to each answer. See "The interval" in docs/method.md."""

import math
import sys
from dataclasses import replace

import numpy as np

from hybrid_lchs.common.arrays import TINY
from hybrid_lchs.execution.ledger import expected_signal
from hybrid_lchs.experiment.estimator import Mean
from hybrid_lchs.questions.answers import Answers
from hybrid_lchs.results.estimate import Estimate, Noise
from hybrid_lchs.results.run import Means, Run
from hybrid_lchs.results.values import Reading, Undetermined, Value, reading_of, unresolved


def recombined(run: Run, index: int) -> Estimate:
    """Return the estimate of one of a run's answers."""
    answers, means, noisy = run.experiment.answers, run.means, run.means_under_noise
    remedy = "" if means.last.value.interval[0] > 0 else norm_remedy(run)
    main, ratio = _answer_and_ratio(means, index, remedy)
    norm, normalized = _value_in_users_units(means.last.value, answers, -1), ratio.value
    if not answers.gives_norm:
        norm = normalized = Undetermined(f"the shots for {answers.symbol} do not show ‖u‖².")
    elif not answers.is_whole_norm:
        norm = Undetermined("not measured, as the patch leaves out loss. patch=None keeps it all.")
    return Estimate(
        experiment=run.experiment,
        index=index,
        precision=run.experiment.precision,
        reading=main,
        under_noise=None if noisy is None else _answer_and_ratio(noisy, index, remedy)[0],
        norm_squared=norm,
        normalized=normalized,
        noise=_noise(run, index, main),
        paid=run.paid,
        had_pilots=run.had_pilots,
    )


def ratio_slope(slope: Run, value: Run, precision: float) -> Estimate:
    """Return the estimate of ∂ρ, for ρ = u†Ou/‖u‖². See "Gradients" in docs/method.md.

    `slope` measured ∂(u†Ou) and ∂‖u‖², and `value` measured u†Ou and ‖u‖² on other shots. Both
    have taken the same constant out of O, which changes no derivative.
    """
    reading, widest = _quotient_rule(slope.means, value.means, norm_remedy(value)), None
    if slope.means_under_noise and value.means_under_noise:
        widest = _quotient_rule(slope.means_under_noise, value.means_under_noise, "")
    own = recombined(slope, 0)
    noise = own.noise and replace(own.noise, allowance=reading.biases.get("noise", 0.0))
    return replace(own, precision=precision, reading=reading, under_noise=widest, noise=noise)


def norm_remedy(run: Run) -> str:
    """Return advice on narrowing the interval of ‖u‖², by whether bias or sampling dominates."""
    experiment = run.experiment
    if not (half_width := run.means.last.half_width):
        return "u is zero, so give a u0 or a source that is not."
    has_allowance = experiment.estimator.allows_for_noise
    if has_allowance and half_width > 2 * (experiment.sampling_error() + experiment.bias_bound):
        return "Use fewer steps or a better device, since its noise hides the norm."
    if experiment.bias[-1] > half_width / 2:
        change = experiment.origin.description.bias_remedy
    elif experiment.draws.clusters is not None:
        change = "a larger max_circuits and more shots"
    elif isinstance(experiment.purpose.shots, int):
        change = "more shots"
    else:
        change = "a smaller precision"
    return f"Use {change}, or a shorter t."


def _answer_and_ratio(means: Means, index: int, remedy: str) -> tuple[Reading, Reading]:
    """Return one answer, and the mean of its operator over ‖u‖²."""
    answers, mean = means.experiment.answers, means.of(index)
    is_resolved = means.last.value.interval[0] > 0
    ratio = _ratio(means, index, mean.value.value) if is_resolved else unresolved(remedy)
    return ratio if answers.is_ratio else _in_users_units(mean, answers, index), ratio


def _ratio(means: Means, index: int, numerator: float) -> Reading:
    """Return the normalised value ρ = `numerator`/‖u‖², with its biases and sampling error.

    The true ratio differs from ρ by u†(O − ρ)u/‖u‖². The same shots bound that numerator, and the
    lower end of the interval of ‖u‖² bounds the denominator.
    """
    norm = means.last.value
    ratio, least_norm = numerator / norm.value, norm.interval[0]
    rest = means.of(index, ratio)
    biases = {cause: bias / least_norm for cause, bias in rest.biases.items()}
    stderr, offset = rest.value.stderr / norm.value, float(means.experiment.answers.offsets[index])
    return reading_of(ratio + offset, stderr, biases, rest.sampling_error / least_norm)


def _quotient_rule(slope: Means, value: Means, remedy: str) -> Reading:
    """Return g = (∂N − ρ ∂D)/D, for N = u†Ou and D = ‖u‖².

    With hats for estimates and λ = ∂D/D, the error is exactly

        g − ĝ = [(∂N − ρ̂ ∂D) − (λ̂ (N − ρ̂ D) + ĝ D) − (λ − λ̂)(N − ρ̂ D)] / D.

    The first two brackets are each one mean of one run, so their sampling errors add in quadrature.
    The third is a product of two errors, and D is taken at the lower end of its interval.
    """
    # The two runs may have other variables, and so other units.
    unit = math.exp(slope.experiment.answers.log_scale - value.experiment.answers.log_scale)
    norm, of_norm = value.mix(0, 1), slope.mix(0, unit)
    size, least = norm.value.value, norm.value.interval[0]
    if not least > 0:
        return unresolved(remedy)
    ratio = value.mix(1, 0).value.value / size
    first = slope.mix(unit, -unit * ratio)
    gradient, rate = first.value.value / size, of_norm.value.value / size
    second = value.mix(rate, gradient - rate * ratio)

    rate_error = (of_norm.half_width + abs(rate) * norm.half_width) / least
    product = rate_error * value.mix(1, -ratio).half_width
    causes = dict.fromkeys([*first.biases, *second.biases])
    biases = {c: (first.biases.get(c, 0.0) + second.biases.get(c, 0.0)) / least for c in causes}
    sampling = (math.hypot(first.sampling_error, second.sampling_error) + product) / least
    stderr = math.hypot(first.value.stderr, second.value.stderr) / size
    return reading_of(gradient, stderr, biases, sampling)


def _in_users_units(reading: Reading, answers: Answers, index: int) -> Reading:
    """Return a measured operator's reading without the planner's choice of units."""
    value, biases, sampling = reading
    sampling, *sizes = answers.in_users_units(
        index, np.array([sampling, *biases.values()])
    ).tolist()
    scaled = dict(zip(biases, sizes, strict=True))
    return Reading(_value_in_users_units(value, answers, index), scaled, sampling)


def _value_in_users_units(value: Value, answers: Answers, index: int) -> Value:
    """Return a value in the user's units. Ends that leave the floats are rounded outward."""
    measured = np.array([value.value, value.stderr, *value.interval])
    measured[[0, 2, 3]] += answers.known_part(index)
    # A ratio's ‖u‖² may have an infinite unit, which makes a standard error of 0 undefined.
    with np.errstate(invalid="ignore"):
        numbers = answers.in_users_units(index, measured)
    mean, stderr, low, high = numbers.tolist()
    if value.interval[0] < value.interval[1]:
        low = -TINY if abs(low) < TINY else min(low, sys.float_info.max)
        high = TINY if abs(high) < TINY else max(high, -sys.float_info.max)
    return Value(mean, stderr, (low, high))


def _noise(run: Run, index: int, main: Reading) -> Noise | None:
    """Return what mitigation found for one answer, or None if it has nothing to report."""
    if (corrections := run.measured.corrections) is None:
        return None
    answers, (raw, by_factor, signal) = run.experiment.answers, corrections

    def answer(mean: Mean) -> float:
        if answers.is_ratio:
            return mean(index) / mean(-1) + float(answers.offsets[index]) if mean(-1) else math.nan
        whole = run.experiment.scale * mean(index) + answers.known_part(index)
        return float(answers.in_users_units(index, whole))

    return Noise(
        answer(raw),
        signal(index) if signal else expected_signal(run.paid.sources),
        main.biases.get("noise", 0.0),
        None if by_factor is None else {fold: answer(mean) for fold, mean in by_factor.items()},
    )
