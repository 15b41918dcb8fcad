"""Amazon Braket: the local simulator, and the devices in its cloud."""

import copy
import math
import os
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hybrid_lchs.circuits.hadamard import HadamardTests
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.job import Runs
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.providers.binding import Compiled, Template, side_by_side
from hybrid_lchs.execution.providers.provider import Provider, internal, short_name, state_bytes
from hybrid_lchs.execution.providers.service import BINDING_COST, Reply, Service, on_wires
from hybrid_lchs.execution.readout import sampled
from hybrid_lchs.execution.tally import Histogram, Order

_PROGRAM, _PROGRAM_SET = "braket.ir.openqasm.program", "braket.ir.openqasm.program_set"
_GATES = {"rx", "ry", "rz", "cnot"}
_ENDED = ("COMPLETED", "FAILED", "CANCELLED")
# Our own limit, which keeps a program set's upload to a few megabytes.
_GATES_PER_TASK = 1_000_000


class BraketLocal(Provider):
    """It takes no seed, so when we open it, the shots are drawn from its exact probabilities."""

    names = ("braket.local.qubit",)

    @classmethod
    def local_bytes(cls, name: str, qubits: int) -> float:
        return state_bytes(qubits)

    def pieces(self, tests: HadamardTests, shots: int) -> list[int]:
        return [shots] if self.needs.by_name else super().pieces(tests, shots)

    def histograms(self, tests: HadamardTests, runs: Runs) -> Iterable[Histogram]:
        if not self.needs.by_name:
            return super().histograms(tests, runs)
        exact = super().histograms(tests, [(key, 0) for key, _ in runs])
        rng = np.random.default_rng(self._seed)
        return (sampled(p.amounts, shots, rng) for p, (_, shots) in zip(exact, runs, strict=True))

    def _own_noise(self) -> Any:
        return _noise_of(self.device)

    def _is_noiseless(self) -> bool:
        return not self._own_noise()


class BraketAws(Service):
    """A job is one task: a program set where the device takes those, and else one circuit."""

    @classmethod
    def serves(cls, device: Any) -> bool:
        return short_name(device) == "braket.aws.qubit"

    @property
    def label(self) -> str:
        return f"braket.aws.qubit ({self._remote.arn})"

    @property
    def is_queued(self) -> bool:
        """Exact values, noise and verbatim boxes need the plugin's own translation."""
        special = self._own_noise() or internal(self.device, "_verbatim") or self.needs.exact
        return not special and self.needs.noise is None

    @property
    def patience(self) -> float:
        return float(internal(self.device, "_poll_timeout_seconds"))

    @cached_property
    def quota(self) -> Quota:
        least, most = self._shot_range()
        if (sets := self._remote.properties.action.get(_PROGRAM_SET)) is None:
            return Quota(least, most)
        return Quota(
            least,
            most,
            rows=max(sets.maximumExecutables, 1),
            total_shots=max(sets.maximumTotalShots, least),
            total_gates=_GATES_PER_TASK,
            row_cost=BINDING_COST,
        )

    def check(self) -> None:
        super().check()
        properties, is_qpu = self._remote.properties, self._remote.type == "QPU"
        if properties.paradigm.qubitCount < self.needs.qubits:
            raise InputError(
                f"{self.label} has {properties.paradigm.qubitCount} qubits, but the circuits need "
                f"{self.needs.qubits}, counting the ancilla. Use a larger device."
            )
        if self.needs.exact and properties.service.shotsRange[0] + is_qpu:
            raise InputError(
                f"shots=None needs exact values, but {self.label} only samples. Give shots."
            )
        missing = _GATES - {
            name.lower() for name in properties.action[_PROGRAM].supportedOperations
        }
        if missing and self.is_queued:
            raise InputError(
                f"{self.label} lacks the gates {', '.join(sorted(missing))}. Use a device that has "
                "them, or compile the circuits of hl.export_qasm yourself."
            )
        wiring = getattr(properties.paradigm, "connectivity", None)
        rewires = not (
            self._options.get("disable_qubit_rewiring") or internal(self.device, "_verbatim")
        )
        if self.needs.mitigated and rewires and wiring is not None and not wiring.fullyConnected:
            raise InputError(
                f"{self.label} picks its physical qubits for each circuit, so a calibration might "
                "measure other qubits than the run. Leave mitigate_readout off, or use a fully "
                "connected device."
            )
        if is_qpu:
            self._warn_of_compiler()

    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        from braket.program_sets import CircuitBinding, ProgramSet

        programs = [
            CircuitBinding(program, _inputs(values.T)) if values.size else program
            for program, values in side_by_side(circuits)
        ]
        if len(circuits) > 1:
            task, inputs = ProgramSet(programs, shots_per_executable=order.shots), None
        else:
            task, inputs = circuits[0].program, _inputs(circuits[0].values)
        remote = copy.copy(self._remote)
        vars(remote)["_aws_session"] = _WithToken(self._remote.aws_session, order.tag)
        folder, shots = internal(self.device, "_s3_folder"), order.shots * len(circuits)
        return str(remote.run(task, folder, shots, inputs=inputs, **self._options).id)

    def recover(self, order: Order, circuits: Sequence[Compiled]) -> str | None:
        """Braket answers a repeated token with the task that it made the first time."""
        from botocore.exceptions import ClientError

        try:
            return order.id or self.submit(order, circuits)
        except ClientError as error:
            if error.response["Error"]["Code"] == "ValidationException":
                return None  # So it was refused then, too.
            raise

    def reply(self, order: Order, wires: Sequence[Sequence[int]]) -> Reply | None:
        from braket.aws import AwsQuantumTask

        task = AwsQuantumTask(order.id, self._remote.aws_session, quiet=True)
        metadata = task.metadata()
        if (status := metadata["status"]) not in _ENDED:
            return None
        failure = metadata.get("failureReason") or f"it is {status.lower()}"
        # A program set that failed still has the results of its other rows.
        if status == "CANCELLED" or (result := task.result()) is None:
            return Reply(failure=failure)
        if hasattr(result, "entries"):
            rows = [entry for program in result.entries for entry in program.entries]
            counts = [getattr(row, "counts", None) for row in rows]
        else:
            rows, counts = [result], [result.measurement_counts]
        found = [
            on_wires(each, [row.measured_qubits.index(wire) for wire in read]) if each else None
            for row, each, read in zip(rows, counts, wires, strict=True)
        ]
        return Reply(found, failure)

    @property
    def _remote(self) -> Any:
        return internal(self.device, "_device")

    @property
    def _options(self) -> dict[str, Any]:
        return dict(internal(self.device, "_run_kwargs"))

    def _shot_range(self) -> tuple[int, int]:
        properties = self._remote.properties
        least, most = properties.service.shotsRange
        in_context = os.environ.get("AMZN_BRAKET_RESERVATION_DEVICE_ARN") == self._remote.arn
        if in_context or self._options.get("reservation_arn"):
            least, most = properties.service.reservationShotsRange or (least, most)
        if "errorMitigation" in str(self._options.get("device_parameters")):
            schemes = getattr(properties.provider, "errorMitigation", None) or {}
            least = max([least, *(scheme.minimumShots for scheme in schemes.values())])
        # A set of two rows must reach the least total.
        sets = properties.action.get(_PROGRAM_SET)
        return max(least, math.ceil((getattr(sets, "minimumTotalShots", None) or 1) / 2)), most

    def _program(self, template: Template) -> Any:
        from braket.circuits import Circuit, FreeParameter

        circuit = Circuit()
        # A wire that no gate touches would not be measured.
        touched = {wire for gate in template.gates for wire in gate.wires}
        for wire in sorted({*range(self.needs.qubits)} - touched):
            circuit.rz(wire, 0.0)
        parameters = [FreeParameter(f"p{index}") for index in range(template.parameters)]
        for name, wires, angle in template.gates_with(parameters):
            getattr(circuit, name.lower())(*wires, *[angle] * (name != "CNOT"))
        return circuit

    def _own_noise(self) -> Any:
        return _noise_of(self.device)


class _WithToken:
    """A session that names the task it creates. The SDK itself takes a random name."""

    def __init__(self, session: Any, token: str) -> None:
        self._session, self._token = session, token

    def __getattr__(self, name: str) -> Any:
        return getattr(self._session, name)

    def create_quantum_task(self, **request: Any) -> Any:
        return self._session.create_quantum_task(**request, clientToken=self._token)


def _inputs(values: Any) -> dict[str, Any]:
    return {f"p{index}": value for index, value in enumerate(values.tolist())}


def _noise_of(device: Any) -> str:
    model = internal(device, "_noise_model")
    return "" if model is None else str(model)
