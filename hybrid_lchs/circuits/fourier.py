"""The quantum Fourier transform, and the cosine and sine transforms that reflections make of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.axes import DIRICHLET, MIRROR_SIGNS, NEUMANN, NODES, PERIODIC, Axis
from hybrid_lchs.circuits.gates import Block, Gate, cnot
from hybrid_lchs.circuits.logic import between
from hybrid_lchs.circuits.preparation import NEGLIGIBLE_ANGLE
from hybrid_lchs.circuits.rotations import multiplexed_rotation
from hybrid_lchs.common.arrays import Array


class Transform(NamedTuple):
    """Gates that take modes to points, and each axis's wires after them, most significant first."""

    gates: Block
    wires: list[list[int]]


def modes_to_points(axes: Sequence[Axis], bits: Sequence[int], centres: Sequence[int]) -> Transform:
    """Return the transform from the lowest 2^bits modes of each axis to all of its points.

    The modes are on the first wires, axis after axis. The wires for the further points follow, and
    then a spare one if an axis `needs_spare`. All those start at 0, and a spare one ends at 0.
    A ring's modes are counted from its entry in `centres`.
    """
    first, further = 0, sum(bits)
    spare = sum(axis.qubits for axis in axes)
    gates, wires = [], []
    for axis, live, centre in zip(axes, bits, centres, strict=True):
        low, high = range(first, first + live), range(further, further + axis.qubits - live)
        first, further = low.stop, high.stop
        if axis.kind == PERIODIC:
            ring = [*high, *low]
            turns = _ramp(ring[::-1], 2 * np.pi * centre / axis.slots)
            # The modes are signed numbers, so their top bit fills the higher ones.
            gates.append(Block([*_copies(low[0], high), *fourier_gates(ring), *turns]))
            wires.append(ring[::-1])
        elif needs_spare(axis, live):
            gates.append(_on_whole_ring(axis, [spare, *high], low))
            spare, *points = [spare, *high, *low][::-1]
            wires.append(points)
        else:
            gates.append(_on_even_points(axis, high, low))
            mirror, *halves = [*high, *low][::-1]
            wires.append([*halves, mirror])
    return Transform(Block(gates), wires)


def needs_spare(axis: Axis, bits: int) -> bool:
    """Return whether the transform of an axis's lowest 2^bits modes takes one more wire."""
    return axis.kind == NODES or (axis.kind != PERIODIC and bits == axis.qubits)


def _on_whole_ring(axis: Axis, high: Sequence[int], low: Sequence[int]) -> Block:
    """Return the cosine or sine transform, as a Fourier transform on a ring twice the size."""
    mirror, *points = [*high, *low][::-1]
    # Folding the mirror image onto the points leaves the top wire in a state of its own.
    fold = _negation(points, mirror) if axis.kind == NODES else _copies(mirror, points)
    clear = Gate("RY", (mirror,), -MIRROR_SIGNS[axis.kind][1] * np.pi / 2)
    return Block([*_standing_waves(axis, high, low, stride=1), *fold, clear])


def _on_even_points(axis: Axis, high: Sequence[int], low: Sequence[int]) -> Block:
    """Return the cosine or sine transform without a spare wire, for at most half of the modes.

    It is a Fourier transform to every other point of the doubled ring. That is enough, since the
    even points beyond the wall are the mirror images of the odd points before it.
    """
    mirror, *halves = [*high, *low][::-1]
    sign = [Gate("RZ", (mirror,), np.pi)] * (MIRROR_SIGNS[axis.kind][1] < 0)
    return Block([*_standing_waves(axis, high, low, stride=2), *_copies(mirror, halves), *sign])


def _standing_waves(
    axis: Axis, high: Sequence[int], low: Sequence[int], stride: int
) -> list[Gate | Block]:
    """Return gates that take each mode on `low` to its values at every `stride`th ring point."""
    (sign, *others), ring = high, [*high, *low]
    # A standing wave is the sum of two running waves, except in slot 0 between equal walls.
    shares = np.full(2 ** len(low), MIRROR_SIGNS[axis.kind][0] * np.pi / 2)
    shares[0] = {NEUMANN: 0.0, DIRICHLET: -np.pi}.get(axis.kind, shares[0])
    split = multiplexed_rotation("RY", shares, (*low, sign), NEGLIGIBLE_ANGLE)
    # The opposite of c + ½ is the complement of c, plus ½. That of c needs one more.
    negate = _copies(sign, low) if axis.has_mixed_walls else _negation(low, sign)
    # The points lie half a spacing from the wall, and mixed walls add a quarter wave.
    half_step = np.pi / (2 * axis.slots)
    before = _ramp(ring, half_step * (axis.kind != NODES), is_signed=True)
    after = _ramp(ring[::-1], stride * half_step * axis.has_mixed_walls)
    return [*split, *negate, *_copies(sign, others), *before, *fourier_gates(ring), *after]


def fourier_gates(wires: Sequence[int]) -> list[Gate]:
    """Return the quantum Fourier transform on `wires`, without its final swaps.

    It maps |j⟩ to Σ exp(2πi jm/N) |m with its bits reversed⟩/√N, up to a global phase.
    """
    gates = []
    for place, wire in enumerate(wires):
        gates += [Gate("RZ", (wire,), np.pi), Gate("RY", (wire,), np.pi / 2)]
        for distance, other in enumerate(wires[place + 1 :], start=1):
            gates += _controlled_phase(wire, other, np.pi / 2**distance)
    return gates


def bit_reversal(qubits: int) -> Array:
    """Return each number of so many bits, reversed. That is the order `fourier_gates` leaves."""
    return np.arange(2**qubits).reshape((2,) * qubits).T.ravel()


def increment(wires: Sequence[int], control: int | None = None) -> Block:
    """Return gates that add 1 to the number on `wires`, as a phase ramp in the Fourier basis."""
    turns = _ramp(wires[::-1], 2 * np.pi / 2 ** len(wires))
    if control is not None:
        turns = [g for turn in turns for g in _controlled_phase(control, turn.wires[0], turn.angle)]
    return between(Block(fourier_gates(wires)), *turns)


def _negation(wires: Sequence[int], control: int) -> list[Gate | Block]:
    """Return gates that negate the number on `wires`, in two's complement, if `control` is 1."""
    return [*_copies(control, wires), increment(wires, control)]


def _copies(control: int, wires: Sequence[int]) -> list[Gate]:
    """Return a CNOT from `control` to each of `wires`."""
    return [cnot(control, wire) for wire in wires]


def _ramp(wires: Sequence[int], step: float, is_signed: bool = False) -> list[Gate]:
    """Return gates that multiply |j⟩ by exp(i · step · j), for j in two's complement if signed."""
    weights = [2**bit for bit in reversed(range(len(wires)))]
    weights[0] *= -1 if is_signed else 1
    return [Gate("RZ", (w,), step * each) for w, each in zip(wires, weights, strict=True) if step]


def _controlled_phase(first: int, second: int, angle: float) -> list[Gate]:
    """Return gates that multiply |11⟩ by exp(i · angle), up to a global phase."""
    halves = [Gate("RZ", (wire,), angle / 2) for wire in (first, second)]
    return [*halves, Gate("IsingZZ", (first, second), -angle / 2)]
