"""Huang and An's recipe: a kernel from any smooth, integrable F that equals exp(−x)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.common.errors import InputError, UnreachableError
from hybrid_lchs.kernels.rule import Rule, checked_window
from hybrid_lchs.kernels.sampled import NodesAndWeights, SampledKernel, fourier_sum
from hybrid_lchs.kernels.search import grid

# F is tabulated at this spacing, for its Fourier transform.
_STEP = 2.0**-10
# Within this distance from 0, F must fall to this share of its peak.
_FARTHEST, _NEGLIGIBLE = 512, 1e-16
# F counts as exp(−x) on a window if it agrees to this share of its largest value there.
_MATCH = 1e-9
_FAULTS = ("F jumps", "F has a kink", "F's second derivative jumps")


class FromFunction(SampledKernel):
    """The kernel g(k) = ∫ F(x) exp(ikx) dx / 2π of a function F of your own.

    This is Huang and An's recipe. F must equal exp(−x) on the window. If it does so only from 0
    onward, its rule is shifted to the window like that of any other kernel.

    Args:
        F: A function of a real number x. It must be twice continuously differentiable, and fall to
            1e-16 of its peak within `|x| < 512`.

    Raises:
        InputError: If F is not a function, fails at some x, or is not finite, smooth or integrable.
            The message names the condition that fails.

    Example:
        >>> from scipy.special import erfc
        >>> kernel = FromFunction(lambda x: np.exp(-x) * erfc(-4 * (x + 1.5)) / 2)
        >>> kernel.rule(window=(0, 1), tolerance=1e-6).error_bound <= 1e-6
        True
    """

    def __init__(self, F: Callable[[Any], Any]) -> None:
        if not callable(F):
            raise InputError(f"F is {F!r}; give a function of a real number.")
        self._function = F
        self._x, self._values = _tabulated(F)
        _require_smooth(self._x, self._values)

    def __repr__(self) -> str:
        return f"FromFunction({getattr(self._function, '__name__', 'F')})"

    def rule(self, window: Window, tolerance: float) -> Rule:
        """Return a rule whose `error_bound` on `window` is at most `tolerance`.

        Args:
            window: The pair (a, b), with a ≤ ∫λmin(L) and ∫λmax(L) ≤ b.
            tolerance: The largest error allowed, in operator norm.

        Returns:
            The certified `Rule`.

        Raises:
            InputError: If an argument is invalid, the tolerance cannot be reached, or F is exp(−x)
                neither on the window nor on an interval of the same width from 0.

        Example:
            >>> from scipy.special import erfc
            >>> kernel = FromFunction(lambda x: np.exp(-x) * erfc(-4 * (x + 2)) / 2)
            >>> kernel.rule(window=(-0.5, 1), tolerance=1e-3).window
            (-0.5, 1.0)
        """
        a, b = checked_window(window)
        for origin in (min(a, 0.0), 0.0, a):
            fault = _mismatch(self._function, origin + np.linspace(0, min(b - a, 40), 2001))
            if fault is None:
                return _Anchored(self, origin).rule(window, tolerance)
        raise UnreachableError(
            f"F is not exp(−x) on the window [{a:.6g}, {b:.6g}]: {fault}. Make it exp(−x) "
            "there, and change it only outside."
        )

    def _g(self, k: Array) -> Array:
        return fourier_sum(self._values, self._x[0], _STEP, k)


@dataclass(frozen=True, repr=False)
class _Anchored(SampledKernel):
    """The kernel of exp(origin) F(x + origin), where F is the function of `kernel`."""

    kernel: FromFunction
    origin: float

    def __repr__(self) -> str:
        return repr(self.kernel)

    def _reach(self) -> float:
        return float(np.abs(self.kernel._x[[0, -1]] - self.origin).max())

    def _g(self, k: Array) -> Array:
        return self.kernel(k) * np.exp((1 - 1j * k) * self.origin)

    def _sample(self, pairs: int, period: float) -> NodesAndWeights:
        """Apply the trapezoid rule, with the correction for aliasing only if F stays exp(−x)."""
        if self._stays_exponential:
            return super()._sample(pairs, period)
        nodes = grid(2 * pairs + 1, 2 * np.pi / period)
        return nodes, self._g(nodes) * 2 * np.pi / period

    @cached_property
    def _stays_exponential(self) -> bool:
        """Whether F equals exp(−x) from `origin` on, until both are negligible."""
        return _mismatch(self.kernel._function, self.origin + np.linspace(0, 40, 401)) is None


def _mismatch(function: Callable[[Any], Any], x: Array) -> str | None:
    """Describe where F differs most from exp(−x) on ascending `x`, or return None if it matches."""
    gaps = np.abs(_evaluate(function, x) - np.exp(-x))
    if gaps.max() <= _MATCH * math.exp(-x[0]):
        return None
    return f"it is off by {gaps.max():.3g} at x = {x[gaps.argmax()]:.6g}"


def _evaluate(function: Callable[[Any], Any], x: Array) -> Array:
    """Call F on the whole array if it can take one, and else point by point."""
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(function(x.copy()), dtype=complex)
        except Exception:  # If F fails on single numbers too, `_value` reports that.
            values = np.zeros(0)
        if values.shape != x.shape:
            values = np.array([_value(function, point) for point in x.tolist()])
    if not np.isfinite(values).all():
        raise InputError(
            f"F is not finite at x = {x[~np.isfinite(values)][0]:.6g}, so it is not integrable. "
            "Make it finite everywhere, and let it fall to 0 on both sides."
        )
    return values


def _value(function: Callable[[Any], Any], x: float) -> complex:
    """Return F at one point, or infinity if it overflows."""
    try:
        return complex(function(x))
    except OverflowError:
        return math.inf
    except Exception as error:
        raise InputError(
            f"F raised {error!r} at x = {x:.6g}. Define it for every real x."
        ) from error


def _tabulated(function: Callable[[Any], Any]) -> tuple[Array, Array]:
    """Return a fine grid that covers every x at which F is not negligible, and F on that grid."""
    x = np.arange(-8 * _FARTHEST, 8 * _FARTHEST + 1) / 8
    sizes = np.abs(_evaluate(function, x))
    alive = x[sizes >= _NEGLIGIBLE * sizes.max()] if sizes.any() else np.zeros(1)
    if (end := max(alive[0], alive[-1], key=abs)) in (x[0], x[-1]):
        raise InputError(
            f"F is not integrable, or falls too slowly: |F({end:g})| = {sizes[x == end][0]:.3g}. "
            f"Let it fall to {_NEGLIGIBLE:g} of its peak within |x| < {_FARTHEST}."
        )
    fine = np.arange(alive[0] - 1, alive[-1] + 1, _STEP)
    return fine, _evaluate(function, fine)


def _require_smooth(x: Array, values: Array) -> None:
    """Refuse an F that has a jump in its value, or in its first or second derivative.

    At such a jump, the next difference quotient grows as the step shrinks. So the quotients at the
    grid's step are compared with those at eight times that step.
    """
    for order, fault in enumerate(_FAULTS, start=1):
        fine = np.abs(np.diff(values, order))
        coarse = max(np.abs(np.diff(values[start::8], order)).max() for start in range(8))
        if fine.max() > max(3 * coarse / 8**order, 1e-9 * np.abs(values).max()):
            raise InputError(
                f"F is not smooth: {fault} near x = {x[fine.argmax() + 1]:.3f}. It must be twice "
                "continuously differentiable; widen and smooth that join."
            )
