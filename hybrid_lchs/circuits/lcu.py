"""The coherent linear combination: PREPARE, SELECT and amplitude amplification."""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import cast

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, walsh_hadamard
from hybrid_lchs.circuits.dyson import DysonSeries
from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.logic import reflection
from hybrid_lchs.circuits.preparation import amplitude_gates, chance_gates, prepare
from hybrid_lchs.circuits.propagators import ProductFormula, Propagator, Side
from hybrid_lchs.circuits.rotations import Layer
from hybrid_lchs.circuits.synthesis import Rotations, rotations_in
from hybrid_lchs.circuits.terms import Branch
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.states import State


class Combination:
    """The circuit for a linear combination of unitaries, with `rounds` of amplification.

    Before amplification, the system holds Σ w_j U(k_j) v_j / Σ|w_j| where all later wires are 0.
    Here w_j, k_j and v_j are a branch's weight, node and state. The index register encodes a start
    time and then a node, and any work wires follow it.

    `block` gives that state times a global phase. The phase is the one that the gates of
    `preparation` add to the state `entering`, minus `phase`.
    """

    def __init__(self, propagator: Propagator, branches: Sequence[Branch], rounds: int) -> None:
        self._rows = rows = [list(row) for _, row in groupby(branches, lambda b: b.side.start)]
        self._system, self._steps = propagator.generator.qubits, max(b.steps for b in branches)
        self._row_bits, self._node_bits = _bits(len(rows)), _bits(max(map(len, rows)))
        self._index = range(self._system, self._system + self._row_bits + self._node_bits)
        if isinstance(old := propagator, DysonSeries):
            propagator = DysonSeries(old.generator, old.order, old.time_bits, len(self._index))
        self._propagator, self.ancillas = propagator, len(self._index) + propagator.work_wires
        self.rounds = rounds if self.ancillas else 0
        self.queries = (2 * self.rounds + 1) * propagator.queries(self._steps)

        self._sizes, phases = np.zeros((2, 2**self._row_bits, 2**self._node_bits))
        for number, row in enumerate(rows):
            self._sizes[number, : len(row)] = [abs(branch.weight) for branch in row]
            phases[number, : len(row)] = [
                np.angle(b.weight) + propagator.phase(b.side) for b in row
            ]
        self._turns = walsh_hadamard(phases.ravel()) / phases.size
        self.normalization = float(self._sizes.sum())
        self.phase = float(self._turns[0]) + np.pi * self.rounds

    @cached_property
    def entering(self) -> State:
        """The state to prepare: u₀, or all start times' states, entangled with their index."""
        if len(self._rows) == 1:
            return self._rows[0][0].state
        table = np.zeros((2**self._system, 2**self._row_bits), dtype=complex)
        for number, row in enumerate(self._rows):
            table[:, number] = np.sqrt(self._sizes[number].sum()) * row[0].state.unit_vector
        return State.from_vector(table.ravel(), self._system + self._row_bits)

    @cached_property
    def preparation(self) -> Block:
        """The gates that prepare the state `entering`."""
        if len(self._rows) == 1:
            return Block(list(prepare(self.entering).flat()))
        return Block(amplitude_gates(self.entering.unit_vector, range(self.entering.qubits)))

    @cached_property
    def block(self) -> Block:
        """The gates of the whole circuit."""
        if isinstance(self._propagator, ProductFormula):
            return self.skeleton
        sides = [self._rows[0][0].side] * 2 ** len(self._index)
        for number, row in enumerate(self._rows):
            first = number << self._node_bits
            sides[first : first + len(row)] = [branch.side for branch in row]
        return self._around(self._propagator.block(sides, self._steps))

    @property
    def rotations(self) -> Rotations:
        """The rotations that cost T gates."""
        return rotations_in(self.skeleton, lambda: self.block, self._propagator.repeats_a_step)

    @cached_property
    def skeleton(self) -> Block:
        """The gates of `block` with arbitrary angles, to count a Dyson series cheaply."""
        if isinstance(self._propagator, ProductFormula):
            sides = [[branch.side for branch in row] for row in self._rows]
            return self._around(select(self._propagator, sides, self._steps))
        return self._around(self._propagator.skeleton(2 ** len(self._index), True, self._steps))

    def _around(self, evolution: Block) -> Block:
        """Put `evolution` between PREPARE and its inverse, and add the rounds of amplification."""
        index, row_bits = self._index, self._row_bits
        starts = Block(chance_gates(self._sizes.sum(axis=1), index[:row_bits]))
        nodes = Block(chance_gates(self._sizes.ravel(), index, given=row_bits))
        words = PauliSum.of(index.stop, [(0, z, 1) for z in range(1, len(self._turns))])
        phases = Layer(words).block(-self._turns[1:])
        once = Block(
            [self.preparation, nodes, phases, evolution, nodes.inverse(), starts.inverse()]
        )
        if not self.rounds:
            return once
        wires = tuple(range(self._system + self.ancillas))
        again = reflection(wires[self._system :]), once.inverse(), reflection(wires), once
        return Block([once, Block(again, repeat=self.rounds)])


def select(product: ProductFormula, rows: Sequence[Sequence[Side]], steps: int) -> Block:
    """Return SELECT as one evolution under H + K ⊗ L, with K the diagonal operator of the nodes.

    The evolutions in one of `rows` share a start time. The index register encodes the row, and then
    the position in it.
    """
    row_bits, node_bits = _bits(len(rows)), _bits(max(map(len, rows)))
    nodes = np.array([_node_components([side.node for side in row], node_bits) for row in rows])
    used = [0, *(np.flatnonzero(nodes[:, 1:].any(axis=0)) + 1).tolist()]
    # At the node i, the angles are those of H + iL. The table is [step, node word, term, row].
    parts = np.stack([product.step_angles(row[0].at(cast(float, 1j)), steps) for row in rows], -1)
    table = nodes.T[used, None] * parts.imag[:, None]
    table[:, 0] += parts.real
    table = walsh_hadamard(np.pad(table, [(0, 0)] * 3 + [(0, 2**row_bits - len(rows))]))
    angles = table.swapaxes(2, 3).reshape(len(table), len(used) << row_bits, -1) / 2**row_bits
    controls = [row << node_bits | word for word in used for row in range(2**row_bits)]
    return product.selected(angles, controls, row_bits + node_bits, 2**row_bits, steps)


def _node_components(nodes: Sequence[float], bits: int) -> Array:
    """Return the coefficients of the nodes' diagonal operator K as a sum of Z words.

    The nodes are continued evenly to 2^bits, so that a uniform grid needs one word for each bit.
    """
    spacing = (nodes[-1] - nodes[0]) / max(len(nodes) - 1, 1)
    padded = nodes[0] + spacing * np.arange(2**bits)
    padded[: len(nodes)] = nodes
    components = walsh_hadamard(padded) / len(padded)
    return np.where(np.abs(components) > 1e-14 * np.abs(padded).max(), components, 0)


def _bits(count: int) -> int:
    """Return the number of wires that can index `count` things."""
    return (count - 1).bit_length()
