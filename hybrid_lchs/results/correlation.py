"""A correlation at several delays, and the spectrum that follows from it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hybrid_lchs.common import plots
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, listed_numbers, warn
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.results.tables import Estimates, thinned
from hybrid_lchs.results.values import Value

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SYMBOL = "⟨C(t) A(t + τ) B(t)⟩"
# A correlation has not decayed if, in this last share of the delays, it surely still has this
# share of its largest size. The last delay alone could fall on a zero of an oscillation.
_TAIL, _UNDECAYED = 0.1, 0.05
# Nor has it if this last share of the delays surely adds half the spectrum's half-width to it,
# and this share of its peak.
_LATE, _NOTABLE = 0.25, 0.02


@dataclass(frozen=True, eq=False, repr=False)
class Correlation(Estimates):
    """c(τ) = ⟨C(t) A(t + τ) B(t)⟩ at several delays τ, as `hybrid_lchs.correlation` returns it.

    Attributes:
        t: the time at which B and C act.
        delays: the delays.
        values: the complex values, as an array over the delays.
        stderrs: an array [delay, real or imaginary part] of standard errors, from sampling alone.
        intervals: an array [delay, real or imaginary part, low or high]. Each interval holds at
            the confidence by itself.
        shots: the total, or None for exact values.
        circuits: the total of distinct circuits.
        certified, scalable, meets_precision: as for an `Estimate`, of both parts at every delay.

    Example:
        >>> import hybrid_lchs as hl
        >>> found = hl.correlation(hl.Problem([[1j]], [1.0]), [[2]], [[1j]], [0, 1], seed=0)
        >>> found.intervals.shape, found.exact().imag.round(3)
        ((2, 2, 2), array([2., 2.]))
    """

    t: float
    delays: Array

    @cached_property
    def values(self) -> Array:
        return np.asarray(self._array([each.value for each in self._estimates]) @ [1, 1j])

    def exact(self) -> Array:
        """Solve the problem classically, or a larger patch of a lattice that is too large.

        Returns:
            The exact complex values, as an array over the delays.

        Raises:
            InputError: if this result is from `load`, and so has no problem to solve.
            LimitError: if the problem is too large to solve classically.
        """
        return self._exact(self.delays)

    def spectrum(self, frequencies: Iterable[float]) -> Spectrum:
        """Compute S(ω) = 2 Re ∫exp(−iωτ) c(τ) dτ, by the trapezoid rule over the delays.

        The intervals are for that sum. It warns, and says in its `notes`, where the sum is not
        near the integral from 0 to ∞: if c has not decayed, or the delays are too far apart.

        Args:
            frequencies: the angular frequencies ω.

        Returns:
            The spectrum, with an interval at each frequency.

        Raises:
            InputError: if a frequency is no real number, or there is only one delay.
        """
        omegas = np.array(listed_numbers("frequencies", frequencies))
        if not np.ptp(self.delays):
            raise InputError("A spectrum needs two or more different delays. Give more of them.")
        weights = _trapezoid_weights(self.delays)
        values, half_widths = self._transformed(omegas, weights)
        is_late = self.delays >= self.delays.max() - _LATE * np.ptp(self.delays)
        late, doubt_of_late = self._transformed(omegas, weights * is_late)
        # A small tail that lasts, as of elastic scattering, adds up at its own frequency.
        notable = np.maximum(half_widths / 2, _NOTABLE * np.abs(values).max())
        doubts = self._doubts(np.abs(omegas).max(), (np.abs(late) - doubt_of_late > notable).any())
        for doubt in doubts:
            warn(doubt[0].upper() + doubt[1:])
        intervals = np.column_stack([values - half_widths, values + half_widths])
        confidence = self._estimates[0].confidence
        return Spectrum(omegas, values, intervals, confidence, [*doubts, *self.notes])

    def to_dict(self) -> dict[str, Any]:
        """Return the values and what produced them, as plain JSON data.

        Returns:
            The public attributes by name, and the entries that docs/files.md lists. Each of
            "values" is a list of its real and its imaginary part, "time" is t, and
            "evolution" is that of the longest delay.
        """
        values = [[each.real, each.imag] for each in self.values.tolist()]
        own = {"question": _SYMBOL, "time": self.t, "delays": self.delays.tolist()}
        deepest = self._estimates[int(self.delays.argmax())].experiment.origin.description
        return super().to_dict() | own | {"values": values, "evolution": deepest.evolution}

    def plot(self, ax: Axes | None = None, exact: bool = False) -> Axes:
        """Draw the real and the imaginary part against the delay, with each interval as a bar.

        Args:
            ax: the Matplotlib axes to draw on. None makes new ones.
            exact: whether to add the exact curves, from a classical solution.

        Returns:
            The axes.
        """
        curves = None
        if exact:
            found = self._exact(delays := self._curve_points(self.delays))
            curves = delays, np.array([found.real, found.imag])
        values, labels = np.array([self.values.real, self.values.imag]), ["real", "imaginary"]
        ax = plots.sweep(ax, labels, self.delays, values, self.intervals.swapaxes(0, 1), curves)
        ax.set(xlabel=r"delay $\tau$", ylabel=r"$c(\tau)$")
        return ax

    def _array(self, entries: Sequence[Any]) -> Array:
        """Return entries as [delay, part]. A correlation that must be real has no runs for Im c."""
        parts = np.reshape(entries, (-1, len(self.delays), *np.shape(entries[0])))
        return np.stack([parts[0], parts[1] if len(parts) > 1 else 0 * parts[0] + 0], axis=1)

    def _exact(self, delays: Array) -> Array:
        parts = self._exact_at(self._estimates[:: len(self.delays)], (self.t + delays).tolist())
        return np.asarray(np.array([1, 1j])[: len(parts)] @ parts)

    def _transformed(self, omegas: Array, weights: Array) -> tuple[Array, Array]:
        """Return Σ 2w (cos ωτ Re c + sin ωτ Im c) at each ω, and its half-width.

        Each part at each delay has shots of its own, so the sampling errors add in quadrature.
        """
        angles = np.outer(omegas, self.delays)
        factors = 2 * weights[:, None] * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
        values, sampling, biases = (
            self._array([each.value for each in self._estimates]),
            self._array([each.reading.sampling_error for each in self._estimates]),
            self._array([each.bias_bound for each in self._estimates]),
        )
        # Squares would leave the floats for a correlation beyond 1e±150.
        of_sampling = np.hypot.reduce((factors * sampling).reshape(len(omegas), -1), axis=1)
        return np.tensordot(factors, values), of_sampling + np.tensordot(np.abs(factors), biases)

    def _doubts(self, fastest: float, is_still_growing: bool) -> list[str]:
        """Return the reasons why the trapezoid sum may be far from the integral to ∞."""
        delays, sizes, doubts = self.delays, np.abs(self.values), []
        first, last, gap = delays.min(), delays.max(), np.diff(np.sort(delays)).max()
        surely = sizes - np.hypot(*np.diff(self.intervals)[..., 0].T / 2)
        tail = surely[delays >= last - _TAIL * (last - first)].max()
        if is_still_growing or tail > _UNDECAYED * sizes.max():
            doubts.append(
                f"the correlation has not decayed by the last delay, {last:g}, so the spectrum "
                "depends on where the delays end. Give longer delays. If c tends to a constant, "
                "which is a sharp line at ω = 0, subtract the mean of A from A."
            )
        if fastest * gap > math.pi:
            doubts.append(
                f"the delays are too far apart for these frequencies: a gap of {gap:.3g} resolves "
                f"only |ω| up to π/gap = {math.pi / gap:.3g}. Beyond that, the spectrum repeats "
                f"its lower frequencies. Give delays at most {math.pi / fastest:.3g} apart."
            )
        if first > 0:
            doubts.append(
                f"the delays begin at {first:g}, so the spectrum lacks the integral up to there. "
                "Give the delay 0 too."
            )
        return doubts

    def _table(self) -> Table:
        parts = np.column_stack([self.values.real, self.values.imag])
        rows = [
            (f"{delay:g}", *map(_with_error, *own))
            for delay, *own in zip(self.delays, parts, self.intervals, strict=True)
        ]
        shown, remark = thinned(rows, "delays")
        heading = ("delay", "real part", "imaginary part")
        remark += ", certified" * self.certified + ", scalable" * self.scalable
        return self._titled(f"Correlation at t = {self.t:g}", [heading, *shown], remark)


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Tabulated):
    """S(ω) at several frequencies, as `Correlation.spectrum` returns it.

    Attributes:
        frequencies: the angular frequencies ω.
        values: the spectrum, as an array over them.
        intervals: an array [frequency, 2]. Each holds the trapezoid sum of the true correlation.
        confidence: the probability with which each interval does so, by itself.
        notes: what a reader must know before trusting the intervals.

    Example:
        >>> import numpy as np
        >>> import hybrid_lchs as hl
        >>> decay = hl.Problem([[0.5]], [1.0])
        >>> found = hl.correlation(decay, [[1]], [[1]], np.linspace(0, 6, 13), shots=None)
        >>> found.spectrum([0.0, 1.0]).values.round(1)
        array([2., 1.])
    """

    frequencies: Array
    values: Array
    intervals: Array
    confidence: float
    notes: list[str]

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the spectrum against the frequency, with its intervals as a band.

        Args:
            ax: the Matplotlib axes to draw on. None makes new ones.

        Returns:
            The axes.
        """
        return plots.spectrum(ax, self.frequencies, self.values, self.intervals)

    def _table(self) -> Table:
        columns = zip(self.frequencies, self.values, self.intervals, strict=True)
        shown, remark = thinned([(f"{w:g}", _with_error(*own)) for w, *own in columns], "points")
        title = f"Spectrum: {100 * self.confidence:.10g}% intervals{remark}"
        return Table(title, [("ω", "S(ω)"), *shown], self.notes)


def _trapezoid_weights(points: Array) -> Array:
    """Return the trapezoid rule's weight for each of some points, which may be in any order."""
    order, weights = np.argsort(points), np.zeros(len(points))
    weights[order] = np.convolve(np.diff(points[order]), [0.5, 0.5])
    return weights


def _with_error(value: float, interval: Array) -> str:
    return str(Value(value, math.nan, (interval[0], interval[1])))
