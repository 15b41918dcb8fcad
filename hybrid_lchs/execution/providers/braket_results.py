"""Reads the results of Braket's tasks, always through the user's own session."""

import posixpath
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.execution.ledger import Order
from hybrid_lchs.execution.providers.faults import RequestError, call_client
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
from hybrid_lchs.experiment.outcomes import Histogram

_PHASES = {
    **dict.fromkeys(["CREATED", "QUEUED", "RUNNING", "CANCELLING"], Phase.WAITING),
    **dict.fromkeys(["FAILED", "CANCELLED"], Phase.FAILED),
    "COMPLETED": Phase.DONE,
}


def task_state(session: Any, order: Order) -> JobState:
    """Ask Braket for the state of an order's task."""
    task = call_client(session.get_quantum_task, order.id)
    status = entry(task, "status", str)
    phase = _PHASES.get(status, Phase.UNKNOWN)
    return JobState.reported(phase, status.lower(), task.get("failureReason"), task)


def task_rows(
    session: Any, order: Order, state: JobState, wires: Sequence[Sequence[int]]
) -> Sequence[Row]:
    """Fetch the rows of a task that has ended. A program set that failed may still have some."""
    from braket.aws import AwsQuantumTask
    from braket.tasks import GateModelQuantumTaskResult

    is_set, successful = len(wires) > 1, state.record.get("numSuccessfulShots")
    if state.phase is Phase.FAILED and (not is_set or successful == 0):
        return [Gap(state.description, final=True)] * len(wires)
    if is_set:
        return _program_set_rows(session, state, order.shots, wires)
    task = call_client(AwsQuantumTask, order.id, session, quiet=True)
    result = checked(call_client(task.result), GateModelQuantumTaskResult, "the task's result")
    if not order.shots:
        return [_exact_histogram(result.values, len(wires[0]))]
    counts = result.measurement_counts
    if not result.measurements_copied_from_device:
        frequencies = checked(result.measurement_probabilities, dict, "the table of frequencies")
        counts = as_counts(frequencies, successful or order.shots)
    return [_on_qubits(counts, result.measured_qubits, wires[0])]


def _program_set_rows(
    session: Any, state: JobState, shots: int, wires: Sequence[Sequence[int]]
) -> list[Row]:
    """Fetch the rows of a program set, which is a task of several circuits.

    A set consists of programs, and a program has one *executable*, our row, for each set of
    parameters. Each of those has a file of its own in S3. We read the files ourselves, since the
    SDK would use the default AWS profile, and give up at the first file that is missing.
    """
    from braket.task_result import ProgramSetTaskMetadata, ProgramSetTaskResult

    bucket, path = (entry(state.record, f"outputS3{name}", str) for name in ("Bucket", "Directory"))
    folder = _Folder(session, bucket, path)
    result = folder.part("results.json", ProgramSetTaskResult)
    if result.s3Location:
        folder = _Folder(session, *result.s3Location)
    metadata = folder.part(result.taskMetadata, ProgramSetTaskMetadata)
    sizes = [len(program.executables) for program in metadata.programMetadata]
    if sum(sizes) != len(wires) or len(sizes) != len(result.programResults):
        raise RequestError(
            f"it lists {sum(sizes)} executables in {len(result.programResults)} programs"
        )
    rows: list[Row] = []
    for program, size in zip(result.programResults, sizes, strict=True):
        own_wires = wires[len(rows) : len(rows) + size]
        found = or_gap(partial(_program_rows, folder, program, state, shots, own_wires))
        rows += [found] * size if isinstance(found, Gap) else found
    return rows


class _Folder(NamedTuple):
    """A folder of result files in S3, and the session that has access to it."""

    session: Any
    bucket: str
    path: str

    def part(self, part: Any, *schemas: type) -> Any:
        """Return a part of a result, given in place or by its file's name, if it fits a schema."""
        from braket.schema_common import BraketSchemaBase

        if isinstance(part, str):
            key = f"{self.path}/{part}"
            text = call_client(self.session.retrieve_s3_object_body, self.bucket, key)
            part = call_client(BraketSchemaBase.parse_raw_schema, text)
        if not isinstance(part, schemas):
            raise RequestError(f"it has a {type(part).__name__} for a {schemas[0].__name__}")
        return part


def _program_rows(
    folder: _Folder, program: Any, state: JobState, shots: int, wires: Sequence[Sequence[int]]
) -> list[Row]:
    """Return one program's rows, each in the place that its `inputsIndex` gives."""
    from braket import task_result as schemas

    executables = folder.part(program, schemas.ProgramResult).executableResults
    if isinstance(program, str):
        folder = folder._replace(path=posixpath.dirname(f"{folder.path}/{program}"))
    kinds = schemas.ProgramSetExecutableResult, schemas.ProgramSetExecutableFailure
    found, gap = {}, Gap("its result lacks a row")
    for listed in executables:
        if isinstance(executable := or_gap(partial(folder.part, listed, *kinds)), Gap):
            gap = executable
        elif executable.inputsIndex in found or not 0 <= executable.inputsIndex < len(wires):
            raise RequestError("its rows are misnumbered")
        else:
            found[executable.inputsIndex] = executable
    return [
        or_gap(partial(_executable_row, found[index], state, shots, read))
        if index in found
        else gap
        for index, read in enumerate(wires)
    ]


def _executable_row(executable: Any, state: JobState, shots: int, wires: Sequence[int]) -> Row:
    """Return the histogram of one circuit of a program set, or a final gap if it failed."""
    if (failure := getattr(executable, "failureMetadata", None)) is not None:
        return Gap(f"{state.description} ({failure.failureReason})", final=True)
    counts: Mapping[str, float]
    if executable.measurements:
        counts = Counter("".join(map(str, bits)) for bits in executable.measurements)
    else:
        frequencies = checked(executable.measurementProbabilities, dict, "the table of frequencies")
        counts = as_counts(frequencies, shots)
    return _on_qubits(counts, executable.measuredQubits, wires)


def _exact_histogram(values: Any, width: int) -> Histogram:
    """Return the probabilities of `width` wires, which are the first of a task's result values."""
    probabilities = np.ravel(values[0] if values else ())
    if len(probabilities) != 2**width or probabilities.dtype.kind not in "iuf":
        raise RequestError(f"it does not hold {2**width:,} probabilities")
    return Histogram(np.arange(2**width), probabilities.astype(float))


def _on_qubits(counts: Mapping[str, float], measured: Any, wires: Sequence[int]) -> Histogram:
    """Return the histogram on `wires`, from counts of bit strings on the `measured` qubits."""
    if not set(wires) <= set(measured or ()):
        raise RequestError(f"it measured the qubits {measured}, and not all of {list(wires)}")
    if any(len(bits) != len(measured) for bits in counts):
        raise RequestError(f"the outcomes are not {len(measured)} bits wide")
    return on_wires(counts, [measured.index(wire) for wire in wires])
