"""What the device returned, keyed by circuit."""

from collections.abc import Mapping
from typing import NamedTuple

from hybrid_lchs.arrays import Array
from hybrid_lchs.circuits.hadamard import Key
from hybrid_lchs.errors import InputError
from hybrid_lchs.planning.plan import Plan

WHOLE_SUM = Key(-1, -1, 0, 1)
"""Stands for all circuits at once, where a simulator summed the evolved states."""


class Outcome(NamedTuple):
    """One circuit's shots (0 for exact values), and `HadamardTests.moments` of them."""

    shots: int
    moments: Array


class Source(NamedTuple):
    """Where outcomes came from. `ideal` means known to be free of noise."""

    device: str
    method: str
    ideal: bool


class Tally:
    """What `hybrid_lchs.run` returns, for `hybrid_lchs.combine`."""

    def __init__(self, plan: Plan) -> None:
        self._record = plan._record
        self._outcomes: dict[Key, Outcome] = {}
        self._sources: set[Source] = set()

    @property
    def circuits(self) -> int:
        """The number of circuits that have results."""
        return len(self._outcomes)

    @property
    def shots(self) -> int:
        """The number of shots spent on them."""
        return sum(outcome.shots for outcome in self._outcomes.values())

    def __repr__(self) -> str:
        return f"Tally(circuits={self.circuits}, shots={self.shots})"

    def _add(self, outcomes: Mapping[Key, Outcome], source: Source) -> None:
        """A circuit keeps its first result, so that no shot counts twice."""
        self._sources.add(source)
        for key, outcome in outcomes.items():
            self._outcomes.setdefault(key, outcome)


def checked_plan(plan: object) -> Plan:
    if not isinstance(plan, Plan):
        raise InputError(f"plan is a {type(plan).__name__}; make one with hl.plan(...).")
    return plan


def plan_of(plan: Plan, tally: object, name: str) -> Plan:
    if not isinstance(tally, Tally):
        raise InputError(f"{name} is a {type(tally).__name__}; give what hl.run returned.")
    return plan._as_recorded(tally._record, "The tally", "run this plan")
