"""Tr(Oρ) for an open system, which is linear in the vector that holds ρ."""

import math

import pennylane as qml

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.linear import Overlap

# Up to this size, preparing O's entries as a state costs no more than the evolution.
_MOST_VECTOR_QUBITS = 4


class Trace(Overlap):
    """Tr(Oρ) is ⟨vec O|ρ⟩, and also ⟨vec I|O ⊗ I|ρ⟩.

    The first has the least range, ‖O‖_F. The second has that range for one Pauli word, and needs
    no vector, since vec I is a Bell pair on each wire.
    """

    symbol = "Tr(Oρ)"

    def __init__(self, equation: MasterEquation, observable: Operator) -> None:
        system, form = equation.system, observable.form
        qubits = system.qubits
        if isinstance(form, PauliSum) and (len(form) == 1 or qubits > _MOST_VECTOR_QUBITS):
            with unrecorded():
                pairs = [(qml.RY(math.pi / 2, w), qml.CNOT([w, w + qubits])) for w in range(qubits)]
            bra = State(2 * qubits, 2 ** (qubits / 2), operations=sum(pairs, ()))
            operator = Operator(form.tensor(PauliSum.of(qubits, [(0, 0, 1)])))
        else:
            entries = observable.sparse.toarray()
            entries[system.dimension :] = 0
            bra, operator = (
                State.from_vector(entries.ravel(), 2 * qubits),
                Operator.identity(2 * qubits),
            )
        # In either form O|bra⟩ holds O's entries, whose norm is Frobenius's.
        super().__init__(equation, bra, operator, observable.lost * 2 ** (qubits / 2))
