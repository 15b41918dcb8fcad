import numpy as np
import pennylane as qml
import pytest
from systems import X, Z, two_qubits

import hybrid_lchs as hl

PROBLEM, OBSERVABLE, _ = two_qubits()
DRIVEN = hl.Problem(lambda t: 0.1 * Z + 1j * (1 + t) * X, [1, 1j], source=lambda t: [t, 0.3j])


@pytest.mark.parametrize(
    ("problem", "observable", "settings"),
    [
        (PROBLEM, OBSERVABLE, {}),
        (PROBLEM, OBSERVABLE, {"evolution": hl.Trotter(3), "zne": True}),
        (PROBLEM, OBSERVABLE, {"evolution": hl.Trotter(shared=False), "max_circuits": 9}),
        (hl.models.dissipative_ising(2), qml.X(0), {"evolution": hl.Trotter(40)}),
        (DRIVEN, X, {"evolution": hl.Trotter(3), "shots": 60}),
    ],
)
def test_resources_match_the_tapes_and_the_tracker(problem, observable, settings):
    plan = hl.plan(problem, observable, precision=0.3, seed=0, **settings)
    tapes, cost = list(plan.tapes()), plan.resources
    assert {op.name for tape in tapes for op in tape.operations} <= {"RX", "RY", "RZ", "CNOT"}
    cnots = [sum(op.name == "CNOT" for op in tape.operations) for tape in tapes]
    shots = [tape.shots.total_shots for tape in tapes]
    assert cost.two_qubit_gates == max(cnots)
    assert cost.total_two_qubit_gates == np.dot(cnots, shots)
    assert cost.depth == max(tape.graph.get_depth() for tape in tapes)
    assert cost.qubits == max(len(tape.wires) for tape in tapes)
    for name in "lightning.qubit", "default.qubit":
        device = qml.device(name)
        with qml.Tracker(device) as tracker:
            tally = hl.run(plan, device)
        assert tracker.totals["executions"] == cost.circuits == len(tapes) == tally.circuits
        assert tracker.totals["shots"] == cost.shots == sum(shots) == tally.shots


def test_a_hundred_qubits_are_planned_from_the_terms():
    plan = hl.plan(hl.models.dissipative_ising(100), qml.Z(0), seed=0)
    assert plan.resources.qubits == 101
    assert plan.rule.window == pytest.approx((0, 50))
    assert plan.certified
    assert plan.meets_precision


def test_the_planner_takes_the_cheapest_evolution():
    for problem in PROBLEM, hl.models.dissipative_ising(6):
        choices = None, hl.DenseUnitary(), hl.Trotter(shared=True), hl.Trotter(shared=False)
        costs = [
            hl.plan(problem, qml.Z(0), evolution=e, seed=0).resources.total_two_qubit_gates
            for e in choices
        ]
        assert costs[0] == min(costs[1:])
