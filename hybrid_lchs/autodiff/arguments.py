"""The arguments of one call to a differentiable function, and the model that they stand for."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.libraries import AUTOGRAD, JAX, TORCH, is_instance, tracer_of, tracer_within
from hybrid_lchs.problem.parameters import Model, complex_error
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
    """Return a list that holds traced numbers as one traced array, and anything else unchanged.

    A traced number of a complex type is refused, whatever its value, since the derivative would
    lack the imaginary direction.
    """
    if isinstance(argument, np.ndarray) and argument.dtype == object:
        argument = argument.tolist()
    if tracer_of(argument) and _is_complex(argument):
        raise complex_error("A parameter")
    if not (isinstance(argument, list | tuple) and tracer_within(argument)):
        return argument
    entries = list(map(stacked, argument))
    if one_library(entries) == TORCH:
        return _stacked_tensors(entries)
    return qml.math.stack([each if tracer_of(each) else _real_array(each) for each in entries])


def promoted_type(tensors: Sequence[Any]) -> Any:
    """Return PyTorch's least real type that holds all these tensors, or float64 for integers."""
    import torch

    kinds = [each.dtype for each in tensors if each.is_floating_point()]
    return reduce(torch.promote_types, kinds or [torch.float64])


def as_array(tensor: Any) -> Array:
    """Return a copy of a PyTorch tensor in double precision, and refuse an imaginary part."""
    return _real_array(np.reshape(tensor.tolist(), tensor.shape))


def _stacked_tensors(entries: Sequence[Any]) -> Any:
    """Stack tensors and plain numbers. PennyLane would round Python's floats to float32 first."""
    import torch

    tensors = [each for each in entries if library_of(each)]
    kind, device = promoted_type(tensors), tensors[0].device
    if plain := [each for each in entries if not library_of(each)]:
        is_double = any(getattr(each, "dtype", None) == np.float64 for each in plain)
        kind = torch.promote_types(kind, torch.float64 if is_double else torch.float32)

    def converted(entry: Any) -> Any:
        if tracer_of(entry):
            return entry.to(device, kind)
        numbers = as_array(entry) if library_of(entry) else _real_array(entry)
        return torch.tensor(numbers, dtype=kind, device=device)

    return torch.stack(list(map(converted, entries)))


def _is_complex(traced: Any) -> bool:
    return "complex" in str(traced.dtype)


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
        raise complex_error("A parameter")
    return np.array(values.real, dtype=float)
