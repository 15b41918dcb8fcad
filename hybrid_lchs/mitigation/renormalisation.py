"""Dividing the tests' means by the signal of their echoes. See "Echoes" in docs/method.md."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import masks, weight, wires_of
from hybrid_lchs.circuits.ancilla_free import AncillaFreeTests
from hybrid_lchs.circuits.hadamard import Key
from hybrid_lchs.circuits.twirled import Role, TwirledTests, Variant
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.execution.tally import Outcome
from hybrid_lchs.mitigation.echo import Family, family_of
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.intervals import Sampled, summarise

# The allowance's shares of the gates' correction, of the lost signal, and of the difference
# between the two echoes. "The allowance" in docs/method.md says how they were fitted.
# Without an ancilla a string on many wires is measured, which the echo mimics far better.
_SHARES_WITHOUT_ANCILLA, _SHARES = (0.2, 0.015, 0.03), (0.25, 0.04, 0.1)
# A signal is used only if it is this many standard errors above zero, and above the second number.
_RESOLVED, _FAINTEST = 4.0, 0.02


class _Counts(NamedTuple):
    """One circuit's outcomes without their flips, their frequencies, and its shots."""

    key: Key
    outcomes: Array
    frequencies: Array
    shots: int

    def parities(self, words: Array) -> Array:
        """Return each word's value in each outcome, as [word, outcome]."""
        return np.asarray(1 - 2 * (weight(words[:, None] & self.outcomes) % 2))


_Pairs = Sequence[Sequence[_Counts]]


class _Mean(NamedTuple):
    """A mean over pairs of circuits, with its mean square.

    Attributes:
        of_shots: the variance that the shots give to the mean.
        excess: the pairs' squared deviations, less what their shots explain.
    """

    value: float
    square: float
    of_shots: float
    excess: float


class _Echoes:
    """The signal of each word of a family of circuits, from that family's echoes.

    Attributes:
        signal, readout: the share of each word that survives the echo, and the readout alone.
        is_known: whether the signal can be told from zero.
    """

    def __init__(self, tests: TwirledTests, roles: Mapping[Role, _Pairs]) -> None:
        self._tests, self._roles, self.pairs = tests, roles, roles[Role.ECHO]
        key = self.pairs[0][0].key
        self.words = tests.words(key).masks
        self.signal = _word_means(self.pairs, self.words)
        shots = sum(each.shots for pair in self.pairs for each in pair)
        stderr = np.sqrt(np.maximum(1 - self.signal**2, 0) / (shots or math.inf))
        self.is_known = self.signal > np.maximum(_RESOLVED * stderr, _FAINTEST)
        # An echo has the second half's CNOTs twice.
        self._cnots = np.mean(
            [2 * math.ceil(_cnots(tests, pair[0].key) / 2) for pair in self.pairs]
        )

    @cached_property
    def readout(self) -> Array:
        pairs = self._roles[Role.READOUT]
        own, every = (
            self._tests.test_wires(pairs[0][0].key),
            self._tests.measured_wires(pairs[0][0].key),
        )
        on_all = [
            sum(1 << len(every) - 1 - own[n] for n in wires_of(word, len(own)))
            for word in self.words.tolist()
        ]
        return np.clip(_word_means(pairs, masks(on_all, len(every))), self.signal, 1)

    @cached_property
    def of_gates(self) -> Array:
        """The share of each word that survives the gates, or 1 where that is not known."""
        return np.where(self.is_known, self.signal, 1) / np.where(self.is_known, self.readout, 1)

    @cached_property
    def at_start(self) -> float:
        """The share of a word on random wires that survives the gates of the first half."""
        survivals = [_survival(self._roles[role]) for role in (Role.START_ECHO, Role.READOUT)]
        wires = len(self._tests.measured_wires(self._roles[Role.READOUT][0][0].key))
        # The chance of no error is the mean signal of all words, and the identity's is 1.
        echoed, read = (max(each - 0.5**wires, 0) for each in survivals)
        return min(echoed / read, 1.0) if read else 0.0

    def power(self, key: Key) -> float:
        """Return the power of the echo's signal that a circuit keeps: the ratio of their CNOTs."""
        return float(_cnots(self._tests, key) / self._cnots) if self._cnots else 1.0

    def gains(self, key: Key) -> Array:
        """Return the factor that restores each word of a circuit."""
        signal = np.where(self.is_known, self.readout, 1) * self.of_gates ** self.power(key)
        return np.asarray(1 / np.maximum(signal, _FAINTEST))


class Renormalisation:
    """The outcomes of a mitigated run, from which any mean of the measured operators follows."""

    def __init__(self, tests: TwirledTests, draws: Draws, outcomes: Mapping[Key, Outcome]) -> None:
        self._tests, self._keys = tests, [Key(*row) for row in draws.labels.tolist()]
        of_terms: dict[Key, dict[int, list[_Counts]]] = defaultdict(lambda: defaultdict(list))
        of_families: dict[Family, dict[Role, dict[int, list[_Counts]]]] = {}
        for key, outcome in outcomes.items():
            role, _, twirl = Variant.of(key)
            if role == Role.TEST:
                pairs = of_terms[key._replace(variant=0)]
            else:
                roles = of_families.setdefault(family_of(tests, key), {})
                pairs = roles.setdefault(role, defaultdict(list))
            pairs[twirl].append(_counts(tests, key, outcome))
        self._terms = [list(of_terms[key].values()) for key in self._keys]
        self._families = [family_of(tests, key) for key in self._keys]
        self._echoes = {
            family: _Echoes(tests, {role: list(pairs.values()) for role, pairs in roles.items()})
            for family, roles in of_families.items()
        }
        shots = [sum(each.shots for pair in pairs for each in pair) for pairs in self._terms]
        self._draws = replace(draws, shots=np.array(shots, dtype=np.int64))

    def signal(self, index: int) -> float:
        """Return the share of a measured operator that survives the least noise, on average."""
        total = survived = 0.0
        for key, family, size in zip(
            self._keys, self._families, np.abs(self._draws.weights), strict=True
        ):
            sizes = size * np.abs(self._tests.words(key).coefficients[index])
            if key.fold == min(each[1] for each in self._echoes):
                total, survived = (
                    total + sizes.sum(),
                    survived + sizes @ self._echoes[family].signal,
                )
        return float(survived / total) if total else 1.0

    def means(self, mixture: Array, is_corrected: bool = True) -> Array:
        """Return each term's mean of Σ mixture × the measured operators."""
        return np.array([each.value for each in self._means(mixture, is_corrected)])

    def summary(self, mixture: Array, confidence: float) -> Sampled:
        """Return the corrected mean of Σ mixture × the measured operators, with all its errors."""
        draws, found = self._draws, self._means(mixture, is_corrected=True)
        means, squares, _, excess = np.array(found).T
        largest = max(
            np.abs(mixture @ self._tests.words(key).coefficients) @ self._echoes[family].gains(key)
            for key, family in zip(self._keys, self._families, strict=True)
        )
        pairs = np.array(list(map(len, self._terms)))
        of_one_twirl = _of_one_twirl(excess.sum(), int((pairs - 1).sum()))
        variance, allowance = of_one_twirl * float(draws.weights**2 @ (1 / pairs)), 0.0
        for family in self._echoes:
            of_echo, of_family = self._errors(family, mixture)
            variance, allowance = variance + of_echo, allowance + of_family
        sampled = summarise(draws, means, squares, float(largest), confidence)
        return replace(sampled.widened(math.sqrt(variance), confidence), allowance=allowance)

    def _means(self, mixture: Array, is_corrected: bool) -> list[_Mean]:
        found = []
        for key, family, pairs in zip(self._keys, self._families, self._terms, strict=True):
            echoes = self._echoes[family]
            gains = echoes.gains(key) if is_corrected else 1.0
            found.append(_mean(pairs, echoes.words, partial(self._coefficients, mixture, gains)))
        return found

    def _coefficients(self, mixture: Array, gains: Array | float, key: Key) -> Array:
        return np.asarray(mixture @ self._tests.words(key).coefficients * gains)

    def _errors(self, family: Family, mixture: Array) -> tuple[float, float]:
        """Return the variance that a family's echo adds, and the allowance for what it leaves."""
        echoes = self._echoes[family]
        corrected, slopes, sizes, lost = np.zeros((4, len(echoes.words)))
        for place in (n for n, each in enumerate(self._families) if each == family):
            key, own = self._keys[place], self._draws.weights[place]
            pairs, power = self._terms[place], echoes.power(key)
            means = [
                [
                    self._coefficients(mixture, 1.0, c.key)
                    * (c.parities(echoes.words) @ c.frequencies)
                    for c in pair
                ]
                for pair in pairs
            ]
            part = (
                own * echoes.gains(key) * np.mean([np.mean(pair, axis=0) for pair in means], axis=0)
            )
            corrected += part * (1 - echoes.of_gates**power)
            slopes += part * power * echoes.is_known / np.maximum(echoes.signal, _FAINTEST)
            sizes += abs(own) * np.abs(self._coefficients(mixture, 1.0, key))
            lost += np.abs(part) * ~echoes.is_known
        of_echo = _mean(echoes.pairs, echoes.words, lambda _: slopes)
        count = len(echoes.pairs)
        variance = of_echo.of_shots + _of_one_twirl(of_echo.excess, count - 1) / count
        is_free = isinstance(self._tests, AncillaFreeTests)
        of_correction, of_loss, of_mismatch = _SHARES_WITHOUT_ANCILLA if is_free else _SHARES
        doubts = of_loss * (1 - echoes.of_gates) + of_mismatch * np.abs(
            echoes.of_gates - echoes.at_start
        )
        # The identity is never damped. A word without a signal could have any value in its range.
        is_damped = echoes.is_known & (echoes.words != 0)
        allowance = of_correction * abs(corrected.sum()) + np.linalg.norm(
            sizes * doubts * is_damped
        )
        return variance, float(allowance + (sizes * ~echoes.is_known + lost).sum())


def _of_one_twirl(excess: float, freedom: int) -> float:
    """Return the variance between pairs, from their excess scatter and its degrees of `freedom`.

    Dividing by two less gives the variance of Student's t, which allows for the estimate's own
    error. There are under three degrees only if circuits have a shot or two, whose noise dominates.
    """
    return max(excess, 0) / max(freedom - 2, 1)


def _counts(tests: TwirledTests, key: Key, outcome: Outcome) -> _Counts:
    outcomes = np.concatenate([part.outcomes for part in outcome.histograms])
    amounts = np.concatenate([part.amounts for part in outcome.histograms])
    return _Counts(key, tests.unflipped(key, outcomes), amounts / amounts.sum(), outcome.shots)


def _cnots(tests: TwirledTests, key: Key) -> int:
    return tests.skeleton(key).counts[0]


def _word_means(pairs: _Pairs, words: Array) -> Array:
    circuits = [each for pair in pairs for each in pair]
    return np.asarray(np.mean([c.parities(words) @ c.frequencies for c in circuits], axis=0))


def _survival(pairs: _Pairs) -> float:
    """Return how often echoes gave their ideal outcome."""
    return float(np.mean([c.frequencies[c.outcomes == 0].sum() for pair in pairs for c in pair]))


def _mean(pairs: _Pairs, words: Array, coefficients: Callable[[Key], Array]) -> _Mean:
    """Return the mean of Σ coefficients × words, in which every circuit of a pair counts alike."""
    table = []
    for pair in pairs:
        moments = []
        for each in pair:
            values = coefficients(each.key) @ each.parities(words)
            mean, square = np.array([values, values**2]) @ each.frequencies
            moments.append(
                [
                    mean,
                    square,
                    max(square - mean**2, 0) / (each.shots - 1 if each.shots > 1 else math.inf),
                ]
            )
        table.append(np.mean(moments, axis=0) / [1, 1, len(pair)])
    means, squares, variances = np.array(table).T
    excess = np.sum((means - means.mean()) ** 2) - (1 - 1 / len(pairs)) * variances.sum()
    return _Mean(means.mean(), squares.mean(), variances.sum() / len(pairs) ** 2, float(excess))
