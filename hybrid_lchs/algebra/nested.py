"""Nested commutators with the words of a Pauli sum, as matrices that act on Pauli coefficients.

The commutator of two Pauli strings is zero or twice a third string. So once the strings that
nested commutators reach have been numbered, X → −i[G, X] is a sparse real matrix on the
coefficients of X. Here the *words* are the strings of the given sum itself.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.paulis import PauliSum, bit_table, masks, weight
from hybrid_lchs.common.arrays import Array

# The x and z masks of a string on this many qubits fit in one machine integer together.
_MOST_PACKED_QUBITS = 31
# Up to this many words, comparing every string with every word is quicker than finding neighbours.
_MOST_PACKED_WORDS = 64
# A matrix with up to this many entries is built and applied sooner dense than sparse.
_MOST_DENSE_ENTRIES = 2**13
# One sparse product counts two kinds of overlap, the second in the bits from this one up.
_SHIFT = 32

Commutator = list[Array | sp.csc_array]
"""The map X → −i[G, X]. Entry d takes coefficients on the strings up to depth d to depth d + 1."""


class _AnticommutingPairs(NamedTuple):
    """The pairs of a string P and a word g that anticommute, sorted by the string's number.

    For each pair, −i[g, P] is 2 · `signs` times the string that has the number `targets`.
    """

    strings: Array
    words: Array
    signs: Array
    targets: Array


class NestedStrings:
    """The Pauli strings that nested commutators of `words` reach, numbered in order of depth.

    Depth 0 holds the words themselves, and deeper strings are found when they are first asked for.
    To limit the work, depth d + 1 is found only if the strings of depth d and the words overlap in
    at most `most_pairs[d]` places.

    Attributes:
        counts: the number of strings up to each depth that has been found.
    """

    def __init__(self, words: PauliSum, most_pairs: Sequence[int]) -> None:
        is_small = words.qubits <= _MOST_PACKED_QUBITS and len(words) <= _MOST_PACKED_WORDS
        self._strings = _PackedStrings(words) if is_small else _SparseStrings(words)
        self._pairs = _AnticommutingPairs(*np.zeros((4, 0), dtype=np.int32))
        self._most_pairs, self.counts = most_pairs, [len(words)]

    def reaches(self, depth: int) -> bool:
        """Find the strings up to `depth` if `most_pairs` allows, and return whether it does."""
        for most in self._most_pairs[len(self.counts) - 1 : depth]:
            if self._strings.newest_overlaps() > most:
                break
            self._add_depth()
        return depth < len(self.counts)

    def commutators(self, sums: Array, depth: int) -> list[Commutator | None]:
        """Return X → −i[G, X] for each G = Σ sums[row] · words, or None where G is zero."""
        self.reaches(depth)
        sizes = list(pairwise(self.counts[: depth + 1]))
        small = [
            (columns, rows) for columns, rows in sizes if rows * columns <= _MOST_DENSE_ENTRIES
        ]
        # The matrix of each depth is a corner of that of the next.
        dense = self._dense(sums, *small[-1]) if small else np.zeros((len(sums), 0, 0))
        return [
            [whole[:rows, :columns] for columns, rows in small]
            + self._sparse(row, sizes[len(small) :])
            if is_used
            else None
            for row, whole, is_used in zip(sums, dense, np.asarray(sums.any(axis=1)), strict=True)
        ]

    def rates(self, coefficients: Array, depth: int = -1) -> Array:
        """Bound the 1-norm of the commutator of each string up to `depth` with a sum of the words.

        Each column of `coefficients` is one such sum, and gives a column of the result. A word
        can anticommute with a string only where one's x bit meets the other's z bit, so the bound
        adds 2|coefficient| for each such overlap.
        """
        return self._strings.weighted_overlaps(self.counts[depth], 2 * np.abs(coefficients))

    def operator(self, coefficients: Array) -> PauliSum:
        """Return the Pauli sum that has these coefficients on the first strings."""
        (used,) = coefficients.nonzero()
        return PauliSum(self._strings.qubits, *self._strings.masks(used), coefficients[used])

    def _dense(self, sums: Array, columns: int, rows: int) -> Array:
        """Return the commutator with each of `sums` on the first strings, as dense matrices."""
        end = self._pairs.strings.searchsorted(columns)
        strings, words, signs, targets = (part[:end] for part in self._pairs)
        matrices = np.zeros((len(sums), rows, columns))
        matrices[:, targets, strings] = 2 * signs * sums[:, words]
        return matrices

    def _sparse(self, coefficients: Array, sizes: Sequence[tuple[int, int]]) -> Commutator:
        """Return the commutator with one sum as a sparse matrix of each size (columns, rows)."""
        if not sizes:
            return []
        most_columns = sizes[-1][0]
        end = self._pairs.strings.searchsorted(most_columns)
        (used,) = coefficients[self._pairs.words[:end]].nonzero()
        strings, words, signs, targets = (part[used] for part in self._pairs)
        values, starts = (
            2 * signs * coefficients[words],
            strings.searchsorted(np.arange(most_columns + 1)),
        )
        return [
            sp.csc_array((values[: starts[n]], targets[: starts[n]], starts[: n + 1]), (rows, n))
            for n, rows in sizes
        ]

    def _add_depth(self) -> None:
        """Record the commutators of the deepest strings, and number the new strings among them.

        A string is P = i^y X^x Z^z, where y counts its Ys. So the product gP is another string
        times i^(y_g + y_P − y_gP + 2 z_g·x_P).
        """
        table, known = self._strings, self.counts[-1]
        strings, words, crossings = table.newest_anticommuting()
        keys = np.concatenate([table.keys, table.keys[strings] ^ table.keys[words]])
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        # Strings keep the order in which they were first met, so the known ones keep their numbers.
        met = np.sort(first)
        targets, makers = met.searchsorted(first)[index[known:]], met[known:] - known
        table.add_products(strings[makers], words[makers])
        turns = table.ys[words] + table.ys[strings] - table.ys[targets] + 2 * crossings
        found = strings, words, (1 - (turns - 1) % 4).astype(np.int8), targets
        self._pairs = _AnticommutingPairs(
            *map(np.concatenate, zip(self._pairs, found, strict=True))
        )
        self.counts.append(len(met))


class _PackedStrings:
    """A growing list of Pauli strings on a few qubits, which begins with the `words`.

    Attributes:
        keys: each string as one integer, with its x mask above its z mask. The key of a product
            is the XOR of its factors' keys.
        ys: the number of Ys in each string.
    """

    def __init__(self, words: PauliSum) -> None:
        self.qubits, self._words, self._first_newest = words.qubits, words, 0
        self.keys, self.ys = words.x << words.qubits | words.z, weight(words.x & words.z)
        # A string overlaps a word wherever its key shares a bit with this key of the word.
        self._swapped = words.z << words.qubits | words.x

    def masks(self, strings: Array) -> tuple[Array, Array]:
        """Return the x and z masks of the strings that have these numbers."""
        return np.divmod(self.keys[strings], 1 << self.qubits)

    def newest_overlaps(self) -> int:
        """Count where an x bit meets a z bit, between the newest strings and the words."""
        return int(self._overlaps(slice(self._first_newest, None)).sum())

    def weighted_overlaps(self, count: int, weights: Array) -> Array:
        """Return Σ_words overlaps · weights[word], for each of the first `count` strings."""
        return np.asarray(self._overlaps(slice(count)) @ weights)

    def newest_anticommuting(self) -> tuple[Array, Array, Array]:
        """Return each newest string P and word g that anticommute, with the parity of z_g·x_P."""
        rows, words = (self._overlaps(slice(self._first_newest, None)) & 1).nonzero()
        strings = rows + self._first_newest
        return strings, words, weight(self.keys[strings] >> self.qubits & self._words.z[words]) & 1

    def add_products(self, strings: Array, words: Array) -> None:
        """Append the products of these strings and words, which become the newest strings."""
        added, self._first_newest = self.keys[strings] ^ self.keys[words], len(self.keys)
        self.keys = np.concatenate([self.keys, added])
        self.ys = np.concatenate([self.ys, weight(added >> self.qubits & added)])

    def _overlaps(self, strings: slice) -> Array:
        """Count where an x bit meets a z bit, as a table [string, word]."""
        return np.bitwise_count(self.keys[strings, None] & self._swapped)


class _SparseStrings:
    """The list of `_PackedStrings` for any number of qubits, with the same methods.

    A string is a sparse row of its x bits and then its z bits, so the work follows the strings'
    weights and not the number of qubits.

    Attributes:
        keys: a 64-bit hash of each string, such that a product's hash is the XOR of its factors'.
            Among a million strings, two share a hash with a chance of 3e-8.
        ys: the number of Ys in each string.
    """

    def __init__(self, words: PauliSum) -> None:
        self.qubits = qubits = words.qubits
        x, z = (bit_table(bits, qubits).astype(np.int64) for bits in (words.x, words.z))
        self._words = self._bits = self._newest = sp.hstack([x, z], format="csr")
        self._swapped = sp.hstack([z, x * 2**_SHIFT], format="csr").T.tocsr()
        self.keys, self.ys = _hashes(self._words), weight(words.x & words.z)

    def masks(self, strings: Array) -> tuple[Array, Array]:
        bits, qubits = self._bits[strings], self.qubits
        values = masks([1 << (2 * qubits - 1 - column) for column in range(2 * qubits)], 2 * qubits)
        both = values[:0]
        if len(strings):
            both = np.add.reduceat(values[bits.indices], bits.indptr[:-1])
        return masks(both >> qubits, qubits), masks(both & (1 << qubits) - 1, qubits)

    def newest_overlaps(self) -> int:
        return int(np.diff(self._swapped.indptr)[self._newest.indices].sum())

    def weighted_overlaps(self, count: int, weights: Array) -> Array:
        bits = self._bits if count == len(self.keys) else self._bits[:count]
        return np.asarray(bits @ (self._swapped.sign() @ weights))

    def newest_anticommuting(self) -> tuple[Array, Array, Array]:
        table = (self._newest @ self._swapped).tocoo()
        odd = (table.data + (table.data >> _SHIFT)) % 2 == 1
        first_newest = len(self.keys) - self._newest.shape[0]
        return table.row[odd] + first_newest, table.col[odd], table.data[odd] % 2

    def add_products(self, strings: Array, words: Array) -> None:
        added = self._bits[strings] + self._words[words]
        added.data %= 2
        added.eliminate_zeros()
        self._bits, self._newest = sp.vstack([self._bits, added], format="csr"), added
        self.keys = np.concatenate([self.keys, self.keys[strings] ^ self.keys[words]])
        self.ys = np.concatenate([self.ys, _count_ys(added, self.qubits)])


def _hashes(bits: sp.csr_array) -> Array:
    """Hash each row of bits, as the XOR of a fixed random number for each of its columns."""
    columns = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype=np.uint64)
    keys = np.zeros(bits.shape[0], dtype=np.uint64)
    entries = bits.tocoo()
    np.bitwise_xor.at(keys, entries.row, columns[entries.col])
    return keys


def _count_ys(bits: sp.csr_array, qubits: int) -> Array:
    """Count the wires that have both their x and their z bit, in each row of bits."""
    on_wires = sp.csr_array((bits.data, bits.indices % qubits, bits.indptr), bits.shape, copy=True)
    on_wires.sum_duplicates()
    return np.asarray(np.diff(bits.indptr) - np.diff(on_wires.indptr))
