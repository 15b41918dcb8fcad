"""What the device returned, keyed by circuit."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from hybrid_lchs.circuits.hadamard import Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.job import Record

WHOLE_SUM = Key(-1, -1, 0, 1)
"""Stands for all circuits at once, where a simulator summed the evolved states."""


class Outcome(NamedTuple):
    """One circuit's shots (0 for exact values), and `HadamardTests.moments` of them."""

    shots: int
    moments: Array


@dataclass(frozen=True)
class Source:
    """Where outcomes came from. `ideal` means known to be free of noise."""

    device: str
    method: str
    ideal: bool


@dataclass(eq=False)
class Ledger:
    """The outcomes of the job that has this `record`: the inside of a `Tally`."""

    record: Record
    outcomes: dict[Key, Outcome] = field(default_factory=dict)
    sources: set[Source] = field(default_factory=set)

    @property
    def shots(self) -> int:
        return sum(outcome.shots for outcome in self.outcomes.values())

    def add(self, outcomes: Mapping[Key, Outcome], source: Source) -> None:
        """A circuit keeps its first result, so that no shot counts twice."""
        self.sources.add(source)
        for key, outcome in outcomes.items():
            self.outcomes.setdefault(key, outcome)


class Tally:
    """What `hybrid_lchs.run` returns, for `hybrid_lchs.combine`."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger

    @property
    def circuits(self) -> int:
        """The number of circuits that have results."""
        return len(self._ledger.outcomes)

    @property
    def shots(self) -> int:
        """The number of shots spent on them."""
        return self._ledger.shots

    def __repr__(self) -> str:
        return f"Tally(circuits={self.circuits}, shots={self.shots})"


def ledger_of(name: str, tally: object) -> Ledger:
    if not isinstance(tally, Tally):
        raise InputError(f"{name} is a {type(tally).__name__}; give what hl.run returned.")
    return tally._ledger
