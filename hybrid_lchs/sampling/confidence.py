"""Sampling error at a confidence level, for values that lie in [−1, 1]."""

import math

from scipy.special import ndtri


def quantile(confidence: float) -> float:
    """Return z such that a normal variable is within z deviations with this probability."""
    return float(-ndtri((1 - confidence) / 2))


def worst_half_width(variance: float, grain: float, confidence: float) -> float:
    """Return the half-width of an interval whose `variance` is the largest possible.

    It is the lesser of the normal and of Hoeffding's half-width,

        z √variance + grain  and  √(2 variance ln(2/α)),

    where α = 1 − confidence and z is the normal quantile. `grain` is the weight of one draw, and
    serves as a continuity correction.
    """
    normal = quantile(confidence) * math.sqrt(variance) + grain
    return min(normal, math.sqrt(2 * math.log(2 / (1 - confidence)) * variance))


def shots_for(half_width: float, confidence: float) -> float:
    """Return the number of shots N at which z/√N + 1/N is `half_width`, for the quantile z."""
    if half_width <= 0:
        return math.inf
    z = quantile(confidence)
    root = (z + math.sqrt(z * z + 4 * min(half_width, 1e100))) / (2 * half_width)
    return root * root
