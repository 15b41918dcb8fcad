"""`mitigate=True` on simulators: every question, noise models, stopping, and stored runs."""

import json
import re

import noisy
import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from lattices import open_ising
from scipy.linalg import expm
from stored_runs import lossy_qubit
from systems import X, Z

import hybrid_lchs as hl

ising = hl.models.dissipative_ising
SMALL = {"problem": ising(2), "observable": qml.Z(0), "evolution": hl.Trotter(3), "seed": 0}
SMALL |= {"precision": 0.1}
DIAGONAL_REVERSAL = hl.Problem.from_parts(0.2 * qml.Z(1), qml.Z(0) @ qml.X(1) + qml.X(0), "01")
KINDS = {
    "no ancilla": {"problem": ising(3)},
    "dense unitaries": {"observable": qml.Z(0) + qml.X(1), "evolution": None},
    "any start": {"problem": ising(2, u0=[0.1, 0.5, 0.7j, 0.5]), "observable": qml.X(1)},
    "linear": {"observable": hl.Linear("01")},
    "ratio": {"observable": hl.Normalized(qml.Z(0), 0.5)},
    "no loss": {"problem": ising(2, damping=0)},
    "all pairs": {"pairs": "all"},
    "diagonal reversal": {"problem": DIAGONAL_REVERSAL, "observable": qml.Z(1)},
    "source": {"problem": hl.Problem(0.3 * Z + 1j * X, [1, 0], [0, 0.2]), "t": 0.5},
    "open": {"problem": open_ising(2)[0]},
    "zne": {"zne": True},
}


def estimate(**changes):
    return hl.estimate(**SMALL | changes)


@pytest.mark.one_quick_case
@pytest.mark.parametrize("kind", KINDS)
def test_on_an_ideal_device_nothing_is_corrected_or_allowed(kind):
    plain, mitigated = (estimate(**KINDS[kind], shots=None, mitigate=on) for on in (False, True))
    assert mitigated.value == pytest.approx(plain.value, abs=1e-9)
    assert (mitigated.noise.signal, mitigated.noise.allowance) == pytest.approx((1, 0), abs=1e-9)
    assert mitigated.noise.raw == pytest.approx(plain.value, abs=0.02)


def test_only_mitigation_drops_the_ancilla():
    assert [hl.plan(**SMALL, mitigate=on).resources.qubits for on in (False, True)] == [3, 2]


def test_noise_that_only_shrinks_is_undone_exactly():
    """A flip with chance p leaves 1 − 2p of each wire's Z, and the string is on two wires."""
    flips = {qml.noise.meas_eq(qml.probs): lambda m, **_: [qml.BitFlip(0.1, w) for w in m.wires]}
    result = estimate(shots=None, mitigate=True, noise=qml.NoiseModel({}, flips))
    wanted = estimate(shots=None).value
    assert (result.value, result.noise.signal) == pytest.approx((wanted, 0.8**2))
    assert result.noise.raw == pytest.approx(0.8**2 * wanted)


@pytest.mark.parametrize("cap", [None, 60])
def test_a_pair_cancels_the_offset_of_an_uneven_readout(cap):
    uneven = {qml.noise.meas_eq(qml.probs): lambda m, **_: qml.AmplitudeDamping(0.06, m.wires)}
    call = {"problem": hl.Problem(0.3 * Z + 0.7j * X, [0, 1]), "observable": np.eye(2)}
    call |= {"shots": None, "mitigate": True, "max_circuits": cap}
    result = estimate(**call, noise=qml.NoiseModel({}, uneven))
    assert (result.value, result.noise.signal) == pytest.approx((estimate(**call).value, 0.94))


@pytest.mark.slow
@pytest.mark.parametrize("place", [0, 11, 22, 35, 46, 57, 70])
@pytest.mark.exhaustive(most=2)
def test_part_of_the_noisy_grid(place):
    error, half_width, _, correction = np.abs(noisy.counted(noisy.CASES[place], place))
    assert error < half_width < max(2 * correction, 0.04)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [44, None])
@pytest.mark.exhaustive(most=1)
def test_the_standard_error_is_the_scatter_of_repeated_runs(cap):
    """Without shots, only the choice of twirls makes a coherent error scatter."""
    call = {"evolution": hl.Trotter(1), "mitigate": True, "max_circuits": cap, "shots": None}
    noise = noisy.after_cnots(lambda wires: qml.RX(0.2, wires[1]))
    runs = [estimate(**call, noise=noise, seed=seed) for seed in range(20)]
    scatter = np.std([run.value for run in runs], ddof=1)
    assert 0.5 < scatter / np.sqrt(np.mean([run.stderr**2 for run in runs])) < 1.3


@pytest.mark.slow
def test_a_result_shows_its_noise_and_each_factor():
    result = estimate(mitigate=True, zne=True, noise=noisy.depolarising(), evolution=hl.Trotter(1))
    assert list(result.noise.by_factor) == [1, 3]
    assert 0.8 < result.noise.signal < 0.98
    assert "for noise" in str(result)
    assert not result.certified


@pytest.mark.slow
def test_the_first_echo_sizes_the_shots():
    call = {"mitigate": True, "precision": 0.05, "evolution": hl.Trotter(1)}
    ideal, lossy = estimate(**call), estimate(**call, noise=noisy.depolarising(0.05))
    first = lossy.experiment.signal
    assert lossy.shots - 2000 == pytest.approx((ideal.shots - 2000) / first**2, rel=0.01)
    # That echo repeats two of the test's three CNOTs, so it has four.
    assert first == pytest.approx(lossy.noise.signal ** (4 / 3), rel=0.1)


def test_a_faint_echo_stops_the_run_and_names_a_depth():
    with pytest.raises(hl.LimitError, match=r"after 2,000 shots.*depth of at most \d CNOTs"):
        estimate(mitigate=True, noise=noisy.depolarising(0.4))


def test_a_given_plan_stops_after_its_first_echoes_too():
    plan, device = hl.plan(**SMALL, mitigate=True, shots=50_000), qml.device("default.mixed")
    with qml.Tracker(device) as tracker, pytest.raises(hl.LimitError, match="Too little signal"):
        hl.run(plan, device, noise=noisy.depolarising(0.4))
    assert tracker.totals["shots"] < 5000


@pytest.mark.slow
def test_sweeps_gradients_and_ratios_with_pilots():
    call = {"mitigate": True, "seed": 0, "precision": 0.2}
    curve = hl.sweep(ising(2), [qml.Z(0), qml.X(1)], [0.4, 0.8], **call)
    slopes = hl.gradient(lossy_qubit, [0.6, 1.0], Z, 0.7, **call)
    for found in curve, slopes:
        assert (np.abs(found.values - found.exact()) < np.ptp(found.intervals, axis=-1) / 2).all()
    assert is_right(hl.estimate(ising(2), hl.Normalized(qml.Z(0)), **call))


@pytest.mark.slow
@pytest.mark.parametrize("cap", [40, 60])
def test_the_cap_on_circuits_counts_pairs_and_echoes(cap):
    plan = hl.plan(**SMALL | {"precision": 0.02}, mitigate=True, max_circuits=cap)
    result = hl.combine(plan, hl.run(plan, seed=0))
    assert result.circuits == plan.resources.circuits <= cap
    assert is_right(result)


def test_a_cap_without_room_is_refused_with_one_that_has():
    with pytest.raises(hl.InputError, match="at least 40 circuits"):
        hl.plan(**SMALL, mitigate=True, max_circuits=20)


@pytest.mark.slow
def test_a_checkpoint_resumes_at_any_line_with_nothing_paid_twice(tmp_path):
    path, call = tmp_path / "run.jsonl", {"mitigate": True, "noise": noisy.depolarising(0.03)}
    whole = estimate(**call, checkpoint=path, evolution=hl.Trotter(1))
    lines = path.read_text().splitlines(keepends=True)
    # The last line holds the result, and the one before it the last batch.
    for kept in len(lines), len(lines) - 1, len(lines) - 2, 2:
        path.write_text("".join(lines[:kept]))
        device = qml.device("default.mixed", seed=1)
        with qml.Tracker(device) as tracker:
            again = estimate(**call, checkpoint=path, evolution=hl.Trotter(1), device=device)
        assert again.shots == whole.shots
        assert (tracker.totals.get("shots", 0) == 0) == (kept >= len(lines) - 1)
        assert tracker.totals.get("shots", 0) <= whole.shots - 2000
        assert again.value == pytest.approx(whole.value, abs=5 * whole.stderr)


@pytest.mark.slow
def test_an_export_keeps_its_echoes_through_a_compiler(tmp_path):
    from qiskit import QuantumCircuit, transpile
    from qiskit_aer import AerSimulator

    manifest = hl.export_qasm(hl.plan(**SMALL, mitigate=True), tmp_path / "out")
    simulator, counts = AerSimulator(), {}
    for seed, entry in enumerate(json.loads(manifest.read_text())["circuits"]):
        circuit = QuantumCircuit.from_qasm_file(manifest.parent / entry["file"])
        compiled = transpile(circuit, basis_gates=["cx", "u"], optimization_level=3)
        assert compiled.count_ops().get("cx") == circuit.count_ops().get("cx")
        job = simulator.run(compiled, shots=entry["shots"], seed_simulator=seed)
        counts[entry["file"]] = job.result().get_counts()
    plan = hl.plan(**SMALL | {"seed": None}, mitigate=True)
    result = hl.combine(plan, hl.import_counts(plan, manifest, counts, bit_order="c0_last"))
    assert result.noise.signal == 1
    assert is_right(result)


def test_without_mitigation_known_noise_withdraws_the_claim_of_precision():
    call = {"evolution": hl.Trotter("calibrate"), "precision": 0.2}
    result = estimate(**call, noise=noisy.depolarising(0.1))
    assert estimate(**call).meets_precision
    assert not result.meets_precision
    assert "probably lost" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"mitigate": "yes"}, "True or False"), ({"method": "statevector"}, "mitigate")],
)
def test_what_cannot_be_mitigated_is_refused(options, message):
    with pytest.raises(hl.InputError, match=message):
        estimate(**{"mitigate": True} | options)


def test_a_noisy_profile_is_right_at_every_point(monkeypatch, tmp_path):
    """All points are found at once, from as many outcomes at a time as fit in memory."""
    problem = hl.Problem([[0, 0.8j], [0.8j, 0.5]], [0.6, 0.8j])
    call = {"shots": 4000, "precision": 0.1, "mitigate": True, "seed": 0}
    call |= {"noise": noisy.damping(0.03), "checkpoint": tmp_path / "run"}
    whole = hl.profile(problem, **call)
    monkeypatch.setattr("hybrid_lchs.mitigation.pairs._TABLE_ENTRIES", 1)
    assert hl.profile(problem, **call).intervals == pytest.approx(whole.intervals, abs=1e-12)
    wanted = abs(expm(-np.array([[0, 0.8j], [0.8j, 0.5]])) @ [0.6, 0.8j]) ** 2
    assert all(map(is_right, whole._estimates, wanted))
    assert whole.values.sum() == pytest.approx(whole._estimates[0].norm_squared.value)


@pytest.mark.slow
def test_the_preview_prices_the_shots_that_estimate_will_size_by_its_first_echo():
    from qiskit_ibm_runtime.fake_provider import FakeManilaV2

    call = hl.models.dissipative_ising(3), qml.Z(0), 0.5
    options = {"precision": 0.1, "evolution": hl.Trotter("calibrate"), "mitigate": True, "seed": 0}
    device = qml.device("qiskit.remote", wires=5, backend=FakeManilaV2())
    booking = hl.plan(*call, **options).on(device)
    priced = re.search(r"about ([\d,]+) in all at .*, and ([\d,]+) at", str(booking)).groups()
    least, most = (int(each.replace(",", "")) for each in priced)
    assert booking.shots < least < most
    assert least / 2 < hl.estimate(*call, device, **options).shots < 2 * most
