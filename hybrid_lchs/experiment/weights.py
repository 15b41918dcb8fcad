"""An experiment's weighted sum of circuits, and the shots that each circuit gets."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import starmap
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.sampling.distributions import Distribution, Product
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.sampler import Sampler

Runs: TypeAlias = Sequence[tuple[Key, int]]
"""Circuits with their shots, which are 0 for exact values."""


@dataclass(frozen=True, eq=False)
class Weights:
    """The weight of each circuit in the sum, as a distribution from which circuits are drawn.

    A circuit's weight is `total` × its term's chance × its basis's chance × its entry in
    `extrapolation`.

    Attributes:
        terms: the chance of each term, by the first two numbers of its key.
        total: the sum of the terms' weights.
        extrapolation: a signed factor for each pair of a fold and a step factor.
        stratified: whether the draws are spread evenly, or are independent.
        cap: the most distinct circuits, if there is a limit.
        seed: fixes the draws.
        is_any_seed: whether the user gave no seed, so that a stored run's seed may replace it.
        drawn: the draws, where a stored run or an earlier round has fixed them.
        sampler: the kind of sampler that makes the draws, if they are not fixed.
    """

    terms: Distribution
    total: float
    extrapolation: Mapping[tuple[int, int], float] = field(default_factory=lambda: {(1, 1): 1.0})
    stratified: bool = True
    cap: int | None = None
    seed: int = 0
    is_any_seed: bool = True
    drawn: Draws | None = None
    sampler: type[Sampler] = Sampler

    @property
    def amplification(self) -> float:
        """The factor by which the extrapolation enlarges the range of a shot."""
        return float(np.abs(list(self.extrapolation.values())).sum())

    @property
    def factors(self) -> Array:
        """The entries of `extrapolation`, scaled so that their sizes add up to 1."""
        return np.array(list(self.extrapolation.values())) / self.amplification

    def table(self, bases: Array) -> Product:
        """Return the distribution of whole keys, if the bases have these chances."""
        settings = [(basis, *rest) for basis in range(len(bases)) for rest in self.extrapolation]
        return Product(self.terms, np.array(settings), np.outer(bases, self.factors).ravel())


@dataclass(frozen=True, eq=False)
class Listing:
    """Circuits and their shots as two arrays, since there may be millions. Each row is a key."""

    rows: Array
    shots: Array

    @classmethod
    def of(cls, runs: Runs) -> Listing:
        keys = np.array([key for key, _ in runs], dtype=np.int64).reshape(-1, len(Key._fields))
        return cls(keys, np.array([shots for _, shots in runs], dtype=np.int64))

    @classmethod
    def of_draws(cls, draws: Draws) -> Listing:
        """Return each drawn term's own circuit, with the term's shots."""
        labels = draws.labels.reshape(-1, len(Key._fields) - 1)
        return cls(np.column_stack([labels, np.zeros(len(draws), dtype=np.int64)]), draws.shots)

    def __len__(self) -> int:
        return len(self.shots)

    def __iter__(self) -> Iterator[tuple[Key, int]]:
        return zip(starmap(Key, self.rows.tolist()), self.shots.tolist(), strict=True)

    def __add__(self, other: Listing) -> Listing:
        return Listing(np.vstack([self.rows, other.rows]), np.append(self.shots, other.shots))


def keys_of(draws: Draws) -> list[Key]:
    """Return the key of each drawn term."""
    return list(starmap(Key, draws.labels.tolist()))


class Round(NamedTuple):
    """A new allocation of shots to an experiment's drawn terms.

    Attributes:
        shots: each term's shots, or None for the planned allocation.
        precision: the half-width to reach together with the earlier rounds, or None for the
            planned precision.
        is_sizing: whether these shots only measure the variance, and enter no estimate.
        number: how many rounds came before it.
        place: the position of its experiment among those that run together.
    """

    shots: Array | None
    precision: float | None
    is_sizing: bool = False
    number: int = 0
    place: int = 0

    @property
    def stored(self) -> dict[str, Any]:
        return {**self._asdict(), "shots": None if self.shots is None else self.shots.tolist()}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> Round:
        shots = None if stored["shots"] is None else np.array(stored["shots"], dtype=np.int64)
        return cls(**{**stored, "shots": shots})
