"""The base of questions whose answers do not change when u is multiplied by a number."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.spectra import gershgorin_range
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.generator import Spectrum
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.questions.quadratic import Quadratic
from hybrid_lchs.variables.change import Change

T = TypeVar("T")

# Any uniform rate may be taken out, so a rough one will do.
_RATE_TOLERANCE = 1e-6
# On more qubits, a matrix takes too long to expand in Pauli words for that.
_MOST_EXPANDED = 17


class ScaleFree(Quadratic):
    """A question that is divided by ‖u‖², so that a uniform decay `rate` may be taken out of A.

    The device then measures its operators on u · exp(rate · t).
    """

    def __init__(self, equation: Equation, operators: Sequence[Operator], last_time: float) -> None:
        super().__init__(equation, operators)
        self._last_time = last_time
        self._take_out_rate()

    def apply(self, change: Change) -> None:
        self.equation = self._unshifted
        super().apply(change)
        self._take_out_rate()

    def to_rescale(self) -> Equation:
        """Return the equation with its uniform decay rate still in it.

        For a badly scaled A that rate is huge, and taking it out would swamp the diagonal.
        """
        return self._unshifted

    def readouts(self) -> list[Any]:
        return [sp.eye_array(self.equation.register.size, format="csr")]

    def log_unit(self, t: float) -> float:
        return -2 * self.rate * t

    def _take_out_rate(self) -> None:
        self._unshifted, self.rate = self.equation, 0.0
        if self.equation.source is None and (t := self._last_time):
            self.rate = _least_rate(self.equation, t)
            self.equation = self.equation.less(self.rate)

    def solved(self, solve: Callable[[Equation], Sequence[T]]) -> Sequence[T]:
        """Return the solution at each time, up to a factor that the ratio ignores.

        A negative rate only bounds the growth, so it is taken out only if u would overflow.
        """
        if self.rate < 0:
            with suppress(LimitError):
                return solve(self._unshifted)
        return solve(self.equation)


def largest_entry(state: Array) -> float:
    """Return the size by which to divide an exact u, or refuse one that has no ratio."""
    if not state.any():
        raise InputError("u(t) is zero, so it cannot be normalised. Check u0, or shorten t.")
    return float(np.abs(state).max())


def _least_rate(equation: Equation, t: float) -> float:
    """Return a lower bound on the mean over time of L's least eigenvalue."""
    A = equation.operator.at(0.0)
    if equation.operator.is_constant and A.is_matrix and equation.register.qubits > _MOST_EXPANDED:
        return gershgorin_range(A.hermitian_parts()[0].sparse)[0]
    return Spectrum(equation.generator([t], _RATE_TOLERANCE)).window(0, t)[0] / t
