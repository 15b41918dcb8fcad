"""Evolution on a grid, at the resolution that its budget has chosen."""

from functools import cached_property

import numpy as np

from hybrid_lchs.circuits.split_steps import SplitSteps
from hybrid_lchs.planning.budget import Shares, StepCost
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.evolutions.stepping import Stepping
from hybrid_lchs.planning.grids.live_grid import LiveGrid
from hybrid_lchs.planning.sums.mirrored import MirroredSum


class GridSteps(Stepping):
    """The evolution of a field's live modes: one diagonal, or split steps."""

    @property
    def _grid(self) -> LiveGrid:
        assert self._budget.grid is not None
        return self._budget.grid

    @cached_property
    def propagator(self) -> SplitSteps:
        return self._grid.propagator(
            self._fitted.generator, isinstance(self._summation, MirroredSum)
        )

    @property
    def _cost(self) -> StepCost:
        # Without shots, a sum gives the evolution ten times this share.
        share = self._grid.evidence.share
        return StepCost(0.0, free_share=share if self._budget.options.shots else share / 10)

    def _describe(self, steps: int) -> str:
        modes = self._grid.modes
        text = f"{2**modes.qubits:,} of {modes.field.rates.size:,} Fourier modes"
        text = f"{steps:,} split step{'s' * (steps > 1)} on {text}" if modes.is_split else text
        clamped = f", decay clamped at exp(−{modes.resolution.cut:.3g})"
        return text + clamped * modes.is_clamped(self._budget.t)

    def _design(self, shares: Shares) -> Design:
        budget, windows, modes = self._budget, self._budget.true_windows, self._grid.modes
        steps = modes.resolution.steps if modes.is_split else 1
        self._summation.require_possible(windows, shares)
        # Building a diagonal's gates takes long, so they are first counted by its terms.
        cause = f"its evolution is {self._describe(steps)}"
        budget.limits.require_gates(steps * modes.terms, cause, self._fewer_steps())
        discrete = self._with_rules(windows, shares)
        terms = discrete.terms([np.full(len(each.nodes), steps) for each in discrete.node_sets])
        error = self._grid.error
        assert error is not None
        others = budget.source_error + budget.fit_error + discrete.state_error
        bias = budget.bias(error.effective, others)
        return self._assemble(discrete, terms, steps, bias, error.in_state)
