"""The error budget of one question at one time."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.origins import origins
from hybrid_lchs.problem.fitted import FittedEquation, growth
from hybrid_lchs.questions.question import Question
from hybrid_lchs.sampling.confidence import quantile, shots_for

# Start times grow only as the logarithm of the source's share, and samples as that of the fit's.
_SOURCE_SHARE = 0.04
FIT_SHARE = 0.02
# Less growth than this is not worth naming in a refusal.
_NOTABLE_GROWTH = 1.5


class Shares(NamedTuple):
    """Fractions of the precision. Sampling gets whatever these leave unused.

    `l1` is the ‖c‖₁ that the default kernel aims at.
    """

    rule: float
    evolution: float
    l1: float = 1.2


class StepCost(NamedTuple):
    """Gates grow as the evolution's share to the power −`exponent`.

    Where that is 0, the evolution takes `free_share`.
    """

    exponent: float
    free_share: float = 0.0
    grows_with_cutoff: bool = False


class Budget:
    """How `precision` limits the errors in u(t), and the errors that are spent already.

    Attributes:
        ways: the candidate ways to measure the question's operators.
        origins: the states that enter u(t), with their weights and start times.
        size: a bound on ‖u(t)‖.
        fit_error, source_error: the errors in u(t) from fitting functions, and from quadrature.
        recurring: whether rules should be rounded, so that many times or origins share one.
    """

    def __init__(
        self,
        fitted: FittedEquation,
        question: Question,
        ways: Sequence[Measurement],
        t: float,
        options: Options,
        in_sweep: bool = False,
    ) -> None:
        self.fitted, self.ways = fitted, ways
        self.t, self.options, self.limits = t, options, options.limits
        self.size, self.fit_error = fitted.size_and_fit_error(t)
        self.question = question.at(t, self.size, options.precision)
        self.precision = self._working_precision()
        self.require_shots(self.size)
        self.origins, self.source_error = origins(fitted, t, self.state_error(_SOURCE_SHARE))
        self.recurring = in_sweep or len(self.origins) > 1
        self.size = self.reach(self.true_windows) + self.source_error + self.fit_error

    @cached_property
    def true_windows(self) -> list[Window]:
        return [self.fitted.spectrum.window(origin.start, self.t) for origin in self.origins]

    def sizes(self, windows: Sequence[Window]) -> list[float]:
        """|weight| exp(−a) for each origin: a bound on what it adds to u(t)."""
        pairs = zip(self.origins, windows, strict=True)
        return [abs(origin.weight) * growth(a) for origin, (a, _) in pairs]

    def reach(self, windows: Sequence[Window]) -> float:
        """The sum of the `sizes`, which no sum of branches can be much below."""
        return sum(self.sizes(windows))

    def state_error(self, share: float) -> float:
        """The error in u that takes this share of the precision."""
        return self.question.allowed_error(self.size, share * self.precision)

    def bias(self, error: float, others: float) -> Array:
        """How far an `error` in u moves each column, on top of `others` errors in u."""
        return self.question.bias(self.size + others, error)

    def require_shots(self, reach: float) -> None:
        """Refuse at once where even a perfect rule would need too many shots."""
        if self.options.shots == "auto" and reach:
            cause = self.shots_cause(self.question.value_range(reach))
            self.limits.require_shots(self.least_shots(reach), cause, self.shots_remedies)

    def least_shots(self, reach: float) -> float:
        """The shots with a perfect rule and no bias."""
        value_range = self.question.value_range(reach)
        return shots_for(self.precision / (value_range or 1e-300), self.options.confidence)

    def shots_cause(self, value_range: float) -> str:
        cause = f"precision is {self.options.precision:.3g} and one shot's value"
        cause += f" spans ±{value_range:.3g}"
        factor = self.fitted.growth(0, self.t)
        return cause + (f", as u may grow {factor:.3g}-fold" if factor > _NOTABLE_GROWTH else "")

    @property
    def shots_remedies(self) -> list[str]:
        """A shorter time saves shots only where u may grow."""
        grows = self.size > _NOTABLE_GROWTH * self.fitted.initial.norm
        return ["loosen precision", "shorten t"] if grows else ["loosen precision"]

    def _working_precision(self) -> float:
        options = self.options
        if not isinstance(options.shots, int):
            return options.precision
        # Bias below a hundredth of what the user's shots resolve would cost gates for nothing.
        value_range = self.question.value_range(self.size)
        resolved = quantile(options.confidence) * value_range / math.sqrt(options.shots)
        return max(options.precision, 0.01 * resolved)
