"""What a provider says of a job: its state, and then a histogram or a gap for each row."""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from hybrid_lchs.algebra.paulis import masks
from hybrid_lchs.execution.providers.faults import Fault, Kind, attempt
from hybrid_lchs.execution.tally import Histogram

_T = TypeVar("_T")

# Providers round their frequencies. A sum further from 1 than this has lost outcomes.
_ROUNDING = 0.01


class Phase(Enum):
    """The providers' statuses, by what they call for. `FAILED` includes a cancelled job."""

    WAITING = auto()
    DONE = auto()
    FAILED = auto()
    UNKNOWN = auto()


class State(NamedTuple):
    """A job's phase, its status or failure in the provider's words, and the provider's record."""

    phase: Phase
    description: str
    record: Any

    @classmethod
    def reported(cls, phase: Phase, status: str, failure: Any, record: Any) -> "State":
        """Describe a job by its status, and a failed one also by the provider's reason, if any."""
        if phase is not Phase.FAILED:
            return cls(phase, status, record)
        reason = f" ({failure})" if failure else ""
        return cls(phase, f"it is {status}{reason}", record)


class Gap(NamedTuple):
    """A row without a usable result. It is `final` if the provider says that the row failed."""

    reason: str
    final: bool = False


Row: TypeAlias = Histogram | Gap


def or_gap(read: Callable[[], _T]) -> _T | Gap:
    """Read a result, and return a gap if it is missing or malformed. Other faults are raised."""
    found = attempt(read)
    if not isinstance(found, Fault):
        return found
    if found.kind not in (Kind.MISSING, Kind.MALFORMED):
        raise found.error
    return Gap(f"its result is {found.kind.name.lower()} ({found})")


def on_wires(counts: Mapping[str, float], places: Sequence[int]) -> Histogram:
    """Return the histogram of the bits at these `places` of each string.

    Raises:
        ValueError: if `counts` are not counts of bit strings of one width.
    """
    if len(set(map(len, counts))) != 1 or not set("".join(counts)) <= {"0", "1"}:
        raise ValueError("the outcomes are not bit strings of one width")
    if not all(0 <= count < np.inf for count in counts.values()):
        raise ValueError("a count is negative or not finite")
    kept: dict[str, float] = {}
    for bits, count in counts.items():
        part = "".join(bits[place] for place in places)
        kept[part] = kept.get(part, 0) + count
    outcomes = masks([int(bits, 2) for bits in kept], len(places))
    return Histogram(outcomes, np.array(list(kept.values())))


def as_counts(frequencies: Mapping[str, float], shots: int) -> dict[str, float]:
    """Scale frequencies to `shots`, without rounding them or sampling them again.

    Raises:
        ValueError: if they do not add up to 1, since the rest would be a biased sample.
    """
    if not abs((total := sum(frequencies.values())) - 1) <= _ROUNDING:
        raise ValueError(f"the frequencies add up to {total:.3g}")
    return {outcome: shots / total * share for outcome, share in frequencies.items()}
