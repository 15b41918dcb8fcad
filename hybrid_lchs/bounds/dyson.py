"""The error of a truncated Dyson series. See "The Dyson series" in docs/method.md."""

import numpy as np

from hybrid_lchs.common.arrays import Array

# Each further term is under half of the one before, so the last of these bounds all the rest.
_TAIL_TERMS = 12


def segment_error(loads: Array, order: int, points: int) -> Array:
    """Bound the distance of one amplified segment from the product of its points' exponentials.

    With m = `points`, each of `loads` is a bound x on m‖∫(kL + H)‖ around any one time point. If δ
    is the series' tail past `order`, the block errs by e = δ + 3δ²/2 + δ³/2, and an amplitude of
    δ√(3 + δ) leaks to the work wires. These add in squares. A time register adds x³/12m².
    """
    delta = _tail(loads, order, points)
    in_block = delta + 1.5 * delta**2 + 0.5 * delta**3
    leaked = delta * np.sqrt(3 + delta)
    # With a time register, the whole series is a product of Cayley transforms.
    cayley = loads**3 / (12 * points**2) if points > 1 else 0.0
    return np.asarray(np.hypot(in_block, leaked) + cayley)


def _tail(loads: Array, order: int, points: int) -> Array:
    """Bound the tail Σ c_n past `order` of the series Σ c_n zⁿ, for each x in `loads`.

    The series is exp(xz) for one time point, and ((1 + az)/(1 − az))^m with a = x/2m for m points.

    Both obey (n + 1) c_(n+1) = x c_n + a² (n − 1) c_(n−1), the first with a = 0.
    """
    a = loads / (2 * points) if points > 1 else 0.0
    terms = [np.ones_like(loads), loads]
    for n in range(1, order + _TAIL_TERMS):
        terms.append((loads * terms[n] + a * a * (n - 1) * terms[n - 1]) / (n + 1))
    return np.asarray(sum(terms[order + 1 :]) + terms[-1])
