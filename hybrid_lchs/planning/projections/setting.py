"""A question made ready for comparing modes, and the bias of a projection that it has."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.algebra.modes import Basis, Mesh
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.projections.comparison import Comparison
from hybrid_lchs.planning.projections.courses import Course, stretch_edges
from hybrid_lchs.planning.projections.solutions import Solution
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.probes import probes_of
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.differences import OFFSETS
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.change import Changes
from hybrid_lchs.variables.overlaps import Overlaps
from hybrid_lchs.variables.projection import Projection

# A derivative's two sides are this share of its differences' step apart, where all is linear.
_NUDGE = 1e-3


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


def projection_bias(question: Question) -> Array | None:
    """Return the bias of each measured mean from the question's projection, if it has one."""
    if (projection := question.projection) is None:
        return None
    asked, known = question.as_asked, question.as_asked.derived(known_biases)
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


def known_biases(asked: Question) -> dict[Projection, Array]:
    """Return a question's memo of each projection's bias. The comparisons are too large to keep."""
    return {}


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
