"""Channels with two Kraus operators, as gates on one ancilla. See "Dilation" in docs/method.md."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import polar, schur

from hybrid_lchs.algebra.paulis import weight, wires_of
from hybrid_lchs.circuits.gates import MEASURE, RESET, Block, Gate, Operation, Shortcut, cnot
from hybrid_lchs.circuits.rotations import multiplexed_rotation
from hybrid_lchs.circuits.unitaries import Unitary, Wires, euler_rotations
from hybrid_lchs.common.arrays import Array

# An angle or an entry below this is a rounding error, and is not worth a gate.
_ROUNDING = 1e-14
_HADAMARD = np.array([[1, 1], [1, -1]]) / math.sqrt(2)


@dataclass(frozen=True, eq=False)
class Channel(Shortcut):
    """The map ρ → Σ KρK† on `wires`, through an `ancilla` that starts and ends in |0⟩.

    With two operators in `kraus`, the ancilla takes on which of them acted, and is reset. With one,
    which must be Hermitian with eigenvalues from 0 to 1, the ancilla is measured, and the map is
    what has happened if it reads 0.
    """

    kraus: tuple[Array, ...]
    wires: Wires
    ancilla: int

    def operation(self, labels: Sequence[Hashable]) -> Operation:
        raise TypeError("A simulator of pure states cannot apply a channel.")

    def gates(self) -> Block:
        return self._gates

    @cached_property
    def _gates(self) -> Block:
        return self._measured() if len(self.kraus) == 1 else self._reset()

    def _measured(self) -> Block:
        """Write K = V cos(θ) V†, and turn the ancilla by θ between the changes of basis."""
        (kept,) = self.kraus
        if _is_diagonal(kept):
            values, change = kept.diagonal().real, Block([])
        else:
            values, basis = np.linalg.eigh(kept)
            change = Block([Unitary((basis.conj().T,), self.wires)])
        turn = self._turn(np.arccos(np.clip(values, 0, 1)))
        return Block([change, *turn, change.inverse(), Gate(MEASURE, (self.ancilla,))])

    def _reset(self) -> Block:
        """Write K₀ = U₀ cos(θ) V† and K₁ = U₁ sin(θ) V†, and let the ancilla select U₀ or U₁."""
        stay, jump = self.kraus
        basis, change = np.eye(len(stay)), []
        if not _is_diagonal(jump.conj().T @ jump):
            basis = np.linalg.svd(jump)[2].conj().T
            change = [Unitary((basis.conj().T,), self.wires)]
        stay, jump = stay @ basis, jump @ basis
        angles = np.arctan2(np.linalg.norm(jump, axis=0), np.linalg.norm(stay, axis=0))
        selected = self._selected(polar(stay)[0], polar(jump)[0])
        return Block([*change, *self._turn(angles), *selected, Gate(RESET, (self.ancilla,))])

    def _turn(self, angles: Array) -> list[Gate]:
        """Take the ancilla from |0⟩ to cos θ|0⟩ + sin θ|1⟩, with θ = angles[j] where wires spell j.

        A CNOT at the end only swaps cos θ and sin θ. So for any set of wires, turning by π/2 − θ
        where their parity is odd lets those CNOTs cancel. The set that leaves the fewest is taken.
        """
        count, wires = len(self.wires), (*self.wires, self.ancilla)

        def with_flips(mask: int) -> list[Gate]:
            is_odd = weight(np.arange(len(angles)) & mask) % 2 == 1
            turns = 2 * np.where(is_odd, np.pi / 2 - angles, angles)
            gates = multiplexed_rotation("RY", turns, wires, _ROUNDING)
            controls = Counter(self.wires[place] for place in wires_of(mask, count))
            while gates and gates[-1].name == "CNOT":
                controls[gates.pop().wires[0]] += 1
            return gates + [cnot(wire, self.ancilla) for wire, n in controls.items() if n % 2]

        return min(map(with_flips, range(len(angles))), key=lambda gates: Block(gates).counts)

    def _selected(self, first: Array, second: Array) -> list[Gate | Shortcut]:
        """Apply `first` where the ancilla is 0 and `second`, up to a phase, where it is 1.

        On one wire that takes a single CNOT if first† second is a reflection, as for damping.
        """
        relative = first.conj().T @ second
        if len(self.wires) > 1 or abs(np.trace(relative)) > 1e3 * _ROUNDING:
            return [Unitary((first, second), (self.ancilla, *self.wires))]
        (wire,), frame = self.wires, schur(relative, output="complex")[1] @ _HADAMARD
        before, after = (euler_rotations(each, wire) for each in (frame.conj().T, first @ frame))
        return [*before, cnot(self.ancilla, wire), *after]


def _is_diagonal(matrix: Array) -> bool:
    return bool(np.abs(matrix - np.diag(matrix.diagonal())).max() <= _ROUNDING * abs(matrix).max())
