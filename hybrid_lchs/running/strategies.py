"""The strategies that answer every question at every time, to a plain or a relative precision."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, product
from typing import NamedTuple, cast

from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.planning.options import Options
from hybrid_lchs.questions.question import Question
from hybrid_lchs.results.assembly import Outline, Result
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.reports import Spent
from hybrid_lchs.results.run import Run
from hybrid_lchs.running.driver import Stage, Stored, Strategy, drive
from hybrid_lchs.running.pilots import Progress, with_pilots
from hybrid_lchs.running.relative import SizeSearch
from hybrid_lchs.running.tasks import Task, TaskMaker, best_variables, explained_by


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
    if options.is_relative:
        return drive(partial(_relatively, questions, times, options, outline), settings)
    wanted = [_Wanted(each, times, options) for each in questions]
    has_pilots = any(each.needs_pilots for each in wanted)
    return drive(partial(_plainly, wanted, outline), settings, times if has_pilots else ())


def estimate_of(question: Question, t: float, options: Options, settings: Settings) -> Estimate:
    """Plan and run one question at one time, and return its first answer."""
    return cast(Estimate, answer([question], [t], options, settings, Outline("estimate")))


def experiments_for(
    questions: Sequence[Question], times: Sequence[float], options: Options
) -> list[Experiment]:
    """Return the experiments that `answer` would run, in the same order, and run nothing."""
    make = TaskMaker(options.seed)
    tasks = [_Wanted(each, times, options).tasks(make) for each in questions]
    return [task.planned() for own in tasks for task in own]


class _Wanted(NamedTuple):
    """A question at some times.

    Attributes:
        explain: rewords any refusal of it.
        max_shots, spent: a limit on shots that the options lack, and what is gone of it.
    """

    question: Question
    times: Sequence[float]
    options: Options
    explain: Callable[[LimitError], str] | None = None
    max_shots: float = math.inf
    spent: int = 0

    @property
    def needs_pilots(self) -> bool:
        """Whether it is a ratio whose shots depend on a ‖u‖² that must first be measured."""
        return not (self.question.is_sized or isinstance(self.options.shots, int))

    def tasks(self, make: TaskMaker) -> list[Task]:
        question, times, options, explain, max_shots, spent = self
        tasks = make(question, times, options, best_variables(question, times, options))
        return [
            task.explaining(explain)._replace(max_shots=max_shots, spent=spent) for task in tasks
        ]


def _plainly(wanted: Sequence[_Wanted], outline: Outline, stored: Stored) -> Strategy[Outline]:
    runs = yield from _answering(wanted, TaskMaker(wanted[0].options.seed), stored)
    return outline._replace(runs=runs)


def _relatively(
    questions: Sequence[Question],
    times: Sequence[float],
    options: Options,
    outline: Outline,
    _: Stored,
) -> Strategy[Outline]:
    """Find the size of each answer in pilots, and then run afresh to a share of that.

    A resumed call goes through its stored pilots again, and so comes to the same choices.
    """
    make = TaskMaker(options.seed)
    searches = [
        SizeSearch(question, t, outline.names(place, question.symbol), options).begun()
        for place, (question, t) in enumerate(product(questions, times))
    ]
    while pilots := {
        place: _Wanted(each.question, [each.t], each.pilot, each.explained)
        for place, each in enumerate(searches)
        if each.pilot
    }:
        runs = yield from _answering(list(pilots.values()), make, Stored())
        for place, run in zip(pilots, runs, strict=True):
            searches[place] = searches[place].after(run)
    runs = yield from _answering(list(map(_main_run, searches)), make, Stored())
    pairs = zip(runs, searches, strict=True)
    return outline._replace(runs=[run.after(each.spent, are_pilots=True) for run, each in pairs])


def _main_run(search: SizeSearch) -> _Wanted:
    """Return the run that follows a search. Its limit is on the shots that it spends.

    A small answer often has a variance a thousand times below the worst case that is planned.
    """
    question, options = search.question, search.main_options
    lifted = options if question.is_ratio else replace(options, max_shots=math.inf)
    limit = search.options.max_shots, search.spent.shots
    return _Wanted(question, [search.t], lifted, search.explained, *limit)


def _answering(wanted: Sequence[_Wanted], make: TaskMaker, stored: Stored) -> Strategy[list[Run]]:
    """Run any pilots that a ratio needs, and then all the tasks as one stage."""
    tasks = [[] if each.needs_pilots else each.tasks(make) for each in wanted]
    if not all(tasks) and not stored.has_all_pilots:
        # Whatever can be refused without a pilot is refused before one is paid for.
        for task in chain.from_iterable(tasks):
            task.planned()
    pilots: dict[int, Spent] = {}
    progress = None
    for place, (question, times, options, explain, *_) in enumerate(wanted):
        if not tasks[place]:
            with explained_by(explain):
                tasks[place], piloted = yield from with_pilots(
                    question, times, options, make, stored
                )
            pilots |= {place * len(times) + n: each.spent for n, each in enumerate(piloted)}
            progress = Progress(list(times), piloted).stored
    runs = yield Stage(list(chain.from_iterable(tasks)), progress)
    return [
        run.after(pilots[n], are_pilots=True) if n in pilots else run for n, run in enumerate(runs)
    ]
