"""Problems and independent solutions that the tests share."""

import numpy as np
import pennylane as qml
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import hybrid_lchs as hl

X = np.array([[0, 1], [1, 0]], dtype=complex)
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0 + 0j, -1.0])
ISING_6 = 0.128686099950


def random_vector(rng, size):
    vector = rng.normal(size=size) + 1j * rng.normal(size=size)
    return vector / np.linalg.norm(vector)


def random_matrix(rng, size):
    matrix = rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))
    return matrix / np.linalg.norm(matrix, 2)


def random_hermitian(rng, size, window=(-1, 1)):
    """A Hermitian matrix whose least and greatest eigenvalues are `window`."""
    basis = np.linalg.qr(random_matrix(rng, size))[0]
    values = np.append(window, rng.uniform(*window, size - 2))
    return (basis * values) @ basis.conj().T


def expectation(observable, state):
    return np.vdot(state, np.asarray(observable) @ state).real


def by_expm(A, u0, observable, t):
    return expectation(observable, expm(-t * np.asarray(A)) @ u0)


def by_ode(A, u0, t, source=lambda s: 0):
    def slope(s, u):
        return -A(s) @ u + source(s)

    start = np.asarray(u0, dtype=complex)
    return solve_ivp(slope, (0, t), start, "DOP853", rtol=1e-11, atol=1e-12, max_step=t / 500).y[
        :, -1
    ]


def two_qubits():
    """A problem with complex u0 and an L that commutes with neither H nor itself term by term."""
    L = 0.25 * qml.I(0) + 0.15 * qml.X(0) @ qml.Z(1) + 0.1 * qml.Y(0) + 0.05 * qml.Z(1)
    H = 0.7 * qml.Z(0) @ qml.Y(1) + 0.4 * qml.X(1)
    observable = qml.Z(0) + 0.5 * qml.X(0) @ qml.Y(1) + 0.3 * qml.Z(1)
    u0 = np.array([0.7, 0.5j, -0.1 + 0.3j, 0.4])
    A, matrix = (qml.matrix(op, wire_order=[0, 1]) for op in (L + 1j * H, observable))
    return hl.Problem.from_parts(L=L, H=H, u0=u0), observable, by_expm(A, u0, matrix, 1.0)


def holds(result, value):
    return result.interval[0] <= value <= result.interval[1]


def facts(result):
    return result.value, result.stderr, result.interval, result.shots, result.circuits


def half_width(result):
    return (result.interval[1] - result.interval[0]) / 2


def matrix_of(operations, qubits):
    return qml.matrix(qml.tape.QuantumScript(operations), wire_order=range(qubits))


def assert_equal_up_to_phase(found, wanted, atol=1e-12):
    overlap = np.vdot(wanted, found)
    np.testing.assert_allclose(found, wanted * overlap / abs(overlap), atol=atol)


# The call behind the files in tests/execution/stored.
STORED_PLAN = {
    "problem": hl.Problem(0.2 * np.eye(2) + 0.2 * Z + 1j * X, [0.6, 0.8j]),
    "observable": Z,
    "shots": 500,
    "precision": 0.1,
}

# A quick run of several batches.
BATCHED_RUN = {
    "problem": hl.models.dissipative_ising(4),
    "observable": qml.Z(0),
    "precision": 0.01,
    "shots": 20_000,
    "evolution": hl.Trotter(2, True),
    "pairs": "all",
}

# The call behind the files of version 2 there.
STORED_PLAN_2 = {
    **STORED_PLAN,
    "evolution": hl.Trotter(2, extrapolate=True),
    "max_circuits": 4,
}

# The calls behind those of version 3. The first has a function of time and a sketched vector.
STORED_PLAN_3 = {
    "problem": hl.Problem.from_parts(
        L=0.1 * qml.Z(0),
        H=lambda t: np.cos(t) * qml.X(0) + qml.Z(0) @ qml.Z(4),
        u0=np.cos(np.arange(32)) / 4,
    ),
    "observable": qml.Z(0),
    "shots": 2000,
    "precision": 0.1,
    "evolution": hl.Trotter(3),
}
PILOTED_PLAN_3 = {
    "problem": hl.Problem([[0, -1], [9, 0.4]], [1e-30, 0]),
    "observable": hl.Normalized(Z),
    "precision": 0.2,
}

# The call behind the manifest of version 4, which has a sector, blocks and fourth order.
STORED_PLAN_5 = {
    "problem": hl.models.advection_diffusion(64, 0, 0.05, "neumann"),
    "observable": np.diag(np.arange(64) < 32),
    "shots": 2000,
    "precision": 0.1,
}
STORED_PLAN_4 = {
    "problem": hl.models.hubbard(3),
    "observable": qml.Z(0),
    "shots": 2000,
    "precision": 0.1,
    "evolution": hl.Trotter(order=4),
}
