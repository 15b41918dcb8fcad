"""A user's noise model: applying it, and telling whether it acts and whether it has changed."""

import hashlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from itertools import permutations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Block, Converter, Gate
from hybrid_lchs.circuits.midway import Survives
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.forecast import surviving
from hybrid_lchs.execution.noise_bound import disturbance, kraus_matrices
from hybrid_lchs.experiment.outcomes import Disturbance
from hybrid_lchs.problem.queuing import unrecorded

Tape: TypeAlias = qml.tape.QuantumScript
Operator: TypeAlias = qml.operation.Operator

_REMEDY = "Use device='default.mixed', or give the device a noise model of its own."


def execute(
    tapes: Sequence[Tape], device: Any, model: qml.NoiseModel
) -> tuple[Any, list[Callable[[], Disturbance]]]:
    """Run the tapes under the model, and return their results and functions that bound the noise.

    The bounds are of the very errors that ran, since a model may draw its errors at random.
    """
    # A noise model records its channels on PennyLane's queue.
    with unrecorded():
        noisy = [_Noisy.of(tape, model) for tape in tapes]
        results = qml.execute([each.tape for each in noisy], device, diff_method=None, cache=False)
    return results, [each.disturbance for each in noisy]


def as_gates(tape: Tape, model: qml.NoiseModel, labels: Sequence[Hashable]) -> list[Gate]:
    """Return the noisy circuit as CNOTs and rotations, for a device that takes no channels."""
    places = {label: place for place, label in enumerate(labels)}
    gate_set = {"CNOT", "RX", "RY", "RZ", "GlobalPhase"}
    (lowered,), _ = qml.transforms.decompose(with_noise(tape, model), gate_set=gate_set)
    if others := {op.name for op in lowered.operations} - gate_set:
        raise InputError(f"noise holds {min(others)}, which the device cannot apply. {_REMEDY}")
    return [
        Gate(op.name, tuple(places[wire] for wire in op.wires), *map(float, op.data))
        for op in lowered.operations
        if op.name != "GlobalPhase"
    ]


def require_usable(tapes: Iterable[Tape], model: qml.NoiseModel, device: Any, label: str) -> None:
    """Refuse a model that none of the circuits would feel, or that the device cannot apply."""
    acts = False
    for tape in tapes:
        noisy = with_noise(tape, model)
        acts |= len(noisy.operations) > len(tape.operations)
        try:
            lowered, _ = device.preprocess_transforms()((noisy,))
        except qml.exceptions.DeviceError as error:
            raise InputError(f"{label} cannot apply this noise: {error} {_REMEDY}") from error
        # A plugin on PennyLane's older interface passes on what it cannot decompose.
        supports = getattr(device, "supports_operation", lambda _: True)
        if names := {
            op.name for each in lowered for op in each.operations if not supports(op.name)
        }:
            raise InputError(f"{label} cannot apply the {min(names)} in this noise. {_REMEDY}")
    if not acts:
        raise InputError(
            "noise adds nothing to these circuits, which hold only CNOT, RX, RY and RZ on the "
            "device's first wires. Attach it to those, as in qml.noise.op_eq(qml.CNOT)."
        )


def fingerprint(model: qml.NoiseModel, labels: Sequence[Hashable]) -> str:
    """Return the hash of the noise model that a checkpoint's first line holds.

    It misses some readout noise, but must stay as it is so that older checkpoints still match.
    """
    (noisy,), _ = qml.add_noise(_probe(labels), model)
    return hashlib.sha256(repr(_described(noisy.operations)).encode()).hexdigest()


def description(model: qml.NoiseModel, labels: Sequence[Hashable]) -> list[Any]:
    """List what the model does to each gate and readout, since its functions cannot be compared."""
    return _described(with_noise(_probe(labels), model).operations)


def added_by(device: Any, labels: Sequence[Hashable]) -> list[Any]:
    """List what a device's transform, such as `qml.add_noise`, does to each gate and readout."""
    if not is_transformed(device):
        return []
    tapes, _ = device.preprocess_transforms()((_probe(labels),))
    return _described(op for tape in tapes for op in tape.operations)


def is_transformed(device: Any) -> bool:
    """Return whether a transform, such as `qml.add_noise`, has been applied to the device."""
    return type(device).__name__ == "TransformedDevice"


def with_noise(tape: Tape, model: qml.NoiseModel) -> Tape:
    """Return the tape with the model's gate noise and readout noise inserted."""
    return _Noisy.of(tape, model).tape


class _Noisy(NamedTuple):
    """A circuit with a noise model's errors inserted.

    Attributes:
        ideal: the tape without noise.
        gates: its gates, with the model's errors among them.
        readout: the errors that the model puts before the measurement.
    """

    ideal: Tape
    gates: Sequence[Operator]
    readout: Sequence[Operator]

    @classmethod
    def of(cls, tape: Tape, model: qml.NoiseModel) -> "_Noisy":
        (noisy,), _ = qml.add_noise(tape, qml.NoiseModel(model.model_map, **model.metadata))
        if not (model.meas_map and tape.measurements):
            return cls(tape, noisy.operations, [])
        gates = []
        for op in noisy.operations:
            # A reading in the middle errs as one at the end does.
            gates += [*readout_errors(op.wires, model), op] if isinstance(op, Survives) else [op]
        return cls(tape, gates, readout_errors(_read(tape), model))

    @property
    def tape(self) -> Tape:
        return self.ideal.copy(operations=[*self.gates, *self.readout])

    def gate_errors(self) -> Iterator[Operator]:
        """Yield the operations that the model has added to the gates.

        A model may add a gate that equals an ideal one, so they are told apart by identity.
        """
        ideal = iter(self.ideal.operations)
        awaited = next(ideal, None)
        for op in self.gates:
            if op is awaited:
                awaited = next(ideal, None)
            else:
                yield op

    @unrecorded()
    def disturbance(self) -> Disturbance:
        return disturbance(self.gate_errors(), self.readout, _read(self.ideal))


def _read(tape: Tape) -> Sequence[Hashable]:
    """Return the wires that a tape measures."""
    return list(qml.wires.Wires.all_wires([each.wires for each in tape.measurements]))


def readout_errors(wires: Sequence[Hashable], model: qml.NoiseModel) -> list[Operator]:
    """Return the operations that the model puts before a reading of these wires.

    They apply whichever kind of measurement the model attaches them to, since the user does not
    choose which kind the circuits use.
    """
    with unrecorded():
        kinds = [kind(wires=wires) for kind in (qml.counts, qml.sample, qml.probs)]
        kinds.append(qml.expval(qml.prod(*map(qml.Z, wires))))
    readouts = (qml.add_noise(Tape([], [kind]), model)[0][0].operations for kind in kinds)
    return list(max(readouts, key=len))


def signals(
    model: qml.NoiseModel, gates: Sequence[Gate], read: Sequence[int], labels: Sequence[Hashable]
) -> tuple[float, float]:
    """Estimate what share of a circuit's mean survives its noisy gates, and its noisy readout.

    The circuit has these `gates` and measures the wires `read`. `labels` are the device's names for
    the wires, to which the model refers.
    """
    converter, fidelities = Converter(labels, native=False), {}
    with unrecorded():
        for gate in gates:
            if gate[:2] not in fidelities:
                (own,) = converter.operations(Block([gate]))
                fidelities[gate[:2]] = _fidelity(_Noisy.of(Tape([own]), model).gate_errors())
        # A bit that flips with the chance p has the fidelity 1 − p, and keeps 1 − 2p of its mean.
        of_readout = _fidelity(readout_errors([labels[wire] for wire in read], model)) ** 2
    return surviving([(gate.wires, fidelities[gate[:2]]) for gate in gates], read), of_readout


def _fidelity(operations: Iterable[Operator]) -> float:
    """Return the product of the process fidelities Σ|Tr K|²/d², with Kraus matrices K."""
    product = 1.0
    for kraus in filter(None, map(kraus_matrices, operations)):
        product *= sum(abs(np.trace(each) / len(each)) ** 2 for each in kraus)
    return float(product)


def _probe(labels: Sequence[Hashable]) -> Tape:
    """Return a circuit with every rotation on every wire, and a CNOT on every ordered pair."""
    with unrecorded():
        gates = [kind(0.5, [wire]) for kind in (qml.RX, qml.RY, qml.RZ) for wire in labels]
        gates += [qml.CNOT(pair) for pair in permutations(labels, 2)]
        return Tape(gates, [qml.sample(wires=list(labels))], shots=1)


def _described(operations: Iterable[Operator]) -> list[Any]:
    """Return each operation's name, wires and rounded parameters, so that they can be compared."""
    return [
        (op.name, op.wires.labels, [np.round(data, 9).tolist() for data in op.data])
        for op in operations
    ]
