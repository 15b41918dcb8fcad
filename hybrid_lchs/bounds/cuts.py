"""A bound on what cutting A down to a patch does to the means. See "Patches" in docs/method.md.

With B(s) for an operator that has evolved under H alone, u†Ou depends only on O(t) and L(s). So
for ‖u‖ ≤ 1 a patch P moves it by at most

    ‖O(t) − O_P(t)‖ + 2‖O‖ ∫‖L(s) − L_P(s)‖ ds,

and each difference is at most ∫ Σ |c_a| f_a over the words of H that P cuts.
"""

import math
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from hybrid_lchs.algebra.paulis import stack
from hybrid_lchs.bounds.spreading import Spreading, support_of
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.open_system import jump_misfit, jump_sizes
from hybrid_lchs.problem.pasts import Pasts
from hybrid_lchs.questions.question import Question

# Loss that is left out enlarges an error by exp(its window's width). Past this, no cut can pay.
_WIDEST_OUTSIDE = 100.0
# The bound is convex in the coefficients, so a forward difference of this angle bounds its slope.
_NUDGE = 0.01


class Cuts:
    """The bounds for any patch of one question, up to the time `last_time`.

    A patch is given by its sites, as a boolean array over the wires.

    Attributes:
        generator, jumps: the whole lattice's A, and an open system's jump operators.
        graph: their words, with those of ∂A for a derivative.
        observed: the wires that the question's operators act on, with those of any kick.
        lossy: the words of L, and of ∂L.
    """

    def __init__(
        self,
        question: Question,
        generator: Generator,
        last_time: float,
        jumps: Sequence[Generator] = (),
    ) -> None:
        self.generator, self.jumps, self._slope = generator, jumps, question.slope
        self.pasts, self.observed = Pasts(question.equation.initial), support_of(question.acting)
        self._kicking = question.kick.operators if question.kick else ()
        self._weight = question.kick.weight if question.kick else 1.0
        generators = [generator, *([self._slope.generator] if self._slope else [])]
        sizes = stack([peak for each in generators for peak in each.peaks(last_time)])
        is_word = ~sizes.is_identity
        self.graph = Spreading(sizes[is_word], [each.words for each in jumps])
        # The rows are the sizes of the coefficients in L and H, and then in ∂L and ∂H.
        # A jump J spreads an operator as a word of H does whose size is ‖J‖².
        of_jumps = np.outer(np.arange(2 * len(generators)) == 1, jump_sizes(jumps, last_time))
        self._sizes = np.hstack([sizes.coefficients.real[:, is_word], of_jumps])
        self._of_identity = sizes.coefficients.real[:, ~is_word].sum(axis=1)
        self.lossy = self._sizes[::2].sum(axis=0) > 0
        self._operators, self._norms = question.operators, question.norms[:-1]
        self._initial_error = question.equation.initial.error
        self._influences = lru_cache(maxsize=4)(self._found_influences)
        self._reach = lru_cache(maxsize=4)(self._found_reach)

    def drops_loss(self, sites: Array) -> bool:
        """Return whether a patch leaves out some of L."""
        return bool((self.lossy & ~self.graph.within(sites)).any())

    def width(self, words: Array, t: float) -> float:
        """Bound the width of the window of the part of L on these words."""
        return 2 * t * float(self._sizes[0] @ words)

    def scores(self, t: float, with_loss: bool) -> Array:
        """Return what cutting each word would add to the bound, by which patches grow."""
        if not with_loss:
            return self._reach(t)
        through_o, through_l = self._influences(t, self._nudge(t))
        return np.asarray(through_o + 2 * through_l)

    def reach_beyond(self, sites: Array, t: float) -> float:
        """Return the bound on ‖O(t) − O_P(t)‖/‖O‖, as if the words of L spread O like H's."""
        return float(self._reach(t) @ self._cut_by(sites))

    def errors(self, sites: Array, t: float) -> tuple[float, float]:
        """Bound how far a patch moves u†Ou/‖O‖ and ‖u‖², or their derivatives, where ‖u‖ ≤ 1.

        If it leaves out loss, its own ‖u‖² stands for the norm, and only the ratio is kept.
        """
        # Both the lattice and the patch may differ from their fits.
        misfit = 2 * math.expm1(min(self.generator.error(t), 1.0)) + jump_misfit(self.jumps, t)
        cut, gain = self._cut_by(sites), 1.0
        if drops_loss := self.drops_loss(sites):
            outside = self.pasts.independent_of(np.flatnonzero(sites).tolist())
            is_outside = self.graph.within(outside)
            if (self.lossy & ~self.graph.within(sites) & ~is_outside).any():
                return math.inf, math.inf
            cut |= self._cut_by(outside)
            width, misfit = self.width(is_outside, t), misfit + self._initial_error
            gain = math.exp(width) if width <= _WIDEST_OUTSIDE else math.inf
        through_o, through_l = self._summed(cut, sites, t)
        of_norm = 2 * gain * (through_l + misfit) if through_l + misfit else 0.0
        return self._weight * (through_o + of_norm), 0.0 if drops_loss else of_norm

    def _cut_by(self, wires: Array) -> Array:
        """Return the words that act both on these wires and on others."""
        return self.graph.touching(wires) & ~self.graph.within(wires)

    def _summed(self, cut: Array, sites: Array, t: float) -> list[float]:
        """Return the bounds through O and through L, or for a derivative what takes their place.

        A bound ε becomes ∂ε + (6w + 2μ)ε. Here ∂ε is its slope as the sizes of the coefficients
        move along those of ∂A. w is ∫‖∂H‖ within reach of the patch, and μ bounds the derivative
        of the state in the interaction picture.
        """
        bounds = self._influences(t, 0.0) @ cut
        if self._slope is None:
            return list(bounds.tolist())
        nudge = self._nudge(t)
        slopes = (self._influences(t, nudge) @ cut - bounds) / nudge
        of_l, of_h, of_dl, of_dh = t * self._sizes
        near = self.graph.touching(sites | self.graph.wires_of(cut))
        reach = float(of_dh @ np.minimum(self.graph.solved(of_h, 1.0 * near), 1))
        of_loss = of_dl.sum() + t * self._of_identity[2] + 2 * reach * of_l.sum()
        weight = 6 * reach + 2 * (of_loss + self._slope.initial_weight)
        return list((np.maximum(slopes, 0) + weight * bounds).tolist())

    def _nudge(self, t: float) -> float:
        """Return a small step in the parameter of a derivative, or else 0."""
        if self._slope is None:
            return 0.0
        return _NUDGE / (t * float(self._sizes[2:].max(initial=0)) or 1.0)

    def _found_reach(self, t: float) -> Array:
        """Return each word's ∫|c_a| f_a for O(t), with the sizes in L added to those in H."""
        angles, start = t * self._sizes[:2].sum(axis=0), self._start
        return np.asarray(angles * self.graph.solved(angles, start, integrals=1))

    @cached_property
    def _start(self) -> Array:
        """A bound on each f_a at the start. A kick's operators spread no further than O would."""
        of_kick = (2.0 * self.graph.touching(support_of([each])) for each in self._kicking)
        return np.asarray(sum(of_kick, self.graph.at_start(self._operators, self._norms)))

    def _found_influences(self, t: float, nudge: float) -> Array:
        """Return each word's ∫|c_a| f_a: in one row for O(t), and in another for ∫L(s).

        The sizes of the coefficients are first moved by `nudge` times those of ∂A.
        """
        of_l, of_h = t * (self._sizes[:2] + nudge * self._sizes[-2:])
        graph = self.graph
        through_o = graph.solved(of_h, self._start, integrals=1)
        through_l = graph.solved(of_h, 2 * (graph.links @ of_l), integrals=2)
        return np.asarray(of_h * np.array([through_o, through_l]))
