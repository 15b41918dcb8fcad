"""The gradient of an answer by the parameters of A and u₀."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Unpack, cast

from hybrid_lchs.arguments import Keywords, options_from, settings_from, with_options
from hybrid_lchs.common.errors import InputError, checked_time
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.planning.options import Options
from hybrid_lchs.plans import Plan, plans_for
from hybrid_lchs.problem.parameters import Model
from hybrid_lchs.problem.problem import Problem
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.differences import Parameter
from hybrid_lchs.questions.posing import pose_one
from hybrid_lchs.questions.question import Question, derivative
from hybrid_lchs.results.assembly import Outline
from hybrid_lchs.results.tables import Gradient
from hybrid_lchs.running.quotients import NormalisedGradient
from hybrid_lchs.running.strategies import answer, experiments_for


@with_options(Options, Settings, in_order="precision seed")
def gradient(
    make_problem: Callable[..., Problem],
    parameters: Any,
    observable: Any,
    t: float = 1.0,
    *ordered: Any,
    **named: Unpack[Keywords],
) -> Gradient:
    """Estimate the derivative of an answer by each parameter, each to `precision`.

    Args:
        make_problem: takes the parameters, as one array or one by one, and returns a `Problem` or
            a `Lindblad`. A function that could take them either way is refused. They may enter L,
            H, the jumps and the initial state in any smooth way, but not the source. It is called
            a few dozen times near `parameters`, to differentiate those classically.
        parameters: real numbers.
        observable: an observable, a `Linear` or a `Normalized`.
        t: the time.
        evolution: a `Trotter` with shared steps and no calibration or extrapolation, or a
            `DenseUnitary`. None takes the cheaper.
        pairs: "mirrored" or "auto", since a gradient applies the rule only once.

    Returns:
        The derivatives, each with its interval.

    Raises:
        InputError: if an argument is wrong, or A or u0 is not smooth in a parameter.
        LimitError: if the run would pass a limit on shots, gates or memory.

    Example:
        >>> def decay(rates):
        ...     return Problem([[rates[0]]], [1.0])
        >>> gradient(decay, [0.5], [[1.0]], t=1.0, shots=None, precision=1e-4).values.round(3)
        array([-0.736])
    """
    options, settings = options_from(named), settings_from(named)
    require_differentiable(options)
    model = Model(make_problem, parameters, checked_time(t))
    return gradient_of(model, range(model.values.size), observable, options, settings)


@with_options(Options, Settings, in_order="precision seed")
def plan_gradient(
    make_problem: Callable[..., Problem],
    parameters: Any,
    observable: Any,
    t: float = 1.0,
    *ordered: Any,
    **named: Unpack[Keywords],
) -> list[Plan]:
    """Choose the circuits and shots that `gradient` would run, without running any.

    It takes the run settings too, so that one call serves both functions, and checks the device.

    Args:
        make_problem: takes the parameters, as one array or one by one, and returns a `Problem` or
            a `Lindblad`. A function that could take them either way is refused. They may enter L,
            H, the jumps and the initial state in any smooth way, but not the source. It is called
            a few dozen times near `parameters`, to differentiate those classically.
        parameters: real numbers.
        observable: an observable, a `Linear` or a `Normalized`.
        t: the time.
        evolution: a `Trotter` with shared steps and no calibration or extrapolation, or a
            `DenseUnitary`. None takes the cheaper.
        pairs: "mirrored" or "auto", since a gradient applies the rule only once.

    Returns:
        A plan for each parameter. A `Normalized` needs its `norm_squared` here, and adds a last
        plan for the ratio itself. Its plans show the worst case, and only `gradient` can run them.

    Raises:
        InputError: if an argument is wrong, or `gradient` would refuse the device.
        LimitError: if a plan would pass a limit on shots, gates or memory.

    Example:
        >>> def decay(rates):
        ...     return Problem([[rates[0]]], [1.0])
        >>> len(plan_gradient(decay, [0.5], [[1.0]], t=1.0))
        1
    """
    options = options_from(named)
    require_differentiable(options)
    model = Model(make_problem, parameters, checked_time(t))
    asked = _posed(model, range(model.values.size), observable, options)
    if isinstance(asked, NormalisedGradient):
        return plans_for(asked.experiments(), named)
    return plans_for(experiments_for(asked, [model.t], options), named)


def require_differentiable(options: Options) -> None:
    """Refuse options that a gradient cannot use."""
    options.require_insertions("a gradient")
    if options.dilates or options.is_calibrated:
        raise InputError(
            f"evolution is {options.evolution!r}, but a gradient takes LCHS, with no calibration. "
            "Give hl.Trotter(), hl.Trotter(steps) or hl.DenseUnitary()."
        )


def gradient_of(
    model: Model, chosen: Iterable[int], observable: Any, options: Options, settings: Settings
) -> Gradient:
    """Estimate the derivatives by the `chosen` ones of the model's parameters."""
    asked, t = _posed(model, chosen, observable, options), model.t
    if isinstance(asked, NormalisedGradient):
        return cast(Gradient, asked.run(settings))
    outline = Outline("gradient", cells=[(place, 0) for place in range(len(asked))])
    return cast(Gradient, answer(asked, [t], options, settings, outline))


def _posed(
    model: Model, chosen: Iterable[int], observable: Any, options: Options
) -> list[Question] | NormalisedGradient:
    values, t = model.values.ravel().tolist(), model.t
    parameters = [
        Parameter(f"parameters[{n}]", values[n], partial(model.shifted, n)) for n in chosen
    ]
    with unrecorded():
        base = pose_one(observable, model.middle, t)
        if base.is_ratio:
            return NormalisedGradient(base, parameters, t, options)
        return [derivative(base, each, t) for each in parameters]
