"""The calls behind the checkpoints in tests/execution/stored/kinds, one for each kind of run."""

from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import fields
import numpy as np
import pennylane as qml
from lattices import asymmetric_chain, impurity, open_ising, uniform_loss
from pennylane_lightning.lightning_qubit import LightningQubit

import hybrid_lchs as hl
from hybrid_lchs.execution.readout import of_survivors

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
LOWER = np.array([[0, 1], [0, 0]])
HOPS = np.eye(3, k=1) + np.eye(3, k=-1)
QUBIT_A = np.diag([0.1, 0.6]) + 1j * X
QUBIT = hl.Problem(QUBIT_A, [0.6, 0.8j])
FED = hl.Problem(QUBIT_A, [0.6, 0.8j], [0, 0.2])
SPRING = hl.Problem([[0, -1], [9, 0.4]], [1, 0])
CHAIN = hl.Problem.from_parts(
    L=0.2 * (qml.I(0) - qml.Z(0)) + 0.1 * qml.X(1) @ qml.X(2),
    H=qml.Z(0) @ qml.Z(1) + 0.7 * qml.Z(1) @ qml.Z(2) + qml.X(0) + 0.5 * qml.Y(1) + qml.X(2),
    u0="010",
)
FAINT_NOISE = qml.NoiseModel({qml.noise.op_eq(qml.RY): qml.noise.partial_wires(qml.RX, 1e-7)})
# A resumed run draws fresh shots, whose interval must not miss by chance.
SURE = {"confidence": 0.9999}
MEASURED = hl.Trotter("calibrate")
ATOM, _ROUGH = hl.Lindblad(X, [LOWER], [0.6, 0.8]), {"precision": 0.2, **SURE}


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


sure = partial(estimate, **SURE)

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
    "all-pairs": sure(QUBIT, Z, pairs="all"),
    "all-pairs-by-node": sure(QUBIT, X, pairs="all", evolution=hl.Trotter(shared=False)),
    "all-pairs-source": sure(FED, Z, 0.5, pairs="all", precision=0.5, max_circuits=40),
    "capped": sure(CHAIN, qml.Z(0) + 0.5 * qml.X(1), pairs="all", max_circuits=20),
    "iid": sure(FED, Z, sampling="iid", shots=300),
    "calibrated": sure(CHAIN, qml.Z(0), evolution=hl.Trotter("calibrate")),
    "kernel": sure(QUBIT, Z, kernel=hl.kernels.Beta(0.8), precision=0.3),
    "gain": sure(hl.Problem(np.diag([-0.4, 0, 0.3]) + 1j * HOPS, [0, 0.6, 0.8]), HOPS + np.eye(3)),
    "linear-source": sure(FED, hl.Linear([2, 1j])),
    "guessed-ratio": sure(QUBIT, hl.Normalized(Z, 0.4)),
    "tiny-units": sure(hl.Problem(QUBIT_A, [3e-45, 4e-45j]), 40 * Z + 7 * X, precision=1e-88),
    "huge-units": sure(
        hl.Problem([[0, -1], [9, 0.4]], [2e40, 0]), np.diag([3, 1]), 2.0, precision=4e80
    ),
    "tiny-rescaled": sure(
        hl.Problem([[0, -1], [9, 0.4]], [1e-45, 0]), X, 2.0, precision=1e-90, rescale="diagonal"
    ),
    "tiny-ratio": sure(hl.Problem(QUBIT_A, [3e-45, 4e-45j]), hl.Normalized(5 * Z), precision=1),
    "dense-linear": sure(SPRING, hl.Linear([30, 7]), 2.0, rescale="dense", precision=3),
    "diagonal-ratio": sure(SPRING, hl.Normalized(Z), 1.0, rescale="diagonal", precision=0.5),
    "zne": sure(CHAIN, qml.Z(0), evolution=hl.Trotter(4), zne=True),
    "zne-extrapolated": sure(
        QUBIT, Z, evolution=hl.Trotter(2, extrapolate=True), zne=(1, 3), mitigate_readout=True
    ),
    "echoed-zne": sure(QUBIT, Z, mitigate=True, zne=True, precision=0.3, max_circuits=100),
    "echoed-ratio": sure(QUBIT, hl.Normalized(Z), mitigate=True, precision=0.4, max_circuits=50),
    "echoed-gradient": partial(
        hl.gradient, tilted_qubit, [0.6], Z, 0.3, 0.4, mitigate=True, max_circuits=100, **SURE
    ),
    "echoed-sweep": partial(
        hl.sweep, QUBIT, [Z], [0.3, 0.6], precision=0.3, mitigate=True, max_circuits=50, **SURE
    ),
    "echoed-profile": partial(
        hl.profile, QUBIT, precision=0.2, mitigate=True, max_circuits=50, **SURE
    ),
    "noisy": sure(QUBIT, Z, device="lightning.qubit", noise=FAINT_NOISE),
    "sweep-ratio": partial(
        hl.sweep, QUBIT, [hl.Normalized(Z)], [0, 0.5, 1.0], precision=0.2, **SURE
    ),
    "profile-density": partial(hl.profile, SPRING, 2.0, precision=0.5, **SURE),
    "profile-wires": partial(hl.profile, CHAIN, wires=[2, 0], precision=0.1, **SURE),
    "profile-grid": partial(hl.profile, rod(16, periodic=True), 0.5, precision=0.1, **SURE),
    "profile-lindblad": partial(
        hl.profile, hl.Lindblad(X, [0.5 * LOWER], [[0.6, 0.2], [0.2, 0.4]]), precision=0.1, **SURE
    ),
    "exact": sure(QUBIT, Z, shots=None),
    "states": sure(CHAIN, qml.Z(0) + 0.5 * qml.X(1), method="statevector"),
    "states-exact": sure(CHAIN, qml.Z(0) + 0.5 * qml.X(1), method="statevector", shots=None),
    "before-patches": sure(*impurity(9)[:2], 0.3),
    "patch": sure(*impurity(11)[:2], 0.3),
    "patch-ratio": sure(uniform_loss(11)[0], hl.Normalized(qml.Z(5)), 0.5, evolution=MEASURED),
    "patch-rescaled": sure(*impurity(9)[:2], 0.2, rescale="diagonal"),
    "dilation": sure(open_ising(2)[0], qml.Z(0) + qml.X(1), evolution=hl.Dilation()),
    "dilation-mixed": sure(
        hl.Lindblad(X, [LOWER], [[0.7, 0.2], [0.2, 0.3]]), Z, evolution=hl.Dilation()
    ),
    "dilation-ratio": sure(CHAIN, hl.Normalized(qml.Z(0) + qml.X(1)), evolution=hl.Dilation()),
    "whole-echo": sure(QUBIT, X, 0.5, precision=0.2, mitigate=True, max_circuits=50),
    "steady": sure(hl.Problem([[2, 1j], [1j, 1]], [1, 0], [3, 1]), Z, 2.0, precision=0.5),
    "projected": sure(*fields.heated_graded_rod(70).arguments, precision=0.002),
    "projected-sweep": partial(
        hl.sweep, *fields.robin_rod(70).arguments[:2], [0.02, 0.2], precision=0.05, **SURE
    ),
    "correlation": partial(hl.correlation, QUBIT, LOWER.T, LOWER, [0.4], 0.3, Z, **_ROUGH),
    "correlation-open": partial(hl.correlation, ATOM, LOWER.T, LOWER, [0, 0.5], **_ROUGH),
    "correlation-dilated": partial(
        hl.correlation, ATOM, LOWER.T, LOWER, [0.4], 0.3, evolution=hl.Dilation(), **_ROUGH
    ),
    "relative": sure(QUBIT, Z, precision=hl.Relative(0.3)),
    "top-up": sure(QUBIT, Z, precision=0.07),
    "top-up-ratio": sure(QUBIT, hl.Normalized(Z), precision=0.16),
}
# These files began with a call of this coarser precision.
FIRST_PRECISION = {"top-up": 0.1, "top-up-ratio": 0.2}

# The plans behind the manifests in tests/execution/stored/exports.
EXPORTS = {
    "all-pairs": partial(hl.plan, QUBIT, Z, precision=0.3, pairs="all", max_circuits=12, **SURE),
    "rescaled": partial(hl.plan, SPRING, np.diag([4.5, 0.5]), 2.0, 0.4, rescale="diagonal", **SURE),
    "zne-readout": partial(hl.plan, QUBIT, Z, 0.5, 0.3, zne=True, mitigate_readout=True, **SURE),
    "echoed": partial(hl.plan, QUBIT, Z, 0.5, 0.3, mitigate=True, max_circuits=50, **SURE),
}


def reals(values):
    """An array of values, with each complex one as its real and its imaginary part."""
    return np.column_stack([values.real, values.imag]) if np.iscomplexobj(values) else values


def numbers(result):
    """The values, the intervals and the cost of an estimate, a sweep or a gradient."""
    single = isinstance(result, hl.Estimate)
    found = (result.value, result.interval) if single else (reals(result.values), result.intervals)
    return [*np.ravel(found[0]), *np.ravel(found[1]), result.shots or 0, result.circuits]


def details(result):
    """The numbers that `numbers` leaves out, and the values again, to compare in any units."""
    if not isinstance(result, hl.Estimate):
        return [*reals(result.values).ravel(), *result.stderrs.ravel(), *result.intervals.ravel()]
    parts = result, result.norm_squared, result.normalized
    return [result.bias_bound, *(n for p in parts for n in (p.value, p.stderr, *p.interval))]


@contextmanager
def watched_circuits():
    """Collects the shots and the exact probabilities of each circuit that a simulator runs."""
    seen, execute = [], LightningQubit.execute

    def watch(device, tapes, *rest, **options):
        # The method "statevector" asks for states, which are no circuits of the run.
        for tape in (each for each in tapes if each.measurements[0].wires):
            exact = [qml.probs(wires=tape.measurements[0].wires)]
            (chances,) = execute(device, (tape.copy(measurements=exact, shots=None),))
            # One weighted sum stands for them all, which keeps the files small.
            weighted = chances @ np.cos(np.arange(len(chances)))
            seen.append([tape.shots.total_shots or 0, weighted])
        return execute(device, tapes, *rest, **options)

    def watch_ours(chances, readings, shots, rng):
        seen.append([shots, chances @ np.cos(np.arange(len(chances)))])
        return of_survivors(chances, readings, shots, rng)

    with (
        patch.object(LightningQubit, "execute", watch),
        patch("hybrid_lchs.execution.providers.ensembles.of_survivors", watch_ours),
    ):
        yield seen
