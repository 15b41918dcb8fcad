"""The levels of an open system that its answer depends on, for the advice in a refusal."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import expm_multiply

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.equation import Timed
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import Register, qubits_for
from hybrid_lchs.questions.linear import linear
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.change import state_of

# A solve takes a few tenths of a second where A's entries times ‖A‖t reach this. The overhead of a
# product with A counts as some entries.
_MOST_WORK, _OVERHEAD = 3e7, 10_000
# Up to this many levels, dense unitaries plan within a second.
_MOST_KEPT = 16
# The levels that are left out may move the answer by this share of the precision.
_SHARE = 0.1
# The answers are compared at so many times, since two curves may cross at one.
_TIMES = 9


def on_fewer_levels(
    question: Question, t: float, precision: float
) -> tuple[Array, Question] | None:
    """Return the fewest of an open system's levels that give its answer, and the question on them.

    The levels are taken in order of their highest population, which a classical solve shows. The
    result is None if that solve would be slow, or if the levels would take no fewer qubits.
    """
    equation = question.equation
    is_one_mean = not question.inserts_words and len(question.operators) == 1
    if not (is_one_mean and isinstance(equation, MasterEquation)):
        return None
    operator, size = equation.operator.at(0.0), equation.system.size
    if not (equation.operator.is_constant and operator.is_matrix):
        return None
    A = operator.sparse
    if not 0 < (A.nnz + _OVERHEAD) * t * operator.norm_bound <= _MOST_WORK:
        return None
    rho, readout = equation.initial.vector, question.overlaps.left_vector
    history = _history(A, rho, t)
    fullest = np.argsort(-history[:, :: size + 1].real.max(axis=0), kind="stable")
    for count in range(2, min(_MOST_KEPT, size // 2) + 1):
        levels = np.sort(fullest[:count])
        cut = _cut(levels, size)
        cut_A = sp.csr_array(cut @ A @ cut.T)
        moved = (_history(cut_A, cut @ rho, t) @ cut - history) @ readout.conj()
        if np.abs(moved.real).max() <= _SHARE * precision:
            return levels, _question(cut_A, cut @ rho, cut @ readout, count)
    return None


def _history(A: sp.csr_array, rho: Array, t: float) -> Array:
    """Return the vector of ρ at equally spaced times from 0 to t, as rows."""
    return np.asarray(expm_multiply(-A, rho, start=0, stop=t, num=_TIMES))


def _cut(levels: Array, size: int) -> sp.csr_array:
    """Return the matrix that takes ρ's vector to that of its part on `levels`, with padding."""
    entries = np.ones(len(levels)), (np.arange(len(levels)), levels)
    one_side = sp.csr_array(entries, shape=(2 ** qubits_for(len(levels)), size))
    return sp.csr_array(sp.kron(one_side, one_side))


def _question(A: sp.csr_array, rho: Array, readout: Array, levels: int) -> Question:
    """Return the question Re ⟨readout|ρ⟩ for the open system on so many levels."""
    qubits = qubits_for(levels)
    system, doubled = Register(tuple(range(qubits)), levels), tuple(range(2 * qubits))
    equation = MasterEquation(
        Register(doubled, 4**qubits), state_of(rho), Timed.constant(Operator(A)), None, (), system
    )
    return linear(equation, state_of(readout))
