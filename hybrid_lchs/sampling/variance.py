"""The variance of a sampled sum, estimated from the shots. See "The interval" in docs/method.md.

It has two parts: which terms were drawn, and what their shots gave. The scatter between the
draws' observed means shows the first, and some of the second. The rest of the second comes from
the scatter within each term.
"""

from typing import NamedTuple

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.sampling.draws import Draws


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
