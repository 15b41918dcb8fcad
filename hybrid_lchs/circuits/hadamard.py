"""The one-ancilla Hadamard test between two branches w U|v⟩.

The test prepares (|0⟩U_l v_l + e^{iφ}|1⟩U_r v_r)/√2 with φ = arg(w̄_l w_r), and measures X on the
ancilla times O. That gives Re e^{iφ}⟨v_l|U_l† O U_r|v_r⟩, so it serves (l, r) and (r, l) at once.
"""

import cmath
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from hybrid_lchs.circuits.gates import Block, Gate
from hybrid_lchs.circuits.keyed import Circuits, Decoder, Key
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.circuits.preparation import prepare
from hybrid_lchs.circuits.propagators import Propagator, Side
from hybrid_lchs.circuits.rotations import selected_words, to_z_basis
from hybrid_lchs.circuits.selection import either
from hybrid_lchs.circuits.terms import Branch, Terms
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.problem.states import State


@dataclass(frozen=True, eq=False)
class HadamardTests(Circuits):
    """The scheme of hybrid LCHS: a Hadamard test for each of a sum's `terms`."""

    terms: Terms
    propagator: Propagator
    measurement: Measurement
    # Many circuits share these, so each is computed once.
    _preparations: dict[tuple[State, State], Block] = field(default_factory=dict)
    _phases: dict[Side, float] = field(default_factory=dict)

    @property
    def ancilla(self) -> int:
        return self.system_wires

    @property
    def system_wires(self) -> int:
        return self.propagator.system_wires

    @property
    def qubits(self) -> int:
        work = self.propagator.plain.work_wires
        return self.system_wires + (1 + work if work else self.uses_ancilla)

    @property
    def uses_ancilla(self) -> bool:
        return self.terms.uses_ancilla

    @property
    def can_broadcast(self) -> bool:
        return self.propagator.is_gates

    @property
    def repeats_a_step(self) -> bool:
        return self.propagator.repeats_a_step

    def branches(self, key: Key) -> tuple[Branch, ...]:
        return self.terms.branches(key.left, key.right)

    def phase(self, side: Side) -> float:
        """Return the global phase that the identity term of the generator gives to a side."""
        if side not in self._phases:
            self._phases[side] = self.propagator.phase(side)
        return self._phases[side]

    def turn(self, left: Branch, right: Branch) -> float:
        """Return the phase φ between a test's two branches."""
        first, second = (cmath.phase(b.weight) + self.phase(b.side) for b in (left, right))
        return second - first

    def block(self, key: Key) -> Block:
        return self._around(key, self._evolution(key, self.propagator.block))

    def decoder(self, key: Key) -> Decoder:
        wires, (first, *second) = self.measurement.bases[key.basis].wires, self.branches(key)
        if second:
            return Decoder((*wires, self.ancilla), has_ancilla=True)
        return Decoder(wires, sign=float(np.sign(first.weight.real)))

    def opposite(self, key: Key) -> Block:
        return self._around(key, self._evolution(key, self.propagator.block), np.pi)

    def signed_wires(self, key: Key) -> tuple[int, ...]:
        return (self.ancilla,) * self.decoder(key).has_ancilla

    def skeleton(self, key: Key) -> Block:
        def outline(sides: Sequence[Side], steps: int) -> Block:
            return self.propagator.skeleton(len(sides), sides[0].start == sides[-1].start, steps)

        return self._around(key, self._evolution(key, outline))

    def split_steps(self, key: Key) -> tuple[int, int]:
        """Return the numbers of steps before and after an insertion."""
        *others, last = (branch.side for branch in self.branches(key))
        assert last.insertion is not None
        alike = all(side.start in (last.start, last.stop) for side in others)
        are_even = alike and self.propagator.generator.is_constant
        return last.steps_around(last.insertion.time, self.steps(key), are_even)

    def shapes(self, keys: Array) -> Array:
        return np.column_stack([self.terms.shapes(keys[:, 0], keys[:, 1]), keys[:, 2:]])

    def steps(self, key: Key) -> int:
        return key.step_factor * max(branch.steps for branch in self.branches(key))

    def queries(self, key: Key) -> int:
        return self.propagator.plain.queries(self.steps(key))

    def require_buildable(self, examples: Callable[[], Iterable[Key]], limits: Limits) -> None:
        # Only a Dyson series is planned at any size.
        if self.propagator.plain.work_wires:
            gates = max((self.skeleton(key).counts[1] * key.fold for key in examples()), default=0)
            remedies = ["only count them, by hl.plan", "use hl.Trotter()"]
            limits.require_gates(gates, "it is a Dyson series", remedies)

    def _evolution(self, key: Key, build: Callable[[Sequence[Side], int], Block]) -> Block:
        """Return the evolution that `build` makes, cut in two around any inserted Pauli words."""
        sides = [branch.side for branch in self.branches(key)]
        left, right = sides[0].insertion, sides[-1].insertion
        if left is None or right is None:
            return build(sides, self.steps(key))
        parts = zip(*(side.cut(right.time) for side in sides), strict=True)
        before, after = (
            build(part, steps) if steps else Block([])
            for part, steps in zip(parts, self.split_steps(key), strict=True)
        )
        return Block(
            [before, selected_words(left[1:], right[1:], self.ancilla, self.ancilla), after]
        )

    def _around(self, key: Key, evolution: Block, shift: float = 0.0) -> Block:
        """Put the preparation and the phase φ + `shift` before `evolution`, then the basis."""
        branches, basis = self.branches(key), self.measurement.bases[key.basis].gates
        left, right = branches[0].state, branches[-1].state
        if len(branches) == 1:
            return Block([self._preparation(left, left), evolution, basis])
        ancilla = (self.ancilla,)
        split = [Gate("RY", ancilla, np.pi / 2)] if left is right else []
        turn = Gate("RZ", ancilla, self.turn(*branches) + shift)
        join = to_z_basis(self.ancilla, is_y=False)
        return Block([self._preparation(left, right), *split, turn, evolution, join, basis])

    def _preparation(self, left: State, right: State) -> Block:
        """Return the gates that prepare one state, or two on the ancilla's two branches."""
        if (left, right) not in self._preparations:
            self._preparations[left, right] = (
                prepare(left) if left is right else either(left, right, self.ancilla)
            )
        return self._preparations[left, right]
