"""Noise models, and the grid of cases on which mitigated intervals are counted."""

from itertools import product

import numpy as np
import pennylane as qml
from lattices import chain, leaky_xxz

import hybrid_lchs as hl


def after_cnots(channel, misread=0.0):
    """A model that applies `channel(wires)` after each CNOT, and misreads a 1 more than a 0."""

    def reading(measurement, **_):
        for wire in measurement.wires:
            qml.BitFlip(misread / 2, wire)
            qml.AmplitudeDamping(misread, wire)

    gates = {qml.noise.op_eq(qml.CNOT): lambda op, **_: channel(op.wires)}
    return qml.NoiseModel(gates, {qml.noise.meas_eq(qml.counts): reading} if misread else None)


def depolarising(rate=0.006):
    return after_cnots(lambda wires: [qml.DepolarizingChannel(rate, w) for w in wires], 0.01)


def damping(rate=0.012):
    return after_cnots(lambda wires: [qml.AmplitudeDamping(rate, w) for w in wires], 0.02)


def over_rotation(angle=0.08):
    """Each CNOT turns its target too far where the control is 1, and depolarises a little."""

    def channel(wires):
        qml.CRX(angle, wires)
        qml.DepolarizingChannel(0.004, wires[1])

    return after_cnots(channel)


def fake(name):
    from qiskit_ibm_runtime import fake_provider

    backend = getattr(fake_provider, name)()
    wires = min(backend.num_qubits, 7)
    return qml.device("qiskit.remote", wires=wires, backend=backend, scheduling_method="alap")


DEVICES = {
    "depolarising": lambda: {"noise": depolarising()},
    "damping": lambda: {"noise": damping()},
    "over-rotation": lambda: {"noise": over_rotation()},
    "FakeManilaV2": lambda: {"device": fake("FakeManilaV2")},
    "FakeJakartaV2": lambda: {"device": fake("FakeJakartaV2")},
}
# The first two have a reversal, the third needs its ancilla, and the fourth has no loss.
PROBLEMS = {
    "Ising": (hl.models.dissipative_ising(3), 0.5, [qml.Z(0), qml.Z(0) @ qml.Z(1)]),
    "XXZ": (hl.models.xxz(3), 0.4, [qml.Z(1), qml.I(0)]),
    "disordered": (leaky_xxz(chain(3), [0.8, 1.3], [0.5, -0.3, 0.2])[0], 0.6, [qml.Z(0), qml.I(0)]),
    "closed": (hl.models.dissipative_ising(4, field=0.7, damping=0), 0.8, [qml.Z(1), qml.X(0)]),
}
CASES = list(product(PROBLEMS, range(2), (2, 4), DEVICES))


def counted(case, seed):
    """The error against the same circuits without noise, and the parts of the interval.

    The steps' bias is left out of both, since it would hide whether the rest suffices.
    """
    name, observable, steps, device = case
    problem, t, observables = PROBLEMS[name]
    call = {"problem": problem, "observable": observables[observable], "t": t, "seed": seed}
    call |= {"evolution": hl.Trotter(steps), "rescale": None}
    wanted = hl.estimate(**call, shots=None, precision=1e-5).value
    result = hl.estimate(**call, **DEVICES[device](), precision=0.02, mitigate=True)
    noise, rule = result.noise, result.reading.biases["rule"]
    half_width = noise.allowance + result.reading.sampling_error + rule
    return np.array([result.value - wanted, half_width, noise.allowance, result.value - noise.raw])
