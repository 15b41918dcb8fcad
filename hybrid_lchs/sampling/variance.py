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
    """An estimate, and its degrees of freedom."""

    value: float
    freedom: float


class _Scatter(NamedTuple):
    """The scatter between draws, in units of grain².

    `noise_shown` is, for each term, the multiple of its mean's variance that this includes.
    """

    total: float
    noise_shown: Array
    freedom: int


def estimate_variance(draws: Draws, means: Array, squares: Array) -> Variance:
    """From each term's mean and mean square of a value in [−1, 1]."""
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
    """Each draw is one shot. Stratification fixes all but about one of a term's draws."""
    total = int(draws.counts.sum())
    random_draws = np.minimum(draws.counts, 1) if draws.stratified else draws.counts
    deviations = values - draws.counts @ values / total
    scatter = float(random_draws @ deviations**2) * total / (total - 1)
    return _Scatter(scatter, random_draws, total - 1)


def _between_clusters(clusters: Array, values: Array) -> _Scatter:
    """A stratum of m independent draws has the unbiased estimate m/(m − 1) Σ (y − ȳ)².

    A term that was drawn c times in it brings the noise of its mean c(m − c)/(m − 1) times.
    """
    term, stratum = clusters.T
    sizes = np.bincount(stratum)
    centres = np.bincount(stratum, values[term]) / sizes
    m = sizes[stratum]
    scatter = float(np.sum(m / (m - 1) * (values[term] - centres[stratum]) ** 2))
    _, kind, repeats = np.unique(clusters, axis=0, return_inverse=True, return_counts=True)
    noise_shown = np.bincount(term, (m - repeats[kind.ravel()]) / (m - 1), minlength=len(values))
    return _Scatter(scatter, noise_shown, len(term) - len(sizes))
