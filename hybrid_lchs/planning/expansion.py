"""u(t) as a weighted sum of unitary evolutions, with the errors of that sum."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybrid_lchs.arrays import EPSILON, Array
from hybrid_lchs.circuits.hadamard import Branch
from hybrid_lchs.circuits.propagators import Propagator
from hybrid_lchs.kernels.rule import Rule


@dataclass(frozen=True, eq=False)
class Expansion:
    """u(t) ≈ Σ branches. `biases` has, for each cause, its effect on each observable.

    `state_error` bounds the error in u itself.
    """

    description: str
    propagator: Propagator
    branches: list[Branch]
    rule: Rule
    biases: dict[str, Array]
    state_error: float
    certified: bool

    @cached_property
    def sizes(self) -> Array:
        return np.array([abs(branch.weight) for branch in self.branches])

    def rounding(self, gates: float) -> float:
        """An allowance for the relative error that gates and large angles leave in a state."""
        if not self.branches:
            return 0.0
        side = max((branch.side for branch in self.branches), key=lambda side: abs(side.node))
        angles = self.propagator.generator.angles(side.node, np.array([0.0, side.stop]))
        steps = max(branch.steps for branch in self.branches)
        return EPSILON * (20 + gates / 4 + steps + 2 * float(np.abs(angles).sum()))
