"""A kernel whose weights are fitted to the window by convex optimisation."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize_scalar

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import UnreachableError, one_of, real_number
from hybrid_lchs.kernels.certificate import certify
from hybrid_lchs.kernels.families import ApelBerntson, LowSomma
from hybrid_lchs.kernels.fit import FittedRule, fit_weights
from hybrid_lchs.kernels.rule import Kernel
from hybrid_lchs.kernels.search import MOST_NODES, fewest, grid
from hybrid_lchs.kernels.wide import wide_rule

# Up to this many nodes each weight is fitted by itself. That takes a time cubic in their number.
_MOST_FREE_NODES = 241
# The search for the fewest nodes makes many such fits. It goes up to so many pairs of nodes ±k on a
# narrow window, where it saves most, and on a wide one.
_MOST_PAIRS_IF_NARROW, _MOST_PAIRS_IF_WIDE = 130, 70


@dataclass(frozen=True)
class Optimized(Kernel):
    """A kernel whose weights are fitted to the window by convex optimisation.

    The search is numerical, so its results are upper bounds on the optimum.

    Args:
        max_l1: A number above 1. A rule on the window (a, b) has ‖c‖₁ ≤ max_l1 · exp(−a). A smaller
            one needs fewer shots, but more nodes and a larger cutoff K.
        minimize: `"nodes"` for the fewest circuits, `"cutoff"` for the least K, or `"queries"` for
            the least K·‖c‖₁.

    Raises:
        InputError: If `max_l1` is not above 1, or `minimize` is none of those three.

    Example:
        >>> rule = Optimized().rule(window=(0, 1), tolerance=1e-3)
        >>> len(rule.nodes), rule.l1_norm <= 1.2, rule.error_bound <= 1e-3
        (9, True, True)
    """

    max_l1: float = 1.2
    minimize: str = "nodes"

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_l1", real_number("max_l1", self.max_l1, above=1))
        one_of("minimize", self.minimize, ("nodes", "cutoff", "queries"))

    def design(self, width: float, tolerance: float) -> tuple[Array, Array]:
        """Find the rule with the fewest nodes, and then lower K or K·‖c‖₁ if that is the aim."""
        if (trivial := one_node(width, tolerance)) is not None:
            return trivial
        best = _fewest_nodes(width, tolerance, self.max_l1)
        if best is None:
            cause = f"It found no rule within {MOST_NODES:,} nodes; a larger max_l1 needs fewer."
            raise self._unreachable(width, tolerance, cause)
        if self.minimize != "nodes":
            improve = _least_by_fitting if len(best.nodes) <= _MOST_FREE_NODES else _least_smooth
            best = improve(best, width, tolerance, self.max_l1, self.minimize == "queries")
        return best.nodes, best.weights


def one_node(width: float, tolerance: float) -> tuple[Array, Array] | None:
    """Return the rule with the single node k = 0, or None if the window is too wide for it."""
    nodes, weights = np.zeros(1), np.array([(1 + math.exp(-width)) / 2], dtype=complex)
    return (nodes, weights) if certify(nodes, weights, width) <= tolerance else None


def _expected_cutoff(tolerance: float, max_l1: float) -> float:
    """Estimate the cutoff K, as a start for the searches. The form is fitted to their results."""
    return 2 / np.pi * max(-math.log(tolerance) - 3, 1) / math.log(max_l1)


def _fewest_nodes(width: float, tolerance: float, max_l1: float) -> FittedRule | None:
    """Search for the rule with the fewest nodes, and use `_smooth_rule` if it needs many."""
    cutoff = _expected_cutoff(tolerance, max_l1)
    # Nodes that are 2π/(width + pad) apart reach the cutoff with this many pairs.
    usual_pad = min(1.2, 6 * math.log(max_l1))
    guess = round(cutoff * (width + usual_pad) / (2 * np.pi))

    def attempt(pairs: int) -> FittedRule | None:
        return _best_spacing(2 * pairs + 1, width, tolerance, max_l1)

    most = _MOST_PAIRS_IF_NARROW if width < -math.log(tolerance) else _MOST_PAIRS_IF_WIDE
    best = fewest(attempt, guess, most) if guess <= most else None
    return best or _smooth_rule(width, tolerance, max_l1)


def _smooth_rule(width: float, tolerance: float, max_l1: float) -> FittedRule | None:
    """Return a rule that samples a smooth g(k): a fitted one, or else Low and Somma's.

    ‖c‖₁ is held to 3, since beyond that a fit on a short window does not carry over to a long one.
    """
    limit = min(max_l1, 3.0)
    fit = wide_rule(width, tolerance, limit, _expected_cutoff(tolerance, limit))
    if fit is None and limit > 1.7:
        fit = wide_rule(width, tolerance, 1.5, _expected_cutoff(tolerance, 1.5))
    # Low and Somma's kernel has ‖c‖₁ < exp(shift), and needs no fit.
    return fit or _published(LowSomma(max(math.log(limit), 1e-6)), width, tolerance, max_l1)


def _published(kernel: Kernel, width: float, tolerance: float, max_l1: float) -> FittedRule | None:
    """Return a published kernel's rule, or None if it cannot meet the tolerance and `max_l1`."""
    try:
        nodes, weights = kernel.design(width, tolerance)
    except UnreachableError:
        return None
    fit = FittedRule(nodes, weights, float(np.abs(weights).sum()) / max_l1, weights)
    return fit if fit.feasible else None


def _best_spacing(count: int, width: float, tolerance: float, max_l1: float) -> FittedRule | None:
    """Return the rule of least ‖c‖₁ on `count` equally spaced nodes, or None if all fail.

    The spacing is 2π/(width + pad). The *pad* is the room that the periodic sum has beyond the
    window, and the search is over its logarithm.
    """
    fits = []

    def score(log_pad: float) -> float:
        nodes = grid(count, 2 * np.pi / (width + math.exp(log_pad)))
        fits.append(fit_weights(nodes, width, tolerance, max_l1))
        return math.log(fits[-1].score)

    least = min(0.3 * min(1, width) ** 0.5, 2 * math.log(max_l1))
    bounds = math.log(least), math.log(8 + 2 * math.log(max_l1))
    minimize_scalar(score, bounds=bounds, method="bounded", options={"xatol": 0.1})
    best = min(fits, key=lambda fit: fit.score)
    return best if best.feasible else None


def _cost(fit: FittedRule, times_l1: bool) -> float:
    """Return a rule's cutoff K, or with `times_l1` its K·‖c‖₁."""
    return float(fit.nodes[-1] * (np.abs(fit.weights).sum() if times_l1 else 1))


def _least_smooth(
    start: FittedRule, width: float, tolerance: float, max_l1: float, times_l1: bool
) -> FittedRule:
    """Return the rule of least K, or K·‖c‖₁, among `start` and a few that sample a smooth g."""
    found = [_smooth_rule(width, tolerance, limit) for limit in (1.6, 2.0, 2.5) if limit < max_l1]
    found.append(_published(ApelBerntson(), width, tolerance, max_l1))
    return min([start, *filter(None, found)], key=partial(_cost, times_l1=times_l1))


def _least_by_fitting(
    start: FittedRule, width: float, tolerance: float, max_l1: float, times_l1: bool
) -> FittedRule:
    """Return a rule with a smaller K than `start`, or with `times_l1` a smaller K·‖c‖₁.

    On a grid of about twice the nodes, bisection finds the least K at which a fit succeeds. With
    `times_l1`, K·‖c‖₁ is then minimised over larger K. Last, the grid is thinned as far as a 1%
    rise in the cost allows. If nothing improves on `start`, it is returned.
    """
    found, cost = [start], partial(_cost, times_l1=times_l1)
    fine = min(2 * len(start.nodes) + 11, _MOST_FREE_NODES)

    def attempt(cutoff: float, count: int = fine) -> FittedRule:
        fit = fit_weights(np.linspace(-cutoff, cutoff, count), width, tolerance, max_l1)
        if fit.feasible:
            found.append(fit)
        return fit

    def queries(log_cutoff: float) -> float:
        # The score is in proportion to ‖c‖₁, and higher still where the fit fails.
        return math.exp(log_cutoff) * attempt(math.exp(log_cutoff)).score

    low, high = 0.01 * start.nodes[-1], start.nodes[-1]
    while high > 1.005 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if attempt(middle).feasible else (middle, high)
    if times_l1:
        bounds = math.log(high), math.log(high * min(max_l1, 1e3))
        minimize_scalar(queries, bounds=bounds, options={"xatol": 0.02})
    best = min(found, key=cost)
    if best is start:
        return start

    def thinned(pairs: int) -> FittedRule | None:
        fit = attempt(best.nodes[-1] * (1 if times_l1 else 1.01), 2 * pairs + 1)
        return fit if fit.feasible and cost(fit) <= 1.0101 * cost(best) else None

    return fewest(thinned, len(start.nodes) // 2, len(best.nodes) // 2 - 1) or best
