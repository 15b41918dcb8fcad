"""What a PennyLane user would write: two controlled TrotterProducts, and two circuits a pair."""

import time

import numpy as np
import pennylane as qml


def overlap(device, n, k, k_prime, steps, shots, imaginary):
    """One part of ⟨u₀|U(k)† Z₀ U(k')|u₀⟩ for the dissipative Ising chain."""
    H = qml.sum(*(qml.Z(i) @ qml.Z(i + 1) for i in range(n - 1)), *(qml.X(i) for i in range(n)))
    L = qml.sum(*(0.25 * (qml.I(i) - qml.Z(i)) for i in range(n)))
    generators = [qml.simplify(node * L + H) for node in (k, k_prime)]

    @qml.set_shots(shots)
    @qml.qnode(device, diff_method=None)
    def circuit():
        qml.Hadamard(n)
        for value, generator in enumerate(generators):
            product = qml.TrotterProduct(generator, -1.0, n=steps, order=2)
            qml.ctrl(product, control=n, control_values=[value])
        return qml.expval((qml.Y(n) if imaginary else qml.X(n)) @ qml.Z(0))

    return circuit()


def extrapolated_seconds(plan, n, samples=2):
    """Time a few circuits, and scale to the pairs that `plan` drew, with its nodes and steps."""
    branches, keys = plan.design.terms.summands, plan.experiment.draws.labels
    device, shots = qml.device("lightning.qubit", wires=n + 1), plan.resources.shots // len(keys)
    times = []
    for left, right in np.random.default_rng(0).choice(keys[:, :2], samples):
        nodes = branches[left].side.node, branches[right].side.node
        start = time.perf_counter()
        overlap(device, n, *nodes, branches[left].steps, shots, imaginary=False)
        times.append(time.perf_counter() - start)
    # A diagonal pair has no imaginary part.
    return np.median(times) * (len(keys) + np.count_nonzero(keys[:, 0] != keys[:, 1]))
