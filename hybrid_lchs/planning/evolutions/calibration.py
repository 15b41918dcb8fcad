"""The error of a product formula, measured classically in place of bounded."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from hybrid_lchs.circuits.propagators import ProductFormula, Side, unsplit
from hybrid_lchs.circuits.terms import Branch, Terms
from hybrid_lchs.circuits.vectors import evolved
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.design import step_weights
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State

_Evolve = Callable[..., Array]
"""Evolves a vector from a start time, as `Calibration._evolved` does. The node −i is A itself."""

# Nodes are evolved together, up to this many amplitudes at a time.
_MOST_AMPLITUDES = 2**18
# A time-dependent reference takes this many times the steps, so its own error is at most 1/64 of
# theirs. The margin covers that.
_FINER = 8
_MARGIN = 1.02


class Calibration:
    """A classical measurement of how far a product formula moves the measured means.

    With `terms`, it evolves each of their branches, and the error includes that of their rule.
    Without, it evolves u under A itself, which is what the terms add up to under shared steps.
    """

    def __init__(self, product: ProductFormula, budget: Budget, terms: Terms | None = None) -> None:
        self._product, self._budget, self._terms = product, budget, terms
        self._references: dict[int, Array] = {}
        self._places: dict[float, dict[float, int]] = defaultdict(dict)
        for _, _, (node, start, *_), _ in terms.all_branches() if terms else ():
            self._places[start].setdefault(node, len(self._places[start]))

    def __call__(self, step_factors: Sequence[int], steps: int) -> Array:
        """Return the error in each mean, after extrapolating from these multiples of `steps`."""
        weights = step_weights(step_factors, self._product.order)
        means = self._means_of_state if self._terms is None else self._means_of_terms
        found = [means(partial(self._evolved, self._product, n * steps)) for n in step_factors]
        # The reference is extrapolated too, so that its own error stays far below.
        wanted = [self._reference(steps, n) for n in step_factors]
        return np.asarray(_MARGIN * np.abs(weights @ (np.array(found) - wanted)))

    def _means_of_state(self, evolve: _Evolve) -> Array:
        """Return the means in the u that `evolve` gives at the node −i, from every start time."""
        question, for_a = self._budget.question, np.array([-1j])

        def state(factor: Operator | None = None) -> Array:
            total = np.zeros(2**self._product.generator.qubits, dtype=complex)
            for weight, start, time in self._budget.start_times:
                total += weight * evolve(start.unit_vector, for_a, time, factor)[:, 0]
            return total

        if (kick := question.kick) is None:
            return question.means(state())
        left = state(kick.operators[0]) if question.bra is None else question.bra.vector
        return question.overlaps.between(left, state(kick.right))

    def _means_of_terms(self, evolve: _Evolve) -> Array:
        """Return the means that the terms add up to, if `evolve` gives each of their branches."""
        terms, question = self._terms, self._budget.question
        if terms is None or not terms.table.size:
            return 0 * question.norms
        size = max(_MOST_AMPLITUDES >> self._product.generator.qubits, 1)

        @lru_cache(maxsize=2 * len(self._places))
        def batch(state: State, start: float, number: int) -> Array:
            nodes = list(self._places[start])[number * size : (number + 1) * size]
            return evolve(state.unit_vector, np.array(nodes), start)

        def of_branch(branch: Branch) -> Array:
            number, column = divmod(self._places[branch.side.start][branch.side.node], size)
            return batch(branch.state, branch.side.start, number)[:, column]

        return terms.evaluate(of_branch, question.overlaps.between)

    def _reference(self, steps: int, step_factor: int) -> Array:
        """Return the means without splitting, on much finer steps if A depends on time."""
        generator = self._product.generator
        fine = reference_steps(generator, steps, step_factor)
        if fine not in self._references:
            evolve = partial(self._evolved, unsplit(generator), fine)
            self._references[fine] = self._means_of_state(evolve)
        return self._references[fine]

    def _evolved(
        self,
        product: ProductFormula,
        steps: int,
        vector: Array,
        nodes: Array,
        start: float,
        factor: Operator | None = None,
    ) -> Array:
        """Return a vector after these steps of `product`, as a column for each node.

        A `factor` of the question's kick acts at its time. There is then only one node.
        """

        def across(side: Side, count: int, vector: Array) -> Array:
            if not count:
                return vector[:, None]
            edges = product.generator.step_edges(side.start, side.stop, count)
            return evolved(product, edges, vector, nodes, is_split=product is self._product)

        whole, kick = Side(0.0, start, self._budget.t), self._budget.question.kick
        if kick is None or factor is None:
            return across(whole, steps, vector)
        counts = whole.steps_around(kick.time, steps, product.generator.is_constant)
        before, after = zip(whole.cut(kick.time), counts, strict=True)
        return across(*after, factor.sparse @ across(*before, vector)[:, 0])


def reference_steps(generator: Generator, steps: int, step_factor: int) -> int:
    """Return the unsplit steps with which to compare `step_factor` times `steps` split ones."""
    if generator.is_constant:
        return 1
    # A power of two, so that the trials of a search share it.
    pieces = len(generator.hamiltonian.pieces.x)
    return step_factor << (_FINER * max(steps, pieces)).bit_length()
