"""Functions of time as piecewise polynomials.

A user's function is sampled once, adaptively. Later stages work with integrals of the resulting
curve, so a drive cannot fall between their time steps, and they never call the function again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np
import scipy.linalg
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy.interpolate import PPoly

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import LimitError

Sample = TypeVar("Sample")

_DEGREE = 12
_FIRST_PANELS = 16
# With so many, a peak is overstated by 1%.
_PEAK_POINTS = 128
_NARROWEST_PANEL = 1e-11
_MOST_SAMPLES = 100_000
_MOST_ENTRIES = 2**26
# A pole grows 2,048-fold over these levels. So deep, no pulse is left that the first samples saw.
_POLE_DEPTH, _POLE_LEVELS, _POLE_GROWTH = 18, 12, 300
INSIDE = 1e-13
"""How far, relative to the whole time, a sample keeps from a point where the function may jump."""

_POINTS = chebyshev.chebpts2(_DEGREE + 1)
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))
_TO_POWERS = np.column_stack(
    [
        np.pad(Chebyshev.basis(n, (0, 1)).convert(kind=Polynomial).coef, (0, _DEGREE - n))
        for n in range(_DEGREE + 1)
    ]
)


@dataclass(frozen=True, eq=False)
class Curve:
    """f(s) = Σ_p weights(s)[p] · basis[p], with as few components p as f needs.

    `pieces` is in units of `span`. `error_rate` is the mean 1-norm of what the curve leaves out.
    """

    basis: Array
    pieces: PPoly
    span: float
    error_rate: float
    is_constant: bool

    @classmethod
    def constant(cls, value: Array, error_rate: float = 0.0) -> Curve:
        basis = value[None][: int(value.any())]
        return cls(basis, PPoly(np.ones((1, 1, len(basis))), [0, 1]), 1.0, error_rate, True)

    @classmethod
    def through(cls, table: Array, edges: Array, error: float, tolerance: float) -> Curve:
        """The curve through a `Scan`'s samples, which are the rows of `table`."""
        span, widths = float(edges[-1]), np.diff(edges) / edges[-1]
        values, basis = _components(table, tolerance / 100)
        left_out = np.abs(table - values @ basis).sum(axis=1).reshape(len(widths), -1)
        series = _TO_CHEBYSHEV @ values.reshape(len(widths), _DEGREE + 1, len(basis))
        powers = _TO_POWERS @ series / (widths[:, None] ** np.arange(_DEGREE + 1))[..., None]
        pieces = PPoly(powers.transpose(1, 0, 2)[::-1], edges / span)
        return cls(basis, pieces, span, error / span + widths @ left_out.max(axis=1), False)

    def __call__(self, times: Array) -> Array:
        return self.weights(times) @ self.basis

    def weights(self, times: Array) -> Array:
        return self.pieces(times / self.span)

    def weight_integrals(self, times: Array) -> Array:
        """The integrals of the weights from 0 to each time."""
        return self.span * self._antiderivative(times / self.span)

    def step_weights(self, edges: Array) -> Array:
        """The integrals of the weights from each edge to the next."""
        return np.diff(self.weight_integrals(edges), axis=0)

    def step_integrals(self, edges: Array) -> Array:
        return self.step_weights(edges) @ self.basis

    def peaks(self, stop: float) -> Array:
        """A bound on each |weight| up to `stop`.

        A polynomial of degree n is at most 1/cos(nπ/2N) times its largest at N Chebyshev points.
        """
        if self.is_constant:
            return np.ones(len(self.basis))
        edges = self.mesh(0.0, stop, 1)
        times = (
            edges[:-1, None] + np.diff(edges)[:, None] * (chebyshev.chebpts1(_PEAK_POINTS) + 1) / 2
        )
        largest = np.abs(self.weights(times.ravel())).max(axis=0)
        return np.asarray(largest / math.cos(_DEGREE * math.pi / (2 * _PEAK_POINTS)))

    def error(self, t: float) -> float:
        """∫‖f − curve‖₁ up to time t: a bound for a constant, and else an estimate."""
        return self.error_rate * (t if self.is_constant else self.span)

    def mesh(self, start: float, stop: float, parts: int) -> Array:
        """Edges from `start` to `stop` that cut each polynomial piece into `parts`."""
        if self.is_constant:
            return np.array([start, stop])
        count = len(self.pieces.x)
        positions = np.arange((count - 1) * parts + 1) / parts
        edges = self.span * np.interp(positions, np.arange(count), self.pieces.x)
        return np.concatenate([[start], edges[(edges > start) & (edges < stop)], [stop]])

    @cached_property
    def _antiderivative(self) -> PPoly:
        return self.pieces.antiderivative() if len(self.basis) else self.pieces


class Scan(Generic[Sample]):
    """Samples of a function on panels that are halved until a polynomial fits each.

    No gap between samples is wider than 0.9% of any of `times` that lies after it.
    `tabulate` turns samples into the rows of an array; `tolerance` is relative to ∫‖f‖₁.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[float], Sample],
        tabulate: Callable[[Sequence[Sample]], Array],
        times: Sequence[float],
        breakpoints: Sequence[float],
        tolerance: float,
    ) -> None:
        self._name, self._function, self._tabulate = name, function, tabulate
        self._span = span = max(times)
        self._calls = self._entries = 0
        self.samples: list[Sample] = []
        self.error = 0.0
        edges = [0.0]
        waiting = [self._panel(*ends) for ends in pairwise(_first_edges(times, breakpoints))][::-1]
        allowed = tolerance * sum(panel.size for panel in waiting)
        while waiting:
            panel = waiting.pop()
            share = (panel.stop - panel.start) / span
            # The floor on a panel's share lets the halving stop at a jump that nobody declared.
            if panel.error <= allowed * max(share, 1e-3) or share < _NARROWEST_PANEL:
                edges.append(panel.stop)
                self.samples += panel.samples
                self.error += panel.error
            else:
                self._require_bounded(panel)
                middle, heights = (panel.start + panel.stop) / 2, panel.heights
                waiting += [
                    self._panel(middle, panel.stop, heights),
                    self._panel(panel.start, middle, heights),
                ]
        self.edges = np.array(edges)

    def _require_bounded(self, panel: _Panel[Sample]) -> None:
        """Beside a pole the function doubles with each halving, and beside a jump it does not."""
        heights = panel.heights
        if len(heights) > _POLE_DEPTH and heights[-1] > _POLE_GROWTH * heights[-_POLE_LEVELS] > 0:
            raise LimitError(
                f"{self._name} is singular near t = {panel.start:.6g}: it grows without bound "
                "there. Stop before that time, or smooth it."
            )

    def _panel(self, start: float, stop: float, heights: tuple[float, ...] = ()) -> _Panel[Sample]:
        if self._calls > _MOST_SAMPLES or self._entries > _MOST_ENTRIES:
            raise LimitError(
                f"{self._name} is still not resolved near t = {start:.6g} after {self._calls:,} "
                "samples, which is the limit at its size. It is noisy or varies too fast: smooth "
                "it, list its jumps in breakpoints=, or use a shorter t."
            )
        margin = min(INSIDE * self._span, (stop - start) / 100)
        times = np.clip(start + (stop - start) * (_POINTS + 1) / 2, start + margin, stop - margin)
        samples = [self._function(time) for time in times.tolist()]
        table = self._tabulate(samples)
        self._calls += len(table)
        self._entries += table.size
        sizes = (stop - start) * np.abs(_TO_CHEBYSHEV @ table).sum(axis=1)
        heights += (float(np.median(np.abs(table).sum(axis=1))),)
        return _Panel(start, stop, samples, float(sizes.sum()), float(sizes[-3:].sum()), heights)


@dataclass(frozen=True)
class _Panel(Generic[Sample]):
    start: float
    stop: float
    samples: list[Sample]
    size: float
    error: float
    heights: tuple[float, ...]
    """The function's median size on each panel that this one was halved from, and on itself."""


def _first_edges(times: Sequence[float], breakpoints: Sequence[float]) -> list[float]:
    span = max(times)
    edges = [0.0]
    for mark in sorted({*times, *(point for point in breakpoints if point < span)}):
        if mark - edges[-1] > _NARROWEST_PANEL * span:
            horizon = min(time for time in times if time >= mark)
            count = math.ceil(_FIRST_PANELS * (mark - edges[-1]) / horizon * (1 - 1e-9))
            edges += np.linspace(edges[-1], mark, count + 1)[1:].tolist()
    return [*edges[:-1], span]


def _components(table: Array, tolerance: float) -> tuple[Array, Array]:
    """Factor the table as some of its own columns times a basis.

    Unlike singular vectors, these components keep the terms of H₀ + f(t)·H₁ apart, which keeps
    the commutator bounds tight.
    """
    used = np.flatnonzero(table.any(axis=0))
    if not len(used):
        return table[:, :0], table[:0]
    _, singular, right = np.linalg.svd(table[:, used], full_matrices=False)
    right = right[singular > max(tolerance, 1e-14) * singular[0]]
    pivots = scipy.linalg.qr(right, mode="r", pivoting=True)[1][: len(right)]
    basis = np.zeros((len(right), table.shape[1]), dtype=table.dtype)
    basis[:, used] = np.linalg.solve(right[:, pivots], right)
    basis[np.abs(basis) < 1e-14] = 0
    return table[:, used[pivots]], basis
