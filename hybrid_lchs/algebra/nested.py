"""Nested commutators with the words of a Pauli sum, as sparse matrices on Pauli strings."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.paulis import PauliSum, bit_table, masks
from hybrid_lchs.common.arrays import Array

# One product of tables counts two kinds of overlap, the second in the bits from this one up.
_SHIFT = 32


class _Pairs(NamedTuple):
    """The pairs of a string P and a word g that anticommute, sorted by string.

    For each pair, −i[g, P] is 2 · `signs` times the string number `targets`.
    """

    strings: Array
    words: Array
    signs: Array
    targets: Array


class NestedStrings:
    """The Pauli strings that nested commutators of `words` reach, in order of depth.

    Depth 0 holds the words themselves. `reaches` adds depth d + 1 if at most `most_pairs[d]` pairs
    of a new string and a word overlap. A string is a sparse row of its x and z bits, so the work
    follows the strings' weights and not the number of qubits.

    Attributes:
        counts: the number of strings up to each depth that has been added.
    """

    def __init__(self, words: PauliSum, most_pairs: Sequence[int]) -> None:
        self._qubits = qubits = words.qubits
        x, z = (bit_table(bits, qubits).astype(np.int64) for bits in (words.x, words.z))
        self._words = self._bits = self._newest = sp.hstack([x, z], format="csr")
        self._overlaps = sp.hstack([z, x * 2**_SHIFT], format="csr").T.tocsr()
        self._keys, self._ys = self._keys_of(self._words), self._ys_of(self._words)
        self._pairs = _Pairs(*np.zeros((4, 0), dtype=np.int32))
        self._most_pairs, self.counts = most_pairs, [len(words)]

    def reaches(self, depth: int) -> bool:
        """Add the strings up to `depth` if `most_pairs` allows, and return whether it does."""
        for most in self._most_pairs[len(self.counts) - 1 : depth]:
            if np.diff(self._overlaps.indptr)[self._newest.indices].sum() > most:
                break
            self._newest = self._expand(self._newest)
            self.counts.append(len(self._keys))
        return depth < len(self.counts)

    def commutator(self, coefficients: Array, depth: int) -> list[sp.csc_array]:
        """Return X → −i[G, X] for G = Σ coefficients · words, on real Pauli coefficients.

        Entry d takes a vector on the strings of depth at most d to one of depth d + 1 ≤ `depth`.
        """
        self.reaches(depth)
        counts = self.counts[: depth + 1]
        end = np.searchsorted(self._pairs.strings, counts[-2]) if depth else 0
        used = np.flatnonzero(coefficients[self._pairs.words[:end]])
        strings, words, signs, targets = (part[used] for part in self._pairs)
        values = 2 * signs * coefficients[words]
        starts = np.searchsorted(strings, np.arange(counts[-2] + 1 if depth else 0))
        return [
            sp.csc_array(
                (values[: starts[size]], targets[: starts[size]], starts[: size + 1]), (more, size)
            )
            for size, more in pairwise(counts)
        ]

    def rates(self, coefficients: Array, depth: int = -1) -> Array:
        """Bound the 1-norm of the commutator of each string up to `depth` with a sum of the words.

        Each column of `coefficients` is one such sum, and gives a column of the result. A word
        anticommutes with a string only if one's x bit meets the other's z bit.
        """
        size = self.counts[depth]
        bits = self._bits if size == self.counts[-1] else self._bits[:size]
        return np.asarray(bits @ (2 * self._overlaps.sign() @ np.abs(coefficients)))

    def operator(self, coefficients: Array) -> PauliSum:
        """Return the Pauli sum that has these coefficients on the first strings."""
        used = np.flatnonzero(coefficients)
        bits, qubits = self._bits[used], self._qubits
        values = masks([1 << (2 * qubits - 1 - column) for column in range(2 * qubits)], 2 * qubits)
        both = np.add.reduceat(values[bits.indices], bits.indptr[:-1]) if len(used) else values[:0]
        x, z = masks(both >> qubits, qubits), masks(both & (1 << qubits) - 1, qubits)
        return PauliSum(qubits, x, z, coefficients[used])

    def _expand(self, newest: sp.csr_array) -> sp.csr_array:
        """Record the commutators of the `newest` strings, and return the strings they add.

        With P = i^y X^x Z^z, the product gP is i^(y_g + y_P − y_gP + 2 z_g·x_P) times a string.
        """
        table = (newest @ self._overlaps).tocoo()
        odd = (table.data + (table.data >> _SHIFT)) % 2 == 1
        rows, words, crossings = table.row[odd], table.col[odd], table.data[odd] % 2
        known = len(self._keys)
        strings = rows + (known - newest.shape[0])
        keys = np.append(self._keys, self._keys[strings] ^ self._keys[words])
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        # Strings keep the order in which they were first met, so the known ones keep their numbers.
        met = np.sort(first)
        targets, makers = np.searchsorted(met, first)[index[known:]], met[known:] - known
        added = newest[rows[makers]] + self._words[words[makers]]
        added.data %= 2
        added.eliminate_zeros()
        self._bits = sp.vstack([self._bits, added], format="csr")
        self._keys, self._ys = keys[met], np.append(self._ys, self._ys_of(added))
        turns = self._ys[words] + self._ys[strings] - self._ys[targets] + 2 * crossings
        found = strings, words, (1 - (turns - 1) % 4).astype(np.int8), targets
        self._pairs = _Pairs(*map(np.append, self._pairs, found))
        return added

    def _keys_of(self, bits: sp.csr_array) -> Array:
        """Return a 64-bit hash of each string, such that a product's hash is the XOR of the two.

        Among a million strings, two share a hash with a chance of 3e-8.
        """
        columns = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype=np.uint64)
        keys = np.zeros(bits.shape[0], dtype=np.uint64)
        entries = bits.tocoo()
        np.bitwise_xor.at(keys, entries.row, columns[entries.col])
        return keys

    def _ys_of(self, bits: sp.csr_array) -> Array:
        """Return each string's number of Ys, which are the wires with both bits."""
        on_wires = sp.csr_array(
            (bits.data, bits.indices % self._qubits, bits.indptr), bits.shape, copy=True
        )
        on_wires.sum_duplicates()
        return np.asarray(np.diff(bits.indptr) - np.diff(on_wires.indptr))
