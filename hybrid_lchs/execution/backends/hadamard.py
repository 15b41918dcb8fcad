"""Runs every Hadamard test as a circuit."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.execution import noise
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.job import Job, Runs
from hybrid_lchs.execution.readout import outcome
from hybrid_lchs.execution.tally import Outcome, Source


class HadamardBackend:
    """Holds no device of its own making, so that it can travel to a worker."""

    def __init__(self, devices: DeviceSource) -> None:
        provider = devices.open(0)
        provider.check()
        self._devices, self._model = devices, devices.needs.noise
        self._kind, self._wires = type(provider), provider.wires
        self.source = Source(provider.label, "hadamard", provider.is_ideal())

    def check(self, jobs: Sequence[Job]) -> None:
        if self._model is not None:
            converter = Converter(self._wires, native=False)
            tapes = (job.tests.tape(key, 1, converter) for job in jobs for key in job.examples())
            noise.require_effect(tapes, self._model)

    def settings(self) -> dict[str, str | None]:
        """What a resumed run must share with this one."""
        hashed = None if self._model is None else noise.fingerprint(self._model, self._wires)
        return {"method": self.source.method, "noise": hashed}

    def circuits(self, job: Job) -> int:
        """How many outcomes the job gives."""
        return len(job.draws())

    def batches(self, job: Job) -> Iterator[Runs]:
        """The job's circuits, cut up the same way every time."""
        return self._kind.batches(job, self._devices.needs.qubits)

    def execute(self, tests: HadamardTests, runs: Runs, seed: int) -> dict[Key, Outcome]:
        provider = self._devices.open(seed)
        pieces = [(key, count) for key, shots in runs for count in provider.pieces(tests, shots)]
        parts = defaultdict(list)
        for (key, _), part in zip(pieces, provider.histograms(tests, pieces), strict=True):
            parts[key].append(part)
        return {key: outcome(tests, key, shots, parts[key]) for key, shots in runs}
