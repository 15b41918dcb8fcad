"""The weights of least ‖c‖₁ on given nodes whose certificate meets a tolerance.

The problem is convex. Iteratively reweighted ridge regression solves it with one SVD a round.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.kernels.certificate import certify, slope_tail_weights

# The rounds of reweighting, and the tries at a lower aim if the certificate then fails.
_ROUNDS, _TRIES = 8, 6
# Reweighting divides by the last residuals and weights. These shares of their means are added
# first, so that one which happens to be near zero is not frozen there.
_RESIDUAL_FLOOR, _WEIGHT_FLOOR = 0.02, 1e-4
# The search for the ridge λ scans so many values of ln λ, so many times over.
_GRID, _SCANS = 16, 4
_FRACTIONS = np.linspace(0, 1, _GRID)
# ln(λ/σ) for the largest singular value σ: from where all is damped, down to the rounding error.
_STRONGEST_RIDGE, _WEAKEST_RIDGE = 3, -36
# A direction of the basis is dropped if its singular value is below this share of the largest.
_LEAST_SINGULAR_VALUE = 1e-8


@dataclass(frozen=True)
class FittedRule:
    """Nodes, and the weights that were fitted to them. They may still miss the tolerance.

    Attributes:
        nodes: The nodes k_j.
        weights: The weights c_j.
        score: Below 1 if and only if they meet both the tolerance and the limit on ‖c‖₁.
        unknowns: The weights' coefficients in the basis of the fit.
    """

    nodes: Array
    weights: Array
    score: float
    unknowns: Array

    @property
    def feasible(self) -> bool:
        """Whether the weights meet both the tolerance and the limit on ‖c‖₁."""
        return self.score < 1


def fit_weights(
    nodes: Array, width: float, tolerance: float, max_l1: float, basis: Array | None = None
) -> FittedRule:
    """Fit weights with c(−k) = conj c(k) to ascending nodes that are symmetric about zero.

    The cosine series of Σ c_j exp(−ik_j x) is matched to that of exp(−x) on [0, width]. Each round
    is a ridge regression, weighted by the last solution so that its sums of squares approximate the
    1-norms of the residual and of c. The result is then certified, and the ridge is relaxed further
    if the certificate misses the tolerance.

    The weights are `basis` times real unknowns; by default each weight is free. The score is
    ‖c‖₁/max_l1 where the tolerance is met, and else the error over the tolerance, so a search over
    nodes sees a slope on both sides.
    """
    expand = _parity_basis(nodes * width) if basis is None else basis
    matrix, target = _cosine_series(nodes * width, width, expand)
    blocks = _parity_blocks(*matrix.shape) if basis is None else [(slice(None), slice(None))]
    residual = np.ones(len(target))
    size = np.ones(len(nodes)) if basis is None else np.abs(basis[:, 0])
    for _ in range(_ROUNDS):
        # With these scales, sums of squares stand for the two 1-norms near the last solution.
        row_scale = 1 / np.sqrt(residual + _RESIDUAL_FLOOR * residual.mean() + 1e-300)
        node_scale = np.sqrt(size + _WEIGHT_FLOOR * size.mean() + 1e-300)
        whitener = np.diag(node_scale) if basis is None else _whitener(basis / node_scale[:, None])
        path = _RidgePath(matrix, target, row_scale, whitener, expand, blocks)
        unknowns = path.solve(tolerance, max_l1)
        residual = np.abs(matrix @ unknowns - target)
        size = np.abs(expand @ unknowns)

    # The fit's own series is short, so aim lower by as much as the certificate exceeds it.
    aim = tolerance
    for attempt in range(_TRIES):
        weights = expand @ unknowns
        error = certify(nodes, weights, width)
        if error <= tolerance:
            return FittedRule(nodes, weights, float(np.abs(weights).sum()) / max_l1, unknowns)
        # The margin is for rounding, which differs between this sum and the path's.
        if np.abs(matrix @ unknowns - target).sum() > 1.001 * aim:
            break
        aim *= (0.99 * tolerance / error) ** (1 + attempt)
        unknowns = path.solve(aim, max_l1)
    return FittedRule(nodes, weights, error / tolerance, unknowns)


def _whitener(basis: Array) -> Array:
    """Return a matrix W such that `basis @ W` has orthonormal columns, for real unknowns."""
    _, singular, right = np.linalg.svd(np.vstack([basis.real, basis.imag]), full_matrices=False)
    kept = singular > _LEAST_SINGULAR_VALUE * singular[0]
    return right[kept].T / singular[kept]


class _RidgePath:
    """The solutions of one weighted least-squares problem, for every ridge parameter λ.

    With x = whitener · y, it minimises

        ‖row_scale · (matrix · x − target)‖² + λ² ‖y‖².

    One SVD gives the solution for every λ, in which each singular value σ enters as σ/(σ² + λ²).
    `expand` maps the unknowns x to the weights c. `blocks` lists the rows and the columns of the
    matrix's independent parts, in column order.
    """

    def __init__(
        self,
        matrix: Array,
        target: Array,
        row_scale: Array,
        whitener: Array,
        expand: Array,
        blocks: Sequence[tuple[Array | slice, slice]],
    ) -> None:
        self._matrix, self._target, self._expand = matrix, target, expand
        scaled, scaled_target = row_scale[:, None] * matrix @ whitener, row_scale * target
        singular_values, directions = [], []
        for rows, columns in blocks:
            left, singular, right = np.linalg.svd(scaled[rows, columns], full_matrices=False)
            singular_values.append(singular)
            directions.append(whitener[:, columns] @ right.T * (left.T @ scaled_target[rows]))
        self._singular, self._directions = np.concatenate(singular_values), np.hstack(directions)

    def solve(self, tolerance: float, max_l1: float) -> Array:
        """Return the unknowns at the strongest ridge whose error meets the tolerance.

        If ‖c‖₁ would reach `max_l1` first, stop just before it does. The search scans a grid of ln
        λ from strong to weak, and then scans again within the step at which it stopped.
        """
        singular = self._singular[:, None]
        log_largest = math.log(singular.max())
        strong, weak = log_largest + _STRONGEST_RIDGE, log_largest + _WEAKEST_RIDGE
        squares, target = singular**2, self._target[:, None]
        for _ in range(_SCANS):
            grid = strong + (weak - strong) * _FRACTIONS
            solutions = self._directions @ (singular / (squares + np.exp(2 * grid)))
            errors = np.abs(self._matrix @ solutions - target).sum(axis=0)
            too_large = np.abs(self._expand @ solutions).sum(axis=0) >= max_l1
            (stops,) = (too_large | (errors <= tolerance))[1:].nonzero()
            if not len(stops):
                return solutions[:, errors.argmin()]
            stop = stops[0] + 1
            strong, weak = grid[stop - 1], grid[stop]
        return solutions[:, stop - 1 if too_large[stop] else stop]


def _parity_basis(frequencies: Array) -> Array:
    """Return the unitary matrix that maps real unknowns to weights with c(−k) = conj c(k).

    In Σ c exp(−iκy), each column for a κ < 0 gives a multiple of sin κ(y − ½), and each other one
    of cos κ(y − ½). So every column is odd or even about the middle of the window.
    """
    identity, half = np.eye(len(frequencies)), len(frequencies) // 2
    odd, even = 1j * (identity - identity[::-1])[:, :half], (identity + identity[::-1])[:, half:]
    columns = np.hstack([odd, even])
    return np.asarray(
        np.exp(0.5j * frequencies)[:, None] * columns / np.linalg.norm(columns, axis=0)
    )


def _parity_blocks(rows: int, columns: int) -> list[tuple[Array | slice, slice]]:
    """Return the two independent parts of the `_cosine_series` of a `_parity_basis`.

    An odd function has only the odd terms of the series, and an even function only the even ones.
    Two SVDs of half the size take under half as long as one.
    """
    is_odd = np.append(np.arange(rows - 2) % 2 == 1, [False, True])
    return [(is_odd, slice(columns // 2)), (~is_odd, slice(columns // 2, None))]


def _cosine_series(frequencies: Array, width: float, expand: Array) -> tuple[Array, Array]:
    """Return the cosine series on [0, 1] of some sums of waves, as columns, and of exp(−width·y).

    Each sum is Re Σ c exp(−iκy), for κ in `frequencies` and a column c of `expand`. The last two
    rows stand for the even and the odd terms of the tail, which the slopes at the ends determine.
    """
    # The series runs to twice the fastest wave's frequency, and a little further.
    count = math.ceil(2 * np.abs(frequencies).max() / np.pi) + 16
    n = np.arange(count + 1)
    omega = np.pi * n

    # The mean of exp(−iκy) 2cos(ωy) is 2iκ((−1)ⁿ exp(−iκ) − 1)/(κ² − ω²), which takes no
    # exponential for each entry. At the ω nearest to |κ| it cancels, so there two sincs are added.
    gaps = frequencies**2 - omega[:, None] ** 2
    nearest, waves = np.rint(np.abs(frequencies) / np.pi).astype(int), np.arange(len(frequencies))
    gaps[nearest, waves] = np.inf
    columns = np.empty((count + 1, expand.shape[1]))
    for parity, sign in enumerate((1, -1)):
        ends = 2j * frequencies * (sign * np.exp(-1j * frequencies) - 1)
        columns[parity::2] = 1 / gaps[parity::2] @ (ends[:, None] * expand).real.copy()
    both = frequencies + np.outer([-1, 1], omega[nearest])
    means = (np.exp(-0.5j * both) * np.sinc(both / (2 * np.pi))).sum(axis=0)
    np.add.at(columns, nearest, (means[:, None] * expand).real)
    columns[0] /= 2
    decay = np.empty(count + 1)
    decay[0] = -math.expm1(-width) / width
    decay[1:] = 2 * width * (1 - (-1.0) ** n[1:] * math.exp(-width)) / (omega[1:] ** 2 + width**2)

    rates = np.append(-1j * frequencies, -width)
    even, odd = slope_tail_weights(count)
    tail = np.array([even * rates * np.expm1(rates), odd * rates * (np.exp(rates) + 1)])
    return np.vstack([columns, (tail[:, :-1] @ expand).real]), np.append(decay, tail[:, -1].real)
