import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hybrid_lchs.sampling.distributions import Pairs, Product
from hybrid_lchs.sampling.sampler import Sampler

SIZES, BASES = np.array([0.05, 0.6, 0.3, 0.02, 0.2]), np.array([0.7, 0.3])


def table(sizes, settings):
    return Product(Pairs(sizes), np.arange(len(settings))[:, None], settings)


@pytest.mark.parametrize("stratified", [True, False])
@pytest.mark.parametrize(
    ("shots", "max_circuits"), [(7, None), (300, None), (300, 12), (9, 6), (None, 12)]
)
@pytest.mark.one_quick_case
def test_every_circuit_has_its_probability_as_its_mean_weight(stratified, shots, max_circuits):
    sampler, seeds = Sampler(table(SIZES, BASES), stratified, max_circuits), 1000
    weights = np.zeros((seeds, 5, 5, 2))
    for seed in range(seeds):
        draws = sampler.draw(shots, seed)
        weights[seed][tuple(draws.labels.T)] = draws.weights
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
            Sampler(table(sizes, np.ones(1)), True, max_circuits).draw(20_000, 0).shots.sum()
            == 20_000
        )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5000**2 / 2


@given(seed=st.integers(0, 10**6), shots=st.integers(3, 400), cap=st.integers(2, 200))
def test_no_shot_carries_much_more_than_its_share(seed, shots, cap):
    sizes = np.random.default_rng(seed).pareto(0.7, 30)
    draws = Sampler(table(sizes, BASES), True, cap).draw(shots, seed)
    assert (len(draws) <= cap, draws.shots.sum()) == (True, shots)
    assert (np.abs(draws.weights) / draws.shots).max() <= 3 / shots
