"""The one-ancilla Hadamard tests between the branches of u(t) ≈ Σ_b w_b U_b |v_b⟩.

The test prepares (|0⟩U_l v_l + e^{iφ}|1⟩U_r v_r)/√2 with φ = arg(w̄_l w_r), and measures X on the
ancilla times O. That gives Re e^{iφ}⟨v_l|U_l† O U_r|v_r⟩, so it serves (l, r) and (r, l) at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml

from hybrid_lchs.arrays import Array
from hybrid_lchs.circuits.gates import Block, Converter, Gate
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.circuits.preparation import Amplitudes, prepare
from hybrid_lchs.circuits.propagators import Propagator, Side
from hybrid_lchs.circuits.rotations import to_z_basis
from hybrid_lchs.problem.states import State


class Branch(NamedTuple):
    """One term: `weight` times the evolution `side` of the unit vector `state`."""

    weight: complex
    state: State
    side: Side
    steps: int


class Key(NamedTuple):
    """One circuit: two branches, a measurement basis, and how often each CNOT is applied."""

    left: int
    right: int
    basis: int
    fold: int

    def __str__(self) -> str:
        return "-".join(map(str, self))


@dataclass(frozen=True, eq=False)
class HadamardTests:
    """Builds any circuit from its key. The system is on wires 0..n−1 and the ancilla on wire n."""

    branches: Sequence[Branch]
    propagator: Propagator
    measurement: Measurement
    _preparations: dict[tuple[State, State], Block] = field(default_factory=dict)

    @property
    def ancilla(self) -> int:
        return self.propagator.generator.qubits

    @property
    def qubits(self) -> int:
        return self.ancilla + (len(self.branches) > 1)

    @cached_property
    def phases(self) -> list[float]:
        """Each branch's phase, from its weight and from the identity term of its generator."""
        return [float(np.angle(b.weight)) + self.propagator.phase(b.side) for b in self.branches]

    def block(self, key: Key) -> Block:
        sides = [self.branches[index].side for index in dict.fromkeys(key[:2])]
        return self._around(key, self.propagator.block(sides, self.steps(key)))

    def skeleton(self, key: Key) -> Block:
        """A block with the same gates as `block(key)`, quick to make and to count."""
        left, right = self.branches[key.left], self.branches[key.right]
        sides, same_start = len(set(key[:2])), left.side.start == right.side.start
        return self._around(key, self.propagator.skeleton(sides, same_start, self.steps(key)))

    def shapes(self, keys: Array) -> Array:
        """A row for each row of `keys`. Keys with equal rows have equal skeletons."""
        numbers: dict[object, int] = {}
        state, start, steps = np.array(
            [
                [numbers.setdefault(b.state, len(numbers)) for b in self.branches],
                [numbers.setdefault(b.side.start, len(numbers)) for b in self.branches],
                [branch.steps for branch in self.branches],
            ]
        )
        left, right = keys[:, 0], keys[:, 1]
        sides = [state[left], state[right], left == right, start[left] == start[right]]
        return np.column_stack([*sides, np.maximum(steps[left], steps[right]), keys[:, 2:]])

    def tape(
        self, key: Key, shots: int, converter: Converter, measure: Callable[..., Any] = qml.counts
    ) -> qml.tape.QuantumScript:
        """The circuit for PennyLane. With no shots it measures exact probabilities."""
        wires = [converter.labels[wire] for wire in self.measured_wires(key)]
        with qml.QueuingManager.stop_recording():
            measurement = (measure if shots else qml.probs)(wires=wires)
        operations = converter.operations(self.block(key), key.fold)
        return qml.tape.QuantumScript(operations, [measurement], shots or None, trainable_params=[])

    def steps(self, key: Key) -> int:
        return max(self.branches[key.left].steps, self.branches[key.right].steps)

    def measured_wires(self, key: Key) -> tuple[int, ...]:
        """The wires of an outcome, most significant first. The ancilla, if used, is last."""
        wires = self.measurement.bases[key.basis].wires
        return wires if key.left == key.right else (*wires, self.ancilla)

    def moments(self, key: Key, outcomes: Array, frequencies: Array) -> Array:
        """The means of x, x² and x times the ancilla's sign, as rows, for each observable's x."""
        if key.left == key.right:
            signs = np.ones(len(outcomes))
        else:
            signs, outcomes = 1 - 2 * (outcomes & 1).astype(float), outcomes >> 1
        if len(self.measurement.bases[key.basis].wires) < 63:
            outcomes = outcomes.astype(np.int64)
        values = self.measurement.values(key.basis, outcomes)
        return np.array([values * signs, values**2, values]) @ frequencies

    def _around(self, key: Key, evolution: Block) -> Block:
        left, right = self.branches[key.left].state, self.branches[key.right].state
        basis = self.measurement.bases[key.basis].gates
        if key.left == key.right:
            return Block([self._preparation(left, left), evolution, basis])
        ancilla = (self.ancilla,)
        split = [Gate("RY", ancilla, np.pi / 2)] if left is right else []
        turn = Gate("RZ", ancilla, self.phases[key.right] - self.phases[key.left])
        join = to_z_basis(self.ancilla, is_y=False)
        return Block([self._preparation(left, right), *split, turn, evolution, join, basis])

    def _preparation(self, left: State, right: State) -> Block:
        """Prepares one state, or two that the ancilla tells apart."""
        if (left, right) not in self._preparations:
            if left is right:
                block = prepare(left)
            else:
                # One joint state keeps the relative phase, which separate preparations would lose.
                joint = np.append(left.unit_vector, right.unit_vector) / np.sqrt(2)
                block = Block([Amplitudes(joint, (self.ancilla, *range(self.ancilla)))])
            self._preparations[left, right] = block
        return self._preparations[left, right]
