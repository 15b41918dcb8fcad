"""The calls behind the checkpoints in tests/execution/stored/kinds, one for each kind of run."""

from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import fields
import numpy as np
import pennylane as qml
from lattices import asymmetric_chain, open_ising
from pennylane_lightning.lightning_qubit import LightningQubit

import hybrid_lchs as hl

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
LOWER = np.array([[0, 1], [0, 0]])
QUBIT = hl.Problem(np.diag([0.1, 0.6]) + 1j * X, [0.6, 0.8j])
SPRING = hl.Problem([[0, -1], [9, 0.4]], [1, 0])
CHAIN = hl.Problem.from_parts(
    L=0.2 * (qml.I(0) - qml.Z(0)) + 0.1 * qml.X(1) @ qml.X(2),
    H=qml.Z(0) @ qml.Z(1) + 0.7 * qml.Z(1) @ qml.Z(2) + qml.X(0) + 0.5 * qml.Y(1) + qml.X(2),
    u0="010",
)


def rod(points, periodic):
    """Diffusion of a bump, on a ring or between walls."""
    hops = np.eye(points, k=1) + periodic * np.eye(points, k=1 - points)
    bump = np.exp(-((np.arange(points) - 2.0) ** 2) / 3)
    return hl.Problem(4 * (2 * np.eye(points) - hops - hops.T), bump / np.linalg.norm(bump))


def lossy_qubit(parameters):
    return hl.Problem(np.diag([0, parameters[0] ** 2]) + 1j * parameters[1] * X, [1, 0])


def tilted_qubit(x):
    return hl.Problem(np.diag([0, x[0]]) + 0.5j * X, [np.cos(x[0]), np.sin(x[0])])


def tilted_chain(x):
    u0 = [qml.StatePrep([np.cos(x[0]), np.sin(x[0])], 1), qml.CRY(x[0], [1, 0]), qml.X(3)]
    return hl.Problem(0.3 * qml.Z(0) + 1j * qml.X(0) @ qml.X(3), u0)


def estimate(*arguments, **options):
    return partial(hl.estimate, *arguments, **{"precision": 0.1, **options})


CALLS = {
    "diagonal": estimate(SPRING, np.diag([4.5, 0.5]), 2.0, rescale="diagonal", precision=0.4),
    "dense": estimate(SPRING, np.diag([4.5, 0.5]), 2.0, rescale="dense", precision=0.1),
    "fourier-ring": estimate(rod(32, periodic=True), np.diag(1.0 * (np.arange(32) < 4)), 0.5),
    "fourier-walls": estimate(rod(63, periodic=False), hl.Linear(np.eye(63)[3]), 0.5),
    "fourier-source": estimate(
        hl.models.advection_diffusion(32, source=np.full(32, 0.05)), np.eye(32), 0.2, precision=0.3
    ),
    "fourier-balanced": estimate(
        hl.models.advection_diffusion(63, 0.1, 0.05, "dirichlet"), np.eye(63), 0.5
    ),
    "dyson": estimate(QUBIT, Z, 0.5, evolution=hl.Dyson()),
    "extrapolated": estimate(CHAIN, qml.Z(0), evolution=hl.Trotter(3, extrapolate=True)),
    "trotter": estimate(CHAIN, qml.Z(0) + 0.5 * qml.X(1), evolution=hl.Trotter(), rescale=None),
    "gradient": partial(hl.gradient, lossy_qubit, [0.6, 1.0], Z, 0.7, precision=0.3),
    "lindblad": estimate(hl.Lindblad(X, [0.5 * LOWER], [[0.6, 0.2], [0.2, 0.4]]), Z),
    "lindblad-paulis": estimate(
        hl.Lindblad(qml.X(0), [0.25 * (qml.X(0) + 1j * qml.Y(0))], "1"),
        qml.Z(0),
        evolution=hl.Trotter(),
    ),
    "piloted": estimate(QUBIT, hl.Normalized(Z), 1.5),
    "readout": estimate(QUBIT, Z, mitigate_readout=True),
    "driven": estimate(
        hl.Problem(lambda t: np.diag([0, 0.4]) + 1j * np.cos(2 * t) * X, [1, 0], [0, 0.2]),
        Z,
        precision=0.2,
    ),
    "sweep": partial(hl.sweep, QUBIT, [Z, X], [0.5, 1.0], precision=0.2),
    "blocks": estimate(hl.models.xxz(4), qml.Z(1), 2.0, evolution=hl.Trotter(order=4)),
    "selected-blocks": estimate(open_ising(2)[0], qml.Z(0), scalable=True),
    "spread": estimate(hl.models.dissipative_ising(4), qml.Z(0), evolution=hl.Trotter(order=2)),
    "product": estimate(asymmetric_chain(4, "0011", 0.4), qml.X(1) + qml.Z(0), 3.0, scalable=True),
    "sector": estimate(hl.models.hubbard(3), qml.Z(0), 2.0, scalable=True),
    "echoed": estimate(hl.models.dissipative_ising(2), qml.Z(0), mitigate=True, max_circuits=50),
    "live-modes": estimate(*fields.plate(64).arguments),
    "live-modes-linear": estimate(*fields.rod(64).arguments),
    "split-steps": estimate(*fields.sink(128, "nodes").arguments),
    "split-bonds": estimate(*fields.shear(64).arguments, precision=0.2, scalable=True),
    "adaptive": estimate(QUBIT, Z, precision=0.02, shots="adaptive"),
    "adaptive-ratio": estimate(QUBIT, hl.Normalized(Z), 1.5, precision=0.03),
    "profile": partial(hl.profile, QUBIT, of="real", precision=0.03),
    "gradient-vector": partial(hl.gradient, tilted_qubit, [0.6], Z, 0.7, precision=0.2),
    "gradient-circuit": partial(hl.gradient, tilted_chain, [0.6], qml.Z(0), 0.3, precision=0.2),
    "gradient-ratio": partial(hl.gradient, tilted_qubit, [0.6], hl.Normalized(Z), precision=0.3),
    "echoed-ancilla": estimate(QUBIT, Z, mitigate=True, max_circuits=50),
}


def numbers(result):
    """The values, the intervals and the cost of an estimate, a sweep or a gradient."""
    single = isinstance(result, hl.Estimate)
    found = (result.value, result.interval) if single else (result.values, result.intervals)
    return [*np.ravel(found[0]), *np.ravel(found[1]), result.shots, result.circuits]


@contextmanager
def watched_circuits():
    """Collects the shots and the exact probabilities of each circuit that Lightning is given."""
    seen, execute = [], LightningQubit.execute

    def watch(device, tapes, *rest):
        for tape in tapes:
            exact = [qml.probs(wires=tape.measurements[0].wires)]
            (chances,) = execute(device, (tape.copy(measurements=exact, shots=None),))
            # One weighted sum stands for them all, which keeps the files small.
            seen.append([tape.shots.total_shots, chances @ np.cos(np.arange(len(chances)))])
        return execute(device, tapes, *rest)

    with patch.object(LightningQubit, "execute", watch):
        yield seen
