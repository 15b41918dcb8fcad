"""Classical recombination: from a tally to an estimate of each observable."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hybrid_lchs.arrays import Array
from hybrid_lchs.errors import InputError
from hybrid_lchs.execution.tally import WHOLE_SUM, Tally, plan_of
from hybrid_lchs.planning.plan import Plan
from hybrid_lchs.results.estimate import Estimate, Value
from hybrid_lchs.results.statistics import Sampled, summarise

_Combination = Callable[[int, float], Sampled]
"""Summarises observable `index` less `ratio` times the identity, over the sampler's scale."""


def recombine(plan: Plan, tally: Tally) -> list[Estimate]:
    plan = plan_of(plan, tally, "tally")
    experiment = plan._experiment
    scale, bias = experiment.sampler.scale, experiment.bias
    summed = WHOLE_SUM in tally._outcomes
    combination = _from_sum(plan, tally) if summed else _from_circuits(plan, tally)

    def value(index: int) -> tuple[Value, float]:
        found = combination(index, 0.0)
        mean, half_width = scale * found.mean, float(scale * found.half_width + bias[index])
        interval = mean - half_width, mean + half_width
        return Value(mean, scale * found.stderr, interval), scale * found.half_width

    def normalized(index: int, numerator: float) -> Value:
        least_norm = norm.interval[0]
        if not least_norm > 0:
            return Value(math.nan, math.nan, (-math.inf, math.inf))
        # The true ratio differs from this one by ⟨O − ratio⟩/‖u‖², which the same shots bound.
        ratio = numerator / norm.value
        rest = combination(index, ratio)
        half_width = (
            float(scale * rest.half_width + bias[index] + abs(ratio) * bias[-1]) / least_norm
        )
        return Value(
            ratio, scale * rest.stderr / norm.value, (ratio - half_width, ratio + half_width)
        )

    norm = value(-1)[0]
    circuits = len(experiment.tests.branches) if summed else tally.circuits
    cost = None if experiment.shots is None else tally.shots, circuits
    estimates = []
    for index in range(len(experiment.task.observables.operators)):
        main, sampling_error = value(index)
        values = main, norm, normalized(index, main.value)
        estimates.append(Estimate(experiment, index, values, sampling_error, cost, tally._sources))
    return estimates


def _from_sum(plan: Plan, tally: Tally) -> _Combination:
    experiment = plan._experiment
    total = sum(abs(branch.weight) for branch in experiment.tests.branches)
    means = tally._outcomes[WHOLE_SUM].moments[0] * (total * total / experiment.sampler.scale)
    return lambda index, ratio: Sampled(float(means[index] - ratio * means[-1]))


def _from_circuits(plan: Plan, tally: Tally) -> _Combination:
    experiment, draws = plan._experiment, plan._draws
    outcomes = [tally._outcomes[key] for key, _ in draws if key in tally._outcomes]
    if len(outcomes) < len(draws):
        raise InputError(
            f"The tally holds {len(outcomes):,} of the plan's {len(draws):,} circuits, and a part "
            "would give a biased estimate. Finish it with hl.run(plan, device, resume=tally)."
        )
    draws = replace(draws, shots=np.array([outcome.shots for outcome in outcomes], dtype=np.int64))
    table: Array = np.array([outcome.moments for outcome in outcomes])
    means, squares, unsigned = table.reshape(len(draws), 3, len(experiment.bias)).transpose(1, 2, 0)
    largest = experiment.tests.measurement.largest_values

    def combination(index: int, ratio: float) -> Sampled:
        return summarise(
            draws,
            means[index] - ratio * means[-1],
            squares[index] - 2 * ratio * unsigned[index] + ratio**2,
            float(largest[index]) + abs(ratio),
            experiment.options.confidence,
        )

    return combination
