"""The plan: every circuit, its shots and the error budget, before any shot is spent."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import pennylane as qml

from hybrid_lchs import plots
from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.hadamard import Key
from hybrid_lchs.errors import InputError, whole_number
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.design import Experiment
from hybrid_lchs.planning.options import fresh_seed
from hybrid_lchs.planning.records import Record, record_of, restored
from hybrid_lchs.planning.resources import Resources
from hybrid_lchs.sampling.confidence import worst_half_width
from hybrid_lchs.sampling.distributions import Pairs
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.tables import Table, Tabulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plan(Tabulated):
    """What `hybrid_lchs.plan` returns. Print it to see the cost and the error budget."""

    def __init__(self, experiment: Experiment, seed: int | None) -> None:
        self._experiment = experiment
        self._seeded = seed is not None
        self._seed = fresh_seed() if seed is None else seed

    @property
    def rule(self) -> Rule:
        """The nodes and weights. With a source, those of the longest evolution."""
        return self._experiment.expansion.rule

    @cached_property
    def resources(self) -> Resources:
        """The cost in qubits, circuits, shots and gates."""
        return Resources(self._experiment.tests, self._draws, self._experiment.shots is None)

    @property
    def bias_bound(self) -> float:
        """The part of the interval's half-width that no number of shots removes."""
        return float(self._experiment.bias[:-1].max())

    @property
    def certified(self) -> bool:
        """Whether every part of `bias_bound` is a bound, and none an estimate."""
        return self._experiment.expansion.certified

    @property
    def meets_precision(self) -> bool:
        """Whether the half-width will be at most `precision`, whatever the outcomes."""
        return self.bias_bound + self._sampling_error <= self._experiment.options.precision

    def tapes(self) -> Iterator[qml.tape.QuantumScript]:
        """The circuits, in CNOTs and rotations, with the system on 0..n−1 and the ancilla on n."""
        tests = self._experiment.tests
        converter = Converter(range(tests.qubits), native=False)
        return (tests.tape(key, shots, converter) for key, shots in self._runs)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the distribution from which pairs (j, j') are sampled."""
        return plots.pairs(ax, Pairs(self._experiment.expansion.sizes).marginal)

    @cached_property
    def _draws(self) -> Draws:
        return self._experiment.draw(self._seed)

    @property
    def _runs(self) -> Iterator[tuple[Key, int]]:
        for row, shots in zip(self._draws.labels, self._draws.shots, strict=True):
            yield Key(*row.tolist()), int(shots)

    @cached_property
    def _record(self) -> Record:
        """What a tally or a file keeps of this plan."""
        return {**record_of(self._experiment), "seed": self._seed}

    def _as_recorded(self, record: Record, holder: str, remedy: str) -> Plan:
        """This plan with the choices and draws that `holder` was made from."""
        if record.get("request") != self._record["request"]:
            raise InputError(
                f"{holder} belongs to another plan: the problem, observable, time or options "
                f"differ. Repeat the original call, or {remedy}."
            )
        seed = whole_number(f"{holder}'s seed", record.get("seed"), at_least=0)
        if self._seeded and seed != self._seed:
            raise InputError(
                f"{holder} was drawn with another seed. Give that seed or none, or {remedy}."
            )
        if record.get("fingerprint") == self._record["fingerprint"]:
            return self if seed == self._seed else Plan(self._experiment, seed)
        if (experiment := restored(self._experiment.task, record)) is None:
            raise InputError(
                f"{holder} no longer describes its circuits. Undo any edit to it, or {remedy}."
            )
        return Plan(experiment, seed)

    @property
    def _sampling_error(self) -> float:
        experiment, draws = self._experiment, self._draws
        unit = worst_half_width(draws.worst_variance, draws.coarsest, experiment.options.confidence)
        return unit * float(experiment.value_ranges[:-1].max())

    def _table(self) -> Table:
        experiment, cost, rule = self._experiment, self.resources, self.rule
        options = experiment.options
        half_width = self.bias_bound + self._sampling_error
        nodes = f"{len(rule.nodes):,} nodes, K = {rule.cutoff:.3g}, ‖c‖₁ = {rule.l1_norm:.4g}"
        cnots = f"up to {cost.two_qubit_gates:,} a circuit, {cost.total_two_qubit_gates:.3g} in all"
        starts = len({branch.side.start for branch in experiment.tests.branches})
        rows = [
            ("rule", f"{nodes}, window [{rule.window[0] + 0:.3g}, {rule.window[1]:.3g}]"),
            *[("start times", f"{starts:,}")] * (starts > 1),
            ("evolution", experiment.expansion.description),
            ("qubits", f"{cost.qubits}"),
            ("circuits", f"{cost.circuits:,}"),
            ("shots", "none: exact values" if cost.shots is None else f"{cost.shots:,}"),
            ("CNOTs", cnots),
            ("depth", f"{cost.depth:,}"),
            (
                "half-width",
                f"at most {half_width:.3g} at {100 * options.confidence:.10g}% confidence",
            ),
            *budget_rows(experiment, self._sampling_error, slice(-1)),
        ]
        return Table(f"Plan for t = {experiment.task.t:g}", rows, caveats(experiment, half_width))


def budget_rows(experiment: Experiment, sampling: float, which: slice) -> list[tuple[str, str]]:
    """What the half-width is made of."""
    parts = {f"{cause} bias": bias[which].max() for cause, bias in experiment.biases.items()}
    parts["sampling"] = sampling
    least = 1e-4 * max(parts.values())
    return [(f"  {cause}", f"{size:.3g}") for cause, size in parts.items() if size > least]


def caveats(experiment: Experiment, half_width: float) -> list[str]:
    """What a reader must know before trusting the interval."""
    notes = []
    if half_width > experiment.options.precision:
        notes.append(
            f"this misses precision={experiment.options.precision:g}: "
            f"the half-width is {half_width:.3g}."
        )
    if not experiment.expansion.certified:
        notes.append(
            "not certified: the bias of a calibration or of a function of time is an estimate."
        )
    if len(experiment.options.folds) > 1:
        notes.append(f"extrapolated to zero noise from noise factors {experiment.options.folds}.")
    return notes
