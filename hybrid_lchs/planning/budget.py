"""The error budget of one question at one time."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.circuits.measurement import Measurement, measurements
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.common.limits import MOST_SHOTS
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.start_times import start_times, states_at
from hybrid_lchs.problem.fitted import FittedEquation, growth
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.normalized import Ratio
from hybrid_lchs.questions.question import Question
from hybrid_lchs.sampling.intervals import quantile, shots_for

# Start times grow only as the logarithm of the source's share, and samples as that of the fit's.
_SOURCE_SHARE = 0.04
FIT_SHARE = 0.02
# Less growth than this is not worth naming in a refusal.
_NOTABLE_GROWTH = 1.5
_STIFF_WIDTH = 100
# A ratio whose ‖u‖² is below this share of its bound takes over a hundred times the shots.
_LITTLE_SURVIVING = 0.1
# At any precision a ratio resolves ‖u‖² to an eighth, and the biases take some of that.
_NORM_RESOLUTION = 12
# No rule has a smaller relative error.
_RESOLUTION = 1e-14
# Three moments of each measured operator, as Python objects in a tally.
_BYTES_PER_OUTCOME = 200
# From this many qubits on, evolving the states takes far longer than all the rest of a run.
_LARGE_STATE = 15


class Shares(NamedTuple):
    """The fractions of the precision for the rule and the evolution. Sampling gets the rest.

    `l1` is the ‖c‖₁ that the default kernel aims at.
    """

    rule: float
    evolution: float
    l1: float = 1.2


class StepCost(NamedTuple):
    """A model of how an evolution's gates depend on its share of the precision.

    They grow as share^(−exponent). If `exponent` is 0, the evolution takes `free_share`.
    `grows_with_cutoff` says whether a larger cutoff makes the circuits deeper.
    """

    exponent: float
    free_share: float = 0.0
    grows_with_cutoff: bool = False


EXACT_STEPS = StepCost(0.0, free_share=0.01)
"""The cost of an evolution that has no error, and so needs next to no share."""


def measurements_for(question: Question, words: Sequence[PauliSum] = ()) -> list[Measurement]:
    """Return the candidate measurements of a question's operators, or of `words` in their place."""
    words = words or question.measured_paulis
    if question.last is None:
        return measurements(words[:-1])
    return measurements(words, question.importance())


class Budget:
    """How `precision` limits the errors in u(t), and the errors that are spent already.

    Attributes:
        candidates: the candidate measurements of the question's operators.
        times: all the times of the sweep.
        start_times: the states that enter u(t), each with its weight and time.
        size: a bound on ‖u(t)‖.
        fit_error, source_error: the errors in u(t) from fitting functions, and from quadrature.
        recurring: whether rules should be rounded, so that times or start times can share one.
        caveat: why the evolution's error is only an estimate, if the budget has settled that.
        is_real: whether H is known to be 0, and L and all states and operators to be real.
        one_job: the number of circuits that is worth some shots to stay within.
    """

    caveat: str | None = None
    is_real = False
    one_job = math.inf

    def __init__(
        self,
        fitted: FittedEquation,
        question: Question,
        candidates: Sequence[Measurement],
        t: float,
        options: Options,
        times: Sequence[float] = (),
    ) -> None:
        self.fitted, self.candidates, self.times = fitted, candidates, times
        self.t, self.options, self.limits = t, options, options.limits
        self.size, self.fit_error = fitted.size_and_fit_error(t)
        self.question = question.at(t, self.size, options.precision)
        self.precision = self._working_precision()
        # The live modes of a grid may hold as little of a spike as one point does of a wave.
        field = fitted.equation.field
        self.require_shots(self.size / (field.rates.size if field else 1))
        self.require_resolvable()
        self.start_times, self.source_error = start_times(
            fitted, t, self.state_error(_SOURCE_SHARE), question
        )
        self.recurring = len(times) > 1 or len(self.start_times) > 1
        self.size = self.reach(self.true_windows) + self.source_error + self.fit_error

    @property
    def whole(self) -> "Budget":
        """The budget of all that was asked, if this one is cut down to a part of it."""
        return self

    @property
    def starts_at_zero(self) -> bool:
        """Whether the first start time is u₀'s, which is left out if nothing comes of it."""
        return bool(self.start_times) and not self.start_times[0].time

    def states_at(self, starts: Iterable[float]) -> dict[float, State]:
        """Return the state that enters at each start time."""
        return states_at(self.fitted, starts)

    def on_read_wires(self, words: PauliSum) -> PauliSum:
        """Return an operator of the question on the wires where the circuits leave its qubits."""
        return words

    def from_read_wires(self, words: PauliSum) -> PauliSum:
        """Undo `on_read_wires`."""
        return words

    @property
    def sums_states(self) -> bool:
        """Whether a simulator could add up the branches, in place of running their pairs."""
        return self.options.by_states and self.options.shots is None

    @property
    def pays_for_states(self) -> bool:
        """Whether the cost is a simulator's time for large states, and not shots and CNOTs."""
        return self.options.by_states and self.fitted.generator.qubits >= _LARGE_STATE

    def require_circuits(self, circuits: float) -> None:
        """Refuse this many circuits if their results would exceed `max_bytes`."""
        options = self.options
        limit = options.shots if isinstance(options.shots, int) else None
        circuits = min(circuits, limit or math.inf, options.max_circuits or math.inf)
        a, b = self.true_windows[0] if self.start_times else (0.0, 0.0)
        cause = f"it has about {circuits:,.0f} circuits"
        if b - a > _STIFF_WIDTH:
            cause += f", as A is stiff: its decay rates times t spread over {b - a:.3g}"
        size = circuits * (len(self.question.operators) + 1) * _BYTES_PER_OUTCOME
        self.limits.require_bytes(size, cause, ["cap them with max_circuits="])

    @cached_property
    def true_windows(self) -> list[Window]:
        """The window [a, b] of L itself, from each start time to t."""
        return [self.fitted.spectrum.window(each.time, self.t) for each in self.start_times]

    def sizes(self, windows: Sequence[Window]) -> list[float]:
        """Return |weight| exp(−a) for each start time, which bounds what it adds to u(t)."""
        pairs = zip(self.start_times, windows, strict=True)
        return [abs(each.weight) * growth(a) for each, (a, _) in pairs]

    def reach(self, windows: Sequence[Window]) -> float:
        """Return the sum of the `sizes`, about the least total |weight| that branches can have."""
        return sum(self.sizes(windows))

    def state_error(self, share: float) -> float:
        """Return the error in u that takes this share of the precision."""
        return self.question.allowed_error(self.size, share * self.precision)

    def bias(self, error: float, others: float) -> Array:
        """Return how far an `error` in u moves each mean, if u already errs by `others`."""
        return self.question.bias(self.size + others, error)

    def require_shots(self, reach: float) -> None:
        """Refuse at once where even a perfect rule would need too many shots."""
        if self.options.sizes_shots and reach:
            cause = self.shots_cause(self.question.value_range(reach))
            self.limits.require_shots(self.least_shots(reach), cause, self.shots_remedies)

    def require_resolvable(self) -> None:
        """Refuse a problem whose u may grow so much that its rounding exceeds the precision."""
        factor = self.fitted.growth(0, self.t)
        if factor > _NOTABLE_GROWTH and self.state_error(1.0) < _RESOLUTION * self.size:
            raise LimitError(
                f"u may grow {factor:.3g}-fold, so rounding errors are larger than the precision. "
                f"Loosen precision, or shorten t. {self.fitted.growth_advice}"
            )

    def least_shots(self, reach: float) -> float:
        """Return the shots with a perfect rule and no bias."""
        value_range = self.question.value_range(reach)
        return shots_for(self.precision / (value_range or 1e-300), self.options.confidence)

    def shots_cause(self, value_range: float) -> str:
        """Return the words that tell the user why so many shots are needed."""
        cause, factor = f"precision is {self.options.precision:.3g}", self.fitted.growth(0, self.t)
        growing = f"u may grow {factor:.3g}-fold" if factor > _NOTABLE_GROWTH else ""
        if (share := self._surviving_share) < _LITTLE_SURVIVING:
            cause += f" and little of u survives: ‖u‖² may be only {share:.2g} of the largest"
            return f"{cause} that L allows" + (growing and f", by which {growing}")
        return f"{cause} and one shot's value spans ±{value_range:.3g}" + (
            growing and f", as {growing}"
        )

    @property
    def shots_remedies(self) -> list[str]:
        """The remedies to suggest for too many shots.

        A shorter time helps only if u may grow, or if little of it survives for a ratio.
        """
        if (share := self._surviving_share) < _LITTLE_SURVIVING:
            # However loose the precision, the shots must tell ‖u‖² from 0.
            least = shots_for(share / _NORM_RESOLUTION, self.options.confidence)
            may_loosen = least <= min(self.limits.max_shots, MOST_SHOTS)
            is_guessed = self.t not in getattr(self.whole.question, "sizings", ())
            shorter = "shorten t" + " and give the norm_squared of that time" * is_guessed
            return ["loosen precision"] * may_loosen + [shorter]
        grows = self.size > _NOTABLE_GROWTH * self.fitted.initial.norm
        helps = grows and self.least_shots(self.fitted.initial.norm) <= self.limits.max_shots
        return ["loosen precision", "shorten t"] if helps else ["loosen precision"]

    @property
    def _surviving_share(self) -> float:
        """The share of the largest ‖u‖² that a ratio's shots are sized for, or else 1."""
        question, size = self.whole.question, self.whole.size
        if not isinstance(question, Ratio):
            return 1.0
        return question.sizing(self.t, size * size * float(question.norms[-1])).share

    def _working_precision(self) -> float:
        options = self.options
        if not isinstance(options.shots, int):
            return options.precision
        # Bias below a hundredth of what the user's shots resolve would cost gates for nothing.
        value_range = self.question.value_range(self.size)
        resolved = quantile(options.confidence) * value_range / math.sqrt(options.shots)
        return max(options.precision, 0.01 * resolved)
