"""Means, standard errors and intervals from the circuits' moments. See docs/method.md."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from scipy.special import stdtrit

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.sampling.confidence import quantile, worst_half_width
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.variance import estimate_variance


class TermMoments(NamedTuple):
    """Each term's mean and mean square of a value in ±`largest`."""

    means: Array
    squares: Array
    largest: float


@dataclass(frozen=True)
class Sampled:
    """A mean over all shots, with its errors.

    Attributes:
        mean: The weighted mean.
        stderr: Its standard error.
        half_width: The half-width of its confidence interval, from sampling alone.
        allowance: An allowance for the error that remains after correcting the device's noise.
        terms: The moments of the terms from which the mean was made.
        other_stderr: The part of `stderr` that does not come from the terms' own shots.
    """

    mean: float
    stderr: float = 0.0
    half_width: float = 0.0
    allowance: float = 0.0
    terms: TermMoments | None = field(default=None, compare=False)
    other_stderr: float = 0.0

    def widened(self, stderr: float, confidence: float) -> "Sampled":
        """Return this mean with an independent normal error `stderr` added in quadrature."""
        half_width = math.hypot(self.half_width, quantile(confidence) * stderr)
        total, other = (math.hypot(each, stderr) for each in (self.stderr, self.other_stderr))
        return replace(self, stderr=total, half_width=half_width, other_stderr=other)


def summarise(
    draws: Draws, means: Array, squares: Array, largest: float, confidence: float
) -> Sampled:
    """Return the weighted mean of the terms, with its standard error and sampling half-width.

    `means` and `squares` are each term's mean and mean square of a value in ±`largest`. For values
    scaled to ±1, the half-width is

        t √(v + (2tg)²),

    where t is the quantile of Student's distribution, v the estimated variance and g the largest
    weight of a shot or a draw. The second term allows for rare outcomes that no shot showed.
    `worst_half_width` is used instead where it is shorter.
    """
    mean = float(draws.weights @ means)
    if not draws.worst_variance or not largest:
        return Sampled(mean)
    variance = estimate_variance(draws, means / largest, squares / largest**2)
    t = float(-stdtrit(variance.freedom, (1 - confidence) / 2))
    # An outcome that should have come t² times may still not have come at all. Each time it would
    # have moved the sum by at most twice the heaviest shot's weight.
    unseen = t * t * (2 * draws.coarsest) ** 2
    student = t * math.sqrt(variance.value + unseen)
    worst = worst_half_width(draws.worst_variance, draws.coarsest, confidence)
    stderr, half_width = largest * math.sqrt(variance.value), largest * min(student, worst)
    return Sampled(mean, stderr, half_width, terms=TermMoments(means, squares, largest))
