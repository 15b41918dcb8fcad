"""The result of a run that is only one part of an answer."""

from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.measured import Combination
from hybrid_lchs.results.values import Reading, reading_of

# A term this much smaller than the other is below its rounding.
_NEGLIGIBLE = 1e-100


class Part(Estimate):
    """An estimate that keeps its outcomes, so that a mix of two means has an interval."""

    combination: Combination

    @property
    def log_scale(self) -> float:
        """The logarithm of the user's ‖u‖² over the one that this run measures."""
        return self.design.budget.question.log_scale(self.design.budget.t)

    def mean(self, of_operator: float, of_last: float) -> Reading:
        """Return of_operator × the first mean + of_last × the last, in the run's own units."""
        design = self.design
        if abs(of_operator) > _NEGLIGIBLE * abs(of_last):
            found, scale = self.combination(0, -of_last / of_operator), of_operator * design.scale
        else:
            found, scale = self.combination(-1, 0.0), of_last * design.scale
        biases = {
            cause: float(abs(of_operator) * bias[0] + abs(of_last) * bias[-1])
            for cause, bias in design.biases.items()
        }
        biases |= {"noise": abs(scale) * found.allowance} if design.options.is_echoed else {}
        stderr, sampling = abs(scale) * found.stderr, abs(scale) * found.half_width
        return reading_of(scale * found.mean, stderr, biases, sampling)
