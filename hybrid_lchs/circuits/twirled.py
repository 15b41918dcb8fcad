"""The circuits of `mitigate=True`: twirled tests in pairs of opposite sign, and their echoes.

Each circuit has a partner of opposite sign: the other of two superpositions, or the ancilla's phase
turned by π. Half their difference cancels the offset from relaxation. Wires are also flipped at
random before they are read, and a misread wire gives az + bf for the value z and the flip f = ±1.
The partners take opposite flips, except on the wires that carry their sign, where the difference
already cancels b. Without an ancilla that is the whole string, and terms in b are left if it has
several wires. Consecutive pairs take opposite flips, which cancels those to first order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from itertools import islice
from typing import NamedTuple

from hybrid_lchs.circuits.gates import Block, Gate
from hybrid_lchs.circuits.keyed import Decoder, Extended, Key
from hybrid_lchs.circuits.twirling import flips, halves, random_bits, twirled, undone


class Role(IntEnum):
    """What a circuit is for. All but a test ideally return a known bit string.

    The echo is a whole test, undone and then done. The half echo is the same of its second half,
    and so has a test's depth. A readout has no gates at all.
    """

    TEST, HALF_ECHO, ECHO, READOUT = range(4)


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


@dataclass(frozen=True, eq=False)
class Twirled(Extended):
    """Any scheme's circuits, twirled so that noise on average only shrinks each word's mean.

    The opposite circuit of a pair has the opposite sign, and the opposite flips of the other
    measured wires. Offsets from relaxation and from readout then cancel.
    """

    longest, must_end_alike = 2, True

    def block(self, key: Key) -> Block:
        return Block(self.dressed(key, self.bare(key), range(self.qubits)))

    def decoder(self, key: Key) -> Decoder:
        own = self.inner.decoder(key)
        is_reversed = Variant.of(key).is_opposite and self.inner.signed_wires(key)
        sign, mask = -own.sign if is_reversed else own.sign, "".join(map(str, self._flips(key)))
        return Decoder(self._read_wires(key), own.has_ancilla, sign, int(mask, 2))

    def bare(self, key: Key) -> list[Gate]:
        """Return the gates of the key's test, before twirling."""
        build = self.inner.opposite if Variant.of(key).is_opposite else self.inner.block
        return list(build(key).flat())

    def dressed(self, key: Key, gates: list[Gate], places: Sequence[int]) -> list[Gate]:
        role, is_opposite, twirl = Variant.of(key)
        read = [places[wire] for wire in self._read_wires(key)]
        bits = random_bits("gates", *key[:5], twirl, int(role), is_opposite and role != Role.TEST)
        parts = [list(gates)]
        if role != Role.TEST:
            # A random start averages out whatever depends on the bit string.
            start = dict(zip(places, bits, strict=False))
            parts = [[]] if role == Role.READOUT else self._echo(role, gates)
            parts[0][:0] = flips(start, start.values())
            parts[-1] += flips(read, [start[wire] for wire in read])
        parts[-1] += flips(read, self._flips(key))
        # Some devices refuse an empty circuit.
        return [gate for part in parts for gate in twirled(part, bits)] or [Gate("RZ", (read[0],))]

    def _echo(self, role: Role, gates: Sequence[Gate]) -> list[list[Gate]]:
        """Return an echo in the parts that are twirled apart, so that no rotations cancel."""
        if role == Role.ECHO:
            return [undone(gates), list(gates)]
        _, second = halves(gates)
        return [[*undone(second), *second]]

    def _read_wires(self, key: Key) -> tuple[int, ...]:
        """Return the test's own wires for a test and its half echo, and else all the wires."""
        own = self.inner.decoder(key)
        if Variant.of(key).role in (Role.TEST, Role.HALF_ECHO):
            return own.wires
        return tuple(range(self.system_wires + own.has_ancilla))

    def _flips(self, key: Key) -> list[int]:
        """Return for each measured wire whether it is flipped before it is read.

        An uneven readout adds an offset, which a flip reverses. A pair cancels it either by its
        signs or by opposite flips, and never by both. Consecutive pairs cancel what is left.
        """
        (role, is_opposite, twirl), wires = Variant.of(key), self._read_wires(key)
        bits = islice(random_bits("readout", *key[:5], twirl // 2, int(role)), len(wires))
        signed = self.inner.signed_wires(key) if role == Role.TEST else ()
        return [
            bit ^ twirl % 2 ^ (is_opposite and wire not in signed)
            for wire, bit in zip(wires, bits, strict=True)
        ]
