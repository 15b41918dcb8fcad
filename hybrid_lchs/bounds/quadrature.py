"""The error of Gauss–Legendre panels for ∫U(s → t) b(s) ds. See "Sources" in docs/method.md.

n points are exact below degree 2n. The Chebyshev coefficients of b are computed, and those of U
are bounded by its norm on an ellipse around the panel, so the bound needs no solution.
"""

import math

import numpy as np
from scipy.fft import dct

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.algebra.spectra import spectral_range
from hybrid_lchs.common.arrays import Array, row_norms
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.generator import Generator

MOST_POINTS = 32
"""The most Gauss points on one panel."""

# Each Bernstein ellipse and each truncation of A's Chebyshev series gives a bound. The least wins.
_RADII = 1 + np.geomspace(0.02, 1e4, 48)
_TRUNCATIONS = (0, 1, 2, 4, 8, 16, 32)
# On a product of Chebyshev polynomials, the rule errs by at most 2 + 2/3.
_CHEBYSHEV_ERROR = 8 / 3
# On any function of size at most 1, the rule errs by 4. That is this multiple of 8/3.
_ROUGH_FACTOR = 1.5
# Exponents are cut off here, where the bound is useless anyway, so that it cannot overflow.
_LARGEST_EXPONENT = 300


class PanelErrors:
    """Bounds on the quadrature error of the source's integral up to time t, panel by panel.

    If `slope` gives ∂A, they also bound the error in the integral's derivative, over ∫‖∂A‖₁.
    """

    def __init__(
        self, fitted: FittedEquation, source: Curve, t: float, slope: Generator | None = None
    ) -> None:
        self._fitted, self._source, self._t, self._slope = fitted, source, t, slope
        self._slope_weight = 0.0 if slope is None else slope.total_angle(t)
        # This triangular factor gives the same norms as the source's basis, with fewer columns.
        self._source_shape = np.transpose(np.linalg.qr(source.basis.T, mode="r"))

    def __call__(self, start: float, stop: float) -> Array:
        """Return the error bounds on [start, stop] with 0, 1, …, MOST_POINTS Gauss points."""
        inflow = row_norms(chebyshev_series(self._source, start, stop) @ self._source_shape)
        if self._slope is not None and self._slope_weight:
            # In ∂U(s → t), a term of ∂A of degree d on this panel adds d + 1 to the degree in s.
            inside = (stop - start) * chebyshev_norms(self._slope, start, stop)
            inflow = np.convolve(inflow, np.append(1.0, inside / self._slope_weight))
        # With b's term of degree d, the terms of U from degree 2n − d on are integrated inexactly.
        first_inexact = 2 * np.arange(MOST_POINTS + 1)[:, None] - np.arange(len(inflow))
        tails = self._evolution_tails(start, stop)[np.maximum(first_inexact, 0)]
        return (stop - start) / 2 * _CHEBYSHEV_ERROR * (tails @ inflow)

    def _evolution_tails(self, start: float, stop: float) -> Array:
        """Bound the distance of U(s → t) from a polynomial in s of degree m − 1, for each m.

        If a function is at most B on the Bernstein ellipse of radius ρ, its Chebyshev terms from
        degree m on add up to at most 2Bρ^(−m)/(1 − 1/ρ). B comes from the mean of A on the panel,
        and from A's variation about that mean.
        """
        fitted, half = self._fitted, (stop - start) / 2
        # A constant A and ∂A continue to complex times all the way to t; others only in the panel.
        is_steady = fitted.generator.is_constant and (
            self._slope is None or self._slope.is_constant
        )
        end = self._t if is_steady else stop
        log_norms = self._log_norms_of_mean(start, stop, end)
        largest = max(fitted.growth(s, self._t) for s in np.linspace(start, stop, 5))
        on_panel, drift = _ROUGH_FACTOR * largest, chebyshev_norms(fitted.generator, start, stop)
        orders = np.arange(2 * MOST_POINTS + 1)[:, None]
        tails = np.full(len(orders), on_panel)
        for kept in _TRUNCATIONS[: 1 if fitted.generator.is_constant else None]:
            # A's terms up to degree `kept` act on the ellipse, and the others only on the panel.
            degrees = np.arange(1, min(kept + 1, len(drift)))
            swing = (_RADII[:, None] ** (degrees + 1) + 1) / (degrees + 1) @ drift[degrees]
            exponents = log_norms + half * swing - orders * np.log(_RADII) - np.log1p(-1 / _RADII)
            smooth = 2 * np.exp(np.minimum(exponents.min(axis=1), _LARGEST_EXPONENT))
            rough = 2 * half * drift[kept + 1 :].sum() * on_panel
            tails = np.minimum(tails, smooth * fitted.growth(end, self._t) + rough)
        return tails

    def _log_norms_of_mean(self, start: float, stop: float, end: float) -> Array:
        """Bound log ‖U(s → end)‖ for s on each ellipse, with A replaced by its mean on the panel.

        The real part of the time acts through L, and the imaginary part through H.
        """
        generator, half = self._fitted.generator, (stop - start) / 2
        low, high = np.array(self._fitted.spectrum.window(start, stop)) / (2 * half)
        mean_h = generator.hamiltonian.step_integrals(np.array([start, stop]))[0] / (2 * half)
        norm_h = np.abs(spectral_range(generator.words.with_coefficients(mean_h))).max()
        real_reach = half * (_RADII + 1 / _RADII) / 2
        lengths = end - start - half + np.array([-real_reach, real_reach])
        through_l = np.maximum(-low * lengths, -high * lengths).max(axis=0)
        return through_l + norm_h * half * (_RADII - 1 / _RADII) / 2


def chebyshev_norms(generator: Generator, start: float, stop: float) -> Array:
    """Return bounds on the norms of a generator's Chebyshev coefficients on a panel."""
    norms = np.zeros(1)
    for curve in generator.dissipation, generator.hamiltonian:
        sizes = np.abs(chebyshev_series(curve, start, stop)) @ np.abs(curve.basis).sum(axis=1)
        norms = np.polynomial.polynomial.polyadd(norms, sizes)
    return norms


def chebyshev_series(curve: Curve, start: float, stop: float) -> Array:
    """Return the Chebyshev coefficients of a curve's weights on one panel, as rows."""
    if curve.is_constant:
        return curve.weights(np.array([start]))
    count = max(256, len(curve.mesh(start, stop, 24)))
    points = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    values = curve.weights(start + (stop - start) * (points + 1) / 2)
    series = dct(values, axis=0) / count if values.size else values
    series[0] /= 2
    return series


def gauss_error(points: int, turn: float) -> float:
    """Bound the error of n-point Gauss–Legendre quadrature, relative to width × integrand.

    The bound is turn²ⁿ (n!)⁴ / ((2n + 1) ((2n)!)³), for n = `points`. It holds if each derivative
    multiplies the integrand's size by at most `turn` divided by the panel's width.
    """
    constant = math.factorial(points) ** 4 / ((2 * points + 1) * math.factorial(2 * points) ** 3)
    return constant * min(turn, 1e6) ** (2 * points)
