"""The plan: every circuit, its shots and the error budget, before any shot is spent."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pennylane as qml

from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.synthesis import t_gates_row
from hybrid_lchs.common import plots
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, real_number, whole_number
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.execution.job import Job, Record, Runs
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.mitigation.echo import (
    FEWEST_TERMS,
    all_circuits,
    first_echoes,
    first_pairs,
    reapportioned,
)
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.planner import designs
from hybrid_lchs.planning.rounds import (
    Round,
    require_cheaper_than_fresh,
    sizing_shots,
    with_mitigations,
    worst_case_shots,
    worst_sampling_error,
)
from hybrid_lchs.planning.scalability import classical_help
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.results.notes import budget_rows, caveats, missed_precision, scalable_row, worst_of
from hybrid_lchs.results.reports import named, report
from hybrid_lchs.results.resources import Booking, Resources
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.sampler import fresh_seed
from hybrid_lchs.storage import version_1
from hybrid_lchs.storage.records import at_recorded_precision, record_of, recorded_design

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

    round: Round | None = None
    """The shots that it runs in place of those of `base`, whose circuits it has."""

    def __init__(self, design: Design, seed: int | None, stored: Record | None = None) -> None:
        self._base: Plan | None = None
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
        """The cost in qubits, circuits, shots and gates: the worst case, for adaptive shots."""
        design = self.design
        is_adaptive = design.options.shots == "adaptive" and design.shots
        sizing = sizing_shots(design, self.draws) if is_adaptive else None
        extra = 0 if sizing is None else with_mitigations(design, sizing)
        value_range = float(self._effect(design.value_ranges).max())
        return Resources(self.job, extra, design.precision, value_range)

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
        return self.bias_bound + self.sampling_error <= self.design.precision

    def refined(self, precision: float) -> Plan:
        """Return the plan with the same circuits, and enough more shots for a smaller `precision`.

        Run it with `resume=` set to this plan's tally, or on the same checkpoint, and only the
        difference is paid.

        Args:
            precision: the new half-width, bias included.

        Returns:
            The plan, whose `resources` count this plan's shots too.

        Raises:
            InputError: if a fresh plan would take fewer shots than this adds.
            LimitError: if the bias leaves no room for sampling, or the shots pass `max_shots`.

        Example:
            >>> import hybrid_lchs as hl
            >>> plan = hl.plan(hl.Problem([[0.5, 1j], [1j, 0]], [1, 0]), [[1, 0], [0, 0]], seed=0)
            >>> finer = plan.refined(0.007)
            >>> tally = hl.run(finer, resume=hl.run(plan, seed=0), seed=0)
            >>> hl.combine(finer, tally).meets_precision
            True
        """
        precision, design = real_number("precision", precision, above=0), self.design
        finer = self.with_shots(worst_case_shots(design, self.draws, precision), precision)
        if (shots := finer.design.shots or 0) > (design.shots or 0):
            require_cheaper_than_fresh(
                shots - (design.shots or 0), self._fresh(precision), precision
            )
            design.options.limits.require_shots(shots, f"precision is {precision:g}", [])
        return finer

    def to_dict(self) -> dict[str, Any]:
        """Return the plan's cost, its error budget and its options, as plain JSON data.

        Returns:
            The entries that docs/files.md lists.
        """
        costs = "qubits circuits shots depth two_qubit_gates total_two_qubit_gates"
        costs += " t_gates synthesis_error"
        values = {
            **named(self.resources, costs),
            "nodes": len(self.rule.nodes),
            **named(self.rule, "cutoff l1_norm"),
            **named(self, "pairs bias_bound certified scalable meets_precision"),
            "notes": self._notes,
        }
        return report("plan", self.design, values)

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
        return Booking(backend.source.device, jobs, job.shots, backend.forecast(job))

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
        if self._base is not None and self.round is not None:
            draws, shots_of_round = self._base.draws, self.round.shots
            return draws if shots_of_round is None else replace(draws, shots=shots_of_round)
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
        spare, cap = (shots or 0) - int(self.draws.shots.sum()), design.options.max_circuits
        if self._base is not None:
            is_own = not shots or self.round is None or self.round.shots is None
            runs = self._base._variants
            return runs if is_own else reapportioned(runs, self.draws, spare)
        return all_circuits(design.tests, self.draws, spare, cap, self._seed)

    def with_design(self, design: Design) -> Plan:
        """Return the plan for another design, with the same seed if one was given."""
        return Plan(design, self._seed if self._is_seeded else None)

    @property
    def base(self) -> Plan:
        """The plan with its own shots, of which this may be a round."""
        return self._base or self

    def in_round(self, round: Round) -> Plan:
        """Return the plan of one round of shots on these circuits."""
        base, design = self.base, self.base.design
        if round.shots is not None and round.shots.shape != base.draws.shots.shape:
            raise InputError("A stored round no longer fits its circuits. Undo any edit to it.")
        shots = design.shots
        if shots and round.shots is not None:
            shots = with_mitigations(design, round.shots)
        changed = replace(design, shots=shots, aim=round.precision)
        # The same circuits need not be built again.
        vars(changed)["tests"] = design.tests
        plan = Plan(changed, self._seed, {**base.record, "round": round.stored})
        plan.round, plan._base, plan._is_seeded = round, base, self._is_seeded
        return plan

    def reading(self, design: Design) -> Plan:
        """Return this plan with a design that reads other observables from the same circuits."""
        plan = Plan(design, self._seed, self.record)
        vars(plan)["draws"] = self.draws
        return plan

    def with_shots(self, shots: Array, precision: float) -> Plan:
        """Return the plan in which each drawn term has these shots, for this precision."""
        return self.in_round(Round(shots, precision))

    @property
    def sampling_error(self) -> float:
        """The largest half-width that sampling can give to any answer."""
        return worst_sampling_error(self.design, self.draws)

    def as_recorded(
        self, record: Record, holder: str, remedy: str, may_be_looser: bool = False
    ) -> Plan:
        """Return the plan that a record was made from, or refuse one for another request.

        `holder` names the file or tally that the record is from, and `remedy` says what to do then.
        With `may_be_looser`, the record may be for a larger precision.
        """
        base, design = self.base, self.base.design
        if record.get("fingerprint") != base.record["fingerprint"]:
            budget = design.budget.whole
            is_last_run = not (budget.question.is_pilot or budget.question.is_part)
            if may_be_looser and design.options.sizes_shots and is_last_run:
                budget = at_recorded_precision(budget, record)
            design = recorded_design(budget, record, holder, remedy)
        if design.is_echo and not base.design.is_echo:
            raise InputError(
                f"{holder} begins with the first echo of a mitigated call, which gives no answer. "
                f"Repeat the original call, or {remedy}."
            )
        seed = whole_number(f"{holder}'s seed", record.get("seed"), at_least=0, at_most=math.inf)
        if self._is_seeded and seed != self._seed:
            raise InputError(
                f"{holder} was drawn with another seed. Give that seed or none, or {remedy}."
            )
        if design is not base.design or seed != self._seed:
            base = Plan(
                design, seed, {k: v for k, v in record.items() if k not in ("round", "progress")}
            )
        return base.in_round(Round.restored(record["round"])) if "round" in record else base

    def _fresh(self, precision: float) -> float:
        """Return the shots of a fresh plan for this precision, or infinity if there is none."""
        budget = self.design.budget.whole
        options = replace(budget.options, precision=precision, shots="auto")
        try:
            with unrecorded():
                (design,) = designs(budget.question, [budget.t], options)
        except InputError:
            return math.inf
        return (design.shots or 0) * (design.signal / self.design.signal) ** 2

    @property
    def _notes(self) -> list[str]:
        missed = missed_precision(self.design, self.bias_bound + self.sampling_error)
        return worst_of([*missed, *caveats(self.design)])

    def _table(self) -> Table:
        design, cost, rule = self.design, self.resources, self.rule
        sampling, starts = self.sampling_error, design.terms.starts
        half_width, percent = self.bias_bound + sampling, 100 * design.options.confidence
        a, b = (round(end, 12) + 0 for end in rule.window)
        nodes = f"{len(rule.nodes):,} nodes, K = {rule.cutoff:.3g}, ‖c‖₁ = {rule.l1_norm:.4g}"
        cnots = f"up to {cost.two_qubit_gates:,} a circuit, {cost.total_two_qubit_gates:.3g} in all"
        shots = f"{cost.shots or 0:,}"
        if design.options.shots == "adaptive":
            shots = f"at most {shots}; the measured variance decides"
        biases = {cause: self._effect(bias).max() for cause, bias in design.biases.items()}
        rows = [
            ("rule", f"{nodes}, window [{a:.3g}, {b:.3g}]"),
            *[("start times", f"{starts:,}")] * (starts > 1),
            *[("pairs", f"{self.pairs}")] * (self.pairs is not None),
            ("evolution", design.description),
            scalable_row(design),
            ("qubits", f"{cost.qubits}"),
            ("circuits", f"{cost.circuits:,}"),
            ("shots", "none: exact values" if cost.shots is None else shots),
            *[("queries", f"up to {cost.queries:,} a circuit")] * bool(cost.queries),
            ("CNOTs", cnots),
            t_gates_row(cost.t_gates, cost.synthesis_error),
            ("depth", f"{cost.depth:,}"),
            ("half-width", f"at most {half_width:.3g} at {percent:.10g}% confidence"),
            *budget_rows(biases, sampling),
            *[("noise", f"adds to that; the shots are for a signal of {design.signal:.2g}")]
            * design.options.is_echoed,
        ]
        return Table(f"Plan for t = {design.budget.t:g}", rows, self._notes)


def checked_plan(plan: object) -> Plan:
    """Return the user's argument, or refuse it if it is no plan."""
    if not isinstance(plan, Plan):
        raise InputError(f"plan is a {type(plan).__name__}; make one with hl.plan(...).")
    if plan.design.budget.question.is_part:
        raise InputError(
            "plan is one of several runs of a normalised gradient, and gives no answer alone. "
            "Call hl.gradient, which sizes, runs and combines them all."
        )
    return plan
