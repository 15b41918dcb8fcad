"""Mirrored overlaps without an ancilla. See "No ancilla" in docs/method.md.

With reversal, the overlap of a word P is an element of the evolved string PQ between u₀ and Qu₀.
It is half the difference of that string's means in two superpositions of those states.
"""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, stack, wires_of
from hybrid_lchs.circuits.gates import Block, Gate, cnot
from hybrid_lchs.circuits.hadamard import HadamardTests
from hybrid_lchs.circuits.keyed import Decoder, Key
from hybrid_lchs.circuits.measurement import Basis, Measurement
from hybrid_lchs.circuits.rotations import Word, to_z_basis
from hybrid_lchs.common.arrays import Array

# Each word takes a basis of its own, whereas an ancilla lets many share one.
_MOST_WORDS = 8


class StringMeasurement(Measurement):
    """The measurement of PQ for each word P of the observables, of which the last gives ‖u‖².

    Attributes:
        start: the bits of u₀.
        flipped: the mask of the wires that Q flips.
        turns: for each basis, the phase by which PQ and Qu₀ differ from a Pauli string and bits.
    """

    def __init__(self, words: PauliSum, reversal: PauliSum, start: int, importance: float) -> None:
        strings = words.with_coefficients(np.ones(len(words))).termwise_product(reversal)
        self.start, self.flipped = start, int(reversal.x[0])
        self.turns = np.angle(strings.coefficients * reversal.column(start)[0])
        bases = [
            _basis(strings[n : n + 1], words.coefficients[:, [n]].real) for n in range(len(words))
        ]
        super().__init__(bases, np.zeros(len(words.coefficients)), importance)


def string_measurement(
    observables: Sequence[PauliSum], reversal: Word, start: int, importance: float
) -> StringMeasurement | None:
    """Return the measurement for the reversing word Q and the basis state `start`, if it suits."""
    words = stack(observables).nonzero()
    if len(words) > _MOST_WORDS or ((words.x == reversal[0]) & (words.z == reversal[1])).any():
        return None
    return StringMeasurement(words, PauliSum.of(words.qubits, [(*reversal, 1)]), start, importance)


def _basis(string: PauliSum, coefficients: Array) -> Basis:
    ys = wires_of(int(string.x[0] & string.z[0]), string.qubits)
    gates = [to_z_basis(wire, wire in ys) for wire in wires_of(int(string.x[0]), string.qubits)]
    return Basis.of(Block(gates), string.qubits, string.x | string.z, coefficients)


@dataclass(frozen=True, eq=False)
class AncillaFreeTests(HadamardTests):
    """Tests that prepare (u₀ ± exp(iθ)Qu₀)/√2, evolve it at one node, and measure a string.

    One of them gives the overlap only together with its `opposite`, so they run in such pairs.
    """

    measurement: StringMeasurement
    uses_ancilla, measures_strings = False, True

    def block(self, key: Key) -> Block:
        return self._around(key, self._at_one_node(key))

    def opposite(self, key: Key) -> Block:
        return self._around(key, self._at_one_node(key), np.pi)

    def skeleton(self, key: Key) -> Block:
        return self._around(key, self.propagator.plain.skeleton(1, True, self.steps(key)))

    def decoder(self, key: Key) -> Decoder:
        # If Q flips no wire, Qu₀ is u₀ itself, and the phase is a plain factor.
        sign = 1.0 if self.measurement.flipped else float(np.cos(self._angle(key)))
        return Decoder(self.measurement.bases[key.basis].wires, sign=sign)

    def signed_wires(self, key: Key) -> tuple[int, ...]:
        return self.measured_wires(key) if self.measurement.flipped else ()

    def _at_one_node(self, key: Key) -> Block:
        return self.propagator.plain.block([self.branches(key)[0].side], self.steps(key))

    def _around(self, key: Key, evolution: Block, shift: float = 0.0) -> Block:
        """Return `evolution` after a GHZ state, which grows from the middle of Q's wires."""
        measurement, gates = self.measurement, []
        if wires := wires_of(measurement.flipped, self.qubits):
            middle, angle = len(wires) // 2, self._angle(key) + shift
            gates = [Gate("RY", (wires[middle],), np.pi / 2), Gate("RZ", (wires[middle],), angle)]
            for arm in wires[middle::-1], wires[middle:]:
                gates += map(cnot, arm, arm[1:])
        gates += [Gate("RX", (wire,), np.pi) for wire in wires_of(measurement.start, self.qubits)]
        return Block([*gates, evolution, measurement.bases[key.basis].gates])

    def _angle(self, key: Key) -> float:
        """Return θ: the phase between the term's branches, and that of the measured string."""
        first, *second = self.branches(key)
        own = self.turn(first, *second) if second else cmath.phase(first.weight)
        return own + float(self.measurement.turns[key.basis])
