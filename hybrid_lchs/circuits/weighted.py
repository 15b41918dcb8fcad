"""Measurements in which a shot's value is a product of one factor for each wire's reading.

They serve WOW, where W is a product of diagonal one-qubit matrices, and projectors on many wires.
Either would have exponentially many Pauli words.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, wires_of
from hybrid_lchs.algebra.projected import EVERYWHERE, ProjectedSum, Projector
from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.measurement import Basis, Measurement, bits_of
from hybrid_lchs.circuits.rotations import to_z_basis
from hybrid_lchs.common.arrays import Array


@dataclass(frozen=True, eq=False)
class WeightedBasis(Basis):
    """A basis in which each word is multiplied by its projector, and by any `weights`.

    Attributes:
        projectors: one for each word of `diagonal`, on the same wires.
        weights: a factor of at most 1 for each [wire, bit], or None.
    """

    projectors: Sequence[Projector]
    weights: Array | None

    @cached_property
    def range(self) -> Array:
        ends = ProjectedSum(self.diagonal, self.projectors).spectral_range()
        if self.weights is None:
            return ends
        ends = ends * self.weights.max(axis=1).prod()
        return np.column_stack([np.minimum(ends[:, 0], 0), np.maximum(ends[:, 1], 0)])

    def showing(self, diagonal: PauliSum) -> Basis:
        return replace(self, diagonal=diagonal, projectors=[EVERYWHERE] * len(diagonal))

    def wire_values(self, term: int) -> Array:
        (wires, bits), width = self.projectors[term], len(self.wires)
        values = super().wire_values(term)
        values[wires_of(bits, width), 0] = values[wires_of(wires & ~bits, width), 1] = 0
        return values if self.weights is None else values * self.weights

    def centred_eigenvalues(self, outcomes: Array, signs: Array | None = None) -> Array:
        wires, products = np.arange(len(self.wires))[:, None], []
        bits = bits_of(outcomes, len(self.wires))
        for values in map(self.wire_values, range(len(self.diagonal))):
            # A function of one bit is α + βZ, and mitigation replaces only the value of Z.
            mean, swing = (values @ [[0.5, 0.5], [0.5, -0.5]]).T[..., None]
            values = values if signs is None else mean + swing * signs
            products.append(values[wires, bits].prod(axis=0))
        found = self.diagonal.coefficients @ np.reshape(products, (-1, len(outcomes)))
        return np.asarray(found - self.range.mean(axis=1, keepdims=True))

    def radii(self, gain: float) -> Array:
        return np.asarray((self.range[:, 1] - self.range[:, 0]) / 2 * gain ** len(self.wires))


def weighted_measurement(
    observables: Sequence[ProjectedSum], wire_weights: Array | None, importance: float
) -> Measurement:
    """Return the measurement of WOW for each observable, of which the last gives ‖u‖².

    On one wire, W = diag(a, b) turns X and Y into ab times themselves, and multiplies I and Z by
    diag(a², b²). So words share a basis only if their Xs and Ys agree. Without `wire_weights`, W is
    the identity, and only the wires that the observables act on are read.
    """
    stacked = ProjectedSum.stacked(observables)
    words, qubits, alike = stacked.words, stacked.words.qubits, defaultdict(list)
    for term, (x, z) in enumerate(zip(words.x.tolist(), words.z.tolist(), strict=True)):
        alike[x, x & z].append(term)
    if wire_weights is None and len(alike) > 1 and not stacked[alike[0, 0]].support:
        # A constant needs no basis of its own.
        constant = alike.pop((0, 0))
        next(iter(alike.values())).extend(constant)
    bases = []
    for (flips, ys), terms in alike.items():
        turned, own, weights = wires_of(flips, qubits), stacked[terms], None
        gates = Block([to_z_basis(wire, wire in wires_of(ys, qubits)) for wire in turned])
        # A device needs something to measure, even for the identity.
        wires = wires_of(own.support, qubits) or [0]
        if wire_weights is not None:
            wires, weights = list(range(qubits)), wire_weights**2
            weights[turned] = wire_weights[turned].prod(axis=1, keepdims=True)
        diagonal = own.as_read(wires)
        bases.append(
            WeightedBasis(gates, tuple(wires), diagonal.words, diagonal.projectors, weights)
        )
    return Measurement(bases, np.zeros(len(observables)), importance)
