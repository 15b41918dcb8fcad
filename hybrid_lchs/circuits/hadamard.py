"""The one-ancilla Hadamard test between two branches w U|v⟩.

The test prepares (|0⟩U_l v_l + e^{iφ}|1⟩U_r v_r)/√2 with φ = arg(w̄_l w_r), and measures X on the
ancilla times O. That gives Re e^{iφ}⟨v_l|U_l† O U_r|v_r⟩, so it serves (l, r) and (r, l) at once.
"""

import cmath
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Block, Converter, Gate
from hybrid_lchs.circuits.measurement import SIGNS, Measurement
from hybrid_lchs.circuits.preparation import prepare
from hybrid_lchs.circuits.propagators import Propagator, Side
from hybrid_lchs.circuits.rotations import controlled_word, to_z_basis
from hybrid_lchs.circuits.selection import either
from hybrid_lchs.circuits.terms import Branch, Terms
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.states import State


class Key(NamedTuple):
    """One circuit: a term's two numbers, a measurement basis, and how often each CNOT acts.

    With extrapolation, `step_factor` multiplies the steps. With `mitigate`, `variant` tells a
    term's twirled circuits and their echoes apart.
    """

    left: int
    right: int
    basis: int
    fold: int
    step_factor: int = 1
    variant: int = 0

    @property
    def stored(self) -> tuple[int, ...]:
        """The numbers in files and seeds, which end with the last one that is needed."""
        return tuple(self[: 6 if self.variant else 4 if self.step_factor == 1 else 5])

    def __str__(self) -> str:
        return "-".join(map(str, self.stored))


class Reference(NamedTuple):
    """A circuit that a mitigation adds, whose ideal outcome is known: its gates and read wires."""

    block: Block
    wires: tuple[int, ...]


def reference_key(number: int) -> Key:
    """Return the key of the reference circuit that has this number."""
    return Key(-1, number, 0, 1)


CALIBRATIONS = reference_key(0), reference_key(1)
"""The circuits that read all zeros and all ones, to show how often a bit is misread."""


@dataclass(frozen=True, eq=False)
class HadamardTests:
    """The builder of a sum's Hadamard tests, each from its key.

    The system is on wires 0..n−1, and the ancilla on wire n.

    `references` are the circuits that mitigations add. `mitigated` means that a correction
    follows, which needs every circuit's counts.
    """

    terms: Terms
    propagator: Propagator
    measurement: Measurement
    mitigated: bool = False
    references: Mapping[Key, Reference] = field(default_factory=dict)
    _preparations: dict[tuple[State, State], Block] = field(default_factory=dict)
    _phases: dict[Side, float] = field(default_factory=dict)

    @property
    def ancilla(self) -> int:
        return self.propagator.system_wires

    @property
    def qubits(self) -> int:
        work = self.propagator.plain.work_wires
        return self.ancilla + (1 + work if work else self.terms.uses_ancilla)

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
        """Return the gates of the circuit `key`, from preparation to the measurement basis."""
        if key in self.references:
            return self.references[key].block
        return self._around(key, self._evolution(key, self.propagator.block))

    def skeleton(self, key: Key) -> Block:
        """Return a block with the same gates as `block(key)`, quick to make and to count."""

        def outline(sides: Sequence[Side], steps: int) -> Block:
            return self.propagator.skeleton(len(sides), sides[0].start == sides[-1].start, steps)

        return self._around(key, self._evolution(key, outline))

    def split_steps(self, key: Key) -> tuple[int, int]:
        """Return the numbers of steps before and after an insertion.

        No step is longer than it would be without the insertion, so the error bound still holds.
        """
        steps, (*others, last) = self.steps(key), (branch.side for branch in self.branches(key))
        assert last.insertion is not None
        alike = all(side.start in (last.start, last.stop) for side in others)
        if not (alike and self.propagator.generator.is_constant):
            return steps, steps
        before = int(steps * (last.insertion.time - last.start) / (last.stop - last.start))
        return before + 1, steps - before

    def shapes(self, keys: Array) -> Array:
        """Return a row of numbers for each key, such that equal rows mean equal skeletons."""
        return np.column_stack([self.terms.shapes(keys[:, 0], keys[:, 1]), keys[:, 2:]])

    def tape(
        self, key: Key, shots: int, converter: Converter, measure: Callable[..., Any] = qml.counts
    ) -> qml.tape.QuantumScript:
        """Return the circuit as a PennyLane tape. With no shots it measures exact probabilities."""
        wires = [converter.labels[wire] for wire in self.measured_wires(key)]
        with unrecorded():
            measurement = (measure if shots else qml.probs)(wires=wires)
        operations = converter.operations(self.block(key), key.fold)
        return qml.tape.QuantumScript(operations, [measurement], shots or None, trainable_params=[])

    def steps(self, key: Key) -> int:
        return key.step_factor * max(branch.steps for branch in self.branches(key))

    def measured_wires(self, key: Key) -> tuple[int, ...]:
        """Return the wires of an outcome, most significant first. The ancilla, if used, is last."""
        if key in self.references:
            return self.references[key].wires
        wires = self.measurement.bases[key.basis].wires
        return wires if len(self.branches(key)) == 1 else (*wires, self.ancilla)

    def moments(
        self, key: Key, outcomes: Array, frequencies: Array, signs: Array | None = None
    ) -> Array:
        """Return the means of x, x² and xy over the outcomes, as an array [3, measured operator].

        Here x is one shot's value of a measured operator, and y its value of the last one.

        `signs` has a row for each measured wire: what its 0 and its 1 count as, if not +1 and −1.
        """
        first, *second = self.branches(key)
        if not second:
            factors = np.full(len(outcomes), np.sign(first.weight.real))
        else:
            factors = (SIGNS if signs is None else signs[-1])[(outcomes & 1).astype(int)]
            outcomes, signs = outcomes >> 1, None if signs is None else signs[:-1]
        if len(self.measurement.bases[key.basis].wires) < 63:
            outcomes = outcomes.astype(np.int64)
        values = self.measurement.values(key.basis, outcomes, signs) * factors
        return np.array([values, values**2, values * values[-1]]) @ frequencies

    def largest_values(self, gain: float) -> Array:
        """Return each measured operator's largest value in a shot, if bits count up to ±`gain`."""
        return self.measurement.largest_with(gain) * gain**self.terms.uses_ancilla

    def _evolution(self, key: Key, build: Callable[[Sequence[Side], int], Block]) -> Block:
        """Return the evolution that `build` makes, cut in two around any inserted Pauli word."""
        sides = [branch.side for branch in self.branches(key)]
        if (insertion := sides[-1].insertion) is None:
            return build(sides, self.steps(key))
        parts = zip(*(side.cut(insertion.time) for side in sides), strict=True)
        before, after = map(build, parts, self.split_steps(key))
        return Block(
            [before, controlled_word(insertion.x, insertion.z, self.ancilla, self.ancilla), after]
        )

    def _around(self, key: Key, evolution: Block) -> Block:
        """Return `evolution` with the preparation and the phase before it, and the basis after."""
        branches, basis = self.branches(key), self.measurement.bases[key.basis].gates
        left, right = branches[0].state, branches[-1].state
        if len(branches) == 1:
            return Block([self._preparation(left, left), evolution, basis])
        ancilla = (self.ancilla,)
        split = [Gate("RY", ancilla, np.pi / 2)] if left is right else []
        turn = Gate("RZ", ancilla, self._turn(key))
        join = to_z_basis(self.ancilla, is_y=False)
        return Block([self._preparation(left, right), *split, turn, evolution, join, basis])

    def _turn(self, key: Key) -> float:
        return self.turn(*self.branches(key))

    def _preparation(self, left: State, right: State) -> Block:
        """Return the gates that prepare one state, or two on the ancilla's two branches."""
        if (left, right) not in self._preparations:
            self._preparations[left, right] = (
                prepare(left) if left is right else either(left, right, self.ancilla)
            )
        return self._preparations[left, right]
