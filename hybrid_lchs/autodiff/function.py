"""`differentiable`: an estimate as a function of the problem's parameters."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from hybrid_lchs.arguments import Keywords, options_from, settings_from, with_options
from hybrid_lchs.autodiff.arguments import library_of, model_at, one_library, positions, stacked
from hybrid_lchs.autodiff.rules import by_autograd, by_jax, by_torch
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.copies import private_copy
from hybrid_lchs.common.errors import InputError, LimitError, checked_time, require_untraced
from hybrid_lchs.common.libraries import AUTOGRAD, JAX, TORCH, differentiating, tracer_of
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.gradients import gradient_of, require_differentiable
from hybrid_lchs.planning.options import Options
from hybrid_lchs.problem.parameters import Model, require_callable
from hybrid_lchs.problem.problem import Problem
from hybrid_lchs.questions.posing import pose_one
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.tables import Gradient
from hybrid_lchs.running.strategies import estimate_of

_RULES = {AUTOGRAD: by_autograd, JAX: by_jax, TORCH: by_torch}


class Differentiable:
    """An estimate as a function of parameters, as `hybrid_lchs.differentiable` returns it.

    Call it with the parameters: one array, or several numbers and arrays of any shape.

    Attributes:
        shots: all that its values and gradients have spent so far.
        last_estimate: the `Estimate` behind the latest value, with its interval, or None.
        last_gradient: the latest `Gradient`, by the parameters that were differentiated, or None.

    Example:
        >>> f = differentiable(lambda rate: Problem([[rate]], [1.0]), [[1.0]], t=1.0, seed=0)
        >>> float(f(0.5).round(2)), f.shots == f.last_estimate.shots
        (0.37, True)
    """

    def __init__(
        self,
        make_problem: Callable[..., Problem],
        observable: Any,
        t: float,
        options: Options,
        slope_options: Options,
        settings: Settings,
    ) -> None:
        self._make_problem, self._observable, self._t = make_problem, private_copy(observable), t
        self._options, self._settings, self._runs = options, settings, 0
        self._slope_options = slope_options
        self.shots = 0
        self.last_estimate: Estimate | None = None
        self.last_gradient: Gradient | None = None

    def __call__(self, *parameters: Any) -> Any:
        """Estimate the answer at these parameters, as a scalar of the library that they are from.

        Raises:
            InputError: if the parameters are not real numbers, or `estimate` refuses the problem.
        """
        arguments = list(map(stacked, parameters))
        library = one_library(arguments)
        own = [n for n, argument in enumerate(arguments) if library_of(argument)]
        # A derivative, or a compiled value, runs later, when a loop may have moved a closure on.
        is_traced = any(map(tracer_of, arguments))
        make_problem = private_copy(self._make_problem) if is_traced else self._make_problem
        call = _Call(self, partial(model_at, make_problem, t=self._t), arguments, own)
        return _RULES[library](call, [arguments[n] for n in own])

    def __repr__(self) -> str:
        return f"Differentiable(t={self._t:g}, shots={self.shots:,})"

    def value_of(self, model: Model) -> float:
        question = pose_one(self._observable, model.middle, self._t)
        with self._next_run(self._options) as run:
            found = self.last_estimate = estimate_of(question, self._t, *run)
        self._account(found.shots, found.value, found.meets_precision, "last_estimate")
        return found.value

    def slopes_of(self, model: Model, chosen: Sequence[int]) -> Array:
        with self._next_run(self._slope_options) as run:
            found = self.last_gradient = gradient_of(model, chosen, self._observable, *run)
        self._account(found.shots, found.values, found.meets_precision, "last_gradient")
        return found.values

    @contextmanager
    def _next_run(self, options: Options) -> Iterator[tuple[Options, Settings]]:
        """Give the next run a seed that no other has, and count its shots even if it fails."""
        self._runs, seed = self._runs + 1, self._settings.seed
        if seed is not None:
            seed = int(np.random.SeedSequence(seed, spawn_key=(self._runs,)).generate_state(1)[0])
        try:
            yield replace(options, seed=seed), replace(self._settings, seed=seed)
        except BaseException as error:
            paid = getattr(error, "tally", [])
            self.shots += sum(each.shots for each in (paid if isinstance(paid, list) else [paid]))
            raise

    def _account(self, shots: int | None, values: Any, meets_precision: bool, holder: str) -> None:
        """Count a run's shots, and speak up for its notes, since the caller gets a bare number."""
        self.shots += shots or 0
        if np.isnan(values).any():
            raise LimitError(
                "‖u‖² cannot be told from 0 at these parameters, so the ratio has no value. Give "
                f"more shots, or shorten t. The run is kept as .{holder}."
            )
        if not meets_precision and not isinstance(self._options.shots, int):
            warnings.warn(
                f"A run of hl.differentiable missed its precision. Print its .{holder} to see why.",
                stacklevel=2,
            )


class _Call:
    """One call, as a function of the arguments at the places `own`. The others are constants."""

    def __init__(
        self,
        function: Differentiable,
        model: Callable[[Sequence[Any]], Model],
        arguments: Sequence[Any],
        own: list[int],
    ) -> None:
        self._function, self._model, self._own = function, model, own
        self._of_value: Model | None = None
        # A derivative may be asked for later, when the user has changed an array in place.
        self._fixed = [None if n in own else deepcopy(each) for n, each in enumerate(arguments)]

    @differentiating()
    def value(self, arguments: Sequence[Array]) -> float:
        self._of_value = self._model(self._all(arguments))
        return self._function.value_of(self._of_value)

    @differentiating()
    def slopes(self, arguments: Sequence[Array], wanted: Sequence[int]) -> list[Array]:
        every = self._all(arguments)
        model = self._model(every)
        if self._of_value is not None and model.differs_from(self._of_value):
            raise InputError(
                "make_problem now gives another problem than it did for the value, so it is random "
                "or reads something that has changed. Pass that to it as an argument."
            )
        places = positions([np.shape(each) for each in every])
        places = [places[self._own[n]] for n in wanted]
        chosen = [number for each in places for number in each.ravel().tolist()]
        values = self._function.slopes_of(model, chosen) if chosen else np.zeros(0)
        return [values[each] for each in positions([each.shape for each in places])]

    def _all(self, arguments: Sequence[Array]) -> list[Any]:
        given = dict(zip(self._own, arguments, strict=True))
        return [given.get(n, fixed) for n, fixed in enumerate(self._fixed)]


@with_options(Options, Settings, in_order="precision seed", without=("checkpoint", "resume"))
def differentiable(
    make_problem: Callable[..., Problem],
    observable: Any,
    t: float = 1.0,
    *ordered: Any,
    **named: Unpack[Keywords],
) -> Differentiable:
    """Return the estimate as a function of the parameters, which autodiff can differentiate.

    `qml.grad`, PennyLane's optimisers, JAX and PyTorch can use it inside any larger cost. Each
    value is one `estimate`. A first derivative is one `gradient`, which runs only when it is asked
    for, and only for the arguments that are being differentiated. Each limit applies to each run.

    Args:
        make_problem: takes the parameters as plain NumPy numbers, and returns a `Problem` or a
            `Lindblad`. They may enter L, H, the jumps and the initial state, but not the source.
        observable: an observable, a `Linear` or a `Normalized`.
        t: the time.
        precision: the half-width of each value, and of each derivative. A pair gives one for the
            values and another for the derivatives.
        seed: fixes the whole sequence of runs. Each still has shots of its own.

    Returns:
        The function. Its `shots` counts all that it has spent.

    Raises:
        InputError: if an argument is wrong, or is one that `gradient` does not take.

    Example:
        >>> import pennylane as qml
        >>> f = differentiable(lambda rate: Problem([[rate]], [1.0]), [[1.0]], t=1.0, seed=0)
        >>> cost = qml.grad(lambda rate: (f(rate) - 0.25) ** 2)
        >>> float(cost(qml.numpy.array(0.5)).round(2))
        -0.17
    """
    given: Any = named.get("precision", Options.precision)
    pair = list(given) if isinstance(given, tuple | list) else [given] * 2
    if len(pair) != 2:
        raise InputError(
            f"precision is {given!r}; give one number, or two: for values and for derivatives."
        )
    options, slope_options = (options_from({**named, "precision": each}) for each in pair)
    settings = settings_from(named)
    require_differentiable(options)
    require_callable(make_problem)
    require_untraced("t", t)
    return Differentiable(
        make_problem, observable, checked_time(t), options, slope_options, settings
    )
