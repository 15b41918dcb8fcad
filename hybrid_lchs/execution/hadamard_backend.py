"""Runs Hadamard tests on a device, in the form and the batches that suit it."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.circuits.propagators import ProductFormula
from hybrid_lchs.errors import InputError
from hybrid_lchs.execution import noise, vetting
from hybrid_lchs.execution.devices import (
    SIMULATORS,
    STATE_SIMULATORS,
    Device,
    DeviceSource,
    is_ibm,
    label,
    labels,
)
from hybrid_lchs.execution.providers import broadcast, ibm
from hybrid_lchs.execution.readout import Histogram, histogram, outcome, sampled
from hybrid_lchs.execution.tally import Outcome, Source
from hybrid_lchs.planning.plan import Plan

Runs = Sequence[tuple[Key, int]]
"""Circuits with their shots, which are 0 for exact values."""

_MOST_SIMULATED_SHOTS = 1_000_000
_MOST_DEVICE_SHOTS = 100_000
_GATES_PER_BATCH = 1_000_000
_AMPLITUDE_UPDATES_PER_BATCH = 2**33


class HadamardBackend:
    """Holds no device of its own making, so that it can travel to a worker."""

    def __init__(self, devices: DeviceSource, model: qml.NoiseModel | None) -> None:
        self._devices, self._model = devices, model
        device = devices.open(0)
        vetting.check(device, devices)
        self._kind, self._is_ibm = type(device), is_ibm(device)
        self._labels = labels(device, devices.qubits)
        ideal = model is None and vetting.is_ideal(device, devices.exact)
        self.source = Source(label(device), "hadamard", ideal)
        if model is not None and not isinstance(device, qml.devices.DefaultMixed):
            raise InputError(
                f"noise works on default.mixed, and not on {self.source.device}. Use "
                "device='default.mixed', or give the device a noise model of its own."
            )

    def check(self, plans: Sequence[Plan]) -> None:
        if self._model is not None:
            converter = Converter(self._labels, native=False)
            examples = ((p._experiment.tests, key) for p in plans for key in p.resources._examples)
            noise.require_effect((t.tape(key, 1, converter) for t, key in examples), self._model)

    def settings(self) -> dict[str, str | None]:
        """What a resumed run must share with this one."""
        hashed = None if self._model is None else noise.fingerprint(self._model, self._labels)
        return {"method": self.source.method, "noise": hashed}

    def batches(self, plan: Plan) -> Iterator[Runs]:
        """The plan's circuits, cut up the same way every time."""
        if not len(plan._draws):
            return
        gates = plan._experiment.gates
        size = min(_GATES_PER_BATCH // gates, 256)
        groups: Any = [iter(plan._runs)]
        if self._kind in SIMULATORS:
            updates = gates * 2**self._devices.qubits
            wide = self._kind is qml.devices.DefaultQubit
            size = min(size, 128 if wide else 32, _AMPLITUDE_UPDATES_PER_BATCH // updates)
        elif not self._is_ibm:
            # Plugins send one job for each run of equal shots, so a batch is one such job.
            by_shots = sorted(plan._runs, key=lambda run: run[1])
            groups = (group for _, group in groupby(by_shots, key=lambda run: run[1]))
        for group in groups:
            while batch := list(islice(group, max(size, 1))):
                yield batch

    def execute(self, tests: HadamardTests, runs: Runs, seed: int) -> dict[Key, Outcome]:
        device, pieces = self._devices.open(seed), runs
        found: Iterable[Histogram]
        if self._broadcasts(device, tests):
            found = broadcast.histograms(device, tests, runs, Converter(self._labels, native=True))
        elif self._devices.given == "braket.local.qubit":
            # It takes no seed, so the shots are drawn here, from its exact probabilities.
            exact = self._histograms(device, tests, [(key, 0) for key, _ in runs])
            rng = np.random.default_rng(seed)
            found = (sampled(p.amounts, n, rng) for p, (_, n) in zip(exact, runs, strict=True))
        else:
            pieces = [(key, count) for key, shots in runs for count in self._pieces(shots)]
            found = self._histograms(device, tests, pieces)
        parts = defaultdict(list)
        for (key, _), part in zip(pieces, found, strict=True):
            parts[key].append(part)
        return {key: outcome(tests, key, shots, parts[key]) for key, shots in runs}

    def _pieces(self, shots: int) -> list[int]:
        """Split shots that are too many for one tape."""
        most = _MOST_SIMULATED_SHOTS if self._kind in SIMULATORS else _MOST_DEVICE_SHOTS
        count = max(math.ceil(shots / most), 1)
        if self._kind in SIMULATORS or self._is_ibm:
            return [(shots + index) // count for index in range(count)]
        # Unequal pieces would be separate jobs, which a seeded plugin would correlate.
        return [math.ceil(shots / count)] * count

    def _broadcasts(self, device: Any, tests: HadamardTests) -> bool:
        return (
            self._kind is qml.devices.DefaultQubit
            and isinstance(tests.propagator, ProductFormula)
            and tests.qubits <= broadcast.MOST_WIRES
            and not (self._devices.folded or device.tracker.active)
        )

    def _histograms(self, device: Device, tests: HadamardTests, runs: Runs) -> Iterator[Histogram]:
        if self._is_ibm:
            results: Any = ibm.counts(device, tests, runs)
        elif self._kind in SIMULATORS:
            converter = Converter(self._labels, native=self._kind in STATE_SIMULATORS)
            tapes = (tests.tape(key, shots, converter, qml.sample) for key, shots in runs)
            # One at a time, so that only one circuit's samples are ever in memory.
            results = (self._execute(device, [tape])[0] for tape in tapes)
        else:
            converter = Converter(self._labels, native=False)
            results = self._execute(device, [tests.tape(key, n, converter) for key, n in runs])
        for (key, shots), result in zip(runs, results, strict=True):
            yield histogram(result, len(tests.measured_wires(key)), shots)

    def _execute(self, device: Device, tapes: Sequence[qml.tape.QuantumScript]) -> Any:
        if self._kind in STATE_SIMULATORS:
            # Every gate is native already, and preprocessing would cost as much as the run.
            return device.execute(tuple(tapes))
        if self._model is not None:
            return noise.execute(tapes, device, self._model)
        return qml.execute(tapes, device, diff_method=None, cache=False)
