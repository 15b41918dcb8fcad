"""A constant matrix on a grid, as parts that circuits can each apply exactly.

A *slot* is a basis state of the grid's register, which holds one point or is left empty. A
*stencil* is a finite difference that is the same at every point, and so is diagonal in the grid's
Fourier modes. A *bond* couples two neighbouring points.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.axes import PERIODIC, Axis, shape_of
from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.algebra.spectra import least_eigenvalue_bound
from hybrid_lchs.common.arrays import EPSILON, Array

# The bound on L's least eigenvalue is sharpened by this many rounds of sparse solves.
_ROUNDS = 10
# On one, two and three axes, those take under a second up to these numbers of points.
_MOST_FACTORED = (2**16, 2**12, 2**9)


class Bonds(NamedTuple):
    """The terms that join each point to the next one along an axis, as arrays over the slots.

    On those two points they are `diffusion` · [[1, −1], [−1, 1]] + `drift` · [[0, 1], [−1, 0]].
    """

    diffusion: Array
    drift: Array


@dataclass(frozen=True, eq=False)
class Field:
    """A matrix on the slots of a grid: a constant stencil, a potential, and bonds along each axis.

    Attributes:
        axes: the grid's axes.
        matrix: the sum of all three parts.
        rates: the stencil's eigenvalue for each mode.
        potential: the diagonal that varies from point to point. Its real part is a sink.
        bonds: the bonds along each axis.
        least_diffusive: the same matrix, split so that no bond has a negative diffusion, or None if
            this split has no such bond. Applied by itself such a bond would make u grow, and so
            multiply the shots.
        known: a memo for whatever is slow to compute from the field.
    """

    axes: tuple[Axis, ...]
    matrix: sp.csr_array
    rates: Array
    potential: Array
    bonds: tuple[Bonds, ...]
    least_diffusive: Field | None = None
    known: dict[Hashable, Any] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "known": {}}

    def less(self, rate: float) -> Field:
        """Return the field of the matrix minus `rate` times the identity."""
        matrix = sp.csr_array(self.matrix - rate * sp.eye_array(self.matrix.shape[0]))
        other = self.least_diffusive and self.least_diffusive.less(rate)
        return Field(self.axes, matrix, self.rates - rate, self.potential, self.bonds, other)

    @property
    def for_bonds(self) -> Field:
        """The split of the matrix to use in circuits that apply the bonds one by one."""
        return self.least_diffusive or self

    @cached_property
    def variation(self) -> float:
        """A bound on the norm of the potential and the bonds together.

        Along each axis a point is in two bonds, so its row has entries of at most 4|diffusion| +
        2|drift| in all.
        """
        of_bonds = (4 * np.abs(b.diffusion).max() + 2 * np.abs(b.drift).max() for b in self.bonds)
        return float(np.abs(self.potential).max() + sum(of_bonds))

    @cached_property
    def stiffness(self) -> float:
        """A bound on the matrix's norm."""
        return float(np.abs(self.rates).max()) + self.variation

    def enclosure(self) -> PauliSum:
        """Return a stand-in aI + bZ, whose L and H have spectra that enclose those of the matrix.

        The bounds on growth and on quadrature need only those ranges, and the matrix's own Pauli
        sum would have more terms than the grid has points.

        The stencil's eigenvalues are known, and the rest moves them by at most `variation`. The
        lower end of L sets the growth, and so the shots, and is therefore sharpened where that is
        cheap.
        """
        low, high = self.rates.real.min() - self.variation, self.rates.real.max() + self.variation
        if self.variation:
            # The parts may cancel, and a sink only ever adds to the decay.
            of_bonds = self.variation - np.abs(self.potential).max()
            by_parts = self.rates.real.min() + self.potential.real.min() - of_bonds
            # Beside a wall that u flows in through, Gershgorin's discs reach far below the truth.
            L = sp.csr_array((self.matrix + self.matrix.conj().T) / 2)
            is_quick = L.shape[0] <= _MOST_FACTORED[len(self.axes) - 1]
            may_gain = by_parts < self.rates.real.min() or self.rates.real.min() < 0
            rounds = _ROUNDS if is_quick and may_gain else 0
            low = max(by_parts, least_eigenvalue_bound(L, rounds))
        low -= 2 * EPSILON * (abs(low) + abs(high))
        turn = np.abs(self.rates.imag).max() + self.variation
        # Each term is (x, z, coefficient): the identity, and Z on the last wire.
        terms = [(0, 0, (high + low) / 2), (0, 1, (high - low) / 2 + 1j * turn)]
        return PauliSum.of(sum(axis.qubits for axis in self.axes), terms)

    def bond_matrix(self, along: int, bonds: Bonds) -> sp.csr_array:
        """Return the matrix of these bonds along one axis."""
        first, second = (each.ravel() for each in neighbours(self.axes, along))
        diffusion, drift = bonds.diffusion.ravel(), bonds.drift.ravel()
        entries = np.concatenate([diffusion, diffusion, drift - diffusion, -drift - diffusion])
        places = np.r_[first, second, first, second], np.r_[first, second, second, first]
        return sp.csr_array((entries, places), shape=self.matrix.shape)


def neighbours(axes: tuple[Axis, ...], along: int) -> tuple[Array, Array]:
    """Return the index of each slot and of the next one along an axis, which wraps around."""
    indices = np.arange(np.prod(shape_of(axes))).reshape(shape_of(axes))
    return indices, np.roll(indices, -1, along)


def is_bond(axes: tuple[Axis, ...], along: int) -> Array:
    """Return a mask of the slots that no wall separates from the next slot along an axis.

    Its shape broadcasts against the grid's.
    """
    axis = axes[along]
    is_open = np.arange(axis.slots) >= axis.slots - axis.points
    is_open[-1] = axis.kind == PERIODIC
    return is_open.reshape([-1 if n == along else 1 for n in range(len(axes))])
