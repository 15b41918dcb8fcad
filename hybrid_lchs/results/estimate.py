"""Results: a value with its error bar, and what that is made of."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.execution.tally import expected_signal
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.scalability import classical_help
from hybrid_lchs.reference import answers
from hybrid_lchs.results.noise import Noise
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

    def _table(self) -> Table:
        rows = [
            ("estimate", f"{self.value:.12g}"),
            ("exact", f"{self.exact:.12g}"),
            ("error", f"{self.error:.3g}"),
            ("within the interval", "yes" if self.within_interval else "no"),
        ]
        return Table("Comparison with the exact value", rows)


class Estimate(Tabulated):
    """An estimate of u(t)†Ou(t), or of the answer to another question.

    Attributes:
        value: the estimate.
        stderr: its standard error, from sampling alone.
        interval: holds the true value at `confidence`. It includes `bias_bound`.
        confidence: the probability that the interval holds the true value.
        bias_bound: the part of the half-width that no number of shots removes.
        certified: whether every bias is bounded, and none estimated or, like noise, left out.
        scalable: whether nothing rests on dense unitaries, a classical solve or a calibration.
        meets_precision: whether the value is within `precision`, at the confidence. On a noisy or
            unknown device that takes `mitigate`, or a noise model whose whole effect fits too.
        noise: with `mitigate` or `zne`, the raw value and what was done about it, and else None.
        norm_squared: ‖u‖² from the same shots, as a `Value`. It is NaN for a linear question.
        normalized: u†Ou/‖u‖², likewise.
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

    def __init__(
        self,
        design: Design,
        index: int,
        reading: Reading,
        norm_and_ratio: tuple[Value, Value],
        paid: Paid,
        norm_remedy: str,
        noise: Noise | None,
        under_noise: Reading | None,
    ) -> None:
        # `index` says which of the question's answers this is. `under_noise` is the reading with
        # a bound on the device's noise as one more bias, if there is such a bound.
        self.design, self.index, self.reading, self.paid = design, index, reading, paid
        sources = self._sources = paid.sources
        self.value, self.stderr = reading.value.value, reading.value.stderr
        self.interval, self.bias_bound = reading.value.interval, float(sum(reading.biases.values()))
        self.norm_squared, self.normalized = norm_and_ratio
        self.norm_remedy = norm_remedy
        self.confidence, self.pairs = design.options.confidence, design.terms.pairs
        self.method = " and ".join(sorted({source.method for source in sources})) or "hadamard"
        is_ideal = all(source.ideal for source in sources)
        self.noise, is_echoed = noise, design.options.is_echoed
        self.certified = design.certified and is_ideal and not is_echoed
        self.scalable = not classical_help(design)
        self._leaves_out_noise, self._had_pilots = not (is_ideal or is_echoed), False
        self._noise_effect = math.inf if self._leaves_out_noise else 0.0
        if under_noise is not None and under_noise.half_width < math.inf:
            self._noise_effect = max(under_noise.half_width - reading.half_width, 0.0)
        self.meets_precision = reading.half_width + self._noise_effect <= design.precision

    @cached_property
    def notes(self) -> list[str]:
        """What a reader must know before trusting the interval."""
        return notes_on([self])

    def own_notes(self) -> list[Note]:
        """Return the notes on this answer's own figures, beside those on its design."""
        half_width, notes = self.reading.half_width, []
        if self._had_pilots:
            notes.append(
                Note("the cost includes the pilot runs that measured ‖u‖² to size the rest.")
            )
        if self.noise is not None and self.design.options.is_echoed:
            allowance = self.noise.allowance
            share = allowance / half_width if 0 < half_width < math.inf else 0.0
            text = f"{allowance:.2g} of the half-width {half_width:.2g}, or {share:.0%}, is the"
            notes.append(Note(f"{text} allowance for noise.", "allowance", allowance))
        if self._leaves_out_noise:
            # The expected signal says nothing of what an extrapolation leaves.
            signal = None if self.design.options.folds[1:] else expected_signal(self._sources)
            notes += noise_left_out(self._noise_effect, signal)
        return notes

    @property
    def shots(self) -> int | None:
        return self.paid.shots

    @property
    def circuits(self) -> int:
        return self.paid.circuits

    def __float__(self) -> float:
        return float(self.value)

    def compare(self) -> Comparison:
        """Solve the problem classically, and set the exact value beside this one.

        Returns:
            Both values, their difference, and whether the interval holds the exact one.

        Raises:
            LimitError: if the problem is too large to solve classically.
        """
        inside = self.interval[0] <= self._exact <= self.interval[1]
        return Comparison(self.value, self._exact, abs(self.value - self._exact), inside)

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
        return report("estimate", self.design, values | self.paid.fields)

    def count_earlier(self, earlier: Paid) -> None:
        """Add the cost of an earlier run that served this estimate."""
        self.paid = self.paid.plus(earlier.shots or 0, earlier.circuits, earlier.rounds)

    def count_pilots(self, shots: int, circuits: int, rounds: int) -> None:
        """Add the cost of the pilot runs that sized this estimate."""
        self.paid = self.paid.plus(shots, circuits, rounds)
        self._had_pilots = True

    @cached_property
    def _exact(self) -> float:
        budget = self.design.budget
        return float(answers(budget.question, [budget.t])[self.index, 0])

    def _table(self) -> Table:
        reading, (low, high) = self.reading, self.interval
        ends = ", ".join(rounded(end, (high - low) / 2) for end in self.interval)
        question = self.design.budget.question
        shots = "no shots" if self.shots is None else f"{self.shots:,} shots"
        rounds = f", {self.paid.rounds} rounds" * (self.paid.rounds > 1)
        devices = ", ".join(sorted({source.device for source in self._sources})) or "none needed"
        rows = [
            (question.symbol, f"{reading.value}"),
            (
                f"{100 * self.confidence:.10g}% interval",
                f"[{ends}]" + ", certified" * self.certified,
            ),
            *budget_rows(reading.biases, reading.sampling_error),
            ("standard error", f"{self.stderr:.3g}"),
            *[("‖u‖²", f"{self.norm_squared}")] * question.gives_norm,
            *[("u†Ou / ‖u‖²", f"{self.normalized}")]
            * (question.gives_norm and not question.is_ratio),
            *(self.noise.rows if self.noise else ()),
            ("cost", f"{shots}, {self.circuits:,} circuits" + rounds),
            scalable_row(self.design),
            ("device", f"{devices}, method {self.method}"),
        ]
        return Table(f"Estimate at t = {self.design.budget.t:g}", rows, self.notes)


def notes_on(estimates: Sequence[Estimate]) -> list[str]:
    """Return the notes on some estimates, with the worst figure of each kind."""
    designs = dict.fromkeys(each.design for each in estimates)
    return worst_of(
        [
            *(note for e in estimates for note in missed_precision(e.design, e.reading.half_width)),
            *(note for design in designs for note in caveats(design)),
            *(note for each in estimates for note in each.own_notes()),
        ]
    )
