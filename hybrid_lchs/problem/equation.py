"""A problem in the checked form that the later stages use."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.algebra.scan import Scan
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.field import Field
from hybrid_lchs.problem.foreign import is_function
from hybrid_lchs.problem.functions import TimeFunction
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import Register
from hybrid_lchs.problem.states import State
from hybrid_lchs.problem.time_grids import NO_GRID, TimeGrid

T = TypeVar("T", bound="Operator | Array")

# A polynomial fit estimates its error from three coefficients, each of which holds rounding noise.
_NOISE_MARGIN = 4
# The bounds on a step's error hold the fourth powers of ‖A‖t and of k, which must not overflow.
_LARGEST_ANGLE, _LONGEST_TIME = 1e60, 1e300
# Keeps a hopeless bound a float.
_MOST_EXPONENT = 300.0


@dataclass(frozen=True, eq=False)
class Timed(Generic[T]):
    """An operator or a vector that may depend on time.

    Attributes:
        at: returns the checked value at a time.
        functions: the user's functions of time from which it is computed. A constant has none.
    """

    at: Callable[[float], T]
    functions: tuple[TimeFunction[Any], ...] = ()

    @classmethod
    def constant(cls, value: T) -> Timed[T]:
        """Return the one that has this `value` at all times."""
        return cls(partial(_same, value))

    @classmethod
    def of(cls, name: str, given: Any, check: Callable[[str, Any], T]) -> Timed[T]:
        """Wrap a user's constant or function of time. `check` sees each value that it takes."""
        if not is_function(name, given):
            return cls.constant(check(name, given))
        function = TimeFunction(name, given, check)
        return cls(function, (function,))

    @property
    def is_constant(self) -> bool:
        return not self.functions

    def mapped(self, function: Callable[[T], Any]) -> Timed[Any]:
        """Return what `function` makes of the value at every time."""
        if self.is_constant:
            return Timed.constant(function(self.at(0.0)))
        return Timed(partial(_composed, function, self.at), self.functions)

    def attainable(self, tolerance: float, stop: float) -> float:
        """Return `tolerance`, raised if need be to the functions' rounding noise up to `stop`.

        This also checks that the functions are unchanged, so call it before sampling them.
        """
        noise = max((function.review(stop) for function in self.functions), default=0.0)
        return max(tolerance, _NOISE_MARGIN * noise)


def _composed(outer: Callable[[Any], Any], inner: Callable[[float], Any], time: float) -> Any:
    return outer(inner(time))


def _less(operator: Callable[[float], Operator], rate: float, time: float) -> Operator:
    """Return the `operator` at this time, minus `rate` times the identity."""
    value = operator(time)
    return Operator(value.less(rate).form, value.error)


def _require_floats(t: float, angle: float) -> None:
    """Refuse a time t, or an `angle` ‖A‖t, at which the error bounds would overflow."""
    if not angle <= _LARGEST_ANGLE or t > _LONGEST_TIME:
        raise LimitError(
            f"t is {t:.3g} and ‖A‖t about {angle:.3g}. The limits are {_LONGEST_TIME:g} and "
            f"{_LARGEST_ANGLE:g}. Check the units of A and t."
        )


def _same(value: T, _: float) -> T:
    """Return `value` at any time. Unlike a lambda, this can be pickled."""
    return value


@dataclass(frozen=True, eq=False)
class Equation:
    """The equation du/dt = −operator(t) u + source(t), padded to a power of two.

    Attributes:
        register: the wires, and the dimension before padding.
        initial: the state u₀.
        operator: A(t). If `field` is set, this is only a stand-in whose L and H have ranges that
            enclose those of A.
        source: b(t), or None.
        breakpoints: the times at which A or the source may jump.
        jumps, density: an `OpenSystem`'s jump operators, and the vector of ρ₀'s rows if that was
            given as a matrix.
        field: A as a matrix on a grid, if it was recognised as one.
        misfit: a bound on the norm of the difference between `field` and the user's A.
        lost_source: a bound on the norm of a source that a change of variables has left out.
        grid: the time grid of any interpolated data in the user's functions.
        added: the breakpoints that came from `grid`, and that the user did not list. A change of
            variables keeps all breakpoints, but may lose `grid` and `added`.
    """

    register: Register
    initial: State
    operator: Timed[Operator]
    source: Timed[Array] | None
    breakpoints: tuple[float, ...]
    _: KW_ONLY
    jumps: tuple[Timed[Operator], ...] = ()
    density: State | None = None
    field: Field | None = None
    misfit: float = 0.0
    lost_source: float = 0.0
    grid: TimeGrid = NO_GRID
    added: frozenset[float] = frozenset()

    is_open: ClassVar[bool] = False
    """Whether the state is a density matrix on the register, and not a vector u."""

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The labels by which the user's operators name the wires."""
        return self.register.labels

    @property
    def is_constant(self) -> bool:
        """Whether neither A nor the source depends on time."""
        return self.operator.is_constant and (self.source is None or self.source.is_constant)

    def with_grid(self, grid: TimeGrid) -> Self:
        """Return the equation whose breakpoints are the user's own and the marks of `grid`."""
        listed = set(self.breakpoints) - self.added
        added = frozenset(grid.marks[grid.marks > 0].tolist()) - listed
        return replace(self, breakpoints=tuple(sorted(listed | added)), grid=grid, added=added)

    def with_own_grid(self) -> Self:
        """Return the equation with the breakpoints that its functions' time grids give."""
        functions = self.operator.functions + (self.source.functions if self.source else ())
        return self.with_grid(TimeGrid.union(each.grid for each in functions))

    def as_given(self, vector: Array) -> Array:
        """Return a solution without its padding, in the shape of the user's own state."""
        return vector[: self.register.dimension]

    def other_difference(self, other: Equation, times: Sequence[float]) -> str | None:
        """Name what differs from `other` apart from A and u₀, or return None.

        The sources are compared at `times`.
        """
        if self.register != other.register or self.breakpoints != other.breakpoints:
            return "the wires or the breakpoints"
        mine, theirs = (
            [] if e.source is None else list(map(e.source.at, times)) for e in (self, other)
        )
        return None if np.array_equal(mine, theirs) else "the source"

    def rough_angle(self, t: float) -> float:
        """Estimate ∫‖A‖ from 0 to t, from a few samples."""
        times = [0.0] if self.operator.is_constant else [t / 5 * (n + 0.5) for n in range(5)]
        return t * max(self.operator.at(time).norm_bound for time in times)

    def require_floats(self, t: float) -> None:
        """Refuse a time at which planning would overflow, as far as A(0) shows."""
        _require_floats(t, t * self.operator.at(0.0).norm_bound)

    def less(self, rate: float, stop: float) -> Equation:
        """Return the equation with A − rate in place of A, for times up to `stop`.

        Without a source, its solution is u(t) exp(rate · t).
        """
        lost = self.lost_source * math.exp(min(max(rate * stop, 0.0), _MOST_EXPONENT))
        operator = Timed(partial(_less, self.operator.at, rate), self.operator.functions)
        operator = operator if operator.functions else Timed.constant(operator.at(0))
        field = self.field and self.field.less(rate)
        return replace(self, operator=operator, field=field, lost_source=lost)

    def generator(
        self, times: Sequence[float], tolerance: float, keep_all: bool = False
    ) -> Generator:
        """Return A(s) as Pauli sums, up to the last of `times`.

        A function of time is fitted by piecewise polynomials, to the relative `tolerance`.

        With `keep_all`, a constant keeps even the terms that look like rounding errors.
        """
        if self.operator.is_constant or not max(times):
            return Generator.constant(self.operator.at(0.0), self.misfit, keep_all)
        tolerance = self.operator.attainable(tolerance, max(times))
        fitted = Generator.sampled(self.operator.at, times, self.breakpoints, tolerance)
        _require_floats(max(times), fitted.total_angle(max(times)))
        return fitted

    def fitted_jumps(self, times: Sequence[float], tolerance: float) -> list[Generator]:
        """Return each jump J = R + iS fitted as A is, with R and S in the places of L and H."""
        return [
            replace(self, operator=jump).generator(times, tolerance, not jump.at(0.0).is_matrix)
            for jump in self.jumps
        ]

    def forcing(self, times: Sequence[float], tolerance: float) -> Curve | None:
        """Return the source, fitted as `generator` fits A, or None if it adds nothing."""
        if self.source is None or not max(times):
            return None
        if self.source.is_constant:
            curve = Curve.constant(self.source.at(0.0))
        else:
            tolerance = self.source.attainable(tolerance, max(times))
            scan = Scan("source", self.source.at, np.array, times, self.breakpoints, tolerance)
            curve = Curve.through(np.array(scan.samples), scan.edges, scan.error, tolerance)
        return curve if len(curve.basis) else None
