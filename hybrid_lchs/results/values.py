"""A number with its error bar."""

import math
from dataclasses import dataclass
from typing import NamedTuple

# A zero with more decimals than this is printed without them.
_FINEST_ZERO = -6


@dataclass(frozen=True)
class Value:
    """A number with its error bar, such as an estimate's `norm_squared`.

    Attributes:
        value: the number.
        stderr: its standard error, from sampling alone.
        interval: holds the true value at the estimate's confidence, bias included.

    Example:
        >>> print(Value(0.1234, 0.004, (0.1034, 0.1434)))
        0.123 ± 0.020
    """

    value: float
    stderr: float
    interval: tuple[float, float]

    def __float__(self) -> float:
        return float(self.value)

    @property
    def fields(self) -> dict[str, object] | None:
        """The three attributes by name, or None if the interval is not finite."""
        names = {"value": self.value, "stderr": self.stderr, "interval": self.interval}
        return names if all(map(math.isfinite, self.interval)) else None

    def __str__(self) -> str:
        if not all(map(math.isfinite, self.interval)):
            return "beyond the range of floats"
        half_width = (self.interval[1] - self.interval[0]) / 2
        return f"{rounded(self.value, half_width)} ± {rounded(half_width, half_width)}"


class Undetermined(Value):
    """A value that the data do not give: NaN, with an unbounded interval. It prints the reason."""

    def __init__(self, reason: str) -> None:
        super().__init__(math.nan, math.nan, (-math.inf, math.inf))
        self._reason = reason

    def __repr__(self) -> str:
        return f"undetermined (NaN): {self._reason}"

    __str__ = __repr__


class Reading(NamedTuple):
    """A value, with the biases and the sampling error that add up to its half-width."""

    value: Value
    biases: dict[str, float]
    sampling_error: float

    @property
    def half_width(self) -> float:
        return self.sampling_error + sum(self.biases.values())


def reading_of(mean: float, stderr: float, biases: dict[str, float], sampling: float) -> Reading:
    """Return the reading whose interval spans the sampling error and the biases on each side."""
    half_width = sampling + sum(biases.values())
    return Reading(Value(mean, stderr, (mean - half_width, mean + half_width)), biases, sampling)


def unresolved(remedy: str) -> Reading:
    """Return the reading of a ratio whose denominator may be zero."""
    return Reading(Undetermined(f"‖u‖² is not distinguishable from 0. {remedy}"), {}, math.inf)


def rounded(value: float, half_width: float) -> str:
    """Format `value` to the place of the second significant digit of its half-width."""
    if not 0 < half_width < math.inf or not math.isfinite(value):
        return f"{value + 0:.6g}"
    place = math.floor(math.log10(half_width)) - 1
    value = round(float(value), -place)
    if not value:
        return f"{0:.{-place}f}" if _FINEST_ZERO <= place < 0 else "0"
    digits = min(math.floor(math.log10(abs(value))) - place + 1, 16)
    return f"{value:#.{digits}g}".replace(".e", "e").rstrip(".")
