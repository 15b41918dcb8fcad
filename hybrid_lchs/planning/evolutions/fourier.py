"""Evolution on a grid: Fourier transforms around a diagonal, with the dead modes clamped."""

import math

import numpy as np

from hybrid_lchs.circuits.fourier import FourierModes
from hybrid_lchs.common.arrays import Window
from hybrid_lchs.planning.budget import Shares, StepCost
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.evolutions.stepping import Stepping
from hybrid_lchs.planning.sums.summation import Summation

# The window grows only as the logarithm of the clamp's share.
_CLAMP_SHARE = 0.05


class FourierStep(Stepping):
    """The whole evolution as one diagonal between two Fourier transforms."""

    def __init__(self, summation: Summation) -> None:
        super().__init__(summation, steps=1)
        budget = self._budget
        allowed = budget.state_error(_CLAMP_SHARE) / (budget.size or 1.0)
        self._modes = FourierModes(self._fitted, cut=max(-math.log(allowed or 1e-300), 1.0))
        self._durations = [budget.t - each.time for each in budget.start_times]

    @property
    def propagator(self) -> FourierModes:
        return self._modes

    @property
    def _cost(self) -> StepCost:
        return StepCost(0.0, free_share=_CLAMP_SHARE if self._budget.options.shots else 0.01)

    @property
    def _windows(self) -> list[Window]:
        return list(map(self._modes.window, self._durations))

    def _describe(self, steps: int) -> str:
        clamped = f", decay clamped at exp(−{self._modes.cut:.3g})"
        return "Fourier modes" + clamped * bool(self._modes.clamp_error(self._budget.t))

    def _fewer_steps(self) -> list[str]:
        return []

    def _design(self, shares: Shares) -> Design:
        budget, windows = self._budget, self._windows
        self._summation.require_possible(windows, shares)
        self._require_steps(1)
        discrete = self._with_rules(windows, shares)
        terms = discrete.terms(
            [np.ones(len(node_set.nodes), dtype=int) for node_set in discrete.node_sets]
        )
        error = float(
            np.dot(list(map(self._modes.clamp_error, self._durations)), budget.sizes(windows))
        )
        others = budget.source_error + budget.fit_error + discrete.state_error
        return self._assemble(discrete, terms, 1, budget.bias(error, others), error)
