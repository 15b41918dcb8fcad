"""Duhamel's principle as a sum: u(t) ≈ Σ weight · U(start → t) state, over origins."""

import math
from collections.abc import Iterable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.fft import dct

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.algebra.spectra import spectral_range
from hybrid_lchs.arrays import EPSILON, Array, row_norms
from hybrid_lchs.errors import LimitError
from hybrid_lchs.problem.fitted import Dynamics
from hybrid_lchs.problem.states import State

_NEGLIGIBLE_GROWTH = math.exp(-250)
_MOST_POINTS = 32
_MOST_PANELS = 2000
_RADII = 1 + np.geomspace(0.02, 1e4, 48)
_TRUNCATIONS = (0, 1, 2, 4, 8, 16, 32)


class Origin(NamedTuple):
    weight: complex
    state: State
    start: float


def origins(dynamics: Dynamics, t: float, tolerance: float) -> tuple[list[Origin], float]:
    """The initial state and the source's quadrature points, and the error in u(t) of their sum."""
    found, error = [Origin(dynamics.initial.norm, dynamics.initial, 0.0)], 0.0
    if dynamics.source is not None and t:
        times, weights, error = _Quadrature(dynamics, dynamics.source, t).rule(tolerance)
        found += _inflows(dynamics, times, weights)
    kept = []
    for origin in found:
        growth = dynamics.growth(origin.start, t)
        if origin.weight and growth > _NEGLIGIBLE_GROWTH:
            kept.append(origin)
        else:
            error += abs(origin.weight) * growth
    return kept, error


def states_at(dynamics: Dynamics, starts: Iterable[float]) -> dict[float, State]:
    """The state that enters at each start time."""
    times = np.setdiff1d(list(starts), [0.0])
    inflows = _inflows(dynamics, times, np.ones(len(times))) if len(times) else []
    return {0.0: dynamics.initial} | {origin.start: origin.state for origin in inflows}


def _inflows(dynamics: Dynamics, times: Array, weights: Array) -> list[Origin]:
    source, qubits = dynamics.source, dynamics.generator.qubits
    if source is None:
        return []
    if len(source.basis) == 1:
        # One shape at all times needs only one state preparation.
        states = [State.from_vector(source.basis[0], qubits)] * len(times)
        weights = weights * source.weights(times)[:, 0]
    else:
        states = [State.from_vector(vector, qubits) for vector in source(times)]
    return [
        Origin(weight * state.norm, state, time)
        for weight, state, time in zip(weights.tolist(), states, times.tolist(), strict=True)
    ]


class _Panel(NamedTuple):
    start: float
    stop: float
    points: int
    error: float


class _Quadrature:
    """Gauss–Legendre panels for ∫U(s → t) b(s) ds, with an error bound that needs no solution.

    n points are exact below degree 2n. The Chebyshev coefficients of b are computed, and those of
    U are bounded by its norm on an ellipse around the panel. See docs/method.md.
    """

    def __init__(self, dynamics: Dynamics, source: Curve, t: float) -> None:
        self._dynamics, self._source, self._t = dynamics, source, t
        self._errors = cache(self._errors_by_points)
        self._panels = 0
        # As long as the source's basis in every direction, but as narrow as its rank.
        self._source_shape = np.transpose(np.linalg.qr(source.basis.T, mode="r"))

    def rule(self, tolerance: float) -> tuple[Array, Array, float]:
        marks = [0.0, *(p for p in self._dynamics.system.breakpoints if 0 < p < self._t), self._t]
        share = tolerance / (len(marks) - 1)
        panels = [panel for ends in pairwise(marks) for panel in self._cover(*ends, share)]
        times, weights = [np.zeros(0)], [np.zeros(0)]
        for start, stop, points, _ in panels:
            if points:
                x, w = leggauss(points)
                times.append(start + (stop - start) * (x + 1) / 2)
                weights.append(w * (stop - start) / 2)
        return np.concatenate(times), np.concatenate(weights), sum(p.error for p in panels)

    def _cover(self, start: float, stop: float, tolerance: float) -> list[_Panel]:
        self._panels += 1
        if self._panels > _MOST_PANELS or stop - start < 100 * EPSILON * self._t:
            raise LimitError(
                f"The integral over the source is not resolved near t = {start:.6g} within the "
                f"limit of {_MOST_PANELS:,} panels. Loosen precision, shorten t, or list the "
                "source's jumps in breakpoints=."
            )
        points = self._points(start, stop, tolerance)
        if points > 3:
            middle = (start + stop) / 2
            # A jump's error only halves with its panel, so the harder half gets more than half.
            left_is_harder = self._errors(start, middle)[4] > self._errors(middle, stop)[4]
            share = tolerance * (0.75 if left_is_harder else 0.25)
            halves = (start, middle, share), (middle, stop, tolerance - share)
            if points > _MOST_POINTS or sum(self._points(*half) for half in halves) < points:
                return [panel for half in halves for panel in self._cover(*half)]
        return [_Panel(start, stop, points, float(self._errors(start, stop)[points]))]

    def _points(self, start: float, stop: float, tolerance: float) -> int:
        return int(np.argmax(np.append(self._errors(start, stop) <= tolerance, True)))

    def _errors_by_points(self, start: float, stop: float) -> Array:
        """The error of 0, 1, …, _MOST_POINTS points."""
        series = _chebyshev_series(self._source, start, stop)
        inflow = row_norms(series @ self._source_shape)
        tails = self._evolution_tails(start, stop)
        first_inexact = 2 * np.arange(_MOST_POINTS + 1)[:, None] - np.arange(len(inflow))
        # On a product of Chebyshev polynomials, the rule errs by at most 2 + 2/3.
        return (stop - start) / 2 * 8 / 3 * (tails[np.maximum(first_inexact, 0)] @ inflow)

    def _evolution_tails(self, start: float, stop: float) -> Array:
        """For each m, a bound on the distance of U(s → t) from a polynomial of degree m − 1."""
        dynamics, half = self._dynamics, (stop - start) / 2
        generator = dynamics.generator
        end = self._t if generator.is_constant else stop
        low, high = np.array(dynamics.spectrum.window(start, stop)) / (2 * half)
        mean_h = generator.hamiltonian.step_integrals(np.array([start, stop]))[0] / (2 * half)
        norm_h = np.abs(spectral_range(generator.words.with_coefficients(mean_h))).max()
        reach = half * (_RADII + 1 / _RADII) / 2
        lengths = end - start - half + np.array([-reach, reach])
        log_norms = np.maximum(-low * lengths, -high * lengths).max(axis=0)
        log_norms += norm_h * half * (_RADII - 1 / _RADII) / 2
        # A remainder known only by its size errs by 4, which is 1.5 times a Chebyshev term's 8/3.
        on_panel = 1.5 * max(dynamics.growth(s, self._t) for s in np.linspace(start, stop, 5))

        drift = np.zeros(1)
        for curve in (generator.dissipation, generator.hamiltonian):
            sizes = np.abs(_chebyshev_series(curve, start, stop)) @ np.abs(curve.basis).sum(axis=1)
            drift = np.polynomial.polynomial.polyadd(drift, sizes)
        orders = np.arange(2 * _MOST_POINTS + 1)[:, None]
        tails = np.full(len(orders), on_panel)
        for kept in _TRUNCATIONS[: 1 if generator.is_constant else None]:
            degrees = np.arange(1, min(kept + 1, len(drift)))
            swing = (_RADII[:, None] ** (degrees + 1) + 1) / (degrees + 1) @ drift[degrees]
            exponents = log_norms + half * swing - orders * np.log(_RADII) - np.log1p(-1 / _RADII)
            smooth = (
                2 * np.exp(np.minimum(exponents.min(axis=1), 300)) * dynamics.growth(end, self._t)
            )
            tails = np.minimum(tails, smooth + 2 * half * drift[kept + 1 :].sum() * on_panel)
        return tails


def _chebyshev_series(curve: Curve, start: float, stop: float) -> Array:
    """The Chebyshev coefficients of a curve's weights on one panel, as rows."""
    if curve.is_constant:
        return curve.weights(np.array([start]))
    count = max(256, len(curve.mesh(start, stop, 24)))
    points = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    values = curve.weights(start + (stop - start) * (points + 1) / 2)
    series = dct(values, axis=0) / count if values.size else values
    series[0] /= 2
    return series
