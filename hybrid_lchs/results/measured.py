"""The statistics of the measured operators in a run's outcomes, after any mitigation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hybrid_lchs.circuits.hadamard import CALIBRATIONS, Key
from hybrid_lchs.circuits.twirled import TwirledTests
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.execution.tally import WHOLE_SUM, Outcome
from hybrid_lchs.mitigation.mitigation import Moments
from hybrid_lchs.mitigation.renormalisation import Renormalisation
from hybrid_lchs.planning.design import Design
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.results.values import Reading, reading_of
from hybrid_lchs.sampling.intervals import Sampled, summarise

Combination = Callable[[int, float], Sampled]
"""The statistics of measured operator `index` less `ratio` times the last, in units of `scale`."""


class Measured(NamedTuple):
    """What a tally shows. The others are functions of a measured operator's index.

    Attributes:
        raw, corrected: its mean in each drawn term, before and after the mitigations' corrections.
        signal: the share of it that survived an echo, if one ran.
    """

    combination: Combination
    raw: Callable[[int], Array]
    corrected: Callable[[int], Array]
    signal: Callable[[int], float] | None = None


def mean_reading(
    design: Design, combination: Combination, index: int, ratio: float = 0.0
) -> Reading:
    """Return the mean of measured operator `index` less `ratio` times the last, with its errors."""
    found, scale = combination(index, ratio), design.scale
    biases = {
        cause: float(bias[index] + (abs(ratio) * bias[-1] if ratio else 0.0))
        for cause, bias in design.biases.items()
    }
    if design.options.is_echoed or found.allowance:
        biases["noise"] = scale * found.allowance
    return reading_of(scale * found.mean, scale * found.stderr, biases, scale * found.half_width)


def under_noise(
    plan: Plan, outcomes: Mapping[Key, Outcome], combination: Combination
) -> Combination | None:
    """Return the statistics with the most that the noise moved each mean, if that has a bound."""
    if (share := _mean_disturbance(plan, outcomes)) is None:
        return None
    largest = plan.design.tests.measurement.largest_values

    def widened(index: int, ratio: float) -> Sampled:
        shift = 2 * share * float(largest[index] + abs(ratio) * largest[-1])
        return replace(combination(index, ratio), allowance=shift)

    return widened


def _mean_disturbance(plan: Plan, outcomes: Mapping[Key, Outcome]) -> float | None:
    """Return the circuits' disturbances, averaged with their weights, or None if one is unknown."""
    known = {key: each.disturbance for key, each in outcomes.items() if each.disturbance}
    if not known or len(known) < len(outcomes):
        return None
    of_terms = [known[key] for key, _ in plan.job.drawn()]
    totals = [each.of_gates + each.of_readout for each in of_terms]
    if CALIBRATIONS[0] in known:
        # The correction is exact if the calibration saw just the misreadings that the tests had.
        zeros, ones = (known[key] for key in CALIBRATIONS)
        seen = zeros | ones
        if seen.of_gates or not seen.misreadings:
            return None
        if not all(each.misreadings and each.misreadings <= seen.misreadings for each in of_terms):
            return None
        totals = [each.of_gates for each in of_terms]
    return float(np.abs(plan.draws.weights) @ np.minimum(totals, 1))


def measured_in(plan: Plan, outcomes: Mapping[Key, Outcome]) -> Measured:
    """Return what the outcomes of all the plan's circuits show."""
    design = plan.design
    if WHOLE_SUM in outcomes:
        # A simulator summed the states, so there is no sampling error.
        means = outcomes[WHOLE_SUM].moments[0] * (design.terms.total / design.scale)

        def of_terms(index: int) -> Array:
            return np.asarray(
                means[index] * np.sign(plan.draws.weights) * design.scale / design.terms.total
            )

        return Measured(
            lambda n, ratio: Sampled(float(means[n] - ratio * means[-1])), of_terms, of_terms
        )
    if isinstance(design.tests, TwirledTests) and outcomes:
        return _renormalised(plan, Renormalisation(design.tests, plan.draws, outcomes))
    return _from_moments(plan, outcomes)


def _renormalised(plan: Plan, found: Renormalisation) -> Measured:
    design = plan.design
    if design.is_echo:
        nothing = np.zeros(len(plan.draws))
        return Measured(lambda *_: Sampled(0.0), lambda _: nothing, lambda _: nothing, found.signal)
    summary = partial(found.summary, confidence=design.options.confidence)
    return Measured(summary, found.raw, found.corrected, found.signal)


def _from_moments(plan: Plan, found: Mapping[Key, Outcome]) -> Measured:
    design, keys = plan.design, [key for key, _ in plan.job.drawn()]
    outcomes = [found[key] for key in keys]
    shots = np.array([outcome.shots for outcome in outcomes], dtype=np.int64)
    draws, shape = replace(plan.draws, shots=shots), (len(keys), 3, len(design.bias))
    raw = np.array([outcome.moments for outcome in outcomes]).reshape(shape)
    no_shifts = np.zeros((0, len(draws), len(design.bias)))
    moments = Moments(raw, no_shifts, design.tests.measurement.largest_values)
    for mitigation in design.options.mitigations if keys else ():
        moments = mitigation.correct(design.tests, keys, found, moments)
    table, shifts, largest = moments
    means, squares, products = table.transpose(1, 2, 0)
    confidence, by_rate = design.options.confidence, draws.weights @ shifts

    def combination(index: int, ratio: float) -> Sampled:
        of_shots = summarise(
            draws,
            means[index] - ratio * means[-1],
            squares[index] - 2 * ratio * products[index] + ratio**2 * squares[-1],
            float(largest[index] + abs(ratio) * largest[-1]),
            confidence,
        )
        of_calibration = float(np.linalg.norm(by_rate[:, index] - ratio * by_rate[:, -1]))
        return of_shots.widened(of_calibration, confidence)

    return Measured(combination, lambda index: raw[:, 0, index], lambda index: means[index])
