"""Reads IonQ's job records, and its results in each of their formats.

Each circuit of a job runs as a *child* job. The parent may also offer an *aggregate*, which is one
file with the probabilities of all its children.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from hybrid_lchs.execution.providers.faults import Kind, RequestError
from hybrid_lchs.execution.providers.replies import (
    Gap,
    JobState,
    Phase,
    Row,
    as_counts,
    checked,
    entry,
    on_wires,
    or_gap,
)

_PHASES = {
    **dict.fromkeys(["submitted", "ready", "started", "running"], Phase.WAITING),
    **dict.fromkeys(["failed", "canceled", "cancelled", "deleted"], Phase.FAILED),
    "completed": Phase.DONE,
}
_AGGREGATE = "ionq.result.probabilities-aggregate.json.v1"
# The entry that has a URL in place of an artifact. It holds probabilities, as in version 1.
_LEGACY = "probabilities"
# In order of preference. Counts come first, since they show how many shots ran.
_FORMATS = {
    f"ionq.result.{kind}.json.v{version}": (kind, version)
    for kind in ("histogram", "probabilities", "shots")
    for version in (2, 1)
} | {_LEGACY: ("probabilities", 1)}


def state_of(job: Mapping[str, Any]) -> JobState:
    """Return the state of a job, from its record."""
    status = entry(job, "status", str).lower()
    phase = _PHASES.get(status, Phase.UNKNOWN)
    return JobState.reported(phase, status, job.get("failure"), job)


class ResultReader:
    """Fetches the rows of one job, which asked for `shots` shots on `qubits` qubits.

    `get` returns the JSON at a path of the API.
    """

    def __init__(self, get: Callable[[str], Any], shots: int, qubits: int) -> None:
        self._get, self._shots, self._qubits = get, shots, qubits

    def rows(self, state: JobState, wires: Sequence[Sequence[int]]) -> list[Row]:
        """Return each circuit's histogram on its `wires`.

        The job's `child_job_ids` give the order, since the keys of a JSON object have none. A
        child that the aggregate lacks is asked itself, so a failed job keeps its finished rows.
        """
        job = state.record
        children = [checked(c, str, "a child's id") for c in entry(job, "child_job_ids", list, [])]
        if not children and (len(wires) == 1 or state.phase is Phase.FAILED):
            return [self._single(state, read) for read in wires]
        if len(set(children)) != len(wires):
            raise RequestError(f"it lists {len(set(children))} child jobs")
        aggregate = self._aggregate(job) if state.phase is Phase.DONE else {}
        rows = []
        for child, read in zip(children, wires, strict=True):
            row = or_gap(partial(self._histogram, job, _LEGACY, aggregate.get(child), read))
            rows.append(or_gap(partial(self._child, child, read)) if isinstance(row, Gap) else row)
        return rows

    def _aggregate(self, job: Mapping[str, Any]) -> Mapping[str, Any]:
        """Return the probabilities by child id, or nothing if they cannot be had."""
        for name in _offered(job, [_AGGREGATE, _LEGACY]):
            if isinstance(found := or_gap(partial(self._payload, job, name)), Mapping):
                return found
        return {}

    def _child(self, child: str, wires: Sequence[int]) -> Row:
        """Fetch the result of one child job."""
        return self._single(state_of(self._get(f"jobs/{child}")), wires)

    def _single(self, state: JobState, wires: Sequence[int]) -> Row:
        """Return the histogram of a job of one circuit, from the first format that can be read."""
        job = state.record
        if state.phase is not Phase.DONE:
            return Gap(state.description, final=state.phase is Phase.FAILED)
        names = list(_offered(job, list(_FORMATS)))
        others = [
            name for name in entry(job, "results", dict, {}) if name.startswith("ionq.result.")
        ]
        if not names and (others := list(_offered(job, others))):
            # The results are there, so to send the circuits again would be a waste.
            raise RequestError(
                f"this release cannot read the formats {', '.join(others)}. Upgrade hybrid_lchs",
                Kind.OTHER,
            )
        row: Row = Gap("it lists no result")
        for name in names:
            row = or_gap(partial(self._fetched, job, name, wires))
            if not isinstance(row, Gap):
                break
        return row

    def _fetched(self, job: Mapping[str, Any], name: str, wires: Sequence[int]) -> Row:
        """Download the job's result in the format `name`, and return its histogram on `wires`."""
        return self._histogram(job, name, self._payload(job, name), wires)

    def _payload(self, job: Mapping[str, Any], name: str) -> Any:
        """Download the job's result in the format `name`."""
        if name == _LEGACY:
            return self._get(entry(job, f"results/{name}/url", str))
        artifact = entry(job, f"results/{name}/id", str)
        return self._get(f"jobs/{entry(job, 'id', str)}/artifacts/{artifact}")

    def _histogram(
        self, job: Mapping[str, Any], name: str, payload: Any, wires: Sequence[int]
    ) -> Row:
        """Check a downloaded result in the format `name`, and return its histogram on `wires`."""
        kind, version = _FORMATS[name]
        if version == 1:
            width = max(self._qubits, entry(job, "stats/qubits", int, 0))
            amounts = _version_1_amounts(payload, kind, width)
        else:
            amounts = _version_2_amounts(payload, kind)
        if kind == "probabilities":
            amounts = as_counts(amounts, entry(job, "shots", int, 0) or self._shots)
        _warn_of_discarded_shots(job)
        return on_wires(amounts, wires)


def _version_1_amounts(payload: Any, kind: str, width: int) -> Mapping[str, float]:
    """Return each bit string's count or probability, from a result whose outcomes are numbers."""
    if kind == "shots":
        payload = Counter(map(str, checked(payload, list, "the result")))
    by_number = checked(payload, dict, "the result")
    return {_bits(number, width): amount for number, amount in by_number.items()}


def _version_2_amounts(payload: Any, kind: str) -> Mapping[str, float]:
    """Return each bit string's count or probability, from a result that lists qubit 0 first."""
    if kind != "shots":
        return entry(payload, f"{kind}/registers/output_all", dict)
    shots = (entry(shot, "registers/output_all", list) for shot in entry(payload, "shots", list))
    return Counter("".join(map(str, bits)) for bits in shots)


def _offered(job: Mapping[str, Any], names: Sequence[str]) -> Iterator[str]:
    """Yield those of the formats `names` in which the job has a result."""
    return (name for name in names if entry(job, "results", dict, {}).get(name))


def _bits(number: str, width: int) -> str:
    """Write an outcome as bits with qubit 0 first. IonQ's numbers have it as their lowest bit."""
    if not re.fullmatch("[0-9]{1,2000}", number) or int(number) >= 2**width:
        raise RequestError(f"{number[:60]} is no outcome of {width} qubits")
    return f"{int(number):0{width}b}"[::-1]


def _warn_of_discarded_shots(job: Mapping[str, Any]) -> None:
    if entry(job, "output/error_mitigation/symmetry_verification", dict, {}).get("applied"):
        warnings.warn(
            f"IonQ applied symmetry verification to the job {job.get('id')} unasked. It may "
            "discard shots, which makes the interval too narrow. Create the device with "
            "error_mitigation={'symmetry_verification': False}, and run afresh.",
            stacklevel=2,
        )
