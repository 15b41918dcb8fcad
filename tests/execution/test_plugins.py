"""Real plugins, on their local simulators and fake back ends only."""

import importlib.util

import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from systems import X, Z, two_qubits

import hybrid_lchs as hl

if not all(map(importlib.util.find_spec, ["pennylane_qiskit", "pennylane_cirq", "braket"])):
    pytest.skip("the plugins extra is not installed", allow_module_level=True)

from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

pytestmark = pytest.mark.filterwarnings("ignore")
PROBLEM, OBSERVABLE, EXACT = two_qubits()
NAMES = ["qiskit.aer", "braket.local.qubit", "cirq.simulator"]
BIT_FLIPS = qml.NoiseModel({qml.noise.op_eq(qml.RZ): qml.noise.partial_wires(qml.BitFlip, 0.1)})
LABELS = ["b", 5, "a", 0]


def labelled(name):
    if name == "qiskit.remote":
        return qml.device(name, wires=LABELS, backend=AerSimulator())
    return qml.device(name, wires=LABELS)


def cnot_noise(probability=0.02):
    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(probability, 2), "cx")
    return model


@pytest.mark.slow
@pytest.mark.parametrize("evolution", [hl.Trotter(), hl.DenseUnitary()], ids=str)
@pytest.mark.parametrize("name", [*NAMES, "qiskit.remote"])
@pytest.mark.exhaustive
def test_plugins_land_within_the_interval(name, evolution):
    result = hl.estimate(
        PROBLEM,
        OBSERVABLE,
        device=labelled(name),
        precision=0.05,
        confidence=0.999999,
        evolution=evolution,
    )
    assert is_right(result, EXACT)
    assert result.certified == (name != "qiskit.remote")


@pytest.mark.parametrize("name", [*NAMES, "qiskit.remote"])
def test_bits_come_back_in_order(name):
    values = np.diag([1.0, 2, 4, 8, 16, 32, 64, 128])
    problem = hl.Problem(0.5j * np.pi * qml.X("y"), "100", wires=["z", "y", "x"])
    assert hl.estimate(problem, values, device=labelled(name), shots=5).value == pytest.approx(64)
    assert (
        hl.estimate(hl.Problem(X, "0"), Z, 0, labelled(name), shots=5, evolution=hl.Trotter()).value
        == 1
    )


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.one_quick_case
def test_named_plugins_are_exact_without_shots_and_repeatable_with_them(name):
    plan = hl.plan(PROBLEM, qml.Y(0) @ qml.X(1), shots=None, precision=0.5)
    assert hl.combine(plan, hl.run(plan, name)).value == pytest.approx(
        hl.combine(plan, hl.run(plan)).value, abs=1e-10
    )
    plan = hl.plan(PROBLEM, qml.Z(0), precision=0.5, shots=3000)
    first, again, other = (hl.combine(plan, hl.run(plan, name, seed)).value for seed in (1, 1, 2))
    assert first == again != other


def test_aer_gets_one_job_for_each_shot_count():
    plan, device = (
        hl.plan(PROBLEM, OBSERVABLE, precision=0.1, shots=150, seed=0, pairs="all"),
        labelled("qiskit.aer"),
    )
    with qml.Tracker(device) as tracker:
        hl.run(plan, device)
    assert (
        tracker.totals["batches"]
        == len({tape.shots.total_shots for tape in plan.tapes()})
        < plan.resources.circuits
    )


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (lambda: qml.device("qiskit.aer", wires=3, seed_simulator=0), {}, "seed_simulator"),
        (
            lambda: qml.device("qiskit.remote", wires=3, backend=AerSimulator(seed_simulator=1)),
            {},
            "seed_simulator",
        ),
        (
            lambda: qml.device(
                "qiskit.remote",
                wires=3,
                backend=FakeManilaV2(),
                options={"simulator": {"seed_simulator": 1}},
            ),
            {},
            "seed_simulator",
        ),
        (lambda: qml.device("qiskit.aer", wires=3, backend=FakeManilaV2()), {}, "does not route"),
        (lambda: "qiskit.aer", {"noise": BIT_FLIPS}, "default.mixed"),
        (lambda: "qiskit.basicsim", {"shots": None}, "only samples"),
        (lambda: qml.device("qiskit.aer", wires=3), {"shots": None}, "only samples"),
        (lambda: qml.device("qiskit.aer", wires=3), {"zne": True}, "optimization_level=0"),
        (
            lambda: qml.device(
                "qiskit.aer", wires=3, method="statevector", noise_model=cnot_noise()
            ),
            {},
            "trajectory",
        ),
        (lambda: qml.device("cirq.simulator", wires=3), {"method": "statevector"}, "needs states"),
    ],
)
def test_set_ups_that_void_the_error_bar(make, settings, message):
    with pytest.raises(ValueError, match=message):
        hl.estimate(PROBLEM, OBSERVABLE, device=make(), **settings)


def test_aer_with_noise_says_so():
    device = qml.device("qiskit.aer", wires=2, noise_model=cnot_noise())
    assert "leaves out device noise" in str(
        hl.estimate(hl.Problem(0.1 * Z, [1, 0]), Z, device=device, shots=20)
    )


@pytest.mark.parametrize("name", ["qiskit.basicsim", "cirq.mixedsimulator"])
def test_the_seed_reaches_these_too(name):
    plan = hl.plan(hl.Problem(0.3 * Z + 1j * X, [1, 0]), Z, precision=0.5, shots=500)
    first, again, other = (hl.combine(plan, hl.run(plan, name, seed)).value for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    "device",
    [
        lambda: "cirq.mixedsimulator",
        lambda: qml.device("braket.local.qubit", wires=2, backend="braket_dm"),
    ],
)
def test_noise_acts_on_a_plugin_as_on_default_mixed(device):
    plan = hl.plan(hl.Problem(0.3 * Z + 1j * X, [1, 0]), Z, precision=0.3, shots=None)
    ideal, mixed, ours = (
        hl.combine(plan, hl.run(plan, *where, noise=noise)).value
        for noise, *where in [(None,), (BIT_FLIPS,), (BIT_FLIPS, device())]
    )
    assert ours == pytest.approx(mixed, abs=1e-5)
    assert abs(ours - ideal) > 0.02


def test_a_checkpoint_knows_aers_noise_model(tmp_path):
    def run(model, name):
        device = qml.device("qiskit.aer", wires=2, noise_model=model)
        problem, path = hl.Problem(0.1 * Z, [1, 0]), tmp_path / name
        return hl.estimate(problem, Z, device=device, shots=20, checkpoint=path).value

    assert run(cnot_noise(), "noisy") == run(cnot_noise(), "noisy")
    run(None, "ideal")
    for model, name in (cnot_noise(), "ideal"), (None, "noisy"), (cnot_noise(0.03), "noisy"):
        with pytest.raises(ValueError, match="with other noise"):
            run(model, name)
