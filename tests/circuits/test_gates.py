import numpy as np
import pytest
from scipy.linalg import block_diag, expm
from systems import assert_equal_up_to_phase, matrix_of, random_hermitian, random_vector

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.circuits.gates import Block, Converter
from hybrid_lchs.circuits.preparation import amplitude_gates
from hybrid_lchs.circuits.rotations import Layer, flip_families
from hybrid_lchs.circuits.unitaries import Unitary


def portable_matrix(block, qubits):
    return matrix_of(Converter(range(qubits), native=False).operations(block), qubits)


@pytest.mark.parametrize("qubits", [1, 2, 3])
@pytest.mark.parametrize("angle", [0, 1e-9, 1e-4, 1e-2, 3])
def test_unitaries_are_accurate_also_near_the_identity(qubits, angle):
    rng = np.random.default_rng(qubits)
    pair = tuple(expm(1j * angle * random_hermitian(rng, 2**qubits)) for _ in range(2))
    for unitary in Unitary(pair[:1], tuple(range(qubits))), Unitary(pair, tuple(range(qubits + 1))):
        found = portable_matrix(Block([unitary]), len(unitary.wires))
        assert_equal_up_to_phase(found, block_diag(*unitary.matrices))
        assert unitary.gates().counts == unitary.skeleton().counts


@pytest.mark.parametrize(
    "vector",
    [
        random_vector(np.random.default_rng(0), 8),
        [0, 0, 0, 0, 0, -1j, 0, 0],
        [1, 1e-10, 0, -1, 1j, 0, 0, 1e-9j],
        [-1, -1, 1, -1, 1, 1, 1, 1],
    ],
)
def test_state_preparation(vector):
    vector = np.array(vector, dtype=complex) / np.linalg.norm(vector)
    found = portable_matrix(Block(amplitude_gates(vector, range(3))), 3)[:, 0]
    assert_equal_up_to_phase(found, vector, atol=1e-14)


def test_each_flip_family_is_exponentiated_exactly():
    rng = np.random.default_rng(0)
    words = PauliSum.of(3, [(x, z, rng.normal()) for x in range(8) for z in range(8) if x or z])
    for family in flip_families(words):
        for terms in words[family], words[family[-1:]]:
            found = portable_matrix(Layer(terms).block(terms.coefficients.real), 3)
            np.testing.assert_allclose(found, expm(-1j * terms.dense()), atol=1e-13)
