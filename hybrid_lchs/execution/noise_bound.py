"""How far known errors can change a circuit's outcomes. See "Known noise" in docs/method.md."""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pennylane as qml

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.experiment.outcomes import Disturbance

# A channel on more wires has a Choi matrix that takes too long to diagonalise.
_MOST_WIRES = 4
_READS_ZERO = np.diag([1.0, 0.0])
# Two chances of a misreading are the same if they agree to so many decimals.
_DECIMALS = 12


def disturbance(
    of_gates: Iterable[qml.operation.Operator],
    of_readout: Sequence[qml.operation.Operator],
    read: Iterable[Hashable],
) -> Disturbance:
    """Bound how far these gate errors and readout errors move the outcomes on the wires `read`.

    Diamond distances add up along a circuit, which bounds the gates' part. Readout errors on single
    wires get a sharper bound: they turn the projector |0⟩⟨0| into some operator E, and so move that
    wire's chances by at most ‖E − |0⟩⟨0|‖.
    """
    distances: dict[Hashable, float] = {}
    total = 0.0
    for op in of_gates:
        # A model makes a new operation for every gate, and PennyLane's hash rounds its numbers.
        name = hash(op), *(np.asarray(each).tobytes() for each in op.data)
        if name not in distances:
            distances[name] = distance_from_identity(op)
        if (total := total + distances[name]) >= 1:
            break
    if any(len(op.wires) != 1 or not kraus_matrices(op) for op in of_readout):
        return Disturbance(total, sum(map(distance_from_identity, of_readout)), None)
    # For each wire, the operator whose mean is the chance of reading 0.
    readings = dict.fromkeys(read, _READS_ZERO)
    for op in (each for each in reversed(of_readout) if each.wires[0] in readings):
        later = readings[op.wires[0]]
        readings[op.wires[0]] = np.sum([k.conj().T @ later @ k for k in kraus_matrices(op)], axis=0)
    moved = sum(float(np.linalg.norm(each - _READS_ZERO, 2)) for each in readings.values())
    rounded = {wire: each.round(_DECIMALS) for wire, each in readings.items()}
    chances = frozenset((wire, m[0, 0].real, m[1, 1].real) for wire, m in rounded.items())
    return Disturbance(total, moved, None if any(m[0, 1] for m in rounded.values()) else chances)


def distance_from_identity(op: qml.operation.Operator) -> float:
    """Bound half the diamond distance of a channel from the identity.

    That is at most ‖Tr_out |J|‖/2, where J is the difference of their Choi matrices. For a mixture
    of Pauli errors it is their chance, and for a small rotation half its angle.
    """
    if len(op.wires) > _MOST_WIRES or not (kraus := kraus_matrices(op)):
        return 1.0
    size = len(kraus[0])
    vectors, unit = np.reshape(kraus, (len(kraus), size * size)), np.eye(size).ravel()
    values, states = np.linalg.eigh(vectors.T @ vectors.conj() - np.outer(unit, unit))
    absolute = ((states * np.abs(values)) @ states.conj().T).reshape([size] * 4)
    return float(np.linalg.norm(np.trace(absolute, axis1=0, axis2=2), 2)) / 2


def kraus_matrices(op: qml.operation.Operator) -> list[Array]:
    """Return the Kraus matrices of a channel or a gate, or none if it does not give them."""
    if isinstance(op, qml.operation.Channel):
        return [np.asarray(each) for each in op.kraus_matrices()]
    return [np.asarray(op.matrix())] if op.has_matrix else []
