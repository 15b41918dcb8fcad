"""The slowest modes of a grid of any size, with one or more fields on it.

A *line* is one axis of one field. Its modes are those of the second difference between its ends.
A mode of the grid is a product of one from each axis. See "Projection" in docs/method.md.

Call that second difference K. On a ring the modes are running waves. Between walls K's diagonal
ends in a number e from 1, if insulated, to 3, if held, which is read from A's rows near that wall.
Mode n is then cos(θ(j + ½) − φ), where

    tan φ = (e − 1)/(3 − e) · cot(θ/2)  at each wall,   Nθ = nπ + φ + φ′.

If those converge too slowly, K takes A's own links along each axis, and a tridiagonal solver finds
its modes.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from itertools import chain
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh_tridiagonal

from hybrid_lchs.common.arrays import Array

# So many halvings take an interval of π/points below the rounding of a wavenumber.
_HALVINGS = 60
# Modes are expanded on the points in parts of at most so many entries.
_ENTRIES_AT_ONCE = 2**22


class Line(NamedTuple):
    """A row of points, and the second difference K on them.

    Attributes:
        ends: the diagonal entry of K at each end, or None for a ring. It is 1 at an insulated wall,
            3 at a cold one, and in between for a wall that leaks or is further away.
        links: the strength of each link between neighbours, if K is to follow a graded medium.
    """

    points: int
    ends: tuple[float, float] | None
    links: Array | None = None

    @property
    def stiffness(self) -> sp.csr_array:
        """The matrix K."""
        links = self.strengths
        if self.ends is None:
            step = sp.eye_array(self.points, k=1) + sp.eye_array(self.points, k=1 - self.points)
            return sp.csr_array(2 * sp.eye_array(self.points) - step - step.T)
        leaks = (np.array(self.ends) - 1) * links[[0, -1]]
        diagonal = np.append(leaks[0], links) + np.append(links, leaks[1])
        return sp.csr_array(sp.diags_array([-links, diagonal, -links], offsets=[-1, 0, 1]))

    @property
    def strengths(self) -> Array:
        """The strength of the link from each point to the next."""
        return np.ones(self.points - (self.ends is not None)) if self.links is None else self.links

    def eigenvalues(self, count: int) -> Array:
        """Return the lowest `count` eigenvalues of K."""
        if self.links is not None:
            return self._graded(count)[0]
        return np.asarray(4 * np.sin(self._wavenumbers(count) / 2) ** 2)

    def modes(self, count: int, is_real: bool) -> Array:
        """Return those eigenvalues' modes, as orthonormal columns.

        A ring's are running waves, or with `is_real` the sums of their real and imaginary parts.
        """
        if self.links is not None:
            return self._graded(count)[1]
        wavenumbers, places = self._wavenumbers(count), np.arange(self.points)[:, None]
        if self.ends is None:
            waves = np.exp(1j * wavenumbers * places)
            waves = waves.real + waves.imag if is_real else waves
        else:
            waves = np.cos(wavenumbers * (places + 0.5) - _phase(self.ends[0], wavenumbers))
        return np.asarray(waves / np.linalg.norm(waves, axis=0))

    def _wavenumbers(self, count: int) -> Array:
        """Return the phase θ by which each mode advances from one point to the next.

        On a ring they are 0, +1, −1, +2, … turns. Between walls, mode n is cos(θ(j + ½) − φ), and
        fits both ends if θ · points = nπ + φ + φ'. The phases fall as θ grows, so halving finds it.
        """
        numbers = np.arange(count)
        if self.ends is None:
            return np.asarray(math.tau / self.points * ((numbers + 1) // 2) * (numbers % 2 * 2 - 1))
        low, width = numbers * math.pi / self.points, math.pi / self.points
        for _ in range(_HALVINGS):
            middle = low + (width := width / 2)
            phases = _phase(self.ends[0], middle) + _phase(self.ends[1], middle)
            low = np.where(middle * self.points < numbers * math.pi + phases, middle, low)
        return np.asarray(low)

    def _graded(self, count: int) -> tuple[Array, Array]:
        """Return the lowest eigenvalues and modes of K, with signs that no solver decides."""
        diagonal = self.stiffness.diagonal()
        values, modes = eigh_tridiagonal(diagonal, -self.strengths, False, "i", (0, count - 1))
        return values, modes * np.sign(np.cos(np.arange(self.points) ** 2.0) @ modes)


def _phase(end: float, wavenumbers: Array) -> Array:
    """Return the phase φ of a mode at an end, where tan φ = (end − 1)/(3 − end) · cot(θ/2)."""
    if end == 3:
        return np.full(len(wavenumbers), math.pi / 2)
    return np.asarray(
        np.arctan2((end - 1) * np.cos(wavenumbers / 2), (3 - end) * np.sin(wavenumbers / 2))
    )


class Mesh(NamedTuple):
    """A grid: the `lines` of each field, for each axis. Its points are in row-major order.

    The fields follow each other, or if they are `interleaved` each point holds all of its fields.
    """

    lines: Sequence[Sequence[Line]]
    interleaved: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(line.points for line in self.lines[0])

    @property
    def size(self) -> int:
        """The number of unknowns."""
        return len(self.lines) * math.prod(self.shape)

    @property
    def is_graded(self) -> bool:
        return any(line.links is not None for lines in self.lines for line in lines)

    def of_field(self, field: int) -> slice:
        """Return the places of one field's unknowns."""
        points = math.prod(self.shape)
        if self.interleaved:
            return slice(field, self.size, len(self.lines))
        return slice(field * points, (field + 1) * points)

    def stiffness(self, factors: Array) -> sp.csr_array:
        """Return the sum of all lines' K on the whole grid, with `factors` as [field, axis]."""
        blocks = [
            reduce(
                lambda first, then: sp.kronsum(then, first),
                (factor * line.stiffness for factor, line in zip(own, lines, strict=True)),
            )
            for own, lines in zip(factors, self.lines, strict=True)
        ]
        places = np.arange(self.size)
        order = np.argsort(np.concatenate([places[self.of_field(f)] for f in range(len(blocks))]))
        return sp.csr_array(sp.block_diag(blocks, "csr"))[order][:, order]

    def slowest(self, count: int, factors: Array) -> Array:
        """Return the numbers [mode, axis] of the `count` modes with least Σ factor × eigenvalue."""
        numbers, energies = np.zeros((1, 0), dtype=int), np.zeros(1)
        for line, factor in zip(self.lines[0], factors, strict=True):
            sums = np.add.outer(energies, factor * line.eigenvalues(min(count, line.points)))
            kept = np.argsort(sums, axis=None, kind="stable")[:count]
            earlier, own = np.unravel_index(kept, sums.shape)
            numbers, energies = np.column_stack([numbers[earlier], own]), sums.ravel()[kept]
        return numbers


@dataclass(frozen=True, eq=False)
class Basis:
    """Some modes of a mesh, as the orthonormal columns of a matrix V that is never held whole.

    An amplitude belongs to one mode of one field, and the fields of a mode stand together.

    Attributes:
        numbers: the number of each mode along each axis, as [mode, axis].
        is_real: whether a ring's modes must be real.
        extras: how many unknowns follow the mesh's. They stay as they are, after the amplitudes.
    """

    mesh: Mesh
    numbers: Array
    is_real: bool = False
    extras: int = 0

    @property
    def size(self) -> int:
        """The number of amplitudes."""
        return len(self.numbers) * len(self.mesh.lines) + self.extras

    @property
    def dimension(self) -> int:
        """The number of unknowns on the points."""
        return self.mesh.size + self.extras

    @cached_property
    def largest_entry(self) -> float:
        """A bound on the entries of V on the mesh."""
        return max(math.prod(float(abs(each).max()) for each in own) for own in self._tables)

    def places(self, modes: Array) -> Array:
        """Return the places of these modes' amplitudes, and then those of the extras."""
        fields = len(self.mesh.lines)
        own = (modes[:, None] * fields + np.arange(fields)).ravel()
        return np.append(own, np.arange(self.size - self.extras, self.size))

    def amplitudes(self, values: Array) -> Array:
        """Return V†·values, for columns of values on the points."""
        mesh, found = self.mesh, []
        for field, tables in enumerate(self._tables):
            part = values[mesh.of_field(field)].reshape(*mesh.shape, -1)
            for table in tables:
                part = np.tensordot(part, table.conj(), (0, 0))
            found.append(part[:, *self.numbers.T].T)
        by_modes = np.stack(found, axis=1).reshape(-1, values.shape[1])
        return np.vstack([by_modes, values[mesh.size : self.dimension]])

    def values(self, amplitudes: Array) -> Array:
        """Return V·amplitudes, for columns of amplitudes."""
        mesh, columns = self.mesh, amplitudes.shape[1]
        by_modes = amplitudes[: self.size - self.extras].reshape(len(self.numbers), -1, columns)
        kind = np.result_type(amplitudes, *chain(*self._tables))
        found = np.zeros((self.dimension, columns), dtype=kind)
        for field, tables in enumerate(self._tables):
            part = np.zeros((*(table.shape[1] for table in tables), columns), dtype=kind)
            part[*self.numbers.T] = by_modes[:, field]
            for table in reversed(tables):
                part = np.tensordot(table, part, (1, len(tables) - 1))
            found[mesh.of_field(field)] = part.reshape(-1, columns)
        found[mesh.size :] = amplitudes[self.size - self.extras :]
        return found

    def projected(self, matrix: sp.csr_array) -> Array:
        """Return V†·matrix·V."""
        return np.hstack([self.amplitudes(image) for image in self._images(matrix)])

    def leakage(self, matrix: sp.csr_array) -> float:
        """Return Frobenius's norm of the part of matrix·V that is outside the modes."""
        parts = (image - self.values(self.amplitudes(image)) for image in self._images(matrix))
        return math.hypot(*map(np.linalg.norm, parts))

    def least_outside(self, factors: Array) -> float:
        """Return the least eigenvalue of `mesh.stiffness(factors)` among the modes that are left.

        That mode is one step along some axis from one that is kept.
        """
        steps = np.eye(len(self.mesh.shape), dtype=int)
        beside = {*map(tuple, (self.numbers[:, None] + steps).reshape(-1, len(steps)).tolist())}
        beside -= {*map(tuple, self.numbers.tolist())}
        outside = np.array([each for each in beside if (np.array(each) < self.mesh.shape).all()])
        if not len(outside):
            return math.inf
        parts = [
            [
                factor * line.eigenvalues(numbers.max() + 1)[numbers]
                for factor, line, numbers in zip(own, lines, outside.T, strict=True)
            ]
            for own, lines in zip(factors, self.mesh.lines, strict=True)
        ]
        return float(np.sum(parts, axis=1).min())

    def _images(self, matrix: sp.csr_array) -> Iterator[Array]:
        """Yield matrix·V, a few columns at a time."""
        inner = matrix[: self.dimension, : self.dimension]
        inner = inner if inner.data.imag.any() else inner.real
        stride, ones = max(_ENTRIES_AT_ONCE // self.dimension, 1), np.eye(self.size)
        if stride >= self.size:
            yield inner @ _whole(self)
        else:
            for first in range(0, self.size, stride):
                yield inner @ self.values(ones[:, first : first + stride])

    @cached_property
    def _tables(self) -> list[list[Array]]:
        """For each field and axis, the line's modes up to the highest that is used."""
        counts = (self.numbers.max(axis=0) + 1).tolist()
        return [
            [line.modes(count, self.is_real) for line, count in zip(lines, counts, strict=True)]
            for lines in self.mesh.lines
        ]

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


@lru_cache(maxsize=1)
def _whole(basis: Basis) -> Array:
    """Return V itself. A function of time projects hundreds of matrices on one basis in a row."""
    return basis.values(np.eye(basis.size))
