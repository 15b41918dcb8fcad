"""Estimates of the derivative by each parameter."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.results.estimate import Estimate, notes_on
from hybrid_lchs.results.notes import caveats
from hybrid_lchs.results.reports import Paid, named, report


class Gradient(Tabulated):
    """The derivative of an answer by each parameter, as `hybrid_lchs.gradient` returns it.

    Attributes:
        values: the derivatives, as an array over the parameters.
        stderrs: their standard errors, from sampling alone.
        intervals: an array [parameter, 2]. Each holds at the confidence by itself.
        shots: the total, or None for exact expectation values.
        circuits: the total of distinct circuits.
        scalable: whether nothing rests on dense unitaries or a classical solve.

    Example:
        >>> import hybrid_lchs as hl
        >>> found = hl.gradient(lambda rate: hl.Problem([[rate]], [1.0]), 0.5, [[1.0]], seed=0)
        >>> found.intervals.shape, found.exact().round(3)
        ((1, 2), array([-0.736]))
    """

    def __init__(self, estimates: Sequence[Estimate], shared: Estimate | None = None) -> None:
        # `shared` is a run that served all the estimates, and whose cost none of them holds.
        self._estimates, self._paid = estimates, reduce(Paid.beside, (e.paid for e in estimates))
        self.values = np.array([each.value for each in self._estimates])
        self.stderrs = np.array([each.stderr for each in self._estimates])
        self.intervals = np.array([each.interval for each in self._estimates])
        self.scalable = all(each.scalable for each in estimates)
        self.is_precise = all(each.meets_precision for each in estimates)
        self._shared_design = None if shared is None else shared.design
        if shared is not None:
            rounds = self._paid.rounds + shared.paid.rounds
            self._paid = replace(self._paid.beside(shared.paid), rounds=rounds)
            self.scalable &= shared.scalable
        self.shots, self.circuits = self._paid.shots, self._paid.circuits

    @cached_property
    def notes(self) -> list[str]:
        """What a reader must know before trusting the intervals."""
        notes = notes_on(self._estimates)
        if self._shared_design is not None:
            notes += [note.text for note in caveats(self._shared_design)]
            notes.append("the cost includes the runs of the ratio itself.")
        return list(dict.fromkeys(notes))

    def exact(self) -> Array:
        """Compute the gradient from a classical solution for u and its derivative.

        Returns:
            An array over the parameters.

        Raises:
            LimitError: if the problem is too large to solve classically.
        """
        return np.array([each.compare().exact for each in self._estimates])

    def to_dict(self) -> dict[str, Any]:
        """Return the derivatives and what produced them, as plain JSON data.

        Returns:
            The public attributes by name, and the entries that docs/files.md lists.
        """
        values = named(self, "values stderrs intervals scalable notes") | self._paid.fields
        return report("gradient", self._estimates[0].design, values)

    def _table(self) -> Table:
        rows = [(f"parameters[{n}]", f"{e.reading.value}") for n, e in enumerate(self._estimates)]
        shots = "no shots" if self.shots is None else f"{self.shots:,} shots"
        percent = 100 * self._estimates[0].confidence
        title = f"Gradient: {percent:.10g}% intervals, {shots}, {self.circuits:,} circuits"
        return Table(title + ", scalable" * self.scalable, rows, self.notes)
