"""Recognises numbers that autograd, JAX or PyTorch is tracing."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Number
from typing import Any

from hybrid_lchs.common.libraries import is_instance

AUTOGRAD, JAX, TORCH = "autograd", "JAX", "PyTorch"

IS_DIFFERENTIATING = ContextVar("is_differentiating", default=False)
"""Whether the result of the present work goes back to an autodiff library."""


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
