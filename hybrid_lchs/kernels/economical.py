"""The planner's default kernel, which aims at a given ‖c‖₁ with one fit and no search.

The planner's cost is flat around its best ‖c‖₁, so a search for the very fewest nodes would take
twenty times as long and gain nothing. The formulas here are fitted to that search's results.
"""

import math
from dataclasses import dataclass

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import UnreachableError
from hybrid_lchs.kernels.fit import fit_weights
from hybrid_lchs.kernels.optimized import Optimized, one_node
from hybrid_lchs.kernels.rule import Kernel
from hybrid_lchs.kernels.search import MOST_NODES, grid
from hybrid_lchs.kernels.wide import wide_rule

# Fitting each weight separately takes a time that is cubic in the number of nodes.
_MOST_FITTED_PAIRS = 110
# ln ‖c‖₁ may exceed its target by the factor _SLACK. Beyond that, the nodes grow by _GROWTH.
_SLACK, _GROWTH = 1.3, 1.25
_ATTEMPTS = 4


def expected_pairs(width: float, tolerance: float, l1: float) -> float:
    """Estimate how many pairs of nodes ±k a rule on [0, width] needs at ‖c‖₁ = `l1`."""
    return _cutoff(tolerance, l1) * (width + _pad(width, l1)) / (2 * np.pi)


def least_nodes(width: float, tolerance: float) -> float:
    """Estimate the fewest nodes of a rule on a wide window. A ‖c‖₁ above 3 saves no more."""
    return 2 * expected_pairs(width, tolerance, 3.0)


def require_few_nodes(width: float, tolerance: float) -> None:
    """Refuse a window whose rule would need too many nodes, before any fit is tried."""
    if (nodes := least_nodes(width, tolerance)) > MOST_NODES:
        raise UnreachableError(
            f"A is too stiff: its decay rates differ by so much that a rule on the window of width "
            f"{width:.3g} needs over {nodes:.2g} nodes, and the limit is {MOST_NODES:,}. Shorten "
            "t, or take the fastest modes out of A."
        )


@dataclass(frozen=True)
class Economical(Kernel):
    """A kernel that predicts the nodes needed for ‖c‖₁ = `l1`, and minimises ‖c‖₁ on them."""

    l1: float

    def __repr__(self) -> str:
        return "The default kernel"

    def design(self, width: float, tolerance: float) -> tuple[Array, Array]:
        """Fit weights on the predicted grid, and add nodes while the fit fails.

        A large grid takes `wide_rule` instead. The full search of `Optimized` is the last resort.
        """
        if (trivial := one_node(width, tolerance)) is not None:
            return trivial
        pairs, most = expected_pairs(width, tolerance, self.l1), self.l1**_SLACK
        spacing = 2 * np.pi / (width + _pad(width, self.l1))
        for _ in range(_ATTEMPTS):
            count = max(round(pairs), 1)
            if count > _MOST_FITTED_PAIRS:
                wide = wide_rule(width, tolerance, self.l1, _cutoff(tolerance, self.l1))
                if wide is None and 2 * count > MOST_NODES / 2:
                    cause = f"A is too stiff for a rule of {MOST_NODES:,} nodes; shorten t."
                    raise self._unreachable(width, tolerance, cause)
                if wide is None:
                    break
                return wide.nodes, wide.weights
            fit = fit_weights(grid(2 * count + 1, spacing), width, tolerance, most)
            if fit.feasible:
                return fit.nodes, fit.weights
            pairs = max(_GROWTH * count, count + 1)
        return Optimized(self.l1).design(width, tolerance)


def _cutoff(tolerance: float, l1: float) -> float:
    """Estimate the cutoff K that reaches `tolerance` at ‖c‖₁ = `l1`."""
    excess = math.log(l1)
    return 2 / np.pi * max(math.log(excess / tolerance) - 1.55, 0.7) / excess


def _pad(width: float, l1: float) -> float:
    """Return by how much the grid's period, 2π/spacing, should exceed the window's width."""
    return (1.9 + 2 * math.log(l1)) * -math.expm1(-width / 1.3)
