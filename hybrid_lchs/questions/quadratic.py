"""The question u†Ou, which a bare observable asks."""

import math

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.questions.question import Question


class Quadratic(Question):
    """The question u†Ou for each operator O. The mean of the last measured operator is ‖u‖²."""

    symbol, gives_norm = "u†Ou", True

    def means(self, state: Array) -> Array:
        return self.overlaps(state, state)

    def largest_overlap(self, size: float) -> float:
        return size * size

    def bias(self, size: float, error: float) -> Array:
        """Return ‖O‖η(2‖u‖ + η), from expanding (u + δ)†O(u + δ) with ‖δ‖ = η = `error`."""
        return self.norms * (error * (2 * size + error))

    def allowed_error(self, size: float, allowance: float) -> float:
        # √(‖u‖² + r²) − ‖u‖, in a form that neither cancels nor overflows.
        root = math.sqrt(allowance) / math.sqrt(self.gain)
        return root * (root / (math.hypot(size, root) + size))
