"""Estimates of several observables at several times."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hybrid_lchs.common import plots
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.reference import answers
from hybrid_lchs.results.estimate import Estimate, notes_on
from hybrid_lchs.results.reports import heading

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each point of an exact curve is a classical solve, so only a small system gets the many.
_MANY_POINTS, _FEW_POINTS, _SMALL_QUBITS = 300, 40, 6


class Sweep(Tabulated):
    """Estimates of several observables at several times, as `hybrid_lchs.sweep` returns them.

    Attributes:
        times: the times.
        labels: a name for each observable.
        values: an array [observable, time].
        stderrs: their standard errors, from sampling alone.
        intervals: an array [observable, time, 2]. Each holds at the confidence by itself.
        estimates: the full `Estimate` for each [observable][time].
        shots: the total, or None for exact values. Observables share their shots.
        circuits: the total of distinct circuits.
        certified, scalable: whether every estimate is.
        method: "hadamard" or "statevector".

    Example:
        >>> import hybrid_lchs as hl
        >>> decay = hl.sweep(hl.Problem([[0.5]], [1.0]), {"norm": [[1.0]]}, [0, 1, 2])
        >>> decay.labels, decay.exact().round(3)
        (['norm'], array([[1.   , 0.368, 0.135]]))
    """

    def __init__(self, labels: Sequence[str], by_time: Sequence[Sequence[Estimate]]) -> None:
        self.labels = list(labels)
        self._by_time = by_time
        self.estimates = list(map(list, zip(*by_time, strict=True)))
        first = self.estimates[0]
        self.times = np.array([at_time[0].design.budget.t for at_time in by_time])
        self.values = np.array([[e.value for e in row] for row in self.estimates])
        self.stderrs = np.array([[e.stderr for e in row] for row in self.estimates])
        self.intervals = np.array([[e.interval for e in row] for row in self.estimates])
        # The answers to one question share its shots.
        runs = [each for at_time in by_time for each in at_time if each.index == 0]
        self.shots = None if runs[0].shots is None else sum(run.shots or 0 for run in runs)
        self.circuits = sum(run.circuits for run in runs)
        self.certified = all(estimate.certified for row in self.estimates for estimate in row)
        self.scalable = all(estimate.scalable for row in self.estimates for estimate in row)
        self.method = max(first, key=lambda estimate: estimate.circuits).method

    def exact(self) -> Array:
        """Solve the problem classically at the sweep's times.

        Returns:
            The exact values, as an array [observable, time].

        Raises:
            LimitError: if the problem is too large to solve classically.
        """
        return self._exact_at(self.times)

    def to_dict(self) -> dict[str, Any]:
        """Return the results and what produced them, as JSON data that `pandas.DataFrame` takes.

        Returns:
            A list for each entry of `Estimate.to_dict`, with an item for each observable and time.
            "observable" has the labels, and "low" and "high" the intervals' ends. Observables that
            share their shots each list them all.
        """
        rows = [
            {"observable": label, "low": low, "high": high, **own}
            for label, row in zip(self.labels, self.estimates, strict=True)
            for own in (estimate.to_dict() for estimate in row)
            for low, high in [own["interval"]]
        ]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        return columns | heading("sweep")

    def plot(self, ax: Axes | None = None, exact: bool = False) -> Axes:
        """Draw each observable against time, with its interval as a bar.

        Args:
            ax: the Matplotlib axes to draw on. None makes new ones.
            exact: whether to add the exact curves, from a classical solution.

        Returns:
            The axes.
        """
        curves = None
        if exact:
            qubits = self.estimates[0][0].design.budget.question.as_asked.equation.register.qubits
            points = _MANY_POINTS if qubits <= _SMALL_QUBITS else _FEW_POINTS
            between = np.linspace(self.times.min(), self.times.max(), points)
            times = np.union1d(self.times, between)
            curves = times, self._exact_at(times)
        ax = plots.sweep(ax, self.labels, self.times, self.values, self.intervals, curves)
        symbols = dict.fromkeys(each.design.budget.question.symbol for each in self._by_time[0])
        ax.set_ylabel(", ".join(symbols))
        return ax

    def _exact_at(self, times: Array) -> Array:
        at_time, solved = self._by_time[0], cache(partial(answers, times=times.tolist()))
        return np.array([solved(each.design.budget.question)[each.index] for each in at_time])

    def _table(self, exact: bool = False) -> Table:
        rows = [["t", *self.labels]]
        for t, at_time in zip(self.times, self._by_time, strict=True):
            rows.append([f"{t:g}", *(str(each.reading.value) for each in at_time)])
        if exact:
            rows[0] += ["exact"] * len(self.labels)
            for row, values in zip(rows[1:], self.exact().T, strict=True):
                row += [f"{value:.10g}" for value in values]
        shots = "no shots" if self.shots is None else f"{self.shots:,} shots"
        confidence = 100 * self.estimates[0][0].confidence
        title = f"Sweep: {confidence:.10g}% intervals, {shots}, {self.circuits:,} circuits"
        title += f", method {self.method}" + ", scalable" * self.scalable
        return Table(title, rows, notes_on([each for row in self.estimates for each in row]))
