"""The derivative of an answer by one parameter of A. See "Gradients" in docs/method.md."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, stack
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.questions.question import Question

# Central differences at these multiples of a step h, with weights in units of 1/h.
_OFFSETS = (-2, -1, 1, 2)
_FOURTH_ORDER = np.array([1, -8, 8, -1]) / 12
_SECOND_ORDER = np.array([0, -1, 1, 0]) / 2
# With a weight of −3 at the middle, this is of third order for a smooth A, but sees a kink.
_KINK = np.array([-0.5, 2, 2, -0.5])
# Steps, relative to the parameter and then absolute. The first balances truncation and rounding.
_STEPS = (1e-3, 1e-5, 1e-7)
_GOOD_ENOUGH, _UNUSABLE = 1e-6, 1e-2
_PROBES = 7
_FIT_TOLERANCE = 1e-6


class Stencil(NamedTuple):
    """The equations at `_OFFSETS` times `step` from a parameter, and ‖∂A‖₁ with its error."""

    equations: Sequence[Equation]
    step: float
    size: float
    error: float


def best_stencil(
    name: str, shifted: Callable[[float], Equation], value: float, middle: Equation, t: float
) -> Stencil:
    """Difference A's coefficients, which are classical and exact, at the step that errs least."""
    found: list[Stencil] = []
    failure: Exception | None = None
    for step in dict.fromkeys(h * scale for scale in (abs(value), 1.0) if scale for h in _STEPS):
        try:
            equations = [shifted(offset * step) for offset in _OFFSETS]
        except (ValueError, ArithmeticError) as error:
            failure = error
            continue
        found.append(_judged(name, equations, step, middle, t))
        if found[-1].error <= _GOOD_ENOUGH * found[-1].size:
            break
    if not found:
        raise InputError(
            f"make_problem fails on one side of {name} = {value:g}: {failure} A derivative needs "
            "both sides, so move the parameter inside its range, or use its root or logarithm."
        ) from failure
    best = min(found, key=lambda stencil: stencil.error)
    if best.error * t > _UNUSABLE * max(best.size * t, 1):
        raise InputError(f"A has no derivative by {name} at {value:g}. Make it smooth there.")
    return best


def _judged(
    name: str, equations: Sequence[Equation], step: float, middle: Equation, t: float
) -> Stencil:
    times = [float(time) for time in t * (np.arange(_PROBES) + 0.37) / _PROBES]
    for equation in equations:
        if (moved := equation.other_difference(middle, times)) is not None:
            raise InputError(
                f"{name} changes {moved}, and gradient covers only parameters of A, L, H and the "
                "jumps. Hold it fixed in make_problem."
            )
    sizes, errors = [], []
    for time in times[:1] if middle.operator.is_constant else times:
        table = stack([each.operator.at(time).paulis for each in (*equations, middle)]).coefficients
        around, centre = table[:-1], table[-1]
        truncation = np.abs((_FOURTH_ORDER - _SECOND_ORDER) @ around).sum()
        kink = np.abs(_KINK @ around - 3 * centre).sum()
        rounding = EPSILON * np.abs(around).sum()
        sizes.append(np.abs(_FOURTH_ORDER @ (around - centre)).sum() / step)
        errors.append((truncation + kink + rounding) / step)
    return Stencil(equations, step, float(np.mean(sizes)), float(np.mean(errors)))


class Derivative(Question):
    """∂/∂θ of `base`, which is Re ⟨left|O|∂u⟩, twice over if the left side is u as well.

    ∂u = −∫U(s → t) ∂A(s) u(s) ds, so every bound is that of `base` times ∫‖∂A‖₁.
    """

    symbol = "gradient"
    caveat = "the derivative of A comes from differences of its coefficients"

    def __init__(self, base: Question, stencil: Stencil, t: float) -> None:
        super().__init__(base.equation, base.operators)
        self._base, self._stencil, self.bra = base, stencil, base.bra
        self.slope = _slope(stencil, t)
        edges = self.slope.hamiltonian.mesh(0.0, t, 4)
        weight = float(np.abs(self.slope.angles(-1j, edges)).sum())
        self._sides = 2 if base.bra is None else 1
        self._factor = self._sides * weight
        self._slope_error = stencil.error * t + self.slope.error(t)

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
        around = [[self._base.columns(u)[:-1] for u in solve(e)] for e in self._stencil.equations]
        return np.tensordot(_FOURTH_ORDER / self._stencil.step, around, 1).T

    def identity(self) -> Iterator[Any]:
        # Differences keep fewer digits than the hash does, so the equations stand for them.
        yield from (
            *self._base.identity(),
            self._stencil.step,
            self.slope.words.x,
            self.slope.words.z,
        )
        for equation in self._stencil.equations[:1]:
            yield equation.operator.at(0.0).paulis.coefficients
        yield f"{self._factor:.5e}"


def _slope(stencil: Stencil, t: float) -> Generator:
    """∂A up to time t, in the form of a generator."""
    operators = [equation.operator for equation in stencil.equations]
    at = partial(_difference, operators, stencil.step)
    if not t or all(operator.is_constant for operator in operators):
        return Generator.constant(at(0.0))
    tolerance = max(_FIT_TOLERANCE, stencil.error / (stencil.size or 1.0))
    return Generator.sampled(at, [t], stencil.equations[0].breakpoints, tolerance)


def _difference(operators: Sequence[Timed[Operator]], step: float, time: float) -> Operator:
    table: PauliSum = stack([operator.at(time).paulis for operator in operators])
    slopes = _FOURTH_ORDER @ table.coefficients
    # What rounding alone could have made would cost circuits of its own.
    floor = 4 * EPSILON * np.abs(table.coefficients).max(initial=0)
    return Operator(table.with_coefficients(slopes * (np.abs(slopes) > floor) / step).nonzero())
