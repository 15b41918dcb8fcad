"""The fully quantum algorithm: one circuit that prepares u(t).

It adds up the U(k_j) inside one circuit, and samples nothing. Let D = Σ k_j |j⟩⟨j| be the diagonal
operator of the nodes on an index register. The circuit prepares Σ√|c_j| |j⟩ on that register,
evolves once under H + D ⊗ L, and undoes the preparation.

On a uniform grid of nodes, D is a sum of one Z for each index bit. So a product formula costs one
rotation per index bit and term of L. In a Dyson series only the flag's rotation depends on the
index.

With a source, the index also spells a start time. The state that enters at that time is prepared
with the index, as one vector, and its evolution is as much shorter. The normalisation is the sum of
all branches' |weights|.
"""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike

from hybrid_lchs.circuits.gates import Converter, DepthMeter
from hybrid_lchs.circuits.lcu import Combination
from hybrid_lchs.circuits.splitting import Splitting
from hybrid_lchs.circuits.synthesis import Synthesis, t_gates_row
from hybrid_lchs.circuits.terms import AllPairs
from hybrid_lchs.common.arrays import Array, one_blas_thread
from hybrid_lchs.common.errors import (
    InputError,
    LimitError,
    checked_time,
    real_number,
    whole_number,
)
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.kernels.optimized import Optimized
from hybrid_lchs.kernels.rule import Kernel, Rule
from hybrid_lchs.planning.budget import Budget, budget_at
from hybrid_lchs.planning.choices import Dyson, Trotter
from hybrid_lchs.planning.cost import cost
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import cheapest_design
from hybrid_lchs.planning.search import Price
from hybrid_lchs.planning.sums.all_pairs import AllPairsSum
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.lindblad import warn_if_open
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS
from hybrid_lchs.problem.states import State
from hybrid_lchs.problem.values import numeric_array
from hybrid_lchs.questions.question import quadratic
from hybrid_lchs.variables.units import ordinary_units

# For inputs up to 2^this, no allowed growth makes the normalisation overflow.
_WIDEST_EXPONENT = 797
_USUAL_INDEX_WIRES = 4


class _CircuitSize(NamedTuple):
    """The three figures that `CircuitResources` unpacks to."""

    qubits: int
    two_qubit_gates: int
    depth: int


class CircuitResources(_CircuitSize):
    """The cost of a `CoherentCircuit`, counted in CNOTs and one-qubit rotations.

    As a tuple, it unpacks to `qubits`, `two_qubit_gates` and `depth`.

    Attributes:
        qubits: The number of system, index and work qubits.
        two_qubit_gates: The number of CNOTs.
        depth: The number of layers of CNOTs and rotations.
        queries: The number of queries to the block encoding of kL + H. It is 0 without `Dyson`.
        t_gates: About how many T gates it takes, as `qml.estimator` prices its rotations.
        synthesis_error: The most by which those rotations move u(t), beyond `error_bound`.

    Example:
        >>> circuit = coherent_circuit(Problem([[0.4, 0.15], [0.05, 0.25]], [1, 0]), t=0.1)
        >>> qubits, cnots, depth = circuit.resources
        >>> qubits == len(circuit.wires), circuit.resources.queries
        (True, 0)
    """

    queries = t_gates = 0
    synthesis_error = 0.0

    def __new__(
        cls,
        qubits: int,
        two_qubit_gates: int,
        depth: int,
        queries: int = 0,
        t_gates: int = 0,
        synthesis_error: float = 0.0,
    ) -> Self:
        made = super().__new__(cls, qubits, two_qubit_gates, depth)
        made.queries, made.t_gates, made.synthesis_error = queries, t_gates, synthesis_error
        return made


class CoherentCircuit(Tabulated):
    """The fully quantum LCHS circuit for u(t), as returned by `coherent_circuit`.

    Call it inside a QNode to apply its gates. Where the index wires are all 0, the system then
    holds u(t)/normalization. Amplitude amplification rescales that vector and keeps its direction.

    Attributes:
        system_wires: The problem's wires.
        index_wires: The index register, which selects the node, and any work wires.
        wires: The system wires, followed by the index wires.
        normalization: ‖u₀‖·‖c‖₁ for the rule's weights c, plus the like for each start time of a
            source.
        error_bound: A bound on the 2-norm of the error in u(t), or an estimate if not `certified`.
        certified: Whether `error_bound` is proven.
        rule: The quadrature rule, with its nodes and weights.

    Example:
        >>> circuit = coherent_circuit(Problem([[0.4, 0.15], [0.05, 0.25]], [1, 0]), t=0.1)
        >>> circuit.system_wires, circuit.error_bound <= 1e-2
        ((0,), True)
    """

    def __init__(
        self, design: Design, combination: Combination, unit: float, precision: float
    ) -> None:
        equation = design.budget.fitted.equation
        self._equation, self._description = equation, design.description
        self._limits = design.budget.limits
        self._combination, self._rounds = combination, combination.rounds
        self.rule, self.certified = design.rule, design.certified
        self.normalization = unit * combination.normalization
        self._precision = unit * precision
        rounding = design.rounding(combination.skeleton.counts[1])
        self.error_bound = unit * float(design.state_error) + rounding * self.normalization
        self.system_wires = equation.register.labels
        first = 1 + max(
            (w for w in self.system_wires if isinstance(w, int | np.integer)), default=-1
        )
        self.index_wires = tuple(range(first, first + combination.ancillas))
        self.wires = self.system_wires + self.index_wires

    def __call__(self) -> None:
        """Apply the circuit's gates in the current QNode. All its wires must start at 0.

        Raises:
            LimitError: If the circuit has more than `max_gates` gates.

        Example:
            >>> circuit = coherent_circuit(Problem([[0.4, 0.15], [0.05, 0.25]], [1, 0]), t=0.1)
            >>> @qml.qnode(qml.device("default.qubit", wires=circuit.wires))
            ... def probabilities():
            ...     circuit()
            ...     return qml.probs(wires=circuit.system_wires)
            >>> probabilities().shape
            (2,)
        """
        _require_gates(self._combination, self._limits)
        for operation in Converter(self.wires, native=True).operations(self._combination.block):
            qml.apply(operation)
        qml.GlobalPhase(-self._phase)

    @cached_property
    def resources(self) -> CircuitResources:
        """The circuit's qubits, CNOTs, depth, queries and T gates, as `CircuitResources`."""
        block, qubits = self._combination.skeleton, len(self.wires)
        depth, queries = DepthMeter(qubits).depth(block), self._combination.queries
        synthesis = Synthesis.of([self._combination.rotations], self._precision, self.normalization)
        return CircuitResources(qubits, block.counts[0], depth, queries, *synthesis)

    def success_probability(self, norm: float) -> float:
        """Return the probability that all index wires read 0, given the norm of u(t).

        Args:
            norm: The value of ‖u(t)‖.

        Returns:
            sin²((2r + 1)θ) for r rounds of amplification, where sin θ = norm/normalization.

        Raises:
            InputError: If `norm` is negative or not a finite real number.

        Example:
            One round raises an amplitude of ½ to 1:

            >>> problem = Problem([[0.4, 0.15], [0.05, 0.25]], [1, 0])
            >>> circuit = coherent_circuit(problem, t=0.1, amplification=1)
            >>> round(circuit.success_probability(circuit.normalization / 2), 6)
            1.0
        """
        amplitude = min(real_number("norm", norm, at_least=0) / self.normalization, 1)
        return math.sin((2 * self._rounds + 1) * math.asin(amplitude)) ** 2

    def post_select(self, state: ArrayLike) -> Array:
        """Return the system's amplitudes in the part of `state` where all index wires are 0.

        Args:
            state: The result of `qml.state()`, on a device with `wires=circuit.wires`.

        Returns:
            A vector of the problem's dimension, which is not renormalised. Without amplification it
                is u(t)/normalization.

        Raises:
            InputError: If `state` is not a state vector on the circuit's wires.

        Example:
            >>> circuit = coherent_circuit(Problem([[0.4, 0.15], [0.05, 0.25]], [1, 0]), t=0.1)
            >>> all_zero = np.eye(1, 2 ** len(circuit.wires))[0]
            >>> circuit.post_select(all_zero)
            array([1., 0.])
        """
        vector = numeric_array("state", state, "qml.state()")
        if vector.shape != (2 ** len(self.wires),):
            raise InputError(
                f"state has shape {vector.shape}; give qml.state() from a device with "
                "wires=circuit.wires."
            )
        return vector[:: 2 ** len(self.index_wires)][: self._equation.register.dimension]

    @cached_property
    def _phase(self) -> float:
        """The global phase that makes the amplitudes those of u(t) itself."""
        initial = self._combination.entering
        if initial.qubits > MAX_VECTOR_QUBITS:
            return self._combination.phase
        gates = Converter(range(initial.qubits), native=False).operations(
            self._combination.preparation
        )
        with unrecorded():
            prepared = State(initial.qubits, 1.0, operations=tuple(gates)).unit_vector
            return self._combination.phase + float(np.angle(np.vdot(prepared, initial.unit_vector)))

    def _table(self) -> Table:
        cost = self.resources
        rows = [
            ("rule", f"{len(self.rule.nodes):,} nodes, K = {self.rule.cutoff:.3g}"),
            ("evolution", self._description),
            ("qubits", f"{len(self.system_wires)} system + {len(self.index_wires)} index"),
            *[("queries", f"{cost.queries:,}")] * bool(cost.queries),
            ("CNOTs", f"{cost.two_qubit_gates:,}"),
            t_gates_row(cost.t_gates, cost.synthesis_error),
            ("depth", f"{cost.depth:,}"),
            ("normalization", f"{self.normalization:.6g}"),
            ("amplification rounds", f"{self._rounds}"),
            ("error in u", f"{'at most' if self.certified else 'about'} {self.error_bound:.3g}"),
        ]
        return Table("Coherent circuit", rows)


def coherent_circuit(
    problem: Problem,
    t: float = 1.0,
    precision: float = 1e-2,
    kernel: Kernel | Rule | None = None,
    evolution: Trotter | Dyson | None = None,
    amplification: int = 0,
    *,
    max_gates: float = Options.max_gates,
) -> CoherentCircuit:
    """Build the fully quantum LCHS circuit, which prepares u(t) ≈ Σ c_j U(k_j) u₀.

    PREPARE puts the square roots of the weights' sizes on an index register, SELECT applies U(k_j)
    where that register holds j, and PREPARE is undone. The circuit succeeds if the register then
    reads 0.

    For a `Lindblad`, u is the vector of ρ's rows, each padded to 2ⁿ entries, on the wires 0..2n−1.
    The circuit then prepares ρ's entries as amplitudes, not the mixed state, and a warning says so.

    Args:
        problem: The `Problem`, which may depend on time and have a source.
        t: The time, at least 0.
        precision: The largest error in u(t), in the 2-norm.
        kernel: A kernel or a `Rule` for the nodes k_j and weights c_j. The default is
            `kernels.Optimized()`.
        evolution: `Trotter` or `Dyson`, which builds each U(k). The default is `Trotter()`.
        amplification: The number of rounds of amplitude amplification.
        max_gates: The most gates that the circuit may have. With `Dyson`, a larger circuit can
            still be counted, and is refused only when it is called.

    Returns:
        A `CoherentCircuit`, to be called inside a QNode.

    Raises:
        InputError: If an argument is invalid, `evolution` is calibrated or extrapolated, or u(t) is
            zero to within the precision.
        LimitError: If the circuit would exceed `max_gates`, or the size of u₀ or the source is not
            between 1e-240 and 1e240.

    Example:
        >>> circuit = coherent_circuit(Problem([[0.4, 0.15], [0.05, 0.25]], [1, 0]), 0.1, 1e-4)
        >>> @qml.qnode(qml.device("default.qubit", wires=circuit.wires))
        ... def state():
        ...     circuit()
        ...     return qml.state()
        >>> (circuit.normalization * circuit.post_select(state())).real.round(3)
        array([ 0.961, -0.005])
    """
    equation, t = equation_of(problem), checked_time(t)
    warn_if_open(equation, "coherent_circuit", "Its amplitudes are ρ's entries, not a mixed state.")
    precision = real_number("precision", precision, above=0)
    rounds = whole_number("amplification", amplification, at_least=0, or_else=" rounds")
    chosen = _checked_evolution(evolution)
    options = Options(
        shots=None, kernel=kernel or Optimized(), evolution=chosen, max_gates=max_gates
    )
    equation.require_floats(t)
    units = ordinary_units(equation, t)
    if abs(units.of_state) > _WIDEST_EXPONENT:
        raise LimitError("u0 or the source is not within 1e-240 and 1e240. Scale it towards 1.")
    equation, unit = units.equation(equation), 2.0**units.of_state
    precision = float(np.clip(precision / unit, 1e-100, 1e100))
    with one_blas_thread():
        budget = _budget(equation, t, precision, options)
        design = cheapest_design(
            budget,
            offers=lambda design: [partial(_priced, design, rounds)],
            sums=lambda budget: [_SelectedSum(budget)],
        )
        return CoherentCircuit(design, _combination(design, rounds), unit, precision)


class _SelectedSum(AllPairsSum):
    """The branches of u(t), among which a whole index register selects."""

    def group_cnots(self, splitting: Splitting) -> Array | None:
        if not splitting.serves_many_nodes(len(self.budget.start_times)):
            return None
        plain, selected = (splitting.cnots(sides, self.starts_together) for sides in (1, 2))
        return plain + _USUAL_INDEX_WIRES * (selected - plain)


def _budget(equation: Equation, t: float, precision: float, options: Options) -> Budget:
    """Return an error budget that keeps the error in u within `precision`.

    Budgets are for observables. An error η in u moves ‖u‖² by 2‖u‖η, so this is the budget for ‖u‖²
    at the precision 2‖u‖ × `precision`.
    """
    # A tenth of the precision may go to terms that look like rounding errors, and cost gates.
    angle = min(0.1 * precision / (equation.initial.norm or 1.0), 0.5)
    fitted = FittedEquation(equation, [t], 1e-11).dropping_at_most(angle)
    norm = quadratic(equation, [Operator.identity(equation.register.qubits)])

    def budget(size: float) -> Budget:
        if not size > 1e-100 * equation.initial.norm:
            raise InputError(
                "u0 is zero or u(t) has decayed to zero, so there is no state to prepare."
            )
        return budget_at(fitted, norm, [], t, replace(options, precision=2 * size * precision))

    first = budget(fitted.size_and_fit_error(t)[0])
    # With a source, the bound on ‖u‖ is only known once the start times are.
    return first if fitted.source is None else budget(first.size)


def _priced(design: Design, rounds: int) -> tuple[Price, Design]:
    """Return the design with its cost as one circuit, which is CNOTs × normalisation.

    The rounds of amplification that it needs grow in proportion to the normalisation.
    """
    combination = _combination(design, rounds)
    if not combination.queries:
        _require_gates(combination, design.budget.limits)
    return Price(0.0, cost(combination.normalization, 0, *combination.skeleton.counts)), design


def _combination(design: Design, rounds: int) -> Combination:
    """Return the circuit that adds up a design's branches, with these rounds of amplification."""
    assert isinstance(design.terms, AllPairs)
    if not design.terms.summands:
        raise InputError(
            "u(t) is below the precision, so there is no state to prepare. Give a smaller "
            "precision."
        )
    return Combination(design.propagator, design.terms.summands, rounds)


def _require_gates(combination: Combination, limits: Limits) -> None:
    """Refuse a circuit that has more than `max_gates` gates."""
    rounds = combination.rounds
    limits.require_gates(
        combination.skeleton.counts[1],
        "SELECT takes them" + f" {2 * rounds + 1} times" * bool(rounds),
        ["use fewer rounds of amplification"] * bool(rounds),
    )


def _checked_evolution(evolution: Any) -> Trotter | Dyson:
    """Return the user's evolution or the default, or refuse one that a single circuit lacks."""
    if evolution is None or isinstance(evolution, Dyson):
        return evolution or Trotter()
    if isinstance(evolution, Trotter) and not (evolution.calibrate or evolution.extrapolate):
        return evolution
    raise InputError(
        f"evolution is {evolution!r}; give hl.Trotter(), hl.Trotter(steps) with an int, or "
        "hl.Dyson(). One circuit cannot be calibrated or extrapolated."
    )
