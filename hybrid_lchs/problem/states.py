"""Initial states: vectors, bit strings and circuits."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import xor
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
import scipy.linalg
import scipy.sparse as sp

from hybrid_lchs.common.arrays import EPSILON, Array, binary_exponent, times_power_of_two
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.problem.foreign import is_function, native_vector
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.recording import Recording, listed_operations, record, recording_of
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS, Register
from hybrid_lchs.problem.values import numeric_array, require_finite

GivenState: TypeAlias = "Array | str | Recording"


@dataclass(frozen=True, eq=False)
class State:
    """A state, as `norm` times a unit vector that is given by amplitudes or by a circuit.

    `error` bounds its distance from the user's state, relative to `norm`.
    """

    qubits: int
    norm: float
    amplitudes: Array | None = None
    operations: tuple[qml.operation.Operator, ...] = ()
    error: float = 0.0

    @classmethod
    def from_vector(cls, vector: Array, qubits: int) -> State:
        """Split a vector into its norm and a unit vector, which is padded to `qubits` qubits."""
        # Taking a power of two out first is exact, and keeps the digits of tiny entries.
        exponent = binary_exponent(vector)
        amplitudes = np.zeros(2**qubits, dtype=complex)
        # The work is done in place, since a vector may take 270 MB.
        scaled = amplitudes[: len(vector)]
        scaled[:] = vector
        np.ldexp(scaled.view(float), -exponent, out=scaled.view(float))
        if length := float(scipy.linalg.norm(scaled)):
            scaled /= length
        else:
            scaled[0] = 1
        norm = float(times_power_of_two(length, exponent))
        if norm == math.inf:
            raise LimitError("A state's norm is past the largest float. Scale the state down.")
        # A subnormal norm has fewer digits.
        error = abs(math.ldexp(norm, -exponent) - length) / (length or 1.0)
        return cls(qubits, norm, amplitudes, error=error)

    @cached_property
    def unit_vector(self) -> Array:
        """The amplitudes of the state divided by its norm. A circuit is simulated to find them."""
        if self.amplitudes is not None:
            return self.amplitudes
        if self.bits is not None:
            return np.eye(1, 2**self.qubits, self.bits, dtype=complex)[0]
        tape = qml.tape.QuantumScript(self.operations, [qml.state()])
        device = qml.device("default.qubit", wires=self.qubits)
        with unrecorded():
            return np.asarray(qml.execute([tape], device, diff_method=None)[0], dtype=complex)

    @cached_property
    def bits(self) -> int | None:
        """The index of the basis state if the circuit holds only X gates, and else None."""
        if self.amplitudes is not None or any(op.name != "PauliX" for op in self.operations):
            return None
        return reduce(xor, (1 << (self.qubits - 1 - op.wires[0]) for op in self.operations), 0)

    @property
    def basis_index(self) -> int | None:
        """The index of the basis state that this is up to a phase, if that is known."""
        if self.amplitudes is None:
            return self.bits
        return (
            int(np.abs(self.amplitudes).argmax())
            if np.count_nonzero(self.amplitudes) == 1
            else None
        )

    @property
    def simulation_error(self) -> float:
        """An allowance for the rounding in `unit_vector`, where that comes from simulated gates.

        It includes the gates' own `error`, which a change of variables would lose with the gates.
        """
        if self.bits is not None or not self.operations:
            return 0.0
        return 4 * EPSILON * len(self.operations) + self.error

    def is_same(self, other: State) -> bool:
        """Return whether both states were given by the same vector, or by the same gates."""
        if self.amplitudes is not None and other.amplitudes is not None:
            return np.array_equal(self.vector, other.vector)
        pairs = zip(self.operations, other.operations, strict=False)
        both_circuits = self.amplitudes is other.amplitudes
        alike = all(qml.equal(*pair, rtol=0, atol=0) for pair in pairs)
        # Gates that were made unitary may agree, though the given ones did not.
        alike &= self.error == other.error
        return both_circuits and alike and len(self.operations) == len(other.operations)

    @property
    def vector(self) -> Array:
        """The amplitudes of the state, with its norm."""
        return self.norm * self.unit_vector


@dataclass(frozen=True, eq=False, kw_only=True)
class StateWithWord(State):
    """The state of a circuit with one Pauli word inserted between two of its gates.

    The derivative of u₀ by a gate's angle is a sum of such states.

    Attributes:
        original: the `operations` of the state without the word.
        before, after: the gates on either side of the word, which together equal `original`.
        word: the word's bit masks x and z.
    """

    original: tuple[qml.operation.Operator, ...]
    before: tuple[qml.operation.Operator, ...]
    after: tuple[qml.operation.Operator, ...]
    word: tuple[int, int]


def read_state(name: str, value: Any) -> GivenState:
    """Check a user's state by itself, before the register is known."""
    if isinstance(value, str):
        if not value or set(value) - {"0", "1"}:
            raise InputError(f"{name} is {value!r}; a bit string holds only 0s and 1s, as in '01'.")
        return value
    if (operations := listed_operations(value)) is not None:
        return recording_of(name, operations)
    if is_function(name, value):
        return record(name, value)
    return read_vector(name, value, "a vector, a bit string, operations or a quantum function")


def require_no_occupations(name: str, given: GivenState, qubits: int) -> None:
    """Refuse a vector that looks like a list of occupations, with a 0 or a 1 for each qubit.

    `qml.qchem.hf_state` returns such a list, which is easily mistaken for amplitudes.
    """
    if isinstance(given, np.ndarray) and len(given) == qubits and np.isin(given, (0, 1)).all():
        raise InputError(
            f"{name} has a 0 or a 1 for each of {qubits} qubits, as qml.qchem.hf_state gives, but "
            f"a vector holds 2^{qubits} amplitudes. For that basis state, give "
            f"qml.BasisState({name}, wires=range({qubits}))."
        )


def read_vector(
    name: str, value: Any, expected: str = "a vector", wires: Sequence[Hashable] | None = None
) -> Array:
    """Check a vector, which may also be a row or a column. `wires` orders a state of qubits."""
    value = native_vector(name, value, wires)
    if not sp.issparse(value):
        value = numeric_array(name, value, expected)
    shape = value.shape
    if not shape or 0 in shape or (len(shape) > 1 and sorted(shape)[:-1] != [1]):
        raise InputError(f"{name} has shape {shape}; give {expected}.")
    if max(shape) > 2**MAX_VECTOR_QUBITS:
        raise LimitError(
            f"{name} has {max(shape):,} entries, and the limit for a vector is "
            f"2^{MAX_VECTOR_QUBITS}. Give a bit string or a quantum function."
        )
    vector = (value.toarray() if sp.issparse(value) else value).astype(complex).ravel()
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
        with unrecorded():
            flips = tuple(qml.X(wire) for wire, bit in enumerate(given) if bit == "1")
        return State(register.qubits, 1.0, operations=flips)
    operations = tuple(op.map_wires(register.positions) for op in given.operations)
    state = State(register.qubits, 1.0, operations=operations, error=given.error)
    if register.dimension < register.size:
        beyond = scipy.linalg.norm(state.unit_vector[register.dimension :])
        if beyond > given.tolerance:
            raise InputError(
                f"{name} prepares amplitudes of norm {beyond:.3g} beyond the problem's dimension "
                f"{register.dimension}. Leave those at zero, or give a vector."
            )
        # The padding never mixes with the rest, so it enters an answer only through its square.
        return replace(state, error=given.error + float(beyond) ** 2)
    return state
