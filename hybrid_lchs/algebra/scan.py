"""Sampling a function of time adaptively, on panels that a polynomial fits."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from hybrid_lchs.algebra.curves import POINTS, TO_CHEBYSHEV
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import LimitError

Sample = TypeVar("Sample")

_FIRST_PANELS = 16
# No panel is halved below this share of the whole time.
_NARROWEST_PANEL = 1e-11
# The limits on a scan: its calls of the function, and the numbers that those return in all.
_MOST_SAMPLES = 100_000
_MOST_ENTRIES = 2**26
# The whole scan's size is forecast at this share of a limit, and again at each doubling.
_FORECAST_AFTER = 0.006
# A forecast may exceed the limit by the first factor, and the scan itself by the second.
_FORECAST_MARGIN, _OVERRUN = 1.5, 3
# A forecast stops descending once both halves of a panel need more panels than this.
_MANY_PANELS = 30
# A pole is reported after 18 halvings, if a panel's median is 30 times the peak 12 levels up.
# A pole grows 4,096-fold over those levels, but a peak starts out well above the median. By that
# depth, any pulse that the first samples saw has been resolved.
_POLE_DEPTH, _POLE_LEVELS, _POLE_GROWTH = 18, 12, 30
INSIDE = 1e-13
"""How far, relative to the whole time, a sample keeps from a point where the function may jump."""


@dataclass(frozen=True)
class _SampledPanel(Generic[Sample]):
    """A function's samples on one interval.

    Attributes:
        size, error: about ∫‖f‖₁ here, and how much of that a polynomial misses.
        median: the median size of the samples.
        peaks: the largest sample of each panel that this one was halved from, and its own.
        halves: its two halves, once they have been sampled.
    """

    start: float
    stop: float
    samples: list[Sample]
    size: float
    error: float
    median: float
    peaks: tuple[float, ...]
    halves: list[_SampledPanel[Sample]] = field(default_factory=list)


class Scan(Generic[Sample]):
    """Samples of a function of time, on panels that are halved until a polynomial fits each.

    Each panel is sampled at Chebyshev points, and its last three Chebyshev coefficients estimate
    its error. `tabulate` turns samples into the rows of an array, and `tolerance` is relative to
    ∫‖f‖₁. No gap between samples is wider than 0.9% of any of `times` that lies after it.

    The results are `samples`, the panels' `edges`, and the total estimated `error`.
    """

    def __init__(
        self,
        name: str,
        function: Callable[[float], Sample],
        tabulate: Callable[[Sequence[Sample]], Array],
        times: Sequence[float],
        breakpoints: Sequence[float],
        tolerance: float,
    ) -> None:
        self._name, self._function, self._tabulate = name, function, tabulate
        self._span, self._calls, self._entries = max(times), 0, 0
        self.samples: list[Sample] = []
        self.error = 0.0
        edges, next_forecast = [0.0], _FORECAST_AFTER
        first_edges = _first_edges(times, breakpoints)
        if len(first_edges) * len(POINTS) > _OVERRUN * _MOST_SAMPLES:
            raise LimitError(
                f"The times and breakpoints cut {name} into {len(first_edges) - 1:,} pieces, and "
                f"the limit is {_OVERRUN * _MOST_SAMPLES // len(POINTS):,}. Give fewer times or "
                "breakpoints."
            )
        waiting = [self._panel(*ends) for ends in pairwise(first_edges)][::-1]
        self._allowed = tolerance * sum(panel.size for panel in waiting)
        while waiting:
            if self._kept + len(waiting) > next_forecast * self._most_panels:
                self._require_within_reach(waiting)
                next_forecast *= 2
            if self._fits(panel := waiting.pop()):
                edges.append(panel.stop)
                self.samples += panel.samples
                self.error += panel.error
            else:
                waiting += self._halves(panel)[::-1]
        self.edges = np.array(edges)

    @property
    def _kept(self) -> float:
        """The number of panels that are finished."""
        return len(self.samples) / len(POINTS)

    @property
    def _most_panels(self) -> float:
        """The limit on panels, halved ones included. It is lower if samples have many entries."""
        return min(_MOST_SAMPLES, _MOST_ENTRIES * self._calls / max(self._entries, 1)) / len(POINTS)

    def _fits(self, panel: _SampledPanel[Sample]) -> bool:
        """Return whether a panel's error is within its share of the tolerance."""
        share = (panel.stop - panel.start) / self._span
        # The floor on a panel's share lets the halving stop at a jump that nobody declared.
        return panel.error <= self._allowed * max(share, 1e-3) or share < _NARROWEST_PANEL

    def _halves(self, panel: _SampledPanel[Sample]) -> list[_SampledPanel[Sample]]:
        """Return the two halves of a panel, sampled, or refuse a function that has a pole there.

        Beside a pole the function outgrows all samples of the wider panels. Beside a jump it does
        not.
        """
        peaks = panel.peaks
        if len(peaks) > _POLE_DEPTH and panel.median > _POLE_GROWTH * peaks[-_POLE_LEVELS] > 0:
            raise LimitError(
                f"{self._name} looks singular near t = {panel.start:.6g}: it keeps growing as the "
                f"samples close in, to {peaks[-1]:.3g} so far. Stop before that time, or smooth it."
            )
        if not panel.halves:
            middle = (panel.start + panel.stop) / 2
            ends = (panel.start, middle), (middle, panel.stop)
            panel.halves.extend([self._panel(*each, peaks) for each in ends])
        return panel.halves

    def _require_within_reach(self, waiting: Sequence[_SampledPanel[Sample]]) -> None:
        """Forecast the size of the whole scan, and refuse early if it would exceed the limit."""
        rng = np.random.default_rng(0)
        panels, most = 2.0 * (self._kept + len(waiting)), _FORECAST_MARGIN * self._most_panels
        for panel in reversed(waiting):
            for more in self._forecast(panel, rng):
                if (panels := panels + more) > most:
                    raise self._unresolved(
                        panel.start, f"would take over {panels * len(POINTS):.2g}"
                    )

    def _forecast(self, panel: _SampledPanel[Sample], rng: np.random.Generator) -> Iterator[float]:
        """Yield estimates of how many more panels the parts of this one will need.

        A function that oscillates ever faster needs most of them in one spot, which a random path
        would miss. So we descend into the half that needs more, until both need many, and about
        equally many.
        """
        while not self._fits(panel):
            halves = self._halves(panel)
            guesses = [self._along_random_path(half, rng) for half in halves]
            panel, least = halves[int(np.argmax(guesses))], min(guesses)
            yield 2 + least
            if least > _MANY_PANELS and max(guesses) < 2.5 * least:
                yield max(guesses)
                return

    def _along_random_path(self, panel: _SampledPanel[Sample], rng: np.random.Generator) -> float:
        """Estimate how many panels the halving of this one will make, by Knuth's method.

        It follows one random path down the tree, on which each panel stands for its siblings.
        """
        panels, alike = 0.0, 1
        unfitted = [] if self._fits(panel) else [panel]
        while unfitted:
            alike *= len(unfitted)
            panels += 2 * alike
            halves = self._halves(unfitted[rng.integers(len(unfitted))])
            unfitted = [half for half in halves if not self._fits(half)]
        return panels

    def _panel(
        self, start: float, stop: float, peaks: tuple[float, ...] = ()
    ) -> _SampledPanel[Sample]:
        """Sample the function at an interval's Chebyshev points, and estimate the fit's error."""
        if self._calls > _OVERRUN * _MOST_SAMPLES or self._entries > _MOST_ENTRIES:
            raise self._unresolved(start, f"has taken {self._calls:,}")
        margin = min(INSIDE * self._span, (stop - start) / 100)
        times = np.clip(start + (stop - start) * (POINTS + 1) / 2, start + margin, stop - margin)
        samples = [self._function(time) for time in times.tolist()]
        table = self._tabulate(samples)
        self._calls += len(table)
        self._entries += table.size
        series = (stop - start) * np.abs(TO_CHEBYSHEV @ table).sum(axis=1)
        heights = np.abs(table).sum(axis=1)
        size, error, median = float(series.sum()), float(series[-3:].sum()), np.median(heights)
        return _SampledPanel(start, stop, samples, size, error, median, (*peaks, heights.max()))

    def _unresolved(self, time: float, count: str) -> LimitError:
        """Return the refusal for a function that needs too many samples near `time`."""
        return LimitError(
            f"{self._name} is not resolved near t = {time:.6g}: it {count} samples, which exceeds "
            "the limit for a function with this many entries. It is noisy or varies too fast. "
            "Smooth it, list its jumps in breakpoints=, or use a shorter t."
        )


def _first_edges(times: Sequence[float], breakpoints: Sequence[float]) -> list[float]:
    """Return the edges of the first panels, which include every time and breakpoint.

    No panel is wider than a sixteenth of the next of `times`.
    """
    span, ascending = max(times), sorted(times)
    edges = [0.0]
    for mark in sorted({*times, *(point for point in breakpoints if point < span)}):
        if mark - edges[-1] > _NARROWEST_PANEL * span:
            horizon = ascending[bisect_left(ascending, mark)]
            count = math.ceil(_FIRST_PANELS * (mark - edges[-1]) / horizon * (1 - 1e-9))
            edges += np.linspace(edges[-1], mark, count + 1)[1:].tolist()
    return [*edges[:-1], span]
