"""The strategy of a normalised gradient. See "Gradients" in docs/method.md.

Pilots find ρ = u†Ou/‖u‖² and ‖u‖² roughly, which sizes a run for each parameter. Those runs show
how much the gradient depends on ρ and ‖u‖², which sizes a last one that measures them afresh.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.execution.job import Record
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import largest_norms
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
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.parts import Part
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.results.quotient import ratio_slope
from hybrid_lchs.running.driver import Stage, Strategy
from hybrid_lchs.running.pilots import Piloted, Progress, run_pilots
from hybrid_lchs.running.plans import PlanMaker, sizing_for_fixed_shots
from hybrid_lchs.running.strategies import in_variables_for, run_strategy

# The shares of the precision for a parameter's own run and for the last one. Their sampling errors
# add in quadrature, so these add up to over 1. Without shots all is bias, which adds plainly.
_SHARES, _SHARES_WITHOUT_SHOTS = (0.8, 0.45), (0.7, 0.25)
# The interval divides by the lower end of that of ‖u‖², which should be within this share of it.
_NORM_ERROR = 0.05
# The share of the precision for the product of the errors in ρ and in ‖u‖².
_PRODUCT_SHARE = 0.05


class NormalisedGradient:
    """The runs that give the derivative of a ratio by each parameter."""

    def __init__(
        self, ratio: Question, parameters: Sequence[Parameter], t: float, options: Options
    ) -> None:
        self._t, self._options, self._parameters = t, options, parameters
        self._middle, self._radius = float(ratio.offsets[0]), float(ratio_goal(ratio).radii[0])
        share, self._last_share = _SHARES if options.shots else _SHARES_WITHOUT_SHOTS
        self._slope_options = replace(options, precision=share * options.precision)
        # The variables are chosen for the cheapest case: the largest norm, and no doubt about ρ.
        best = Known(math.inf, self._middle, 0.0)
        slopes = [ratio_derivative(ratio, each, t, best) for each in parameters]
        # At this precision ρ takes about a derivative's shots, which says how good pilots must be.
        precision = options.precision / (max(steepness(each) for each in slopes) or 1.0)
        self._ratio_options = replace(options, precision=precision)
        self._ratio = in_variables_for(ratio, [t], self._ratio_options)
        (self._largest,) = largest_norms(self._ratio, [t])
        best = best._replace(log_norm=self._known(Sizing(1.0)).log_norm)
        self._slopes = [
            in_variables_for(ratio_derivative(ratio, each, t, best), [t], self._slope_options)
            for each in parameters
        ]

    def plans(self, seed: int | None) -> list[Plan]:
        """Return the plan for each parameter and then the last one, each for its worst case."""
        sizing, make = self._without_pilots(), PlanMaker(seed)
        known = self._known(sizing)
        plans = self._slope_plans(make, known, 0)
        # By Cauchy–Schwarz |∂‖u‖²|/‖u‖² ≤ 2‖∂u‖/‖u‖, and |∂ρ| is at most that times O's radius.
        rate = max(steepness(each) for each in self._slopes) / math.sqrt(min(sizing.share, 1.0))
        return [*plans, self._last_plan(make, known, [(rate, rate * self._radius)], 0)]

    def run(self, settings: Settings) -> tuple[list[Estimate], Estimate]:
        """Return the estimate for each parameter, and that of the run which they share."""
        return run_strategy(partial(self._strategy, settings.seed), self._options, settings)

    def _strategy(
        self, seed: int | None, stored: Record | None
    ) -> Strategy[tuple[list[Estimate], Estimate]]:
        make, t, progress = PlanMaker(seed), self._t, None
        if isinstance(self._options.shots, int):
            piloted = Piloted(self._without_pilots())
        else:
            # Whatever can be refused without a pilot is refused before one is paid for.
            for each in self._slopes:
                self._plan(PlanMaker(seed), each, self._slope_options, 0)
            piloted = yield from run_pilots(self._ratio, t, self._ratio_options, make, stored)
            progress = Progress([t], [piloted]).stored
        known, spent = self._known(piloted.sizing), piloted.shots
        slopes = _parts((yield Stage(self._slope_plans(make, known, spent), progress)))
        spent += sum(each.shots or 0 for each in slopes)
        rates = (
            each.means.mean(0, float(each.design.budget.question.answers.units[0]))
            for each in slopes
        )
        rough = [(rate.value.value, each.value) for rate, each in zip(rates, slopes, strict=True)]
        (value,) = _parts((yield Stage([self._last_plan(make, known, rough, spent)])))
        value.count_pilots(piloted.shots, piloted.circuits, piloted.rounds)
        return [ratio_slope(each, value, self._options.precision) for each in slopes], value

    def _without_pilots(self) -> Sizing:
        ratio, shots = self._ratio, self._options.shots
        if ratio.is_sized:
            return ratio_goal(ratio).sizing(ratio, self._t, self._largest)
        if isinstance(shots, int):
            return sizing_for_fixed_shots(ratio, shots, self._ratio_options)
        raise InputError(
            "A plan for Normalized(O) needs norm_squared=, a lower bound on ‖u(t)‖² or a guess. "
            "Give one, or call gradient, which measures it first."
        )

    def _known(self, sizing: Sizing) -> Known:
        low, high = ends = self._middle - self._radius, self._middle + self._radius
        if sizing.ratios is not None:
            low, high = sizing.ratios[0].clip(*ends).tolist()
        least = min(sizing.share, 1.0) * self._largest
        log_norm = math.log(least or 1e-300) + self._ratio.overlaps.scale.log(self._t)
        return Known(log_norm, (low + high) / 2, (high - low) / 2)

    @unrecorded()
    def _slope_plans(self, make: PlanMaker, known: Known, spent: int) -> list[Plan]:
        slopes = (
            ratio_derivative(self._ratio, parameter, self._t, known).changed(each.changes)
            for parameter, each in zip(self._parameters, self._slopes, strict=True)
        )
        return [self._plan(make, each, self._slope_options, spent) for each in slopes]

    @unrecorded()
    def _last_plan(
        self, make: PlanMaker, known: Known, rough: Sequence[tuple[float, float]], spent: int
    ) -> Plan:
        """Return the plan of the last run, given λ = ∂‖u‖²/‖u‖² and g = ∂ρ by each parameter.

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
        question = over_norm(self._ratio, self._t, known, mixes).changed(self._ratio.changes)
        return self._plan(make, question, replace(self._options, precision=precision), spent)

    def _plan(self, make: PlanMaker, question: Question, options: Options, spent: int) -> Plan:
        try:
            return make(question, [self._t], options)[0]
        except LimitError as refusal:
            cause = "That is for one of a normalised gradient's runs, at a precision of its own."
            refusal.args = (f"{refusal} {cause}" + f" {spent:,} shots are spent." * bool(spent),)
            raise


def _parts(estimates: list[list[Estimate]]) -> list[Part]:
    """Return each plan's first answer, which holds the outcomes of all."""
    return [first for first, *_ in estimates if isinstance(first, Part)]
