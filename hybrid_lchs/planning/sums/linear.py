"""A linear question: Re ⟨v|O|u⟩ ≈ Σ Re c_j ⟨v|O U(k_j)|u₀⟩, on the plain window."""

from collections.abc import Sequence

import numpy as np

from hybrid_lchs.circuits.node_terms import Operand
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.planning.sums.once import OnceSum


class LinearSum(OnceSum):
    """The sum for a linear question, with one row for each start time.

    The left operand is always v, which enters at the final time and so never evolves.
    """

    mirrored = False

    @property
    def starts_together(self) -> bool:
        return False

    def _operands(self, windows: Sequence[Window]) -> tuple[list[Operand], list[float], Array]:
        operands, widths = self._evolved_operands(windows)
        pairs = np.column_stack([np.zeros(len(operands), dtype=int), 1 + np.arange(len(operands))])
        return [self._bra_operand(), *operands], [0.0, *widths], pairs
