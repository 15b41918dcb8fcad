"""Dividing the tests' means by the signal of their echoes. See "Echoes" in docs/method.md."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import ClassVar

import numpy as np

from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.circuits.twirled import Role, Variant
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.experiment.estimator import Corrections, Estimator, Measured
from hybrid_lchs.experiment.outcomes import Outcome
from hybrid_lchs.experiment.weights import keys_of
from hybrid_lchs.mitigation.pairs import (
    Counts,
    Pairs,
    Shots,
    averaged,
    flat,
    moments_of,
    twirl_variance,
)
from hybrid_lchs.mitigation.references import Family, References, family_of
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.intervals import Sampled, summarise

# A factor on the values enters their mean once, and the two second moments twice.
_SIGN_POWERS = np.array([[1], [2], [2]])


@dataclass(frozen=True)
class EchoDivision(Estimator):
    """The estimator that divides each word's mean by its signal.

    Attributes:
        shares: the allowance's shares of the gates' correction, of the lost signal, and of the
            spread of that loss. "The allowance" in docs/method.md says how they were fitted.
    """

    shares: Sequence[float] = (0.36, 0.02, 0.31)

    name = "whole echo"
    corrects_gates = True
    references: ClassVar[type[References]] = References

    @property
    def allows_for_noise(self) -> bool:
        return True

    def planned_range(self, circuits: Circuits) -> Array:
        # The echo's error adds a quarter to the variance, unless the answer is near its extreme.
        return np.asarray(super().planned_range(circuits) * 1.25**0.5)

    def measure(
        self, circuits: Circuits, draws: Draws, outcomes: Mapping[Key, Outcome], confidence: float
    ) -> Measured:
        if not outcomes:
            nothing = super().measure(circuits, draws, outcomes, confidence)
            return nothing._replace(corrections=Corrections(lambda index: 0.0))
        found = _Renormalised(circuits, draws, outcomes, self)
        signal = found.signals(lambda references: references.signal).item
        done = Corrections(lambda index: float(draws.weights @ found.raw(index)), None, signal)
        return Measured(partial(found.summary, confidence), found.raw, found.corrected, done)


def least_signal(circuits: Circuits, draws: Draws, outcomes: Mapping[Key, Outcome]) -> float:
    """Return the least share of any answer's operator that survived the half echoes."""
    if not outcomes:
        return 1.0
    found = _Renormalised(circuits, draws, outcomes, EchoDivision())
    return float(found.signals(lambda references: references.means(Role.HALF_ECHO))[:-1].min())


class _Family:
    """The tests that share their `references`: each term's key, weight and pairs of circuits.

    All that does not depend on the measured operator is found once, since a profile has a thousand.
    """

    def __init__(
        self,
        circuits: Circuits,
        references: References,
        keys: Sequence[Key],
        weights: Array,
        terms: Sequence[Pairs],
        shares: Sequence[float],
    ) -> None:
        self._references, self._weights = references, weights
        powers = np.array(list(map(references.power, keys)))
        self._gains = np.array(list(map(references.gains, powers)))
        self.largest_gain = float(self._gains.max())
        self._signs = np.abs([circuits.decoder(key).sign for key in keys])
        counts = [flat(pairs) for pairs in terms]
        signs = np.array([each.sign for each in flat(counts)])
        of_circuits = np.repeat(powers, list(map(len, counts)))
        moments = np.empty((len(signs), 3, len(references.coefficients)))
        for power in np.unique(powers):
            chosen = list(compress(flat(counts), of_circuits == power))
            table = references.coefficients * references.gains(power)
            moments[of_circuits == power] = moments_of(chosen, references.words, table)
        self.corrected = Shots(terms, moments * signs[:, None, None] ** _SIGN_POWERS)

        # Each word's mean in each term, and what it adds to the answer after the correction.
        words = signs[:, None] * [each.word_means(references.words) for each in flat(counts)]
        sizes = [len(pair) for pairs in terms for pair in pairs]
        self._words = averaged(averaged(words.T, sizes), self.corrected.pairs).T
        parts = weights[:, None] * self._gains * self._words
        correction = (parts * (1 - references.of_echo ** powers[:, None])).sum(axis=0)
        self._of_correction = shares[0] * references.lopsidedness * correction
        self._doubts = references.doubts(*shares[1:])
        self._lost = np.abs(parts).sum(axis=0) * ~references.is_known
        self._of_references = list(references.errors(powers, parts))

    def raw(self, index: int) -> Array:
        """Return each term's mean of a measured operator, without the correction."""
        return np.asarray(self._words @ self._references.coefficients[index])

    def errors(self, index: int, ratio: float) -> tuple[float, ...]:
        """Return a shot's largest value, the variance from the references, and the allowance."""
        references = self._references
        coefficients = references.coefficients[index] - ratio * references.coefficients[-1]
        largest = (self._signs * (self._gains @ np.abs(coefficients))).max()
        variance = sum(each.variance(index, ratio) for each in self._of_references)

        sizes = np.abs(self._weights) @ self._signs * np.abs(coefficients)
        # The identity is never damped. A word without a signal could have any value in its range.
        is_damped = references.is_known & (references.words != 0)
        allowance = abs(self._of_correction @ coefficients)
        allowance += np.linalg.norm(sizes * self._doubts * is_damped)
        allowance += sizes @ ~references.is_known + self._lost @ np.abs(coefficients)
        return float(largest), float(variance), float(allowance)


class _Renormalised:
    """The outcomes of a mitigated run, from which any mean of the measured operators follows."""

    def __init__(
        self,
        circuits: Circuits,
        draws: Draws,
        outcomes: Mapping[Key, Outcome],
        estimator: EchoDivision,
    ) -> None:
        self._circuits, self._keys, self._shares = circuits, keys_of(draws), estimator.shares
        of_terms: dict[Key, dict[int, list[Counts]]] = defaultdict(lambda: defaultdict(list))
        of_families: dict[Family, dict[Role, dict[int, list[Counts]]]] = {}
        for key, outcome in outcomes.items():
            role, _, twirl = Variant.of(key)
            if role == Role.TEST:
                pairs = of_terms[key.term]
            else:
                roles = of_families.setdefault(family_of(circuits, key), {})
                pairs = roles.setdefault(role, defaultdict(list))
            pairs[twirl].append(Counts.of(circuits, key, outcome))
        self._terms = [list(of_terms[key].values()) for key in self._keys]
        self._references = {
            family: estimator.references(circuits, {r: [*own.values()] for r, own in roles.items()})
            for family, roles in of_families.items()
        }
        # The places of each family's terms among the draws.
        self._places: dict[Family, list[int]] = defaultdict(list)
        for place, key in enumerate(self._keys):
            self._places[family_of(circuits, key)].append(place)
        shots = [sum(each.shots for pair in pairs for each in pair) for pairs in self._terms]
        self._draws = replace(draws, shots=np.array(shots, dtype=np.int64))

    def signals(self, of_words: Callable[[References], Array]) -> Array:
        """Return the share of each measured operator that survives the least noise, on average.

        `of_words` gives that share for each word of a family.
        """
        least, sums = min(fold for _, fold, *_ in self._references), []
        for family, places in self._places.items():
            if family[1] == least:
                references = self._references[family]
                signs = [self._circuits.decoder(self._keys[place]).sign for place in places]
                weight = np.abs(self._draws.weights[places] * signs).sum()
                sizes = weight * np.abs(references.coefficients)
                sums.append([sizes.sum(axis=1), sizes @ of_words(references)])
        total, survived = np.sum(sums, axis=0)
        return np.asarray(np.divide(survived, total, out=np.ones(len(total)), where=total > 0))

    def raw(self, index: int) -> Array:
        """Return each term's mean of a measured operator, without the correction."""
        return self._by_term([each.raw(index) for each in self._families])

    def corrected(self, index: int) -> Array:
        """Return each term's mean of a measured operator."""
        return self._by_term([each.corrected.means(index, 0.0).values for each in self._families])

    def summary(self, confidence: float, index: int, ratio: float) -> Sampled:
        """Return the corrected statistics of operator `index` less `ratio` times the last."""
        draws, families = self._draws, self._families
        found = [np.array(each.corrected.means(index, ratio)) for each in families]
        means, squares, _, excess = self._by_term(found)
        errors = [each.errors(index, ratio) for each in families]
        largest, of_references, allowances = np.transpose(errors)
        pairs = np.array(list(map(len, self._terms)))
        between_pairs = twirl_variance(excess.sum(), int((pairs - 1).sum()))
        variance = between_pairs * float(draws.weights**2 @ (1 / pairs)) + of_references.sum()
        # A basis that no draw fell on could have given its values too.
        undrawn = [np.abs(each[index] - ratio * each[-1]).sum() for each in self._undrawn]
        sampled = summarise(draws, means, squares, float(max([*largest, *undrawn])), confidence)
        widened = sampled.widened(math.sqrt(variance), confidence)
        return replace(widened, allowance=float(allowances.sum()))

    @cached_property
    def _undrawn(self) -> list[Array]:
        """The coefficients of the words in each basis that has no test, times the largest gain."""
        drawn, measurement = {key.basis for key in self._keys}, self._circuits.measurement
        gain = max(each.largest_gain for each in self._families)
        words = map(measurement.words, set(range(len(measurement.bases))) - drawn)
        return [gain * np.column_stack([each.coefficients, constant]) for each, constant in words]

    @cached_property
    def _families(self) -> list[_Family]:
        """Each family's tests. They are built on demand, since a probe has only half echoes."""
        return [
            _Family(
                self._circuits,
                self._references[family],
                [self._keys[place] for place in places],
                self._draws.weights[places],
                [self._terms[place] for place in places],
                self._shares,
            )
            for family, places in self._places.items()
        ]

    def _by_term(self, by_family: Sequence[Array]) -> Array:
        """Join the families' arrays, whose last axis is their terms, in the order of the draws."""
        order = np.argsort(flat(self._places.values()))
        return np.concatenate(by_family, axis=-1)[..., order]
