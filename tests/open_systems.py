"""Open systems as PennyLane operators, each with its observable, time and precision."""

import json
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from scipy.linalg import expm

import hybrid_lchs as hl


class Open(NamedTuple):
    H: Any
    jumps: list
    start: str
    observable: Any
    t: float
    precision: float

    @property
    def call(self):
        """The first arguments of `hl.plan`."""
        problem = hl.Lindblad(self.H, self.jumps, self.start)
        return problem, self.observable, self.t

    def matrix(self, operator):
        return qml.matrix(operator, wire_order=range(len(self.start)))

    def by_qutip(self):
        rho = np.diag(np.eye(1, 2 ** len(self.start), int(self.start, 2))[0])
        jumps = list(map(self.matrix, self.jumps))
        return np.trace(
            self.matrix(self.observable) @ mesolve(self.matrix(self.H), jumps, rho, self.t)
        ).real


def mesolve(H, jumps, rho, t):
    """Return ρ(t) by QuTiP, from matrices or functions of time that give them."""
    import qutip

    def operator(each):
        if callable(each):
            return qutip.QobjEvo(lambda s: qutip.Qobj(each(s)))
        return qutip.Qobj(each).to("csr")

    options = {"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6}
    found = qutip.mesolve(
        operator(H), qutip.Qobj(rho), [0, t], list(map(operator, jumps)), options=options
    )
    return found.final_state.full()


def counts_by_aer(manifest, seed):
    """Run exported OpenQASM 2 files on Aer, and return their counts, which end with c[0]."""
    from qiskit import qasm2
    from qiskit_aer import AerSimulator

    counts = {}
    for number, entry in enumerate(json.loads(manifest.read_text())["circuits"]):
        circuit = qasm2.load(manifest.parent / entry["file"])
        method = "density_matrix" if "reset" in circuit.count_ops() else "statevector"
        # Aer seeds its shots with consecutive numbers, so the circuits' seeds must lie far apart.
        own = int(np.random.default_rng([seed, number]).integers(2**48))
        job = AerSimulator(method=method).run(circuit, shots=entry["shots"], seed_simulator=own)
        counts[entry["file"]] = dict(job.result().get_counts())
    return counts


def lower(i):
    return (qml.X(i) + 1j * qml.Y(i)) / 2


def lift(i):
    return (qml.X(i) - 1j * qml.Y(i)) / 2


def ising(n):
    bonds = [qml.Z(i) @ qml.Z(i + 1) for i in range(n - 1)]
    return qml.sum(*bonds, *(0.5 * qml.X(i) for i in range(n)))


def damped_ising(n=6, rate=1.0, t=3.0):
    return Open(ising(n), [rate**0.5 * lower(i) for i in range(n)], "0" * n, qml.Z(n // 2), t, 0.01)


def weakly_damped_ising(n=6):
    return damped_ising(n, rate=0.1, t=1.0)


def dephased_ising(n=6, rate=0.2, t=1.0):
    return Open(ising(n), [rate**0.5 * qml.Z(i) for i in range(n)], "0" * n, qml.Z(n // 2), t, 0.01)


def driven_xxz(n=6, t=20.0):
    """The current through a chain that is filled at one end and emptied at the other."""
    bonds = [
        0.5 * (qml.X(i) @ qml.X(i + 1) + qml.Y(i) @ qml.Y(i + 1)) + 0.25 * qml.Z(i) @ qml.Z(i + 1)
        for i in range(n - 1)
    ]
    i, j = n // 2 - 1, n // 2
    current = 0.5 * (qml.X(i) @ qml.Y(j) - qml.Y(i) @ qml.X(j))
    return Open(qml.sum(*bonds), [lift(0), lower(n - 1)], ("01" * n)[:n], current, t, 0.02)


def pair_decay(n=4, t=2.0):
    """Neighbours that decay together, by jumps on two wires."""
    jumps = [0.5**0.5 * (lower(i) + lower(i + 1)) for i in range(n - 1)]
    return Open(ising(n), jumps, "1" * n, qml.Z(1), t, 0.02)


def past_a_sink(n, rate, sink, site, t):
    """One particle hops from the end of a chain past a sink. Its amplitudes give the true Z."""
    hops = (qml.X(i) @ qml.X(i + 1) + qml.Y(i) @ qml.Y(i + 1) for i in range(n - 1))
    problem = hl.Lindblad(0.5 * qml.sum(*hops), [rate**0.5 * lower(sink)], "1" + "0" * (n - 1))
    A = 1j * (np.eye(n, k=1) + np.eye(n, k=-1)) + rate / 2 * np.diag(np.eye(n)[sink])
    return problem, qml.Z(site), t, 1 - 2 * abs(expm(-t * A)[site, 0]) ** 2


def fluorescence(t=8.0):
    return Open(2.5 * qml.X(0), [lower(0)], "0", qml.Z(0), t, 0.01)


def random_sum(rng, qubits, size):
    """A word on each site and each bond of a chain, with random letters and coefficients."""
    places = [*((i,) for i in range(qubits)), *((i, i + 1) for i in range(qubits - 1)), (0,)]
    words = (qml.prod(*(rng.choice([qml.X, qml.Y, qml.Z])(i) for i in each)) for each in places)
    return qml.sum(*(size * rng.normal() * each for each in words))


def random_open(seed, qubits):
    """A chain whose jumps are damping, or any complex operators on one or two wires."""
    rng, jumps = np.random.default_rng(seed), []
    for i in range(qubits):
        wires = [i, i + 1] if i + 1 < qubits and rng.random() < 0.5 else [i]
        letters = [
            qml.prod(*(rng.choice([qml.I, qml.X, qml.Y, qml.Z])(w) for w in wires)) for _ in "abc"
        ]
        general = qml.sum(
            lower(wires[-1]),
            lift(i) * 0.3,
            *(complex(*rng.normal(size=2)) / 2 * each for each in letters),
        )
        jumps.append(rng.uniform(0.1, 0.7) * (lower(i) if rng.random() < 0.4 else general))
    start = "".join(map(str, rng.integers(2, size=qubits)))
    observable = random_sum(rng, min(qubits, 2), 0.5)
    return Open(random_sum(rng, qubits, 1), jumps, start, observable, rng.uniform(0.2, 1.5), 0.05)
