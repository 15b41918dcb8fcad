"""The weights of least ‖c‖₁ on given nodes whose certificate meets a tolerance.

The problem is convex. Iteratively reweighted ridge regression solves it with one SVD a round.
"""

import math
from dataclasses import dataclass

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.kernels.certificate import certify, slope_tail_weights

_ROUNDS = 8
_GRID = 16


@dataclass(frozen=True)
class Fit:
    """Weights that were fitted to a set of nodes.

    `score` is below 1 if and only if they meet both the tolerance and the limit on ‖c‖₁. `unknowns`
    are their coefficients in the basis of the fit.
    """

    nodes: Array
    weights: Array
    score: float
    unknowns: Array

    @property
    def feasible(self) -> bool:
        return self.score < 1


def fit_weights(
    nodes: Array, width: float, tolerance: float, max_l1: float, basis: Array | None = None
) -> Fit:
    """Fit weights with c(−k) = conj c(k) to ascending nodes that are symmetric about zero.

    The cosine series of Σ c_j exp(−ik_j x) is matched to that of exp(−x) on [0, width]. Each round
    is a ridge regression, weighted by the last solution so that its sums of squares approximate the
    1-norms of the residual and of c. The result is then certified, and the ridge is relaxed further
    if the certificate misses the tolerance.

    The weights are `basis` times real unknowns; by default each weight is free. The score is
    ‖c‖₁/max_l1 where the tolerance is met, and else the error over the tolerance, so a search over
    nodes sees a slope on both sides.
    """
    expand = _symmetric_basis(len(nodes)) if basis is None else basis
    columns, target = _cosine_series(nodes * width, width)
    matrix = (columns @ expand).real
    residual = np.ones(len(target))
    size = np.ones(len(nodes)) if basis is None else np.abs(basis[:, 0])
    for _ in range(_ROUNDS):
        # With these scales, sums of squares stand for the two 1-norms near the last solution.
        row_scale = 1 / np.sqrt(residual + 0.02 * residual.mean() + 1e-300)
        node_scale = np.sqrt(size + 1e-4 * size.mean() + 1e-300)
        whitener = np.diag(node_scale) if basis is None else _whitener(basis / node_scale[:, None])
        path = _RidgePath(matrix, target, row_scale, whitener, expand)
        unknowns = path.solve(tolerance, max_l1)
        residual = np.abs(matrix @ unknowns - target)
        size = np.abs(expand @ unknowns)

    # The fit's own series is short, so aim lower by as much as the certificate exceeds it.
    aim = tolerance
    for attempt in range(6):
        weights = expand @ unknowns
        error = certify(nodes, weights, width)
        if error <= tolerance:
            return Fit(nodes, weights, float(np.abs(weights).sum()) / max_l1, unknowns)
        # The margin is for rounding, which differs between this sum and the path's.
        if np.abs(matrix @ unknowns - target).sum() > 1.001 * aim:
            break
        aim *= (0.99 * tolerance / error) ** (1 + attempt)
        unknowns = path.solve(aim, max_l1)
    return Fit(nodes, weights, error / tolerance, unknowns)


def _whitener(basis: Array) -> Array:
    """Return a matrix W such that `basis @ W` has orthonormal columns, for real unknowns."""
    _, singular, right = np.linalg.svd(np.vstack([basis.real, basis.imag]), full_matrices=False)
    kept = singular > 1e-8 * singular[0]
    return right[kept].T / singular[kept]


class _RidgePath:
    """The solutions of one weighted least-squares problem, for every ridge parameter."""

    def __init__(
        self, matrix: Array, target: Array, row_scale: Array, whitener: Array, expand: Array
    ) -> None:
        self._matrix, self._target, self._expand = matrix, target, expand
        scaled = row_scale[:, None] * matrix @ whitener
        left, self._singular, right = np.linalg.svd(scaled, full_matrices=False)
        self._directions = whitener @ right.T * (left.T @ (row_scale * target))

    def solve(self, tolerance: float, max_l1: float) -> Array:
        """Return the unknowns at the strongest ridge whose error meets the tolerance.

        If ‖c‖₁ would reach `max_l1` first, stop just before it does.
        """
        singular = self._singular[:, None]
        strong, weak = math.log(singular[0, 0]) + 3, math.log(singular[0, 0]) - 36
        for _ in range(4):
            grid = np.linspace(strong, weak, _GRID)
            solutions = self._directions @ (singular / (singular**2 + np.exp(2 * grid)))
            errors = np.abs(self._matrix @ solutions - self._target[:, None]).sum(axis=0)
            too_large = np.abs(self._expand @ solutions).sum(axis=0) >= max_l1
            stops = np.flatnonzero((too_large | (errors <= tolerance))[1:]) + 1
            if not len(stops):
                return solutions[:, errors.argmin()]
            stop = stops[0]
            strong, weak = grid[stop - 1], grid[stop]
        return solutions[:, stop - 1 if too_large[stop] else stop]


def _symmetric_basis(count: int) -> Array:
    """Return the matrix that maps `count` real unknowns to weights with c(−k) = conj c(k)."""
    identity = np.eye(count)
    return ((1 + 1j) * identity + (1 - 1j) * identity[::-1]) / 2


def _cosine_series(frequencies: Array, width: float) -> tuple[Array, Array]:
    """Return the cosine series on [0, 1] of each exp(−iκy), as columns, and of exp(−width·y).

    κ runs over `frequencies`. The last two rows stand for the even and the odd terms of the tail,
    which the slopes at the two ends determine.
    """
    count = math.ceil(2 * np.abs(frequencies).max() / np.pi) + 16
    n = np.arange(count + 1)
    omega = np.pi * n

    def mean_of_wave(z: Array) -> Array:
        return np.exp(-0.5j * z) * np.sinc(z / (2 * np.pi))

    columns = mean_of_wave(frequencies - omega[:, None]) + mean_of_wave(
        frequencies + omega[:, None]
    )
    columns[0] /= 2
    decay = np.empty(count + 1)
    decay[0] = -math.expm1(-width) / width
    decay[1:] = 2 * width * (1 - (-1.0) ** n[1:] * math.exp(-width)) / (omega[1:] ** 2 + width**2)

    rates = np.append(-1j * frequencies, -width)
    even, odd = slope_tail_weights(count)
    tail = np.array([even * rates * np.expm1(rates), odd * rates * (np.exp(rates) + 1)])
    return np.vstack([columns, tail[:, :-1]]), np.append(decay, tail[:, -1].real)
