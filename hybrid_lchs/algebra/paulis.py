"""Sums of Pauli words as bit masks: their arithmetic, and their matrices."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.common.arrays import Array

# From here on, listing each word's wires takes less time than comparing every pair of masks.
_MANY_WORDS = 32
POWERS_OF_I = np.array([1, 1j, -1, -1j])


@dataclass(frozen=True, eq=False)
class PauliSum:
    """A sum of Pauli words, Σ_m coefficients[..., m] · i^|x_m & z_m| X^x_m Z^z_m.

    x_m and z_m are bit masks with wire 0 as the highest bit, and |·| counts the set bits. A wire
    that is in both masks carries Y. Leading axes of `coefficients` hold several sums of the same
    words.
    """

    qubits: int
    x: Array
    z: Array
    coefficients: Array

    # Makes `numpy_scalar * pauli_sum` call __rmul__.
    __array_ufunc__ = None

    @classmethod
    def of(cls, qubits: int, terms: Iterable[tuple[int, int, complex]]) -> PauliSum:
        """Build a sum from (x, z, coefficient) triples."""
        x, z, coefficients = tuple(zip(*terms, strict=True)) or ((), (), ())
        return cls(
            qubits, masks(x, qubits), masks(z, qubits), np.array(coefficients, dtype=complex)
        ).merged()

    def __len__(self) -> int:
        return len(self.x)

    def terms(self) -> list[tuple[int, int, complex]]:
        """Return the (x, z, coefficient) triples that `of` takes."""
        return list(zip(self.x.tolist(), self.z.tolist(), self.coefficients.tolist(), strict=True))

    def __getitem__(self, terms: Array | slice) -> PauliSum:
        return PauliSum(self.qubits, self.x[terms], self.z[terms], self.coefficients[..., terms])

    def with_coefficients(self, coefficients: Array) -> PauliSum:
        """Return the same words with other coefficients."""
        return PauliSum(self.qubits, self.x, self.z, coefficients)

    @property
    def is_identity(self) -> Array:
        """For each term, whether its word is the identity."""
        return (self.x | self.z) == 0

    @property
    def support(self) -> int:
        """The mask of the wires that any term acts on."""
        return int(np.bitwise_or.reduce(self.x | self.z, initial=0))

    def nonzero(self) -> PauliSum:
        """Drop the words whose coefficients are all zero."""
        is_used = self.coefficients.any(axis=tuple(range(self.coefficients.ndim - 1)))
        return self[np.asarray(is_used).nonzero()[0]]

    def merged(self) -> PauliSum:
        """Add up equal words, sort them, and drop those that cancel."""
        words, index = distinct_words(self.qubits, self.x, self.z)
        sums = np.zeros(len(words), dtype=complex)
        np.add.at(sums, index, self.coefficients)
        return words.with_coefficients(sums).nonzero()

    def __add__(self, other: PauliSum) -> PauliSum:
        return total([self, other])

    def __rmul__(self, factor: complex) -> PauliSum:
        return self.with_coefficients(factor * self.coefficients)

    def __matmul__(self, other: PauliSum) -> PauliSum:
        left, right = np.indices((len(self), len(other))).reshape(2, -1)
        return self[left].termwise_product(other[right]).merged()

    def adjoint(self) -> PauliSum:
        return self.with_coefficients(self.coefficients.conj())

    def conj(self) -> PauliSum:
        """Return the complex conjugate, in which each Y changes sign."""
        return self.with_coefficients(self.coefficients.conj() * (-1) ** weight(self.x & self.z))

    def tensor(self, other: PauliSum) -> PauliSum:
        """Return the tensor product, with this sum on the first wires and `other` on the rest."""
        qubits = self.qubits + other.qubits
        left, right = np.indices((len(self), len(other))).reshape(2, -1)
        x, z = (
            masks(high[left], qubits) << other.qubits | masks(low[right], qubits)
            for high, low in ((self.x, other.x), (self.z, other.z))
        )
        return PauliSum(qubits, x, z, self.coefficients[left] * other.coefficients[right])

    def anticommutes(self, other: PauliSum) -> Array:
        """Return a table whose entry [m, n] says if word m anticommutes with `other`'s word n."""
        if self.x.dtype != object or min(len(self), len(other)) < _MANY_WORDS:
            crossings = self.x[:, None] & other.z
            crossings ^= self.z[:, None] & other.x
            return np.asarray(np.bitwise_count(crossings) & 1 == 1)
        # Wide masks are Python's slow integers, and most words of a wide sum share no wire.
        return np.asarray(self.anticommuting(other).toarray() == 1)

    def anticommuting(self, other: PauliSum) -> sp.csr_array:
        """Return the table of `anticommutes` as a sparse matrix of 1s."""
        left = sp.hstack([bit_table(part, self.qubits) for part in (self.x, self.z)])
        right = sp.hstack([bit_table(part, self.qubits) for part in (other.z, other.x)])
        table = sp.csr_array(left @ right.T)
        table.data %= 2
        table.eliminate_zeros()
        return table

    def commutator(self, other: PauliSum) -> PauliSum:
        """Return [self, other]."""
        return self._commutator_terms(other).merged()

    def commutes_with(self, other: PauliSum, tolerance: float) -> bool:
        """Return whether the two sums commute, up to rounding.

        Each word of the commutator must cancel to `tolerance` times the sizes of its contributions.
        """
        terms = self._commutator_terms(other)
        index, values = distinct_words(self.qubits, terms.x, terms.z)[1], terms.coefficients
        real, imaginary, size = (
            np.bincount(index, v) for v in (values.real, values.imag, abs(values))
        )
        return bool((np.hypot(real, imaginary) <= tolerance * size).all())

    def _commutator_terms(self, other: PauliSum) -> PauliSum:
        """Return [self, other] with a term for each pair of words, before equal words are added."""
        left, right = np.nonzero(self.anticommutes(other))
        return 2 * self[left].termwise_product(other[right])

    def termwise_product(self, other: PauliSum) -> PauliSum:
        """Multiply term m of this sum by term m of `other`, for each m, without merging."""
        x, z = self.x ^ other.x, self.z ^ other.z
        turns = weight(self.x & self.z) + weight(other.x & other.z) - weight(x & z)
        phases = POWERS_OF_I[(turns + 2 * weight(self.z & other.x)) % 4]
        return PauliSum(self.qubits, x, z, self.coefficients * other.coefficients * phases)

    def on_wires(self, wires: Sequence[int]) -> PauliSum:
        """Return the same sum on a register of only `wires`, which must cover its support."""
        return self._moved(zip(wires, range(len(wires)), strict=True), len(wires))

    def on_support(self) -> PauliSum:
        """Return the same sum on a register of only the wires that it acts on."""
        wires = wires_of(self.support, self.qubits)
        return self if len(wires) == self.qubits else self.on_wires(wires)

    def embedded(self, wires: Sequence[int], qubits: int) -> PauliSum:
        """Return the same sum acting on `wires` of a larger register."""
        return self._moved(enumerate(wires), qubits)

    def _moved(self, moves: Iterable[tuple[int, int]], qubits: int) -> PauliSum:
        """Return the sum on a register of `qubits`, with each wire moved as (source, target)."""
        if self.x.dtype == object or qubits >= 63:
            # Wide masks are Python's slow integers, and have few bits set.
            bits = {source: 1 << (qubits - 1 - target) for source, target in moves}
            x, z = (
                [sum(bits.get(wire, 0) for wire in wires_of(mask, self.qubits)) for mask in part]
                for part in (self.x.tolist(), self.z.tolist())
            )
            return PauliSum(qubits, masks(x, qubits), masks(z, qubits), self.coefficients)
        sources, targets = np.array(list(moves), dtype=np.int64).reshape(-1, 2).T
        bit_values = np.array([self.x, self.z])[..., None] >> (self.qubits - 1 - sources) & 1
        x, z = bit_values @ (1 << (qubits - 1 - targets))
        return PauliSum(qubits, x, z, self.coefficients)

    @property
    def _phased(self) -> Array:
        """The coefficients of the products X^x Z^z."""
        return np.asarray(self.coefficients * POWERS_OF_I[weight(self.x & self.z) % 4])

    def flips(self) -> Iterator[tuple[int, Array]]:
        """Yield each bit-flip pattern x with the matrix entries M[..., j ^ x, j]."""
        phased = self._phased
        for terms in groups_of(self.x):
            table = np.zeros((*phased.shape[:-1], 2**self.qubits), dtype=complex)
            table[..., self.z[terms]] = phased[..., terms]
            yield int(self.x[terms[0]]), walsh_hadamard(table)

    def column(self, bits: int) -> Array:
        """Return the entries of M|bits⟩ that may be nonzero, one for each bit-flip pattern."""
        turns = weight(self.x & self.z) + 2 * weight(self.z & bits)
        phased = self.coefficients * POWERS_OF_I[turns % 4]
        return np.array([phased[terms].sum() for terms in groups_of(self.x)])

    def word_means(self, table: Array) -> Array:
        """Return Σ v†Pv over the columns v of `table`, for each word P without its coefficient."""
        means, rows = np.zeros(len(self), dtype=complex), np.arange(len(table))
        for terms in groups_of(self.x):
            overlaps = (table[rows ^ self.x[terms[0]]].conj() * table).sum(axis=1)
            means[terms] = walsh_hadamard(overlaps)[self.z[terms]]
        return np.asarray((means * POWERS_OF_I[weight(self.x & self.z) % 4]).real)

    def dense(self) -> Array:
        """Return the matrix, or a stack of matrices if there are several sums."""
        size = 2**self.qubits
        columns = np.arange(size)
        matrix = np.zeros((*self.coefficients.shape[:-1], size, size), dtype=complex)
        patterns, rows = np.unique(self.x, return_inverse=True)
        table = np.zeros((*matrix.shape[:-2], len(patterns), size), dtype=complex)
        table[..., rows, self.z] = self._phased
        matrix[..., columns ^ patterns[:, None], columns] = walsh_hadamard(table)
        return matrix

    def sparse(self) -> sp.csr_array:
        """Return the matrix of a single sum in sparse form."""
        size = 2**self.qubits
        columns = np.arange(size, dtype=np.int32)
        flips = list(self.flips()) or [(0, np.zeros(size, dtype=complex))]
        data = np.column_stack([entries for _, entries in flips]).ravel()
        rows = np.column_stack([columns ^ pattern for pattern, _ in flips]).ravel()
        starts = np.arange(size + 1) * len(flips)
        matrix = sp.csc_array((data, rows, starts), shape=(size, size)).tocsr()
        matrix.eliminate_zeros()
        return matrix


def total(sums: Sequence[PauliSum]) -> PauliSum:
    """Add up several sums at once."""
    x, z = np.concatenate([s.x for s in sums]), np.concatenate([s.z for s in sums])
    return PauliSum(sums[0].qubits, x, z, np.concatenate([s.coefficients for s in sums])).merged()


def stack(sums: Sequence[PauliSum]) -> PauliSum:
    """Write several sums over the union of their words, with one row of coefficients for each."""
    x, z = np.concatenate([s.x for s in sums]), np.concatenate([s.z for s in sums])
    words, index = distinct_words(sums[0].qubits, x, z)
    table = np.zeros((len(sums), len(words)), dtype=complex)
    rows = np.repeat(np.arange(len(sums)), [len(s) for s in sums])
    table[rows, index] = np.concatenate([s.coefficients for s in sums])
    return words.with_coefficients(table)


def shares_of(groups: Sequence[Array], words: int) -> Array:
    """Return 1/n for each word, where n of the `groups` hold it. `words` is their number."""
    return np.asarray(1 / np.maximum(_counts(groups, words), 1))


def sum_of_groups(operator: PauliSum, groups: Sequence[Array]) -> PauliSum:
    """Return the sum of `operator[group]` over the groups, which may have words in common.

    It keeps all of the operator's words, with zeros for those in no group.
    """
    return operator.with_coefficients(operator.coefficients * _counts(groups, len(operator)))


def _counts(groups: Sequence[Array], words: int) -> Array:
    """Return how many of the groups hold each word."""
    return np.bincount(np.concatenate([np.zeros(0, dtype=int), *groups]), minlength=words)


def distinct_words(qubits: int, x: Array, z: Array) -> tuple[PauliSum, Array]:
    """Return the sorted distinct words among (x, z), and each input word's index in them."""
    keys = (masks(x, 2 * qubits) << qubits) | masks(z, 2 * qubits)
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return PauliSum(qubits, x[first], z[first], np.ones(len(first))), index


def groups_of(keys: Array) -> list[Array]:
    """Return the positions of each distinct key, in ascending order of the keys."""
    order = keys.argsort(kind="stable")
    ascending = keys[order]
    (changes,) = (ascending[1:] != ascending[:-1]).nonzero()
    edges = [0, *(changes + 1).tolist(), len(keys)]
    return [order[start:stop] for start, stop in pairwise(edges) if stop]


def masks(values: Iterable[int] | Array, qubits: int) -> Array:
    """Return an array of bit masks: machine integers where they fit, and else Python's."""
    return np.array(values, dtype=np.int64 if qubits < 63 else object)


def weight(bits: Array) -> Array:
    """Return the number of set bits in each mask."""
    return np.bitwise_count(bits).astype(np.int64)


def wires_of(mask: int, qubits: int) -> list[int]:
    """Return the wires whose bits are set in `mask`, in ascending order."""
    wires = []
    while mask:
        wires.append(qubits - mask.bit_length())
        mask ^= 1 << (mask.bit_length() - 1)
    return wires


def mask_of(wires: Iterable[int], qubits: int) -> int:
    """Return the mask in which the bits of these wires are set."""
    return sum(1 << (qubits - 1 - wire) for wire in wires)


def bit_table(bits: Array, qubits: int) -> sp.csr_array:
    """Return a sparse table with a row for each mask, and a 1 at each of its wires.

    The entries are bytes. Their sums may overflow, but keep their parity, which is all we need.
    """
    wires = [wires_of(mask, qubits) for mask in bits.tolist()]
    columns = np.array([wire for row in wires for wire in row], dtype=int)
    starts = np.cumsum([0, *map(len, wires)])
    return sp.csr_array((np.ones(len(columns), np.uint8), columns, starts), (len(bits), qubits))


def walsh_hadamard(table: Array) -> Array:
    """Return the Walsh–Hadamard transform Σ_j (−1)^|j & z| table[..., j], for every z.

    Each stage adds and subtracts neighbouring entries, and puts the sums before the differences.
    That transforms the lowest bit of the index and moves it to the top, so after a stage for each
    bit all are back in place. This order keeps NumPy's inner loops long.
    """
    result = np.array(table, order="C")
    spare, half = np.empty_like(result), result.shape[-1] // 2
    for _ in range(half.bit_length()):
        even, odd = result[..., ::2], result[..., 1::2]
        np.add(even, odd, out=spare[..., :half])
        np.subtract(even, odd, out=spare[..., half:])
        result, spare = spare, result
    return result
