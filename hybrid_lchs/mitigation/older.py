"""`mitigate=True` as earlier releases ran it. Only their stored runs need this.

They corrected by the half echo. In place of the whole echo they ran one of the test's first half,
which only entered the allowance.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.twirled import Role, Twirled
from hybrid_lchs.circuits.twirling import halves, undone
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.mitigation.echo import Allotment, Echo, EchoesAndPairs, Members
from hybrid_lchs.mitigation.mitigation import Mitigation
from hybrid_lchs.mitigation.pairs import Shots
from hybrid_lchs.mitigation.references import References
from hybrid_lchs.mitigation.renormalisation import EchoDivision

_SHARES_WITHOUT_ANCILLA, _SHARES = (0.2, 0.015, 0.03), (0.25, 0.04, 0.1)
_NOTE = (
    "this run began with an earlier release, whose echo covers half of each circuit. Under uneven "
    "noise its interval can be too narrow, so run afresh with another checkpoint if you can."
)


def as_stored(mitigations: Sequence[Mitigation], revisions: Mapping[str, int]) -> list[Mitigation]:
    """Return the mitigations as they were in a record that names these revisions of them."""
    is_older = revisions.get(Echo.option) != Echo.revision
    return [_HalfEcho() if is_older and isinstance(each, Echo) else each for each in mitigations]


class _HalfReferences(References):
    echo, passes, faintest = Role.HALF_ECHO, 1, 0.02

    @property
    def signal(self) -> Array:
        return self.echoed

    @property
    def lopsidedness(self) -> float:
        return 1.0

    def errors(self, powers: Array, parts: Array) -> Iterator[Shots]:
        yield self._moved(self.echo, powers @ parts, self.echoed)

    def doubts(self, of_loss: float, of_spread: float) -> Array:
        mismatch = np.abs(self.of_gates - self._of_all_words(Role.ECHO))
        return np.asarray(of_loss * (1 - self.of_gates) + of_spread * mismatch)

    @cached_property
    def _cnots(self) -> float:
        return float(np.mean([2 * math.ceil(cnots / 2) for cnots in self._cnots_of_tests]))


@dataclass(frozen=True)
class HalfEchoDivision(EchoDivision):
    name = "echo"
    references = _HalfReferences


@dataclass(frozen=True, eq=False)
class _HalfTwirled(Twirled):
    longest, must_end_alike = 1, False

    def _echo(self, role: Role, gates: Sequence[Gate]) -> list[list[Gate]]:
        half = halves(gates)[role == Role.HALF_ECHO]
        return [[*undone(half), *half]]


@dataclass(frozen=True)
class _HalfEchoesAndPairs(EchoesAndPairs):
    allotments: ClassVar[Mapping[Role, Allotment]] = {
        Role.HALF_ECHO: Allotment(0.2, 6, 4),
        Role.ECHO: Allotment(0.07, 2, 1),
        Role.READOUT: Allotment(0.03, 1, 1),
    }

    def _resolving_shots(self, experiment: Experiment, signal: float) -> tuple[float, float]:
        return 0.0, 0.0

    def _family_shares(self, families: Sequence[Members]) -> Array:
        return np.array([sum(weight for _, weight in members) for members in families])


@dataclass(frozen=True)
class _HalfEcho(Echo):
    revision = 1

    def __call__(self, experiment: Experiment) -> Experiment:
        circuits, now = experiment.circuits, super().__call__(experiment)
        shares = _SHARES_WITHOUT_ANCILLA if circuits.measures_strings else _SHARES
        return replace(
            now,
            circuits=_HalfTwirled(circuits),
            schedule=_HalfEchoesAndPairs(self.least_shots),
            estimator=HalfEchoDivision(shares),
            notes=(*now.notes, _NOTE),
        )
