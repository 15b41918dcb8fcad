"""A short summary of many numbers, from which their distance to other numbers can be bounded.

A stored run must refuse another problem, and yet accept its own after another machine's rounding. A
hash cannot do both, so the run keeps a *sketch* of each input, from which the size of a change can
be bounded.

The inputs are the coefficients of ∫A and of O, and the entries of u₀, v and ∫b(s)ds. A sketch keeps
the 16 largest numbers exactly. Of the n others it keeps 8 *projections*: sums with fixed
pseudo-random weights that are uniform in [−1, 1].

A large change is unlikely to hide from all 8. Let d be the vector of changes in those n numbers. By
Ball's theorem on sections of a cube, a projection of d has a probability density of at most
1/(√2‖d‖₂). So all 8 are below ‖d‖₂/16 with a chance of at most (√2/16)⁸ < 4·10⁻⁹. Otherwise ‖d‖₁ ≤
16√n × the largest projection.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.common.arrays import EPSILON, Array

_KEPT_EXACTLY = 16
PROJECTIONS = 8
# All eight projections are below 1/16 of a difference's 2-norm with a chance under 4e-9.
_SAFETY = 16
_LAST_DIGITS = 8 * EPSILON
# The largest prime below 2⁶³. Masks of thousands of bits have distinct remainders.
_PRIME = 2**63 - 25


class Distance(NamedTuple):
    """A bound on the 1-norm of a difference, and how much of that rounding does not explain."""

    total: float
    unexplained: float


def places_of(*labels: Array) -> Array:
    """One scrambled integer for each position in these arrays, below 2⁵³ so that JSON keeps it."""
    places = np.zeros(np.broadcast(*labels).shape, dtype=np.uint64)
    for label in labels:
        reduced = label % _PRIME if label.dtype == object else label
        places = _scrambled(places + reduced.astype(np.uint64))
    return places >> np.uint64(11)


def random_weights(places: Array, projection: int) -> Array:
    """Weights that are uniform in [−1, 1], and fixed by the place in every release."""
    return _scrambled(places * np.uint64(PROJECTIONS) + np.uint64(projection)) / 2.0**63 - 1


def sketch(places: Array, values: Array) -> dict[str, Any]:
    """The largest values with their places, and random projections of any others, as JSON."""
    is_kept = np.zeros(len(values), dtype=bool)
    is_kept[np.argsort(-np.abs(values), kind="stable")[:_KEPT_EXACTLY]] = True
    is_kept &= values != 0
    found = {"places": places[is_kept].tolist(), "values": _as_pairs(values[is_kept])}
    if others := int(np.count_nonzero(values[~is_kept])):
        found["others"] = others
        found["projections"] = _as_pairs(_projections(places[~is_kept], values[~is_kept]))
    return found


def distance(stored: Mapping[str, Any], places: Array, values: Array, noise: float) -> Distance:
    """How far `values` are from those that gave a `stored` sketch.

    Rounding explains each value's own last digits, and a further `noise` in the 1-norm.
    """
    kept, then = np.array(stored["places"], dtype=np.uint64), _from_pairs(stored["values"])
    is_other = ~np.isin(places, kept)
    now = (kept[:, None] == places[~is_other]) @ values[~is_other]
    gaps = np.abs(now - then)
    unexplained = max(float(gaps.sum(where=gaps > _LAST_DIGITS * np.abs(then))) - noise, 0)
    others = values[is_other]
    if "others" not in stored:
        of_others = float(np.abs(others).sum())
    else:
        moves = _projections(places[is_other], others) - _from_pairs(stored["projections"])
        count = stored["others"] + np.count_nonzero(others)
        of_others = _SAFETY * math.sqrt(count) * float(np.abs(moves).max())
        noise = _SAFETY * (noise + _LAST_DIGITS * float(np.abs(others).sum()))
    return Distance(float(gaps.sum()) + of_others, unexplained + max(of_others - noise, 0))


def _projections(places: Array, values: Array) -> Array:
    # Unlike a product by BLAS, this sum does not depend on the number of threads.
    return np.array([(random_weights(places, n) * values).sum() for n in range(PROJECTIONS)])


def _scrambled(numbers: Array) -> Array:
    """One step of the SplitMix64 generator from each number."""
    numbers = numbers + np.uint64(0x9E3779B97F4A7C15)
    numbers = (numbers ^ (numbers >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    numbers = (numbers ^ (numbers >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return numbers ^ (numbers >> np.uint64(31))


def _as_pairs(values: Array) -> list[list[float]]:
    return [[value.real, value.imag] for value in values.astype(complex).tolist()]


def _from_pairs(pairs: list[list[float]]) -> Array:
    return np.array([complex(*pair) for pair in pairs])
