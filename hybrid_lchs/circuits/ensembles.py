"""A circuit with channels, applied exactly with NumPy to a state vector or a density matrix.

A simulator that follows each shot through its resets takes milliseconds for a shot. This follows
all shots at once: as a density matrix under resets, and as the surviving state under measurements.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from hybrid_lchs.circuits.channels import Channel
from hybrid_lchs.circuits.gates import RESET, Block, Gate, Shortcut
from hybrid_lchs.circuits.unitaries import Unitary, Wires
from hybrid_lchs.common.arrays import Array

_PAULIS = {
    "RX": np.array([[0, 1], [1, 0]]),
    "RY": np.array([[0, -1j], [1j, 0]]),
    "RZ": np.diag([1, -1]),
    "IsingZZ": np.diag([1, -1, -1, 1]),
}
_CNOT = np.eye(4)[[0, 1, 3, 2]]


class Ensemble(NamedTuple):
    """The state of all shots that survive, as a tensor with one axis for each wire.

    An axis has 2 entries in a vector. In a density matrix it has 4, for the row's and column's bit.
    """

    tensor: Array

    @classmethod
    def of(cls, vector: Array) -> "Ensemble":
        return cls(vector.astype(complex).reshape([2] * (len(vector).bit_length() - 1)))

    @classmethod
    def of_density(cls, matrix: Array) -> "Ensemble":
        wires = len(matrix).bit_length() - 1
        apart = matrix.astype(complex).reshape([2] * 2 * wires)
        return cls(apart.transpose(_interleaving(wires)).reshape([4] * wires))

    @property
    def is_mixed(self) -> bool:
        return self.tensor.shape[0] == 4

    def mixed(self) -> "Ensemble":
        """Return the same state as a density matrix."""
        return self if self.is_mixed else self.of_density(np.outer(self.tensor, self.tensor.conj()))

    def matrix(self) -> Array:
        """Return the density matrix, or the vector as one column."""
        wires = self.tensor.ndim
        if not self.is_mixed:
            return self.tensor.reshape(-1, 1)
        apart = self.tensor.reshape([2] * 2 * wires).transpose(np.argsort(_interleaving(wires)))
        return apart.reshape(2**wires, 2**wires)

    def chances(self, wires: Sequence[int]) -> Array:
        """Return the chance that a shot survives with each bit string on `wires`."""
        count = self.tensor.ndim
        if self.is_mixed:
            every = self.tensor[(slice(None, None, 3),) * count].real
        else:
            every = np.abs(self.tensor) ** 2
        ordered = np.moveaxis(every, wires, range(len(wires)))
        return np.asarray(ordered.reshape(2 ** len(wires), -1).sum(axis=1))


class _Map(NamedTuple):
    """A matrix that acts on some axes of an ensemble's tensor."""

    matrix: Array
    wires: Wires

    def __call__(self, tensor: Array) -> Array:
        first, count = self.wires[0], len(self.wires)
        is_in_order = self.wires == tuple(range(first, first + count))
        before = tensor.shape[0] ** first
        # A product for each of many short pieces takes longer than moving the axes.
        if is_in_order and before * before * len(self.matrix) <= tensor.size:
            pieces = tensor.reshape(before, len(self.matrix), -1)
            return np.asarray(self.matrix @ pieces).reshape(tensor.shape)
        last = range(-count, 0)
        moved = np.moveaxis(tensor, self.wires, last)
        found = moved.reshape(-1, len(self.matrix)) @ self.matrix.T
        return np.moveaxis(found.reshape(moved.shape), last, self.wires)

    def then(self, later: "_Map", size: int) -> "_Map":
        """Return this map followed by one on some of its wires. An axis has `size` entries."""
        places = tuple(self.wires.index(wire) for wire in later.wires)
        columns = self.matrix.reshape([size] * 2 * len(self.wires))
        return _Map(_Map(later.matrix, places)(columns).reshape(self.matrix.shape), self.wires)


class EnsembleSimulator:
    """Applies blocks to ensembles, and keeps each block's matrices for its other uses."""

    def __init__(self) -> None:
        self._maps = cache(self._fused)

    def __call__(self, block: Block, state: Ensemble) -> Ensemble:
        """Return the ensemble after a block. It becomes a density matrix at the first reset."""
        if block.midway[RESET] and not state.is_mixed:
            state = state.mixed()
        tensor, maps = state.tensor, self._maps(block, state.is_mixed)
        for _ in range(block.repeat):
            for each in maps:
                if isinstance(each, Block):
                    tensor = self(each, Ensemble(tensor)).tensor
                else:
                    tensor = each(tensor)
        return Ensemble(tensor)

    def _fused(self, block: Block, is_mixed: bool) -> list[_Map | Block]:
        """List one pass through a block, with each map joined to the last that has its wires."""
        found: list[_Map | Block] = []
        last: dict[int, int] = {}
        for part in _leaves(block):
            if isinstance(part, Block):
                found.append(part)
                last.clear()
                continue
            own, place = _map_of(part, is_mixed), max(last.get(wire, -1) for wire in part.wires)
            earlier = found[place] if place >= 0 else None
            if isinstance(earlier, _Map) and set(own.wires) <= set(earlier.wires):
                found[place] = earlier.then(own, 4 if is_mixed else 2)
            else:
                last |= dict.fromkeys(own.wires, len(found))
                found.append(own)
        return found


def superoperator(kraus: Sequence[Array]) -> Array:
    """Return the matrix of ρ → Σ KρK†, which acts on the rows of ρ laid end to end."""
    return np.asarray(np.sum([np.kron(each, each.conj()) for each in kraus], axis=0))


def _leaves(block: Block) -> Iterator[Gate | Unitary | Channel | Block]:
    """Yield what one pass through a block applies. Only blocks that repeat stay whole."""
    for part in block.parts:
        if isinstance(part, Shortcut) and not isinstance(part, Unitary | Channel):
            part = part.gates()
        if isinstance(part, Block) and part.repeat == 1:
            yield from _leaves(part)
        else:
            yield part


def _map_of(part: Gate | Unitary | Channel, is_mixed: bool) -> _Map:
    if isinstance(part, Gate):
        kraus: Sequence[Array] = [_matrix(part)]
    else:
        kraus = part.kraus if isinstance(part, Channel) else [part.matrix]
    if not is_mixed:
        return _Map(kraus[0], part.wires)
    count = len(part.wires)
    order = _interleaving(count)
    tensor = superoperator(kraus).reshape([2] * 4 * count).transpose(*order, *(order + 2 * count))
    return _Map(tensor.reshape(4**count, 4**count), part.wires)


def _matrix(gate: Gate) -> Array:
    if gate.name == "CNOT":
        return _CNOT
    word, half = _PAULIS[gate.name], gate.angle / 2
    return np.asarray(math.cos(half) * np.eye(len(word)) - 1j * math.sin(half) * word)


def _interleaving(wires: int) -> Array:
    """Return the order of axes that puts each wire's row bit beside its column bit."""
    return np.arange(2 * wires).reshape(2, wires).T.ravel()
