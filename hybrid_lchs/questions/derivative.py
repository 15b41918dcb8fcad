"""The derivative of an answer by one parameter of A. See "Gradients" in docs/method.md."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.log import logged
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import Register
from hybrid_lchs.questions.differences import OFFSETS, Differences, Stencil
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.change import Change, mapped, state_of

# The exact solution carries ∂u at this share of u, so that the solver is not slowed by the noise
# in ∂A.
_EXACT_SHARE = 2e-3


class Parameter(NamedTuple):
    """A parameter of A. `shifted(δ)` returns the equation at the parameter `value` + δ."""

    name: str
    value: float
    shifted: Callable[[float], Equation]


class Derivative(Question):
    """The derivative of the question `base` by a parameter θ.

    It is Re ⟨v|O|∂u⟩ for a linear question, and 2 Re ⟨u|O|∂u⟩ for a quadratic one.

    ∂u = −∫U(s → t) ∂A(s) u(s) ds, so every bound is that of `base` times ∫‖∂A‖₁.

    Attributes:
        slope: ∂A, in the form of a generator.
        weight, slope_error: ∫‖∂A‖₁, and the error in it.
    """

    symbol = "gradient"
    suits_grids = keeps_sector = False

    def __init__(self, base: Question, parameter: Parameter, t: float) -> None:
        super().__init__(base.equation, base.operators)
        self._parameter, self._t = parameter, t
        self._differentiate(base)

    def apply(self, change: Change) -> None:
        """Change the variables in place, and differentiate again. S does not vary with θ."""
        base = self._base.changed_further([change])
        # No norm is read from these shots, so the last measured operator may stay the identity.
        base.last = None
        self.equation, self.operators, self.exponent = base.equation, base.operators, base.exponent
        self.wire_weights = base.wire_weights
        self._differentiate(base)

    def reference(self) -> Question:
        """Return the question in the user's variables, with the current finite-difference step.

        That step was found in the new variables, so it resolves the entries of A that matter.
        """
        asked: Derivative = copy(self.as_asked)
        step = self._stencil.step
        equations = [self._parameter.shifted(offset * step) for offset in OFFSETS]
        asked._stencil = self._stencil._replace(equations=equations)
        return asked

    def operator_bias(self, size: float) -> Array:
        return self._factor * self._base.operator_bias(size)

    def readouts(self) -> list[Any]:
        return self._base.readouts()

    def readout_errors(self) -> Array:
        return self._base.readout_errors()

    def _differentiate(self, base: Question) -> None:
        """Find ∂A by finite differences in the variables of `base`, with its size and error."""
        (name, value, shifted), t = self._parameter, self._t

        def in_variables(shift: float) -> Equation:
            return reduce(lambda made, change: change.equation(made), base.changes, shifted(shift))

        with logged(f"Differentiating A by {name}"):
            stencil = Differences(name, in_variables, value, t).best_stencil()
            self.slope = stencil.slope(t)
        self._base, self._stencil, self.bra = base, stencil, base.bra
        self.weight = self.slope.total_angle(t)
        self._sides = 2 if base.bra is None else 1
        self._factor = self._sides * self.weight
        self.slope_error = stencil.error + stencil.hidden + self.slope.error(t)
        self.caveat = "the derivative of A comes from differences of its coefficients"
        if stencil.size < stencil.hidden:
            self.caveat += f", and {name} moves them by no more than their rounding"

    def means(self, state: Array) -> Array:
        raise InputError("A gradient cannot be calibrated. Leave steps='calibrate' out.")

    def largest_overlap(self, size: float) -> float:
        return self._factor * self._base.largest_overlap(size)

    def bias(self, size: float, error: float) -> Array:
        return self._factor * self._base.bias(size, error)

    def allowed_error(self, size: float, allowance: float) -> float:
        return self._base.allowed_error(size, allowance / (self._factor or 1.0))

    def slope_bias(self, size: float) -> Array:
        """Return how far the error in ∂A moves each mean, if ‖u‖ is at most `size`."""
        scale = self._base.largest_overlap(size)
        return self.norms * (self._sides * self.slope_error * scale)

    def exact(self, solve: Callable[[Equation], Sequence[Array]]) -> Array:
        """Return the exact derivatives, by solving one equation for u and ∂u together.

        Only the finite-difference step for ∂A is shared with the estimate.
        """
        share = _EXACT_SHARE / (self._stencil.size or 1.0)
        answers = []
        for both in solve(_with_slope(self.equation, self._stencil, share)):
            state, slope = np.split(both, 2)
            left = state if self.bra is None else self.bra.vector
            answers.append(self._sides * self._base.overlaps(left, slope / share)[:-1])
        return np.array(answers).T

    @property
    def label(self) -> str:
        return f"{self.symbol} of {self._base.label}"


def _with_slope(equation: Equation, stencil: Stencil, share: float) -> Equation:
    """Return the equation of (u, share · ∂u), whose matrix is [[A, 0], [share · ∂A, A]]."""

    def at(time: float) -> Operator:
        A = equation.operator.at(time).sparse
        return Operator(sp.block_array([[A, None], [share * stencil.matrix_at(time), A]]).tocsr())

    functions = sum((e.operator.functions for e in stencil.equations), equation.operator.functions)
    register, source = equation.register, equation.source
    padded = partial(np.pad, pad_width=(0, register.size))
    return Equation(
        Register(tuple(range(register.qubits + 1)), 2 * register.size),
        state_of(padded(equation.initial.vector)),
        Timed(at, functions) if functions else Timed.constant(at(0.0)),
        None if source is None else mapped(source, padded),
        equation.breakpoints,
    )
