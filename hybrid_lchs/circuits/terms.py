"""An answer as a weighted sum of overlaps between evolved states."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.circuits.propagators import Side
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.states import State
from hybrid_lchs.sampling.distributions import Distribution, Pairs


class Branch(NamedTuple):
    """A weighted, evolved state: `weight` times the unit vector `state`, evolved as `side` says.

    `steps` is the number of steps that the evolution needs.
    """

    weight: complex
    state: State
    side: Side
    steps: int


class Picture(NamedTuple):
    """The terms' sampling probabilities as a table to plot, with the labels of its axes."""

    chances: Array
    rows: str
    columns: str


Evolve = Callable[[Branch], Array]
"""Gives a branch's evolved unit vector, without its weight."""


class Terms(ABC):
    """A sum of terms Re ⟨left branch|O|right branch⟩, each of which is named by two indices.

    Attributes:
        pairs: "all" or "mirrored", or None where only one branch evolves.
        table: the chance of each term, which is the size of its weight over `total`.
        total: the sum of the sizes of all weights.
        states: the unit vectors that circuits prepare.
        outermost: the side with the largest node, or None if there are no terms.
        most_steps: the steps of the deepest circuit.
        uses_ancilla: whether any term has two branches.
        starts: the number of distinct start times.
        shared_branches: how many evolved states serve more than one term.
    """

    pairs: str | None
    table: Distribution
    total: float
    states: Sequence[State]
    outermost: Side | None
    most_steps: int
    uses_ancilla: bool
    starts: int
    shared_branches: int

    @abstractmethod
    def branches(self, first: int, second: int, /) -> tuple[Branch, ...]:
        """Return a term's two branches, or one if both are the same.

        Only the phases of their weights matter, since `table` accounts for the sizes.
        """

    @abstractmethod
    def all_branches(self) -> Iterable[Branch]:
        """Return the branches that `evaluate` evolves, in its order."""

    @abstractmethod
    def shapes(self, first: Array, second: Array, /) -> Array:
        """Return a row for each term, such that equal rows mean circuits equal up to angles."""

    @abstractmethod
    def typical(self) -> list[tuple[float, int, bool, int]]:
        """List the kinds of term, for costing, as (chance, branches, same start time, steps)."""

    @abstractmethod
    def evaluate(self, evolve: Evolve, overlaps: Callable[[Array, Array], Array]) -> Array:
        """Return the whole sum, computed from the evolved vectors."""

    @abstractmethod
    def picture(self) -> Picture:
        """Return the terms' probabilities for a plot, with neighbours merged if there are many."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Return all but the states as JSON data, for a stored run."""


class AllPairs(Terms):
    """The published scheme: u†Ou with u = Σ branches, which has a term for each pair of them."""

    pairs = "all"

    def __init__(self, branches: Sequence[Branch]) -> None:
        self.summands = branches
        sizes = np.array([abs(branch.weight) for branch in branches])
        self.length = float(sizes.sum())
        self.table = self._pairs = Pairs(sizes)
        self.total = self.length * self.length
        self.states = list(dict.fromkeys(branch.state for branch in branches))
        sides = [branch.side for branch in branches]
        self.outermost = max(sides, key=lambda side: abs(side.node), default=None)
        self.most_steps = max((branch.steps for branch in branches), default=0)
        self.uses_ancilla = len(branches) > 1
        self.starts = len({side.start for side in sides})
        self.shared_branches = len(branches)

    def branches(self, left: int, right: int) -> tuple[Branch, ...]:
        if left == right:
            _, state, side, steps = self.summands[left]
            return (Branch(1.0, state, side, steps),)
        return self.summands[left], self.summands[right]

    def all_branches(self) -> Iterable[Branch]:
        return self.summands

    def shapes(self, left: Array, right: Array) -> Array:
        state, start, steps = self._traits
        sides = [state[left], state[right], left == right, start[left] == start[right]]
        return np.column_stack([*sides, np.maximum(steps[left], steps[right])])

    def typical(self) -> list[tuple[float, int, bool, int]]:
        steps = self._traits[2]
        order = np.argsort(steps)
        # A pair takes the larger of its two step counts, whose distribution is the square.
        mean = steps[order] @ np.diff(np.cumsum(self._pairs.marginal[order]) ** 2, prepend=0)
        return [(1.0, 1 + self.uses_ancilla, self.starts == 1, max(round(mean), 1))]

    def evaluate(self, evolve: Evolve, overlaps: Callable[[Array, Array], Array]) -> Array:
        state = self.state(evolve)
        return overlaps(state, state)

    def state(self, evolve: Evolve) -> Array:
        return np.asarray(sum(branch.weight * evolve(branch) for branch in self.summands))

    def picture(self) -> Picture:
        marginal = merged(self._pairs.marginal)
        return Picture(np.outer(marginal, marginal), "branch $j$", "branch $j'$")

    def record(self) -> dict[str, Any]:
        rows = [
            [b.weight.real, b.weight.imag, b.side.node, b.side.start, b.steps]
            for b in self.summands
        ]
        return {"branches": rows}

    @cached_property
    def _traits(self) -> Array:
        """Three rows with an entry for each branch: ids of its state and start time, and steps."""
        numbers: dict[object, int] = {}
        return np.array(
            [
                [numbers.setdefault(b.state, len(numbers)) for b in self.summands],
                [numbers.setdefault(b.side.start, len(numbers)) for b in self.summands],
                [branch.steps for branch in self.summands],
            ]
        )


def merged(chances: Array) -> Array:
    """Sum neighbouring chances into at most 300 bins, for a `Picture`."""
    count = len(chances)
    return np.bincount(np.arange(count) * min(count, 300) // max(count, 1), chances)
