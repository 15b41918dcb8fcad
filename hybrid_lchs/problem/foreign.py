"""Converts operators and states of QuTiP, Qiskit, SciPy and `qml.fermi` to the forms used here.

QuTiP and Qiskit are not imported here: if one of their objects exists, they are loaded already.
"""

import sys
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.common.libraries import is_instance
from hybrid_lchs.problem.register import MAX_QUBITS
from hybrid_lchs.problem.values import numeric_array

# A LinearOperator is read by one product for each column, so the time is quadratic.
_MOST_COLUMNS = 2**15
_ENTRIES_PER_PRODUCT = 2**22
_MOST_ENTRIES = 2**26

_QISKIT = "qiskit.quantum_info"
_QISKIT_PAULIS = ("SparsePauliOp", "Pauli", "SparseObservable")
_FERMIONIC = qml.FermiWord | qml.FermiSentence
_BOSONIC = qml.BoseWord | qml.BoseSentence


class Sentence(NamedTuple):
    """A Pauli sum with its wires, which may include some that no word acts on."""

    terms: qml.pauli.PauliSentence
    wires: tuple[Hashable, ...]


def is_foreign(value: Any) -> bool:
    """Return whether `value` is one operator or state, though it may be callable or iterable."""
    return (
        isinstance(value, LinearOperator | _FERMIONIC | _BOSONIC)
        or is_instance(value, "qutip", "Qobj")
        or is_instance(value, _QISKIT, *_QISKIT_PAULIS, "Operator", "Statevector")
    )


def is_function(name: str, value: Any) -> bool:
    """Return whether `value` is a function to call, and not an operator that is callable."""
    if not callable(value) or is_foreign(value):
        return False
    if isinstance(value, qml.pulse.ParametrizedHamiltonian):
        raise InputError(f"{name} still needs its parameters; give lambda t: H(params, t).")
    acts_as_operator = any(hasattr(type(value), a) for a in ("__array__", "__matmul__", "matvec"))
    if acts_as_operator and not is_instance(value, "qutip", "QobjEvo"):
        raise InputError(
            f"{name} is a {type(value).__name__}, which could be an operator or a function. Give "
            "its matrix or vector, or wrap it in a lambda if it is to be called."
        )
    return True


def native_operator(name: str, value: Any) -> Any:
    """Convert another library's operator to a matrix or an operator on wires, or else return it."""
    if isinstance(value, LinearOperator):
        return _columns_of(name, value)
    if isinstance(value, _FERMIONIC):
        return _jordan_wigner(name, value)
    if isinstance(value, _BOSONIC):
        raise InputError(
            f"{name} is a {type(value).__name__}, which has no form on qubits until you choose how "
            f"many levels each mode keeps. Give qml.binary_mapping({name.split()[0]}, n_states=d) "
            "for d levels, or qml.unary_mapping, and use the same mapping for all operators."
        )
    if is_instance(value, "qutip", "Qobj"):
        return value.to("csr").data_as("csr_matrix")
    if is_instance(value, _QISKIT, *_QISKIT_PAULIS):
        return _qiskit_sentence(name, value)
    if is_instance(value, _QISKIT, "Operator") and value.num_qubits:
        # Qiskit's matrices have qubit 0 as the lowest bit.
        return qml.SparseHamiltonian(sp.csr_matrix(value.data), range(value.num_qubits)[::-1])
    return value


def native_vector(name: str, value: Any, wires: Sequence[Hashable] | None) -> Any:
    """Convert another library's state to a vector on `wires`. Return anything else unchanged."""
    if is_instance(value, "qutip", "Qobj"):
        if value.shape[1] != 1:
            raise InputError(f"{name} is a Qobj of type {value.type!r}; give a ket.")
        return value.full()
    if is_instance(value, _QISKIT, "Statevector") and value.num_qubits:
        return _qiskit_vector(name, value, wires)
    return value


def _columns_of(name: str, operator: LinearOperator) -> sp.csr_array:
    """Return a `LinearOperator` as a sparse matrix, by applying it to every unit vector."""
    rows, columns = operator.shape
    remedy = "Give it as a sparse matrix."
    if max(rows, columns) > _MOST_COLUMNS:
        raise LimitError(
            f"{name} is a LinearOperator of dimension {max(rows, columns):,}, and the limit is "
            f"{_MOST_COLUMNS:,}, since each column takes a product. {remedy}"
        )
    width, blocks = max(1, _ENTRIES_PER_PRODUCT // max(rows, 1)), []
    for first in range(0, columns, width):
        units = np.eye(columns, min(width, columns - first), -first, dtype=operator.dtype)
        blocks.append(sp.csc_array(operator.matmat(units)))
        if sum(block.nnz for block in blocks) > _MOST_ENTRIES:
            raise LimitError(f"{name} has more than {_MOST_ENTRIES:,} entries. Use a sparser one.")
    return sp.csr_array(sp.hstack(blocks)) if blocks else sp.csr_array((rows, 0))


def _jordan_wigner(name: str, operator: qml.FermiWord | qml.FermiSentence) -> Sentence:
    """Map a fermionic operator to qubits, with orbital i on wire i, and |1⟩ for an occupied one.

    It goes word by word, since PennyLane drops a sentence's terms below 1e-16, whatever their unit.
    """
    words = {operator: 1.0} if isinstance(operator, qml.FermiWord) else operator
    orbitals = 1 + max((orbital for word in words for _, orbital in word), default=-1)
    if orbitals > MAX_QUBITS:
        raise LimitError(
            f"{name} has {orbitals:,} orbitals, and the limit is {MAX_QUBITS:,}. Use fewer."
        )
    terms = qml.pauli.PauliSentence()
    for word, coefficient in words.items():
        for pauli_word, factor in qml.jordan_wigner(word, ps=True).items():
            terms[pauli_word] += factor * coefficient
    return Sentence(terms, tuple(range(orbitals)))


def _qiskit_sentence(name: str, operator: Any) -> Sentence:
    """Convert one of Qiskit's Pauli operators to a Pauli sum, with qubit i on wire i."""
    sparse_sum = sys.modules[_QISKIT].SparsePauliOp
    if is_instance(operator, _QISKIT, "SparseObservable"):
        operator = sparse_sum.from_sparse_observable(operator)
    operator = sparse_sum(operator)
    coefficients = numeric_array(name, operator.coeffs, "numbers for all its parameters")
    terms = qml.pauli.PauliSentence()
    for (letters, qubits, _), size in zip(operator.to_sparse_list(), coefficients, strict=True):
        terms[qml.pauli.PauliWord(dict(zip(qubits, letters, strict=True)))] += size
    return Sentence(terms, tuple(range(operator.num_qubits)))


def _qiskit_vector(name: str, state: Any, wires: Sequence[Hashable] | None) -> Array:
    """Reorder a Qiskit state's amplitudes so that the first of `wires` is the highest bit."""
    qubits = range(state.num_qubits)
    if wires is None or len(wires) != len(qubits):
        wires = qubits  # A wrong length is reported with the vector's dimension.
    if set(wires) != set(qubits):
        raise InputError(
            f"{name} is a Qiskit state, whose qubit i is wire i, but the problem's wires are "
            f"{list(wires)}. Leave out wires=, or give a vector."
        )
    by_qubit = state.data.reshape((2,) * len(qubits)).T
    return np.asarray(by_qubit.transpose(wires).ravel())
