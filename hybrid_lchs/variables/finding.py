"""Searches for a change of variables w = Su that lowers the number of shots.

Every invertible S gives the same answer, so the search can be heuristic. See "Changes of variables"
in docs/method.md.

- A diagonal S starts from the one that makes the magnitudes of A's entries symmetric.
- For a dense S, take σ just below the slowest decay rate, and a positive matrix P for which (A −
  σ)†P + P(A − σ) is positive. Then S = √P gives L ≥ σ.
"""

import math
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_continuous_lyapunov
from scipy.optimize import minimize
from scipy.sparse.linalg import lsqr
from scipy.special import exprel, logsumexp, softmax

from hybrid_lchs.algebra.spectra import gershgorin_range
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.equation import Equation

# Up to these dimensions, eigenvalues are exact, and the diagonal is optimised entry by entry.
_MOST_EXACT, _MOST_OPTIMISED = 256, 64
_SAMPLES = 16
# S may scale one direction by at most exp(this) against another, so that no square overflows.
_WIDEST_LOG = 100.0
_WORST_CONDITION = 1e5
# Maxima are smoothed so that each error in the logarithm of the range is about 1/this.
_SHARPNESS = 30
# Lyapunov's equation is solved for shifts σ that lie these multiples of 1/t below the slowest rate.
_MARGINS = (0.003, 0.03, 0.1, 0.3, 1.0, 3.0)


class LogRange:
    """The cost that the search lowers: the logarithm of a shot's range, as a function of S.

    The range is ‖S⁻†RS⁻¹‖ (‖Su₀‖ exp(−a) + the source's part)², where a = ∫λmin(L) in the new
    variables, and the shots grow as its square. A readout R is an observable, and the largest
    counts. For a linear question R is vv†, and is given as the vector v.
    """

    def __init__(
        self, equation: Equation, readouts: Sequence[sp.csr_array | Array], t: float
    ) -> None:
        self.dimension = size = equation.register.dimension
        times = (t * (np.arange(_SAMPLES) + 0.5) / _SAMPLES).tolist()
        operator, source = equation.operator, equation.source
        self.t, self.initial = t, equation.initial.vector[:size]
        self.samples = [
            operator.at(s).sparse[:size, :size]
            for s in times[: 1 if operator.is_constant else None]
        ]
        self.inflow = (
            np.array([source.at(s)[:size] for s in times]) if source else np.zeros((1, size))
        )
        self.readouts = [each[:size] if each.ndim == 1 else each[:size, :size] for each in readouts]

    def may_grow(self) -> bool:
        """Return whether L allows enough growth to double the shots."""
        return bool(self.t * np.mean(list(map(_least_rate, self.samples))) < -math.log(2) / 4)

    def __call__(self, S: Array) -> float:
        """Return the logarithm of the range for S, which is a matrix or its diagonal."""
        forward, backward = (
            (sp.diags_array(S), sp.diags_array(1 / S)) if S.ndim == 1 else (S, np.linalg.inv(S))
        )
        edge = self.t * np.mean([_least_rate(forward @ A @ backward) for A in self.samples])
        first = np.linalg.norm(forward @ self.initial)
        fed = self.t * np.linalg.norm(forward @ self.inflow.T, axis=0).mean()
        # The source adds ∫exp(−as/t)ds. Both parts are relative to exp(−a), if that could overflow
        # or stands alone.
        growth = max(-edge, 0) if fed else -edge
        reach = first * math.exp(-edge - growth) + fed * exprel(-abs(edge))
        largest = max(_norm_after(readout, backward) for readout in self.readouts)
        return math.log(largest or 1e-300) + 2 * (math.log(reach or 1e-300) + growth)


def balancing(A: sp.csr_array) -> Array:
    """Return the logarithms x of the diagonal S that makes |SAS⁻¹| most nearly symmetric.

    They solve x_i − x_j = ½ log|A_ji/A_ij| by least squares, wherever both entries are nonzero.
    """
    sizes = abs(A).tocsr()
    both = sp.triu(sizes.multiply(sizes.T > 0), 1).tocoo()
    if not both.nnz:
        return np.zeros(A.shape[0])
    wanted = (np.log(sizes[both.col, both.row]) - np.log(both.data)) / 2
    pairs = np.tile(np.arange(both.nnz), 2), np.append(both.row, both.col)
    differences = sp.csr_array((np.repeat([1.0, -1.0], both.nnz), pairs), (both.nnz, A.shape[0]))
    logs = lsqr(differences, wanted, atol=1e-15, btol=1e-15, iter_lim=min(4 * A.shape[0], 5000))[0]
    return np.asarray(np.clip(logs - logs.mean(), -_WIDEST_LOG / 2, _WIDEST_LOG / 2))


def best_diagonal(cost: LogRange) -> Array:
    """Return the diagonal of the cheapest diagonal S that is found.

    The search tries five powers of the balancing S, from 0 to 1. On a small problem it then refines
    the best of them by L-BFGS on a smoothed cost.
    """
    balanced = balancing(sum(cost.samples[1:], cost.samples[0]))
    best = min(
        (share * balanced for share in (0, 0.25, 0.5, 0.75, 1)), key=lambda x: cost(np.exp(x))
    )
    if cost.dimension <= _MOST_OPTIMISED:
        bounds = [(-_WIDEST_LOG / 2, _WIDEST_LOG / 2)] * cost.dimension
        smoothed = _Smoothed(cost)
        found = minimize(
            smoothed, best, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxiter": 100}
        )
        # Rounding lets another machine find the same S. It must save a tenth of the shots to be
        # preferred to exact balance.
        optimised = np.round(256 * (found.x - found.x.mean())) / 256
        if cost(np.exp(optimised)) < cost(np.exp(best)) - 0.05:
            best = optimised
    return np.asarray(np.exp(best))


def best_dense(cost: LogRange) -> Array:
    """Return the cheapest S among the identity and those from Lyapunov's equation."""
    return min([np.eye(cost.dimension), *_lyapunov_roots(cost)], key=cost)


def _lyapunov_roots(cost: LogRange) -> Iterator[Array]:
    """Yield dense candidates for S, from Lyapunov's equation for the time average of A.

    If (A − σ)†P + P(A − σ) is positive definite, then S = √P makes L at least σ. So does S = 1/√P
    for the dual equation. The shifts σ lie just below the slowest decay rate. The right-hand sides
    are built from the readouts, or for the dual from u₀ and the source.
    """
    mean, one = np.mean([A.toarray() for A in cost.samples], axis=0), np.eye(cost.dimension)
    slowest = np.linalg.eigvals(mean).real.min()
    entering = np.outer(cost.initial, cost.initial.conj()) + cost.inflow.T @ cost.inflow.conj()
    units = [each / (np.abs(each).max() or 1.0) for each in map(_as_matrix, cost.readouts)]
    read = sum(each @ each for each in units)
    for margin in _MARGINS:
        shifted = mean - (slowest - margin / cost.t) * one
        for matrix, weight, power in (shifted.conj().T, read, 0.5), (shifted, entering, -0.5):
            for floor in 1, 1e-3:
                right_side = weight / (np.abs(weight).max() or 1.0) + floor * one
                with warnings.catch_warnings(action="ignore"):
                    values, vectors = np.linalg.eigh(solve_continuous_lyapunov(matrix, right_side))
                if values[0] > values[-1] / _WORST_CONDITION**2:
                    yield (vectors * (values / values[-1]) ** power) @ vectors.conj().T


class _Smoothed:
    """A smooth approximation of `LogRange`, with its gradient by the logarithms of a diagonal S."""

    def __init__(self, cost: LogRange) -> None:
        self._samples, self._t = [A.toarray() for A in cost.samples[::2]], cost.t
        self._entering = np.abs(cost.initial) ** 2 + cost.t**2 * np.mean(
            np.abs(cost.inflow) ** 2, axis=0
        )
        # ‖S⁻¹RS⁻¹‖ is at most the same for the diagonal of |R|'s row sums.
        self._read = np.max(
            [np.abs(_as_matrix(each)).sum(axis=1) for each in cost.readouts], axis=0
        )
        self._read_power = 1 if cost.readouts[0].ndim == 1 else 8

    def __call__(self, logs: Array) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros(len(logs))
        for sizes, sign, power in (self._entering, 2, 1), (self._read, -2, self._read_power):
            exponents = power * (np.log(sizes + 1e-30 * (sizes.max() or 1.0)) + sign * logs)
            value, gradient = (
                value + logsumexp(exponents) / power,
                gradient + sign * softmax(exponents),
            )
        share = 2 * self._t / len(self._samples)
        for A in self._samples:
            B = A * np.exp(logs[:, None] - logs)
            rates, vectors = np.linalg.eigh((B + B.conj().T) / 2)
            exponents = -_SHARPNESS * self._t * rates
            slowest = (vectors * softmax(exponents)) @ vectors.conj().T
            value += share * logsumexp(exponents) / (_SHARPNESS * self._t)
            gradient -= share * np.diag(B @ slowest - slowest @ B).real
        # Far out the range grows exponentially, and its logarithm keeps the search's steps sane.
        return float(np.arcsinh(value)), gradient / math.hypot(1, value)


def _as_matrix(readout: sp.csr_array | Array) -> Array:
    """Return a readout as a dense matrix, which for a vector v is vv†."""
    return (
        np.outer(readout, readout.conj()) if readout.ndim == 1 else sp.csr_array(readout).toarray()
    )


def _least_rate(A: sp.csr_array | Array) -> float:
    """Return λmin of L = (A + A†)/2, or Gershgorin's lower bound on it if A is large."""
    L = sp.csr_array((A + A.conj().T) / 2)
    if L.shape[0] <= _MOST_EXACT:
        return float(np.linalg.eigvalsh(L.toarray())[0])
    return gershgorin_range(L)[0]


def _norm_after(readout: sp.csr_array | Array, backward: sp.csr_array | Array) -> float:
    """Return the readout's norm ‖S⁻†RS⁻¹‖ in the new variables, where `backward` is S⁻¹."""
    if readout.ndim == 1:
        return float(np.linalg.norm(backward.conj().T @ readout) ** 2)
    changed = sp.csr_array(backward.conj().T @ readout @ backward)
    return max(-_least_rate(changed), -_least_rate(-changed))
