"""The strategy of an estimate, a sweep or a gradient: plan every question at every time."""

from collections.abc import Callable, Sequence
from functools import partial

from hybrid_lchs.execution.job import Record
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.remedies import naming_remedies
from hybrid_lchs.planning.variables import in_best_variables
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.question import Question
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.running.driver import Stage, Strategy, T, drive
from hybrid_lchs.running.echoes import with_first_echoes
from hybrid_lchs.running.pilots import Progress, with_pilots
from hybrid_lchs.running.plans import PlanMaker

Answers = list[list[list[Estimate]]]
"""Estimates, indexed [question][time][answer]."""


def answer(
    questions: Sequence[Question], times: Sequence[float], options: Options, settings: Settings
) -> Answers:
    """Plan, run and recombine the questions at all the times, in one session on the device."""
    questions = [in_variables_for(question, times, options) for question in questions]
    start = partial(_answering, questions, times, options, settings.seed)
    return run_strategy(start, options, settings)


def run_strategy(
    start: Callable[[Record | None], Strategy[T]], options: Options, settings: Settings
) -> T:
    """Run a strategy on the device, with a first echo before each stage if it is mitigated."""
    return drive(partial(with_first_echoes, start) if options.is_echoed else start, settings)


def plans_for(
    questions: Sequence[Question], times: Sequence[float], options: Options, seed: int | None
) -> list[Plan]:
    """Return the plans that `answer` would run, question after question, and run nothing."""
    make = PlanMaker(seed)
    changed = [in_variables_for(question, times, options) for question in questions]
    return [plan for question in changed for plan in make(question, times, options)]


def in_variables_for(question: Question, times: Sequence[float], options: Options) -> Question:
    """Return the question in its cheapest variables, or refuse it and name any remedy."""
    with unrecorded(), naming_remedies(question, times, options):
        return in_best_variables(question, times, options)


def _answering(
    questions: Sequence[Question],
    times: Sequence[float],
    options: Options,
    seed: int | None,
    stored: Record | None,
) -> Strategy[Answers]:
    """Run any pilots that a ratio needs, and then all plans as one stage."""
    make, needs_pilots = PlanMaker(seed), not isinstance(options.shots, int)
    # Whatever can be refused without a pilot is refused before one is paid for.
    plans = [
        [] if needs_pilots and not question.is_sized else make(question, times, options)
        for question in questions
    ]
    piloted, progress = [], None
    for question, own in zip(questions, plans, strict=True):
        if not own:
            piloted = yield from with_pilots(question, times, options, make, stored)
            own += [plan for plan, _ in piloted]
            progress = Progress(list(times), [found for _, found in piloted]).stored
    every = [plan for own in plans for plan in own]
    estimates = dict(zip(every, (yield Stage(every, progress)), strict=True))
    for plan, found in piloted:
        for estimate in estimates[plan]:
            estimate.count_pilots(found.shots, found.circuits, found.rounds)
    return [[estimates[plan] for plan in own] for own in plans]
