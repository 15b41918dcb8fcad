"""The error budget of one question at one time."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.circuits.measurement import Measurement, measurements
from hybrid_lchs.common.arrays import TINY, Array, Window
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.common.limits import MOST_SHOTS, Limits
from hybrid_lchs.planning.grids.live_grid import LiveGrid
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.patches.biases import patch_bias
from hybrid_lchs.planning.projections.setting import projection_bias
from hybrid_lchs.planning.start_times import StartTime, start_times, states_at
from hybrid_lchs.problem.fitted import FittedEquation, growth
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS
from hybrid_lchs.problem.states import State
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
# Two clamps make a wide window, and so many nodes. This keeps a plan on a grid within about 300
# circuits where that is cheap, since the forecast of the nodes may be a third too low.
_CIRCUITS_ON_A_GRID = 200
# A density matrix on so many wires is solved in a few seconds.
_MOST_CALIBRATED_OPEN = 9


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
    words = words or question.overlaps.paulis
    if question.overlaps.last is None:
        return measurements(words[:-1])
    return measurements(words, question.importance())


@dataclass(frozen=True, eq=False, repr=False)
class Budget:
    """How the precision limits the errors in u(t), and the errors that are spent already.

    `budget_at` makes one. On a grid, `grids/live_budget.py` then cuts it down to the live modes.

    Attributes:
        candidates: the candidate measurements of the question's operators.
        precision: the options' precision, or a larger one if fixed shots cannot resolve that.
        size: a bound on ‖u(t)‖.
        fit_error, source_error: the errors in u(t) from fitting functions, and from quadrature.
        start_times: the states that enter u(t), each with its weight and time.
        true_windows: the window [a, b] of L itself, from each start time to t.
        is_real: whether H is known to be 0, and L and all states and operators to be real.
        grid, uncut: the live modes if it is cut down to them, and the budget before that.
    """

    fitted: FittedEquation
    question: Question
    candidates: Sequence[Measurement]
    t: float
    options: Options
    precision: float
    size: float
    fit_error: float
    source_error: float = 0.0
    start_times: Sequence[StartTime] = ()
    true_windows: Sequence[Window] = ()
    is_real: bool = False
    grid: LiveGrid | None = None
    uncut: "Budget | None" = None

    @property
    def whole(self) -> "Budget":
        """The budget of the whole solution, which judges the errors of any part of it."""
        return self.uncut or self

    @property
    def times(self) -> Sequence[float]:
        """All the times of the sweep."""
        return self.fitted.times

    @property
    def limits(self) -> Limits:
        return self.options.limits

    @property
    def recurring(self) -> bool:
        """Whether rules should be rounded, so that times or start times can share one."""
        return len(self.times) > 1 or len(self.whole.start_times) > 1

    @property
    def caveat(self) -> str | None:
        """Why the evolution's error is only an estimate, if the live modes have settled that."""
        if (projection := self.question.projection) is not None:
            return projection.caveat
        return None if self.grid is None else self.grid.evidence.caveat

    @property
    def uses_windows(self) -> bool:
        """Whether a calibration must do with small parts of the lattice, and not solve it whole."""
        most = _MOST_CALIBRATED_OPEN if self.fitted.equation.is_open else MAX_VECTOR_QUBITS
        is_large = self.fitted.generator.qubits > most
        return self.options.is_calibrated and (bool(self.options.scalable) or is_large)

    @cached_property
    def cut_biases(self) -> dict[str, Array]:
        """The biases from keeping only a patch of the lattice, or some modes, by their cause."""
        found = {
            "patch": patch_bias(self.question, self.t, max(self.times), self.options),
            "modes": projection_bias(self.question),
        }
        return {cause: bias for cause, bias in found.items() if bias is not None}

    @property
    def one_job(self) -> float:
        """The number of circuits that is worth some shots to stay within."""
        return math.inf if self.grid is None else _CIRCUITS_ON_A_GRID

    @property
    def starts_at_zero(self) -> bool:
        """Whether the first start time is u₀'s, which is left out if nothing comes of it."""
        return bool(self.start_times) and not self.start_times[0].time

    def states_at(self, starts: Iterable[float]) -> dict[float, State]:
        """Return the state that enters at each start time."""
        states = states_at(self.fitted, starts)
        if self.grid is None:
            return states
        return {time: self.grid.live_state(state) for time, state in states.items()}

    def on_read_wires(self, words: PauliSum) -> PauliSum:
        """Return an operator of the question on the wires where the circuits leave its qubits."""
        return words if self.grid is None else self.grid.on_read_wires(words)

    def from_read_wires(self, words: PauliSum) -> PauliSum:
        """Undo `on_read_wires`."""
        return words if self.grid is None else self.grid.from_read_wires(words)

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

    def sizes(self, windows: Sequence[Window]) -> list[float]:
        """Return |weight| exp(−a) for each start time, which bounds what it adds to u(t)."""
        pairs = zip(self.start_times, windows, strict=True)
        return [abs(each.weight) * growth(a) for each, (a, _) in pairs]

    def reach(self, windows: Sequence[Window]) -> float:
        """Return the sum of the `sizes`, about the least total |weight| that branches can have."""
        return sum(self.sizes(windows))

    def state_error(self, share: float) -> float:
        """Return the error in u that takes this share of the precision."""
        return self.whole.question.allowed_error(self.whole.size, share * self.precision)

    def bias(self, error: float, others: float) -> Array:
        """Return how far an `error` in u moves each mean, if u already errs by `others`."""
        return self.whole.question.bias(self.whole.size + others, error)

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

    def spread(self, scale: float) -> float:
        """Return a shot's standard deviation over its range, where a survivor has ‖u‖² = `scale`.

        Under dilation a share p of the shots survives and the rest give 0, so that is at most √p.
        """
        question, overlaps = self.question, self.question.overlaps
        if not self.options.dilates or overlaps.last is not None or overlaps.weighs_readings:
            return 1.0
        return math.sqrt(min(question.goal.planned_norm(question) / (scale or TINY), 1.0)) or 1.0

    def least_shots(self, reach: float) -> float:
        """Return the shots with a perfect rule and no bias."""
        value_range = self.question.value_range(reach) * self.spread(reach * reach)
        return shots_for(self.precision / (value_range or 1e-300), self.options.confidence)

    def shots_cause(self, value_range: float) -> str:
        """Return the words that tell the user why so many shots are needed."""
        cause, factor = f"precision is {self.options.precision:.3g}", self.fitted.growth(0, self.t)
        growing = f"u may grow {factor:.3g}-fold" if factor > _NOTABLE_GROWTH else ""
        if (share := self._surviving[0]) < _LITTLE_SURVIVING:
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
        share, is_guessed = self._surviving
        if share < _LITTLE_SURVIVING:
            # However loose the precision, the shots must tell ‖u‖² from 0.
            least = self.options.shots_to_resolve(share, 1 / _NORM_RESOLUTION)
            may_loosen = least <= min(self.limits.max_shots, MOST_SHOTS)
            shorter = "shorten t" + " and give the norm_squared of that time" * is_guessed
            return ["loosen precision"] * may_loosen + [shorter]
        grows = self.size > _NOTABLE_GROWTH * self.fitted.initial.norm
        helps = grows and self.least_shots(self.fitted.initial.norm) <= self.limits.max_shots
        return ["loosen precision", "shorten t"] if helps else ["loosen precision"]

    @property
    def _surviving(self) -> tuple[float, bool]:
        """The share of the largest ‖u‖² that shots are sized for, and whether a user guessed it."""
        question = self.whole.question
        return question.goal.surviving(question)


def budget_at(
    fitted: FittedEquation,
    question: Question,
    candidates: Sequence[Measurement],
    t: float,
    options: Options,
) -> Budget:
    """Return the budget at time t, or refuse a question that no rule or evolution could answer."""
    size, fit_error = fitted.size_and_fit_error(t)
    question = question.at(t, size, options.precision)
    precision = _working_precision(question.value_range(size), options)
    # This budget has no start times yet. It says how finely they must resolve the source.
    rough = Budget(fitted, question, candidates, t, options, precision, size, fit_error)
    # The live modes of a grid may hold as little of a spike as one point does of a wave.
    field = fitted.equation.field
    rough.require_shots(size / (field.rates.size if field else 1))
    rough.require_resolvable()
    starts, source_error = start_times(fitted, t, rough.state_error(_SOURCE_SHARE), question)
    windows = [fitted.spectrum.window(each.time, t) for each in starts]
    budget = replace(rough, start_times=starts, source_error=source_error, true_windows=windows)
    return replace(budget, size=budget.reach(windows) + source_error + fit_error)


def _working_precision(value_range: float, options: Options) -> float:
    """Return the precision to divide among the biases, where a shot's value spans ±value_range."""
    if not isinstance(options.shots, int):
        return options.precision
    # Bias below a hundredth of what the user's shots resolve would cost gates for nothing.
    resolved = quantile(options.confidence) * value_range / math.sqrt(options.shots)
    return max(options.precision, 0.01 * resolved)
