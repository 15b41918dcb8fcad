"""Sampling error at a confidence level, for values that lie in [−1, 1]."""

import math

from scipy.special import ndtri


def quantile(confidence: float) -> float:
    """z such that a normal variable is within z deviations with this probability."""
    return float(-ndtri((1 - confidence) / 2))


def worst_half_width(variance: float, grain: float, confidence: float) -> float:
    """The half-width at the largest `variance` that any outcome could have.

    `grain` is the weight of one draw. It is the continuity correction of the normal interval,
    and Hoeffding's interval takes over where that is shorter.
    """
    normal = quantile(confidence) * math.sqrt(variance) + grain
    return min(normal, math.sqrt(2 * math.log(2 / (1 - confidence)) * variance))


def shots_for(half_width: float, confidence: float) -> float:
    """The N at which z/√N + 1/N is `half_width`."""
    if half_width <= 0:
        return math.inf
    z = quantile(confidence)
    root = (z + math.sqrt(z * z + 4 * min(half_width, 1e100))) / (2 * half_width)
    return root * root
