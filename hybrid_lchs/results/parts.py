"""The result of a run that is only one part of an answer."""

from functools import partial
from typing import NamedTuple

from hybrid_lchs.planning.design import Design
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.measured import Combination, mean_reading
from hybrid_lchs.results.values import Reading, reading_of

# A term this much smaller than the other is below its rounding.
_NEGLIGIBLE = 1e-100


class Means(NamedTuple):
    """A run's outcomes, from which any mix of two of its means has an interval."""

    design: Design
    combination: Combination

    @property
    def log_scale(self) -> float:
        """The logarithm of the user's ‖u‖² over the one that this run measures."""
        return self.design.budget.question.answers.log_scale

    def mean(self, of_operator: float, of_last: float) -> Reading:
        """Return of_operator × the first mean + of_last × the last, in the run's own units."""
        read = partial(mean_reading, self.design, self.combination)
        if abs(of_operator) > _NEGLIGIBLE * abs(of_last):
            (value, biases, sampling), factor = read(0, -of_last / of_operator), of_operator
        else:
            (value, biases, sampling), factor = read(-1), of_last
        size = abs(factor)
        biases = {cause: size * bias for cause, bias in biases.items()}
        return reading_of(factor * value.value, size * value.stderr, biases, size * sampling)


class Part(Estimate):
    """An estimate that keeps its means: as measured, and with any bound on the device's noise."""

    means: Means
    means_under_noise: Means | None
