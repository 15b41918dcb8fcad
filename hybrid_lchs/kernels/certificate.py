"""The certificate: an error bound for a rule that holds for every H and L with a given window.

With r(x) = Σ c_j exp(−i k_j x) − exp(−x) = Σ a_n cos(nπx/X) on [0, X],

    ‖Σ c_j U(k_j) − U(−i)‖ ≤ Σ |a_n|,

because each cosine stands for (U(ω) + U(−ω))/2, whose norm is at most 1. See docs/method.md.
"""

import math

import numpy as np
from scipy.fft import dct, next_fast_len
from scipy.special import zeta

from hybrid_lchs.arrays import EPSILON, Array
from hybrid_lchs.errors import LimitError

_OVERSAMPLING = 8
_TAIL_ORDERS = 10
_MAX_SAMPLES = 20_000_000
_MAX_PRODUCTS = 200_000_000_000
_NODES_PER_BLOCK = 1024


def certify(nodes: Array, weights: Array, width: float) -> float:
    """Bound Σ|a_n| from above for a rule on the window [0, width], tail and rounding included."""
    # In y = x/X, the residual is one sum of exponentials, Σ w exp(s y).
    rates = np.append(-1j * nodes, -1.0) * width
    amplitudes = np.append(weights, -1.0)
    count = _sample_count(rates)

    # The end slopes make a_n fall as 1/n². A parabola with the same slopes has a known series,
    # and what is left falls as 1/n⁴, so little of it aliases in the transform.
    slope_start = np.sum(amplitudes * rates)
    slope_end = np.sum(amplitudes * rates * np.exp(rates))
    y = np.arange(count + 1) / count
    parabola = slope_start * y + (slope_end - slope_start) * y**2 / 2
    series = dct(_sample(rates, amplitudes, count) - parabola, type=1) / count
    series[[0, -1]] /= 2
    n = np.arange(1, count + 1)
    series[0] += slope_start / 3 + slope_end / 6
    series[1:] += 2 * ((-1.0) ** n * slope_end - slope_start) / (np.pi * n) ** 2

    even, odd = slope_tail_weights(count)
    parabola_tail = even * abs(slope_end - slope_start) + odd * abs(slope_end + slope_start)
    rounding = 2 * EPSILON * np.sum(np.abs(amplitudes) * (1 + np.abs(rates)))
    # The rest of the tail counts twice: once as itself, and once for what it aliased.
    rest = 2 * _higher_order_tail(rates, amplitudes, count)
    return float(np.abs(series).sum() + parabola_tail + rest + rounding)


def slope_tail_weights(count: int) -> tuple[float, float]:
    """Σ 2/(nπ)² over the even n > count, and over the odd ones."""
    even, odd = zeta(2, [count // 2 + 1, (count + 1) // 2 + 0.5]) / (2 * np.pi**2)
    return float(even), float(odd)


def _sample_count(rates: Array) -> int:
    count = _OVERSAMPLING * float(np.abs(rates).max()) / np.pi + 64
    if count > _MAX_SAMPLES or count * len(rates) > _MAX_PRODUCTS:
        raise LimitError(
            f"A rule with {len(rates) - 1:,} nodes and cutoff × window width = "
            f"{np.abs(rates).max():.3g} is too large to certify. Use fewer or smaller nodes, "
            "a larger tolerance or a narrower window."
        )
    return int(next_fast_len(math.ceil(count)))


def _sample(rates: Array, amplitudes: Array, count: int) -> Array:
    """Σ w exp(s y) at y = 0, 1/count, …, 1.

    Splitting y into a coarse and a fine part turns the sum into a matrix product, which needs
    only 2√count exponentials per node and serves nodes on any grid.
    """
    side = math.isqrt(count) + 1
    fine = np.arange(side) / count
    coarse = np.arange(side) * side / count
    table = np.zeros((side, side), dtype=complex)
    for first in range(0, len(rates), _NODES_PER_BLOCK):
        block = slice(first, first + _NODES_PER_BLOCK)
        rows = np.exp(np.outer(coarse, rates[block])) * amplitudes[block]
        table += rows @ np.exp(np.outer(rates[block], fine))
    return table.ravel()[: count + 1]


def _higher_order_tail(rates: Array, amplitudes: Array, count: int) -> float:
    """Bound the terms of order 1/n⁴ and beyond in Σ|a_n| over n > count.

    a_n = 2 Σ w s ((−1)ⁿ eˢ − 1)/(ω² + s²) with ω = nπ, and |s| < ω/8 here, so the fraction
    expands in s²/ω². The last line bounds what the expansion leaves out.
    """
    ratios = rates / (np.pi * count)
    powers = 2 * np.arange(1, _TAIL_ORDERS) + 1
    terms = amplitudes * ratios ** powers[:, None]
    at_ends = np.abs(terms.sum(axis=1)) + np.abs(terms @ np.exp(rates))
    left_out = np.sum(np.abs(amplitudes) * np.abs(ratios) ** (2 * _TAIL_ORDERS + 1))
    return float(2 / np.pi * np.sum(at_ends / powers) + left_out)
