"""How far known noise can change what circuits return. See "Known noise" in docs/method.md.

A circuit's *disturbance* is the total variation distance between its outcomes with the noise and
without it. So the mean of a value within ±1 moves by at most twice that.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from functools import cache

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Block, Converter, Gate
from hybrid_lchs.circuits.hadamard import CALIBRATIONS, Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.execution import noise
from hybrid_lchs.execution.job import Job
from hybrid_lchs.problem.queuing import unrecorded

# A channel on more wires has a Choi matrix that takes too long to diagonalise.
_MOST_WIRES = 4
_READS_ZERO = np.diag([1.0, 0.0])
_ROUNDING = 1e-12


@unrecorded()
def mean_disturbance(job: Job, model: qml.NoiseModel, labels: Sequence[Hashable]) -> float | None:
    """Bound the disturbance of the job's circuits, as a mean with their weights in the answer.

    The device has no noise but that of `model`. Where the readout is corrected, only the gates
    count. The result is None if there is no bound.
    """
    if noise.description(model, labels) != noise.description(model, labels):
        return None  # A model that draws its errors at random gave the run others.
    tests, converter = job.tests, Converter(labels, native=False)

    @cache
    def of_gate(gate: Gate) -> float:
        (ideal,) = converter.operations(Block([gate]))
        return sum(map(distance_from_identity, noise.gate_errors(ideal, model)))

    @cache
    def readings(wires: tuple[int, ...]) -> dict[int, Array] | None:
        return _readings(model, wires, labels)

    def of_gates(key: Key) -> float:
        gates = Counter(tests.block(key).flat(key.fold))
        return sum(count * of_gate(gate) for gate, count in gates.items())

    is_corrected = CALIBRATIONS[0] in tests.references
    calibrated = readings(tests.measured_wires(CALIBRATIONS[0])) if is_corrected else None
    if is_corrected and any(map(of_gates, CALIBRATIONS)):
        return None
    total = 0.0
    for (key, _), weight in zip(job.drawn(), np.abs(job.draws().weights).tolist(), strict=True):
        found = readings(tests.measured_wires(key))
        if found is None or (is_corrected and not _is_undone(found, calibrated)):
            return None
        of_readout = sum(np.linalg.norm(each - _READS_ZERO, 2) for each in found.values())
        total += weight * min(of_gates(key) + (0.0 if is_corrected else float(of_readout)), 1.0)
    return total


def distance_from_identity(op: qml.operation.Operator) -> float:
    """Bound half the diamond distance of a channel from the identity.

    That is at most ‖Tr_out |J|‖/2, where J is the difference of their Choi matrices. For a mixture
    of Pauli errors it is their chance, and for a small rotation half its angle.
    """
    if len(op.wires) > _MOST_WIRES or not (kraus := noise.kraus_matrices(op)):
        return 1.0
    size = len(kraus[0])
    vectors, unit = np.reshape(kraus, (len(kraus), size * size)), np.eye(size).ravel()
    values, states = np.linalg.eigh(vectors.T @ vectors.conj() - np.outer(unit, unit))
    absolute = ((states * np.abs(values)) @ states.conj().T).reshape([size] * 4)
    return float(np.linalg.norm(np.trace(absolute, axis1=0, axis2=2), 2)) / 2


def _readings(
    model: qml.NoiseModel, wires: Sequence[int], labels: Sequence[Hashable]
) -> dict[int, Array] | None:
    """Return for each wire the operator whose mean is the chance of reading 0.

    The result is None unless the readout's noise acts on each wire by itself.
    """
    found = dict.fromkeys(wires, _READS_ZERO)
    for op in reversed(noise.readout_errors([labels[wire] for wire in wires], model)):
        if len(op.wires) != 1 or not (kraus := noise.kraus_matrices(op)):
            return None
        for wire in (each for each in wires if labels[each] == op.wires[0]):
            found[wire] = np.sum([np.conj(k).T @ found[wire] @ k for k in kraus], axis=0)
    return found


def _is_undone(readings: dict[int, Array], calibrated: dict[int, Array] | None) -> bool:
    """Return whether each wire only misreads its bit, and just as often as in the calibration."""
    return calibrated is not None and all(
        np.allclose(own, np.diag(np.diag(calibrated[wire])), rtol=0, atol=_ROUNDING)
        for wire, own in readings.items()
    )
