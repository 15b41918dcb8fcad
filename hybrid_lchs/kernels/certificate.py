"""The certificate: an error bound for a rule that holds for every H and L with a given window.

A *rule* is a set of nodes k_j and weights c_j. Its *window* [0, X] holds the range of ∫L. Expand
the rule's error for a scalar, the *residual*, as a cosine series on the window:

    r(x) = Σ c_j exp(−i k_j x) − exp(−x) = Σ a_n cos(nπx/X).

Each cosine stands for (U(ω) + U(−ω))/2, whose norm is at most 1. Therefore

    ‖Σ c_j U(k_j) − U(−i)‖ ≤ Σ |a_n|.

See "The window and the certificate" in docs/method.md.
"""

import math

import numpy as np
from scipy.fft import dct, fft, ifft, next_fast_len
from scipy.special import zeta

from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import LimitError

# With 8 samples to the fastest wave's half period, the tail's expansion gains a factor of 64 an
# order, so ten orders reach rounding.
_OVERSAMPLING = 8
_TAIL_ORDERS = 10
_LEAST_SAMPLES = 64
# About a gigabyte, and about a minute.
_MAX_SAMPLES = 20_000_000
_MAX_PRODUCTS = 200_000_000_000
_NODES_PER_BLOCK = 1024
# From this many products of a node and a sample, equally spaced nodes are summed by convolution.
_MANY_PRODUCTS = 200_000_000


def certify(nodes: Array, weights: Array, width: float) -> float:
    """Return an upper bound on Σ|a_n|, the certificate of a rule on the window [0, width].

    The bound has four parts. The first a_n come from a cosine transform of the residual r. The
    slopes of r at the two ends make the later ones fall only as 1/n², and that part is summed in
    closed form. The rest of the tail is bounded, and rounding is added.
    """
    # In y = x/X, the residual is one sum of exponentials, r(y) = Σ w exp(s y).
    rates = np.append(-1j * nodes, -1.0) * width
    amplitudes = np.append(weights, -1.0)
    count = _sample_count(rates)
    if (grid := _as_grid(rates, count)) is None:
        samples, from_sampling = _sample_any(rates, amplitudes, count), 0.0
    else:
        # The rule on the rounded grid is certified. Moving a rate by δ moves U by at most δ.
        moves, (rates, turns) = np.abs(grid[0] - rates), grid
        decay = np.exp(-width * np.arange(count + 1) / count)
        samples = _sample_grid(weights, turns, count) - decay
        # Each stage of three FFTs errs by ε. An error e in each sample adds 2e√count to Σ|a_n|.
        per_sample = 3 * math.log2(2 * count) * EPSILON * np.abs(amplitudes).sum()
        from_sampling = np.abs(amplitudes) @ moves + 2 * per_sample * math.sqrt(count)
    slopes = np.sum(amplitudes * rates), np.sum(amplitudes * rates * np.exp(rates))

    computed = np.abs(_first_terms(samples, slopes)).sum() + from_sampling
    even, odd = slope_tail_weights(count)
    from_slopes = even * abs(slopes[1] - slopes[0]) + odd * abs(slopes[1] + slopes[0])
    # The rest of the tail counts twice: once as itself, and once for what it aliased.
    rest = 2 * _higher_order_tail(rates, amplitudes, count)
    # A weight is known to ε, and the phase of its wave to ε|s|.
    rounding = 2 * EPSILON * np.sum(np.abs(amplitudes) * (1 + np.abs(rates)))
    return float(computed + from_slopes + rest + rounding)


def _first_terms(samples: Array, slopes: tuple[complex, complex]) -> Array:
    """Return the cosine coefficients a_0 … a_count of the residual, from count + 1 samples.

    A parabola with the residual's end slopes is subtracted before the cosine transform, and its
    known series is added back. What is transformed then falls as 1/n⁴, so little of it aliases.
    """
    (start, end), count = slopes, len(samples) - 1
    y = np.arange(count + 1) / count
    parabola = start * y + (end - start) * y**2 / 2
    series = dct(samples - parabola, type=1) / count
    series[[0, -1]] /= 2
    n = np.arange(1, count + 1)
    series[0] += start / 3 + end / 6
    series[1:] += 2 * ((-1.0) ** n * end - start) / (np.pi * n) ** 2
    return series


def slope_tail_weights(count: int) -> tuple[float, float]:
    """Return Σ 2/(nπ)² over the even n > count and over the odd ones, by Hurwitz's zeta."""
    even, odd = zeta(2, [count // 2 + 1, (count + 1) // 2 + 0.5]) / (2 * np.pi**2)
    return float(even), float(odd)


def _sample_count(rates: Array) -> int:
    """Return how many intervals resolve the fastest wave, or refuse a rule that needs too many."""
    count = _OVERSAMPLING * float(np.abs(rates).max()) / np.pi + _LEAST_SAMPLES
    if count > _MAX_SAMPLES or count * len(rates) > _MAX_PRODUCTS:
        raise LimitError(
            f"A rule with {len(rates) - 1:,} nodes and cutoff × window width = "
            f"{np.abs(rates).max():.3g} is too large to certify. Use fewer or smaller nodes, "
            "a larger tolerance or a narrower window."
        )
    return int(next_fast_len(math.ceil(count)))


def _as_grid(rates: Array, count: int) -> tuple[Array, int] | None:
    """Round the rates of a large, equally spaced rule to a grid that `_sample_grid` can sum.

    Return the rounded rates and the integer `turns` that gives their spacing, or None for a rule
    that is small or not equally spaced.
    """
    frequencies, half = -rates[:-1].imag, len(rates) // 2 - 1
    if count * len(rates) < _MANY_PRODUCTS or len(frequencies) != 2 * half + 1 or not half:
        return None
    turns = round(frequencies[-1] / half / count / (4 * np.pi) * 2**64)
    rounded = turns / 2**64 * 4 * np.pi * count * np.arange(-half, half + 1)
    if not (0 < turns < 2**63 and np.abs(frequencies - rounded).max() < 1e-12 * frequencies[-1]):
        return None
    return np.append(-1j * rounded, rates[-1]), turns


def _sample_grid(weights: Array, turns: int, count: int) -> Array:
    """Return Σ_j w_j exp(−2πi 2αjn) for n = 0…count, with j centred on 0 and α = turns/2⁶⁴.

    This is Bluestein's method: 2jn = j² + n² − (n − j)² makes the sum a convolution. SciPy's `czt`
    raises a rounded number to those squares, which loses half the digits at this size.
    """

    def chirp(integers: Array) -> Array:
        fractions = (integers**2).astype(np.uint64) * np.uint64(turns) / 2.0**64
        return np.asarray(np.exp(-2j * np.pi * fractions))

    half = len(weights) // 2
    spread = chirp(np.arange(-half, count + half + 1))
    length = next_fast_len(len(spread))
    near = weights * chirp(np.arange(-half, half + 1))
    summed = ifft(fft(spread.conj(), length) * fft(near, length))[2 * half : len(spread)]
    return np.asarray(spread[half : count + half + 1] * summed)


def _sample_any(rates: Array, amplitudes: Array, count: int) -> Array:
    """Return Σ w exp(s y) at y = 0, 1/count, …, 1, for `amplitudes` w and any `rates` s.

    Splitting y into a coarse and a fine part turns the sum into a matrix product, which needs only
    2√count exponentials per node.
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
