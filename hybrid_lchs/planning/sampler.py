"""The importance sampler: which circuits run, with how many shots and what weight.

A draw picks a pair of branches with probability |w_l w_r|/W², a measurement basis and a noise
factor. The distribution is a product, so it is drawn one row of pairs at a time.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybrid_lchs.arrays import Array
from hybrid_lchs.circuits.hadamard import Key
from hybrid_lchs.planning.confidence import shots_for

_LEAST_SHOTS = 100


@dataclass(frozen=True, eq=False)
class Draws:
    """The estimate is Σ weights · (mean value of each circuit), times the sampler's `scale`.

    `keys` has a row for each circuit, and `shots` is 0 for exact expectation values. A circuit
    was drawn `counts` times at the weight `grain` each, or it has count 0 and was certain to run.
    """

    keys: Array
    weights: Array
    shots: Array
    counts: Array
    grain: float
    stratified: bool
    clustered: bool

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[tuple[Key, int]]:
        for row, shots in zip(self.keys, self.shots, strict=True):
            yield Key(*row.tolist()), int(shots)

    @cached_property
    def worst_variance(self) -> float:
        """The largest variance that values in [−1, 1] can give."""
        of_shots = float(np.sum(self.weights**2 / self.shots)) if self.shots.any() else 0.0
        return of_shots + self.clustered * self.grain**2 * int(self.counts.sum())

    @property
    def coarsest(self) -> float:
        """The most weight that one draw or one shot has."""
        return max(self.grain, 1 / int(self.shots.sum()) if self.shots.any() else 0.0)


class Sampler:
    """Draws circuits for branches of weight `sizes`, in at most `max_circuits` distinct ones."""

    def __init__(
        self,
        sizes: Array,
        bases: Array,
        folds: Sequence[int],
        stratified: bool,
        max_circuits: int | None,
    ) -> None:
        self.stratified, self.max_circuits = stratified, max_circuits
        extrapolation = richardson_weights(folds)
        total, amplification = float(sizes.sum()), float(np.abs(extrapolation).sum())
        self.scale = total * total * amplification
        self.branch_probabilities = sizes / (total or 1.0)
        self._settings = np.array([(basis, fold) for basis in range(len(bases)) for fold in folds])
        self._setting_weights = np.outer(bases, extrapolation / amplification).ravel()
        self.possible = len(self._settings) * len(sizes) * (len(sizes) + 1) // 2

    def shots_needed(self, half_width: float, confidence: float) -> float:
        """Shots for this half-width, relative to the range of one shot's value."""
        shots = max(shots_for(half_width, confidence), _LEAST_SHOTS)
        circuits = self._cap(shots)
        if circuits is None:
            return shots
        head, mass = self._head(circuits)
        floor = mass**2 / (circuits - len(head))
        # Shots cannot remove the clusters' variance, so they at most double on its account.
        return 2 * circuits + 1.02 * shots / max(1 - 1.05 * floor * shots, 0.5)

    def draw(self, shots: int | None, seed: int) -> Draws:
        rng = np.random.default_rng(seed)
        circuits = self._cap(math.inf if shots is None else shots)
        if circuits is not None:
            return self._clusters(circuits, shots, rng)
        if shots is None or not self.possible:
            rows = [self._cells(row, self._row(row)) for row in range(len(self._row_masses))]
            cells, weights = _joined(rows)
            none = np.zeros(len(cells), dtype=np.int64)
            return self._draws(cells, weights, none, none, 0.0, clustered=False)
        cells, counts = self._spread(shots, rng, np.zeros((0, 2), dtype=np.int64))
        return self._draws(cells, counts / shots, counts, counts, 1 / shots, clustered=False)

    def _cap(self, shots: float) -> int | None:
        """The number of circuits to keep to, if an ordinary draw could pass max_circuits."""
        if self.max_circuits is None or min(self.possible, shots) <= self.max_circuits:
            return None
        return int(min(self.max_circuits, max(shots / 2, 1)))

    def _clusters(self, circuits: int, shots: int | None, rng: np.random.Generator) -> Draws:
        """The heaviest circuits run for certain, and a few draws stand for all the others."""
        head, mass = self._head(circuits)
        grain = mass / (circuits - len(head))
        tail, counts = self._spread(circuits - len(head), rng, head[:, :2].astype(np.int64))
        cells = np.vstack([head[:, :2].astype(np.int64), tail])
        weights = np.append(head[:, 2], grain * counts)
        spent = np.zeros(len(cells), dtype=np.int64)
        if shots is not None:
            # Two shots each are the least that show a circuit's variance.
            spent = apportion(shots, weights, least=2)
        counts = np.append(np.zeros(len(head), dtype=np.int64), counts)
        return self._draws(cells, weights, spent, counts, grain, clustered=True)

    def _head(self, circuits: int) -> tuple[Array, float]:
        """The certain circuits, as rows [row, column, probability], and the mass of the rest."""
        best, least = np.zeros((0, 3)), 0.0
        for row in np.argsort(-self._row_masses, kind="stable"):
            if self._row_masses[row] <= least:
                break
            probabilities = self._row(row)
            best = np.vstack([best, np.column_stack(self._cells(row, probabilities, least))])
            if len(best) > 2 * circuits:
                best = best[np.argsort(-best[:, 2], kind="stable")[:circuits]]
                least = best[-1, 2]
        best = best[np.argsort(-best[:, 2], kind="stable")[: max(circuits - 2, 0)]]
        masses = np.maximum(1 - np.append(0, np.cumsum(best[:, 2])), 0)
        count = int(np.argmin(masses**2 / (circuits - np.arange(len(masses)))))
        return best[:count], float(masses[count])

    def _spread(self, total: int, rng: np.random.Generator, taken: Array) -> tuple[Array, Array]:
        """Draw `total` times from the cells that are not `taken`."""

        def left_in(row: int) -> Array:
            probabilities = self._row(row)
            probabilities[taken[taken[:, 0] == row, 1]] = 0
            return probabilities

        masses = self._row_masses.copy()
        for row in np.unique(taken[:, 0]):
            masses[row] = left_in(row).sum()
        per_row = self._allocate(total, masses, rng)
        rows = np.flatnonzero(per_row).tolist()
        return _joined([self._cells(r, self._allocate(per_row[r], left_in(r), rng)) for r in rows])

    def _allocate(self, total: int, masses: Array, rng: np.random.Generator) -> Array:
        if not self.stratified:
            return rng.multinomial(total, masses / masses.sum())
        # One draw falls in each of `total` equal strata. Only those with an edge in them matter.
        edges = np.cumsum(masses)
        edges = total * (edges / edges[-1])
        strata = np.floor(edges)
        distinct = np.cumsum(np.diff(strata, prepend=strata[0]) > 0)
        below = strata + (rng.random(distinct[-1] + 1)[distinct] < edges - strata)
        return np.diff(below, prepend=0).astype(np.int64)

    @cached_property
    def _row_masses(self) -> Array:
        """A row is one setting and one left branch, with every right branch from it onward."""
        p = self.branch_probabilities
        onward = np.cumsum(p[::-1])[::-1]
        return np.outer(np.abs(self._setting_weights), p * (2 * onward - p)).ravel()

    def _row(self, row: int) -> Array:
        p = self.branch_probabilities
        setting, left = divmod(row, len(p))
        probabilities = 2 * abs(self._setting_weights[setting]) * p[left] * p[left:]
        probabilities[0] /= 2
        return probabilities

    @staticmethod
    def _cells(row: int, values: Array, least: float = 0.0) -> tuple[Array, Array]:
        columns = np.flatnonzero(values > least)
        return np.column_stack([np.full(len(columns), row), columns]), values[columns]

    def _draws(
        self, cells: Array, sizes: Array, shots: Array, counts: Array, grain: float, clustered: bool
    ) -> Draws:
        setting, left = np.divmod(cells[:, 0], max(len(self.branch_probabilities), 1))
        keys = np.column_stack([left, left + cells[:, 1], self._settings[setting]])
        weights = sizes * np.sign(self._setting_weights[setting])
        return Draws(keys, weights, shots, counts, grain, self.stratified, clustered)


def apportion(total: int, weights: Array, least: int) -> Array:
    """Whole numbers that add up to `total`: `least` each, and the rest by `weights`."""
    spare = np.cumsum(weights) / weights.sum() * (total - least * len(weights))
    return least + np.diff(np.round(spare), prepend=0).astype(np.int64)


def richardson_weights(folds: Sequence[int]) -> Array:
    """The weights that extrapolate a polynomial through these noise factors to zero."""
    return np.array([math.prod(g / (g - f) for g in folds if g != f) for f in folds], dtype=float)


def _joined(rows: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    if not rows:
        return np.zeros((0, 2), dtype=np.int64), np.zeros(0)
    cells, values = zip(*rows, strict=True)
    return np.vstack(cells), np.concatenate(values)
