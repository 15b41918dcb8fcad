"""Estimates of the solution at every point."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hybrid_lchs.common import plots
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.reference import answers
from hybrid_lchs.results.estimate import Estimate, notes_on
from hybrid_lchs.results.reports import named, report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 16


class Profile(Tabulated):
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

    def __init__(self, estimates: Sequence[Estimate]) -> None:
        self._estimates = estimates
        self.values = np.array([each.value for each in estimates])
        self.stderrs = np.array([each.stderr for each in estimates])
        self.intervals = np.array([each.interval for each in estimates])
        self._widest = widest = estimates[int(np.ptp(self.intervals, axis=1).argmax())]
        self.shots, self.circuits = widest.shots, widest.circuits
        self.certified, self.scalable = widest.certified, widest.scalable
        self.meets_precision = all(each.meets_precision for each in estimates)

    @cached_property
    def notes(self) -> list[str]:
        """What a reader must know before trusting the intervals."""
        return notes_on(self._estimates)

    def exact(self) -> Array:
        """Solve the problem classically.

        Returns:
            The exact values, as an array over x.

        Raises:
            LimitError: if the problem is too large to solve classically.
        """
        budget = self._widest.design.budget
        return answers(budget.question, [budget.t])[:, 0]

    def plot(self, ax: Axes | None = None, exact: bool = True) -> Axes:
        """Draw each value with its interval, over the exact curve.

        Args:
            ax: the Matplotlib axes to draw on. None makes new ones.
            exact: whether to draw that curve, from a classical solution.

        Returns:
            The axes.
        """
        label = _LABELS[self._widest.design.budget.question.symbol]
        return plots.profile(
            ax, label, self.values, self.intervals, self.exact() if exact else None
        )

    def to_dict(self) -> dict[str, Any]:
        """Return the values and what produced them, as plain JSON data.

        Returns:
            The public attributes by name, and the entries that docs/files.md lists.
        """
        values = named(self, "values stderrs intervals certified scalable meets_precision notes")
        return report("profile", self._widest.design, values | self._widest.paid.fields)

    def _table(self) -> Table:
        budget, stride = self._widest.design.budget, -(-len(self.values) // _MOST_ROWS)
        rows = [(f"{x}", f"{each.reading.value}") for x, each in enumerate(self._estimates)]
        shots = "no shots" if self.shots is None else f"{self.shots:,} shots"
        title = f"Profile at t = {budget.t:g}: {100 * self._widest.confidence:.10g}% intervals"
        title += f", {shots}, {self.circuits:,} circuits"
        title += f", one in {stride} of {len(rows):,} points shown" * (stride > 1)
        return Table(title, [("x", budget.question.symbol), *rows[::stride]], self.notes)


_LABELS = {
    "|u_x|²": "$|u_x|^2$",
    "Re u_x": "Re $u_x$",
    "Im u_x": "Im $u_x$",
    "ρ_xx": r"$\rho_{xx}$",
}
