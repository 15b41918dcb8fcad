"""What is read from a solution u, in the form that a change of variables maps."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.common.arrays import Array, binary_exponent, times_power_of_two
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State

# Up to this size, the part of the bra that each point's projector keeps is found from its vector.
_MOST_EXPANDED_QUBITS = 16


class Scale(NamedTuple):
    """The factor 2^exponent × exp(−2 · rate · t) that takes a measured mean to the user's own.

    The power of two is kept apart, since the product may leave the range of floats. `rate` is the
    uniform decay rate that was taken out of A.
    """

    exponent: int = 0
    rate: float = 0.0

    def log_decay(self, t: float) -> float:
        """Return the logarithm of the factor, without its power of two."""
        return -2 * self.rate * t

    def log(self, t: float) -> float:
        """Return the logarithm of the whole factor."""
        return self.log_decay(t) + self.exponent * math.log(2)


@dataclass(frozen=True, eq=False, repr=False)
class Overlaps:
    """The *means* Re ⟨left|O|u⟩ of some operators O, where the left state is `bra` or u itself.

    The *measured operators* are `operators` and then one more, the *last*. That is the identity in
    the user's variables, so without a bra its mean is ‖u‖².

    Attributes:
        qubits: the number of qubits that the operators act on.
        bra: the fixed state on the left, or None where that is u.
        bra_error: a bound on the norm of the error in O|bra⟩, in the user's variables.
        last: the last measured operator, if a rescaling has made it other than the identity.
        wire_weights: after a rescaling by a product, the one-qubit factors of the diagonal W for
            which WOW is measured in place of each O. They are at most 1, so `norms` still hold.
        is_profile: whether the operators are projectors on points, which must stay diagonal so
            that they can share their shots.
        scale: the factor that takes the mean of each measured operator to the user's variables.
        uncut: the overlaps that these were cut down from, if their `norms` still hold.
        constants: what is added to each mean, for a part of u that was taken out classically.
    """

    qubits: int
    operators: tuple[Operator, ...]
    bra: State | None = None
    bra_error: float = 0.0
    last: Operator | None = None
    wire_weights: Array | None = None
    is_profile: bool = False
    scale: Scale = field(default_factory=Scale)
    uncut: "Overlaps | None" = None
    constants: Array | None = None

    @cached_property
    def measured(self) -> list[Operator]:
        """The measured operators: `operators`, and then the last."""
        return [*self.operators, self.last or Operator.identity(self.qubits)]

    @property
    def paulis(self) -> list[PauliSum]:
        """Each measured operator as a Pauli sum."""
        return [operator.paulis for operator in self.measured]

    @property
    def sides(self) -> int:
        """How many of an overlap's two states are u."""
        return 2 if self.bra is None else 1

    @property
    def weighs_readings(self) -> bool:
        """Whether a reading counts with a factor for each wire, and not by Pauli strings alone."""
        return self.wire_weights is not None or any(each.has_projectors for each in self.operators)

    @property
    def reads_points(self) -> bool:
        """Whether, on a grid, the operators act on the points. Else O|bra⟩ is held in the modes."""
        return self.bra is None or self.is_profile

    @cached_property
    def norms(self) -> Array:
        """For each measured operator, a bound on the mean between two states of norm 1.

        A profile's bra never evolves, so a projector P counts only with ‖P bra‖/‖bra‖.
        """
        if self.uncut is not None:
            return self.uncut.norms
        if self.is_profile and self.bra is not None and self.qubits <= _MOST_EXPANDED_QUBITS:
            unit = self.bra.unit_vector
            return np.array([*(np.linalg.norm(each.sparse @ unit) for each in self.operators), 1.0])
        norms = [np.abs(operator.spectral_range()).max() for operator in self.measured]
        if extreme := [norm for norm in norms[:-1] if norm and not 1e-100 < norm < 1e100]:
            raise LimitError(
                f"observable has a norm of {extreme[0]:.3g}, whose variance would leave the range "
                "of floats. Scale it to between 1e-100 and 1e100."
            )
        return np.array(norms)

    @property
    def left_vector(self) -> Array:
        """The vector O|bra⟩, or for a profile the bra that all the projectors share."""
        assert self.bra is not None
        vector = self.bra.vector
        return vector if self.is_profile else np.asarray(self.operators[0].sparse @ vector)

    def on_live_modes(self, bra: State) -> "Overlaps":
        """Return the overlaps whose `left_vector` is cut down to `bra`, on a grid's live modes."""
        if self.is_profile:
            return replace(self, bra=bra, uncut=self)
        return replace(self, bra=bra, operators=(Operator.identity(bra.qubits),))

    def means(self, state: Array) -> Array:
        """Return the exact mean of each measured operator, if u is `state`."""
        return self.between(state if self.bra is None else self.bra.vector, state)

    def between(self, left: Array, right: Array) -> Array:
        """Return Re ⟨left|O|right⟩ for each measured operator O."""
        # Powers of two are taken out, so that only the final product can leave the floats.
        of_left, of_right = binary_exponent(left), binary_exponent(right)
        left, right = times_power_of_two(left, -of_left), times_power_of_two(right, -of_right)
        if self.wire_weights is not None:
            left, right = (each * diagonal_of(self.wire_weights) for each in (left, right))
        images = [operator.sparse @ right for operator in self.operators]
        images.append(right if self.last is None else self.last.sparse @ right)
        found = np.array([np.vdot(left, image).real for image in images])
        return np.asarray(times_power_of_two(found, of_left + of_right))

    def left_norm(self, size: float) -> float:
        """Return a bound on the norm of the left state, if ‖u‖ is at most `size`."""
        return size if self.bra is None else self.bra.norm

    def bias(self, size: float, error: float) -> Array:
        """Return how far each mean can move if a u of norm at most `size` moves by η = `error`.

        That is ‖O‖‖bra‖η, or else ‖O‖η(2‖u‖ + η), from expanding (u + δ)†O(u + δ).
        """
        return self.norms * (error * (2 * size + error if self.bra is None else self.bra.norm))


def diagonal_of(wire_weights: Array) -> Array:
    """Return the diagonal of a tensor product of diagonal one-qubit matrices."""
    return np.asarray(reduce(np.kron, wire_weights))
