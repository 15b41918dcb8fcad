"""What execution is handed: circuits, their shots, and a record to store with the results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.circuits.twirled import Role, Variant
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.sampling.draws import Draws

Record: TypeAlias = dict[str, Any]
"""JSON from which the job's maker can make it again. Execution stores it and never reads it."""

Runs: TypeAlias = Sequence[tuple[Key, int]]
"""Circuits with their shots, which are 0 for exact values."""


@dataclass(frozen=True, eq=False)
class Job:
    """Circuits to run.

    Attributes:
        draws: returns their keys and shots. It is not called if a simulator sums states instead.
        exact: whether they need exact probabilities, and no shots.
        folded: whether some repeat their CNOTs, which a compiler must then keep.
        extrapolates_steps: whether some take more steps than their branches say.
        gates: about how many gates a circuit has.
        references: the circuits that mitigations add, with their shots.
        variants: with `mitigate`, returns all the circuits, which then stand for the drawn ones.
        part: the circuits that are to run now, if the others must wait.
    """

    tests: HadamardTests
    draws: Callable[[], Draws]
    exact: bool
    folded: bool
    extrapolates_steps: bool
    gates: int
    limits: Limits
    record: Record
    references: Runs = ()
    variants: Callable[[], Runs] | None = None
    part: Runs | None = None

    @property
    def circuits(self) -> int:
        if self.variants is not None:
            return len(self.variants())
        return len(self.draws()) + len(self.references)

    @property
    def shots(self) -> int | None:
        if self.exact:
            return None
        if self.variants is not None:
            return sum(shots for _, shots in self.variants())
        return int(self.draws().shots.sum()) + sum(shots for _, shots in self.references)

    def require_buildable(self) -> None:
        """Refuse a Dyson series with more gates than `max_gates`.

        A series may be planned and counted at any size, so the limit is checked only here.
        """
        if self.tests.propagator.plain.work_wires:
            counts = (self.tests.skeleton(key).counts[1] * key.fold for key in self.examples())
            remedies = ["only count them, by hl.plan", "use hl.Trotter()"]
            self.limits.require_gates(max(counts, default=0), "it is a Dyson series", remedies)

    def runs(self) -> Iterator[tuple[Key, int]]:
        """Return the key and shots of each circuit that is to run now."""
        return self.all_runs() if self.part is None else iter(self.part)

    def all_runs(self) -> Iterator[tuple[Key, int]]:
        """Return the key and shots of every circuit, with those of mitigations first."""
        return iter(self.variants()) if self.variants else chain(self.references, self.drawn())

    def only(self, runs: Runs) -> "Job":
        """Return this job with only these circuits to run now."""
        return replace(self, part=runs)

    def drawn(self) -> Iterator[tuple[Key, int]]:
        """Yield the key and shots of each circuit that the sampler drew."""
        draws = self.draws()
        for row, shots in zip(draws.labels, draws.shots, strict=True):
            yield Key(*row.tolist()), int(shots)

    def deepest(self) -> Key | None:
        """Return a circuit that has the most CNOTs, or None if there are no circuits."""
        keys = self.examples()
        return max(
            keys, key=lambda key: self.tests.skeleton(key).counts[0] * key.fold, default=None
        )

    def examples(self) -> dict[Key, int]:
        """Return one circuit of each distinct layout of gates, and how often that layout runs."""
        draws = self.draws()
        if not len(draws):
            return {}
        labels, shots = draws.labels, draws.shots
        if self.variants is not None:
            # An echo has about the gates of its test, and a readout has none.
            own = [run for run in self.variants() if Variant.of(run[0]).role != Role.READOUT]
            labels, shots = np.array([key[:5] for key, _ in own]), np.array([n for _, n in own])
        shapes = self.tests.shapes(labels)
        _, first, shape = np.unique(shapes, axis=0, return_index=True, return_inverse=True)
        runs = np.bincount(shape.ravel(), np.maximum(shots, 1))
        keys = labels[first].tolist()
        return {Key(*row): int(count) for row, count in zip(keys, runs, strict=True)}
