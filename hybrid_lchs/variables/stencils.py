"""Recognising the grid of a matrix, and the constant stencil that it nearly is."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.axes import KINDS, PERIODIC, Axis
from hybrid_lchs.common.arrays import EPSILON, Array

_MOST_AXES, _FEWEST_POINTS = 3, 3
_SAMPLED_COLUMNS = 24
_MOST_ENTRIES = 2**25

Axes = tuple[Axis, ...]


class Stencil(NamedTuple):
    """The matrix that takes each point to those at `offsets` from it, with the factors `values`."""

    axes: Axes
    offsets: Array
    values: Array

    @classmethod
    def of(cls, A: sp.csc_array, axes: Axes) -> Stencil:
        """Read the stencil from the column of A's middle point."""
        points = _points(axes)
        middle = np.array(points) // 2
        rows, values = _column(A, int(np.ravel_multi_index(middle, points)))
        return cls(axes, np.column_stack(np.unravel_index(rows, points)) - middle, values)

    def evened(self) -> Stencil:
        """Return the part that is even along each axis with walls, which keeps images mirrored."""
        flips = np.array(
            list(product(*([1] if a.kind == PERIODIC else [1, -1] for a in self.axes)))
        )
        offsets, places = np.unique(np.vstack(flips[:, None] * self.offsets), False, True, axis=0)
        values = np.zeros(len(offsets), dtype=complex)
        np.add.at(values, places.ravel(), np.tile(self.values, len(flips)) / len(flips))
        return Stencil(self.axes, offsets, values)

    def entries(self, columns: Array) -> tuple[Array, Array]:
        """Return the rows and values of these columns, as arrays [offset, column]."""
        points = _points(self.axes)
        places = zip(self.axes, np.unravel_index(columns, points), self.offsets.T, strict=True)
        folded = [axis.folded(place + offsets[:, None]) for axis, place, offsets in places]
        rows = np.ravel_multi_index([row for row, _ in folded], points)
        return np.asarray(rows), math.prod(signs for _, signs in folded) * self.values[:, None]

    def matrix(self) -> sp.csr_array:
        columns = np.arange(math.prod(_points(self.axes)))
        rows, values = self.entries(columns)
        places = rows.ravel(), np.tile(columns, len(rows))
        return sp.csr_array((values.ravel(), places), shape=(len(columns),) * 2)

    def rates(self) -> Array:
        """Return each mode's eigenvalue Σ value · exp(−i wavenumbers · offset), if it is even."""
        total = np.zeros([axis.slots for axis in self.axes], dtype=complex)
        for offset, value in zip(self.offsets.tolist(), self.values.tolist(), strict=True):
            turns = (axis.wavenumbers * step for axis, step in zip(self.axes, offset, strict=True))
            waves = (
                np.exp(-1j * turn) if axis.kind == PERIODIC else np.cos(turn)
                for axis, turn in zip(self.axes, turns, strict=True)
            )
            total += value * reduce(np.multiply.outer, waves)
        return total

    @property
    def rounding(self) -> float:
        """A bound on the rounding error of `rates`, whose phases grow with the offsets."""
        return EPSILON * float(np.abs(self.values) @ (2 + np.pi * np.abs(self.offsets).sum(axis=1)))


class Misfit(NamedTuple):
    """How far some columns of A are from a stencil's, in the 1-norm.

    `near` counts the entries of a point and its neighbours, which split steps can apply, and `far`
    all others. `leak` counts the columns' sums, which a varying diffusion or drift leaves alone.
    """

    axes: Axes
    near: float
    far: float
    leak: float


def best_fit(A: sp.csc_array, allowed: float) -> Misfit | None:
    """Return the grid whose stencil is nearest to A, judged by a few columns.

    A grid whose `far` entries miss by more than `allowed` is ruled out. Every axis
    fills its qubits. Of equal fits, that with the fewest axes wins.
    """
    dimension, best = A.shape[0], None
    # The ends and the middle lie on walls. The golden ratio spreads the others over every axis.
    spread = dimension * (np.arange(_SAMPLED_COLUMNS) * (math.sqrt(5) - 1) / 2 % 1)
    columns = sorted({dimension // 2 - 1, dimension // 2, dimension - 1, *map(int, spread)})
    for shape in sorted(_shapes(dimension, _MOST_AXES), key=len):
        stencil = Stencil.of(A, tuple(Axis(points, PERIODIC) for points in shape))
        if len(stencil.values) * dimension > _MOST_ENTRIES:
            continue
        for along in range(len(shape)):
            stencil = _with_best_walls(A, stencil, along, allowed)
        fit, rounding = _fit(A, stencil, columns), 100 * stencil.rounding
        if fit.far <= allowed and (
            best is None or fit.near + fit.far < best.near + best.far - rounding
        ):
            best = fit
            if fit.near + fit.far <= rounding:
                break
    return best


def _with_best_walls(A: sp.csc_array, stencil: Stencil, along: int, allowed: float) -> Stencil:
    """Give one axis the kind that best explains the columns at its two ends."""
    points = _points(stencil.axes)
    middle = [each // 2 for each in points]
    ends = [[*middle[:along], end, *middle[along + 1 :]] for end in (0, points[along] - 1)]
    columns = np.ravel_multi_index(np.transpose(ends), points).tolist()

    def rank(candidate: Stencil) -> tuple[bool, int, float, float]:
        # A ring is cheapest. But one that misses could be anything, so it is the last resort.
        axes, near, far, leak = _fit(A, candidate, columns)
        ring_rank = (1 if near else -1) * (axes[along].kind == PERIODIC)
        return far > allowed, ring_rank, leak, near + far

    kinds = (Axis(points[along], kind) for kind in KINDS)
    candidates = [
        stencil._replace(axes=(*stencil.axes[:along], axis, *stencil.axes[along + 1 :]))
        for axis in kinds
        if axis.fills_qubits
    ]
    return min(candidates, key=rank)


def _fit(A: sp.csc_array, stencil: Stencil, columns: Sequence[int]) -> Misfit:
    """Return how far these columns of A are from the stencil's."""
    points, near, far, leak = _points(stencil.axes), 0.0, 0.0, 0.0
    # Between walls no neighbour wraps around, as if the ring were endless.
    periods = np.array([[a.points if a.kind == PERIODIC else math.inf] for a in stencil.axes])
    all_rows, all_values = stencil.entries(np.array(columns))
    for column, rows, values in zip(columns, all_rows.T, all_values.T, strict=True):
        given_rows, given = _column(A, column)
        rows, places = np.unique(np.append(given_rows, rows), return_inverse=True)
        misses = np.zeros(len(rows), dtype=complex)
        np.add.at(misses, places, np.append(given, -values))
        there, here = (np.array(np.unravel_index(each, points)) for each in (rows, [column]))
        steps = np.abs(there - here)
        is_near = np.minimum(steps, periods - steps).sum(axis=0) <= 1
        near, far = near + np.abs(misses[is_near]).sum(), far + np.abs(misses[~is_near]).sum()
        leak += abs(misses.sum())
    return Misfit(stencil.axes, float(near), float(far), float(leak))


def _shapes(dimension: int, most: int) -> Iterator[tuple[int, ...]]:
    """Yield each shape of at most `most` axes that has `dimension` points."""
    if dimension == 1:
        yield ()
    elif most:
        sizes = np.array([2**bits - less for bits in range(2, 25) for less in (1, 0)])
        for points in sizes[(sizes >= _FEWEST_POINTS) & (dimension % sizes == 0)].tolist():
            rests = _shapes(dimension // points, most - 1)
            yield from ((points, *rest) for rest in rests)


def _points(axes: Axes) -> tuple[int, ...]:
    return tuple(axis.points for axis in axes)


def _column(A: sp.csc_array, column: int) -> tuple[Array, Array]:
    """Return the rows and the values of one column's entries."""
    span = slice(*A.indptr[column : column + 2])
    return A.indices[span], A.data[span]
