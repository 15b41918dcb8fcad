"""The counts of twirled pairs of circuits, and the statistics of Pauli words in them."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.paulis import masks, weight
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.experiment.outcomes import Outcome

# The values of so many pairs of a word and an outcome are in memory at once.
_TABLE_ENTRIES = 2**22

T = TypeVar("T")


class Counts(NamedTuple):
    """One circuit's outcomes without their flips, their frequencies, its shots and its sign."""

    key: Key
    outcomes: Array
    frequencies: Array
    shots: int
    sign: float

    @classmethod
    def of(cls, circuits: Circuits, key: Key, outcome: Outcome) -> Self:
        outcomes = np.concatenate([part.outcomes for part in outcome.histograms])
        amounts = np.concatenate([part.amounts for part in outcome.histograms])
        decoder = circuits.decoder(key)
        unflipped = masks(outcomes, len(decoder.wires)) ^ decoder.flips
        return cls(key, unflipped, amounts / amounts.sum(), outcome.shots, decoder.sign)

    def word_means(self, words: Array) -> Array:
        return np.asarray(_parities(words, self.outcomes) @ self.frequencies)


Pairs = Sequence[Sequence[Counts]]


class GroupMeans(NamedTuple):
    """The mean and the mean square of a shot, for each group of twirled pairs.

    Attributes:
        of_shots: the variance that the shots give to the mean.
        excess: the pairs' squared deviations, less what their shots explain.
    """

    values: Array
    squares: Array
    of_shots: Array
    excess: Array


class Shots:
    """The shots of `groups` of twirled pairs. Both circuits of a pair have the same weight.

    `moments` are those of `Circuits.moments`, as [circuit, moment, measured operator].
    """

    def __init__(self, groups: Sequence[Pairs], moments: Array) -> None:
        pairs = flat(groups)
        self._moments, self.pairs = moments, np.array(list(map(len, groups)))
        self._sizes = np.array(list(map(len, pairs)))
        self._freedom = np.array([c.shots - 1 if c.shots > 1 else math.inf for c in flat(pairs)])

    def means(self, index: int, ratio: float) -> GroupMeans:
        """Return the statistics of measured operator `index` less `ratio` times the last."""
        own, last = self._moments[..., index].T, self._moments[..., -1].T
        means, squares = own[0] - ratio * last[0], own[1] - 2 * ratio * own[2] + ratio**2 * last[1]
        variances = np.maximum(squares - means**2, 0) / self._freedom
        means, squares, variances = averaged([means, squares, variances], self._sizes)
        values, squares, variances = averaged([means, squares, variances / self._sizes], self.pairs)
        (scatter,) = averaged([(means - np.repeat(values, self.pairs)) ** 2], self.pairs)
        excess = self.pairs * scatter - (self.pairs - 1) * variances
        return GroupMeans(values, squares, variances / self.pairs, excess)

    def variance(self, index: int, ratio: float) -> float:
        """Return the variance of the first group's mean, from its shots and its twirls."""
        found, count = self.means(index, ratio), int(self.pairs[0])
        return float(found.of_shots[0] + twirl_variance(found.excess[0], count - 1) / count)


def twirl_variance(excess: float, freedom: int) -> float:
    """Return the variance between pairs, from their excess scatter and its degrees of `freedom`.

    Dividing by two less gives the variance of Student's t, which allows for the estimate's own
    error. There are under three degrees only if circuits have a shot or two, whose noise dominates.
    """
    return max(excess, 0) / max(freedom - 2, 1)


def moments_of(counts: Sequence[Counts], words: Array, coefficients: Array) -> Array:
    """Return the means of x, x² and xy in each circuit, as [circuit, moment, measured operator].

    Here x is Σ coefficients × words for an operator, and y the same for the last. Circuits share
    most of their outcomes, so each distinct one is evaluated once.
    """
    outcomes, places = np.unique(np.concatenate([c.outcomes for c in counts]), return_inverse=True)
    rows = np.repeat(np.arange(len(counts)), [len(each.outcomes) for each in counts])
    frequencies = sp.csc_array((np.concatenate([c.frequencies for c in counts]), (rows, places)))
    moments = np.zeros((3, len(counts), len(coefficients)))
    stride = max(_TABLE_ENTRIES // max(coefficients.shape), 1)
    for part in (slice(first, first + stride) for first in range(0, len(outcomes), stride)):
        values = _parities(words, outcomes[part]).T @ coefficients.T
        moments += [frequencies[:, part] @ x for x in (values, values**2, values * values[:, -1:])]
    return moments.transpose(1, 0, 2)


def averaged(rows: Any, sizes: Any) -> Array:
    """Average each row over consecutive stretches of these sizes."""
    return np.asarray(np.add.reduceat(rows, np.cumsum(sizes) - sizes, axis=-1) / sizes)


def flat(lists: Iterable[Sequence[T]]) -> list[T]:
    return list(chain.from_iterable(lists))


def _parities(words: Array, outcomes: Array) -> Array:
    """Return each word's value in each outcome, as [word, outcome]."""
    return np.asarray(1.0 - 2 * (weight(words[:, None] & outcomes) & 1))
