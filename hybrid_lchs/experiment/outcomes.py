"""What a device returned for one circuit."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.common.arrays import Array

WHOLE_SUM = Key(-1, -1, 0, 1)
"""The key that stands for all circuits at once, where a simulator summed the evolved states."""

Misreadings = frozenset[tuple[Hashable, float, float]]
"""Some wires, each with its chances of reading 0 for a true 0 and for a true 1."""


@dataclass(frozen=True)
class Disturbance:
    """Bounds on the total variation distance of a circuit's outcomes from those without noise.

    The mean of a value within ±1 moves by at most twice the sum of the two bounds.

    Attributes:
        of_gates: the bound for the errors of the gates.
        of_readout: the bound for the errors of the measurement.
        misreadings: each wire's chances of being misread, if the measurement errs only by flipping
            bits independently, and else None.
    """

    of_gates: float
    of_readout: float
    misreadings: Misreadings | None

    @property
    def stored(self) -> list[Any]:
        """The bounds as JSON data. Misreadings are left out if JSON cannot name their wires."""
        rows = sorted(self.misreadings or (), key=repr)
        is_plain = self.misreadings is not None and all(isinstance(r[0], int | str) for r in rows)
        return [float(self.of_gates), float(self.of_readout), rows if is_plain else None]

    @classmethod
    def restored(cls, stored: Sequence[Any]) -> "Disturbance":
        of_gates, of_readout, rows = stored
        return cls(of_gates, of_readout, None if rows is None else frozenset(map(tuple, rows)))

    def __or__(self, other: "Disturbance") -> "Disturbance":
        """Return bounds that hold when the shots of two runs of a circuit are pooled."""
        return Disturbance(
            max(self.of_gates, other.of_gates),
            max(self.of_readout, other.of_readout),
            self.misreadings if self.misreadings == other.misreadings else None,
        )


class Histogram(NamedTuple):
    """The distinct outcomes of a circuit, and the count or probability of each.

    An outcome is an integer whose highest bit is the first measured wire.

    `readers` are the physical qubits that the bits came from, where routing moved them.
    """

    outcomes: Array
    amounts: Array
    readers: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """One circuit's shots (0 for exact values), and `Circuits.moments` of them.

    The histograms are missing if they were too large, or not stored by an earlier release.
    `disturbance` bounds the effect of the noise that was put into the circuit.
    """

    shots: int
    moments: Array
    histograms: tuple[Histogram, ...] = ()
    disturbance: Disturbance | None = None

    def pooled(self, other: "Outcome") -> "Outcome":
        """Return the outcome of both sets of shots together."""
        shots = self.shots + other.shots
        share = other.shots / shots if shots else 0.5
        moments = (1 - share) * self.moments + share * other.moments
        both = self.histograms + other.histograms if self.histograms and other.histograms else ()
        bound = self.disturbance and other.disturbance and self.disturbance | other.disturbance
        return Outcome(shots, moments, both, bound)

    def agreement(self, other: "Outcome") -> float:
        """Return the log likelihood ratio that `other` is a copy of these shots, not a new run.

        No distribution gives these counts with a greater chance p than their own frequencies do.
        The ratio is ½ + ½/p for equal counts and else ½. For separate runs it averages at most 1.
        """
        if not (self.shots and self.histograms and self.is_same(other)):
            return -math.log(2)
        counts = np.concatenate([part.amounts for part in self.histograms])
        surprise = gammaln(counts + 1).sum() - gammaln(self.shots + 1)
        surprise -= counts @ np.log(counts / self.shots)
        return float(np.logaddexp(0, surprise)) - math.log(2)

    def is_same(self, other: "Outcome") -> bool:
        """Return whether both had as many shots, with the same results."""
        mine, theirs = ([h.amounts.tolist() for h in each.histograms] for each in (self, other))
        same_moments = self.moments.tolist() == other.moments.tolist()
        return self.shots == other.shots and same_moments and mine == theirs
