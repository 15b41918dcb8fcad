"""The linear question Re v†u."""

import math
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.assembly import state_on
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.question import Query, Question
from hybrid_lchs.variables.change import Change, state_of
from hybrid_lchs.variables.product import ProductScaling
from hybrid_lchs.variables.units import Units, in_unit


@dataclass(frozen=True, eq=False)
class Linear(Query):
    """The question Re v†u(t), which is given in place of an observable.

    For the imaginary part of v†u, give `1j * v`.

    Args:
        v: the state to overlap with, in any form that `u0` takes: a vector of any norm, a bit
            string or a circuit.

    Raises:
        InputError: when the question is planned, if `v` is not a state of the problem's size.

    Example:
        >>> import hybrid_lchs as hl
        >>> round(hl.exact(hl.Problem([[0.5]], [1.0]), hl.Linear([2.0]), t=1.0), 4)
        1.2131
    """

    v: Any

    @classmethod
    def posed(cls, queries: dict[str, Any], equation: Equation, last_time: float) -> Question:
        (query,), register = queries.values(), equation.register
        bra = state_on("v", query.v, register)
        lost = bra.norm * bra.simulation_error
        return Overlap(equation, bra, Operator.identity(register.qubits), lost)


class Overlap(Question):
    """The question Re ⟨bra|O|u⟩, for a fixed state `bra`.

    Only one branch of each Hadamard test evolves, so a rule is applied once.

    `lost` bounds the norm of the error in O|bra⟩.
    """

    symbol, reads_points = "Re v†u", False
    bra: State

    def __init__(
        self, equation: Equation, bra: State, operator: Operator, lost: float = 0.0
    ) -> None:
        super().__init__(equation, [operator])
        self.bra, self._lost = bra, lost

    def apply(self, change: Change) -> None:
        equation = change.equation(self.equation)
        is_resized = equation.register.dimension != self.equation.register.dimension
        if isinstance(change, Units):
            self.exponent = change.of_state + change.of_bra
            self.bra = in_unit(self.bra, change.of_bra)
            self._lost = math.ldexp(self._lost, -change.of_bra)
        elif isinstance(change, ProductScaling):
            # The planner offers it only for a diagonal O, which commutes with S.
            self.bra = change.state(self.bra, power=-1)
        # Where the variables stay the same, a v that was given as a circuit is kept.
        elif not change.keeps_norm or is_resized:
            self.bra = state_of(change.bra(self.readouts()[0]))
            self.operators = [Operator.identity(self.bra.qubits)]
        self.equation = equation

    def with_bra(self, bra: State) -> "Overlap":
        """Return a copy with another state on the left, which holds O too unless that is read."""
        question = copy(self)
        question.bra = bra
        if not self.reads_points:
            question.operators = [Operator.identity(bra.qubits)]
            vars(question).pop("norms", None)
        return question

    def readouts(self) -> list[Any]:
        return [self.operators[0].sparse @ self.bra.vector]

    def readout_errors(self) -> Array:
        return np.array([self.inverse_norm * self._lost / (self.bra.norm or 1.0), 0.0])

    def operator_bias(self, size: float) -> Array:
        return np.asarray(super().operator_bias(size) + self.bias(size, self.bra.error * size))

    def means(self, state: Array) -> Array:
        return self.overlaps(self.bra.vector, state)

    def largest_overlap(self, size: float) -> float:
        return self.bra.norm * size

    def bias(self, size: float, error: float) -> Array:
        return self.norms * (self.bra.norm * error)

    def allowed_error(self, size: float, allowance: float) -> float:
        return allowance / (self.gain * self.bra.norm or 1.0)
