"""Running plans in rounds: adaptive shots, and topping up a stored run to a smaller precision."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.execution.job import Record
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.planning.rounds import (
    Round,
    require_cheaper_than_fresh,
    sizing_shots,
    with_mitigations,
    worst_case_shots,
)
from hybrid_lchs.results.measured import measured_in
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.results.pooling import pooled
from hybrid_lchs.results.recombination import recombine
from hybrid_lchs.results.sizing import Sizer
from hybrid_lchs.running.session import Session, Trial

# One round is sized to meet the precision, and one more follows in the rare case that it does not.
_MOST_ROUNDS = 2


class _Run:
    """One plan's rounds so far. `asked` is the plan of this call, and `plan` the stored one."""

    def __init__(self, asked: Plan, plan: Plan, is_adaptive: bool) -> None:
        self.asked, self.plan, self.precision = asked, plan.base, asked.design.precision
        self.is_adaptive, self.rounds = is_adaptive, list[Tally]()
        self._is_topped_up = self.precision < self.plan.design.precision * (1 - 1e-9)
        self._is_topped_up &= plan.design.gives_answers
        self.worst_case = self.plan.draws.shots if is_adaptive else None
        if self._is_topped_up:
            self.worst_case = worst_case_shots(self.plan.design, self.plan.draws, self.precision)

    @property
    def tally(self) -> Tally:
        first, *others = self.rounds
        precision = self.precision if self._is_topped_up else None
        return replace(first, others=tuple(others), aim=precision)

    def lacking(self) -> Array | None:
        """Return each term's shots in a further round, or None if there is no need of one."""
        if self.worst_case is None or not self.worst_case.any():
            return None
        plans = [self.plan.as_recorded(each.record, "", "") for each in self.rounds]
        counted = [each.draws.shots for each in plans if not (each.round and each.round.is_sizing)]
        have, wanted = sum(counted, 0 * self.worst_case), self.worst_case
        if have.sum() >= wanted.sum() or (counted and self.is_adaptive and self._is_precise()):
            return None
        if self.is_adaptive:
            seen = pooled(self.plan, self.tally, with_sizing=True)
            sizer = Sizer(seen.plan.design, seen.plan.draws, measured_in(*seen).combination)
            wanted = sizer.shots(self.precision, have, self.worst_case)
        # Every circuit runs in every round, so that each round is a plan like any other.
        extra = np.maximum(wanted - have, 1)
        if self._is_topped_up:
            total = self.tally.shots + with_mitigations(self.plan.design, extra)
            cause, limits = f"precision is {self.precision:g}", self.plan.design.options.limits
            limits.require_shots(total, cause, ["loosen precision"])
        return extra

    def _is_precise(self) -> bool:
        """Return whether the intervals meet the precision, but for what noise adds to them."""
        readings = (each.reading for each in recombine(self.plan, self.tally))
        return all(
            each.half_width - each.biases.get("noise", 0) <= self.precision for each in readings
        )

    def require_worthwhile(self, stored: Sequence[Tally]) -> None:
        """Refuse to top up the `stored` rounds, if this call's own plan would take fewer shots."""
        design = self.plan.design
        reached = min([design.precision, *filter(None, (each.precision for each in stored))])
        if not self._is_topped_up or reached <= self.precision or self.asked.round is not None:
            return
        assert self.worst_case is not None
        paid = sum(each.shots for each in stored)
        if self.is_adaptive:
            # Old and fresh circuits gain alike from their variance, so worst cases are compared.
            paid = with_mitigations(design, worst_case_shots(design, self.plan.draws, reached))
        extra = with_mitigations(design, self.worst_case) - paid
        require_cheaper_than_fresh(extra, self.asked.design.shots or 0, self.precision)


def in_rounds(
    session: Session,
    plans: Sequence[Plan],
    progress: Record | None = None,
    trial: Trial | None = None,
    is_whole_call: bool = False,
) -> list[Tally]:
    """Run the plans, with as many rounds as each needs, and return their tallies.

    Within a whole call, a question may ask for adaptive shots where the user has not.
    """
    adapts = [_is_adaptive(plan, is_whole_call) for plan in plans]
    first = [_first_round(plan) if own else plan for plan, own in zip(plans, adapts, strict=True)]
    stored = session.continuing(first)
    runs = [_Run(*each) for each in zip(plans, stored, adapts, strict=True)]
    for place, run in enumerate(runs):
        run.require_worthwhile(session.stored_for(place, len(runs)))
    for run, tally in zip(runs, session.run(first, progress, trial), strict=True):
        run.rounds.append(tally)
    number, allowed = 0, _MOST_ROUNDS
    while further := session.stored_rounds():
        _run_round(session, runs, further)
        number = further[0].number
        # A call that is repeated must not go on until its interval happens to be narrow enough.
        allowed -= any(each.precision == runs[each.place].precision for each in further)
    # A stage that a stored one follows was finished.
    for _ in range(0 if session.has_more_stored else allowed):
        lacking, number = {place: run.lacking() for place, run in enumerate(runs)}, number + 1
        further = [
            Round(shots, runs[place].precision, False, number, place)
            for place, shots in lacking.items()
            if shots is not None
        ]
        if not further:
            break
        _run_round(session, runs, further)
    return [run.tally for run in runs]


def _is_adaptive(plan: Plan, is_whole_call: bool) -> bool:
    shots, question = plan.design.options.shots, plan.design.budget.question
    by_default = shots == "auto" and is_whole_call and question.needs_adaptive_shots
    return plan.design.gives_answers and (shots == "adaptive" or by_default)


def _first_round(plan: Plan) -> Plan:
    shots = sizing_shots(plan.design, plan.draws)
    return plan if shots is None else plan.in_round(Round(shots, plan.design.precision, True))


def _run_round(session: Session, runs: Sequence[_Run], rounds: Sequence[Round]) -> None:
    tallies = session.run([runs[each.place].plan.in_round(each) for each in rounds])
    for each, tally in zip(rounds, tallies, strict=True):
        runs[each.place].rounds.append(tally)
