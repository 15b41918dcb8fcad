"""Prepares one of two states, controlled by the ancilla, with the right relative phase."""

import cmath
import math
from collections.abc import Iterable, Iterator

import numpy as np

from hybrid_lchs.circuits.gates import Block, Converter, Gate, Operation, cnot
from hybrid_lchs.circuits.preparation import Amplitudes, lower
from hybrid_lchs.circuits.rotations import controlled_word
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.register import require_vectors
from hybrid_lchs.problem.states import State, StateWithWord

# Past this size a joint vector's 2ⁿ CNOTs lose to any circuit that a user would write.
_MOST_JOINT_QUBITS = 6


def either(left: State, right: State, ancilla: int) -> Block:
    """Return gates that prepare (|0⟩ left + |1⟩ right)/√2, with the states on the first wires."""
    if isinstance(right, StateWithWord) and right.original is left.operations:
        return _with_controlled_word(right, ancilla)
    if left.amplitudes is not None or right.amplitudes is not None:
        return _joint(left, right, ancilla)
    options = [_controlled(left, right, ancilla)]
    if left.qubits <= _MOST_JOINT_QUBITS:
        options.append(_joint(left, right, ancilla))
    return min(options, key=lambda block: block.counts[0])


def _with_controlled_word(state: StateWithWord, ancilla: int) -> Block:
    """Prepare two states that differ only by one Pauli word within their circuit.

    The circuit is applied once, and the ancilla controls just that word.
    """
    touched: set[int] = set()
    with unrecorded():
        before, after = (
            [gate for op in operations for gate in lower(op, touched)]
            for operations in (state.before, state.after)
        )
    word = controlled_word(*state.word, state.qubits, ancilla)
    return Block([*before, Gate("RY", (ancilla,), math.pi / 2), word, *after])


def _joint(left: State, right: State, ancilla: int) -> Block:
    """Prepare both states as one vector of amplitudes on the ancilla and the system."""
    vector = np.append(left.unit_vector, right.unit_vector) / np.sqrt(2)
    return Block([Amplitudes(vector, (ancilla, *range(left.qubits)))])


def _controlled(left: State, right: State, ancilla: int) -> Block:
    """Prepare the two states by their own circuits, with a control on the rotations only.

    CNOTs leave |0…0⟩ alone, so the first circuit's do not disturb the other branch. The second
    circuit's would disturb the first state, so they are undone on it beforehand.
    """
    if left.bits is not None and right.bits is not None:
        wires = range(left.qubits)
        ones, flips = (
            [wire for wire in wires if bits >> (left.qubits - 1 - wire) & 1]
            for bits in (left.bits, left.bits ^ right.bits)
        )
        common = [Gate("RY", (wire,), math.pi) for wire in ones]
        return Block(
            [*common, Gate("RY", (ancilla,), math.pi / 2), *(cnot(ancilla, w) for w in flips)]
        )
    (first, first_phase), (second, second_phase) = _with_phase(left), _with_phase(right)
    return Block(
        [
            # The first state is made where the ancilla is 1, and RY(π) then takes that to −|0⟩.
            Gate("RY", (ancilla,), math.pi / 2),
            *_under_control(first, ancilla),
            Gate("RY", (ancilla,), math.pi),
            *(gate for gate in second[::-1] if gate.name == "CNOT"),
            *_under_control(second, ancilla),
            Gate("RZ", (ancilla,), math.pi + second_phase - first_phase),
        ]
    )


def _under_control(gates: Iterable[Gate], ancilla: int) -> Iterator[Gate]:
    """Yield `gates` with each rotation controlled by the ancilla, and the CNOTs unchanged.

    For a rotation R about Y or Z, R(θ/2) X R(−θ/2) X is R(θ), and the identity without the Xs.
    """
    for gate in gates:
        if gate.name == "CNOT":
            yield gate
            continue
        to_y = [Gate("RZ", gate.wires, math.pi / 2)] * (gate.name == "RX")
        half, flip = (
            Gate("RY" if to_y else gate.name, gate.wires, gate.angle / 2),
            cnot(ancilla, *gate.wires),
        )
        yield from (*to_y, half, flip, half.inverse(), flip, *(each.inverse() for each in to_y))


def _with_phase(state: State) -> tuple[list[Gate], float]:
    """Return the state's gates, and the global phase that they lack."""
    touched: set[int] = set()
    gates, phase = [], 0.0
    with unrecorded():
        for op in state.operations:
            own = [each for gate in lower(op, touched) for each in gate.elementary()]
            gates += own
            phase += _lacking_phase(op, own)
    return gates, phase


def _lacking_phase(op: Operation, gates: list[Gate]) -> float:
    """Return the global phase by which `op` differs from `gates`, found from one input state."""
    if op.name in ("CNOT", "RX", "RY", "RZ"):
        return 0.0
    if op.name == "PauliX":
        return math.pi / 2
    borrowed = [*getattr(op, "work_wires", ()), *(wire for gate in gates for wire in gate.wires)]
    places = {wire: place for place, wire in enumerate(dict.fromkeys([*op.wires, *borrowed]))}
    require_vectors(len(places), f"The phase of {op.name}")
    labels = [places.get(wire) for wire in range(max(places, default=0) + 1)]
    ours = Converter(labels, native=False).operations(Block(gates))
    found, wanted = (
        State(max(len(places), 1), 1.0, operations=tuple(each)).unit_vector
        for each in (ours, [op.map_wires(places)])
    )
    return cmath.phase(np.vdot(found, wanted))
