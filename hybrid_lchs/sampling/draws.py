"""The outcome of sampling: which terms to measure, how often, and with what weight.

Usually each shot draws a term of its own. Under a cap on distinct terms, we use `Clusters` instead.
The heaviest terms, the *head*, are then measured for certain. A few draws with many shots each
stand for all the others, the *tail*. See "Sampling" in docs/method.md.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.sampling.distributions import Product, locate

# Stratification leaves to chance only the slices at the two ends of a term, and of its row.
_MOST_RANDOM_DRAWS = 4

# Two shots are the least that show a term's variance, and two draws that of a stratum.
_LEAST = 2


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


@dataclass(frozen=True, eq=False)
class Clusters:
    """A design for sampling under a cap: which terms are certain, and how many are drawn.

    Attributes:
        cells: The terms of the head.
        chances: Their probabilities.
        draws: The number of draws from the tail.
        shots: The total for head and tail, or None for exact means.
    """

    cells: Array
    chances: Array
    draws: int
    shots: int | None

    @classmethod
    def best(cls, ranked: tuple[Array, Array], cap: int, shots: int | None) -> "Clusters":
        """Choose how many of the `ranked` heaviest terms form the head, for the least variance.

        A tail of probability m has a variance of at most m²/n from n draws. With few shots, the
        head takes only terms whose share is at least two shots, and each draw's share must be one.
        So no light term takes the shots that a heavy one needs.
        """
        cells, chances = ranked
        longest = min(len(chances), cap - _LEAST)
        if shots is not None:
            earning = int(np.count_nonzero(chances * shots >= _LEAST))
            longest = min(longest, earning, (shots - _LEAST) // _LEAST)
        masses = _tail_masses(chances[:longest])
        draws = cap - np.arange(longest + 1)
        if shots is not None:
            draws = np.clip(np.floor(masses * shots), _LEAST, draws).astype(np.int64)
        head = int(np.argmin(masses**2 / draws))
        return cls(cells[:head], chances[:head], int(draws[head]), shots)

    @property
    def grain(self) -> float:
        """The weight of one draw: the tail's probability over the number of draws."""
        return float(_tail_masses(self.chances)[-1]) / self.draws

    @cached_property
    def _spent(self) -> Array:
        """The shots of each term of the head, and then of each draw, in proportion to weight."""
        weights = np.append(self.chances, np.full(self.draws, self.grain))
        if self.shots is None:
            return np.zeros(len(weights), dtype=np.int64)
        least = np.repeat([_LEAST, 1], [len(self.chances), self.draws])
        still_owed = np.maximum(weights * self.shots - least, 0)
        return apportion(self.shots, still_owed if still_owed.any() else weights, least)

    def draw(self, table: Product, stratified: bool, rng: np.random.Generator) -> Draws:
        """Draw from the tail, and return those terms together with the head.

        With `stratified`, the tail is cut into slices of equal probability, the *strata*. Each gets
        two draws, since one alone would not show its variance.
        """
        strata = np.zeros(self.draws, dtype=np.int64)
        if stratified:
            # An odd draw joins the last stratum.
            strata = np.minimum(np.arange(self.draws) // 2, self.draws // 2 - 1)
        positions = _LEAST * strata + np.bincount(strata)[strata] * rng.random(self.draws)
        drawn = locate(table, positions / self.draws, self.cells)
        tail, term = np.unique(drawn, axis=0, return_inverse=True)
        return self._merged(table, tail, term.ravel(), strata, stratified)

    def unmerged(self, table: Product) -> Draws:
        """Return placeholder draws in which no term repeats, for choosing the number of shots.

        They have the worst variance that any seed gives.
        """
        own = np.arange(self.draws)
        return self._merged(table, np.zeros((self.draws, 2), dtype=np.int64), own, 0 * own, False)

    def _merged(
        self, table: Product, tail: Array, term: Array, strata: Array, stratified: bool
    ) -> Draws:
        """Merge the draws of equal terms, and add up their shots.

        `term` says which of the `tail` cells each draw gave.
        """
        head = len(self.cells)
        shots = np.append(self._spent[:head], np.zeros(len(tail), dtype=np.int64))
        np.add.at(shots, head + term, self._spent[head:])
        return clustered_draws(table, self, tail, term, strata, shots, stratified)


def clustered_draws(
    table: Product,
    design: Clusters,
    tail: Array,
    term: Array,
    strata: Array,
    shots: Array,
    stratified: bool,
) -> Draws:
    """Assemble the head and the drawn tail into `Draws`, with each term's signed weight."""
    head, cells = len(design.cells), np.vstack([design.cells, tail])
    counts = np.bincount(head + term, minlength=len(cells))
    weights = np.append(design.chances, design.grain * counts[head:]) * table.signs(cells)
    clusters = np.column_stack([head + term, strata])
    return Draws(table.labels(cells), weights, shots, counts, design.grain, stratified, clusters)


def _tail_masses(chances: Array) -> Array:
    """Return the probability that is left after a head of 0, 1, … of these terms."""
    return np.maximum(1 - np.append(0, np.cumsum(chances)), 0)
