"""A correlation: a Pauli word on each side at one time. See "Correlations" in docs/method.md."""

from collections.abc import Sequence

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.circuits.node_terms import Operand
from hybrid_lchs.circuits.propagators import Insertion
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.sums.mirrored import MirroredSum


class KickedSum(MirroredSum):
    """The sum for a question with a kick, which has a row for each pair of its words.

    Each operand is u₀ with one word inserted. A linear question has v alone on the left.
    """

    pieces = 2

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        assert budget.question.kick is not None
        self._kick, self.mirrored = budget.question.kick, budget.question.bra is None

    @property
    def starts_together(self) -> bool:
        return self.mirrored

    def _operands(self, windows: Sequence[Window]) -> tuple[list[Operand], list[float], Array]:
        # There is no source, so u₀ is the one start time, unless nothing comes of it.
        plain, widths = self._evolved_operands(windows)
        of_left, of_right = self._kick.words()
        rights = self._with_words(plain, of_right)
        if self.mirrored:
            # A mirrored row also stands for its conjugate, and here only the real part is wanted.
            lefts = self._with_words(plain, 0.5 * of_left)
            widths *= len(of_left) + len(of_right)
        else:
            lefts, widths = [self._bra_operand()], [0.0, *widths * len(of_right)]
        left, right = np.indices((len(lefts), len(rights))).reshape(2, -1)
        return [*lefts, *rights], widths, np.column_stack([left, len(lefts) + right])

    def _with_words(self, plain: Sequence[Operand], words: PauliSum) -> list[Operand]:
        return [
            each._replace(weight=size * each.weight, insertion=Insertion(self._kick.time, x, z))
            for each in plain
            for x, z, size in words.terms()
        ]
