"""The interface of a change of variables w = Tu."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State


class Change(ABC):
    """Maps an equation, and what is read from its solution, to the new variables.

    Attributes:
        kind: its name in options and stored files.
        note: what a result says about it, if anything.
        keeps_norm: whether ‖w‖ = ‖u‖.
        rounding: the relative error that it leaves in each thing that it maps.
        condition: ‖T‖‖T⁻¹‖, by which it may enlarge an error in A that `equation` does not count.
        inverse_norm: ‖T⁻¹‖, by which it may enlarge an error in a readout.
        wire_weights: if T⁻¹ is left out of `observable`, its diagonal on each wire, as [wire, bit].
    """

    kind: str
    note: str | None
    keeps_norm: bool
    rounding: float
    condition = inverse_norm = 1.0
    wire_weights: Array | None = None

    @abstractmethod
    def equation(self, equation: Equation) -> Equation: ...

    @abstractmethod
    def observable(self, operator: Operator) -> Operator:
        """Return the observable O' for which w†O'w = u†Ou."""

    @abstractmethod
    def bra(self, vector: Array) -> Array:
        """Return the vector v' for which v'†w = v†u."""

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """Return all that defines the change, as JSON data for a stored run."""


def mapped(timed: Timed[Any], function: Callable[[Any], Any]) -> Timed[Any]:
    """Apply `function` to a time-dependent value at every time."""
    if timed.is_constant:
        return Timed.constant(function(timed.at(0.0)))
    return Timed(partial(_composed, function, timed.at), timed.functions)


def state_of(vector: Array) -> State:
    return State.from_vector(vector, len(vector).bit_length() - 1)


def _composed(outer: Callable[[Any], Any], inner: Callable[[float], Any], time: float) -> Any:
    return outer(inner(time))
