"""A number with its error bar."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Value:
    """A number with its standard error, and an interval that includes bias."""

    value: float
    stderr: float
    interval: tuple[float, float]

    def __str__(self) -> str:
        half_width = (self.interval[1] - self.interval[0]) / 2
        return f"{rounded(self.value, half_width)} ± {rounded(half_width, half_width)}"


class Undetermined(Value):
    """A ratio that the data cannot resolve: NaN, with an unbounded interval."""

    def __init__(self, remedy: str) -> None:
        super().__init__(math.nan, math.nan, (-math.inf, math.inf))
        self._remedy = remedy

    def __repr__(self) -> str:
        return f"undetermined (NaN): ‖u‖² is not distinguishable from 0. {self._remedy}"

    __str__ = __repr__


def rounded(value: float, half_width: float) -> str:
    """`value` to the second digit of its half-width."""
    if not value or not half_width:
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(half_width)) + 2
    return f"{value:#.{min(max(digits, 1), 16)}g}".rstrip(".")
