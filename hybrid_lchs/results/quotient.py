"""A normalised gradient from its runs, by the quotient rule. See "Gradients" in docs/method.md."""

import math
from dataclasses import replace

from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.parts import Means, Part
from hybrid_lchs.results.values import Reading, reading_of, unresolved


def ratio_slope(slope: Part, value: Part, precision: float) -> Estimate:
    """Return the estimate of ∂ρ, for ρ = u†Ou/‖u‖², with an interval.

    `slope` measured ∂(u†Ou) and ∂‖u‖², and `value` measured u†Ou and ‖u‖² on other shots. Both
    have taken the same constant out of O, which no derivative feels.
    """
    reading, widest = _quotient_rule(slope.means, value.means, value.norm_remedy), None
    if slope.means_under_noise and value.means_under_noise:
        widest = _quotient_rule(slope.means_under_noise, value.means_under_noise, "")
    noise = slope.noise and replace(slope.noise, allowance=reading.biases.get("noise", 0.0))
    design, others = replace(slope.design, aim=precision), (slope.norm_squared, slope.normalized)
    return Estimate(design, 0, reading, others, slope.paid, value.norm_remedy, noise, widest)


def _quotient_rule(slope: Means, value: Means, remedy: str) -> Reading:
    """Return g = (∂N − ρ ∂D)/D, for N = u†Ou and D = ‖u‖².

    With hats for estimates and λ = ∂D/D, the error is exactly

        g − ĝ = [(∂N − ρ̂ ∂D) − (λ̂ (N − ρ̂ D) + ĝ D) − (λ − λ̂)(N − ρ̂ D)] / D.

    The first two brackets are each one mean of one run, so their sampling errors add in quadrature.
    The third is a product of two errors, and D is taken at the lower end of its interval.
    """
    # The two runs may have other variables, and so other units.
    unit = math.exp(slope.log_scale - value.log_scale)
    norm, of_norm = value.mean(0, 1), slope.mean(0, unit)
    size, least = norm.value.value, norm.value.interval[0]
    if not least > 0:
        return unresolved(remedy)
    ratio = value.mean(1, 0).value.value / size
    first = slope.mean(unit, -unit * ratio)
    gradient, rate = first.value.value / size, of_norm.value.value / size
    second = value.mean(rate, gradient - rate * ratio)

    rate_error = (of_norm.half_width + abs(rate) * norm.half_width) / least
    product = rate_error * value.mean(1, -ratio).half_width
    causes = dict.fromkeys([*first.biases, *second.biases])
    biases = {c: (first.biases.get(c, 0.0) + second.biases.get(c, 0.0)) / least for c in causes}
    sampling = (math.hypot(first.sampling_error, second.sampling_error) + product) / least
    stderr = math.hypot(first.value.stderr, second.value.stderr) / size
    return reading_of(gradient, stderr, biases, sampling)
