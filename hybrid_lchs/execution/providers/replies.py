"""What a provider says of a job, and the checks that its replies have the expected form.

A job first has a state. Once it has ended, each of its rows has a histogram, or else a *gap*, which
says why there is no usable result.
"""

from collections.abc import Callable, Mapping, Sequence
from enum import Enum, auto
from numbers import Real
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from hybrid_lchs.algebra.paulis import masks
from hybrid_lchs.execution.providers.faults import Kind, RequestError
from hybrid_lchs.experiment.outcomes import Histogram

_T = TypeVar("_T")

# Providers round their frequencies. A sum further from 1 than this has lost outcomes.
_ROUNDING = 0.01


class Phase(Enum):
    """How far a job has come, in words common to all providers. A cancelled job has `FAILED`."""

    WAITING = auto()
    DONE = auto()
    FAILED = auto()
    UNKNOWN = auto()


class JobState(NamedTuple):
    """The state of a job.

    Attributes:
        phase: how far it has come.
        description: its status or its failure, in the provider's words.
        record: the provider's whole reply, or the client's handle of the job.
    """

    phase: Phase
    description: str
    record: Any

    @classmethod
    def reported(cls, phase: Phase, status: str, failure: Any, record: Any) -> "JobState":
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
    try:
        return read()
    except RequestError as error:
        if error.kind not in (Kind.MISSING, Kind.MALFORMED):
            raise
        return Gap(f"its result is {error.kind.name.lower()} ({error})")


def checked(value: Any, kind: type[_T], what: str) -> _T:
    """Return a part of a reply if it has the type `kind`. The error calls that part `what`."""
    if not isinstance(value, kind):
        raise RequestError(f"{what} is {repr(value)[:60]}, and not a {kind.__name__}")
    return value


def entry(record: Any, path: str, kind: type[_T], default: _T | None = None) -> _T:
    """Return the entry of a JSON reply at a `path` such as "stats/qubits", after checking its type.

    With a `default` the entry is optional, and may also be null, false or empty.
    """
    value = checked(record, dict, "the reply")
    name, _, rest = path.partition("/")
    if default is not None and not value.get(name):
        return default
    if value.get(name) is None:
        raise RequestError(f"the reply has no {name!r}")
    if rest:
        return entry(value[name], rest, kind, default)
    return checked(value[name], kind, f"the reply's {name!r}")


def on_wires(counts: Mapping[str, float], places: Sequence[int]) -> Histogram:
    """Return the histogram of the bits at these `places` of each bit string in `counts`.

    Raises:
        RequestError: if `counts` are not counts of bit strings of one width that has those places.
    """
    _require_amounts(counts)
    if len(set(map(len, counts))) != 1 or not set("".join(counts)) <= {"0", "1"}:
        raise RequestError("the outcomes are not bit strings of one width")
    if max(places, default=-1) >= len(next(iter(counts))):
        raise RequestError("the outcomes have too few bits")
    kept: dict[str, float] = {}
    for bits, count in counts.items():
        part = "".join(bits[place] for place in places)
        kept[part] = kept.get(part, 0) + count
    outcomes = masks([int(bits, 2) for bits in kept], len(places))
    return Histogram(outcomes, np.array(list(kept.values())))


def as_counts(frequencies: Mapping[str, float], shots: int) -> dict[str, float]:
    """Scale frequencies to `shots`, without rounding them or sampling them again.

    Raises:
        RequestError: if they do not add up to 1, since the rest would be a biased sample.
    """
    _require_amounts(frequencies)
    if not abs((total := sum(frequencies.values())) - 1) <= _ROUNDING:
        raise RequestError(f"the frequencies add up to {total:.3g}")
    return {outcome: shots / total * share for outcome, share in frequencies.items()}


def _require_amounts(amounts: Mapping[str, float]) -> None:
    """Refuse counts or frequencies that are not all finite numbers of at least 0."""
    if not all(isinstance(each, Real) and 0 <= each < np.inf for each in amounts.values()):
        raise RequestError("a count is negative or not a finite number")
