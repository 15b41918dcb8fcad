"""The plan: every circuit, its shots and the error budget, before any shot is spent."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pennylane as qml

from hybrid_lchs.circuits.ancilla_free import AncillaFreeTests
from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.propagators import DenseMatrices
from hybrid_lchs.common import plots
from hybrid_lchs.common.errors import InputError, whole_number
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.execution.job import Job, Record, Runs
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.mitigation.echo import FEWEST_TERMS, all_circuits, first_echoes, first_pairs
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.scalability import classical_help
from hybrid_lchs.planning.variables import nearest_grid
from hybrid_lchs.results.resources import Booking, Resources
from hybrid_lchs.sampling.confidence import worst_half_width
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.seeds import fresh_seed
from hybrid_lchs.storage import version_1
from hybrid_lchs.storage.records import record_of, recorded_design

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plan(Tabulated):
    """The circuits and shots for one estimate, as `hybrid_lchs.plan` returns them.

    Print it to see the cost and the error budget.

    Example:
        >>> import hybrid_lchs as hl
        >>> plan = hl.plan(hl.Problem([[0.5, 1j], [1j, 0]], [1, 0]), [[1, 0], [0, 0]], seed=0)
        >>> plan.pairs, plan.resources.qubits, plan.certified, plan.meets_precision
        ('mirrored', 2, True, True)
    """

    def __init__(self, design: Design, seed: int | None, stored: Record | None = None) -> None:
        self.design, self._stored = design, stored
        self._is_seeded, self._seed = seed is not None, fresh_seed() if seed is None else seed
        self._effect = design.budget.question.effect
        cap, is_echoed = design.options.max_circuits, design.options.is_echoed
        if cap and is_echoed and (lacking := FEWEST_TERMS - design.terms_under_cap) > 0:
            raise InputError(
                f"max_circuits={cap} leaves no room for the pairs and echoes of mitigate. Allow "
                f"at least {2 * (cap // 2 + lacking)} circuits, or leave mitigate off."
            )

    @property
    def rule(self) -> Rule:
        """The nodes and weights. With a source, those of the longest evolution."""
        return self.design.rule

    @property
    def pairs(self) -> str | None:
        """Which scheme is used: "all" or "mirrored", or None for a linear question."""
        return self.design.terms.pairs

    @cached_property
    def resources(self) -> Resources:
        """The cost in qubits, circuits, shots and gates."""
        return Resources(self.job)

    @property
    def bias_bound(self) -> float:
        """The part of the interval's half-width that no number of shots removes."""
        return float(self._effect(self.design.bias).max())

    @property
    def certified(self) -> bool:
        """Whether every part of `bias_bound` is a bound, and none an estimate."""
        return self.design.certified and not self.design.options.is_echoed

    @property
    def scalable(self) -> bool:
        """Whether nothing in it rests on dense unitaries, a classical solve or a calibration."""
        return not classical_help(self.design)

    @property
    def meets_precision(self) -> bool:
        """Whether the half-width will be at most `precision`, whatever the outcomes."""
        return self.bias_bound + self.sampling_error <= self.design.options.precision

    def on(self, device: Any) -> Booking:
        """Say what a device would be sent, without running anything.

        Args:
            device: a PennyLane device, its name, or a function that makes one.

        Returns:
            The jobs, circuits and shots, after fitting them to the device's limits, and the gates
            and the signal to expect after routing.

        Raises:
            InputError: for a device that `run` would refuse.
        """
        job = self.job
        backend = Settings(device).backend_for([job])
        parts = [job]
        if job.variants:
            # `run` sends the first echoes by themselves.
            first = dict(first_pairs(job.tests, job.variants()))
            parts = [
                job.only([r for r in job.runs() if (r[0] in first) == e]) for e in (True, False)
            ]
        jobs = [each for part in parts for each in backend.preview(part)]
        return Booking(backend.source.device, jobs, self.resources.shots, backend.forecast(job))

    def tapes(self) -> Iterator[qml.tape.QuantumScript]:
        """Build the circuits, in CNOTs and rotations.

        Returns:
            One tape for each, with the system on wires 0..n−1 and the ancilla on wire n.

        Raises:
            LimitError: for a Dyson series with more gates than `max_gates`.
        """
        job = self.job
        job.require_buildable()
        converter = Converter(range(job.tests.qubits), native=False)
        return (job.tests.tape(key, shots, converter) for key, shots in job.runs())

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the distribution from which terms are sampled.

        Args:
            ax: the Matplotlib axes to draw on. None makes new ones.

        Returns:
            The axes.
        """
        return plots.chances(ax, *self.design.terms.picture())

    @cached_property
    def draws(self) -> Draws:
        """The terms that the seed draws from the design, and their shots."""
        self.design.require_memory()
        sampler, shots = self.design.sampler, self.design.drawn_shots
        if self.design.version == 1:
            return version_1.draws(sampler, shots, self._seed)
        return sampler.draw(shots, self._seed)

    @cached_property
    def record(self) -> Record:
        """What a tally or a file keeps of this plan. A plan rebuilt from a record keeps that."""
        return self._stored or {**record_of(self.design), "seed": self._seed}

    @property
    def job(self) -> Job:
        """The circuits, shots and record that a back end needs to run this plan."""
        design = self.design
        return Job(
            design.tests,
            draws=partial(getattr, self, "draws"),
            exact=design.shots is None,
            folded=len(design.options.folds) > 1,
            extrapolates_steps=len(design.step_factors) > 1,
            gates=design.gates,
            limits=design.budget.limits,
            record=self.record,
            references=design.reference_runs if design.terms.table.size else (),
            variants=partial(getattr, self, "_variants") if design.options.is_echoed else None,
        )

    @cached_property
    def _variants(self) -> Runs:
        design, shots = self.design, self.design.shots
        if design.is_echo:
            return first_echoes(design.tests, self.draws, shots, self._seed)
        spare, cap = (shots or 0) - (design.drawn_shots or 0), design.options.max_circuits
        return all_circuits(design.tests, self.draws, spare, cap, self._seed)

    def with_design(self, design: Design) -> Plan:
        """Return the plan for another design, with the same seed if one was given."""
        return Plan(design, self._seed if self._is_seeded else None)

    @property
    def sampling_error(self) -> float:
        """The largest half-width that sampling can give to any answer."""
        design, draws = self.design, self.draws
        unit = worst_half_width(draws.worst_variance, draws.coarsest, design.options.confidence)
        return unit * float(self._effect(design.sampled_ranges).max())

    def as_recorded(self, record: Record, holder: str, remedy: str) -> Plan:
        """Return the plan that a record was made from, or refuse one for another request.

        `holder` names the file or tally that the record is from, and `remedy` says what to do then.
        """
        design = self.design
        if record.get("fingerprint") != self.record["fingerprint"]:
            design = recorded_design(design.budget.whole, record, holder, remedy)
        seed = whole_number(f"{holder}'s seed", record.get("seed"), at_least=0, at_most=math.inf)
        if self._is_seeded and seed != self._seed:
            raise InputError(
                f"{holder} was drawn with another seed. Give that seed or none, or {remedy}."
            )
        return self if design is self.design and seed == self._seed else Plan(design, seed, record)

    def _table(self) -> Table:
        design, cost, rule = self.design, self.resources, self.rule
        sampling, starts = self.sampling_error, design.terms.starts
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
            scalable_row(design),
            ("qubits", f"{cost.qubits}"),
            ("circuits", f"{cost.circuits:,}"),
            ("shots", "none: exact values" if cost.shots is None else f"{cost.shots:,}"),
            *[("queries", f"up to {cost.queries:,} a circuit")] * bool(cost.queries),
            ("CNOTs", cnots),
            ("depth", f"{cost.depth:,}"),
            ("half-width", f"at most {half_width:.3g} at {percent:.10g}% confidence"),
            *budget_rows(biases, sampling),
            *[("noise", f"adds to that; the shots are for a signal of {design.signal:.2g}")]
            * design.options.is_echoed,
        ]
        return Table(f"Plan for t = {design.budget.t:g}", rows, caveats(design, half_width))


def checked_plan(plan: object) -> Plan:
    """Return the user's argument, or refuse it if it is no plan."""
    if not isinstance(plan, Plan):
        raise InputError(f"plan is a {type(plan).__name__}; make one with hl.plan(...).")
    return plan


def budget_rows(biases: Mapping[str, float], sampling: float) -> list[tuple[str, str]]:
    """Return table rows for the parts of the half-width, omitting those too small to show."""
    parts = {f"{cause} bias": size for cause, size in biases.items()} | {"sampling": sampling}
    least = 1e-4 * max(parts.values())
    return [(f"  {cause}", f"{size:.3g}") for cause, size in parts.items() if size > least]


def scalable_row(design: Design) -> tuple[str, str]:
    """Return the table row that says whether the design is scalable, and if not, why."""
    needed = classical_help(design)
    return "scalable", f"no: it takes {' and '.join(needed)}" if needed else "yes"


def caveats(design: Design, half_width: float) -> list[str]:
    """Return the notes that a reader must see before trusting the interval."""
    options, notes = design.options, []
    if half_width > options.precision:
        notes.append(
            f"this misses precision={options.precision:g}: the half-width is {half_width:.3g}."
        )
    if (caveat := design.budget.question.caveat or design.budget.caveat) is not None:
        notes.append(f"not certified: {caveat}.")
    elif not design.certified:
        notes.append(
            "not certified: the bias of a calibration, an extrapolation or a function of time is "
            "an estimate."
        )
    if isinstance(design.propagator.plain, DenseMatrices) and design.budget.t:
        notes.append(
            "each U(k) is computed classically, which does not scale. scalable=True gives circuits "
            "that do."
        )
    elif needed := classical_help(design):
        notes.append(f"not scalable: it takes {' and '.join(needed)}. scalable=True avoids that.")
    notes += [change.note for change in design.budget.question.changes if change.note]
    notes += filter(None, [nearest_grid(design.budget.question, design.budget.t)])
    if options.is_echoed:
        notes.append(
            "not certified: the allowance for the noise that mitigation leaves is an estimate."
        )
        if design.terms.uses_ancilla and not isinstance(design.tests, AncillaFreeTests):
            notes.append(
                "the circuits keep their ancilla. To drop it takes u†Ou of at most 8 words, a "
                "basis state as u0, no source, and a Pauli string that reverses L."
            )
    return notes + [each.note for each in options.mitigations]
