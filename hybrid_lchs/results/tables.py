"""Tables of estimates: over observables and times, over points, or over parameters."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hybrid_lchs.common import plots
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.experiment.experiment import Description
from hybrid_lchs.results.estimate import Estimate, notes_on
from hybrid_lchs.results.notes import caveats
from hybrid_lchs.results.reports import Paid, heading, named, report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Each point of an exact curve is a classical solve, so only a small system gets many points.
_MANY_POINTS, _FEW_POINTS, _SMALL_QUBITS = 300, 40, 6
_MOST_ROWS = 16
_PROFILE_LABELS = {
    "|u_x|²": "$|u_x|^2$",
    "Re u_x": "Re $u_x$",
    "Im u_x": "Im $u_x$",
    "ρ_xx": r"$\rho_{xx}$",
}


@dataclass(frozen=True, eq=False, repr=False)
class Estimates(Tabulated):
    """What results with many answers share: estimates as arrays, and their cost as a whole."""

    _estimates: Sequence[Estimate]
    _paid: Paid

    @cached_property
    def values(self) -> Array:
        return self._array([each.value for each in self._estimates])

    @cached_property
    def stderrs(self) -> Array:
        return self._array([each.stderr for each in self._estimates])

    @cached_property
    def intervals(self) -> Array:
        return self._array([each.interval for each in self._estimates])

    @property
    def shots(self) -> int | None:
        return self._paid.shots

    @property
    def circuits(self) -> int:
        return self._paid.spent.circuits

    @property
    def certified(self) -> bool:
        are_bounded = all(each.certified for each in self._paid.experiments)
        return are_bounded and all(each.certified for each in self._estimates)

    @property
    def scalable(self) -> bool:
        return not any(each.origin.description.classical_help for each in self._paid.experiments)

    @property
    def meets_precision(self) -> bool:
        return all(each.meets_precision for each in self._estimates)

    @cached_property
    def notes(self) -> list[str]:
        """What a reader must know before trusting the intervals."""
        return notes_on(self._estimates)

    def exact(self) -> Array:
        """Solve the problem classically, or a larger patch of a lattice that is too large.

        Returns:
            The exact values, as an array in the shape of `values`.

        Raises:
            InputError: if this result is from `load`, and so has no problem to solve.
            LimitError: if the problem is too large to solve classically.
        """
        return self._exact_at(self._estimates, (self._about.time,))[:, 0]

    def to_dict(self) -> dict[str, Any]:
        """Return the values and what produced them, as plain JSON data.

        Returns:
            The public attributes by name, and the entries that docs/files.md lists.
        """
        values = named(self, "values stderrs intervals certified scalable meets_precision notes")
        kind, first = type(self).__name__.lower(), self._estimates[0]
        return report(kind, first.experiment, first.precision, values | self._paid.fields)

    @property
    def _about(self) -> Description:
        return self._estimates[0].experiment.origin.description

    def _array(self, entries: Sequence[Any]) -> Array:
        return np.array(entries)

    def _curve_points(self, times: Array) -> Array:
        """Return these times with enough between them to draw an exact curve."""
        points = _MANY_POINTS if self._about.system_qubits <= _SMALL_QUBITS else _FEW_POINTS
        return np.union1d(times, np.linspace(times.min(), times.max(), points))

    def _titled(self, name: str, rows: Sequence[Sequence[str]], remarks: str) -> Table:
        percent = 100 * self._estimates[0].confidence
        return Table(f"{name}: {percent:.10g}% intervals, {self._paid}{remarks}", rows, self.notes)

    @staticmethod
    def _exact_at(estimates: Sequence[Estimate], times: Sequence[float]) -> Array:
        """Return the exact answers as [estimate, time], with one solve for each experiment."""
        solved = cache(lambda origin: origin.exact(times))
        return np.array([solved(each.experiment.origin)[each.index] for each in estimates])


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Estimates):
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
        certified, scalable, meets_precision: whether every estimate is, or does.
        method: "hadamard" or "statevector".

    Example:
        >>> import hybrid_lchs as hl
        >>> decay = hl.sweep(hl.Problem([[0.5]], [1.0]), {"norm": [[1.0]]}, [0, 1, 2])
        >>> decay.labels, decay.exact().round(3)
        (['norm'], array([[1.   , 0.368, 0.135]]))
    """

    labels: list[str]

    @cached_property
    def estimates(self) -> list[list[Estimate]]:
        count = len(self._estimates) // len(self.labels)
        return [list(self._estimates[n : n + count]) for n in range(0, len(self._estimates), count)]

    @cached_property
    def times(self) -> Array:
        return np.array([each.experiment.origin.description.time for each in self.estimates[0]])

    @property
    def method(self) -> str:
        return self._paid.method

    def exact(self) -> Array:
        """Solve the problem classically, or a larger patch of it, at the sweep's times.

        Returns:
            The exact values, as an array [observable, time].

        Raises:
            InputError: if this result is from `load`, and so has no problem to solve.
            LimitError: if the problem is too large to solve classically.
        """
        return self._curves(self.times)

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
            times = self._curve_points(self.times)
            curves = times, self._curves(times)
        ax = plots.sweep(ax, self.labels, self.times, self.values, self.intervals, curves)
        symbols = dict.fromkeys(each.experiment.answers.symbol for each in self._estimates)
        ax.set_ylabel(", ".join(symbols))
        return ax

    def _array(self, entries: Sequence[Any]) -> Array:
        return np.reshape(entries, (len(self.labels), -1, *np.shape(entries[0])))

    def _curves(self, times: Array) -> Array:
        return self._exact_at([row[0] for row in self.estimates], times.tolist())

    def _table(self, exact: bool = False) -> Table:
        rows = [["t", *self.labels]]
        for t, *at_time in zip(self.times, *self.estimates, strict=True):
            rows.append([f"{t:g}", *(str(each.reading.value) for each in at_time)])
        if exact:
            rows[0] += ["exact"] * len(self.labels)
            for row, values in zip(rows[1:], self.exact().T, strict=True):
                row += [f"{value:.10g}" for value in values]
        return self._titled("Sweep", rows, f", method {self.method}" + ", scalable" * self.scalable)


class Profile(Estimates):
    """The solution at each point x, as `hybrid_lchs.profile` returns it.

    Attributes:
        values: an array over x, which is the number that the wires' bits spell.
        stderrs: their standard errors, from sampling alone.
        intervals: an array [x, 2]. Each holds at the confidence by itself.
        shots: the total, which all points share, or None for exact values.
        circuits: the distinct circuits that ran.
        certified, scalable: as for an `Estimate`.
        meets_precision: whether every interval does.

    Example:
        >>> import hybrid_lchs as hl
        >>> found = hl.profile(hl.Problem([[0.5, 0], [0, 0]], [0.6, 0.8]), t=1.0, seed=0)
        >>> found.intervals.shape, found.exact().round(3)
        ((2, 2), array([0.132, 0.64 ]))
    """

    def plot(self, ax: Axes | None = None, exact: bool = True) -> Axes:
        """Draw each value with its interval, over the exact curve.

        Args:
            ax: the Matplotlib axes to draw on. None makes new ones.
            exact: whether to draw that curve, from a classical solution. A result from `load` has
                no problem to solve, and so no curve.

        Returns:
            The axes.
        """
        experiment = self._estimates[0].experiment
        curve = self.exact() if exact and experiment.origin.has_problem else None
        label = _PROFILE_LABELS[experiment.answers.symbol]
        return plots.profile(ax, label, self.values, self.intervals, curve)

    def _table(self) -> Table:
        rows = [(f"{x}", f"{each.reading.value}") for x, each in enumerate(self._estimates)]
        (shown, remark), symbol = (
            thinned(rows, "points"),
            self._estimates[0].experiment.answers.symbol,
        )
        name = f"Profile at t = {self._about.time:g}"
        return self._titled(name, [("x", symbol), *shown], remark)


class Gradient(Estimates):
    """The derivative of an answer by each parameter, as `hybrid_lchs.gradient` returns it.

    Attributes:
        values: the derivatives, as an array over the parameters.
        stderrs: their standard errors, from sampling alone.
        intervals: an array [parameter, 2]. Each holds at the confidence by itself.
        shots: the total, or None for exact expectation values.
        circuits: the total of distinct circuits.
        certified, scalable, meets_precision: as for an `Estimate`, of every derivative.

    Example:
        >>> import hybrid_lchs as hl
        >>> found = hl.gradient(lambda rate: hl.Problem([[rate]], [1.0]), 0.5, [[1.0]], seed=0)
        >>> found.intervals.shape, found.exact().round(3)
        ((1, 2), array([-0.736]))
    """

    @cached_property
    def notes(self) -> list[str]:
        """What a reader must know before trusting the intervals."""
        notes = notes_on(self._estimates)
        # The run of a normalised gradient's own ratio serves all the derivatives.
        for shared in self._paid.experiments[len(self._estimates) :]:
            notes += [note.text for note in caveats(shared)]
            notes.append("the cost includes the runs of the ratio itself.")
        return list(dict.fromkeys(notes))

    def _table(self) -> Table:
        rows = [(f"parameters[{n}]", f"{e.reading.value}") for n, e in enumerate(self._estimates)]
        return self._titled("Gradient", rows, ", scalable" * self.scalable)


def thinned(rows: Sequence[Sequence[str]], noun: str) -> tuple[Sequence[Sequence[str]], str]:
    """Return few enough of a table's rows to print, and a remark for its title if any are left."""
    stride = math.ceil(len(rows) / _MOST_ROWS)
    return rows[::stride], f", one in {stride} of {len(rows):,} {noun} shown" * (stride > 1)
