"""The part of u that follows its source at once. See "The steady state" in docs/method.md."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from hybrid_lchs.algebra.solving import shifted_solver
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.problem.equation import Equation

# A is shifted by this over t, so that it has an inverse. A mode that decays by 5% or more in that
# time has then converged to rounding after so many rounds of refinement.
_LEAST_SHIFT, _ROUNDS = 1e-3, 8
# A solve by iterations need be no better than one of those rounds.
_TOLERANCE = 1e-6
# What is left of the source is dropped, if it would add at most this share of the steady state.
_NEGLIGIBLE = 1e-5
# Modes that decay by less than this until t have a steady state far larger than u ever gets.
_SLOW = 0.5
# The steady state is interpolated in time at so many nodes, until its last terms are this small.
_NODES, _CONVERGED = (9, 17, 33, 65), 1e-12
# If they stay above this, the source has a jump or a kink, which no polynomial follows.
_UNRESOLVED = 1e-4

_norm = np.linalg.norm


class Lift(NamedTuple):
    """A part s(τ) of u(τ), as a Chebyshev series from 0 to `t` with these rows of `coefficients`.

    `lost` is the `lost_source` if what it leaves of the source is dropped, and else None.
    """

    coefficients: Array
    t: float
    lost: float | None = None

    def at(self, time: float) -> Array:
        return np.asarray(chebyshev.chebval(2 * time / self.t - 1, self.coefficients))

    @property
    def slope(self) -> "Lift":
        return Lift(chebyshev.chebder(self.coefficients, scl=2 / self.t), self.t)


def lift_of(equation: Equation, t: float) -> Lift:
    """Return the steady state s of the equation, for which As is the source b.

    Where A is singular, the source's part n in its null space makes u grow as τn, and As is the
    rest. Where s is too large or not exact, (A + 1/t)s = b instead. That leaves s/t of the source,
    which is as smooth as s. Where A or b depends on time, so does s.
    """
    A, source = _at(equation, t)
    solver = _Solver(A, _LEAST_SHIFT / t)
    drift = solver.null_part(source)
    start = solver.refined(source - drift, shift=0.0)
    lost = sum(solver.lasting(each, t) for each in solver.leftovers(source, start, drift, t))

    scale = _norm(start) + t * _norm(drift)
    is_sound = t * lost <= _NEGLIGIBLE * scale
    if is_sound and t * _norm(start) < _SLOW * _norm(solver.solve(start)):
        # Slow modes make s large, and it must then not be far worse than the alternative.
        damped = shifted_solver(A, 1 / t, _TOLERANCE)(source)
        initial = equation.initial.vector[: len(start)]
        is_sound = _norm(initial - start) <= 2 * (_norm(initial - damped) + _norm(damped))
    if is_sound and equation.is_constant:
        return Lift(np.array([start + t / 2 * drift, t / 2 * drift]), t, lost)
    is_sound &= t * _norm(drift) <= _NEGLIGIBLE * scale
    return _interpolated(equation, t, 0.0 if is_sound else 1 / t)


def _interpolated(equation: Equation, t: float, shift: float) -> Lift:
    """Return the series for (A + shift)⁻¹b, or its value at t where it has none."""
    least = max(shift, _LEAST_SHIFT / t)
    of_end = _Solver(_at(equation, t)[0], least)

    def steady(time: float) -> Array:
        A, source = _at(equation, time)
        solver = of_end if equation.operator.is_constant else _Solver(A, least)
        return solver.refined(source, shift)

    last = steady(t)
    if equation.is_constant or not np.isfinite(last).all():
        return Lift(last[None], t)
    for count in _NODES:
        nodes = chebyshev.chebpts1(count)
        values = np.array([steady(t * (1 + node) / 2) for node in nodes.tolist()])
        coefficients = np.linalg.solve(chebyshev.chebvander(nodes, count - 1), values)
        sizes = _norm(coefficients, axis=1) / (_norm(coefficients) or 1.0)
        if sizes[-2:].max() <= _CONVERGED:
            return Lift(coefficients[: np.flatnonzero(sizes > _CONVERGED).max(initial=0) + 1], t)
    return Lift(coefficients if sizes[-2:].max() <= _UNRESOLVED else last[None], t)


def _at(equation: Equation, time: float) -> tuple[sp.csr_array, Array]:
    """Return A and the source at a time, without their padding."""
    assert equation.source is not None
    size = equation.register.dimension
    A = equation.operator.at(time).sparse[:size, :size]
    return sp.csr_array(A), equation.source.at(time)[:size]


class _Solver:
    """Solves with A + σ for a small shift σ, and refines the results to their last digit.

    On a fine grid As is a small difference of large terms, so it is formed in long floats.
    """

    def __init__(self, A: sp.csr_array, shift: float) -> None:
        self._long, self._shift = A.astype(np.clongdouble), shift
        self.solve = shifted_solver(A, shift, _TOLERANCE)

    def refined(self, vector: Array, shift: float) -> Array:
        """Return the x for which (A + `shift`)x is `vector`."""
        found = np.zeros(len(vector), dtype=complex)
        for _ in range(_ROUNDS):
            found += (change := self.solve(self._less(vector - shift * found, found)))
            if not _norm(change) > 8 * EPSILON * _norm(found):
                break
        return found

    def null_part(self, vector: Array) -> Array:
        """Return the part of a vector in A's null space, which alone σ(A + σ)⁻¹ does not shrink."""
        part = vector
        for _ in range(_ROUNDS):
            part = self._shift * self.refined(part, self._shift)
            if _norm(part) <= EPSILON**2 * _norm(vector):
                return 0 * part
        return part

    def leftovers(self, source: Array, start: Array, drift: Array, t: float) -> list[Array]:
        """Return the two parts of the source b − n − A(s + τn) that is left, at their largest."""
        return [self._less(source - drift, start), t * self._less(0 * drift, drift)]

    def lasting(self, source: Array, t: float) -> float:
        """Return the norm of a source that would move u as far by time t as this one can.

        With source = (A + σ)δ, its integral is δ − exp(−tA)δ, and σ times that of δ.
        """
        return float(min(_norm(source), 3 * _norm(self.solve(source)) / t))

    def _less(self, vector: Array, state: Array) -> Array:
        return np.asarray(vector - self._long @ state, dtype=complex)
