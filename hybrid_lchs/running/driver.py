"""The one loop that runs a call's experiments, stage by stage, and assembles its result."""

from collections.abc import Callable, Generator, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

from hybrid_lchs.common.log import logged
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.experiment.experiment import Experiment, Record
from hybrid_lchs.recipes.older.version_2 import progress_without_pilots
from hybrid_lchs.results.assembly import Outline, Result, assembled
from hybrid_lchs.results.run import Run
from hybrid_lchs.running.rounds import in_rounds
from hybrid_lchs.running.session import Session
from hybrid_lchs.running.tasks import Task

T = TypeVar("T")


class Stage(NamedTuple):
    """Tasks to run together. `progress` is what earlier stages found, as JSON, if any matter."""

    tasks: Sequence[Task]
    progress: Record | None = None


class Stored(NamedTuple):
    """What a resumed call starts from: all the stored records, and the last stage's progress."""

    records: Sequence[Record] = ()
    progress: Record | None = None

    @property
    def has_all_pilots(self) -> bool:
        """Whether the stage after the pilots has begun, so that its records need no planning."""
        return self.progress is not None and self.progress["running"] is None


Strategy = Generator[Stage, list[Run], T]
"""Yields stages, and receives each task's run, until it needs no more and returns its result."""


def drive(
    start: Callable[[Stored], Strategy[Outline]],
    settings: Settings,
    piloted_times: Sequence[float] = (),
) -> Result:
    """Run the stages of the strategy that `start` makes, and return the call's result.

    A call with pilots at `piloted_times` goes on from its last stored stage. The stages before it
    are then not needed, even if their results are damaged.
    """
    with Session(settings) as session:
        number, progress = _last_stored_stage(session.tallies, piloted_times)
        session.skip_to(number)
        strategy = start(Stored([tally.record for tally in session.tallies], progress))
        stage = next(strategy)
        while True:
            runs = _run_after_probes(session, stage)
            try:
                stage = strategy.send(runs)
            except StopIteration as finished:
                outline: Outline = finished.value
                break
        session.conclude(outline)
        with logged("Recombining their outcomes"):
            return assembled(outline)


def run_as_planned(experiment: Experiment, settings: Settings) -> Tally:
    """Run one experiment with the shots that it has, and return its tally."""
    with Session(settings) as session:
        (run,) = in_rounds(session, [Task.of(experiment)], None, is_whole_call=False)
        session.conclude(Outline("estimate", [run]))
        return run.tally


def _run_after_probes(session: Session, stage: Stage) -> list[Run]:
    """Run a stage. If its experiments have probes, those run first, and size or stop the rest."""
    first = [task.then(lambda each: each.schedule.probe(each)) for task in stage.tasks]
    probes = in_rounds(session, first, stage.progress, is_whole_call=True)
    if not probes[0].experiment.is_probe:
        return probes
    spent, tasks = sum(probe.tally.shots for probe in probes), []
    for task, probe in zip(stage.tasks, probes, strict=True):
        schedule = probe.experiment.schedule
        signal = schedule.signal(probe.experiment, probe.outcomes, spent)
        tasks.append(task.then(partial(schedule.sized, signal=signal)))
    runs = in_rounds(session, tasks, None, is_whole_call=True)
    return [run.after(probe.paid.spent) for run, probe in zip(runs, probes, strict=True)]


def _last_stored_stage(
    tallies: Sequence[Tally], times: Sequence[float]
) -> tuple[int, Record | None]:
    """Return the number of the first tally that a call still needs, and its progress."""
    marked = [number for number, tally in enumerate(tallies) if "progress" in tally.record]
    if times and marked and marked[-1]:
        return marked[-1], tallies[marked[-1]].record["progress"]
    if times and not marked and (progress := progress_without_pilots(tallies, list(times))):
        return len(tallies) - len(times), progress
    return 0, None
