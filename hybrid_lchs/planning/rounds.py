"""Rounds of shots on one plan's circuits, and how many the worst case needs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.common.limits import MOST_SHOTS
from hybrid_lchs.planning.design import Design
from hybrid_lchs.sampling.draws import Draws, apportion
from hybrid_lchs.sampling.intervals import worst_half_width

# A sizing round of n shots leaves room for 25/n of the worst variance, so about 5√N would be
# best where the true variance is 0. A little over twice that serves the usual case.
_SIZING_SHOTS_A_ROOT = 12
# Its share of the worst case: at most the first, or the second to give each circuit two shots.
_SIZING_SHARE, _MOST_SIZING_SHARE = 0.06, 0.09
# With fewer shots, a sizing round could not rule out the worst variance.
_LEAST_SIZING_SHOTS = 150


class Round(NamedTuple):
    """Shots for a plan's drawn terms, in place of the plan's own.

    Attributes:
        shots: each term's shots, or None for the plan's own.
        precision: the half-width that they serve, together with the earlier rounds, or None for
            the plan's own.
        is_sizing: whether they only measure the variance, and enter no value.
        number: how many rounds came before it.
        place: the position of its plan among those that run together.
    """

    shots: Array | None
    precision: float | None
    is_sizing: bool = False
    number: int = 0
    place: int = 0

    @property
    def stored(self) -> dict[str, Any]:
        return {**self._asdict(), "shots": None if self.shots is None else self.shots.tolist()}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Round:
        shots = stored["shots"] and np.array(stored["shots"], dtype=np.int64)
        return cls(**{**stored, "shots": shots})


def with_mitigations(design: Design, shots: Array) -> int:
    """Return the total shots of a round in which the terms get these."""
    return math.ceil(int(shots.sum()) / design.term_share)


def sizing_shots(design: Design, draws: Draws) -> Array | None:
    """Return each term's shots in the round that measures the variance, or None if none pays."""
    worst, least = int(draws.shots.sum()), np.minimum(draws.shots, 2)
    total = round(min(_SIZING_SHOTS_A_ROOT * math.sqrt(worst), _SIZING_SHARE * worst))
    for each in design.options.mitigations:
        total = max(total, math.ceil(each.least_shots * design.term_share))
    total = max(total, int(least.sum()))
    # A ratio's worst case rests on a rough norm, so it is far above what is needed.
    most = _MOST_SIZING_SHARE * (3 if design.budget.question.is_ratio else 1) * worst
    most = min(most, design.options.max_shots * design.term_share - worst)
    return (
        spread(total, np.abs(draws.weights), least)
        if _LEAST_SIZING_SHOTS <= total <= most
        else None
    )


def spread(total: int, shares: Array, least: Array) -> Array:
    """Split `total` shots as nearly by `shares` as it goes, with at least `least` for each term."""
    owed = np.maximum(total * shares / shares.sum() - least, 0)
    return apportion(max(total, int(least.sum())), owed if owed.any() else shares, least)


def worst_sampling_error(design: Design, draws: Draws) -> float:
    """Return the largest half-width that sampling can give to any answer."""
    unit = worst_half_width(draws.worst_variance, draws.coarsest, design.options.confidence)
    return unit * float(design.budget.question.effect(design.sampled_ranges).max())


def worst_case_shots(design: Design, draws: Draws, precision: float) -> Array:
    """Return each term's shots, no fewer than it has, that meet `precision` whatever they give."""
    bias = float(design.budget.question.effect(design.bias).max())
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
        return (
            bias + worst_sampling_error(design, replace(draws, shots=allotted(total))) <= precision
        )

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
