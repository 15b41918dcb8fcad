"""The two kinds of run that give the gradient of ρ = u†Ou/‖u‖². See "Gradients" in docs/method.md.

Both measure O − c, for a guess c at ρ, and both state their precision as if ‖u‖² were known.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.questions.derivative import Derivative
from hybrid_lchs.questions.differences import Parameter
from hybrid_lchs.questions.normalized import Ratio
from hybrid_lchs.questions.scale_free import ScaleFree, largest_entry
from hybrid_lchs.variables.change import Change

# A norm is taken to be at least this share of its bound, which keeps its inverse a float.
_LOG_LEAST_SHARE = math.log(1e-100)


class Known(NamedTuple):
    """What is assumed of the solution: log ‖u‖² ≥ `log_norm`, and |ρ − `centre`| ≤ `doubt`."""

    log_norm: float
    centre: float
    doubt: float


class OverNorm(ScaleFree):
    """The means of O − c and of a(O − c) + b for each (a, b) in `mixes`, over the least ‖u‖²."""

    symbol, is_part, needs_adaptive_shots = "u†Ou for a normalised gradient", True, True

    def __init__(
        self, ratio: Ratio, t: float, known: Known, mixes: Sequence[tuple[float, float]] = ()
    ) -> None:
        asked: Ratio = ratio.as_asked
        centred = asked.operators[0].less(known.centre - float(asked.offsets[0]))
        operators: list[Operator] = [centred, *(centred.times(a).less(-b) for a, b in mixes)]
        super().__init__(asked.to_rescale(), operators, t)
        self._log_norm, self._of_units = known.log_norm, 0

    def apply(self, change: Change) -> None:
        super().apply(change)
        # The division by ‖u‖² cancels the unit of u.
        self._of_units, self.exponent = self._of_units + self.exponent, 0

    def log_scale(self, t: float) -> float:
        return self.log_unit(t) + self._of_units * math.log(2)

    def at(self, t: float, size: float, precision: float) -> Self:
        """Return a copy whose `unit` is one over the least ‖u‖²."""
        largest, question = size * size * float(self.norms[-1]) or 1.0, copy(self)
        log_share = self._log_norm - self.log_scale(t) - math.log(largest)
        question.unit = 1 / (largest * math.exp(min(max(log_share, _LOG_LEAST_SHARE), 0.0)))
        question.time = t
        return question


class RatioDerivative(Derivative):
    """The question ∂(u†(O − c)u) over the least ‖u‖², which is near ∂ρ. Its last mean is ∂‖u‖²."""

    is_part = needs_adaptive_shots = True
    _base: OverNorm

    def __init__(self, ratio: Ratio, parameter: Parameter, t: float, known: Known) -> None:
        self._ratio, self._doubt = ratio, known.doubt
        super().__init__(OverNorm(ratio, t, known), parameter, t)

    def knowing(self, known: Known) -> RatioDerivative:
        """Return this question in the same variables, sized for what is now known."""
        return RatioDerivative(self._ratio, self._parameter, self._t, known).changed(self.changes)

    def to_rescale(self) -> Equation:
        return self._base.to_rescale()

    def log_scale(self, t: float) -> float:
        return self._base.log_scale(t)

    def importance(self) -> float:
        return max(self._doubt, float(self._ratio.radii[0]) / 4) or 1.0

    def at(self, t: float, size: float, precision: float) -> Self:
        question = copy(self)
        question.time, question.unit = t, self._base.at(t, size, precision).unit
        return question

    def _sensitivities(self) -> tuple[float, float]:
        """An error in ∂‖u‖² moves ∂ρ as far as ρ may be from c."""
        return self.unit, self._doubt * self.unit

    def exact(self, solve: Callable[[Equation], Sequence[Array]]) -> Array:
        """Return ∂ρ = 2 Re u†(O − ρ)∂u/‖u‖², from a classical solution."""
        answers = []
        for state, slope in self._base.solved(lambda equation: self._solved(equation, solve)):
            largest = largest_entry(state)
            mean, norm = self._base.means(state / largest)
            of_mean, of_norm = 2 * self._base.overlaps(state / largest, slope / largest)
            answers.append((of_mean - mean / norm * of_norm) / norm)
        return np.array([answers])

    @property
    def label(self) -> str:
        return f"{self.symbol} of {self._ratio.label}"
