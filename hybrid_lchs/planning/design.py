"""What the planner chooses, and the experiment that follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from hybrid_lchs.circuits.ancilla_free import AncillaFreeTests, StringMeasurement
from hybrid_lchs.circuits.evolved_states import SimulableTests
from hybrid_lchs.circuits.keyed import Circuits
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.circuits.preparation import NEGLIGIBLE_ANGLE
from hybrid_lchs.circuits.propagators import DenseMatrices, Propagator, Side
from hybrid_lchs.circuits.terms import Terms
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.experiment.experiment import Described, Description, Experiment, Purpose
from hybrid_lchs.experiment.weights import Weights
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.options import Options
from hybrid_lchs.sampling.sampler import richardson_weights


@dataclass(frozen=True, eq=False)
class Design:
    """A sum of terms, the circuits that evolve them, and their errors.

    Pricing fills in the fields from `candidate` on.

    Attributes:
        biases: for each cause, its effect on the mean of each measured operator.
        state_error: a bound on the error in u itself, where the terms stand for one.
        unit_bias: the evolution's bias for any other operator of norm 1. Older stored runs lack it.
        step_factors: the multiples of the steps from which to extrapolate.
        candidate: the index of the budget's candidate measurement that is used.
        gates: about how many gates a circuit has.
        shots: the total, with those that mitigations add.
        price: the `Price` by which the search compared it with others.
    """

    budget: Budget
    description: str
    propagator: Propagator
    terms: Terms
    rule: Rule
    biases: dict[str, Array]
    state_error: float
    certified: bool
    step_factors: tuple[int, ...] = (1,)
    unit_bias: float | None = None
    candidate: int = 0
    shots: int | None = None
    gates: int = 1
    price: tuple[float, ...] = ()

    @property
    def options(self) -> Options:
        return self.budget.options

    @property
    def measurement(self) -> Measurement:
        return self.budget.candidates[self.candidate]

    @cached_property
    def experiment(self) -> Experiment:
        """The Hadamard tests of the terms, as each mitigation maps them in turn."""
        options, question, measurement = self.options, self.budget.question, self.measurement
        circuits: Circuits
        if isinstance(measurement, StringMeasurement):
            circuits = AncillaFreeTests(self.terms, self.propagator, measurement)
        else:
            circuits = SimulableTests(self.terms, self.propagator, measurement)
        factors = zip(self.step_factors, self.step_weights.tolist(), strict=True)
        weights = Weights(
            self.terms.table,
            self.terms.total,
            extrapolation={(1, step_factor): weight for step_factor, weight in factors},
            stratified=options.sampling == "stratified",
            cap=options.max_circuits,
        )
        purpose = Purpose(
            options.precision,
            options.confidence,
            options.shots,
            options.limits,
            question.needs_adaptive_shots,
            question.goal.is_pilot,
        )
        # Only the design that wins is given an origin that knows the problem.
        origin = Described(Description(self.budget.t, self.description, self.certified), "")
        experiment = Experiment(
            circuits,
            weights,
            self.biases,
            question.answers,
            purpose,
            self.shots,
            origin,
            self.gates,
        )
        for mitigate in options.mitigations:
            experiment = mitigate(experiment)
        return experiment

    @property
    def step_weights(self) -> Array:
        """The weight of each step factor in the extrapolation."""
        return step_weights(self.step_factors, self.propagator.plain.order)

    @property
    def classical_help(self) -> list[str]:
        """Each part of the design that would not scale. A scalable design has none."""
        question, t, grid = self.budget.question, self.budget.t, self.budget.grid
        kinds = {change.kind for change in question.changes}
        is_matrix = (
            question.as_asked.equation.operator.at(0.0).is_matrix if "diagonal" in kinds else 0
        )
        parts = {
            "dense unitaries": isinstance(self.propagator.plain, DenseMatrices) and t,
            "a calibration of the steps": self.options.is_calibrated
            and not self.budget.uses_windows,
            "a classical solve, to calibrate the split steps": grid is not None
            and grid.evidence.solves,
            "a dense change of variables": "dense" in kinds,
            "the matrix of a Pauli sum, to rescale it": "diagonal" in kinds and not is_matrix,
            "the observable's eigenvectors": not self.measurement.is_scalable,
        }
        return [name for name, is_used in parts.items() if is_used]

    def rounding(self, gates: float) -> float:
        """Return an allowance for the relative rounding error that a circuit leaves in a state.

        An angle θ is known to εθ, and each stage of a matrix's transform adds half of that. Gates
        add ε/4 each, a few times what is measured, and 20ε covers preparation and readout. A
        vector's preparation also leaves out up to one negligible angle for each amplitude.
        """
        if (side := self.terms.outermost) is None:
            return 0.0
        vectors = (state.amplitudes for state in self.terms.states)
        amplitudes = max((len(vector) for vector in vectors if vector is not None), default=0)
        return NEGLIGIBLE_ANGLE * amplitudes + EPSILON * (
            20
            + gates / 4
            + self.terms.most_steps * self.step_factors[-1]
            + self.propagator.total_angle(Side(side.node, 0.0, side.stop))
        )

    def require_memory(self) -> None:
        """Refuse a design whose list of circuits would exceed `max_bytes`."""
        self.budget.require_circuits(self.experiment.sampler.most_terms(self.shots))


def step_weights(step_factors: Sequence[int], order: int) -> Array:
    """Return Richardson's weights for an error that begins at this power of the step."""
    return richardson_weights([float(step_factor) ** -order for step_factor in step_factors])
