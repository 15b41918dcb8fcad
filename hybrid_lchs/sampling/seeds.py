"""Seeds: the user's, and fresh ones."""

import math

import numpy as np

from hybrid_lchs.common.errors import whole_number


def checked_seed(seed: object) -> int | None:
    """Return the user's seed as an int, or None if none was given."""
    if seed is None:
        return None
    return whole_number("seed", seed, at_least=0, at_most=math.inf, or_else=", or None")


def fresh_seed() -> int:
    """Return a random seed below 2⁵³, which JSON readers in any language keep exactly."""
    return int(np.random.default_rng().integers(2**53))
