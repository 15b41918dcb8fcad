"""Means, standard errors and intervals from the circuits' moments. See docs/method.md."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from hybrid_lchs.arrays import Array
from hybrid_lchs.planning.confidence import quantile, worst_half_width
from hybrid_lchs.planning.sampler import Draws


@dataclass(frozen=True)
class Sampled:
    """A mean over all shots, with its standard error and the half-width due to sampling."""

    mean: float
    stderr: float = 0.0
    half_width: float = 0.0


def summarise(
    draws: Draws, means: Array, squares: Array, largest: float, confidence: float
) -> Sampled:
    """Combine each circuit's mean and mean square of a value that lies in ±`largest`."""
    mean = float(draws.weights @ means)
    if not draws.worst_variance or not largest:
        return Sampled(mean)
    variance = _variance(draws, means / largest, squares / largest**2)
    clusters = int(draws.counts.sum())
    z = quantile(confidence)
    if clusters > 1:
        z = float(-stdtrit(clusters - 1, (1 - confidence) / 2))
    # Rare outcomes that no shot happened to show could hold this much variance.
    unseen = (2 * z * draws.coarsest) ** 2
    worst = worst_half_width(draws.worst_variance, draws.coarsest, confidence)
    half_width = min(z * math.sqrt(variance + unseen), worst)
    return Sampled(mean, largest * math.sqrt(variance), largest * half_width)


def _variance(draws: Draws, means: Array, squares: Array) -> float:
    """The shots' variance within circuits, plus the draws' variance between them."""
    total = int(draws.counts.sum())
    if total < 2:
        return draws.worst_variance
    # Stratification fixes all but about one of a circuit's draws.
    random = np.minimum(draws.counts, 1) if draws.stratified else draws.counts
    signed = np.sign(draws.weights) * means
    deviations = signed - draws.counts @ signed / total
    between = draws.grain**2 * float(random @ deviations**2) * total / (total - 1)
    if not draws.shots.any():
        return between
    # The deviations hold some shot noise already.
    uncounted = 1 - random / np.maximum(draws.counts, 1.0) ** 2
    of_mean = np.maximum(squares - means**2, 0) / np.maximum(draws.shots - 1, 1)
    return between + float(np.sum(draws.weights**2 * of_mean * uncounted))
