"""What every question tells the later stages."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from hybrid_lchs.algebra.spectra import spectral_range
from hybrid_lchs.arrays import Array
from hybrid_lchs.errors import LimitError
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State


class Question(ABC):
    """Numbers to be had from u(t) and from the same shots: one *answer* for each operator.

    A device measures one *column* for each of `operators`, and last one for the identity. The
    answers are made from the columns.
    """

    symbol: ClassVar[str]
    """How an answer is written, such as u†Ou."""

    bra: State | None = None
    """The fixed state on the left of the operators, or None where that is u itself."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators = operators
        norms = [np.abs(spectral_range(operator.paulis)).max() for operator in operators]
        if extreme := [norm for norm in norms if norm and not 1e-100 < norm < 1e100]:
            raise LimitError(
                f"observable has a norm of {extreme[0]:.3g}, whose variance would leave the range "
                "of floats. Scale it to between 1e-100 and 1e100."
            )
        self.norms = np.array([*norms, 1.0])

    @abstractmethod
    def columns(self, state: Array) -> Array:
        """The columns' true values if u(t) is `state`."""

    @abstractmethod
    def value_range(self, size: float) -> float:
        """How large an answer can be, as far as `effect` counts, if ‖u‖ is at most `size`."""

    @abstractmethod
    def bias(self, size: float, error: float) -> Array:
        """How far each column can move if a u of norm at most `size` moves by `error`."""

    @abstractmethod
    def allowed_error(self, size: float, allowance: float) -> float:
        """The error in u at which the largest effect of `bias` is `allowance`."""

    def answers(self, columns: Array) -> Array:
        return columns[:-1]

    def effect(self, errors: Array) -> Array:
        """How far each answer can move if the columns move by `errors`."""
        return errors[:-1]

    @property
    def gain(self) -> float:
        """The largest effect of a unit error in the overlap of two states."""
        return float(self.effect(self.norms).max()) or 1.0

    def overlaps(self, left: Array, right: Array) -> Array:
        """Re ⟨left|O|right⟩ for each column's operator O."""
        images = [*(operator.sparse @ right for operator in self.operators), right]
        return np.array([np.vdot(left, image).real for image in images])

    def identity(self) -> Iterator[Any]:
        """What tells this question from any other, for the hash in a stored file."""
        for operator in self.operators:
            yield from (operator.paulis.x, operator.paulis.z, operator.paulis.coefficients)
