"""A finished run: an experiment with its rounds' outcomes pooled, and the means that they show."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.experiment.estimator import Measured, Statistics
from hybrid_lchs.experiment.experiment import Experiment, Holder
from hybrid_lchs.experiment.outcomes import WHOLE_SUM, Outcome
from hybrid_lchs.experiment.weights import Round, keys_of
from hybrid_lchs.results.reports import Paid, Spent, stamp
from hybrid_lchs.results.values import Reading, reading_of
from hybrid_lchs.sampling.intervals import Sampled
from hybrid_lchs.storage.records import as_recorded

_FINISH = (
    "Finish it with hl.run(plan, device, resume=tally), or for a checkpoint by repeating the call "
    "that wrote it."
)
# A term this much smaller than the other is below its rounding.
_NEGLIGIBLE = 1e-100


@dataclass(frozen=True, eq=False)
class Means:
    """The means of an experiment's measured operators, in its own units, each with an interval."""

    experiment: Experiment
    statistics: Statistics

    def of(self, index: int, ratio: float = 0.0) -> Reading:
        """Return the mean of measured operator `index` less `ratio` times the last."""
        found, scale = self.statistics(index, ratio), self.experiment.scale
        biases = {
            cause: float(bias[index] + (abs(ratio) * bias[-1] if ratio else 0.0))
            for cause, bias in self.experiment.biases.items()
        }
        if found.allowance:
            biases["noise"] = scale * found.allowance
        return reading_of(
            scale * found.mean, scale * found.stderr, biases, scale * found.half_width
        )

    @cached_property
    def last(self) -> Reading:
        """The mean of the last measured operator, which may be ‖u‖²."""
        return self.of(-1)

    def mix(self, of_first: float, of_last: float) -> Reading:
        """Return of_first × the first mean + of_last × the last."""
        if abs(of_first) > _NEGLIGIBLE * abs(of_last):
            (value, biases, sampling), factor = self.of(0, -of_last / of_first), of_first
        else:
            (value, biases, sampling), factor = self.last, of_last
        size = abs(factor)
        biases = {cause: size * bias for cause, bias in biases.items()}
        return reading_of(factor * value.value, size * value.stderr, biases, size * sampling)


@dataclass(frozen=True, eq=False)
class Run:
    """An experiment, and the outcomes of all its circuits.

    Attributes:
        experiment: the experiment, with the summed shots of all rounds that enter a value.
        tally: all the rounds, which give the cost.
        earlier: the cost of the probes and pilots that chose its shots.
        had_pilots: whether `earlier` includes pilots.
        number: the place of its first round among the call's tallies.
        stamp: the date, and the versions of the packages.
    """

    experiment: Experiment
    outcomes: Mapping[Key, Outcome]
    tally: Tally
    earlier: Spent = field(default_factory=Spent)
    had_pilots: bool = False
    number: int = 0
    stamp: Mapping[str, Any] = field(default_factory=stamp)

    def after(self, spent: Spent, are_pilots: bool = False) -> "Run":
        """Return this run with the cost of its probes or pilots added."""
        return replace(self, earlier=self.earlier.plus(spent), had_pilots=are_pilots)

    @cached_property
    def paid(self) -> Paid:
        experiment, tally = self.experiment, self.tally
        circuits = experiment.circuits.summed_states if experiment.is_summed else tally.circuits
        spent = Spent(tally.shots, circuits, len(tally.parts)).plus(self.earlier)
        sources = frozenset().union(*(part.ledger.sources for part in tally.parts))
        return Paid(spent, (experiment,), sources, tally.stream and tally.stream[0], self.stamp)

    @cached_property
    def measured(self) -> Measured:
        own = self.experiment
        return own.estimator.measure(own.circuits, own.draws, self.outcomes, own.purpose.confidence)

    @cached_property
    def means(self) -> Means:
        return Means(self.experiment, cache(self.measured.statistics))

    @cached_property
    def means_under_noise(self) -> Means | None:
        """The means with a bound on the noise as one more bias, or None without such a bound."""
        experiment, outcomes = self.experiment, self.outcomes
        bounds = {key: each.disturbance for key, each in outcomes.items() if each.disturbance}
        if not bounds or len(bounds) < len(outcomes):
            return None
        if (left := experiment.estimator.left_over(keys_of(experiment.draws), bounds)) is None:
            return None
        distance = float(np.abs(experiment.draws.weights) @ np.minimum(left, 1))
        largest = experiment.circuits.measurement.largest_values

        def widened(index: int, ratio: float) -> Sampled:
            shift = 2 * distance * float(largest[index] + abs(ratio) * largest[-1])
            return replace(self.means.statistics(index, ratio), allowance=shift)

        return Means(experiment, widened)


def pooled(experiment: Experiment, tally: Tally, with_sizing: bool = False) -> Run:
    """Pool a tally's rounds. An incomplete one is refused, as it would be biased.

    Rounds that only sized the others are left out, unless `with_sizing`.
    """
    precision = min(experiment.precision, tally.precision or np.inf)
    is_topped_up = (tally.precision or np.inf) <= experiment.precision
    recorded = as_recorded(experiment, tally.record, Holder(), may_be_looser=is_topped_up)
    if WHOLE_SUM in tally.outcomes:
        summed = recorded.summed()
        return Run(summed, dict.fromkeys(keys_of(summed.draws), tally.outcomes[WHOLE_SUM]), tally)
    outcomes: dict[Key, Outcome] = {}
    shots: list[Array] = []
    for part in tally.parts:
        own = (
            as_recorded(recorded, part.record, Holder())
            if part.record is not tally.record
            else recorded
        )
        if (found := sum(key in part.outcomes for key, _ in own.runs)) < len(own.runs):
            raise InputError(
                f"The tally holds {found:,} of the plan's {len(own.runs):,} circuits, and a part "
                f"would give a biased estimate. {_FINISH}"
            )
        if with_sizing or not (own.round and own.round.is_sizing):
            shots.append(own.draws.shots)
            for key, outcome in part.outcomes.items():
                outcomes[key] = outcomes[key].pooled(outcome) if key in outcomes else outcome
    if not shots:
        raise InputError(f"The tally holds only the round that measures the variance. {_FINISH}")
    if len(tally.parts) > 1 or recorded.precision > precision:
        recorded = recorded.in_round(Round(np.sum(shots, axis=0), precision))
    return Run(recorded, outcomes, tally)
