"""Array types and helpers that every stage shares."""

import math
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array: TypeAlias = NDArray[Any]
Window: TypeAlias = tuple[float, float]

EPSILON = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
"""The smallest float that has all its digits."""


def frozen(values: Array) -> Array:
    """Return a read-only copy, so that later edits cannot undo a check or a certificate."""
    copy = np.array(values)
    copy.flags.writeable = False
    return copy


def row_norms(table: Array) -> Array:
    """Return the 2-norm of each row, without squares that could overflow or underflow."""
    return np.hypot.reduce(np.abs(table), axis=1)


def binary_exponent(values: Any) -> int:
    """Return the e for which the largest real or imaginary part, divided by 2^e, lies in [½, 1).

    It is 0 if `values` is empty or all zero.
    """
    parts = np.real(values), np.imag(values)
    return math.frexp(max(float(np.abs(part).max(initial=0)) for part in parts))[1]


def times_power_of_two(values: Any, exponent: int) -> Any:
    """Return values × 2^exponent. It is exact if it fits a float, even if 2^exponent does not."""
    with np.errstate(over="ignore"):
        if not np.iscomplexobj(values):
            return np.ldexp(values, exponent)
        parts = np.array(values, dtype=complex).view(float)
        return np.ldexp(parts, exponent).view(complex)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread, since on small matrices more threads cost more than they save."""
    return _blas().limit(limits=1, user_api="blas")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
