"""Open quantum systems, as a linear equation for the vector of ρ's rows laid end to end."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence, Sized
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pennylane as qml

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, LimitError, warn
from hybrid_lchs.common.libraries import is_instance
from hybrid_lchs.problem.assembly import checked_breakpoints, read_parts, space_of_arguments
from hybrid_lchs.problem.densities import STATE_TOLERANCE, density_state, read_density
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.foreign import is_function
from hybrid_lchs.problem.functions import value_at
from hybrid_lchs.problem.liouvillian import vectorised
from hybrid_lchs.problem.open_system import OpenSystem
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.problem import Problem
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.reading import read_any_operator, read_hermitian
from hybrid_lchs.problem.recording import listed_operations
from hybrid_lchs.problem.register import MAX_QUBITS, Register, require_vectors
from hybrid_lchs.problem.states import GivenState, State, place_state, read_state, read_vector

_AS_JUMPS = "If that part stands for decay, leave it out and list its jump operators in jumps."
# A gate on up to this many wires is conjugated through its matrix, and a larger one part by part.
_MOST_MATRIX_WIRES = 8


class Lindblad(Problem):
    """An open quantum system that obeys Lindblad's master equation.

    The equation is

        `dρ/dt = −i[H, ρ] + Σ (J ρ J† − ½{J†J, ρ})`,

    and an observable O asks for Tr(Oρ). By default the circuits hold ρ as a vector, so `dimension`
    and `qubits` are those of two copies of the system. Under `Dilation` they hold one copy.

    Args:
        H: The Hamiltonian, in any form that `Problem.from_parts` takes, or None.
        jumps: A list of the jump operators J, with the square roots of their rates included. Each
            may be a function of time, and so may the list.
        rho0: A density matrix, or a pure state of norm 1 in any form that `Problem` takes.
        wires: The system's wire labels, as in `Problem`.
        breakpoints: The times at which H or a jump operator is discontinuous. Interpolated data,
            such as a `QobjEvo`'s arrays, give their own.

    Raises:
        InputError: If H is not Hermitian, `rho0` is not a normalised state, or the sizes or wires
            of the arguments do not agree.
        LimitError: If ρ or the equation's generator is too large to build.

    Example:
        A driven qubit that decays from 1 to 0 at the rate 0.3²:

        >>> import pennylane as qml
        >>> Lindblad(qml.X(0), [[[0, 0.3], [0, 0]]], rho0="1")
        Lindblad(dimension=4, qubits=2)
    """

    @unrecorded()
    def __init__(
        self,
        H: Any,
        jumps: Any,
        rho0: Any,
        wires: Any = None,
        *,
        breakpoints: Iterable[float] | None = None,
    ) -> None:
        named = {f"jumps[{index}]": jump for index, jump in enumerate(_listed(jumps))}
        if H is not None and not (isinstance(H, int | float) and not H):
            named = {"H": H, **named}
        space = space_of_arguments(named, {"rho0": rho0})
        if mixed := _is_matrix(rho0):
            rho0, state = read_density(rho0)
        else:
            state = read_state("rho0", rho0)
        parts, system = read_parts(named, "rho0", state, wires, space)
        if 2 * system.qubits > MAX_QUBITS:
            raise LimitError(
                f"A density matrix on {system.qubits:,} qubits takes twice as many, and the limit "
                f"is {MAX_QUBITS:,}. Use a smaller system."
            )
        density = density_state(rho0, system) if mixed else None
        pure = State(system.qubits, 1.0) if mixed else _pure(rho0, state, system)
        hamiltonian, checked = _checked_parts(parts, system)
        own = OpenSystem(
            system,
            pure,
            hamiltonian.mapped(_times_i),
            None,
            checked_breakpoints(breakpoints),
            jumps=checked,
            density=density,
        )
        self.equation = master_equation(own, hamiltonian)

    @classmethod
    def from_parts(cls, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse the call, since an open system is not given by L and H.

        Raises:
            InputError: Always.
        """
        raise InputError(
            "hl.Lindblad has no from_parts, since its decay comes from jump operators. Give "
            "hl.Lindblad(H, jumps, rho0), or for du/dt = −(L + iH)u give hl.Problem.from_parts."
        )


@dataclass(frozen=True, eq=False)
class MasterEquation(Equation):
    """The equation for ρ as a vector. The row index of ρ is on the first half of the wires.

    `system` is the register of one copy of the system, and `open_system` the same problem on that.
    """

    system: Register
    open_system: OpenSystem | None = None

    @property
    def wires(self) -> tuple[Hashable, ...]:
        return self.system.labels

    def as_given(self, vector: Array) -> Array:
        """Return a solution as a density matrix, without its padding."""
        size, dimension = self.system.size, self.system.dimension
        return vector.reshape(size, size)[:dimension, :dimension]


def master_equation(own: OpenSystem, H: Timed[Operator] | None = None) -> MasterEquation:
    """Return the equation for an open system's ρ as a vector. `H` is its own, if at hand."""
    system, H = own.register, H or own.operator.mapped(_imaginary_part)
    at = partial(vectorised, H, own.jumps)
    functions, at_zero = sum((each.functions for each in own.jumps), H.functions), at(0.0)
    equation = MasterEquation(
        Register(tuple(range(2 * system.qubits)), system.size**2),
        own.density or _doubled(own.initial),
        Timed(at, functions) if functions else Timed.constant(at_zero),
        None,
        own.breakpoints,
        system,
    ).with_own_grid()
    return replace(equation, open_system=own.with_grid(equation.grid))


def warn_if_open(equation: Equation, function: str, consequence: str) -> None:
    """Warn that a function which works on vectors has been given an open system."""
    if isinstance(equation, MasterEquation):
        warn(
            f"hl.{function} takes an hl.Lindblad as the vector of ρ's rows, laid end to end on the "
            f"wires 0..{equation.register.qubits - 1}. {consequence} For Tr(Oρ) use hl.estimate."
        )


def _listed(jumps: Any) -> Sequence[Any]:
    """Return the jumps as a list. A function that returns a list becomes a list of functions."""
    varies = is_function("jumps", jumps)
    listed = value_at("jumps", jumps, 0.0)[1] if varies else jumps
    if not (isinstance(listed, list | tuple) or getattr(listed, "ndim", None) == 3):
        raise InputError(f"jumps is a {type(listed).__name__}; give a list of operators.")
    return (
        [partial(_one_of, jumps, n, len(listed)) for n in range(len(listed))] if varies else listed
    )


def _one_of(jumps: Callable[[float], Any], index: int, count: int, time: float) -> Any:
    """Return one operator from a function of time that gives a list of `count` jump operators."""
    if len(listed := jumps(time)) != count:
        raise InputError(f"jumps has {len(listed)} operators, but {count} at t = 0")
    return listed[index]


def _checked_parts(
    parts: dict[str, Any], system: Register
) -> tuple[Timed[Operator], tuple[Timed[Operator], ...]]:
    """Check H and the jump operators, and return them."""
    read_h = partial(read_hermitian, remedy=_AS_JUMPS)
    timed = {
        name: Timed.of(
            name,
            part,
            partial(read_h if name == "H" else read_any_operator, register=system),
        )
        for name, part in parts.items()
    }
    hamiltonian = timed.pop("H", Timed.constant(Operator(PauliSum.of(system.qubits, []))))
    return hamiltonian, tuple(timed.values())


def _times_i(H: Operator) -> Operator:
    return Operator(1j * H.form, H.error)


def _imaginary_part(A: Operator) -> Operator:
    return A.hermitian_parts()[1]


def _is_matrix(value: Any) -> bool:
    """Return whether the user's `rho0` is meant as a density matrix, and not as a pure state."""
    if isinstance(value, qml.QubitDensityMatrix):
        return True
    if is_instance(value, "qiskit.quantum_info", "DensityMatrix"):
        return True
    if isinstance(value, qml.operation.Operator):
        # No unitary is a density matrix, so a gate or a template can only prepare a pure state.
        return not _is_gate(value)
    if listed_operations(value) is not None:
        return False
    if isinstance(value, list | tuple):
        return len(value) > 1 and isinstance(value[0], Sized) and len(value[0]) > 1
    shape = getattr(value, "shape", ())
    return len(shape) == 2 and min(shape) > 1


def _is_gate(op: qml.operation.Operator) -> bool:
    """Return whether a PennyLane operator is meant as a unitary gate."""
    if isinstance(op, qml.ops.Prod):
        return all(map(_is_gate, op.operands))
    if isinstance(op, qml.ops.Exp):
        return not np.real(op.coeff)  # A real exponent gives a thermal state.
    return isinstance(op, qml.operation.Operation)


def _pure(value: Any, given: GivenState, system: Register) -> State:
    """Check the user's pure state, and return it."""
    if isinstance(given, np.ndarray):
        given = read_vector("rho0", value, wires=system.labels)
    state = place_state("rho0", given, system)
    if not math.isclose(state.norm, 1, rel_tol=STATE_TOLERANCE):
        raise InputError(f"rho0 is a vector of norm {state.norm:.6g}; give one of norm 1.")
    return state


def _doubled(state: State) -> State:
    """Return |ψ⟩ ⊗ conj |ψ⟩ for a pure state ψ, as a circuit if ψ was given as one."""
    qubits = state.qubits
    if state.amplitudes is not None:
        require_vectors(2 * qubits, "A pure state's density matrix")
        return State.from_vector(np.kron(state.vector, state.vector.conj()), 2 * qubits)
    with unrecorded():
        # A global phase cancels against its conjugate.
        first = [op for op in state.operations if op.wires]
        shift = {wire: wire + qubits for wire in range(qubits)}
        second = [gate.map_wires(shift) for op in first for gate in _conjugate(op)]
    # An error in ψ enters both factors.
    error = state.error * (2 + state.error)
    return State(2 * qubits, 1.0, operations=(*first, *second), error=error)


def _conjugate(op: qml.operation.Operator) -> Iterator[qml.operation.Operator]:
    """Yield gates whose product is the complex conjugate of `op`."""
    if isinstance(op, qml.StatePrep):
        yield qml.StatePrep(np.conj(op.data[0]), op.wires)
    elif isinstance(op, qml.GlobalPhase):
        yield qml.GlobalPhase(-op.data[0])
    elif op.has_matrix and (len(op.wires) <= _MOST_MATRIX_WIRES or not op.has_decomposition):
        matrix = op.matrix()
        yield qml.QubitUnitary(np.conj(matrix), op.wires) if np.imag(matrix).any() else op
    elif op.has_decomposition:
        yield from (gate for part in op.decomposition() for gate in _conjugate(part))
