"""Rules for the planner: about a given ‖c‖₁, from one fit in place of a search.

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

# A free fit is cubic in the nodes.
_MOST_FITTED_PAIRS = 110
# ln ‖c‖₁ may pass its aim by this factor. Past it, the nodes grow by the next.
_SLACK, _GROWTH = 1.3, 1.25
_ATTEMPTS = 4


def expected_pairs(width: float, tolerance: float, l1: float) -> float:
    """About how many nodes k > 0 a rule on [0, width] needs."""
    return _cutoff(tolerance, l1) * (width + _pad(width, l1)) / (2 * np.pi)


def least_nodes(width: float, tolerance: float) -> float:
    """About the nodes at a ‖c‖₁ of 3, past which a wide rule gets no smaller."""
    return 2 * expected_pairs(width, tolerance, 3.0)


def require_few_nodes(width: float, tolerance: float) -> None:
    """Refuse at once a window that takes too many nodes."""
    if (nodes := least_nodes(width, tolerance)) > MOST_NODES:
        raise UnreachableError(
            f"A is too stiff: its decay rates differ by so much that a rule on the window of width "
            f"{width:.3g} needs over {nodes:.2g} nodes, and the limit is {MOST_NODES:,}. Shorten "
            "t, or take the fastest modes out of A."
        )


@dataclass(frozen=True)
class Economical(Kernel):
    """The least ‖c‖₁ on as many nodes as `l1` should take."""

    l1: float

    def __repr__(self) -> str:
        return "The default kernel"

    def design(self, width: float, tolerance: float) -> tuple[Array, Array]:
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
    excess = math.log(l1)
    return 2 / np.pi * max(math.log(excess / tolerance) - 1.55, 0.7) / excess


def _pad(width: float, l1: float) -> float:
    """How much the grid's period should exceed the window."""
    return (1.9 + 2 * math.log(l1)) * -math.expm1(-width / 1.3)
