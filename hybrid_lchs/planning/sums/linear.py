"""A linear question: Re ⟨v|O|u⟩ ≈ Σ Re c_j ⟨v|O U(k_j)|u₀⟩, on the plain window."""

from collections.abc import Sequence

import numpy as np

from hybrid_lchs.circuits.node_terms import Leg
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.planning.sums.once import OnceSum


class LinearSum(OnceSum):
    """One row for each origin. The left leg is v, which enters at the end and never evolves."""

    mirrored = False

    @property
    def starts_together(self) -> bool:
        return False

    def _legs(self, windows: Sequence[Window]) -> tuple[list[Leg], list[float], Array]:
        legs, widths = self._origin_legs(windows)
        pairs = np.column_stack([np.zeros(len(legs), dtype=int), 1 + np.arange(len(legs))])
        return [self._bra_leg(), *legs], [0.0, *widths], pairs
