"""The search for the fewest steps that will do, and the error where nodes differ in steps."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.kernels.search import fewest
from hybrid_lchs.planning.sums.summation import NodeSet

MOST_STEPS = 10**15
CAUTIOUS_LEAP = 4
"""The most by which a trial multiplies the steps, if the error may not yet fall as 1/steps²."""


def fewest_steps(
    excess: Callable[[int], float], leap: float = math.inf, most: int = MOST_STEPS, order: int = 2
) -> int:
    """Return the fewest steps at which `excess`, an error over its allowance, is at most 1.

    No trial is more than `leap` times the last, or more than `most`. If `most` are too few, the
    result is extrapolated from them, since the error falls as the power `order` of the steps.
    """
    excess = cache(excess)
    steps = 1
    while not excess(steps) <= 1:
        shortfall = excess(steps) ** (1 / order) if excess(steps) < math.inf else MOST_STEPS
        if steps >= most:
            return math.ceil(steps * shortfall)
        # The floor of 2% ends the search even where the error falls more slowly.
        steps = min(math.ceil(steps * max(min(shortfall, leap), 1.02)), most)
    return fewest(lambda count: count if excess(count) <= 1 else None, steps, steps) or steps


def best_cap(fractions: Array, errors: Array, weights: Array, order: int) -> float:
    """Return the cap on the nodes' `fractions` of the steps that makes mean × most steps least.

    Node j errs by errors[j]/steps^order. Under a cap, all nodes need more steps for the same
    weighted error, but the deepest circuit needs fewer.
    """

    def cost(cap: float) -> float:
        capped = np.minimum(fractions, cap)
        scale = (weights @ (errors / capped**order)) ** (1 / order)
        return float(scale * (weights @ capped) * scale * cap)

    return min(np.unique(fractions).tolist(), key=cost)


def exposed_error(
    node_sets: Sequence[NodeSet],
    counts: Sequence[Array],
    bound: Callable[[Array, float, int], Array],
    falls: bool,
) -> float:
    """Return Σ exposure × error over all nodes, which bounds the bias of a mean of unit norm.

    `bound(nodes, start, steps)` gives the error of the evolution at those nodes.

    A circuit takes the most steps that any of its branches asks for. Unless the error `falls` with
    the steps, a node is therefore charged the worst of all the `counts` from its own upward. A
    function of time is such a case, since its jump may lie between two steps or inside one.
    """
    in_use = np.unique(np.concatenate([np.zeros(0, dtype=np.int64), *counts]))
    total = 0.0
    for (start, nodes, exposure), own in zip(node_sets, counts, strict=True):
        worst = np.zeros(len(nodes))
        for count in (np.unique(own) if falls else in_use).tolist():
            if (runs := own == count if falls else own <= count).any():
                worst[runs] = np.maximum(worst[runs], bound(nodes[runs], start, count))
        total += float(exposure @ worst)
    return total


def error_in_state(exposed: float, total_weight: float) -> float:
    """Convert the result of `exposed_error` to an error in u, for a sum over all pairs.

    Each branch is paired with all branches, on the left and on the right. So its exposure is
    2√total_weight times its own weight, and that factor is divided out.
    """
    return exposed / (2 * math.sqrt(total_weight) or 1.0)
