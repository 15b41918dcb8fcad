"""The interface between the planner and each kind of sum, and the construction of rules."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

from hybrid_lchs.circuits.propagators import Propagator
from hybrid_lchs.circuits.splitting import Splitting
from hybrid_lchs.circuits.terms import Terms
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.common.log import logged
from hybrid_lchs.kernels.economical import require_few_nodes
from hybrid_lchs.kernels.rule import Kernel, Rule, moved, require_possible
from hybrid_lchs.planning.budget import Budget, Shares, StepCost
from hybrid_lchs.problem.fitted import growth

NO_RULE = Rule([0.0], [1.0], (0.0, 0.0))
"""The placeholder rule for a u that is zero."""


class NodeSet(NamedTuple):
    """The nodes of one rule, for the evolutions from one start time.

    An error ε in the evolution at node j moves the mean of O by at most ε · exposure[j] · ‖O‖.
    """

    start: float
    nodes: Array
    exposure: Array


class DiscreteSum(ABC):
    """A sum whose nodes and weights are chosen, but not yet its numbers of steps.

    Attributes:
        rule: a rule for u(t) itself, from the earliest start time.
        bias: how far the rules' errors move the mean of each measured operator.
        state_error: how far they move u, if the terms stand for a u at all.
    """

    rule: Rule
    node_sets: Sequence[NodeSet]
    bias: Array
    state_error: float
    other_biases: Mapping[str, Array] = MappingProxyType({})

    @abstractmethod
    def terms(self, steps: Sequence[Array]) -> Terms:
        """Return the terms, given the number of steps at each node of each node set."""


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

    @property
    def is_selected(self) -> bool:
        """Whether the ancilla must steer the evolution, to select between its two branches."""
        generator = self.budget.fitted.generator
        has_loss = (generator.dissipative & ~generator.words.is_identity).any()
        return bool(has_loss) or not self.starts_together

    @property
    def has_light_cone(self) -> bool:
        """Whether every term is a mirrored overlap of u₀, of observables that keep their words."""
        return False

    def group_cnots(self, splitting: Splitting) -> Array | None:
        """Return the CNOTs of each group in this sum's circuits, or None if they cannot use it."""
        return splitting.cnots(1 + self.is_selected, self.starts_together)

    @abstractmethod
    def shares(self, steps: StepCost, windows: Sequence[Window]) -> Sequence[Shares]:
        """Return the splits of the precision to try in turn, until the kernel meets its share."""

    @abstractmethod
    def demand(self, windows: Sequence[Window], shares: Shares) -> tuple[float, float]:
        """Return the width and relative tolerance of the hardest rule that the sum needs.

        `windows` holds the window of each start time.
        """

    @abstractmethod
    def with_rules(self, windows: Sequence[Window], shares: Shares) -> DiscreteSum:
        """Make rules for these windows, within their share of the precision, and return the sum."""

    @abstractmethod
    def restored(self, record: Mapping[str, Any]) -> Terms:
        """Rebuild the terms from a stored record."""

    def adapted(self, propagator: Propagator, steps: int) -> Propagator:
        """Return the propagator in the form that is cheapest for these terms."""
        return propagator

    def require_possible(self, windows: Sequence[Window], shares: Shares) -> None:
        """Refuse a request that no rule could meet, before any time is spent on making one."""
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
        """Return about the fewest terms that any rules of this tolerance would give."""

    def _rule(self, default: Kernel, window: Window, relative: float) -> Rule:
        """Return a rule for `window` = [a, b], from the user's kernel or else from `default`.

        Its tolerance is `relative` times exp(−a). Where rules recur, the tolerance is rounded down
        and the width up, so that one rule serves many windows.
        """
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
    """Round a width up to a power of ∛2, which costs at most about a quarter more nodes."""
    return 2 ** (math.ceil(3 * math.log2(width) - 1e-9) / 3) if width > 0 else 0.0
