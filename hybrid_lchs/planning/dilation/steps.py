"""The steps of a dilation, which alternate the decay with the evolution under H."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.propagators import ProductFormula, Propagator, Side
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.dilation.decay import Applied, Decay, decay_of

# Where the decay depends on time, so many of its stretches stand for all in a plan's estimates.
_SAMPLED_STRETCHES = 8


@dataclass(frozen=True, eq=False)
class Steps:
    """So many `steps` up to time t, each half the decay, then H, and then the other half.

    Decay cannot run backward, so that split is of second order. H is applied by `hamiltonian`, in
    `inner` steps of its own. A step ends at the time `cut`, if there is one.
    """

    decay: Decay
    hamiltonian: Propagator
    t: float
    steps: int
    inner: int
    cut: float | None = None

    @classmethod
    def of(cls, budget: Budget, hamiltonian: Propagator, steps: int, inner: int) -> Steps:
        """Return the steps for a budget's decay and time, which are cut at any kick."""
        decay, kick = budget.fitted.derived(decay_of), budget.question.kick
        return cls(decay, hamiltonian, budget.t, steps, inner, kick.time if kick else None)

    @property
    def is_constant(self) -> bool:
        return self.decay.is_constant and self.hamiltonian.generator.is_constant

    @property
    def description(self) -> str:
        """The steps, as a plan prints them."""
        text = f"dilation, {self.steps:,} step{'s' * (self.steps > 1)}"
        if not isinstance(self.hamiltonian, ProductFormula):
            return f"{text}, with H as dense unitaries"
        name = self.hamiltonian.formula.name
        return f"{text}, with H in {self.inner:,} {name} step{'s' * (self.inner > 1)} each"

    @cached_property
    def spans(self) -> list[Span]:
        """The steps before the cut and those after it, or else all of them as one span."""
        if self.cut is None:
            return [Span(self, 0.0, self.t, self.steps * bool(self.t))]
        counts = Side(0.0, 0.0, self.t).steps_around(self.cut, self.steps, self.is_constant)
        ends = zip(pairwise([0.0, self.cut, self.t]), counts, strict=True)
        return [Span(self, start, stop, count * bool(self.t)) for (start, stop), count in ends]

    @cached_property
    def skeleton(self) -> Block:
        """The gates of all the spans with any angles, and with every step alike."""
        return Block([span.skeleton for span in self.spans])

    @property
    def log_scale(self) -> float:
        """The logarithm of the factor by which u exceeds the state that survives the channels."""
        return sum(span.log_scale for span in self.spans if span.count)


@dataclass(frozen=True, eq=False)
class Span:
    """So many of the steps `of` a dilation as `count`, from the time `start` to `stop`.

    The halves of two neighbouring steps make one *stretch* of decay.
    """

    of: Steps
    start: float
    stop: float
    count: int

    @property
    def step(self) -> float:
        """The mean length of a step."""
        return (self.stop - self.start) / self.count

    @cached_property
    def block(self) -> Block:
        """The gates of the evolution."""
        if not self.count:
            return Block([])
        if self.of.is_constant:
            return self._repeating(self._of_h(0.0, self.step))
        first, *others = (Block(each.channels) for each in self._every_stretch)
        pairs = zip(pairwise(self._edges.tolist()), others, strict=True)
        return Block([first, *(Block([self._of_h(*times), decay]) for times, decay in pairs)])

    @cached_property
    def skeleton(self) -> Block:
        if not self.count:
            return Block([])
        return self._repeating(self.of.hamiltonian.skeleton(1, True, self.of.inner))

    def _repeating(self, of_h: Block) -> Block:
        """Return the steps with these gates for H, and with the deepest stretches of decay."""
        half, whole = (
            max((Block(each.channels) for each in kind), key=lambda block: block.counts)
            for kind in self._kinds
        )
        between = [Block([of_h, whole], repeat=self.count - 1)] * (self.count > 1)
        return Block([half, *between, of_h, half])

    @property
    def log_scale(self) -> float:
        if self.of.decay.is_constant:
            return 2 * self.count * self._kinds[0][0].log_scale
        return sum(each.log_scale for each in self._every_stretch)

    @property
    def channel_error(self) -> float:
        """How far all the channels are from their exact maps: a bound, if they are constant."""
        half, whole = (max(each.error for each in kind) for kind in self._kinds)
        return 2 * half + (self.count - 1) * whole

    @cached_property
    def _kinds(self) -> tuple[list[Applied], list[Applied]]:
        """Some stretches that stand for the half ones at the ends, and some for the whole ones."""
        decay, h = self.of.decay, self.step
        count = 1 if decay.is_constant else _SAMPLED_STRETCHES
        halves = [decay.applied(s, s + h / 2) for s in (self.start, self.stop - h / 2)[:count]]
        starts = np.linspace(self.start, self.stop - h, count)
        return halves, [decay.applied(s, s + h) for s in starts]

    @cached_property
    def _edges(self) -> Array:
        generators = self.of.hamiltonian.generator, *(each.local for each in self.of.decay.pieces)
        varying = next((each for each in generators if not each.is_constant), generators[0])
        return varying.step_edges(self.start, self.stop, self.count)

    @cached_property
    def _every_stretch(self) -> list[Applied]:
        marks = [self.start, *((self._edges[:-1] + self._edges[1:]) / 2).tolist(), self.stop]
        return [self.of.decay.applied(*times) for times in pairwise(marks)]

    def _of_h(self, start: float, stop: float) -> Block:
        return self.of.hamiltonian.block([Side(0.0, start, stop)], self.of.inner)
