"""Certified rules, and the base class of everything that makes one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hybrid_lchs.common import plots
from hybrid_lchs.common.arrays import EPSILON, Array, Window, frozen, one_blas_thread
from hybrid_lchs.common.errors import InputError, UnreachableError, real_number
from hybrid_lchs.kernels.certificate import certify

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A window's start a lies within this of 0, so that exp(±2a) is still a float.
_LARGEST_EXPONENT = 300.0
# On a narrower window, the nodes depend more on the tolerance than on the width.
_WIDE = 10
# The limits on a window's width, and on the size of a node or a weight.
_WIDEST, _LARGEST_VALUE = 1e5, 1e150
# The range of tolerances, relative to exp(−a), for which rules are designed.
_LOOSEST_TOLERANCE = 0.25
_TIGHTEST_TOLERANCE = 1e-14
_ROUNDING = "Rounding errors are larger than that tolerance."


class Rule:
    """Nodes k_j and weights c_j, with a proven bound on ‖Σ c_j U(k_j) − U(−i)‖.

    Here U(k) = T exp(−i∫(kL + H)), and U(−i) is the true propagator. The constructor computes the
    bound, so a rule of your own is certified too.

    Args:
        nodes: The real nodes k_j.
        weights: The complex weights c_j, one for each node.
        window: The pair (a, b). The bound holds for all H(t) and L(t) with a ≤ ∫λmin(L) and
            ∫λmax(L) ≤ b.

    Raises:
        InputError: If the nodes and weights are not finite lists of one length, a node is not real,
            or the window is not a pair with a ≤ b and −300 < a < 300.
        LimitError: If the rule is too large to certify.

    Example:
        >>> rule = Rule(nodes=[0.0], weights=[0.95], window=(0.0, 0.1))
        >>> round(rule.error_bound, 2)
        0.05
    """

    def __init__(self, nodes: ArrayLike, weights: ArrayLike, window: Window) -> None:
        self._nodes, self._weights = _checked_nodes_and_weights(nodes, weights)
        self._window = a, b = checked_window(window)
        at_origin = self._weights * np.exp(a - 1j * self._nodes * a)
        self._error_bound = math.exp(-a) * certify(self._nodes, at_origin, b - a)

    @classmethod
    def _with_known_bound(
        cls, nodes: Array, weights: Array, window: Window, bound: float
    ) -> "Rule":
        """Make a rule from read-only arrays and a bound that is already proven for them."""
        rule = cls.__new__(cls)
        rule._nodes, rule._weights, rule._window, rule._error_bound = nodes, weights, window, bound
        return rule

    @property
    def nodes(self) -> Array:
        """The nodes k_j."""
        return self._nodes

    @property
    def weights(self) -> Array:
        """The complex weights c_j."""
        return self._weights

    @property
    def window(self) -> Window:
        """The window (a, b) on which `error_bound` holds."""
        return self._window

    @property
    def error_bound(self) -> float:
        """The certificate: an absolute bound on the error, in operator norm."""
        return self._error_bound

    @property
    def cutoff(self) -> float:
        """The cutoff, `K = max |k_j|`."""
        return float(np.abs(self._nodes).max())

    @property
    def l1_norm(self) -> float:
        """The sum `‖c‖₁ = Σ|c_j|`. Shots grow as its square, or with all pairs as ‖c‖₁⁴."""
        return float(np.abs(self._weights).sum())

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw `|c_j|` against k_j, on a logarithmic scale.

        Args:
            ax: The Matplotlib axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Raises:
            ImportError: If Matplotlib, from the `plot` extra, is not installed.

        Example:
            >>> from matplotlib.figure import Figure
            >>> rule = Rule([-1, 0, 1], [0.2, 0.5, 0.2], window=(0, 0.1))
            >>> len(rule.plot(Figure().subplots()).lines)
            1
        """
        return plots.rule(ax, self._nodes, self._weights)

    def __repr__(self) -> str:
        a, b = self.window
        return (
            f"Rule({len(self.nodes)} nodes, cutoff={self.cutoff:.4g}, l1_norm={self.l1_norm:.4g}, "
            f"error_bound={self.error_bound:.3g}, window=({a:.4g}, {b:.4g}))"
        )


class Kernel(ABC):
    """A way to make rules. Subclasses are frozen dataclasses, so that their rules can be cached."""

    def rule(self, window: Window, tolerance: float) -> Rule:
        """Return a rule whose `error_bound` on `window` is at most `tolerance`.

        The rule is designed for [0, b − a], cached, and shifted to the window.

        Args:
            window: The pair (a, b), with a ≤ ∫λmin(L) and ∫λmax(L) ≤ b. A negative a covers growing
                solutions: that is the extension to unstable dynamics.
            tolerance: The largest error allowed, in operator norm.

        Returns:
            The certified `Rule`.

        Raises:
            InputError: If an argument is invalid, or this kernel cannot reach the tolerance on this
                window. A weaker rule is never returned.

        Example:
            >>> from hybrid_lchs.kernels import Beta
            >>> Beta(0.8).rule(window=(-0.5, 1), tolerance=1e-2).error_bound <= 1e-2
            True
        """
        a, b = checked_window(window)
        tolerance = real_number("tolerance", tolerance, above=0)
        relative = min(tolerance * math.exp(a), _LOOSEST_TOLERANCE)
        require_possible(b - a, relative)
        # Rounding lets nearby requests share a design, and keeps it the same in any units.
        design = _cached_design(self, _round_up(b - a), _round_down(0.999 * relative))
        rule = moved(design, (a, b))
        if rule.error_bound > tolerance:
            raise self._unreachable(b - a, relative, _ROUNDING)
        return rule

    @abstractmethod
    def design(self, width: float, tolerance: float) -> tuple[Array, Array]:
        """Return nodes and weights whose certificate on [0, width] is at most `tolerance`."""

    def _unreachable(self, width: float, tolerance: float, cause: str) -> UnreachableError:
        """Return the error for a tolerance that this kernel cannot reach, with its `cause`."""
        return UnreachableError(
            f"{self!r} cannot reach a relative tolerance of {tolerance:.2g} on a window of width "
            f"{width:.4g}. {cause} Loosen the tolerance or precision"
            + (", and shorten t if that is not enough." if width > _WIDE else ".")
        )


def require_possible(width: float, relative: float) -> None:
    """Refuse at once a window or a relative tolerance that is beyond every kernel."""
    if relative < _TIGHTEST_TOLERANCE:
        raise UnreachableError(
            f"No rule reaches a relative tolerance of {relative:.2g}. {_ROUNDING} Loosen the "
            "tolerance or precision."
        )
    if width > _WIDEST:
        raise UnreachableError(
            f"No rule covers a window of width {width:.4g}; the limit is {_WIDEST:g}. The width is "
            "t times the spread of L's eigenvalues, so shorten t or make A less stiff."
        )


def _checked_nodes_and_weights(nodes: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    """Return read-only copies of real nodes and complex weights."""
    try:
        k, c = np.asarray(nodes, dtype=complex), np.asarray(weights, dtype=complex)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"nodes and weights must be lists of numbers: {error}.") from None
    if k.ndim != 1 or k.shape != c.shape or k.size == 0:
        raise InputError(
            f"nodes has shape {k.shape} and weights has shape {c.shape}; "
            "give two flat lists of one length, not empty."
        )
    if not (np.abs([k, c]) < _LARGEST_VALUE).all() or k.imag.any():
        raise InputError(
            f"nodes must be real and finite, and weights finite, each below {_LARGEST_VALUE:g}; "
            "check their values."
        )
    return frozen(k.real), frozen(c)


def checked_window(window: Window) -> Window:
    """Return the window as floats a ≤ b. Refuse an a so large that exp(±a) risks overflow."""
    try:
        start, end = window
    except (TypeError, ValueError):
        raise InputError(f"window is {window!r}; give a pair (a, b) with a ≤ b.") from None
    a = real_number("The window's start", start, above=-_LARGEST_EXPONENT, below=_LARGEST_EXPONENT)
    return a, real_number("The window's end", end, at_least=a)


@lru_cache(maxsize=256)
def moved(rule: Rule, window: Window) -> Rule:
    """Return `rule` shifted to the start of `window`, and certified on that window.

    A shift by d multiplies c_j by exp((ik_j − 1)d) and the certificate by exp(−d), apart from
    rounding. Only a wider window needs a new certificate.
    """
    shift, width = window[0] - rule.window[0], window[1] - window[0]
    weights = rule.weights * np.exp((1j * rule.nodes - 1) * shift)
    overhang = width - (rule.window[1] - rule.window[0])
    if overhang > 1e-11 * width:
        return Rule(rule.nodes, weights, window)
    # A certificate also holds on any narrower window, whose own series may even sum to more.
    slack = 2 * (EPSILON * (2 + abs(shift)) + max(overhang, 0))
    drift = slack * float(np.abs(rule.weights) @ (1 + np.abs(rule.nodes)))
    bound = math.exp(-shift) * (rule.error_bound + drift)
    return Rule._with_known_bound(rule.nodes, frozen(weights), window, bound)


@lru_cache(maxsize=256)
def _cached_design(kernel: Kernel, width: float, tolerance: float) -> Rule:
    """Return the kernel's certified rule on the window [0, width], which is designed only once."""
    with one_blas_thread():
        return Rule(*kernel.design(width, tolerance), (0.0, width))


def _round_up(value: float) -> float:
    """Round up to three significant digits."""
    return _three_digits(value, math.ceil, 1 - 1e-12)


def _round_down(value: float) -> float:
    """Round down to three significant digits."""
    return _three_digits(value, math.floor, 1 + 1e-12)


def _three_digits(value: float, direction: Callable[[float], int], slack: float) -> float:
    """Round to three significant digits. `slack` keeps a value that has only three unchanged."""
    if value < 1e-300:
        return 0.0
    exponent = math.floor(math.log10(value)) - 2
    return float(f"{direction(slack * value / 10.0**exponent)}e{exponent}")
