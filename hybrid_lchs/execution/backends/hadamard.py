"""Runs every Hadamard test as a circuit, through PennyLane."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext

from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.job import Job, Runs
from hybrid_lchs.execution.providers.provider import Provider
from hybrid_lchs.execution.tally import Outcome
from hybrid_lchs.problem.queuing import unrecorded


class HadamardBackend:
    """Holds no device of its own making, so that it can travel to a worker."""

    def __init__(self, devices: DeviceSource, provider: Provider) -> None:
        self._devices, self._kind = devices, type(provider)
        self.source, self.noise_hash = provider.source("hadamard"), provider.noise_hash
        self.is_free = provider.is_free

    def check(self, jobs: Sequence[Job]) -> None:
        if self._devices.needs.noise is not None:
            self._devices.open(0).check_noise(jobs)

    def circuits(self, job: Job) -> int:
        """How many outcomes the job gives."""
        return job.circuits

    def batches(self, job: Job) -> Iterator[Runs]:
        """The job's circuits, cut up the same way every time."""
        return self._kind.batches(job, self._devices.needs.qubits)

    def preview(self, job: Job) -> list[Runs]:
        """Each batch as the device would get it."""
        provider = self._devices.open(0)
        return [provider.fitted(job.tests, batch) for batch in self.batches(job)]

    def execute(self, tests: HadamardTests, runs: Runs, seed: int) -> dict[Key, Outcome]:
        # PennyLane's transforms use its queue. A remote device must not hold that while it waits.
        with unrecorded() if self.is_free else nullcontext():
            return self._devices.open(seed).outcomes(tests, runs)
