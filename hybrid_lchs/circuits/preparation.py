"""State preparation as gates."""

from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Block, Gate, Operation, Shortcut, cnot
from hybrid_lchs.circuits.rotations import multiplexed_rotation
from hybrid_lchs.circuits.unitaries import Unitary
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.states import State

NEGLIGIBLE_ANGLE = 1e-15
"""A rotation by at most this angle is a rounding error, and is left out of a preparation."""

# An operation without a decomposition is decomposed from its matrix, up to this many wires.
_MOST_MATRIX_WIRES = 8


class Amplitudes(Shortcut):
    """A unit vector prepared on `wires`. It must open the circuit."""

    def __init__(self, vector: Array, wires: Sequence[int]) -> None:
        self.vector, self.wires = vector, wires

    def operation(self, labels: Sequence[Hashable]) -> Operation:
        return qml.StatePrep(self.vector, [labels[wire] for wire in self.wires])

    def gates(self) -> Block:
        return self._gates

    @cached_property
    def _gates(self) -> Block:
        return Block(amplitude_gates(self.vector, self.wires))


def prepare(state: State) -> Block:
    """Return gates that prepare the state's unit vector, up to a global phase."""
    if state.amplitudes is not None:
        return Block([Amplitudes(state.amplitudes, range(state.qubits))])
    return lowered(state.operations)


def lowered(operations: Sequence[Operation]) -> Block:
    """Convert PennyLane operations to CNOTs and rotations, up to a global phase."""
    touched: set[int] = set()
    with unrecorded():
        return Block([gate for op in operations for gate in lower(op, touched)])


def amplitude_gates(vector: Array, wires: Sequence[int]) -> list[Gate]:
    """Return gates that prepare a unit vector, by Möttönen's multiplexed rotations.

    From the last wire to the first, an RY sets the sizes of each pair of amplitudes and an RZ their
    relative phase. A basis state or a real product state needs no CNOT. PennyLane's template is not
    used, since its arcsines lose half the digits of small amplitudes.
    """
    gates: list[Gate] = []
    for count in range(len(wires), 0, -1):
        pairs = vector.reshape(-1, 2)
        # The phases are taken modulo π, so that signs cost no RZ gates.
        phases = np.angle(pairs * pairs / np.where(pairs == 0, 1, np.abs(pairs))) / 2
        signed = (pairs * np.exp(-1j * phases)).real
        flip = np.where(signed[:, :1] < 0, -1, 1)
        sizes = np.hypot(*signed.T)
        tilts = _fill_unused(2 * np.arctan2(*(flip * signed).T[::-1]), sizes > 0)
        twists = _fill_unused(phases[:, 1] - phases[:, 0], signed.all(axis=1))
        gates[:0] = [
            *multiplexed_rotation("RY", tilts, wires[:count], NEGLIGIBLE_ANGLE),
            *multiplexed_rotation("RZ", twists, wires[:count], NEGLIGIBLE_ANGLE),
        ]
        common = np.where(signed[:, 0] != 0, phases[:, 0] + twists / 2, phases[:, 1] - twists / 2)
        vector = flip[:, 0] * sizes * np.exp(1j * common)
    return gates


def chance_gates(
    chances: Array, wires: Sequence[int], given: int = 0, keep_all: bool = False
) -> list[Gate]:
    """Return gates that prepare amplitudes in proportion to √chances.

    The first `given` wires are only controls, and a state is prepared for each of their values.
    With `keep_all`, the gates depend on `chances` only through their angles.
    """
    gates: list[Gate] = []
    for count in range(given + 1, len(wires) + 1):
        pairs = chances.reshape(2 ** (count - 1), 2, -1).sum(axis=2)
        tilts = _fill_unused(2 * np.arctan2(*np.sqrt(pairs).T[::-1]), pairs.any(axis=1))
        negligible = -1.0 if keep_all else NEGLIGIBLE_ANGLE
        gates += multiplexed_rotation("RY", tilts, wires[:count], negligible)
    return gates


def _fill_unused(angles: Array, used: Array) -> Array:
    """Replace the angles that act on no amplitude by a used one, since equal angles save gates."""
    return np.where(used, angles, angles[used][0] if used.any() else 0.0)


def _is_best_as_matrix(op: Operation) -> bool:
    """Return whether to decompose an operation's matrix ourselves, and not by PennyLane's rule."""
    only_way = not op.has_decomposition and len(op.wires) <= _MOST_MATRIX_WIRES
    return op.has_matrix and (len(op.wires) == 1 or isinstance(op, qml.QubitUnitary) or only_way)


def lower(op: Operation, touched: set[int]) -> Iterator[Gate]:
    """Yield an operation as CNOTs and rotations, and add its wires to `touched`.

    `touched` holds the wires that may no longer be in |0⟩.
    """
    wires = tuple(op.wires)
    if op.name in ("Identity", "GlobalPhase", "Barrier", "Snapshot") or not wires:
        return
    if op.name == "CNOT":
        yield cnot(*wires)
    elif op.name in ("RX", "RY", "RZ"):
        yield Gate(op.name, wires, float(op.data[0]))
    elif op.name == "PauliX":
        yield Gate("RX", wires, np.pi)
    elif isinstance(op, qml.StatePrep) and touched.isdisjoint(wires):
        yield from amplitude_gates(np.asarray(op.data[0], dtype=complex), wires)
    elif _is_best_as_matrix(op):
        yield from Unitary((np.asarray(op.matrix(), dtype=complex),), wires).gates().flat()
    elif op.has_decomposition:
        for part in op.decomposition():
            yield from lower(part, touched)
    else:
        raise InputError(f"A state applies {op.name}, which has no decomposition. Use other gates.")
    touched.update(wires)
