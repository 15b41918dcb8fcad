"""Product formulas as data: a table of weights, and a bound on the error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import groupby

from hybrid_lchs.bounds.step_errors import StepErrors
from hybrid_lchs.circuits.propagators import Tableau
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.generator import Generator

StepBound = Callable[[Array | float, float, float, int], Array]
"""Gives the error of U(k) at each node k, from a start to a stop time, in so many steps."""


@dataclass(frozen=True)
class Formula:
    """A product formula, which the circuit, the window, the bound and the calibration all read.

    Attributes:
        name: what plans and stored runs call it.
        order: the power of the step at which its error falls.
        sweeps: one step passes through the groups forward, then backward, and so on. Each pass
            applies every group for this share of the step.
        bound: makes the `StepBound` for a generator and its groups. If its last argument is true,
            the bound is needed for A alone, relative to exp(−a), and is asked for at k = 1.
    """

    name: str
    order: int
    sweeps: tuple[float, ...]
    bound: Callable[[Generator, Sequence[Array], bool], StepBound]

    def tableau(self, groups: int) -> Tableau:
        """Return one step's (group, weight) pairs, with neighbours of the same group merged."""
        factors = [
            (group, weight)
            for sweep, weight in enumerate(self.sweeps)
            for group in range(groups)[:: -1 if sweep % 2 else 1]
        ]
        merged = groupby(factors, key=lambda factor: factor[0])
        return [(group, sum(weight for _, weight in run)) for group, run in merged]


STRANG = Formula("Trotter", order=2, sweeps=(0.5, 0.5), bound=StepErrors)
