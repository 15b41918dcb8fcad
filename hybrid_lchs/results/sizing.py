"""The shots that the measured variance calls for. See "Adaptive shots" in docs/method.md."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.experiment.rounds import fewest_shots, spread
from hybrid_lchs.results.run import Run
from hybrid_lchs.sampling.intervals import Sampled, summarise

# The variance is taken this many of its own standard errors above what was measured.
_MARGIN = 2.5
# A term's variance is averaged with that of its basis, and the basis's with that of all terms, as
# if each had so many more shots of the other.
_PRIOR_SHOTS = 30
# No term gets under about a third of its share by weight, since rare outcomes may hide in it.
_LEAST_VARIANCE_SHARE = 0.1


class Sizer:
    """A forecast of each answer's half-width at other shots, from those of a run."""

    def __init__(self, run: Run) -> None:
        self._experiment, statistics = run.experiment, run.means.statistics
        self._seen, self._norm = run.experiment.draws, statistics(-1, 0.0)
        answers = run.experiment.answers
        self._ratios = np.zeros(len(answers))
        if answers.is_ratio and self._norm.mean > 0:
            means = [statistics(index, 0.0).mean for index in range(len(answers))]
            self._ratios = np.array(means) / self._norm.mean
        self._answers = [statistics(*each) for each in enumerate(self._ratios.tolist())]

    def shots(self, precision: float, have: Array, worst_case: Array) -> Array:
        """Return each term's total shots, which include the shots that it is known to `have`.

        The allocation is Neyman's, in proportion to weight times standard deviation. If no total
        up to that of `worst_case` is forecast to meet `precision`, the worst case is taken.
        """
        variances = np.mean([self._variances(each) for each in self._answers], axis=0)
        typical = float(np.abs(self._seen.weights) @ variances) or 1.0
        shares = np.abs(self._seen.weights) * np.sqrt(variances / typical + _LEAST_VARIANCE_SHARE)
        least = np.maximum(have, np.minimum(worst_case, 2))
        total = int(least.sum())

        def suffices(index: int, total: int) -> bool:
            return self._half_width(index, spread(total, shares, least)) <= precision

        for index in range(len(self._answers)):
            enough = fewest_shots(partial(suffices, index), total, int(worst_case.sum()))
            if enough is None:
                return np.maximum(worst_case, have)
            total = enough
        return spread(total, shares, least)

    def _half_width(self, index: int, shots: Array) -> float:
        experiment, answers = self._experiment, self._experiment.answers
        error = experiment.scale * self._sampling_error(self._answers[index], shots)
        error += experiment.bias[index] + abs(self._ratios[index]) * experiment.bias[-1]
        if not answers.is_ratio:
            return float(answers.in_users_units(index, error))
        # The interval divides by the lower end of the norm's own interval, around a new mean.
        of_norm = self._sampling_error(self._norm, shots)
        doubt = of_norm + math.hypot(_MARGIN * self._norm.stderr, of_norm)
        least_norm = experiment.scale * (self._norm.mean - doubt) - experiment.bias[-1]
        return float(error / least_norm) if least_norm > 0 else math.inf

    def _sampling_error(self, measured: Sampled, shots: Array) -> float:
        """Return the half-width that these shots would give, at an upper bound on the variance.

        A mean of n squared deviations, each at most 4, is below its expectation μ by less than
        c√(4μ/n), but for a chance of exp(−c²/2). Solving for μ gives the margin.
        """
        if measured.terms is None:
            return 0.0
        (means, _, largest), seen = measured.terms, int(self._seen.shots.sum())
        variances, confidence = self._variances(measured), self._experiment.purpose.confidence
        unseen = 4 * _MARGIN**2 / seen
        variances = variances + math.sqrt(unseen * np.abs(self._seen.weights) @ variances) + unseen
        squares = means**2 + largest**2 * variances * np.maximum(shots - 1, 1) / shots
        forecast = summarise(replace(self._seen, shots=shots), means, squares, largest, confidence)
        of_mitigation = measured.other_stderr * math.sqrt(seen / shots.sum())
        return forecast.widened(of_mitigation, confidence).half_width

    def _variances(self, measured: Sampled) -> Array:
        """Return the variance of one shot of each term, for values scaled to ±1."""
        shots, bases = self._seen.shots, self._seen.labels[:, 2]
        if measured.terms is None:
            return np.zeros(len(shots))
        means, squares, largest = measured.terms
        scatter, freedom = shots * np.maximum(squares - means**2, 0) / largest**2, shots - 1
        overall = scatter.sum() / freedom.sum() if freedom.any() else 1.0
        of_bases = np.bincount(bases, scatter) + _PRIOR_SHOTS * overall
        of_bases /= np.bincount(bases, freedom) + _PRIOR_SHOTS
        return np.asarray((scatter + _PRIOR_SHOTS * of_bases[bases]) / (freedom + _PRIOR_SHOTS))
