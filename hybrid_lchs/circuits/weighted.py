"""Measuring WOW for a product W of diagonal one-qubit matrices, by weighing each reading."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, stack, wires_of
from hybrid_lchs.algebra.spectra import spectral_range
from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.measurement import SIGNS, Basis, Measurement, bits_of
from hybrid_lchs.circuits.rotations import to_z_basis
from hybrid_lchs.common.arrays import Array


@dataclass(frozen=True, eq=False)
class WeightedBasis(Basis):
    """A basis on all wires, whose eigenvalues are multiplied by `weights[wire, bit]` ≤ 1."""

    weights: Array

    @cached_property
    def range(self) -> Array:
        ends = spectral_range(self.diagonal) * self.weights.max(axis=1).prod()
        return np.column_stack([np.minimum(ends[:, 0], 0), np.maximum(ends[:, 1], 0)])

    def wire_values(self, z: int) -> Array:
        weights = self.weights.copy()
        weights[wires_of(z, len(weights))] *= SIGNS
        return weights

    def centred_eigenvalues(self, outcomes: Array, signs: Array | None = None) -> Array:
        wires, products = np.arange(len(self.wires))[:, None], []
        bits = bits_of(outcomes, len(self.wires))
        for z in self.diagonal.z.tolist():
            # A function of one bit is α + βZ, and mitigation replaces only the value of Z.
            mean, swing = (self.wire_values(z) @ [[0.5, 0.5], [0.5, -0.5]]).T[..., None]
            values = self.wire_values(z) if signs is None else mean + swing * signs
            products.append(values[wires, bits].prod(axis=0))
        found = self.diagonal.coefficients @ np.reshape(products, (-1, len(outcomes)))
        return np.asarray(found - self.range.mean(axis=1, keepdims=True))

    def radii(self, gain: float) -> Array:
        return np.asarray((self.range[:, 1] - self.range[:, 0]) / 2 * gain ** len(self.wires))


def weighted_measurement(
    observables: Sequence[PauliSum], wire_weights: Array, importance: float
) -> Measurement:
    """Return the measurement of WOW for each observable, of which the last is the identity.

    On one wire, W = diag(a, b) turns X and Y into ab times themselves, and multiplies I and Z by
    diag(a², b²). So words share a basis only if their Xs and Ys agree.
    """
    words = stack(observables)
    qubits, alike = words.qubits, defaultdict(list)
    for term, (x, z) in enumerate(zip(words.x.tolist(), words.z.tolist(), strict=True)):
        alike[x, x & z].append(term)
    bases = []
    for (flips, ys), terms in alike.items():
        turned, weights = wires_of(flips, qubits), wire_weights**2
        weights[turned] = wire_weights[turned].prod(axis=1, keepdims=True)
        gates = Block([to_z_basis(wire, wire in wires_of(ys, qubits)) for wire in turned])
        own = words[np.array(terms)]
        diagonal = PauliSum(qubits, 0 * own.x, own.x | own.z, own.coefficients.real)
        bases.append(WeightedBasis(gates, tuple(range(qubits)), diagonal, weights))
    return Measurement(bases, np.zeros(len(observables)), importance)
