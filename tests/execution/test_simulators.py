"""The shortcuts on a simulator that we open ourselves give what the user's own device gives."""

import numpy as np
import pennylane as qml
import pytest
from lattices import random_local

import hybrid_lchs as hl

RNG = np.random.default_rng(0)
DRIVEN = hl.Problem.from_parts(
    L=0.1 * qml.Z(0) @ qml.Z(4),
    H=lambda t: np.cos(t) * qml.X(0) + qml.Y(0) @ qml.Y(1) + qml.Z(1) + qml.X(2) @ qml.Z(3),
    u0="01000",
)
CASES = {
    "reversal": (hl.models.dissipative_ising(6), {}),
    "selected blocks": (random_local(np.random.default_rng(1), 6, 16), {}),
    "wide words": (random_local(np.random.default_rng(2), 6, 10, widest=4), {}),
    "all pairs": (hl.models.xxz(5), {"pairs": "all"}),
    "a vector and a source": (
        hl.Problem(RNG.normal(size=(4, 4)) / 4, RNG.normal(size=4) * [1, 1j, 1, 1], [0, 0.1, 0, 0]),
        {"pairs": "mirrored"},
    ),
    "driven": (DRIVEN, {}),
    "one group": (hl.Problem(0.3 * qml.X(0) + 1j * qml.X(0) @ qml.X(1), "00"), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_every_route_through_lightning_gives_one_value(name):
    problem, options = CASES[name]
    steps = hl.Trotter(10**9 if name == "one group" else 2)
    plan = hl.plan(problem, qml.Z(0), 0.5, 0.1, shots=None, evolution=steps, **options)
    own = qml.device("lightning.qubit", wires=plan.resources.qubits)
    with qml.Tracker(own) as tracker:
        wanted = hl.combine(plan, hl.run(plan, own)).value
    assert any(each.num_gates > 1 for each in tracker.history["resources"])
    for method in "hadamard", "statevector":
        found = hl.combine(plan, hl.run(plan, "lightning.qubit", method=method))
        assert found.value == pytest.approx(wanted, abs=1e-13)


def test_the_direct_route_draws_the_same_shots(monkeypatch):
    plan = hl.plan(hl.models.xxz(4), qml.Z(0), precision=0.1, seed=0)
    direct = hl.combine(plan, hl.run(plan, seed=1))
    monkeypatch.setattr("hybrid_lchs.execution.providers.simulators._MOST_DIRECT_WIRES", 0)
    assert direct.value == hl.combine(plan, hl.run(plan, seed=1)).value
