"""Duhamel's principle as a sum: u(t) ≈ Σ weight · U(start → t) state, over start times."""

import math
from collections.abc import Iterable
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.bounds.quadrature import MOST_POINTS, PanelErrors
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.question import Question

# Below this, the square of a weight would underflow.
_NEGLIGIBLE_GROWTH = math.exp(-250)
_MOST_PANELS = 2000


class StartTime(NamedTuple):
    """A weighted unit state that enters the solution at `time`, and evolves from then on."""

    weight: complex
    state: State
    time: float


def start_times(
    fitted: FittedEquation, t: float, tolerance: float, question: Question
) -> tuple[list[StartTime], float]:
    """Return the start times that make up u(t), and the error in u(t) of their sum.

    They are u₀ at time 0, and the source at each quadrature point. One that decays to nothing by
    time t is left out, and counted in the error. A derivative needs more points, and may need
    a u₀ of zero.
    """
    found, error = [StartTime(fitted.initial.norm, fitted.initial, 0.0)], 0.0
    if fitted.source is not None and t:
        slope = None if question.slope is None else question.slope.generator
        times, weights, error = _Quadrature(fitted, fitted.source, t, slope).rule(tolerance)
        found += _inflows(fitted, times, weights)
    kept = []
    for start_time in found:
        growth = fitted.growth(start_time.time, t)
        is_needed = start_time.weight or (question.follows_initial and not start_time.time)
        if is_needed and growth > _NEGLIGIBLE_GROWTH:
            kept.append(start_time)
        else:
            error += abs(start_time.weight) * growth
    return kept, error


def states_at(fitted: FittedEquation, starts: Iterable[float]) -> dict[float, State]:
    """Return the state that enters at each start time."""
    times = np.setdiff1d(list(starts), [0.0])
    inflows = _inflows(fitted, times, np.ones(len(times))) if len(times) else []
    return {0.0: fitted.initial} | {start_time.time: start_time.state for start_time in inflows}


def _inflows(fitted: FittedEquation, times: Array, weights: Array) -> list[StartTime]:
    """Return the source at each of `times` as a `StartTime`, scaled by its quadrature weight."""
    source, qubits = fitted.source, fitted.generator.qubits
    if source is None:
        return []
    if len(source.basis) == 1:
        # One shape at all times needs only one state preparation.
        states = [State.from_vector(source.basis[0], qubits)] * len(times)
        weights = weights * source.weights(times)[:, 0]
    else:
        states = [State.from_vector(vector, qubits) for vector in source(times)]
    return [
        StartTime(weight * state.norm, state, time)
        for weight, state, time in zip(weights.tolist(), states, times.tolist(), strict=True)
    ]


class _GaussPanel(NamedTuple):
    """An interval of start times, with its number of Gauss points and their error in u(t)."""

    start: float
    stop: float
    points: int
    error: float


class _Quadrature:
    """Adaptive Gauss–Legendre quadrature of the source's integral ∫U(s → t)b(s)ds."""

    def __init__(
        self, fitted: FittedEquation, source: Curve, t: float, slope: Generator | None
    ) -> None:
        self._fitted, self._t = fitted, t
        self._errors = cache(PanelErrors(fitted, source, t, slope))
        self._panels = 0

    def rule(self, tolerance: float) -> tuple[Array, Array, float]:
        """Return the times, the weights and the error bound of a quadrature within `tolerance`."""
        marks = [0.0, *(p for p in self._fitted.equation.breakpoints if 0 < p < self._t), self._t]
        share = tolerance / (len(marks) - 1)
        panels = [panel for ends in pairwise(marks) for panel in self._cover(*ends, share)]
        times, weights = [np.zeros(0)], [np.zeros(0)]
        for start, stop, points, _ in panels:
            if points:
                x, w = leggauss(points)
                times.append(start + (stop - start) * (x + 1) / 2)
                weights.append(w * (stop - start) / 2)
        return np.concatenate(times), np.concatenate(weights), sum(p.error for p in panels)

    def _cover(self, start: float, stop: float, tolerance: float) -> list[_GaussPanel]:
        """Return panels that cover the interval, halving it wherever that saves points."""
        self._panels += 1
        # Constant inputs need panels about evenly, so the first tenth shows where they would end.
        is_hopeless = self._fitted.is_constant and self._panels > _MOST_PANELS / 10
        is_hopeless &= start < self._t / 50
        if is_hopeless or self._panels > _MOST_PANELS or stop - start < 100 * EPSILON * self._t:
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
            if points > MOST_POINTS or sum(self._points(*half) for half in halves) < points:
                return [panel for half in halves for panel in self._cover(*half)]
        return [_GaussPanel(start, stop, points, float(self._errors(start, stop)[points]))]

    def _points(self, start: float, stop: float, tolerance: float) -> int:
        """Return the fewest Gauss points within `tolerance`, or one more than a panel may have."""
        return int(np.argmax(np.append(self._errors(start, stop) <= tolerance, True)))
