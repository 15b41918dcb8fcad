"""The change to a grid's slots, which splits A into the parts of a `Field`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.axes import NEUMANN, PERIODIC, Axis, shape_of, to_modes, to_points
from hybrid_lchs.algebra.spectra import norm_bound
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.field import Bonds, Field, is_bond, neighbours
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS, Register
from hybrid_lchs.variables.change import Change, state_of
from hybrid_lchs.variables.overlaps import Overlaps
from hybrid_lchs.variables.stencils import Stencil, best_fit

# Smaller matrices have the structure by accident, and gain nothing from it.
_LEAST_DIMENSION, _LEAST_VARYING_DIMENSION = 7, 31
# With ‖A − field‖t beyond this, the error would exceed any useful precision.
_MOST_MISFIT = 0.05


class Grid(Change):
    """The change that puts u's points into the slots of `axes`, and leaves the walls' empty."""

    kind, keeps_norm, rounding = "field", True, 0.0

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = tuple(axes)
        sides = " × ".join(f"{axis.points:,} ({axis.kind})" for axis in axes)
        self.note = (
            f"A acts on a grid of {sides} points. Its stencil, and u0 with any source or v, were "
            "transformed classically to Fourier modes."
        )
        slots = np.arange(math.prod(shape_of(axes))).reshape(shape_of(axes))
        filled = slots[tuple(slice(-axis.points, None) for axis in axes)].ravel()
        entries = np.ones(len(filled)), (filled, np.arange(len(filled)))
        self._into_slots = sp.csr_array(entries, shape=(slots.size, len(filled)))
        # Memoises the last split, since finding a grid and applying it split the same matrix.
        self._last: tuple[Operator, Field, float] | None = None

    def fits(self, equation: Equation) -> bool:
        return (
            equation.operator.is_constant
            and equation.register.dimension == self._into_slots.shape[1]
        )

    def apply(self, equation: Equation, overlaps: Overlaps) -> tuple[Equation, Overlaps]:
        if overlaps.bra is None or not overlaps.is_profile:
            return super().apply(equation, overlaps)
        # A profile's bra must be live, and only the smoothest mode is sure to be. That has no zero
        # at any point, so the projectors can make up the difference.
        wanted, wave = self.bra(overlaps.bra.vector), self._smoothest_wave()
        factors = sp.diags_array(np.abs(wanted) / np.where(wave, wave, 1))
        weighted = (self.observable(each).sparse @ factors for each in overlaps.operators)
        operators = tuple(Operator(sp.csr_array(each)) for each in weighted)
        bra = state_of(wave * np.exp(1j * np.angle(wanted.sum())))
        changed = replace(overlaps, qubits=bra.qubits, operators=operators, bra=bra)
        return self.equation(equation), changed

    def equation(self, equation: Equation) -> Equation:
        asked = equation.operator.at(0.0)
        if self._last is None or self._last[0] is not asked:
            self._last = asked, *self._split(asked.sparse)
        (_, field, misfit), (size, dimension) = self._last, self._into_slots.shape
        initial = equation.initial
        if size > dimension:
            initial = replace(state_of(self.bra(initial.vector)), error=initial.error)
        return Equation(
            Register(tuple(range(initial.qubits)), size),
            replace(initial, error=initial.error + equation.initial.simulation_error),
            Timed.constant(Operator(field.enclosure(), asked.matrix_error)),
            None if equation.source is None else equation.source.mapped(self.bra),
            equation.breakpoints,
            field=field,
            misfit=misfit,
            lost_source=equation.lost_source,
        )

    def observable(self, operator: Operator) -> Operator:
        size, dimension = self._into_slots.shape
        if size == dimension:
            return operator
        # Any value serves on the walls, and one within O's range does not widen it.
        on_walls = 1 - self._into_slots.sum(axis=1)
        filler = sp.diags_array(operator.sparse.diagonal()[:dimension].mean().real * on_walls)
        return Operator(sp.csr_array(self._placed(operator.sparse) + filler), operator.matrix_error)

    def bra(self, vector: Array) -> Array:
        return np.asarray(self._into_slots @ vector[: self._into_slots.shape[1]])

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "axes": [list(axis) for axis in self.axes]}

    @classmethod
    def restored(cls, record: Mapping[str, Any], size: int) -> Grid:
        return cls([Axis(*axis) for axis in record["axes"]])

    def balancing(self, field: Field) -> Array:
        """Return the logarithms x of the diagonal S that takes the most drift out of SAS⁻¹.

        Across each bond x should rise by ½ log|A_ij/A_ji|. The least-squares solution obeys
        Poisson's equation, which the modes solve. Only the drift's circulation is left.
        """
        inside = tuple(slice(-axis.points, None) for axis in self.axes)
        divergence = np.zeros(shape_of(self.axes))
        for along in range(len(self.axes)):
            up, down = np.abs(_across_bonds(field.matrix, self.axes, along))
            is_mutual = (up > 0) & (down > 0)
            rises = (np.log(np.where(is_mutual, up, 1)) - np.log(np.where(is_mutual, down, 1))) / 2
            divergence += np.roll(rises, 1, along) - rises
        free = [Axis(a.points, PERIODIC if a.kind == PERIODIC else NEUMANN) for a in self.axes]
        laplacian = sum(np.ix_(*(4 * np.sin(axis.wavenumbers / 2) ** 2 for axis in free)))
        amplitudes = to_modes(free, divergence[inside]) / np.where(laplacian, laplacian, np.inf)
        return to_points(free, amplitudes).real.ravel()

    def _smoothest_wave(self) -> Array:
        """Return the smoothest mode, which is positive at every point."""
        amplitudes = np.zeros(shape_of(self.axes))
        amplitudes[tuple(axis.smoothest_slot for axis in self.axes)] = 1
        return to_points(self.axes, amplitudes).real.ravel()

    def _placed(self, matrix: sp.csr_array) -> sp.csr_array:
        """Return a matrix on the points as one on the slots."""
        size, dimension = self._into_slots.shape
        inner = matrix[:dimension, :dimension]
        return inner if size == dimension else self._into_slots @ inner @ self._into_slots.T

    def _split(self, matrix: sp.csr_array) -> tuple[Field, float]:
        """Return the field that is nearest to `matrix`, and a bound on their distance."""
        stencil = Stencil.of(sp.csc_array(matrix), self.axes).evened()
        placed = self._placed(matrix)
        field = self._beside(stencil, placed)
        if not field.variation:
            return self._summed(stencil, field, placed)
        # The middle point may be unusual, so the stencil takes the typical bond.
        typical, least = (self._with_bonds(stencil, field, of) for of in (np.median, np.min))
        field, misfit = self._summed(typical, self._beside(typical, placed), placed)
        if any((each.diffusion.real < -typical.rounding).any() for each in field.bonds):
            field = replace(field, least_diffusive=self._beside(least, field.matrix))
        return field, misfit + least.rounding

    def _summed(self, stencil: Stencil, field: Field, placed: sp.csr_array) -> tuple[Field, float]:
        """Return the field with the sum of its parts as its matrix, and that sum's misfit."""
        parts = self._placed(stencil.matrix())
        if field.variation:
            parts += sum(field.bond_matrix(*each) for each in enumerate(field.bonds))
        # The potential, with the constant that the rates took from it, makes up the diagonal.
        parts = sp.csr_array(parts + sp.diags_array(placed.diagonal() - parts.diagonal()))
        misfit = norm_bound(sp.csr_array(placed - parts)) + stencil.rounding
        return replace(field, matrix=parts), misfit

    def _beside(self, stencil: Stencil, placed: sp.csr_array) -> Field:
        """Return the field whose potential and bonds are what `placed` has beside the stencil."""
        rest = sp.csr_array(placed - self._placed(stencil.matrix()))
        potential, bonds = rest.diagonal().reshape(shape_of(self.axes)), []
        for along in range(len(self.axes)):
            up, down = _across_bonds(rest, self.axes, along)
            bonds.append(Bonds(diffusion := -(up + down) / 2, (up - down) / 2))
            potential = potential - diffusion - np.roll(diffusion, 1, along)
        # The stencil takes the least sink, so that its rates never overstate a mode's decay.
        is_point = self._is_point
        least = potential.real[is_point].min()
        return Field(
            self.axes, placed, stencil.rates() + least, potential - least * is_point, tuple(bonds)
        )

    @property
    def _is_point(self) -> Array:
        """For each slot, whether it holds a point and not a wall."""
        return np.asarray(self._into_slots.sum(axis=1).reshape(shape_of(self.axes)) > 0)

    def _with_bonds(self, stencil: Stencil, field: Field, of: Callable[[Array], Any]) -> Stencil:
        """Return the stencil plus the field's median bonds, with `of` for their real diffusion."""
        offsets, values = [stencil.offsets], [stencil.values]
        for along, step in enumerate(np.eye(len(self.axes), dtype=int)):
            inner = self._is_point & is_bond(self.axes, along)
            diffusions, drifts = (part[inner] for part in field.bonds[along])
            diffusion = complex(of(diffusions.real), np.median(diffusions.imag))
            drift = complex(np.median(drifts.real), np.median(drifts.imag))
            offsets.append(np.array([-step, 0 * step, step]))
            values.append(np.array([drift - diffusion, 2 * diffusion, -drift - diffusion]))
        return Stencil(self.axes, np.vstack(offsets), np.concatenate(values)).evened()


def _across_bonds(matrix: sp.csr_array, axes: tuple[Axis, ...], along: int) -> Array:
    """Return the entries [i, j] and [j, i] for each slot i and the next one j, as two arrays."""
    first, second = (each.ravel() for each in neighbours(axes, along))
    entries = np.array([matrix[first, second], matrix[second, first]])
    return entries.reshape(2, *shape_of(axes)) * is_bond(axes, along)


def find_grid(equation: Equation, t: float) -> Grid | None:
    """Return the grid on which a constant A is nearly a `Field`, or None."""
    operator, dimension = equation.operator.at(0.0), equation.register.dimension
    if (
        not (equation.operator.is_constant and operator.is_matrix and t)
        or dimension < _LEAST_DIMENSION
    ):
        return None
    fit = best_fit(sp.csc_array(operator.sparse[:dimension, :dimension]), _MOST_MISFIT / t)
    if fit is None or sum(axis.qubits for axis in fit.axes) > MAX_VECTOR_QUBITS:
        return None
    is_small = dimension < _LEAST_VARYING_DIMENSION
    changed = (grid := Grid(fit.axes)).equation(equation)
    assert changed.field is not None
    # A diagonal matrix is on any grid and on none.
    needs_stencil = is_small or not np.ptp(changed.field.rates)
    return (
        grid
        if (changed.misfit + needs_stencil * changed.field.variation) * t <= _MOST_MISFIT
        else None
    )
