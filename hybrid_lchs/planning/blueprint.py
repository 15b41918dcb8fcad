"""What the planner chooses under any scheme, and the experiment that follows from it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import ClassVar

from hybrid_lchs.circuits.keyed import Circuits
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.circuits.terms import Picture
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.experiment.experiment import Demands, Described, Description, Experiment, Purpose
from hybrid_lchs.experiment.weights import Weights
from hybrid_lchs.mitigation.mitigation import Mitigation
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.options import Options


@dataclass(frozen=True, eq=False)
class Blueprint(ABC):
    """A scheme's circuits for one budget, with their errors.

    LCHS makes a `Design`, and dilation a `Dilated`. Pricing fills in `candidate` and what follows.

    Attributes:
        biases: for each cause, its effect on the mean of each measured operator.
        unit_bias: the evolution's bias for any other operator of norm 1. Older stored runs lack it.
        candidate: the index of the budget's candidate measurement that is used.
        gates: about how many gates a circuit has.
        shots: the total, with those that mitigations add.
        price: the `Price` by which the search compared it with others.
    """

    budget: Budget
    description: str
    _: KW_ONLY
    biases: dict[str, Array]
    certified: bool
    unit_bias: float | None = None
    candidate: int = 0
    shots: int | None = None
    gates: int = 1
    price: tuple[float, ...] = ()

    choice_name: ClassVar[str]
    """The class that a user gives as `evolution` to fix this scheme's steps."""

    # What a scheme provides.

    @abstractmethod
    def circuits_and_weights(self) -> tuple[Circuits, Weights]:
        """Return the circuits, and the weight of each in the sum."""

    @abstractmethod
    def typical_counts(self) -> tuple[float, float]:
        """Return about how many CNOTs and gates a shot takes."""

    @abstractmethod
    def rounding(self, gates: float) -> float:
        """Return an allowance for the relative rounding error of a circuit of so many gates."""

    @abstractmethod
    def picture(self) -> Picture:
        """Return the terms' probabilities for a plot."""

    @property
    @abstractmethod
    def dense_parts(self) -> list[str]:
        """What the circuits take from dense matrices, each as a result names it."""

    @property
    def pairs(self) -> str | None:
        """Which pairs of nodes it has, if any."""
        return None

    @property
    def unevenness(self) -> float:
        """√(most steps/typical steps). The deepest circuit decides which devices will do."""
        return 1.0

    @property
    def demands(self) -> Demands:
        return Demands()

    @property
    def prefers_adaptive(self) -> bool:
        """Whether the worst-case variance is so pessimistic that "auto" should mean "adaptive"."""
        return self.budget.question.needs_adaptive_shots

    def why_so_many_shots(self, value_range: float) -> tuple[str, list[str]]:
        """Return the cause and the remedies for a refusal, if a shot's value has this range."""
        return self.budget.shots_cause(value_range), self.budget.shots_remedies

    # What follows from that.

    @property
    def options(self) -> Options:
        return self.budget.options

    @property
    def measurement(self) -> Measurement:
        return self.budget.candidates[self.candidate]

    @cached_property
    def experiment(self) -> Experiment:
        """The scheme's circuits, under the mitigations that are asked for."""
        return self.mitigated(self.options.mitigations)

    def mitigated(self, mitigations: Sequence[Mitigation]) -> Experiment:
        """Return the scheme's circuits, as each of the mitigations maps them in turn."""
        options, question = self.options, self.budget.question
        circuits, weights = self.circuits_and_weights()
        purpose = Purpose(
            options.precision,
            options.confidence,
            options.shots,
            options.limits,
            self.prefers_adaptive,
            question.goal.is_pilot,
        )
        # Only the blueprint that wins is given an origin that knows the problem.
        origin = Described(Description(self.budget.t, self.description, self.certified), "")
        experiment = Experiment(
            circuits,
            replace(weights, stratified=options.sampling == "stratified", cap=options.max_circuits),
            self.biases,
            question.answers,
            purpose,
            self.shots,
            origin,
            self.gates,
            demands=self.demands,
            spread=self.budget.spread(weights.total),
        )
        for mitigate in mitigations:
            experiment = mitigate(experiment)
        return experiment

    @property
    def classical_help(self) -> list[str]:
        """Each part that would not scale. A scalable blueprint has none."""
        question, grid = self.budget.question, self.budget.grid
        kinds = {change.kind for change in question.changes}
        is_matrix = (
            question.as_asked.equation.operator.at(0.0).is_matrix if "diagonal" in kinds else 0
        )
        parts = {
            "a calibration of the steps": self.options.is_calibrated
            and not self.budget.uses_windows,
            "a classical solve, to calibrate the split steps": grid is not None
            and grid.evidence.solves,
            # On a grid that solve costs little more than to read A.
            "a solve for the steady state": "steady" in kinds and not kinds & {"field", "modes"},
            "a dense change of variables": "dense" in kinds,
            "the matrix of a Pauli sum, to rescale it": "diagonal" in kinds and not is_matrix,
            "the observable's eigenvectors": not self.measurement.is_scalable,
        }
        of_modes = question.projection.classical_help if question.projection else []
        return [*self.dense_parts, *of_modes, *(name for name, is_used in parts.items() if is_used)]

    def require_memory(self) -> None:
        """Refuse a list of circuits that would exceed `max_bytes`."""
        self.budget.require_circuits(self.experiment.sampler.most_terms(self.shots))
