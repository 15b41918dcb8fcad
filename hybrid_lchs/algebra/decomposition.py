"""From a matrix to a Pauli sum.

PennyLane's own decomposition is slow on sparse matrices, and drops small coefficients uncounted.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.paulis import POWERS_OF_I, PauliSum, walsh_hadamard, weight
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import LimitError

_MAX_TABLE_ENTRIES = 2**25
# `sampled_terms` finds the bit-flip patterns from the first number of entries, and counts the terms
# of the second number of patterns.
_SAMPLED_ENTRIES, _SAMPLED_PATTERNS = 2**18, 24
# Rounding leaves terms far below this share of the largest entry.
_CLEAR_TERM = 1e-12


class Decomposition(NamedTuple):
    """A matrix as a Pauli sum, and a bound on the norm of the terms that were left out."""

    paulis: PauliSum
    dropped: float


def decompose(matrix: sp.csr_array | Array, keep_all: bool = False) -> Decomposition:
    """Write a 2ⁿ × 2ⁿ matrix as a Pauli sum, by one Walsh–Hadamard transform per bit-flip pattern.

    Unless `keep_all`, a term is left out if it is below the rounding of its pattern's largest.
    Such a term is mostly made by the transform itself, and would cost gates for nothing.
    """
    size = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        rows, columns = np.nonzero(matrix)
        entries = matrix[rows, columns]
    else:
        listed = matrix.tocoo()
        rows, columns, entries = listed.row, listed.col, listed.data
    flips = rows ^ columns
    patterns = np.flatnonzero(np.bincount(flips))
    _require_few_terms(size, len(patterns))
    table = np.zeros((len(patterns), size), dtype=complex)
    table[np.searchsorted(patterns, flips), columns] = entries / size
    table, dropped = walsh_hadamard(table), 0.0
    if not keep_all:
        parts = table.view(float).reshape(len(patterns), size, 2)
        sizes = np.abs(parts)
        is_noise = sizes <= EPSILON * sizes.max(axis=1, keepdims=True)
        dropped, parts[is_noise] = float(sizes[is_noise].sum()), 0
    pattern, z = np.nonzero(table)
    x = patterns[pattern].astype(np.int64)
    coefficients = table[pattern, z] * POWERS_OF_I[-weight(x & z) % 4]
    return Decomposition(PauliSum(size.bit_length() - 1, x, z, coefficients), dropped)


def sampled_terms(matrix: sp.csr_array) -> int:
    """Return about how many Pauli terms a matrix has at least, from a sample of its entries.

    A dense matrix takes many seconds and gigabytes to decompose in full.
    """
    size, rng = matrix.shape[0], np.random.default_rng(0)
    if not matrix.nnz:
        return 0
    places = rng.integers(matrix.nnz, size=min(_SAMPLED_ENTRIES, 4 * matrix.nnz))
    rows = np.searchsorted(matrix.indptr, places, side="right") - 1
    patterns, points = np.unique(rows ^ matrix.indices[places]), np.arange(size)
    drawn = rng.choice(patterns, _SAMPLED_PATTERNS)
    table = np.array([matrix[points, points ^ pattern] for pattern in drawn])
    is_term = np.abs(walsh_hadamard(table / size)) > _CLEAR_TERM * np.abs(matrix.data[places]).max()
    return int(len(patterns) * is_term.sum(axis=1).mean())


def _require_few_terms(size: int, patterns: int) -> None:
    """Refuse a matrix of this size whose bit-flip patterns would make too large a table."""
    if patterns * size <= _MAX_TABLE_ENTRIES:
        return
    # Even a tridiagonal matrix has a pattern for each qubit, and one for its diagonal.
    band = size.bit_length()
    reordering_may_help = band * size <= _MAX_TABLE_ENTRIES
    remedy = "Reorder it to a narrow band" if reordering_may_help else "Use a smaller matrix"
    raise LimitError(
        f"A matrix on {band - 1} qubits, whose entries flip {patterns:,} different sets of bits, "
        f"has up to {patterns * size:,} Pauli terms. The limit is {_MAX_TABLE_ENTRIES:,}. "
        f"{remedy}, or give it as a sum of Pauli operators."
    )
