"""Runs every Hadamard test as a circuit, through PennyLane."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext

from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.job import Job, Runs
from hybrid_lchs.execution.providers.provider import Provider
from hybrid_lchs.execution.tally import Outcome
from hybrid_lchs.problem.queuing import unrecorded


class HadamardBackend:
    """The back end that runs batches of circuits through PennyLane.

    It opens the device anew for each batch, so that it can be sent to a worker.
    """

    def __init__(self, devices: DeviceSource, provider: Provider) -> None:
        self._devices, self._kind = devices, type(provider)
        self.source, self.noise_hash = provider.source("hadamard"), provider.noise_hash
        self.is_free = provider.is_free

    def check(self, jobs: Sequence[Job]) -> None:
        if self._devices.needs.noise is not None:
            self._devices.open(0).check_noise(jobs)

    def circuits(self, job: Job) -> int:
        """Return how many outcomes the job gives."""
        return job.circuits

    def batches(self, job: Job) -> Iterator[Runs]:
        """Split the job's circuits into batches, which are the same on every call."""
        return self._kind.batches(job, self._devices.needs.qubits)

    def preview(self, job: Job) -> list[Runs]:
        """Return each batch as the device would get it."""
        provider = self._devices.open(0)
        return [provider.fitted(job.tests, batch) for batch in self.batches(job)]

    def forecast(self, job: Job) -> Forecast:
        return self._devices.open(0).forecast(job)

    def execute(self, tests: HadamardTests, runs: Runs, seed: int) -> dict[Key, Outcome]:
        # PennyLane's transforms use its queue. A remote device must not hold that while it waits.
        with unrecorded() if self.is_free else nullcontext():
            return self._devices.open(seed).outcomes(tests, runs)
