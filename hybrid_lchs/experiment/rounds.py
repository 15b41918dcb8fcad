"""How many shots the rounds on one experiment's circuits take, in the worst case."""

import math
from collections.abc import Callable

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.common.limits import MOST_SHOTS
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.sampling.draws import apportion

# A sizing round of n shots leaves room for 25/n of the worst variance, so about 5√N would be
# best where the true variance is 0. A little over twice that serves the usual case.
_SIZING_SHOTS_A_ROOT = 12
# The sizing round takes at most 6% of the worst case's shots, or 9% to give each circuit two.
_SIZING_SHARE, _MOST_SIZING_SHARE = 0.06, 0.09
# With fewer shots, a sizing round could not rule out the worst variance.
_LEAST_SIZING_SHOTS = 150


def sizing_shots(experiment: Experiment) -> Array | None:
    """Return each term's shots in the round that measures the variance, or None if none pays."""
    draws, schedule = experiment.draws, experiment.schedule
    worst, least = int(draws.shots.sum()), np.minimum(draws.shots, 2)
    total = max(
        round(min(_SIZING_SHOTS_A_ROOT * math.sqrt(worst), _SIZING_SHARE * worst)),
        math.ceil(schedule.least_shots * schedule.term_share),
        int(least.sum()),
    )
    # A ratio's worst case rests on a rough norm, so it is far above what is needed.
    most = _MOST_SIZING_SHARE * (3 if experiment.answers.is_ratio else 1) * worst
    most = min(most, experiment.purpose.limits.max_shots * schedule.term_share - worst)
    if not _LEAST_SIZING_SHOTS <= total <= most:
        return None
    return spread(total, np.abs(draws.weights), least)


def spread(total: int, shares: Array, least: Array) -> Array:
    """Allocate `total` shots in proportion to `shares`, but at least `least` to each term."""
    owed = np.maximum(total * shares / shares.sum() - least, 0)
    return apportion(max(total, int(least.sum())), owed if owed.any() else shares, least)


def worst_case_shots(experiment: Experiment, precision: float) -> Array:
    """Return a shot allocation that meets `precision` at any variance. No term loses shots."""
    bias, draws = experiment.bias_bound, experiment.draws
    remedy = f"Make a fresh plan for precision={precision:g}, with another checkpoint if any."
    if bias >= precision:
        raise LimitError(
            f"These circuits have a bias of up to {bias:.3g}, which leaves no room for sampling "
            f"within precision={precision:g}. {remedy}"
        )
    if not draws.shots.any():
        return draws.shots

    def allotted(total: int) -> Array:
        return spread(total, np.abs(draws.weights), draws.shots)

    def suffices(total: int) -> bool:
        return bias + experiment.sampling_error(allotted(total)) <= precision

    if (total := fewest_shots(suffices, int(draws.shots.sum()), MOST_SHOTS)) is None:
        raise LimitError(
            f"These circuits are a random choice among many, and that leaves no room within "
            f"precision={precision:g}, however many shots they get. {remedy}"
        )
    return allotted(total)


def fewest_shots(suffices: Callable[[int], bool], least: int, most: int) -> int | None:
    """Return the fewest shots from `least` to `most` that suffice, to a thousandth, or None."""
    if suffices(least):
        return least
    if not suffices(most):
        return None
    while most > 1.001 * least + 1:
        middle = max(math.isqrt(least * most), least + 1)
        least, most = (least, middle) if suffices(middle) else (middle, most)
    return most


def require_cheaper_than_fresh(extra: float, fresh: float, precision: float) -> None:
    """Refuse to add `extra` shots to old circuits, if `fresh` ones on new circuits would do."""
    if extra > fresh:
        raise InputError(
            f"A fresh plan is cheaper: it takes about {fresh:,.0f} shots for precision="
            f"{precision:g}. These circuits would need {extra:,.0f} more, since their bias takes "
            "so much of it. Make a fresh plan, with another checkpoint if any."
        )
