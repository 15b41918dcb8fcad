"""The strategy of a normalised gradient. See "Gradients" in docs/method.md.

Pilots find ρ = u†Ou/‖u‖² and ‖u‖² roughly, which sizes a run for each parameter. Those runs show
how much the gradient depends on ρ and ‖u‖², which sizes a last one that measures them afresh.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.planning.grids.variables import Reductions
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import largest_norms
from hybrid_lchs.planning.variables import in_own_units
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.differences import Parameter
from hybrid_lchs.questions.normalized import (
    Known,
    Sizing,
    over_norm,
    ratio_derivative,
    ratio_goal,
    steepness,
)
from hybrid_lchs.questions.question import Question
from hybrid_lchs.recipes.choices import in_recorded_variables
from hybrid_lchs.recipes.requests import is_derivative
from hybrid_lchs.results.assembly import Outline, Result
from hybrid_lchs.results.recombination import recombined
from hybrid_lchs.results.run import Run
from hybrid_lchs.running.driver import Stage, Stored, Strategy, drive
from hybrid_lchs.running.pilots import Piloted, Pilots, Progress
from hybrid_lchs.running.tasks import (
    InVariables,
    Task,
    TaskMaker,
    best_variables,
    sizing_for_fixed_shots,
)

# The shares of the precision for a parameter's own run and for the last one. Their sampling errors
# add in quadrature, so these add up to over 1. Without shots all is bias, which adds plainly.
_SHARES, _SHARES_WITHOUT_SHOTS = (0.8, 0.45), (0.7, 0.25)
# The error is divided by the lower end of ‖u‖²'s interval, which should be within this share of it.
_NORM_ERROR = 0.05
# The share of the precision for the product of the errors in ρ and in ‖u‖².
_PRODUCT_SHARE = 0.05


class NormalisedGradient:
    """The runs that give the derivative of a ratio by each parameter."""

    def __init__(
        self, ratio: Question, parameters: Sequence[Parameter], t: float, options: Options
    ) -> None:
        ratio = replace(ratio, goal=replace(ratio_goal(ratio), needs_norm=True))
        self._asked, self._parameters, self._t, self._options = ratio, parameters, t, options
        self._middle, self._radius = float(ratio.offsets[0]), float(ratio_goal(ratio).radii[0])
        share, self._last_share = _SHARES if options.shots else _SHARES_WITHOUT_SHOTS
        self._slope_options = replace(options, precision=share * options.precision)
        sure = Known(math.inf, self._middle, 0.0)
        slopes = [ratio_derivative(ratio, each, t, sure) for each in parameters]
        # At this precision ρ takes about a derivative's shots, which says how good pilots must be.
        precision = options.precision / (max(map(self._steepness_if_live, slopes)) or 1.0)
        self._ratio_options = replace(options, precision=precision)

    def experiments(self) -> list[Experiment]:
        """Return one experiment for each parameter and then the last, each for its worst case."""
        ratio, make = self._ratio(Stored()), TaskMaker(self._options.seed)
        sizing, slopes = self._without_pilots(ratio), self._slopes(ratio)
        known = self._known(ratio, sizing)
        tasks = self._slope_tasks(make, slopes, known, 0)
        # By Cauchy–Schwarz |∂‖u‖²|/‖u‖² ≤ 2‖∂u‖/‖u‖, and |∂ρ| is at most that times O's radius.
        rate = max(steepness(each(self._t)) for each in slopes) / math.sqrt(min(sizing.share, 1.0))
        last = self._last_task(make, ratio, known, [(rate, rate * self._radius)], 0)
        return [task.planned() for task in (*tasks, last)]

    def run(self, settings: Settings) -> Result:
        """Run all the stages, and return the gradient."""
        has_pilots = not isinstance(self._options.shots, int)
        return drive(self._strategy, settings, [self._t] if has_pilots else ())

    def _strategy(self, stored: Stored) -> Strategy[Outline]:
        make, t, progress = TaskMaker(self._options.seed), self._t, None
        ratio = self._ratio(stored)
        slopes = self._slopes(ratio)
        if isinstance(self._options.shots, int):
            piloted = Piloted(self._without_pilots(ratio))
        else:
            # Whatever can be refused without a pilot is refused before one is paid for.
            for each in () if stored.has_all_pilots else slopes:
                self._task(TaskMaker(0), each(t), self._slope_options, 0).planned()
            pilots = Pilots(
                lambda _: ratio,
                [t],
                self._ratio_options,
                make,
                stored.progress,
                measures_norm_again=False,
            )
            piloted = yield from pilots.after([])
            progress = Progress([t], [piloted]).stored
        known, spent = self._known(ratio, piloted.sizing), piloted.spent.shots
        runs = yield Stage(self._slope_tasks(make, slopes, known, spent), progress)
        spent += sum(run.paid.spent.shots for run in runs)
        (last,) = yield Stage([self._last_task(make, ratio, known, list(map(_rough, runs)), spent)])
        cells = [(place, 0) for place in range(len(runs))]
        every = [*runs, last.after(piloted.spent, are_pilots=True)]
        return Outline("gradient", every, cells, quotient=self._options.precision)

    @unrecorded()
    def _steepness_if_live(self, slope: Question) -> float:
        """Return a derivative's steepness, in the live modes if there is a grid to project."""
        if Reductions(slope, self._t, self._slope_options).has_grid:
            scaled = in_own_units(slope, [self._t])
            for changes in Reductions(scaled, self._t, self._slope_options).projections():
                return steepness(scaled.changed_further(changes))
        return steepness(slope)

    def _ratio(self, stored: Stored) -> Question:
        """Return the ratio in the variables of its stored runs, or else in its cheapest ones."""
        own = next((each for each in stored.records if each and not is_derivative(each)), None)
        found = own and in_recorded_variables(self._asked, own["design"])
        return found or best_variables(self._asked, [self._t], self._ratio_options)(self._t)

    def _slopes(self, ratio: Question) -> list[InVariables]:
        """Return for each parameter a function that finds its derivative's cheapest variables.

        They are chosen for the cheapest case: the largest norm, and no doubt about ρ.
        """
        best = Known(self._known(ratio, Sizing(1.0)).log_norm, self._middle, 0.0)
        asked = (ratio_derivative(ratio, each, self._t, best) for each in self._parameters)
        return [best_variables(each, [self._t], self._slope_options) for each in asked]

    def _without_pilots(self, ratio: Question) -> Sizing:
        if ratio.is_sized:
            return ratio_goal(ratio).sizing(ratio, self._t, ratio.derived(_largest_norm, self._t))
        if isinstance(self._options.shots, int):
            return sizing_for_fixed_shots(ratio, self._options.shots, self._ratio_options)
        raise InputError(
            "A plan for Normalized(O) needs norm_squared=, a lower bound on ‖u(t)‖² or a guess. "
            "Give one, or call gradient, which measures it first."
        )

    def _known(self, ratio: Question, sizing: Sizing) -> Known:
        low, high = ends = self._middle - self._radius, self._middle + self._radius
        if sizing.ratios is not None:
            low, high = sizing.ratios[0].clip(*ends).tolist()
        least = min(sizing.share, 1.0) * ratio.derived(_largest_norm, self._t)
        log_norm = math.log(least or 1e-300) + ratio.overlaps.scale.log(self._t)
        return Known(log_norm, (low + high) / 2, (high - low) / 2)

    @unrecorded()
    def _slope_tasks(
        self, make: TaskMaker, slopes: Sequence[InVariables], known: Known, spent: int
    ) -> list[Task]:
        tasks = []
        for parameter, variables in zip(self._parameters, slopes, strict=True):
            question = ratio_derivative(self._asked, parameter, self._t, known)
            changed = partial(_in_variables_of, question, variables)
            tasks.append(self._task(make, question, self._slope_options, spent, changed))
        return tasks

    @unrecorded()
    def _last_task(
        self,
        make: TaskMaker,
        ratio: Question,
        known: Known,
        rough: Sequence[tuple[float, float]],
        spent: int,
    ) -> Task:
        """Return the task of the last run, given λ = ∂‖u‖²/‖u‖² and g = ∂ρ by each parameter.

        An error in the mean of λ(O − ρ) + g moves that gradient by as much, over ‖u‖². So these
        operators are measured to their share of the precision, beside O and a constant.
        """
        radius = self._radius or 1.0
        # Relative errors e in ρ and in ‖u‖² leave a product of e² × |λ| × radius.
        product = max(abs(rate) for rate, _ in rough) * radius or 1e-100
        resolution = math.sqrt(_PRODUCT_SHARE * self._options.precision / product)
        precision = min(_NORM_ERROR, resolution) * radius
        weight = precision / (self._last_share * self._options.precision)
        mixes = [(0.0, radius), *((weight * rate, weight * slope) for rate, slope in rough)]
        question = over_norm(ratio, self._t, known, mixes).changed(ratio.changes)
        return self._task(make, question, replace(self._options, precision=precision), spent)

    def _task(
        self,
        make: TaskMaker,
        question: Question,
        options: Options,
        spent: int,
        in_variables: InVariables | None = None,
    ) -> Task:
        cause = "That is for one of a normalised gradient's runs, at a precision of its own."
        cause += f" {spent:,} shots are spent." if spent else ""
        (task,) = make(question, [self._t], options, in_variables)
        return task.explaining(lambda refusal: f"{refusal} {cause}")


@unrecorded()
def _largest_norm(ratio: Question, t: float) -> float:
    """Return the largest ‖u(t)‖² that L allows, which takes a fit of the equation."""
    return largest_norms(ratio, [t])[0]


@unrecorded()
def _in_variables_of(question: Question, other: InVariables, t: float) -> Question:
    return question.changed(other(t).changes)


def _rough(run: Run) -> tuple[float, float]:
    """Return rough values of λ = ∂‖u‖²/‖u‖² and of g = ∂ρ, from a parameter's run."""
    rate = run.means.mix(0, float(run.experiment.answers.units[0]))
    return rate.value.value, recombined(run, 0).value
