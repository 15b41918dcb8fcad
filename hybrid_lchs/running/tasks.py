"""Tasks: the experiments that a call needs, each planned only if no record of it is stored."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache, partial
from typing import NamedTuple

from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.experiment.experiment import Experiment, Holder, Record
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import designs
from hybrid_lchs.planning.remedies import naming_remedies
from hybrid_lchs.planning.variables import in_best_variables
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.normalized import Sizing, ratio_goal, sized
from hybrid_lchs.questions.question import Question
from hybrid_lchs.recipes.choices import Asked
from hybrid_lchs.recipes.origins import planned, restored
from hybrid_lchs.sampling.intervals import quantile
from hybrid_lchs.sampling.sampler import checked_seed
from hybrid_lchs.storage.records import as_recorded, drawn_as_recorded

InVariables = Callable[[float], Question]
"""Returns a question in the variables that serve a time."""


class Task(NamedTuple):
    """One experiment that a call needs.

    Attributes:
        precision: what the call asks for, which may be less than a stored run was made for.
        planned: returns the experiment from the planner's search.
        restored: returns the experiment of a record without any search, or refuses the record.
        max_shots: a limit on the shots that are spent, where the plan has none on its worst case.
        spent: the shots of earlier runs that count toward that limit.
    """

    precision: float
    planned: Callable[[], Experiment]
    restored: Callable[[Record, Holder], Experiment]
    max_shots: float = math.inf
    spent: int = 0

    @classmethod
    def of(cls, experiment: Experiment) -> "Task":
        """Return the task of an experiment that is planned already."""
        restore = partial(as_recorded, experiment, may_be_looser=True)
        return cls(experiment.precision, lambda: experiment, restore)

    def then(self, change: Callable[[Experiment], Experiment]) -> "Task":
        """Return the task with `change` applied after planning. A record includes it already."""
        return self._replace(planned=cache(lambda: change(self.planned())))

    def explaining(self, cause: Callable[[LimitError], str] | None) -> "Task":
        """Return the task with any `LimitError` from its planning reworded by `cause`."""

        def planned() -> Experiment:
            with explained_by(cause):
                return self.planned()

        return self._replace(planned=planned)


@contextmanager
def explained_by(cause: Callable[[LimitError], str] | None) -> Iterator[None]:
    """Reword any `LimitError` by `cause`, if there is one."""
    try:
        yield
    except LimitError as refusal:
        if cause is None:
            raise
        raise LimitError(cause(refusal), refusal.option, refusal.excess) from None


class TaskMaker:
    """Makes one call's tasks. Each takes the next of the random streams that follow from a seed."""

    def __init__(self, seed: int | None) -> None:
        self._seed, self._streams = checked_seed(seed), 0

    def __call__(
        self,
        question: Question,
        times: Sequence[float],
        options: Options,
        in_variables: InVariables | None = None,
    ) -> list[Task]:
        """Return a task for each time.

        `in_variables` returns the question in the variables in which to plan a time, if it is not
        in those already. It is called only if there is something to plan.
        """

        def variables(t: float) -> Question:
            return in_variables(t) if in_variables else question

        @cache
        def searched(own: tuple[float, ...]) -> list[Blueprint]:
            chosen = _sized_for_shots(variables(max(own)), own, options)
            # A pilot's refusal is not that of the user's question.
            remedies = (
                nullcontext() if chosen.goal.is_pilot else naming_remedies(chosen, own, options)
            )
            with unrecorded(), remedies:
                return designs(chosen, own, options)

        def design(index: int) -> Blueprint:
            if variables(max(times)).holds_for_one_time:
                return searched((times[index],))[0]
            return searched(tuple(times))[index]

        def task(index: int, seed: int | None) -> Task:
            def restore(record: Record, holder: Holder) -> Experiment:
                asked = Asked(as_asked, times[index], times, options)
                return drawn_as_recorded(
                    restored(asked, record, holder, True), record, holder, seed
                )

            return Task(options.precision, cache(lambda: planned(design(index), seed)), restore)

        as_asked = _sized_for_shots(question, times, options)
        return [task(index, self._next_seed()) for index in range(len(times))]

    def skip(self, tasks: int) -> None:
        """Pass over the streams of tasks that a resumed call does not make again."""
        self._streams += tasks

    def _next_seed(self) -> int | None:
        stream, self._streams = self._streams, self._streams + 1
        return None if self._seed is None else self._seed + (stream << 64)


def best_variables(question: Question, times: Sequence[float], options: Options) -> InVariables:
    """Return a function that finds the question's cheapest variables once, or names any remedy.

    All the times share those of the last, unless these hold for that time alone.
    """

    @cache
    def found(*own: float) -> Question:
        with unrecorded(), naming_remedies(question, own, options):
            return in_best_variables(question, own, options)

    def at(t: float) -> Question:
        of_last = found(*times)
        return found(t) if of_last.holds_for_one_time and t < max(times) else of_last

    return at


def sizing_for_fixed_shots(question: Question, shots: int, options: Options) -> Sizing:
    """Size a ratio's biases for the least norm that so many shots can serve, without a pilot.

    At any other norm the biases keep their proportion to the sampling error.
    """
    value_range = 2 * float(ratio_goal(question).radii.max()) + options.precision
    share = quantile(options.confidence) * value_range / (options.precision * math.sqrt(shots))
    return Sizing(min(share, 1.0) * share if options.dilates else share)


def _sized_for_shots(question: Question, times: Sequence[float], options: Options) -> Question:
    """Return the question. If it needs a pilot but its shots are fixed, size it by those shots."""
    if question.is_sized or not isinstance(options.shots, int):
        return question
    sizing = sizing_for_fixed_shots(question, options.shots, options)
    return sized(question, dict.fromkeys(times, sizing))
