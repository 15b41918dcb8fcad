"""Classical recombination: from a tally to an estimate of each observable."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hybrid_lchs.arrays import Array
from hybrid_lchs.errors import InputError
from hybrid_lchs.execution.tally import WHOLE_SUM, Tally, plan_of
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.plan import Plan
from hybrid_lchs.results.estimate import Estimate, Undetermined, Value
from hybrid_lchs.sampling.intervals import Sampled, summarise

_Combination = Callable[[int, float], Sampled]
"""Summarises observable `index` less `ratio` times the identity, over the sampler's scale."""


def recombine(plan: Plan, tally: Tally) -> list[Estimate]:
    plan = plan_of(plan, tally, "tally")
    experiment = plan._experiment
    scale, bias = experiment.scale, experiment.bias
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
            return Undetermined(_remedy(plan, norm))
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


def _remedy(plan: Plan, norm: Value) -> str:
    """What would narrow the interval of ‖u‖², judged by what it is made of."""
    experiment, options = plan._experiment, plan._experiment.options
    half_width = norm.interval[1] - norm.value
    if not half_width:
        return "u is zero, so give a u0 or a source that is not."
    mostly_bias = experiment.bias[-1] > half_width / 2
    if mostly_bias and isinstance(getattr(options.evolution, "steps", None), int):
        change = "more steps"
    elif mostly_bias and isinstance(options.kernel, Rule):
        change = "a more accurate rule"
    elif not mostly_bias and plan._draws.clusters is not None:
        change = "a larger max_circuits and more shots"
    elif not mostly_bias and isinstance(options.shots, int):
        change = "more shots"
    else:
        change = "a smaller precision"
    return f"Use {change}, or a shorter t."


def _from_sum(plan: Plan, tally: Tally) -> _Combination:
    experiment = plan._experiment
    total = sum(abs(branch.weight) for branch in experiment.tests.branches)
    means = tally._outcomes[WHOLE_SUM].moments[0] * (total * total / experiment.scale)
    return lambda index, ratio: Sampled(float(means[index] - ratio * means[-1]))


def _from_circuits(plan: Plan, tally: Tally) -> _Combination:
    experiment, draws = plan._experiment, plan._draws
    outcomes = [tally._outcomes[key] for key, _ in plan._runs if key in tally._outcomes]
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
