"""The blueprint of LCHS: a sum of terms, and the Hadamard tests that measure them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hybrid_lchs.circuits.ancilla_free import AncillaFreeTests, StringMeasurement
from hybrid_lchs.circuits.evolved_states import SimulableTests
from hybrid_lchs.circuits.keyed import Circuits
from hybrid_lchs.circuits.preparation import NEGLIGIBLE_ANGLE
from hybrid_lchs.circuits.propagators import DenseMatrices, Propagator, Side
from hybrid_lchs.circuits.terms import Picture, Terms
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.experiment.weights import Weights
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.sampling.sampler import richardson_weights

# The default kernel's ‖c‖₁ is below this, so another's that is above it costs shots.
_LEAN_L1 = 1.25


@dataclass(frozen=True, eq=False)
class Design(Blueprint):
    """A sum of terms by a `rule`, and the circuits that evolve them.

    Attributes:
        state_error: a bound on the error in u itself, where the terms stand for one.
        step_factors: the multiples of the steps from which to extrapolate.
    """

    propagator: Propagator
    terms: Terms
    rule: Rule
    state_error: float
    step_factors: tuple[int, ...] = (1,)

    choice_name = "Trotter"

    def circuits_and_weights(self) -> tuple[Circuits, Weights]:
        circuits: Circuits
        if isinstance(measurement := self.measurement, StringMeasurement):
            circuits = AncillaFreeTests(self.terms, self.propagator, measurement)
        else:
            circuits = SimulableTests(self.terms, self.propagator, measurement)
        factors = zip(self.step_factors, self.step_weights.tolist(), strict=True)
        extrapolation = {(1, step_factor): weight for step_factor, weight in factors}
        return circuits, Weights(self.terms.table, self.terms.total, extrapolation)

    def picture(self) -> Picture:
        return self.terms.picture()

    @property
    def pairs(self) -> str | None:
        return self.terms.pairs

    @property
    def step_weights(self) -> Array:
        """The weight of each step factor in the extrapolation."""
        return step_weights(self.step_factors, self.propagator.plain.order)

    @property
    def dense_parts(self) -> list[str]:
        is_dense = isinstance(self.propagator.plain, DenseMatrices) and self.budget.t
        return ["dense unitaries"] if is_dense else []

    @property
    def unevenness(self) -> float:
        if not self.terms.table.size:
            return 1.0
        return math.sqrt(self.terms.most_steps / max(kind[-1] for kind in self.terms.typical()))

    def typical_counts(self) -> tuple[float, float]:
        terms = self.terms
        if not terms.table.size:
            return 0.0, 0.0
        cnots = gates = 0.0
        step_factor = np.average(self.step_factors, weights=np.abs(self.step_weights))
        for chance, sides, same_start, steps in terms.typical():
            counts = self.propagator.skeleton(sides, same_start, round(step_factor * steps)).counts
            cnots, gates = cnots + chance * counts[0], gates + chance * counts[1]
        # A vector takes about a CNOT for each amplitude, and each CNOT comes with a rotation.
        vectors = [state.amplitudes for state in terms.states if state.amplitudes is not None]
        preparation = max((np.count_nonzero(vector) - 1 for vector in vectors), default=0)
        around = preparation + self.measurement.mean_cnots
        return cnots + around, gates + 2 * around

    def why_so_many_shots(self, value_range: float) -> tuple[str, list[str]]:
        (cause, remedies), rule = super().why_so_many_shots(value_range), self.rule
        if self.options.kernel is not None and rule.l1_norm > _LEAN_L1 * math.exp(-rule.window[0]):
            remedies.append("use the default kernel")
        return f"{cause}, with ‖c‖₁ = {rule.l1_norm:.3g}", remedies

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


def step_weights(step_factors: Sequence[int], order: int) -> Array:
    """Return Richardson's weights for an error that begins at this power of the step."""
    return richardson_weights([float(step_factor) ** -order for step_factor in step_factors])
