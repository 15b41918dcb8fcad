"""The gradient of an answer by the parameters of A and u₀."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import pennylane as qml

from hybrid_lchs.arguments import names_its_options, options_from, settings_from
from hybrid_lchs.common.errors import InputError, checked_time
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.kernels.rule import Kernel, Rule
from hybrid_lchs.planning.choices import Dyson, Evolution, Trotter
from hybrid_lchs.planning.options import Options
from hybrid_lchs.problem.parameters import Model
from hybrid_lchs.problem.problem import Problem
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.differences import Parameter
from hybrid_lchs.questions.posing import pose_one
from hybrid_lchs.questions.question import Question, derivative
from hybrid_lchs.results.gradient import Gradient
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.running.quotients import NormalisedGradient
from hybrid_lchs.running.strategies import answer, plans_for


@names_its_options
def gradient(
    make_problem: Callable[..., Problem],
    parameters: Any,
    observable: Any,
    t: float = 1.0,
    precision: float = 1e-2,
    seed: int | None = None,
    *,
    confidence: float = 0.95,
    shots: int | str | None = "auto",
    kernel: Kernel | Rule | None = None,
    evolution: Evolution | None = None,
    sampling: str = "stratified",
    pairs: str = "auto",
    rescale: str | None = "auto",
    scalable: bool = False,
    max_circuits: int | None = None,
    mitigate: bool = False,
    zne: bool | Sequence[int] = False,
    mitigate_readout: bool = False,
    max_shots: float = Options.max_shots,
    max_gates: float = Options.max_gates,
    max_bytes: float = Options.max_bytes,
    device: Any = None,
    checkpoint: Any = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    method: str = "hadamard",
    noise: qml.NoiseModel | None = None,
    resume: Tally | Sequence[Tally] | None = None,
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
        precision, confidence, shots, kernel, evolution, sampling: as in `plan`.
        pairs, rescale, scalable, max_circuits, mitigate, zne, mitigate_readout: as in `plan`.
        max_shots, max_gates, max_bytes: as in `plan`.
        device, checkpoint, executor, progress, method, noise, resume: as in `run`.
        seed: fixes which circuits are drawn, and the shots of a simulator that is given by name.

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
    options, settings = options_from(locals()), settings_from(locals())
    require_differentiable(options)
    model = Model(make_problem, parameters, checked_time(t))
    return gradient_of(model, range(model.values.size), observable, options, settings)


@names_its_options
def plan_gradient(
    make_problem: Callable[..., Problem],
    parameters: Any,
    observable: Any,
    t: float = 1.0,
    precision: float = 1e-2,
    seed: int | None = None,
    *,
    confidence: float = 0.95,
    shots: int | str | None = "auto",
    kernel: Kernel | Rule | None = None,
    evolution: Evolution | None = None,
    sampling: str = "stratified",
    pairs: str = "auto",
    rescale: str | None = "auto",
    scalable: bool = False,
    max_circuits: int | None = None,
    mitigate: bool = False,
    zne: bool | Sequence[int] = False,
    mitigate_readout: bool = False,
    max_shots: float = Options.max_shots,
    max_gates: float = Options.max_gates,
    max_bytes: float = Options.max_bytes,
    device: Any = None,
    checkpoint: Any = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    method: str = "hadamard",
    noise: qml.NoiseModel | None = None,
    resume: Tally | Sequence[Tally] | None = None,
) -> list[Plan]:
    """Choose the circuits and shots that `gradient` would run, without running any.

    Args:
        make_problem, parameters, observable, t: as in `gradient`.
        precision, confidence, shots, kernel, evolution, sampling: as in `plan`.
        pairs, rescale, scalable, max_circuits, mitigate, zne, mitigate_readout: as in `plan`.
        max_shots, max_gates, max_bytes: as in `plan`.
        device, checkpoint, executor, progress, method, noise, resume: as in `run`. They are
            taken so that one call serves both functions, and the device is checked.
        seed: fixes which circuits are drawn, and the shots of a simulator that is given by name.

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
    options, settings = options_from(locals()), settings_from(locals())
    require_differentiable(options)
    model = Model(make_problem, parameters, checked_time(t))
    asked = _posed(model, range(model.values.size), observable, options)
    if isinstance(asked, NormalisedGradient):
        plans = asked.plans(seed)
    else:
        plans = plans_for(asked, [model.t], options, seed)
    if device is not None:
        settings.backend_for([plan.job for plan in plans])
    return plans


def require_differentiable(options: Options) -> None:
    """Refuse options that a gradient cannot use."""
    if options.pairs == "all":
        raise InputError(
            "pairs='all' has no meaning for a gradient, which applies the rule only once. Leave "
            "pairs out."
        )
    evolution = options.evolution
    if isinstance(evolution, Dyson) or (
        isinstance(evolution, Trotter)
        and (evolution.steps == "calibrate" or evolution.extrapolate or evolution.shared is False)
    ):
        raise InputError(
            f"evolution is {evolution!r}, but a gradient takes shared steps, with no calibration "
            "or extrapolation. Give hl.Trotter(), hl.Trotter(steps) or hl.DenseUnitary()."
        )


def gradient_of(
    model: Model, chosen: Iterable[int], observable: Any, options: Options, settings: Settings
) -> Gradient:
    """Estimate the derivatives by the `chosen` ones of the model's parameters."""
    asked, t = _posed(model, chosen, observable, options), model.t
    if isinstance(asked, NormalisedGradient):
        return Gradient(*asked.run(settings))
    return Gradient([by_time[0][0] for by_time in answer(asked, [t], options, settings)])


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
