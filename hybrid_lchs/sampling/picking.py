"""Ways to pick terms from a distribution: all of them, the likeliest, or a random sample.

A term is named by its cell, a pair [row, column]. Arrays of cells hold one in each row.
"""

from collections.abc import Sequence

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.sampling.distributions import Table

NO_CELLS = np.zeros((0, 2), dtype=np.int64)


def every_cell(table: Table) -> tuple[Array, Array]:
    """Return all cells that can occur, and their probabilities."""
    return _joined([_above(0.0, row, table.row(row)) for row in range(len(table.row_masses))])


def heaviest(table: Table, count: int) -> tuple[Array, Array]:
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
    table: Table, total: int, stratified: bool, rng: np.random.Generator, taken: Array = NO_CELLS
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


def locate(table: Table, positions: Array, taken: Array) -> Array:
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


def _row_left(table: Table, row: int, taken: Array) -> Array:
    """Return a row's probabilities, with 0 for the cells that are `taken`."""
    probabilities = table.row(row)
    probabilities[taken[taken[:, 0] == row, 1]] = 0
    return probabilities


def _masses_left(table: Table, taken: Array) -> Array:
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
