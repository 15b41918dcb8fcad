"""The strategy that sizes a ratio's run by measuring ‖u‖² first. See "Ratios" in docs/method.md."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.experiment.experiment import Record
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.other_scheme import dilation_at
from hybrid_lchs.planning.planner import designs, largest_norms
from hybrid_lchs.planning.remedies import naming_remedies
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.normalized import Sizing, pilot_of, ratio_goal, sized
from hybrid_lchs.questions.question import Question
from hybrid_lchs.results.recombination import norm_remedy, recombined
from hybrid_lchs.results.reports import Spent
from hybrid_lchs.running.driver import Stage, Stored, Strategy
from hybrid_lchs.running.tasks import InVariables, Task, TaskMaker, best_variables

# A pilot that errs only makes the run miss its precision, and then once in a thousand.
_CONFIDENCE = 0.999
# The first pilot resolves a tenth of the largest possible norm, and each unresolved one a sixth of
# what is still possible.
_FIRST, _SHRINK = 0.1, 6
_MOST_ROUNDS = 30
# After a rescaling a shot's range may be far wider than its spread, so the first tries no more.
_MOST_FIRST_SHOTS = 5000
# Adaptive shots measure the norm again, so its lower end need only be this share of its upper end.
_ROUGHLY = 0.35
# While ‖u‖² cannot be told from 0, the pilots may spend this share of max_shots, or these shots. A
# norm that so many do not resolve would take about max_shots at precision 0.01.
_SHARE_OF_LIMIT, _LEAST_ALLOWANCE = 3e-4, 30_000


class Piloted(NamedTuple):
    """What the pilot runs for one time found of ‖u‖², and their cost. Each is one round."""

    sizing: Sizing
    spent: Spent = Spent()


class _Pilot(NamedTuple):
    """One pilot run. Earlier pilots put ‖u‖² in [`low`, `high`], for `shots` and `circuits`."""

    precision: float
    high: float
    shots: int = 0
    circuits: int = 0
    number: int = 0
    low: float = 0.0

    @classmethod
    def first(cls, largest: float) -> "_Pilot":
        return cls(_FIRST * largest, largest)

    def options(self, of_main_run: Options) -> Options:
        left = of_main_run.max_shots - self.shots
        return replace(
            of_main_run, precision=self.precision, confidence=_CONFIDENCE, max_shots=left
        )


class Progress(NamedTuple):
    """The state of the pilot runs for `times`, which is stored with each run that follows.

    A resumed call takes it from the last such run, so no earlier pilot is needed, or paid, again.
    """

    times: list[float]
    finished: list[Piloted]
    running: _Pilot | None = None

    @property
    def stored(self) -> Record:
        finished = [
            [share, None if ratios is None else ratios.tolist(), *spent]
            for (share, ratios), spent in self.finished
        ]
        running = self.running and list(self.running)
        return {"times": self.times, "finished": finished, "running": running}

    @classmethod
    def restored(cls, stored: Record, times: Sequence[float]) -> "Progress":
        if len(stored["times"]) != len(times) or not np.allclose(stored["times"], times, atol=0):
            raise InputError(
                "The stored pilots are for other times. Repeat the original call, or start afresh."
            )
        finished = [
            Piloted(Sizing(share, None if ratios is None else np.array(ratios)), Spent(*cost))
            for share, ratios, *cost in stored["finished"]
        ]
        return cls(stored["times"], finished, stored["running"] and _Pilot(*stored["running"]))


def with_pilots(
    question: Question, times: Sequence[float], options: Options, make: TaskMaker, stored: Stored
) -> Strategy[tuple[list[Task], list[Piloted]]]:
    """Run the pilots for each time. Return each time's main task, and what its pilots found."""
    best, tasks, found = best_variables(question, times, options), [], list[Piloted]()
    pilots = Pilots(best, times, options, make, stored.progress, measures_norm_again=True)
    for t in times:
        piloted = yield from pilots.after(found)
        sizings, spent = {t: piloted.sizing}, piloted.spent
        rest = replace(options, max_shots=max(options.max_shots - spent.shots, 1))
        (task,) = make(sized(question, sizings), [t], rest, partial(_sized_in, best, sizings))
        task = task.explaining(partial(_with_cause, piloted.sizing.share, spent))
        if len(found) >= len(pilots.stored.finished):
            # A refusal must come before the next time's pilots are paid for.
            task.planned()
        tasks.append(task)
        found.append(piloted)
    return tasks, found


class Pilots:
    """The pilot runs of one ratio. `question(t)` returns that ratio in the pilots' variables.

    With `measures_norm_again`, the main run measures ‖u‖² again, so a rough norm may do.
    """

    def __init__(
        self,
        question: InVariables,
        times: Sequence[float],
        options: Options,
        make: TaskMaker,
        progress: Record | None,
        measures_norm_again: bool,
    ) -> None:
        self._question, self._times, self._options = question, list(times), options
        self._make, self._measures_norm_again = make, measures_norm_again
        self.stored = Progress.restored(progress, times) if progress else Progress([], [])

    def after(self, finished: Sequence[Piloted]) -> Strategy[Piloted]:
        """Run the pilots for the first time that is not `finished`, skipping stored pilots."""
        index, stored = len(finished), self.stored
        if index < len(stored.finished):
            self._make.skip(stored.finished[index].spent.rounds)
            return stored.finished[index]
        largest = self._largest_norms[index]
        first = (index == len(stored.finished) and stored.running) or _Pilot.first(largest)
        self._make.skip(first.number)
        return (yield from self._narrow(largest, Progress(self._times, list(finished)), first))

    @cached_property
    @unrecorded()
    def _largest_norms(self) -> list[float]:
        """The largest ‖u‖² at each time. A ratio that no pilot could help is refused here."""
        times, options, last = self._times, self._options, max(self._times)
        if (question := self._question(last)).holds_for_one_time:
            sizes = [largest_norms(self._question(t), [t])[0] for t in times]
        else:
            sizes = largest_norms(question, times)
        # The largest norm and the smallest ratio are the cheapest case.
        best_case = Sizing(1.0, np.column_stack([question.offsets] * 2))
        with naming_remedies(question, times, options):
            designs(sized(question, {last: best_case}), [last], options)
        for t, size in zip(times, sizes, strict=True):
            if not size:
                raise LimitError(
                    f"u is zero at t = {t:g}, so it has no ratio. Leave that time out, or check u0."
                )
        return sizes

    def _narrow(self, largest: float, so_far: Progress, start: _Pilot) -> Strategy[Piloted]:
        """Measure ‖u(t)‖², which is at most `largest`, ever more finely until it is known well."""
        t = self._times[len(so_far.finished)]
        question, options = self._question(t), self._options
        radius = float(ratio_goal(question).radii.max())
        relative = min(options.precision / (radius or options.precision), 1.0)
        # A relative error r in the norm costs the main run 2r of its shots, and the pilot 1/r².
        target = min(max(math.sqrt(relative) / 2, 0.02), 0.3)
        precision, high, shots, circuits, *_ = start
        allowance, low = most_unresolved_shots(options), start.low
        for number in range(start.number, _MOST_ROUNDS):
            if (
                not high > 0
                or options.shots_to_resolve(high / largest, relative) > options.max_shots - shots
            ):
                break
            this = _Pilot(precision, high, shots, circuits, number, low)
            (task,) = self._make(pilot_of(question, high), [t], this.options(options))
            if shots or circuits:
                task = task.explaining(partial(_with_cause, high / largest, Spent(shots, circuits)))
            expected = precision
            if not number and (needed := task.planned().shots or 0) > _MOST_FIRST_SHOTS:
                task = task.then(lambda experiment: experiment.drawn_for(_MOST_FIRST_SHOTS))
                expected *= math.sqrt(needed / _MOST_FIRST_SHOTS)
            if shots and low <= 0 and shots + (task.planned().shots or 0) > allowance:
                raise LimitError(
                    f"‖u‖² is too small to resolve: at most {high / largest:.2g} of the largest "
                    f"that L allows. {cap_in_words(options, 'a norm')} "
                    "Check u0, shorten t, or raise max_shots. "
                    f"{dilation_at(question, t, high / largest, options)}{_spent(shots, circuits)}"
                )
            (run,) = yield Stage([task], so_far._replace(running=this).stored)
            estimates = [recombined(run, index) for index in range(len(run.experiment.answers))]
            shots, circuits = shots + run.paid.spent.shots, circuits + run.paid.spent.circuits
            low, high = estimates[0].norm_squared.interval
            # Fixed steps, a user's rule or max_circuits may set a floor that no finer pilot passes.
            stuck = (high - low) / 2 > 1.5 * expected
            # A rough norm makes for a large worst case, which must still be within the limit.
            may_be_rough = low > 0 and (
                0 < 10 * options.shots_to_resolve(low / largest, relative) < options.max_shots
            )
            may_be_rough &= self._measures_norm_again
            is_known = high - low <= 1.5 * target * (high + low) or (
                may_be_rough and low > _ROUGHLY * high
            )
            if low > 0 and (stuck or is_known):
                ratios = np.array([each.normalized.interval for each in estimates])
                return Piloted(Sizing(low / largest, ratios), Spent(shots, circuits, number + 1))
            if stuck:
                raise LimitError(
                    f"‖u‖² cannot be told from 0 under these options. {norm_remedy(run)} "
                    + _spent(shots, circuits)
                )
            aim = max(target, 0.2) if may_be_rough else target
            precision = min(
                aim * (low + high) / 2 if 4 * low > high else high / _SHRINK, precision / 1.5
            )
        share = max(high, 0) / (largest or 1.0)
        # Pilots that resolve such a norm at all may be past the limit, whatever the precision.
        may_loosen = options.shots_to_resolve(share, 1 / _SHRINK) <= options.max_shots - shots
        raise LimitError(
            f"‖u‖² is too small to resolve: at most {share:.2g} of the largest that L allows. The "
            f"ratio would need more than max_shots={options.max_shots:.3g}. Check u0, shorten t, "
            f"{'loosen precision, ' * may_loosen}or raise max_shots. "
            f"{dilation_at(question, t, share, options)}{_spent(shots, circuits)}"
        )


def most_unresolved_shots(options: Options) -> float:
    """Return the shots that pilots may spend on a number that they cannot tell from 0."""
    return max(_SHARE_OF_LIMIT * options.max_shots, _LEAST_ALLOWANCE)


def cap_in_words(options: Options, noun: str) -> str:
    return (
        f"Pilots may spend {most_unresolved_shots(options):,.0f} shots on such {noun}, which "
        f"is {_SHARE_OF_LIMIT:.2%} of max_shots or at least {_LEAST_ALLOWANCE:,}."
    )


def _sized_in(variables: InVariables, sizings: Mapping[float, Sizing], t: float) -> Question:
    return sized(variables(t), sizings)


def _with_cause(share: float, spent: Spent, refusal: LimitError) -> str:
    """Return a refusal's message with how little of u survives, and with what the pilots spent."""
    cause = f"‖u‖² may be as little as {share:.2g} of the largest that L allows. "
    return f"{cause * ('‖u‖²' not in str(refusal))}{refusal} {_spent(spent.shots, spent.circuits)}"


def _spent(shots: int, circuits: int) -> str:
    return f"The pilot spent {shots:,} shots on {circuits:,} circuits."
