"""The normalised question u†Ou/u†u. See "Ratios" in docs/method.md."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, real_number
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.reading import read_observable
from hybrid_lchs.questions.quadratic import Quadratic
from hybrid_lchs.questions.question import Query, Question
from hybrid_lchs.questions.scale_free import ScaleFree, largest_entry
from hybrid_lchs.variables.change import Change
from hybrid_lchs.variables.units import Units, input_exponent


@dataclass(frozen=True, eq=False)
class Normalized(Query):
    """The question u†Ou/u†u, which is given in place of an observable.

    `precision` then applies to that ratio, and the shots grow as 1/‖u‖⁴.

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
        return Ratio(
            equation, operators, last_time, None if None in guesses else float(min(guesses))
        )


class Sizing(NamedTuple):
    """What is assumed of the solution when the shots for a ratio are chosen.

    `share` is the least ‖u‖² as a fraction of its upper bound, and `ratios` has an interval for
    each ratio, if those are known.
    """

    share: float
    ratios: Array | None = None


class Ratio(ScaleFree):
    """The question u†Ou/‖u‖² for each operator O.

    A constant in O only shifts the ratio, so the device measures O less the middle of its range.
    """

    symbol, is_ratio, needs_adaptive_shots = "u†Ou / ‖u‖²", True, True
    measures_norm_again = True
    """Whether the run that follows the pilots sizes itself by a norm of its own."""

    def __init__(
        self,
        equation: Equation,
        operators: Sequence[Operator],
        last_time: float,
        norm_squared: float | None,
    ) -> None:
        ranges = np.array([operator.spectral_range() for operator in operators])
        middles = ranges.mean(axis=1)
        centred = [each.less(c) for each, c in zip(operators, middles, strict=True)]
        super().__init__(equation, centred, last_time)
        self.offsets, self.norm_squared = middles, norm_squared
        self.is_sized = norm_squared is not None
        self.radii = (ranges[:, 1] - ranges[:, 0]) / 2
        self.sizings: Mapping[float, Sizing] = {}
        self.of_norm, self.factors = np.zeros(len(operators)), np.ones(len(operators))

    def importance(self) -> float:
        """Return the weight of ‖u‖² in sharing out the bases, which is about the ratio's size."""
        return float(max(self.of_norm.max(), self.radii.max() / 4)) or 1.0

    def sized(self, sizings: Mapping[float, Sizing]) -> Ratio:
        """Return a copy of this question that assumes these sizings at their times.

        After a rescaling, the range of O − ρ is far less for the true ratio ρ than for any other.
        So with one time, O is shifted to the middle of the interval that is known for ρ.
        """
        question = copy(self)
        question.sizings, question.is_sized = sizings, True
        known = next(iter(sizings.values())).ratios if len(sizings) == 1 else None
        if self.last is not None and known is not None:
            moves, last = known.mean(axis=1) - self.offsets, self.last.sparse
            question.operators = [
                Operator(each.sparse - c * last)
                for each, c in zip(self.operators, moves, strict=True)
            ]
            question.offsets = self.offsets + moves
            vars(question).pop("norms", None)
        return question

    def assuming(self, t: float, share: float) -> Question:
        return self.sized({t: Sizing(share)})

    def rebuilt(self, changes: Sequence[Change]) -> Question:
        return self.changed(changes).sized(self.sizings)

    def pilot(self) -> PilotNorm:
        """Return the question for a pilot run: the same operators, with `precision` for ‖u‖²."""
        return PilotNorm(self)

    def at(self, t: float, size: float, precision: float) -> Ratio:
        """Return a copy whose `effect` turns errors in the means into errors in the ratios at t.

        Errors e in the mean of O and e' in ‖u‖² move the ratio ρ by at most (e + |ρ|e')/‖u‖².
        `of_norm` is set to a bound on |ρ|, and `factors` to one on 1/‖u‖².
        """
        largest_norm, precision = size * size * float(self.norms[-1]), min(precision, 1e200)
        share, known = self.sizing(t, largest_norm)
        ratios = self.radii + np.abs(self.offsets - self.as_asked.offsets)
        if known is not None:
            ratios = np.minimum(ratios, np.abs(known - self.offsets[:, None]).max(axis=1))
        own, question = self.norms[:-1] / self.norms[-1], copy(self)
        # The floor makes sure that the norm is resolved, however loose the precision.
        ranges = np.maximum(own + ratios + precision, 4 * precision)
        # The interval divides by its own lower end of the norm, which may be two errors too low.
        divisors = (min(share, 1.0) * largest_norm or 1.0) * (1 - 2 * precision / ranges)
        question.of_norm, question.factors = ranges - own, 1 / divisors
        question.time, question.norm_unit = t, _exp(self.log_unit(t))
        return question

    def _sensitivities(self) -> tuple[Array, Array]:
        return self.factors, self.of_norm * self.factors

    def exact(self, solve: Callable[[Equation], Sequence[Array]]) -> Array:
        def in_units(equation: Equation) -> Sequence[Array]:
            return solve(Units(input_exponent(equation, self._last_time)).equation(equation))

        states = self.solved(in_units)
        means = np.array([self.means(state / largest_entry(state)) for state in states]).T
        return np.asarray(means[:-1] / means[-1] + self.offsets[:, None])

    def sizing(self, t: float, largest_norm: float) -> Sizing:
        """Return what is assumed at time t, from pilots or else from `norm_squared`."""
        if t in self.sizings:
            return self.sizings[t]
        if self.norm_squared is None:
            raise InputError(
                "A plan for Normalized(O) needs norm_squared= (--norm-squared), a lower bound on "
                "‖u(t)‖² or a guess. Give one, or call estimate, which measures it first."
            )
        least = _exp(math.log(self.norm_squared) - self.log_scale(t))
        return Sizing(max(least / (largest_norm or 1.0), 1e-100))


class PilotNorm(Quadratic):
    """The question of a pilot: a ratio's measured operators, with `precision` governing ‖u‖²."""

    is_pilot = True

    def __init__(self, ratio: Ratio) -> None:
        super().__init__(ratio.equation, ratio.operators)
        self._ratio, self.last, self.wire_weights = ratio, ratio.last, ratio.wire_weights
        self.changes, self.offsets = ratio.changes, ratio.offsets

    def importance(self) -> float:
        return self._ratio.importance()

    def rebuilt(self, changes: Sequence[Change]) -> Question:
        pilot = self._ratio.changed(changes).pilot()
        # Whoever sizes the run from it still counts in this pilot's units.
        pilot.exponent = pilot._ratio.exponent - self._ratio.exponent
        return pilot

    def _sensitivities(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def label(self) -> str:
        return "pilot"


def _exp(exponent: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(exponent))
