"""Reads a user's circuit, as operations or a quantum function, into gates in double precision."""

import inspect
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml
import scipy.linalg

from hybrid_lchs.common.copies import private_copy
from hybrid_lchs.common.errors import InputError, require_untraced
from hybrid_lchs.problem.queuing import ThreadQueue, unrecorded
from hybrid_lchs.problem.values import require_finite, rounding_tolerance

Operation: TypeAlias = qml.operation.Operator

_REMEDY = (
    "Give unitary gates and no measurement: as a list, or as a plain function of no arguments that "
    "applies them."
)
# Checking a larger gate's own matrix would cost more than checking its parts.
_MOST_CHECKED_WIRES = 3


class Recording(NamedTuple):
    """A quantum function's gates and wires. `tolerance` is the rounding error of an amplitude."""

    operations: tuple[Operation, ...]
    wires: tuple[Hashable, ...]
    tolerance: float


def record(name: str, function: Callable[[], object]) -> Recording:
    """Call a quantum function, check that it applies only unitary gates, and return them."""
    if isinstance(function, qml.QNode):
        raise InputError(f"{name} is a QNode. {_REMEDY}")
    try:
        inspect.signature(function).bind()
    except TypeError:
        raise InputError(f"{name} is a function that needs arguments. {_REMEDY}") from None
    with ThreadQueue() as queue:
        returned = function()
    applied = queue.queue
    _require_applied(name, returned, applied)
    return recording_of(name, applied)


def listed_operations(value: Any) -> list[Any] | None:
    """Return the contents of an operation, a tape or a list of operations, and else None."""
    if isinstance(value, qml.tape.QuantumScript):
        return list(value)
    entries = value if isinstance(value, list | tuple) else [value]
    # A vector may be a list of millions, which has few types.
    kinds = set(map(type, entries))
    return (
        list(entries) if any(issubclass(kind, qml.operation.Operator) for kind in kinds) else None
    )


def recording_of(name: str, applied: Sequence[Any]) -> Recording:
    """Check that these are unitary gates, and return them."""
    require_untraced(name, [getattr(op, "data", ()) for op in applied])
    with unrecorded():
        operations = [gate for op in applied for gate in _fixed_gates(name, op)]
    return Recording(
        # The gates must not share arrays with the user, who may go on to change them.
        private_copy(tuple(operations)),
        tuple(dict.fromkeys(wire for op in applied for wire in op.wires)),
        rounding_tolerance(data for op in applied for data in op.data),
    )


def _require_applied(name: str, returned: object, applied: list[Any]) -> None:
    """Refuse a function that returns a gate or a state without applying it.

    PennyLane applies a gate when it is made, so returning an older one does nothing.
    """
    known = set(map(id, applied))
    for value in _leaves(returned):
        if isinstance(value, qml.operation.Operator) and id(value) not in known:
            raise InputError(
                f"{name} returns {value} but does not apply it. Make the gate inside the "
                "function, or call qml.apply on it there."
            )
        if value is not None and not applied:
            raise InputError(
                f"{name} returns a value and applies no gates. Pass a state itself as {name}, "
                "and a Qiskit circuit as qml.from_qiskit(circuit)."
            )


def _leaves(value: object) -> Iterator[object]:
    if isinstance(value, list | tuple):
        for entry in value:
            yield from _leaves(entry)
    else:
        yield value


def _fixed_gates(name: str, op: Any) -> Iterator[Operation]:
    """Yield `op` as checked unitary gates, with templates expanded.

    A template may decompose differently each time, so it is expanded once, here.
    """
    no_gates = qml.operation.Channel | qml.ops.MidMeasure
    is_operator = isinstance(op, qml.operation.Operator) and not isinstance(op, no_gates)
    if is_operator and op.batch_size is None:
        if isinstance(op, qml.StatePrep):
            yield _normalised(name, op)
            return
        op = _in_double_precision(op)
        if op.has_decomposition and not op.has_matrix:
            yield from (gate for part in op.decomposition() for gate in _fixed_gates(name, part))
            return
        if _is_unitary(op):
            yield op
            return
    raise InputError(f"{name} applies {op}, which is not one unitary gate. {_REMEDY}")


def _normalised(name: str, op: qml.StatePrep) -> qml.StatePrep:
    """Refuse a `StatePrep` whose norm is not 1, which PennyLane allows, and renormalise others."""
    given = np.ravel(op.data[0].toarray() if op.is_sparse else op.data[0])
    require_finite(name, given)
    vector = given.astype(complex)
    norm = scipy.linalg.norm(vector)
    if abs(norm - 1) > rounding_tolerance([given]):
        raise InputError(
            f"{name} gives {op.name} a vector of norm {norm:.12g}. Normalise it, or pass the "
            f"vector itself as {name}, which may have any norm."
        )
    return qml.StatePrep(vector / norm, op.wires)


def _in_double_precision(op: Operation) -> Operation:
    """Return the gate in double precision, with a float32 matrix moved to the nearest unitary."""
    if not any(map(_is_single, op.data)):
        return op
    innermost = op
    while isinstance(innermost, qml.ops.SymbolicOp):
        innermost = innermost.base
    widened = [np.asarray(each, np.result_type(np.asarray(each), float)) for each in op.data]
    if isinstance(innermost, qml.QubitUnitary | qml.DiagonalQubitUnitary):
        given = widened[-1]
        nearest = scipy.linalg.polar(given)[0] if given.ndim == 2 else np.exp(1j * np.angle(given))
        if np.abs(nearest - given).max() <= rounding_tolerance(op.data):
            widened[-1] = nearest
    return qml.ops.functions.bind_new_parameters(op, widened)


def _is_single(value: Any) -> bool:
    return rounding_tolerance([value]) > rounding_tolerance([])


def _is_unitary(op: Operation) -> bool:
    """Return whether the gate is unitary, which PennyLane does not check for a given matrix."""
    if op.has_matrix and (len(op.wires) <= _MOST_CHECKED_WIRES or isinstance(op, qml.QubitUnitary)):
        matrix = op.matrix()
        excess = matrix @ np.conj(matrix).T - np.eye(len(matrix))
        return bool(np.abs(excess).max() <= rounding_tolerance([]))
    if op.has_decomposition:
        return all(map(_is_unitary, op.decomposition()))
    return isinstance(op, qml.operation.Operation | qml.Snapshot)
