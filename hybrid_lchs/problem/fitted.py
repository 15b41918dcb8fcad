"""An equation whose functions of time have been replaced by polynomials."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from hybrid_lchs.common.arrays import row_norms
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.generator import Spectrum

T = TypeVar("T")

# Shots go as the fourth power of the growth, and exp(600) is still a float.
_LARGEST_GROWTH = 150.0


class FittedEquation:
    """`equation` up to the last of `times`, with its functions fitted to a relative `tolerance`.

    All times of a sweep share one, and with it whatever was `derived` from it.
    """

    def __init__(self, equation: Equation, times: Sequence[float], tolerance: float) -> None:
        self.equation, self.initial = equation, equation.initial
        self.generator = equation.generator(times, tolerance)
        self.source = equation.forcing(times, tolerance)
        self.spectrum = Spectrum(self.generator)
        self.is_constant = self.generator.is_constant and (
            equation.source is None or equation.source.is_constant or not max(times)
        )
        self._derived: dict[Callable[..., Any], Any] = {}

    def derived(self, make: Callable[[FittedEquation], T]) -> T:
        """`make(self)`, computed only once."""
        if make not in self._derived:
            self._derived[make] = make(self)
        found: T = self._derived[make]
        return found

    def growth(self, start: float, stop: float) -> float:
        """exp(−a), which bounds the norm of the evolution from `start` to `stop`."""
        return growth(self.spectrum.window(start, stop)[0])

    def size_and_fit_error(self, t: float) -> tuple[float, float]:
        """A bound on ‖u(t)‖, and how far u(t) moves because A and the source are approximated.

        With a source, the first is only an estimate of that bound: a sum of ‖b‖ × growth on a mesh.
        """
        size, source_error = self.initial.norm * self.growth(0, t), 0.0
        if self.source is not None:
            edges = np.union1d(np.linspace(0, t, 33), self.source.mesh(0, t, 4))
            growths = np.array([self.growth(start, t) for start in edges])
            inflow = row_norms(self.source((edges[:-1] + edges[1:]) / 2))
            size += float(inflow * np.diff(edges) @ np.maximum(growths[:-1], growths[1:]))
            source_error = self.source.error(t) * float(growths.max())
        # Grönwall: an error δ in ∫A moves u by at most (exp(δ) − 1) times its bound.
        return size, math.expm1(min(self.generator.error(t), _LARGEST_GROWTH)) * size + source_error


def growth(lower_edge: float) -> float:
    """exp(−a) for a window that starts at a."""
    if not -lower_edge <= _LARGEST_GROWTH:
        raise LimitError(
            f"L has negative eigenvalues, so u may grow by exp({-lower_edge:.4g}), and shots by "
            "the square of that at least, which is past any max_shots. Shorten t, or check the "
            "sign: the equation is du/dt = −A u."
        )
    return math.exp(-lower_edge)
