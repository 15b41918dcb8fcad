"""The search for the fewest nodes that every kernel shares."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from hybrid_lchs.common.arrays import Array

T = TypeVar("T")

MOST_NODES = 50_000
"""No kernel makes a rule with more nodes than this."""


def grid(count: int, spacing: float) -> Array:
    """Return `count` equally spaced nodes, symmetric about zero."""
    return (np.arange(count) - (count - 1) / 2) * spacing


def fewest(attempt: Callable[[int], T | None], guess: int, most: int) -> T | None:
    """Return `attempt(count)` for the least count in 1..most at which it is not None.

    Success is taken to be monotone in the count. The search starts at `guess`, doubles its stride
    until it has both a failure and a success, and then bisects. Large counts are found to within
    2%.
    """
    failed, succeeded, best = 0, most + 1, None
    count = min(max(guess, 1), most)
    stride = math.ceil(0.04 * count)
    while succeeded - failed > (1 if best is None else max(1, succeeded // 50)):
        found = attempt(count)
        if found is None:
            failed = count
        else:
            succeeded, best = count, found
        middle = (failed + succeeded) // 2
        if best is None:
            count = min(count + stride, most)
        elif failed == 0:
            count = max(count - stride, middle)
        else:
            count = middle
        stride *= 2
    return best
