"""Dense unitaries: each U(k) is computed classically, and compiled to gates."""

from collections.abc import Iterator

from hybrid_lchs.bounds.step_errors import StepErrors
from hybrid_lchs.circuits.propagators import DenseMatrices
from hybrid_lchs.planning.budget import EXACT_STEPS, Shares, StepCost
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.evolutions.stepping import SharedStepping, Stepping
from hybrid_lchs.planning.sums.summation import Summation
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.generator import Spectrum

MOST_DENSE_QUBITS = 8
"""Past this size, dense unitaries are tried only on request, or for an unstructured A."""


def dense_steppings(summation: Summation, cnots_to_beat: float) -> Iterator[Stepping]:
    """Yield the stepping by dense unitaries, unless it needs more CNOTs than `cnots_to_beat`."""
    # The Shannon decomposition of n qubits takes at least 4ⁿ/2 − 2ⁿ⁺¹ CNOTs.
    qubits = min(summation.budget.fitted.generator.qubits, 400)
    if 4.0**qubits / 2 - 2.0 ** (qubits + 1) <= cnots_to_beat:
        yield DenseSteps(summation)


def dense_matrices(fitted: FittedEquation) -> DenseMatrices:
    return DenseMatrices(fitted.generator)


def dense_errors(fitted: FittedEquation) -> StepErrors:
    return StepErrors(fitted.generator, [], only_a=True)


class DenseSteps(SharedStepping):
    """Evolution by dense unitaries, whose steps are multiplied classically and cost no gates.

    A constant A needs only one step.
    """

    @property
    def _cost(self) -> StepCost:
        # Classical steps still take time, which grows as their share shrinks.
        return (
            EXACT_STEPS if self._fitted.generator.is_constant else StepCost(0.0, free_share=0.025)
        )

    @property
    def propagator(self) -> DenseMatrices:
        return self._fitted.derived(dense_matrices)

    @property
    def _spectrum(self) -> Spectrum:
        return self._fitted.spectrum

    @property
    def _errors(self) -> StepErrors:
        return self._fitted.derived(dense_errors)

    def _describe(self, steps: int) -> str:
        return "dense unitaries" + (f", {steps:,} steps each" if steps > 1 else "")

    def _design(self, shares: Shares) -> Design:
        if (qubits := self._fitted.generator.qubits) > MOST_DENSE_QUBITS:
            # Even to count the gates would take long. 4^400 is still a float.
            self._require_dense_gates(4.0 ** min(qubits, 400))
        return super()._design(shares)

    def _require_gates(self, steps: int, sides: int) -> None:
        self._require_dense_gates(self._gates(steps, sides))

    def _require_dense_gates(self, gates: float) -> None:
        """Refuse dense unitaries that take more than `max_gates` gates."""
        qubits = self._fitted.generator.qubits
        remedies = ["leave out evolution="] if self._budget.options.evolution and qubits > 2 else []
        cause = f"dense unitaries on {qubits} qubits grow as 4ⁿ"
        self._budget.limits.require_gates(gates, cause, remedies)
