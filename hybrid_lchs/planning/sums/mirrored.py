"""Mirrored pairs: u†Ou ≈ Σ c_j ⟨u₀|U(−k_j)† O U(k_j)|u₀⟩. docs/method.md has the proof."""

from collections.abc import Sequence

import numpy as np

from hybrid_lchs.bounds.light_cone import FEWEST_QUBITS
from hybrid_lchs.circuits.node_terms import Operand
from hybrid_lchs.circuits.propagators import Propagator
from hybrid_lchs.circuits.reversal import Reversed, reversing_word
from hybrid_lchs.circuits.rotations import Word
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.planning.sums.once import OnceSum
from hybrid_lchs.problem.fitted import FittedEquation


class MirroredSum(OnceSum):
    """The sum over mirrored pairs, with one row for each unordered pair of start times."""

    mirrored = True

    @property
    def is_selected(self) -> bool:
        return super().is_selected and not (self.starts_together and self._reversal)

    @property
    def has_light_cone(self) -> bool:
        question, is_large = (
            self.budget.question,
            self.budget.fitted.generator.qubits >= FEWEST_QUBITS,
        )
        is_plain = (
            not question.overlaps.weighs_readings
            and question.overlaps.last is None
            and self.pieces == 1
        )
        return is_large and is_plain and [each.time for each in self.budget.start_times] == [0.0]

    def adapted(self, propagator: Propagator, steps: int) -> Propagator:
        """Return the propagator with reversal if that saves CNOTs, and otherwise unchanged.

        Reversal needs a Pauli string Q with Q(kL + H)Q = −kL + H, up to a multiple of the identity.
        """
        if self._reversal is None:
            return propagator
        both = propagator, Reversed(propagator, self._reversal)
        return min(both, key=lambda each: each.skeleton(2, True, steps).counts[0])

    @property
    def _reversal(self) -> Word | None:
        """A Pauli string that takes U(k) to U(−k), if there is one that these terms can use."""
        # A clamp is no linear function of L, so Q need not reverse it.
        if not self.mirrored or self.budget.fitted.equation.field:
            return None
        return self.budget.fitted.derived(_reversing_word)

    def _operands(self, windows: Sequence[Window]) -> tuple[list[Operand], list[float], Array]:
        return *self._evolved_operands(windows), np.column_stack(np.triu_indices(len(windows)))


def _reversing_word(fitted: FittedEquation) -> Word | None:
    return reversing_word(fitted.generator)
