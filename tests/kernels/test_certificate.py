from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.fft import dct
from scipy.linalg import expm
from systems import random_hermitian

from hybrid_lchs.kernels import Optimized, Rule, certificate


@pytest.mark.parametrize(
    ("width", "tolerance", "most"), [(1, 1e-2, 7), (1, 1e-3, 11), (4, 1e-3, 29), (16, 1e-3, 85)]
)
def test_default_rules_are_small(width, tolerance, most):
    rule = Optimized().rule((0, width), tolerance)
    assert len(rule.nodes) <= most
    assert rule.l1_norm <= 1.2
    assert rule.error_bound <= tolerance


@given(
    seed=st.integers(0, 10**6),
    start=st.sampled_from([-1.0, 0.0, 0.7]),
    width=st.sampled_from([0.3, 1.0, 4.0]),
    tolerance=st.sampled_from([1e-2, 1e-4]),
    pieces=st.integers(1, 3),
    strength=st.floats(0, 10),
)
def test_error_never_passes_the_bound(seed, start, width, tolerance, pieces, strength):
    rng = np.random.default_rng(seed)
    rule = Optimized().rule((start, start + width), tolerance)
    parts = [
        (random_hermitian(rng, 3, rule.window), strength * random_hermitian(rng, 3))
        for _ in range(pieces)
    ]

    def evolution(k):
        return np.linalg.multi_dot(
            [np.eye(3), *(expm(-1j * (k * L + H) / pieces) for L, H in parts)]
        )

    total = sum(c * evolution(k) for k, c in zip(rule.nodes, rule.weights, strict=True))
    assert np.linalg.norm(total - evolution(-1j), 2) <= rule.error_bound <= tolerance


@pytest.mark.parametrize("seed", range(3))
def test_certificate_is_the_sum_of_the_cosine_series(seed):
    rng = np.random.default_rng(seed)
    nodes, weights = rng.uniform(-20, 20, 6), rng.normal(size=6) + 1j * rng.normal(size=6)
    x = (np.arange(2**18) + 0.5) / 2**18 * 2
    series = dct(np.exp(-1j * np.outer(x, nodes)) @ weights - np.exp(-x)) / len(x)
    series[0] /= 2
    brute_force = np.abs(series).sum()
    assert brute_force <= Rule(nodes, weights, (0, 2)).error_bound <= 1.01 * brute_force


def test_rules_cannot_be_edited():
    with pytest.raises(ValueError, match="read-only"):
        Optimized().rule((0, 1), 1e-2).weights[0] = 0


def test_a_window_above_zero_saves_shots():
    assert Optimized().rule((2, 3), 1e-4).l1_norm <= 1.2 * np.exp(-2)


def test_a_design_serves_slightly_narrower_windows():
    for width in np.linspace(1.2501, 1.26, 7):
        assert Optimized(3).rule((-0.4, width - 0.4), 5e-10).error_bound <= 5e-10


@given(seed=st.integers(0, 10**6), half=st.integers(1, 200), width=st.floats(0.5, 300))
def test_summing_a_grid_by_convolution_gives_the_same_certificate(seed, half, width):
    rng = np.random.default_rng(seed)
    nodes = np.arange(-half, half + 1) * 2 * np.pi / (width + rng.uniform(2, 20))
    weights = (nodes[1] - nodes[0]) / (np.pi * (1 + nodes**2)) * np.exp(1e-3j * rng.normal())
    direct = certificate.certify(nodes, weights, width)
    with patch.object(certificate, "_MANY_PRODUCTS", 0):
        assert direct < certificate.certify(nodes, weights, width) <= direct + 1e-10
