"""IBM's back ends, through the back end, session and options of a `qiskit.remote` device."""

from collections.abc import Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.keyed import CALIBRATIONS, Circuits, Key
from hybrid_lchs.circuits.twirled import Role, Twirled, Variant
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.ledger import Ledger, Order
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.providers.binding import Compiled, templates
from hybrid_lchs.execution.providers.faults import Fault, RequestError, attempt, call_client
from hybrid_lchs.execution.providers.ibm_forecast import forecast, two_qubit_gates
from hybrid_lchs.execution.providers.ibm_routing import Route, Router, readers_of, with_own_ancillas
from hybrid_lchs.execution.providers.ibm_sampler import IbmSampler, result_rows
from hybrid_lchs.execution.providers.ibm_twirled import TwirledRouter
from hybrid_lchs.execution.providers.qiskit import Qiskit
from hybrid_lchs.execution.providers.replies import Gap, JobState, Phase, Row, checked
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
            most_shots=int(min(most_shots, IbmSampler(self.device).most_shots)),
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

        kind = TwirledRouter if isinstance(circuits, Twirled) else Router
        router = self._routers.setdefault(circuits.qubits, kind(self.device, circuits.qubits))
        sent = [order for order in (*earlier, *ledger.orders.values()) if order.is_live]
        route = Route(self.device.backend, self.needs.repeater, sent)
        try:
            compiled = self._routed(router, circuits, [k for k, _ in runs], ledger, route.layout)
        except (TranspilerError, CouplingError) as error:
            raise route.refusal(circuits.qubits, error) from error
        compiled = route.kept_by(compiled)
        to_send = {key: compiled[key] for key, _ in ledger.unordered(runs) if key in compiled}
        layout, name = next(((each.layout, each.route) for each in compiled.values()), ((), ""))
        read = readers_of(compiled)
        for key, shots in runs:
            if key in CALIBRATIONS:
                qubits = tuple(sorted(ledger.uncalibrated(key, shots, readers_of(to_send)) or read))
                circuit = router.calibration(qubits, flip=bool(key.right))
                compiled[key] = Compiled(
                    len(compiled), circuit, np.zeros(0), len(circuit), qubits, layout, name
                )
        return compiled

    def _routed(
        self,
        router: Router,
        circuits: Circuits,
        keys: Sequence[Key],
        ledger: Ledger,
        layout: tuple[int, ...],
    ) -> dict[Key, Compiled]:
        """Transpile all circuits but the calibrations, from the run's `layout` if it has one."""
        if isinstance(router, TwirledRouter):
            assert isinstance(circuits, Twirled)
            return router.compiled(circuits, keys, layout)
        keys = [key for key in keys if key not in CALIBRATIONS]
        shapes = templates(
            (k, self._gates(circuits, k, 1), circuits.measured_wires(k)) for k in keys
        )
        if self.needs.corrector or self.needs.repeater:
            return router.routed_together(shapes, circuits, ledger, layout)
        return router.routed(shapes)

    def _gates(self, circuits: Circuits, key: Key, fold: int) -> Iterable[Gate]:
        gates, ancilla = super()._gates(circuits, key, fold), circuits.system_wires
        if not self.needs.midway or Router(self.device, circuits.qubits).has_fixed_layout:
            return gates
        return with_own_ancillas(gates, ancilla, max(self.device.backend.num_qubits - ancilla, 1))

    @cached_property
    def _routers(self) -> dict[int, Router]:
        """A memo of the router for each number of qubits, which keeps what it has transpiled."""
        return {}

    def forecast(self, experiment: Experiment) -> Forecast:
        if not (runs := [run for run in experiment.runs if run[0] not in CALIBRATIONS]):
            return Forecast(0)
        compiled = self.compiled(experiment.circuits, runs, Ledger())
        programs = {each.template: each.program for each in compiled.values()}
        gates = {number: two_qubit_gates(program) for number, program in programs.items()}
        least = min(key.fold for key in compiled)
        plainest = [
            c
            for key, c in compiled.items()
            if key.fold == least and Variant.of(key).role == Role.TEST
        ]
        circuit = max(plainest, key=lambda each: gates[each.template]).program
        # A fake back end lets a qubit decay while it waits only if the circuit is scheduled.
        # A reset takes as long as tens of gates, so a preview that left it out would flatter.
        idles = self.keeps_jobs or "delay" in circuit.count_ops() or bool(self.needs.midway)
        return forecast(circuit, self.device.backend.target, max(gates.values()), idles)

    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        return self._remembered(
            IbmSampler(self.device).submit(order, circuits, self.needs.twirled and self.keeps_jobs)
        )

    def recover(self, order: Order, circuits: Sequence[Compiled]) -> str | None:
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
        IbmSampler(self.device).check()
        backend, midway = self.device.backend, self.needs.midway
        if midway and midway.lower() not in backend.target.operation_names:
            raise InputError(
                f"{backend.name} has no {midway.lower()}, which hl.Dilation needs. Use another "
                "back end, or leave evolution out."
            )
        Router(self.device, self.needs.qubits).check()
        if self.needs.repeater and self.needs.noise is not None:
            raise InputError(
                f"{self.needs.repeater} repeats gates after routing, where noise= cannot follow "
                "them. Give the back end a noise model of its own, or leave one of the two out."
            )
