"""Checks the user's operators, and puts them on the problem's register.

`read_operator` checks one by itself, and gives a matrix or an operator on wires, a `Given`.
`place_operator` turns that into an `Operator` on the register. The other readers do both.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
import scipy.linalg
import scipy.sparse as sp

from hybrid_lchs.algebra.decomposition import decompose
from hybrid_lchs.algebra.paulis import PauliSum, total
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, LimitError, hold_fixed, require_untraced
from hybrid_lchs.common.libraries import tracer_of, tracer_within
from hybrid_lchs.problem.foreign import Sentence, is_foreign, native_operator
from hybrid_lchs.problem.operators import MOST_DENSE, Matrix, Operator
from hybrid_lchs.problem.projectors import with_projectors
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS, Register
from hybrid_lchs.problem.spaces import plain_on_vectorised, require_in_space
from hybrid_lchs.problem.values import numeric_array, require_finite, rounding_tolerance

Given: TypeAlias = "Matrix | qml.operation.Operator | Sentence"

# An operator without a Pauli form is converted through its dense matrix, up to this many wires.
_MAX_DENSE_WIRES = 12
# With entries below this, no row sum of a matrix overflows.
_LARGEST_ENTRY = 1e300
# The limits on multiplying out a product or a power of Pauli sums.
_MOST_PRODUCTS, _HIGHEST_POWER = 2**22, 1000
_AS_WHOLE = "If that part is meant, give A = L + iH to hl.Problem, which takes any operator."


def read_operator(name: str, value: Any) -> Given:
    """Check a user's operator by itself, before the register is known. It keeps its precision."""
    _require_unpacked(name, value)
    value = native_operator(name, value)
    if isinstance(value, qml.pauli.PauliWord):
        value = qml.pauli.PauliSentence({value: 1.0})
    if isinstance(value, qml.pauli.PauliSentence):
        value = Sentence(value, tuple(dict.fromkeys(wire for word in value for wire in word)))
    if isinstance(value, qml.operation.Operator | Sentence):
        return value
    return _checked_matrix(name, value)


def square_matrix(name: str, value: Any) -> Any:
    """Return a square sparse matrix or array, without copying it."""
    if not sp.issparse(value):
        value = numeric_array(name, value, "a square matrix or a PennyLane operator")
    if value.ndim != 2 or value.shape[0] != value.shape[1] or value.shape[0] == 0:
        raise InputError(f"{name} has shape {value.shape}; give a square matrix, at least 1 × 1.")
    return value


def _checked_matrix(name: str, value: Any) -> Matrix:
    """Return a complex copy of a finite square matrix, dense if it is small and else sparse."""
    value = square_matrix(name, value)
    if value.shape[0] > 2**MAX_VECTOR_QUBITS:
        raise LimitError(
            f"{name} has dimension {value.shape[0]:,}, and the limit for a matrix is "
            f"2^{MAX_VECTOR_QUBITS}. Give it as a sum of Pauli operators."
        )
    # Sparse arrays have no half precision, and integers are exact.
    kind = np.result_type(value.dtype, np.complex64) if value.dtype.kind in "fc" else complex
    if value.shape[0] <= MOST_DENSE:
        dense = np.array(value.astype(kind).toarray() if sp.issparse(value) else value, dtype=kind)
        _require_in_range(name, dense)
        return dense
    matrix = sp.csr_array(value.astype(kind))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    _require_in_range(name, matrix.data)
    return matrix


def _require_in_range(name: str, entries: Array) -> None:
    """Refuse entries that are not finite, or so large that their sums could overflow."""
    if not np.abs(entries).max(initial=0) < np.float64(_LARGEST_ENTRY):
        require_finite(name, entries)
        raise LimitError(f"{name} has entries past {_LARGEST_ENTRY:g}. Scale it down.")


def place_operator(name: str, given: Given, register: Register) -> Operator:
    """Put a checked operator on the register."""
    if isinstance(given, (qml.operation.Operator, Sentence)):
        if register.space is not None and register.space.is_vectorised:
            raise plain_on_vectorised(name, register.space)
        with np.errstate(over="ignore", invalid="ignore"):
            operator = _to_paulis(name, given, register)
        _require_in_range(name, operator.paulis.coefficients)
        return operator
    if given.shape[0] != register.dimension:
        is_on_wires = register.dimension == register.size and not register.size % given.shape[0]
        other_way = ", or use qml.Hermitian(matrix, wires) for one that acts on some of the wires"
        raise InputError(
            f"{name} has dimension {given.shape[0]:,}, but the problem has dimension "
            f"{register.dimension:,}. Give a matrix of that size{other_way * is_on_wires}."
        )
    given = given.astype(complex, copy=False)
    if padding := register.size - register.dimension:
        # The mean of the diagonal lies in the numerical range, so it widens no window.
        filler = np.full(padding, given.diagonal().mean())
        if isinstance(given, np.ndarray):
            return Operator(scipy.linalg.block_diag(given, np.diag(filler)))
        return Operator(sp.csr_array(sp.block_diag([given, sp.diags_array(filler)])))
    return Operator(given)


def read_any_operator(name: str, value: Any, register: Register) -> Operator:
    """Check an operator, and put it on the problem's register."""
    require_in_space(name, value, register.space)
    given = read_operator(name, value)
    if tracer_within(numbers := list(_numbers_in(given))):
        for number in numbers:
            hold_fixed(name, number)
    return place_operator(name, given, register)


def read_hermitian(
    name: str, value: Any, register: Register, tolerance: float = 0.0, remedy: str = _AS_WHOLE
) -> Operator:
    """Check a Hermitian operator, and put it on the problem's register.

    It may be off by its type's rounding, or by a relative `tolerance`. That part is removed, and
    counted in the operator's `error`.
    """
    kept, removed = _hermitian_part(name, value, register, tolerance, remedy)
    return Operator(kept.form, kept.error + removed)


def read_observable(name: str, value: Any, register: Register) -> Operator:
    """Check an observable, and put it on the problem's register.

    An anti-Hermitian part within rounding is removed. It could only add to the imaginary part of
    the answer, so it is no error.
    """
    if isinstance(value, qml.measurements.MeasurementProcess):
        value = _measured_operator(name, value)
    _require_unpacked(name, value)
    if isinstance(value, list | tuple) and any(map(_is_operator, value)):
        raise InputError(
            f"{name} is a list of operators. Give one here, or give the list to "
            "hl.sweep(problem, observables, [t]), which shares shots between them."
        )
    remedy = (
        "The mean of such an M is complex. Estimate the Hermitian parts R = (M + M†)/2 and "
        "S = (M − M†)/2i, as by hl.sweep(problem, [R, S], [t]), and join them as ⟨R⟩ + i⟨S⟩."
    )

    def read(operator: Any) -> Operator:
        return _hermitian_part(name, operator, register, 0.0, remedy)[0]

    return with_projectors(name, value, register, read) or read(value)


def _measured_operator(name: str, measurement: qml.measurements.MeasurementProcess) -> Any:
    """Return the O of `qml.expval(O)`, and refuse any other measurement."""
    if isinstance(measurement, qml.measurements.ExpectationMP) and measurement.obs is not None:
        return measurement.obs
    raise InputError(
        f"{name} is {measurement}, and only qml.expval(O) is taken. For probabilities use "
        "hl.profile, and for a variance give O and O @ O to hl.sweep."
    )


def _require_unpacked(name: str, value: Any) -> None:
    """Refuse the pair (operator, number of qubits) that PennyLane's chemistry functions return."""
    match value:
        case (qml.operation.Operator(), Integral()):
            raise InputError(
                f"{name} is a pair of an operator and a number, as qml.qchem.molecular_hamiltonian "
                "returns. Unpack it, as in H, qubits = ..., and give H."
            )


def _is_operator(value: Any) -> bool:
    """Return whether an entry of a list is an operator, and not a row of a matrix."""
    kinds = qml.operation.Operator | qml.pauli.PauliWord | qml.pauli.PauliSentence
    kinds |= qml.measurements.MeasurementProcess
    return isinstance(value, kinds) or is_foreign(value) or getattr(value, "ndim", None) == 2


def _hermitian_part(
    name: str, value: Any, register: Register, tolerance: float, remedy: str
) -> tuple[Operator, float]:
    """Split an operator into Hermitian R and S as R + iS, and return R and a bound on ‖S‖.

    The operator is refused if S is larger than `tolerance` or rounding explains.
    """
    require_in_space(name, value, register.space)
    given = read_operator(name, value)
    require_untraced(name, list(_numbers_in(given)))
    operator = place_operator(name, given, register)
    if isinstance(form := operator.form, np.ndarray) and (form == form.conj().T).all():
        return operator, 0.0
    kept, removed = operator.hermitian_parts()
    excess, size = (np.abs(each.entries()[2]).max(initial=0) for each in (removed, operator))
    if excess > max(tolerance, rounding_tolerance(_numbers_in(given))) * size:
        raise InputError(
            f"{name} is not Hermitian: its anti-Hermitian part has entries up to {excess:.3g}. "
            + remedy
        )
    return kept, removed.norm_bound


def _numbers_in(given: Given) -> Iterable[Any]:
    """Return the coefficients, parameters or matrices that an operator holds."""
    if isinstance(given, Sentence):
        return given.terms.values()
    return given.data if isinstance(given, qml.operation.Operator) else [given]


def _to_paulis(name: str, op: qml.operation.Operator | Sentence, register: Register) -> Operator:
    """Convert a PennyLane operator to a Pauli sum, with the error of decomposing its matrices."""
    qubits = register.qubits
    wires = register.indices(name, op.wires)
    terms = op.terms if isinstance(op, Sentence) else op.pauli_rep
    if terms is not None:
        bit = {label: 1 << (qubits - 1 - w) for label, w in zip(op.wires, wires, strict=True)}
        words = (
            (
                sum(bit[label] for label, letter in word.items() if letter in "XY"),
                sum(bit[label] for label, letter in word.items() if letter in "ZY"),
                _scalar(name, coefficient),
            )
            for word, coefficient in terms.items()
        )
        return Operator(PauliSum.of(qubits, words))
    # Going part by part keeps every matrix as small as one factor's own wires.
    if isinstance(op, qml.ops.SProd):
        scalar, base = _scalar(name, op.scalar), _to_paulis(name, op.base, register)
        return Operator(scalar * base.paulis, abs(scalar) * base.error)
    if isinstance(op, qml.ops.Sum):
        parts = [_to_paulis(name, part, register) for part in op.operands]
        return Operator(total([part.paulis for part in parts]), sum(part.error for part in parts))
    if isinstance(op, qml.ops.Prod):
        return _product(name, [_to_paulis(name, part, register) for part in op.operands])
    if (matrix := _matrix_of(name, op)) is not None:
        small, dropped = decompose(_checked_matrix(name, matrix).astype(complex))
        return Operator(small.embedded(wires, qubits), dropped)
    return _from_base(name, op, register)


def _product(name: str, factors: Sequence[Operator]) -> Operator:
    """Multiply the factors out, unless that gives too many terms."""
    # Factors on separate wires never merge their terms, so their count is known at once.
    terms, used = 1, 0
    for factor in factors:
        terms *= len(factor.paulis) if not used & factor.paulis.support else 1
        used |= factor.paulis.support
    left, *others = factors
    for right in others:
        if max(terms, len(left.paulis) * len(right.paulis)) > _MOST_PRODUCTS:
            raise LimitError(
                f"{name} holds a product with more than {_MOST_PRODUCTS:,} Pauli terms. Write it "
                "with fewer factors that are sums."
            )
        error = left.error * (right.norm_bound + right.error) + left.norm_bound * right.error
        left = Operator(left.paulis @ right.paulis, error)
    return left


def _matrix_of(name: str, op: qml.operation.Operator) -> Any:
    """Return the operator's matrix on its own wires, or None if it has none of a workable size."""
    require_untraced(name, op.data)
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


def _from_base(name: str, op: qml.operation.Operator, register: Register) -> Operator:
    """Convert an adjoint or an integer power to a Pauli sum, through that of its base."""
    if isinstance(op, qml.ops.Adjoint):
        base = _to_paulis(name, op.base, register)
        return Operator(base.paulis.adjoint(), base.error)
    if isinstance(op, qml.ops.Pow) and 0 <= op.z <= _HIGHEST_POWER and op.z == int(op.z):
        factors = [_to_paulis(name, op.base, register)] * int(op.z)
        return _product(name, [Operator.identity(register.qubits), *factors])
    raise InputError(
        f"{name} holds {op.name} on {len(op.wires)} wires, which has no Pauli form and no matrix "
        "of a workable size. Write it with Pauli operators or small matrices."
    )


def _scalar(name: str, value: Any) -> complex:
    """Return one coefficient of a PennyLane operator as a plain complex number."""
    if np.ndim(value):
        raise InputError(f"{name} has an array as a coefficient; give one number for each term.")
    try:
        return complex(value.item() if tracer_of(value) else value)
    except OverflowError:
        raise InputError(f"{name} has a coefficient too large for a float. Scale it.") from None
