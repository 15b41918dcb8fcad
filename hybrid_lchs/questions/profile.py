"""The questions of a profile: one answer for each basis state of some wires."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse as sp

from hybrid_lchs.algebra.axes import shape_of, to_points
from hybrid_lchs.algebra.paulis import PauliSum, masks, weight
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.linear import Overlap
from hybrid_lchs.questions.quadratic import Quadratic
from hybrid_lchs.questions.question import Question
from hybrid_lchs.questions.trace import bell_pairs
from hybrid_lchs.variables.change import Change, state_of
from hybrid_lchs.variables.grids import Grid
from hybrid_lchs.variables.scaling import Scaling

# Each point is an operator with as many Pauli words as there are points.
_MOST_WIRES = 10
# Up to this size, the part of the bra that each answer sees is found from its vector.
_MOST_EXPANDED_QUBITS = 16


class Density(Quadratic):
    """The question |u_x|² for each x, summed over the wires that are not read."""

    symbol, allows_dense_change = "|u_x|²", False

    def readouts(self) -> list[Any]:
        return [sp.eye_array(self.equation.register.size, format="csr")]


class Components(Overlap):
    """The question Re ⟨bra|P_x|u⟩ for each projector P_x, which all share one bra.

    A shot's range is the whole bra's norm, but each answer sees only a small part of the bra. So
    the variance is far below its worst case.
    """

    allows_dense_change, needs_adaptive_shots, reads_points = False, True, True

    def __init__(
        self, equation: Equation, bra: State, projectors: Sequence[Operator], symbol: str
    ) -> None:
        super().__init__(equation, bra, projectors[0])
        self.operators, self.offsets = projectors, np.zeros(len(projectors))
        # The entries of ρ are no smooth wave, as the bra on a grid must be.
        vars(self).update(symbol=symbol, suits_grids=not isinstance(equation, MasterEquation))

    def apply(self, change: Change) -> None:
        if not isinstance(change, Scaling | Grid):
            return super().apply(change)
        # A diagonal change commutes with the projectors, so it can go into the bra.
        wanted, self.equation = change.bra(self.bra.vector), change.equation(self.equation)
        self.bra = state_of(wanted)
        if isinstance(change, Grid):
            # Only the lowest mode is sure to be live. It has no zero at any point, so the
            # projectors can make up the difference.
            wave = _lowest_wave(change)
            factors = sp.diags_array(np.abs(wanted) / np.where(wave, wave, 1))
            moved = (change.observable(each).sparse @ factors for each in self.operators)
            self.operators = [Operator(sp.csr_array(each)) for each in moved]
            self.bra = state_of(wave * np.exp(1j * np.angle(wanted.sum())))
        return None

    def readouts(self) -> list[Any]:
        return [self.bra.vector]

    def readout_errors(self) -> Array:
        return np.zeros(len(self.operators) + 1)

    @cached_property
    def norms(self) -> Array:
        """‖P_x bra‖/‖bra‖ for each x. The bra never evolves, so errors reach an answer only so."""
        if self.bra.qubits > _MOST_EXPANDED_QUBITS:
            return super().norms
        unit = self.bra.unit_vector
        return np.array([*(np.linalg.norm(each.sparse @ unit) for each in self.operators), 1.0])


@unrecorded()
def pose_profile(equation: Equation, of: str, wires: Any) -> Question:
    """Return the question whose answers are the profile's values, in the order of x."""
    is_open = isinstance(equation, MasterEquation)
    register = equation.system if isinstance(equation, MasterEquation) else equation.register
    read = list(range(register.qubits)) if wires is None else _positions(wires, register)
    if of != "density" and (is_open or len(read) < register.qubits):
        cause = "An open system has no u_x" if is_open else "Some of the wires have no u_x"
        raise InputError(f"{cause}, so of={of!r} has no meaning. Use of='density'.")
    if len(read) > _MOST_WIRES:
        raise LimitError(
            f"A profile on {len(read)} wires has 2^{len(read)} points, and the limit is "
            f"2^{_MOST_WIRES}. Choose some with wires=; on a grid, the first give coarse cells."
        )
    points = register.dimension if read == list(range(register.qubits)) else 2 ** len(read)
    projectors = _projectors(read, points, equation.register.qubits)
    if is_open:
        return Components(equation, bell_pairs(register.qubits), projectors, "ρ_xx")
    if of == "density":
        return Density(equation, projectors)
    # Re (i v)†u is Im v†u.
    turns = [qml.GlobalPhase(-math.pi / 2, wires=0)] * (of == "imag")
    spread = [qml.RY(math.pi / 2, wire) for wire in read]
    ones = State(register.qubits, 2 ** (register.qubits / 2), operations=(*spread, *turns))
    return Components(equation, ones, projectors, "Re u_x" if of == "real" else "Im u_x")


def _positions(wires: Any, register: Any) -> list[int]:
    labels = list(wires) if np.iterable(wires) and not isinstance(wires, str) else [wires]
    positions: list[int] = register.indices("wires", labels)
    if not positions or len(set(positions)) < len(positions):
        raise InputError(f"wires is {wires!r}; give one or more different wires, or None for all.")
    return positions


def _projectors(wires: Sequence[int], points: int, qubits: int) -> list[Operator]:
    """Return |x⟩⟨x| on `wires` for each x below `points`, as the mean of all Z words with signs."""
    z = masks(range(2 ** len(wires)), len(wires))
    signs = 1 - 2 * (weight(z[:points, None] & z) % 2)
    words = PauliSum(len(wires), 0 * z, z, np.ones(len(z))).embedded(wires, qubits)
    return [Operator(words.with_coefficients(row / len(z) + 0j)) for row in signs]


def _lowest_wave(grid: Grid) -> Array:
    """Return the smoothest mode of a grid, which is positive at every point."""
    amplitudes = np.zeros(shape_of(grid.axes))
    amplitudes[tuple(axis.smoothest_slot for axis in grid.axes)] = 1
    return to_points(grid.axes, amplitudes).real.ravel()
