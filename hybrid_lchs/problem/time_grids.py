"""Finds the breakpoints that follow from interpolated data within a function of time.

The planner samples a function at a few times, and could miss a pulse that covers only a few points
of a long table. So we look for interpolators within the function, and read their *knots*: the times
at which they pass from one polynomial to the next. Every breakpoint costs samples and circuits,
though, so only the knots that matter become breakpoints. Those are the *marks*.
"""

import gc
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice, pairwise
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from numpy.polynomial import chebyshev

from hybrid_lchs.algebra.curves import DEGREE
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.libraries import arose_in_this_package, is_instance

# Six points fix a polynomial of degree 5, the highest that splines commonly have.
_POINTS = chebyshev.chebpts1(6)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, len(_POINTS) - 1))
# How far the data may differ from one polynomial, as shares of their mean variation. The first is
# the tolerance of the planner's usual fit. The others serve data that are rough almost everywhere.
_TOLERANCES = (1e-6, 1e-5, 1e-4, 1e-3)
# A bend of this many tolerances within one interval takes dozens of samples to find by halving.
_SHARP = 1e4
# A breakpoint costs 13 samples, so this many sharp ones take a few seconds.
_MANY_SHARP = 2000
# Each breakpoint adds circuits for a source or a gradient. Up to so many are worth the accuracy.
_FEW = 32
# Continuing a polynomial over the next interval enlarges its rounding errors to about this.
_ROUNDING = 1e-11
# The widest gap between a panel's samples is 13% of it, so a piece of this share is always sampled.
_SAMPLED_SHARE = 0.135
# An interpolated matrix is evaluated for so many entries at once, which take 16 MB.
_ENTRIES_AT_ONCE = 2**20


class TimeGrid(NamedTuple):
    """The times at which interpolated data pass from one polynomial to the next, ascending.

    Attributes:
        knots: all of those times.
        marks: those that matter as breakpoints.
        jumps: those at which a value is discontinuous.
    """

    knots: Array = np.zeros(0)
    marks: Array = np.zeros(0)
    jumps: Array = np.zeros(0)

    @classmethod
    def union(cls, grids: Iterable["TimeGrid"]) -> "TimeGrid":
        """Return the grid that has the knots, marks and jumps of all these `grids`."""
        return cls(*(np.unique(np.concatenate(each)) for each in zip(cls(), *grids, strict=True)))


NO_GRID = TimeGrid()


def grid_within(function: Any) -> TimeGrid:
    """Return the grid of all array coefficients and interpolators that a function holds.

    They may be anywhere in its closure. One whose axis is not the time gives needless breakpoints,
    which do no harm to the answer.
    """
    grids = []
    for interpolator in _Finder().interpolators_in(function):
        # An interpolator that the function never calls need not work.
        with suppress(_BrokenInterpolatorError), np.errstate(all="ignore"):
            grids.append(_grid_of(*_knots_and_values(interpolator)))
    return TimeGrid.union(grids)


class _BrokenInterpolatorError(Exception):
    """An interpolator of the user's cannot be evaluated between its own knots."""


class _Finder(cloudpickle.CloudPickler):
    """A pickler that writes nothing, and serves only to reach all that a function refers to."""

    def __init__(self) -> None:
        self._found: list[Any] = []
        self._waiting: list[Any] = []
        self._seen: dict[int, Any] = {}

    def interpolators_in(self, function: Any) -> list[Any]:
        """Return the interpolators of SciPy and QuTiP that a function refers to, however deeply."""
        self._waiting.append(function)
        with open(os.devnull, "wb") as nowhere:
            super().__init__(nowhere)
            while self._waiting:
                self._visit(self._waiting.pop())
        return self._found

    def _visit(self, value: Any) -> None:
        """Pickle a value as far as it can be pickled, which shows its parts to `persistent_id`."""
        try:
            self.dump(value)
        except (RecursionError, ReferenceError):
            pass  # A very deep object or a dead weak reference can fail at any line, also ours.
        except Exception as error:  # A user's object may raise anything as it is pickled.
            if arose_in_this_package(error):
                raise

    def persistent_id(self, value: object) -> int | None:
        """Note an object that the pickler has reached. Return None to enter it, or 0 to skip it."""
        if isinstance(value, type) or id(value) in self._seen:
            return 0
        if is_instance(value, "qutip.core.cy.coefficient", "InterCoefficient") or is_instance(
            value, "scipy.interpolate", "PPoly", "BPoly", "BSpline", "interp1d", "UnivariateSpline"
        ):
            self._found.append(value)
        elif type(value).__module__.startswith("qutip.core.cy."):
            # Its parts go one by one, so that a part that cannot be pickled hides no other.
            self._waiting += gc.get_referents(value)
        else:
            return None
        self._seen[id(value)] = value
        return 0


def _knots_and_values(interpolator: Any) -> tuple[Array, Callable[[Array], Array]]:
    """Return an interpolator's knots, and a function that gives one number for each time.

    If the data are vectors or matrices, that number is a fixed random combination of their entries.
    """
    if is_instance(interpolator, "qutip", "Coefficient"):
        # QuTiP shows a coefficient's knots only in its pickled form.
        knots = interpolator.__reduce__()[1][0]
        return np.unique(knots), partial(_values_of, np.vectorize(interpolator, otypes=[complex]))
    if hasattr(interpolator, "get_knots"):
        knots = interpolator.get_knots()
    elif hasattr(interpolator, "t"):
        knots = interpolator.t[interpolator.k : len(interpolator.t) - interpolator.k]
    elif hasattr(interpolator, "y"):
        # The nearest and the quadratic kind of `interp1d` change halfway between the points.
        points = np.sort(interpolator.x)
        if points.dtype.kind in "mM":
            raise _BrokenInterpolatorError  # Its axis holds dates, and so is not our time.
        knots = np.append(points, (points[:-1] + points[1:]) / 2)
    else:
        knots = interpolator.x
    if not (entries := np.size(_values_of(interpolator, knots[0]))):
        raise _BrokenInterpolatorError
    # No simple relation between a matrix's entries cancels in a sum with random weights.
    weights = np.random.default_rng(0).normal(size=(entries, 2)) @ [1, 1j]
    time_axis = getattr(interpolator, "axis", 0)

    def projected(times: Array) -> Array:
        parts = np.array_split(times, 1 + len(times) * len(weights) // _ENTRIES_AT_ONCE)
        tables = (np.moveaxis(_values_of(interpolator, part), time_axis, 0) for part in parts)
        return np.concatenate([table.reshape(-1, len(weights)) @ weights for table in tables])

    return np.unique(np.asarray(knots, dtype=float)), projected


def _values_of(interpolator: Any, times: Any) -> Array:
    """Evaluate a user's interpolator, which SciPy or QuTiP may refuse to do."""
    try:
        return np.asarray(interpolator(times))
    except (TypeError, ValueError) as error:
        raise _BrokenInterpolatorError from error


def _grid_of(knots: Array, values_at: Callable[[Array], Array]) -> TimeGrid:
    """Return the grid of a function that is a polynomial between any two knots.

    1. Sample each interval between knots, and measure the function's mean variation.
    2. Mark the *sharp* knots, at which the function jumps or bends abruptly.
    3. Between sharp knots, halve the intervals until one polynomial fits each piece.
    4. Mark enough of the pieces' ends that the planner's samples cannot miss a piece.

    Each step uses the tightest of `_TOLERANCES` that does not give too many marks.
    """
    if len(knots) < 2:
        return TimeGrid(knots)
    if not np.isfinite(knots).all():
        raise _BrokenInterpolatorError
    widths = np.diff(knots)
    times = knots[:-1, None] + widths[:, None] * (_POINTS + 1) / 2
    values = values_at(times.ravel()).reshape(times.shape)
    centred = values - np.median(values.real) - 1j * np.median(values.imag)
    variation = np.average(np.abs(centred).mean(axis=1), weights=widths)
    jumps, bends = _discontinuities(centred, widths)
    floor = _ROUNDING * np.abs(values).max()
    tolerances = np.maximum(variation * np.array(_TOLERANCES), floor)
    for least in tolerances:
        sharp = 1 + np.flatnonzero((jumps > least) | (bends > _SHARP * least))
        if len(sharp) <= _MANY_SHARP:
            break

    def marks_within(allowed: float) -> Iterator[int]:
        for first, last in pairwise([0, *sharp.tolist(), len(widths)]):
            yield from _thinned(knots, first, _piece_ends(times, centred, first, last, allowed))

    # A closer fit is taken as long as it does not multiply the breakpoints.
    marks = list(marks_within(tolerances[-1]))
    most = max(2 * len(marks), _FEW)
    for allowed in tolerances[-2::-1]:
        if len(closer := list(islice(marks_within(allowed), most + 1))) > most:
            break
        marks = closer
    return TimeGrid(knots, knots[[0, *marks]], knots[1:-1][jumps > least])


def _discontinuities(values: Array, widths: Array) -> tuple[Array, Array]:
    """Return the jump and the bend at each inner knot.

    Both compare the polynomials on the two sides of the knot. The jump is their difference at the
    knot. The bend is their largest difference when both are followed away from the knot, for the
    width of the narrower interval.
    """
    series = _TO_SERIES @ values.T
    reach = np.minimum(widths[:-1], widths[1:]) * np.array([[0], [0.5], [1]])
    left = chebyshev.chebval(1 + 2 * reach / widths[:-1], series[:, :-1], tensor=False)
    right = chebyshev.chebval(-1 + 2 * reach / widths[1:], series[:, 1:], tensor=False)
    gaps = np.abs(left - right)
    return gaps[0], gaps.max(axis=0)


def _piece_ends(
    times: Array, values: Array, first: int, last: int, allowed: float
) -> Iterator[int]:
    """Halve the range from knot `first` to knot `last` until one polynomial fits each piece.

    Yield the index of the knot at which each piece ends. A fit may be off by `allowed`. `times` and
    `values` have a row of samples for each interval between knots.
    """
    if last - first > 1:
        x, y = times[first:last].ravel(), values[first:last].ravel()
        # With few points, the highest degree would pass through any of them.
        table = chebyshev.chebvander(2 * (x - x[0]) / np.ptp(x) - 1, min(DEGREE, len(x) // 2))
        fit = table @ np.linalg.lstsq(table.T @ table, table.T @ y, rcond=None)[0]
        if np.abs(y - fit).max() > allowed:
            middle = (first + last) // 2
            yield from _piece_ends(times, values, first, middle, allowed)
            yield from _piece_ends(times, values, middle, last, allowed)
            return
    yield last


def _thinned(knots: Array, first: int, ends: Iterable[int]) -> Iterator[int]:
    """Yield enough of the pieces' `ends` that each piece is sampled, whatever the final time.

    Consecutive pieces are joined as long as the narrowest is at least `_SAMPLED_SHARE` of their
    sum.
    """
    start, previous, narrowest = first, first, np.inf
    for end in ends:
        width = knots[end] - knots[previous]
        narrowest = min(narrowest, width)
        if narrowest < _SAMPLED_SHARE * (knots[end] - knots[start]):
            yield previous
            start, narrowest = previous, width
        previous = end
    yield previous
