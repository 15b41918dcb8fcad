"""What every way to apply rules gives the planner, and the making of those rules."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from hybrid_lchs.circuits.evolution.propagators import Propagator
from hybrid_lchs.circuits.terms import Terms
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.common.log import logged
from hybrid_lchs.kernels.economical import require_few_nodes
from hybrid_lchs.kernels.rule import Kernel, Rule, moved, require_possible
from hybrid_lchs.planning.budget import Budget, Shares, StepCost
from hybrid_lchs.problem.fitted import growth

NO_RULE = Rule([0.0], [1.0], (0.0, 0.0))
"""Stands in where u is zero."""


class NodeSet(NamedTuple):
    """The evolutions of one origin at the nodes of one rule.

    An error ε in the evolution at node j moves a column by at most ε · exposure[j] · ‖O‖.
    """

    start: float
    nodes: Array
    exposure: Array


class DiscreteSum(ABC):
    """A sum whose rules are chosen, and whose steps are still open.

    Attributes:
        rule: a rule for u(t) itself, from the earliest origin.
        bias: how far the rules' errors move each column.
        state_error: how far they move u, if the terms stand for a u at all.
    """

    rule: Rule
    node_sets: Sequence[NodeSet]
    bias: Array
    state_error: float
    other_biases: Mapping[str, Array] = MappingProxyType({})

    @abstractmethod
    def terms(self, steps: Sequence[Array]) -> Terms:
        """The terms, given the steps at each node of each family."""


class Summation(ABC):
    """One way to write a budget's question as terms."""

    pieces = 1
    """Into how many pieces an insertion cuts an evolution."""

    def __init__(self, budget: Budget) -> None:
        self.budget = budget

    @property
    def starts_together(self) -> bool:
        """Whether both branches of every term start at one time, so that H needs no control."""
        return len(self.budget.start_times) <= 1

    @abstractmethod
    def shares(self, steps: StepCost, windows: Sequence[Window]) -> Sequence[Shares]:
        """The splits of the budget to try in turn, until the kernel reaches its share."""

    @abstractmethod
    def demand(self, windows: Sequence[Window], shares: Shares) -> tuple[float, float]:
        """The width and the relative tolerance of the hardest rule, given each origin's window."""

    @abstractmethod
    def with_rules(self, windows: Sequence[Window], shares: Shares) -> DiscreteSum: ...

    @abstractmethod
    def restored(self, record: Mapping[str, Any]) -> Terms:
        """The terms that gave this record."""

    def adapted(self, propagator: Propagator, steps: int) -> Propagator:
        """The propagator in the form that is cheapest for these terms."""
        return propagator

    def require_possible(self, windows: Sequence[Window], shares: Shares) -> None:
        """Refuse at once what no rule could serve."""
        self.budget.require_shots(self.budget.reach(windows))
        if windows and not isinstance(self.budget.options.kernel, Rule):
            width, relative = self.demand(windows, shares)
            require_possible(width, relative)
            if self.budget.options.kernel is None:
                require_few_nodes(width, relative)
                if self.budget.options.shots is None:
                    self.budget.require_circuits(self._least_circuits(windows, relative))

    @abstractmethod
    def _least_circuits(self, windows: Sequence[Window], relative: float) -> float:
        """About the fewest terms that any rules of this tolerance would give."""

    def _rule(self, default: Kernel, window: Window, relative: float) -> Rule:
        """The user's kernel or else `default`, at a tolerance `relative` to exp(−a)."""
        kernel, (a, b) = self.budget.options.kernel or default, window
        if isinstance(kernel, Rule):
            # A user's rule may be far better on this window than on the one it was given with.
            shifted = moved(kernel, window)
            here = Rule(shifted.nodes, shifted.weights, window)
            return min(shifted, here, key=lambda rule: rule.error_bound)
        if self.budget.recurring and relative:
            relative = 2 ** (math.floor(2 * math.log2(relative)) / 2)
            b = a + rounded_width(b - a)
        with logged(f"Making a rule on a window of width {b - a:.3g}", logging.DEBUG):
            return kernel.rule((a, b), max(relative * growth(a), 1e-300))


def rounded_width(width: float) -> float:
    """The next of three widths an octave, which costs at most a quarter more nodes."""
    return 2 ** (math.ceil(3 * math.log2(width) - 1e-9) / 3) if width > 0 else 0.0
