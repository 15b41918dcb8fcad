"""Which schemes to try, and with which shares of the error budget."""

from collections.abc import Callable, Iterator
from functools import partial

from hybrid_lchs.errors import UnreachableError
from hybrid_lchs.planning.budget import Shares, Task
from hybrid_lchs.planning.evolutions.evolution import Trotter
from hybrid_lchs.planning.evolutions.stepping import PerNodeSteps, Scheme, SharedSteps
from hybrid_lchs.planning.expansion import Expansion

SchemeMaker = Callable[[Task, Shares], Scheme]


def trotter_schemes(task: Task, trotter: Trotter) -> Iterator[SchemeMaker]:
    """Per-node steps can win only where splitting widens the window."""
    if trotter.shared is False or (trotter.shared is None and _splitting_widens(task)):
        yield partial(PerNodeSteps, steps=trotter.steps)
    if trotter.shared is not False:
        yield partial(SharedSteps, steps=trotter.steps)


def expand(task: Task, scheme: SchemeMaker) -> Expansion:
    """Give the rule a larger share if its kernel cannot reach the usual one."""
    for shares in task.shares[:-1]:
        try:
            return scheme(task, shares).expand()
        except UnreachableError:
            continue
    return scheme(task, task.shares[-1]).expand()


def _splitting_widens(task: Task) -> bool:
    a, b = task.dynamics.spectrum.window(0, task.t)
    low, high = task.dynamics.product_spectrum.window(0, task.t)
    return low < a - 0.02 or high - low > 1.5 * (b - a) + 0.02
