"""Recognising a stencil on a grid, and unfolding its walls into a periodic grid twice the size.

An axis is periodic with 2ⁿ points, or has 2ⁿ − 1 points between Dirichlet walls. A solution between
walls is the odd part of a periodic one. See "Grids" in docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.spectra import norm_bound
from hybrid_lchs.common.arrays import EPSILON, Array, row_norms
from hybrid_lchs.problem.equation import Axis, Equation, Timed
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS, Register, qubits_for
from hybrid_lchs.variables.change import Change, mapped, state_of

_MOST_AXES = 3
# Smaller matrices have the structure by accident, and gain nothing from it.
_LEAST_DIMENSION = 7
# With ‖A − stencil‖t beyond this, the error would exceed any useful precision.
_MOST_MISFIT = 0.05
_MOST_ENTRIES = 2**25


class Grid(Change):
    """The change to a periodic grid: w is u, with a mirror image of opposite sign beyond a wall."""

    kind, keeps_norm, rounding = "grid", True, 4 * EPSILON

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = tuple(axes)
        self._shape = tuple(axis.points for axis in axes)
        self._period = tuple(2**axis.qubits for axis in axes)
        self._dimension, self._size = math.prod(self._shape), math.prod(self._period)
        sides = " × ".join(f"{a.points} {'Dirichlet' if a.has_walls else 'periodic'}" for a in axes)
        self.note = f"A is a stencil on a grid of {sides} points, evolved by Fourier transforms."

    def equation(self, equation: Equation) -> Equation:
        asked = equation.operator.at(0.0)
        given = asked.sparse[: self._dimension, : self._dimension]
        circulant = self._circulant(*self._stencil(given))
        # The misfit is measured on the odd part alone, where the solution lies.
        unfold = self._unfolding
        misfit = norm_bound(sp.csr_array(given - unfold.T @ circulant @ unfold))
        source = None if equation.source is None else mapped(equation.source, self.bra)
        register = Register(tuple(range(sum(axis.qubits for axis in self.axes))), self._size)
        initial = equation.initial
        if self._size > self._dimension:
            initial = replace(state_of(self.bra(initial.vector)), error=initial.error)
        operator = Timed.constant(Operator(circulant, asked.matrix_error))
        return Equation(
            register, initial, operator, source, equation.breakpoints, axes=self.axes, misfit=misfit
        )

    def observable(self, operator: Operator) -> Operator:
        """Return O with a copy on each mirror image, so that a diagonal O stays diagonal."""
        if self._size == self._dimension:
            return operator
        inner = operator.sparse[: self._dimension, : self._dimension]
        copies = [image @ inner @ image.T for _, image in self._images()]
        # Any value serves on the walls, and one within O's range does not widen it.
        on_walls = 1 - abs(self._unfolding).sum(axis=1).astype(bool)
        filler = sp.diags_array(inner.diagonal().mean().real * on_walls)
        return Operator(sp.csr_array(sum(copies, filler)), operator.matrix_error)

    def bra(self, vector: Array) -> Array:
        return np.asarray(self._unfolding @ vector[: self._dimension])

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "axes": [list(axis) for axis in self.axes]}

    @classmethod
    def restored(cls, record: Mapping[str, Any], size: int) -> Grid:
        return cls([Axis(*axis) for axis in record["axes"]])

    def could_fit(self, A: sp.csc_array, allowed: float) -> bool:
        """Test quickly if A could be a stencil on this grid, by comparing three of its columns."""
        offsets, values = self._stencil(A)
        if len(values) * self._size > _MOST_ENTRIES:
            return False
        for column in 0, self._dimension - 1, self._dimension // 3:
            wanted = np.zeros(self._period, dtype=complex)
            for sign, place in self._reflections(np.array(np.unravel_index(column, self._shape))):
                np.add.at(wanted, tuple(((place + offsets) % self._period).T), sign * values)
            inside = tuple(
                slice(axis.has_walls, axis.has_walls + axis.points) for axis in self.axes
            )
            if row_norms(wanted[inside].ravel() - A[:, [column]].toarray().T)[0] > allowed:
                return False
        return True

    def _stencil(self, A: Any) -> tuple[Array, Array]:
        """Read the stencil's offsets and values from A's middle column, made even across walls."""
        middle = np.array(self._shape) // 2
        column = sp.coo_array(A[:, [np.ravel_multi_index(middle, self._shape)]])
        offsets = np.column_stack(np.unravel_index(column.row, self._shape)) - middle
        flips = np.array(list(product(*([1, -1] if a.has_walls else [1] for a in self.axes))))
        return np.vstack(flips[:, None] * offsets), np.tile(column.data, len(flips)) / len(flips)

    def _circulant(self, offsets: Array, values: Array) -> sp.csr_array:
        columns = np.arange(self._size)
        places = np.column_stack(np.unravel_index(columns, self._period))
        rows = [np.ravel_multi_index((places + o).T, self._period, mode="wrap") for o in offsets]
        entries = (
            np.repeat(values, self._size),
            (np.ravel(rows).astype(int), np.tile(columns, len(values))),
        )
        return sp.csr_array(entries, shape=(self._size, self._size))

    def _reflections(self, places: Array) -> Iterator[tuple[int, Array]]:
        """Yield each mirror image's sign, and where it puts `places` on the periodic grid."""
        walls = np.array([axis.has_walls for axis in self.axes])
        for flips in product(*([1, -1] if wall else [1] for wall in walls)):
            yield math.prod(flips), (places + walls) * flips % self._period

    def _images(self) -> Iterator[tuple[int, sp.csr_array]]:
        points = np.arange(self._dimension)
        for sign, places in self._reflections(
            np.column_stack(np.unravel_index(points, self._shape))
        ):
            entries = np.ones(len(points)), (np.ravel_multi_index(places.T, self._period), points)
            yield sign, sp.csr_array(entries, shape=(self._size, self._dimension))

    @property
    def _unfolding(self) -> sp.csr_array:
        """The isometry from u to w."""
        signed = [sign * image for sign, image in self._images()]
        return sp.csr_array(sum(signed[1:], signed[0]) / math.sqrt(len(signed)))


def find_grid(equation: Equation, t: float) -> Grid | None:
    """Return the grid with the fewest axes on which a constant A is nearly a stencil, or None."""
    operator, dimension = equation.operator.at(0.0), equation.register.dimension
    if (
        not (equation.operator.is_constant and operator.is_matrix and t)
        or dimension < _LEAST_DIMENSION
    ):
        return None
    A = sp.csc_array(operator.sparse[:dimension, :dimension])
    found: list[tuple[float, int, Grid]] = []
    for axes in sorted(_factorings(dimension, _MOST_AXES), key=len):
        grid = Grid(axes)
        if sum(axis.qubits for axis in axes) <= MAX_VECTOR_QUBITS and grid.could_fit(
            A, _MOST_MISFIT / t
        ):
            found.append((grid.equation(equation).misfit, len(found), grid))
            if found[-1][0] <= 100 * EPSILON * abs(A).max():
                break
    misfit, _, best = min(found, default=(math.inf, 0, None))
    return best if misfit * t <= _MOST_MISFIT else None


def _factorings(dimension: int, most: int) -> Iterator[tuple[Axis, ...]]:
    """Yield each set of at most `most` axes whose numbers of points multiply to `dimension`."""
    if dimension == 1:
        yield ()
    for bits in range(2, qubits_for(dimension + 1) + 1) if most else ():
        for axis in Axis(bits, False), Axis(bits + 1, True):
            if dimension % axis.points == 0:
                yield from (
                    (axis, *rest) for rest in _factorings(dimension // axis.points, most - 1)
                )
