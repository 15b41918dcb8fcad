"""The error of a product formula, measured classically in place of bounded."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import expm_multiply

from hybrid_lchs.arrays import Array
from hybrid_lchs.circuits.propagators import ProductFormula
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State
from hybrid_lchs.reference import expectations

Term = tuple[complex, State, complex, float]
"""A weight, a state, the node k that evolves it (−i for A itself), and its start time."""

_DENSE_QUBITS = 6


class Calibration:
    """Compares Σ weight · U(k) state with what the product formula makes of it."""

    def __init__(
        self,
        product: ProductFormula,
        terms: Sequence[Term],
        t: float,
        observables: Sequence[Operator],
    ) -> None:
        self._product, self._terms, self._t, self._observables = product, terms, t, observables
        self._references: dict[int, Array] = {}

    def __call__(self, steps: int) -> Array:
        """The error in each observable, and last in ‖u‖²."""
        generator = self._product.generator
        fine = 1
        if not generator.is_constant:
            fine = 2 ** max(8 * steps, 8 * len(generator.hamiltonian.pieces.x)).bit_length()
        if fine not in self._references:
            everything = [np.flatnonzero(~generator.words.is_identity)]
            self._references[fine] = self._values(everything, fine)
        # The margin covers the error of a time-dependent reference.
        return 1.02 * np.abs(self._values(self._product.groups, steps) - self._references[fine])

    def _values(self, groups: Sequence[Array], steps: int) -> Array:
        total = np.zeros(2**self._product.generator.qubits, dtype=complex)
        for weight, state, node, start in self._terms:
            total += weight * self._evolved(state.unit_vector, node, start, groups, steps)
        return expectations(self._observables, total)

    def _evolved(
        self, vector: Array, node: complex, start: float, groups: Sequence[Array], steps: int
    ) -> Array:
        generator = self._product.generator
        rows = generator.angles(node, generator.step_edges(start, self._t, steps))
        order = [*range(len(groups)), *range(len(groups) - 2, -1, -1)]
        factors: list[partial[Array]] = []
        for row in rows:
            if not factors or not generator.is_constant:
                factors = [
                    self._exponential(group, row if group is groups[-1] else row / 2)
                    for group in groups
                ]
            for group in order:
                vector = factors[group](vector)
        return vector * np.exp(-1j * rows[:, generator.words.is_identity].sum())

    def _exponential(self, group: Array, angles: Array) -> partial[Array]:
        exponent = self._product.generator.words.with_coefficients(-1j * angles)[group]
        if exponent.qubits <= _DENSE_QUBITS:
            return partial(np.matmul, scipy.linalg.expm(exponent.dense()))
        return partial(expm_multiply, exponent.sparse())
