"""What a plan costs, counted from the layouts of its circuits and a few built ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from heapq import nlargest

from hybrid_lchs.circuits.gates import Block, DepthMeter
from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.circuits.synthesis import Rotations, Synthesis, rotations_in
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.common.tables import Table, Tabulated
from hybrid_lchs.execution.settings import Backend
from hybrid_lchs.experiment.experiment import Experiment

# Circuits of one layout differ only in their angles, so a few of the largest stand for all.
_BUILT_CIRCUITS = 3
# A measured signal is often this share of the expected one. Under the second number a run may stop.
_USUAL_SHORTFALL, _FAINTEST_PRICED = 0.8, 0.125


class Resources:
    """The cost of a plan, as `Plan.resources` gives it.

    Gates are counted as CNOTs and one-qubit rotations, on fully connected qubits.

    Attributes:
        qubits: the system's qubits, one ancilla unless no circuit needs it, and any work wires.
        circuits: the number of distinct circuits.
        shots: the total shots, or None for exact expectation values. Adaptive shots may be fewer.

    Example:
        >>> import hybrid_lchs as hl
        >>> problem = hl.Problem([[0.5, 1j], [1j, 0]], u0=[1, 0])
        >>> cost = hl.plan(problem, [[1, 0], [0, 0]], shots=1000, seed=0).resources
        >>> cost.qubits, cost.shots
        (2, 1000)
    """

    def __init__(self, experiment: Experiment, sizing_shots: int = 0) -> None:
        self._experiment, self._sizing_shots = experiment, sizing_shots

    @property
    def qubits(self) -> int:
        return self._experiment.circuits.qubits

    @property
    def circuits(self) -> int:
        return len(self._experiment.runs)

    @property
    def shots(self) -> int | None:
        if self._experiment.is_exact:
            return None
        return self._listed_shots and self._listed_shots + self._sizing_shots

    @property
    def two_qubit_gates(self) -> int:
        """The CNOTs in the circuit that has the most. An echo has twice those of its test."""
        return self._experiment.two_qubit_gates

    @property
    def resets(self) -> int:
        """The resets and measurements in the middle of one circuit. Only `Dilation` has any."""
        return self._experiment.circuits.midway.total()

    @cached_property
    def total_two_qubit_gates(self) -> int:
        """The CNOTs over all shots; without shots, over all circuits."""
        total = sum(block.counts[0] * key.fold * runs for block, key, runs in self._shapes)
        return total * (self.shots or 1) // (self._listed_shots or 1)

    @property
    def t_gates(self) -> int:
        """About how many T gates the circuit with the most takes, at `synthesis_error`.

        Rotations by multiples of π/4 are exact, and `qml.estimator` prices each of the others.
        """
        return self._synthesis.t_gates

    @property
    def synthesis_error(self) -> float:
        """The most by which the rotations of `t_gates` move the answer, beyond its interval."""
        return self._synthesis.error

    @cached_property
    def _synthesis(self) -> Synthesis:
        """The T count and its synthesis error, from the few circuits with the most gates."""
        experiment, circuits = self._experiment, self._experiment.circuits
        largest = nlargest(_BUILT_CIRCUITS, self._shapes, key=lambda shape: shape[0].counts[1])
        found = [
            rotations_in(block, partial(circuits.block, key), circuits.repeats_a_step)
            for block, key, _ in largest
        ]
        found = [Rotations(*(circuits.longest * count for count in each)) for each in found]
        # A circuit that errs by δ in norm moves a mean by at most 2δ times the range of a shot.
        value_range = float(experiment.answers.effect(experiment.value_ranges).max())
        return Synthesis.of(found, experiment.precision, 2 * value_range)

    @cached_property
    def queries(self) -> int:
        """The most uses of a block encoding in one circuit. Only `Dyson` makes any."""
        return max(map(self._experiment.circuits.queries, self._experiment.examples), default=0)

    @cached_property
    def depth(self) -> int:
        """The depth of the deepest circuit, in CNOTs and rotations."""
        meters = {key.fold: DepthMeter(self.qubits, key.fold) for _, key, _ in self._shapes}
        depths = (meters[key.fold].depth(block) for block, key, _ in self._shapes)
        return max(depths, default=0) * self._experiment.circuits.longest

    @cached_property
    def _shapes(self) -> list[tuple[Block, Key, int]]:
        circuits, examples = self._experiment.circuits, self._experiment.examples
        return [(circuits.skeleton(key), key, count) for key, count in examples.items()]

    @property
    def _listed_shots(self) -> int:
        return int(self._experiment.runs.shots.sum())

    def __repr__(self) -> str:
        names = "qubits", "circuits", "shots", "two_qubit_gates", "depth", "total_two_qubit_gates"
        return f"Resources({', '.join(f'{name}={getattr(self, name)}' for name in names)})"


@dataclass(frozen=True, repr=False)
class Booking(Tabulated):
    """The jobs, circuits and shots that one device would be sent, as `Plan.on` returns them.

    Attributes:
        jobs: how many times work is sent. Braket calls each a task.
        circuits: the circuits in those jobs, as a provider counts them. One whose shots are split
            counts once for each piece, so there may be more than `max_circuits`.
        shots: their total after fitting to the device's limits, or None for exact values.
        two_qubit_gates: those of the deepest circuit. They are counted after routing where we
            route them, and elsewhere before the provider's compiler sees them.
        signal: the share of that circuit's mean that the device's error rates should leave, or None
            if it gives none.

    Example:
        >>> import hybrid_lchs as hl
        >>> problem = hl.Problem([[0.5, 1j], [1j, 0]], u0=[1, 0])
        >>> plan = hl.plan(problem, [[1, 0], [0, 0]], shots=1000, seed=0)
        >>> plan.on("default.qubit").shots
        1000
    """

    jobs: int
    circuits: int
    shots: int | None
    two_qubit_gates: int
    signal: float | None
    _device: str
    _distinct: int
    _planned: int | None
    _notes: Sequence[str]

    @classmethod
    def of(cls, experiment: Experiment, backend: Backend) -> "Booking":
        """Return what the back end would be sent, with any trial in jobs of its own."""
        trial = dict(experiment.schedule.trial(experiment))
        parts = [list(trial.items()), [run for run in experiment.runs if run[0] not in trial]]
        jobs = [job for part in parts if part for job in backend.preview(experiment, part)]
        sent, forecast = [run for job in jobs for run in job], backend.forecast(experiment)
        planned = Resources(experiment).shots
        return cls(
            len(jobs),
            len(sent),
            planned and sum(shots for _, shots in sent),
            forecast.two_qubit_gates,
            forecast.signal,
            backend.source.device,
            len(dict(sent)),
            planned,
            _sizing_notes(experiment, forecast.signal),
        )

    def _table(self) -> Table:
        circuits, shots = f"{self.circuits:,}", "none: exact values"
        if self.circuits > self._distinct:
            circuits += f", from splitting the shots of {self._distinct:,}"
        if self.shots and self._planned:
            excess = self.shots / self._planned - 1
            shots = f"{self.shots:,}, {excess:.1%} more than planned to fit the jobs"
        rows = [("jobs", f"{self.jobs:,}"), ("circuits", circuits), ("shots", shots)]
        rows.append(("two-qubit gates", f"up to {self.two_qubit_gates:,} a circuit"))
        if self.signal is not None:
            rows.append(("expected signal", f"{self.signal:.2g}"))
        return Table(f"On {self._device}", rows, self._notes)


def _sizing_notes(experiment: Experiment, signal: float | None) -> list[str]:
    """Return a note if a whole call would size its shots by a probe, and not as planned."""
    schedule = experiment.schedule
    if (probe := schedule.probe(experiment)) is experiment or not experiment.purpose.sizes_shots:
        return []
    text = f"hl.run spends that. hl.estimate first spends {probe.shots:,} shots on an echo"
    if signal is None or signal < _FAINTEST_PRICED:
        return [f"{text}, and then more the fainter its signal is. max_shots limits that."]
    unlimited = experiment.purpose._replace(limits=Limits(max_shots=math.inf))
    least, most = (
        (schedule.sized(replace(experiment, purpose=unlimited), each).shots or 0)
        + (probe.shots or 0)
        for each in (signal, _USUAL_SHORTFALL * signal)
    )
    return [
        f"{text}, and sizes the rest by its signal: about {least:,} in all at {signal:.2g}, and "
        f"{most:,} at {_USUAL_SHORTFALL * signal:.2g}. max_shots limits that."
    ]
