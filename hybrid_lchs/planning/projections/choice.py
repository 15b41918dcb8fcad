"""The fewest live modes whose bias fits its share of the precision."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, cached_property, reduce
from itertools import islice, zip_longest

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.algebra.modes import Basis, Mesh
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.projections.comparison import Comparison
from hybrid_lchs.planning.projections.courses import MOST_STEPS, STEPS, Course, stretch_edges
from hybrid_lchs.planning.projections.solutions import Solution
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.probes import probes_of
from hybrid_lchs.problem.register import qubits_for
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.differences import OFFSETS
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.change import Change
from hybrid_lchs.variables.meshes import graded, meshes_of
from hybrid_lchs.variables.overlaps import Overlaps
from hybrid_lchs.variables.projection import Projection

# The shares of the precision for the fewest modes, with shots and without. Further modes that need
# no further qubit may bring the bias down to the last, which saves shots.
_SHARE, _SHARE_WITHOUT_SHOTS, _SMALL_SHARE = 0.2, 0.08, 0.02
# If no modes reach their share, this much still leaves room to sample.
_MOST_SHARE = 0.6
# The compared modes double from the first number. An exponential of the last takes half a second.
_FEWEST_COMPARED, _MOST_COMPARED = 16, 512
# The modes of one axis are held as a table of at most so many entries.
_MOST_ENTRIES = 2**24
# More live amplitudes would take over 10,000 CNOTs.
_MOST_LIVE = 128
# A wrong shape may look right, so a few are tried.
_MOST_MESHES = 3
# A derivative's two sides are this share of its differences' step apart, where all is linear.
_NUDGE = 1e-3
_SAMPLED_TIMES = (0.13, 0.5, 0.91)

Changes = tuple[Change, ...]


class Setting:
    """A question as it was asked, after some `first` changes of variables, at the time t."""

    def __init__(self, asked: Question, first: Changes, t: float) -> None:
        self.asked, self._first, self.t = asked, first, t
        self.equation, self.overlaps = _changed(asked.to_rescale(), asked.overlaps, first)

    @cached_property
    def edges(self) -> Array:
        """The times between which the equation is held constant."""
        probes = [*self.asked.derived(probes_as_asked, self.t).values()]
        if (slope := self.asked.slope) is not None:
            # A pulse whose height is the parameter may be absent from the equation itself.
            probes += probes_of(slope.differences.equations[-1], self.t).values()
        return stretch_edges(probes, self.t)

    def comparisons(
        self, mesh: Mesh, counts: Iterable[int], negligible: float
    ) -> Iterator[Comparison]:
        """Yield the comparison with each number of a mesh's slowest modes.

        A bound is used only if its rounding moves no answer by more than `negligible`.
        """
        courses, step = self._courses
        links = courses[0].links(mesh)
        factors = links.sizes if links.sizes.all() else np.square(mesh.shape)
        # A profile of the real or the imaginary part reads the modes themselves.
        is_real = self.overlaps.is_profile and self.overlaps.bra is not None
        extras = self.equation.register.dimension - mesh.size
        for count in counts:
            basis = Basis(mesh, mesh.slowest(count, factors), is_real, extras)
            solutions = [Solution(course, basis, links) for course in courses]
            yield Comparison(
                solutions,
                self.overlaps,
                step,
                lambda own, bias: self.effect(bias, own) <= negligible,
            )

    def effect(self, bias: Array, comparison: Comparison) -> float:
        """Return how far this bias of the means moves the worst answer."""
        if self.asked.decay is None:
            return float(np.ldexp(bias[:-1].max(), self.overlaps.scale.exponent))
        radii = np.array([each.norm_bound for each in self.asked.operators])
        return float((bias[:-1] + radii * bias[-1]).max() / (comparison.last_mean or math.nan))

    @cached_property
    def _courses(self) -> tuple[list[Course], float | None]:
        """The equation's course, then for a derivative those a step to each side, and that step."""
        equations, step = [self.equation], None
        if (slope := self.asked.slope) is not None:
            shifted = (slope.differences.equations[OFFSETS.index(side)] for side in (-1, 1))
            below, above = (_changed(each, self.asked.overlaps, self._first)[0] for each in shifted)
            equations += [_nudged(self.equation, below, above, side * _NUDGE) for side in (-1, 1)]
            step = _NUDGE * slope.differences.step
        return [Course(each, self.edges) for each in equations], step


def probes_as_asked(asked: Question, t: float) -> dict[str, Curve]:
    """Return the probes of the user's own functions of time."""
    return probes_of(asked.to_rescale(), t)


def candidate_meshes(equation: Equation, t: float) -> tuple[sp.csr_array, list[Mesh]]:
    """Return a typical A of the equation, and the first few grids that it may be on."""
    times, size = [t * share for share in _SAMPLED_TIMES], equation.register.dimension
    samples = [equation.operator.at(time).sparse[:size, :size] for time in times]
    typical = sp.csr_array(samples[0] if equation.operator.is_constant else sum(samples) / 3)
    return typical, list(islice(meshes_of(typical), _MOST_MESHES))


# Modes that do not suit the equation may blow up, and then fit no share.
@np.errstate(all="ignore")
def projections(
    setting: Setting, typical: sp.csr_array, meshes: Sequence[Mesh], options: Options
) -> list[Projection]:
    """Return the projections worth pricing, on the mesh whose modes serve soonest.

    Modes that follow A's own coefficients come last, since they do part of the solving.
    """
    share, nearest = _SHARE_WITHOUT_SHOTS if options.shots is None else _SHARE, []
    own = (graded(typical, each) for each in meshes if not options.scalable)
    for group in meshes, (each for each in own if each.is_graded):
        ladders, spent = [_comparisons(setting, mesh, options) for mesh in group], set()
        for rung in zip_longest(*ladders):
            found = []
            for place, comparison in enumerate(rung):
                if comparison is None or place in spent:
                    continue
                least = setting.effect(comparison.least_bias, comparison) / options.precision
                if least <= share / 2:
                    # If too many modes are live, to compare with more would not change that.
                    spent.add(place)
                    found.append(_fewest(setting, comparison, share, options))
                nearest += [(least, comparison)] * (share / 2 < least < _MOST_SHARE)
            if any(found):
                return min(filter(None, found), key=lambda each: each[0].basis.size)
    if not nearest:
        return []
    least, comparison = min(nearest, key=lambda each: each[0])
    return _fewest(setting, comparison, min(least + share, _MOST_SHARE), options)


def projection_bias(question: Question) -> Array | None:
    """Return the bias of each measured mean from the question's projection, if it has one."""
    if (projection := question.projection) is None:
        return None
    asked, known = question.as_asked, question.as_asked.derived(_known_biases)
    if projection not in known:
        first = question.changes[: question.changes.index(projection)]
        setting, basis = Setting(asked, first, projection.time), projection.basis
        (comparison,) = setting.comparisons(
            basis.mesh, [projection.compared], math.inf if projection.is_proved else -1.0
        )
        is_live = (comparison.basis.numbers[:, None] == basis.numbers).all(axis=2).any(axis=1)
        known[projection] = comparison.bias(np.flatnonzero(is_live))
    # A ratio's operators may have been moved by a multiple of the last, and its decay taken out.
    moves = np.append(np.abs(question.offsets - asked.offsets), 0)
    growth = math.exp(min(-question.overlaps.scale.log_decay(projection.time), 700.0))
    return np.asarray((known[projection] + moves * known[projection][-1]) * growth)


def _known_biases(asked: Question) -> dict[Projection, Array]:
    """Return a question's memo of each projection's bias. The comparisons are too large to keep."""
    return {}


def _comparisons(setting: Setting, mesh: Mesh, options: Options) -> Iterator[Comparison | None]:
    """Yield comparisons with ever more modes, or None for one that is of no use."""
    points, most = math.prod(mesh.shape), _MOST_COMPARED // len(mesh.lines)
    if (steps := len(setting.edges) - 1) > MOST_STEPS:
        return
    if not setting.equation.is_constant:
        # Each step then takes an exponential, whose work is the cube of its size.
        most = int(most / 2 / max(steps / (2 * STEPS), 1) ** (1 / 3))
    doubling = (_FEWEST_COMPARED << bits for bits in range(_MOST_COMPARED.bit_length()))
    counts = [
        count
        for count in dict.fromkeys(min(each, points) for each in doubling)
        if count <= most and all(min(count, n) * n <= _MOST_ENTRIES for n in mesh.shape)
    ]
    for comparison in setting.comparisons(mesh, counts, _SMALL_SHARE * options.precision):
        is_whole = len(comparison.basis.numbers) == points
        is_barred = is_whole and options.scalable and not comparison.is_proved
        yield None if comparison.is_hopeless or is_barred else comparison


def _fewest(
    setting: Setting, comparison: Comparison, share: float, options: Options
) -> list[Projection]:
    """Return the fewest modes for this share of the precision, and any better on as many qubits."""
    basis, fields = comparison.basis, len(comparison.basis.mesh.lines)
    most = min((min(_MOST_LIVE, basis.dimension // 2) - basis.extras) // fields, len(basis.numbers))
    orders = comparison.by_importance(), np.arange(len(basis.numbers))

    @cache
    def best(count: int) -> tuple[float, list[int]]:
        choices = {tuple(sorted(order[:count].tolist())) for order in orders}
        biases = (comparison.bias(np.array(each)) for each in choices)
        effects = (setting.effect(each, comparison) / options.precision for each in biases)
        return min(zip(effects, map(list, choices), strict=True))

    def first_within(allowed: float, counts: range) -> int | None:
        if not counts or not best(counts[-1])[0] <= allowed:
            return None
        return counts[bisect_left(counts, True, key=lambda count: best(count)[0] <= allowed)]

    if (fewest := first_within(share, range(1, most + 1))) is None:
        return []
    filling = min((2 ** qubits_for(fewest * fields + basis.extras) - basis.extras) // fields, most)
    better = first_within(max(_SMALL_SHARE, 1.5 * best(filling)[0]), range(fewest, filling + 1))
    found = []
    for count in dict.fromkeys([fewest, better or fewest]):
        live = replace(basis, numbers=basis.numbers[modes := best(count)[1]])
        found.append(Projection(live, len(basis.numbers), comparison.is_proved, setting.t))
        setting.asked.derived(_known_biases)[found[-1]] = comparison.bias(np.array(modes))
    return found


def _nudged(middle: Equation, lower: Equation, upper: Equation, share: float) -> Equation:
    """Return the equation moved by this share of half the way from `lower` to `upper`."""

    def operator(time: float) -> Operator:
        own, low, high = (each.operator.at(time).sparse for each in (middle, lower, upper))
        return Operator(own + share / 2 * (high - low))

    vector = middle.initial.vector + share / 2 * (upper.initial.vector - lower.initial.vector)
    functions = middle.operator.functions + upper.operator.functions
    initial = State.from_vector(vector, middle.initial.qubits)
    return replace(middle, operator=Timed(operator, functions), initial=initial)


def _changed(equation: Equation, overlaps: Overlaps, changes: Changes) -> tuple[Equation, Overlaps]:
    return reduce(lambda made, change: change.apply(*made), changes, (equation, overlaps))
