"""The T gates of a circuit whose rotations are synthesised from Clifford and T gates."""

import math
from functools import cache
from typing import NamedTuple

import pennylane.estimator as qre

from hybrid_lchs.circuits.gates import Block, Gate

SYNTHESIS_SHARE = 0.01
"""The share of the precision that synthesis may add. A tenth of it costs 4 more T a rotation."""

# An angle this near a multiple of π/4 differs from it only by rounding.
_ROUNDING = 1e-13


class Rotations(NamedTuple):
    """A circuit's rotations by odd multiples of π/4, and by angles that are no multiple of it.

    Each of the first is one T gate. Rotations by multiples of π/2 are Clifford gates, and free.
    """

    exact: int
    arbitrary: int

    def t_gates(self, tolerance: float) -> int:
        """Return the T gates with which the whole circuit errs by `tolerance` in operator norm.

        Errors add, so each arbitrary rotation gets an equal part. PennyLane's estimator gives its
        expected cost under repeat-until-success synthesis, 1.149 log₂(1/error) + 9.2.
        """
        if not self.arbitrary:
            return self.exact
        one = qre.estimate(qre.RZ(precision=max(tolerance / self.arbitrary, 1e-300)))
        return self.exact + self.arbitrary * int(one.gate_counts["T"])


def rotations_in(circuit: Block) -> Rotations:
    """Count a circuit's rotations, without unrolling its repeated blocks."""

    @cache
    def count(block: Block) -> Rotations:
        parts = [_of(part) if isinstance(part, Gate) else count(part) for part in _joined(block)]
        exact, arbitrary = (sum(each[kind] for each in parts) for kind in (0, 1))
        return Rotations(block.repeat * exact, block.repeat * arbitrary)

    return count(circuit)


def _joined(block: Block) -> list[Gate | Block]:
    """Return the block's parts with each RZ RY(0) RZ as one RZ. That is how S and T are lowered."""
    parts: list[Gate | Block] = []
    for part in block.outline():
        match [*parts[-2:], part]:
            case Gate("RZ", a, first), Gate("RY", b, 0), Gate("RZ", c, last) if a == b == c:
                parts[-2:] = [Gate("RZ", a, first + last)]
            case _:
                parts.append(part)
    return parts


def _of(gate: Gate) -> Rotations:
    eighths = round(gate.angle / (math.pi / 4))
    if abs(gate.angle - eighths * math.pi / 4) > _ROUNDING:
        return Rotations(0, 1)
    return Rotations(eighths % 2, 0)
