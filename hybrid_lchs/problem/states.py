"""Initial states: vectors, bit strings and quantum functions."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
import scipy.linalg
import scipy.sparse as sp

from hybrid_lchs.arrays import Array
from hybrid_lchs.errors import InputError
from hybrid_lchs.problem.operators import numeric_array, require_finite
from hybrid_lchs.problem.register import Register

GivenState: TypeAlias = "Array | str | qml.tape.QuantumScript"


@dataclass(frozen=True, eq=False)
class State:
    """`norm` times a unit vector, which is given by amplitudes or by a circuit."""

    qubits: int
    norm: float
    amplitudes: Array | None = None
    operations: tuple[qml.operation.Operator, ...] = ()

    @classmethod
    def from_vector(cls, vector: Array, qubits: int) -> State:
        norm = float(scipy.linalg.norm(vector))
        amplitudes = np.zeros(2**qubits, dtype=complex)
        amplitudes[: len(vector)] = vector / norm if norm else np.eye(1, len(vector))[0]
        return cls(qubits, norm, amplitudes)

    @cached_property
    def unit_vector(self) -> Array:
        if self.amplitudes is not None:
            return self.amplitudes
        tape = qml.tape.QuantumScript(self.operations, [qml.state()])
        device = qml.device("default.qubit", wires=self.qubits)
        return np.asarray(qml.execute([tape], device, diff_method=None)[0], dtype=complex)

    @property
    def vector(self) -> Array:
        return self.norm * self.unit_vector


def read_state(name: str, value: Any) -> GivenState:
    """Check a user's state by itself, before the register is known."""
    if isinstance(value, str):
        if not value or set(value) - {"0", "1"}:
            raise InputError(f"{name} is {value!r}; a bit string holds only 0s and 1s, as in '01'.")
        return value
    if callable(value):
        return _record(name, value)
    return read_vector(name, value, "a vector, a bit string or a quantum function")


def read_vector(name: str, value: Any, expected: str = "a vector") -> Array:
    """Check a vector, which may also be a row or a column."""
    shape = value.shape if sp.issparse(value) else numeric_array(name, value, expected).shape
    if not shape or 0 in shape or (len(shape) > 1 and sorted(shape)[:-1] != [1]):
        raise InputError(f"{name} has shape {shape}; give {expected}.")
    vector = numeric_array(name, value.toarray() if sp.issparse(value) else value, expected).ravel()
    require_finite(name, vector)
    return vector


def place_state(name: str, given: GivenState, register: Register) -> State:
    """Put a checked state on the register."""
    if isinstance(given, np.ndarray):
        return State.from_vector(given, register.qubits)
    if isinstance(given, str):
        if len(given) != register.qubits or int(given, 2) >= register.dimension:
            raise InputError(
                f"{name} is {given!r}, but the problem has dimension {register.dimension:,}. "
                f"Give {register.qubits} bits that spell a smaller number."
            )
        with qml.QueuingManager.stop_recording():
            flips = tuple(qml.X(wire) for wire, bit in enumerate(given) if bit == "1")
        return State(register.qubits, 1.0, operations=flips)
    positions = {label: index for index, label in enumerate(register.labels)}
    operations = tuple(op.map_wires(positions) for op in given.operations)
    state = State(register.qubits, 1.0, operations=operations)
    if register.dimension < register.size:
        beyond = scipy.linalg.norm(state.unit_vector[register.dimension :])
        if beyond > 1e-12:
            raise InputError(
                f"{name} prepares amplitudes of norm {beyond:.3g} beyond the problem's dimension "
                f"{register.dimension}. Leave those at zero, or give a vector."
            )
    return state


def _record(name: str, function: Callable[[], object]) -> qml.tape.QuantumScript:
    remedy = (
        "Give a plain function of no arguments that applies unitary gates and measures nothing."
    )
    if isinstance(function, qml.QNode):
        raise InputError(f"{name} is a QNode. {remedy}")
    try:
        inspect.signature(function).bind()
    except TypeError:
        raise InputError(f"{name} is a function that needs arguments. {remedy}") from None
    with qml.queuing.AnnotatedQueue() as queue:
        returned = function()
    if isinstance(returned, np.ndarray | str) and not queue:
        raise InputError(f"{name} returns a value and applies no gates. Pass the value itself.")
    with qml.QueuingManager.stop_recording():
        operations = [_in_double_precision(op) for op in queue.queue]
    for op in operations:
        if isinstance(op, qml.measurements.MeasurementProcess) or not _is_unitary(name, op):
            raise InputError(f"{name} applies {op}, which is not one unitary gate. {remedy}")
    return qml.tape.QuantumScript(operations)


def _in_double_precision(op: Any) -> Any:
    """The same gate with dense, double-precision parameters, as every later check assumes."""
    if isinstance(op, qml.StatePrep) and op.is_sparse:
        return qml.StatePrep(op.data[0].toarray().ravel(), op.wires)
    data = getattr(op, "data", ())
    if not any(getattr(each, "dtype", None) in (np.float32, np.complex64) for each in data):
        return op
    widened = [np.asarray(each, dtype=np.result_type(each, float)) for each in data]
    return qml.ops.functions.bind_new_parameters(op, widened)


def _is_unitary(name: str, op: qml.operation.Operator) -> bool:
    """PennyLane does not check the norm of a state or the unitarity of a matrix it is given."""
    if isinstance(op, qml.operation.Channel | qml.ops.MidMeasure) or op.batch_size is not None:
        return False
    if isinstance(op, qml.StatePrep):
        norm = scipy.linalg.norm(read_vector(name, op.data[0]))
        if abs(norm - 1) > 1e-10:
            raise InputError(
                f"{name} gives {op.name} a vector of norm {norm:.12g}. Normalise it, or pass the "
                f"vector itself as {name}, which may have any norm."
            )
        return True
    if op.has_matrix and (len(op.wires) <= 3 or isinstance(op, qml.QubitUnitary)):
        matrix = op.matrix()
        return np.allclose(matrix @ np.conj(matrix).T, np.eye(len(matrix)), rtol=0, atol=1e-10)
    if op.has_decomposition:
        with qml.QueuingManager.stop_recording():
            return all(_is_unitary(name, part) for part in op.decomposition())
    return isinstance(op, qml.operation.Operation | qml.Snapshot)
