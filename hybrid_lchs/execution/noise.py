"""A user's noise model: applying it, and telling whether it acts and whether it has changed."""

import hashlib
from collections.abc import Hashable, Iterable, Sequence
from itertools import permutations
from threading import Lock
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml

from hybrid_lchs.common.errors import InputError

Tape: TypeAlias = qml.tape.QuantumScript

# Noise models record their channels on PennyLane's queue, which all threads share.
_QUEUE = Lock()


def execute(tapes: Sequence[Tape], device: Any, model: qml.NoiseModel) -> Any:
    with _QUEUE:
        noisy, join = qml.add_noise(list(tapes), model)
        return join(qml.execute(noisy, device, diff_method=None, cache=False))


def require_effect(tapes: Iterable[Tape], model: qml.NoiseModel) -> None:
    """Refuse a model that none of the circuits would feel."""
    if not any(len(_operations(tape, model)) > len(tape.operations) for tape in tapes):
        raise InputError(
            "noise adds nothing to these circuits, which hold only CNOT, RX, RY and RZ on the "
            "device's first wires. Attach it to those, as in qml.noise.op_eq(qml.CNOT)."
        )


def fingerprint(model: qml.NoiseModel, labels: Sequence[Hashable]) -> str:
    """A hash of what the model does to each gate, since its functions cannot be compared."""
    with qml.QueuingManager.stop_recording():
        gates = [kind(0.5, [wire]) for kind in (qml.RX, qml.RY, qml.RZ) for wire in labels]
        gates += [qml.CNOT(pair) for pair in permutations(labels, 2)]
        probe = Tape(gates, [qml.sample(wires=list(labels))], shots=1)
    described = [
        (op.name, op.wires.labels, [np.round(data, 9).tolist() for data in op.data])
        for op in _operations(probe, model)
    ]
    return hashlib.sha256(repr(described).encode()).hexdigest()


def _operations(tape: Tape, model: qml.NoiseModel) -> list[qml.operation.Operator]:
    noisy, _ = qml.add_noise(tape, model)
    return [op for each in noisy for op in each.operations]
