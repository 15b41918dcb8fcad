"""The initial-value problem."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.assembly import assemble
from hybrid_lchs.problem.equation import Equation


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
        self._equation = assemble({"A": A}, u0, source, wires, breakpoints)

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
        problem._equation = assemble(parts, u0, source, wires, breakpoints)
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
        return f"{type(self).__name__}(dimension={self.dimension}, qubits={self.qubits})"


def equation_of(problem: object) -> Equation:
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem is a {type(problem).__name__}; make one with hl.Problem(A, u0) or "
            "hl.Problem.from_parts(L=L, H=H, u0=u0)."
        )
    return problem._equation
