"""The T gates of a circuit whose rotations are synthesised from Clifford and T gates.

A rotation by a multiple of π/2 is a Clifford gate, and one by another multiple of π/4 is one T
gate. Any other must be synthesised. If each of n such rotations errs by δ/n in operator norm, the
circuit errs by at most δ, so its state moves by at most δ, and the mean of a value in ±R by at most
2δR. A plan takes the δ at which that is 1% of its precision, for the range R of one shot. The
coherent circuit takes the δ at which δ times its normalisation is 1% of its precision.

`qml.estimator` then prices each rotation at 1.149 log₂(n/δ) + 9.2 T gates. By PennyLane's account,
that is the expected count of repeat-until-success synthesis in arXiv:1404.5320. The estimator is
not given the whole circuit, since it would unroll every step, and would charge Clifford rotations
in full.

A plan counts the real angles of one circuit for each of its three largest layouts. Past 50,000
gates, circuits whose steps all differ, dense unitaries and twirled circuits are not built. Every
angle that could vary then counts as arbitrary, which may overstate the count of exact blocks up to
five times.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import pennylane.estimator as qre

from hybrid_lchs.circuits.gates import Block, Gate, Shortcut
from hybrid_lchs.circuits.unitaries import Unitary

# The share of the precision that synthesis may add. Ten times less costs 4 more T a rotation.
_SYNTHESIS_SHARE = 0.01
# An angle this near a multiple of π/4 differs from it only by rounding.
_ROUNDING = 1e-12
# Up to this many gates, which take about a second to build, the real angles are examined.
_MOST_BUILT_GATES = 50_000


class Rotations(NamedTuple):
    """The numbers of a circuit's rotations that cost T gates.

    Rotations by multiples of π/2 are Clifford gates, and are not counted.

    Attributes:
        exact: the rotations by odd multiples of π/4, each of which is one T gate.
        arbitrary: the rotations by any other angle, which must be approximated.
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


class Synthesis(NamedTuple):
    """The most T gates that any of some circuits takes, and the error they leave in an answer."""

    t_gates: int
    error: float

    @classmethod
    def of(cls, circuits: Sequence[Rotations], precision: float, leverage: float) -> "Synthesis":
        """Price the circuits, if an error δ in one moves the answer by at most `leverage` × δ."""
        tolerance = _SYNTHESIS_SHARE * min(precision / (leverage or 1e-300), 1.0)
        most = max((each.t_gates(tolerance) for each in circuits), default=0)
        return cls(most, leverage * tolerance * any(each.arbitrary for each in circuits))


def t_gates_row(t_gates: int, error: float) -> tuple[str, str]:
    """Return the label and the text of the row for T gates in a printed plan."""
    return "T gates", f"about {t_gates:,}, with a synthesis error of {error:.2g}"


def rotations_in(skeleton: Block, build: Callable[[], Block], repeats_a_step: bool) -> Rotations:
    """Count the rotations of the circuit that `build` makes, without unrolling repeated blocks.

    Many angles of a structured block are Clifford ones, which only its real gates show. Where those
    are too many to build, the `skeleton` is counted, whose varying angles are all arbitrary.
    """
    is_built = repeats_a_step or skeleton.counts[1] <= _MOST_BUILT_GATES
    known: dict[Hashable, Rotations] = {}

    def count(part: Gate | Block | Shortcut) -> Rotations:
        if isinstance(part, Gate):
            return _of(part)
        if (key := _identity(part)) not in known:
            block = (
                part if isinstance(part, Block) else part.gates() if is_built else part.skeleton()
            )
            counts = list(map(count, _joined(block)))
            exact, arbitrary = (sum(each[kind] for each in counts) for kind in (0, 1))
            known[key] = Rotations(block.repeat * exact, block.repeat * arbitrary)
        return known[key]

    return count(build() if is_built else skeleton)


def _identity(part: Block | Shortcut) -> Hashable:
    """Return a key under which equal unitaries on other wires are decomposed only once."""
    if isinstance(part, Unitary):
        return part.two_cnots, *(matrix.tobytes() for matrix in part.matrices)
    return part


def _joined(block: Block) -> list[Gate | Block | Shortcut]:
    """Return the block's parts with each RZ RY(0) RZ joined into one RZ.

    An S or a T gate is decomposed that way, and its two halves would count as dearer rotations.
    """
    parts: list[Gate | Block | Shortcut] = []
    for part in block.parts:
        match [*parts[-2:], part]:
            case Gate("RZ", a, first), Gate("RY", b, 0), Gate("RZ", c, last) if a == b == c:
                parts[-2:] = [Gate("RZ", a, first + last)]
            case _:
                parts.append(part)
    return parts


def _of(gate: Gate) -> Rotations:
    """Count one gate as a Clifford gate, a T gate or an arbitrary rotation."""
    eighths = round(gate.angle / (math.pi / 4))
    if abs(gate.angle - eighths * math.pi / 4) > _ROUNDING:
        return Rotations(0, 1)
    return Rotations(eighths % 2, 0)
