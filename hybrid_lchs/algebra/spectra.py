"""Proven bounds on the eigenvalues and norms of operators of any size.

They are exact on a few qubits. Beyond that, a sum is cut into small clusters of wires.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import accumulate

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from hybrid_lchs.algebra.paulis import PauliSum, groups_of, weight
from hybrid_lchs.common.arrays import EPSILON, TINY, Array, binary_exponent

EXACT_QUBITS = 8
"""Up to this size, a spectrum is found from the dense matrix."""

_CLUSTER_QUBITS = 7
# Sorting terms into clusters takes a few microseconds each, and a cluster's matrix milliseconds.
_MOST_CLUSTERED_TERMS, MOST_NORMED_TERMS, MOST_MATRICES = 20_000, 200_000, 300
# Exact norms for less than this share of a sum's 1-norm would lower the steps by a few percent.
_LEAST_COVERED = 0.4
# A cluster's coefficients are rounded to this many bits, so that alike clusters share a matrix.
_KEPT_BITS = 32
# The most matrix entries that are held at once.
_TABLE_ENTRIES = 2**22
_BOTH_SIGNS = np.array([-1.0, 1.0])


def spectral_range(operator: PauliSum, exact_qubits: int = EXACT_QUBITS) -> Array:
    """Return bounds [λmin, λmax] on the spectrum of a Hermitian sum, along a new last axis.

    They are exact for a sum on at most `exact_qubits` wires, and for words on single wires.
    Otherwise they are the tighter of Gershgorin's discs, if those fit in memory, and the sum of the
    ranges of small clusters.
    """
    operator = operator.nonzero()
    if weight(operator.x | operator.z).max(initial=0) <= 1:
        return _range_of_fields(operator)
    operator = operator.on_support()
    patterns = len(np.unique(operator.x))
    if operator.qubits <= exact_qubits:
        # With one bit-flip pattern, each row has one entry, and Gershgorin's discs are exact.
        return _exact_range(operator) if patterns > 1 else _gershgorin_range(operator)
    if patterns * 2**operator.qubits > _TABLE_ENTRIES:
        return _clustered_range(operator)
    discs = _gershgorin_range(operator)
    if not operator.x.any():
        return discs
    clusters = _clustered_range(operator)
    lowest = np.maximum(discs[..., 0], clusters[..., 0])
    return np.stack([lowest, np.minimum(discs[..., 1], clusters[..., 1])], axis=-1)


def loss_range(A: PauliSum) -> Array:
    """Return bounds on the least and the largest eigenvalue of L, for A = L + iH."""
    return spectral_range(A.with_coefficients(A.coefficients.real))


def norm_bound(operator: PauliSum | sp.csr_array, most_matrices: int = MOST_MATRICES) -> float:
    """Return an upper bound on the spectral norm of an operator, Hermitian or not.

    A small matrix gets its exact norm, and a large one the geometric mean of its largest absolute
    row and column sums. A Pauli sum gets the sum of its `cluster_norms`.
    """
    if not isinstance(operator, PauliSum):
        if operator.count_nonzero() == 0:
            return 0.0
        if operator.shape[0] <= 2**EXACT_QUBITS:
            return matrix_norm(operator.toarray())
        sizes = abs(operator)
        return math.sqrt(sizes.sum(axis=0).max()) * math.sqrt(sizes.sum(axis=1).max())
    return sum(norm for _, norm in cluster_norms(operator, most_matrices))


def matrix_norm(matrix: Array) -> float:
    """Return a dense matrix's spectral norm, from M†M, in half the time of its singular values."""
    if (largest := float(np.abs(matrix).max())) < TINY:
        return largest * len(matrix)
    unit = matrix / largest
    return largest * math.sqrt(np.linalg.eigvalsh(unit.conj().T @ unit)[-1])


def gershgorin_range(matrix: sp.csr_array) -> tuple[float, float]:
    """Return the ends of Gershgorin's discs, which hold a Hermitian matrix's eigenvalues."""
    centres = matrix.diagonal().real
    radii = abs(matrix).sum(axis=1) - np.abs(centres)
    return float((centres - radii).min()), float((centres + radii).max())


def least_eigenvalue_bound(matrix: sp.csr_array, rounds: int) -> float:
    """Bound a Hermitian matrix's eigenvalues from below, tightly if it is one of diffusion.

    Let C be the matrix with −|entry| off its diagonal. Gershgorin's discs after scaling by any
    positive w give min (Cw)_i/w_i. Each of Noda's `rounds` improves w, by one sparse solve.
    """
    diagonal = sp.diags_array(matrix.diagonal().real)
    comparison = sp.csc_array(diagonal - abs(matrix - diagonal))
    weights, one = np.ones(matrix.shape[0]), sp.eye_array(matrix.shape[0], format="csc")
    best, rounding = -math.inf, 8 * EPSILON * abs(comparison)
    for number in range(rounds + 1):
        ratios = (comparison @ weights - rounding @ weights) / weights
        best = max(best, float(ratios.min()))
        if number == rounds or np.ptp(ratios) <= 2 * rounding.sum(axis=0).max():
            break
        # The shift stays a little below the bound, so that the inverse is positive and finite.
        shift = best - 1e-3 * abs(best) - rounding.max()
        weights = splu(comparison - shift * one).solve(weights)
        if not weights.min() > 1e-100 * weights.max() > 0:
            break
        weights = weights / weights.max()
    return best


def cluster_norms(
    operator: PauliSum, most_matrices: int = MOST_MATRICES
) -> Iterator[tuple[int, float]]:
    """Cut a sum into clusters of a few wires, and yield each one's support and a bound on its norm.

    The bound is the exact norm for the clusters that matter most, up to `most_matrices` different
    ones, and Σ|coefficients| for the others. Along a uniform chain most clusters are alike up to
    rounding, and share one matrix's norm.
    """
    clusters, wide = _grouped(operator) if len(operator) <= MOST_NORMED_TERMS else ([], slice(None))
    supports, sizes = operator.x | operator.z, np.abs(operator.coefficients)
    if clusters:
        members, counts = np.concatenate(clusters), np.array(list(map(len, clusters)))
        starts = np.cumsum(counts) - counts
        norms = np.add.reduceat(sizes[members], starts)
        known: dict[tuple[int, bytes, bytes, bytes], float] = {}
        for place in _worth_a_matrix(norms, counts, float(sizes.sum()), most_matrices):
            local = operator[clusters[place]].on_support()
            local = local[np.lexsort((local.z, local.x))]
            # Rounding moves the norm by less than one grain for each term.
            grain = 2.0 ** (binary_exponent(1.01 * norms[place]) - _KEPT_BITS)
            local = local.with_coefficients(np.round(local.coefficients / grain) + 0j).nonzero()
            shape = local.qubits, local.x.tobytes(), local.z.tobytes(), local.coefficients.tobytes()
            if shape not in known and len(known) < most_matrices:
                known[shape] = _exact_norm(*shape)
            norms[place] = min(norms[place], grain * (known.get(shape, math.inf) + counts[place]))
        covered = np.bitwise_or.reduceat(supports[members], starts)
        yield from zip(covered.tolist(), norms.tolist(), strict=True)
    yield operator[wide].support, float(sizes[wide].sum())


def _worth_a_matrix(norms: Array, counts: Array, total: float, most_matrices: int) -> list[int]:
    """Return the clusters whose exact norms would lower the bound on the whole sum most.

    `norms` and `counts` hold each cluster's 1-norm and number of terms. Clusters with equal 1-norms
    are taken to be alike, and to need one matrix together. The result is empty if `most_matrices`
    would cover neither all clusters nor a good share of the `total` 1-norm, as for words on random
    wires.
    """
    useful = np.flatnonzero((counts > 1) & (norms * 2.0**-_KEPT_BITS > TINY))
    kinds = [useful[alike] for alike in groups_of(np.round(np.log(norms[useful]), 8))]
    chosen = sorted(kinds, key=lambda alike: -len(alike) * norms[alike[0]])[:most_matrices]
    places = [place for alike in chosen for place in alike.tolist()]
    is_futile = len(chosen) < len(kinds) and norms[places].sum() < _LEAST_COVERED * total
    return [] if is_futile else places


# The bounds for A itself, for the nodes and for a light cone meet the same clusters.
@lru_cache(maxsize=4 * MOST_MATRICES)
def _exact_norm(qubits: int, x: bytes, z: bytes, coefficients: bytes) -> float:
    """Return the norm of the Pauli sum whose arrays hold these bytes."""
    values = np.frombuffer(coefficients, complex)
    operator = PauliSum(qubits, np.frombuffer(x, np.int64), np.frombuffer(z, np.int64), values)
    if values.imag.any():
        return matrix_norm(operator.dense())
    return float(np.abs(_exact_range(operator)).max())


def _range_of_fields(operator: PauliSum) -> Array:
    """Return the exact range of c + Σ_w b_w·σ_w, whose words act on one wire each: c ∓ Σ |b_w|."""
    words_on: dict[int, list[int]] = defaultdict(list)
    for word, support in enumerate((operator.x | operator.z).tolist()):
        words_on[support].append(word)
    values = operator.coefficients.real
    centre = values[..., words_on.pop(0, [])].sum(axis=-1, keepdims=True)
    order = [word for words in words_on.values() for word in words]
    starts = [0, *accumulate(map(len, words_on.values()))][:-1]
    fields = np.hypot.reduceat(np.abs(values[..., order]), starts, axis=-1)
    return np.asarray(centre + fields.sum(axis=-1, keepdims=True) * _BOTH_SIGNS)


def _exact_range(operator: PauliSum) -> Array:
    """Return [λmin, λmax] from the eigenvalues of the dense matrix."""
    ranges = []
    for part in _rows(operator, 4**operator.qubits):
        matrices = part.dense()
        # Real matrices take a quarter of the time.
        ranges.append(np.linalg.eigvalsh(matrices if matrices.imag.any() else matrices.real))
    return np.concatenate(ranges)[:, [0, -1]].reshape(*operator.coefficients.shape[:-1], 2)


def _gershgorin_range(operator: PauliSum) -> Array:
    """Return the ends of Gershgorin's discs: diagonal entries ∓ their rows' other |entries|."""
    ranges = []
    for part in _rows(operator, 2**operator.qubits):
        centres, radii = np.zeros((2, len(part.coefficients), 2**operator.qubits))
        for pattern, entries in part.flips():
            if pattern:
                radii += np.abs(entries)
            else:
                centres += entries.real
        ranges.append(np.column_stack([(centres - radii).min(1), (centres + radii).max(1)]))
    return np.concatenate(ranges).reshape(*operator.coefficients.shape[:-1], 2)


def _clustered_range(operator: PauliSum) -> Array:
    """Bound the spectrum by adding up the ranges of clusters of a few wires."""
    identity = operator.is_identity
    total = operator.coefficients[..., identity].real.sum(axis=-1)[..., None] * np.ones(2)
    for cluster, small in _clusters(operator[~identity]):
        if small:
            total += spectral_range(cluster)
        else:
            total += np.abs(cluster.coefficients).sum(axis=-1)[..., None] * _BOTH_SIGNS
    return total


def _rows(operator: PauliSum, entries_per_row: int) -> Iterator[PauliSum]:
    """Split the sums along the leading axes into parts whose tables fit in memory."""
    count = math.prod(operator.coefficients.shape[:-1])
    rows = operator.coefficients.reshape(count, len(operator))
    stride = max(1, _TABLE_ENTRIES // entries_per_row)
    for first in range(0, count, stride):
        yield operator.with_coefficients(rows[first : first + stride])


def _clusters(operator: PauliSum) -> Iterator[tuple[PauliSum, bool]]:
    """Group the terms into clusters of a few wires, and yield each with a flag.

    The flag says whether to use the cluster's matrix, rather than the sum of its |coefficients|.
    """
    if len(operator) > _MOST_CLUSTERED_TERMS:
        yield operator, False
        return
    clusters, wide = _grouped(operator)
    # A matrix per cluster pays only where clusters are few.
    small = len(clusters) <= MOST_MATRICES
    for terms in clusters:
        cluster = operator[terms]
        yield (cluster.on_support(), True) if small and len(terms) > 1 else (cluster, False)
    yield operator[wide], False


def _grouped(operator: PauliSum) -> tuple[list[Array], Array | slice]:
    """Return the positions of each cluster's terms, and of the terms that are too wide for one."""
    supports = (operator.x | operator.z).tolist()
    clusters: list[list[int]] = []
    covered: list[int] = []
    wide = []
    for term in sorted(range(len(supports)), key=supports.__getitem__):
        support = supports[term]
        if support.bit_count() > _CLUSTER_QUBITS:
            wide.append(term)
            continue
        # Sorted terms move along the register, so only recent clusters can take one.
        for index in range(max(0, len(clusters) - 8), len(clusters)):
            if (covered[index] | support).bit_count() <= _CLUSTER_QUBITS:
                clusters[index].append(term)
                covered[index] |= support
                break
        else:
            clusters.append([term])
            covered.append(support)
    return list(map(np.array, clusters)), np.array(wide, dtype=int)
