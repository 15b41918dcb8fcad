"""Sums with one overlap for each node of a rule, as for mirrored pairs and linear questions.

The terms form a table. A *row* is a pair of operands, such as the states from two start times, and
its columns are the nodes of that row's rule.
"""

import cmath
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.circuits.propagators import Insertion, Side
from hybrid_lchs.circuits.terms import Branch, Evolve, Picture, Terms, merged
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.states import State
from hybrid_lchs.sampling.distributions import ScaledRows

# The branches of up to this many terms are kept, so that memory does not grow with the circuits.
_MOST_KEPT_TERMS = 256


class Operand(NamedTuple):
    """The weighted state on one side of an overlap.

    It is `weight` times `state`, evolved from the time `start`. `edge` is the lower end of its
    window, ∫λmin(L). An `insertion` applies a Pauli word during the evolution.
    """

    weight: complex
    state: State
    start: float
    edge: float
    insertion: Insertion | None = None


class Nodes(NamedTuple):
    """A rule's nodes and weights, for a window that begins at `edge`."""

    nodes: Array
    weights: Array
    edge: float


class Layout(NamedTuple):
    """The sum Σ_rows Σ_j Re c_j ⟨left operand at −k_j|O|right operand at k_j⟩.

    Each of `rows` holds the indices [left operand, right operand, rule]. The rule is shifted to the
    window that begins at the sum of the operands' edges. With `mirrored`, a row of two different
    operands also stands for its complex conjugate, so it counts twice.
    """

    operands: Sequence[Operand]
    rules: Sequence[Nodes]
    rows: Array
    mirrored: bool

    def row_sizes(self) -> Array:
        """Return the factor by which each row multiplies the sizes of its rule's weights."""
        left, right, rule = self.rows.T
        # Half of the rule's edge goes with each operand, so that no product overflows.
        half_edge = np.array([each.edge for each in self.rules])[rule] / 2
        sizes = np.array([abs(operand.weight) for operand in self.operands])
        edges = np.array([operand.edge for operand in self.operands])
        first, second = (
            sizes[operand] * np.exp(half_edge - edges[operand]) for operand in (left, right)
        )
        return first * second * (1 + self.mirrored * (left != right))

    def node_sets(self) -> Array:
        """Return the node sets: the distinct [operand, rule] that occur on either side."""
        return np.unique(np.vstack([self.rows[:, ::2], self.rows[:, 1:]]), axis=0)


class NodeTerms(Terms):
    """The terms of a `Layout`, each named by its row and its node.

    `steps` has an array for each node set, with the number of steps at each node.
    """

    def __init__(self, layout: Layout, t: float, steps: Sequence[Array]) -> None:
        self._layout, self._t = layout, t
        self._recent: dict[tuple[int, int], tuple[Branch, ...]] = {}
        self._steps = dict(zip(map(tuple, layout.node_sets().tolist()), steps, strict=True))
        operands, rules, rows, mirrored = layout
        self.pairs = "mirrored" if mirrored else None
        self.table = self._table = ScaledRows(
            [np.abs(rule.weights) for rule in rules], rows[:, 2], layout.row_sizes()
        )
        self.total = self._table.total
        self.states = list(dict.fromkeys(operand.state for operand in operands))
        cutoff = max((float(np.abs(rule.nodes).max()) for rule in rules), default=0.0)
        self.outermost = Side(cutoff, 0.0, t) if len(rows) else None
        self.most_steps = max((int(each.max()) for each in steps), default=0)
        self.uses_ancilla = bool(cutoff or (rows[:, 0] != rows[:, 1]).any())
        self.starts = len({operands[right].start for right in set(rows[:, 1].tolist())})
        shared = len(rows) > 1 and not any(operand.insertion for operand in operands)
        self.shared_branches = sum(map(len, steps)) * (1 + mirrored) if shared else 0

    def branches(self, row: int, column: int) -> tuple[Branch, ...]:
        # Building and decoding one circuit asks for its branches several times.
        if (found := self._recent.get((row, column))) is None:
            if len(self._recent) >= _MOST_KEPT_TERMS:
                self._recent.clear()
            found = self._recent[row, column] = self._branches(row, column)
        return found

    def _branches(self, row: int, column: int) -> tuple[Branch, ...]:
        first, second, index = self._layout.rows[row].tolist()
        left, right = self._layout.operands[first], self._layout.operands[second]
        rule, node = self._layout.rules[index], float(self._layout.rules[index].nodes[column])
        # Moving a rule by s multiplies its weights by exp(iks − s), and here only phases count.
        turn = cmath.exp(1j * node * (left.edge + right.edge - rule.edge))
        weight = complex(rule.weights[column]) * turn

        def branch(number: int, factor: complex, k: float) -> Branch:
            operand = self._layout.operands[number]
            # Both sides are cut where one has an insertion, since they share their steps.
            cut = operand.insertion or (right.insertion and Insertion(right.insertion.time))
            side = Side(k if operand.start < self._t else 0.0, operand.start, self._t, cut)
            phase = cmath.exp(1j * cmath.phase(operand.weight)) if first != second else 1
            return Branch(
                factor * phase, operand.state, side, int(self._steps[number, index][column])
            )

        if first == second and not node:
            return (branch(first, weight, 0.0),)
        return branch(first, 1, -node), branch(second, weight, node)

    def all_branches(self) -> Iterator[Branch]:
        for row, rule in enumerate(self._layout.rows[:, 2].tolist()):
            for column in range(len(self._layout.rules[rule].nodes)):
                yield from self.branches(row, column)

    def shapes(self, rows: Array, columns: Array) -> Array:
        table = np.zeros((len(rows), 7), dtype=np.int64)
        numbers = {state: number for number, state in enumerate(self.states)}
        order = np.argsort(rows, kind="stable")
        distinct, firsts = np.unique(rows[order], return_index=True)
        for row, here in zip(distinct.tolist(), np.split(order, firsts[1:]), strict=False):
            first, second, rule = self._layout.rows[row].tolist()
            left, right = self._layout.operands[first], self._layout.operands[second]
            single = (first == second) & (self._layout.rules[rule].nodes[columns[here]] == 0)
            table[here, :3] = numbers[left.state], numbers[right.state], left.start == right.start
            if right.insertion is not None:
                table[here, 5:] = first, second
            table[here, 3], table[here, 4] = single, self._row_steps(row)[columns[here]]
        return table

    def typical(self) -> list[tuple[float, int, bool, int]]:
        operands, rules, rows, _ = self._layout
        starts, masses = np.array([operand.start for operand in operands]), self.table.row_masses
        together = float(masses[starts[rows[:, 0]] == starts[rows[:, 1]]].sum())
        alone = sum(
            float(self.table.row(row)[rules[rows[row, 2]].nodes == 0].sum())
            for row in np.flatnonzero(rows[:, 0] == rows[:, 1]).tolist()
        )
        # The mean steps of the heaviest row are taken as typical of all rows.
        row = int(masses.argmax())
        steps = max(round(float(np.average(self._row_steps(row), weights=self.table.row(row)))), 1)
        kinds = (alone, 1, True), (together - alone, 2, True), (1 - together, 2, False)
        return [(*kind, steps) for kind in kinds if kind[0] > 1e-12]

    def evaluate(self, evolve: Evolve, overlaps: Callable[[Array, Array], Array]) -> Array:
        total: Any = 0.0
        for row in range(len(self._layout.rows)):
            for column, chance in enumerate(self.table.row(row).tolist()):
                branches = self.branches(row, column)
                vectors = [cmath.exp(1j * cmath.phase(b.weight)) * evolve(b) for b in branches]
                left = vectors[0] if len(vectors) == 2 else evolve(branches[0])
                total = total + self.total * chance * overlaps(left, vectors[-1])
        return np.asarray(total)

    def picture(self) -> Picture:
        rows = [merged(self.table.row(row)) for row in self._heaviest_rows]
        table = np.zeros((len(rows), max(map(len, rows), default=0)))
        for padded, row in zip(table, rows, strict=True):
            padded[: len(row)] = row
        return Picture(table, "row: start times, or an insertion", "node $j$")

    def record(self) -> dict[str, Any]:
        operands, rules, rows, mirrored = self._layout
        return {
            "mirrored": mirrored,
            "legs": [
                [operand.weight.real, operand.weight.imag, operand.start, operand.edge]
                for operand in operands
            ],
            "insertions": [
                operand.insertion and [operand.insertion.time, *map(hex, operand.insertion[1:])]
                for operand in operands
            ],
            "rules": [
                [r.nodes.tolist(), r.weights.real.tolist(), r.weights.imag.tolist(), r.edge]
                for r in rules
            ],
            "rows": rows.tolist(),
            "steps": [each.tolist() for each in self._steps.values()],
        }

    @classmethod
    def restored(cls, record: Mapping[str, Any], states: Sequence[State], t: float) -> "NodeTerms":
        """Rebuild the terms from their `record`, given a state for each operand."""
        operands = [
            Operand(complex(real, imaginary), state, start, edge, cut and _insertion(*cut))
            for (real, imaginary, start, edge), state, cut in zip(
                record["legs"], states, record["insertions"], strict=True
            )
        ]
        rules = [
            Nodes(np.array(nodes), np.array(list(map(complex, real, imaginary))), edge)
            for nodes, real, imaginary, edge in record["rules"]
        ]
        rows = np.array(record["rows"], dtype=np.int64).reshape(-1, 3)
        steps = [np.array(each) for each in record["steps"]]
        return cls(Layout(operands, rules, rows, record["mirrored"]), t, steps)

    def _row_steps(self, row: int) -> Array:
        """Return the steps at each node of a row: the larger number of its two operands."""
        first, second, rule = self._layout.rows[row].tolist()
        return np.maximum(self._steps[first, rule], self._steps[second, rule])

    @cached_property
    def _heaviest_rows(self) -> list[int]:
        """The 300 rows with the greatest weight, in order, for a plot."""
        return sorted(np.argsort(-self.table.row_masses, kind="stable")[:300].tolist())


def _insertion(time: float, x: str, z: str) -> Insertion:
    """Rebuild an insertion from a stored record, whose masks are in hexadecimal."""
    return Insertion(time, int(x, 16), int(z, 16))
