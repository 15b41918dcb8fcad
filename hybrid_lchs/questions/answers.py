"""How the means that a device measures become the user's answers, as plain data."""

from dataclasses import dataclass

import numpy as np

from hybrid_lchs.common.arrays import Array, times_power_of_two


@dataclass(frozen=True, eq=False)
class Answers:
    """The map from the means of the measured operators to the answers, at one time.

    There is an answer for each measured operator but the last, whose mean may be ‖u‖². Answer i is
    (mean_i + constants[i]) × units[i] × 2^exponent, or for a ratio mean_i/mean_last + offsets[i].

    Attributes:
        symbol: how an answer is written, such as u†Ou.
        units, exponent: the scale of each measured operator. The power of two is kept apart, since
            the product may leave the range of floats.
        log_scale: the logarithm of the user's ‖u‖² over the ‖u‖² that the circuits evolve.
        gives_norm: whether the last mean is ‖u‖².
        is_ratio: whether the precision is for mean_i/mean_last, and not for mean_i.
        offsets: the constant that was taken out of each operator, and is added to its ratio.
        of_own, of_last: how far an error of 1 in an answer's own mean, and in the last mean, is
            taken to move that answer when shots are planned.
        is_whole_norm: whether that ‖u‖² is the whole system's, and not only a patch's.
        constants: the part of each mean that is known classically, if there is any.
    """

    symbol: str
    units: Array
    exponent: int
    log_scale: float
    gives_norm: bool
    is_ratio: bool
    offsets: Array
    of_own: Array
    of_last: Array
    is_whole_norm: bool = True
    constants: Array | None = None

    def __len__(self) -> int:
        return len(self.offsets)

    def effect(self, errors: Array) -> Array:
        """Return how far each answer can move if the means move by `errors`."""
        # An infinite error in a mean that does not count must not give 0 × ∞.
        own = self.of_own * np.where(self.of_own, errors[:-1], 0)
        last = self.of_last * np.where(self.of_last, errors[-1], 0)
        return np.asarray(times_power_of_two(own + last, 0 if self.is_ratio else self.exponent))

    def known_part(self, index: int) -> float:
        """Return the part of the mean of measured operator `index` that no circuit gives."""
        return 0.0 if self.constants is None else float(self.constants[index])

    def in_users_units(self, index: int, means: Array | float) -> Array:
        """Return means of measured operator `index`, or their errors, in the user's units."""
        return np.asarray(times_power_of_two(means * self.units[index], self.exponent))
