"""The interface of a change of variables w = Tu."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State
from hybrid_lchs.variables.overlaps import Overlaps


class Change(ABC):
    """A pure map of an equation, and of what is read from its solution, to new variables.

    `apply` is the map. A subclass says how it acts on the equation, an observable and a bra, and
    overrides `apply` only where those are not enough.

    Attributes:
        kind: its name in options and stored files.
        note: what a result says about it, if anything.
        keeps_norm: whether ‖w‖ = ‖u‖.
        rounding: the relative error that it leaves in each thing that it maps.
        condition: ‖T‖‖T⁻¹‖, by which it may enlarge an error in A that `equation` does not count.
        inverse_norm: ‖T⁻¹‖, by which it may enlarge an error in a readout.
        time: the time for which it was chosen, if it serves no other.
    """

    kind: str
    note: str | None
    keeps_norm: bool
    rounding: float
    condition = inverse_norm = 1.0
    time: float | None = None

    def fits(self, equation: Equation) -> bool:
        """Return whether it can map this equation. A stored change may be another problem's."""
        return True

    def size_after(self, size: int) -> int:
        """Return the length of w, as far as a stored change that follows needs to know it."""
        return size

    def apply(self, equation: Equation, overlaps: Overlaps) -> tuple[Equation, Overlaps]:
        """Return the equation for w, and overlaps of w that have the same means after scaling."""
        changed = self.equation(equation)
        qubits = changed.register.qubits
        if overlaps.bra is None:
            has_last = overlaps.last is not None or not self.keeps_norm
            last = self.observable(overlaps.measured[-1]) if has_last else None
            operators = tuple(map(self.observable, overlaps.operators))
            return changed, replace(overlaps, qubits=qubits, operators=operators, last=last)
        if self.keeps_norm and changed.register.dimension == equation.register.dimension:
            # The entries of u stay in place, so a bra that was given as a circuit is kept.
            return changed, overlaps
        bra = state_of(self.bra(overlaps.left_vector))
        # A profile's projectors commute with any change that is offered for them.
        operators = overlaps.operators if overlaps.is_profile else (Operator.identity(qubits),)
        return changed, replace(overlaps, qubits=qubits, operators=operators, bra=bra)

    @abstractmethod
    def equation(self, equation: Equation) -> Equation:
        """Return the equation that w solves."""

    @abstractmethod
    def observable(self, operator: Operator) -> Operator:
        """Return the observable O' for which w†O'w = u†Ou."""

    def factor(self, operator: Operator) -> Operator:
        """Return TKT⁻¹, which does to w what K does to u. If T keeps the norm, O maps alike."""
        return self.observable(operator)

    def bra(self, vector: Array) -> Array:
        """Return the vector v' for which v'†w = v†u. By default the entries of u stay in place."""
        return vector

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Return all that defines the change, as JSON data for a stored run."""


Changes = tuple[Change, ...]
"""Changes of variables that are made in turn."""


def state_of(vector: Array) -> State:
    """Return the state with these entries, whose number is a power of two."""
    return State.from_vector(vector, len(vector).bit_length() - 1)
