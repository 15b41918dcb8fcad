"""A product formula applied to a state vector with NumPy, at many nodes at once.

The states of all nodes form one table [amplitude, node], so each exponential is a few array
operations whatever the number of nodes. Calibration uses this, and so does the statevector method
on a small system.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import repeat

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

from hybrid_lchs.algebra.paulis import PauliSum, wires_of
from hybrid_lchs.circuits.propagators import ProductFormula
from hybrid_lchs.circuits.rotations import flip_families
from hybrid_lchs.circuits.unitaries import exponentials
from hybrid_lchs.common.arrays import Array

_Map = Callable[[Array], Array]
"""Applies one exponential to each column of a table [amplitude, node]."""

_Flip = tuple[tuple[int, ...], Array]
"""One term of a matrix: it flips these wires, and then multiplies by this tensor."""

# Up to this many entries over all nodes, whole matrices are the quickest.
_DENSE_ENTRIES = 2**14


def evolved(
    product: ProductFormula, edges: Array, vector: Array, nodes: Array, is_split: bool = True
) -> Array:
    """Return `vector` after the steps between `edges`, with a column for each of `nodes`.

    The node −i stands for A itself. Without `is_split`, the words of a group need not commute.
    """
    generator = product.generator
    of_l, of_h = (
        curve.step_integrals(edges)[:, generator.words.is_identity].sum()
        for curve in (generator.dissipation, generator.hamiltonian)
    )
    table = evolved_without_phase(product, edges, vector, nodes, is_split)
    return np.asarray(table * np.exp(-1j * (nodes * of_l + of_h)))


def evolved_without_phase(
    product: ProductFormula, edges: Array, vector: Array, nodes: Array, is_split: bool = True
) -> Array:
    """Return what `evolved` does, but leave out A's identity term, as the circuits do."""
    table = np.repeat(vector[:, None].astype(complex), len(nodes), axis=1)
    for apply in _all_maps(product, edges, nodes, is_split):
        table = apply(table)
    return table


def _all_maps(
    product: ProductFormula, edges: Array, nodes: Array, is_split: bool
) -> Iterator[_Map]:
    """Yield the maps of all steps, in the order in which the circuit applies them."""
    generator, tableau = product.generator, product.tableau
    maps, distinct = (
        partial(_maps, product, is_split),
        edges[:2] if generator.is_constant else edges,
    )
    of_l, of_h = (
        c.step_integrals(distinct) for c in (generator.dissipation, generator.hamiltonian)
    )
    angles_of_steps = (
        (np.outer(nodes, row_l) + row_h) * product.splitting.shares
        for row_l, row_h in zip(of_l, of_h, strict=True)
    )
    if not product.has_inexact_joints:
        for angles in angles_of_steps:
            for step in repeat(maps(tableau, angles), (len(edges) - 1) // len(of_l)):
                yield from step
        return
    (outer, opening), *inner, (_, closing) = tableau
    left_over = np.zeros(len(generator.words))
    for angles in angles_of_steps:
        yield from maps([(outer, 1.0)], left_over + opening * angles)
        yield from maps(inner, angles)
        left_over = closing * angles
    yield from maps([(outer, 1.0)], left_over)


def _maps(
    product: ProductFormula, is_split: bool, factors: Sequence[tuple[int, float]], angles: Array
) -> list[_Map]:
    """List the maps of these (group, weight) factors, given ∫(kL + H) as `angles` [node, word]."""
    operator = product.generator.words.with_coefficients(angles)
    weights, splitting = defaultdict(list), product.splitting
    for group, weight in sorted(set(factors)):
        weights[group].append(weight)
    maps: dict[tuple[int, float], list[_Map]] = defaultdict(list)
    for group, own in weights.items():
        blocks = splitting.blocks[group] if is_split else None
        for part in _commuting_parts(operator, splitting.groups[group], blocks, np.array(own)):
            for weight, apply in zip(own, part, strict=True):
                maps[group, weight].append(apply)
    return [apply for factor in factors for apply in maps[factor]]


def _commuting_parts(
    operator: PauliSum, group: Array, blocks: Sequence[Array] | None, weights: Array
) -> list[list[_Map]]:
    """Cut a group into parts M that commute, and return exp(−iwM) as [part][weight w].

    The parts are the `blocks`, and the flip families of the other words. If `blocks` is None, or
    the system is tiny, the group is left whole.
    """
    if len(operator.coefficients) * 4**operator.qubits <= _DENSE_ENTRIES:
        matrices = _exponentials(operator[group], weights)
        return [[partial(np.einsum, "nij,jn->in", each) for each in matrices]]
    if blocks is None:
        rows = [operator.with_coefficients(row)[group].sparse() for row in operator.coefficients]
        return [[partial(_by_series, [-1j * weight * row for row in rows]) for weight in weights]]
    is_loose = np.zeros(len(operator), dtype=bool)
    is_loose[group] = True
    is_loose[np.concatenate([group[:0], *blocks])] = False
    loose = operator[is_loose]
    return [
        *(_block_maps(_once_if_alike(operator[block]), weights) for block in blocks),
        *(_family_maps(_once_if_alike(loose[each]), weights) for each in flip_families(loose)),
    ]


def _once_if_alike(operator: PauliSum) -> PauliSum:
    """Keep a single row of coefficients if all nodes have the same, as words of H alone do."""
    rows = operator.coefficients
    return operator.with_coefficients(rows[:1]) if (rows == rows[0]).all() else operator


def _exponentials(operator: PauliSum, weights: Array) -> Array:
    """Return the matrices exp(−iwM) as [weight w, node], for the M of each node."""
    if operator.coefficients.imag.any():
        return np.asarray(scipy.linalg.expm(np.multiply.outer(-1j * weights, operator.dense())))
    return exponentials(operator.dense(), weights)


def _block_maps(block: PauliSum, weights: Array) -> list[_Map]:
    """Return exp(−iwM) for each weight w, where the block M acts on one or two wires."""
    wires, matrices = (
        wires_of(block.support, block.qubits),
        _exponentials(block.on_support(), weights),
    )
    if len(block.coefficients) == 1 and wires[-1] - wires[0] < len(wires):
        return [partial(_on_neighbours, wires[0], matrix) for (matrix,) in matrices]
    rows = np.arange(matrices.shape[-1])
    terms = {pattern: matrices[..., rows, rows ^ pattern] for pattern in rows.tolist()}
    return _flip_maps(block, {p: entries for p, entries in terms.items() if not p or entries.any()})


def _family_maps(family: PauliSum, weights: Array) -> list[_Map]:
    """Return exp(−iwM) for each weight w, where all words of M flip the same wires.

    M² is then a diagonal r², so that exp(−iwM) = cos(wr) − iM sin(wr)/r.
    """
    pattern, entries = next(family.on_support().flips())
    weights = weights[:, None, None]
    if not pattern:
        return _flip_maps(family, {0: np.exp(-1j * weights * entries)})
    by_row = entries[:, np.arange(entries.shape[1]) ^ pattern]
    angles = weights * np.sqrt(entries * by_row)
    flipping = -1j * weights * by_row * np.sinc(angles / np.pi)
    return _flip_maps(family, {0: np.cos(angles), pattern: flipping})


def _flip_maps(words: PauliSum, terms: dict[int, Array]) -> list[_Map]:
    """Return a map for each weight, given the matrices on the wires that `words` act on.

    `terms` takes each bit-flip pattern x, with 0 first, to the entries [weight, node, j] at row j
    and column j ^ x.
    """
    wires = wires_of(words.support, words.qubits)
    shape = [2 if wire in wires else 1 for wire in range(words.qubits)]
    flipped = [tuple(wires[n] for n in wires_of(pattern, len(wires))) for pattern in terms]
    maps: list[_Map] = []
    for entries in zip(*terms.values(), strict=True):
        tensors = (np.ascontiguousarray(each.T).reshape(*shape, -1) for each in entries)
        maps.append(partial(_by_flips, list(zip(flipped, tensors, strict=True))))
    return maps


def _by_flips(terms: Sequence[_Flip], table: Array) -> Array:
    """Apply a sum of terms, the first of which is the diagonal."""
    (_, diagonal), *others = terms
    tensor = table.reshape(*[2] * (diagonal.ndim - 1), -1)
    result = diagonal * tensor
    for wires, entries in others:
        result += entries * np.flip(tensor, wires)
    return np.asarray(result.reshape(table.shape))


def _on_neighbours(first_wire: int, matrix: Array, table: Array) -> Array:
    """Apply one matrix, at every node, to consecutive wires from `first_wire` on."""
    return np.asarray(matrix @ table.reshape(2**first_wire, len(matrix), -1)).reshape(table.shape)


def _by_series(exponents: Sequence[sp.csr_array], table: Array) -> Array:
    """Apply the exponential of each sparse matrix to its own column, by a Taylor series."""
    return np.column_stack(list(map(expm_multiply, exponents, table.T)))
