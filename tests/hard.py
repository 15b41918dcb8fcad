"""Problems without the structure that makes planning quick, each as (problem, question, t)."""

import numpy as np
import pennylane as qml
import scipy.sparse as sp

import hybrid_lchs as hl


def random_words(count, qubits, t=1.0):
    """Words on three random wires each, with loss on the first wire."""
    rng, letters = np.random.default_rng(0), (qml.X, qml.Y, qml.Z)

    def word():
        wires = rng.choice(qubits, 3, replace=False).tolist()
        return qml.prod(*(letters[rng.integers(3)](wire) for wire in wires))

    H = qml.dot(rng.normal(size=count), [word() for _ in range(count)])
    L = 0.1 * (qml.I(0) - qml.Z(0))
    return hl.Problem.from_parts(L=L, H=H, u0="0" * qubits, wires=range(qubits)), qml.Z(0), t


def varying_rod(points, t=0.1):
    """The mean temperature between cold walls, where the conductivity is least."""
    faces = np.linspace(0, 1, points + 1)
    k = points**2 * (1 + 2 * faces * (1 - faces))
    diagonal = k[:-1] + k[1:]
    diagonal[[0, -1]] += k[[0, -1]]
    A = sp.diags_array([-k[1:-1], diagonal, -k[1:-1]], offsets=[-1, 0, 1])
    u0 = np.sin(np.pi * (faces[:-1] + faces[1:]) / 2)
    return hl.Problem(A, u0), hl.Linear(np.full(points, 1 / points)), t


def gaussian(size, seed=0):
    """A complex random matrix whose norm is about 1."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, size, size))
    return (real + 1j * imaginary) / np.sqrt(8 * size)


def dense_matrix(size):
    return hl.Problem(gaussian(size), np.eye(size)[0]), np.diag(np.linspace(0, 1, size)), 1.0


def dense_jump(levels):
    system = hl.Lindblad(None, [gaussian(levels)], np.eye(levels)[0])
    return system, np.diag(np.linspace(0, 1, levels)), 1.0


def cavity(levels, t=1.0):
    """The photons in a driven cavity that leaks, and that starts with two."""
    a = np.diag(np.sqrt(np.arange(1, levels)), 1)
    return hl.Lindblad(a.T @ a + (a + a.T) / 2, [a], np.eye(levels)[2]), a.T @ a, t


def mixed_state(qubits):
    """A damped chain that starts in a dense density matrix of rank 8."""
    vectors = np.random.default_rng(0).normal(size=(2**qubits, 8, 2)) @ [1, 1j]
    rho = vectors @ vectors.conj().T
    rho /= np.trace(rho).real
    H = qml.sum(*(qml.Z(w) @ qml.Z(w + 1) + qml.X(w) for w in range(qubits - 1)))
    return hl.Lindblad(H, [0.1 * (qml.X(0) + 1j * qml.Y(0))], rho), qml.Z(0), 0.1


def return_probability(sites):
    """The chance that a lossy chain is found as it started."""
    return hl.models.dissipative_ising(sites), qml.Projector([0] * sites, range(sites)), 0.2
