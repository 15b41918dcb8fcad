"""The gradient of an answer by the parameters of A."""

import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Any

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, real_number
from hybrid_lchs.pipeline import Scheduler, answer, split_settings
from hybrid_lchs.planning.evolutions.dyson import Dyson
from hybrid_lchs.planning.evolutions.trotter import Trotter
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.plan import Plan
from hybrid_lchs.planning.variables import in_best_variables
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.values import numeric_array, require_finite
from hybrid_lchs.questions.derivative import Derivative, Parameter
from hybrid_lchs.questions.posing import pose
from hybrid_lchs.results.gradient import Gradient


def gradient(
    make_problem: Callable[..., Problem],
    parameters: Any,
    observable: Any,
    t: float = 1.0,
    precision: float = 1e-2,
    seed: int | None = None,
    **settings: Any,
) -> Gradient:
    """Estimate the derivative of an answer by each parameter, each to `precision`.

    Args:
        make_problem: takes the parameters, as one array or one by one, and returns a `Problem` or
            a `Lindblad`. They may enter L, H and the jumps in any smooth way, but not u0 or the
            source. It is called a few times near `parameters`, to differentiate A classically.
        parameters: real numbers.
        observable: an observable, or a `Linear`.
        settings: the other arguments of `estimate`.

    >>> def decay(rates):
    ...     return Problem([[rates[0]]], [1.0])
    >>> gradient(decay, [0.5], [[1.0]], t=1.0, shots=None, precision=1e-4).values.round(3)
    array([-0.736])
    """
    options, how = split_settings({**settings, "precision": precision, "seed": seed})
    t = real_number("t", t, at_least=0)
    questions = _derivatives(make_problem, parameters, observable, t, options)
    return Gradient([by_time[0][0] for by_time in answer(questions, [t], options, how)])


def plan_gradient(
    make_problem: Callable[..., Problem],
    parameters: Any,
    observable: Any,
    t: float = 1.0,
    precision: float = 1e-2,
    seed: int | None = None,
    **options: Any,
) -> list[Plan]:
    """The plan for each parameter that `gradient` would run. `options` are those of `plan`."""
    checked, _ = split_settings({**options, "precision": precision})
    t, schedule = real_number("t", t, at_least=0), Scheduler(seed)
    questions = _derivatives(make_problem, parameters, observable, t, checked)
    return [
        Plan(schedule(in_best_variables(question, [t], checked), [t], checked)[0])
        for question in questions
    ]


def _derivatives(
    make_problem: Any, parameters: Any, observable: Any, t: float, options: Options
) -> list[Derivative]:
    evolution = options.evolution
    if isinstance(evolution, Dyson) or (
        isinstance(evolution, Trotter)
        and (evolution.steps == "calibrate" or evolution.extrapolate or evolution.shared is False)
    ):
        raise InputError(
            f"evolution is {evolution!r}, but a gradient takes shared steps, with no calibration "
            "or extrapolation. Give hl.Trotter(), hl.Trotter(steps) or hl.DenseUnitary()."
        )
    if not callable(make_problem):
        raise InputError("make_problem is no function; give one from parameters to a Problem.")
    values = _checked_parameters(parameters)
    with unrecorded():
        middle = _shifted(make_problem, values, 0, 0.0)
        ((base, _),) = pose({"observable": observable}, middle, t)
        if base.is_ratio:
            raise InputError(
                "gradient does not cover hl.Normalized. Take the gradients of O and of the "
                "identity, and use the quotient rule."
            )
        return [
            Derivative(base, Parameter(f"parameters[{n}]", x, _shifts(make_problem, values, n)), t)
            for n, x in enumerate(values.ravel().tolist())
        ]


def _checked_parameters(parameters: Any) -> Array:
    values = numeric_array("parameters", parameters, "a list of real numbers")
    require_finite("parameters", values)
    if values.ndim > 1 or not values.size or values.imag.any():
        raise InputError(f"parameters is {parameters!r}; give a flat list of real numbers.")
    return values.real.astype(float)


def _shifts(make_problem: Any, values: Array, index: int) -> Callable[[float], Equation]:
    return cache(partial(_shifted, make_problem, values, index))


@unrecorded()
def _shifted(make_problem: Any, values: Array, index: int, shift: float) -> Equation:
    moved = values.copy()
    moved.flat[index] += shift
    try:
        inspect.signature(make_problem).bind(moved)
    except TypeError:
        return equation_of(make_problem(*moved.ravel().tolist()))
    return equation_of(make_problem(moved[()]))
