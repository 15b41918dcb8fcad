"""The questions that divide by ‖u‖². See "Ratios" and "Gradients" in docs/method.md.

They are the ratio ρ = u†Ou/‖u‖², the pilot that measures ‖u‖² first, and the two kinds of run that
give the gradient of ρ. None changes when u is multiplied by a number.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, real_number
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.reading import read_observable
from hybrid_lchs.questions.answers import Answers
from hybrid_lchs.questions.differences import Parameter
from hybrid_lchs.questions.question import (
    Goal,
    Query,
    Question,
    Target,
    asking,
    derivative,
    without_decay,
)

# A norm is taken to be at least this share of its bound, which keeps its inverse a float.
_LEAST_SHARE = 1e-100


@dataclass(frozen=True, eq=False)
class Normalized(Query):
    """The question u†Ou/u†u, which is given in place of an observable.

    `precision` then applies to that ratio, and the shots grow as 1/‖u‖⁴, or as 1/‖u‖² under
    `Dilation`.

    Args:
        O: the observable, in any form that `estimate` takes.
        norm_squared: a lower bound on ‖u(t)‖², or a guess at one, from which the shots are chosen.
            A wrong guess changes the interval's width, and never its validity. With None,
            `estimate` and `sweep` first measure the norm in pilot runs on the device.

    Raises:
        InputError: if `norm_squared` is not a positive number, or if `plan` is called without it.

    Example:
        >>> import hybrid_lchs as hl
        >>> problem = hl.Problem([[0.5, 0], [0, 0]], u0=[1, 1])
        >>> round(hl.exact(problem, hl.Normalized([[1, 0], [0, 0]]), t=1.0), 4)
        0.2689
    """

    O: Any  # noqa: E741
    norm_squared: float | None = None
    shares_shots = True

    def __post_init__(self) -> None:
        if self.norm_squared is not None:
            real_number("norm_squared", self.norm_squared, above=0)

    @classmethod
    def posed(cls, queries: dict[str, Any], equation: Equation, last_time: float) -> Question:
        operators = [read_observable(name, q.O, equation.register) for name, q in queries.items()]
        guesses = [query.norm_squared for query in queries.values()]
        return ratio(
            equation, operators, last_time, None if None in guesses else float(min(guesses))
        )


class Sizing(NamedTuple):
    """What is assumed of the solution when the shots for a ratio are chosen.

    `share` is the least ‖u‖² as a fraction of its upper bound, and `ratios` has an interval for
    each ratio, if those are known.
    """

    share: float
    ratios: Array | None = None


@dataclass(frozen=True, eq=False)
class RatioGoal(Goal):
    """The precision applies to ρ = mean/‖u‖², so the shots depend on what is assumed of ‖u‖².

    Attributes:
        radii: half the width of each operator's spectrum, whose middle is its offset as asked.
        norm_squared: the user's lower bound on ‖u‖², or guess at one.
        sizings: what is assumed at each time, from pilots. It takes the place of `norm_squared`.
        needs_norm: whether ‖u‖² must be the whole system's, as for the gradient of the ratio.
    """

    is_ratio = True
    radii: Array
    norm_squared: float | None
    sizings: Mapping[float, Sizing]
    needs_norm: bool = False

    @property
    def is_sized(self) -> bool:
        return self.norm_squared is not None or bool(self.sizings)

    def sizing(self, question: Question, t: float, largest_norm: float) -> Sizing:
        """Return what is assumed at time t, where L allows ‖u‖² to be `largest_norm`."""
        if t in self.sizings:
            return self.sizings[t]
        if self.norm_squared is None:
            raise InputError(
                "A plan for Normalized(O) needs norm_squared= (--norm-squared), a lower bound on "
                "‖u(t)‖² or a guess. Give one, or call estimate, which measures it first."
            )
        if (patch := question.patch) is not None and patch.norm_share is not None:
            return Sizing(patch.norm_share)
        with np.errstate(over="ignore"):
            least = float(np.exp(math.log(self.norm_squared) - question.overlaps.scale.log(t)))
        return Sizing(max(least / (largest_norm or 1.0), _LEAST_SHARE))

    def answers(self, question: Question) -> Answers:
        of_norm, factors = self._error_factors(question)
        return replace(super().answers(question), of_own=factors, of_last=of_norm * factors)

    def importance(self, question: Question) -> float:
        """Return the weight of ‖u‖² in sharing out the bases, which is about the ratio's size."""
        of_norm, _ = self._error_factors(question)
        return float(max(of_norm.max(), self.radii.max() / 4)) or 1.0

    def centred(self, question: Question) -> Question:
        """Shift each O to the middle of the interval that is known for its ρ, if at one time only.

        After a rescaling, the range of O − ρ is far less for the true ratio ρ than for any other.
        """
        known = next(iter(self.sizings.values())).ratios if len(self.sizings) == 1 else None
        if (last := question.overlaps.last) is None or known is None:
            return question
        moves = known.mean(axis=1) - question.offsets
        pairs = zip(question.operators, moves, strict=True)
        operators = tuple(Operator(each.sparse - move * last.sparse) for each, move in pairs)
        overlaps = replace(question.overlaps, operators=operators)
        return question.but(overlaps=overlaps, offsets=question.offsets + moves)

    def surviving(self, question: Question) -> tuple[float, bool]:
        target = question.target
        assert target is not None
        share = self.sizing(question, target.t, _largest_norm(question, target)).share
        return share, target.t not in self.sizings

    def planned_norm(self, question: Question) -> float:
        assert question.target is not None
        return self.surviving(question)[0] * _largest_norm(question, question.target)

    def identity(self, question: Question) -> dict[str, float | None]:
        return {"rate": question.overlaps.scale.rate, "norm_squared": self.norm_squared}

    def _error_factors(self, question: Question) -> tuple[Array, Array]:
        """Return bounds on |ρ| and on 1/‖u‖² for each ratio, or 0 and 1 before a time is chosen.

        Errors e in the mean of O and e' in ‖u‖² move ρ by at most (e + |ρ|e')/‖u‖².
        """
        if (target := question.target) is None:
            return np.zeros(len(self.radii)), np.ones(len(self.radii))
        largest_norm, precision = _largest_norm(question, target), min(target.precision, 1e200)
        share, known = self.sizing(question, target.t, largest_norm)
        ratios = self.radii + np.abs(question.offsets - question.as_asked.offsets)
        if known is not None:
            ratios = np.minimum(ratios, np.abs(known - question.offsets[:, None]).max(axis=1))
        own = question.norms[:-1] / question.norms[-1]
        # The floor makes sure that the norm is resolved, however loose the precision.
        ranges = np.maximum(own + ratios + precision, 4 * precision)
        # The interval divides by its own lower end of the norm, which may be two errors too low.
        divisors = (min(share, 1.0) * largest_norm or 1.0) * (1 - 2 * precision / ranges)
        return ranges - own, 1 / divisors


def ratio(
    equation: Equation, operators: Sequence[Operator], last_time: float, norm_squared: float | None
) -> Question:
    """Return the question u†Ou/‖u‖² for each operator O, at times up to `last_time`.

    A constant in O only shifts the ratio, so the device measures O less the middle of its range.
    """
    ranges = np.array([operator.spectral_range() for operator in operators])
    middles, radii = ranges.mean(axis=1), (ranges[:, 1] - ranges[:, 0]) / 2
    centred = [each.less(middle) for each, middle in zip(operators, middles, strict=True)]
    question = without_decay(asking("u†Ou / ‖u‖²", equation, centred), last_time)
    goal = RatioGoal(radii, norm_squared, {})
    return replace(question, offsets=middles, goal=goal, needs_adaptive_shots=True)


def ratio_goal(question: Question) -> RatioGoal:
    """Return the goal of a question that `ratio` made."""
    assert isinstance(question.goal, RatioGoal)
    return question.goal


def sized(question: Question, sizings: Mapping[float, Sizing]) -> Question:
    """Return a ratio that assumes these sizings at their times."""
    goal = replace(ratio_goal(question), sizings=sizings)
    return goal.centred(question.but(goal=goal))


def assuming(question: Question, t: float, share: float) -> Question:
    """Return a ratio that assumes ‖u(t)‖² to be this share of the largest that L allows."""
    return sized(question, {t: Sizing(share)})


@dataclass(frozen=True, eq=False)
class PilotGoal(Goal):
    """The precision applies to ‖u‖², as the ratio that it serves has scaled it.

    Attributes:
        exponent: the power of two in that ratio's scale. A stored pilot may have another.
        weight: that ratio's `importance`, so that both measure in the same bases.
        most: an upper bound on ‖u‖², from earlier pilots.
    """

    is_pilot = True
    exponent: int
    weight: float
    most: float

    def planned_norm(self, question: Question) -> float:
        return math.ldexp(self.most, self.exponent - question.overlaps.scale.exponent)

    def answers(self, question: Question) -> Answers:
        plain = super().answers(question)
        return replace(
            plain,
            units=np.ones(len(plain) + 1),
            exponent=plain.exponent - self.exponent,
            of_own=np.zeros(len(plain)),
            of_last=np.ones(len(plain)),
            is_whole_norm=True,
        )

    def importance(self, question: Question) -> float:
        return self.weight


def pilot_of(question: Question, most: float = math.inf) -> Question:
    """Return the question that measures a ratio's operators, with the precision for ‖u‖²."""
    goal = PilotGoal(question.overlaps.scale.exponent, question.importance(), most)
    return question.but(symbol="u†Ou", label="pilot", goal=goal, needs_adaptive_shots=False)


class Known(NamedTuple):
    """What is assumed of the solution: log ‖u‖² ≥ `log_norm`, and |ρ − `centre`| ≤ `doubt`."""

    log_norm: float
    centre: float
    doubt: float


@dataclass(frozen=True, eq=False)
class QuotientGoal(Goal):
    """The precision applies to each mean over the least ‖u‖², for one run of a ratio's gradient.

    That division cancels the scale of u. The last mean is left in the run's own units.

    Attributes:
        log_norm: the logarithm of the least ‖u‖², in the user's units.
        doubt: how far an error of 1 in the last mean counts as one in each other mean.
        weight: the `importance` of the last measured operator, if it is not the usual one.
    """

    is_part = True
    log_norm: float
    doubt: float = 0.0
    weight: float | None = None

    def answers(self, question: Question) -> Answers:
        plain, unit = super().answers(question), 1.0
        if question.target is not None:
            largest = _largest_norm(question, question.target) or 1.0
            log_share = self.log_norm - plain.log_scale - math.log(largest)
            unit = 1 / (largest * math.exp(min(max(log_share, math.log(_LEAST_SHARE)), 0.0)))
        own = np.full(len(plain), unit)
        return replace(
            plain, units=np.append(own, 1.0), exponent=0, of_own=own, of_last=self.doubt * own
        )

    def importance(self, question: Question) -> float:
        return self.weight or super().importance(question)


def over_norm(
    question: Question, t: float, known: Known, mixes: Sequence[tuple[float, float]] = ()
) -> Question:
    """Return the means of O − c, and of a(O − c) + b for each (a, b) in `mixes`, over ‖u‖².

    `question` is the ratio of O, and c is `known.centre`. The result is in the user's variables.
    """
    asked = question.as_asked
    centred = asked.operators[0].less(known.centre - float(asked.offsets[0]))
    operators = [centred, *(centred.times(a).less(-b) for a, b in mixes)]
    means = asking("u†Ou for a normalised gradient", asked.to_rescale(), operators)
    goal = QuotientGoal(known.log_norm)
    return replace(without_decay(means, t), goal=goal, needs_adaptive_shots=True)


def ratio_derivative(question: Question, parameter: Parameter, t: float, known: Known) -> Question:
    """Return ∂(u†(O − c)u) over the least ‖u‖², which is near ∂ρ. Its last mean is ∂‖u‖².

    An error in that last mean moves ∂ρ as far as ρ may be from c. The arguments are those of
    `over_norm`, and the result is in the user's variables too.
    """
    weight = max(known.doubt, float(ratio_goal(question).radii[0]) / 4) or 1.0
    base = replace(over_norm(question, t, known), label=question.label)
    goal = QuotientGoal(known.log_norm, known.doubt, weight)
    return replace(derivative(base, parameter, t), goal=goal)


def steepness(question: Question) -> float:
    """Return about how many times the range of a derivative exceeds that of the mean itself."""
    assert question.slope is not None
    of_initial = question.slope.initial_weight / (question.equation.initial.norm or 1.0)
    return question.overlaps.sides * (question.slope.weight + of_initial)


def _largest_norm(question: Question, target: Target) -> float:
    """Return the largest mean that the last measured operator can have, which stands for ‖u‖²."""
    return target.size * target.size * float(question.norms[-1])
