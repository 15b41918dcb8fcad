"""`mitigate=True`: which circuits stand for the drawn terms, and with how many shots.

See "Echoes" in docs/method.md. `renormalisation.py` turns their outcomes into an answer.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, starmap
from typing import Any

import numpy as np

from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.circuits.twirled import Role, Variant
from hybrid_lchs.circuits.twirling import random_bits
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.job import Runs
from hybrid_lchs.mitigation.mitigation import Mitigation
from hybrid_lchs.sampling.draws import Draws, apportion

USUAL_SIGNAL = 0.7
"""The signal for which shots are planned before an echo has measured it."""

LEAST_SIGNAL = 0.1
"""With less, the shots would grow over a hundredfold, and the allowance swallow the answer."""

FEWEST_TERMS = 2
"""A cap on the circuits must leave room for so many terms, so that their variance shows."""

FIRST_SHOTS = 2000
"""The shots of the first echo, which measures the signal to about 0.02."""

# The echo's error passes into the answer in full, and the others' only into its allowance.
_SHARES = {Role.ECHO: 0.2, Role.START_ECHO: 0.07, Role.READOUT: 0.03}
# Each term has a pair of twirls, and so many further pairs go to the terms by weight. Their
# scatter is all that shows how much a coherent error leaves, so even a cap allows for the fewest.
_FURTHER_PAIRS, _FEWEST_FURTHER_PAIRS = 20, 4
# The pairs of each role's circuits in a family, without a cap and with one.
_REFERENCE_PAIRS = {Role.ECHO: 6, Role.START_ECHO: 2, Role.READOUT: 1}
_FEWEST_REFERENCE_PAIRS = {Role.ECHO: 4, Role.START_ECHO: 1, Role.READOUT: 1}
_LEAST_SHOTS_A_ROLE = 16

Family = tuple[int, ...]


@dataclass(frozen=True)
class Echo(Mitigation):
    """Twirled pairs of circuits, whose means are divided by the signal that an echo measures."""

    option, least_shots, own_share = "mitigate", 2000, sum(_SHARES.values())

    @classmethod
    def from_option(cls, mitigate: Any) -> "Echo | None":
        """Return the mitigation that the user's `mitigate=` asks for, if any."""
        if not isinstance(mitigate, bool | np.bool_):
            raise InputError(f"mitigate is {mitigate!r}; give True or False.")
        return cls() if mitigate else None

    @property
    def note(self) -> str:
        return (
            "mitigated by twirled pairs of circuits and an echo, which covers readout errors too. "
            "Idle qubits are decoupled only on IBM's service, since no other device gives timings."
        )

    def planned_range(self, tests: HadamardTests, largest: Array) -> Array:
        # The echo's error adds a quarter to the variance, unless the answer is near its extreme.
        return largest * 1.25**0.5


def family_of(tests: HadamardTests, key: Key) -> Family:
    """Return what circuits must have in common to share an echo."""
    return key.basis, key.fold, key.step_factor, len(tests.measured_wires(key._replace(variant=0)))


def most_terms(tests: HadamardTests, settings: int, cap: int) -> int:
    """Return how many terms fit under a `cap` on the circuits, with their pairs and echoes.

    `settings` counts the combinations of a noise factor and a step factor.
    """
    families = len(tests.measurement.bases) * settings * (1 + (tests.qubits > tests.ancilla))
    # The first echo takes one more pair of each family.
    reserved = (sum(_FEWEST_REFERENCE_PAIRS.values()) + 1) * families + _FEWEST_FURTHER_PAIRS
    return cap // 2 - reserved


def first_echoes(tests: HadamardTests, draws: Draws, shots: int | None, seed: int) -> Runs:
    """Return the circuits of the small echo that runs before all others."""
    return list(_references(tests, draws, shots or 0, {Role.ECHO: 1}, _twirls(seed)))


def all_circuits(
    tests: HadamardTests, draws: Draws, spare_shots: int, cap: int | None, seed: int
) -> Runs:
    """Return the echoes, which get the `spare_shots`, and then the twirled pairs of each term.

    A `cap` on the circuits has already limited the terms, and here limits their further twirls.
    """
    if not len(draws):
        return []
    twirls, of_roles = _twirls(seed), _REFERENCE_PAIRS if cap is None else _FEWEST_REFERENCE_PAIRS
    runs = list(_references(tests, draws, spare_shots, of_roles, twirls))
    families = len({family_of(tests, key) for key, _ in runs})
    room = _FURTHER_PAIRS if cap is None else (cap - len(runs)) // 2 - len(draws) - families
    further = min(max(room, _FEWEST_FURTHER_PAIRS), _FURTHER_PAIRS)
    pairs = apportion(len(draws) + further, np.abs(draws.weights), 1)
    if draws.shots.any():
        pairs = np.clip(draws.shots // 2, 1, pairs)
    for row, shots, number in zip(draws.labels.tolist(), draws.shots.tolist(), pairs, strict=True):
        runs += _pairs([Key(*row)] * int(number), Role.TEST, shots, twirls)
    return runs


def reapportioned(runs: Runs, draws: Draws, spare_shots: int) -> Runs:
    """Return the same circuits for another round, in which the terms have the shots of `draws`.

    Pairs count alike whatever their shots, so every round must keep them all, in proportion.
    """
    wanted = dict(zip(starmap(Key, draws.labels.tolist()), draws.shots.tolist(), strict=True))
    groups: dict[Key | None, list[tuple[Key, int]]] = defaultdict(list)
    for key, shots in runs:
        is_test = Variant.of(key).role == Role.TEST
        groups[key._replace(variant=0) if is_test else None].append((key, shots))
    found: list[tuple[Key, int]] = []
    for term, members in groups.items():
        keys, shots_before = zip(*members, strict=True)
        total = max(spare_shots if term is None else wanted[term], len(keys))
        found += zip(keys, apportion(total, np.array(shots_before), 1).tolist(), strict=True)
    return found


def first_pairs(tests: HadamardTests, runs: Runs) -> Runs:
    """Return the first pair of echoes of each family, which `run` tries before the other runs."""
    twirls: dict[Family, int] = {}
    echoes = [run for run in runs if Variant.of(run[0]).role == Role.ECHO]
    for key, _ in echoes:
        twirls.setdefault(family_of(tests, key), Variant.of(key).twirl)
    return [run for run in echoes if Variant.of(run[0]).twirl in twirls.values()]


def _twirls(seed: int) -> Iterator[int]:
    """Yield numbers for twirls, which differ from seed to seed."""
    return count(seed % 999_983 * 1000)


def _references(
    tests: HadamardTests,
    draws: Draws,
    shots: int,
    of_roles: dict[Role, int],
    twirls: Iterator[int],
) -> Iterator[tuple[Key, int]]:
    """Yield each family's echoes, at nodes that are spread by weight, with shots by weight."""
    families = defaultdict(list)
    for row, weight in zip(draws.labels.tolist(), np.abs(draws.weights).tolist(), strict=True):
        families[family_of(tests, Key(*row))].append((Key(*row), weight))
    masses = [sum(weight for _, weight in members) for members in families.values()]
    table = np.outer(masses, [_SHARES[role] for role in of_roles]).ravel()
    least = min(_LEAST_SHOTS_A_ROLE, max(shots // max(len(table), 1), 2)) * bool(shots)
    spent = iter(
        apportion(max(shots, least * len(table)), table, least).tolist() if families else ()
    )
    for mass, members in zip(masses, families.values(), strict=True):
        keys, weights = zip(*members, strict=True)
        for (role, most), own in zip(of_roles.items(), spent, strict=False):
            pairs = min(most, max(own // 4, 1)) if shots else most
            places = np.searchsorted(np.cumsum(weights), mass * (np.arange(pairs) + 0.5) / pairs)
            yield from _pairs([keys[place] for place in places], role, own, twirls)


def _pairs(keys: list[Key], role: Role, shots: int, twirls: Iterator[int]) -> Runs:
    """Return a pair of circuits for each of `keys`. A lone shot takes either sign, by chance."""
    variants = [
        key._replace(variant=Variant(role, bool(side ^ next(random_bits(twirl))), twirl).number)
        for key, twirl in zip(keys, twirls, strict=False)
        for side in (0, 1)
    ]
    counts = [(shots + place) // len(variants) for place in range(len(variants))]
    return [(key, own) for key, own in zip(variants, counts, strict=True) if own or not shots]
