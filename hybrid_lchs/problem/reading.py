"""Matrices and PennyLane operators, checked and brought to one form."""

from __future__ import annotations

import operator as arithmetic
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property, reduce
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
import scipy.sparse as sp

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.problem.foreign import Sentence, native_operator
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS, Register
from hybrid_lchs.problem.values import numeric_array, require_finite, rounding_tolerance

Given: TypeAlias = "sp.csr_array | qml.operation.Operator | Sentence"

_MAX_DENSE_WIRES = 12
_PRIME = 1_000_003


class Operator:
    """An operator on a padded register, as a Pauli sum or a sparse matrix on demand."""

    def __init__(self, form: PauliSum | sp.csr_array, lost: float = 0.0) -> None:
        self.form, self._lost = form, lost

    @property
    def lost(self) -> float:
        """A bound on the norm of the entries' errors, if they have passed through a Pauli sum.

        Each of a transform's n stages rounds, on the way there and back.
        """
        if not isinstance(form := self.form, PauliSum):
            return self._lost
        return self._lost + 2 * (form.qubits + 1) * EPSILON * self.norm_bound

    @property
    def norm_bound(self) -> float:
        """At least the norm: the sum of the sizes of the coefficients, or of a row or a column."""
        if isinstance(form := self.form, PauliSum):
            return float(np.abs(form.coefficients).sum())
        return max(float(abs(form).sum(axis=axis).max()) for axis in (0, 1))

    @cached_property
    def paulis(self) -> PauliSum:
        return self.form if isinstance(self.form, PauliSum) else PauliSum.from_matrix(self.form)

    @cached_property
    def sparse(self) -> sp.csr_array:
        return self.form.sparse() if isinstance(self.form, PauliSum) else self.form

    def entries(self) -> tuple[Array, Array]:
        """The stored numbers, after a label for the place of each, at no cost in conversion."""
        form = self.form
        if isinstance(form, PauliSum):
            first, second, values = form.x, form.z, form.coefficients
        else:
            table = form.tocoo()
            first, second, values = table.row, table.col, table.data
        return (first % _PRIME).astype(np.int64) * _PRIME + (second % _PRIME).astype(int), values

    @classmethod
    def identity(cls, qubits: int) -> Operator:
        return cls(PauliSum.of(qubits, [(0, 0, 1)]))

    def less(self, number: float) -> Operator:
        """This operator less a multiple of the identity."""
        form = self.form
        if isinstance(form, PauliSum):
            return Operator(form + PauliSum.of(form.qubits, [(0, 0, -number)]), self.lost)
        return Operator(sp.csr_array(form - number * sp.eye_array(form.shape[0])), self.lost)

    def plus_i_times(self, other: Operator) -> Operator:
        if isinstance(self.form, PauliSum) and isinstance(other.form, PauliSum):
            return Operator(self.form + 1j * other.form)
        return Operator(self.sparse + 1j * other.sparse, self.lost + other.lost)

    def hermitian(self, name: str, tolerance: float) -> Operator:
        """This operator less its rounding errors, if it is Hermitian to a relative `tolerance`."""
        form = self.form
        if isinstance(form, PauliSum):
            entries, skew = form.coefficients, form.coefficients.imag
            cleaned = form.with_coefficients(entries.real).nonzero()
        else:
            entries, skew = form.data, ((form - form.conj().T) / 2).data
            cleaned = sp.csr_array((form + form.conj().T) / 2)
        excess = np.abs(skew).max(initial=0)
        if excess > tolerance * np.abs(entries).max(initial=0):
            raise InputError(
                f"{name} is not Hermitian: its anti-Hermitian part has entries up to "
                f"{excess:.3g}. Give (M + M†)/2, or real coefficients in a Pauli sum."
            )
        return Operator(cleaned, self._lost)


def read_operator(name: str, value: Any) -> Given:
    """Check a user's operator by itself, before the register is known. It keeps its precision."""
    value = native_operator(name, value)
    if isinstance(value, qml.pauli.PauliWord):
        value = qml.pauli.PauliSentence({value: 1.0})
    if isinstance(value, qml.pauli.PauliSentence):
        return Sentence(value, tuple(dict.fromkeys(wire for word in value for wire in word)))
    if isinstance(value, qml.operation.Operator | Sentence):
        return value
    return _checked_matrix(name, value)


def _checked_matrix(name: str, value: Any) -> sp.csr_array:
    if not sp.issparse(value):
        value = numeric_array(name, value, "a square matrix or a PennyLane operator")
    if value.ndim != 2 or value.shape[0] != value.shape[1] or value.shape[0] == 0:
        raise InputError(f"{name} has shape {value.shape}; give a square matrix, at least 1 × 1.")
    if value.shape[0] > 2**MAX_VECTOR_QUBITS:
        raise LimitError(
            f"{name} has dimension {value.shape[0]:,}, and the limit for a matrix is "
            f"2^{MAX_VECTOR_QUBITS}. Give it as a sum of Pauli operators."
        )
    # Sparse arrays have no half precision, and integers are exact.
    kind = np.result_type(value.dtype, np.complex64) if value.dtype.kind in "fc" else complex
    matrix = sp.csr_array(value.astype(kind))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    require_finite(name, matrix.data)
    return matrix


def place_operator(name: str, given: Given, register: Register) -> Operator:
    """Put a checked operator on the register."""
    if isinstance(given, (qml.operation.Operator, Sentence)):
        paulis = _to_paulis(name, given, register)
        require_finite(name, paulis.coefficients)
        return Operator(paulis)
    if given.shape[0] != register.dimension:
        raise InputError(
            f"{name} has dimension {given.shape[0]:,}, but the problem has dimension "
            f"{register.dimension:,}. Give a matrix of that size, or use "
            "qml.Hermitian(matrix, wires) for one that acts on some of the wires."
        )
    given = given.astype(complex, copy=False)
    if padding := register.size - register.dimension:
        # The mean of the diagonal lies in the numerical range, so it widens no window.
        filler = given.diagonal().mean() * sp.eye_array(padding)
        given = sp.csr_array(sp.block_diag([given, filler]))
    return Operator(given)


def read_hermitian(name: str, value: Any, register: Register) -> Operator:
    """Check a Hermitian operator and put it on the problem's register."""
    given = read_operator(name, value)
    operator = place_operator(name, given, register)
    return operator.hermitian(name, rounding_tolerance(_numbers_in(given)))


def _numbers_in(given: Given) -> Iterable[Any]:
    if isinstance(given, Sentence):
        return given.terms.values()
    return [given] if sp.issparse(given) else given.data


def _to_paulis(name: str, op: qml.operation.Operator | Sentence, register: Register) -> PauliSum:
    qubits = register.qubits
    wires = register.indices(name, op.wires)
    terms = op.terms if isinstance(op, Sentence) else op.pauli_rep
    if terms is not None:
        bit = {label: 1 << (qubits - 1 - w) for label, w in zip(op.wires, wires, strict=True)}
        return PauliSum.of(
            qubits,
            (
                (
                    sum(bit[label] for label, letter in word.items() if letter in "XY"),
                    sum(bit[label] for label, letter in word.items() if letter in "ZY"),
                    _scalar(name, coefficient),
                )
                for word, coefficient in terms.items()
            ),
        )
    # Going part by part keeps every matrix as small as one factor's own wires.
    if isinstance(op, qml.ops.SProd):
        return _scalar(name, op.scalar) * _to_paulis(name, op.base, register)
    if isinstance(op, qml.ops.Sum | qml.ops.Prod):
        join = arithmetic.add if isinstance(op, qml.ops.Sum) else arithmetic.matmul
        return reduce(join, (_to_paulis(name, part, register) for part in op.operands))
    if (matrix := _matrix_of(name, op)) is not None:
        small = _checked_matrix(name, matrix).astype(complex)
        return PauliSum.from_matrix(small).embedded(wires, qubits)
    return _from_base(name, op, register)


def _matrix_of(name: str, op: qml.operation.Operator) -> Any:
    """The operator's matrix on its own wires, or None if it has none of a workable size."""
    if op.has_sparse_matrix and len(op.wires) <= MAX_VECTOR_QUBITS:
        # Powers promise a sparse matrix that they cannot always give.
        with suppress(qml.exceptions.SparseMatrixUndefinedError, ValueError):
            return op.sparse_matrix()
    if not op.has_matrix or len(op.wires) > _MAX_DENSE_WIRES:
        return None
    try:
        return op.matrix()
    except (qml.exceptions.OperatorPropertyUndefined, np.linalg.LinAlgError) as error:
        raise InputError(
            f"{name} holds {op.name}, whose matrix cannot be formed ({error!r}). Check that "
            "whatever is inverted has an inverse."
        ) from None


def _from_base(name: str, op: qml.operation.Operator, register: Register) -> PauliSum:
    """An adjoint or a whole power, from the Pauli sum of its base."""
    if isinstance(op, qml.ops.Adjoint):
        return _to_paulis(name, op.base, register).adjoint()
    if isinstance(op, qml.ops.Pow) and op.z >= 0 and op.z == int(op.z):
        factors = [_to_paulis(name, op.base, register)] * int(op.z)
        return reduce(arithmetic.matmul, factors, PauliSum.of(register.qubits, [(0, 0, 1)]))
    raise InputError(
        f"{name} holds {op.name} on {len(op.wires)} wires, which has no Pauli form and no matrix "
        "of a workable size. Write it with Pauli operators or small matrices."
    )


def _scalar(name: str, value: Any) -> complex:
    if np.ndim(value):
        raise InputError(f"{name} has an array as a coefficient; give one number for each term.")
    return complex(value)
