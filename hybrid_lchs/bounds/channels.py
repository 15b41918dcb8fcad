"""Bounds for splitting decay from H, in the diamond norm. See "Dilation" in docs/method.md.

A *map* takes density matrices to others. It is held as the operator that acts on the rows of ρ laid
end to end: as a Pauli sum on twice the wires, or on a few wires as a matrix. Loss acts on u itself,
so its generators are plain Pauli sums, and their norm is the operator norm.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, distinct_words, masks, total, weight
from hybrid_lchs.algebra.spectra import norm_bound
from hybrid_lchs.bounds.commutators import TELESCOPED_SHARES, OuterNorms
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import LimitError

Element = Any
"""A `PauliSum` or a matrix."""

Norm = Callable[[Element], float]

# A map with more words on each side takes its 1-norm, since the better bound would be slow.
_MOST_SIDE_WORDS = 300
# A commutator of more pairs of words takes many seconds.
_MOST_PAIRS = 2e7


def diamond_norm(element: Element) -> float:
    """Bound the diamond norm of a map that keeps Hermitian matrices Hermitian.

    Write it as ρ → Σ λ_k A_k ρ A_k†, with real λ_k. The norm is then at most ‖Σ |λ_k| A_k†A_k‖.
    """
    if not isinstance(element, PauliSum):
        values, operators = kraus_form(element)
        weighted = np.einsum("k,kji,kjl->il", np.abs(values), operators.conj(), operators)
        return float(np.linalg.eigvalsh(weighted)[-1])
    (first, second), count = _sides(element), len(element)
    plain = np.abs(element.coefficients).sum()
    x, z = np.append(first.x, second.x), np.append(first.z, second.z)
    words, index = distinct_words(first.qubits, x, z)
    if not 0 < len(words) <= _MOST_SIDE_WORDS:
        return float(plain)
    table = np.zeros((len(words), len(words)), dtype=complex)
    table[index[:count], index[count:]] = first.coefficients * second.coefficients
    values, vectors = np.linalg.eigh(table)
    sizes = (vectors * np.abs(values)) @ vectors.conj().T
    words, (right, left) = words.on_support(), np.indices(sizes.shape).reshape(2, -1)
    products = words[left].termwise_product(words[right])
    summed = products.with_coefficients(products.coefficients * sizes[right, left]).merged()
    return min(float(plain), norm_bound(summed.with_coefficients(summed.coefficients.real)))


def kraus_form(matrix: Array) -> tuple[Array, Array]:
    """Return the λ_k, ascending, and the orthonormal A_k of the map ρ → Σ λ_k A_k ρ A_k†."""
    size = math.isqrt(len(matrix))
    choi = matrix.reshape([size] * 4).swapaxes(1, 2).reshape(matrix.shape)
    values, vectors = np.linalg.eigh((choi + choi.conj().T) / 2)
    return values, vectors.T.reshape(-1, size, size)


def commutator(left: Element, right: Element) -> Element:
    """Return [left, right]. Of a Pauli sum on the left, only the words near `right` count."""
    if not isinstance(left, PauliSum):
        return left @ right - right @ left
    near = left[(left.x | left.z) & right.support != 0]
    if len(near) * len(right) > _MOST_PAIRS:
        raise LimitError(
            "H has too many terms beside the decay for hl.Dilation to bound the steps' error. Give "
            "calibrate=True, or leave evolution out."
        )
    return near.commutator(right)


def on_basis_state(element: PauliSum, bits: int | None) -> float:
    """Bound the trace norm of a map's image of |bits⟩⟨bits|, by the sum of its entries' sizes."""
    if bits is None:
        return math.inf
    return float(np.abs(element.column(bits << element.qubits // 2 | bits)).sum())


def on_observable(element: PauliSum, observable: PauliSum) -> float:
    """Bound |Tr(O M(ρ))| over all states ρ for a map M, or return infinity if that would be slow.

    A term P ⊗ Q takes ρ to PρQᵀ, so the bound is the norm of the sum of the QᵀOP.
    """
    if len(element) * len(observable) > _MOST_PAIRS / 100:
        return math.inf
    terms, words = np.indices((len(element), len(observable))).reshape(2, -1)
    left, right = _sides(element[terms])
    found = right.termwise_product(observable[words]).termwise_product(left).merged()
    return norm_bound(found.with_coefficients(found.coefficients.real).nonzero())


def _sides(element: PauliSum) -> tuple[PauliSum, PauliSum]:
    """Return each term c P ⊗ Q of a map as the c P and the Qᵀ that multiply ρ from either side."""
    qubits = element.qubits // 2
    (x, other_x), (z, other_z) = (
        (masks(part >> qubits, qubits), masks(part & (1 << qubits) - 1, qubits))
        for part in (element.x, element.z)
    )
    # The transpose changes the sign of each Y.
    signs = (-1.0) ** weight(other_x & other_z)
    return PauliSum(qubits, x, z, element.coefficients), PauliSum(qubits, other_x, other_z, signs)


def summed(elements: Sequence[Element]) -> Element:
    return total(elements) if isinstance(elements[0], PauliSum) else sum(elements)


def split_norms(parts: Sequence[Element], inside: Element, norm: Norm) -> OuterNorms:
    """Return the norms for splitting G, the sum of some local `parts`, from the generator `inside`.

    Each commutator is a sum of one local term for each part, and the terms' norms are added.
    """
    outer, table = summed(parts), []
    for part in parts:
        k = commutator(inside, part)
        g, s = commutator(outer, k), commutator(inside, k)
        third = commutator(outer, g), commutator(outer, s), commutator(inside, s)
        leading = ((1 / 24 - share) * g + (1 / 12 - share) * s for share in TELESCOPED_SHARES)
        table.append(list(map(norm, (k, g, s, *third, *leading))))
    k, g, s, gg, gs, ss, *leading_norms = np.sum(table, axis=0).tolist()
    return OuterNorms(k, g, s, gg, gs, ss, dict(zip(TELESCOPED_SHARES, leading_norms, strict=True)))


def layers_norm(layers: Sequence[Sequence[Element]], norm: Norm) -> float:
    """Return C such that Strang's formula over these layers errs by at most C h³ in a time h.

    Each layer G is split from the sum S of the later ones, for ‖[G, [G, S]]‖/24 + ‖[S, [G, S]]‖/12.
    """
    found = 0.0
    for number, layer in enumerate(layers[:-1], start=1):
        outer, inside = summed(layer), summed([part for each in layers[number:] for part in each])
        for k in (commutator(inside, part) for part in layer):
            found += norm(commutator(outer, k)) / 24 + norm(commutator(inside, k)) / 12
    return found
