import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from scipy.linalg import expm
from systems import X, Z, by_ode, random_matrix, random_vector

import hybrid_lchs as hl

EVOLUTIONS = [
    hl.DenseUnitary(),
    hl.Trotter(shared=True),
    hl.Trotter(shared=False),
    hl.Trotter("calibrate"),
]


def twisted():
    qml.Hadamard(0)
    qml.CRY(0.7, [0, 6])
    qml.T(6)
    qml.GlobalPhase(0.4)
    qml.Y(2)


def tilted():
    qml.StatePrep([0.5j, 0.5, 0.5, 0.5], [0, 6])
    qml.X(2)
    qml.RX(0.3, 0)
    qml.IsingXX(0.5, [6, 0])


def vector_of(state, qubits):
    if isinstance(state, str):
        return np.eye(2**qubits)[int(state, 2)]
    return qml.QNode(lambda: (state(), qml.state())[1], qml.device("default.qubit", wires=qubits))()


@pytest.mark.parametrize("evolution", EVOLUTIONS, ids=str)
@pytest.mark.parametrize("method", ["hadamard", "statevector"])
def test_real_and_imaginary_parts(evolution, method):
    rng = np.random.default_rng(0)
    A, u0, v = random_matrix(rng, 2), 2 * random_vector(rng, 2), 3 * random_vector(rng, 2)
    wanted = np.vdot(v, expm(-A) @ u0)
    for factor, part in (1, wanted.real), (1j, wanted.imag):
        settings = {"evolution": evolution, "method": method, "shots": None}
        result = hl.estimate(hl.Problem(A, u0), hl.Linear(factor * v), **settings)
        assert abs(result.value - part) <= result.bias_bound <= 1e-2
        assert result.compare().exact == pytest.approx(part)


@pytest.mark.parametrize(
    ("v", "u0"),
    [
        (twisted, tilted),
        (tilted, twisted),
        ("1010001", twisted),
        (tilted, "1010001"),
        ("0010001", "1010001"),
    ],
)
def test_circuits_keep_their_relative_phase(v, u0):
    A = 0.2 * qml.Z(6) + 1j * qml.X(0) + 0.3j * qml.Z(6)
    wanted = np.vdot(vector_of(v, 7), expm(-qml.matrix(A, range(7))) @ vector_of(u0, 7))
    for turn in 0, 1:
        # A constant in H turns the phase, so both parts are seen.
        problem = hl.Problem(A + 1j * turn * qml.I(0), u0, wires=7)
        result = hl.estimate(problem, hl.Linear(v), shots=None, precision=1e-4)
        assert result.value == pytest.approx((wanted * np.exp(-1j * turn)).real, abs=1e-4)


def test_a_hundred_qubits_need_no_vector():
    plan = hl.plan(hl.models.dissipative_ising(100, damping=0.02), hl.Linear(twisted), t=0.1)
    assert (plan.resources.qubits, plan.pairs, plan.certified) == (101, None, True)


@pytest.mark.parametrize("evolution", EVOLUTIONS[:3], ids=str)
def test_time_dependence_and_a_source(evolution):
    def A(t):
        return 0.3 * np.cos(2 * t) * Z + 1j * t * X

    def source(t):
        return np.array([1j * t, 0.5])

    problem, v = hl.Problem(A, [1, 0], source), [0.5, 1j]
    result = hl.estimate(problem, hl.Linear(v), shots=None, precision=2e-3, evolution=evolution)
    assert is_right(result, np.vdot(v, by_ode(A, [1, 0], 1, source)).real)


def test_zero_vectors_time_zero_and_padding():
    problem = hl.Problem(np.diag([0, 1, 2]), [1, 2, 3])
    assert hl.estimate(problem, hl.Linear([0, 0, 0])).interval == (0, 0)
    assert hl.estimate(hl.Problem(X, [0, 0]), hl.Linear("1")).interval == (0, 0)
    result = hl.estimate(problem, hl.Linear("10"), t=0, shots=None)
    assert result.value == pytest.approx(3, abs=1e-9)
    assert "do not show" in str(result.norm_squared)
    assert "‖u‖²" not in str(result)


@pytest.mark.parametrize(
    ("v", "settings", "message"),
    [
        ([1, 0, 0], {}, "v has 3 entries"),
        ("01", {}, "Give 1 bits"),
        (lambda: qml.X(3), {}, r"v acts on wires \[3\]"),
        ("0", {"pairs": "all"}, "no meaning for Re v†u"),
    ],
)
def test_refusals(v, settings, message):
    with pytest.raises(hl.InputError, match=message):
        hl.estimate(hl.Problem(X, "0"), hl.Linear(v), **settings)
