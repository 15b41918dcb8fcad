"""The matrix A of a master equation, which acts on the entries of ρ, row after row."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.paulis import PauliSum, total
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.equation import Timed
from hybrid_lchs.problem.operators import MOST_DENSE, Matrix, Operator
from hybrid_lchs.problem.register import qubits_for, require_vectors

# Building a generator of either size takes about a gigabyte.
_MOST_ENTRIES, _MOST_PRODUCTS = 2**25, 2**23
# Sparse sums take more memory than a full table once one entry in so many is not zero.
_FULL = 4


@np.errstate(over="ignore", invalid="ignore")
def vectorised(H: Timed[Operator], jumps: Sequence[Timed[Operator]], time: float) -> Operator:
    """Return A = D ⊗ I + I ⊗ conj D − Σ J ⊗ conj J at `time`, where D = iH + ½ Σ J†J.

    Pauli sums stay Pauli sums. If the user gave any matrix, the result is a matrix.
    """
    operators = [each.at(time) for each in (H, *jumps)]
    forms: list[Any] = [operator.form for operator in operators]
    is_paulis = all(isinstance(form, PauliSum) for form in forms)
    A = _as_paulis(*forms) if is_paulis else _as_matrix(*(each.matrix for each in operators))
    # An error δ in H moves A by at most 2δ, and one in J by 4δ‖J‖.
    of_jumps = (4 * J.norm_bound * J.matrix_error for J in operators[1:] if J.matrix_error)
    if not np.isfinite(Operator(A).norm_bound):
        raise LimitError("The squares of the jumps pass the largest float. Scale them down.")
    return Operator(A, 2 * operators[0].matrix_error + sum(of_jumps))


def dissipator(jump: PauliSum) -> PauliSum:
    """Return the part of A that one jump operator makes."""
    return _as_paulis(PauliSum.of(jump.qubits, []), jump)


def commutation(H: PauliSum) -> PauliSum:
    """Return the part of A that H makes, which takes ρ to i[H, ρ]."""
    return _as_paulis(H)


def _as_paulis(H: PauliSum, *jumps: PauliSum) -> PauliSum:
    """Return the A of `vectorised` as a Pauli sum."""
    products = sum(len(J) ** 2 for J in jumps)
    if products > _MOST_PRODUCTS:
        raise LimitError(
            f"The jumps give {products:,} products of Pauli terms, and the limit is "
            f"{_MOST_PRODUCTS:,}. Use jumps with fewer terms, or give small ones as matrices."
        )
    one = PauliSum.of(H.qubits, [(0, 0, 1)])
    drift = total([1j * H, *(0.5 * (J.adjoint() @ J) for J in jumps)])
    gains = [-1 * J.tensor(J.conj()) for J in jumps]
    return total([drift.tensor(one) + one.tensor(drift.conj()), *gains])


def _as_matrix(H: Matrix, *jumps: Matrix) -> Matrix:
    """Return the A of `vectorised` as a matrix, which is dense only if it is small."""
    size = H.shape[0]
    require_vectors(2 * qubits_for(size), "A density matrix")
    tensor: Callable[[Matrix, Matrix], Matrix]
    if size * size <= MOST_DENSE:
        one, tensor = np.eye(size), np.kron
    else:
        H, jumps = sp.csr_array(H), tuple(map(sp.csr_array, jumps))
        one, tensor = sp.eye_array(size), partial(sp.kron, format="csr")
    # A sparse array's `size` counts only its stored entries.
    _require_few_entries(max((J.size**2 for J in jumps), default=0))
    drift = reduce(add, (0.5 * (J.conj().T @ J) for J in jumps), 1j * H)
    _require_few_entries(2 * size * drift.size)
    if sp.issparse(drift) and size**4 <= min(_MOST_ENTRIES, _FULL * sum(J.size**2 for J in jumps)):
        return _filled(*(sp.csr_array(each).toarray() for each in (drift, *jumps)))
    A = tensor(drift, one) + tensor(one, drift.conj())
    for J in jumps:
        A = A - tensor(J, J.conj())
        _require_few_entries(A.size)
    return A


def _filled(drift: Array, *jumps: Array) -> Matrix:
    """Return a nearly full A from its D, the `drift`, and the jump operators.

    It is built in place, one row of ρ at a time, in a third of the memory that sparse sums take.
    """
    size, one = len(drift), np.eye(len(drift))
    table = np.empty((size, size, size * size), dtype=complex)
    for row, block in enumerate(table):
        block[:] = np.kron(drift[[row]], one) + np.kron(one[[row]], drift.conj())
        for J in jumps:
            block -= np.kron(J[[row]], J.conj())
    columns = np.arange(size * size + 1, dtype=np.int32)
    A = sp.csr_array((table.ravel(), np.tile(columns[:-1], size * size), columns * (size * size)))
    A.eliminate_zeros()
    return A


def _require_few_entries(entries: int) -> None:
    if entries > _MOST_ENTRIES:
        raise LimitError(
            f"The master equation's matrix has about {entries:,} entries, and the limit is "
            f"{_MOST_ENTRIES:,}. A jump operator with n entries adds n². Use sparser or smaller "
            "matrices, or Pauli operators."
        )
