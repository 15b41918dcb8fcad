"""Fitting circuits and their shots to what a device accepts.

Shots only ever rise, by an amount that no outcome affects, so the estimate stays unbiased.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.experiment.weights import Runs

_MOST_EXTRA = 0.15
# The candidate shots per row are this ratio apart, so the nearest one wastes at most 2%.
_LEVEL_RATIO = 1.02


@dataclass(frozen=True)
class Quota:
    """A device's limits on one job. A job has rows, each one circuit, all with equal shots.

    Attributes:
        least_shots, most_shots: of one row.
        rows, total_shots, total_gates: the most in one job.
        row_gates: the most gates of one circuit. One that has more cannot run at all.
        row_cost: what a row costs beside its shots, in shots.
        job_cost: a job's wait in the queue and its overhead, in shots. IBM runs the default number
            in a few seconds.
        charges_rows: whether each row may be billed. A circuit is then split only if it has more
            than `most_shots`, and never to fit it into another circuit's job.
    """

    least_shots: int = 1
    most_shots: int = 100_000
    rows: int = 1
    total_shots: float = math.inf
    total_gates: float = math.inf
    row_cost: float = 0.0
    job_cost: float = 10_000
    charges_rows: bool = False
    row_gates: float = math.inf

    def pieces(self, shots: int) -> list[int]:
        """Split `shots` into the fewest equal counts that the device allows, rounding up."""
        count = max(math.ceil(shots / self.most_shots), 1)
        return [shots and max(math.ceil(shots / count), self.least_shots)] * count


class Bundle(NamedTuple):
    """One job. A circuit that needs more than `shots` has several rows."""

    rows: tuple[Key, ...]
    shots: int


def pack(runs: Runs, quota: Quota, gates: int) -> Iterator[Bundle]:
    """Pack circuits of about `gates` gates into jobs that give each at least its shots."""
    if quota.rows == 1 or not runs:
        yield from (Bundle((key,), count) for key, shots in runs for count in quota.pieces(shots))
        return
    wanted = np.maximum([shots for _, shots in runs], quota.least_shots)
    levels = _levels(wanted, quota, gates)
    for level in np.unique(levels).tolist():
        rows = [
            runs[index][0]
            for index in np.flatnonzero(levels == level).tolist()
            for _ in range(math.ceil(wanted[index] / level))
        ]
        room = int(_room(np.array(level), quota, gates))
        for first in range(0, len(rows), room):
            yield Bundle(tuple(rows[first : first + room]), level)


def _levels(wanted: Array, quota: Quota, gates: int) -> Array:
    """Choose each circuit's shots per row, its level. Only rows of one level can share a job.

    The cost is shots + row_cost × rows + job_cost × jobs. The search starts from the best single
    level, and greedily adds the level that saves most. It ends when none lowers the cost and the
    extra shots are within _MOST_EXTRA.
    """
    counts, kind, repeats = np.unique(wanted, return_inverse=True, return_counts=True)
    top = int(min(counts[-1], quota.most_shots, quota.total_shots))
    steps = math.ceil(math.log(top / quota.least_shots, _LEVEL_RATIO)) + 1
    candidates = np.unique(np.geomspace(quota.least_shots, top, steps).round().astype(np.int64))
    rows = np.ceil(counts / candidates[:, None]) * repeats
    shots = rows * candidates[:, None]
    if quota.charges_rows:
        shots[rows > rows[-1]] = np.inf
    prices, room = shots + quota.row_cost * rows, _room(candidates, quota, gates)
    every = np.arange(len(counts))

    def cost(choice: Array) -> float:
        jobs = np.ceil(np.bincount(choice, rows[choice, every], len(room)) / room).sum()
        return float(prices[choice, every].sum() + quota.job_cost * jobs)

    def extra(choice: Array) -> float:
        return float(shots[choice, every].sum() / wanted.sum() - 1)

    best = min((np.full(len(counts), level) for level in range(len(candidates))), key=cost)
    while True:
        wasteful = extra(best) > _MOST_EXTRA
        measure = shots if wasteful else prices
        moves = measure < measure[best, every]
        trials = [np.where(move, level, best) for level, move in enumerate(moves) if move.any()]
        if not wasteful:
            trials = [t for t in trials if extra(t) <= _MOST_EXTRA and cost(t) < cost(best)]
        if not trials:
            return candidates[best][kind]
        best = min(trials, key=cost)


def _room(levels: Array, quota: Quota, gates: int) -> Array:
    """Return how many rows one job holds at each level."""
    most = min(quota.rows, quota.total_gates / gates)
    return np.maximum(np.floor(np.minimum(most, quota.total_shots / levels)), 1)
