"""`qiskit.remote` with one job a batch. The plugin itself sends one job for each circuit."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.job import Job, Runs
from hybrid_lchs.execution.providers.provider import in_batches, nearly_equal_pieces, read
from hybrid_lchs.execution.providers.qiskit import Qiskit
from hybrid_lchs.execution.readout import Histogram

_SELF_INVERSE = ("cx", "cz", "ecr")


class Ibm(Qiskit):
    """Runs circuits with the device's back end, session and options."""

    names = ()

    @classmethod
    def serves(cls, device: Any) -> bool:
        return any(kind.__name__ == "QiskitDevice" for kind in type(device).__mro__)

    @property
    def label(self) -> str:
        return f"qiskit.remote ({self.device.backend.name})"

    @classmethod
    def batches(cls, job: Job, qubits: int) -> Iterator[Runs]:
        return in_batches(job.runs(), job.gates)

    def pieces(self, tests: HadamardTests, shots: int) -> list[int]:
        return nearly_equal_pieces(shots, self.most_shots)

    def histograms(self, tests: HadamardTests, runs: Runs) -> Iterable[Histogram]:
        from qiskit_ibm_runtime import SamplerV2

        device, shots = self.device, [shots for _, shots in runs]
        circuits = routed(device, tests, [key for key, _ in runs])
        sampler = SamplerV2(mode=device.session or device.backend)
        sampler.options.update(**device._kwargs)
        results = sampler.run([(c, None, n) for c, n in zip(circuits, shots, strict=True)]).result()
        if device.tracker.active:
            device.tracker.update(batches=1, executions=len(runs), shots=sum(shots))
            device.tracker.record()
        return read(tests, runs, (result.join_data().get_counts() for result in results))

    def _check_compiling(self) -> None:
        """We route the circuits ourselves, and fold them afterwards."""


def routed(device: Any, tests: HadamardTests, keys: Sequence[Key]) -> list[Any]:
    """The circuits as the back end runs them. Folding follows routing, so swaps are folded too."""
    from qiskit import transpile

    # A fixed seed gives a circuit the same layout at every noise factor.
    settings = {"seed_transpiler": 0, "num_processes": 1, **device._transpile_args}
    compiled = transpile([_circuit(tests, key) for key in keys], device.compile_backend, **settings)
    return [_folded(circuit, key.fold) for circuit, key in zip(compiled, keys, strict=True)]


def _circuit(tests: HadamardTests, key: Key) -> Any:
    from qiskit import QuantumCircuit

    wires = tests.measured_wires(key)
    circuit = QuantumCircuit(tests.qubits, len(wires))
    for gate in tests.block(key).flat():
        if gate.name == "CNOT":
            circuit.cx(*gate.wires)
        else:
            getattr(circuit, gate.name.lower())(gate.angle, *gate.wires)
    # Qiskit prints its last classical bit first.
    circuit.measure(wires[::-1], range(len(wires)))
    return circuit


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
