"""Plans, runs and recombines several questions at several times, on one device session."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from itertools import count
from typing import Any

import numpy as np

from hybrid_lchs.common.errors import LimitError, one_of
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import designs, largest_norms
from hybrid_lchs.planning.variables import in_best_variables
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.normalized import Ratio, Sizing
from hybrid_lchs.questions.question import Question
from hybrid_lchs.results.recombination import Finding, recombine
from hybrid_lchs.results.schedule import Schedule
from hybrid_lchs.running.pilots import Piloted, Progress, Round, for_fixed_shots, pilot, spent
from hybrid_lchs.running.session import Session
from hybrid_lchs.sampling.seeds import checked_seed


def split_settings(settings: Mapping[str, Any]) -> tuple[Options, Settings]:
    """Those of `plan`, and those of `run`."""
    planning, running = ([field.name for field in fields(kind)] for kind in (Options, Settings))
    for name in settings:
        one_of("An option's name", name, [*planning, *running])
    options = Options(**{name: settings[name] for name in planning if name in settings})
    how = Settings(**{name: settings[name] for name in running if name in settings})
    options.by_states = how.method == "statevector"
    return options, how


class Scheduler:
    """Makes schedules, each of which draws from a random stream of its own."""

    def __init__(self, seed: int | None) -> None:
        self._seed, self._streams = checked_seed(seed), count()

    def skip(self, streams: int) -> None:
        """Pass over the streams of schedules that a resumed call does not make again."""
        for _ in range(streams):
            next(self._streams)

    def __call__(
        self, question: Question, times: Sequence[float], options: Options
    ) -> list[Schedule]:
        if isinstance(question, Ratio) and isinstance(options.shots, int) and not question.is_sized:
            sizing = for_fixed_shots(question, options.shots, options)
            question = question.sized(dict.fromkeys(times, sizing))
        with unrecorded():
            made = designs(question, times, options)
        seed = self._seed
        return [
            Schedule(each, None if seed is None else seed + (next(self._streams) << 64))
            for each in made
        ]


def answer(
    questions: Sequence[Question], times: Sequence[float], options: Options, settings: Settings
) -> list[list[list[Finding]]]:
    """The findings, indexed [question][time][answer]."""
    schedule = Scheduler(settings.seed)
    with unrecorded():
        questions = [in_best_variables(question, times, options) for question in questions]
    piloted = [
        isinstance(each, Ratio) and not each.is_sized and not isinstance(options.shots, int)
        for each in questions
    ]
    # Whatever can be refused without a pilot is refused before one is paid for.
    planned = [
        [] if later else schedule(q, times, options)
        for q, later in zip(questions, piloted, strict=True)
    ]
    pilots: dict[Schedule, Piloted] = {}
    with Session(settings) as session:
        for question, schedules in zip(questions, planned, strict=True):
            if not schedules:
                assert isinstance(question, Ratio)
                pilots = _after_pilots(question, times, options, schedule, session)
                schedules += pilots
        flat = [each for schedules in planned for each in schedules]
        progress = Progress(list(times), [*pilots.values()]) if pilots else None
        findings = dict(zip(flat, _run(flat, session, progress), strict=True))
    for each, (_, shots, circuits, _) in pilots.items():
        findings[each] = [finding.after_pilot(shots, circuits) for finding in findings[each]]
    return [[findings[each] for each in schedules] for schedules in planned]


def _after_pilots(
    question: Ratio, times: Sequence[float], options: Options, schedule: Scheduler, session: Session
) -> dict[Schedule, Piloted]:
    with unrecorded():
        sizes = largest_norms(question, times)
        # If even the largest norm and the smallest ratio are too costly, no pilot can help.
        designs(
            question.sized({max(times): Sizing(1.0, np.column_stack([question.offsets] * 2))}),
            [max(times)],
            options,
        )
    for t, size in zip(times, sizes, strict=True):
        if not size:
            raise LimitError(
                f"u is zero at t = {t:g}, so it has no ratio. Leave that time out, or check u0."
            )
    found: dict[Schedule, Piloted] = {}
    _, finished, running = _resumed(question, times, sizes[0], options, session)
    for index, (t, size) in enumerate(zip(times, sizes, strict=True)):

        def measure(this: Round, t: float = t) -> list[Finding]:
            pilots = schedule(question.pilot(), [t], this.options(options))
            return _run(pilots, session, Progress(list(times), [*found.values()], this))[0]

        if index < len(finished):
            result = finished[index]
            schedule.skip(result.rounds)
        else:
            start, running = running or Round.first(size), None
            schedule.skip(start.number)
            result = pilot(question, size, options, measure, start)
        rest = replace(options, max_shots=max(options.max_shots - result.shots, 1))
        try:
            found[schedule(question.sized({t: result.sizing}), [t], rest)[0]] = result
        except LimitError as refusal:
            cause = (
                f"‖u‖² may be as little as {result.sizing.share:.2g} of the largest that L allows."
            )
            refusal.args = (f"{cause} {refusal} {spent(result.shots, result.circuits)}",)
            raise
    return found


def _resumed(
    question: Ratio, times: Sequence[float], first_size: float, options: Options, session: Session
) -> Progress:
    """Move the session to its last stored run, and give what the pilots before that one found."""
    afresh = Progress(list(times), [])
    if not session.may_resume:
        return afresh
    (first,) = Scheduler(None)(
        question.pilot(), times[:1], Round.first(first_size).options(options)
    )
    if not (tallies := session.stored(first.job)):
        return afresh
    first.adopt(tallies[0].record, *session.holder)
    for index, tally in reversed(list(enumerate(tallies))):
        if "progress" in tally.record:
            progress = Progress.restored(tally.record["progress"])
            if len(progress.times) != len(times) or not np.allclose(progress.times, times, atol=0):
                return afresh
            session.skip_to(index)
            return progress
    return _without_progress(question, times, options, session, tallies) or afresh


def _without_progress(
    question: Ratio,
    times: Sequence[float],
    options: Options,
    session: Session,
    tallies: Sequence[Tally],
) -> Progress | None:
    """Skip the pilots of a version 2 file, if they are damaged and its main run has begun.

    Such a file does not say what they found. Without a rescaling, the main run does not need it.
    """
    pilots, main = tallies[: -len(times)], tallies[-len(times) :]
    if all(each.record and each.shots >= (each.record["design"]["shots"] or 0) for each in pilots):
        return None
    unsized = Piloted(Sizing(1.0))
    try:
        for t, tally in zip(times, main, strict=True):
            (schedule,) = Scheduler(None)(question.sized({t: unsized.sizing}), [t], options)
            schedule.adopt(tally.record, *session.holder)
    except ValueError:
        return None
    session.skip_to(len(pilots))
    shots, circuits = sum(each.shots for each in pilots), sum(len(p.outcomes) for p in pilots)
    paid = Piloted(unsized.sizing, shots, circuits, len(pilots))
    return Progress(list(times), [paid, *[unsized] * (len(times) - 1)])


def _run(
    schedules: Sequence[Schedule], session: Session, progress: Progress | None
) -> list[list[Finding]]:
    jobs, adopters = [each.job for each in schedules], [each.adopt for each in schedules]
    tallies = session.run(jobs, adopters, progress and progress.stored)
    return [recombine(*pair) for pair in zip(schedules, tallies, strict=True)]
