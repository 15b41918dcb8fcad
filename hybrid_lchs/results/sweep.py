"""Estimates of several observables at several times."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import TYPE_CHECKING

import numpy as np

from hybrid_lchs.common import plots
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.reference import answers
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.recombination import Finding

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXACT_CURVE_POINTS = 40


class Sweep(Tabulated):
    """What `hybrid_lchs.sweep` returns.

    Attributes:
        times, labels: the times, and a name for each observable.
        values, stderrs: arrays [observable, time].
        intervals: an array [observable, time, 2]. Each holds at the confidence by itself.
        estimates: the full `Estimate` for each [observable][time].
        shots, circuits: totals over the sweep. Observables share them.
        certified, method: as in `Estimate`.
    """

    def __init__(self, labels: Sequence[str], by_time: Sequence[Sequence[Finding]]) -> None:
        self.labels = list(labels)
        self._by_time = by_time
        self.estimates = [list(map(Estimate, row)) for row in zip(*by_time, strict=True)]
        first = self.estimates[0]
        self.times = np.array([findings[0].design.budget.t for findings in by_time])
        self.values = np.array([[e.value for e in row] for row in self.estimates])
        self.stderrs = np.array([[e.stderr for e in row] for row in self.estimates])
        self.intervals = np.array([[e.interval for e in row] for row in self.estimates])
        # The answers to one question share its shots.
        runs = [finding for findings in by_time for finding in findings if finding.index == 0]
        self.shots = None if runs[0].shots is None else sum(run.shots or 0 for run in runs)
        self.circuits = sum(run.circuits for run in runs)
        self.certified = all(estimate.certified for row in self.estimates for estimate in row)
        self.method = max(first, key=lambda estimate: estimate.circuits).method

    def exact(self) -> Array:
        """The exact values, as an array [observable, time]."""
        return self._exact_at(self.times)

    def plot(self, ax: Axes | None = None, exact: bool = False) -> Axes:
        """Draw each observable with its interval as a band, and on request its exact curve."""
        curves = None
        if exact:
            between = np.linspace(self.times.min(), self.times.max(), _EXACT_CURVE_POINTS)
            times = np.union1d(self.times, between)
            curves = times, self._exact_at(times)
        ax = plots.sweep(ax, self.labels, self.times, self.values, self.intervals, curves)
        symbols = dict.fromkeys(each.design.budget.question.symbol for each in self._by_time[0])
        ax.set_ylabel(", ".join(symbols))
        return ax

    def _exact_at(self, times: Array) -> Array:
        findings, solved = self._by_time[0], cache(partial(answers, times=times.tolist()))
        return np.array([solved(each.design.budget.question)[each.index] for each in findings])

    def _table(self, exact: bool = False) -> Table:
        rows = [["t", *self.labels]]
        for t, findings in zip(self.times, self._by_time, strict=True):
            rows.append([f"{t:g}", *(str(finding.main) for finding in findings)])
        if exact:
            rows[0] += ["exact"] * len(self.labels)
            for row, values in zip(rows[1:], self.exact().T, strict=True):
                row += [f"{value:.10g}" for value in values]
        shots = "no shots" if self.shots is None else f"{self.shots:,} shots"
        confidence = 100 * self.estimates[0][0].confidence
        title = f"Sweep: {confidence:.10g}% intervals, {shots}, {self.circuits:,} circuits"
        title += f", method {self.method}"
        everything = [estimate for row in self.estimates for estimate in row]
        widest = max(everything, key=lambda estimate: estimate.interval[1] - estimate.interval[0])
        others = (note for e in everything for note in e.notes[not e.meets_precision :])
        return Table(title, rows, list(dict.fromkeys([*widest.notes, *others])))
