"""The step at which finite differences give the derivative of one input of a problem.

∂A comes from fourth-order central differences of A's coefficients, which are classical numbers
without shot noise. Let Δ be the difference step in the parameter.

1. Δ falls until two slopes in turn agree.
2. That slope is checked against finer steps, down to 10⁻¹³ of the parameter or of 1. A feature
   whose height is within about 10⁴ roundings of A can still be missed.
3. If two of those agree on another slope, A has a narrow feature, and the search starts again from
   there. The exception is a finer slope that is the same all around: A then moves by jumps, as a
   rounded number does.

A slope of up to ε‖A‖/Δ, for the precision ε of a float, could hide in A's rounding, and is added to
the error. That error is an estimate, so a gradient is not certified. After a change of variables Δ
is found again. `Gradient.exact()` solves for u and ∂u together, with that Δ.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.common.arrays import EPSILON, TINY, Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.equation import Equation

# Central differences at these multiples of a step h, with weights in units of 1/h.
OFFSETS = (-2, -1, 1, 2)
FOURTH_ORDER = np.array([1, -8, 8, -1]) / 12
_SECOND_ORDER = np.array([0, -1, 1, 0]) / 2
# On the changes from the middle, this is of third order for a smooth input, but sees a kink.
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


PartSlope: TypeAlias = Any
"""The derivative of one part of an input: an array, or a `PauliSum`."""


class Increments(NamedTuple):
    """How one part of an input differs from the middle, as a row of numbers for each of `OFFSETS`.

    `labelled` turns such a row into a `PartSlope`.
    """

    rows: Array
    labelled: Callable[[Array], PartSlope] = np.asarray


class DifferenceStep(NamedTuple):
    """The equations at `OFFSETS` times `step` from a parameter.

    Attributes:
        size, error: the size of the derivative, and its error as the differences estimate it.
        hidden: the size of a derivative that the input's rounding could hide at this step.
    """

    equations: Sequence[Equation]
    step: float
    size: float
    error: float
    hidden: float = 0.0


class _TriedStep(NamedTuple):
    """One step's differences, the slope of each part, and whether the input changed at all."""

    differences: DifferenceStep
    slopes: Sequence[PartSlope]
    moves: bool


class Parameter(NamedTuple):
    """A parameter of a problem. `shifted(δ)` returns the equation at the parameter `value` + δ."""

    name: str
    value: float
    shifted: Callable[[float], Equation]


class Differences(ABC):
    """A search for the step at which differences give the derivative of `input`.

    The input consists of parts, such as A at several times. The size of a derivative is the sum of
    its parts' norms, each times its weight. A step is skipped where the parameter's `shifted`
    raises an `InputError`.
    """

    input: ClassVar[str]

    def __init__(self, parameter: Parameter) -> None:
        self._name, self._value, self._shifted = parameter
        self._middle = self._shifted(0.0)
        self._weights = np.zeros(0)

    @abstractmethod
    def _admit(self, equations: Sequence[Equation]) -> None:
        """Check one step's equations before they are used, and choose the parts if need be."""

    @abstractmethod
    def _increments(self, equations: Sequence[Equation], centre: float) -> Iterator[Increments]:
        """Yield how each part differs from its value at the shift `centre`."""

    @abstractmethod
    def _norm(self, numbers: Array) -> float:
        """Return the norm of one part's numbers."""

    @property
    @abstractmethod
    def _scale(self) -> float:
        """The size of the input itself, which sets that of its rounding errors."""

    # A step that is far too wide may overflow, and then agrees with no other.
    @np.errstate(all="ignore")
    def best_step(self) -> DifferenceStep:
        """Return the best step that no finer step contradicts."""
        scale = abs(self._value)
        first, last = _FIRST_STEP * max(scale, 1), max(_LAST_STEP * min(scale or 1, 1), TINY)
        best = self._best_between(first, last)
        while (finer := self._contradicting_step(best)) is not None:
            best = self._best_between(finer, min(last, finer / _CHECK_RATIO))
        return best.differences._replace(hidden=EPSILON * self._scale / best.differences.step)

    def _best_between(self, first: float, last: float) -> _TriedStep:
        """Return the step whose slope best agrees with itself and with the next smaller step's.

        Rounding can make one step look exact, above all in single precision, but not two alike.
        """
        found: list[_TriedStep] = []
        for wider, finer in self._neighbours(first, last):
            differences = wider.differences
            is_rounding = differences.size * differences.step <= _SINGLE_ROUNDING * self._scale
            if wider.moves and not finer.moves and (found or is_rounding):
                # The finer step is below the input's resolution, so nothing confirms the wider one.
                found = found or [_with_error(wider, differences.error + differences.size)]
                break
            if wider.moves != finer.moves:
                found.clear()  # The longer steps passed over a narrow feature, or reached one.
                continue
            found.append(
                _with_error(wider, differences.error + self._gap(wider.slopes, finer.slopes))
            )
            if differences.size and found[-1].differences.error <= _GOOD_ENOUGH * differences.size:
                return found[-1]
        if sound := [
            each for each in found if each.differences.error < _UNUSABLE * each.differences.size
        ]:
            return min(sound, key=lambda each: each.differences.error / each.differences.size)
        # What is left is a derivative of zero, or none.
        best = min(found, key=lambda each: each.differences.error, default=None)
        if best is None or best.differences.error > _UNUSABLE**2:
            raise InputError(
                f"{self.input} has no derivative by {self._name} at {self._value:g} that "
                "differences can find. Make it smooth there, compute it in double precision, and "
                "scale the parameter so that a change of 1 moves it by far more than its rounding."
            )
        return best

    def _contradicting_step(self, best: _TriedStep) -> float | None:
        """Return a finer step that shows a feature which `best` passed over, or None."""
        step, scale = best.differences.step, abs(self._value)
        while (step := step / _CHECK_RATIO) > _FINEST_CHECK * (scale or 1):
            if (fine := self._trial(step)) is None:
                continue
            gap = self._gap(best.slopes, fine.slopes)
            if gap <= _CONTRADICTION * (best.differences.error + fine.differences.error):
                continue
            finer = self._trial(step / _RATIO)
            if finer is not None and _CONTRADICTION * self._gap(fine.slopes, finer.slopes) < gap:
                return None if self._is_staircase(finer, best.differences.step, gap) else step
        return None

    def _is_staircase(self, fine: _TriedStep, wide_step: float, gap: float) -> bool:
        """Return whether rounding makes a fine step's slope differ by `gap` from a wide step's.

        A smooth function must somewhere take the wide step's slope. If the fine slope is the same
        all around instead, it gets there by jumps, as a rounded number does.
        """
        for distance in _NEARBY:
            sides = [self._trial(fine.differences.step, s * distance * wide_step) for s in (-1, 1)]
            if (left := sides[0]) is None or (right := sides[1]) is None:
                continue
            holds_a_jump = (
                _CONTRADICTION * max(left.differences.error, right.differences.error) > gap
            )
            # The mean of both sides cancels the curvature.
            mean = [0.5 * (a + b) for a, b in zip(left.slopes, right.slopes, strict=True)]
            if not holds_a_jump and _CONTRADICTION * self._gap(mean, fine.slopes) > gap:
                return False
        return True

    def _neighbours(self, first: float, last: float) -> Iterator[tuple[_TriedStep, _TriedStep]]:
        """Yield each step with the next finer one, of those at which the problem can be made."""
        count = min(math.ceil((math.log(first) - math.log(last)) / math.log(_RATIO)), _MOST_STEPS)
        wider, failure = None, None
        for step in (first / _RATIO**rung for rung in range(count)):
            try:
                equations = self._equations(step, 0.0)
            except InputError as error:
                failure = error
                continue
            self._admit(equations)
            finer = self._differences(equations, step, 0.0)
            if wider is not None:
                yield wider, finer
            wider = finer
        if wider is None:
            raise InputError(
                f"make_problem fails on one side of {self._name} = {self._value:g}: {failure} A "
                "derivative needs both sides, so move the parameter inside its range, or use its "
                "root or logarithm."
            ) from failure

    def _trial(self, step: float, centre: float = 0.0) -> _TriedStep | None:
        """Return the differences around the shift `centre`, or None if the model fails there."""
        try:
            equations = self._equations(step, centre)
            self._shifted(centre)
        except InputError:
            return None
        return self._differences(equations, step, centre)

    def _equations(self, step: float, centre: float) -> list[Equation]:
        """Return the equations at `OFFSETS` times `step` from the shift `centre`."""
        return [self._shifted(centre + offset * step) for offset in OFFSETS]

    def _differences(self, equations: Sequence[Equation], step: float, centre: float) -> _TriedStep:
        """Return the slope of each part that these equations give, with its size and error."""
        slopes, errors, moves = [], [], False
        for changes, labelled in self._increments(equations, centre):
            truncation = self._norm((FOURTH_ORDER - _SECOND_ORDER) @ changes)
            errors.append((truncation + self._norm(_KINK @ changes)) / step)
            slopes.append(labelled(FOURTH_ORDER @ changes / step))
            moves |= bool(changes.any())
        differences = DifferenceStep(
            equations, step, self._size(slopes), float(self._weights @ errors)
        )
        return _TriedStep(differences, slopes, moves)

    def _size(self, slopes: Sequence[PartSlope]) -> float:
        """Return the weighted sum of the norms of the parts' slopes."""
        numbers = (each.coefficients if isinstance(each, PauliSum) else each for each in slopes)
        return float(self._weights @ list(map(self._norm, numbers)))

    def _gap(self, first: Sequence[PartSlope], second: Sequence[PartSlope]) -> float:
        """Return the size of the difference between two slopes."""
        return self._size([a + -1 * b for a, b in zip(first, second, strict=True)])


def _with_error(trial: _TriedStep, error: float) -> _TriedStep:
    return trial._replace(differences=trial.differences._replace(error=error))
