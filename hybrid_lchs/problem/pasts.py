"""The part of a state's circuit that some of its wires depend on."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from operator import or_
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.ops.qubit.attributes import diagonal_in_z_basis

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.states import State


class Pasts:
    """For a state that is given by a circuit, the *past* of each wire: its backward light cone.

    The gates in the past of some wires, alone, leave those wires in the same reduced state. A
    diagonal gate commutes with all later diagonal gates, so those do not draw it into a past. That
    keeps the pasts of a cluster state short, in whatever order its gates are listed.
    """

    def __init__(self, state: State) -> None:
        self._state, self._gates = state, list(_factors(state.operations))
        # A past is a mask: bit w stands for wire w, and the bits above the wires for the gates.
        self._of_wire = [1 << wire for wire in range(state.qubits)]
        # The past of each wire if only diagonal gates read it from here on.
        of_its_bit = self._of_wire.copy()
        for number, gate in enumerate(self._gates, start=state.qubits):
            borrowed = [wire for wire in _work_wires(gate) if wire in range(state.qubits)]
            wires = [*gate.wires, *borrowed]
            is_diagonal = gate in diagonal_in_z_basis and not borrowed
            before = of_its_bit if is_diagonal else self._of_wire
            past = reduce(or_, (before[wire] for wire in wires), 1 << number)
            for wire in wires:
                self._of_wire[wire] |= past
                if not is_diagonal:
                    of_its_bit[wire] = past

    def wires(self, sites: Iterable[int]) -> tuple[int, ...]:
        """Return the wires in the past of these sites, which include the sites themselves."""
        return tuple(_set_bits(self._wire_mask(sites)))

    def independent_of(self, sites: Iterable[int]) -> Array:
        """Return a mask of the wires whose past is apart from the sites', and so a factor of it."""
        taken = self._wire_mask(sites)
        return np.array([not past & taken for past in self._of_wire])

    def state(self, sites: Iterable[int], wires: Sequence[int]) -> State:
        """Return the state that the past of `sites` prepares, on a register of only `wires`."""
        places = {wire: place for place, wire in enumerate(wires)}
        numbers = _set_bits(self._past(sites) >> self._state.qubits)
        with unrecorded():
            gates = tuple(self._gates[number].map_wires(places) for number in numbers)
        return State(len(wires), self._state.norm, operations=gates, error=self._state.error)

    def _past(self, sites: Iterable[int]) -> int:
        return reduce(or_, (self._of_wire[site] for site in sites), 0)

    def _wire_mask(self, sites: Iterable[int]) -> int:
        return self._past(sites) & ((1 << self._state.qubits) - 1)


def _factors(operations: Iterable[qml.operation.Operator]) -> Iterator[qml.operation.Operator]:
    """Yield the gates in the order in which they act, with any product taken apart."""
    for gate in operations:
        if isinstance(gate, qml.ops.Prod):
            yield from _factors(gate.operands[::-1])
        elif not isinstance(gate, qml.GlobalPhase | qml.Identity | qml.Barrier):
            yield gate


def _work_wires(gate: qml.operation.Operator) -> Iterator[Any]:
    """Yield the further wires that a gate's decomposition may use, which its `wires` leave out."""
    yield from getattr(gate, "work_wires", None) or ()
    is_wrapper = isinstance(gate, qml.ops.SymbolicOp)
    for inner in [gate.base] if is_wrapper else getattr(gate, "operands", ()):
        yield from _work_wires(inner)


def _set_bits(mask: int) -> Iterator[int]:
    """Yield the positions of a mask's set bits, from the lowest."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest
