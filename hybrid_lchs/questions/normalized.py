"""The normalised question u†Ou/u†u. See "Ratios" in docs/method.md."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.algebra.spectra import spectral_range
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, real_number
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.generator import Spectrum
from hybrid_lchs.problem.operators import Operator, read_hermitian
from hybrid_lchs.questions.quadratic import Quadratic
from hybrid_lchs.questions.question import Query, Question

# Any uniform rate may be taken out, so a rough one will do.
_RATE_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Normalized(Query):
    """Asks for u†Ou/u†u, in place of an observable. `precision` then governs that ratio.

    The shots grow as 1/‖u‖⁴. `norm_squared` is a lower bound on ‖u(t)‖², or a guess at one, by
    which they are sized. Without it, `estimate` and `sweep` run a pilot on the device first. A
    wrong guess changes the interval's width, and never its validity.
    """

    O: Any  # noqa: E741
    norm_squared: float | None = None
    shares_shots = True

    def __post_init__(self) -> None:
        if self.norm_squared is not None:
            real_number("norm_squared", self.norm_squared, above=0)

    @classmethod
    def posed(cls, queries: dict[str, Any], equation: Equation, last_time: float) -> Question:
        operators = [read_hermitian(name, q.O, equation.register) for name, q in queries.items()]
        guesses = [query.norm_squared for query in queries.values()]
        return Ratio(
            equation, operators, last_time, None if None in guesses else float(min(guesses))
        )


class Sizing(NamedTuple):
    """What a run is sized for: the least ‖u‖² over its bound, and how large each ratio can be."""

    share: float
    largest_ratios: Array | float = math.inf


class Ratio(Quadratic):
    """A ratio ignores a uniform decay in u and a constant in O, so both are taken out first.

    The columns are those of u · exp(rate · t), and of O less the middle of its range.
    """

    symbol, is_ratio = "u†Ou / ‖u‖²", True

    def __init__(
        self,
        equation: Equation,
        operators: Sequence[Operator],
        last_time: float,
        norm_squared: float | None,
    ) -> None:
        self._rate = 0.0
        if equation.source is None and last_time:
            spectrum = Spectrum(equation.generator([last_time], _RATE_TOLERANCE))
            self._rate = spectrum.window(0, last_time)[0] / last_time
        middles = np.array([spectral_range(operator.paulis).mean() for operator in operators])
        centred = [each.less(middle) for each, middle in zip(operators, middles, strict=True)]
        super().__init__(equation.less(self._rate), centred)
        self.offsets, self.norm_squared = middles, norm_squared
        self.sizings: Mapping[float, Sizing] = {}
        self.of_norm, self.factors = np.zeros(len(operators)), np.ones(len(operators))

    @property
    def is_sized(self) -> bool:
        return self.norm_squared is not None or bool(self.sizings)

    def sized(self, sizings: Mapping[float, Sizing]) -> Ratio:
        """This question with what is known of the norm at each time."""
        question = copy(self)
        question.sizings = sizings
        return question

    def pilot(self) -> Quadratic:
        """The same columns, with `precision` governing the last one."""
        return _Norm(self.equation, self.operators)

    def at(self, t: float, size: float, precision: float) -> Ratio:
        """An error e in the last column moves a ratio ρ as an error ρe in its own column does."""
        share, largest_ratios = self._sizing(t, size)
        radii, question = self.norms[:-1], copy(self)
        # The floor makes sure that the norm is resolved, however loose the precision.
        ranges = np.maximum(radii + np.minimum(radii, largest_ratios) + precision, 4 * precision)
        # The interval divides by its own lower end of the norm, which may be two errors too low.
        divisors = (min(share, 1.0) * size * size or 1.0) * (1 - 2 * precision / ranges)
        question.of_norm, question.factors = ranges - radii, 1 / divisors
        question.norm_unit = _exp(-2 * self._rate * t)
        return question

    def effect(self, errors: Array) -> Array:
        return np.asarray((errors[:-1] + self.of_norm * errors[-1]) * self.factors)

    def exact(self, solve: Callable[[Equation], Sequence[Array]]) -> Array:
        states = solve(self.equation)
        if not all(state.any() for state in states):
            raise InputError("u(t) is zero, so it cannot be normalised. Check u0, or shorten t.")
        columns = np.array([self.columns(state / np.abs(state).max()) for state in states]).T
        return np.asarray(columns[:-1] / columns[-1] + self.offsets[:, None])

    def identity(self) -> Iterator[Any]:
        # A pilot's findings only size the run, like the planner's own choices.
        yield from (*super().identity(), self.offsets, self._rate, repr(self.norm_squared))

    def _sizing(self, t: float, size: float) -> Sizing:
        if t in self.sizings:
            return self.sizings[t]
        if self.norm_squared is None:
            raise InputError(
                "A plan for Normalized(O) needs norm_squared=, a lower bound on ‖u(t)‖² or a "
                "guess. Give one, or call estimate, which measures it first."
            )
        least = _exp(math.log(self.norm_squared) + 2 * self._rate * t)
        return Sizing(max(least / (size * size or 1.0), 1e-100))


class _Norm(Quadratic):
    def effect(self, errors: Array) -> Array:
        return np.full(len(self.operators), errors[-1])

    def identity(self) -> Iterator[Any]:
        yield from (*super().identity(), "pilot")


def _exp(exponent: float) -> float:
    with np.errstate(over="ignore"):
        return float(np.exp(exponent))
