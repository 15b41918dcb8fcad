"""∂u₀ by one parameter, as a weighted sum of states that circuits can prepare.

A vector's derivative is one more vector. A circuit is differentiated gate by gate, so that no
vector of the whole register is needed. See "Gradients" in docs/method.md.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pennylane as qml
import scipy.linalg

from hybrid_lchs.algebra.decomposition import decompose
from hybrid_lchs.algebra.paulis import wires_of
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.recording import Operation
from hybrid_lchs.problem.states import State, StateWithWord
from hybrid_lchs.questions.differences import (
    FOURTH_ORDER,
    Differences,
    DifferenceStep,
    Increments,
    Parameter,
)
from hybrid_lchs.variables.change import state_of

# Up to this size one vector takes a few CNOTs, and fewer shots than a state for each gate.
_MOST_VECTOR_QUBITS = 3
# A larger gate is decomposed, since its matrix has too many Pauli words.
_MOST_GATE_WIRES = 4
# Single precision's rounding, over the steps that resolve it, stays far below this slope.
_MOST_LOST = 1e-2


class InitialSlope(NamedTuple):
    """∂u₀ = Σ weight × state, over `terms`, to within `error` in the 2-norm.

    `differences` holds the equations whose differences gave it.
    """

    terms: Sequence[tuple[complex, State]]
    error: float
    differences: DifferenceStep

    @property
    def weight(self) -> float:
        """The sum of the sizes of the weights, which bounds ‖∂u₀‖."""
        return sum(abs(weight) for weight, _ in self.terms)


@unrecorded()
def initial_slope(parameter: Parameter, initial: State) -> InitialSlope:
    """Differentiate u₀, which is `initial` at the parameter's own value."""
    if initial.amplitudes is None and initial.qubits > _MOST_VECTOR_QUBITS:
        found = _CircuitDifferences(parameter, initial).slope()
    else:
        found = _vector_slope(parameter)
    # What was removed from u₀ as rounding is missing from its differences, and may vary too.
    removed = max(abs(each.initial.error - initial.error) for each in found.differences.equations)
    if (lost := removed / found.differences.step) > _MOST_LOST:
        raise InputError(
            f"The initial state stops being unitary or Hermitian as {parameter.name} moves from "
            f"{parameter.value:g}. Keep it so for every value, or give u0 as a vector, which may "
            "have any norm."
        )
    return found._replace(error=found.error + lost * initial.norm)


def _vector_slope(parameter: Parameter) -> InitialSlope:
    """Return ∂u₀ as one weighted state, or as none if rounding could explain it."""
    differences = _VectorDifferences(parameter).best_step()
    slope = state_of(slope_vector(differences))
    error = differences.error + differences.hidden + slope.error * slope.norm
    if slope.norm <= differences.hidden:
        return InitialSlope([], error + slope.norm, differences)
    return InitialSlope([(slope.norm, slope)], error, differences)


def slope_vector(differences: DifferenceStep) -> Array:
    """Return ∂u₀ as one vector."""
    vectors = np.array([equation.initial.vector for equation in differences.equations])
    return np.asarray(FOURTH_ORDER @ (vectors - vectors[0]) / differences.step)


class _VectorDifferences(Differences):
    """The differences of u₀'s vector, which is their only part."""

    input = "The initial state"

    def _admit(self, equations: Sequence[Equation]) -> None:
        self._weights = np.ones(1)

    def _increments(self, equations: Sequence[Equation], centre: float) -> Iterator[Increments]:
        vectors = np.array([equation.initial.vector for equation in equations])
        yield Increments(vectors - self._shifted(centre).initial.vector)

    def _norm(self, numbers: Array) -> float:
        return float(scipy.linalg.norm(numbers, check_finite=False))

    @property
    def _scale(self) -> float:
        initial = self._middle.initial
        return initial.norm * (1 + len(initial.operations))


class _CircuitDifferences(_VectorDifferences):
    """The differences of u₀'s norm and of each of its gates that the parameter moves.

    A gate's numbers are its matrix, or the vector of a `StatePrep`. Their 2-norm bounds what they
    do to a unit vector.
    """

    def __init__(self, parameter: Parameter, initial: State) -> None:
        super().__init__(parameter)
        self._initial, self._gates = initial, _small_gates(initial.operations)
        self._weights = np.array([1.0, *[initial.norm] * len(self._gates)])

    def _admit(self, equations: Sequence[Equation]) -> None:
        """Check nothing, since `_gates_of` checks each circuit that is used."""

    def slope(self) -> InitialSlope:
        """Return the sum over the gates of the circuit with that gate differentiated."""
        differences, norm = self.best_step(), self._initial.norm
        changes = self._increments(differences.equations, 0.0)
        of_norm, *of_gates = (FOURTH_ORDER @ each.rows / differences.step for each in changes)
        # A label is a gate's index and any word after it. The empty one stands for u₀ itself.
        weights: dict[tuple[int, ...], complex] = {(): complex(of_norm[0])}
        error = differences.error + differences.hidden
        for index, slope in enumerate(of_gates):
            if slope.any():
                for label, weight in self._terms(index, slope):
                    weights[label] = weights.get(label, 0) + norm * weight
        # What the differences cannot tell from zero would cost circuits for nothing.
        labels = [label for label, weight in weights.items() if abs(weight) > error]
        error += sum(abs(weight) for weight in weights.values() if abs(weight) <= error)
        terms = [(weights[label], self._state(label, of_gates)) for label in labels]
        return InitialSlope(terms, error, differences)

    def _terms(self, index: int, slope: Array) -> Iterator[tuple[tuple[int, ...], complex]]:
        """Yield labels and weights for one gate G, from ∂G = (∂G G†) G = Σ weight × word × G."""
        gate = self._gates[index]
        if isinstance(gate, qml.StatePrep):
            yield (index,), complex(scipy.linalg.norm(slope))
            return
        matrix = np.asarray(gate.matrix())
        generator = slope.reshape(matrix.shape) @ matrix.conj().T
        words = decompose(generator, keep_all=True).paulis
        words = words.embedded(list(gate.wires), self._initial.qubits)
        for x, z, weight in zip(words.x, words.z, words.coefficients, strict=True):
            # The identity leaves u₀ itself, whichever gate it comes from.
            yield (index, int(x), int(z)) if x or z else (), complex(weight)

    def _state(self, label: tuple[int, ...], of_gates: Sequence[Array]) -> State:
        """Return the circuit that has one gate's vector differentiated, or a word after a gate."""
        if not label:
            return self._initial
        (index, *word), qubits = label, self._initial.qubits
        before, gate, after = self._gates[:index], self._gates[index], self._gates[index + 1 :]
        if not word:
            changed = qml.StatePrep(
                of_gates[index] / scipy.linalg.norm(of_gates[index]), gate.wires
            )
            return State(qubits, 1.0, operations=(*before, changed, *after))
        x, z = (wires_of(mask, qubits) for mask in word)
        letters = [(qml.Y if w in z else qml.X)(w) if w in x else qml.Z(w) for w in {*x, *z}]
        return StateWithWord(
            qubits,
            1.0,
            operations=(*before, gate, *letters, *after),
            original=self._initial.operations,
            before=(*before, gate),
            after=after,
            word=(word[0], word[1]),
        )

    def _increments(self, equations: Sequence[Equation], centre: float) -> Iterator[Increments]:
        middle, *others = (each.initial for each in (self._shifted(centre), *equations))
        yield Increments(np.array([[each.norm - middle.norm] for each in others]))
        used: set[int] = set()
        for gate, *moved in zip(*map(self._gates_of, (middle, *others)), strict=True):
            if all(qml.equal(gate, each, rtol=0, atol=0) for each in moved):
                yield Increments(np.zeros((len(moved), 1)))
            else:
                self._require_differentiable(gate, used)
                yield Increments(np.array(list(map(_numbers, moved))) - _numbers(gate))
            used.update(gate.wires)

    def _gates_of(self, state: State) -> tuple[Operation, ...]:
        """Return a state's small gates, or refuse it if they are not laid out as those of u₀."""
        gates = _small_gates(state.operations)
        if state.amplitudes is not None or list(map(_place, gates)) != list(
            map(_place, self._gates)
        ):
            raise InputError(
                f"{self._name} changes which gates prepare the initial state near {self._value:g}. "
                "Keep the gates and vary only their angles, or give the state as a vector."
            )
        return gates

    def _require_differentiable(self, gate: Operation, used: set[int]) -> None:
        """Refuse a moving gate that is too wide, or a `StatePrep` on wires already `used`."""
        if isinstance(gate, qml.StatePrep):
            is_usable = used.isdisjoint(gate.wires)
        else:
            is_usable = gate.has_matrix and len(gate.wires) <= _MOST_GATE_WIRES
        if not is_usable:
            raise InputError(
                f"{self._name} changes {gate.name} in the initial state, which cannot be "
                f"differentiated there. Vary gates on at most {_MOST_GATE_WIRES} wires, or a "
                "StatePrep that comes first on its wires, or give the state as a vector."
            )


def _small_gates(operations: Sequence[Operation]) -> tuple[Operation, ...]:
    """Return the operations, with each large one that has angles decomposed."""
    gates: list[Operation] = []
    for op in operations:
        is_whole = isinstance(op, qml.StatePrep | qml.QubitUnitary) or not op.has_decomposition
        if isinstance(op, qml.GlobalPhase):
            gates.append(qml.GlobalPhase(op.data[0], wires=0))
        elif is_whole or not op.data or len(op.wires) <= _MOST_GATE_WIRES:
            gates.append(op)
        else:
            gates += _small_gates(op.decomposition())
    return tuple(gates)


def _place(gate: Operation) -> tuple[bool, qml.wires.Wires]:
    """Return what must stay the same about a gate as the parameter moves."""
    return isinstance(gate, qml.StatePrep), gate.wires


def _numbers(gate: Operation) -> Array:
    """Return a gate's matrix, or the vector of a `StatePrep`, as one row."""
    given = gate.data[0] if isinstance(gate, qml.StatePrep) else gate.matrix()
    return np.asarray(given, dtype=complex).ravel()
