"""Resets and readings in the middle of a circuit, as PennyLane operations."""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.problem.queuing import unrecorded


class Survives(qml.operation.Channel):
    """A reading of one wire, as a density matrix follows it: only the part that reads 0 is kept.

    The trace of the state is then the chance that a shot has survived so far.
    """

    num_wires, num_params = 1, 0

    @property
    def name(self) -> str:
        # Devices know operations by name. `qml.QubitChannel` itself refuses to lose any trace.
        return "QubitChannel"

    @staticmethod
    def compute_kraus_matrices(*_: Any, **__: Any) -> list[Any]:
        return [np.diag([1.0, 0.0])]


def _as_measurements(
    operations: Iterable[qml.operation.Operator],
) -> Iterator[tuple[qml.operation.Operator, Any]]:
    """Yield each operation, with `qml.measure` for a reset or a reading, and a reading's value."""
    for op in operations:
        if isinstance(op, Survives | qml.ResetError):
            is_reset = isinstance(op, qml.ResetError)
            value = qml.measure(op.wires[0], reset=is_reset)
            yield value.measurements[0], None if is_reset else value
        else:
            yield op, None


@unrecorded()
def measuring_tape(
    operations: Iterable[qml.operation.Operator], last_read: Iterable[Hashable], shots: int
) -> qml.tape.QuantumScript:
    """Return the tape whose outcome is the bits of the wires `last_read`, and then each reading."""
    pairs = list(_as_measurements(operations))
    listed, readings = [op for op, _ in pairs], [value for _, value in pairs if value is not None]
    measure = qml.counts if shots else qml.probs
    if readings:
        # PennyLane joins readings only with other readings.
        finals = [qml.measure(wire) for wire in last_read]
        listed += [value.measurements[0] for value in finals]
        measurement = measure(op=finals + readings)
    else:
        measurement = measure(wires=list(last_read))
    return qml.tape.QuantumScript(listed, [measurement], shots or None, trainable_params=[])
