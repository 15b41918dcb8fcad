"""The fully quantum algorithm: one circuit that prepares u(t)."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike

from hybrid_lchs.circuits.gates import Converter, DepthMeter
from hybrid_lchs.circuits.lcu import Combination
from hybrid_lchs.circuits.terms import AllPairs
from hybrid_lchs.common.arrays import Array, one_blas_thread
from hybrid_lchs.common.errors import InputError, LimitError, real_number, whole_number
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.kernels.optimized import Optimized
from hybrid_lchs.kernels.rule import Kernel, Rule
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.choices import Dyson, Trotter
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.search import Price, Search
from hybrid_lchs.planning.sums.all_pairs import AllPairsSum
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS
from hybrid_lchs.problem.states import State
from hybrid_lchs.problem.values import numeric_array
from hybrid_lchs.questions.quadratic import Quadratic
from hybrid_lchs.variables.units import ORDINARY_EXPONENT, Units, input_exponent

# Up to 2^this, the normalisation is a float after any growth that is allowed.
_WIDEST_EXPONENT = 797


class _Counts(NamedTuple):
    qubits: int
    two_qubit_gates: int
    depth: int


class CircuitResources(_Counts):
    """One circuit's cost, in CNOTs and one-qubit rotations, and in `queries` to a block encoding.

    It unpacks to the qubits, the CNOTs and the depth.
    """

    queries = 0


class CoherentCircuit(Tabulated):
    """Call it inside a QNode. Where the index wires are all 0, the system holds u(t)/normalization.

    Amplification scales that vector up and leaves its direction alone.

    Attributes:
        system_wires, index_wires, wires: the problem's wires, the index register with any work
            wires, and both.
        normalization: ‖u₀‖·‖c‖₁, plus the like for each start time of a source.
        error_bound: on the 2-norm of the error in u(t). It is an estimate unless `certified`.
        rule: the nodes and weights.
    """

    def __init__(self, design: Design, combination: Combination, unit: float) -> None:
        equation = design.budget.fitted.equation
        self._equation, self._description = equation, design.description
        self._limits = design.budget.limits
        self._combination, self._rounds = combination, combination.rounds
        self.rule, self.certified = design.rule, design.certified
        self.normalization = unit * combination.normalization
        rounding = design.rounding(combination.skeleton.counts[1])
        self.error_bound = unit * float(design.state_error) + rounding * self.normalization
        self.system_wires = equation.register.labels
        first = 1 + max(
            (w for w in self.system_wires if isinstance(w, int | np.integer)), default=-1
        )
        self.index_wires = tuple(range(first, first + combination.ancillas))
        self.wires = self.system_wires + self.index_wires

    def __call__(self) -> None:
        _require_gates(self._combination, self._limits)
        for operation in Converter(self.wires, native=True).operations(self._combination.block):
            qml.apply(operation)
        qml.GlobalPhase(-self._phase)

    @cached_property
    def resources(self) -> CircuitResources:
        """The cost in qubits, CNOTs and depth."""
        block, qubits = self._combination.skeleton, len(self.wires)
        resources = CircuitResources(qubits, block.counts[0], DepthMeter(qubits).depth(block))
        resources.queries = self._combination.queries
        return resources

    def success_probability(self, norm: float) -> float:
        """The chance that the index wires read 0, if ‖u(t)‖ is `norm`."""
        amplitude = min(real_number("norm", norm, at_least=0) / self.normalization, 1)
        return math.sin((2 * self._rounds + 1) * math.asin(amplitude)) ** 2

    def post_select(self, state: ArrayLike) -> Array:
        """The amplitudes with the index wires at 0, from the state of a device on `wires`."""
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
        rows = [
            ("rule", f"{len(self.rule.nodes):,} nodes, K = {self.rule.cutoff:.3g}"),
            ("evolution", self._description),
            ("qubits", f"{len(self.system_wires)} system + {len(self.index_wires)} index"),
            *[("queries", f"{self.resources.queries:,}")] * bool(self.resources.queries),
            ("CNOTs", f"{self.resources.two_qubit_gates:,}"),
            ("depth", f"{self.resources.depth:,}"),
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
    """Build the circuit that prepares u(t) by PREPARE and SELECT on an index register.

    `precision` limits the 2-norm of the error in u(t), and `amplification` is the number of rounds
    of amplitude amplification. The other arguments are as in `plan`.

    >>> circuit = coherent_circuit(Problem([[0.4, 0.15], [0.05, 0.25]], [1, 0]), 0.1, 1e-4)
    >>> @qml.qnode(qml.device("default.qubit", wires=circuit.wires))
    ... def state():
    ...     circuit()
    ...     return qml.state()
    >>> (circuit.normalization * circuit.post_select(state())).real.round(3)
    array([ 0.961, -0.005])
    """
    equation, t = equation_of(problem), real_number("t", t, at_least=0)
    precision = real_number("precision", precision, above=0)
    rounds = whole_number("amplification", amplification, at_least=0, or_else=" rounds")
    chosen = _checked_evolution(evolution)
    options = Options(shots=None, kernel=kernel or Optimized(), max_gates=max_gates)
    equation.require_floats(t)
    exponent = input_exponent(equation, t)
    if abs(exponent) > _WIDEST_EXPONENT:
        raise LimitError("u0 or the source is not within 1e-240 and 1e240. Scale it towards 1.")
    exponent *= abs(exponent) > ORDINARY_EXPONENT
    unit = 2.0**exponent
    equation, precision = Units(exponent).equation(equation), min(precision / unit, 1e100)
    with one_blas_thread():
        search = Search(lambda design: [partial(_priced, design, rounds, unit)])
        search.consider(AllPairsSum(_budget(equation, t, precision, options)), [chosen])
        return search.cheapest()


def _budget(equation: Equation, t: float, precision: float, options: Options) -> Budget:
    """An error η in u moves ‖u‖² by 2‖u‖η, so a budget for ‖u‖² can stand for one for η."""
    # A tenth of the precision may go to terms that look like rounding errors, and cost gates.
    angle = min(0.1 * precision / (equation.initial.norm or 1.0), 0.5)
    fitted = FittedEquation(equation, [t], 1e-11).dropping_at_most(angle)
    norm = Quadratic(equation, [Operator.identity(equation.register.qubits)])

    def budget(size: float) -> Budget:
        if not size > 1e-100 * equation.initial.norm:
            raise InputError(
                "u0 is zero or u(t) has decayed to zero, so there is no state to prepare."
            )
        return Budget(fitted, norm, [], t, replace(options, precision=2 * size * precision))

    first = budget(fitted.size_and_fit_error(t)[0])
    # With a source, the bound on ‖u‖ is only known once the start times are.
    return first if fitted.source is None else budget(first.size)


def _priced(design: Design, rounds: int, unit: float) -> tuple[Price, CoherentCircuit]:
    """Amplification repeats the gates in proportion to the normalisation."""
    assert isinstance(design.terms, AllPairs)
    if not design.terms.summands:
        raise InputError(
            "u(t) is below the precision, so there is no state to prepare. Tighten it."
        )
    combination = Combination(design.propagator, design.terms.summands, rounds)
    if not combination.queries:
        _require_gates(combination, design.budget.limits)
    cost = combination.normalization * combination.skeleton.counts[1]
    return Price(0.0, cost), CoherentCircuit(design, combination, unit)


def _require_gates(combination: Combination, limits: Limits) -> None:
    rounds = combination.rounds
    limits.require_gates(
        combination.skeleton.counts[1],
        "SELECT takes them" + f" {2 * rounds + 1} times" * bool(rounds),
        ["use fewer rounds of amplification"] * bool(rounds),
    )


def _checked_evolution(evolution: Any) -> Trotter | Dyson:
    if evolution is None or isinstance(evolution, Dyson):
        return evolution or Trotter()
    if isinstance(evolution, Trotter) and not (
        evolution.steps == "calibrate" or evolution.extrapolate
    ):
        return evolution
    raise InputError(
        f"evolution is {evolution!r}; give hl.Trotter(), hl.Trotter(steps) with an int, or "
        "hl.Dyson(). One circuit cannot be calibrated or extrapolated."
    )
