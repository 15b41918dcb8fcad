"""What planning learns about a problem once, for all the times of a sweep."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hybrid_lchs.arrays import row_norms
from hybrid_lchs.bounds.step_errors import StepErrors
from hybrid_lchs.circuits.propagators import DenseMatrices, ProductFormula
from hybrid_lchs.circuits.splitting import split
from hybrid_lchs.errors import LimitError
from hybrid_lchs.problem.equation import System
from hybrid_lchs.problem.generator import Spectrum

_LARGEST_GROWTH = 150.0


class Dynamics:
    """A system up to the last of `times`, with its functions fitted to a relative `tolerance`."""

    def __init__(self, system: System, times: Sequence[float], tolerance: float) -> None:
        self.system, self.initial = system, system.initial
        self.generator = system.generator(times, tolerance)
        self.source = system.forcing(times, tolerance)
        self.spectrum = Spectrum(self.generator)
        self.is_constant = self.generator.is_constant and (
            system.source is None or system.source.is_constant or not max(times)
        )

    @cached_property
    def product(self) -> ProductFormula:
        return ProductFormula(self.generator, split(self.generator))

    @cached_property
    def dense(self) -> DenseMatrices:
        return DenseMatrices(self.generator)

    @cached_property
    def product_spectrum(self) -> Spectrum:
        return Spectrum(self.generator, self.product.groups)

    @cached_property
    def shared_errors(self) -> StepErrors:
        return StepErrors(self.generator, self.product.groups, only_a=True)

    @cached_property
    def node_errors(self) -> StepErrors:
        return StepErrors(self.generator, self.product.groups, only_a=False)

    @cached_property
    def dense_errors(self) -> StepErrors:
        return StepErrors(self.generator, [], only_a=True)

    def growth(self, start: float, stop: float) -> float:
        """exp(−a), which bounds the norm of the evolution from `start` to `stop`."""
        return growth(self.spectrum.window(start, stop)[0])

    def size_and_fit_error(self, t: float) -> tuple[float, float]:
        """A bound on ‖u(t)‖, and how far u(t) moves because A and the source are approximated.

        With a source, the first is only an estimate of that bound.
        """
        size, source_error = self.initial.norm * self.growth(0, t), 0.0
        if self.source is not None:
            edges = np.union1d(np.linspace(0, t, 33), self.source.mesh(0, t, 4))
            growths = np.array([self.growth(start, t) for start in edges])
            inflow = row_norms(self.source((edges[:-1] + edges[1:]) / 2))
            size += float(inflow * np.diff(edges) @ np.maximum(growths[:-1], growths[1:]))
            source_error = self.source.error(t) * float(growths.max())
        return size, math.expm1(min(self.generator.error(t), _LARGEST_GROWTH)) * size + source_error


def growth(lower_edge: float) -> float:
    """exp(−a) for a window that starts at a."""
    if not -lower_edge <= _LARGEST_GROWTH:
        raise LimitError(
            f"L has negative eigenvalues, so u may grow by exp({-lower_edge:.4g}), and shots by "
            "the fourth power of that, which is past any max_shots. Shorten t, or check the sign: "
            "the equation is du/dt = −A u."
        )
    return math.exp(-lower_edge)
