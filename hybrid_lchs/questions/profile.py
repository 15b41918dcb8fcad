"""The questions of a profile: one answer for each basis state of some wires."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.algebra.paulis import PauliSum, masks, weight
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.linear import bell_pairs
from hybrid_lchs.questions.question import Question, asking, of_open_system

# Each point is an operator with as many Pauli words as there are points.
_MOST_WIRES = 10


@unrecorded()
def pose_profile(equation: Equation, of: str, wires: Any, on_own_wires: bool = False) -> Question:
    """Return the question whose answers are the profile's values, in the order of x."""
    is_open = isinstance(equation, MasterEquation)
    register = equation.system if isinstance(equation, MasterEquation) else equation.register
    read = list(range(register.qubits)) if wires is None else _positions(wires, register)
    if of != "density" and (is_open or len(read) < register.qubits):
        cause = "An open system has no u_x" if is_open else "Some of the wires have no u_x"
        raise InputError(f"{cause}, so of={of!r} has no meaning. Use of='density'.")
    if len(read) > _MOST_WIRES:
        remedy = "Choose some with wires=; on a grid, the first give coarse cells."
        if of != "density":
            remedy = "Use a coarser grid, or ask for single points or means by hl.Linear."
        raise LimitError(
            f"A profile on {len(read)} wires has 2^{len(read)} points, and the limit is "
            f"2^{_MOST_WIRES}. {remedy}"
        )
    points = register.dimension if read == list(range(register.qubits)) else 2 ** len(read)
    projectors = _projectors(read, points, register.qubits)
    if isinstance(equation, MasterEquation):
        as_vector = partial(_diagonal, equation, read, points)
        return of_open_system(
            "ρ_xx", equation, projectors, as_vector, on_own_wires, is_profile=True
        )
    if of == "density":
        return asking("|u_x|²", equation, projectors, is_profile=True)
    # Re (i v)†u is Im v†u.
    turns = [qml.GlobalPhase(-math.pi / 2, wires=0)] * (of == "imag")
    spread = [qml.RY(math.pi / 2, wire) for wire in read]
    ones = State(register.qubits, 2 ** (register.qubits / 2), operations=(*spread, *turns))
    return _components(equation, ones, projectors, "Re u_x" if of == "real" else "Im u_x")


def _diagonal(equation: MasterEquation, wires: Sequence[int], points: int) -> Question:
    """Return the question for the diagonal of ρ on some wires, where ρ is held as a vector."""
    projectors = _projectors(wires, points, equation.register.qubits)
    return _components(equation, bell_pairs(equation.system.qubits), projectors, "ρ_xx")


def _components(
    equation: Equation, bra: State, projectors: Sequence[Operator], symbol: str
) -> Question:
    """Return the question Re ⟨bra|P_x|u⟩ for each projector P_x, which all share one bra.

    A shot's range is the whole bra's norm, but each answer sees only a small part of the bra. So
    the variance is far below its worst case.
    """
    question = asking(symbol, equation, projectors, bra=bra, is_profile=True)
    return replace(question, needs_adaptive_shots=True)


def _positions(wires: Any, register: Any) -> list[int]:
    """Return the place in the register of each wire that the user named."""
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
