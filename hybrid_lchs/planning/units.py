"""Choosing the units of a problem whose u or v is far from 1."""

import math
from collections.abc import Sequence

from hybrid_lchs.common.arrays import binary_exponent
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.planning.planner import largest_sizes
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.units import ORDINARY_EXPONENT, Units, input_exponent

# An answer's range must stay within 2^±this, so that its own rounding errors are floats too.
_WIDEST_EXPONENT = 1000
# The unit follows a decay this far, which leaves the square of u₀ a float.
_DEEPEST_DECAY = 2.0**-450


def in_own_units(question: Question, times: Sequence[float]) -> Question:
    """Rescale the question by powers of two so that u(t) and v are about 1, if they are extreme."""
    of_input = input_exponent(question.equation, max(times))
    of_bra = 0 if question.bra is None else binary_exponent(question.bra.norm)
    if max(abs(of_input), abs(of_bra)) <= ORDINARY_EXPONENT:
        return question
    scaled = question.changed([Units(of_input, of_bra)])
    if question.is_ratio:
        return scaled
    size, sides = max(largest_sizes(scaled, times)), question.overlaps.sides
    of_size = binary_exponent(max(size, _DEEPEST_DECAY))
    at_start = scaled.answers.exponent + binary_exponent(scaled.norms[:-1])
    at_end = at_start + sides * of_size
    if at_end > _WIDEST_EXPONENT or max(at_start, at_end) < -_WIDEST_EXPONENT:
        raise LimitError(
            f"{question.symbol} has a scale of 1e{max(at_start, at_end) * math.log10(2):+.0f}, and "
            "floats hold an answer with its error bar only from 1e-300 to 1e300. Scale u0 and any "
            "source or v towards 1, or ask for hl.Normalized(O), which no scale changes."
        )
    # An answer that has decayed past the floats is planned in the smallest unit that they hold.
    shortfall = max(-_WIDEST_EXPONENT - at_end, 0)
    return question.changed([Units(of_input + of_size + math.ceil(shortfall / sides), of_bra)])
