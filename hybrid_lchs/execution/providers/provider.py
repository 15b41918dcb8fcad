"""The interface to a device, with the behaviour that suits any plugin we know nothing about."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from typing import Any, ClassVar

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution import noise
from hybrid_lchs.execution.job import Job, Runs
from hybrid_lchs.execution.readout import Histogram, histogram

# A batch is what a checkpoint records at once, and what a failure loses.
_GATES_PER_BATCH = 1_000_000
_CIRCUITS_PER_BATCH = 256
_IDEAL_NAMES = ("lightning.gpu", "lightning.kokkos", "reference.qubit")


@dataclass(frozen=True)
class Needs:
    """What a run asks of its device. `by_name` means that we open the device ourselves."""

    qubits: int
    exact: bool
    folded: bool
    by_name: bool
    noise: qml.NoiseModel | None = None


class Provider:
    """One opened device. A subclass overrides what its kind of device does differently."""

    names: ClassVar[tuple[str, ...]] = ()
    """The names of the devices that this adapter serves."""

    most_shots: ClassVar[int] = 100_000
    """The most that one tape gets."""

    gives_states: ClassVar[bool] = False
    """Whether it returns states with their global phases."""

    def __init__(self, device: Any, needs: Needs, seed: int) -> None:
        self.device, self.needs, self._seed = device, needs, seed

    @classmethod
    def serves(cls, device: Any) -> bool:
        return short_name(device) in cls.names

    @classmethod
    def settings(cls, name: str, seed: int, exact: bool) -> dict[str, Any]:
        """The arguments with which to open the device by name."""
        return {}

    @classmethod
    def local_bytes(cls, name: str, qubits: int) -> float:
        """The memory that the device takes in this process."""
        return 0.0

    @property
    def label(self) -> str:
        """The device's name in results."""
        return short_name(self.device)

    @property
    def wires(self) -> Sequence[Hashable]:
        """The device's wires that stand for 0, 1, … in the circuits."""
        own, qubits = self.device.wires, self.needs.qubits
        return range(qubits) if own is None else own.labels[:qubits]

    def reseed(self) -> None:
        """Give the device a stream of its own: a fixed seed would make every batch replay one."""
        if hasattr(self.device, "_rng"):
            self.device._rng = np.random.default_rng(self._seed)
        if getattr(self.device, "_prng_key", None) is not None:
            raise InputError("device has a JAX key, which every batch would replay. Drop its seed.")

    def check(self) -> None:
        """Refuse a device that cannot run the circuits, or whose results would mislead."""
        device, qubits = self.device, self.needs.qubits
        if device.wires is not None and len(device.wires) < qubits:
            raise InputError(
                f"device has {len(device.wires)} wires, but the circuits need {qubits}, "
                f"counting the ancilla. Create it with wires={qubits}."
            )
        if "qutrit" in device.name or device.name == "null.qubit":
            raise InputError(f"device {device.name} does not simulate qubits. Use lightning.qubit.")
        if getattr(device, "_mcmc", False):
            raise InputError(
                "device samples by a Markov chain, whose correlated shots void the error bar. "
                "Create it with mcmc=False."
            )
        if self.needs.noise is not None and not isinstance(device, qml.devices.DefaultMixed):
            raise InputError(
                f"noise works on default.mixed, and not on {self.label}. Use "
                "device='default.mixed', or give the device a noise model of its own."
            )

    def is_ideal(self) -> bool:
        """Whether the device is known to add no noise. To exact values, float32 is noise."""
        if self.needs.noise is not None or is_transformed(self.device):
            return False
        return not (self.needs.exact and self._precision() == np.complex64) and self._is_noiseless()

    @classmethod
    def batches(cls, job: Job, qubits: int) -> Iterator[Runs]:
        """Plugins send one job for each run of equal shots, so a batch is one such job."""
        by_shots = sorted(job.runs(), key=lambda run: run[1])
        for _, equal in groupby(by_shots, key=lambda run: run[1]):
            yield from in_batches(equal, job.gates)

    def pieces(self, tests: HadamardTests, shots: int) -> list[int]:
        """Split shots that are too many for one tape."""
        count = max(math.ceil(shots / self.most_shots), 1)
        # Unequal pieces would be separate jobs, which a seeded plugin would correlate.
        return [math.ceil(shots / count)] * count

    def histograms(self, tests: HadamardTests, runs: Runs) -> Iterable[Histogram]:
        """Run the circuits, and give what each returned."""
        converter = Converter(self.wires, native=False)
        tapes = [tests.tape(key, shots, converter) for key, shots in runs]
        return read(tests, runs, self._execute(tapes))

    def _execute(self, tapes: Sequence[qml.tape.QuantumScript]) -> Any:
        if self.needs.noise is not None:
            return noise.execute(tapes, self.device, self.needs.noise)
        return qml.execute(tapes, self.device, diff_method=None, cache=False)

    def _precision(self) -> Any:
        return getattr(self.device, "c_dtype", complex)

    def _is_noiseless(self) -> bool:
        return self.label in _IDEAL_NAMES and type(self.device).__module__.startswith("pennylane")


def short_name(device: Any) -> str:
    return str(getattr(device, "short_name", device.name))


def is_transformed(device: Any) -> bool:
    """Whether a transform, such as `qml.add_noise`, was applied to the device."""
    return type(device).__name__ == "TransformedDevice"


def state_bytes(qubits: int) -> float:
    """A state vector and a working copy of it. 2^1000 is still a float."""
    return 32 * 2.0 ** min(qubits, 1000)


def in_batches(
    runs: Iterator[tuple[Key, int]], gates: int, most: int = _CIRCUITS_PER_BATCH
) -> Iterator[Runs]:
    while batch := list(islice(runs, max(min(_GATES_PER_BATCH // gates, most), 1))):
        yield batch


def nearly_equal_pieces(shots: int, most: int) -> list[int]:
    count = max(math.ceil(shots / most), 1)
    return [(shots + index) // count for index in range(count)]


def read(tests: HadamardTests, runs: Runs, results: Iterable[Any]) -> Iterator[Histogram]:
    for (key, shots), result in zip(runs, results, strict=True):
        yield histogram(result, len(tests.measured_wires(key)), shots)
