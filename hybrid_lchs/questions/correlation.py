"""The two questions that make up ⟨C(t) A(t + τ) B(t)⟩. See "Correlations" in docs/method.md."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.operators import MOST_DENSE, Operator
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.reading import read_any_operator
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS, Register, require_vectors
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.kick import Kick
from hybrid_lchs.questions.linear import MOST_VECTOR_QUBITS, trace
from hybrid_lchs.questions.question import Question, quadratic

# Im c is Re(−ic), so the two parts differ by a phase on B.
_PHASES = {"Re c(τ)": 1, "Im c(τ)": -1j}
# One-qubit Pauli words, as (x, z).
_I, _X, _Y = (0, 0), (1, 0), (1, 1)


@unrecorded()
def correlation_parts(
    equation: Equation, given: dict[str, Any], t: float, last_time: float, dilates: bool
) -> list[Question]:
    """Return the question for the real part, and then for the imaginary part unless that is 0.

    `given` holds the user's A, B and C by name. Each question is planned at the times t + τ.
    """
    if equation.source is not None:
        raise InputError(
            "A correlation has no one meaning for a problem with a source, which goes on adding "
            "to both states after B and C have acted. Leave the source out."
        )
    equation.require_floats(last_time)
    system = equation.system if isinstance(equation, MasterEquation) else equation.register
    A, B = (read_any_operator(name, given[name], system) for name in "AB")
    C = None if given["C"] is None else read_any_operator("C", given["C"], system)
    if not all(len(each.paulis.nonzero()) for each in (B, C or B)):
        # The answer is 0, but a circuit needs some word to apply.
        A, B, C = A.times(0.0), Operator.identity(system.qubits), None
    if not 1e-100 < (size := B.norm_bound * (C.norm_bound if C else 1.0)) < 1e100:
        raise LimitError(
            f"B and C have a joint norm of {size:.3g}, whose variance would leave the range of "
            "floats. Scale it to between 1e-100 and 1e100."
        )
    asked = _Correlation(equation, A, B, C, t)
    symbols = list(_PHASES)[: 1 if asked.is_real else 2]
    return [asked.part(symbol, dilates) for symbol in symbols]


@dataclass(frozen=True)
class _Correlation:
    """⟨C(t) A(t + τ) B(t)⟩ as the user asked it. A `C` of None is the identity."""

    equation: Equation
    A: Operator
    B: Operator
    C: Operator | None
    t: float

    @property
    def is_real(self) -> bool:
        """Whether A is Hermitian and C is B†, as in g⁽²⁾."""
        C = self.C or Operator.identity(self.B.paulis.qubits)
        return self._is_hermitian and _are_equal(C, self.B.adjoint())

    @property
    def _is_hermitian(self) -> bool:
        return _are_equal(self.A, self.A.adjoint())

    def part(self, symbol: str, dilates: bool) -> Question:
        """Return the question for one part, in the form that LCHS or a dilation takes."""
        equation, B = self.equation, self.B.times(_PHASES[symbol])
        kick = Kick(self.t, self.C and self.C.adjoint(), B)
        if isinstance(equation, MasterEquation) and not dilates:
            question = self._of_vectorised(equation, B)
        elif isinstance(equation, MasterEquation):
            assert equation.open_system is not None
            question = _with_selector(equation.open_system, self.A, kick)
        elif dilates or not self._is_hermitian:
            question = _with_selector(equation, self.A, kick)
        else:
            # The Hadamard test's own ancilla selects the two words.
            question = replace(quadratic(equation, self.A.hermitian_parts()[:1]), kick=kick)
        other_form = partial(self.part, symbol, not dilates)
        return replace(question, symbol=symbol, label=symbol, other_form=other_form)

    def _of_vectorised(self, equation: MasterEquation, B: Operator) -> Question:
        """Return Re Tr[A e^(τ𝓛)(BρC)], where ρ → BρC is the matrix B ⊗ Cᵀ on the rows of ρ."""
        if 2 * equation.system.qubits > MAX_VECTOR_QUBITS and not self._is_hermitian:
            raise LimitError(
                f"By LCHS, an A that is not Hermitian is prepared as a vector, which works up to "
                f"{MAX_VECTOR_QUBITS // 2} qubits. Give evolution=hl.Dilation()."
            )
        C, initial = self.C or Operator.identity(equation.system.qubits), equation.initial
        error = B.paulis_error * (C.norm_bound + C.paulis_error) + B.norm_bound * C.paulis_error
        both = Operator(B.paulis.tensor(C.paulis.adjoint().conj()), error)
        is_vector = initial.amplitudes is not None or equation.system.qubits <= MOST_VECTOR_QUBITS
        if self.t or not is_vector:
            return replace(trace(equation, self.A), kick=Kick(self.t, None, both))
        # At time 0 that product is just another vector to start from, with no words to draw.
        start = State.from_vector(both.sparse @ initial.vector, initial.qubits)
        lost = both.matrix_error + both.norm_bound * (initial.error + initial.simulation_error)
        start = replace(start, error=start.error + lost * initial.norm / (start.norm or 1.0))
        return trace(replace(equation, initial=start, open_system=None), self.A)


def _with_selector(equation: Equation, A: Operator, kick: Kick) -> Question:
    """Return the question on one more wire, the *selector*, which starts in 0 and is the last.

    The right operator flips it. The mean of the Hermitian O = A ⊗ |0⟩⟨1| + A† ⊗ |1⟩⟨0| then pairs
    the left state with the right one through A. With A = R + iS, O is R ⊗ X − S ⊗ Y.
    """
    register, idle = equation.register, partial(_beside, word=_I)
    wider = replace(
        equation,
        register=Register((*register.labels, "selector"), 2 * register.dimension),
        initial=_beside_zero(equation.initial),
        operator=equation.operator.mapped(idle),
        jumps=tuple(jump.mapped(idle) for jump in equation.jumps),
        density=equation.density and _density_beside_zero(equation.density),
    )
    R, S = A.hermitian_parts()
    observable = Operator(_beside(R, _X).form + -1 * _beside(S, _Y).form, A.error)
    selecting = Kick(kick.time, kick.left and idle(kick.left), _beside(kick.right, _X))
    return replace(quadratic(wider, [observable]), kick=selecting)


def _beside(operator: Operator, word: tuple[int, int]) -> Operator:
    """Return the operator times a Pauli word on one more wire, in the form that it has."""
    form, letter = operator.form, PauliSum.of(1, [(*word, 1)])
    if isinstance(form, PauliSum):
        return Operator(form.tensor(letter), operator.error)
    if 2 * form.shape[0] <= MOST_DENSE:
        return Operator(np.kron(operator.matrix, letter.dense()), operator.error)
    return Operator(sp.csr_array(sp.kron(form, letter.sparse())), operator.error)


def _beside_zero(state: State) -> State:
    """Return the state with one more wire, which is 0."""
    amplitudes = None if state.amplitudes is None else np.kron(state.amplitudes, [1, 0])
    return replace(state, qubits=state.qubits + 1, amplitudes=amplitudes)


def _density_beside_zero(density: State) -> State:
    """Return the vector of ρ ⊗ |0⟩⟨0|, given that of ρ."""
    require_vectors(density.qubits + 2, "A density matrix with the wire that selects B or C")
    rho: Array = density.unit_vector.reshape(2 ** (density.qubits // 2), -1)
    return replace(
        density, qubits=density.qubits + 2, amplitudes=np.kron(rho, np.diag([1, 0])).ravel()
    )


def _are_equal(first: Operator, second: Operator) -> bool:
    """Return whether two operators differ by no more than their rounding."""
    difference = first.paulis + -1 * second.paulis
    return float(np.abs(difference.coefficients).sum()) <= 4 * EPSILON * first.norm_bound
