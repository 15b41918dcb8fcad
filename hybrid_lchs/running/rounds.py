"""Running experiments in rounds: for adaptive shots, and to top up a stored run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.common.log import logged
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.experiment.experiment import Experiment, Holder, Record
from hybrid_lchs.experiment.rounds import require_cheaper_than_fresh, sizing_shots, worst_case_shots
from hybrid_lchs.experiment.weights import Round
from hybrid_lchs.results.recombination import recombined
from hybrid_lchs.results.run import Run, pooled
from hybrid_lchs.results.sizing import Sizer
from hybrid_lchs.running.session import Session
from hybrid_lchs.running.tasks import Task
from hybrid_lchs.storage.records import as_recorded

# One round is sized to meet the precision, and one more follows in the rare case that it does not.
_MOST_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class _Rounds:
    """One experiment's rounds so far, which are to reach the precision of `task`."""

    task: Task
    experiment: Experiment
    is_adaptive: bool
    tallies: tuple[Tally, ...] = ()

    @property
    def is_topped_up(self) -> bool:
        """Whether the task asks for a smaller precision than the experiment was planned for."""
        is_smaller = self.task.precision < self.experiment.precision * (1 - 1e-9)
        return is_smaller and self.experiment.gives_answers

    @property
    def worst_case(self) -> Array:
        """Each term's total shots that meet the precision, whatever the outcomes."""
        if self.is_topped_up:
            return worst_case_shots(self.experiment, self.task.precision)
        return self.experiment.draws.shots

    def pooled(self, with_sizing: bool = False) -> Run:
        first, *others = self.tallies
        aim = self.task.precision if self.is_topped_up else None
        return pooled(self.experiment, replace(first, others=tuple(others), aim=aim), with_sizing)

    def lacking(self) -> Array | None:
        """Return each term's shots in a further round, or None if there is no need of one."""
        if not (self.is_adaptive or self.is_topped_up) or not (wanted := self.worst_case).any():
            return None
        rounds = [as_recorded(self.experiment, each.record, Holder()) for each in self.tallies]
        counted = [each.draws.shots for each in rounds if not (each.round and each.round.is_sizing)]
        have, precision = sum(counted, 0 * wanted), self.task.precision
        if have.sum() >= wanted.sum() or (counted and self.is_adaptive and self._is_precise()):
            return None
        if self.is_adaptive:
            wanted = Sizer(self.pooled(with_sizing=True)).shots(precision, have, wanted)
        # Every circuit runs in every round, so that each round is an experiment like any other.
        extra = np.maximum(wanted - have, 1)
        self.require_shots(self.experiment.total_for(extra))
        return extra

    def require_shots(self, extra: int) -> None:
        """Refuse so many more shots, if they pass a limit that the plan has not checked."""
        total = self.task.spent + sum(each.shots for each in self.tallies) + extra
        cause = f"precision is {self.task.precision:g}"
        if self.is_topped_up:
            self.experiment.purpose.limits.require_shots(total, cause, ["loosen precision"])
        cause += f", and the pilots for its size spent {self.task.spent:,}"
        Limits(self.task.max_shots).require_shots(total, cause, ["loosen precision"])

    def require_worthwhile(self, stored: Sequence[Tally]) -> None:
        """Refuse to top up the `stored` rounds, if a fresh plan would take fewer shots."""
        experiment, precision = self.experiment, self.task.precision
        reached = min([experiment.precision, *filter(None, (each.precision for each in stored))])
        if not self.is_topped_up or reached <= precision:
            return
        needed, fresh = experiment.total_for(self.worst_case), self.task.planned()
        paid = sum(each.shots for each in stored)
        if self.is_adaptive:
            # Old and fresh circuits gain alike from their variance, so worst cases are compared.
            paid = experiment.total_for(worst_case_shots(experiment, reached))
        # A plan that was refined has made this comparison itself.
        if fresh.round is None:
            require_cheaper_than_fresh(needed - paid, fresh.shots or 0, precision)

    def _is_precise(self) -> bool:
        """Return whether the intervals meet the precision, without their allowance for noise."""
        run = self.pooled()
        readings = (recombined(run, index).reading for index in range(len(run.experiment.answers)))
        return all(
            each.half_width - each.biases.get("noise", 0) <= self.task.precision
            for each in readings
        )


def in_rounds(
    session: Session, tasks: Sequence[Task], progress: Record | None, is_whole_call: bool
) -> list[Run]:
    """Run the tasks, with as many rounds as each needs, and return their runs.

    A whole call plans and runs at once. Its shots may be adaptive where the user has not said so.
    Any other call runs a given plan, whose trial then tests the device.
    """
    number = session.done
    if session.has_more_stored:
        first = session.restored(tasks)
    else:
        first = [_first_round(task.planned(), is_whole_call) for task in tasks]
    every = [
        _Rounds(task, each.base, _is_adaptive(each, is_whole_call))
        for task, each in zip(tasks, first, strict=True)
    ]
    for place, rounds in enumerate(every):
        rounds.require_worthwhile(session.stored_for(place, len(every)))
        if not session.has_more_stored:
            rounds.require_shots(first[place].shots or 0)
    with logged("Running the circuits"):
        tallies = session.run(first, progress, tries=not is_whole_call)
        every = [replace(each, tallies=(own,)) for each, own in zip(every, tallies, strict=True)]
        every = _with_further_rounds(session, every)
    return [replace(each.pooled(), number=number + place) for place, each in enumerate(every)]


def _with_further_rounds(session: Session, every: list[_Rounds]) -> list[_Rounds]:
    """Finish any further rounds that are stored, and then run those that are still lacking."""
    number, allowed = 0, _MOST_ROUNDS
    while further := session.stored_rounds():
        every, number = _with_round(session, every, further), further[0].number
        # A call that is repeated must not go on until its interval happens to be narrow enough.
        allowed -= any(each.precision == every[each.place].task.precision for each in further)
    # A stage that a stored one follows was finished.
    for _ in range(0 if session.has_more_stored else allowed):
        number += 1
        further = [
            Round(shots, each.task.precision, False, number, place)
            for place, each in enumerate(every)
            if (shots := each.lacking()) is not None
        ]
        if not further:
            break
        every = _with_round(session, every, further)
    return every


def _with_round(session: Session, every: list[_Rounds], further: Sequence[Round]) -> list[_Rounds]:
    experiments = [every[each.place].experiment.in_round(each) for each in further]
    if session.has_more_stored:
        experiments = session.restored(list(map(Task.of, experiments)))
    new = {each.place: (own,) for each, own in zip(further, session.run(experiments), strict=True)}
    return [replace(each, tallies=each.tallies + new.get(n, ())) for n, each in enumerate(every)]


def _is_adaptive(experiment: Experiment, is_whole_call: bool) -> bool:
    purpose = experiment.purpose
    by_default = purpose.shots == "auto" and is_whole_call and purpose.prefers_adaptive
    return experiment.gives_answers and (purpose.shots == "adaptive" or by_default)


def _first_round(experiment: Experiment, is_whole_call: bool) -> Experiment:
    """Return the round that measures the variance, where one pays, and else the experiment."""
    shots = sizing_shots(experiment) if _is_adaptive(experiment, is_whole_call) else None
    if shots is None:
        return experiment
    return experiment.in_round(Round(shots, experiment.precision, is_sizing=True))
