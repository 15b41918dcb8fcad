"""A product formula applied to vectors classically, at many nodes at once, for calibration."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

from hybrid_lchs.algebra.paulis import PauliSum, wires_of
from hybrid_lchs.circuits.propagators import ProductFormula
from hybrid_lchs.circuits.rotations import flip_families
from hybrid_lchs.common.arrays import Array

_Factor = Callable[[Array], Array]
"""Applies one exponential to each column of a table [amplitude, node]."""

_Flips = list[tuple[tuple[int, ...], Array]]
"""A matrix as a sum of terms, each of which flips some wires and then multiplies by a tensor."""

# Up to this many entries in all, whole matrices are the quickest.
_DENSE_ENTRIES = 2**14


def evolved(
    product: ProductFormula, edges: Array, vector: Array, nodes: Array, is_split: bool = True
) -> Array:
    """Return `vector` after the steps between `edges`, with a column for each of `nodes`.

    The node −i stands for A itself. Without `is_split`, the words of a group need not commute.
    """
    generator, splitting = product.generator, product.splitting
    of_l, of_h = (c.step_integrals(edges) for c in (generator.dissipation, generator.hamiltonian))
    table, factors = np.repeat(vector[:, None], len(nodes), axis=1), None
    for row_l, row_h in zip(of_l, of_h, strict=True):
        if factors is None or not generator.is_constant:
            angles = (np.outer(nodes, row_l) + row_h) * splitting.shares
            factors = {
                (group, weight): _exponential(
                    generator.words.with_coefficients(-1j * weight * angles),
                    splitting.groups[group],
                    splitting.blocks[group] if is_split else None,
                )
                for group, weight in set(product.tableau)
            }
        for factor in product.tableau:
            table = factors[factor](table)
    identity = generator.words.is_identity
    return table * np.exp(-1j * (nodes * of_l[:, identity].sum() + of_h[:, identity].sum()))


def _exponential(exponent: PauliSum, group: Array, blocks: Sequence[Array] | None) -> _Factor:
    """Return the exponential of one group's words, given a row of coefficients for each node."""
    if len(exponent.coefficients) * 4**exponent.qubits <= _DENSE_ENTRIES:
        return partial(np.einsum, "nij,jn->in", _expm(exponent[group].dense()))
    if blocks is None:
        rows = (exponent.with_coefficients(row)[group] for row in exponent.coefficients)
        return partial(_by_series, [row.sparse() for row in rows])
    rest = exponent[np.setdiff1d(group, np.concatenate([group[:0], *blocks]))]
    pieces = [list(_of_block(exponent[block])) for block in blocks]
    pieces += [list(_of_family(rest[family])) for family in flip_families(rest)]
    return partial(_by_flips, pieces, exponent.qubits)


def _expm(matrices: Array) -> Array:
    """Exponentiate a stack of matrices. At real nodes `eigh` does all of them in one quick call."""
    if not np.array_equal(matrices, -matrices.conj().swapaxes(1, 2)):
        return np.asarray(scipy.linalg.expm(matrices))
    values, vectors = np.linalg.eigh(1j * matrices)
    return np.asarray((vectors * np.exp(-1j * values)[:, None]) @ vectors.conj().swapaxes(1, 2))


def _by_series(exponents: Sequence[sp.csr_array], table: Array) -> Array:
    return np.column_stack(list(map(expm_multiply, exponents, table.T)))


def _by_flips(pieces: Sequence[_Flips], qubits: int, table: Array) -> Array:
    tensor = table.reshape(*[2] * qubits, -1)
    for (_, diagonal), *others in pieces:
        result = diagonal * tensor
        for wires, entries in others:
            result += entries * np.flip(tensor, wires)
        tensor = result
    return tensor.reshape(table.shape)


def _of_block(exponent: PauliSum) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Yield the terms of a block's exponential, with the diagonal first."""
    matrices = _expm(exponent.on_support().dense())
    rows = np.arange(matrices.shape[1])
    for pattern in rows.tolist():
        if (entries := matrices[:, rows, rows ^ pattern]).any() or not pattern:
            yield _placed(exponent, pattern, entries)


def _of_family(exponent: PauliSum) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Yield the terms of exp(M) = cosh r + M sinh(r)/r, where M² is the diagonal r²."""
    pattern, entries = next(exponent.on_support().flips())
    if not pattern:
        yield _placed(exponent, 0, np.exp(entries))
        return
    by_row = entries[:, np.arange(entries.shape[1]) ^ pattern]
    roots = np.sqrt(entries * by_row)
    yield _placed(exponent, 0, np.cosh(roots))
    yield _placed(exponent, pattern, by_row * np.sinc(1j * roots / np.pi))


def _placed(words: PauliSum, pattern: int, entries: Array) -> tuple[tuple[int, ...], Array]:
    """Return a term on all wires, given its `pattern` and entries [node, row] on the words' own."""
    wires = wires_of(words.support, words.qubits)
    shape = [2 if wire in wires else 1 for wire in range(words.qubits)]
    return tuple(wires[n] for n in wires_of(pattern, len(wires))), entries.T.reshape(*shape, -1)
