"""Upper bounds on the norms of commutators between the components of a generator.

The generator is Σ w_p(t) B_p, with fixed *components* B_p. An operator is held here in the form
that multiplies fastest: a dense matrix on a few qubits, a sparse one for a long sum on up to 18,
and else a Pauli sum. A commutator that is too large to write out is replaced by a bound on its
norm.
"""

from collections.abc import Sequence
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.paulis import PauliSum, sum_of_groups
from hybrid_lchs.algebra.spectra import MOST_MATRICES, matrix_norm, norm_bound
from hybrid_lchs.common.arrays import Array

# Operators are dense matrices up to the first size. Up to the second they are sparse matrices if
# they have more than `_FEW_TERMS`.
_DENSE_QUBITS = 7
_SPARSE_QUBITS = 18
_FEW_TERMS = 300
# The words of two Pauli sums are compared only if they make at most this many pairs.
_MOST_WORD_PAIRS = 2 * 10**7
# A table that would take more operations than this uses products of norms, and no commutators.
_MOST_WORK = 4 * 10**9
# Writing out a commutator of more products, and clustering it, takes a good part of a second.
_MOST_PRODUCTS = 100_000
# The norms of one table together may diagonalise `MOST_MATRICES` clusters. But each norm gets at
# least this many divided by the groups, which covers the kinds of cluster along a uniform chain.
_MATRICES_TIMES_GROUPS = 72

TELESCOPED_SHARES = (0, 1 / 24, 1 / 16, 1 / 12)
"""The values of λ at which a telescoped bound is tried."""


def pair_norms(components: PauliSum) -> Array:
    """Return bounds on ‖[B_p, B_q]‖ for p < q, where the B_p are the rows of `components`."""
    count = len(components.coefficients)
    if count**2 * _work(components) > _MOST_WORK:
        norms = _triangle_norms(components)
        return np.triu(2 * np.outer(norms, norms), 1)
    elements = _elements(components, slice(None))
    table, matrices = np.zeros((count, count)), _matrices_each(count**2 / 2, groups=1)
    for p, q in combinations(range(count), 2):
        table[p, q] = _norm(_commutator(elements[p], elements[q]), matrices)
    return table


def splitting_norms(components: PauliSum, groups: Sequence[Array]) -> Array:
    """Return the table T of nested commutator norms that bounds a second-order Trotter step.

    One step under Σ w_p B_p errs by at most Σ |w_p w_q w_r| T[p, q, r], where the B_p are the rows
    of `components`. T sums ‖[S, [S, G]]‖/12 + ‖[G, [G, S]]‖/24 over the groups G, where S is the
    sum of the groups inside G. If that takes too long, products of norms bound the commutators.
    """
    count = len(components.coefficients)
    table = np.zeros((count,) * 3)
    crude = len(groups) * count**3 * _work(components) > _MOST_WORK
    inside, matrices = None, _matrices_each(2 * len(groups) * count**3, len(groups))
    for group in reversed(groups):
        outer = _triangle_norms(components[group]) if crude else _elements(components, group)
        if inside is None:
            inside = outer
            continue
        if crude:
            table += 4 * np.einsum("p,q,r", inside / 12 + outer / 24, inside, outer)
            inside = inside + outer
            continue
        for q, r in product(range(count), repeat=2):
            first = _commutator(inside[q], outer[r])
            for p in range(count):
                table[p, q, r] += _norm(_commutator(inside[p], first), matrices) / 12
                table[p, q, r] += _norm(_commutator(outer[p], first), matrices) / 24
        inside = [a + b for a, b in zip(inside, outer, strict=True)]
    return table


class OuterNorms(NamedTuple):
    """The commutator norms for the outermost group G and the sum S of the others, with K = [G, S].

    Attributes:
        k, g, s: ‖K‖, ‖[G, K]‖ and ‖[S, K]‖.
        gg, gs, ss: ‖[G, [G, K]]‖, ‖[G, [S, K]]‖ and ‖[S, [S, K]]‖.
        leading: a map from λ to ‖[G, K]/24 + [S, K]/12 − λ[G + S, K]‖.
    """

    k: float
    g: float
    s: float
    gg: float
    gs: float
    ss: float
    leading: dict[float, float]


def outer_norms(operator: PauliSum, groups: Sequence[Array]) -> OuterNorms | None:
    """Return the `OuterNorms` of a constant operator, or None if unsplit or too large."""
    if len(groups) < 2 or len(groups) * _work(operator) > _MOST_WORK:
        return None
    (outer,) = _elements(operator, groups[0])
    (inside,) = _elements(sum_of_groups(operator, groups[1:]), slice(None))
    k = _commutator(outer, inside)
    g, s = _commutator(outer, k), _commutator(inside, k)
    if isinstance(g, _OnlyNorm) or isinstance(s, _OnlyNorm):
        return None
    third = _commutator(outer, g), _commutator(outer, s), _commutator(inside, s)
    matrices = _matrices_each(10, len(groups))
    leading = {x: _norm((1 / 24 - x) * g + (1 / 12 - x) * s, matrices) for x in TELESCOPED_SHARES}
    of_k, of_g, of_s, gg, gs, ss = (_norm(each, matrices) for each in (k, g, s, *third))
    return OuterNorms(of_k, of_g, of_s, gg, gs, ss, leading)


class _OnlyNorm(float):
    """A bound on the norm of an operator that is too large to write out, used in its place."""


def _is_sparse(words: PauliSum) -> bool:
    """Return whether operators made of these words are best held as sparse matrices."""
    return _DENSE_QUBITS < words.qubits <= _SPARSE_QUBITS and len(words) > _FEW_TERMS


def _work(words: PauliSum) -> float:
    """Estimate how many operations one commutator and its norm take."""
    if words.qubits <= _DENSE_QUBITS:
        return 8.0**words.qubits + 1e5
    if _is_sparse(words):
        return 10 * min(2.0**words.qubits, len(np.unique(words.x))) ** 2 * 2**words.qubits + 3e6
    return min(len(words) ** 2, _MOST_WORD_PAIRS) + 1e7


def _elements(components: PauliSum, terms: Array | slice) -> Any:
    """Return the rows of `components[terms]`, in the form that multiplies fastest."""
    part = components[terms]
    if part.qubits <= _DENSE_QUBITS:
        return part.dense()
    rows = [part.with_coefficients(row).nonzero() for row in part.coefficients]
    return [row.sparse() for row in rows] if _is_sparse(components) else rows


def _triangle_norms(components: PauliSum) -> Array:
    """Bound each row's norm by the triangle inequality over its bit-flip patterns, or its words."""
    if components.qubits > _SPARSE_QUBITS:
        return np.abs(components.coefficients).sum(axis=1)
    largest = [np.abs(entries).max(axis=1) for _, entries in components.flips()]
    return sum(largest, np.zeros(len(components.coefficients)))


def _commutator(left: Any, right: Any) -> Any:
    """Return [left, right], or only a bound on its norm if it has too many terms."""
    if not isinstance(left, PauliSum):
        return left @ right - right @ left
    if isinstance(right, _OnlyNorm) or len(left) * len(right) > _MOST_WORD_PAIRS:
        return _OnlyNorm(2 * _norm(left, matrices=0) * _norm(right, matrices=0))
    if len(left) * len(right) > _MOST_PRODUCTS:
        table = left.anticommutes(right)
        if np.count_nonzero(table) > _MOST_PRODUCTS:
            # Two words that anticommute have a commutator of norm 2, and any others have none.
            sizes = (np.abs(each.coefficients) for each in (left, right))
            return _OnlyNorm(2 * np.einsum("mn,m,n", table, *sizes))
    return left.commutator(right)


def _matrices_each(norms: float, groups: int) -> int:
    """Return how many clusters each norm of a table may diagonalise.

    The table has this many `norms`, for a splitting into this many `groups`.
    """
    return int(max(MOST_MATRICES / max(norms, 1), _MATRICES_TIMES_GROUPS / max(groups, 1)))


def _norm(element: Any, matrices: int) -> float:
    """Bound the norm of an operator in any form, diagonalising up to `matrices` clusters."""
    if isinstance(element, _OnlyNorm):
        return element
    if isinstance(element, np.ndarray):
        return matrix_norm(element)
    return norm_bound(element if isinstance(element, PauliSum) else sp.csr_array(element), matrices)
