"""Gates controlled by a register: a test for all zeros, SELECT of Pauli words, and reflections."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pennylane as qml

from hybrid_lchs.algebra.paulis import wires_of
from hybrid_lchs.circuits.gates import Block, Gate, Operation, Shortcut, cnot
from hybrid_lchs.circuits.preparation import lowered
from hybrid_lchs.circuits.rotations import controlled_word
from hybrid_lchs.problem.queuing import unrecorded

SignedWord = tuple[int, int, float]
"""The masks x and z, and a number whose sign multiplies the word."""


def between(outer: Block, *inner: Gate | Block | Shortcut) -> Block:
    """Return the block that applies `outer`, then `inner`, and then the inverse of `outer`."""
    return Block([outer, *inner, outer.inverse()])


def all_zero(wires: Sequence[int], work: Sequence[int]) -> Block:
    """Return a ladder of Toffolis that sets the last of `work` to 1 if all `wires` are 0.

    `work` has one wire fewer than `wires`, and starts at 0.
    """
    so_far = (wires[0], *work[:-1])
    ladder = (_both(*each) for each in zip(so_far, wires[1:], work, strict=True))
    return Block([*map(_flip, wires), *ladder])


def select_word(
    words: Sequence[SignedWord | None],
    qubits: int,
    control: int,
    index: Sequence[int],
    work: Sequence[int],
) -> Block:
    """Return gates that apply words[m] where `control` is 1 and `index` holds m.

    This is unary iteration, with a work wire for each index wire and seven CNOTs for each
    branching. None marks a value that never occurs.
    """
    if not index:
        return Block([_signed(word, qubits, control) for word in words if word is not None])
    wire, here, half = index[0], work[0], len(words) // 2
    if not any(words[half:]):
        return select_word(words[:half], qubits, control, index[1:], work[1:])
    first, second = (
        select_word(part, qubits, here, index[1:], work[1:])
        for part in (words[:half], words[half:])
    )
    both = _both(control, wire, here)
    if_zero = between(Block([_flip(wire)]), both)
    return Block([if_zero, first, cnot(control, here), second, both.inverse()])


def reflection(wires: Sequence[int], work: int | None = None) -> Block:
    """Return gates that flip the sign of the state in which all of `wires` are 0.

    With a `work` wire at 0, its gates grow only in proportion to the wires.
    """
    zeros = [0] * len(wires)
    with unrecorded():
        if work is None:
            return Block([_Involution(qml.FlipSign(zeros, wires))])
        flip = _Involution(qml.MultiControlledX(wires, zeros[1:], [work], "zeroed"))
    # This turns |0⟩ into the state whose sign X flips.
    return between(Block([Gate("RY", (wires[-1],), -np.pi / 2)]), flip)


class _Involution(Shortcut):
    """A PennyLane operation that is its own inverse."""

    def __init__(self, operation: Operation) -> None:
        self._operation = operation

    def operation(self, labels: Sequence[Hashable]) -> Operation:
        return self._operation.map_wires(dict(enumerate(labels)))

    def gates(self) -> Block:
        return self._gates

    def inverse(self) -> Shortcut:
        return self

    @cached_property
    def _gates(self) -> Block:
        return lowered([self._operation])


def _flip(wire: int) -> Gate:
    """Return RY(π), which is X up to a sign that its inverse takes back."""
    return Gate("RY", (wire,), np.pi)


def _both(first: int, second: int, target: int) -> Block:
    """Return Margolus's gate of three CNOTs, which is exactly a Toffoli on a `target` at 0."""
    turn, outer = Gate("RY", (target,), np.pi / 4), cnot(second, target)
    return between(Block([turn, outer, turn]), cnot(first, target))


def _signed(word: SignedWord, qubits: int, control: int) -> Block:
    """Return the Pauli word times the sign of its coefficient, controlled by `control`."""
    x, z, sign = word
    block = controlled_word(x, z, qubits, control)
    if sign > 0:
        return block
    # A half turn about another axis negates one letter.
    turn = Gate("RZ" if x else "RY", (wires_of(x or z, qubits)[0],), np.pi)
    return between(Block([turn]), block)
