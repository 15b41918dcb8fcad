"""IBM's back ends, through the back end, session and options of a `qiskit.remote` device."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any

from hybrid_lchs.circuits.gates import Gate, with_own_ancillas
from hybrid_lchs.circuits.keyed import CALIBRATIONS, Circuits, Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.ledger import Ledger, Order
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.providers.binding import Compiled, templates
from hybrid_lchs.execution.providers.faults import Fault, RequestError, attempt, call_client
from hybrid_lchs.execution.providers.ibm_forecast import forecast, two_qubit_gates
from hybrid_lchs.execution.providers.ibm_sampler import IbmSampler, result_rows
from hybrid_lchs.execution.providers.ibm_transpiler import Transpiler, dead_links, pairs_of
from hybrid_lchs.execution.providers.ibm_twirled import TwirledTranspiler
from hybrid_lchs.execution.providers.qiskit import Qiskit
from hybrid_lchs.execution.providers.replies import Gap, JobState, Phase, Row, checked
from hybrid_lchs.execution.providers.routes import Route, with_calibrations
from hybrid_lchs.execution.providers.service import BINDING_COST, Service
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.weights import Runs

# IBM's limit on rows × shots.
_EXECUTIONS = 10_000_000
# Our own limits on rows and gates. They keep a job's upload and run time moderate.
_ROWS, _GATES = 1000, 10_000_000
# Costs are times, in units of one shot.
# A twirled circuit shares no template, so each of its rows is sent and loaded in full.
_UNBOUND_ROW_COST = 300
# For each job, a fake back end loads the noise of all its qubits: 30 s for 156 of them.
_LOCAL_JOB_COST_A_QUBIT = 1000
_PHASES = {
    **dict.fromkeys(["INITIALIZING", "VALIDATING", "QUEUED", "RUNNING"], Phase.WAITING),
    **dict.fromkeys(["ERROR", "CANCELLED"], Phase.FAILED),
    "DONE": Phase.DONE,
}


class Ibm(Service, Qiskit):
    """The adapter for `qiskit.remote`. It transpiles the circuits, and sends them as sampler jobs.

    It is a connection to the service, and holds the client's handles of the jobs that are out. A
    local back end has no other way to find a job.
    """

    names = ()

    @classmethod
    def serves(cls, device: Any) -> bool:
        return any(kind.__name__ == "QiskitDevice" for kind in type(device).__mro__)

    @property
    def label(self) -> str:
        return f"qiskit.remote ({self.device.backend.name})"

    @property
    def keeps_jobs(self) -> bool:
        return getattr(self.device.backend, "service", None) is not None

    @cached_property
    def quota(self) -> Quota:
        backend = self.device.backend
        settings = backend.configuration() if hasattr(backend, "configuration") else None
        most_shots = getattr(settings, "max_shots", None) or Quota.most_shots
        local_job_cost = 0 if self.keeps_jobs else _LOCAL_JOB_COST_A_QUBIT * backend.num_qubits
        return Quota(
            most_shots=int(min(most_shots, self._sampler.most_shots)),
            rows=min(backend.max_circuits or _ROWS, _ROWS),
            total_shots=_EXECUTIONS,
            total_gates=_GATES,
            row_cost=_UNBOUND_ROW_COST if self.needs.twirled else BINDING_COST,
            job_cost=max(Quota.job_cost, local_job_cost),
        )

    def compiled(
        self, circuits: Circuits, runs: Runs, ledger: Ledger, earlier: Sequence[Order] = ()
    ) -> dict[Key, Compiled]:
        """Transpile the circuits of `runs` for the back end, and return them by key.

        Circuits that differ only in their angles are transpiled once, and bound later. A readout
        calibration reads the physical qubits that the run needs and has not yet calibrated.
        """
        from qiskit.transpiler import CouplingError, TranspilerError

        backend = self.device.backend
        kind = TwirledTranspiler if self.needs.twirled else Transpiler
        transpiler = self._transpilers.setdefault(
            circuits.qubits, kind(self.device, circuits.qubits)
        )
        route = Route(backend.name, self.needs.repeater, [*earlier, *ledger.orders.values()])
        try:
            compiled = self._routed(
                transpiler, circuits, [k for k, _ in runs], ledger, route.layout
            )
        except (TranspilerError, CouplingError) as error:
            if route.is_binding:
                raise route.gone() from error
            raise InputError(
                f"{backend.name} cannot hold circuits of {circuits.qubits} connected qubits, "
                f"counting the ancilla. The transpiler says: {error} Use a back end that has so "
                "many qubits joined by links in service, and keep any initial_layout among those."
            ) from error
        compiled = route.kept_by(compiled, pairs_of, dead_links(backend))
        return with_calibrations(compiled, runs, ledger, transpiler.calibration)

    def _routed(
        self,
        transpiler: Transpiler,
        circuits: Circuits,
        keys: Sequence[Key],
        ledger: Ledger,
        layout: tuple[int, ...],
    ) -> dict[Key, Compiled]:
        """Transpile all circuits but the calibrations, from the run's `layout` if it has one."""
        if isinstance(transpiler, TwirledTranspiler):
            return transpiler.compiled(circuits, keys, layout)
        keys = [key for key in keys if key not in CALIBRATIONS]
        shapes = templates(
            (k, self._gates(circuits, k, 1), circuits.measured_wires(k)) for k in keys
        )
        if self.needs.corrector or self.needs.repeater:
            return transpiler.routed_together(shapes, circuits, ledger, layout)
        return transpiler.routed(shapes)

    def _gates(self, circuits: Circuits, key: Key, fold: int) -> Iterable[Gate]:
        gates, ancilla = super()._gates(circuits, key, fold), circuits.system_wires
        if not self.needs.midway or Transpiler(self.device, circuits.qubits).has_fixed_layout:
            return gates
        return with_own_ancillas(gates, ancilla, max(self.device.backend.num_qubits - ancilla, 1))

    @cached_property
    def _transpilers(self) -> dict[int, Transpiler]:
        """The transpiler for each number of qubits, which keeps what it has transpiled."""
        return {}

    def forecast(self, experiment: Experiment) -> Forecast:
        if (found := self._deepest_compiled(experiment, two_qubit_gates)) is None:
            return Forecast(0)
        circuit, gates = found[0].program, found[1]
        # A fake back end lets a qubit decay while it waits only if the circuit is scheduled.
        # A reset takes as long as tens of gates, so a preview that left it out would flatter.
        idles = self.keeps_jobs or "delay" in circuit.count_ops() or bool(self.needs.midway)
        return forecast(circuit, self.device.backend.target, gates, idles)

    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        return self._remembered(self._sampler.submit(order, circuits))

    def recover(self, order: Order, circuits: Circuits, runs: Runs) -> str | None:
        found = call_client(self.device.backend.service.jobs, job_tags=[order.tag])
        return self._remembered(found[0]) if found else None

    def state(self, order: Order) -> JobState:
        if order.id not in self._jobs:
            self._jobs[order.id] = call_client(self.device.backend.service.job, order.id)
        job = self._jobs[order.id]
        status = call_client(job.status)
        # A local back end gives an enum, and IBM a string.
        name = checked(getattr(status, "name", status), str, "the job's status")
        phase = _PHASES.get(name, Phase.UNKNOWN)
        return JobState(phase, name.lower(), job)

    def rows(self, order: Order, state: JobState, wires: Sequence[Sequence[int]]) -> Sequence[Row]:
        if state.phase is Phase.DONE:
            rows = result_rows(call_client(state.record.result), order)
            # A local job holds all its shots in memory.
            if not any(isinstance(row, Gap) for row in rows):
                del self._jobs[order.id]
            return rows
        # The client gives the reason for a failure as the error that it raises.
        refusal = attempt(partial(call_client, state.record.result))
        reason = f" ({refusal})" if isinstance(refusal, Fault) else ""
        verb = "failed" if state.description == "error" else "is cancelled"
        return [Gap(f"it {verb}{reason}", final=True)] * len(wires)

    @property
    def _sampler(self) -> IbmSampler:
        return IbmSampler(self.device, suppress=self.needs.twirled and self.keeps_jobs)

    @cached_property
    def _jobs(self) -> dict[str | None, Any]:
        """The client's handles of this call's jobs, by id."""
        return {}

    def _remembered(self, job: Any) -> str:
        """Keep the client's handle of a job, and return the job's id."""
        if not job.job_id():
            raise RequestError("IBM's reply has no job id")
        self._jobs[job.job_id()] = job
        return str(job.job_id())

    def _check_compiling(self) -> None:
        """Refuse the device's settings for the sampler and the transpiler that would mislead."""
        self._sampler.check()
        backend, midway = self.device.backend, self.needs.midway
        if midway and midway.lower() not in backend.target.operation_names:
            raise InputError(
                f"{backend.name} has no {midway.lower()}, which hl.Dilation needs. Use another "
                "back end, or leave evolution out."
            )
        Transpiler(self.device, self.needs.qubits).check()
        if self.needs.repeater and self.needs.noise is not None:
            raise InputError(
                f"{self.needs.repeater} repeats gates after routing, where noise= cannot follow "
                "them. Give the back end a noise model of its own, or leave one of the two out."
            )
