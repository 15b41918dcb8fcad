"""The planner's default kernel, which aims at a given ‖c‖₁ with one fit and no search.

The planner's cost is flat around its best ‖c‖₁, so a search for the very fewest nodes would take
twenty times as long and gain nothing. The formulas here are fitted to that search's results.
"""

import math
from dataclasses import dataclass

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import UnreachableError
from hybrid_lchs.kernels.fit import FittedRule, fit_weights
from hybrid_lchs.kernels.optimized import Optimized, one_node
from hybrid_lchs.kernels.rule import Kernel
from hybrid_lchs.kernels.search import MOST_NODES, grid
from hybrid_lchs.kernels.wide import longest_cutoff, wide_rule

# Fitting each weight separately takes a time that is cubic in the number of nodes.
_MOST_FITTED_PAIRS = 110
# ln ‖c‖₁ may exceed its target by the factor _SLACK. Beyond that, the nodes grow by _GROWTH.
_SLACK, _GROWTH = 1.3, 1.25
# So many grids are tried before the full search takes over.
_ATTEMPTS = 4
# A larger ‖c‖₁ saves no more nodes.
_LARGEST_L1 = 3.0
# The relative tolerance of a rule at the default precision.
_USUAL_TOLERANCE = 1e-3


def expected_pairs(width: float, tolerance: float, l1: float) -> float:
    """Estimate how many pairs of nodes ±k a rule on [0, width] needs at ‖c‖₁ = `l1`."""
    return _cutoff(tolerance, l1) * (width + _pad(width, l1)) / (2 * np.pi)


def least_nodes(width: float, tolerance: float) -> float:
    """Estimate the fewest nodes of a rule on a wide window."""
    return 2 * expected_pairs(width, tolerance, _LARGEST_L1)


def require_few_nodes(width: float, tolerance: float) -> None:
    """Refuse a window whose rule would need too many nodes, before any fit is tried."""
    if (nodes := least_nodes(width, tolerance)) > MOST_NODES:
        raise _too_many_nodes(width, tolerance, nodes)


def _too_many_nodes(width: float, tolerance: float, nodes: float) -> UnreachableError:
    """Return the error for a rule that needs too many nodes.

    It blames the tolerance if a usual one would need few enough, and else the window's width.
    """
    needs = f"the window of width {width:.3g} needs over {nodes:.2g} nodes, and the limit is"
    if tolerance < _USUAL_TOLERANCE and least_nodes(width, _USUAL_TOLERANCE) <= MOST_NODES / 2:
        return UnreachableError(
            f"The precision is too fine: at a relative tolerance of {tolerance:.2g}, a rule on "
            f"{needs} {MOST_NODES:,}. Loosen precision, or shorten t."
        )
    return UnreachableError(
        f"A is too stiff: its decay rates differ by so much that a rule on {needs} "
        f"{MOST_NODES:,}. Shorten t, or take the fastest modes out of A."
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
                if wide := self._wide(width, tolerance):
                    return wide.nodes, wide.weights
                if 2 * count > MOST_NODES / 2:
                    raise self._failure(width, tolerance)
                break
            fit = fit_weights(grid(2 * count + 1, spacing), width, tolerance, most)
            if fit.feasible:
                return fit.nodes, fit.weights
            pairs = max(_GROWTH * count, count + 1)
        return Optimized(self.l1).design(width, tolerance)

    def _wide(self, width: float, tolerance: float) -> FittedRule | None:
        """Return a `wide_rule` with the least ‖c‖₁, from `l1` up, that has a short enough cutoff.

        A rule that costs more shots is better than none. If its fit fails, one more is tried.
        """
        ladder = [self.l1]
        while ladder[-1] < _LARGEST_L1:
            ladder.append(min(ladder[-1] ** _SLACK, _LARGEST_L1))
        within = [l1 for l1 in ladder if _cutoff(tolerance, l1) <= longest_cutoff(width, tolerance)]
        found = (wide_rule(width, tolerance, l1, _cutoff(tolerance, l1)) for l1 in within[:2])
        return next(filter(None, found), None)

    def _failure(self, width: float, tolerance: float) -> UnreachableError:
        """Return the refusal for a search that found no wide rule, with the reason."""
        if _cutoff(tolerance, _LARGEST_L1) > longest_cutoff(width, tolerance):
            return _too_many_nodes(width, tolerance, MOST_NODES)
        return self._unreachable(width, tolerance, "No fit of its weights was that accurate.")


def _cutoff(tolerance: float, l1: float) -> float:
    """Estimate the cutoff K that reaches `tolerance` at ‖c‖₁ = `l1`.

    K is about (2/π) ln(1/tolerance) / ln ‖c‖₁. The constants are fitted to the results of
    `Optimized`.
    """
    excess = math.log(l1)
    return 2 / np.pi * max(math.log(excess / tolerance) - 1.55, 0.7) / excess


def _pad(width: float, l1: float) -> float:
    """Return by how much the grid's period, 2π/spacing, should exceed the window's width.

    Equally spaced nodes give a periodic sum, which needs this room to return from exp(−width) to 1.
    The constants are fitted to the results of `Optimized`.
    """
    return (1.9 + 2 * math.log(l1)) * -math.expm1(-width / 1.3)
