"""Matrices and PennyLane operators, checked and brought to one form."""

from __future__ import annotations

import operator as arithmetic
from functools import cached_property, reduce
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
import scipy.sparse as sp

from hybrid_lchs.arrays import Array
from hybrid_lchs.errors import InputError, LimitError
from hybrid_lchs.problem.paulis import PauliSum
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS, Register

Given: TypeAlias = "sp.csr_array | qml.operation.Operator"

_HERMITIAN_TOLERANCE = 1e-10
_MAX_DENSE_WIRES = 12


class Operator:
    """An operator on a padded register, as a Pauli sum or a sparse matrix on demand."""

    def __init__(self, form: PauliSum | sp.csr_array) -> None:
        self._form = form

    @cached_property
    def paulis(self) -> PauliSum:
        return self._form if isinstance(self._form, PauliSum) else PauliSum.from_matrix(self._form)

    @cached_property
    def sparse(self) -> sp.csr_array:
        return self._form.sparse() if isinstance(self._form, PauliSum) else self._form

    def plus_i_times(self, other: Operator) -> Operator:
        if isinstance(self._form, PauliSum) and isinstance(other._form, PauliSum):
            return Operator(self._form + 1j * other._form)
        return Operator(self.sparse + 1j * other.sparse)

    def hermitian(self, name: str) -> Operator:
        """This operator less its rounding errors, if it is Hermitian."""
        form = self._form
        if isinstance(form, PauliSum):
            entries, skew = form.coefficients, form.coefficients.imag
            cleaned = form.with_coefficients(entries.real).nonzero()
        else:
            entries, skew = form.data, ((form - form.conj().T) / 2).data
            cleaned = sp.csr_array((form + form.conj().T) / 2)
        excess = np.abs(skew).max(initial=0)
        if excess > _HERMITIAN_TOLERANCE * np.abs(entries).max(initial=0):
            raise InputError(
                f"{name} is not Hermitian: its anti-Hermitian part has entries up to "
                f"{excess:.3g}. Give (M + M†)/2, or real coefficients in a Pauli sum."
            )
        return Operator(cleaned)


def read_operator(name: str, value: Any) -> Given:
    """Check a user's operator by itself, before the register is known."""
    if isinstance(value, qml.pauli.PauliWord | qml.pauli.PauliSentence):
        value = value.operation()
    if isinstance(value, qml.operation.Operator):
        return value
    if not sp.issparse(value):
        value = numeric_array(name, value, "a square matrix or a PennyLane operator")
    if value.ndim != 2 or value.shape[0] != value.shape[1] or value.shape[0] == 0:
        raise InputError(f"{name} has shape {value.shape}; give a square matrix, at least 1 × 1.")
    if value.shape[0] > 2**MAX_VECTOR_QUBITS:
        raise LimitError(
            f"{name} has dimension {value.shape[0]:,}, and the limit for a matrix is "
            f"2^{MAX_VECTOR_QUBITS}. Give it as a sum of Pauli operators."
        )
    matrix = sp.csr_array(value.astype(complex))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    require_finite(name, matrix.data)
    return matrix


def place_operator(name: str, given: Given, register: Register) -> Operator:
    """Put a checked operator on the register."""
    if isinstance(given, qml.operation.Operator):
        paulis = _to_paulis(name, given, register)
        require_finite(name, paulis.coefficients)
        return Operator(paulis)
    if given.shape[0] != register.dimension:
        raise InputError(
            f"{name} has dimension {given.shape[0]:,}, but the problem has dimension "
            f"{register.dimension:,}. Give a matrix of that size, or use "
            "qml.Hermitian(matrix, wires) for one that acts on some of the wires."
        )
    if padding := register.size - register.dimension:
        # The mean of the diagonal lies in the numerical range, so it widens no window.
        filler = given.diagonal().mean() * sp.eye_array(padding)
        given = sp.csr_array(sp.block_diag([given, filler]))
    return Operator(given)


def read_hermitian(name: str, value: Any, register: Register) -> Operator:
    """Check a Hermitian operator and put it on the problem's register."""
    return place_operator(name, read_operator(name, value), register).hermitian(name)


def numeric_array(name: str, value: Any, expected: str) -> Array:
    """Convert `value` to a complex array, or say what was expected in its place."""
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them with numbers.")
    try:
        array = np.asarray(value)
        if value is not None and array.dtype.kind in "biufcO":
            return array.astype(complex)
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} is a {type(value).__name__} that is no rectangular array of numbers; "
        f"give {expected}."
    )


def require_finite(name: str, values: Array) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity; give finite numbers only.")


def _to_paulis(name: str, op: qml.operation.Operator, register: Register) -> PauliSum:
    qubits = register.qubits
    wires = register.indices(name, op.wires)
    if op.pauli_rep is not None:
        bit = {label: 1 << (qubits - 1 - w) for label, w in zip(op.wires, wires, strict=True)}
        return PauliSum.of(
            qubits,
            (
                (
                    sum(bit[label] for label, letter in word.items() if letter in "XY"),
                    sum(bit[label] for label, letter in word.items() if letter in "ZY"),
                    _scalar(name, coefficient),
                )
                for word, coefficient in op.pauli_rep.items()
            ),
        )
    # Going part by part keeps every matrix as small as one factor's own wires.
    if isinstance(op, qml.ops.SProd):
        return _scalar(name, op.scalar) * _to_paulis(name, op.base, register)
    if isinstance(op, qml.ops.Sum | qml.ops.Prod):
        join = arithmetic.add if isinstance(op, qml.ops.Sum) else arithmetic.matmul
        return reduce(join, (_to_paulis(name, part, register) for part in op.operands))
    matrix = read_operator(name, _matrix_of(name, op))
    return PauliSum.from_matrix(matrix).embedded(wires, qubits)


def _matrix_of(name: str, op: qml.operation.Operator) -> Any:
    if op.has_sparse_matrix and len(op.wires) <= MAX_VECTOR_QUBITS:
        return op.sparse_matrix()
    if op.has_matrix and len(op.wires) <= _MAX_DENSE_WIRES:
        return op.matrix()
    raise InputError(
        f"{name} holds {op.name} on {len(op.wires)} wires, which has no Pauli form and no matrix "
        "of a workable size. Write it with Pauli operators or small matrices."
    )


def _scalar(name: str, value: Any) -> complex:
    if np.ndim(value):
        raise InputError(f"{name} has an array as a coefficient; give one number for each term.")
    return complex(value)
