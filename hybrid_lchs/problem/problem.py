"""The initial-value problem."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.arrays import Array
from hybrid_lchs.errors import InputError, real_number
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.foreign import Sentence, is_function
from hybrid_lchs.problem.functions import value_at
from hybrid_lchs.problem.operators import (
    Given,
    Operator,
    place_operator,
    read_hermitian,
    read_operator,
)
from hybrid_lchs.problem.register import Register, qubits_for, require_vectors
from hybrid_lchs.problem.states import GivenState, place_state, read_state, read_vector


class Problem:
    """The linear system du/dt = −A(t) u + source(t), with u(0) = u0. Note the minus sign.

    Args:
        A: a square matrix of any dimension (nested lists, NumPy or SciPy sparse), a PennyLane
            operator, which may have complex coefficients, or a function of time that returns one.
        u0: a vector of any norm, a bit string, or a quantum function that takes no argument.
        source: a vector, or a function of time that returns one.
        wires: the wire labels, most significant bit first. Integer labels 0..n−1 need no list.
        breakpoints: the times at which A or the source jumps.

    Operators and states of QuTiP and Qiskit, and SciPy's `LinearOperator`, are taken too. The
    problem copies its arguments, functions included, so later changes to them do not reach it.

    >>> Problem([[0.4, 0.15, 0], [0.05, 0.25, 0], [0, 0, 1]], u0=[1, 0, 2])
    Problem(dimension=3, qubits=2)
    """

    def __init__(
        self,
        A: Any,
        u0: Any,
        source: Any = None,
        wires: Any = None,
        *,
        breakpoints: Iterable[float] | None = None,
    ) -> None:
        self._equation = _equation({"A": A}, u0, source, wires, breakpoints)

    @classmethod
    def from_parts(
        cls,
        L: Any = None,
        H: Any = None,
        u0: Any = None,
        source: Any = None,
        wires: Any = None,
        *,
        breakpoints: Iterable[float] | None = None,
    ) -> Problem:
        """The problem with A = L + iH, for Hermitian L and H. Either may be left out, or 0.

        >>> Problem.from_parts(L=0.2 * qml.Z(0), H=qml.X(0) @ qml.X(1), u0="01")
        Problem(dimension=4, qubits=2)
        """
        given = {"L": L, "H": H}
        zero = [name for name, part in given.items() if isinstance(part, int | float) and not part]
        parts = {
            name: part for name, part in given.items() if part is not None and name not in zero
        }
        if not parts:
            raise InputError("L and H are both missing or 0; give at least one.")
        problem = cls.__new__(cls)
        problem._equation = _equation(parts, u0, source, wires, breakpoints)
        return problem

    @property
    def dimension(self) -> int:
        """The length of u."""
        return self._equation.register.dimension

    @property
    def qubits(self) -> int:
        """The number of system qubits. A Hadamard test adds one ancilla."""
        return self._equation.register.qubits

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The wire labels, most significant bit first."""
        return self._equation.register.labels

    def __repr__(self) -> str:
        return f"Problem(dimension={self.dimension}, qubits={self.qubits})"


def equation_of(problem: object) -> Equation:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem is a {type(problem).__name__}; make one with hl.Problem(A, u0) or "
            "hl.Problem.from_parts(L=L, H=H, u0=u0)."
        )
    return problem._equation


def _equation(
    parts: dict[str, Any], u0: Any, source: Any, wires: Any, breakpoints: Any
) -> Equation:
    # Constants are read only once, since that can take long.
    parts = {
        name: part if is_function(name, part) else read_operator(name, part)
        for name, part in parts.items()
    }
    given = dict(_at_zero(name, part) for name, part in parts.items())
    state = read_state("u0", u0)
    register = _infer_register(given, state, wires)
    if isinstance(state, np.ndarray):
        state = read_vector("u0", u0, wires=register.labels)
    operator = _assemble(parts, register)
    forcing = None
    if source is not None:
        require_vectors(register.qubits, "source")
        forcing = Timed.of("source", source, partial(_padded_vector, register=register))
        forcing.at(0.0)
    operator.at(0.0)
    initial = place_state("u0", state, register)
    return Equation(register, initial, operator, forcing, _checked_breakpoints(breakpoints))


def _at_zero(name: str, part: Any) -> tuple[str, Given]:
    if not is_function(name, part):
        return name, part
    name, value = value_at(name, part, 0.0)
    return name, read_operator(name, value)


def _assemble(parts: dict[str, Any], register: Register) -> Timed[Operator]:
    def part(name: str) -> Timed[Operator]:
        if name not in parts:
            return Timed.constant(Operator(PauliSum.of(register.qubits, [])))
        return Timed.of(name, parts[name], partial(read_hermitian, register=register))

    if "A" in parts:
        return Timed.of("A", parts["A"], partial(_any_operator, register=register))
    dissipation, hamiltonian = part("L"), part("H")
    at = partial(_joined, dissipation, hamiltonian)
    if dissipation.is_constant and hamiltonian.is_constant:
        return Timed.constant(at(0.0))
    return Timed(at, dissipation.functions + hamiltonian.functions)


def _any_operator(name: str, value: Any, register: Register) -> Operator:
    return place_operator(name, read_operator(name, value), register)


def _joined(dissipation: Timed[Operator], hamiltonian: Timed[Operator], time: float) -> Operator:
    return dissipation.at(time).plus_i_times(hamiltonian.at(time))


def _padded_vector(name: str, value: Any, register: Register) -> Array:
    vector = read_vector(name, value, wires=register.labels)
    if len(vector) != register.dimension:
        raise InputError(
            f"{name} has {len(vector):,} entries, but the problem has dimension "
            f"{register.dimension:,}. Give a vector of that length."
        )
    return np.pad(vector, (0, register.size - len(vector)))


def _checked_breakpoints(breakpoints: Any) -> tuple[float, ...]:
    if breakpoints is None:
        return ()
    times = breakpoints if np.iterable(breakpoints) else [breakpoints]
    return tuple(sorted({real_number("A time in breakpoints", t, at_least=0) for t in times}))


def _infer_register(given: dict[str, Given], state: GivenState, wires: object) -> Register:
    dimensions: dict[str, int] = {}
    labels: dict[str, Iterable[Hashable]] = {}
    for name, part in given.items():
        if isinstance(part, (qml.operation.Operator, Sentence)):
            labels[name] = part.wires
        else:
            dimensions[name] = part.shape[0]
    on_qubits = next(iter(labels), None)
    if isinstance(state, np.ndarray):
        dimensions["u0"] = len(state)
    elif not isinstance(state, str):
        labels["u0"] = state.wires
    elif not dimensions:
        dimensions["u0"] = 2 ** len(state)
    for name, dimension in dimensions.items():
        if on_qubits and dimension != 2 ** qubits_for(dimension):
            raise InputError(
                f"{on_qubits} acts on qubits, but {name} has dimension {dimension:,}. Give {name} "
                f"a dimension of 2ⁿ for n wires, or give {on_qubits} as a matrix."
            )
    return Register.infer(dimensions, labels, wires)
