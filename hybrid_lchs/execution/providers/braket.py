"""The devices in Amazon Braket's cloud: what we send them, and how.

Braket calls a job a *task*. A task holds one circuit, or a *program set* of several. We compile the
circuits for a processor ourselves where we can. Elsewhere they go as *abstract* gates, for Braket's
compiler to place.
"""

import copy
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.circuits.native import NativeSet
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution import noise
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.ledger import Ledger, Order
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.providers import braket_native
from hybrid_lchs.execution.providers.binding import Compiled, Template, side_by_side
from hybrid_lchs.execution.providers.braket_chip import Chip
from hybrid_lchs.execution.providers.braket_local import noise_of
from hybrid_lchs.execution.providers.braket_results import task_rows, task_state
from hybrid_lchs.execution.providers.braket_settings import (
    require_passed_on,
    single_task_settings,
    task_quota,
)
from hybrid_lchs.execution.providers.faults import Kind, RequestError, call_client
from hybrid_lchs.execution.providers.provider import internal, short_name
from hybrid_lchs.execution.providers.replies import JobState, Row, checked
from hybrid_lchs.execution.providers.routes import Route
from hybrid_lchs.execution.providers.service import Service
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.weights import Runs

_PROGRAM = "braket.ir.openqasm.program"
_GATES = {"rx", "ry", "rz", "cnot"}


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
        return task_quota(self._remote, self._options, self.needs.exact)

    def check(self) -> None:
        super().check()
        require_passed_on(self._remote.arn, self._options)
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
        if self._obstacle:
            self._check_abstract()

    def compiled(
        self, circuits: Circuits, runs: Runs, ledger: Ledger, earlier: Sequence[Order] = ()
    ) -> dict[Key, Compiled]:
        settings = single_task_settings(self._options)
        if settings and any(len(order.rows) > 1 for order in ledger.orders.values()):
            warnings.warn(
                f"The run to resume has program sets, which ran without {' and '.join(settings)}, "
                "so its results are mixed and a readout calibration may not fit them. For a result "
                "with that setting throughout, start afresh with another checkpoint.",
                stacklevel=2,
            )
        orders = [*earlier, *ledger.orders.values()]
        route = Route(self.label, self.needs.repeater, orders)
        if self._compiler is not None and not self._began_abstract(orders):
            return self._compiler.compiled(circuits, runs, ledger, route)
        if route.layout:
            raise InputError(
                f"This run began in the native gates of {self.label}, but now {self._obstacle}. "
                "Mend that, or start afresh with another checkpoint."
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
        if found.signal is not None or key is None or self._remote.type != "QPU":
            return found
        gates = found.two_qubit_gates
        if self._compiler is None:
            circuits = experiment.circuits
            signals = self._chip.signals(circuits.bare(key), circuits.measured_wires(key), False)
        else:
            deepest = self._deepest_compiled(experiment, lambda p: len(braket_native.pairs_of(p)))
            assert deepest is not None
            signals, gates = self._chip.signals(deepest[0].program, deepest[0].readers), deepest[1]
        return Forecast(gates, *signals) if self._chip.has_errors else Forecast(gates)

    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        from braket.program_sets import CircuitBinding, ProgramSet

        if order.layout:
            circuits = [
                each._replace(program=braket_native.boxed(each.program)) for each in circuits
            ]
        elif not internal(self.device, "_parametrize_differentiable"):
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

    def recover(self, order: Order, circuits: Circuits, runs: Runs) -> str | None:
        """Submit the task again. Braket answers a repeated token with the task that it has."""
        compiled = self.compiled(circuits, runs, Ledger(), [order])
        rows = [compiled[key] for key in order.rows]
        if order.layout:
            assert self._compiler is not None
            rows = self._compiler.as_ordered(order, rows)
        try:
            return self.submit(order, rows)
        except RequestError as error:
            if error.kind is Kind.INVALID:
                return None  # Braket finds the task invalid, so it refused the first request too.
            raise

    def state(self, order: Order) -> JobState:
        return task_state(self._remote.aws_session, order)

    def rows(self, order: Order, state: JobState, wires: Sequence[Sequence[int]]) -> Sequence[Row]:
        qubits = order.readers if order.layout else wires
        return task_rows(self._remote.aws_session, order, state, qubits)

    @cached_property
    def _chip(self) -> Chip:
        return Chip.of(self._remote.properties)

    @cached_property
    def _obstacle(self) -> str | None:
        """Why we cannot compile the circuits ourselves, or None if we can."""
        properties = self._remote.properties
        if self._remote.type != "QPU" or self._has_noise:
            return "simulated noise acts on abstract gates"
        return braket_native.obstacle(properties, properties.action[_PROGRAM], self._chip)

    @cached_property
    def _compiler(self) -> braket_native.NativeCompiler | None:
        if self._obstacle:
            return None
        chip, native = self._chip, NativeSet.among(self._remote.properties.paradigm.nativeGateSet)
        if not self._rewires:
            chip = braket_native.named_part(chip, self.device.wires, self.needs.qubits, self.label)
        assert native is not None
        return braket_native.NativeCompiler(self.label, chip, native)

    def _check_abstract(self) -> None:
        """Refuse what Braket's own compiler would reject, or would make wrong."""
        known = self._remote.properties.action[_PROGRAM].supportedOperations
        if (missing := _GATES - {name.lower() for name in known}) and not self._needs_plugin:
            raise InputError(
                f"{self.label} lacks the gates {', '.join(sorted(missing))}. Use a device that has "
                "them, or compile the circuits of hl.export_qasm yourself."
            )
        if self._remote.type != "QPU":
            return
        cause = f"We cannot compile the circuits for {self.label} ourselves: {self._obstacle}."
        if self._chip.links and not (self._rewires or self._chip.is_full):
            raise InputError(
                f"{cause} With rewiring off nothing would route them. Create the device without "
                "disable_qubit_rewiring and verbatim."
            )
        if self.needs.twirled and not (self._is_verbatim or self._uses_barriers):
            raise InputError(
                f"{cause} Braket's compiler could cancel the echoes of mitigate, and the device "
                "takes no barrier to prevent that. Leave mitigate off, or use another device."
            )
        if self.needs.corrector and self._rewires and not self._chip.is_full:
            raise InputError(
                f"{cause} Braket picks the physical qubits for each circuit, so a calibration "
                f"might measure other qubits than the run. Leave {self.needs.corrector} off, or "
                "use another device."
            )
        self._warn_of_compiler()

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
        """Whether the user wants the gates to run as they are, without Braket's compiler."""
        return bool(internal(self.device, "_verbatim"))

    @property
    def _rewires(self) -> bool:
        """Whether the user leaves the choice of physical qubits to others."""
        return not (self._options.get("disable_qubit_rewiring") or self._is_verbatim)

    @property
    def _has_noise(self) -> bool:
        return bool(self._own_noise()) or self.needs.noise is not None

    @property
    def _uses_barriers(self) -> bool:
        """Whether a barrier follows each abstract CNOT, so that the compiler keeps an echo."""
        known = (
            name.lower() for name in self._remote.properties.action[_PROGRAM].supportedOperations
        )
        return self.needs.twirled and "barrier" in known and not self._needs_plugin

    @property
    def _needs_plugin(self) -> bool:
        """Whether the plugin must write the abstract gates, for noise, verbatim or exact values."""
        return self._has_noise or self._is_verbatim or self.needs.exact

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
