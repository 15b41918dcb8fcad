"""The devices in Amazon Braket's cloud: which of their settings reach a job, and how we send one.

Braket calls a job a *task*. A task holds one circuit, or a *program set* of several.
"""

import copy
import math
import os
import warnings
from collections.abc import Sequence
from functools import cached_property
from statistics import fmean
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution import noise
from hybrid_lchs.execution.forecast import Forecast, surviving
from hybrid_lchs.execution.ledger import Ledger, Order
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.providers.binding import Compiled, Template, side_by_side
from hybrid_lchs.execution.providers.braket_local import noise_of
from hybrid_lchs.execution.providers.braket_results import task_rows, task_state
from hybrid_lchs.execution.providers.faults import RequestError, call_client, code_and_status
from hybrid_lchs.execution.providers.provider import internal, short_name
from hybrid_lchs.execution.providers.replies import JobState, Row, checked
from hybrid_lchs.execution.providers.service import BINDING_COST, Service
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.weights import Runs

_PROGRAM = "braket.ir.openqasm.program"
_GATES = {"rx", "ry", "rz", "cnot"}

_PROGRAM_SET = "braket.ir.openqasm.program_set"
# Our own limit, which keeps a program set's upload to a few megabytes.
_GATES_PER_TASK = 1_000_000
# The SDK leaves these out of a program set.
_SINGLE_TASKS_ONLY = ("device_parameters", "disable_qubit_rewiring")
_PASSED_ON = {
    *_SINGLE_TASKS_ONLY,
    *("tags", "reservation_arn", "gate_definitions", "experimental_capabilities"),
    *("quiet", "logger"),
}


class BraketAws(Service):
    """Sends each job as one task: a program set where that is possible, and else one circuit."""

    @classmethod
    def serves(cls, device: Any) -> bool:
        return short_name(device) == "braket.aws.qubit"

    @property
    def label(self) -> str:
        return f"braket.aws.qubit ({self._remote.arn})"

    @property
    def patience(self) -> float:
        return float(internal(self.device, "_poll_timeout_seconds"))

    @property
    def most_in_flight(self) -> int:
        most = super().most_in_flight
        return min(internal(self.device, "_max_parallel") or most, most)

    @cached_property
    def quota(self) -> Quota:
        return _task_quota(self._remote, self._options, self.needs.exact)

    def check(self) -> None:
        super().check()
        _require_passed_on(self._remote.arn, self._options)
        properties, is_qpu = self._remote.properties, self._remote.type == "QPU"
        if properties.paradigm.qubitCount < self.needs.qubits:
            raise InputError(
                f"{self.label} has {properties.paradigm.qubitCount} qubits, but the circuits need "
                f"{self.needs.qubits}, counting the ancilla. Use a larger device."
            )
        if self.needs.exact and (is_qpu or properties.service.shotsRange[0] > 0):
            raise InputError(
                f"shots=None needs exact values, but {self.label} only samples. Give shots."
            )
        missing = _GATES - {
            name.lower() for name in properties.action[_PROGRAM].supportedOperations
        }
        if missing and not self._needs_plugin:
            raise InputError(
                f"{self.label} lacks the gates {', '.join(sorted(missing))}. Use a device that has "
                "them, or compile the circuits of hl.export_qasm yourself."
            )
        wiring = getattr(properties.paradigm, "connectivity", None)
        rewires = not (self._options.get("disable_qubit_rewiring") or self._is_verbatim)
        if self.needs.corrector and rewires and wiring is not None and not wiring.fullyConnected:
            raise InputError(
                f"{self.label} picks its physical qubits for each circuit, so a calibration might "
                f"measure other qubits than the run. Leave {self.needs.corrector} off, use a "
                "fully connected device, or create this one with disable_qubit_rewiring=True."
            )
        if self.needs.twirled and is_qpu and not (self._is_verbatim or self._uses_barriers):
            raise InputError(
                f"The compiler of {self.label} could cancel the echoes of mitigate, and it takes "
                "no barrier to prevent that. Leave mitigate off, use a device that has barriers or "
                "verbatim=True, or for IonQ's machines use device='ionq.qpu'."
            )
        if is_qpu:
            self._warn_of_compiler()

    def compiled(
        self, circuits: Circuits, runs: Runs, ledger: Ledger, earlier: Sequence[Order] = ()
    ) -> dict[Key, Compiled]:
        settings = _single_task_settings(self._options)
        if settings and any(len(order.rows) > 1 for order in ledger.orders.values()):
            warnings.warn(
                f"The run to resume has program sets, which ran without {' and '.join(settings)}, "
                "so its results are mixed and a readout calibration may not fit them. For a result "
                "with that setting throughout, start afresh with another checkpoint.",
                stacklevel=2,
            )
        if not self._needs_plugin:
            return super().compiled(circuits, runs, ledger)
        translated = {key: self._translated(circuits, key) for key, _ in runs}
        return {
            key: Compiled(number, circuit, np.zeros(0), len(circuit.instructions))
            for number, (key, circuit) in enumerate(translated.items())
        }

    def forecast(self, experiment: Experiment) -> Forecast:
        found, key = super().forecast(experiment), experiment.deepest
        if found.signal is not None or key is None or not (rates := _mean_errors(self._remote)):
            return found
        # An average gate error r on two qubits is a process infidelity of 5r/4.
        of_cnot, read = 1 - 1.25 * rates[0], experiment.circuits.measured_wires(key)
        cnots = [
            (g.wires, of_cnot) for g in experiment.circuits.block(key).flat() if g.name == "CNOT"
        ]
        return Forecast(
            found.two_qubit_gates, surviving(cnots, read), (1 - 2 * rates[1]) ** len(read)
        )

    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        from braket.program_sets import CircuitBinding, ProgramSet

        if not internal(self.device, "_parametrize_differentiable"):
            circuits = list(map(_bound, circuits))
        if len(circuits) > 1:
            programs = [
                CircuitBinding(program, _inputs(values.T)) if values.size else program
                for program, values in side_by_side(circuits)
            ]
            task, inputs = ProgramSet(programs, shots_per_executable=order.shots), None
        else:
            task, inputs = circuits[0].program, _inputs(circuits[0].values)
        remote = copy.copy(self._remote)
        vars(remote)["_aws_session"] = _WithToken(self._remote.aws_session, order.tag)
        folder, shots = internal(self.device, "_s3_folder"), order.shots * len(circuits)
        sent = call_client(remote.run, task, folder, shots, inputs=inputs, **self._options)
        return checked(sent.id, str, "the task's id")

    def recover(self, order: Order, circuits: Sequence[Compiled]) -> str | None:
        """Submit the task again. Braket answers a repeated token with the task that it has."""
        try:
            return self.submit(order, circuits)
        except RequestError as error:
            code, _ = code_and_status(error.__cause__)
            if code == "ValidationException":
                return None  # Braket finds the task invalid, so it refused the first request too.
            raise

    def state(self, order: Order) -> JobState:
        return task_state(self._remote.aws_session, order)

    def rows(self, order: Order, state: JobState, wires: Sequence[Sequence[int]]) -> Sequence[Row]:
        return task_rows(self._remote.aws_session, order, state, wires)

    @property
    def _remote(self) -> Any:
        """The SDK's `AwsDevice` within the PennyLane device."""
        return internal(self.device, "_device")

    @property
    def _options(self) -> dict[str, Any]:
        """The options that the user gave the device for its tasks."""
        return dict(internal(self.device, "_run_kwargs"))

    @property
    def _is_verbatim(self) -> bool:
        """Whether Braket is told to run the gates as they are, without compiling them."""
        return bool(internal(self.device, "_verbatim"))

    @property
    def _uses_barriers(self) -> bool:
        """Whether a barrier follows each CNOT, so that the compiler keeps an echo."""
        known = (
            name.lower() for name in self._remote.properties.action[_PROGRAM].supportedOperations
        )
        return self.needs.twirled and "barrier" in known and not self._needs_plugin

    @property
    def _needs_plugin(self) -> bool:
        """Whether the plugin must translate each circuit, for noise, verbatim or exact values."""
        noisy = bool(self._own_noise()) or self.needs.noise is not None
        return noisy or self._is_verbatim or self.needs.exact

    def _translated(self, circuits: Circuits, key: Key) -> Any:
        """Return a circuit as the plugin would send it, with the device's noise model applied."""
        from braket.circuits import Circuit

        tape = circuits.tape(key, int(not self.needs.exact), Converter(self.wires, native=False))
        if self.needs.noise is not None:
            tape = noise.with_noise(tape, self.needs.noise)
        try:
            (tape,), _ = self.device.preprocess_transforms()((tape,))
        except (qml.exceptions.DeviceError, RecursionError) as error:
            remedy = "Use a device that has them"
            if self._is_verbatim:
                remedy = "A verbatim box takes only native gates. Create it without verbatim"
            raise InputError(
                f"{self.label} cannot run circuits of CNOT, RX, RY and RZ. {remedy}, or compile "
                "the circuits of hl.export_qasm yourself."
            ) from error
        circuit = self.device.apply(list(tape.operations))
        if self._is_verbatim:
            circuit = Circuit().add_verbatim_box(circuit)
        return circuit.probability(circuits.measured_wires(key)) if self.needs.exact else circuit

    def _program(self, template: Template) -> Any:
        """Return a template as a Braket circuit, whose free parameters are p0, p1, …."""
        from braket.circuits import Circuit, FreeParameter

        circuit, has_barriers = Circuit(), self._uses_barriers
        # A wire that no gate touches would not be measured.
        touched = {wire for gate in template.gates for wire in gate.wires}
        for wire in sorted({*range(self.needs.qubits)} - touched):
            circuit.rz(wire, 0.0)
        parameters = [FreeParameter(f"p{index}") for index in range(template.parameters)]
        for name, wires, angle in template.gates_with(parameters):
            if name != "CNOT":
                getattr(circuit, name.lower())(*wires, angle)
                continue
            circuit.cnot(*wires)
            if has_barriers:
                circuit.barrier(wires)
        return circuit

    def _own_noise(self) -> Any:
        return noise_of(self.device)


class _WithToken:
    """An AWS session that creates a task under our own client token.

    Braket never makes two tasks with one token, so a repeated request cannot be billed twice. The
    SDK itself would pick a random token.
    """

    def __init__(self, session: Any, token: str) -> None:
        self._session, self._token = session, token

    def __getattr__(self, name: str) -> Any:
        return getattr(self._session, name)

    def create_quantum_task(self, **request: Any) -> Any:
        return self._session.create_quantum_task(**request, clientToken=self._token)


def _inputs(values: Any) -> dict[str, Any]:
    """Return the values of the parameters p0, p1, … by name."""
    return {f"p{index}": value for index, value in enumerate(values.tolist())}


def _bound(circuit: Compiled) -> Compiled:
    """Return the circuit with its angles written in, as a program that it shares with no other."""
    if not circuit.values.size:
        return circuit
    program = circuit.program.make_bound_circuit(_inputs(circuit.values))
    return circuit._replace(template=id(program), program=program, values=np.zeros(0))


def _require_passed_on(arn: str, options: dict[str, Any]) -> None:
    """Refuse the run options that the SDK would drop on their way to the device."""
    if unknown := sorted(options.keys() - _PASSED_ON):
        raise InputError(
            f"device has {', '.join(unknown)} set, which cannot be passed on to a Braket task. "
            f"Leave it out, or check its spelling against {', '.join(sorted(_PASSED_ON))}."
        )
    if isinstance(parameters := options.get("device_parameters"), dict):
        carried = {"errorMitigation"} if "ionq" in arn else set()
        if dropped := sorted(parameters.keys() - carried):
            raise InputError(
                f"device has {', '.join(dropped)} in its device_parameters, which Braket's SDK "
                f"does not send to {arn}. Leave it out, or give device_parameters as an object "
                "from braket.device_schema, which is sent as it is."
            )


def _single_task_settings(options: dict[str, Any]) -> list[str]:
    """Return the names of the run options in use that a program set cannot carry."""
    return [name for name in _SINGLE_TASKS_ONLY if options.get(name)]


def _task_quota(remote: Any, options: dict[str, Any], exact: bool) -> Quota:
    """Return the limits of one task on the `AwsDevice` `remote`, with these run options."""
    properties = remote.properties
    least, most = properties.service.shotsRange
    in_context = os.environ.get("AMZN_BRAKET_RESERVATION_DEVICE_ARN") == remote.arn
    if in_context or options.get("reservation_arn"):
        least, most = properties.service.reservationShotsRange or (least, most)
    if dict(options.get("device_parameters") or {}).get("errorMitigation"):
        schemes = getattr(properties.provider, "errorMitigation", None) or {}
        least = max([least, *(scheme.minimumShots for scheme in schemes.values())])
    sets = properties.action.get(_PROGRAM_SET)
    if sets is None or exact or _single_task_settings(options):
        return Quota(max(least, 1), most)
    # A set of two rows must reach the least total.
    least = max(least, math.ceil((sets.minimumTotalShots or 1) / 2))
    return Quota(
        least,
        most,
        rows=max(sets.maximumExecutables, 1),
        total_shots=max(sets.maximumTotalShots, least),
        total_gates=_GATES_PER_TASK,
        row_cost=BINDING_COST,
    )


def _mean_errors(remote: Any) -> tuple[float, float] | None:
    """Return the mean errors of a two-qubit gate and of a readout, if the device lists them.

    IonQ's machines list means, and the others each qubit and each link.
    """
    own = getattr(getattr(remote.properties, "provider", None), "fidelity", None)
    if isinstance(own, dict) and "mean" in own.get("2Q", {}):
        return 1 - own["2Q"]["mean"], 1 - own.get("spam", {}).get("mean", 1.0)
    standard = getattr(remote.properties, "standardized", None)
    links, qubits = (getattr(standard, f"{n}QubitProperties", None) or {} for n in ("two", "one"))
    of_links = [each.fidelity for link in links.values() for each in link.twoQubitGateFidelity]
    of_reading = [
        each.fidelity
        for qubit in qubits.values()
        for each in qubit.oneQubitFidelity
        if each.fidelityType.name == "READOUT"
    ]
    return (1 - fmean(of_links), 1 - fmean(of_reading or [1.0])) if of_links else None
