"""The published scheme: u(t) is a sum of branches, and each pair of them is one term."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_lchs.circuits.propagators import Side
from hybrid_lchs.circuits.terms import AllPairs, Branch
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.kernels.economical import least_nodes
from hybrid_lchs.kernels.optimized import Optimized
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.budget import Budget, Shares, StepCost
from hybrid_lchs.planning.sums.summation import (
    NO_RULE,
    DiscreteSum,
    NodeSet,
    Summation,
)

# Gates grow as share^(−1/2) and shots as (1 − share)^(−2), so steps take a fifth of what is left.
# Nodes grow only as a logarithm. The later entries serve a kernel that cannot reach the first.
_WITH_SHOTS = (Shares(0.1, 0.18), Shares(0.5, 0.1), Shares(0.8, 0.04))
_WITHOUT_SHOTS = (Shares(0.3, 0.55), Shares(0.75, 0.1))


class AllPairsSum(Summation):
    """The sum Σ c̄_j c_j' ⟨u₀|U(k_j)† O U(k_j')|u₀⟩ over all pairs of nodes."""

    def shares(self, steps: StepCost, windows: Sequence[Window]) -> Sequence[Shares]:
        if self.budget.options.shots is not None:
            # Classical steps are cheap, so they leave most of their share to sampling.
            divisor = 1 if steps.exponent else 8
            return [Shares(rule, evolution / divisor) for rule, evolution, _ in _WITH_SHOTS]
        if steps.exponent or not self.budget.fitted.generator.is_constant:
            return _WITHOUT_SHOTS
        return [Shares(max(rule, 0.6), 0.1) for rule, *_ in _WITHOUT_SHOTS]

    def demand(self, windows: Sequence[Window], shares: Shares) -> tuple[float, float]:
        relative = self.budget.state_error(shares.rule) / (self.budget.reach(windows) or 1.0)
        return max((b - a for a, b in windows), default=0.0), min(relative, 1.0)

    def with_rules(self, windows: Sequence[Window], shares: Shares) -> DiscreteSum:
        _, relative = self.demand(windows, shares)
        # Without shots ‖c‖₁ costs nothing, and at tight tolerances a large one saves most nodes.
        kernel = Optimized(3.0 if self.budget.options.shots is None and relative < 1e-6 else 1.2)
        return _Branches(self.budget, [self._rule(kernel, each, relative) for each in windows])

    def _least_circuits(self, windows: Sequence[Window], relative: float) -> float:
        branches = sum(least_nodes(b - a, relative) for a, b in windows)
        return 0.0 if self.budget.sums_states else branches**2 / 2

    def restored(self, record: Mapping[str, Any]) -> AllPairs:
        rows, t = record["branches"], self.budget.t
        states = self.budget.states_at([row[3] for row in rows])
        return AllPairs(
            [
                Branch(complex(real, imaginary), states[start], Side(node, start, t), steps)
                for real, imaginary, node, start, steps in rows
            ]
        )


class _Branches(DiscreteSum):
    """The branches of u(t), from one rule for each start time."""

    def __init__(self, budget: Budget, rules: Sequence[Rule]) -> None:
        self._t, self._pairs = budget.t, list(zip(budget.start_times, rules, strict=True))
        self.rule = rules[0] if rules else NO_RULE
        self.state_error = sum(abs(start.weight) * rule.error_bound for start, rule in self._pairs)
        self.bias = budget.bias(self.state_error, budget.source_error + budget.fit_error)
        # A branch meets every branch, once on the left and once on the right.
        partners = 2 * sum(abs(start.weight) * rule.l1_norm for start, rule in self._pairs)
        self.node_sets = [
            NodeSet(start.time, rule.nodes, partners * abs(start.weight) * np.abs(rule.weights))
            for start, rule in self._pairs
        ]

    def terms(self, steps: Sequence[Array]) -> AllPairs:
        branches = [
            Branch(start.weight * weight, start.state, Side(node, start.time, self._t), count)
            for (start, rule), counts in zip(self._pairs, steps, strict=True)
            for node, weight, count in zip(
                rule.nodes.tolist(), rule.weights.tolist(), counts.tolist(), strict=True
            )
        ]
        return AllPairs([branch for branch in branches if branch.weight])
