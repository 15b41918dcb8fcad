"""`mitigate=True`: twirled pairs and echoes in place of the drawn terms, and their shots.

See "Echoes" in docs/method.md. `renormalisation.py` turns their outcomes into an answer.

Every term has one pair, and 20 more go to the terms by weight; under `max_circuits`, at least 4. An
echo has 6 pairs, or 4, and a readout 4, or 1. Shots that share a twirl are correlated, so the
scatter between pairs, less what their shots explain, is added to the variance. With ν degrees of
freedom it is raised by ν/(ν − 2), as for Student's t.

Shots grow as 1/signal². A plan assumes a signal of 0.7. `estimate`, `sweep` and `gradient` first
spend 2,000 shots on a half echo, and size the rest from it. That echo enters no value. They never
sample much more finely than the allowance would make useful, but they do give each family's echo
the shots to put an average word six standard errors above zero. At a signal of 0.2 that takes
110,000 shots a family, and at 0.1 it takes 1.7 million. The faintest of several words may keep only
signal³ of an echo, and gets such shots too as far as they are useful. If it stays unresolved, more
`shots` narrow the interval.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import ClassVar, NamedTuple

import numpy as np

from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.circuits.twirled import Role, Twirled, Variant
from hybrid_lchs.circuits.twirling import random_bits
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.experiment.experiment import Demands, Experiment, Schedule
from hybrid_lchs.experiment.outcomes import Outcome
from hybrid_lchs.experiment.weights import Listing, Runs, keys_of
from hybrid_lchs.mitigation.mitigation import Mitigation, Provisions
from hybrid_lchs.mitigation.references import RESOLVED, Family, family_of
from hybrid_lchs.mitigation.renormalisation import EchoDivision, least_signal
from hybrid_lchs.sampling.draws import apportion
from hybrid_lchs.sampling.intervals import quantile

# The signal for which shots are planned before an echo has measured it.
_USUAL_SIGNAL = 0.7
# With less signal, the shots would grow over a hundredfold, and the allowance swallow the answer.
_LEAST_SIGNAL = 0.1
# A circuit is worth running if it keeps about this much signal.
_USEFUL_SIGNAL = 0.3
# No allowance was under about this share of the range, times 1/signal − 1. Sampling more finely
# than a third of that would cost shots for nothing.
_LEAST_ALLOWANCE = 0.03
# A word whose echo stays unresolved adds its whole range, so it is worth so many times those shots.
_MORE_FOR_A_WORD = 4
# The shots of the first half echo, which measures the signal to about 0.02.
_FIRST_SHOTS = 2000
# A cap on the circuits must leave room for so many terms, so that their variance shows.
_FEWEST_TERMS = 2
# An echo gets the shots to be so many standard errors above zero, where `RESOLVED` are needed.
_CLEARLY_RESOLVED = RESOLVED + 2
# An echo keeps signal² of a lone word. Of several words, the faintest kept as little as signal³.
_POWER_OF_ONE, _POWER_OF_FAINTEST = 2, 3
# Each term has a pair of twirls, and so many further pairs go to the terms by weight. Their
# scatter is all that shows how much a coherent error leaves, so even a cap allows for the fewest.
_FURTHER_PAIRS, _FEWEST_FURTHER_PAIRS = 20, 4
_LEAST_SHOTS_A_ROLE = 16

Members = list[tuple[Key, float]]
"""Terms, each with the size of its weight."""


class Allotment(NamedTuple):
    """A reference's share of all shots, and its pairs a family, without a cap and with one."""

    share: float
    pairs: int
    fewest_pairs: int


@dataclass(frozen=True)
class Echo(Mitigation):
    """Twirled pairs of circuits, whose means are divided by the signal that an echo measures."""

    option, least_shots, revision = "mitigate", 2000, 2

    def __call__(self, experiment: Experiment) -> Experiment:
        circuits = experiment.circuits
        notes = [
            "not certified: the allowance for the noise that mitigation leaves is an estimate.",
            "the circuits keep their ancilla. To drop it takes u†Ou of at most 8 words, a basis "
            "state as u0, no source, and a Pauli string that reverses L." * circuits.uses_ancilla,
            "mitigated by twirled pairs of circuits and an echo, which covers readout errors too. "
            "Idle qubits are decoupled only on IBM's service, since no other device gives timings.",
        ]
        return replace(
            experiment,
            circuits=Twirled(circuits),
            schedule=EchoesAndPairs(self.least_shots),
            estimator=EchoDivision(),
            demands=Demands(repeater=self.option, corrector=self.option, twirled=True),
            notes=(*experiment.notes, *filter(None, notes)),
            signal=_USUAL_SIGNAL,
        )

    def provide(self, others: Provisions) -> Provisions:
        # The deepest circuit has the least signal, so none gains by being shallower.
        return others._replace(
            circuits_a_term=2 * others.circuits_a_term,
            by_words=True,
            in_pairs=True,
            even_depth=True,
        )


@dataclass(frozen=True)
class EchoesAndPairs(Schedule):
    """Runs the echoes of each family of terms, and then the twirled pairs of each term."""

    # The half echo only tells early whether to go on. The errors of the others enter the answer.
    allotments: ClassVar[Mapping[Role, Allotment]] = {
        Role.HALF_ECHO: Allotment(0.02, 1, 1),
        Role.ECHO: Allotment(0.21, 6, 4),
        Role.READOUT: Allotment(0.07, 4, 1),
    }

    @property
    def term_share(self) -> float:
        return 1 - self._reference_share

    def term_shots(self, shots: int) -> int:
        return shots - int(self._reference_share * shots)

    def most_terms(self, experiment: Experiment) -> int | None:
        # `check` refuses a cap that leaves fewer.
        return experiment.weights.cap and max(self._room_for_terms(experiment), _FEWEST_TERMS)

    def check(self, experiment: Experiment) -> None:
        cap = experiment.weights.cap
        if cap and (lacking := _FEWEST_TERMS - self._room_for_terms(experiment)) > 0:
            raise InputError(
                f"max_circuits={cap} leaves no room for the pairs and echoes of mitigate. Allow "
                f"at least {2 * (cap // 2 + lacking)} circuits, or leave mitigate off."
            )

    def runs(self, experiment: Experiment) -> Listing:
        circuits, draws, cap = experiment.circuits, experiment.draws, experiment.weights.cap
        shots, twirls = experiment.shots or 0, _twirls(experiment.weights.seed)
        if experiment.is_probe or not len(draws):
            return Listing.of([*self._references(experiment, shots, {Role.HALF_ECHO: 1}, twirls)])
        of_roles = {role: a.fewest_pairs if cap else a.pairs for role, a in self.allotments.items()}
        runs = [*self._references(experiment, shots - int(draws.shots.sum()), of_roles, twirls)]
        # A cap has already limited the terms, and here limits their further twirls.
        families = len({family_of(circuits, key) for key, _ in runs})
        room = _FURTHER_PAIRS if cap is None else (cap - len(runs)) // 2 - len(draws) - families
        further = min(max(room, _FEWEST_FURTHER_PAIRS), _FURTHER_PAIRS)
        pairs = apportion(len(draws) + further, np.abs(draws.weights), 1)
        if draws.shots.any():
            pairs = np.clip(draws.shots // 2, 1, pairs)
        for (key, own), number in zip(Listing.of_draws(draws), pairs.tolist(), strict=True):
            runs += _pairs([key] * number, Role.TEST, own, twirls)
        return Listing.of(runs)

    def runs_again(self, experiment: Experiment, first: Listing) -> Listing:
        """Return all the pairs of `first`, with their shots scaled to the round's.

        Every pair has the same weight whatever its shots, so no round may leave one out.
        """
        wanted = dict(Listing.of_draws(experiment.draws))
        spare = (experiment.shots or 0) - sum(wanted.values())
        groups: dict[Key | None, list[tuple[Key, int]]] = defaultdict(list)
        for key, shots in first:
            groups[key.term if Variant.of(key).role == Role.TEST else None].append((key, shots))
        runs: list[tuple[Key, int]] = []
        for term, members in groups.items():
            keys, shots_before = zip(*members, strict=True)
            total = max(spare if term is None else wanted[term], len(keys))
            runs += zip(keys, apportion(total, np.array(shots_before), 1).tolist(), strict=True)
        return Listing.of(runs)

    def costly_runs(self, experiment: Experiment) -> Listing:
        passes = {Role.ECHO: experiment.circuits.longest, Role.READOUT: 0}
        counted = ([(k.term, n)] * passes.get(Variant.of(k).role, 1) for k, n in experiment.runs)
        return Listing.of([run for runs in counted for run in runs])

    def probe(self, experiment: Experiment) -> Experiment:
        return replace(experiment.drawn_for(experiment.shots and _FIRST_SHOTS), is_probe=True)

    def sized(self, experiment: Experiment, signal: float) -> Experiment:
        purpose, signal, shots = experiment.purpose, min(signal, 1.0), experiment.shots
        if purpose.sizes_shots and shots:
            least_allowance = _LEAST_ALLOWANCE * (1 - signal) or 1e-50
            useful = (3 * quantile(purpose.confidence) / least_allowance) ** 2 / self.term_share
            wanted = shots * (experiment.signal / signal) ** 2
            needed, for_every_word = self._resolving_shots(experiment, signal)
            for_every_word = min(for_every_word, _MORE_FOR_A_WORD * useful)
            shots = math.ceil(max(min(wanted, useful), for_every_word, needed, self.least_shots))
            cause = f"the first echo kept a signal of {signal:.2g}"
            purpose.limits.require_shots(shots, cause, ["loosen precision", "use fewer steps"])
        return replace(experiment.drawn_for(shots), signal=signal)

    def trial(self, experiment: Experiment) -> Runs:
        """Return the first pair of half echoes of each family."""
        twirls: dict[Family, int] = {}
        echoes = [run for run in experiment.runs if Variant.of(run[0]).role == Role.HALF_ECHO]
        for key, _ in echoes:
            twirls.setdefault(family_of(experiment.circuits, key), Variant.of(key).twirl)
        return [run for run in echoes if Variant.of(run[0]).twirl in twirls.values()]

    def signal(self, tested: Experiment, outcomes: Mapping[Key, Outcome], spent: int) -> float:
        signal = least_signal(tested.circuits, tested.draws, outcomes)
        if signal >= _LEAST_SIGNAL:
            return signal
        cnots = tested.two_qubit_gates // tested.circuits.longest
        stderr = (sum(each.shots for each in outcomes.values()) or math.inf) ** -0.5
        # A signal that is lost in its own error only bounds the depth.
        bearable = cnots * math.log(_USEFUL_SIGNAL) / math.log(max(signal, 2 * stderr, 1e-12))
        raise LimitError(
            f"Too little signal is left on this device: an echo of {cnots:,} CNOTs kept "
            f"{signal:.3f} ± {stderr:.2g}, and mitigation needs {_LEAST_SIGNAL:g}. The run stopped "
            f"there, after {spent:,} shots of echoes. The device would bear a depth of "
            f"{'about' if signal > 2 * stderr else 'at most'} {int(bearable):,} CNOTs, for a "
            f"signal of {_USEFUL_SIGNAL:g}. Use fewer steps or qubits, a shorter t, or a better "
            "device."
        )

    @property
    def _reference_share(self) -> float:
        return sum(each.share for each in self.allotments.values())

    def _resolving_shots(self, experiment: Experiment, signal: float) -> tuple[float, float]:
        """Return the total shots that resolve the echoes, in two degrees.

        The first resolves an average word of each family at the least noise. The second resolves
        the faintest word at every noise factor, with which the power of the signal grows.
        """
        families, measurement = _families(experiment), experiment.circuits.measurement
        shares = self._family_shares(families) * self.allotments[Role.ECHO].share
        folds = np.array([members[0][0].fold for members in families]) if families else np.ones(1)
        words = sum(len(measurement.words(basis)[0].z) for basis in range(len(measurement.bases)))
        powers = folds / folds.min() * (_POWER_OF_FAINTEST if words > 1 else _POWER_OF_ONE)

        def shots(kept: Array) -> Array:
            return np.asarray((_CLEARLY_RESOLVED / np.maximum(kept, 1e-9)) ** 2 / shares)

        of_average = shots(np.array(signal**_POWER_OF_ONE))[folds == folds.min()]
        return float(of_average.max()), float(shots(signal**powers).max())

    def _family_shares(self, families: Sequence[Members]) -> Array:
        """Return each family's share of the references' shots.

        It goes by weight. But a light family's echo must be resolved too, so each has at least
        about half of an even share.
        """
        masses = np.array([*map(_mass, families)] or [1.0])
        shares = np.maximum(masses / masses.sum(), 0.5 / len(masses))
        return np.asarray(shares / shares.sum())

    def _room_for_terms(self, experiment: Experiment) -> int:
        """Return how many terms fit under the cap on circuits, with their pairs and echoes."""
        circuits, weights = experiment.circuits, experiment.weights
        families = len(circuits.measurement.bases) * len(weights.extrapolation)
        families *= 1 + (circuits.qubits > circuits.system_wires)
        # The first echo takes one more pair of each family.
        pairs = sum(each.fewest_pairs for each in self.allotments.values()) + 1
        return (weights.cap or 0) // 2 - pairs * families - _FEWEST_FURTHER_PAIRS

    def _references(
        self, experiment: Experiment, shots: int, of_roles: dict[Role, int], twirls: Iterator[int]
    ) -> Iterator[tuple[Key, int]]:
        """Yield each family's references, at nodes that are spread by weight.

        `of_roles` gives the most pairs of each.
        """
        if not (families := _families(experiment)):
            return
        of_all = [self.allotments[role].share for role in of_roles]
        table = np.outer(self._family_shares(families), of_all).ravel()
        least = min(_LEAST_SHOTS_A_ROLE, max(shots // len(table), 2)) * bool(shots)
        spent = iter(apportion(max(shots, least * len(table)), table, least).tolist())
        for members in families:
            keys, weights = zip(*members, strict=True)
            for (role, most), own in zip(of_roles.items(), spent, strict=False):
                pairs = min(most, max(own // 4, 1)) if shots else most
                middles = _mass(members) * (np.arange(pairs) + 0.5) / pairs
                places = np.searchsorted(np.cumsum(weights), middles)
                yield from _pairs([keys[place] for place in places], role, own, twirls)


def _families(experiment: Experiment) -> list[Members]:
    """Return the drawn terms of each family."""
    draws, families = experiment.draws, defaultdict(list)
    for key, weight in zip(keys_of(draws), np.abs(draws.weights).tolist(), strict=True):
        families[family_of(experiment.circuits, key)].append((key, weight))
    return list(families.values())


def _mass(members: Members) -> float:
    return sum(weight for _, weight in members)


def _twirls(seed: int) -> Iterator[int]:
    """Yield numbers for twirls, which differ from seed to seed."""
    return count(seed % 999_983 * 1000)


def _pairs(keys: list[Key], role: Role, shots: int, twirls: Iterator[int]) -> Runs:
    """Return a pair of circuits for each of `keys`. A lone shot takes either sign, by chance."""
    variants = [
        key._replace(variant=Variant(role, bool(side ^ next(random_bits(twirl))), twirl).number)
        for key, twirl in zip(keys, twirls, strict=False)
        for side in (0, 1)
    ]
    counts = [(shots + place) // len(variants) for place in range(len(variants))]
    return [(key, own) for key, own in zip(variants, counts, strict=True) if own or not shots]
