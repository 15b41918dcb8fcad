"""Optimised rules with too many nodes to fit one by one.

Past a width of a few ln(1/tolerance), the best weights are samples of one function
g(k) = p(k/K)/(π(1 + k²)) with a smooth p. So p is fitted on a short window, as a Chebyshev
series, and sampled on the fine grid that the wide one needs.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.kernels.certificate import certify
from hybrid_lchs.kernels.fit import FittedRule, fit_weights
from hybrid_lchs.kernels.search import MOST_NODES, fewest, grid

# The fit on the short window takes at most this many pairs of nodes ±k.
_MOST_FITTED_PAIRS = 1200
# The shares of the tolerance that the fit aims at in turn, since the wide rule errs a little more.
_MARGINS = (0.95, 0.8, 0.5, 0.2)


def wide_rule(
    width: float, tolerance: float, max_l1: float, expected_cutoff: float
) -> FittedRule | None:
    """Return a certified rule on a wide window [0, width], or None if none is found.

    p is fitted on a short window, and g is sampled for the wide one. If that rule misses the
    tolerance or `max_l1`, the fit is repeated with more margin. A rule that `expected_cutoff` shows
    to need too many nodes is not tried.
    """
    short, spacing, fine_spacing = _grids(width, tolerance)
    degree = math.ceil(max(24, math.log(1 / tolerance) ** 2 / 5))
    if expected_cutoff > longest_cutoff(width, tolerance):
        return None

    for margin in _MARGINS:
        limits = margin * tolerance, max_l1 ** (margin**0.1)
        fit = _short_fit(short, spacing, degree, round(expected_cutoff / spacing), *limits)
        if fit is None:
            return None
        cutoff = fit.nodes[-1] + spacing / 2
        nodes = grid(2 * round(cutoff / fine_spacing - 0.5) + 1, fine_spacing)
        weights = _basis(nodes, cutoff, degree) @ fit.unknowns
        score = float(np.abs(weights).sum()) / max_l1
        if score < 1 and certify(nodes, weights, width) <= tolerance:
            return FittedRule(nodes, weights, score, fit.unknowns)
    return None


def longest_cutoff(width: float, tolerance: float) -> float:
    """Return the largest cutoff at which neither the fit nor the rule has too many nodes."""
    _, spacing, fine_spacing = _grids(width, tolerance)
    return min(_MOST_FITTED_PAIRS * spacing, MOST_NODES / 2 * fine_spacing)


def _grids(width: float, tolerance: float) -> tuple[float, float, float]:
    """Return the short window's width, and the spacing of the nodes on it and on the wide one."""
    # Left of zero g's transform falls as exp(x), and the grid folds that back into the window.
    digits = math.log(1 / tolerance)
    short, pad = min(width, 6 + 1.2 * digits), digits + 1
    return short, 2 * np.pi / (short + pad), 2 * np.pi / (width + pad)


@lru_cache(maxsize=64)
def _short_fit(
    width: float, spacing: float, degree: int, guess: int, tolerance: float, max_l1: float
) -> FittedRule | None:
    """Fit the Chebyshev coefficients of p on a short window, with the fewest nodes that work."""

    def attempt(pairs: int) -> FittedRule | None:
        nodes = grid(2 * pairs + 1, spacing)
        basis = _basis(nodes, (pairs + 0.5) * spacing, degree)
        fit = fit_weights(nodes, width, tolerance, max_l1, basis)
        return fit if fit.feasible else None

    return fewest(attempt, guess, min(_MOST_FITTED_PAIRS, 3 * guess + 20))


def _basis(nodes: Array, cutoff: float, degree: int) -> Array:
    """Return the weights that each Chebyshev term of p gives, as columns.

    The powers of i make c(−k) = conj c(k) for real coefficients.
    """
    lorentzian = (nodes[1] - nodes[0]) / (np.pi * (1 + nodes**2))
    return lorentzian[:, None] * chebvander(nodes / cutoff, degree) * 1j ** np.arange(degree + 1)
