import numpy as np
import pennylane as qml
import pytest
from replicas import reseeded
from systems import X, Z, holds

import hybrid_lchs as hl


def depolarising(probability, gate=qml.CNOT):
    def add(op, **_):
        for wire in op.wires:
            qml.DepolarizingChannel(probability, wire)

    return qml.NoiseModel({qml.noise.op_eq(gate): add})


def test_extrapolation_at_least_halves_the_bias():
    def value(**settings):
        problem = hl.models.dissipative_ising(3)
        return hl.estimate(
            problem, qml.Z(0), shots=None, precision=0.05, evolution=hl.Trotter(4), **settings
        ).value

    ideal, noise = value(), depolarising(0.002)
    raw, mitigated = value(noise=noise) - ideal, value(noise=noise, zne=True) - ideal
    assert abs(raw) > 0.005
    assert abs(mitigated) < abs(raw) / 2


@pytest.mark.slow
def test_extrapolation_carries_its_cost_and_its_error_bar():
    problem = hl.Problem(0.3 * Z + 1j * X, [1, 0])
    plain, folded = (hl.plan(problem, Z, precision=0.2, zne=zne) for zne in (False, True))
    assert folded.resources.shots == pytest.approx(4 * plain.resources.shots, rel=0.05)
    assert folded.resources.two_qubit_gates == 3 * plain.resources.two_qubit_gates
    plans, exact = [reseeded(folded, seed) for seed in range(200)], hl.exact(problem, Z, 1)
    results = [
        hl.combine(plan, hl.run(plan, seed=seed, method="statevector"))
        for seed, plan in enumerate(plans)
    ]
    assert np.mean([holds(result, exact) for result in results]) >= 0.93
    assert np.mean([r.stderr for r in results]) == pytest.approx(
        np.std([r.value for r in results]), rel=0.2
    )


def test_noise_acts_with_shots_and_on_a_wrapped_device():
    problem, noise = hl.Problem(0.5j * np.pi * qml.X(0) @ qml.X(1), "00"), depolarising(0.3)
    settings = {"shots": 4000, "evolution": hl.Trotter(), "seed": 0}
    wrapped = qml.add_noise(qml.device("default.mixed", wires=2, seed=0), noise)
    for result in (
        hl.estimate(problem, qml.Z(0), noise=noise, **settings),
        hl.estimate(problem, qml.Z(0), device=wrapped, **settings),
    ):
        assert -0.7 < result.value < -0.1
        assert "leaves out device noise" in str(result)


def test_a_checkpoint_knows_its_noise(tmp_path):
    def value(probability):
        problem, noise = hl.Problem(0.3 * Z + 1j * X, [1, 0]), depolarising(probability)
        return hl.estimate(problem, Z, shots=200, noise=noise, checkpoint=tmp_path / "run").value

    assert value(0.01) == value(0.01)
    with pytest.raises(ValueError, match="differs in its noise"):
        value(0.011)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"noise": depolarising(0.1, qml.PauliRot)}, "adds nothing"),
        ({"noise": depolarising(0.1), "device": "lightning.qubit"}, "default.mixed"),
        ({"noise": 0.002}, "noise is 0.002"),
    ],
)
def test_noise_that_would_not_act_is_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        hl.estimate(hl.Problem(0.3 * Z + 1j * X, [1, 0]), Z, **settings)


@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit"])
def test_a_coherent_error_acts_on_a_state_vector(device):
    noise = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): qml.noise.partial_wires(qml.RX, 0.2)})
    plan = hl.plan(hl.Problem(0.3 * Z + 1j * X, [1, 0]), Z, precision=0.2, shots=None)
    ideal, mixed, pure = (
        hl.combine(plan, hl.run(plan, *where, noise=model)).value
        for model, *where in [(None,), (noise,), (noise, device)]
    )
    assert pure == pytest.approx(mixed, abs=1e-10)
    assert abs(pure - ideal) > 0.02


def test_a_checkpoint_knows_a_devices_own_noise(tmp_path):
    def run(probability):
        device = qml.add_noise(qml.device("default.mixed", wires=2), depolarising(probability))
        problem = hl.Problem(0.3 * Z + 1j * X, [1, 0])
        return hl.estimate(problem, Z, device=device, shots=50, checkpoint=tmp_path / "run").value

    assert run(0.01) == run(0.01)
    with pytest.raises(ValueError, match="with other noise"):
        run(0.02)
