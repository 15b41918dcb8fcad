"""Distributions over the terms of a sum, given one row at a time so that no table is stored.

A *cell* is a pair [row, column] that names one term.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hybrid_lchs.common.arrays import Array


class Table(ABC):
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


class Pairs(Table):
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


class ScaledRows(Table):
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


class Product(Table):
    """The joint distribution of a term from `table` and an independent *setting* for its circuit.

    A setting is a row of `settings`, such as a measurement basis with a noise factor. Its
    probability is the absolute value of its weight, which may be negative. The label of a cell is
    its label in `table`, followed by the setting's row.
    """

    def __init__(self, table: Table, settings: Array, weights: Array) -> None:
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
