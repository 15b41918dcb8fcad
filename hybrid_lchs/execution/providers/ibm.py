"""`qiskit.remote`, through the device's back end, session and options."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hybrid_lchs.circuits.hadamard import CALIBRATIONS, HadamardTests, Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.job import Runs
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.providers.binding import Compiled, Template, side_by_side, templates
from hybrid_lchs.execution.providers.provider import internal
from hybrid_lchs.execution.providers.qiskit import Qiskit
from hybrid_lchs.execution.providers.service import BINDING_COST, Reply, Service, on_wires
from hybrid_lchs.execution.tally import Order

_SELF_INVERSE = ("cx", "cz", "ecr")
# IBM's limit on rows × shots.
_EXECUTIONS = 10_000_000
# Our own, where the back end names none. They keep a job's upload and run time moderate.
_ROWS, _GATES = 1000, 10_000_000


class Ibm(Service, Qiskit):
    names = ()

    @classmethod
    def serves(cls, device: Any) -> bool:
        return any(kind.__name__ == "QiskitDevice" for kind in type(device).__mro__)

    @property
    def label(self) -> str:
        return f"qiskit.remote ({self.device.backend.name})"

    @cached_property
    def quota(self) -> Quota:
        backend = self.device.backend
        settings = backend.configuration() if hasattr(backend, "configuration") else None
        return Quota(
            most_shots=getattr(settings, "max_shots", None) or Quota.most_shots,
            rows=min(backend.max_circuits or _ROWS, _ROWS),
            total_shots=_EXECUTIONS,
            total_gates=_GATES,
            row_cost=BINDING_COST,
        )

    def compiled(self, tests: HadamardTests, runs: Runs) -> dict[Key, Compiled]:
        """Each template is routed once. Folding follows routing, so swaps are folded too."""
        keys = [key for key, _ in runs if key not in CALIBRATIONS]
        compiled: dict[Key, Compiled] = {}
        for template in templates(
            (k, self._gates(tests, k, 1), tests.measured_wires(k)) for k in keys
        ):
            routed = self._transpiled(_circuit(template, tests.qubits))
            # The transpiler may drop a parameter that no outcome depends on.
            kept, readers = [p.index for p in routed.parameters], _readers(routed)
            for fold in sorted({key.fold for key in template.values}):
                number, circuit = len(compiled), _folded(routed, fold)
                for key, values in template.values.items():
                    if key.fold == fold:
                        compiled[key] = Compiled(
                            number, circuit, values[kept], len(circuit), readers
                        )
        if len(keys) < len(runs):
            read = sorted({qubit for each in compiled.values() for qubit in each.readers})
            for key in CALIBRATIONS:
                circuit = self._calibration(read, flip=bool(key.right))
                compiled[key] = Compiled(
                    len(compiled), circuit, np.zeros(0), len(circuit), (*read,)
                )
        return compiled

    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        from qiskit_ibm_runtime import SamplerV2

        sampler = SamplerV2(mode=self.device.session or self.device.backend)
        sampler.options.update(**internal(self.device, "_kwargs"))
        environment = sampler.options.environment
        environment.job_tags = [*(environment.job_tags or ()), order.tag]
        pubs = [
            (c, values if values.size else None, order.shots)
            for c, values in side_by_side(circuits)
        ]
        job = sampler.run(pubs)
        self._jobs[job.job_id()] = job
        return str(job.job_id())

    def recover(self, order: Order, circuits: Sequence[Compiled]) -> str | None:
        if (service := getattr(self.device.backend, "service", None)) is None:
            return None  # A local back end's jobs ended with their process.
        found = [service.job(order.id)] if order.id else service.jobs(job_tags=[order.tag])
        for job in found:
            self._jobs[job.job_id()] = job
            return str(job.job_id())
        return None

    def reply(self, order: Order, wires: Sequence[Sequence[int]]) -> Reply | None:
        job = self._jobs[order.id]
        if not job.in_final_state():
            return None
        try:
            results = job.result()
        except Exception as error:
            if job.done():
                raise  # The result is there, and only fetching it failed.
            return Reply(failure=str(error) or "it was cancelled")
        del self._jobs[order.id]
        arrays = (result.join_data() for result in results)
        counts = (bits.get_counts(row) for bits in arrays for row in np.ndindex(bits.shape))
        return Reply([on_wires(each, range(len(next(iter(each))))) for each in counts])

    @cached_property
    def _jobs(self) -> dict[str | None, Any]:
        return {}

    def _check_compiling(self) -> None:
        """We route the circuits ourselves, and fold them afterwards."""
        if self.needs.folded and self.needs.noise is not None:
            raise InputError(
                "zne repeats gates after routing, where noise= cannot follow them. Give the back "
                "end a noise model of its own, or leave one of the two out."
            )

    def _transpiled(self, circuit: Any, **fixed: Any) -> Any:
        from qiskit import transpile

        # A fixed seed gives a resumed run the same layout.
        settings = {"seed_transpiler": 0, **internal(self.device, "_transpile_args"), **fixed}
        return transpile(circuit, self.device.compile_backend, **settings)

    def _calibration(self, qubits: Sequence[int], flip: bool) -> Any:
        from qiskit import QuantumCircuit

        circuit = QuantumCircuit(len(qubits), len(qubits))
        if flip:
            circuit.x(circuit.qubits)
        circuit.measure(circuit.qubits[::-1], circuit.clbits)
        return self._transpiled(circuit, initial_layout=list(qubits), optimization_level=0)


def _circuit(template: Template, qubits: int) -> Any:
    from qiskit import QuantumCircuit
    from qiskit.circuit import ParameterVector

    circuit = QuantumCircuit(qubits, len(template.measured))
    for gate in template.gates_with(ParameterVector("p", template.parameters)):
        if gate.name == "CNOT":
            circuit.cx(*gate.wires)
        else:
            getattr(circuit, gate.name.lower())(gate.angle, *gate.wires)
    # Qiskit prints its last classical bit first.
    circuit.measure(template.measured[::-1], circuit.clbits)
    return circuit


def _readers(circuit: Any) -> tuple[int, ...]:
    """The physical qubit of each printed bit."""
    measured = {
        circuit.find_bit(each.clbits[0]).index: circuit.find_bit(each.qubits[0]).index
        for each in circuit.data
        if each.name == "measure"
    }
    return tuple(measured[bit] for bit in sorted(measured, reverse=True))


def _folded(circuit: Any, fold: int) -> Any:
    if fold == 1:
        return circuit
    folded = circuit.copy_empty_like()
    for instruction in circuit.data:
        entangles = len(instruction.qubits) == 2 and instruction.name != "barrier"
        if entangles and instruction.name not in _SELF_INVERSE:
            raise InputError(
                f"zne cannot repeat the back end's {instruction.name} gate. Use a back end without "
                "fractional gates."
            )
        for _ in range(fold if entangles else 1):
            folded.append(instruction)
    return folded
