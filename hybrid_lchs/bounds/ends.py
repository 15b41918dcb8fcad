"""Bounds the two end terms of a telescoped Trotter error, for one state and one observable.

Let K = [G, S], for the outermost group G and the sum S of the others. The end terms are K acting on
u₀, and K acting on u(t) inside u†Ou. Either is at most ‖K‖, which grows with the number of qubits.
But ‖Ku₀‖ grows only as its square root, and a local O feels mostly the part of K beside it. See
"The ends" in docs/method.md.
"""

import math
from collections.abc import Sequence

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, sum_of_groups
from hybrid_lchs.algebra.spectra import norm_bound
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.states import State

# Past these sizes the end terms would slow planning down, so ‖K‖ is used instead.
_MOST_PRODUCTS = 4_000_000
_MOST_OBSERVED_PRODUCTS = 20_000
_MOST_ENTRIES = 2**20


def outer_commutator(operator: PauliSum, groups: Sequence[Array]) -> PauliSum | None:
    """Return K = [G, S] for the outermost group G and the rest S, or None if it is too large."""
    outer, inside = operator[groups[0]], sum_of_groups(operator, groups[1:]).nonzero()
    if len(outer) * len(inside) > _MOST_PRODUCTS:
        return None
    commutator = outer.commutator(inside)
    return commutator if len(commutator) <= _MOST_OBSERVED_PRODUCTS else None


def on_state(commutator: PauliSum, state: State) -> float:
    """Return ‖Ku‖ for the state's unit vector u, or infinity if that would take long."""
    if state.bits is not None:
        return float(np.linalg.norm(commutator.column(state.bits)))
    if len(np.unique(commutator.x)) * 2**state.qubits > _MOST_ENTRIES:
        return math.inf
    return float(np.linalg.norm(commutator.sparse() @ state.unit_vector))


def in_expectation(commutator: PauliSum, observable: PauliSum) -> float:
    """Return a bound on ‖OK + K†O‖/2, or infinity if that would take long."""
    if len(commutator) * len(observable) > _MOST_OBSERVED_PRODUCTS:
        return math.inf
    product = observable @ commutator
    return norm_bound(product.with_coefficients(product.coefficients.real).nonzero())
