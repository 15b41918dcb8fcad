"""Many circuits of one layout as a single tape, which `default.qubit` runs as one array."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Block, Converter, Gate
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.circuits.unitaries import Unitary
from hybrid_lchs.execution.readout import sampled
from hybrid_lchs.experiment.outcomes import Histogram
from hybrid_lchs.problem.queuing import unrecorded

# Measured: past this size, arrays of many states are slower than Lightning's single ones.
MOST_WIRES = 9


def histograms(
    device: Any, circuits: Circuits, runs: Sequence[tuple[Key, int]], converter: Converter
) -> list[Histogram]:
    """Run circuits that differ only in angles as one broadcast tape, and return their histograms.

    One tape cannot give each circuit its own shots, so they are drawn from its probabilities.
    """
    shapes = np.unique(
        circuits.shapes(np.array([key for key, _ in runs])), axis=0, return_inverse=True
    )[1].ravel()
    found = {}
    for shape in np.unique(shapes):
        members = np.flatnonzero(shapes == shape).tolist()
        keys = [runs[index][0] for index in members]
        operations = converter.operations(_stacked([circuits.block(key) for key in keys], {}))
        wires = [converter.labels[wire] for wire in circuits.measured_wires(keys[0])]
        with unrecorded():
            tape = qml.tape.QuantumScript(operations, [qml.probs(wires=wires)], trainable_params=[])
        rows = np.broadcast_to(device.execute(tape), (len(keys), 2 ** len(wires)))
        for index, row in zip(members, rows, strict=True):
            found[index] = sampled(row, runs[index][1], device._rng)
    return [found[index] for index in range(len(runs))]


def _stacked(parts: Sequence[Any], known: dict[tuple[Any, ...], Any]) -> Any:
    """Merge the same part of several circuits into one, with a tuple of angles where they differ.

    `known` keeps each merged block for its other uses.
    """
    first = parts[0]
    if all(part == first for part in parts):
        return first
    if isinstance(first, Gate):
        return Gate(first.name, first.wires, tuple(part.angle for part in parts))
    if (key := tuple(parts)) in known:
        return known[key]
    if isinstance(first, Unitary):
        matrices = zip(*(part.matrices for part in parts), strict=True)
        known[key] = Unitary(tuple(map(np.array, matrices)), first.wires)
    else:
        columns = zip(*(part.parts for part in parts), strict=True)
        known[key] = Block([_stacked(column, known) for column in columns], first.repeat)
    return known[key]
