import numpy as np
import pennylane as qml
import pytest
import scipy.sparse as sp
from systems import random_matrix

from hybrid_lchs.algebra.decomposition import decompose
from hybrid_lchs.algebra.paulis import PauliSum, masks
from hybrid_lchs.algebra.spectra import norm_bound, spectral_range
from hybrid_lchs.problem.reading import place_operator
from hybrid_lchs.problem.register import Register


def decomposed(matrix):
    return decompose(sp.csr_array(matrix)).paulis


@pytest.mark.parametrize("scale", [1, 1e-12])
def test_decomposition_matches_pennylane(scale):
    matrix = random_matrix(np.random.default_rng(0), 8)
    theirs = qml.pauli_decompose(matrix, check_hermitian=False)
    wanted = place_operator("A", theirs, Register((0, 1, 2), 8)).paulis
    found = decomposed(scale * matrix).merged()
    np.testing.assert_allclose(found.coefficients / scale, wanted.coefficients, atol=1e-14)
    np.testing.assert_allclose(found.sparse().toarray() / scale, matrix, atol=1e-14)


def test_products_and_commutators():
    rng = np.random.default_rng(1)
    a, b = random_matrix(rng, 4), random_matrix(rng, 4)
    np.testing.assert_allclose((decomposed(a) @ decomposed(b)).dense(), a @ b, atol=1e-14)
    np.testing.assert_allclose(
        decomposed(a).commutator(decomposed(b)).dense(), a @ b - b @ a, atol=1e-14
    )


@pytest.mark.parametrize("seed", range(3))
def test_spectral_bounds_hold_past_the_exact_size(seed):
    rng = np.random.default_rng(seed)
    terms = [
        (int(rng.integers(8)) << shift, int(rng.integers(8)) << shift, rng.normal())
        for shift in list(range(7)) * 3
    ]
    operator = PauliSum.of(9, terms)
    values = np.linalg.eigvalsh(operator.dense())
    low, high = spectral_range(operator)
    assert low <= values[0] + 1e-12
    assert high >= values[-1] - 1e-12
    assert (
        np.abs(values).max() <= norm_bound(operator) + 1e-12 <= np.abs(operator.coefficients).sum()
    )


@pytest.mark.parametrize("density", [0.003, 0.75])
def test_wide_words_anticommute_as_pennylane_says(density):
    rng, qubits = np.random.default_rng(0), 1200
    letters = rng.choice(list("IXYZ"), (40, qubits), p=[1 - density, *[density / 3] * 3])
    x, z = (
        masks([int("".join("01"[each in kinds] for each in word), 2) for word in letters], qubits)
        for kinds in ("XY", "YZ")
    )
    words = [qml.pauli.PauliWord(dict(enumerate(word.tolist()))) for word in letters]
    wanted = [[not left.commutes_with(right) for right in words] for left in words]
    wide = PauliSum(qubits, x, z, np.ones(40))
    assert np.any(wanted)
    assert wide.anticommutes(wide).tolist() == wanted
