"""Results: a value with its error bar, and what that is made of."""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

from hybrid_lchs.execution.tally import Source
from hybrid_lchs.planning.design import Experiment
from hybrid_lchs.planning.plan import budget_rows, caveats
from hybrid_lchs.reference import expectations, solve
from hybrid_lchs.tables import Table, Tabulated


@dataclass(frozen=True)
class Value:
    """A number with its standard error, and an interval that includes bias."""

    value: float
    stderr: float
    interval: tuple[float, float]

    def __str__(self) -> str:
        half_width = (self.interval[1] - self.interval[0]) / 2
        return f"{_rounded(self.value, half_width)} ± {_rounded(half_width, half_width)}"


class Undetermined(Value):
    """A ratio that the data cannot resolve: NaN, with an unbounded interval."""

    def __init__(self, remedy: str) -> None:
        super().__init__(math.nan, math.nan, (-math.inf, math.inf))
        self._remedy = remedy

    def __repr__(self) -> str:
        return f"undetermined (NaN): ‖u‖² is not distinguishable from 0. {self._remedy}"

    __str__ = __repr__


@dataclass(frozen=True, repr=False)
class Comparison(Tabulated):
    """An estimate beside the exact value. `error` is their absolute difference."""

    value: float
    exact: float
    error: float
    within_interval: bool

    def _table(self) -> Table:
        rows = [
            ("estimate", f"{self.value:.12g}"),
            ("exact", f"{self.exact:.12g}"),
            ("error", f"{self.error:.3g}"),
            ("within the interval", "yes" if self.within_interval else "no"),
        ]
        return Table("Comparison with the exact value", rows)


class Estimate(Tabulated):
    """An estimate of u(t)†Ou(t).

    Attributes:
        value, stderr: the estimate, and its standard error due to sampling.
        interval: holds the true value at `confidence`. It includes `bias_bound`.
        certified: whether every bias is bounded, and none estimated or, like noise, left out.
        meets_precision: whether the interval's half-width is at most `precision`.
        norm_squared, normalized: ‖u‖² and u†Ou/‖u‖² from the same shots, each a `Value`.
        shots, circuits: what was run. `shots` is None for exact expectation values.
        method: "hadamard" or "statevector".
        notes: what a reader must know before trusting the interval.
    """

    def __init__(
        self,
        experiment: Experiment,
        index: int,
        values: tuple[Value, Value, Value],
        sampling_error: float,
        cost: tuple[int | None, int],
        sources: Collection[Source],
    ) -> None:
        self._experiment, self._index, self._sampling_error = experiment, index, sampling_error
        self._main, self.norm_squared, self.normalized = values
        self.value, self.stderr = self._main.value, self._main.stderr
        self.interval = self._main.interval
        self.bias_bound = float(experiment.bias[index])
        self.confidence = experiment.options.confidence
        self.shots, self.circuits = cost
        self.method = " and ".join(sorted({source.method for source in sources})) or "hadamard"
        self._devices = ", ".join(sorted({source.device for source in sources})) or "none needed"
        ideal = all(source.ideal for source in sources)
        self.certified = experiment.expansion.certified and ideal
        half_width = self.bias_bound + sampling_error
        self.meets_precision = half_width <= experiment.options.precision
        self.notes = caveats(experiment, half_width)
        if not ideal:
            self.notes.append(
                "the interval leaves out device noise, as the device is noisy or unknown."
            )

    def compare(self) -> Comparison:
        """Solve the problem classically, and set the exact value beside this one."""
        inside = self.interval[0] <= self._exact <= self.interval[1]
        return Comparison(self.value, self._exact, abs(self.value - self._exact), inside)

    @cached_property
    def _exact(self) -> float:
        state = solve(self._experiment.task.dynamics.system, self._experiment.task.t)
        return float(
            expectations([self._experiment.task.observables.operators[self._index]], state)[0]
        )

    def _table(self) -> Table:
        low, high = self.interval
        ends = ", ".join(_rounded(end, (high - low) / 2) for end in self.interval)
        shots = "no shots" if self.shots is None else f"{self.shots:,} shots"
        rows = [
            ("u†Ou", f"{self._main}"),
            (
                f"{100 * self.confidence:.10g}% interval",
                f"[{ends}]" + ", certified" * self.certified,
            ),
            *budget_rows(
                self._experiment, self._sampling_error, slice(self._index, self._index + 1)
            ),
            ("standard error", f"{self.stderr:.3g}"),
            ("‖u‖²", f"{self.norm_squared}"),
            ("u†Ou / ‖u‖²", f"{self.normalized}"),
            ("cost", f"{shots}, {self.circuits:,} circuits"),
            ("device", f"{self._devices}, method {self.method}"),
        ]
        return Table(f"Estimate at t = {self._experiment.task.t:g}", rows, self.notes)


def _rounded(value: float, half_width: float) -> str:
    """`value` to the second digit of its half-width."""
    if not value or not half_width:
        return f"{value:.6g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(half_width)) + 2
    return f"{value:#.{min(max(digits, 1), 16)}g}".rstrip(".")
