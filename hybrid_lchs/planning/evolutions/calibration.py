"""The error of a product formula, measured classically in place of bounded."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import expm_multiply

from hybrid_lchs.circuits.propagators import ProductFormula, unsplit
from hybrid_lchs.circuits.terms import Terms
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.design import step_weights
from hybrid_lchs.problem.register import require_vectors

_Evolve = Callable[[Array, complex, float], Array]
"""Evolves a vector at a node (−i for A itself) from a start time."""

_DENSE_QUBITS = 6
# A time-dependent reference takes this many times the steps, so its own error is at most 1/64 of
# theirs. The margin covers that.
_FINER = 8
_MARGIN = 1.02


class Calibration:
    """A classical measurement of how far a product formula moves the measured means.

    `values` computes those means from a function that evolves vectors. It is called with the
    product formula and with an accurate reference, and the results are compared.
    """

    def __init__(
        self, product: ProductFormula, t: float, values: Callable[[_Evolve], Array]
    ) -> None:
        require_vectors(product.generator.qubits, "steps='calibrate'")
        self._product, self._t, self._values = product, t, values
        self._references: dict[int, Array] = {}

    @classmethod
    def of_state(cls, product: ProductFormula, budget: Budget) -> Calibration:
        """Return the calibration for shared steps, which evolves u under A itself.

        That suffices because the terms then add up to the product formula for A.
        """

        def values(evolve: _Evolve) -> Array:
            state = np.zeros(2**product.generator.qubits, dtype=complex)
            for start in budget.start_times:
                state += start.weight * evolve(start.state.unit_vector, -1j, start.time)
            return budget.question.means(state)

        return cls(product, budget.t, values)

    @classmethod
    def of_terms(cls, product: ProductFormula, budget: Budget, terms: Terms) -> Calibration:
        """Return the calibration for per-node steps, which evolves every branch of `terms`."""

        def values(evolve: _Evolve) -> Array:
            if not terms.table.size:
                return 0 * budget.question.norms
            return terms.evaluate(
                lambda b: evolve(b.state.unit_vector, b.side.node, b.side.start),
                budget.question.overlaps,
            )

        return cls(product, budget.t, values)

    def __call__(self, step_factors: Sequence[int], steps: int) -> Array:
        """Return the error in each mean, after extrapolating from these multiples of `steps`."""
        weights = step_weights(step_factors)
        found = [
            self._values(partial(self._evolved, self._product, n * steps)) for n in step_factors
        ]
        # The reference is extrapolated too, so that its own error stays far below.
        wanted = [self._reference(steps, n) for n in step_factors]
        return np.asarray(_MARGIN * np.abs(weights @ (np.array(found) - wanted)))

    def _reference(self, steps: int, step_factor: int) -> Array:
        """Return the means without splitting, on much finer steps if A depends on time."""
        generator, fine = self._product.generator, 1
        if not generator.is_constant:
            # A power of two, so that the trials of a search share it.
            fine = (
                step_factor
                * 2 ** (_FINER * max(steps, len(generator.hamiltonian.pieces.x))).bit_length()
            )
        if fine not in self._references:
            self._references[fine] = self._values(partial(self._evolved, unsplit(generator), fine))
        return self._references[fine]

    def _evolved(
        self, product: ProductFormula, steps: int, vector: Array, node: complex, start: float
    ) -> Array:
        generator = self._product.generator
        rows = generator.angles(node, generator.step_edges(start, self._t, steps))
        factors: dict[tuple[int, float], partial[Array]] = {}
        for row in rows:
            if not factors or not generator.is_constant:
                factors = {
                    (group, weight): self._exponential(product.groups[group], weight * row)
                    for group, weight in set(product.tableau)
                }
            for factor in product.tableau:
                vector = factors[factor](vector)
        return vector * np.exp(-1j * rows[:, generator.words.is_identity].sum())

    def _exponential(self, group: Array, angles: Array) -> partial[Array]:
        exponent = self._product.generator.words.with_coefficients(-1j * angles)[group]
        if exponent.qubits <= _DENSE_QUBITS:
            return partial(np.matmul, scipy.linalg.expm(exponent.dense()))
        return partial(expm_multiply, exponent.sparse())
