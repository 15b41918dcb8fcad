"""The change w = Su for S = ⊗ diag(1, s_i), under which each word of A keeps its wires.

See "Rescaling by a product" in docs/method.md.

Su₀ and S⁻¹v are formed factor by factor. So each must be a vector, a bit string, or a circuit whose
gates join at most six wires into one set. S magnifies rounding. So a simulated factor counts with
an error of 4 roundings for each gate, and a hop with one of 4 roundings times all hops on its
wires, each multiplied as S multiplies it. Words that keep the number of particles to the last digit
are taken to keep it exactly.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hybrid_lchs.algebra.ladders import MOST_FLIPPED_WIRES, has_ladders, ladders
from hybrid_lchs.algebra.paulis import groups_of, total, wires_of
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.states import State
from hybrid_lchs.variables.change import Change
from hybrid_lchs.variables.overlaps import Overlaps, diagonal_of

# A circuit's state is rescaled as a vector on each set of wires that its gates join.
MOST_JOINED_WIRES = 6
# Keeps the square of a hopeless factor a float.
_LARGEST_LOG = 300.0


class ProductScaling(Change):
    """The change of variables with s_i = exp(logs[i]), scaled so that ‖S⁻¹‖ = 1.

    Observables keep their words. A device measures S⁻¹OS⁻¹ by weighing each reading.

    Attributes:
        wire_weights: the diagonal of S⁻¹ on each wire, as [wire, bit].
    """

    kind, keeps_norm = "product", False
    note = "rescaled by a product of one-qubit matrices."

    def __init__(self, logs: Array) -> None:
        self._logs = logs
        self._forward = np.maximum(np.column_stack([-logs, logs]), 0)
        self.wire_weights = np.exp(-self._forward)
        self.rounding = 4 * EPSILON * (len(logs) + float(np.abs(logs).sum()))

    def fits(self, equation: Equation) -> bool:
        return equation.register.qubits == len(self._logs)

    def apply(self, equation: Equation, overlaps: Overlaps) -> tuple[Equation, Overlaps]:
        if overlaps.bra is None:
            return self.equation(equation), replace(overlaps, wire_weights=self.wire_weights)
        # The planner offers this change only where O is diagonal, and so commutes with S.
        return self.equation(equation), replace(overlaps, bra=self.state(overlaps.bra, power=-1))

    def equation(self, equation: Equation) -> Equation:
        source = equation.source and equation.source.mapped(self._vector)
        operator = equation.operator.mapped(self._similar)
        initial = self.state(equation.initial, power=1)
        return Equation(equation.register, initial, operator, source, equation.breakpoints)

    def observable(self, operator: Operator) -> Operator:
        return operator

    def factor(self, operator: Operator) -> Operator:
        return self._similar(operator)

    def state(self, state: State, power: int) -> State:
        """Return S^power times a state for which `is_factored` holds, without its whole vector."""
        logs, operations, growth, rounding = power * self._forward, [], 0.0, 0.0
        if state.bits is not None:
            operations = list(state.operations)
            growth = float(logs[np.arange(state.qubits), _bits_of(state)].sum())
        for wires, factor in factors(state) if state.bits is None else ():
            vector, exponents = factor.unit_vector, reduce(np.add.outer, logs[wires]).ravel()
            largest = float(exponents[vector != 0].max())
            scaled = vector * np.exp(np.minimum(exponents - largest, 0))
            length = float(np.linalg.norm(scaled))
            growth += largest + math.log(length)
            # S magnifies what rounding left on the entries that it favours.
            magnified = math.exp(min(exponents.max() - largest, _LARGEST_LOG)) / length
            rounding += factor.simulation_error * magnified
            with unrecorded():
                operations.append(qml.StatePrep(scaled / length, wires))
        norm = state.norm * math.exp(min(growth, _LARGEST_LOG))
        error = rounding + state.error * math.exp(
            min(float(logs.max(axis=1).sum()) - growth, _LARGEST_LOG)
        )
        if state.amplitudes is not None:
            return State(state.qubits, norm, np.asarray(operations[0].data[0]), error=error)
        return State(state.qubits, norm, operations=tuple(operations), error=error)

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "logs": self._logs.tolist()}

    @classmethod
    def restored(cls, record: Mapping[str, Any], size: int) -> ProductScaling:
        return cls(np.array(record["logs"]))

    def _vector(self, vector: Array) -> Array:
        """Return S times a vector."""
        return np.asarray(vector / diagonal_of(self.wire_weights))

    def _similar(self, operator: Operator) -> Operator:
        """Return SAS⁻¹, in which each ladder's entry is multiplied by exp(Σ move_i · logs[i])."""
        A = operator.paulis
        if not has_ladders(A):
            raise LimitError(
                f"A has a word that flips over {MOST_FLIPPED_WIRES} wires at some time, which "
                "cannot be rescaled. Give rescale=None."
            )
        # An error of unknown form may grow by the whole condition number.
        error = operator.paulis_error * math.exp(min(np.abs(self._logs).sum(), _LARGEST_LOG))
        parts = [A[A.x == 0]]
        for ladder in ladders(A):
            logs = self._logs[ladder.wires]
            gains = np.exp(np.minimum(ladder.moves @ logs, _LARGEST_LOG))
            entries = ladder.entries * gains
            # Pauli coefficients hold a weak hop only as well as the strongest. But words that keep
            # the number of 1s to the last digit are taken to keep it exactly.
            is_doubted = (ladder.entries != 0) | (ladder.moves.sum(axis=1) == 0)
            error += 4 * EPSILON * np.abs(ladder.entries).sum() * gains[is_doubted].sum()
            words = ladder._replace(entries=entries).words(A.qubits)
            # What a balanced hop keeps of L is rounding, and would cost an ancilla.
            noise = 4 * EPSILON * (1 + np.abs(logs).sum()) * np.abs(entries).max()
            kept = np.where(
                np.abs(words.coefficients.view(float)) > noise, words.coefficients.view(float), 0
            )
            parts.append(words.with_coefficients(kept.view(complex)))
            error += 3 * len(entries) * noise
        return Operator(total(parts), float(error))


def is_factored(state: State) -> bool:
    """Return whether the state is a vector, or its circuit acts on small separate sets of wires."""
    return state.amplitudes is not None or max(map(len, _joined(state))) <= MOST_JOINED_WIRES


def factors(state: State) -> Iterator[tuple[list[int], State]]:
    """Yield each factor of a state that `is_factored`, with its wires."""
    if state.amplitudes is not None:
        yield list(range(state.qubits)), state
        return
    for wires in _joined(state):
        places = {wire: place for place, wire in enumerate(wires)}
        # A global phase has no wires, and goes with the first.
        own = [op for op in state.operations if [*op.wires, 0][0] in places]
        with unrecorded():
            operations = tuple(op.map_wires(places) for op in own)
        yield wires, State(len(wires), 1.0, operations=operations)


def _bits_of(state: State) -> Array:
    """Return the bit on each wire of a basis state."""
    bits = np.zeros(state.qubits, dtype=int)
    bits[wires_of(state.bits or 0, state.qubits)] = 1
    return bits


def _joined(state: State) -> list[list[int]]:
    """Return the sets of wires that the state's gates connect."""
    links = np.array([(op.wires[0], w) for op in state.operations for w in op.wires], dtype=int)
    graph = sp.coo_array((np.ones(len(links)), links.reshape(-1, 2).T), shape=(state.qubits,) * 2)
    return [wires.tolist() for wires in groups_of(connected_components(graph, directed=False)[1])]
