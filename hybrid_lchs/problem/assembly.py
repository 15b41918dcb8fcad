"""Checks the arguments of `Problem`, and assembles them into an `Equation`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, real_number
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.foreign import Sentence, is_function
from hybrid_lchs.problem.functions import value_at
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.reading import Given, read_any_operator, read_hermitian, read_operator
from hybrid_lchs.problem.register import Register, qubits_for, require_vectors
from hybrid_lchs.problem.spaces import Space, common_space, require_in_space
from hybrid_lchs.problem.states import (
    GivenState,
    State,
    place_state,
    read_state,
    read_vector,
    require_no_occupations,
)


@unrecorded()
def assemble(parts: dict[str, Any], u0: Any, source: Any, wires: Any, breakpoints: Any) -> Equation:
    """Check a problem's arguments, and return its equation.

    `parts` maps "A", or else "L" and "H", to the user's operators. Functions of time are called
    once here, so that a bad one fails when the problem is made.
    """
    space = space_of_arguments(parts, {"u0": u0}, may_be_vectorised=True)
    state = read_state("u0", u0)
    parts, register = read_parts(parts, "u0", state, wires, space)
    if isinstance(state, np.ndarray):
        state = read_vector("u0", u0, wires=register.labels)
    operator = _operator(parts, register)
    forcing = None
    if source is not None:
        require_vectors(register.qubits, "source")
        forcing = Timed.of("source", source, partial(_padded_vector, register=register))
        forcing.at(0.0)
    operator.at(0.0)
    initial = place_state("u0", state, register)
    listed = checked_breakpoints(breakpoints)
    return Equation(register, initial, operator, forcing, listed).with_own_grid()


def space_of_arguments(
    parts: dict[str, Any], state: dict[str, Any], may_be_vectorised: bool = False
) -> Space | None:
    """Return the Hilbert space that the QuTiP objects among the arguments share, or None.

    A function of time is judged by its value at t = 0. `may_be_vectorised` allows superoperators
    that act on operator-kets.
    """
    at_zero = {
        name: value_at(name, part, 0.0)[1] if is_function(name, part) else part
        for name, part in parts.items()
    }
    return common_space(at_zero | state, may_be_vectorised)


def read_parts(
    parts: dict[str, Any], state_name: str, state: GivenState, wires: object, space: Space | None
) -> tuple[dict[str, Any], Register]:
    """Check the constant operators, and return all operators with the register that they need."""
    # Constants are read only once, since that can take long.
    parts = {
        name: part if is_function(name, part) else read_operator(name, part)
        for name, part in parts.items()
    }
    given = dict(_at_zero(name, part) for name, part in parts.items())
    try:
        return parts, replace(_infer_register(given, state_name, state, wires), space=space)
    except InputError:
        if isinstance(state, np.ndarray) and _fit_qubits(given, len(state)):
            require_no_occupations(state_name, state, len(state))
        raise


def state_on(name: str, value: Any, register: Register) -> State:
    """Check a further state, such as v in v†u, and put it on the problem's register."""
    given = read_state(name, value)
    if isinstance(given, np.ndarray):
        if len(given) != register.dimension:
            require_no_occupations(name, given, register.qubits)
        given = _padded_vector(name, value, register)
    elif not isinstance(given, str):
        register.indices(name, given.wires)
    return place_state(name, given, register)


def _at_zero(name: str, part: Any) -> tuple[str, Given]:
    """Return an operator's value at t = 0, with the name that errors should call it by."""
    if not is_function(name, part):
        return name, part
    name, value = value_at(name, part, 0.0)
    return name, read_operator(name, value)


def _operator(parts: dict[str, Any], register: Register) -> Timed[Operator]:
    """Return A(t) on the register, from the user's A, or as L + iH with 0 for a missing part."""

    def part(name: str) -> Timed[Operator]:
        if name not in parts:
            return Timed.constant(Operator(PauliSum.of(register.qubits, [])))
        return Timed.of(name, parts[name], partial(read_hermitian, register=register))

    if "A" in parts:
        return Timed.of("A", parts["A"], partial(read_any_operator, register=register))
    dissipation, hamiltonian = part("L"), part("H")
    at = partial(_joined, dissipation, hamiltonian)
    if dissipation.is_constant and hamiltonian.is_constant:
        return Timed.constant(at(0.0))
    return Timed(at, dissipation.functions + hamiltonian.functions)


def _joined(dissipation: Timed[Operator], hamiltonian: Timed[Operator], time: float) -> Operator:
    """Return L + iH at this time."""
    return dissipation.at(time).plus_i_times(hamiltonian.at(time))


def _padded_vector(name: str, value: Any, register: Register) -> Array:
    """Check a vector of the problem's dimension, and pad it with zeros to a power of two."""
    require_in_space(name, value, register.space)
    vector = read_vector(name, value, wires=register.labels)
    if len(vector) != register.dimension:
        raise InputError(
            f"{name} has {len(vector):,} entries, but the problem has dimension "
            f"{register.dimension:,}. Give a vector of that length."
        )
    return np.pad(vector, (0, register.size - len(vector)))


def checked_breakpoints(breakpoints: Any) -> tuple[float, ...]:
    """Return the user's breakpoints as distinct times in ascending order."""
    if breakpoints is None:
        return ()
    times = breakpoints if np.iterable(breakpoints) else [breakpoints]
    return tuple(sorted({real_number("A time in breakpoints", t, at_least=0) for t in times}))


def _fit_qubits(given: dict[str, Given], qubits: int) -> bool:
    """Return whether all the operators could act on this number of qubits."""
    for part in given.values():
        if isinstance(part, qml.operation.Operator | Sentence):
            if len(part.wires) > qubits:
                return False
        elif part.shape[0] != 2**qubits:
            return False
    return True


def _infer_register(
    given: dict[str, Given], state_name: str, state: GivenState, wires: object
) -> Register:
    """Return the register that fits the dimensions and wires of the operators and the state."""
    dimensions: dict[str, int] = {}
    labels: dict[str, Iterable[Hashable]] = {}
    for name, part in given.items():
        if isinstance(part, (qml.operation.Operator, Sentence)):
            labels[name] = part.wires
        else:
            dimensions[name] = part.shape[0]
    on_qubits = next(iter(labels), None)
    if isinstance(state, np.ndarray):
        dimensions[state_name] = len(state)
    elif not isinstance(state, str):
        labels[state_name] = state.wires
    elif not dimensions:
        dimensions[state_name] = 2 ** len(state)
    for name, dimension in dimensions.items():
        if on_qubits and dimension != 2 ** qubits_for(dimension):
            raise InputError(
                f"{on_qubits} acts on qubits, but {name} has dimension {dimension:,}. Give {name} "
                f"a dimension of 2ⁿ for n wires, or give {on_qubits} as a matrix."
            )
    return Register.infer(dimensions, labels, wires)
