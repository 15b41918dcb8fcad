"""T counts, against `qml.estimator` on the circuits that would really run."""

import numpy as np
import pennylane as qml
import pennylane.estimator as qre
import pytest
from systems import X, Z

import hybrid_lchs as hl

ising, Z0 = hl.models.dissipative_ising, qml.Z(0)
QUBIT = hl.Problem.from_parts(L=0.2 * (qml.I(0) - Z0), H=qml.X(0), u0="0")
DRIVEN = hl.Problem(lambda t: 0.1 * Z + 1j * (1 + t) * X, [1, 1j])


def by_pennylane(operations, tolerance):
    """Rotations by multiples of π/4 become T gates, since the estimator never reads an angle."""
    turning = qml.tape.QuantumScript(op for op in operations if not op.data or op.data[0])
    operations = qml.transforms.merge_rotations(turning, 0, ["RZ"])[0][0].operations
    eighths = np.array([op.data[0] / (np.pi / 4) if op.data else 0 for op in operations])
    is_arbitrary = np.abs(eighths - eighths.round()) > 1e-9

    def circuit():
        for op, turns, arbitrary in zip(operations, eighths, is_arbitrary, strict=True):
            if arbitrary:
                qml.apply(op)
            elif round(turns) % 2:
                qml.T(op.wires)

    config = qre.ResourceConfig()
    config.set_single_qubit_rot_precision(tolerance / max(is_arbitrary.sum(), 1))
    return qre.estimate(circuit, config=config)().gate_counts["T"]


@pytest.mark.parametrize(
    ("problem", "observable", "settings"),
    [
        (ising(3), Z0, {"evolution": hl.Trotter(3)}),
        (ising(3), Z0, {"evolution": hl.Trotter(3), "mitigate": True}),
        (hl.models.xxz(4), qml.X(0), {"evolution": hl.Trotter(2)}),
        (hl.Problem(np.cos(np.arange(16).reshape(4, 4)) / 3, [1, 2, 3, 1j]), Z0, {}),
        (hl.models.advection_diffusion(64), hl.Linear(np.eye(64)[9]), {"t": 0.2}),
        (hl.models.xxz(6), Z0, {"scalable": True}),
        (ising(4), Z0, {"scalable": True, "pairs": "all"}),
        (DRIVEN, X, {"evolution": hl.Trotter(3), "zne": True}),
        (QUBIT, Z0, {"evolution": hl.Dyson(), "t": 0.2}),
    ],
)
@pytest.mark.one_quick_case
def test_a_plan_counts_what_the_estimator_does(problem, observable, settings):
    plan = hl.plan(problem, observable, precision=0.3, seed=0, **settings)
    cost = plan.resources
    assert cost.synthesis_error == pytest.approx(0.003)
    tolerance = cost.synthesis_error / (2 * plan.experiment.value_ranges[0])
    theirs = max(by_pennylane(tape.operations, tolerance) for tape in plan.tapes())
    assert cost.t_gates == pytest.approx(theirs, rel=0.1)
    assert f"{cost.t_gates:,}" in str(plan)
    assert plan.to_dict()["t_gates"] == cost.t_gates


def test_one_rotation_costs_the_published_count():
    """Bocharov, Roetteler and Svore give 1.149 log₂(1/ε) + 9.2, by PennyLane's account."""
    problem = hl.Problem.from_parts(H=0.3 * qml.X(0), u0="0")
    cost = hl.plan(problem, Z0, precision=0.02, evolution=hl.Trotter()).resources
    assert cost.t_gates == round(1.149 * np.log2(2 / 2e-4) + 9.2)


def test_exact_gates_need_no_synthesis():
    problem = hl.Problem(qml.Z(0), [qml.H(0), qml.T(0), qml.CNOT([0, 1])])
    cost = hl.plan(problem, qml.X(0) @ qml.X(1), t=0, evolution=hl.Trotter()).resources
    assert (cost.t_gates, cost.synthesis_error) == (1, 0)


def test_the_synthesis_error_covers_rotations_that_all_err():
    plan = hl.plan(ising(2), Z0, precision=0.3, evolution=hl.Trotter(2), shots=None)
    tape = max(plan.tapes(), key=len)
    rotations = [op for op in tape.operations if op.data]
    # A rotation by a further 2ε is ε away in norm.
    error = plan.resources.synthesis_error / (2 * plan.experiment.value_ranges[0]) / len(rotations)
    moved = [
        type(op)(op.data[0] + 2 * error, op.wires) if op.data else op for op in tape.operations
    ]
    right, wrong = qml.execute([tape, tape.copy(operations=moved)], qml.device("default.qubit"))
    moves = np.abs(right - wrong).sum() * plan.experiment.value_ranges[0]
    assert 0 < moves <= plan.resources.synthesis_error


@pytest.mark.parametrize("evolution", [None, hl.Dyson()], ids=str)
@pytest.mark.parametrize("rounds", [0, 1])
@pytest.mark.one_quick_case
def test_the_coherent_circuit(evolution, rounds):
    circuit = hl.coherent_circuit(QUBIT, 0.3, 0.05, evolution=evolution, amplification=rounds)
    cost, gates = circuit.resources, {"RX", "RY", "RZ", "CNOT"}
    (tape,), _ = qml.transforms.decompose(
        qml.tape.make_qscript(circuit)(), gate_set=gates | {"GlobalPhase"}
    )
    operations = [op for op in tape.operations if op.name in gates]
    theirs = by_pennylane(operations, cost.synthesis_error / circuit.normalization)
    assert cost.synthesis_error == pytest.approx(5e-4)
    assert cost.t_gates == pytest.approx(theirs, rel=0.1)
    assert len(cost) == 3
    assert f"{cost.t_gates:,}" in str(circuit)


def test_a_large_plan_is_counted_without_its_gates():
    cost = hl.plan(ising(100, damping=0.03), Z0, evolution=hl.Trotter(10**4), seed=0).resources
    # A step has 99 couplings, 100 fields and 100 losses, and each takes 40 to 60 T gates.
    assert 40 * 299e4 < cost.t_gates < 2 * 60 * 299e4


def test_a_circuit_too_long_to_build_is_never_undercounted():
    def count(steps):
        problem = hl.Problem(lambda t: 0.1 * Z0 + 1j * (1 + t) * qml.X(0) @ qml.X(1), "00")
        return hl.plan(problem, Z0, evolution=hl.Trotter(steps), shots=None).resources.t_gates

    assert 1000 * count(100) <= count(100_000) <= 5000 * count(100)
