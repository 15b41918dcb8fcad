"""Tr(Oρ) for an open system, which is linear in the vector that holds ρ."""

import math
from dataclasses import replace

import pennylane as qml

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.register import require_vectors
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.linear import Overlap

# Up to this size, preparing O's entries as a state costs no more than the evolution.
_MOST_VECTOR_QUBITS = 4
# Up to this size, 2ⁿ is a float.
_MOST_QUBITS = 1000


def bell_pairs(qubits: int) -> State:
    """Return vec I on twice as many wires, which is a Bell pair for each qubit."""
    with unrecorded():
        pairs = [(qml.RY(math.pi / 2, w), qml.CNOT([w, w + qubits])) for w in range(qubits)]
    return State(2 * qubits, 2 ** (qubits / 2), operations=sum(pairs, ()))


class Trace(Overlap):
    """The question Tr(Oρ), written as the overlap ⟨vec O|ρ⟩ or ⟨vec I|O ⊗ I|ρ⟩.

    In the first form a shot's value has the least range, the Frobenius norm of O. The second has
    that range for one Pauli word, and needs no vector, since vec I is a Bell pair on each wire.
    """

    symbol = "Tr(Oρ)"

    def __init__(self, equation: MasterEquation, observable: Operator) -> None:
        system, form = equation.system, observable.form
        qubits = system.qubits
        if qubits > _MOST_QUBITS:
            raise LimitError(
                f"The shots for Tr(Oρ) grow as 2ⁿ on n qubits, which is past any max_shots at "
                f"n = {qubits:,}. Use a smaller system."
            )
        # In either form O|bra⟩ holds O's entries, whose norm is Frobenius's.
        lost = observable.matrix_error * 2 ** (qubits / 2)
        if isinstance(form, PauliSum) and (len(form) == 1 or qubits > _MOST_VECTOR_QUBITS):
            bra = bell_pairs(qubits)
            operator = Operator(form.tensor(PauliSum.of(qubits, [(0, 0, 1)])), observable.error)
        else:
            require_vectors(2 * qubits, "An open system's observable, given as a matrix,")
            entries = observable.sparse.toarray()
            entries[system.dimension :] = 0
            bra = State.from_vector(entries.ravel(), 2 * qubits)
            operator = Operator.identity(2 * qubits)
            bra = replace(bra, error=bra.error + lost / (bra.norm or 1.0))
        super().__init__(equation, bra, operator, lost)
