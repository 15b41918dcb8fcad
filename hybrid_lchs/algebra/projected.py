"""Sums of Pauli words that are each multiplied by a projector on a bit string.

A projector on n wires is 2ⁿ Pauli words, but it is measured by reading those wires once.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, masks, stack
from hybrid_lchs.algebra.spectra import spectral_range
from hybrid_lchs.common.arrays import Array

Projector = tuple[int, int]
"""The mask of some wires, and the bits that they must have. (0, 0) is the identity."""

EVERYWHERE: Projector = (0, 0)


@dataclass(frozen=True, eq=False)
class ProjectedSum:
    """Σ_m projectors[m] · words[m], where no word acts on its own projector's wires.

    Leading axes of the words' coefficients hold several sums, as in a `PauliSum`.
    """

    words: PauliSum
    projectors: Sequence[Projector]

    @classmethod
    def of(cls, parts: dict[Projector, PauliSum]) -> ProjectedSum:
        """Build the sum of each projector times its Pauli sum."""
        sums, qubits = parts.values(), next(iter(parts.values())).qubits
        x, z = (np.concatenate([getattr(each, name) for each in sums]) for name in "xz")
        table = np.concatenate([each.coefficients for each in sums], axis=-1)
        projectors = [projector for projector, each in parts.items() for _ in range(len(each))]
        return cls(PauliSum(qubits, x, z, table), projectors)

    @classmethod
    def stacked(cls, sums: Sequence[ProjectedSum]) -> ProjectedSum:
        """Write several sums over the union of their terms, with a row of coefficients for each."""
        parts, nothing = [dict(each.parts()) for each in sums], sums[0].words[:0]
        projectors = sorted({EVERYWHERE, *(projector for each in parts for projector in each)})
        return cls.of({p: stack([each.get(p, nothing) for each in parts]) for p in projectors})

    def __getitem__(self, terms: Sequence[int]) -> ProjectedSum:
        return ProjectedSum(self.words[np.array(terms)], [self.projectors[n] for n in terms])

    def parts(self) -> Iterator[tuple[Projector, PauliSum]]:
        """Yield each distinct projector, with the sum that it multiplies."""
        places = defaultdict(list)
        for term, projector in enumerate(self.projectors):
            places[projector].append(term)
        return ((projector, self.words[np.array(terms)]) for projector, terms in places.items())

    @property
    def masks(self) -> tuple[Array, Array]:
        """Each term's projector, as an array of masks and one of bits."""
        wires, bits = np.array(self.projectors, dtype=object).reshape(-1, 2).T
        return masks(wires, self.words.qubits), masks(bits, self.words.qubits)

    @property
    def support(self) -> int:
        """The mask of the wires that any term acts on."""
        return self.words.support | int(np.bitwise_or.reduce(self.masks[0], initial=0))

    def as_read(self, wires: Sequence[int]) -> ProjectedSum:
        """Return the real sum on only these wires, after each X and Y has been turned into Z."""
        words = self.words
        turned = PauliSum(words.qubits, 0 * words.x, words.x | words.z, words.coefficients.real)
        return ProjectedSum(turned, self.projectors).on_wires(wires)

    def on_wires(self, wires: Sequence[int]) -> ProjectedSum:
        """Return the same sum on a register of only `wires`, which must cover its support."""
        # A projector's two masks move to the new wires as a word's do.
        moved = PauliSum(self.words.qubits, *self.masks, self.words.coefficients).on_wires(wires)
        projectors = zip(moved.x.tolist(), moved.z.tolist(), strict=True)
        return ProjectedSum(self.words.on_wires(wires), list(projectors))

    def spectral_range(self) -> Array:
        """Return bounds [λmin, λmax] on the spectrum of a Hermitian sum, along a new last axis.

        A projected part has the eigenvalues of its words, and 0. Parts with other bits on the same
        wires are orthogonal, so they share one range. All other ranges add.
        """
        by_wires = defaultdict(list)
        for (wires, _), words in self.parts():
            by_wires[wires].append(spectral_range(words))
        total = np.zeros((*self.words.coefficients.shape[:-1], 2))
        for wires, ranges in by_wires.items():
            ends = np.array([*ranges, *[0 * total] * bool(wires)])
            total += np.stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)], axis=-1)
        return total
