"""Resets and readings in the middle of a circuit, as real gates on each kind of device."""

from importlib.util import find_spec

import noisy
import numpy as np
import open_systems as systems
import pennylane as qml
import pytest
from checks import is_right

import hybrid_lchs as hl
from hybrid_lchs.circuits.gates import MEASURE, RESET, Gate, cnot, with_own_ancillas

OPEN = systems.pair_decay(3, t=0.6).call
LOSS = (
    hl.Problem.from_parts(
        L=0.4 * qml.Z(0) + 0.3 * qml.X(0) @ qml.Y(1), H=qml.X(0) + qml.Z(0) @ qml.Z(1), u0="10"
    ),
    qml.Z(0) + 0.5 * qml.X(1),
    0.6,
)
DAMPED = systems.damped_ising(2, t=1.0).call
BOTH = pytest.mark.parametrize("call", [OPEN, LOSS], ids=["open", "loss"])
STEPS = {"evolution": hl.Dilation(3, calibrate=True), "confidence": 0.999, "precision": 0.1}
needs_qiskit = pytest.mark.skipif(not find_spec("qiskit_aer"), reason="no dev extra")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@BOTH
def test_default_mixed_gives_what_our_simulator_does(call):
    ours, theirs = (
        hl.estimate(*call, name, shots=None, **STEPS) for name in (None, "default.mixed")
    )
    assert ours.value == pytest.approx(theirs.value, abs=1e-10)
    assert "built-in simulator" in str(ours)
    assert is_right(theirs)


@needs_qiskit
@BOTH
def test_aer_runs_the_gates_themselves(call):
    ours = hl.estimate(*call, shots=None, **STEPS)
    theirs = hl.estimate(*call, "qiskit.aer", shots=20_000, seed=0, **STEPS)
    assert abs(theirs.value - ours.value) < 3.5 * theirs.stderr
    assert is_right(theirs)


@pytest.mark.slow
@pytest.mark.parametrize("call", [DAMPED, LOSS])
def test_the_tapes_run_in_pennylane(call):
    plan = hl.plan(*call, shots=600, evolution=hl.Dilation(1, calibrate=True), seed=0)
    circuits, device = plan.experiment.circuits, qml.device("default.qubit", seed=0)
    mean = 0.0
    for weight, (key, _), tape in zip(
        plan.experiment.draws.weights, plan.experiment.runs, plan.tapes(), strict=True
    ):
        (counts,) = qml.execute([tape], device, mcm_method="one-shot")
        outcomes, amounts = np.array([(int(bits, 2), n) for bits, n in counts.items()]).T
        mean += weight * circuits.moments(key, outcomes, amounts / amounts.sum())[0, 0]
    wanted = hl.estimate(*call, shots=None, evolution=hl.Dilation(1)).value
    assert abs(plan.experiment.scale * mean - wanted) < 2 * plan.experiment.sampling_error()


@pytest.mark.parametrize("call", [DAMPED, LOSS])
def test_noise_stays_within_its_bound_and_zne_lowers_it(call):
    model = noisy.after_cnots(lambda wires: qml.DepolarizingChannel(0.002, wires[0]))
    ideal = hl.estimate(*call, shots=None, **STEPS).value
    plain, mitigated = (
        hl.estimate(*call, shots=None, noise=model, zne=z, **STEPS) for z in (False, True)
    )
    (bound,) = (float(n.split("value by ")[1].split()[0]) for n in plain.notes if "value by" in n)
    assert 1e-3 < abs(plain.value - ideal) <= bound
    assert abs(mitigated.value - ideal) < abs(plain.value - ideal) / 5


def test_a_reading_in_the_middle_is_misread_too():
    """With no H, the only lossy site is in 0, and survives unless a reading errs."""
    problem = hl.Problem.from_parts(L=qml.I(0) - qml.Z(0), H=None, u0="0")
    flips = {qml.noise.meas_eq(qml.counts): lambda m, **_: [qml.BitFlip(0.1, w) for w in m.wires]}
    model = qml.NoiseModel({}, flips)
    result = hl.estimate(
        problem, qml.I(0), shots=None, noise=model, evolution=hl.Dilation(2), rescale=None
    )
    assert result.value == pytest.approx(0.9**3)


def test_readout_errors_are_removed_from_an_open_system():
    model = noisy.after_cnots(lambda wires: None, misread=0.05)
    result = hl.estimate(*DAMPED, shots=None, noise=model, mitigate_readout=True, **STEPS)
    assert result.value == pytest.approx(hl.estimate(*DAMPED, shots=None, **STEPS).value)


@needs_qiskit
def test_readout_errors_are_removed_from_the_readings_in_the_middle():
    from qiskit_aer.noise import NoiseModel, ReadoutError

    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.97, 0.03], [0.04, 0.96]]))
    device = qml.device("qiskit.aer", wires=3, noise_model=model)
    call, options = (LOSS[0], qml.I(0), 0.6), {**STEPS, "shots": 30_000, "confidence": 0.99999}
    assert not hl.estimate(*call, device, **options).compare().within_interval
    assert hl.estimate(*call, device, mitigate_readout=True, **options).compare().within_interval


def test_each_site_gets_an_ancilla_of_its_own():
    gates = [
        g
        for site in (0, 2, 1, 0)
        for g in (Gate("RY", (3,), 0.1), cnot(site, 3), Gate(RESET, (3,)))
    ]
    for most, wanted in (5, [3, 5, 4, 3]), (2, [3, 4, 3, 3]), (1, [3] * 4):
        found = with_own_ancillas(gates, 3, most)
        assert [gate.wires[-1] for gate in found] == np.repeat(wanted, 3).tolist()
    assert with_own_ancillas([Gate(MEASURE, (3,))], 3, 2) == [Gate(MEASURE, (3,))]


@needs_qiskit
@pytest.mark.slow
@pytest.mark.parametrize(
    "call", [DAMPED, (hl.models.dissipative_ising(2, damping=0.5), qml.Z(0), 1)]
)
def test_a_fake_ibm_back_end_runs_it(call):
    device = noisy.fake("FakeJakartaV2")
    options = {**STEPS, "confidence": 0.99999, "mitigate_readout": True, "zne": True}
    assert hl.estimate(*call, device, **options).compare().within_interval


@needs_qiskit
@pytest.mark.slow
def test_on_ibm_the_ancillas_sit_by_their_sites_and_resets_take_time():
    from qiskit_ibm_runtime.fake_provider import FakeMarrakesh

    backend = FakeMarrakesh()
    plan = hl.plan(*systems.damped_ising(6, t=0.5).call, evolution=hl.Dilation(3), patch=None)
    booking = plan.on(qml.device("qiskit.remote", wires=7, backend=backend))
    shared = plan.on(
        qml.device("qiskit.remote", wires=7, backend=backend, initial_layout=list(range(7)))
    )
    assert booking.two_qubit_gates < 0.75 * shared.two_qubit_gates
    for entry in backend.target["reset"].values():
        entry.duration = 0.0
    instant = plan.on(qml.device("qiskit.remote", wires=7, backend=backend))
    assert booking.signal < 0.9 * instant.signal


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"device": "reference.qubit"}, "cannot reset or measure"),
        ({"device": "lightning.qubit", "noise": noisy.depolarising()}, "noise cannot act between"),
        ({"device": qml.device("default.mixed", wires=3, readout_prob=0.1)}, "readout_err"),
        ({"noise": noisy.depolarising(), "mitigate_readout": True}, "shots that do not survive"),
        pytest.param({"device": "qiskit.aer", "shots": None}, "only samples", marks=needs_qiskit),
    ],
)
def test_a_device_that_cannot_follow_is_refused_before_any_shot(settings, cause, tmp_path):
    with pytest.raises(hl.InputError, match=cause):
        hl.estimate(*LOSS, **STEPS, **settings, checkpoint=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_density_matrix_past_the_memory_is_refused():
    with pytest.raises(hl.LimitError, match="21 qubits with resets"):
        hl.estimate(*systems.dephased_ising(20).call, evolution=hl.Dilation(2), patch=None)


def test_a_dialect_without_resets_is_refused(tmp_path):
    with pytest.raises(hl.InputError, match="'braket' cannot reset"):
        hl.export_qasm(hl.plan(*OPEN, **STEPS), tmp_path / "out", "braket")
    assert not (tmp_path / "out").exists()
