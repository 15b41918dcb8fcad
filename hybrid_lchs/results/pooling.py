"""The rounds and runs in a tally, checked and pooled into one outcome for each circuit."""

import os
from contextlib import closing
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hybrid_lchs.circuits.hadamard import Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.tally import WHOLE_SUM, Outcome, Tally
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.storage.checkpoint import Checkpoint

_FINISH = (
    "Finish it with hl.run(plan, device, resume=tally), or for a checkpoint by repeating the call "
    "that wrote it."
)


class Pooled(NamedTuple):
    """The outcomes that enter a value, and the plan that has their shots."""

    plan: Plan
    outcomes: dict[Key, Outcome]


def pooled(plan: Plan, tally: Tally, with_sizing: bool = False) -> Pooled:
    """Pool a tally's rounds. An incomplete one is refused, as it would be biased.

    Rounds that only sized the others are left out, unless `with_sizing`.
    """
    # A first echo measures the device, and so serves a call at any precision.
    may_be_looser = plan.design.is_echo or (tally.precision or np.inf) <= plan.design.precision
    recorded = plan.as_recorded(tally.record, "The tally", "run this plan", may_be_looser)
    outcomes: dict[Key, Outcome] = {}
    shots: list[Array] = []
    for part in tally.parts:
        own = recorded.as_recorded(part.record, "The tally", "run this plan")
        if WHOLE_SUM in part.outcomes:
            return Pooled(own, part.outcomes)
        _require_complete(own, part)
        if with_sizing or not (own.round and own.round.is_sizing):
            shots.append(own.draws.shots)
            for key, outcome in part.outcomes.items():
                outcomes[key] = outcomes[key].pooled(outcome) if key in outcomes else outcome
    if not shots:
        raise InputError(f"The tally holds only the round that measures the variance. {_FINISH}")
    precision = min(plan.design.precision, tally.precision or np.inf)
    if len(tally.parts) == 1 and recorded.design.precision <= precision:
        return Pooled(recorded, outcomes)
    return Pooled(recorded.with_shots(np.sum(shots, axis=0), precision), outcomes)


def tally_in(path: str | os.PathLike[str], plan: Plan) -> Tally:
    """Return a plan's results in a checkpoint, which may hold those of other plans too."""
    if not Path(path).expanduser().is_file():
        raise InputError(f"There is no checkpoint {os.fspath(path)}. Give one, or a tally.")
    with closing(Checkpoint(path, may_write=False)) as checkpoint:
        tallies, _ = checkpoint.read({})
    for first, count in checkpoint.stages.items():
        for place, tally in enumerate(tallies[first : first + count]):
            if not tally.is_further_round() and _is_run_of(plan, tally):
                further = takewhile(Tally.is_further_round, tallies[first + count :])
                own = (each for each in further if each.record["round"]["place"] == place)
                return replace(tally, others=tuple(own))
    raise InputError(
        f"{checkpoint.name} holds no run of this plan: the problem, observable, time, options or "
        "seed differ. Give hl.plan the arguments of the original call. No plan matches a ratio "
        "that pilots sized, so a ratio's run can be read only if it was given norm_squared."
    )


def _is_run_of(plan: Plan, tally: Tally) -> bool:
    try:
        plan.as_recorded(tally.record, "", "", may_be_looser=True)
    except InputError:
        return False
    return True


def _require_complete(plan: Plan, tally: Tally) -> None:
    job = plan.job
    if (found := sum(key in tally.outcomes for key, _ in job.runs())) < job.circuits:
        raise InputError(
            f"The tally holds {found:,} of the plan's {job.circuits:,} circuits, and a part "
            f"would give a biased estimate. {_FINISH}"
        )
