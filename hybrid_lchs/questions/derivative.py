"""The derivative of an answer by one parameter of A. See "Gradients" in docs/method.md."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.questions.differences import FOURTH_ORDER, OFFSETS, Stencil
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.change import Change

# The exact gradient moves u by about this fraction, which balances truncation and rounding.
_EXACT_MOVE = 2e-3


class Derivative(Question):
    """∂/∂θ of `base`, which is Re ⟨left|O|∂u⟩, twice over if the left side is u as well.

    ∂u = −∫U(s → t) ∂A(s) u(s) ds, so every bound is that of `base` times ∫‖∂A‖₁.
    """

    symbol = "gradient"
    caveat = "the derivative of A comes from differences of its coefficients"

    suits_grids = False

    def __init__(self, base: Question, stencil: Stencil, t: float) -> None:
        super().__init__(base.equation, base.operators)
        self._t = t
        self._differentiate(base, stencil)

    def apply(self, change: Change) -> None:
        """S is held fixed while the parameter moves."""
        base, stencil = self._base.changed([*self._base.changes, change]), self._stencil
        # No norm is read from these shots, so the last column may stay the identity.
        base.last = None
        self.equation, self.operators = base.equation, base.operators
        self._differentiate(
            base, Stencil(list(map(change.equation, stencil.equations)), *stencil[1:])
        )

    def readouts(self) -> list[Any]:
        return self._base.readouts()

    def _differentiate(self, base: Question, stencil: Stencil) -> None:
        self._base, self._stencil, self.bra, t = base, stencil, base.bra, self._t
        self.slope = stencil.slope(t)
        edges = self.slope.hamiltonian.mesh(0.0, t, 4)
        self._weight = float(np.abs(self.slope.angles(-1j, edges)).sum())
        self._sides = 2 if base.bra is None else 1
        self._factor = self._sides * self._weight
        # A change of variables scales the error about as it scales ∂A.
        scale = max(self._weight / (stencil.size or 1.0), 1.0)
        self._slope_error = scale * stencil.error + self.slope.error(t)

    def columns(self, state: Array) -> Array:
        raise InputError("A gradient cannot be calibrated. Leave steps='calibrate' out.")

    def value_range(self, size: float) -> float:
        return self._factor * self._base.value_range(size)

    def bias(self, size: float, error: float) -> Array:
        return self._factor * self._base.bias(size, error)

    def allowed_error(self, size: float, allowance: float) -> float:
        return self._base.allowed_error(size, allowance / (self._factor or 1.0))

    def slope_bias(self, size: float) -> Array:
        """How far the error in ∂A moves each column."""
        scale = self._base.value_range(size) / self._base.gain
        return self.norms * (self._sides * self._slope_error * scale)

    def exact(self, solve: Callable[[Equation], Sequence[Array]]) -> Array:
        """Differences of solutions, along the tangent to A. Only ∂A is shared with the estimate."""
        step, middle = _EXACT_MOVE / (self._weight or 1.0), self.equation
        tangents = (self._stencil.tangent(middle.operator, offset * step) for offset in OFFSETS)
        solved = (solve(replace(middle, operator=tangent)) for tangent in tangents)
        around = [[self._base.columns(u)[:-1] for u in states] for states in solved]
        return np.tensordot(FOURTH_ORDER / step, around, 1).T

    def identity(self) -> Iterator[Any]:
        # Differences keep fewer digits than the hash does.
        shape = self.slope.angles(-1j, np.linspace(0.0, self._t, 33)) / (self._weight or 1.0)
        yield from (*self._base.identity(), self.slope.words.x, self.slope.words.z)
        yield from (np.round(shape, 5), f"{self._weight:.4e}")
