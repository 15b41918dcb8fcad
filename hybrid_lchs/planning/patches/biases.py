"""The bias of a patch: proved, or under calibration measured on a slightly larger patch.

Under calibration a patch of up to 17 wires is solved, or 13 if A depends on time. Its bias is its
distance from a larger such patch, plus the bound for that one. If a ratio has loss near every site,
no such bound exists. It is then replaced by two estimates. The first is the ε_O of "Patches" in
docs/method.md, with the sizes of L added to those of H, and without the sites that u₀ entangles
with loss outside. There is none if a word of L is cut, since such words can correlate distant
sites. The second is for what the loss adds. A *shell* is all the neighbours of a patch. If the last
shell moved the ratio by d, which is q times what the one before did, the estimate is 2dq/(1 − q).
Here q is taken to be at least ¼, and above 0.7 there is no estimate.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import stack
from hybrid_lchs.bounds.cuts import Cuts
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.patches.parts import Part, start_of
from hybrid_lchs.problem.generator import Spectrum
from hybrid_lchs.questions.question import Question

# The whole lattice's fit enters the bias, and its error grows with the number of sites.
_FIT_TOLERANCE = 1e-9
# The most wires of a patch that calibration solves, which takes about two seconds. With a function
# of time it takes `_FINE_STEPS` such solves, and at least 8 for each piece of the fit.
_MOST_SOLVED, _MOST_SOLVED_DRIVEN, _FINE_STEPS = 17, 13, 64
# It solves no larger patch once what remains is below this share of the precision.
_CLOSE_ENOUGH = 0.02
# The changes from shell to shell are taken to fall by at most the first factor, and must fall by
# the second. Their sum is then doubled.
_FASTEST_FALL, _SLOWEST_FALL, _SAFETY = 0.25, 0.7, 2.0
# This covers the solver's own error.
_MARGIN, _ROUNDING = 1.02, 1e-12


class PatchErrors(NamedTuple):
    """How far a patch moves the means, relative to the largest ‖u‖² that its L allows.

    Attributes:
        means: the error in the mean of each measured operator.
        norm_share: a lower bound on the patch's ‖u‖², in the same unit.
    """

    means: Array
    norm_share: float


class Surroundings:
    """A question on a lattice up to `last_time`, with the errors that any patch of it leaves.

    A patch is given by its sites, as a boolean array over the wires.
    """

    def __init__(self, asked: Question, last_time: float) -> None:
        generator = asked.to_rescale().generator([last_time], _FIT_TOLERANCE, keep_all=True)
        jumps = asked.equation.fitted_jumps([last_time], _FIT_TOLERANCE)
        self._asked, self._last_time = asked, last_time
        self.cuts = Cuts(asked, generator, last_time, jumps)
        self._solved = cache(self._solve)
        self._remainder = cache(self._reference_and_remainder)

    def patches(self, with_loss: bool) -> Iterator[Array]:
        """Yield ever larger patches around the observables, and `with_loss` around all of L too."""
        cuts = self.cuts
        seeds = cuts.observed | (cuts.graph.wires_of(cuts.lossy) & with_loss)
        seeds[0] |= not seeds.any()
        return cuts.graph.growing(seeds, cuts.scores(self._last_time, with_loss))

    def log_largest_norm(self, sites: Sequence[int], t: float, with_constant: bool) -> float:
        """Return the logarithm of the largest ‖u(t)‖² that the part of L on these sites allows."""
        generator = self.cuts.generator
        terms = generator.terms_within(sites)
        if with_constant:
            terms = np.union1d(terms, np.flatnonzero(generator.words.is_identity))
        own = generator.with_words(terms, generator.words[terms])
        return -2 * Spectrum(own).window(0.0, t)[0]

    def errors(self, sites: Array, times: Sequence[float], options: Options) -> PatchErrors:
        """Return the errors that a patch leaves at the worst of `times`."""
        cuts, norms, last = self.cuts, self._asked.norms, max(times)
        proved = self._proved(sites, last)
        least_share = math.exp(-2 * cuts.width(cuts.graph.within(sites), last))
        if not (options.is_calibrated and self._can_solve(sites)):
            return PatchErrors(proved, least_share)
        tolerance = _CLOSE_ENOUGH * options.precision / float(norms[:-1].max() or 1.0)
        found = [self._measured(sites, t, tolerance) for t in times]
        means = np.minimum(proved, np.max([each.means for each in found], axis=0))
        return PatchErrors(means, max(min(each.norm_share for each in found), least_share))

    def _proved(self, sites: Array, t: float) -> Array:
        return self._with_norms(*self.cuts.errors(sites, t))

    def _with_norms(self, of_operators: float, of_norm: float) -> Array:
        """Return the error in each mean, given that for an operator of norm 1 and that in ‖u‖²."""
        norms = self._asked.norms[:-1]
        return np.append(norms * np.where(norms, of_operators, 0), of_norm)

    def _can_solve(self, sites: Array) -> bool:
        most = _MOST_SOLVED if self.cuts.generator.is_constant else _MOST_SOLVED_DRIVEN
        is_plain = self._asked.gives_norm and not self._asked.overlaps.weighs_readings
        is_plain &= not self._asked.equation.is_open
        return is_plain and len(self.cuts.pasts.wires(_listed(sites))) <= most

    def _measured(self, sites: Array, t: float, tolerance: float) -> PatchErrors:
        """Return the distance of a patch's means from a larger one's, plus what that leaves."""
        drops_loss = self.cuts.drops_loss(sites)
        reference, remainder = self._remainder(t, drops_loss, tolerance)
        if reference is None:
            return PatchErrors(remainder, 0.0)
        own, wanted = self._solved(_listed(sites), t), self._solved(reference, t)
        if drops_loss:
            # Only the ratios are to be kept.
            wanted, remainder = wanted * own[-1] / wanted[-1], remainder * own[-1]
        means = _MARGIN * np.abs(own - wanted) + _ROUNDING * self._asked.norms + remainder
        return PatchErrors(np.nan_to_num(means, nan=math.inf), float(own[-1]) / _MARGIN)

    def _reference_and_remainder(
        self, t: float, drops_loss: bool, tolerance: float
    ) -> tuple[tuple[int, ...] | None, Array]:
        """Return the patch to compare others with, and how far it is from the whole lattice.

        With all of L, that distance is proved. Without, it is that of the ratios: how far O reaches
        beyond the patch, plus an estimate from how the ratios settle. The first part is needed
        since they also seem settled until a wave arrives from afar.
        """
        nested = list(takewhile(self._can_solve, self.patches(with_loss=not drops_loss)))
        reference, left = None, self._with_norms(math.inf, math.inf)
        allowed = self._with_norms(tolerance, tolerance)
        for count, sites in enumerate(nested, start=1):
            remainder = self._proved(sites, t)
            if drops_loss:
                remainder = self._with_norms(self._reach_beyond(sites, t), 0.0)
            is_last = count == len(nested)
            # No patch may take more than ten times the tolerance, so a solve would be wasted.
            if (remainder > allowed * (10 if is_last else 1)).any():
                continue
            reference = _listed(sites)
            left = remainder + self._tail(nested[:count], t) if drops_loss else remainder
            if (left <= allowed).all():
                break
        return reference, left

    def _reach_beyond(self, sites: Array, t: float) -> float:
        """Estimate how far O reaches beyond the sites that the loss outside does not act on.

        Loss acts at once on any site that u₀ entangles it with. A word of L on several wires may
        correlate them over any distance, as cooling does, so no such word may be cut.
        """
        cuts, graph = self.cuts, self.cuts.graph
        outside = cuts.lossy & ~graph.within(sites)
        sheltered = sites & cuts.pasts.independent_of(_listed(graph.wires_of(outside)))
        if (outside & graph.touching(sites)).any() or (cuts.observed & ~sheltered).any():
            return math.inf
        return cuts.reach_beyond(sheltered, t)

    def _tail(self, nested: Sequence[Array], t: float) -> Array:
        """Estimate how far the ratios of the last of these patches are from the whole lattice's.

        A *shell* adds all the neighbours of a patch. Let the last shell have moved a ratio by d,
        which is q times what the shell before did. Further shells then add about dq/(1 − q).
        """
        cuts, graph, last = self.cuts, self.cuts.graph, nested[-1]
        if not cuts.drops_loss(last):
            # Little of u may survive, so the error in the means is not that in the ratios.
            errors = self._proved(last, t)
            errors = errors + self._asked.norms * errors[-1]
            return np.append(errors[:-1] / self._solved(_listed(last), t)[-1], 0.0)
        unknown = self._with_norms(math.inf, 0.0)
        changes, outer = [], len(nested) - 1
        for _ in range(2):
            is_covered = graph.within(nested[outer])
            inner = [n for n in range(outer) if is_covered[graph.touching(nested[n])].all()]
            if not inner:
                return unknown
            means = np.array([self._solved(_listed(s), t) for s in nested[inner[-1] : outer + 1]])
            changes.append(np.ptp(means / means[:, -1:], axis=0))
            outer = inner[-1]
        floor = _ROUNDING * self._asked.norms
        fall = np.maximum(changes[0] / np.maximum(changes[1], 1e3 * floor + 1e-300), _FASTEST_FALL)
        tail = _SAFETY * changes[0] * fall / (1 - np.minimum(fall, _SLOWEST_FALL))
        return np.where(fall <= _SLOWEST_FALL, tail, math.inf)

    def _solve(self, sites: tuple[int, ...], t: float) -> Array:
        """Return the means on a patch, relative to the largest ‖u‖² that its L allows."""
        generator, initial = self.cuts.generator, self._asked.equation.initial
        part = Part(generator, sites, start_of(initial, self.cuts.pasts, sites, 2**_MOST_SOLVED))
        pieces = len(generator.hamiltonian.pieces.x)
        steps = 1 if generator.is_constant else max(_FINE_STEPS, 8 * pieces)
        with np.errstate(over="ignore", invalid="ignore"):
            table = part.solved(t, steps) * np.exp(-self.log_largest_norm(sites, t, False) / 2)
            words = stack(self._asked.overlaps.paulis).on_wires(sites)
            return np.asarray((words.coefficients @ words.word_means(table)).real)


def patch_bias(question: Question, t: float, last_time: float, options: Options) -> Array | None:
    """Return how far a question's patch moves each of its means at time t, if it has a patch."""
    if (patch := question.patch) is None:
        return None
    asked = question.as_asked
    around = asked.derived(Surroundings, last_time)
    sites = np.isin(np.arange(patch.qubits), patch.sites)
    errors = around.errors(sites, [t], options).means
    # A ratio's operators may have been shifted by a multiple of the last one since.
    errors[:-1] += np.abs(question.offsets - asked.offsets) * errors[-1]
    log_unit = around.log_largest_norm(patch.sites, t, True) - question.overlaps.scale.log(t)
    with np.errstate(over="ignore", divide="ignore"):
        return np.asarray(np.exp(np.log(errors) + log_unit))


def _listed(sites: Array) -> tuple[int, ...]:
    return tuple(np.flatnonzero(sites).tolist())
