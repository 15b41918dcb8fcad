"""Many-body problems as PennyLane operators. Each is (problem, question, t, precision)."""

import numpy as np
import pennylane as qml

import hybrid_lchs as hl


def number(i):
    return (qml.I(i) - qml.Z(i)) / 2


def hop(i, j):
    return (qml.X(i) @ qml.X(j) + qml.Y(i) @ qml.Y(j)) / 2


def current(i, j):
    return (qml.X(i) @ qml.Y(j) - qml.Y(i) @ qml.X(j)) / 2


def total(terms):
    return qml.simplify(qml.sum(*terms))


def neel(n):
    return ("01" * n)[:n]


def chain(n):
    return [(i, i + 1) for i in range(n - 1)]


def ising_energy(n):
    return total([qml.Z(i) @ qml.Z(j) for i, j in chain(n)] + [qml.X(i) for i in range(n)])


def ratio(problem, observable, t):
    """The normalised question, with 0.9 of the true norm as its guess."""
    return hl.Normalized(observable, 0.9 * np.linalg.norm(hl.exact_state(problem, t)) ** 2)


def ising(n=6):
    return hl.models.dissipative_ising(n), qml.Z(0), 1.0, 0.01


def lossy_ising():
    return hl.models.dissipative_ising(8, damping=0.05), qml.Z(0), 3.0, 0.01


def xxz(n=8, t=3.0):
    return hl.models.xxz(n), qml.Z(n // 2), t, 0.01


def hubbard():
    return hl.models.hubbard(4), qml.I(0), 2.0, 0.02


def cooling(n=8):
    problem = hl.Problem(-ising_energy(n), np.full(2**n, 2 ** (-n / 2)))
    return problem, ratio(problem, qml.Z(n // 2 - 1) @ qml.Z(n // 2), 1.0), 1.0, 0.02


def frustrated(n=8, t=2.0):
    """Cooling a Heisenberg chain, whose bonds cannot all be at their least."""
    energy = total(0.5 * hop(i, j) + 0.25 * qml.Z(i) @ qml.Z(j) for i, j in chain(n))
    problem = hl.Problem.from_parts(L=2 * energy, H=None, u0=neel(n))
    return problem, hl.Normalized(qml.Z(0) @ qml.Z(1)), t, 0.05


def asymmetric_chain(n, u0, asymmetry=0.1):
    H = total(hop(i, j) + number(i) @ number(j) for i, j in chain(n))
    return hl.Problem.from_parts(total(asymmetry * current(i, j) for i, j in chain(n)), H, u0)


def hatano_nelson(t=2.0):
    problem = asymmetric_chain(8, neel(8))
    return problem, ratio(problem, number(0), t), t, 0.02


def open_ising(n=3):
    jumps = [0.2**0.5 * (qml.X(i) + 1j * qml.Y(i)) / 2 for i in range(n)]
    return hl.Lindblad(ising_energy(n), jumps, "0" * n), qml.Z(0), 1.0, 0.02


def leaky_xxz(bonds, couplings=None, fields=()):
    """XXZ bonds on any graph, with a loss on the first and the last wire."""
    n, couplings = 1 + np.max(bonds), np.ones(len(bonds)) if couplings is None else couplings
    pairs = zip(couplings, bonds, strict=True)
    terms = [J * (hop(i, j) + qml.Z(i) @ qml.Z(j) / 4) for J, (i, j) in pairs]
    H = total(terms + [field * qml.Z(i) for i, field in enumerate(fields)])
    L = total([number(0) / 2, number(n - 1) / 2])
    return hl.Problem.from_parts(L, H, neel(n), wires=int(n)), qml.Z(int(n) // 2), 2.0, 0.01


def ring(n=8):
    return leaky_xxz([*chain(n), (0, n - 1)])


def ladder(rungs=4):
    legs = [(first + i, first + j) for first in (0, rungs) for i, j in chain(rungs)]
    return leaky_xxz(legs + [(i, rungs + i) for i in range(rungs)])


def disordered(n=8):
    rng = np.random.default_rng(0)
    return leaky_xxz(chain(n), rng.uniform(0.5, 1.5, n - 1), rng.uniform(-1, 1, n))


def random_local(rng, qubits, terms, loss=0.3, widest=2):
    """A sum of random words on up to `widest` wires, of which about half are also in L."""
    A = 0 * qml.I(qubits - 1)
    for _ in range(terms):
        wires = rng.choice(qubits, rng.integers(1, min(widest, qubits) + 1), replace=False)
        word = qml.pauli.PauliWord({int(w): "XYZ"[rng.integers(3)] for w in wires}).operation()
        A += (1j * rng.normal() + loss * rng.normal() * rng.integers(2)) * word
    return hl.Problem(A, "0" * qubits, wires=qubits)


def impurity(n=101, t=1.0):
    """The one lossy site, in the middle of an Ising chain."""
    problem = hl.Problem.from_parts(L=0.5 * number(n // 2), H=ising_energy(n), u0="0" * n)
    return problem, qml.Z(n // 2), t, 0.01


def leaky_end(n=100):
    """The second spin of a Heisenberg chain that leaks at its first."""
    H = total(hop(i, j) / 2 + qml.Z(i) @ qml.Z(j) / 8 for i, j in chain(n))
    return hl.Problem.from_parts(L=0.25 * number(0), H=H, u0=neel(n + 1)[1:]), qml.Z(1), 2.0, 0.01


def far_loss(n=200, t=1.0):
    """The middle spin of an XXZ chain that leaks at both ends."""
    return xxz(n, t)


def square_impurity(side=15):
    """The one lossy site, in the middle of a square Ising lattice."""
    across = [(i, j) for i, j in chain(side**2) if j % side]
    bonds = across + [(i, i + side) for i in range(side**2 - side)]
    H = qml.sum(*(qml.Z(i) @ qml.Z(j) for i, j in bonds), *map(qml.X, range(side**2)))
    middle = side * side // 2
    problem = hl.Problem.from_parts(L=0.5 * number(middle), H=H, u0="0" * side**2)
    return problem, qml.Z(middle), 0.3, 0.01


def uniform_loss(n=101, t=1.0):
    """The normalised middle spin of an Ising chain in which every site is lossy."""
    L = total(0.25 * number(i) for i in range(n))
    problem = hl.Problem.from_parts(L=L, H=ising_energy(n), u0="0" * n)
    return problem, hl.Normalized(qml.Z(n // 2)), t, 0.01


# Each has a size, and one with ten times the sites.
LARGE = {
    "impurity": (impurity, 101, 1001),
    "leaky end": (leaky_end, 100, 1000),
    "far loss": (far_loss, 200, 2000),
    "square impurity": (square_impurity, 15, 49),
}


def return_probability(loss=0.0, t=1.263):
    """The chance that 8 Ising spins in a strong field are found as they began, near a minimum."""
    H = total([*(qml.Z(i) @ qml.Z(j) for i, j in chain(8)), *(1.5 * qml.X(i) for i in range(8))])
    L = total(loss * number(i) for i in range(8))
    return hl.Problem.from_parts(L=L, H=H, u0="0" * 8), qml.Projector([0] * 8, range(8)), t
