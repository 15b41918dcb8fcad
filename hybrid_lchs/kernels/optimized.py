"""The default kernel: weights fitted to the window by convex optimisation."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from hybrid_lchs.arrays import Array
from hybrid_lchs.errors import one_of, real_number
from hybrid_lchs.kernels.certificate import certify
from hybrid_lchs.kernels.fit import Fit, fit_weights
from hybrid_lchs.kernels.rule import Kernel
from hybrid_lchs.kernels.search import MOST_NODES, fewest, grid
from hybrid_lchs.kernels.wide import wide_rule


@dataclass(frozen=True)
class Optimized(Kernel):
    """Rules fitted to the window, with ‖c‖₁ at most `max_l1` · exp(−a).

    >>> rule = Optimized().rule(window=(0, 1), tolerance=1e-3)
    >>> len(rule.nodes), rule.l1_norm <= 1.2, rule.error_bound <= 1e-3
    (9, True, True)
    """

    max_l1: float = 1.2
    minimize: str = "nodes"

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_l1", real_number("max_l1", self.max_l1, above=1))
        one_of("minimize", self.minimize, ("nodes",))

    def _design(self, width: float, tolerance: float) -> tuple[Array, Array]:
        nodes, weights = np.zeros(1), np.array([(1 + math.exp(-width)) / 2], dtype=complex)
        if certify(nodes, weights, width) <= tolerance:
            return nodes, weights
        best = _fewest_nodes(width, tolerance, self.max_l1)
        if best is None:
            cause = (
                f"It found no rule of at most {MOST_NODES:,} nodes; a larger max_l1 needs fewer."
            )
            raise self._unreachable(width, tolerance, cause)
        return best.nodes, best.weights


def _expected_cutoff(tolerance: float, max_l1: float) -> float:
    """Where the searches start. The form is fitted to their results."""
    return 2 / np.pi * max(-math.log(tolerance) - 3, 1) / math.log(max_l1)


def _fewest_nodes(width: float, tolerance: float, max_l1: float) -> Fit | None:
    cutoff = _expected_cutoff(tolerance, max_l1)
    guess = round(cutoff * (width + min(1.2, 6 * math.log(max_l1))) / (2 * np.pi))

    def attempt(pairs: int) -> Fit | None:
        return _best_spacing(2 * pairs + 1, width, tolerance, max_l1)

    # A free fit is cubic in the nodes. It saves the most where the window is narrow.
    most = 130 if width < -math.log(tolerance) else 70
    best = fewest(attempt, guess, most) if guess <= most else None
    return best or wide_rule(width, tolerance, max_l1, cutoff)


def _best_spacing(count: int, width: float, tolerance: float, max_l1: float) -> Fit | None:
    """The best rule of `count` nodes 2π/(width + pad) apart, over all pads."""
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
