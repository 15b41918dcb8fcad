"""The importance sampler, which picks the terms to measure and their shots, and its seeds."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import whole_number
from hybrid_lchs.sampling.distributions import Product, every_cell, heaviest, scatter
from hybrid_lchs.sampling.draws import Clusters, Draws
from hybrid_lchs.sampling.intervals import shots_for, worst_half_width

# The normal approximation behind `shots_for` wants about this many.
_LEAST_SHOTS = 100
# Shots cannot remove the variance of clusters, so they at most double on its account.
_SHOT_FACTORS = np.geomspace(1, 2, 36)


class Sampler:
    """An importance sampler of the terms in `table`, which draws at most `cap` distinct ones.

    Each shot goes to a term with the term's probability. With `stratified`, the distribution is cut
    into as many equal slices as there are shots, and each slice gets one.
    """

    def __init__(self, table: Product, stratified: bool, cap: int | None) -> None:
        self.table, self.stratified = table, stratified
        self.cap = table.size if cap is None else min(cap, table.size)

    def most_terms(self, shots: float | None) -> int:
        """Return an upper bound on the distinct terms that a draw gives."""
        return int(min(self.cap, shots or math.inf))

    def shots_needed(self, half_width: float, confidence: float) -> float:
        """Return the shots that give an interval of this half-width, for values in [−1, 1]."""
        least = max(shots_for(half_width, confidence), _LEAST_SHOTS)
        if not self.needs_clusters(least) or least > np.iinfo(np.int64).max / 4:
            return least
        for factor in _SHOT_FACTORS:
            shots = math.ceil(factor * least)
            worst = self._clusters(shots).unmerged(self.table)
            if worst_half_width(worst.worst_variance, worst.coarsest, confidence) <= half_width:
                break
        return shots

    def draw(self, shots: int | None, seed: int) -> Draws:
        """Draw a term for each of the `shots`. With None, take every term with its exact weight."""
        table, rng = self.table, np.random.default_rng(seed)
        if self.needs_clusters(shots):
            return self._clusters(shots).draw(table, self.stratified, rng)
        if shots is None or not table.size:
            cells, sizes = every_cell(table)
            counts, grain = np.zeros(len(cells), dtype=np.int64), 0.0
        else:
            cells, counts = scatter(table, shots, self.stratified, rng)
            sizes, grain = counts / shots, 1 / shots
        weights = sizes * table.signs(cells)
        return Draws(table.labels(cells), weights, counts, counts, grain, self.stratified)

    def needs_clusters(self, shots: float | None) -> bool:
        """Return whether a draw for each shot could give more distinct terms than the cap."""
        return self.cap < min(self.table.size, shots or math.inf)

    def _clusters(self, shots: int | None) -> Clusters:
        return Clusters.best(self._ranked, self.cap, shots)

    @cached_property
    def _ranked(self) -> tuple[Array, Array]:
        """The `cap` likeliest cells in descending order, and their probabilities."""
        return heaviest(self.table, self.cap)


def richardson_weights(levels: Sequence[float]) -> Array:
    """Return the weights that extrapolate a polynomial through values at `levels` to level 0.

    They are Lagrange's: the weight of level f is Π g/(g − f) over the other levels g.
    """
    return np.array([math.prod(g / (g - f) for g in levels if g != f) for f in levels], dtype=float)


def checked_seed(seed: object) -> int | None:
    """Return the user's seed as an int, or None if none was given."""
    if seed is None:
        return None
    return whole_number("seed", seed, at_least=0, at_most=math.inf, or_else=", or None")


def fresh_seed() -> int:
    """Return a random seed below 2⁵³, which JSON readers in any language keep exactly."""
    return int(np.random.default_rng().integers(2**53))
