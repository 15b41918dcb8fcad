"""Reads the results of Braket's tasks, always through the user's own session."""

import posixpath
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hybrid_lchs.execution.providers.replies import (
    Gap,
    Phase,
    Row,
    State,
    as_counts,
    on_wires,
    or_gap,
)
from hybrid_lchs.execution.tally import Histogram, Order

_PHASES = {
    **dict.fromkeys(["CREATED", "QUEUED", "RUNNING", "CANCELLING"], Phase.WAITING),
    **dict.fromkeys(["FAILED", "CANCELLED"], Phase.FAILED),
    "COMPLETED": Phase.DONE,
}


def task_state(session: Any, order: Order) -> State:
    """Ask Braket for the state of an order's task."""
    task = session.get_quantum_task(order.id)
    phase, status = _PHASES.get(task["status"], Phase.UNKNOWN), task["status"].lower()
    return State.reported(phase, status, task.get("failureReason"), task)


def task_rows(
    session: Any, order: Order, state: State, wires: Sequence[Sequence[int]]
) -> Sequence[Row]:
    """Fetch the rows of a task that has ended. A program set that failed may still have some."""
    from braket.aws import AwsQuantumTask

    is_set, successful = len(wires) > 1, state.record.get("numSuccessfulShots")
    if state.phase is Phase.FAILED and (not is_set or successful == 0):
        return [Gap(state.description, final=True)] * len(wires)
    if is_set:
        return _ProgramSet(session, state, order.shots).rows(wires)
    result = AwsQuantumTask(order.id, session, quiet=True).result()
    if not order.shots:
        probabilities = np.reshape(np.array(result.values[0], dtype=float), 2 ** len(wires[0]))
        return [Histogram(np.arange(len(probabilities)), probabilities)]
    counts = result.measurement_counts
    if not result.measurements_copied_from_device:
        counts = as_counts(result.measurement_probabilities, successful or order.shots)
    return [_on_qubits(counts, result.measured_qubits, wires[0])]


class _ProgramSet:
    """Reads a program set's files one by one.

    The SDK would read them with the default AWS profile, and give up at the first that is missing.
    """

    def __init__(self, session: Any, state: State, shots: int) -> None:
        self._session, self._state, self._shots = session, state, shots
        self._bucket = state.record["outputS3Bucket"]

    def rows(self, wires: Sequence[Sequence[int]]) -> list[Row]:
        folder = self._state.record["outputS3Directory"]
        result = self._part(folder, "results.json")
        self._bucket, folder = result.s3Location or (self._bucket, folder)
        sizes = [
            len(p.executables) for p in self._part(folder, result.taskMetadata).programMetadata
        ]
        if sum(sizes) != len(wires):
            raise ValueError(f"it lists {sum(sizes)} executables")
        rows: list[Row] = []
        for program, size in zip(result.programResults, sizes, strict=True):
            found = or_gap(partial(self._program, folder, program, wires[len(rows) :][:size]))
            rows += [found] * size if isinstance(found, Gap) else found
        return rows

    def _program(self, folder: str, program: Any, wires: Sequence[Sequence[int]]) -> list[Row]:
        """Return one program's rows, each in the place that its `inputsIndex` gives."""
        executables = self._part(folder, program).executableResults
        if isinstance(program, str):
            folder = posixpath.dirname(f"{folder}/{program}")
        found, gap = {}, Gap("its result lacks a row")
        for entry in executables:
            if isinstance(executable := or_gap(partial(self._part, folder, entry)), Gap):
                gap = executable
            elif executable.inputsIndex in found or not 0 <= executable.inputsIndex < len(wires):
                raise ValueError("its rows are misnumbered")
            else:
                found[executable.inputsIndex] = executable
        return [
            or_gap(partial(self._row, found[index], read)) if index in found else gap
            for index, read in enumerate(wires)
        ]

    def _row(self, executable: Any, wires: Sequence[int]) -> Row:
        from braket.tasks.measurement_utils import measurement_counts_from_measurements

        if (failure := getattr(executable, "failureMetadata", None)) is not None:
            return Gap(f"{self._state.description} ({failure.failureReason})", final=True)
        if executable.measurements:
            counts = measurement_counts_from_measurements(np.array(executable.measurements))
        else:
            counts = as_counts(executable.measurementProbabilities, self._shots)
        return _on_qubits(counts, executable.measuredQubits, wires)

    def _part(self, folder: str, part: Any) -> Any:
        """Return a part of the result, which is either in place or the name of a file."""
        from braket.schema_common import BraketSchemaBase

        if not isinstance(part, str):
            return part
        text = self._session.retrieve_s3_object_body(self._bucket, f"{folder}/{part}")
        return BraketSchemaBase.parse_raw_schema(text)


def _on_qubits(counts: Any, measured: Sequence[int], wires: Sequence[int]) -> Histogram:
    if any(len(bits) != len(measured) for bits in counts):
        raise ValueError(f"the outcomes are not {len(measured)} bits wide")
    return on_wires(counts, [measured.index(wire) for wire in wires])
