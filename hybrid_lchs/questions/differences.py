"""∂A by one parameter, from differences of A's coefficients, which are classical numbers."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.algebra.decomposition import decompose
from hybrid_lchs.algebra.paulis import PauliSum, stack
from hybrid_lchs.common.arrays import EPSILON, TINY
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
# The chosen step is checked against every third finer one, down to where double precision ends.
_CHECK_RATIO, _FINEST_CHECK = _RATIO**3, 1e-13
# A finer step contradicts a wider one if they differ by this many times their errors.
_CONTRADICTION = 10
# Where a contradiction is looked into, in units of the wider step. They share no period.
_NEARBY = (0.37, 0.61, 0.83)
_GOOD_ENOUGH, _UNUSABLE = 1e-6, 1e-2
_SINGLE_ROUNDING = 4 * float(np.finfo(np.float32).eps)
_FIT_TOLERANCE = 1e-6
# Relative to the whole time, this is a few of the panels that mark a jump.
_SAME_JUMP = 1e-5
# What a model raises at a parameter outside its range.
_OUT_OF_RANGE = (ValueError, ArithmeticError, AssertionError)


class Stencil(NamedTuple):
    """The equations at `OFFSETS` times `step` from a parameter.

    Attributes:
        size, error: ∫‖∂A‖₁, and an estimate of its error from the differences themselves.
        hidden: the ∫‖∂A‖ that the rounding of A could hide at this step.
    """

    equations: Sequence[Equation]
    step: float
    size: float
    error: float
    hidden: float = 0.0

    def at(self, time: float) -> Operator:
        """∂A at one time, less what rounding alone could have made: that would cost circuits."""
        operators = [equation.operator.at(time) for equation in self.equations]
        table, noise = _changes(operators, operators[0])
        slopes = FOURTH_ORDER @ table.coefficients
        is_kept = np.abs(slopes) > noise
        dropped = float(np.abs(slopes).sum(where=~is_kept)) / self.step
        return Operator(table.with_coefficients(slopes * is_kept / self.step).nonzero(), dropped)

    def matrix_at(self, time: float) -> sp.csr_array:
        """∂A at one time, entry by entry."""
        matrices = [equation.operator.at(time).matrix for equation in self.equations]
        parts = (w * (each - matrices[0]) for w, each in zip(FOURTH_ORDER, matrices, strict=True))
        return sp.csr_array(reduce(add, parts) / self.step)

    def slope(self, t: float) -> Generator:
        """∂A up to time t, in the form of a generator."""
        if not t or all(equation.operator.is_constant for equation in self.equations):
            return Generator.constant(self.at(0.0))
        tolerance = max(_FIT_TOLERANCE, self.error / (self.size or 1.0))
        return Generator.sampled(self.at, [t], self.equations[0].breakpoints, tolerance)


class _Trial(NamedTuple):
    """One step's stencil, its ∂A at each probed time, and whether A changed at all."""

    stencil: Stencil
    slopes: Sequence[PauliSum]
    moves: bool


class Differences:
    """Finds the step at which differences give ∂A by the parameter `name`, which is at `value`.

    `shifted` gives the equation at any distance from that value.
    """

    def __init__(
        self, name: str, shifted: Callable[[float], Equation], value: float, t: float
    ) -> None:
        self._name, self._shifted, self._value, self._t = name, shifted, value, t
        self._middle = shifted(0.0)
        self._times: list[float] = []
        self._widths = np.zeros(0)
        self._at_middle: list[Operator] = []

    # A step that is far too wide may overflow, and then agrees with no other.
    @np.errstate(all="ignore")
    def best_stencil(self) -> Stencil:
        """The stencil of the best step that no finer step contradicts."""
        scale = abs(self._value)
        first, last = _FIRST_STEP * max(scale, 1), max(_LAST_STEP * min(scale or 1, 1), TINY)
        best = self._best_between(first, last)
        while (finer := self._contradicting_step(best)) is not None:
            best = self._best_between(finer, min(last, finer / _CHECK_RATIO))
        return best.stencil._replace(hidden=EPSILON * self._angle / best.stencil.step)

    @property
    def _angle(self) -> float:
        """∫‖A‖, which sets the size of A's rounding errors."""
        return float(self._widths @ [operator.norm_bound for operator in self._at_middle])

    def _best_between(self, first: float, last: float) -> _Trial:
        """The step whose slope best agrees with itself and with that of the next smaller step.

        Rounding can make one step look exact, above all in single precision, but not two alike.
        """
        found: list[_Trial] = []
        for wider, finer in self._neighbours(first, last):
            stencil = wider.stencil
            is_rounding = stencil.size * stencil.step <= _SINGLE_ROUNDING * self._angle
            if wider.moves and not finer.moves and (found or is_rounding):
                # The finer step is below A's resolution, so nothing confirms the wider one.
                found = found or [_with_error(wider, stencil.error + stencil.size)]
                break
            if wider.moves != finer.moves:
                found.clear()  # The longer steps passed over a narrow feature, or reached one.
                continue
            found.append(_with_error(wider, stencil.error + self._gap(wider.slopes, finer.slopes)))
            if stencil.size and found[-1].stencil.error <= _GOOD_ENOUGH * stencil.size:
                return found[-1]
        if sound := [each for each in found if each.stencil.error < _UNUSABLE * each.stencil.size]:
            return min(sound, key=lambda each: each.stencil.error / each.stencil.size)
        # What is left is a derivative of zero, or none.
        best = min(found, key=lambda each: each.stencil.error, default=None)
        if best is None or best.stencil.error > _UNUSABLE**2:
            raise InputError(
                f"A has no derivative by {self._name} at {self._value:g} that differences can "
                "find. Make it smooth there, compute it in double precision, and scale the "
                "parameter so that a change of 1 moves A by far more than its rounding."
            )
        return best

    def _contradicting_step(self, best: _Trial) -> float | None:
        """A finer step that shows a feature of A which `best` passed over, if there is one."""
        step, scale = best.stencil.step, abs(self._value)
        while (step := step / _CHECK_RATIO) > _FINEST_CHECK * (scale or 1):
            if (fine := self._trial(step)) is None:
                continue
            gap = self._gap(best.slopes, fine.slopes)
            if gap <= _CONTRADICTION * (best.stencil.error + fine.stencil.error):
                continue
            finer = self._trial(step / _RATIO)
            if finer is not None and _CONTRADICTION * self._gap(fine.slopes, finer.slopes) < gap:
                return None if self._is_staircase(finer, best.stencil.step, gap) else step
        return None

    def _is_staircase(self, fine: _Trial, wide_step: float, gap: float) -> bool:
        """Whether it is rounding that makes a fine step's slope differ by `gap` from a wide one's.

        A smooth function must somewhere take the wide step's slope. If the fine slope is the same
        all around instead, A gets there by jumps, as a rounded number does.
        """
        for distance in _NEARBY:
            sides = [self._trial(fine.stencil.step, s * distance * wide_step) for s in (-1, 1)]
            if (left := sides[0]) is None or (right := sides[1]) is None:
                continue
            holds_a_jump = _CONTRADICTION * max(left.stencil.error, right.stencil.error) > gap
            # The mean of both sides cancels the curvature.
            mean = [0.5 * (a + b) for a, b in zip(left.slopes, right.slopes, strict=True)]
            if not holds_a_jump and _CONTRADICTION * self._gap(mean, fine.slopes) > gap:
                return False
        return True

    def _neighbours(self, first: float, last: float) -> Iterator[tuple[_Trial, _Trial]]:
        """Each two trials in turn, of the falling steps at which the problem can be made."""
        count = min(math.ceil((math.log(first) - math.log(last)) / math.log(_RATIO)), _MOST_STEPS)
        wider, failure = None, None
        for step in (first / _RATIO**rung for rung in range(count)):
            try:
                equations = self._equations(step, 0.0)
            except _OUT_OF_RANGE as error:
                failure = error
                continue
            if not self._times:
                self._choose_times(equations)
            self._require_only_a_moves(equations)
            finer = self._differences(equations, step, self._at_middle)
            if wider is not None:
                yield wider, finer
            wider = finer
        if wider is None:
            raise InputError(
                f"make_problem fails on one side of {self._name} = {self._value:g}: {failure} A "
                "derivative needs both sides, so move the parameter inside its range, or use its "
                "root or logarithm."
            ) from failure

    def _trial(self, step: float, centre: float = 0.0) -> _Trial | None:
        """The differences at this step around `centre`, or None if no problem can be made there."""
        try:
            equations = self._equations(step, centre)
            middle = self._shifted(centre).operator.at
        except _OUT_OF_RANGE:
            return None
        middles = list(map(middle, self._times)) if centre else self._at_middle
        return self._differences(equations, step, middles)

    def _equations(self, step: float, centre: float) -> list[Equation]:
        return [self._shifted(centre + offset * step) for offset in OFFSETS]

    def _choose_times(self, equations: Sequence[Equation]) -> None:
        """Take times, with their weights, that resolve the functions at one end of a stencil.

        The middle would not do: a pulse whose height is the parameter may be absent there.
        """
        t, edges = self._t, np.array([0.0, self._t])
        if t:
            of_a = equations[-1].generator([t], _FIT_TOLERANCE).hamiltonian
            self._require_fixed_jumps(of_a, equations[0])
            for curve in filter(None, (of_a, equations[-1].forcing([t], _FIT_TOLERANCE))):
                edges = np.union1d(edges, curve.mesh(0.0, t, 2))
        self._times, self._widths = ((edges[:-1] + edges[1:]) / 2).tolist(), np.diff(edges)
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

    def _require_only_a_moves(self, equations: Sequence[Equation]) -> None:
        for equation in equations:
            if (moved := equation.other_difference(self._middle, self._times)) is not None:
                raise InputError(
                    f"{self._name} changes {moved}, and gradient covers only parameters of A, L, H "
                    "and the jumps. Hold it fixed in make_problem."
                )

    def _differences(
        self, equations: Sequence[Equation], step: float, middles: Sequence[Operator]
    ) -> _Trial:
        slopes, errors, moves = [], [], False
        for time, middle in zip(self._times, middles, strict=True):
            table, _ = _changes([each.operator.at(time) for each in equations], middle)
            changes = table.coefficients
            truncation = np.abs((FOURTH_ORDER - _SECOND_ORDER) @ changes).sum()
            errors.append((truncation + np.abs(_KINK @ changes).sum()) / step)
            slopes.append(table.with_coefficients(FOURTH_ORDER @ changes / step))
            moves |= bool(changes.any())
        size = self._widths @ [np.abs(slope.coefficients).sum() for slope in slopes]
        stencil = Stencil(equations, step, float(size), float(self._widths @ errors))
        return _Trial(stencil, slopes, moves)

    def _gap(self, first: Sequence[PauliSum], second: Sequence[PauliSum]) -> float:
        """∫‖·‖₁ of the difference between two slopes."""
        gaps = (a + -1 * b for a, b in zip(first, second, strict=True))
        return float(self._widths @ [np.abs(gap.coefficients).sum() for gap in gaps])


def _with_error(trial: _Trial, error: float) -> _Trial:
    return trial._replace(stencil=trial.stencil._replace(error=error))


def _changes(operators: Sequence[Operator], base: Operator) -> tuple[PauliSum, float]:
    """Each operator less `base`, as a row of coefficients, and what rounding may leave in those.

    Matrices are subtracted first, since a Pauli sum would lose a small entry beside a large one.
    """
    if not all(each.is_matrix for each in (*operators, base)):
        table = stack([each.paulis for each in (*operators, base)])
        noise = 4 * EPSILON * np.abs(table.coefficients).max(initial=0)
        return table.with_coefficients(table.coefficients[:-1] - table.coefficients[-1]), noise
    changes = [each.matrix - base.matrix for each in operators]
    noise = 4 * EPSILON * abs(operators[-1].matrix * (changes[-1] != 0)).max()
    return stack([decompose(each).paulis for each in changes]), noise
