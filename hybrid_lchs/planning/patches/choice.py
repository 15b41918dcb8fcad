"""Choosing the patch that costs least.

A patch starts from the wires of O, with or without those of L. It grows by the cut word that adds
most to the bound. Of these patches and the whole lattice, the planner takes the one with the least
(bonds)^1.5/(1 − s/0.75)², where s is the bias's share of the precision and is at most a fifth. The
first factor stands for the CNOTs, and the second for the shots. A ratio's cost is also multiplied
by exp(2(b − a)), and by 2 if it leaves ‖u‖² unmeasured.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from hybrid_lchs.bounds.spreading import support_of
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.patches.biases import PatchErrors, Surroundings
from hybrid_lchs.problem.fitted import growth
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.questions.normalized import RatioGoal, ratio_goal
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.patch import Patch

# On fewer wires, looking for a patch takes longer than running without one.
_FEWEST_WIRES = 5
# The most of the precision that a patch may take. Without shots the other biases leave less.
_MOST_SHARE, _MOST_SHARE_WITHOUT_SHOTS = 0.2, 0.04
# The share that the rule and the steps usually leave to the patch and to sampling.
_USUAL_ROOM = 0.75
# The CNOTs of a step go with the bonds, and the steps with about their square root.
_POWER_OF_BONDS = 1.5
# What a patch must divide the cost by, if it leaves ‖u‖² unmeasured.
_GAIN_WITHOUT_NORM = 2.0
# A ratio whose ‖u‖² is a smaller share of its bound takes about 1e11 shots, so none is assumed.
_LEAST_NORM_SHARE = 1e-3
# Each patch that is priced has this many times the sites of the last, or one more.
_LEAST_GROWTH = 1.02


def on_best_patch(question: Question, times: Sequence[float], options: Options) -> Question:
    """Return the question on its cheapest patch, or as it is if no patch saves anything."""
    if options.patch is None or not _may_have_patch(question):
        return question
    try:
        around = question.as_asked.derived(Surroundings, max(times))
    except LimitError:
        # A function of time is too rough for a close fit. The planner may do with a looser one.
        return question
    patch = _Prices(question, times, options, around).cheapest()
    return question.changed_further([patch]) if patch else question


def _may_have_patch(question: Question) -> bool:
    """Return whether a question is of a kind that patches serve, and O and L leave wires free."""
    equation = question.to_rescale()
    A = equation.operator.at(0.0)
    is_lattice = not any(each.at(0.0).is_matrix for each in (equation.operator, *equation.jumps))
    is_lattice &= equation.initial.amplitudes is None and equation.density is None
    is_lattice &= equation.register.dimension == equation.register.size >= 2**_FEWEST_WIRES
    if not is_lattice or question.bra is not None or equation.source is not None:
        return False
    needed: list[Operator] = [] if _may_drop_loss(question) else [A.hermitian_parts()[0]]
    return not support_of([*question.acting, *needed]).all()


def _may_drop_loss(question: Question) -> bool:
    return isinstance(question.goal, RatioGoal) and not question.goal.needs_norm


class _Prices:
    """A model of what a question costs on each patch: CNOTs times shots, up to a factor."""

    def __init__(
        self, question: Question, times: Sequence[float], options: Options, around: Surroundings
    ) -> None:
        self._question, self._times, self._options, self._around = question, times, options, around
        self._cuts, self._t = around.cuts, max(times)
        self._is_bond = around.cuts.graph.table.sum(axis=1) > 1

    def cheapest(self) -> Patch | None:
        """Return the patch that costs least, or None if that is the whole lattice."""
        if not self._cuts.graph.is_local:
            return None
        qubits, best = len(self._cuts.observed), None
        least = self._log_cost(np.ones(qubits, dtype=bool))
        most_share = _MOST_SHARE if self._options.shots else _MOST_SHARE_WITHOUT_SHOTS
        for with_loss in [False, True] if _may_drop_loss(self._question) else [True]:
            for sites in _thinned(self._around.patches(with_loss)):
                if (log_cost := self._log_cost(sites)) >= least:
                    break
                errors = self._around.errors(sites, self._times, self._options)
                if not (share := self._share_of_precision(errors)) <= most_share:
                    continue
                log_cost -= 2 * math.log1p(-share / _USUAL_ROOM)
                log_cost += math.log(_GAIN_WITHOUT_NORM) * self._cuts.drops_loss(sites)
                if log_cost < least:
                    least, best = log_cost, self._patch(sites, errors)
        return best

    def _log_cost(self, sites: Array) -> float:
        """Return the logarithm of a patch's cost, if its bias took none of the precision.

        A ratio's shots go as 1/‖u‖⁴, or under dilation as 1/‖u‖². That norm is taken to be the
        one of the middle of L's window.
        """
        words = self._cuts.graph.within(sites)
        bonds = 1 + np.count_nonzero(words & self._is_bond) + np.count_nonzero(sites) / 10
        power = (1 if self._options.dilates else 2) * self._question.is_ratio
        of_shots = power * self._cuts.width(words, self._t)
        return float(_POWER_OF_BONDS * math.log(bonds) + of_shots)

    def _share_of_precision(self, errors: PatchErrors) -> float:
        """Return the largest share of the precision that these errors take of any answer."""
        means, precision = errors.means, self._options.precision
        if not np.isfinite(means).all():
            return math.inf
        if not self._question.is_ratio:
            return max(float(each.effect(unit * means).max()) for each, unit in self._at_times) / (
                precision
            )
        share = max(errors.norm_share, self._guessed_share or _LEAST_NORM_SHARE)
        effects = means[:-1] + ratio_goal(self._question).radii * means[-1]
        return float(effects.max()) / (share * precision)

    @cached_property
    def _at_times(self) -> list[tuple[Question, float]]:
        """The question at the first and the last time, each with its largest ‖u‖²."""
        found = []
        for t in {min(self._times), self._t}:
            log_norm = self._log_largest_norm(t) - self._question.overlaps.scale.log(t)
            size = growth(-log_norm / 2)
            found.append((self._question.at(t, size, self._options.precision), size * size))
        return found

    @cached_property
    def _guessed_share(self) -> float:
        """The user's `norm_squared` as a share of the largest that L allows, or else 0."""
        if (guess := ratio_goal(self._question).norm_squared) is None:
            return 0.0
        return max(math.exp(min(math.log(guess) - self._log_largest_norm(self._t), 0.0)), 1e-100)

    def _log_largest_norm(self, t: float) -> float:
        return self._around.log_largest_norm(range(len(self._cuts.observed)), t, True)

    def _patch(self, sites: Array, errors: PatchErrors) -> Patch:
        listed, share = tuple(np.flatnonzero(sites).tolist()), None
        if self._cuts.drops_loss(sites):
            share = max(errors.norm_share, self._guessed_share, 1e-100)
        return Patch(len(sites), listed, self._cuts.pasts.wires(listed), share)


def _thinned(patches: Iterator[Array]) -> Iterator[Array]:
    """Yield growing patches, without those that are hardly larger than the one before."""
    needed = 0.0
    for sites in patches:
        if (size := np.count_nonzero(sites)) >= needed:
            needed = _LEAST_GROWTH * size
            yield sites
