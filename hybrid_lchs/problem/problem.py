"""The initial-value problem."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.assembly import assemble
from hybrid_lchs.problem.equation import Equation


class Problem:
    """The linear system du/dt = −A(t) u + source(t), with u(0) = u0. Note the minus sign.

    Operators and states of QuTiP and Qiskit, and SciPy's `LinearOperator`, are accepted too. The
    problem copies its arguments, functions included, so later changes to them do not reach it.

    Args:
        A: A square matrix of any dimension (nested lists, NumPy or SciPy sparse), a PennyLane
            operator, which may have complex coefficients, or a function of time that returns one.
            A fermionic operator is mapped by Jordan–Wigner.
        u0: A vector of any norm, a bit string, or a circuit: an operation such as `qml.BasisState`
            or a template, a list of operations, or a quantum function that takes no argument.
        source: A vector, a function of time that returns one, or None for no source.
        wires: The wire labels, most significant bit first, or the number of wires. Integer labels
            0..n−1 need no list.
        breakpoints: The times at which A or the source is discontinuous. Interpolated data, such as
            a `QobjEvo`'s arrays or a SciPy spline, give their own.

    Raises:
        InputError: If an argument has the wrong form or is not finite, or if the sizes or wires of
            the arguments do not agree.
        LimitError: If an argument is too large to hold.

    Example:
        A dimension that is not a power of two is padded to fit the qubits:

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
        self.equation = assemble({"A": A}, u0, source, wires, breakpoints)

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
        """Make the problem with A = L + iH from its Hermitian parts L and H.

        Args:
            L: The dissipative part, in any form that A may have. None or 0 leaves it out.
            H: The Hamiltonian, likewise.
            u0: The initial state, as in `Problem`. It is required.
            source: The source, as in `Problem`.
            wires: The wire labels, as in `Problem`.
            breakpoints: The times at which L, H or the source is discontinuous.

        Returns:
            The problem du/dt = −(L + iH) u + source.

        Raises:
            InputError: If L or H is not Hermitian, if both are left out, or as in `Problem`.
            LimitError: If an argument is too large to hold.

        Example:
            >>> import pennylane as qml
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
        problem.equation = assemble(parts, u0, source, wires, breakpoints)
        return problem

    @property
    def dimension(self) -> int:
        """The length of u."""
        return self.equation.register.dimension

    @property
    def qubits(self) -> int:
        """The number of system qubits. A Hadamard test adds one ancilla."""
        return self.equation.register.qubits

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The wire labels, most significant bit first. For an open system, those of one copy."""
        return self.equation.wires

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dimension={self.dimension}, qubits={self.qubits})"


def equation_of(problem: object) -> Equation:
    """Return a problem's checked equation, and refuse anything that is not a `Problem`."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem is a {type(problem).__name__}; make one with hl.Problem(A, u0) or "
            "hl.Problem.from_parts(L=L, H=H, u0=u0)."
        )
    return problem.equation
