"""The circuits of `mitigate=True`: twirled tests in pairs of opposite sign, and their echoes."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import masks
from hybrid_lchs.circuits.gates import Block, Gate
from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.circuits.twirling import echo, flips, random_bits, twirled
from hybrid_lchs.common.arrays import Array


class Role(IntEnum):
    """What a circuit is for. All but a test ideally return a known bit string.

    The echo is a test's second half, undone and then done. The start echo is the same of its first
    half, and a readout has no gates at all.
    """

    TEST, ECHO, START_ECHO, READOUT = range(4)


class Variant(NamedTuple):
    """One of the circuits that stand for a term. The two of a pair share their `twirl`."""

    role: Role
    is_opposite: bool
    twirl: int

    @property
    def number(self) -> int:
        """What a key holds. It is never 0, which means a plain circuit."""
        return 1 + self.role + len(Role) * (self.is_opposite + 2 * self.twirl)

    @classmethod
    def of(cls, key: Key) -> "Variant":
        rest, role = divmod(max(key.variant - 1, 0), len(Role))
        return cls(Role(role), bool(rest % 2), rest // 2)


class Words(NamedTuple):
    """A shot's value of each measured operator, as Σ coefficients × the parity of some wires.

    `masks` are on the test's measured wires, and `coefficients` are [operator, word].
    """

    masks: Array
    coefficients: Array


@dataclass(frozen=True, eq=False)
class TwirledTests(HadamardTests):
    """Hadamard tests whose noise is, on average, a plain shrinking of each word's mean.

    The opposite circuit of a pair has the ancilla's phase turned by π, and the opposite flips of
    the other measured wires. Offsets from relaxation and from readout then cancel.
    """

    def block(self, key: Key) -> Block:
        return Block(self.dressed(key, self.bare(key), range(self.qubits)))

    def bare(self, key: Key) -> list[Gate]:
        """Return the gates of the key's test, before twirling."""
        return list(super().block(key).flat())

    def dressed(self, key: Key, gates: Sequence[Gate], places: Sequence[int]) -> list[Gate]:
        """Return the circuit of `key`, from its `bare` gates, which may have been routed.

        `places` says on which wire each of the test's wires ends.
        """
        role, is_opposite, twirl = Variant.of(key)
        read = [places[wire] for wire in self.measured_wires(key)]
        bits = random_bits("gates", *key[:5], twirl, int(role), is_opposite and role != Role.TEST)
        if role != Role.TEST:
            # A random start averages out whatever depends on the bit string.
            start = dict(zip(places, bits, strict=False))
            middle = [] if role == Role.READOUT else echo(gates, role == Role.START_ECHO)
            gates = [
                *flips(start, start.values()),
                *middle,
                *flips(read, [start[wire] for wire in read]),
            ]
        # Some devices refuse an empty circuit.
        return twirled([*gates, *flips(read, self._flips(key))], bits) or [Gate("RZ", (read[0],))]

    def measured_wires(self, key: Key) -> tuple[int, ...]:
        if Variant.of(key).role in (Role.TEST, Role.ECHO):
            return self.test_wires(key)
        return tuple(range(self.ancilla + self._has_ancilla(key)))

    def test_wires(self, key: Key) -> tuple[int, ...]:
        """Return the wires that the key's test reads."""
        return super().measured_wires(key)

    def _turn(self, key: Key) -> float:
        return super()._turn(key) + np.pi * Variant.of(key).is_opposite

    def moments(
        self, key: Key, outcomes: Array, frequencies: Array, signs: Array | None = None
    ) -> Array:
        """Return nothing, since the correction works on the counts."""
        return np.zeros(0)

    def unflipped(self, key: Key, outcomes: Array) -> Array:
        """Return the outcomes without the flips before the readout. An echo's is ideally 0."""
        bits = self._flips(key)
        return np.asarray(masks(outcomes, len(bits)) ^ int("".join(map(str, bits)), 2))

    def words(self, key: Key) -> Words:
        """Return the words of the key's test, before its `sign`. Each includes any ancilla."""
        diagonal, constant = self.measurement.words(key.basis)
        z = masks(np.append(diagonal.z, 0), len(self.test_wires(key)))
        table = np.column_stack([diagonal.coefficients, constant])
        return Words(z << 1 | 1 if self._has_ancilla(key) else z, table)

    def sign(self, key: Key) -> float:
        """Return the factor by which the values of the key's test count."""
        first, *second = self.branches(key)
        return (
            (-1.0) ** Variant.of(key).is_opposite if second else float(np.sign(first.weight.real))
        )

    def _signed_wires(self, key: Key) -> tuple[int, ...]:
        """Return the wires whose parity changes its sign in the opposite circuit."""
        return (self.ancilla,) * self._has_ancilla(key)

    def _has_ancilla(self, key: Key) -> bool:
        return len(self.branches(key)) == 2

    def _flips(self, key: Key) -> list[int]:
        """Return for each measured wire whether it is flipped before it is read.

        An uneven readout adds an offset, which a flip reverses. A pair cancels it either by its
        signs or by opposite flips, and never by both. Consecutive pairs cancel what is left.
        """
        (role, is_opposite, twirl), wires = Variant.of(key), self.measured_wires(key)
        bits = islice(random_bits("readout", *key[:5], twirl // 2, int(role)), len(wires))
        signed = self._signed_wires(key) if role == Role.TEST else ()
        return [
            bit ^ twirl % 2 ^ (is_opposite and wire not in signed)
            for wire, bit in zip(wires, bits, strict=True)
        ]
