"""Recognises what comes from other libraries: their objects, traced numbers and errors.

No optional library is imported here. If one of its objects exists, it is loaded already. A number
is *traced* while autograd, JAX or PyTorch records what is done with it, to differentiate or
compile.
"""

import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Number
from types import FrameType
from typing import Any

AUTOGRAD, JAX, TORCH = "autograd", "JAX", "PyTorch"

IS_DIFFERENTIATING = ContextVar("is_differentiating", default=False)
"""Whether the result of the present work goes back to an autodiff library."""


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """Return whether `value` is of one of a module's classes. If so, that module is loaded."""
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, kind, ())) for kind in classes)


def arose_in_this_package(error: BaseException) -> bool:
    """Return whether the innermost line of an error's traceback is ours.

    That tells a bug of ours from a failure within a library or a user's function that we called.
    """
    return modules_passed(error)[-1].startswith("hybrid_lchs.")


def modules_passed(error: BaseException) -> list[str]:
    """Return the module of each frame in an error's traceback, with the innermost last.

    Code that only borrows a module's names, as an example in a docstring does, gets an empty name.
    """
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return [
        str(frame.f_globals.get("__name__")) if _is_in_its_module(frame) else "" for frame in frames
    ]


def _is_in_its_module(frame: FrameType) -> bool:
    return frame.f_code.co_filename == frame.f_globals.get("__file__")


@contextmanager
def differentiating() -> Iterator[None]:
    """Mark work whose gradient would be wrong if a traced number were taken for a constant."""
    token = IS_DIFFERENTIATING.set(True)
    try:
        yield
    finally:
        IS_DIFFERENTIATING.reset(token)


def tracer_of(value: Any) -> str | None:
    """Name the library that is tracing this number or array, or return None.

    An array of `pennylane.numpy` is traced only within `qml.grad`, whatever its `requires_grad`.
    """
    if is_instance(value, "autograd.tracer", "Box"):
        return AUTOGRAD
    if is_instance(value, "jax.core", "Tracer"):
        return JAX
    if is_instance(value, "torch", "Tensor"):
        torch = sys.modules["torch"]
        is_dual = torch.autograd.forward_ad.unpack_dual(value).tangent is not None
        return TORCH if is_dual or (value.requires_grad and torch.is_grad_enabled()) else None
    return None


def tracer_within(value: Any, depth: int = 3) -> str | None:
    """Name a library that is tracing `value`, or an entry of it if that is a nested list."""
    # The command line's help loads this module, and must not wait for NumPy.
    if is_instance(value, "numpy", "ndarray") and value.dtype == object:
        value = value.ravel().tolist()
    if not isinstance(value, list | tuple):
        return tracer_of(value)
    if not depth or all(issubclass(kind, Number) for kind in set(map(type, value))):
        return None
    return next(filter(None, (tracer_within(entry, depth - 1) for entry in value)), None)
