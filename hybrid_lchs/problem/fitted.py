"""An equation whose functions of time have been replaced by polynomials."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from typing import Any, TypeVar

import numpy as np

from hybrid_lchs.algebra.spectra import EXACT_QUBITS
from hybrid_lchs.common.arrays import TINY, row_norms
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.generator import Spectrum
from hybrid_lchs.problem.states import State

T = TypeVar("T")

# Shots go as the fourth power of the growth, and exp(600) is still a float.
_LARGEST_GROWTH = 150.0


class FittedEquation:
    """An `equation` up to the last of `times`, with its functions of time fitted by polynomials.

    All times of a sweep share one fit, and with it whatever was `derived` from it.

    Attributes:
        tolerance: the relative accuracy of the fit.
        keep_all: whether a constant A keeps even the Pauli terms that look like rounding errors.
        generator: the fitted A(s).
        source: the fitted source, or None if it adds nothing.
        jumps: the fitted jump operators of an open system on its own wires.
        spectrum: the windows of L.
        is_constant: whether none of those depends on time.
    """

    def __init__(
        self, equation: Equation, times: Sequence[float], tolerance: float, keep_all: bool = False
    ) -> None:
        self.equation = equation
        self.times, self.tolerance, self.keep_all = times, tolerance, keep_all
        self.generator = equation.generator(times, tolerance, keep_all)
        self.source = equation.forcing(times, tolerance)
        self.jumps = equation.fitted_jumps(times, tolerance)
        self.spectrum = Spectrum(self.generator)
        self.is_constant = all(each.is_constant for each in (self.generator, *self.jumps)) and (
            equation.source is None or equation.source.is_constant or not max(times)
        )
        self._derived: dict[Hashable, Any] = {}

    def dropping_at_most(self, angle: float) -> FittedEquation:
        """Return this fit, or one with all of A's terms if t‖dropped terms‖ exceeds `angle`."""
        if self.generator.dropped * max(self.times) <= angle:
            return self
        return FittedEquation(self.equation, self.times, self.tolerance, keep_all=True)

    def without_loss(self) -> FittedEquation:
        """Return the same fit with only iH left of A."""
        other = copy(self)
        other.generator, other._derived = self.generator.without_loss(), {}
        other.spectrum = Spectrum(other.generator)
        return other

    @property
    def initial(self) -> State:
        """The initial state u₀, which needs no fit."""
        return self.equation.initial

    @property
    def is_zero(self) -> bool:
        """Whether u is exactly zero at all times."""
        return not self.initial.norm and self.source is None

    @property
    def is_close(self) -> bool:
        """Whether the fit is near enough to A to say anything about u."""
        return self.generator.error(max(self.times)) <= 1

    def derived(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """Return `make(self, *arguments)`, which is computed only once."""
        if (make, arguments) not in self._derived:
            self._derived[make, arguments] = make(self, *arguments)
        found: T = self._derived[make, arguments]
        return found

    def growth(self, start: float, stop: float) -> float:
        """Return exp(−∫λmin(L)) from `start` to `stop`, which bounds the evolution's norm."""
        return growth(self.spectrum.window(start, stop)[0], self.growth_advice)

    @property
    def growth_advice(self) -> str:
        """A sentence on L's negative eigenvalues, for the error that refuses too much growth."""
        words = self.generator.words[self.generator.dissipative]
        if words.support.bit_count() <= EXACT_QUBITS or not words.x.any():
            return "L has negative eigenvalues, so check the sign: the equation is du/dt = −A u."
        return (
            f"L acts on more than {EXACT_QUBITS} qubits, so its eigenvalues are only bounded, and "
            "it may have no negative ones. A smaller system has tighter bounds."
        )

    def size_and_fit_error(self, t: float) -> tuple[float, float]:
        """Return bounds on ‖u(t)‖, and on how far the errors in A, u₀ and the source move u(t).

        With G(s) for the growth from s to t, the first is

            ‖u₀‖ G(0) + ∫ ‖b(s)‖ G(s) ds.

        The integral is summed on a mesh, so with a source this is an estimate of the bound.
        """
        if not self.is_close:
            last = max(self.times)
            raise LimitError(
                f"A is known only to within {self.generator.error(last) / last:.3g}, from rounding "
                f"or from a part of L or H that is not Hermitian, and by t = {last:g} that can "
                "change u entirely. Take the fastest terms out of A, or shorten t."
            )
        size = self.initial.norm * self.growth(0, t)
        input_error = self.initial.error * size
        if self.source is not None:
            edges = np.union1d(np.linspace(0, t, 33), self.source.mesh(0, t, 4))
            growths = np.array([self.growth(start, t) for start in edges])
            inflow = row_norms(self.source((edges[:-1] + edges[1:]) / 2))
            size += float(inflow * np.diff(edges) @ np.maximum(growths[:-1], growths[1:]))
            input_error += self.source.error(t) * float(growths.max())
        if lost := self.equation.lost_source:
            input_error += t * lost * max(self.growth(start, t) for start in np.linspace(0, t, 9))
        # Grönwall: an error δ in ∫A moves u by at most (exp(δ) − 1) times its bound.
        return size, math.expm1(self.generator.error(t)) * (size + input_error) + input_error


def growth(lower_edge: float, advice: str = "") -> float:
    """Return exp(−a) for a window that starts at a, and refuse a growth that would overflow.

    The result never underflows to 0. `advice` ends the error's message.
    """
    if not -lower_edge <= _LARGEST_GROWTH:
        raise LimitError(
            f"u may grow by exp({-lower_edge:.4g}) according to its bound, and the limit is "
            f"exp({_LARGEST_GROWTH:g}). Shorten t. {advice}".rstrip()
        )
    return max(math.exp(-lower_edge), TINY)
