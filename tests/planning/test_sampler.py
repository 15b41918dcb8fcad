import tracemalloc

import numpy as np
import pytest

from hybrid_lchs.planning.sampler import Sampler

SIZES, BASES = np.array([0.05, 0.6, 0.3, 0.02, 0.2]), np.array([0.7, 0.3])


@pytest.mark.parametrize("stratified", [True, False])
@pytest.mark.parametrize(
    ("shots", "max_circuits"), [(7, None), (300, None), (300, 12), (9, 6), (None, 12)]
)
def test_every_circuit_has_its_probability_as_its_mean_weight(stratified, shots, max_circuits):
    sampler, seeds = Sampler(SIZES, BASES, (1,), stratified, max_circuits), 1000
    weights = np.zeros((seeds, 5, 5, 2))
    for seed in range(seeds):
        draws = sampler.draw(shots, seed)
        weights[seed][tuple(draws.keys[:, :3].T)] = draws.weights
        assert draws.shots.sum() == (shots or 0)
        assert len(draws) <= (max_circuits or 30)
    pairs = np.outer(SIZES, SIZES) / SIZES.sum() ** 2
    wanted = (np.triu(pairs) + np.triu(pairs, 1))[..., None] * BASES
    deviation = np.sqrt(wanted * draws.grain / seeds)
    assert (np.abs(weights.mean(axis=0) - wanted) <= 4.5 * deviation + 1e-12).all()


def test_five_thousand_nodes_make_no_square_table():
    sizes = 1 / (1 + np.linspace(-15, 15, 5000) ** 2)
    tracemalloc.start()
    for max_circuits in None, 500:
        assert (
            Sampler(sizes, np.ones(1), (1,), True, max_circuits).draw(20_000, 0).shots.sum()
            == 20_000
        )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2 / 2
