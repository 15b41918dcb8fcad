"""`Experiment`: what is to run, and how its outcomes become answers. See docs/architecture.md."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.experiment.estimator import Estimator
from hybrid_lchs.experiment.outcomes import WHOLE_SUM, Outcome
from hybrid_lchs.experiment.weights import Listing, Round, Runs, Weights
from hybrid_lchs.questions.answers import Answers
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.intervals import worst_half_width
from hybrid_lchs.sampling.sampler import Sampler

Record: TypeAlias = dict[str, Any]
"""JSON by which a tally or a file knows its experiment."""


class Purpose(NamedTuple):
    """What the shots are for.

    Attributes:
        shots: the user's option: "auto", "adaptive", a total, or None for exact values.
        prefers_adaptive: whether the worst-case variance is so pessimistic that a call which
            plans and runs at once takes "auto" to mean "adaptive".
        is_pilot: whether the answers only serve to choose the shots of another experiment.
    """

    precision: float
    confidence: float = 0.95
    shots: int | str | None = "auto"
    limits: Limits = Limits()
    prefers_adaptive: bool = False
    is_pilot: bool = False

    @property
    def sizes_shots(self) -> bool:
        """Whether the shots follow from the precision."""
        return isinstance(self.shots, str)


class Demands(NamedTuple):
    """What the circuits ask of a device. Options are named so that a refusal can cite them.

    Attributes:
        repeater: the option whose repeated gates a compiler must not cancel.
        corrector: the option that corrects the counts, so that each bit must come from one qubit.
        twirled: whether the circuits are `Twirled`, and so must be dressed after any routing.
        midway: RESET or MEASURE, if the scheme has such gates in the middle of its circuits.
    """

    repeater: str | None = None
    corrector: str | None = None
    twirled: bool = False
    midway: str | None = None


class Description(NamedTuple):
    """How a result was made, for printing and export. No computed number depends on this.

    Attributes:
        evolution: how the circuits evolve a state, in words.
        certified: whether every bias is a bound, and none an estimate.
        pairs: "all" or "mirrored", for a scheme that has pairs.
        classical_help: each classical computation that it needs and that would not scale.
        options: the options that a paper's methods would state, and `seed` the user's seed.
        bias_remedy: what would make the bias smaller.
        system_qubits: the qubits of the user's problem, which say how long it takes to solve.
    """

    time: float
    evolution: str
    certified: bool = True
    pairs: str | None = None
    classical_help: Sequence[str] = ()
    options: Mapping[str, Any] = {}
    seed: int | None = None
    bias_remedy: str = "a smaller precision"
    system_qubits: int = 0


class Holder(NamedTuple):
    """How a refusal names the file or tally that a record is from, and the remedy that it gives."""

    name: str = "The tally"
    remedy: str = "run this plan"

    def refusal(self, fault: str) -> InputError:
        return InputError(f"{self.name} {fault}, or {self.remedy}.")


class Origin(ABC):
    """What made an experiment. It alone knows the problem, and how the circuits were chosen."""

    has_problem: ClassVar[bool] = False
    """Whether the problem is at hand, so that `exact` can solve it."""

    @property
    @abstractmethod
    def description(self) -> Description: ...

    @property
    @abstractmethod
    def notes(self) -> Sequence[str]:
        """What a reader must know before trusting the biases."""

    @abstractmethod
    def record(self, experiment: Experiment) -> Record:
        """Return the experiment's record, whose "fingerprint" differs from that of any other."""

    def restored(self, record: Record, holder: Holder, may_be_looser: bool) -> Experiment:
        """Rebuild the experiment of a record with another fingerprint, if its request is ours.

        With `may_be_looser`, the record may be for a larger precision.
        """
        raise holder.refusal("belongs to another plan. Repeat the original call")

    def exact(self, times: Sequence[float]) -> Array:
        """Solve the problem classically, and return the answers as an array [answer, time]."""
        raise InputError(
            "This result holds no problem to solve, as a checkpoint stores none. Call hl.exact, or "
            "repeat the original call, which takes no further shots."
        )

    @property
    def exact_notes(self) -> Sequence[str]:
        """What a reader must know about the answers of `exact`."""
        return ()

    def require_memory(self, circuits: int) -> None:  # noqa: B027
        """Refuse to draw so many circuits, if their results would not fit in memory."""


@dataclass(frozen=True, eq=False)
class Described(Origin):
    """An origin that is only data, as that of a loaded run is."""

    about: Description
    fingerprint: str
    caveats: Sequence[str] = ()

    @property
    def description(self) -> Description:
        return self.about

    @property
    def notes(self) -> Sequence[str]:
        return self.caveats

    def record(self, experiment: Experiment) -> Record:
        return {"fingerprint": self.fingerprint}


@dataclass(frozen=True)
class Schedule:
    """Which circuits run for the drawn terms. This plain one runs each term's own circuit.

    Attributes:
        least_shots: the smallest total of shots with which the schedule works.
    """

    least_shots: int = 0

    @property
    def term_share(self) -> float:
        """The share of all shots that the terms get."""
        return 1.0

    def term_shots(self, shots: int) -> int:
        """Return how many of a total of `shots` go to the terms."""
        return shots

    def most_terms(self, experiment: Experiment) -> int | None:
        """Return how many terms may be drawn under the cap on circuits, if there is one."""
        return experiment.weights.cap

    def check(self, experiment: Experiment) -> None:
        """Refuse an experiment that leaves no room for this schedule's circuits."""

    def runs(self, experiment: Experiment) -> Listing:
        """Return all the circuits with their shots, in the order in which they run."""
        return Listing.of_draws(experiment.draws)

    def runs_again(self, experiment: Experiment, first: Listing) -> Listing:
        """Return a round's circuits and shots. `first` lists them for the planned shots."""
        return self.runs(experiment)

    def costly_runs(self, experiment: Experiment) -> Listing:
        """Return the runs whose gates count towards the cost, each under the key of its term."""
        return Listing.of_draws(experiment.draws)

    def probe(self, experiment: Experiment) -> Experiment:
        """Return a small experiment that tests the device first, or `experiment` if none does."""
        return experiment

    def sized(self, experiment: Experiment, signal: float) -> Experiment:
        """Return the experiment with the shots that its probe's signal calls for."""
        return experiment

    def trial(self, experiment: Experiment) -> Runs:
        """Return the runs that test the device first, where no probe may change the shots."""
        return ()

    def signal(self, tested: Experiment, outcomes: Mapping[Key, Outcome], spent: int) -> float:
        """Return the signal that a probe or a trial measured, and refuse one that is too small.

        `spent` counts the shots of all the probes that ran together.
        """
        return 1.0


@dataclass(frozen=True, eq=False)
class Experiment:
    """Circuits by key, with their weights and shots, and all that makes answers of their outcomes.

    The mean of each measured operator is a weighted sum of the circuits' means, to within `biases`.

    Attributes:
        biases: for each cause, its effect on the mean of each measured operator.
        planned_shots: the total, or None for exact values. A `round` has its own.
        gates: about how many gates a circuit has, which sizes the batches.
        notes: what mitigations add to the origin's notes.
        signal: the share of a mean that is taken to survive the device, when shots are planned.
        spread: the share of its range that a shot's standard deviation is taken to be within, when
            shots are planned. It is below 1 where most shots give 0.
        is_probe: whether this experiment only measures `signal`, for another experiment.
        listed: the circuits of the planned shots, where a stored run or a round has fixed them.
    """

    circuits: Circuits
    weights: Weights
    biases: Mapping[str, Array]
    answers: Answers
    purpose: Purpose
    planned_shots: int | None
    origin: Origin
    gates: int = 1
    schedule: Schedule = field(default_factory=Schedule)
    estimator: Estimator = field(default_factory=Estimator)
    demands: Demands = field(default_factory=Demands)
    notes: tuple[str, ...] = ()
    signal: float = 1.0
    spread: float = 1.0
    is_probe: bool = False
    round: Round | None = None
    listed: Listing | None = None

    # What runs.

    @property
    def is_exact(self) -> bool:
        """Whether it takes exact probabilities, and no shots."""
        return self.planned_shots is None

    @property
    def shots(self) -> int | None:
        """The total shots, as planned or as its round has them."""
        if not self.planned_shots or self.round is None or self.round.shots is None:
            return self.planned_shots
        return self.total_for(self.round.shots)

    def total_for(self, term_shots: Array) -> int:
        """Return a round's total shots, with echoes and calibrations, given each term's shots."""
        return math.ceil(int(term_shots.sum()) / self.schedule.term_share)

    @cached_property
    def sampler(self) -> Sampler:
        table = self.weights.table(self.circuits.measurement.probabilities)
        return self.weights.sampler(table, self.weights.stratified, self.schedule.most_terms(self))

    @cached_property
    def draws(self) -> Draws:
        """The terms that are measured, with their weights and shots."""
        if (draws := self.weights.drawn) is None:
            self.origin.require_memory(self.sampler.most_terms(self.shots))
            shots = self.shots and self.schedule.term_shots(self.shots)
            return self.sampler.draw(shots, self.weights.seed)
        if self.round is None or self.round.shots is None:
            return draws
        return replace(draws, shots=self.round.shots)

    @cached_property
    def runs(self) -> Listing:
        """Every circuit, with its shots."""
        if self.listed is None:
            return self.schedule.runs(self)
        if self.is_exact or self.round is None or self.round.shots is None:
            return self.listed
        return self.schedule.runs_again(self, self.listed)

    @cached_property
    def examples(self) -> dict[Key, int]:
        """One circuit of each distinct layout of gates, and how often that layout runs."""
        if not len(runs := self.schedule.costly_runs(self)):
            return {}
        shapes = self.circuits.shapes(runs.rows)
        _, first, shape = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
        counts = np.bincount(shape.ravel(), np.maximum(runs.shots, 1))
        keys = runs.rows[first].tolist()
        return {Key(*row): int(count) for row, count in zip(keys, counts, strict=True)}

    @cached_property
    def deepest(self) -> Key | None:
        """A term that has the most CNOTs, or None if there are no circuits."""
        return max(self.examples, key=lambda key: self.circuits.cnots(key) * key.fold, default=None)

    @property
    def two_qubit_gates(self) -> int:
        """The CNOTs of the deepest circuit."""
        key, circuits = self.deepest, self.circuits
        return 0 if key is None else circuits.cnots(key) * key.fold * circuits.longest

    def require_buildable(self) -> None:
        """Refuse circuits that can be counted, but have too many gates to build."""
        self.circuits.require_buildable(lambda: self.examples, self.purpose.limits)

    # How large its errors are.

    @property
    def precision(self) -> float:
        """The half-width that the shots are meant to reach."""
        return (self.round and self.round.precision) or self.purpose.precision

    @property
    def scale(self) -> float:
        """The sum of the sizes of all circuits' weights."""
        return self.weights.total * self.weights.amplification

    @cached_property
    def bias(self) -> Array:
        """The whole bias of each measured operator's mean."""
        return np.sum(list(self.biases.values()), axis=0)

    @property
    def bias_bound(self) -> float:
        """The largest bias of any answer."""
        return float(self.answers.effect(self.bias).max())

    @property
    def value_ranges(self) -> Array:
        """The largest value that one shot can give, for each measured operator."""
        return self.scale * self.circuits.measurement.largest_values

    @property
    def planned_ranges(self) -> Array:
        """The range of one shot for each answer, enlarged by the estimator's correction."""
        ranges = self.scale * self.estimator.planned_range(self.circuits)
        return self.answers.effect(ranges * self.spread / self.signal)

    def sampling_error(self, term_shots: Array | None = None) -> float:
        """Return the largest half-width that sampling can give, at `term_shots` if given."""
        draws = self.draws if term_shots is None else replace(self.draws, shots=term_shots)
        unit = worst_half_width(draws.worst_variance, draws.coarsest, self.purpose.confidence)
        return unit * float(self.planned_ranges.max())

    @property
    def certified(self) -> bool:
        """Whether every part of the interval is a bound, and none an estimate."""
        return self.origin.description.certified and not self.estimator.allows_for_noise

    @property
    def gives_answers(self) -> bool:
        """Whether it is neither a pilot nor a probe, which only size another experiment."""
        return not (self.is_probe or self.purpose.is_pilot)

    # The same circuits, with other shots.

    @cached_property
    def record(self) -> Record:
        """The JSON by which a tally or a file recognises this experiment."""
        record = {**self.origin.record(self), "seed": self.weights.seed}
        return record if self.round is None else {**record, "round": self.round.stored}

    @property
    def base(self) -> Experiment:
        """The experiment with its planned shots, of which this may be a round."""
        return self if self.round is None else replace(self, round=None)

    def in_round(self, round: Round) -> Experiment:
        """Return one round of shots on the circuits that are drawn already."""
        base = self.base
        if round.shots is not None and round.shots.shape != base.draws.shots.shape:
            raise InputError("A stored round no longer fits its circuits. Undo any edit to it.")
        return replace(base.with_circuits(base.draws, base.runs), round=round)

    def with_circuits(self, draws: Draws, runs: Listing) -> Experiment:
        """Return the experiment with fixed draws and runs, which are not drawn from its seed."""
        return replace(self, weights=replace(self.weights, drawn=draws), listed=runs)

    def drawn_for(self, shots: int | None) -> Experiment:
        """Return the experiment with its terms drawn afresh, for another total of shots."""
        weights = replace(self.weights, drawn=None)
        return replace(self, planned_shots=shots, weights=weights, round=None, listed=None)

    @property
    def is_summed(self) -> bool:
        """Whether the whole sum is one term, as after `summed`."""
        return self.listed is not None and self.listed.rows[:1].tolist() == [list(WHOLE_SUM)]

    def summed(self) -> Experiment:
        """Return the experiment with its whole sum as one term, as a simulator adds up states."""
        labels = np.array([(*WHOLE_SUM[:3], *rest) for rest in self.weights.extrapolation])
        none = np.zeros(len(labels), dtype=np.int64)
        draws = Draws(labels, self.weights.factors, none, none, 0.0, True)
        return self.with_circuits(draws, Listing.of([(WHOLE_SUM, 0)]))
