"""Reads a user's circuit, as operations or a quantum function, into gates in double precision."""

import inspect
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from operator import is_
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml
import scipy.linalg
import scipy.sparse as sp

from hybrid_lchs.common.arrays import Array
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
# An entry that was typed with six digits, or computed in single precision, is off by at most this.
_TYPED = rounding_tolerance([np.float32(0)])


class Recording(NamedTuple):
    """A circuit that prepares a state, as checked gates.

    Attributes:
        operations: the gates.
        wires: the wires that the user's circuit acts on.
        tolerance: the rounding error that an amplitude may have.
        error: a bound on how far the state moved when the gates were made exactly unitary.
    """

    operations: tuple[Operation, ...]
    wires: tuple[Hashable, ...]
    tolerance: float
    error: float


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
    """Check that the `applied` operations are unitary gates, and return a private copy of them."""
    require_untraced(name, [getattr(op, "data", ()) for op in applied])
    with unrecorded():
        fixed = [each for op in applied for each in _fixed_gates(name, op)]
    error = math.expm1(sum(moved for _, moved in fixed))
    return Recording(
        # The gates must not share arrays with the user, who may go on to change them.
        private_copy(tuple(gate for gate, _ in fixed)),
        tuple(dict.fromkeys(wire for op in applied for wire in op.wires)),
        max(rounding_tolerance(data for op in applied for data in op.data), error),
        error,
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
    """Yield the entries of nested lists and tuples."""
    if isinstance(value, list | tuple):
        for entry in value:
            yield from _leaves(entry)
    else:
        yield value


def _fixed_gates(name: str, op: Any) -> Iterator[tuple[Operation, float]]:
    """Yield `op` as checked unitary gates, each with its distance from the given one in norm.

    A template may decompose differently each time, so it is expanded once, here.
    """
    no_gates = qml.operation.Channel | qml.ops.MidMeasure
    is_operator = isinstance(op, qml.operation.Operator) and not isinstance(op, no_gates)
    if is_operator and op.batch_size is None:
        if isinstance(op, qml.StatePrep):
            yield _normalised(name, op)
            return
        op, moved = _made_exact(op)
        if op.has_decomposition and not op.has_matrix:
            for part in op.decomposition():
                for gate, further in _fixed_gates(name, part):
                    yield gate, moved + further
                    moved = 0.0
            return
        if _is_unitary(op):
            yield op, moved
            return
    raise InputError(f"{name} applies {op}, which is not one unitary gate. {_REMEDY}")


def _normalised(name: str, op: qml.StatePrep) -> tuple[qml.StatePrep, float]:
    """Return a `StatePrep` of norm exactly 1, and how far its vector moved.

    PennyLane allows any norm. We refuse one that differs from 1 by more than rounding.
    """
    given = np.ravel(op.data[0].toarray() if op.is_sparse else op.data[0])
    require_finite(name, given)
    vector = given.astype(complex)
    norm = float(scipy.linalg.norm(vector))
    if abs(norm - 1) > max(_TYPED, rounding_tolerance([given])):
        other_way = f" A plain vector for the whole of {name} may have any norm." * (name != "rho0")
        raise InputError(
            f"{name} gives {op.name} a vector of norm {norm:.12g}. Normalise it.{other_way}"
        )
    return qml.StatePrep(vector / norm, op.wires), abs(norm - 1)


def _made_exact(op: Operation) -> tuple[Operation, float]:
    """Return the gate in double precision, with each rounded matrix in it made unitary.

    The second result is the sum of the distances by which those matrices moved. Wrappers are built
    anew here, since PennyLane's `bind_new_parameters` loses a controlled matrix's control values.
    """
    if isinstance(op, qml.ops.Prod):
        factors, moves = zip(*map(_made_exact, op.operands), strict=True)
        return op if all(map(is_, factors, op.operands)) else qml.prod(*factors), sum(moves)
    if isinstance(op, qml.ops.Adjoint | qml.ops.Controlled | qml.ops.Pow):
        base, moved = _made_exact(op.base)
        if base is op.base:
            return op, moved
        if isinstance(op, qml.ops.Adjoint):
            return qml.adjoint(base), moved
        if isinstance(op, qml.ops.Pow):
            # A root jumps where an eigenvalue crosses −1, so the last digits may decide its branch.
            is_continuous = op.z == int(op.z) or not moved
            return (qml.pow(base, op.z), moved * abs(op.z)) if is_continuous else (op, 0.0)
        controls = op.control_wires, op.control_values, op.work_wires, op.work_wire_type
        return qml.ctrl(base, *controls), moved
    data = [
        np.asarray(each, np.result_type(np.asarray(each), float)) if _is_single(each) else each
        for each in op.data
    ]
    moved = 0.0
    if isinstance(op, qml.QubitUnitary | qml.DiagonalQubitUnitary):
        data[0], moved = _nearest_unitary(data[0], max(_TYPED, rounding_tolerance(op.data)))
    elif isinstance(op, qml.MottonenStatePreparation):
        # Its angles come from ratios, so it prepares the normalised vector.
        moved = abs(float(scipy.linalg.norm(data[0])) - 1)
    is_unchanged = all(map(is_, data, op.data))
    return op if is_unchanged else qml.ops.functions.bind_new_parameters(op, data), moved


def _nearest_unitary(given: Any, tolerance: float) -> tuple[Any, float]:
    """Return the unitary nearest to a matrix or a diagonal, and its distance in norm.

    The input itself is returned if it is unitary already, or if an entry is beyond `tolerance`.
    """
    entries = given.toarray() if sp.issparse(given) else np.asarray(given)
    if not np.isfinite(entries).all():
        return given, 0.0
    if entries.ndim == 1:
        nearest, sizes = np.exp(1j * np.angle(entries)), np.abs(entries)
    elif _is_unitary_matrix(entries):
        return given, 0.0
    else:
        left, sizes, right = scipy.linalg.svd(entries)
        nearest = left @ right
    moved = float(np.abs(sizes - 1).max())
    if moved <= rounding_tolerance([]) / 4 or np.abs(nearest - entries).max() > tolerance:
        return given, 0.0
    return nearest, moved


def _is_unitary_matrix(matrix: Array) -> bool:
    excess = matrix @ np.conj(matrix).T - np.eye(matrix.shape[0])
    return bool(np.abs(excess).max() <= rounding_tolerance([]))


def _is_single(value: Any) -> bool:
    """Return whether a number or an array has less than double precision."""
    return rounding_tolerance([value]) > rounding_tolerance([])


def _is_unitary(op: Operation) -> bool:
    """Return whether the gate is unitary, which PennyLane does not check for a given matrix."""
    if op.has_matrix and (len(op.wires) <= _MOST_CHECKED_WIRES or isinstance(op, qml.QubitUnitary)):
        return _is_unitary_matrix(op.matrix())
    if isinstance(op, qml.DiagonalQubitUnitary):
        return bool(np.abs(np.abs(op.data[0]) - 1).max() <= rounding_tolerance([]))
    if op.has_decomposition:
        return all(map(_is_unitary, op.decomposition()))
    return isinstance(op, qml.operation.Operation | qml.Snapshot)
