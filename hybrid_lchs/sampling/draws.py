"""The outcome of sampling: which terms to measure, how often, and with what weight."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybrid_lchs.common.arrays import Array

# Stratification leaves to chance only the slices at the two ends of a term, and of its row.
_MOST_RANDOM_DRAWS = 4


@dataclass(frozen=True, eq=False)
class Draws:
    """The terms that were picked for measurement, with their weights and shots.

    The estimate is Σ weights · (the mean of each term's shots), for values in [−1, 1].

    Attributes:
        labels: A row of indices for each distinct term.
        weights: Each term's signed weight. Their absolute values add up to 1.
        shots: Each term's shots, or all 0 if exact means are used.
        counts: How often each term was drawn; 0 if it was certain to be measured.
        grain: The weight of one draw.
        stratified: Whether the draws were spread evenly, one to a slice of the distribution.
        clusters: None if each draw is one shot. Otherwise a few draws of many shots stand for all
            the light terms, and this has a row [term, stratum] for each of those draws.
    """

    labels: Array
    weights: Array
    shots: Array
    counts: Array
    grain: float
    stratified: bool
    clusters: Array | None = None

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def worst_variance(self) -> float:
        """The largest variance that values in [−1, 1] can give.

        n shots of a term add at most weight²/n. A random draw adds at most grain², however many
        shots it gets.
        """
        of_shots = self.weights**2 / self.shots if self.shots.any() else np.zeros(len(self))
        random = self.counts
        if self.stratified and self.clusters is None:
            random = np.minimum(random, _MOST_RANDOM_DRAWS)
        return float(np.maximum(of_shots, self.grain**2 * random).sum())

    @property
    def coarsest(self) -> float:
        """The largest weight that one draw or one shot carries."""
        per_shot = (np.abs(self.weights) / self.shots).max() if self.shots.any() else 0.0
        return max(self.grain, float(per_shot))


def apportion(total: int, weights: Array, least: Array | int) -> Array:
    """Split `total` into whole numbers: `least` each, and the rest in proportion to `weights`."""
    floor = np.broadcast_to(least, weights.shape)
    spare = np.cumsum(weights) / weights.sum() * (total - int(floor.sum()))
    return floor + np.diff(np.round(spare), prepend=0).astype(np.int64)
