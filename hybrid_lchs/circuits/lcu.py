"""The coherent linear combination: PREPARE, SELECT and amplitude amplification."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pennylane as qml

from hybrid_lchs.algebra.paulis import PauliSum, walsh_hadamard
from hybrid_lchs.circuits.evolution.propagators import ProductFormula, Side
from hybrid_lchs.circuits.gates import Block, Operation, Shortcut
from hybrid_lchs.circuits.preparation import amplitude_gates, lowered, prepare
from hybrid_lchs.circuits.rotations import Layer
from hybrid_lchs.circuits.terms import Branch
from hybrid_lchs.common.arrays import Array


class Combination:
    """Leaves Σ w_j U(k_j) v / Σ|w_j| on the system where the index wires, after it, are all 0.

    `block` does so up to the global phase of v's preparation, less `phase`.
    """

    def __init__(self, product: ProductFormula, branches: Sequence[Branch], rounds: int) -> None:
        system, self.index_qubits = product.generator.qubits, (len(branches) - 1).bit_length()
        index = range(system, system + self.index_qubits)
        sizes, phases = np.zeros((2, 2**self.index_qubits))
        sizes[: len(branches)] = [abs(branch.weight) for branch in branches]
        phases[: len(branches)] = [np.angle(b.weight) + product.phase(b.side) for b in branches]
        spread = Block(amplitude_gates(np.sqrt(sizes / sizes.sum()).astype(complex), index))
        turns = walsh_hadamard(phases) / len(phases)
        words = PauliSum.of(index.stop, [(0, z, 1) for z in range(1, len(turns))])
        self.preparation = Block(list(prepare(branches[0].state).flat()))
        steps = max(branch.steps for branch in branches)
        evolution = select(product, [branch.side for branch in branches], steps, self.index_qubits)
        once = Block(
            [self.preparation, spread, Layer(words).block(-turns[1:]), evolution, spread.inverse()]
        )
        self.block, self.phase = once, float(turns[0])
        self.normalization, self.rounds = float(sizes.sum()), rounds if index else 0
        if self.rounds:
            again: list[Block | Shortcut] = [
                _Reflection(tuple(index)),
                once.inverse(),
                _Reflection(tuple(range(index.stop))),
                once,
            ]
            self.block = Block([once, Block(again, repeat=rounds)])
            self.phase += np.pi * rounds


def select(product: ProductFormula, sides: Sequence[Side], steps: int, bits: int) -> Block:
    """One evolution under H + K ⊗ L, where K is the diagonal operator of the nodes."""
    components = _node_components(np.array([side.node for side in sides]), bits)
    controls = [0, *(np.flatnonzero(components[1:]) + 1).tolist()]
    # At the node i, the angles are those of H + iL.
    parts = product.step_angles(Side(cast(float, 1j), sides[0].start, sides[0].stop), steps)
    angles = components[controls, None] * parts.imag[:, None]
    angles[:, 0] += parts.real
    return product.selected(angles, controls, bits, True, steps)


def _node_components(nodes: Array, bits: int) -> Array:
    """K as a sum of Z words. A uniform grid, continued to 2^bits nodes, has one for each bit."""
    spacing = (nodes[-1] - nodes[0]) / max(len(nodes) - 1, 1)
    padded = nodes[0] + spacing * np.arange(2**bits)
    padded[: len(nodes)] = nodes
    components = walsh_hadamard(padded) / len(padded)
    return np.where(np.abs(components) > 1e-14 * np.abs(padded).max(), components, 0)


@dataclass(frozen=True)
class _Reflection(Shortcut):
    """Flips the sign of the state in which all of `wires` are 0."""

    wires: tuple[int, ...]

    def operation(self, labels: Sequence[Hashable]) -> Operation:
        return qml.FlipSign([0] * len(self.wires), [labels[wire] for wire in self.wires])

    def gates(self) -> Block:
        with qml.QueuingManager.stop_recording():
            return lowered([self.operation(range(max(self.wires) + 1))])
