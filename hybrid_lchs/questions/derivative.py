"""The derivative of an answer by one parameter. See "Gradients" in docs/method.md."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.log import logged
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import Register
from hybrid_lchs.questions.differences import OFFSETS, Parameter, Stencil
from hybrid_lchs.questions.initial_slope import InitialSlope, initial_slope, slope_vector
from hybrid_lchs.questions.operator_slope import OperatorDifferences, operator_slope, slope_matrix
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.change import Change, mapped, state_of

# The exact solution carries ∂u at this share of u, so that the solver is not slowed by the noise
# in ∂A.
_EXACT_SHARE = 2e-3
# The growth of ∂u₀ only scales biases, so a rough fit of A will do, with its error counted.
_GROWTH_TOLERANCE = 1e-6


class Derivative(Question):
    """The derivative of the question `base` by a parameter θ.

    It is Re ⟨v|O|∂u⟩ for a linear question, and 2 Re ⟨u|O|∂u⟩ for a quadratic one.

    ∂u = U(0 → t) ∂u₀ − ∫U(s → t) ∂A(s) u(s) ds. So where u has the bound `size`, ∂u has the bound
    `carried` + `weight` × `size`, and every other bound follows from that of `base`.

    Attributes:
        slope: ∂A, in the form of a generator.
        weight, slope_error: ∫‖∂A‖₁, and the error in it.
        initial_slope: ∂u₀, or None if the parameter leaves u₀ alone.
        carried: the total weight of the states in ∂u₀, times the most that they can grow.
    """

    symbol = "gradient"
    suits_grids = keeps_sector = False
    slope: Generator

    def __init__(self, base: Question, parameter: Parameter, t: float) -> None:
        super().__init__(base.equation, base.operators)
        self._parameter, self._t = parameter, t
        self._differentiate(base)

    def apply(self, change: Change) -> None:
        """Change the variables in place, and differentiate again. S does not vary with θ."""
        base = self._base.changed_further([change])
        # Unless a quotient needs ∂‖u‖², the last measured operator may stay the identity.
        self.last = base.last = base.last if self.is_part else None
        self.equation, self.operators, self.exponent = base.equation, base.operators, base.exponent
        self.wire_weights = base.wire_weights
        self._differentiate(base)

    def reference(self) -> Question:
        """Return the question in the user's variables, with the current finite-difference steps.

        Those were found in the new variables, so they resolve the entries that matter.
        """
        asked: Derivative = copy(self.as_asked)
        asked._stencil = self._as_asked(self._stencil)
        if (slope := self.initial_slope) is not None:
            asked.initial_slope = slope._replace(stencil=self._as_asked(slope.stencil))
        return asked

    def _as_asked(self, stencil: Stencil) -> Stencil:
        shifted = self._parameter.shifted
        return stencil._replace(equations=[shifted(offset * stencil.step) for offset in OFFSETS])

    def operator_bias(self, size: float) -> Array:
        return self._sides * self._base.operator_bias(self._mean_size(size))

    def readouts(self) -> list[Any]:
        return self._base.readouts()

    def readout_errors(self) -> Array:
        return self._base.readout_errors()

    def _differentiate(self, base: Question) -> None:
        """Find ∂A and ∂u₀ by differences in the variables of `base`, with their errors."""
        (name, _, shifted), t = self._parameter, self._t

        @cache
        def in_variables(shift: float) -> Equation:
            return reduce(lambda made, change: change.equation(made), base.changes, shifted(shift))

        parameter = self._parameter._replace(shifted=in_variables)
        with logged(f"Differentiating the problem by {name}"):
            stencil = (differences := OperatorDifferences(parameter, t)).best_stencil()
            self.slope = operator_slope(stencil, t)
            self.initial_slope: InitialSlope | None = None
            if differences.moves_initial:
                self.initial_slope = initial_slope(parameter, base.equation.initial)
        self._base, self._stencil, self.bra = base, stencil, base.bra
        self.weight = self.slope.total_angle(t)
        self._sides = 2 if base.bra is None else 1
        self.slope_error = stencil.error + stencil.hidden + self.slope.error(t)
        self.caveat = "the derivative of A comes from differences of its coefficients"
        self.carried = self._carried_error = 0.0
        if self.initial_slope is not None:
            fitted = FittedEquation(base.equation, [t], _GROWTH_TOLERANCE).dropping_at_most(0.5)
            growth = fitted.growth(0, t) * math.exp(min(fitted.generator.error(t), 1.0))
            self.carried = growth * self.initial_slope.weight
            self._carried_error = growth * self.initial_slope.error
            self.caveat = "the derivatives of A and u0 come from differences of their numbers"
        elif stencil.size < stencil.hidden:
            self.caveat += f", and {name} moves them by no more than their rounding"

    def _mean_size(self, size: float) -> float:
        """Return the ‖u‖ at which a bound of `base` is that for one side with ∂u in place of u."""
        of_slope = self.carried + self.weight * size
        return of_slope if self.bra is not None else math.sqrt(size) * math.sqrt(of_slope)

    def _of_slope_error(self, size: float, error: float) -> Array:
        """Return how far each mean moves if ∂u errs by `error`, and ‖u‖ is at most `size`."""
        return self.norms * (self._sides * (size if self.bra is None else self.bra.norm) * error)

    def means(self, state: Array) -> Array:
        raise InputError("A gradient cannot be calibrated. Leave steps='calibrate' out.")

    def largest_overlap(self, size: float) -> float:
        return self._sides * self._base.largest_overlap(self._mean_size(size))

    def bias(self, size: float, error: float) -> Array:
        """Return what an `error` in u does: through ∂A, and on the left of the evolved ∂u₀."""
        beside_initial = self.norms * (2 * error * self.carried * (self.bra is None))
        return self._sides * self.weight * self._base.bias(size, error) + beside_initial

    def initial_bias(self, size: float, error: float) -> Array | float:
        if self.initial_slope is None or not self.initial_slope.weight:
            return 0.0
        return self._of_slope_error(size, self.initial_slope.weight * error)

    def allowed_error(self, size: float, allowance: float) -> float:
        factor = self._sides * (self.weight + (self.carried / size if size else 0.0))
        factor *= self.gain / self._base.gain
        return self._base.allowed_error(size, allowance / (factor or 1.0))

    def slope_bias(self, size: float, lost_share: float) -> Array:
        """Return how far the errors in ∂A and ∂u₀ move each mean, if ‖u‖ is at most `size`.

        The circuits may err by a further `lost_share` of the evolved ∂u₀.
        """
        error = self.slope_error * size + self._carried_error + lost_share * self.carried
        return self._of_slope_error(size, error)

    def exact(self, solve: Callable[[Equation], Sequence[Array]]) -> Array:
        """Return the exact derivatives, by solving one equation for u and ∂u together.

        Only the finite-difference steps are shared with the estimate.
        """
        answers = []
        for state, slope in self._solved(self.equation, solve):
            left = state if self.bra is None else self.bra.vector
            answers.append(self._sides * self._base.overlaps(left, slope)[:-1])
        return np.array(answers).T

    def _solved(
        self, equation: Equation, solve: Callable[[Equation], Sequence[Array]]
    ) -> list[tuple[Array, Array]]:
        """Return u and ∂u at each time."""
        start = 0 * equation.initial.vector
        if self.initial_slope is not None:
            start = slope_vector(self.initial_slope.stencil)
        relative = float(scipy.linalg.norm(start)) / (equation.initial.norm or math.inf)
        share = _EXACT_SHARE / (self._stencil.size + relative or 1.0)
        both = solve(_with_slope(equation, self._stencil, start, share))
        return [(state, slope / share) for state, slope in (np.split(each, 2) for each in both)]

    @property
    def steepness(self) -> float:
        """About how many times the range of an answer exceeds that of `base`."""
        of_initial = self.initial_slope.weight if self.initial_slope else 0.0
        return self._sides * (self.weight + of_initial / (self.equation.initial.norm or 1.0))

    @property
    def follows_initial(self) -> bool:
        return self.initial_slope is not None

    @property
    def label(self) -> str:
        return f"{self.symbol} of {self._base.label}"


def _with_slope(equation: Equation, stencil: Stencil, start: Array, share: float) -> Equation:
    """Return the equation of (u, share · ∂u), whose matrix is [[A, 0], [share · ∂A, A]].

    `start` is ∂u₀.
    """

    def at(time: float) -> Operator:
        A = equation.operator.at(time).sparse
        return Operator(
            sp.block_array([[A, None], [share * slope_matrix(stencil, time), A]]).tocsr()
        )

    functions = sum((e.operator.functions for e in stencil.equations), equation.operator.functions)
    register, source = equation.register, equation.source
    padded = partial(np.pad, pad_width=(0, register.size))
    return Equation(
        Register(tuple(range(register.qubits + 1)), 2 * register.size),
        state_of(np.append(equation.initial.vector, share * start)),
        Timed(at, functions) if functions else Timed.constant(at(0.0)),
        None if source is None else mapped(source, padded),
        equation.breakpoints,
    )
