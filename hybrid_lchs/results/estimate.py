"""Results: a value with its error bar, and what that is made of."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.execution.ledger import expected_signal
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.results.notes import (
    Note,
    budget_rows,
    caveats,
    missed_precision,
    noise_left_out,
    scalable_row,
    worst_of,
)
from hybrid_lchs.results.reports import Paid, named, report
from hybrid_lchs.results.values import Reading, Value, rounded


@dataclass(frozen=True, repr=False)
class Comparison(Tabulated):
    """An estimate beside the exact value, as `Estimate.compare` returns it.

    Attributes:
        value: the estimate.
        exact: the classical solution's answer.
        error: their absolute difference.
        within_interval: whether the estimate's interval holds the exact value.

    Example:
        >>> import hybrid_lchs as hl
        >>> round(hl.estimate(hl.Problem([[0.5]], [1.0]), [[1.0]]).compare().exact, 4)
        0.3679
    """

    value: float
    exact: float
    error: float
    within_interval: bool
    _notes: Sequence[str] = ()

    def _table(self) -> Table:
        rows = [
            ("estimate", f"{self.value:.12g}"),
            ("exact", f"{self.exact:.12g}"),
            ("error", f"{self.error:.3g}"),
            ("within the interval", "yes" if self.within_interval else "no"),
        ]
        return Table("Comparison with the exact value", rows, self._notes)


@dataclass(frozen=True, repr=False)
class Noise(Tabulated):
    """What mitigation found and did, as `Estimate.noise` gives it.

    Attributes:
        raw: the value without the echo's correction or any extrapolation.
        signal: the share of the answer that survived the device. With `zne` alone, it is what the
            device's error rates lead one to expect, or None if it gives none.
        allowance: the part of the half-width that allows for what the echo's correction leaves.
        by_factor: with `zne`, the value at each noise factor, and else None.

    Example:
        >>> import hybrid_lchs as hl
        >>> problem = hl.Problem([[0.5, 1j], [1j, 0]], [1, 0])
        >>> noise = hl.estimate(problem, [[1, 0], [0, 0]], mitigate=True, seed=0).noise
        >>> noise.signal, noise.allowance
        (1.0, 0.0)
    """

    raw: float
    signal: float | None
    allowance: float
    by_factor: dict[int, float] | None

    @property
    def rows(self) -> list[tuple[str, str]]:
        """The rows that a result's table shows."""
        signal = "" if self.signal is None else f", at a signal of {self.signal:.2f}"
        values = ", ".join(f"{f}: {value:.4g}" for f, value in (self.by_factor or {}).items())
        return [
            ("raw value", f"{self.raw:.4g}{signal}"),
            *[("by noise factor", values)] * bool(values),
        ]

    def _table(self) -> Table:
        return Table("Noise", [*self.rows, ("allowance", f"{self.allowance:.3g}")])


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Tabulated):
    """An estimate of u(t)†Ou(t), or of the answer to another question.

    Attributes:
        value: the estimate.
        stderr: its standard error, from sampling alone.
        interval: holds the true value at `confidence`. It includes `bias_bound`.
        confidence: the probability that the interval holds the true value.
        bias_bound: the part of the half-width that no number of shots removes.
        certified: whether every bias is bounded, and none estimated or, like noise, left out.
        scalable: whether nothing rests on dense unitaries, or on a solve of the whole problem.
        meets_precision: whether the value is within `precision`, at the confidence. On a noisy or
            unknown device that takes `mitigate`, or a noise model whose whole effect fits too.
        noise: with `mitigate` or `zne`, the raw value and what was done about it, and else None.
        norm_squared: ‖u‖² from the same shots, as a `Value`. It is NaN for a linear question, and
            for a ratio whose patch leaves out loss.
        normalized: u†Ou/‖u‖², as a `Value`. It is NaN for a linear question.
        shots: the shots spent, or None for exact expectation values.
        circuits: the distinct circuits that ran, with those of pilots and sizing rounds again.
        method: "hadamard" or "statevector".
        pairs: "all" for the published scheme, "mirrored", or None for a linear question.

    Example:
        >>> import hybrid_lchs as hl
        >>> result = hl.estimate(hl.Problem([[0.5, 1j], [1j, 0]], [1, 0]), [[1, 0], [0, 0]], seed=0)
        >>> result.compare().within_interval, result.certified
        (True, True)
    """

    # `index` says which of the experiment's answers this is. `under_noise` is the reading with a
    # bound on the device's noise as one more bias, if there is such a bound.
    experiment: Experiment
    index: int
    precision: float
    reading: Reading
    under_noise: Reading | None
    norm_squared: Value
    normalized: Value
    noise: Noise | None
    paid: Paid
    had_pilots: bool

    @property
    def value(self) -> float:
        return self.reading.value.value

    @property
    def stderr(self) -> float:
        return self.reading.value.stderr

    @property
    def interval(self) -> tuple[float, float]:
        return self.reading.value.interval

    @property
    def confidence(self) -> float:
        return self.experiment.purpose.confidence

    @property
    def bias_bound(self) -> float:
        return float(sum(self.reading.biases.values()))

    @property
    def certified(self) -> bool:
        return self.experiment.certified and not self._leaves_out_noise

    @property
    def scalable(self) -> bool:
        return not self.experiment.origin.description.classical_help

    @property
    def meets_precision(self) -> bool:
        return self.reading.half_width + self._noise_effect <= self.precision

    @property
    def shots(self) -> int | None:
        return self.paid.shots

    @property
    def circuits(self) -> int:
        return self.paid.spent.circuits

    @property
    def method(self) -> str:
        return self.paid.method

    @property
    def pairs(self) -> str | None:
        return self.experiment.origin.description.pairs

    @cached_property
    def notes(self) -> list[str]:
        """What a reader must know before trusting the interval."""
        return notes_on([self])

    def __float__(self) -> float:
        return float(self.value)

    def compare(self) -> Comparison:
        """Solve the problem classically, and set the exact value beside this one.

        Of a lattice that is too large for that, it solves a larger patch than the circuits kept.
        The comparison then says so when it is printed.

        Returns:
            Both values, their difference, and whether the interval holds the exact one.

        Raises:
            InputError: if this result is from `load`, and so has no problem to solve.
            LimitError: if the problem is too large to solve classically.
        """
        inside = self.interval[0] <= self._exact <= self.interval[1]
        notes = tuple(self.experiment.origin.exact_notes)
        return Comparison(self.value, self._exact, abs(self.value - self._exact), inside, notes)

    def to_dict(self) -> dict[str, Any]:
        """Return the result and what produced it, as plain JSON data.

        Returns:
            The public attributes by name, and the entries that docs/files.md lists. A number that
            is not finite is None.
        """
        names = "value stderr interval bias_bound confidence certified meets_precision scalable"
        values = {
            **named(self, f"{names} method pairs notes"),
            "norm_squared": self.norm_squared.fields,
            "normalized": self.normalized.fields,
            "noise": self.noise and asdict(self.noise),
        }
        return report("estimate", self.experiment, self.precision, values | self.paid.fields)

    @property
    def _leaves_out_noise(self) -> bool:
        is_ideal = all(source.ideal for source in self.paid.sources)
        return not (is_ideal or self.experiment.estimator.allows_for_noise)

    @property
    def _noise_effect(self) -> float:
        """The most by which noise that the interval leaves out can move the value."""
        if self.under_noise is not None and self.under_noise.half_width < math.inf:
            return max(self.under_noise.half_width - self.reading.half_width, 0.0)
        return math.inf if self._leaves_out_noise else 0.0

    @cached_property
    def _exact(self) -> float:
        origin = self.experiment.origin
        return float(origin.exact([origin.description.time])[self.index, 0])

    def _own_notes(self) -> list[Note]:
        """Return the notes on this answer alone. `caveats` gives those on its experiment."""
        half_width, estimator, notes = self.reading.half_width, self.experiment.estimator, []
        if self.had_pilots:
            notes.append(Note("the cost includes the pilot runs that sized the rest."))
        if self.noise is not None and estimator.allows_for_noise:
            allowance = self.noise.allowance
            share = allowance / half_width if 0 < half_width < math.inf else 0.0
            text = f"{allowance:.2g} of the half-width {half_width:.2g}, or {share:.0%}, is the"
            notes.append(Note(f"{text} allowance for noise.", "allowance", allowance))
        if self._leaves_out_noise:
            signal = None if estimator.corrects_gates else expected_signal(self.paid.sources)
            notes += noise_left_out(self._noise_effect, signal)
        return notes

    def _table(self) -> Table:
        reading, (low, high) = self.reading, self.interval
        ends = ", ".join(rounded(end, (high - low) / 2) for end in self.interval)
        answers, about = self.experiment.answers, self.experiment.origin.description
        rounds = self.paid.spent.rounds
        rows = [
            (answers.symbol, f"{reading.value}"),
            (
                f"{100 * self.confidence:.10g}% interval",
                f"[{ends}]" + ", certified" * self.certified,
            ),
            *budget_rows(reading.biases, reading.sampling_error),
            ("standard error", f"{self.stderr:.3g}"),
            *[("‖u‖²", f"{self.norm_squared}")] * answers.gives_norm,
            *[("u†Ou / ‖u‖²", f"{self.normalized}")]
            * (answers.gives_norm and not answers.is_ratio),
            *(self.noise.rows if self.noise else ()),
            ("cost", f"{self.paid}" + f", {rounds} rounds" * (rounds > 1)),
            scalable_row(about),
            ("device", f"{self.paid.devices or 'none needed'}, method {self.method}"),
        ]
        return Table(f"Estimate at t = {about.time:g}", rows, self.notes)


def notes_on(estimates: Sequence[Estimate]) -> list[str]:
    """Return the notes on some estimates, with the worst figure of each kind."""
    experiments = dict.fromkeys(each.experiment for each in estimates)
    return worst_of(
        [
            *(
                note
                for e in estimates
                for note in missed_precision(e.precision, e.reading.half_width)
            ),
            *(note for experiment in experiments for note in caveats(experiment)),
            *(note for each in estimates for note in each._own_notes()),
        ]
    )
