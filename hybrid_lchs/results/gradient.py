"""Estimates of the derivative by each parameter."""

from collections.abc import Sequence

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.recombination import Finding


class Gradient(Tabulated):
    """What `hybrid_lchs.gradient` returns.

    Attributes:
        values, stderrs: arrays over the parameters.
        intervals: an array [parameter, 2]. Each holds at the confidence by itself.
        shots, circuits: totals. `shots` is None for exact expectation values.
        notes: what a reader must know before trusting the intervals.
    """

    def __init__(self, findings: Sequence[Finding]) -> None:
        self._findings, self._estimates = findings, list(map(Estimate, findings))
        self.values = np.array([each.value for each in self._estimates])
        self.stderrs = np.array([each.stderr for each in self._estimates])
        self.intervals = np.array([each.interval for each in self._estimates])
        self.shots = None if findings[0].shots is None else sum(f.shots or 0 for f in findings)
        self.circuits = sum(finding.circuits for finding in findings)
        self.notes = list(dict.fromkeys(note for each in self._estimates for note in each.notes))

    def exact(self) -> Array:
        """The gradient from a classical solution for u and its derivative."""
        return np.array([each.compare().exact for each in self._estimates])

    def _table(self) -> Table:
        rows = [(f"parameters[{n}]", f"{each.main}") for n, each in enumerate(self._findings)]
        shots = "no shots" if self.shots is None else f"{self.shots:,} shots"
        percent = 100 * self._estimates[0].confidence
        title = f"Gradient: {percent:.10g}% intervals, {shots}, {self.circuits:,} circuits"
        return Table(title, rows, self.notes)
