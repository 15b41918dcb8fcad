"""Dividing the tests' means by the signal of their echoes. See "Echoes" in docs/method.md."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, compress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.paulis import masks, weight, wires_of
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.circuits.twirled import Role, Variant
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.experiment.estimator import Corrections, Estimator, Measured
from hybrid_lchs.experiment.outcomes import Outcome
from hybrid_lchs.experiment.weights import keys_of
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.intervals import Sampled, summarise

# The allowance's shares of the gates' correction, of the lost signal, and of the difference
# between the two echoes. "The allowance" in docs/method.md says how they were fitted.
# Without an ancilla a string on many wires is measured, which the echo mimics far better.
_SHARES_WITHOUT_ANCILLA, _SHARES = (0.2, 0.015, 0.03), (0.25, 0.04, 0.1)
# A signal is used only if it is `_RESOLVED` standard errors above zero, and above `_FAINTEST`.
_RESOLVED, _FAINTEST = 4.0, 0.02
# A factor on the values enters their mean once, and the two second moments twice.
_SIGN_POWERS = np.array([[1], [2], [2]])
# The values of so many pairs of a word and an outcome are in memory at once.
_TABLE_ENTRIES = 2**22

T = TypeVar("T")
Family = tuple[int, ...]


@dataclass(frozen=True)
class EchoDivision(Estimator):
    """The estimator that divides each word's mean by its signal, with the allowance's `shares`."""

    shares: Sequence[float]

    name = "echo"
    corrects_gates = True

    @classmethod
    def of(cls, circuits: Circuits) -> "EchoDivision":
        return cls(_SHARES_WITHOUT_ANCILLA if circuits.measures_strings else _SHARES)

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
        found = _Renormalised(circuits, draws, outcomes, self.shares)
        done = Corrections(
            lambda index: float(draws.weights @ found.raw(index)), None, found.signal
        )
        return Measured(partial(found.summary, confidence), found.raw, found.corrected, done)


def least_signal(circuits: Circuits, draws: Draws, outcomes: Mapping[Key, Outcome]) -> float:
    """Return the least share of any answer's operator that survived the echoes in `outcomes`."""
    if not outcomes:
        return 1.0
    echoes = _Renormalised(circuits, draws, outcomes, _SHARES)
    return min(map(echoes.signal, range(len(circuits.measurement.largest_values) - 1)))


def family_of(circuits: Circuits, key: Key) -> Family:
    """Return a circuit's family: its basis, noise factor, step factor and number of read wires.

    The circuits of one family share their echoes.
    """
    return key.basis, key.fold, key.step_factor, len(circuits.measured_wires(key.term))


class _Counts(NamedTuple):
    """One circuit's outcomes without their flips, their frequencies, its shots and its sign."""

    key: Key
    outcomes: Array
    frequencies: Array
    shots: int
    sign: float

    def word_means(self, words: Array) -> Array:
        return np.asarray(_parities(words, self.outcomes) @ self.frequencies)


_Pairs = Sequence[Sequence[_Counts]]


class _GroupMeans(NamedTuple):
    """The mean and the mean square of a shot, for each group of twirled pairs.

    Attributes:
        of_shots: the variance that the shots give to the mean.
        excess: the pairs' squared deviations, less what their shots explain.
    """

    values: Array
    squares: Array
    of_shots: Array
    excess: Array


class _Shots:
    """The shots of `groups` of twirled pairs. Both circuits of a pair have the same weight.

    `moments` are those of `Circuits.moments`, as [circuit, moment, measured operator].
    """

    def __init__(self, groups: Sequence[_Pairs], moments: Array) -> None:
        pairs = [pair for group in groups for pair in group]
        self._moments, self.pairs = moments, np.array(list(map(len, groups)))
        self._sizes = np.array(list(map(len, pairs)))
        self._freedom = np.array([c.shots - 1 if c.shots > 1 else math.inf for c in _flat(pairs)])

    def means(self, index: int, ratio: float) -> _GroupMeans:
        """Return the statistics of measured operator `index` less `ratio` times the last."""
        own, last = self._moments[..., index].T, self._moments[..., -1].T
        means, squares = own[0] - ratio * last[0], own[1] - 2 * ratio * own[2] + ratio**2 * last[1]
        variances = np.maximum(squares - means**2, 0) / self._freedom
        means, squares, variances = _averaged([means, squares, variances], self._sizes)
        values, squares, variances = _averaged(
            [means, squares, variances / self._sizes], self.pairs
        )
        (scatter,) = _averaged([(means - np.repeat(values, self.pairs)) ** 2], self.pairs)
        excess = self.pairs * scatter - (self.pairs - 1) * variances
        return _GroupMeans(values, squares, variances / self.pairs, excess)


class _Echoes:
    """The signal of each word of a family of circuits, from that family's echoes.

    Attributes:
        words, coefficients: a shot's value of each measured operator, as Σ coefficients × the
            parity of some wires. The words are masks, and the coefficients [operator, word].
        signal, readout: the share of each word that survives the echo, and the readout alone.
        is_known: whether the signal can be told from zero.
    """

    def __init__(self, circuits: Circuits, roles: Mapping[Role, _Pairs]) -> None:
        self._circuits, self._roles, self.pairs = circuits, roles, roles[Role.ECHO]
        key = self.pairs[0][0].key
        self.words, self.coefficients = _words(circuits, key.term)
        self.signal = _word_means(self.pairs, self.words)
        shots = sum(each.shots for pair in self.pairs for each in pair)
        stderr = np.sqrt(np.maximum(1 - self.signal**2, 0) / (shots or math.inf))
        self.is_known = self.signal > np.maximum(_RESOLVED * stderr, _FAINTEST)
        # An echo has the second half's CNOTs twice.
        self._cnots = np.mean(
            [2 * math.ceil(circuits.cnots(pair[0].key.term) / 2) for pair in self.pairs]
        )

    @cached_property
    def readout(self) -> Array:
        pairs = self._roles[Role.READOUT]
        own, every = (
            self._circuits.measured_wires(pairs[0][0].key.term),
            self._circuits.measured_wires(pairs[0][0].key),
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
        wires = len(self._circuits.measured_wires(self._roles[Role.READOUT][0][0].key))
        # The chance of no error is the mean signal of all words, and the identity's is 1.
        echoed, read = (max(each - 0.5**wires, 0) for each in survivals)
        return min(echoed / read, 1.0) if read else 0.0

    def power(self, key: Key) -> float:
        """Return the power of the echo's signal that a circuit keeps: the ratio of their CNOTs."""
        return float(self._circuits.cnots(key) / self._cnots) if self._cnots else 1.0

    def gains(self, power: float) -> Array:
        """Return the factor that restores each word of a circuit that keeps this `power`."""
        signal = np.where(self.is_known, self.readout, 1) * self.of_gates**power
        return np.asarray(1 / np.maximum(signal, _FAINTEST))


class _Family:
    """The tests that share their `echoes`: each term's key, weight and pairs of circuits.

    All that does not depend on the measured operator is found once, since a profile has a thousand.
    """

    def __init__(
        self,
        circuits: Circuits,
        echoes: _Echoes,
        keys: Sequence[Key],
        weights: Array,
        terms: Sequence[_Pairs],
    ) -> None:
        self._echoes, self._weights = echoes, weights
        powers = np.array(list(map(echoes.power, keys)))
        self._gains = np.array(list(map(echoes.gains, powers)))
        self.largest_gain = float(self._gains.max())
        self._signs = np.abs([circuits.decoder(key).sign for key in keys])
        counts = [_flat(pairs) for pairs in terms]
        signs = np.array([each.sign for each in _flat(counts)])
        of_circuits = np.repeat(powers, list(map(len, counts)))
        moments = np.empty((len(signs), 3, len(echoes.coefficients)))
        for power in np.unique(powers):
            chosen = list(compress(_flat(counts), of_circuits == power))
            table = echoes.coefficients * echoes.gains(power)
            moments[of_circuits == power] = _moments(chosen, echoes.words, table)
        self.corrected = _Shots(terms, moments * signs[:, None, None] ** _SIGN_POWERS)

        # Each word's mean in each term, and what it adds to the answer after the correction.
        words = signs[:, None] * [each.word_means(echoes.words) for each in _flat(counts)]
        sizes = [len(pair) for pairs in terms for pair in pairs]
        self._words = _averaged(_averaged(words.T, sizes), self.corrected.pairs).T
        parts = weights[:, None] * self._gains * self._words
        self._correction = (parts * (1 - echoes.of_gates ** powers[:, None])).sum(axis=0)
        self._lost = np.abs(parts).sum(axis=0) * ~echoes.is_known
        slopes = powers @ parts * echoes.is_known / np.maximum(echoes.signal, _FAINTEST)
        moved = _moments(_flat(echoes.pairs), echoes.words, echoes.coefficients * slopes)
        self._of_echo = _Shots([echoes.pairs], moved)

    def raw(self, index: int) -> Array:
        """Return each term's mean of a measured operator, without the correction."""
        return np.asarray(self._words @ self._echoes.coefficients[index])

    def errors(self, index: int, ratio: float, shares: Sequence[float]) -> tuple[float, ...]:
        """Return a shot's largest value, the variance from the echo, and the allowance."""
        echoes, (of_correction, of_loss, of_mismatch) = self._echoes, shares
        coefficients = echoes.coefficients[index] - ratio * echoes.coefficients[-1]
        largest = (self._signs * (self._gains @ np.abs(coefficients))).max()

        of_echo, count = self._of_echo.means(index, ratio), len(echoes.pairs)
        variance = of_echo.of_shots[0] + _twirl_variance(of_echo.excess[0], count - 1) / count

        sizes = np.abs(self._weights) @ self._signs * np.abs(coefficients)
        mismatch = np.abs(echoes.of_gates - echoes.at_start)
        doubts = of_loss * (1 - echoes.of_gates) + of_mismatch * mismatch
        # The identity is never damped. A word without a signal could have any value in its range.
        is_damped = echoes.is_known & (echoes.words != 0)
        allowance = of_correction * abs(self._correction @ coefficients)
        allowance += np.linalg.norm(sizes * doubts * is_damped)
        allowance += sizes @ ~echoes.is_known + self._lost @ np.abs(coefficients)
        return float(largest), float(variance), float(allowance)


class _Renormalised:
    """The outcomes of a mitigated run, from which any mean of the measured operators follows."""

    def __init__(
        self,
        circuits: Circuits,
        draws: Draws,
        outcomes: Mapping[Key, Outcome],
        shares: Sequence[float],
    ) -> None:
        self._circuits, self._keys, self._shares = circuits, keys_of(draws), shares
        of_terms: dict[Key, dict[int, list[_Counts]]] = defaultdict(lambda: defaultdict(list))
        of_families: dict[Family, dict[Role, dict[int, list[_Counts]]]] = {}
        for key, outcome in outcomes.items():
            role, _, twirl = Variant.of(key)
            if role == Role.TEST:
                pairs = of_terms[key.term]
            else:
                roles = of_families.setdefault(family_of(circuits, key), {})
                pairs = roles.setdefault(role, defaultdict(list))
            pairs[twirl].append(_counts(circuits, key, outcome))
        self._terms = [list(of_terms[key].values()) for key in self._keys]
        self._echoes = {
            family: _Echoes(circuits, {role: list(pairs.values()) for role, pairs in roles.items()})
            for family, roles in of_families.items()
        }
        # The places of each family's terms among the draws.
        self._places: dict[Family, list[int]] = defaultdict(list)
        for place, key in enumerate(self._keys):
            self._places[family_of(circuits, key)].append(place)
        shots = [sum(each.shots for pair in pairs for each in pair) for pairs in self._terms]
        self._draws = replace(draws, shots=np.array(shots, dtype=np.int64))

    def signal(self, index: int) -> float:
        """Return the share of a measured operator that survives the least noise, on average."""
        total, survived = self._signals[:, index]
        return float(survived / total) if total else 1.0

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
        errors = [each.errors(index, ratio, self._shares) for each in families]
        largest, of_echoes, allowances = np.transpose(errors)
        pairs = np.array(list(map(len, self._terms)))
        between_pairs = _twirl_variance(excess.sum(), int((pairs - 1).sum()))
        variance = between_pairs * float(draws.weights**2 @ (1 / pairs)) + of_echoes.sum()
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
    def _signals(self) -> Array:
        """Each measured operator's weight at the least noise factor, and how much survives."""
        least, sums = min(fold for _, fold, *_ in self._echoes), []
        for family, places in self._places.items():
            if family[1] == least:
                echoes, keys = self._echoes[family], [self._keys[place] for place in places]
                signs = [self._circuits.decoder(key).sign for key in keys]
                weight = np.abs(self._draws.weights[places] * signs).sum()
                sizes = weight * np.abs(echoes.coefficients)
                sums.append([sizes.sum(axis=1), (sizes * echoes.signal).sum(axis=1)])
        return np.asarray(np.sum(sums, axis=0))

    @cached_property
    def _families(self) -> list[_Family]:
        """Each family's tests. They are built on demand, since a probe has only echoes."""
        return [
            _Family(
                self._circuits,
                self._echoes[family],
                [self._keys[place] for place in places],
                self._draws.weights[places],
                [self._terms[place] for place in places],
            )
            for family, places in self._places.items()
        ]

    def _by_term(self, by_family: Sequence[Array]) -> Array:
        """Join the families' arrays, whose last axis is their terms, in the order of the draws."""
        order = np.argsort(_flat(self._places.values()))
        return np.concatenate(by_family, axis=-1)[..., order]


def _twirl_variance(excess: float, freedom: int) -> float:
    """Return the variance between pairs, from their excess scatter and its degrees of `freedom`.

    Dividing by two less gives the variance of Student's t, which allows for the estimate's own
    error. There are under three degrees only if circuits have a shot or two, whose noise dominates.
    """
    return max(excess, 0) / max(freedom - 2, 1)


def _counts(circuits: Circuits, key: Key, outcome: Outcome) -> _Counts:
    outcomes = np.concatenate([part.outcomes for part in outcome.histograms])
    amounts = np.concatenate([part.amounts for part in outcome.histograms])
    decoder = circuits.decoder(key)
    unflipped = masks(outcomes, len(decoder.wires)) ^ decoder.flips
    return _Counts(key, unflipped, amounts / amounts.sum(), outcome.shots, decoder.sign)


def _words(circuits: Circuits, term: Key) -> tuple[Array, Array]:
    """Return the Pauli words that a term's circuit measures, and their coefficients.

    Each word is a mask of wires, with any ancilla. The coefficients are an array [operator, word],
    and leave out the decoder's sign.
    """
    decoder, (diagonal, constant) = circuits.decoder(term), circuits.measurement.words(term.basis)
    z = masks(np.append(diagonal.z, 0), len(decoder.wires))
    table = np.column_stack([diagonal.coefficients, constant])
    return z << 1 | 1 if decoder.has_ancilla else z, table


def _word_means(pairs: _Pairs, words: Array) -> Array:
    return np.asarray(np.mean([each.word_means(words) for each in _flat(pairs)], axis=0))


def _survival(pairs: _Pairs) -> float:
    """Return how often echoes gave their ideal outcome."""
    return float(np.mean([c.frequencies[c.outcomes == 0].sum() for pair in pairs for c in pair]))


def _parities(words: Array, outcomes: Array) -> Array:
    """Return each word's value in each outcome, as [word, outcome]."""
    return np.asarray(1.0 - 2 * (weight(words[:, None] & outcomes) & 1))


def _moments(counts: Sequence[_Counts], words: Array, coefficients: Array) -> Array:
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


def _averaged(rows: Any, sizes: Any) -> Array:
    """Average each row over consecutive stretches of these sizes."""
    return np.asarray(np.add.reduceat(rows, np.cumsum(sizes) - sizes, axis=-1) / sizes)


def _flat(lists: Iterable[Sequence[T]]) -> list[T]:
    return list(chain.from_iterable(lists))
