"""The sums that apply a rule only once, whose shots therefore grow as ‖c‖₁²."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_lchs.circuits.node_terms import Layout, Nodes, NodeTerms, Operand
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.kernels.economical import Economical, least_nodes
from hybrid_lchs.kernels.rule import Rule, moved
from hybrid_lchs.planning.budget import Budget, Shares, StepCost
from hybrid_lchs.planning.cost import cheapest_shares
from hybrid_lchs.planning.sums.summation import (
    NO_RULE,
    DiscreteSum,
    NodeSet,
    Summation,
    rounded_width,
)
from hybrid_lchs.problem.states import State

# For a kernel that cannot reach the share that would be cheapest.
_FALLBACKS = ((0.1, 0.18), (0.5, 0.1), (0.8, 0.04))
# Simulated shots are nearly free, so a large state counts as this many circuits beside them.
_CIRCUITS_PER_STATE = 10


class OnceSum(Summation):
    """A sum Σ c_j F(k_j) for each of several rows, where F is the overlap of two operands.

    F(k) holds only waves exp(−ikx) with x in the sum of the two operands' windows. So a rule for
    that window gives F(−i), to within its certificate times the bound on |F|.
    """

    mirrored: bool

    @abstractmethod
    def _operands(self, windows: Sequence[Window]) -> tuple[list[Operand], list[float], Array]:
        """Return the operands, the widths of their windows, and each row's pair of indices."""

    def shares(self, steps: StepCost, windows: Sequence[Window]) -> Sequence[Shares]:
        budget, options = self.budget, self.budget.options
        width, relative = self.demand(windows, Shares(1.0, 0.0))
        if options.shots is None:
            # ‖c‖₁ then costs nothing, unless few circuits must stand for all.
            l1 = 1.2 if options.max_circuits else 3.0 if relative < 1e-5 else 2.0
            first = (
                Shares(0.3, 0.55, l1) if steps.exponent else Shares(0.6, 10 * steps.free_share, l1)
            )
            return [first, Shares(0.75, 0.1, l1)]
        pairs = self._operands(windows)[2]
        settings = min(len(candidate.bases) for candidate in budget.candidates)
        settings *= options.provisions.circuits_a_term
        # A row has a circuit for each of ±k, or just one if it is its own mirror image.
        circuits = settings * int(np.sum(2 - self._are_own_mirrors(pairs)))
        circuits *= _CIRCUITS_PER_STATE if budget.pays_for_states else 1
        shots = options.shots if isinstance(options.shots, int) else budget.least_shots(budget.size)
        best = cheapest_shares(shots, circuits, width, relative, steps, budget.one_job)
        later = [Shares(*each, best.l1) for each in _FALLBACKS if each[0] > best.rule]
        return [best, *later]

    def demand(self, windows: Sequence[Window], shares: Shares) -> tuple[float, float]:
        budget = self.budget
        _, widths, pairs = self._operands(windows)
        value_range = budget.question.value_range(budget.reach(windows))
        relative = shares.rule * budget.precision / (value_range or 1e-300)
        return float(np.array(widths)[pairs].sum(axis=1).max(initial=0)), min(relative, 1.0)

    def with_rules(self, windows: Sequence[Window], shares: Shares) -> DiscreteSum:
        operands, widths, pairs = self._operands(windows)
        spans = np.array(widths)[pairs].sum(axis=1).tolist()
        if self.budget.recurring:
            spans = list(map(rounded_width, spans))
        own_mirror = self._are_own_mirrors(pairs).tolist()
        kinds = list(dict.fromkeys(zip(spans, own_mirror, strict=True)))
        # Rules start at the lower edge of the earliest start time's window, as a kernel may care.
        edge, relative = windows[0][0] if windows else 0.0, self.demand(windows, shares)[1]
        kernel = Economical(shares.l1)
        rules = [self._rule(kernel, (edge, edge + span), relative) for span, _ in kinds]
        nodes = [
            _folded(rule) if fold else Nodes(rule.nodes, rule.weights, edge)
            for rule, (_, fold) in zip(rules, kinds, strict=True)
        ]
        number = {kind: index for index, kind in enumerate(kinds)}
        chosen = [number[kind] for kind in zip(spans, own_mirror, strict=True)]
        layout = Layout(
            operands, nodes, np.column_stack([pairs, chosen]).astype(int), self.mirrored
        )
        for_u = moved(rules[0], windows[0]) if rules else NO_RULE
        return _Rows(layout, rules, for_u, self.budget, self._other_biases())

    def restored(self, record: Mapping[str, Any]) -> NodeTerms:
        return NodeTerms.restored(record, self._restored_states(record), self.budget.t)

    def _other_biases(self) -> dict[str, Array]:
        """Return the biases by cause that this sum has beside those of its rules."""
        return {}

    def _restored_states(self, record: Mapping[str, Any]) -> list[State]:
        """Return the state of each recorded operand."""
        starts, bra = [operand[2] for operand in record["legs"]], self.budget.question.bra
        fixed = [] if bra is None else [bra]
        entering = self.budget.states_at(starts[len(fixed) :])
        return [*fixed, *(entering[start] for start in starts[len(fixed) :])]

    def _least_circuits(self, windows: Sequence[Window], relative: float) -> float:
        _, widths, pairs = self._operands(windows)
        # Nodes grow in proportion to the width, and a row that is its own mirror needs half.
        spans = np.array(widths)[pairs].sum(axis=1) / (1 + self._are_own_mirrors(pairs))
        return least_nodes(float(spans.sum()), relative)

    def _are_own_mirrors(self, pairs: Array) -> Array:
        """Return for each row whether F(−k) is the conjugate of F(k)."""
        return np.asarray((pairs[:, 0] == pairs[:, 1]) | self.budget.is_real)

    def _bra_operand(self) -> Operand:
        """Return the operand for the fixed state on the left. It always comes first."""
        bra = self.budget.question.bra
        assert bra is not None
        return Operand(complex(bra.norm), bra, self.budget.t, 0.0)

    def _evolved_operands(self, windows: Sequence[Window]) -> tuple[list[Operand], list[float]]:
        """Return an operand for each start time, and the width of each one's window."""
        pairs = zip(self.budget.start_times, windows, strict=True)
        operands = [
            Operand(complex(each.weight), each.state, each.time, a) for each, (a, _) in pairs
        ]
        return operands, [b - a for a, b in windows]


class LinearSum(OnceSum):
    """The sum Re ⟨v|O|u⟩ ≈ Σ Re c_j ⟨v|O U(k_j)|u₀⟩, with one row for each start time.

    The left operand is always v, which enters at the final time and so never evolves.
    """

    mirrored = False

    @property
    def starts_together(self) -> bool:
        return False

    def _operands(self, windows: Sequence[Window]) -> tuple[list[Operand], list[float], Array]:
        operands, widths = self._evolved_operands(windows)
        pairs = np.column_stack([np.zeros(len(operands), dtype=int), 1 + np.arange(len(operands))])
        return [self._bra_operand(), *operands], [0.0, *widths], pairs


class _Rows(DiscreteSum):
    """The rows of a `OnceSum`, each with one of `rules`. `for_u` is the rule that plans show."""

    def __init__(
        self,
        layout: Layout,
        rules: Sequence[Rule],
        for_u: Rule,
        budget: Budget,
        other_biases: Mapping[str, Array],
    ) -> None:
        self._layout, self._t, self.rule, self.state_error = layout, budget.t, for_u, 0.0
        self.other_biases, norms = other_biases, budget.question.norms
        sizes, rows = layout.row_sizes(), layout.rows
        self.bias = norms * float(sizes @ np.array([r.error_bound for r in rules])[rows[:, 2]])
        # The total size of the rows in which each operand meets each rule, on either side.
        met = np.zeros((len(layout.operands), len(rules)))
        for side in 0, 1:
            np.add.at(met, (rows[:, side], rows[:, 2]), sizes)
        self.node_sets = [
            NodeSet(
                layout.operands[operand].start,
                layout.rules[rule].nodes,
                met[operand, rule] * np.abs(layout.rules[rule].weights),
            )
            for operand, rule in layout.node_sets().tolist()
        ]

    def terms(self, steps: Sequence[Array]) -> NodeTerms:
        return NodeTerms(self._layout, self._t, steps)


def _folded(rule: Rule) -> Nodes:
    """Return the rule on k ≥ 0 alone, with the weights c(k) + c̄(−k).

    The real part of the sum is unchanged if F(−k) is the conjugate of F(k).
    """
    nodes, place = np.unique(np.abs(rule.nodes), return_inverse=True)
    weights = np.zeros(len(nodes), dtype=complex)
    np.add.at(weights, place, np.where(rule.nodes < 0, rule.weights.conj(), rule.weights))
    # F(0) is real.
    return Nodes(nodes, np.where(nodes == 0, weights.real, weights), rule.window[0])
