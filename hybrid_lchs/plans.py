"""The plan: every circuit, its shots and the error budget, before any shot is spent."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import pennylane as qml

from hybrid_lchs.arguments import settings_from
from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.midway import measuring_tape
from hybrid_lchs.circuits.synthesis import t_gates_row
from hybrid_lchs.common import plots
from hybrid_lchs.common.errors import InputError, real_number
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.rounds import require_cheaper_than_fresh, sizing_shots, worst_case_shots
from hybrid_lchs.experiment.weights import Round
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.planner import designs
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.recipes.origins import design_behind
from hybrid_lchs.results.notes import budget_rows, caveats, missed_precision, scalable_row, worst_of
from hybrid_lchs.results.reports import named, report
from hybrid_lchs.results.resources import Booking, Resources

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Tabulated):
    """The circuits and shots for one estimate, as `hybrid_lchs.plan` returns them.

    Print it to see the cost and the error budget.

    Example:
        >>> import hybrid_lchs as hl
        >>> plan = hl.plan(hl.Problem([[0.5, 1j], [1j, 0]], [1, 0]), [[1, 0], [0, 0]], seed=0)
        >>> plan.pairs, plan.resources.qubits, plan.certified, plan.meets_precision
        ('mirrored', 2, True, True)
    """

    experiment: Experiment

    @property
    def design(self) -> Blueprint:
        """The planner's choices behind the experiment."""
        return design_behind(self.experiment)

    @property
    def rule(self) -> Rule | None:
        """The nodes and weights, of the longest evolution if there are several. None if dilated."""
        return self.design.rule if isinstance(self.design, Design) else None

    @property
    def pairs(self) -> str | None:
        """The scheme's pairs: "all" or "mirrored", or None for a linear question or a dilation."""
        return self.design.pairs

    @property
    def wires(self) -> tuple[Hashable, ...]:
        """The user's labels of the wires that the circuits keep, in the circuits' own order."""
        question = self.design.budget.question
        labels = question.as_asked.equation.wires
        return labels if question.patch is None else tuple(labels[n] for n in question.patch.wires)

    @cached_property
    def resources(self) -> Resources:
        """The cost in qubits, circuits, shots and gates: the worst case, for adaptive shots."""
        experiment = self.experiment
        is_adaptive = experiment.purpose.shots == "adaptive" and experiment.shots
        sizing = sizing_shots(experiment) if is_adaptive else None
        return Resources(experiment, 0 if sizing is None else experiment.total_for(sizing))

    @property
    def bias_bound(self) -> float:
        """The part of the interval's half-width that no number of shots removes."""
        return self.experiment.bias_bound

    @property
    def certified(self) -> bool:
        """Whether every part of `bias_bound` is a bound, and none an estimate."""
        return self.experiment.certified

    @property
    def scalable(self) -> bool:
        """Whether nothing in it rests on dense unitaries, or on a solve of the whole problem."""
        return not self.experiment.origin.description.classical_help

    @property
    def meets_precision(self) -> bool:
        """Whether the half-width will be at most `precision`, whatever the outcomes."""
        return self._half_width <= self.experiment.precision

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
        precision, before = real_number("precision", precision, above=0), self.experiment.shots or 0
        finer = self.experiment.in_round(
            Round(worst_case_shots(self.experiment, precision), precision)
        )
        if (shots := finer.shots or 0) > before:
            require_cheaper_than_fresh(shots - before, self._fresh_shots(precision), precision)
            finer.purpose.limits.require_shots(shots, f"precision is {precision:g}", [])
        return Plan(finer)

    def to_dict(self) -> dict[str, Any]:
        """Return the plan's cost, its error budget and its options, as plain JSON data.

        Returns:
            The entries that docs/files.md lists.
        """
        costs = "qubits circuits shots depth two_qubit_gates total_two_qubit_gates"
        costs += " resets t_gates synthesis_error"
        rule = self.rule
        values = {
            **named(self.resources, costs),
            "nodes": rule and len(rule.nodes),
            **(named(rule, "cutoff l1_norm") if rule else {"cutoff": None, "l1_norm": None}),
            **named(self, "pairs bias_bound certified scalable meets_precision"),
            "wires": [each if isinstance(each, Integral) else str(each) for each in self.wires],
            "notes": self._notes,
        }
        return report("plan", self.experiment, self.experiment.precision, values)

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
        return Booking.of(self.experiment, Settings(device).backend_for([self.experiment]))

    def tapes(self) -> Iterator[qml.tape.QuantumScript]:
        """Build the circuits, in CNOTs and rotations.

        Returns:
            One tape for each, with the n kept `wires` as 0..n−1, and the ancilla on wire n. Under
            `Dilation` an outcome ends with the readings of that ancilla, which must all be 0.

        Raises:
            LimitError: for a Dyson series with more gates than `max_gates`.
        """
        self.experiment.require_buildable()
        circuits = self.experiment.circuits
        converter = Converter(range(circuits.qubits), native=False)
        if not circuits.midway:
            return (circuits.tape(key, shots, converter) for key, shots in self.experiment.runs)
        return (
            measuring_tape(
                converter.operations(circuits.block(key), key.fold),
                circuits.decoder(key).final_wires,
                shots,
            )
            for key, shots in self.experiment.runs
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the distribution from which terms are sampled.

        Args:
            ax: the Matplotlib axes to draw on. None makes new ones.

        Returns:
            The axes.
        """
        return plots.chances(ax, *self.design.picture())

    @property
    def _half_width(self) -> float:
        return self.bias_bound + self.experiment.sampling_error()

    def _fresh_shots(self, precision: float) -> float:
        """Return the shots of a fresh plan for this precision, or infinity if there is none."""
        budget = self.design.budget.whole
        options = replace(budget.options, precision=precision, shots="auto")
        try:
            with unrecorded():
                (design,) = designs(budget.question, [budget.t], options)
        except InputError:
            return math.inf
        return design.shots or 0

    @property
    def _notes(self) -> list[str]:
        missed = missed_precision(self.experiment.precision, self._half_width)
        return worst_of([*missed, *caveats(self.experiment)])

    def _table(self) -> Table:
        experiment, design, cost = self.experiment, self.design, self.resources
        sampling = experiment.sampling_error()
        half_width, percent = self.bias_bound + sampling, 100 * design.options.confidence
        cnots = f"up to {cost.two_qubit_gates:,} a circuit, {cost.total_two_qubit_gates:.3g} in all"
        shots = f"{cost.shots or 0:,}"
        if design.options.shots == "adaptive":
            shots = f"at most {shots}; the measured variance decides"
        biases = {
            cause: experiment.answers.effect(bias).max()
            for cause, bias in experiment.biases.items()
        }
        rows = [
            *(_rows_of_sum(design) if isinstance(design, Design) else ()),
            ("evolution", design.description),
            scalable_row(experiment.origin.description),
            *[("wires kept", _listed(self.wires))] * (design.budget.question.patch is not None),
            ("qubits", f"{cost.qubits}"),
            ("circuits", f"{cost.circuits:,}"),
            ("shots", "none: exact values" if cost.shots is None else shots),
            *[("queries", f"up to {cost.queries:,} a circuit")] * bool(cost.queries),
            ("CNOTs", cnots),
            *[("resets", f"{cost.resets:,} a circuit, with any readings")] * bool(cost.resets),
            t_gates_row(cost.t_gates, cost.synthesis_error),
            ("depth", f"{cost.depth:,}"),
            ("half-width", f"at most {half_width:.3g} at {percent:.10g}% confidence"),
            *budget_rows(biases, sampling),
            *[("noise", f"adds to that; the shots are for a signal of {experiment.signal:.2g}")]
            * experiment.estimator.allows_for_noise,
        ]
        return Table(f"Plan for t = {design.budget.t:g}", rows, self._notes)


def _rows_of_sum(design: Design) -> list[tuple[str, str]]:
    """Return the table's rows on the rule, the start times and the pairs."""
    rule, starts = design.rule, design.terms.starts
    a, b = (round(end, 12) + 0 for end in rule.window)
    nodes = f"{len(rule.nodes):,} nodes, K = {rule.cutoff:.3g}, ‖c‖₁ = {rule.l1_norm:.4g}"
    return [
        ("rule", f"{nodes}, window [{a:.3g}, {b:.3g}]"),
        *[("start times", f"{starts:,}")] * (starts > 1),
        *[("pairs", f"{design.pairs}")] * (design.pairs is not None),
    ]


def _listed(labels: Sequence[Hashable]) -> str:
    """Return wire labels as text, with three or more consecutive integers as a range."""
    runs: list[list[Any]] = []
    for label in labels:
        follows = runs and isinstance(label, Integral) and runs[-1][-1] == int(label) - 1
        if not follows:
            runs.append([])
        runs[-1].append(label)
    parts = (f"{run[0]} to {run[-1]}" if run[2:] else ", ".join(map(str, run)) for run in runs)
    return ", ".join(parts)


def checked_plan(plan: object) -> Plan:
    """Return the user's argument, or refuse it if it is no plan."""
    if not isinstance(plan, Plan):
        raise InputError(f"plan is a {type(plan).__name__}; make one with hl.plan(...).")
    if plan.design.budget.question.goal.is_part:
        raise InputError(
            "plan is one of several runs of a normalised gradient, and gives no answer alone. "
            "Call hl.gradient, which sizes, runs and combines them all."
        )
    return plan


def plans_for(experiments: Sequence[Experiment], named: Mapping[str, Any]) -> list[Plan]:
    """Return the experiments' plans, and refuse any device in `named` that could not run them."""
    settings = settings_from(named)
    if named.get("device") is not None:
        settings.backend_for(experiments)
    return list(map(Plan, experiments))
