"""The arguments of one call to a differentiable function, and the model that they stand for."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.libraries import is_instance
from hybrid_lchs.common.traces import AUTOGRAD, JAX, TORCH, tracer_of, tracer_within
from hybrid_lchs.problem.parameters import Model
from hybrid_lchs.problem.problem import Problem
from hybrid_lchs.problem.values import numeric_array, require_finite


def library_of(argument: Any) -> str | None:
    """Name the library whose array this is, or None if it is a plain number or array."""
    if is_instance(argument, "torch", "Tensor"):
        return TORCH
    return JAX if is_instance(argument, "jax", "Array") else tracer_of(argument)


def one_library(arguments: Sequence[Any]) -> str:
    """Name the library that is to get the result, or refuse a mix of two."""
    libraries = sorted(set(filter(None, map(library_of, arguments))))
    if len(libraries) > 1:
        raise InputError(
            f"The parameters mix arrays of {' and '.join(libraries)}. Use one of those, beside any "
            "plain numbers."
        )
    return libraries[0] if libraries else AUTOGRAD


def stacked(argument: Any) -> Any:
    """Return a list that holds traced numbers as one traced array, and anything else unchanged."""
    if isinstance(argument, np.ndarray) and argument.dtype == object:
        argument = argument.tolist()
    if not (isinstance(argument, list | tuple) and tracer_within(argument)):
        return argument
    return qml.math.stack([stacked(entry) for entry in argument])


def model_at(make_problem: Callable[..., Problem], arguments: Sequence[Any], t: float) -> Model:
    """Return the model whose parameters are all the arguments' numbers, one after another.

    One flat argument is passed on as `hybrid_lchs.gradient` would. Any others keep their shapes.
    """
    arrays = list(map(_real_array, arguments))
    if len(arrays) == 1 and arrays[0].ndim <= 1:
        return Model(make_problem, arrays[0], t)
    in_shapes = partial(_in_shapes, make_problem, [each.shape for each in arrays])
    return Model(
        in_shapes, np.concatenate([np.zeros(0), *map(np.ravel, arrays)]), t, is_array_known=True
    )


def positions(shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Return where each argument's numbers are among all parameters, in that argument's shape."""
    sizes = [int(np.prod(shape)) for shape in shapes]
    starts = np.cumsum([0, *sizes]).tolist()
    return [starts[n] + np.arange(sizes[n]).reshape(shape) for n, shape in enumerate(shapes)]


def _in_shapes(
    make_problem: Callable[..., Problem], shapes: Sequence[tuple[int, ...]], values: Array
) -> Problem:
    return make_problem(*(values[places] for places in positions(shapes)))


def _real_array(argument: Any) -> Array:
    values = numeric_array("A parameter", argument, "real numbers")
    require_finite("A parameter", values)
    if values.imag.any():
        raise InputError("A parameter is complex. Give its real and imaginary parts as two.")
    return np.array(values.real, dtype=float)
