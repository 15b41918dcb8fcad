"""The derivative of an equation by one parameter. See "Gradients" in docs/method.md."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial, reduce
from operator import add

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.algebra.decomposition import decompose
from hybrid_lchs.algebra.paulis import PauliSum, stack
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.libraries import arose_in_this_package
from hybrid_lchs.common.log import logged
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.questions.differences import (
    FOURTH_ORDER,
    Differences,
    DifferenceStep,
    Increments,
    Parameter,
)
from hybrid_lchs.questions.initial_slope import InitialSlope, initial_slope
from hybrid_lchs.variables.change import Change

_FIT_TOLERANCE = 1e-6
# Relative to the whole time, this is a few of the panels that mark a jump.
_SAME_JUMP = 1e-5
# The growth of ∂u₀ only scales biases, so a rough fit of A will do, with its error counted.
_GROWTH_TOLERANCE = 1e-6
# What a user's model raises at a parameter outside its range.
_OUT_OF_RANGE = (ValueError, ArithmeticError, AssertionError)


@dataclass(frozen=True, eq=False)
class Slope:
    """∂A and ∂u₀ by one parameter up to time t, in the variables of some question.

    They give ∂u = U(0 → t) ∂u₀ − ∫U(s → t) ∂A(s) u(s) ds.

    Attributes:
        parameter: the parameter, with the equations near it in the user's own variables.
        differences: the finite differences that gave ∂A.
        generator: ∂A, in the form of a generator.
        weight, error: ∫‖∂A‖₁, and the error in it.
        initial: ∂u₀, or None if the parameter leaves u₀ alone.
        growth: the most by which the evolution can lengthen ∂u₀.
    """

    parameter: Parameter
    t: float
    differences: DifferenceStep
    generator: Generator
    weight: float
    error: float
    initial: InitialSlope | None
    growth: float

    @property
    def initial_weight(self) -> float:
        """The total weight of the states in ∂u₀."""
        return 0.0 if self.initial is None else self.initial.weight

    @property
    def carried(self) -> float:
        """A bound on the norm of the evolved ∂u₀."""
        return self.growth * self.initial_weight

    def norm_bound(self, size: float) -> float:
        """Return a bound on ‖∂u‖, if `size` is the bound on ‖u‖."""
        return self.carried + self.weight * size

    def error_bound(self, size: float, lost_share: float) -> float:
        """Return how far the errors in ∂A and ∂u₀ move ∂u, if `size` is the bound on ‖u‖.

        The circuits may err by a further `lost_share` of the evolved ∂u₀.
        """
        of_initial = 0.0 if self.initial is None else self.growth * self.initial.error
        return self.error * size + of_initial + lost_share * self.carried

    @property
    def caveat(self) -> str:
        """Why these errors are only estimates."""
        if self.initial is not None:
            return "the derivatives of A and u0 come from differences of their numbers"
        text = "the derivative of A comes from differences of its coefficients"
        if self.differences.size < self.differences.hidden:
            text += f", and {self.parameter.name} moves them by no more than their rounding"
        return text


def differentiate(
    parameter: Parameter, t: float, equation: Equation, changes: Sequence[Change] = ()
) -> Slope:
    """Find ∂A and ∂u₀ by differences, for the `equation` that `changes` lead to.

    The changes of variables do not vary with the parameter.
    """

    @cache
    def shifted(shift: float) -> Equation:
        try:
            given = parameter.shifted(shift)
        except _OUT_OF_RANGE as error:
            if not isinstance(error, InputError) and arose_in_this_package(error):
                raise
            raise InputError(str(error)) from error
        return reduce(lambda made, change: change.equation(made), changes, given)

    in_variables = parameter._replace(shifted=shifted)
    with logged(f"Differentiating the problem by {parameter.name}"):
        search = _OperatorDifferences(in_variables, t)
        differences = search.best_step()
        generator = _operator_slope(differences, t)
        initial = initial_slope(in_variables, equation.initial) if search.moves_initial else None
    growth = 0.0
    if initial is not None:
        fitted = FittedEquation(equation, [t], _GROWTH_TOLERANCE).dropping_at_most(0.5)
        growth = fitted.growth(0, t) * math.exp(min(fitted.generator.error(t), 1.0))
    weight = generator.total_angle(t)
    doubt = differences.error + differences.hidden + generator.error(t)
    return Slope(parameter, t, differences, generator, weight, doubt, initial, growth)


class _OperatorDifferences(Differences):
    """The differences of A, whose parts are its values at some times. A size is then ∫‖∂A‖₁.

    `moves_initial` says whether u₀ differed in any of the equations that were tried.
    """

    input = "A"

    def __init__(self, parameter: Parameter, t: float) -> None:
        super().__init__(parameter)
        self._t, self.moves_initial = t, False
        self._times: list[float] = []
        self._at_middle: list[Operator] = []

    def _admit(self, equations: Sequence[Equation]) -> None:
        if not self._times:
            self._choose_times(equations)
        for equation in equations:
            if (moved := equation.other_difference(self._middle, self._times)) is not None:
                raise InputError(
                    f"{self._name} changes {moved}, and gradient covers only parameters of A, L, "
                    "H, the jumps and the initial state. Hold it fixed in make_problem."
                )
            self.moves_initial |= not equation.initial.is_same(self._middle.initial)

    def _increments(self, equations: Sequence[Equation], centre: float) -> Iterator[Increments]:
        middles = map(self._shifted(centre).operator.at, self._times) if centre else self._at_middle
        for time, middle in zip(self._times, middles, strict=True):
            table, _ = _increments([each.operator.at(time) for each in equations], middle)
            yield Increments(table.coefficients, table.with_coefficients)

    def _norm(self, numbers: Array) -> float:
        return float(np.abs(numbers).sum())

    @property
    def _scale(self) -> float:
        return float(self._weights @ [operator.norm_bound for operator in self._at_middle])

    def _choose_times(self, equations: Sequence[Equation]) -> None:
        """Take times, with their weights, that resolve the functions at the end of a step.

        The middle would not do: a pulse whose height is the parameter may be absent there.
        """
        t, edges = self._t, np.array([0.0, self._t])
        if t:
            of_a = equations[-1].generator([t], _FIT_TOLERANCE).hamiltonian
            self._require_fixed_jumps(of_a, equations[0])
            for curve in filter(None, (of_a, equations[-1].forcing([t], _FIT_TOLERANCE))):
                edges = np.union1d(edges, curve.mesh(0.0, t, 2))
        self._times, self._weights = ((edges[:-1] + edges[1:]) / 2).tolist(), np.diff(edges)
        self._at_middle = list(map(self._middle.operator.at, self._times))

    def _require_fixed_jumps(self, at_one_end: Curve, other_end: Equation) -> None:
        """Refuse a parameter that moves a jump: its ∂A is a spike, which no probed time shows."""
        if not len(jumps := at_one_end.jumps()):
            return
        others = other_end.generator([self._t], _FIT_TOLERANCE).hamiltonian.jumps()
        distances = np.abs(jumps[:, None] - others).min(axis=1, initial=math.inf)
        if distances.max() > _SAME_JUMP * self._t:
            raise InputError(
                f"A has no derivative by {self._name}, which moves its jump near "
                f"t = {jumps[distances.argmax()]:.3g}. Smooth the jump, or hold its time fixed."
            )


def _operator_slope(differences: DifferenceStep, t: float) -> Generator:
    """Return ∂A up to time t, in the form of a generator."""
    equations, at = differences.equations, partial(_slope_at, differences)
    if not t or all(equation.operator.is_constant for equation in equations):
        return Generator.constant(at(0.0))
    tolerance = max(_FIT_TOLERANCE, differences.error / (differences.size or 1.0))
    return Generator.sampled(at, [t], equations[0].breakpoints, tolerance)


def slope_matrix(differences: DifferenceStep, time: float) -> sp.csr_array:
    """Return ∂A at one time, entry by entry."""
    matrices = [equation.operator.at(time).matrix for equation in differences.equations]
    parts = (w * (each - matrices[0]) for w, each in zip(FOURTH_ORDER, matrices, strict=True))
    return sp.csr_array(reduce(add, parts) / differences.step)


def _slope_at(differences: DifferenceStep, time: float) -> Operator:
    """Return ∂A at one time, less what rounding alone could have made: that would cost circuits."""
    operators = [equation.operator.at(time) for equation in differences.equations]
    table, noise = _increments(operators, operators[0])
    slopes = FOURTH_ORDER @ table.coefficients
    is_kept = np.abs(slopes) > noise
    dropped = float(np.abs(slopes).sum(where=~is_kept)) / differences.step
    return Operator(table.with_coefficients(slopes * is_kept / differences.step).nonzero(), dropped)


def _increments(operators: Sequence[Operator], base: Operator) -> tuple[PauliSum, float]:
    """Return each operator less `base` as a row of coefficients, and the size of their rounding.

    Matrices are subtracted first, since a Pauli sum would lose a small entry beside a large one.
    """
    if not all(each.is_matrix for each in (*operators, base)):
        table = stack([each.paulis for each in (*operators, base)])
        noise = 4 * EPSILON * np.abs(table.coefficients).max(initial=0)
        return table.with_coefficients(table.coefficients[:-1] - table.coefficients[-1]), noise
    changes = [each.matrix - base.matrix for each in operators]
    noise = 4 * EPSILON * abs(operators[-1].matrix * (changes[-1] != 0)).max()
    return stack([decompose(each).paulis for each in changes]), noise
