"""Converts what a device returns to histograms, and histograms to the moments that we average."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_lchs.algebra.paulis import masks
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.experiment.outcomes import Disturbance, Histogram, Outcome

# A histogram is kept, so that other observables can be read from it later, if it has at most this
# many distinct outcomes. The first limit is for counts, and the second for exact probabilities.
_MOST_COUNTS, _MOST_CHANCES = 2**16, 2**12


def histogram(result: Any, width: int, shots: int) -> Histogram:
    """Return a device's counts, samples or (with no shots) probabilities as a histogram."""
    if isinstance(result, Mapping):
        if any(len(bits) != width for bits in result):
            raise RuntimeError(f"The device returned bit strings that are not {width} bits wide.")
        outcomes = masks([int(bits, 2) for bits in result], width)
        return Histogram(outcomes, np.array(list(result.values()), dtype=np.int64))
    if not shots:
        return Histogram(np.arange(2**width), np.asarray(result, dtype=float).reshape(2**width))
    samples = np.reshape(result, (-1, width)) @ (1 << np.arange(width - 1, -1, -1))
    if 2**width <= 4 * shots:
        return Histogram(np.arange(2**width), np.bincount(samples, minlength=2**width))
    return Histogram(*np.unique(samples, return_counts=True))


def sampled(probabilities: Array, shots: int, rng: np.random.Generator) -> Histogram:
    """Draw `shots` outcomes from exact probabilities. With 0 shots, return the probabilities."""
    if not shots:
        return Histogram(np.arange(len(probabilities)), probabilities)
    probabilities = np.maximum(probabilities, 0)
    counts = rng.multinomial(shots, probabilities / probabilities.sum())
    return Histogram(np.flatnonzero(counts), counts[counts > 0])


def of_survivors(chances: Array, readings: int, shots: int, rng: np.random.Generator) -> Histogram:
    """Draw outcomes, given the `chances` of each final bit string with all `readings` being 0.

    A simulator that follows only the survivors knows no more of the other shots. They all count
    as one outcome, in which the last reading alone is 1.
    """
    if not readings:
        return sampled(chances, shots, rng)
    found = sampled(np.append(chances, max(1 - chances.sum(), 0)), shots, rng)
    outcomes = [n << readings if n < len(chances) else 1 for n in found.outcomes.tolist()]
    return Histogram(masks(outcomes, len(chances).bit_length() - 1 + readings), found.amounts)


def is_usable(total: float, shots: int) -> bool:
    """Return whether a result's `total` is enough counts for a variance, or a probability of 1.

    `shots` is the number that was asked for, or 0 for exact probabilities.
    """
    return round(total) >= min(shots, 2) if shots else abs(total - 1) < 1e-3


def outcome(
    circuits: Circuits,
    key: Key,
    shots: int,
    parts: Sequence[Histogram],
    disturbance: Disturbance | None = None,
) -> Outcome:
    """Reduce one circuit's histograms to its shots and moments.

    The shots are those that the device returned, which may be more or fewer than were asked for.
    """
    outcomes = np.concatenate([part.outcomes for part in parts])
    amounts = np.concatenate([part.amounts for part in parts])
    total = amounts.sum()
    if not is_usable(total, shots):
        raise RuntimeError(
            f"The device's results for circuit {key} add up to {total}, in place of {shots or 1}. "
            "Check that the device returns counts, or probabilities if shots=None."
        )
    moments = circuits.moments(key, outcomes, amounts / total)
    kept = tuple(map(_without_zeros, parts))
    most = _MOST_COUNTS if shots else _MOST_CHANCES
    if not circuits.keeps_counts and sum(len(part.outcomes) for part in kept) > most:
        kept = ()
    return Outcome(round(total) if shots else 0, moments, kept, disturbance)


def _without_zeros(part: Histogram) -> Histogram:
    seen = part.amounts != 0
    return Histogram(part.outcomes[seen], part.amounts[seen], part.readers)
