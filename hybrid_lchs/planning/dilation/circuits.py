"""The circuits of a dilation."""

import cmath
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from hybrid_lchs.circuits.gates import MEASURE, Block, Gate
from hybrid_lchs.circuits.keyed import Circuits, Decoder, Key
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.circuits.preparation import prepare
from hybrid_lchs.circuits.rotations import Word, selected_words
from hybrid_lchs.planning.dilation.steps import Steps
from hybrid_lchs.problem.states import State


class WordPair(NamedTuple):
    """One Pauli word of each of a kick's operators, and their weight in the mean."""

    left: Word
    right: Word
    weight: complex


@dataclass(frozen=True, eq=False)
class DilatedCircuits(Circuits):
    """The scheme of a dilation: one of the `states`, then the steps, and then a basis.

    A key's first number says which state it starts from. Where the steps are cut, its second says
    which of the `pairs` of words it applies there.
    """

    states: Sequence[State]
    evolution: Steps
    pairs: Sequence[WordPair]
    measurement: Measurement
    # Circuits that share a part get the same object, by which a simulator knows it.
    _preparations: dict[int, Block] = field(default_factory=dict)
    _kicks: dict[int, Block] = field(default_factory=dict)

    @property
    def system_wires(self) -> int:
        return self.evolution.decay.qubits

    @property
    def qubits(self) -> int:
        return self.system_wires + 1

    @property
    def uses_ancilla(self) -> bool:
        return self.midway[MEASURE] > 0

    @property
    def midway(self) -> Counter[str]:
        return self.evolution.skeleton.midway

    @property
    def repeats_a_step(self) -> bool:
        return self.evolution.is_constant

    def block(self, key: Key) -> Block:
        return self._around(key, *(span.block for span in self.evolution.spans))

    def skeleton(self, key: Key) -> Block:
        return self._around(key, *(span.skeleton for span in self.evolution.spans))

    def decoder(self, key: Key) -> Decoder:
        wires, count = self.measurement.bases[key.basis].wires, self.midway[MEASURE]
        return Decoder((*wires, *[self.system_wires] * count), postselected=count)

    def _around(self, key: Key, first: Block, *after_kick: Block) -> Block:
        if key.left not in self._preparations:
            self._preparations[key.left] = prepare(self.states[key.left])
        rest = [self._kick(key.right), *after_kick] if after_kick else []
        basis = self.measurement.bases[key.basis].gates
        return Block([self._preparations[key.left], first, *rest, basis])

    def _kick(self, number: int) -> Block:
        """Return the gates that take ψ|0⟩ to (left ψ|0⟩ + e^(iφ) right ψ|1⟩)/√2.

        The last of the system's wires is the selector, and φ is the phase of the pair's weight.
        """
        if number not in self._kicks:
            (left, (x, z), weight), selector = self.pairs[number], self.system_wires - 1
            split = (
                Gate("RY", (selector,), math.pi / 2),
                Gate("RZ", (selector,), cmath.phase(weight)),
            )
            # The right word's flip of the selector is what the split has done.
            words = selected_words(left, (x ^ 1, z), self.system_wires, selector)
            self._kicks[number] = Block([*split, words])
        return self._kicks[number]
