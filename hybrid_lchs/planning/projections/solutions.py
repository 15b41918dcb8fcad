"""An equation on a grid, solved classically in some of its modes, and what those leave out.

See "Projection" in docs/method.md. What is left out is bounded here, where A mixes no modes.
Elsewhere `estimates.py` estimates it.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.special import exprel

from hybrid_lchs.algebra.modes import Basis
from hybrid_lchs.algebra.spectra import gershgorin_range
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.planning.projections.courses import Course, Links

# A mixes no modes if what it takes out of them, times t, is below this.
_NO_MIXING = 1e-4
# Keeps a hopeless bound a float.
_MOST_EXPONENT = 200.0

_norm = np.linalg.norm


class Doubt(NamedTuple):
    """The error in u(t) that the compared modes leave, in three parts.

    Attributes:
        inside: the norm of a part within the modes.
        outside, peak: the norm and the largest entry of a part outside them, which may be anywhere.
        local: the size at each point of a part whose place is known.
    """

    inside: float = 0.0
    outside: float = 0.0
    peak: float = 0.0
    local: Array = np.zeros(1)

    def plus(self, factor: float, other: "Doubt") -> "Doubt":
        """Return this doubt and `factor` times another."""
        return Doubt(
            self.inside + factor * other.inside,
            self.outside + factor * other.outside,
            self.peak + factor * other.peak,
            self.local + factor * other.local,
        )


class Solution:
    """The equation of a `course`, projected on the modes of `basis` and solved classically."""

    def __init__(self, course: Course, basis: Basis, links: Links) -> None:
        self.course, self.basis, self._links = course, basis, links
        self._initial = self._amplitudes(course.initial)

    def path(self, places: Array, with_source: bool = True) -> Array:
        """Return the amplitudes at the start and after each step, if only `places` are kept."""
        kept = np.append(places, self.basis.size)
        states = [np.append(self._initial, float(with_source))[kept]]
        for stretch, slope in zip(self.course.stretches, self._slopes, strict=True):
            step = expm(stretch.duration * slope[np.ix_(kept, kept)])
            for _ in range(stretch.steps):
                states.append(step @ states[-1])
        path = np.zeros((len(states), self.basis.size), dtype=complex)
        path[:, places] = np.array(states)[:, :-1]
        return path

    @cached_property
    def whole(self) -> Array:
        """The `path` of all the modes."""
        return self.path(np.arange(self.basis.size))

    @cached_property
    def left(self) -> float:
        """The norm of what the modes leave of u₀ at time t, without the source."""
        if self.course.equation.source is None:
            return float(_norm(self.whole[-1]))
        return float(_norm(self.path(np.arange(self.basis.size), with_source=False)[-1]))

    @cached_property
    def rates(self) -> Array:
        """The rate at which each amplitude would decay by itself, at the least."""
        return np.min([-slope.diagonal()[:-1].real for slope in self._slopes], axis=0)

    @cached_property
    def eigenvalues(self) -> Array:
        """About the eigenvalue of each amplitude, on average over the steps."""
        return np.asarray(np.mean([-slope.diagonal()[:-1] for slope in self._slopes], axis=0))

    @cached_property
    def bound(self) -> Doubt | None:
        """A bound on the error, or None if A mixes the modes or depends on time.

        Let E be the part of A that joins the modes to the rest. Without it the rest would decay by
        itself, at least at the least eigenvalue μ of L there. By Duhamel's formula E then adds at
        most t‖E‖ times the bound on ‖u‖.
        """
        course, basis, t = self.course, self.basis, self.course.t
        (_, _, A, source), *_ = course.stretches
        if not course.equation.is_constant or t * self._mixing > _NO_MIXING:
            return None
        coupling = max(basis.leakage(A), basis.leakage(sp.csr_array(A.conj().T)))
        L, diffusion = sp.csr_array((A + A.conj().T) / 2), self._links.diffusion
        loss = min(gershgorin_range(L)[0], 0.0)
        if t * coupling > _NO_MIXING or -loss * t > _MOST_EXPONENT:
            return None
        on_mesh = sp.csr_array(L[: basis.mesh.size, : basis.mesh.size])
        beside, _ = gershgorin_range(sp.csr_array(on_mesh - basis.mesh.stiffness(diffusion)))
        rate = min(max(basis.least_outside(diffusion) + beside, loss), 1e100)
        outside = _norm(self.missing) * math.exp(-rate * t)
        size = _norm(course.initial)
        if source is not None:
            outside += _norm(self._outside(source)) * t * exprel(-rate * t)
            size += t * _norm(source)
        growth, rounding = math.exp(-loss * t), 8 * EPSILON * (1 + t * abs(A).sum(axis=1).max())
        joined = float((t * coupling + rounding) * size + t * course.equation.lost_source) * growth
        return Doubt(joined, float(outside) + joined, float(outside) + joined)

    @cached_property
    def missing(self) -> Array:
        """The part of u₀ that is outside the modes."""
        return self._outside(self.course.initial)

    def residuals(self) -> Iterator[Array]:
        """Yield the part of du/dt that is outside the modes, after each step."""
        for (_, _, A, source), amplitudes in zip(self.course.steps, self.whole[1:], strict=True):
            lost = A @ self.basis.values(amplitudes[:, None])[:, 0]
            yield self._outside(-lost if source is None else source - lost)

    def surviving(self, missing: Array) -> Array:
        """Estimate what is left at time t of a vector that is outside the modes.

        At each point it decays as the first mode outside would there. Half that rate allows for a
        stencil of higher order. A drift or a higher derivative is told by the fastest mode itself.
        """
        course, basis = self.course, self.basis
        rates = min(basis.least_outside(self._links.diffusion) / 2, 1e100) * self._links.shares
        if rates.any():
            fastest = basis.places(np.array([len(basis.numbers) - 1]))[: len(basis.mesh.lines)]
            waves = basis.values(np.eye(basis.size)[:, fastest])
            own = [np.sum(waves.conj() * (A @ waves), axis=0).real for A in course.matrices]
            rates = rates.clip(0, max(np.min(own), 0.0))
        return np.asarray(missing * np.exp(-rates * course.t))

    @cached_property
    def _slopes(self) -> list[Array]:
        """For each stretch, −V†AV with the projected source as a last column."""
        size, projected, slopes = self.basis.size, {}, []
        for _, _, A, source in self.course.stretches:
            if id(A) not in projected:
                projected[id(A)] = self.basis.projected(A)
            inflow = np.zeros(size) if source is None else self._amplitudes(source)
            slope = np.block([[-projected[id(A)], inflow[:, None]], [np.zeros((1, size + 1))]])
            slopes.append(slope if slope.imag.any() else slope.real)
        return slopes

    @property
    def _mixing(self) -> float:
        """The norm of the entries of V†AV that join different modes."""
        modes = np.arange(self.basis.size) // len(self.basis.mesh.lines)
        return float(_norm(self._slopes[0][:-1, :-1] * (modes[:, None] != modes)))

    def _amplitudes(self, values: Array) -> Array:
        return self.basis.amplitudes(values[:, None])[:, 0]

    def _outside(self, values: Array) -> Array:
        """Return the part of a vector on the points that the modes do not hold."""
        return np.asarray(values - self.basis.values(self.basis.amplitudes(values[:, None]))[:, 0])
