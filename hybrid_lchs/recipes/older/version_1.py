"""The circuits that a record of version 1 stands for."""

import numpy as np

from hybrid_lchs.sampling.distributions import heaviest, scatter
from hybrid_lchs.sampling.draws import Clusters, Draws, apportion, clustered_draws
from hybrid_lchs.sampling.sampler import Sampler

# The fewest shots of a circuit, and the fewest draws.
_LEAST = 2


class FirstSampler(Sampler):
    """The sampler of version 1, which differs only under `max_circuits`."""

    def draw(self, shots: int | None, seed: int) -> Draws:
        if not self.needs_clusters(shots):
            return super().draw(shots, seed)
        table, cap, stratified = self.table, self.cap, self.stratified
        rng = np.random.default_rng(seed)
        if shots is not None:
            cap = int(min(cap, max(shots / 2, 1)))
        design = Clusters.best(heaviest(table, cap), max(cap, _LEAST), None)
        design = Clusters(design.cells, design.chances, cap - len(design.cells), shots)
        tail, counts = scatter(table, design.draws, stratified, rng, design.cells)
        weights = np.append(design.chances, design.grain * counts)
        spent = (
            apportion(shots, weights, _LEAST) if shots else np.zeros(len(weights), dtype=np.int64)
        )
        term = np.repeat(np.arange(len(tail)), counts)
        return clustered_draws(table, design, tail, term, 0 * term, spent, stratified)
