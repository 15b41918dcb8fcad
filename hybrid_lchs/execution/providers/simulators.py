"""PennyLane's own simulators, which run one circuit at a time in this process."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np
import pennylane as qml
from pennylane_lightning.lightning_qubit import LightningQubit

from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.hadamard import HadamardTests
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.generators import restarted
from hybrid_lchs.execution.job import Job, Runs
from hybrid_lchs.execution.providers import broadcast
from hybrid_lchs.execution.providers.provider import (
    Provider,
    Readout,
    in_batches,
    state_bytes,
)
from hybrid_lchs.execution.readout import histogram, sampled

# About ten seconds of simulation.
_AMPLITUDE_UPDATES_PER_BATCH = 2**33
_MANY_SHOTS = 100_000
_SHOTS_PER_TAPE = 1_000_000


class Simulator(Provider):
    """The adapter for one of PennyLane's simulators.

    It serves only the exact class `kind`, since a subclass or a transform may change what gates do.
    """

    kind: ClassVar[type]
    circuits_per_batch: ClassVar[int] = 32

    @classmethod
    def serves(cls, device: Any) -> bool:
        return type(device) is cls.kind

    @classmethod
    def settings(cls, name: str, seed: int, exact: bool) -> dict[str, Any]:
        return {"seed": seed}

    @classmethod
    def local_bytes(cls, name: str, qubits: int) -> float:
        return state_bytes(qubits if cls.gives_states else 2 * qubits)

    @classmethod
    def batches(cls, job: Job, qubits: int) -> Iterator[Runs]:
        affordable = _AMPLITUDE_UPDATES_PER_BATCH // (job.gates * 2**qubits)
        return in_batches(job.runs(), job.gates, min(cls.circuits_per_batch, affordable))

    def seeded(self) -> AbstractContextManager[None]:
        return restarted(self.device, self._seed, with_global=False)

    def pieces(self, tests: HadamardTests, shots: int) -> list[int]:
        count = 1 if self._draws_itself(shots) else max(math.ceil(shots / _SHOTS_PER_TAPE), 1)
        return [(shots + index) // count for index in range(count)]

    def readouts(self, tests: HadamardTests, runs: Runs) -> Iterable[Readout]:
        converter = Converter(self.wires, native=self._is_native)
        rng = np.random.default_rng([self._seed, 1])
        # One at a time, so that only one circuit's samples are ever in memory.
        for key, shots in runs:
            asked = 0 if self._draws_itself(shots) else shots
            ((result, bound),) = self._execute_with_bounds(
                [tests.tape(key, asked, converter, qml.sample)]
            )
            found = histogram(result, len(tests.measured_wires(key)), asked)
            yield Readout(found if asked == shots else sampled(found.amounts, shots, rng), bound)

    @property
    def _is_native(self) -> bool:
        """Whether gates may stay undecomposed. A noise model expects CNOTs and rotations."""
        return self.gives_states and self.needs.noise is None

    def _draws_itself(self, shots: int) -> bool:
        """Return whether to draw the shots here from exact probabilities, as suits many shots."""
        return self.needs.by_name and shots > _MANY_SHOTS

    def _execute(self, tapes: Sequence[qml.tape.QuantumScript]) -> Any:
        # Where every gate is native already, preprocessing would cost as much as the run.
        return self.device.execute(tuple(tapes)) if self._is_native else super()._execute(tapes)

    def _is_noiseless(self) -> bool:
        return not getattr(self.device, "readout_err", None)


class Lightning(Simulator):
    names, kind, gives_states = ("lightning.qubit",), LightningQubit, True


class DefaultMixed(Simulator):
    names, kind = ("default.mixed",), qml.devices.DefaultMixed

    def forecast(self, job: Job) -> Forecast:
        found = super().forecast(job)
        if not (rate := self._own_noise()) or (key := job.deepest()) is None:
            return found
        of_readout = found.of_readout * abs(1 - 2 * rate) ** len(job.tests.measured_wires(key))
        return Forecast(found.two_qubit_gates, found.of_gates or 1.0, of_readout)


class DefaultQubit(Simulator):
    """The adapter for `default.qubit`, which on few wires runs many circuits as one array."""

    names, kind, gives_states = ("default.qubit",), qml.devices.DefaultQubit, True
    circuits_per_batch = 128

    def pieces(self, tests: HadamardTests, shots: int) -> list[int]:
        return [shots] if self._broadcasts(tests) else super().pieces(tests, shots)

    def readouts(self, tests: HadamardTests, runs: Runs) -> Iterable[Readout]:
        if self._broadcasts(tests):
            found = broadcast.histograms(self.device, tests, runs, Converter(self.wires, True))
            return map(Readout, found)
        return super().readouts(tests, runs)

    def _broadcasts(self, tests: HadamardTests) -> bool:
        # A tracker should see each circuit.
        tracked, needs = self.device.tracker.active, self.needs
        one_by_one = tracked or needs.repeater or tests.references or not self._is_native
        return tests.propagator.is_gates and tests.qubits <= broadcast.MOST_WIRES and not one_by_one
