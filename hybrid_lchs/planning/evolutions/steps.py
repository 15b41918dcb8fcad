"""The search for the fewest steps that will do."""

import math
from collections.abc import Callable
from functools import cache

from hybrid_lchs.kernels.search import fewest

MOST_STEPS = 10**15
CAUTIOUS_LEAP = 4
"""For errors that need not fall as the square of the steps while those are few."""


def fewest_steps(
    excess: Callable[[int], float], leap: float = math.inf, most: int = MOST_STEPS
) -> int:
    """The fewest steps at which `excess`, an error over its allowance, is at most 1.

    No trial is more than `leap` times the last, or more than `most`. If `most` are too few, the
    result is extrapolated from them, since the error falls as the square of the steps.
    """
    excess = cache(excess)
    steps = 1
    while not excess(steps) <= 1:
        shortfall = math.sqrt(excess(steps)) if excess(steps) < math.inf else MOST_STEPS
        if steps >= most:
            return math.ceil(steps * shortfall)
        # The floor of 2% ends the search even where the error falls more slowly.
        steps = min(math.ceil(steps * max(min(shortfall, leap), 1.02)), most)
    return fewest(lambda count: count if excess(count) <= 1 else None, steps, steps) or steps
