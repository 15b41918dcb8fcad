"""Calls the user's function from parameters to a problem, for gradients."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.copies import ByValue
from hybrid_lchs.common.errors import InputError, traced_error
from hybrid_lchs.common.libraries import JAX, arose_in_this_package, is_instance, modules_passed
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.time_grids import TimeGrid
from hybrid_lchs.problem.values import numeric_array, require_finite

# A relative change that is far above rounding, and seldom leaves a parameter's range.
_NEARBY = 1e-3
# The modules that call `make_problem`, through which any error in it passes.
_CALLERS = (__name__, "hybrid_lchs.autodiff.arguments")


class Model:
    """The user's `make_problem`, evaluated at and near the parameters' `values`.

    The function gets one array if it can take that, and else one number for each parameter. With
    `is_array_known`, only the array is tried.

    Attributes:
        values: the parameters at which the gradient is wanted.
        t: the time up to which the equation is solved.
        middle: the equation at `values` themselves, around which differences are taken.
    """

    def __init__(
        self,
        make_problem: Callable[..., Problem],
        parameters: Any,
        t: float,
        is_array_known: bool = False,
    ) -> None:
        require_callable(make_problem)
        self._make_problem, self.values, self.t = make_problem, _checked(parameters), t
        self._shifted: dict[tuple[int, float], Equation] = {}
        self._as_array, middle = _first_call(make_problem, self.values, t, is_array_known)
        self._require_no_imaginary_direction(parameters)
        self.middle = middle.with_grid(self._grid_nearby(middle.grid))

    def shifted(self, index: int, shift: float) -> Equation:
        """Return the equation with one parameter moved by `shift`."""
        if not shift:
            return self.middle
        if (index, shift) not in self._shifted:
            moved = self.values.copy()
            moved.flat[index] += shift
            equation = _equation_at(self._make_problem, moved, self._as_array)
            self._shifted[index, shift] = self._on_middle_grid(equation)
        return self._shifted[index, shift]

    def differs_from(self, other: "Model") -> bool:
        """Return whether two models give a different A or u₀, though their parameters are equal."""
        if not np.array_equal(self.values, other.values):
            return False
        mine, theirs = self.middle.initial, other.middle.initial
        if mine.amplitudes is not None and theirs.amplitudes is not None:
            is_same = mine.qubits == theirs.qubits and np.allclose(
                mine.vector, theirs.vector, 1e-12, 1e-12 * mine.norm
            )
        else:
            is_same = mine.is_same(theirs)
        return not is_same or _differ_in_a(self.middle, other.middle, self.t)

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle. The function goes by value, since it may be a lambda."""
        return {**vars(self), "_make_problem": ByValue(self._make_problem)}

    def __deepcopy__(self, memo: object) -> "Model":
        return self

    def _grid_nearby(self, own: TimeGrid) -> TimeGrid:
        """Return the time grid `own`, joined with the grids at slightly different parameters.

        A pulse whose height is a parameter at 0 shows in the data only once that parameter moves.
        """
        grids = [own]
        for index in range(self.values.size if len(own.knots) else 0):
            near = _equation_if_any(self._make_problem, _nearby(self.values, index), self._as_array)
            if near is not None and np.array_equal(near.grid.knots, own.knots):
                grids.append(near.grid)
        return TimeGrid.union(grids)

    def _on_middle_grid(self, equation: Equation) -> Equation:
        """Give a shifted equation the breakpoints of `middle`, so that the two can be subtracted.

        A jump that has moved stays a breakpoint of its own, for which the gradient is refused.
        """
        grid, jumps = self.middle.grid, equation.grid.jumps
        moved = np.setdiff1d(jumps[jumps < self.t], grid.knots)
        return equation.with_grid(grid._replace(marks=np.union1d(grid.marks, moved)))

    def _require_no_imaginary_direction(self, parameters: Any) -> None:
        """Refuse a parameter of a complex type, if the model also exists off the real axis.

        Otherwise the derivative along the real axis is the whole gradient.
        """
        entries = parameters if isinstance(parameters, list | tuple) else np.ravel(parameters)
        for index in np.flatnonzero(list(map(np.iscomplexobj, entries))).tolist():
            off_axis = _nearby(self.values, index, 1j)
            if _equation_if_any(self._make_problem, off_axis, self._as_array) is not None:
                raise complex_error(f"parameters[{index}]")


def _first_call(
    make_problem: Callable[..., Problem], values: Array, t: float, is_array_known: bool
) -> tuple[bool, Equation]:
    """Return whether `make_problem` takes its parameters as one array, and the equation it gives.

    The array is tried first, and then one number for each parameter. A function that accepts both,
    with different meanings, is refused.
    """
    count = values.size
    takes_array = _binds(make_problem, 1)
    takes_numbers = _binds(make_problem, count) and not is_array_known
    if not (takes_array or takes_numbers):
        raise InputError(
            f"make_problem takes neither one array nor {count} numbers. Give it one argument "
            "for each parameter, and fix any others with a lambda or functools.partial."
        )
    failures: dict[bool, Exception] = {}
    for as_array in [True] * takes_array + [False] * takes_numbers:
        try:
            equation = _equation_at(make_problem, values, as_array)
            break
        except Exception as error:  # The user's function may raise anything.
            failures[as_array] = error
    else:
        raise _unusable(failures, None if is_array_known else count)
    could_be_both = as_array and takes_numbers and values.ndim
    if could_be_both and not _array_is_meant(make_problem, values, equation, t):
        numbers = ", ".join(f"p[{n}]" for n in range(count))
        raise InputError(
            "make_problem could take the parameters one by one, or as an array in its first "
            f"argument, and the two differ. Say which: give lambda p: model({numbers}), or "
            "a function that indexes its array."
        )
    return as_array, equation


def _array_is_meant(
    make_problem: Callable[..., Problem], values: Array, equation: Equation, t: float
) -> bool:
    """Tell model(p) from model(w, k=0.3), whose w took the array only by broadcasting.

    `equation` is what the array of `values` gave. The array is meant if a number fails in its
    place, or if it is one number and makes no difference. It is also meant if the function reduces
    it, as a sum does, which shows in that a longer array gives another A.
    """
    given = partial(_equation_if_any, make_problem, as_array=True)
    if given(values[0]) is None:
        return True
    if values.size == 1:
        # At a special value, such as 0, two meanings may agree.
        nearby = _nearby(values, 0)
        of_array, of_number = given(nearby), given(nearby[0])
        return of_array is None or of_number is None or not _differ_in_a(of_array, of_number, t)
    longer = given(np.append(values, 1.5 * np.abs(values).max() + 1))
    return longer is not None and _differ_in_a(longer, equation, t)


@unrecorded()
def _equation_at(make_problem: Callable[..., Problem], values: Array, as_array: bool) -> Equation:
    """Call the user's function with one array of `values`, or with one number for each."""
    arguments = [values.copy()[()]] if as_array else values.ravel().tolist()
    return equation_of(make_problem(*arguments))


def _equation_if_any(
    make_problem: Callable[..., Problem], values: Array, as_array: bool
) -> Equation | None:
    """Try the user's function at values that the user never gave, and return None if it fails."""
    try:
        with np.errstate(all="ignore"):
            return _equation_at(make_problem, values, as_array)
    except Exception as error:  # The user's function may raise anything.
        if _passed_through_this_package(error) and arose_in_this_package(error):
            raise
        return None


def _nearby(values: Array, index: int, direction: complex = 1.0) -> Array:
    """Return the values with the one at `index` moved a little in this complex direction."""
    moved = values.astype(type(direction))
    moved.flat[index] += direction * _NEARBY * (abs(moved.flat[index]) or 1)
    return moved


def require_callable(make_problem: object) -> None:
    """Refuse a `make_problem` that is not a function."""
    if not callable(make_problem):
        raise InputError("make_problem is not callable; give a function returning a Problem.")


def complex_error(name: str) -> InputError:
    """Return the error for a parameter that is complex."""
    return InputError(
        f"{name} is complex, and only real numbers can be differentiated. Give its real and "
        "imaginary parts as two parameters x and y, and form x + 1j * y in make_problem. If it is "
        "meant to be real, give its .real."
    )


def _checked(parameters: Any) -> Array:
    """Return the user's parameters as an array of finite floats."""
    values = numeric_array("parameters", parameters, "a list of real numbers")
    require_finite("parameters", values)
    if values.ndim > 1 or not values.size:
        raise InputError(f"parameters is {parameters!r}; give a flat list of real numbers.")
    if values.imag.any():
        raise complex_error("An entry of parameters")
    return values.real.astype(float)


def _binds(function: Callable[..., Any], count: int) -> bool:
    """Return whether the function's signature allows `count` positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        return count == 1  # A compiled function may have no signature.
    return True


def _unusable(failures: dict[bool, Exception], count: int | None) -> Exception:
    """Return the error to raise when every way of calling `make_problem` has failed.

    `failures` holds the error of each way, keyed by whether it passed one array. `count` is the
    number of parameters, or None if only the array may be tried.
    """
    if refusals := [error for error in failures.values() if isinstance(error, InputError)]:
        return refusals[-1]
    if any(is_instance(each, "jax.errors", "UnexpectedTracerError") for each in failures.values()):
        return traced_error("make_problem", JAX)
    if unforeseen := list(filter(_passed_through_this_package, failures.values())):
        return unforeseen[-1]
    ways = {True: f"one NumPy array of {count}", False: "one float for each parameter"}
    tried = "; and ".join(f"{error!r} when given {ways[way]}" for way, error in failures.items())
    remedy = "It gets plain NumPy numbers, and must work on those"
    if count is None:
        tried = repr(failures[True])
    else:
        remedy += ": one for each argument, or one array, as in lambda p: hl.Problem(p[0] * A, u0)"
    refusal = InputError(f"make_problem raised {tried}. {remedy}.")
    refusal.__cause__ = [*failures.values()][-1]
    return refusal


def _passed_through_this_package(error: Exception) -> bool:
    """Return whether an error that is no refusal came out of our code, as called by `make_problem`.

    Such an error may be a bug in `Problem`, so advice on `make_problem` would mislead.
    """
    ours = (name for name in modules_passed(error) if name.startswith("hybrid_lchs."))
    return not isinstance(error, InputError) and any(name not in _CALLERS for name in ours)


def _differ_in_a(first: Equation, second: Equation, t: float) -> bool:
    """Return whether two equations on the same wires differ in A, at any of eight times up to t."""
    if first.register != second.register:
        return False
    for time in (t * np.linspace(0, 1, 8)).tolist():
        *places, values = first.operator.at(time).entries()
        *others, more = second.operator.at(time).entries()
        # NumPy may round an array and a number differently.
        if not (all(map(np.array_equal, places, others)) and np.allclose(values, more, 1e-12, 0)):
            return True
    return False
