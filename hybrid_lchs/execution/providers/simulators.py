"""PennyLane's own simulators, which run one circuit at a time in this process."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any, ClassVar

import numpy as np
import pennylane as qml
from pennylane_lightning.lightning_qubit import LightningQubit
from pennylane_lightning.lightning_qubit_ops import StateVectorC128

from hybrid_lchs.circuits.gates import MEASURE, Block, Converter, Gate, Operation
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.circuits.preparation import Amplitudes
from hybrid_lchs.circuits.unitaries import Unitary
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.generators import restarted
from hybrid_lchs.execution.providers import broadcast
from hybrid_lchs.execution.providers.provider import (
    Needs,
    Provider,
    Readout,
    in_batches,
    state_bytes,
)
from hybrid_lchs.execution.readout import histogram, of_survivors
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.weights import Runs
from hybrid_lchs.problem.queuing import unrecorded

# About ten seconds of simulation.
_AMPLITUDE_UPDATES_PER_BATCH = 2**33
_MANY_SHOTS = 100_000
_SHOTS_PER_TAPE = 1_000_000
# Beyond this many wires, PennyLane's time for an operation is small beside Lightning's arithmetic.
_MOST_DIRECT_WIRES = 16

_Calls = list[tuple[Callable[..., None], tuple[Any, ...]]]
"""Methods of Lightning's compiled state vector, each with its arguments."""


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
    def local_bytes(cls, name: str, needs: Needs) -> float:
        return state_bytes(needs.qubits * (1 if cls.gives_states else 2))

    @classmethod
    def batches(cls, runs: Iterable[tuple[Key, int]], gates: int, qubits: int) -> Iterator[Runs]:
        affordable = _AMPLITUDE_UPDATES_PER_BATCH // (gates * 2**qubits)
        return in_batches(iter(runs), gates, min(cls.circuits_per_batch, affordable))

    def seeded(self) -> AbstractContextManager[None]:
        return restarted(self.device, self._seed, with_global=False)

    def pieces(self, circuits: Circuits, shots: int) -> list[int]:
        count = 1 if self._draws_itself(shots) else max(math.ceil(shots / _SHOTS_PER_TAPE), 1)
        return [(shots + index) // count for index in range(count)]

    def readouts(self, circuits: Circuits, runs: Runs) -> Iterable[Readout]:
        converter = self._converter()
        rng = np.random.default_rng([self._seed, 1])
        # One at a time, so that only one circuit's samples are ever in memory.
        for key, shots in runs:
            asked = 0 if self._draws_itself(shots) else shots
            ((result, bound),) = self._execute_with_bounds(
                [circuits.tape(key, asked, converter, qml.sample)]
            )
            decoder = circuits.decoder(key)
            found = histogram(result, len(decoder.final_wires), asked)
            if not asked:
                found = of_survivors(found.amounts, decoder.postselected, shots, rng)
            yield Readout(found, bound)

    def _converter(self) -> Converter:
        return Converter(self.wires, native=self._is_native)

    @property
    def _is_native(self) -> bool:
        """Whether gates may stay undecomposed. A noise model expects CNOTs and rotations."""
        return self.gives_states and self.needs.noise is None

    def _draws_itself(self, shots: int) -> bool:
        """Return whether to draw the shots here from exact probabilities, as suits many shots.

        After readings the probabilities add up to less than 1, which no device can sample.
        """
        return (self.needs.by_name and shots > _MANY_SHOTS) or self.needs.midway == MEASURE

    def _execute(self, tapes: Sequence[qml.tape.QuantumScript]) -> Any:
        # Where every gate is native already, preprocessing would cost as much as the run.
        return self.device.execute(tuple(tapes)) if self._is_native else super()._execute(tapes)

    def _is_noiseless(self) -> bool:
        return not getattr(self.device, "readout_err", None)


class Lightning(Simulator):
    """The adapter for `lightning.qubit`."""

    names, kind, gives_states = ("lightning.qubit",), LightningQubit, True

    def _converter(self) -> Converter:
        # The user's own device may have a tracker or single precision, so it gets every gate.
        if self.needs.by_name and self._is_native and self.needs.qubits <= _MOST_DIRECT_WIRES:
            return DirectLightning(self.wires, native=True)
        return super()._converter()


class DirectLightning(Converter):
    """A converter that applies a circuit's gates to Lightning's compiled state vector at once.

    On a few qubits, making and dispatching a PennyLane operation takes ten times as long as its
    arithmetic. So this calls the compiled routines that the device would call, in the same order,
    and returns one operation that prepares the final state. The device then measures that state.
    A circuit with repeated CNOTs, or with a part that has no such routine, is converted as usual.
    """

    def operations(self, block: Block, fold: int = 1) -> list[Operation]:
        state = StateVectorC128(len(self.labels))
        if fold != 1 or (calls := _compiled_calls(block, state, {})) is None:
            return super().operations(block, fold)
        for routine, arguments in calls:
            routine(*arguments)
        amplitudes = np.empty(2 ** len(self.labels), dtype=complex)
        state.getState(amplitudes)
        with unrecorded():
            return [qml.StatePrep(amplitudes, self.labels)]


def _compiled_calls(block: Block, state: Any, known: dict[Block, _Calls | None]) -> _Calls | None:
    """List the calls that apply `block` to Lightning's `state`, or None if a part has no routine.

    `known` keeps each inner block's calls for its other uses.
    """
    calls: _Calls = []
    for part in block.parts:
        if isinstance(part, Gate):
            name, wires, angle = part
            calls.append((getattr(state, name), (wires, False, () if name == "CNOT" else (angle,))))
        elif isinstance(part, Block):
            if part not in known:
                known[part] = _compiled_calls(part, state, known)
            if (inner := known[part]) is None:
                return None
            calls += inner
        elif isinstance(part, Unitary):
            calls.append((state.applyMatrix, (part.matrix, part.wires, False)))
        elif isinstance(part, Amplitudes):
            calls.append((state.setStateVector, (part.vector.astype(complex), list(part.wires))))
        else:
            return None
    return calls * block.repeat


class DefaultMixed(Simulator):
    names, kind, acts_midway = ("default.mixed",), qml.devices.DefaultMixed, True

    def check(self) -> None:
        super().check()
        if self.needs.midway != MEASURE:
            return
        if self._own_noise():
            raise InputError(
                "device has readout_err, which would miss the readings in the middle of a circuit. "
                "Give the readout errors as noise= instead."
            )
        if self.needs.corrector and self.needs.noise is not None:
            raise InputError(
                f"{self.needs.corrector} needs the readings of the shots that do not survive, "
                "which default.mixed does not follow. Use qiskit.aer with a noise model of its own."
            )

    def forecast(self, experiment: Experiment) -> Forecast:
        found = super().forecast(experiment)
        if not (rate := self._own_noise()) or (key := experiment.deepest) is None:
            return found
        of_readout = found.of_readout * abs(1 - 2 * rate) ** len(
            experiment.circuits.measured_wires(key)
        )
        return Forecast(found.two_qubit_gates, found.of_gates or 1.0, of_readout)


class DefaultQubit(Simulator):
    """The adapter for `default.qubit`, which on few wires runs many circuits as one array."""

    names, kind, gives_states = ("default.qubit",), qml.devices.DefaultQubit, True
    circuits_per_batch = 128

    def pieces(self, circuits: Circuits, shots: int) -> list[int]:
        return [shots] if self._broadcasts(circuits) else super().pieces(circuits, shots)

    def readouts(self, circuits: Circuits, runs: Runs) -> Iterable[Readout]:
        if self._broadcasts(circuits):
            found = broadcast.histograms(self.device, circuits, runs, Converter(self.wires, True))
            return map(Readout, found)
        return super().readouts(circuits, runs)

    def _broadcasts(self, circuits: Circuits) -> bool:
        # A tracker should see each circuit.
        tracked, needs = self.device.tracker.active, self.needs
        one_by_one = tracked or needs.repeater or not self._is_native
        return circuits.can_broadcast and circuits.qubits <= broadcast.MOST_WIRES and not one_by_one
