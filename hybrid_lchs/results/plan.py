"""The plan: every circuit, its shots and the error budget, before any shot is spent."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pennylane as qml

from hybrid_lchs.circuits.evolution.propagators import DenseMatrices
from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.common import plots
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.design import Design
from hybrid_lchs.results.resources import Booking, Resources
from hybrid_lchs.results.schedule import Schedule

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plan(Tabulated):
    """What `hybrid_lchs.plan` returns. Print it to see the cost and the error budget."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._design = schedule, schedule.design
        self._effect = schedule.design.budget.question.effect

    @property
    def rule(self) -> Rule:
        """The nodes and weights. With a source, those of the longest evolution."""
        return self._design.rule

    @property
    def pairs(self) -> str | None:
        """Which scheme is used: "all" or "mirrored", or None for a linear question."""
        return self._design.terms.pairs

    @cached_property
    def resources(self) -> Resources:
        """The cost in qubits, circuits, shots and gates."""
        return Resources(self._schedule.job)

    @property
    def bias_bound(self) -> float:
        """The part of the interval's half-width that no number of shots removes."""
        return float(self._effect(self._design.bias).max())

    @property
    def certified(self) -> bool:
        """Whether every part of `bias_bound` is a bound, and none an estimate."""
        return self._design.certified

    @property
    def meets_precision(self) -> bool:
        """Whether the half-width will be at most `precision`, whatever the outcomes."""
        return self.bias_bound + self._schedule.sampling_error <= self._design.options.precision

    def on(self, device: Any) -> Booking:
        """The jobs, circuits and shots that `device` would get. Nothing is run.

        A device that `run` would refuse is refused here too.
        """
        job = self._schedule.job
        backend = Settings(device).backend_for([job])
        return Booking(backend.source.device, backend.preview(job), self.resources.shots)

    def tapes(self) -> Iterator[qml.tape.QuantumScript]:
        """The circuits, in CNOTs and rotations, with the system on 0..n−1 and the ancilla on n."""
        job = self._schedule.job
        job.require_buildable()
        converter = Converter(range(job.tests.qubits), native=False)
        return (job.tests.tape(key, shots, converter) for key, shots in job.runs())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the distribution from which terms are sampled."""
        return plots.chances(ax, *self._design.terms.picture())

    def _table(self) -> Table:
        design, cost, rule = self._design, self.resources, self.rule
        sampling, starts = self._schedule.sampling_error, design.terms.starts
        half_width, percent = self.bias_bound + sampling, 100 * design.options.confidence
        a, b = (round(end, 12) + 0 for end in rule.window)
        nodes = f"{len(rule.nodes):,} nodes, K = {rule.cutoff:.3g}, ‖c‖₁ = {rule.l1_norm:.4g}"
        cnots = f"up to {cost.two_qubit_gates:,} a circuit, {cost.total_two_qubit_gates:.3g} in all"
        biases = {cause: self._effect(bias).max() for cause, bias in design.biases.items()}
        rows = [
            ("rule", f"{nodes}, window [{a:.3g}, {b:.3g}]"),
            *[("start times", f"{starts:,}")] * (starts > 1),
            *[("pairs", f"{self.pairs}")] * (self.pairs is not None),
            ("evolution", design.description),
            ("qubits", f"{cost.qubits}"),
            ("circuits", f"{cost.circuits:,}"),
            ("shots", "none: exact values" if cost.shots is None else f"{cost.shots:,}"),
            *[("queries", f"up to {cost.queries:,} a circuit")] * bool(cost.queries),
            ("CNOTs", cnots),
            ("depth", f"{cost.depth:,}"),
            ("half-width", f"at most {half_width:.3g} at {percent:.10g}% confidence"),
            *budget_rows(biases, sampling),
        ]
        return Table(f"Plan for t = {design.budget.t:g}", rows, caveats(design, half_width))


def schedule_of(plan: object) -> Schedule:
    if not isinstance(plan, Plan):
        raise InputError(f"plan is a {type(plan).__name__}; make one with hl.plan(...).")
    return plan._schedule


def budget_rows(biases: Mapping[str, float], sampling: float) -> list[tuple[str, str]]:
    """What the half-width is made of, less the parts that do not show in its digits."""
    parts = {f"{cause} bias": size for cause, size in biases.items()} | {"sampling": sampling}
    least = 1e-4 * max(parts.values())
    return [(f"  {cause}", f"{size:.3g}") for cause, size in parts.items() if size > least]


def caveats(design: Design, half_width: float) -> list[str]:
    """What a reader must know before trusting the interval."""
    options, notes = design.options, []
    if half_width > options.precision:
        notes.append(
            f"this misses precision={options.precision:g}: the half-width is {half_width:.3g}."
        )
    if (caveat := design.budget.question.caveat) is not None:
        notes.append(f"not certified: {caveat}.")
    elif not design.certified:
        notes.append(
            "not certified: the bias of a calibration, an extrapolation or a function of time is "
            "an estimate."
        )
    if isinstance(design.propagator.plain, DenseMatrices) and design.budget.t:
        notes.append(
            "each U(k) is computed classically, which does not scale. evolution=hl.Trotter() gives "
            "circuits that do."
        )
    notes += [change.note for change in design.budget.question.changes if change.note]
    if len(options.folds) > 1:
        notes.append(f"extrapolated to zero noise from noise factors {options.folds}.")
    if options.mitigate_readout:
        notes.append(
            "readout errors are measured and removed, qubit by qubit. Errors over 3%, or an answer "
            "near its extreme, may widen the interval past the precision."
        )
    return notes
