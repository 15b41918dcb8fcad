"""Holds a copy of a user's function of time, and detects if its values change later."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import scipy.linalg

from hybrid_lchs.common.arrays import TINY, Array
from hybrid_lchs.common.copies import ByValue, private_copy
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.time_grids import grid_within

T = TypeVar("T", bound="Operator | Array")

_MOST_WITNESSES = 48
# Threaded BLAS may round one product in two ways, which is no change of the function.
_SAME = 1e-12

# Rounding noise is measured at so many places, each by a finite difference of this order.
_STENCILS, _ORDER = 12, 5
# The spacing of the samples that measure rounding noise, relative to t. The fastest drive that can
# be fitted advances by 0.1 radians in this gap, so its fifth difference is small, while a float32
# value still changes by many units of its last place.
_STENCIL_GAP = 4e-6
# Below this range lies double precision's rounding, and above it a jump or real randomness.
_NOISE_RANGE = (1e-12, 1e-3)
# Bit masks of any length are reduced modulo this, to number an operator's entries in a fingerprint.
_PRIME = 1_000_003
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class _Digest(NamedTuple):
    """A fingerprint of a value: its 2-norm, and its projection on a fixed vector of phases."""

    norm: float
    projection: complex

    @classmethod
    def of(cls, value: Operator | Array) -> _Digest:
        if isinstance(value, Operator):
            first, second, entries = value.entries()
            places = (first % _PRIME).astype(np.int64) * _PRIME + (second % _PRIME).astype(int)
        else:
            places, entries = np.arange(len(value)), value
        return cls(
            float(scipy.linalg.norm(entries, check_finite=False)),
            complex(np.exp(1j * places) @ entries),
        )

    def matches(self, other: _Digest) -> bool:
        return abs(self.projection - other.projection) <= _SAME * max(self.norm, other.norm)


class TimeFunction(Generic[T]):
    """A guard around a user's function of time, which notices if the function's values change.

    It calls a private copy of `function`, and passes every value through `check`. A copy cannot
    freeze everything, such as another module's globals. So the guard has a state: as it is called,
    it keeps fingerprints of some values, its *witnesses*. `review` raises an error if the function
    no longer reproduces them.

    `grid` is the time grid of any interpolated data in the function.
    """

    def __init__(
        self, name: str, function: Callable[[float], Any], check: Callable[[str, Any], T]
    ) -> None:
        self._name, self._check = name, check
        self._function = private_copy(function)
        self._original = None if self._function is function else function
        self.grid = grid_within(self._function)
        self._witnesses: dict[float, _Digest] = {}
        self._calls, self._stride = 0, 1

    def __call__(self, time: float) -> T:
        """Return the checked value at `time`, and perhaps keep it as a witness.

        When there are too many witnesses, every other one is dropped and new ones are taken half as
        often, so that they stay spread over all calls.
        """
        value = self._value(self._function, time)
        if self._calls % self._stride == 0:
            self._witnesses.setdefault(time, _Digest.of(value))
        self._calls += 1
        if len(self._witnesses) > _MOST_WITNESSES:
            self._witnesses = dict(list(self._witnesses.items())[::2])
            self._stride *= 2
        return value

    def review(self, stop: float) -> float:
        """Check that the function is unchanged up to `stop`, and return its relative noise."""
        if (time := self._first_change(self._function, stop)) is not None:
            raise InputError(
                f"{self._name} at t = {time:.6g} is not what it was before, so the function is "
                "random or reads something that has changed. Make it depend on t alone, and make "
                "a new Problem for new parameters."
            )
        self._stride = 1
        noise = self._noise(stop)
        self._warn_if_original_changed(stop)
        self._stride = 1
        return noise

    def _noise(self, stop: float) -> float:
        """Estimate the values' relative rounding error, which is near 1e-7 after any float32 step.

        The m-th finite difference on closely spaced times removes the smooth function, and leaves
        its noise enlarged by √binom(2m, m). The noise is measured because a float64 value may have
        been computed in float32.
        """
        # Spread evenly, but at no round time, where a jump would be likely.
        starts = 0.01 + 0.98 * np.sort(_GOLDEN_RATIO * np.arange(1, _STENCILS + 1) % 1)
        times = stop * (starts[:, None] + _STENCIL_GAP * np.arange(_ORDER + 1))
        digests = np.array([[_Digest.of(self(time)) for time in row] for row in times.tolist()])
        size = max(float(digests[..., 0].real.max()), TINY)
        differences = np.abs(np.diff(digests[..., 1] / size, _ORDER))
        levels = differences / math.sqrt(math.comb(2 * _ORDER, _ORDER))
        least, most = _NOISE_RANGE
        if np.median(levels) > most:
            raise LimitError(
                f"{self._name} is noisy or varies too fast: it changes by {np.median(levels):.1g} "
                f"of its size within {_STENCIL_GAP * stop:.1g} in time. Smooth it, or shorten t."
            )
        return float(levels[(least < levels) & (levels < most)].max(initial=0))

    def _warn_if_original_changed(self, stop: float) -> None:
        """Warn if the user's own function now differs from the copy, which the problem keeps."""
        try:
            if self._original is None or self._first_change(self._original, stop) is None:
                return
        except InputError:
            return  # A variable that it needs is gone, so nobody expects it to be used.
        warnings.warn(
            f"The function for {self._name} has changed since the Problem was made, and the "
            "problem keeps its first meaning. Make a new Problem for new parameters.",
            stacklevel=2,
        )

    def _first_change(self, function: Any, stop: float) -> float | None:
        """Return the time of a witness up to `stop` that `function` fails to reproduce, or None."""
        for time, digest in self._witnesses.items():
            if time <= stop and not digest.matches(_Digest.of(self._value(function, time))):
                return time
        return None

    def _value(self, function: Any, time: float) -> T:
        """Return the checked value of `function`, which is our copy or the user's original."""
        if function is None:
            raise InputError(
                f"The function for {self._name} could not be pickled, so this copy lacks it. "
                "Use the original, or make the Problem again."
            )
        return self._check(*value_at(self._name, function, time))

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_function": ByValue(self._function), "_original": None}

    def __deepcopy__(self, memo: object) -> TimeFunction[T]:
        return self


def value_at(name: str, function: Callable[[float], Any], time: float) -> tuple[str, Any]:
    """Call `function` at `time`, and return a name for error messages and the value."""
    name = f"{name} at t = {time:.6g}"
    try:
        with unrecorded():
            return name, function(time)
    except Exception as error:
        raise InputError(
            f"{name} raised {error!r}. Give a function of one float that works from 0 to t."
        ) from error
