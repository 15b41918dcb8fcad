"""Measurements of observables: changes of basis, with an eigenvalue for each bit string."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, masks, stack, walsh_hadamard, weight, wires_of
from hybrid_lchs.algebra.spectra import EXACT_QUBITS, spectral_range
from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.rotations import diagonalise, flip_families, to_z_basis
from hybrid_lchs.circuits.unitaries import Unitary
from hybrid_lchs.common.arrays import Array

_MOST_TABLE_WIRES = 20
SIGNS = np.array([1.0, -1.0])
"""The values of the readings 0 and 1 without readout mitigation: the eigenvalues of Z."""


def bits_of(outcomes: Array, width: int) -> Array:
    """Return the bits as [wire, outcome]. The first wire is the highest bit."""
    # Machine integers cannot shift past 63 bits.
    numbers = outcomes.astype(object) if width >= 63 else outcomes
    return np.array([(numbers >> shift) & 1 for shift in reversed(range(width))], dtype=int)


@dataclass(frozen=True, eq=False)
class Basis:
    """A measurement basis: `gates`, followed by reading `wires`.

    `diagonal` has a row for each observable, with the part of it that this basis measures, as Z
    words on `wires`.
    """

    gates: Block
    wires: tuple[int, ...]
    diagonal: PauliSum

    @classmethod
    def of(cls, gates: Block, qubits: int, z: Array, coefficients: Array) -> Basis:
        words = PauliSum(qubits, np.zeros_like(z), z, coefficients)
        # A device needs something to measure, even for the identity.
        wires = wires_of(words.support, qubits) or [0]
        return cls(gates, tuple(wires), words.on_wires(wires))

    @cached_property
    def range(self) -> Array:
        """Bounds on each observable's eigenvalues here, as rows [least, greatest]."""
        return spectral_range(self.diagonal)

    def showing(self, diagonal: PauliSum) -> Basis:
        """Return this basis for other observables."""
        return replace(self, diagonal=diagonal)

    def wire_values(self, term: int) -> Array:
        """Return the factors of one word of `diagonal`, as the value of each [wire, bit]."""
        values = np.ones((len(self.wires), 2))
        values[wires_of(int(self.diagonal.z[term]), len(self.wires))] = SIGNS
        return values

    def centred_eigenvalues(self, outcomes: Array, signs: Array | None = None) -> Array:
        """Return each eigenvalue minus the middle of its range, as [observable, outcome].

        For readout mitigation, `signs` gives each wire the values that replace +1 and −1.
        """
        if signs is not None:
            values = self._with_signs(outcomes, signs)
        elif len(self.wires) <= _MOST_TABLE_WIRES:
            values = self._table[:, outcomes]
        else:
            values = np.zeros((len(self.range), len(outcomes)))
            for z, column in zip(self.diagonal.z, self.diagonal.coefficients.T, strict=True):
                values += np.outer(column, 1 - 2 * (weight(outcomes & z) % 2))
        return values - self.range.mean(axis=1, keepdims=True)

    def radii(self, gain: float) -> Array:
        """Bound each observable's centred eigenvalues, if no mitigated reading exceeds `gain`.

        Mitigation enlarges any function of the bits by at most `gain` for each wire, and one Z word
        only for the wires that it acts on. The smaller of these two bounds is taken.
        """
        radii = (self.range[:, 1] - self.range[:, 0]) / 2
        by_words = np.abs(self.diagonal.coefficients) @ (gain ** weight(self.diagonal.z) - 1)
        return np.minimum(radii * gain ** len(self.wires), radii + by_words)

    def _with_signs(self, outcomes: Array, signs: Array) -> Array:
        """Evaluate the Z words on `outcomes`, with `signs` in place of +1 and −1, and sum them."""
        words, width = self.diagonal, len(self.wires)
        if 2**width <= len(words) * len(outcomes) and width <= _MOST_TABLE_WIRES:
            table = np.zeros((len(self.range), 2**width))
            table[:, words.z] = words.coefficients
            for wire, pair in enumerate(signs):
                by_bit = np.column_stack([np.ones(2), pair])
                table = by_bit @ table.reshape(-1, 2, 2 ** (width - 1 - wire))
            return table.reshape(len(self.range), -1)[:, outcomes]
        read = np.array([signs[n, bit] for n, bit in enumerate(bits_of(outcomes, width))])
        products = [read[wires_of(int(z), width)].prod(axis=0) for z in words.z]
        return words.coefficients @ np.reshape(products, (len(words), len(outcomes)))

    @cached_property
    def _table(self) -> Array:
        table = np.zeros((len(self.range), 2 ** len(self.wires)))
        table[:, self.diagonal.z] = self.diagonal.coefficients
        return walsh_hadamard(table)


class Measurement:
    """A measurement of several observables, each of which is a sum of parts in `bases`.

    Each shot draws one basis, with a probability in proportion to its range. The identity is added
    as a last measured operator, for ‖u‖². If `importance` is given, the last observable takes that
    role instead, and its range counts `importance` times in the probabilities, unless those are
    given.
    """

    def __init__(
        self,
        bases: Sequence[Basis],
        identity: Array,
        importance: float | None,
        probabilities: Array | None = None,
    ) -> None:
        self.bases: Sequence[Basis] = bases
        self.identity, self.importance, self._ones = identity, importance, int(importance is None)
        ranges = np.array([basis.range for basis in bases])
        radii = (ranges[..., 1] - ranges[..., 0]) / 2
        counted = radii * np.append(np.ones(len(identity) - 1), importance or 1.0)
        shares = counted.max(axis=1) if len(bases) > 1 else np.ones(1)
        self.probabilities = shares / shares.sum() if probabilities is None else probabilities
        self._offsets = identity + ranges.mean(axis=2).sum(axis=0)
        self.largest_values = self._largest(radii)

    def after(self, gates: Block) -> Measurement:
        """Return this measurement with `gates` before each change of basis."""
        bases = [replace(b, gates=Block([gates, *b.gates.parts])) for b in self.bases]
        return Measurement(bases, self.identity, self.importance, self.probabilities)

    def values(self, basis: int, outcomes: Array, signs: Array | None = None) -> Array:
        """Return one shot's unbiased value of each measured operator, as [operator, outcome]."""
        values = self.bases[basis].centred_eigenvalues(outcomes, signs) / self.probabilities[basis]
        return np.vstack([values + self._offsets[:, None], np.ones((self._ones, len(outcomes)))])

    def means(self, basis: int, words: Array, identity: float) -> Array:
        """Return the means of `values`, given those of the basis's Z words and of the identity."""
        chosen = self.bases[basis]
        centred = chosen.diagonal.coefficients @ words - chosen.range.mean(axis=1) * identity
        means = centred / self.probabilities[basis] + self._offsets * identity
        return np.append(means, [identity] * self._ones)

    def words(self, basis: int) -> tuple[PauliSum, Array]:
        """Return `values` as a sum of Z words on the basis's wires, and a constant."""
        chosen, chance = self.bases[basis], self.probabilities[basis]
        table = np.pad(chosen.diagonal.coefficients.real / chance, [(0, self._ones), (0, 0)])
        constant = np.append(self._offsets - chosen.range.mean(axis=1) / chance, [1.0] * self._ones)
        return chosen.diagonal.with_coefficients(table), constant

    def largest_with(self, gain: float) -> Array:
        """Return `largest_values` for mitigated readings that may be as large as `gain`."""
        return self._largest(np.array([basis.radii(gain) for basis in self.bases]))

    def _largest(self, radii: Array) -> Array:
        spread = (radii / self.probabilities[:, None]).max(axis=0)
        return np.append(np.abs(self._offsets) + spread, np.ones(self._ones))

    @property
    def is_scalable(self) -> bool:
        """Whether no basis is a dense unitary on more than one bond."""
        parts = (part for basis in self.bases for part in basis.gates.parts)
        return not any(isinstance(part, Unitary) and len(part.wires) > 2 for part in parts)

    @cached_property
    def mean_cnots(self) -> float:
        return float(self.probabilities @ [basis.gates.counts[0] for basis in self.bases])


def measurements(
    observables: Sequence[PauliSum], importance: float | None = None
) -> list[Measurement]:
    """Return the candidate measurements of the observables together, the simplest first."""
    stacked = stack(observables)
    stacked = stacked.with_coefficients(stacked.coefficients.real)
    identity = stacked.coefficients[:, stacked.is_identity].sum(axis=1)
    words = stacked[~stacked.is_identity]
    if not words.x.any():
        return [
            Measurement(
                [Basis.of(Block([]), words.qubits, words.z, words.coefficients)],
                identity,
                importance,
            )
        ]
    candidates = []
    small = all(o.support.bit_count() <= EXACT_QUBITS or not o.x.any() for o in observables)
    if len(words) <= (512 if small else 20_000):
        candidates.append(_qubit_wise(words))
    candidates.append(_by_flips(words))
    if small:
        candidates.append(_eigenbases(words))
    return [Measurement(list(bases), identity, importance) for bases in candidates]


def _qubit_wise(words: PauliSum) -> Iterator[Basis]:
    """Group the words greedily into qubit-wise commuting sets, and yield a basis for each.

    These bases need only one-qubit rotations.
    """
    supports = words.x | words.z
    x, z = np.zeros((2, len(words)), dtype=supports.dtype)
    members: list[list[int]] = []
    for term in np.argsort(-weight(supports), kind="stable"):
        # The first unused entry is all zeros, so every word fits there.
        xs, zs = x[: len(members) + 1], z[: len(members) + 1]
        clashes = ((xs ^ words.x[term]) | (zs ^ words.z[term])) & (xs | zs) & supports[term]
        home = int(np.argmax(clashes == 0))
        if home == len(members):
            members.append([])
        members[home].append(term)
        x[home] |= words.x[term]
        z[home] |= words.z[term]
    for terms, flips, phases in zip(members, x, z, strict=False):
        ys = wires_of(int(flips & phases), words.qubits)
        gates = [to_z_basis(wire, wire in ys) for wire in wires_of(int(flips), words.qubits)]
        yield Basis.of(Block(gates), words.qubits, supports[terms], words.coefficients[:, terms])


def _by_flips(words: PauliSum) -> Iterator[Basis]:
    """Yield a basis for each of the `flip_families`, which suits a banded matrix."""
    for terms in flip_families(words):
        gates, z, signs = diagonalise(words[terms])
        yield Basis.of(Block(gates), words.qubits, z, signs * words.coefficients[:, terms])


def _eigenbases(words: PauliSum) -> Iterator[Basis]:
    """Yield each observable's own eigenbasis, which has the least variance and the most gates."""
    rows = words.coefficients
    flipping = np.count_nonzero(rows[:, words.x != 0], axis=1) > 0
    diagonal = words.with_coefficients(rows * ~flipping[:, None]).nonzero()
    if len(diagonal):
        yield Basis.of(Block([]), words.qubits, diagonal.z, diagonal.coefficients)
    for index in np.flatnonzero(flipping):
        observable = words.with_coefficients(rows[index]).nonzero()
        wires = tuple(wires_of(observable.support, words.qubits))
        values, vectors = np.linalg.eigh(observable.on_wires(wires).dense())
        coefficients = np.zeros((len(rows), len(values)))
        coefficients[index] = walsh_hadamard(values) / len(values)
        z = masks(range(len(values)), len(wires))
        gates = Block([Unitary((vectors.conj().T,), wires)])
        yield Basis(gates, wires, PauliSum(len(wires), np.zeros_like(z), z, coefficients))
