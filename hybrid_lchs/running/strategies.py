"""The strategy of an estimate, a sweep, a profile or a gradient: every question at every time."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import cast

from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.planning.options import Options
from hybrid_lchs.questions.question import Question
from hybrid_lchs.results.assembly import Outline, Result
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.reports import Spent
from hybrid_lchs.running.driver import Stage, Stored, Strategy, drive
from hybrid_lchs.running.pilots import Progress, with_pilots
from hybrid_lchs.running.tasks import TaskMaker, best_variables


def answer(
    questions: Sequence[Question],
    times: Sequence[float],
    options: Options,
    settings: Settings,
    outline: Outline,
) -> Result:
    """Plan and run the questions at all the times, in one session, and return the result.

    `outline` lacks only its runs, which will be those of each time for one question after another.
    """
    has_pilots = any(_needs_pilots(question, options) for question in questions)
    start = partial(_answering, questions, times, options, outline)
    return drive(start, settings, times if has_pilots else ())


def estimate_of(question: Question, t: float, options: Options, settings: Settings) -> Estimate:
    """Plan and run one question at one time, and return its first answer."""
    return cast(Estimate, answer([question], [t], options, settings, Outline("estimate")))


def experiments_for(
    questions: Sequence[Question], times: Sequence[float], options: Options
) -> list[Experiment]:
    """Return the experiments that `answer` would run, in the same order, and run nothing."""
    make = TaskMaker(options.seed)
    tasks = [make(each, times, options, best_variables(each, times, options)) for each in questions]
    return [task.planned() for own in tasks for task in own]


def _needs_pilots(question: Question, options: Options) -> bool:
    return not (question.is_sized or isinstance(options.shots, int))


def _answering(
    questions: Sequence[Question],
    times: Sequence[float],
    options: Options,
    outline: Outline,
    stored: Stored,
) -> Strategy[Outline]:
    """Run any pilots that a ratio needs, and then all the tasks as one stage."""
    make = TaskMaker(options.seed)
    tasks = [
        []
        if _needs_pilots(each, options)
        else make(each, times, options, best_variables(each, times, options))
        for each in questions
    ]
    if not all(tasks) and not stored.has_all_pilots:
        # Whatever can be refused without a pilot is refused before one is paid for.
        for task in chain.from_iterable(tasks):
            task.planned()
    pilots: dict[int, Spent] = {}
    progress = None
    for place, question in enumerate(questions):
        if not tasks[place]:
            tasks[place], piloted = yield from with_pilots(question, times, options, make, stored)
            pilots |= {place * len(times) + n: each.spent for n, each in enumerate(piloted)}
            progress = Progress(list(times), piloted).stored
    runs = yield Stage(list(chain.from_iterable(tasks)), progress)
    runs = [
        run.after(pilots[n], are_pilots=True) if n in pilots else run for n, run in enumerate(runs)
    ]
    return outline._replace(runs=runs)
