"""Random small questions of five kinds, on which mitigated intervals are counted."""

from itertools import pairwise

import fields
import numpy as np
import pennylane as qml
from lattices import chain, total

import hybrid_lchs as hl


def matrix(rng, size):
    return rng.normal(size=(size, size)) + 1j * rng.normal(size=(size, size))


def hermitian(rng, size, norm=1.0):
    drawn = matrix(rng, size)
    drawn = drawn + drawn.conj().T
    return norm * drawn / np.linalg.norm(drawn, 2)


def vector(rng, size):
    drawn = matrix(rng, size)[0]
    return drawn / np.linalg.norm(drawn)


def local_word(rng, n):
    i, j = map(int, rng.choice(n, 2, replace=False))
    words = [qml.Z(i), qml.Z(i), qml.X(i), qml.Z(i) @ qml.Z(j), qml.Z(i) + 0.5 * qml.X(j), qml.I(0)]
    return words[rng.integers(len(words))]


def lattice(rng, n, u0=None):
    """An Ising or an XXZ chain, with or without disorder. Some have no loss."""
    u0 = "".join(map(str, rng.integers(2, size=n))) if u0 is None else u0
    loss = rng.uniform(0.05, 0.4) * (rng.random() < 0.75)
    if rng.random() < 0.5:
        return hl.models.dissipative_ising(n, field=rng.uniform(0.5, 1.5), damping=loss, u0=u0)
    couplings, fields = rng.uniform(0.5, 1.5, n - 1), rng.uniform(-1, 1, n) * rng.integers(2)
    bonds = zip(couplings, chain(n), strict=True)
    H = [J / 2 * (qml.X(i) @ qml.X(j) + qml.Y(i) @ qml.Y(j)) for J, (i, j) in bonds]
    H += [qml.Z(i) @ qml.Z(j) / 4 for i, j in chain(n)]
    H += [field * qml.Z(i) for i, field in enumerate(fields)]
    L = loss * (2 * qml.I(0) - qml.Z(0) - qml.Z(n - 1)) if loss else None
    return hl.Problem.from_parts(L, total(H), u0, wires=n)


def steps(rng, most=4):
    return {"t": rng.uniform(0.3, 1), "evolution": hl.Trotter(int(rng.integers(1, most + 1)))}


def of_chain(rng):
    n = int(rng.integers(2, 6))
    return {"problem": lattice(rng, n), "observable": local_word(rng, n), **steps(rng)}


def of_open_system(rng):
    lower = np.array([[0, 1], [0, 0]])
    if rng.random() < 0.65:
        jump = rng.uniform(0.3, 0.8) * (lower if rng.random() < 0.6 else matrix(rng, 2) / 2)
        root = matrix(rng, 2)
        rho = root @ root.conj().T if rng.random() < 0.7 else np.diag([0, 1])
        problem = hl.Lindblad(hermitian(rng, 2), [jump], rho / np.trace(rho))
        return {"problem": problem, "observable": hermitian(rng, 2), "t": rng.uniform(0.3, 1)}
    H = rng.uniform(0.5, 1.5) * qml.Z(0) @ qml.Z(1) + qml.X(0) + rng.uniform(0, 1) * qml.X(1)
    kinds = [lambda i: (qml.X(i) + 1j * qml.Y(i)) / 2, lambda i: qml.Z(i) / 2]
    jumps = [rng.uniform(0.3, 0.7) * kinds[rng.integers(2)](i) for i in range(rng.integers(1, 3))]
    problem = hl.Lindblad(H, jumps, "".join(map(str, rng.integers(2, size=2))))
    return {"problem": problem, "observable": qml.Z(int(rng.integers(2))), **steps(rng, 2)}


def of_grid(rng):
    points, kind = int(rng.choice([4, 8, 16])), rng.choice(["ring", "ring", "neumann", "dirichlet"])
    A = rng.uniform(0.003, 0.03) * fields.stiffness(points, kind)
    A = A + (kind == "ring") * rng.uniform(0, 0.6) * fields.derivative(points)
    x = (np.arange(points) + 0.5) / points
    u0 = np.exp(-(((x - rng.uniform(0.3, 0.7)) / rng.uniform(0.2, 0.4)) ** 2))
    region = [x < 0.5, x > 0.75, x < 1][rng.integers(3)]
    problem = hl.Problem(A, u0 / np.linalg.norm(u0))
    return {"problem": problem, "observable": np.diag(1.0 * region), "t": rng.uniform(0.3, 1)}


def of_linear(rng):
    if rng.random() < 0.5:
        n = int(rng.integers(2, 5))
        start = "".join(map(str, rng.integers(2, size=n)))
        end = start if rng.random() < 0.6 else "".join(rng.permutation(list(start)))
        return {"problem": lattice(rng, n, start), "observable": hl.Linear(end), **steps(rng, 3)}
    size = int(rng.choice([2, 4]))
    A = hermitian(rng, size, 0.3) + 0.3 * np.eye(size) + 1j * hermitian(rng, size)
    u0 = vector(rng, size)
    v = u0 if rng.random() < 0.3 else vector(rng, size)
    return {"problem": hl.Problem(A, u0), "observable": hl.Linear(v), "t": rng.uniform(0.3, 1)}


def of_circuit(rng):
    """u₀ is a GHZ state on some wires, or layers of rotations and CNOTs."""
    n = int(rng.integers(3, 5))
    if rng.random() < 0.5:
        wires = list(map(int, rng.permutation(n)[: rng.integers(2, n + 1)]))
        u0 = [qml.Hadamard(wires[0]), *map(qml.CNOT, pairwise(wires))]
    else:
        u0 = []
        for _ in range(rng.integers(1, 4)):
            u0 += [qml.RY(rng.uniform(0, np.pi), i) for i in range(n)] + [*map(qml.CNOT, chain(n))]
    if rng.random() < 0.4:
        return {"problem": lattice(rng, n, u0), "observable": local_word(rng, n), **steps(rng, 2)}
    # The evolution leaves some of the preparation's links alone.
    i = int(rng.integers(n - 1))
    A = 1j * (qml.X(i) @ qml.X(i + 1) + qml.Y(i) @ qml.Y(i + 1)) + rng.choice([0, 0.2]) * qml.Z(i)
    problem, times = hl.Problem(A, u0, wires=n), steps(rng, 2)
    # Most words have a mean of 0 in such a state, which no shrinking could make wrong.
    words = [local_word(rng, n) for _ in range(8)]
    words = [word for word in words if word != qml.I(0)]
    largest = max(words, key=lambda word: abs(hl.exact(problem, word, times["t"])))
    return {"problem": problem, "observable": largest, **times}


KINDS = {
    "chains": of_chain,
    "open systems": of_open_system,
    "grids": of_grid,
    "Linear": of_linear,
    "circuits for u₀": of_circuit,
}
