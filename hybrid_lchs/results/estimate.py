"""Results: a value with its error bar, and what that is made of."""

from dataclasses import dataclass
from functools import cached_property

from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.reference import answers
from hybrid_lchs.results.plan import budget_rows, caveats
from hybrid_lchs.results.recombination import Finding
from hybrid_lchs.results.values import rounded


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
    """An estimate of u(t)†Ou(t), or of the answer to another question.

    Attributes:
        value, stderr: the estimate, and its standard error due to sampling.
        interval: holds the true value at `confidence`. It includes `bias_bound`.
        certified: whether every bias is bounded, and none estimated or, like noise, left out.
        meets_precision: whether the interval's half-width is at most `precision`.
        norm_squared, normalized: ‖u‖² and u†Ou/‖u‖² from the same shots, each a `Value`.
            A linear question gives neither, and they are then NaN.
        shots, circuits: what was run. `shots` is None for exact expectation values.
        method: "hadamard" or "statevector".
        pairs: "all" for the published scheme, or "mirrored".
        notes: what a reader must know before trusting the interval.
    """

    def __init__(self, finding: Finding) -> None:
        self._finding = finding
        design, main, sources = finding.design, finding.main, finding.sources
        self.value, self.stderr, self.interval = main.value, main.stderr, main.interval
        self.norm_squared, self.normalized = finding.norm_squared, finding.normalized
        self.bias_bound = float(sum(finding.biases.values()))
        self.confidence, self.pairs = design.options.confidence, design.terms.pairs
        self.shots, self.circuits = finding.shots, finding.circuits
        self.method = " and ".join(sorted({source.method for source in sources})) or "hadamard"
        ideal = all(source.ideal for source in sources)
        self.certified = design.certified and ideal
        half_width = self.bias_bound + finding.sampling_error
        self.meets_precision = half_width <= design.options.precision
        self.notes = caveats(design, half_width)
        if finding.pilot_shots is not None:
            self.notes.append(
                "the cost includes the pilot runs that measured ‖u‖² to size the rest."
            )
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
        budget = self._finding.design.budget
        exact = answers(budget.question, [budget.t])
        return float(exact[self._finding.index, 0])

    def _table(self) -> Table:
        finding, (low, high) = self._finding, self.interval
        ends = ", ".join(rounded(end, (high - low) / 2) for end in self.interval)
        question = finding.design.budget.question
        shots = "no shots" if self.shots is None else f"{self.shots:,} shots"
        devices = ", ".join(sorted({source.device for source in finding.sources})) or "none needed"
        rows = [
            (question.symbol, f"{finding.main}"),
            (
                f"{100 * self.confidence:.10g}% interval",
                f"[{ends}]" + ", certified" * self.certified,
            ),
            *budget_rows(finding.biases, finding.sampling_error),
            ("standard error", f"{self.stderr:.3g}"),
            *[("‖u‖²", f"{self.norm_squared}")] * question.gives_norm,
            *[("u†Ou / ‖u‖²", f"{self.normalized}")]
            * (question.gives_norm and not question.is_ratio),
            ("cost", f"{shots}, {self.circuits:,} circuits"),
            ("device", f"{devices}, method {self.method}"),
        ]
        return Table(f"Estimate at t = {finding.design.budget.t:g}", rows, self.notes)
