"""Random lattices that SciPy can solve whole, from a seed: their graph, model, loss and start."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pennylane as qml
from lattices import chain, current, hop, neel, number
from scipy.sparse.linalg import expm_multiply

import hybrid_lchs as hl

PAULIS = qml.X, qml.Y, qml.Z


def ring(n):
    return [*chain(n), (0, n - 1)]


def ladder(n):
    return [(i, i + 1) for i in range(0, n - 1, 2)] + [(i, i + 2) for i in range(n - 2)]


def tree(n):
    return [((i - 1) // 2, i) for i in range(1, n)]


GRAPHS = {"chain": chain, "ring": ring, "ladder": ladder, "tree": tree}
MODELS = "Ising", "XXZ", "random"
LOSSES = "one site", "two sites", "a bond", "gain", "every site"
STARTS = "zeros", "Néel", "bits", "domain wall", "one particle", "product", "entangled"


@dataclass
class Lattice:
    """du/dt = −(L + iH)u from a list of gates, with an observable and a description."""

    qubits: int
    L: qml.operation.Operator
    H: qml.operation.Operator
    u0: list
    observable: qml.operation.Operator
    kinds: dict

    @property
    def problem(self):
        return hl.Problem.from_parts(L=self.L, H=self.H, u0=self.u0, wires=self.qubits)

    def matrix(self, operator):
        words = (c * _matrix(word, self.qubits) for word, c in operator.pauli_rep.items())
        return sum(words, 0 * _matrix(qml.pauli.PauliWord({}), self.qubits))

    def solution(self, t):
        """u(t), from PennyLane's matrices and SciPy's exponential."""
        tape = qml.tape.QuantumScript([qml.I(range(self.qubits)), *self.u0], [qml.state()])
        start = qml.device("default.qubit", wires=self.qubits).execute(tape)
        return expm_multiply(-t * (self.matrix(self.L) + 1j * self.matrix(self.H)), start + 0j)


@lru_cache(maxsize=256)
def _matrix(word, qubits):
    return word.to_mat(range(qubits), format="csr")


def random_lattice(seed, qubits, **fixed):
    """A lattice whose "graph", "model", "loss" and "start" are random, unless they are `fixed`."""
    rng = np.random.default_rng(seed)
    choices = {"graph": [*GRAPHS, "chain", "ladder"], "model": MODELS, "loss": LOSSES}
    choices["start"] = [*STARTS, "entangled"]
    kinds = {name: each[rng.integers(len(each))] for name, each in choices.items()} | fixed
    bonds = GRAPHS[kinds["graph"]](qubits)
    L, H = _loss(rng, kinds["loss"], qubits, bonds), _energy(rng, kinds["model"], qubits, bonds)
    u0 = [qml.I(0), *_start(rng, kinds["start"], qubits, bonds)]
    return Lattice(qubits, L, H, u0, _observable(rng, qubits, bonds), kinds)


def _energy(rng, model, n, bonds):
    disorder = rng.choice([0.0, 0.5])

    def near(value):
        return float(value * (1 + disorder * rng.uniform(-1, 1)))

    if model == "Ising":
        coupling, field = rng.uniform(0.4, 1.2, 2)
        terms = [near(coupling) * qml.Z(i) @ qml.Z(j) for i, j in bonds]
        return qml.sum(*terms, *(near(field) * qml.X(i) for i in range(n)))
    if model == "XXZ":
        anisotropy = rng.uniform(0, 0.8)
        terms = [near(1) * hop(i, j) + near(anisotropy) * qml.Z(i) @ qml.Z(j) for i, j in bonds]
        return qml.sum(*terms, *(disorder * rng.uniform(-1, 1) * qml.Z(i) for i in range(n)))
    terms = [rng.normal(0, 0.4) * P(i) @ P(j) for i, j in bonds for P in PAULIS]
    return qml.sum(*terms, *(rng.normal(0, 0.4) * P(i) for i in range(n) for P in PAULIS))


def _loss(rng, loss, n, bonds):
    rate, (first, second) = float(rng.uniform(0.1, 0.8)), rng.choice(n, 2, replace=False).tolist()
    bond = bonds[rng.integers(len(bonds))]
    return {
        "one site": lambda: rate * number(first),
        "two sites": lambda: rate * (number(first) + number(second)),
        "a bond": lambda: rate * (number(bond[0]) @ number(bond[1]) + 0.2 * current(*bond)),
        "gain": lambda: rate / 4 * (number(first) - number(second)),
        "every site": lambda: qml.sum(*(rate / 6 * number(i) for i in range(n))),
    }[loss]()


def _start(rng, start, n, bonds):
    if start in ("product", "entangled"):
        gates = [qml.Rot(*rng.uniform(0, 3, 3), wires=i) for i in range(n)]
        entanglers = qml.CNOT, qml.CZ, lambda wires: qml.IsingXX(rng.uniform(0, 3), wires)
        some = [bonds[i] for i in rng.permutation(len(bonds))[: 2 * len(bonds) // 3]]
        more = [entanglers[rng.integers(3)](list(bond)) for bond in some]
        return gates + more * (start == "entangled")
    ones = {
        "zeros": [],
        "Néel": [i for i, bit in enumerate(neel(n)) if bit == "1"],
        "bits": np.flatnonzero(rng.integers(2, size=n)).tolist(),
        "domain wall": range(rng.integers(2, n - 1)),
        "one particle": [int(rng.integers(n))],
    }[start]
    return [qml.X(i) for i in ones]


def _observable(rng, n, bonds):
    site, (i, j) = int(rng.integers(n)), bonds[rng.integers(len(bonds))]
    choices = (
        qml.Z(site),
        number(site),
        qml.X(site),
        qml.Z(i) @ qml.Z(j),
        current(i, j),
        (qml.Z(i) + qml.X(j)) / 2,
    )
    return choices[rng.integers(len(choices))]
