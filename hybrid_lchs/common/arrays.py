"""Array types and helpers that every stage shares."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Array: TypeAlias = NDArray[Any]
Window: TypeAlias = tuple[float, float]

EPSILON = float(np.finfo(float).eps)


def frozen(values: Array) -> Array:
    """Return a read-only copy, so that later edits cannot undo a check or a certificate."""
    copy = np.array(values)
    copy.flags.writeable = False
    return copy


def row_norms(table: Array) -> Array:
    """2-norms that neither overflow nor underflow, as their squares might."""
    return np.hypot.reduce(np.abs(table), axis=1)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread: on small matrices, waking more costs more than the work."""
    return _blas().limit(limits=1, user_api="blas")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()
