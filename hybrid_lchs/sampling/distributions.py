"""Distributions over the terms of a sum, and the ways to pick terms from one.

A distribution is a table of probabilities. It is given one row at a time, so that the whole table
is never stored. A *cell* is a pair [row, column] that names one term, and an array of cells holds
one in each row. We can pick all cells, the likeliest ones, or a random sample.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hybrid_lchs.common.arrays import Array

NO_CELLS = np.zeros((0, 2), dtype=np.int64)


class Distribution(ABC):
    """Probabilities that add up to 1, in rows of any lengths."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of cells that can occur."""

    @property
    @abstractmethod
    def row_masses(self) -> Array:
        """The total probability of each row."""

    @abstractmethod
    def row(self, index: int, factor: float = 1.0) -> Array:
        """Return a new array of one row's probabilities, times `factor`."""

    def labels(self, cells: Array) -> Array:
        """Return the indices by which the rest of the package knows each cell's term."""
        return cells


class Pairs(Distribution):
    """The distribution of an unordered pair (l, r), each picked in proportion to `sizes`.

    The two picks are independent. Row l holds every r ≥ l, and the label of a cell is (l, r).
    """

    def __init__(self, sizes: Array) -> None:
        self.marginal = sizes / (float(sizes.sum()) or 1.0)

    @property
    def size(self) -> int:
        return len(self.marginal) * (len(self.marginal) + 1) // 2

    @cached_property
    def row_masses(self) -> Array:
        # p_l² for (l, l), and 2 p_l p_r for each r > l.
        p = self.marginal
        from_here_on = np.cumsum(p[::-1])[::-1]
        return p * (2 * from_here_on - p)

    def row(self, index: int, factor: float = 1.0) -> Array:
        probabilities = 2 * factor * self.marginal[index] * self.marginal[index:]
        probabilities[0] /= 2
        return probabilities

    def labels(self, cells: Array) -> Array:
        return np.cumsum(cells, axis=1)


class ScaledRows(Distribution):
    """A distribution whose rows are multiples of a few `patterns`.

    Row r is in proportion to sizes[r] × patterns[kinds[r]]. `total` is the sum of all those
    entries, before they are scaled to probabilities.
    """

    def __init__(self, patterns: Sequence[Array], kinds: Array, sizes: Array) -> None:
        self._patterns, self._kinds = patterns, kinds
        masses = sizes * np.array([pattern.sum() for pattern in patterns])[kinds]
        self.total = float(masses.sum())
        self._masses, self._factors = masses / (self.total or 1.0), sizes / (self.total or 1.0)

    @cached_property
    def size(self) -> int:
        lengths = np.array(list(map(np.count_nonzero, self._patterns)), dtype=np.int64)
        return int(lengths[self._kinds][self._masses > 0].sum())

    @property
    def row_masses(self) -> Array:
        return self._masses

    def row(self, index: int, factor: float = 1.0) -> Array:
        return np.asarray(factor * self._factors[index] * self._patterns[self._kinds[index]])


class Product(Distribution):
    """The joint distribution of a term from `table` and an independent *setting* for its circuit.

    A setting is a row of `settings`, such as a measurement basis with a noise factor. Its
    probability is the absolute value of its weight, which may be negative. The label of a cell is
    its label in `table`, followed by the setting's row.
    """

    def __init__(self, table: Distribution, settings: Array, weights: Array) -> None:
        self._table, self._settings, self._weights = table, settings, weights

    @property
    def size(self) -> int:
        return len(self._settings) * self._table.size

    @cached_property
    def row_masses(self) -> Array:
        return np.outer(np.abs(self._weights), self._table.row_masses).ravel()

    def row(self, index: int, factor: float = 1.0) -> Array:
        setting, inner = divmod(index, len(self._table.row_masses))
        return self._table.row(inner, factor * abs(self._weights[setting]))

    def labels(self, cells: Array) -> Array:
        setting, inner = self._split(cells)
        own = self._table.labels(np.column_stack([inner, cells[:, 1]]))
        return np.column_stack([own, self._settings[setting]])

    def signs(self, cells: Array) -> Array:
        """Return the sign of the weight of each cell's setting."""
        return np.sign(self._weights[self._split(cells)[0]])

    def _split(self, cells: Array) -> tuple[Array, Array]:
        """Return the index of each cell's setting, and its row in the inner table."""
        return np.divmod(cells[:, 0], max(len(self._table.row_masses), 1))


def every_cell(table: Distribution) -> tuple[Array, Array]:
    """Return all cells that can occur, and their probabilities."""
    return _joined([_above(0.0, row, table.row(row)) for row in range(len(table.row_masses))])


def heaviest(table: Distribution, count: int) -> tuple[Array, Array]:
    """Return the `count` likeliest cells in descending order, and their probabilities.

    The rows are visited from the heaviest down, and the search stops at a row whose whole
    probability is below that of the lightest cell kept.
    """

    def best_of(found: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        cells, chances = _joined(found)
        order = np.argsort(-chances, kind="stable")[:count]
        return cells[order], chances[order]

    found, held, threshold = [], 0, 0.0
    for row in np.argsort(-table.row_masses, kind="stable").tolist():
        if table.row_masses[row] <= threshold:
            break  # No cell of this row or a later one can enter.
        found.append(_above(threshold, row, table.row(row)))
        held += len(found[-1][1])
        # Pruning only at twice the count keeps the sorts few.
        if held > 2 * count:
            found, held = [best_of(found)], count
            threshold = found[0][1][-1]
    return best_of(found)


def scatter(
    table: Distribution,
    total: int,
    stratified: bool,
    rng: np.random.Generator,
    taken: Array = NO_CELLS,
) -> tuple[Array, Array]:
    """Draw `total` times from the cells that are not `taken`, and count the draws of each.

    The draws go first to rows and then within each, so the work does not grow with `total`.
    """
    allocate = _one_per_slice if stratified else _independently
    per_row = allocate(total, _masses_left(table, taken), rng)
    return _joined(
        [
            _above(0, row, allocate(per_row[row], _row_left(table, row, taken), rng))
            for row in np.flatnonzero(per_row).tolist()
        ]
    )


def locate(table: Distribution, positions: Array, taken: Array) -> Array:
    """Return the cell at each position in [0, 1), by inverting the cumulative distribution.

    Cells that are `taken` are left out of the distribution.
    """
    masses = _masses_left(table, taken)
    rows, within = _intervals_at(masses, positions)
    columns = np.zeros(len(rows), dtype=np.int64)
    for row in np.unique(rows).tolist():
        here = rows == row
        columns[here] = _intervals_at(_row_left(table, row, taken), within[here])[0]
    return np.column_stack([rows, columns])


def _intervals_at(lengths: Array, positions: Array) -> tuple[Array, Array]:
    """Return which interval holds each position, and at what fraction of its length.

    The intervals have these `lengths`, and are laid end to end and scaled to fill [0, 1).
    """
    used = np.flatnonzero(lengths)
    edges = np.append(0, np.cumsum(lengths[used]))
    spots = positions * edges[-1]
    index = np.minimum(np.searchsorted(edges, spots, side="right") - 1, len(used) - 1)
    return used[index], (spots - edges[index]) / lengths[used[index]]


def _independently(total: int, masses: Array, rng: np.random.Generator) -> Array:
    """Return how many of `total` independent draws fall on each of the `masses`."""
    return rng.multinomial(total, masses / masses.sum())


def _one_per_slice(total: int, masses: Array, rng: np.random.Generator) -> Array:
    """Return how many of `total` stratified draws fall on each of the `masses`.

    The masses are laid end to end and cut into `total` equal slices, with one uniform draw in each.
    """
    edges = np.cumsum(masses)
    edges = total * (edges / edges[-1])
    # Below an edge lie the draws of all whole slices, and perhaps that of the slice it cuts.
    cut_slice = np.floor(edges)
    # Only slices that an edge cuts need a random number, and edges in one slice share it.
    number = np.cumsum(np.diff(cut_slice, prepend=cut_slice[0]) > 0)
    draw_in_slice = rng.random(number[-1] + 1)[number]
    draws_below = cut_slice + (draw_in_slice < edges - cut_slice)
    return np.diff(draws_below, prepend=0).astype(np.int64)


def _row_left(table: Distribution, row: int, taken: Array) -> Array:
    """Return a row's probabilities, with 0 for the cells that are `taken`."""
    probabilities = table.row(row)
    probabilities[taken[taken[:, 0] == row, 1]] = 0
    return probabilities


def _masses_left(table: Distribution, taken: Array) -> Array:
    """Return each row's total probability, without the cells that are `taken`."""
    masses = table.row_masses.copy()
    for row in np.unique(taken[:, 0]).tolist():
        masses[row] = _row_left(table, row, taken).sum()
    return masses


def _above(threshold: float, row: int, values: Array) -> tuple[Array, Array]:
    """Return the cells of this row whose values exceed `threshold`, and those values."""
    columns = np.flatnonzero(values > threshold)
    return np.column_stack([np.full(len(columns), row), columns]), values[columns]


def _joined(rows: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Concatenate several pairs of cells and values into one pair."""
    if not rows:
        return NO_CELLS, np.zeros(0)
    cells, values = zip(*rows, strict=True)
    return np.vstack(cells), np.concatenate(values)
