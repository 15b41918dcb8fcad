"""Input in single precision."""

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse as sp
from checks import is_right
from systems import X, Z, by_ode, expectation

import hybrid_lchs as hl

CALLS = []
TURN = np.float32([[0.6, -0.8], [0.8, 0.6]])


def drive(form, t):
    CALLS.append(t)
    return form(t)


def calls_and_values(form, t):
    CALLS.clear()
    problem = hl.Problem.from_parts(L=0.1 * Z, H=lambda s: drive(form, s), u0="0")
    settings = {"shots": None, "precision": 1e-5, "method": "statevector"}
    values = hl.exact(problem, Z, t), hl.estimate(problem, Z, t, **settings).value
    return len(CALLS), values


@pytest.mark.parametrize(
    "form",
    [
        lambda t: np.float32(np.cos(t)) * qml.X(0),
        lambda t: (np.cos(t) * X).astype(np.complex64),
        lambda t: float(np.cos(np.float32(t))) * X,
    ],
)
@pytest.mark.one_quick_case
def test_a_float32_drive_takes_no_more_samples_than_a_float64_one(form):
    wanted = expectation(Z, by_ode(lambda t: 0.1 * Z + 1j * np.cos(t) * X, [1, 0], 2))
    calls, values = calls_and_values(form, 2)
    assert values == pytest.approx([wanted] * 2, abs=1e-5)
    assert calls <= 2 * calls_and_values(lambda t: np.cos(t) * X, 2)[0]


def test_a_float32_source():
    problem = hl.Problem([[1]], [0], source=lambda t: np.float32([np.exp(t)]))
    assert hl.exact_state(problem, 1)[0] == pytest.approx(np.sinh(1), abs=1e-6)


@pytest.mark.slow
def test_a_fast_drive_is_not_taken_for_noise():
    problem = hl.Problem(lambda t: [[1 + 15 * np.cos(90 * t)]], [1])
    assert hl.exact_state(problem, 1)[0] == pytest.approx(np.exp(-1 - np.sin(90) / 6), abs=1e-10)


@pytest.mark.parametrize(
    "u0",
    [
        lambda: qml.StatePrep(np.float32([0.6, 0.8]), 0),
        lambda: qml.AmplitudeEmbedding(np.float32([3, 4]), 0, normalize=True),
        lambda: qml.QubitUnitary(TURN, 0),
        lambda: qml.adjoint(qml.QubitUnitary(TURN.T, 0)),
        lambda: [
            qml.QubitUnitary(TURN, 0),
            qml.DiagonalQubitUnitary(np.complex64([0.6 + 0.8j, 1]), 0),
        ],
    ],
)
def test_float32_preparations(u0):
    result = hl.estimate(hl.Problem(np.diag([0, 1]), u0), Z, shots=None, precision=1e-6)
    assert result.value == pytest.approx(0.36 - 0.64 * np.exp(-2), abs=2e-6)
    assert is_right(result)


def test_a_float32_angle_may_leave_its_rounding_in_the_padding():
    problem = hl.Problem(np.eye(3), lambda: [qml.X(1), qml.RY(np.float32(2 * np.pi), 0)])
    np.testing.assert_allclose(hl.exact_state(problem, 0), [0, -1, 0], atol=1e-6)


@pytest.mark.parametrize(
    "form", [np.array, sp.csr_array, lambda m: qml.SparseHamiltonian(sp.csr_matrix(m), 0)]
)
def test_the_hermitian_tolerance_follows_the_type(form):
    problem, nearly = hl.Problem(0 * X, "0"), np.complex64([[1, 0.3], [0.30000004, 2]])
    assert hl.exact(problem, form(nearly), 1) == pytest.approx(1)
    for matrix in nearly.astype(complex), np.complex64([[1, 0.3], [0.3001, 2]]):
        with pytest.raises(hl.InputError, match="not Hermitian"):
            hl.exact(problem, form(matrix), 1)


def test_a_float32_state_that_is_really_off_is_refused():
    with pytest.raises(hl.InputError, match="norm"):
        hl.Problem(X, lambda: qml.StatePrep(np.float32([0.6, 0.801]), 0))
