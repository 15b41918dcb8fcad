"""The questions that are linear in u: Re v†u, and Tr(Oρ) for an open system."""

import math
from dataclasses import dataclass, replace
from typing import Any

import pennylane as qml

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.assembly import state_on
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.register import require_vectors
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.question import Query, Question, asking

# Up to this size, preparing O's entries as a state costs no more than the evolution.
MOST_VECTOR_QUBITS = 4
# Up to this size, 2ⁿ is a float.
_MOST_QUBITS = 1000


@dataclass(frozen=True, eq=False)
class Linear(Query):
    """The question Re v†u(t), which is given in place of an observable.

    For the imaginary part of v†u, give `1j * v`.

    Args:
        v: the state to overlap with, in any form that `u0` takes: a vector of any norm, a bit
            string or a circuit.

    Raises:
        InputError: when the question is planned, if `v` is not a state of the problem's size.

    Example:
        >>> import hybrid_lchs as hl
        >>> round(hl.exact(hl.Problem([[0.5]], [1.0]), hl.Linear([2.0]), t=1.0), 4)
        1.2131
    """

    v: Any

    @classmethod
    def posed(cls, queries: dict[str, Any], equation: Equation, last_time: float) -> Question:
        (query,) = queries.values()
        bra = state_on("v", query.v, equation.register)
        return linear(equation, bra, bra_error=bra.norm * bra.simulation_error)


def linear(equation: Equation, bra: State, bra_error: float = 0.0) -> Question:
    """Return the question Re ⟨bra|u⟩, for a fixed state whose error has the norm `bra_error`.

    Only one branch of each Hadamard test evolves, so a rule is applied once.
    """
    identity = Operator.identity(equation.register.qubits)
    return asking("Re v†u", equation, [identity], bra=bra, bra_error=bra_error)


def trace(equation: MasterEquation, observable: Operator) -> Question:
    """Return the question Re Tr(Oρ), written as the overlap ⟨vec O†|ρ⟩ or ⟨vec I|O ⊗ I|ρ⟩.

    In the first form a shot's value has the least range, the Frobenius norm of O. The second has
    that range for one Pauli string, and needs no vector, since vec I is a Bell pair on each wire.
    It measures O, which must then be Hermitian.
    """
    system, form = equation.system, observable.form
    qubits = system.qubits
    if qubits > _MOST_QUBITS:
        raise LimitError(
            f"The shots for Tr(Oρ) grow as 2ⁿ on n qubits, which is past any max_shots at "
            f"n = {qubits:,}. Use a smaller system, or evolution=hl.Dilation()."
        )
    # In either form O|bra⟩ holds O's entries, whose norm is Frobenius's.
    lost = observable.matrix_error * 2 ** (qubits / 2)
    if (
        isinstance(form, PauliSum)
        and not form.coefficients.imag.any()
        and (len(form) == 1 or qubits > MOST_VECTOR_QUBITS)
    ):
        bra = bell_pairs(qubits)
        operator = Operator(form.tensor(PauliSum.of(qubits, [(0, 0, 1)])), observable.error)
    else:
        require_vectors(2 * qubits, "An open system's observable, as a matrix,")
        entries = observable.adjoint().sparse.toarray()
        entries[system.dimension :] = 0
        bra = State.from_vector(entries.ravel(), 2 * qubits)
        operator = Operator.identity(2 * qubits)
        bra = replace(bra, error=bra.error + lost / (bra.norm or 1.0))
    return asking("Tr(Oρ)", equation, [operator], bra=bra, bra_error=lost)


def bell_pairs(qubits: int) -> State:
    """Return vec I on twice as many wires, which is a Bell pair for each qubit."""
    with unrecorded():
        pairs = [(qml.RY(math.pi / 2, w), qml.CNOT([w, w + qubits])) for w in range(qubits)]
    return State(2 * qubits, 2 ** (qubits / 2), operations=sum(pairs, ()))
