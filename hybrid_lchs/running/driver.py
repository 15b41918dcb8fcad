"""The one loop that runs plans. It alone knows of devices, checkpoints and resuming."""

from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from typing import NamedTuple, TypeVar

from hybrid_lchs.common.log import logged
from hybrid_lchs.execution.job import Record
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.results.recombination import recombine
from hybrid_lchs.running.rounds import in_rounds
from hybrid_lchs.running.session import Session
from hybrid_lchs.storage.version_2 import progress_without_pilots

T = TypeVar("T")


class Stage(NamedTuple):
    """Plans to run together. `progress` is what earlier stages found, as JSON, if any matter."""

    plans: Sequence[Plan]
    progress: Record | None = None


Strategy = Generator[Stage, list[list[Estimate]], T]
"""Yields stages, and receives each plan's estimates, until it is satisfied and returns a result."""


def drive(start: Callable[[Record | None], Strategy[T]], settings: Settings) -> T:
    """Run a strategy's stages on the device, and return its result.

    `start` makes the strategy: afresh from None, or from the progress that a stage had stored.
    """
    strategy = start(None)
    stage = next(strategy)
    with Session(settings) as session:
        if stage.progress is not None:
            strategy, stage = _at_last_stored_stage(start, stage, session) or (strategy, stage)
        while True:
            with logged("Running the circuits"):
                tallies = in_rounds(session, *stage, is_whole_call=True)
            with logged("Recombining their outcomes"):
                estimates = list(map(recombine, stage.plans, tallies))
            try:
                stage = strategy.send(estimates)
            except StopIteration as finished:
                session.require_all_used()
                result: T = finished.value
                return result


def _at_last_stored_stage(
    start: Callable[[Record | None], Strategy[T]], first: Stage, session: Session
) -> tuple[Strategy[T], Stage] | None:
    """Restart the strategy at the last stage that was stored, and move the session there.

    The stages before it are then not needed, even if their results are damaged. Returns None if
    the strategy has to replay its stages from the `first`.
    """
    if not (tallies := session.stored(first.plans)):
        return None
    session.as_stored(first.plans, 0)
    if marked := [index for index, tally in enumerate(tallies) if "progress" in tally.record]:
        index, progress = marked[-1], tallies[marked[-1]].record["progress"]
    else:
        assert first.progress is not None
        times = first.progress["times"]
        index, progress = len(tallies) - len(times), progress_without_pilots(tallies, times)
    # If that stage does not fit this call, the replay finds out why, and says so.
    with suppress(ValueError):
        if index and progress is not None:
            stage = next(strategy := start(progress))
            session.as_stored(stage.plans, index)
            session.skip_to(index)
            return strategy, stage
    return None
