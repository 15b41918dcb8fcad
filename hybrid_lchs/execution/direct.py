"""Runs every circuit through PennyLane."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext

from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.providers.provider import Provider
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.outcomes import Outcome
from hybrid_lchs.experiment.weights import Runs
from hybrid_lchs.problem.queuing import unrecorded


class DirectBackend:
    """The back end that runs batches of circuits through PennyLane.

    It opens the device anew for each batch, so that it can be sent to a worker.
    """

    def __init__(self, devices: DeviceSource, provider: Provider) -> None:
        self._devices, self._kind = devices, type(provider)
        self.source, self.noise_hash = provider.source("hadamard"), provider.noise_hash
        self.is_free = provider.is_free

    def check(self, experiments: Sequence[Experiment]) -> None:
        if self._devices.needs.noise is not None:
            self._devices.open(0).check_noise(experiments)

    def as_run(self, experiment: Experiment) -> Experiment:
        return experiment

    def batches(self, experiment: Experiment, runs: Iterable[tuple[Key, int]]) -> Iterator[Runs]:
        """Split some of the experiment's circuits into batches, the same on every call."""
        return self._kind.batches(runs, experiment.gates, self._devices.needs.qubits)

    def preview(self, experiment: Experiment, runs: Runs) -> list[Runs]:
        """Return each batch of these circuits as the device would get it."""
        provider = self._devices.open(0)
        return [
            provider.fitted(experiment.circuits, each) for each in self.batches(experiment, runs)
        ]

    def forecast(self, experiment: Experiment) -> Forecast:
        return self._devices.open(0).forecast(experiment)

    def execute(self, circuits: Circuits, runs: Runs, seed: int) -> dict[Key, Outcome]:
        # PennyLane's transforms use its queue. A remote device must not hold that while it waits.
        with unrecorded() if self.is_free else nullcontext():
            return self._devices.open(seed).outcomes(circuits, runs)
