"""Standard errors and confidence intervals of a sampled sum. See "The interval" in docs/method.md.

Before a run, the shots follow from the worst variance that values in [−1, 1] can have. After it,
the variance is estimated from the shots.

That variance has two parts: which terms were drawn, and what their shots gave. The scatter between
the draws' observed means shows the first, and some of the second. The rest of the second comes from
the scatter within each term.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.sampling.draws import Draws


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


class Variance(NamedTuple):
    """An estimated variance, and its degrees of freedom."""

    value: float
    freedom: float


class _Scatter(NamedTuple):
    """The variance that the scatter between draws shows, in units of a draw's weight squared.

    That scatter includes some shot noise. `noise_shown` says how many times it includes the
    variance of each term's mean, so that this is not counted again.
    """

    total: float
    noise_shown: Array
    freedom: int


def estimate_variance(draws: Draws, means: Array, squares: Array) -> Variance:
    """Estimate the variance of the weighted sum, from each term's mean and mean square.

    Values lie in [−1, 1]. The estimate is g²S + Σ max(w² − g²n, 0) v over the terms. Here g is the
    weight of one draw, S the scatter between draws, w a term's weight, v the variance of its mean,
    and n the number of times that S includes v. With fewer than two draws, the worst possible
    variance is returned.
    """
    if draws.counts.sum() < 2:
        return Variance(draws.worst_variance, np.inf)
    signed = np.sign(draws.weights) * means
    if draws.clusters is None:
        scatter = _between_shots(draws, signed)
    else:
        scatter = _between_clusters(draws.clusters, signed)
    variance_of_mean = np.zeros(len(draws))
    if draws.shots.any():
        variance_of_mean = np.maximum(squares - means**2, 0) / np.maximum(draws.shots - 1, 1)
    not_shown = np.maximum(draws.weights**2 - draws.grain**2 * scatter.noise_shown, 0)
    total = draws.grain**2 * scatter.total + not_shown @ variance_of_mean
    return Variance(float(total), scatter.freedom)


def _between_shots(draws: Draws, values: Array) -> _Scatter:
    """Return the scatter between draws, where each draw is one shot.

    Stratification fixes all but about one of a term's draws, so each term then counts once.
    """
    total = int(draws.counts.sum())
    random_draws = np.minimum(draws.counts, 1) if draws.stratified else draws.counts
    deviations = values - draws.counts @ values / total
    scatter = float(random_draws @ deviations**2) * total / (total - 1)
    return _Scatter(scatter, random_draws, total - 1)


def _between_clusters(clusters: Array, values: Array) -> _Scatter:
    """Return the scatter between draws of many shots each, summed over the strata.

    A stratum of m independent draws with values y has the unbiased estimate m/(m − 1) Σ (y − ȳ)². A
    term that was drawn c times in it brings in the variance of its mean c(m − c)/(m − 1) times.
    """
    term, stratum = clusters.T
    sizes = np.bincount(stratum)
    centres = np.bincount(stratum, values[term]) / sizes
    m = sizes[stratum]
    scatter = float(np.sum(m / (m - 1) * (values[term] - centres[stratum]) ** 2))
    _, kind, repeats = np.unique(clusters, axis=0, return_inverse=True, return_counts=True)
    noise_shown = np.bincount(term, (m - repeats[kind.ravel()]) / (m - 1), minlength=len(values))
    return _Scatter(scatter, noise_shown, len(term) - len(sizes))
