"""The axes of a grid: their walls, and the modes in which a constant stencil is diagonal.

A wall is a mirror. Beyond a Neumann wall the solution continues evenly, and beyond a Dirichlet wall
oddly. See "Grids" in docs/method.md.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft

from hybrid_lchs.common.arrays import Array

PERIODIC, NEUMANN, DIRICHLET, NODES = "periodic", "neumann", "dirichlet", "dirichlet nodes"
MIRROR_SIGNS = {
    NEUMANN: (1, 1),
    NODES: (-1, -1),
    DIRICHLET: (-1, -1),
    "neumann, dirichlet": (1, -1),
    "dirichlet, neumann": (-1, 1),
}
"""For each kind of walls, the signs of the mirror images beyond the first and the last point.

A wall is half a spacing from its nearest point, except for `NODES`, where it is a whole one.
"""
KINDS = (*MIRROR_SIGNS, PERIODIC)


class Axis(NamedTuple):
    """A row of equally spaced points, whose `kind` is one of `KINDS`.

    A register holds it in 2^qubits *slots*. With `NODES`, slot 0 is the wall, and stays empty.
    """

    points: int
    kind: str

    @classmethod
    def on(cls, qubits: int, kind: str) -> "Axis":
        """Return the axis that fills this many qubits."""
        return cls(2**qubits - (kind == NODES), kind)

    @property
    def slots(self) -> int:
        """The number of basis states that the axis takes: its points, and any wall."""
        return self.points + (self.kind == NODES)

    @property
    def qubits(self) -> int:
        return (self.slots - 1).bit_length()

    @property
    def fills_qubits(self) -> bool:
        """Whether the slots are a power of two."""
        return self.slots == 2**self.qubits

    @property
    def has_mixed_walls(self) -> bool:
        """Whether one wall is Neumann and the other Dirichlet."""
        return len(set(MIRROR_SIGNS.get(self.kind, ()))) == 2

    def folded(self, places: Array) -> tuple[Array, Array]:
        """Return the point of which each place is an image, and that image's sign."""
        if self.kind == PERIODIC:
            return places % self.points, np.ones_like(places)
        first, last = MIRROR_SIGNS[self.kind]
        walls_passed, rest = np.divmod(places + (self.kind == NODES), self.slots)
        signs = last ** ((walls_passed + 1) // 2 % 2) * first ** (walls_passed // 2 % 2)
        points = np.where(walls_passed % 2, self.slots - 1 - rest, rest - (self.kind == NODES))
        if self.kind == NODES:
            return np.where(rest == 0, 0, points), signs * (rest != 0)
        return points, signs

    @property
    def wavenumbers(self) -> Array:
        """The phase by which each slot's mode advances from one point to the next."""
        if self.kind == PERIODIC:
            return 2 * np.pi * fft.fftfreq(self.slots)
        half_waves = np.arange(self.slots) + self.has_mixed_walls / 2
        # No sine has zero half waves. The fastest one takes that slot, or it repeats its neighbour.
        half_waves[0] = {DIRICHLET: self.slots, NODES: 1}.get(self.kind, half_waves[0])
        return np.pi * half_waves / self.slots

    @property
    def smoothest_slot(self) -> int:
        """The slot of the mode with the longest wave."""
        return int(self.kind in (DIRICHLET, NODES))

    def to_modes(self, values: Array, along: int) -> Array:
        """Return the amplitudes of this axis's modes, which is the array's axis `along`."""
        return self._transformed(values, along, is_inverse=False)

    def to_points(self, amplitudes: Array, along: int) -> Array:
        """Undo `to_modes`."""
        return self._transformed(amplitudes, along, is_inverse=True)

    def _transformed(self, values: Array, along: int, is_inverse: bool) -> Array:
        """Apply the orthonormal Fourier, cosine or sine transform that suits the axis's walls."""
        if self.kind == PERIODIC:
            return np.asarray((fft.ifft if is_inverse else fft.fft)(values, None, along, "ortho"))
        if self.kind == NODES:
            wall, inside = np.split(values, [1], along)
            return np.concatenate([wall, fft.dst(inside, 1, None, along, "ortho")], along)
        is_cosine, variant = MIRROR_SIGNS[self.kind][0] > 0, 4 if self.has_mixed_walls else 2
        if is_inverse:
            values = np.roll(values, -1, along) if self.kind == DIRICHLET else values
            backward = fft.idct if is_cosine else fft.idst
            return np.asarray(backward(values, variant, None, along, "ortho"))
        found = (fft.dct if is_cosine else fft.dst)(values, variant, None, along, "ortho")
        return np.asarray(np.roll(found, 1, along) if self.kind == DIRICHLET else found)


def shape_of(axes: Sequence[Axis]) -> tuple[int, ...]:
    """Return the shape of an array that has an entry for each slot."""
    return tuple(axis.slots for axis in axes)


def to_modes(axes: Sequence[Axis], values: Array) -> Array:
    """Transform the values in the slots to the modes' amplitudes, along every axis.

    The values are flat, or have the grid's shape and then any further axes.
    """
    values = values.reshape(*shape_of(axes), *values.shape[len(axes) :])
    for along, axis in enumerate(axes):
        values = axis.to_modes(values, along)
    return values


def to_points(axes: Sequence[Axis], amplitudes: Array) -> Array:
    """Undo `to_modes`."""
    amplitudes = amplitudes.reshape(*shape_of(axes), *amplitudes.shape[len(axes) :])
    for along, axis in enumerate(axes):
        amplitudes = axis.to_points(amplitudes, along)
    return amplitudes
