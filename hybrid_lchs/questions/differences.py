"""∂A by one parameter, from differences of A's coefficients, which are classical numbers."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.paulis import PauliSum, stack
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.operators import Operator

# Central differences at these multiples of a step h, with weights in units of 1/h.
OFFSETS = (-2, -1, 1, 2)
FOURTH_ORDER = np.array([1, -8, 8, -1]) / 12
_SECOND_ORDER = np.array([0, -1, 1, 0]) / 2
# On the changes from the middle, this is of third order for a smooth A, but sees a kink.
_KINK = np.array([-0.5, 2, 2, -0.5])
# Steps fall from the first to the last, relative to the parameter or to 1. The ratio is no round
# number, so that no two of them are whole periods of one function.
_FIRST_STEP, _LAST_STEP, _RATIO, _MOST_STEPS = 0.0093, 1e-7, 7.3, 30
_GOOD_ENOUGH, _UNUSABLE = 1e-6, 1e-2
_FIT_TOLERANCE = 1e-6


class Stencil(NamedTuple):
    """The equations at `OFFSETS` times `step` from a parameter, and ∫‖∂A‖₁ with its error."""

    equations: Sequence[Equation]
    step: float
    size: float
    error: float

    def at(self, time: float) -> Operator:
        """∂A at one time, less what rounding alone could have made: that would cost circuits."""
        operators = [equation.operator.at(time) for equation in self.equations]
        table, noise = _changes(operators, operators[0])
        slopes = FOURTH_ORDER @ table.coefficients
        kept = slopes * (np.abs(slopes) > noise) / self.step
        return Operator(table.with_coefficients(kept).nonzero())

    def matrix_at(self, time: float) -> sp.csr_array:
        """∂A at one time, entry by entry."""
        matrices = [equation.operator.at(time).sparse for equation in self.equations]
        parts = (w * (each - matrices[0]) for w, each in zip(FOURTH_ORDER, matrices, strict=True))
        return sp.csr_array(reduce(add, parts) / self.step)

    def slope(self, t: float) -> Generator:
        """∂A up to time t, in the form of a generator."""
        if not t or all(equation.operator.is_constant for equation in self.equations):
            return Generator.constant(self.at(0.0))
        tolerance = max(_FIT_TOLERANCE, self.error / (self.size or 1.0))
        return Generator.sampled(self.at, [t], self.equations[0].breakpoints, tolerance)


class _Trial(NamedTuple):
    stencil: Stencil
    slopes: Sequence[PauliSum]
    moves: bool


def best_stencil(
    name: str, shifted: Callable[[float], Equation], value: float, middle: Equation, t: float
) -> Stencil:
    """The step whose slope best agrees with itself and with that of the next smaller step.

    Rounding can make one step look exact, above all in single precision, but not two alike.
    """
    found: list[Stencil] = []
    last, times, widths = None, np.zeros(0), np.zeros(0)
    for step, equations in _ladder(name, shifted, value):
        if not len(times):
            times, widths = _probes([middle, equations[0], equations[-1]], t)
        for equation in equations:
            if (moved := equation.other_difference(middle, times.tolist())) is not None:
                raise InputError(
                    f"{name} changes {moved}, and gradient covers only parameters of A, L, H and "
                    "the jumps. Hold it fixed in make_problem."
                )
        trial = _trial(equations, step, middle, times, widths)
        if last is not None and trial.moves != last.moves:
            if last.moves:
                break  # This step is below A's resolution.
            found.clear()  # The longer steps passed over a narrow feature.
        elif last is not None:
            gaps = [
                (a + -1 * b).coefficients for a, b in zip(last.slopes, trial.slopes, strict=True)
            ]
            error = last.stencil.error + widths @ [np.abs(gap).sum() for gap in gaps]
            found.append(Stencil(*last.stencil[:3], float(error)))
            if last.stencil.size and error <= _GOOD_ENOUGH * last.stencil.size:
                return found[-1]
        last = trial
    if sound := [each for each in found if each.error < _UNUSABLE * each.size]:
        return min(sound, key=lambda stencil: stencil.error / stencil.size)
    # What is left is a derivative of zero, or none.
    best = min(found, key=lambda stencil: stencil.error, default=None)
    if best is None or best.error > _UNUSABLE**2:
        raise InputError(
            f"A has no derivative by {name} at {value:g} that differences can find. Make it smooth "
            "there, and compute it in double precision."
        )
    return best


def _ladder(
    name: str, shifted: Callable[[float], Equation], value: float
) -> Iterator[tuple[float, list[Equation]]]:
    """Falling steps at which the problem can be made, with its equations."""
    first, last = _FIRST_STEP * max(abs(value), 1), _LAST_STEP * min(abs(value) or 1, 1)
    count, made, failure = min(math.ceil(math.log(first / last, _RATIO)), _MOST_STEPS), 0, None
    for step in (first / _RATIO**rung for rung in range(count)):
        try:
            with np.errstate(all="ignore"):
                equations = [shifted(offset * step) for offset in OFFSETS]
        except (ValueError, ArithmeticError, AssertionError) as error:
            failure = error
            continue
        made += 1
        yield step, equations
    if not made:
        raise InputError(
            f"make_problem fails on one side of {name} = {value:g}: {failure} A derivative needs "
            "both sides, so move the parameter inside its range, or use its root or logarithm."
        ) from failure


def _probes(equations: Sequence[Equation], t: float) -> tuple[Array, Array]:
    """Times with their weights, on a mesh that resolves all these equations' functions."""
    edges = np.array([0.0, t])
    for equation in equations if t else ():
        curves = (
            equation.generator([t], _FIT_TOLERANCE).hamiltonian,
            equation.forcing([t], _FIT_TOLERANCE),
        )
        for curve in filter(None, curves):
            edges = np.union1d(edges, curve.mesh(0.0, t, 2))
    return (edges[:-1] + edges[1:]) / 2, np.diff(edges)


def _trial(
    equations: Sequence[Equation], step: float, middle: Equation, times: Array, widths: Array
) -> _Trial:
    slopes, errors, moves = [], [], False
    for time in times.tolist():
        around = [each.operator.at(time) for each in equations]
        table, _ = _changes(around, middle.operator.at(time))
        changes = table.coefficients
        truncation = np.abs((FOURTH_ORDER - _SECOND_ORDER) @ changes).sum()
        errors.append((truncation + np.abs(_KINK @ changes).sum()) / step)
        slopes.append(table.with_coefficients(FOURTH_ORDER @ changes / step))
        moves |= bool(changes.any())
    size = widths @ [np.abs(slope.coefficients).sum() for slope in slopes]
    return _Trial(Stencil(equations, step, float(size), float(widths @ errors)), slopes, moves)


def _changes(operators: Sequence[Operator], base: Operator) -> tuple[PauliSum, float]:
    """Each operator less `base`, as a row of coefficients, and what rounding may leave in those.

    Matrices are subtracted first, since a Pauli sum would lose a small entry beside a large one.
    """
    if all(sp.issparse(each.form) for each in (*operators, base)):
        changes = [sp.csr_array(each.sparse - base.sparse) for each in operators]
        moved = abs(operators[-1].sparse.multiply(changes[-1] != 0))
        return stack(list(map(PauliSum.from_matrix, changes))), 4 * EPSILON * moved.max()
    table = stack([each.paulis for each in (*operators, base)])
    noise = 4 * EPSILON * np.abs(table.coefficients).max(initial=0)
    return table.with_coefficients(table.coefficients[:-1] - table.coefficients[-1]), noise
