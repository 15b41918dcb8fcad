"""Functions of time as piecewise polynomials.

A user's function is sampled once, adaptively. Later stages work with integrals of the resulting
curve, so a drive cannot fall between their time steps, and they never call the function again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from scipy.interpolate import PPoly

from hybrid_lchs.common.arrays import Array, binary_exponent, times_power_of_two

DEGREE = 12
# With this many points on each piece, `Curve.peaks` overstates a peak by 1%.
_PEAK_POINTS = 128
# A scan's panels get narrower than this share of the time at a jump of 0.1%, but not at a kink.
_JUMP_WIDTH = 1e-6
# Weights are kept below 2 to this power, so that their twelfth derivatives cannot overflow.
_LARGEST_EXPONENT = 500

POINTS = chebyshev.chebpts2(DEGREE + 1)
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(POINTS, DEGREE))
_TO_POWERS = np.column_stack(
    [
        np.pad(Chebyshev.basis(n, (0, 1)).convert(kind=Polynomial).coef, (0, DEGREE - n))
        for n in range(DEGREE + 1)
    ]
)


@dataclass(frozen=True, eq=False)
class Curve:
    """A vector function of time, f(s) = Σ_p weights(s)[p] · basis[p], with polynomial pieces.

    It has as few components p as f needs. `pieces` gives the weights as functions of s/span, where
    `span` is the last time. `error_rate` is the time average of ‖f − curve‖₁.
    """

    basis: Array
    pieces: PPoly
    span: float
    error_rate: float
    is_constant: bool

    @classmethod
    def constant(cls, value: Array, error_rate: float = 0.0) -> Curve:
        """Return the curve that has this value at all times."""
        basis = value[None][: int(value.any())]
        return cls(basis, PPoly(np.ones((1, 1, len(basis))), [0, 1]), 1.0, error_rate, True)

    @classmethod
    def through(cls, table: Array, edges: Array, error: float, tolerance: float) -> Curve:
        """Return the curve that interpolates a `Scan`'s samples, which are the rows of `table`.

        The table is factored into a few components, and each one's weight is interpolated at the
        Chebyshev points between consecutive `edges`. What the factoring leaves out is added to the
        scan's own `error`.
        """
        span, widths = float(edges[-1]), np.diff(edges) / edges[-1]
        values, basis = _components(table, tolerance / 100)
        left_out = np.abs(table - values @ basis).sum(axis=1).reshape(len(widths), -1)
        if (excess := binary_exponent(values) - _LARGEST_EXPONENT) > 0:
            values, basis = times_power_of_two(values, -excess), times_power_of_two(basis, excess)
        series = TO_CHEBYSHEV @ values.reshape(len(widths), DEGREE + 1, len(basis))
        powers = _TO_POWERS @ series / (widths[:, None] ** np.arange(DEGREE + 1))[..., None]
        pieces = PPoly(powers.transpose(1, 0, 2)[::-1], edges / span)
        return cls(basis, pieces, span, error / span + widths @ left_out.max(axis=1), False)

    def __call__(self, times: Array) -> Array:
        return self.weights(times) @ self.basis

    def weights(self, times: Array) -> Array:
        """Return the components' weights, with a row for each time."""
        return self.pieces(times / self.span)

    def weight_integrals(self, times: Array) -> Array:
        """Return the integrals of the weights from 0 to each time."""
        if self.is_constant:
            return np.asarray(times, dtype=float)[..., None].repeat(len(self.basis), axis=-1)
        return self.span * self._antiderivative(times / self.span)

    def step_weights(self, edges: Array) -> Array:
        """Return the integrals of the weights from each edge to the next."""
        integrals = self.weight_integrals(edges)
        return np.asarray(integrals[1:] - integrals[:-1])

    def step_integrals(self, edges: Array) -> Array:
        """Return ∫f from each edge to the next, as rows."""
        return self.step_weights(edges) @ self.basis

    def peaks(self, stop: float) -> Array:
        """Return an upper bound on each |weight| between the times 0 and `stop`.

        A polynomial of degree n is at most 1/cos(nπ/2N) times its largest at N Chebyshev points.
        """
        if self.is_constant:
            return np.ones(len(self.basis))
        edges = self.mesh(0.0, stop, 1)
        times = (
            edges[:-1, None] + np.diff(edges)[:, None] * (chebyshev.chebpts1(_PEAK_POINTS) + 1) / 2
        )
        largest = np.abs(self.weights(times.ravel())).max(axis=0)
        return np.asarray(largest / math.cos(DEGREE * math.pi / (2 * _PEAK_POINTS)))

    def jumps(self) -> Array:
        """Return the approximate times of undeclared jumps, which show as very narrow pieces."""
        edges = self.pieces.x
        return np.asarray(self.span * edges[:-1][np.diff(edges) < _JUMP_WIDTH])

    def error(self, t: float) -> float:
        """Return ∫‖f − curve‖₁ up to time t: a bound for a constant, and else an estimate."""
        return self.error_rate * (t if self.is_constant else self.span)

    def mesh(self, start: float, stop: float, parts: int) -> Array:
        """Return edges from `start` to `stop` that cut each polynomial piece into `parts`."""
        if self.is_constant:
            return np.array([start, stop])
        count = len(self.pieces.x)
        positions = np.arange((count - 1) * parts + 1) / parts
        edges = self.span * np.interp(positions, np.arange(count), self.pieces.x)
        return np.concatenate([[start], edges[(edges > start) & (edges < stop)], [stop]])

    @cached_property
    def _antiderivative(self) -> PPoly:
        return self.pieces.antiderivative() if len(self.basis) else self.pieces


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
