"""The gradient of an answer by the parameters of A."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

from hybrid_lchs.common.errors import InputError, real_number
from hybrid_lchs.planning.choices import Dyson, Trotter
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.variables import in_best_variables
from hybrid_lchs.problem.parameters import Model
from hybrid_lchs.problem.problem import Problem
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.derivative import Derivative, Parameter
from hybrid_lchs.questions.posing import pose
from hybrid_lchs.results.gradient import Gradient
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.running.strategies import Scheduler, answer, split_settings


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
            a `Lindblad`. A function that could take them either way is refused. They may enter L,
            H and the jumps in any smooth way, but not u0 or the source. It is called a few dozen
            times near `parameters`, to differentiate A classically.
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
    """The plan for each parameter that `gradient` would run.

    `options` are those of `gradient`. Nothing is run, but a `device` that `gradient` would refuse
    is refused here too.
    """
    checked, how = split_settings({**options, "precision": precision})
    t, schedule = real_number("t", t, at_least=0), Scheduler(seed)
    questions = _derivatives(make_problem, parameters, observable, t, checked)
    schedules = [
        schedule(in_best_variables(question, [t], checked), [t], checked)[0]
        for question in questions
    ]
    if options.get("device") is not None:
        how.backend_for([each.job for each in schedules])
    return list(map(Plan, schedules))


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
    model = Model(make_problem, parameters, t)
    with unrecorded():
        ((base, _),) = pose({"observable": observable}, model.middle, t)
        if base.is_ratio:
            raise InputError(
                "gradient does not cover hl.Normalized. Take the gradients of O and of the "
                "identity, and use the quotient rule."
            )
        return [
            Derivative(base, Parameter(f"parameters[{n}]", x, cache(partial(model.shifted, n))), t)
            for n, x in enumerate(model.values.ravel().tolist())
        ]
