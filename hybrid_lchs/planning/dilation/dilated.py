"""The blueprint of a dilation: one circuit for each basis, and each pure state that ρ₀ mixes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from hybrid_lchs.circuits.gates import MEASURE, RESET
from hybrid_lchs.circuits.keyed import Circuits
from hybrid_lchs.circuits.preparation import NEGLIGIBLE_ANGLE
from hybrid_lchs.circuits.propagators import DenseMatrices, Side
from hybrid_lchs.circuits.terms import Picture
from hybrid_lchs.common.arrays import EPSILON
from hybrid_lchs.experiment.experiment import Demands
from hybrid_lchs.experiment.weights import Weights
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.dilation.circuits import DilatedCircuits, WordPair
from hybrid_lchs.planning.dilation.steps import Steps
from hybrid_lchs.problem.fitted import growth
from hybrid_lchs.problem.open_system import OpenSystem
from hybrid_lchs.problem.states import State
from hybrid_lchs.sampling.distributions import ScaledRows

# A channel's gates leave out angles of 1e-14, which is about so many rounding errors.
_ROUNDINGS_A_GATE = 64


@dataclass(frozen=True, eq=False)
class Dilated(Blueprint):
    """The `steps` that every circuit takes, between its own state and its own basis."""

    steps: Steps

    choice_name = "Dilation"

    def circuits_and_weights(self) -> tuple[Circuits, Weights]:
        weights, states = zip(*mixture(self.budget), strict=True)
        pairs = word_pairs(self.budget)
        sizes = np.abs([each.weight for each in pairs])
        table = ScaledRows([sizes], np.zeros(len(states), dtype=int), np.array(weights))
        total = table.total * survivors_size(self.budget, self.steps) ** 2
        return DilatedCircuits(states, self.steps, pairs, self.measurement), Weights(table, total)

    def typical_counts(self) -> tuple[float, float]:
        cnots, gates = self.steps.skeleton.counts
        # A vector takes about a CNOT for each amplitude, and each CNOT comes with a rotation.
        around = max(self._amplitudes - 1, 0) + self.measurement.mean_cnots
        # A reset takes longer than a CNOT on any device, so it counts as one at least.
        return cnots + around + self.steps.skeleton.midway.total(), gates + 2 * around

    def rounding(self, gates: float) -> float:
        angle = self.steps.hamiltonian.total_angle(Side(0.0, 0.0, self.budget.t))
        of_gates = EPSILON * (
            20 + _ROUNDINGS_A_GATE * gates + angle + 2 * abs(self.steps.log_scale)
        )
        return NEGLIGIBLE_ANGLE * self._amplitudes + of_gates

    def picture(self) -> Picture:
        states = self.experiment.weights.terms.row_masses
        return Picture(np.outer(states, self.measurement.probabilities), "initial state", "basis")

    @property
    def dense_parts(self) -> list[str]:
        parts = {
            "dense unitaries": isinstance(self.steps.hamiltonian, DenseMatrices),
            "dense channels": self.steps.decay.is_dense,
        }
        return [name for name, is_used in parts.items() if is_used and self.budget.t]

    @property
    def demands(self) -> Demands:
        return Demands(midway=RESET if self.budget.fitted.equation.is_open else MEASURE)

    @property
    def prefers_adaptive(self) -> bool:
        """Whether many shots may give 0, as a lost shot or a projector does."""
        question = self.budget.question
        if not question.equation.is_open:
            return True
        middles = (each.spectral_range().mean() for each in question.operators)
        return any(abs(m) > norm / 4 for m, norm in zip(middles, question.norms, strict=False))

    def why_so_many_shots(self, value_range: float) -> tuple[str, list[str]]:
        cause, remedies = super().why_so_many_shots(value_range)
        budget = self.budget
        largest = largest_size(budget, self.steps)
        if (share := (budget.size / (largest or 1.0)) ** 2) < 0.1:
            cause += (
                f". At most {share:.2g} of the shots survive, as each block of L is shifted alone"
            )
        return cause, remedies

    @property
    def _amplitudes(self) -> int:
        """The most amplitudes of any state that is prepared from a vector."""
        vectors = (state.amplitudes for _, state in mixture(self.budget))
        return max((int(np.count_nonzero(each)) for each in vectors if each is not None), default=0)


def mixture(budget: Budget) -> Sequence[tuple[float, State]]:
    """Return the states that the circuits start from, with their weights in ρ₀ or in u₀u₀†."""
    if isinstance(equation := budget.fitted.equation, OpenSystem):
        return equation.mixture[0]
    return [(equation.initial.norm**2, equation.initial)]


def word_pairs(budget: Budget) -> list[WordPair]:
    """Return each pair of words of the question's kick. Without one, that is the identity's."""
    if (kick := budget.question.kick) is None:
        return [WordPair((0, 0), (0, 0), 1.0)]
    pairs = product(*(each.terms() for each in kick.words()))
    return [WordPair(left[:2], right[:2], left[2].conjugate() * right[2]) for left, right in pairs]


def largest_size(budget: Budget, steps: Steps) -> float:
    """Return the ‖u‖ at which every shot would survive."""
    return budget.fitted.initial.norm * survivors_size(budget, steps)


def survivors_size(budget: Budget, steps: Steps) -> float:
    """Return the factor by which u exceeds the state of the shots that survive.

    No channel can gain, so each block of L was shifted to a least eigenvalue of 0. This puts those
    shifts and L's constant back.
    """
    generator = budget.fitted.generator
    (of_l,) = generator.dissipation.step_integrals(np.array([0.0, budget.t]))
    return growth(float(of_l @ generator.words.is_identity) - steps.log_scale)
