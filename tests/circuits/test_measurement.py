import numpy as np
import pytest
import scipy.sparse as sp
from systems import expectation, matrix_of, random_hermitian, random_vector

from hybrid_lchs.algebra.decomposition import decompose
from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.measurement import measurements


def test_every_way_to_measure_is_unbiased_and_in_range():
    rng = np.random.default_rng(0)
    matrices = [
        random_hermitian(rng, 8, (-1, 3)),
        np.diag(rng.normal(size=8)),
        np.kron(np.eye(4), random_hermitian(rng, 2)),
    ]
    state = random_vector(rng, 8)
    candidates = measurements([decompose(sp.csr_array(matrix)).paulis for matrix in matrices])
    assert len(candidates) == 3
    for candidate in candidates:
        means = 0
        for index, basis in enumerate(candidate.bases):
            turned = matrix_of(Converter(range(3), native=False).operations(basis.gates), 3) @ state
            others = tuple(set(range(3)) - set(basis.wires))
            masses = (np.abs(turned) ** 2).reshape(2, 2, 2).sum(axis=others).ravel()
            values = candidate.values(index, np.arange(len(masses)))
            assert (np.abs(values).max(axis=1) <= candidate.largest_values + 1e-12).all()
            means += candidate.probabilities[index] * values @ masses
        assert means == pytest.approx([*(expectation(m, state) for m in matrices), 1])


def test_a_diagonal_observable_is_one_basis():
    (candidate,) = measurements([decompose(sp.csr_array(np.diag(np.arange(32.0) ** 2))).paulis])
    assert len(candidate.bases) == 1
    assert candidate.largest_values[0] == pytest.approx(31**2)
