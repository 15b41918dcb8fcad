"""The interface to a device. Its defaults suit any PennyLane plugin that we know nothing about."""

import hashlib
import inspect
import warnings
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from fractions import Fraction
from itertools import groupby, islice
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices.device_constructor import plugin_devices

from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution import noise
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.generators import OLD_SEEDS, has_hidden_seed, restarted
from hybrid_lchs.execution.ledger import Source
from hybrid_lchs.execution.packing import Quota
from hybrid_lchs.execution.readout import histogram, outcome
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.outcomes import Disturbance, Histogram, Outcome
from hybrid_lchs.experiment.weights import Runs
from hybrid_lchs.problem.queuing import unrecorded

# A batch is what a checkpoint records at once, and what a failure loses.
_GATES_PER_BATCH = 1_000_000
_CIRCUITS_PER_BATCH = 256
_IDEAL_NAMES = ("lightning.gpu", "lightning.kokkos", "reference.qubit")
# No device that samples unasked takes more shots than this.
_MOST_HIDDEN_SHOTS = 10**6


@dataclass(frozen=True)
class Needs:
    """What a run asks of its device.

    Attributes:
        qubits: the number of wires, with the ancilla.
        exact: whether exact probabilities are wanted, as with `shots=None`.
        by_name: whether the user gave the device's name, so that we open and seed it ourselves.
        noise: the user's noise model, which we insert into the circuits.
        repeater, corrector, twirled, midway: the experiment's `Demands`.
    """

    qubits: int
    exact: bool
    by_name: bool
    noise: qml.NoiseModel | None
    repeater: str | None
    corrector: str | None
    twirled: bool
    midway: str | None


class Readout(NamedTuple):
    """What one tape gave, and a bound on how far noise has moved that, if one is known."""

    histogram: Histogram
    disturbance: Disturbance | None = None


class Provider:
    """One opened device. A subclass overrides what its kind of device does differently."""

    names: ClassVar[tuple[str, ...]] = ()
    """The names of the devices that this adapter serves."""

    gives_states: ClassVar[bool] = False
    """Whether it returns states with their global phases."""

    acts_midway: ClassVar[bool] = False
    """Whether it can reset and measure a qubit in the middle of a circuit."""

    def __init__(self, device: Any, needs: Needs, seed: int) -> None:
        self.device, self.needs, self._seed = device, needs, seed

    @classmethod
    def serves(cls, device: Any) -> bool:
        """Return whether this adapter is the one for `device`."""
        return short_name(device) in cls.names

    @classmethod
    def settings(cls, name: str, seed: int, exact: bool) -> dict[str, Any]:
        """Return the arguments with which to open the device by name."""
        entry = plugin_devices.get(name)
        takes_seed = entry is not None and "seed" in inspect.signature(entry.load()).parameters
        return {"seed": seed % OLD_SEEDS} if takes_seed else {}

    @classmethod
    def local_bytes(cls, name: str, needs: Needs) -> float:
        """Return the memory that the device takes in this process."""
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

    @property
    def quota(self) -> Quota:
        """The device's limits on the shots, circuits and gates of one job."""
        return Quota()

    @property
    def is_free(self) -> bool:
        """Whether the device is known to run in this process, where a repeat costs only time."""
        return bool(self.local_bytes(self.label, self.needs)) or self.label in _IDEAL_NAMES

    @property
    def noise_hash(self) -> str | None:
        """The hash of `noise=` for a checkpoint's first line, or None without noise."""
        return None if self.needs.noise is None else noise.fingerprint(self.needs.noise, self.wires)

    def source(self, method: str) -> Source:
        """Describe the device, method and noise, so that unlike results are never mixed."""
        described = [self._own_noise(), noise.added_by(self.device, self.wires)]
        if self.needs.noise is not None:
            described.append(noise.description(self.needs.noise, self.wires))
        model = hashlib.sha256(repr(described).encode()).hexdigest()[:16] if any(described) else ""
        return Source(self.label, method, self.is_ideal(), model)

    def seeded(self) -> AbstractContextManager[None]:
        """Return the context within which the device draws its shots from this batch's seed."""
        return restarted(self.device, self._seed, with_global=True)

    def check(self) -> None:
        """Refuse a device that cannot run the circuits, or whose results would mislead."""
        device, qubits = self.device, self.needs.qubits
        if device.wires is not None and len(device.wires) < qubits:
            raise InputError(
                f"device has {len(device.wires)} wires, but the circuits need {qubits}, "
                f"counting the ancilla. Create it with wires={qubits}."
            )
        if self.needs.midway and not self.acts_midway:
            raise InputError(
                f"device {self.label} cannot reset or measure a qubit in the middle of a circuit, "
                "as hl.Dilation needs. Use the default device, default.mixed, qiskit.aer or an IBM "
                "back end, or leave evolution out."
            )
        if "qutrit" in device.name or device.name == "null.qubit":
            raise InputError(f"device {device.name} does not simulate qubits. Use lightning.qubit.")
        if getattr(device, "_mcmc", False):
            raise InputError(
                "device samples by a Markov chain, whose correlated shots void the error bar. "
                "Create it with mcmc=False."
            )
        is_ours = self.needs.by_name or self.needs.exact
        if type(self) is Provider and not is_ours and has_hidden_seed(device):
            raise InputError(
                "device has a fixed seed for a generator that hybrid_lchs cannot reach, so its "
                "shots could repeat, which voids the error bar. Create it without a seed."
            )
        if self.needs.twirled and type(self) is Provider and not self.is_free:
            warnings.warn(
                f"If {self.label} optimises circuits, it may cancel the echoes of mitigate, and "
                "the correction with them. Turn any such optimisation off.",
                stacklevel=2,
            )

    def check_noise(self, experiments: Sequence[Experiment]) -> None:
        """Refuse a `noise=` that does nothing, or that the device cannot apply."""
        assert self.needs.noise is not None
        if self.needs.midway and self.label != "default.mixed":
            raise InputError(
                f"noise cannot act between resets on {short_name(self.device)}. Use "
                "device='default.mixed', or give the device a noise model of its own."
            )
        converter = Converter(self.wires, native=False)
        tapes = (
            experiment.circuits.tape(key, int(not experiment.is_exact), converter)
            for experiment in experiments
            for key in experiment.examples
        )
        noise.require_usable(tapes, self.needs.noise, self.device, self.label)

    def forecast(self, experiment: Experiment) -> Forecast:
        """Return the deepest circuit's two-qubit gates, and the signal that known noise leaves."""
        if (key := experiment.deepest) is None:
            return Forecast(0)
        if self.needs.noise is None:
            return Forecast(experiment.two_qubit_gates)
        gates, read = (
            list(experiment.circuits.block(key).flat()),
            list(dict.fromkeys(experiment.circuits.measured_wires(key))),
        )
        signals = noise.signals(self.needs.noise, gates, read, self.wires)
        return Forecast(experiment.two_qubit_gates, *signals)

    def is_ideal(self) -> bool:
        """Return whether the circuits are known to run without noise."""
        return self.needs.noise is None and self._is_ideal_by_itself()

    def _is_ideal_by_itself(self) -> bool:
        """Return whether the device adds no noise of its own.

        Where exact values are wanted, rounding to single precision counts as noise.
        """
        is_rounded = self.needs.exact and self._precision() == np.complex64
        return not (is_rounded or noise.is_transformed(self.device)) and self._is_noiseless()

    @classmethod
    def batches(cls, runs: Iterable[tuple[Key, int]], gates: int, qubits: int) -> Iterator[Runs]:
        """Split the job's circuits into batches, in each of which all have the same shots.

        A plugin can then send a whole batch as one job.
        """
        by_shots = sorted(runs, key=lambda run: run[1])
        for _, equal in groupby(by_shots, key=lambda run: run[1]):
            yield from in_batches(equal, gates)

    def pieces(self, circuits: Circuits, shots: int) -> list[int]:
        """Split a circuit's shots into equal counts that each fit one tape.

        Unequal counts would be sent as separate jobs, which a fixed seed would correlate.
        """
        return self.quota.pieces(shots)

    def fitted(self, circuits: Circuits, runs: Runs) -> Runs:
        """Return the runs, with each circuit listed once for each of its `pieces` of shots."""
        return [(key, count) for key, shots in runs for count in self.pieces(circuits, shots)]

    def outcomes(self, circuits: Circuits, runs: Runs) -> dict[Key, Outcome]:
        """Run a batch, and return each circuit's outcome."""
        pieces, parts = self.fitted(circuits, runs), defaultdict(list)
        bounds: dict[Key, Disturbance] = {}
        with self.seeded():
            for (key, _), (part, bound) in zip(
                pieces, self.readouts(circuits, pieces), strict=True
            ):
                parts[key].append(part)
                if bound is not None:
                    bounds[key] = bounds.get(key, bound) | bound
        if self.needs.exact and type(self) is Provider:
            self._require_exact(part.amounts for (part,) in parts.values())
        return {key: outcome(circuits, key, n, parts[key], bounds.get(key)) for key, n in runs}

    def readouts(self, circuits: Circuits, runs: Runs) -> Iterable[Readout]:
        """Run the circuits, and yield what each gave."""
        converter = Converter(self.wires, native=False)
        tapes = [circuits.tape(key, shots, converter) for key, shots in runs]
        results = self._execute_with_bounds(tapes)
        for (key, shots), (result, bound) in zip(runs, results, strict=True):
            yield Readout(histogram(result, len(circuits.measured_wires(key)), shots), bound)

    def _require_exact(self, results: Iterable[Array]) -> None:
        """Refuse a device that samples although exact values were asked for.

        Sampled probabilities are fractions with a small denominator. Exact ones of simple circuits
        can be too, so three probe circuits with irrational probabilities decide.
        """
        if not all(_is_fraction(probabilities.max()) for probabilities in results):
            return
        wire = self.wires[0]
        with unrecorded():
            probes = [
                qml.tape.QuantumScript([qml.RY(angle, [wire])], [qml.probs(wires=[wire])])
                for angle in (1.0, 1.5, 2.0)
            ]
        if all(_is_fraction(np.max(result)) for result in self._execute(probes)):
            raise InputError(
                f"shots=None needs exact values, but {self.label} samples all the same. Give "
                "shots, so that the interval allows for them."
            )

    def _execute(self, tapes: Sequence[qml.tape.QuantumScript]) -> Any:
        """Run the tapes, under the user's noise model if there is one."""
        if self.needs.noise is None:
            return qml.execute(tapes, self.device, diff_method=None, cache=False)
        return noise.execute(tapes, self.device, self.needs.noise)[0]

    def _execute_with_bounds(
        self, tapes: Sequence[qml.tape.QuantumScript]
    ) -> list[tuple[Any, Disturbance | None]]:
        """Run the tapes, and return each one's result with a bound on its noise, or with None."""
        # A device's own noise is never known in full, and an echo allows for noise in its own way.
        if self.needs.noise is None or self.needs.twirled or not self._is_ideal_by_itself():
            return [(result, None) for result in self._execute(tapes)]
        results, bounds = noise.execute(tapes, self.device, self.needs.noise)
        return [(result, bound()) for result, bound in zip(results, bounds, strict=True)]

    def _own_noise(self) -> Any:
        """Return the noise that the device itself simulates, with a `repr` that identifies it."""
        return getattr(self.device, "readout_err", None)

    def _precision(self) -> Any:
        """Return the complex type in which the device simulates."""
        return getattr(self.device, "c_dtype", complex)

    def _is_noiseless(self) -> bool:
        """Return whether the device is known to simulate without noise."""
        return self.label in _IDEAL_NAMES and type(self.device).__module__.startswith("pennylane")


def short_name(device: Any) -> str:
    """Return the name by which `qml.device` opens this kind of device."""
    return str(getattr(device, "short_name", device.name))


def internal(plugin_object: Any, name: str) -> Any:
    """Return a plugin's private attribute, and refuse a release that no longer has it."""
    if not hasattr(plugin_object, name):
        raise InputError(
            f"This release of {type(plugin_object).__module__.partition('.')[0]} no longer has "
            f"{name}. Upgrade hybrid_lchs, or run the circuits by hl.export_qasm."
        )
    return getattr(plugin_object, name)


def state_bytes(qubits: int) -> float:
    """Return the bytes of a state vector and a working copy, capped so as not to overflow."""
    return 32 * 2.0 ** min(qubits, 1000)


def in_batches(
    runs: Iterator[tuple[Key, int]], gates: int, most: int = _CIRCUITS_PER_BATCH
) -> Iterator[Runs]:
    """Split the runs into batches of at most `most` circuits, each of about `gates` gates."""
    while batch := list(islice(runs, max(min(_GATES_PER_BATCH // gates, most), 1))):
        yield batch


def _is_fraction(value: float) -> bool:
    """Return whether a probability could be a count divided by a number of shots."""
    nearest = Fraction(float(value)).limit_denominator(_MOST_HIDDEN_SHOTS)
    return abs(nearest - float(value)) <= 4 * EPSILON
