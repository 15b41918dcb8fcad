"""Without `mitigate`, `meets_precision` and the notes claim nothing that noise can break."""

import re
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import noisy
import numpy as np
import pennylane as qml
import pytest
from benchmarks.exhaustive import repeats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm
from stored_runs import CALLS
from systems import X, Z, by_expm, random_hermitian, random_matrix, random_vector

import hybrid_lchs as hl
from hybrid_lchs.execution.noise_bound import distance_from_identity

A = np.array([[0, 0.8j], [0.8j, 0.5]])
QUBIT, WANTED = hl.Problem(A, [1, 0]), by_expm(A, [1, 0], Z, 1.0)


def depolarising(rate):
    return noisy.after_cnots(lambda wires: [qml.DepolarizingChannel(rate, w) for w in wires])


def turned_too_far(share):
    def further(op, **_):
        type(op)(share * op.data[0], op.wires)

    return qml.NoiseModel({qml.noise.op_in([qml.RX, qml.RY]): further})


def stated_effect(notes):
    """The figure by which the notes say that noise could move the value, or None."""
    found = re.search(r"could move the value by (\S+) at most", " ".join(notes))
    return found and float(found[1])


def random_channel(rng, wires, strength):
    """Kraus matrices near the identity, with a coherent part and a decay that is not unital."""
    size = 2**wires
    isometry = expm(1j * strength * random_hermitian(rng, 2 * size))[:, :size]
    return [isometry[:size], isometry[size:]]


@pytest.mark.parametrize(
    ("op", "distance"),
    [
        (qml.DepolarizingChannel(0.03, 0), 0.03),
        (qml.PauliError("XY", 0.2, [0, 1]), 0.2),
        (qml.RX(0.1, 0), np.sin(0.05)),
        (qml.IsingZZ(0.4, [0, 1]), np.sin(0.2)),
        (qml.GlobalPhase(0.3, 0), 0.0),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_distance_of_pauli_errors_and_rotations_is_exact(op, distance):
    assert distance_from_identity(op) == pytest.approx(distance, abs=1e-12)


@given(st.integers(0, 2**32), st.integers(1, 2), st.floats(1e-3, 2))
def test_no_entangled_state_is_moved_by_more_than_the_distance(seed, wires, strength):
    rng = np.random.default_rng(seed)
    kraus, size = random_channel(rng, wires, strength), 2**wires
    bound = distance_from_identity(qml.QubitChannel(kraus, range(wires)))
    for rank in rng.integers(1, size + 1, 20):
        state = random_matrix(rng, size)[:, :rank]
        state /= np.linalg.norm(state)
        images = [(each @ state).ravel() for each in kraus]
        change = sum(np.outer(v, v.conj()) for v in images) - np.outer(state, state.conj())
        assert np.abs(np.linalg.eigvalsh(change)).sum() / 2 <= bound + 1e-12


@given(
    seed=st.integers(0, 2**32),
    kind=st.sampled_from(["mean", "ratio", "linear"]),
    options=st.sampled_from([{}, {"zne": True}, {"mitigate_readout": True}, {"pairs": "all"}]),
)
@settings(max_examples=repeats(12, 30))
@pytest.mark.slow
@pytest.mark.exhaustive
def test_no_noise_moves_a_value_by_more_than_its_note_says(seed, kind, options):
    rng = np.random.default_rng(seed)
    A = random_hermitian(rng, 2, (0, 0.4)) + 1j * random_hermitian(rng, 2)
    problem, observable = hl.Problem(A, 5 * random_vector(rng, 2)), 30 * random_hermitian(rng, 2)
    question = {
        "mean": observable,
        "ratio": hl.Normalized(observable, 10),
        "linear": hl.Linear(random_vector(rng, 2)),
    }[kind]
    options = {} if kind == "linear" and "pairs" in options else options
    kraus, misread = random_channel(rng, 2, 10 ** rng.uniform(-4, -2.5)), rng.uniform(0, 0.01)
    model = noisy.after_cnots(lambda wires: qml.QubitChannel(kraus, wires), misread)
    call = {"shots": None, "precision": 1.0, "seed": 0, **options}
    ideal, found = (hl.estimate(problem, question, noise=n, **call) for n in (None, model))
    assert abs(found.value - ideal.value) <= stated_effect(found.notes)


def test_an_extrapolation_claims_nothing_that_its_error_breaks():
    call = {"zne": (1, 3, 5, 7), "shots": None, "precision": 1e-4}
    result = hl.estimate(QUBIT, Z, noise=depolarising(0.01), **call)
    assert 1e-3 < abs(result.value - WANTED) <= stated_effect(result.notes)
    assert not result.meets_precision
    assert "lost" not in str(result)


def test_a_coherent_error_counts_to_first_order():
    problem, wanted = hl.Problem(1j * X, [1, 0]), np.cos(1.1)
    result = hl.estimate(problem, Z, 0.55, shots=None, noise=turned_too_far(0.03))
    assert 0.025 < abs(result.value - wanted) <= stated_effect(result.notes) < 0.04
    assert not result.meets_precision
    assert "lost" not in str(result)


@pytest.mark.parametrize("question", [Z, hl.Normalized(Z), hl.Linear([1, 0])], ids=str)
def test_noise_whose_whole_effect_fits_keeps_the_precision(question):
    faint, strong = (
        hl.estimate(QUBIT, question, shots=None, precision=0.05, noise=depolarising(rate))
        for rate in (1e-4, 0.02)
    )
    assert (faint.meets_precision, faint.certified, strong.meets_precision) == (True, False, False)
    assert faint.compare().error <= 0.05


def test_the_noise_of_both_runs_of_a_normalised_gradient_counts():
    def problem(rate):
        return hl.Problem(np.diag([0, rate]) + 0.8j * X, [1, 0])

    call = {"shots": None, "precision": 0.1, "seed": 0}
    ideal, faint, strong = (
        hl.gradient(problem, 0.5, hl.Normalized(Z, 0.5), noise=noise, **call)
        for noise in (None, depolarising(1e-5), depolarising(2e-3))
    )
    assert (faint.meets_precision, strong.meets_precision) == (True, False)
    assert abs(strong.values - ideal.values) <= stated_effect(strong.notes)


def test_a_readout_error_counts_unless_it_is_corrected():
    model = noisy.after_cnots(lambda wires: None, misread=0.03)
    raw, corrected = (
        hl.estimate(QUBIT, Z, noise=model, shots=None, precision=1e-3, mitigate_readout=on)
        for on in (False, True)
    )
    assert (raw.meets_precision, corrected.meets_precision) == (False, True)
    assert 1e-3 < abs(raw.value - WANTED) <= stated_effect(raw.notes)


def reading(channel):
    return qml.NoiseModel({}, {qml.noise.meas_eq(qml.counts): lambda m, **_: channel(m.wires)})


@pytest.mark.parametrize(
    "options",
    [
        {"device": type("Unknown", (qml.devices.DefaultQubit,), {})()},
        {"device": qml.add_noise(qml.device("default.mixed", wires=2), depolarising(1e-9))},
        # A correction undoes neither a turn before the reading nor errors of its own gates.
        {"noise": reading(lambda wires: qml.RY(1e-3, wires[0])), "mitigate_readout": True},
        {"noise": turned_too_far(1e-6), "mitigate_readout": True},
    ],
    ids=["unknown", "transformed", "coherent readout", "noisy calibration"],
)
def test_noise_without_a_bound_gets_no_figure_and_meets_no_precision(options):
    result = hl.estimate(QUBIT, Z, shots=None, precision=0.5, **options)
    assert (result.meets_precision, stated_effect(result.notes)) == (False, None)
    assert "no known bound" in str(result)


@pytest.mark.slow
def test_aers_own_noise_model_meets_no_precision():
    noise = pytest.importorskip("qiskit_aer.noise")
    model, damping = noise.NoiseModel(), noise.amplitude_damping_error(0.02)
    model.add_all_qubit_quantum_error(damping.tensor(damping), "cx")
    device = qml.device("qiskit.aer", wires=4, noise_model=model)
    result = hl.estimate(hl.models.xxz(3), qml.Z(1), 0.25, device, precision=0.05, seed=0)
    assert (result.meets_precision, result.to_dict()["meets_precision"]) == (False, False)


def test_a_file_holds_the_bound(tmp_path):
    call = {"shots": None, "precision": 0.1, "noise": depolarising(1e-4)}
    first, again = (hl.estimate(QUBIT, Z, checkpoint=tmp_path / "run", **call) for _ in range(2))
    assert (first.meets_precision, again.meets_precision) == (True, True)
    assert stated_effect(again.notes) == stated_effect(first.notes) > 0


def test_a_file_of_version_5_holds_no_bound(tmp_path):
    stored = Path(__file__).parents[1] / "execution" / "stored" / "kinds" / "noisy-v5.jsonl"
    result = CALLS["noisy"](checkpoint=shutil.copy(stored, tmp_path))
    assert (result.meets_precision, stated_effect(result.notes)) == (False, None)


@pytest.mark.parametrize("seed", range(6))
def test_errors_that_are_drawn_at_random_count_as_they_fell(seed):
    rng = np.random.default_rng(seed)

    def rarely(wires):
        qml.DepolarizingChannel(1e-6, wires[0])
        if rng.random() < 0.03:
            qml.X(wires[1])

    call = {"shots": None, "precision": 0.005}
    ideal, found = (
        hl.estimate(QUBIT, Z, noise=n, **call) for n in (None, noisy.after_cnots(rarely))
    )
    assert abs(found.value - ideal.value) <= stated_effect(found.notes)


def test_a_gate_that_the_model_repeats_is_an_error():
    def twice(op, **_):
        qml.CNOT(op.wires)
        op.queue()

    result = hl.estimate(
        QUBIT, Z, shots=None, noise=qml.NoiseModel({qml.noise.op_eq(qml.CNOT): twice})
    )
    assert 0.2 < abs(result.value - WANTED) <= stated_effect(result.notes)


def test_pooled_shots_count_with_the_noise_that_each_had():
    def only_large_turns(share):
        def further(op, **_):
            type(op)(share * op.data[0] if abs(op.data[0]) > 1 else 1e-7, op.wires)

        return qml.NoiseModel({qml.noise.op_in([qml.RX, qml.RY, qml.RZ]): further})

    plan, models = hl.plan(QUBIT, Z, precision=0.03, seed=0), map(only_large_turns, (1e-6, 0.2))
    faint, strong = (hl.run(plan, noise=model, seed=n) for n, model in enumerate(models))
    for tally in faint + strong, hl.run(plan, noise=only_large_turns(1e-6), resume=strong):
        result = hl.combine(plan, tally)
        assert 0.1 < abs(result.value - WANTED) <= stated_effect(result.notes)


def test_the_bound_comes_back_from_workers_and_serves_another_observable():
    plan = hl.plan(QUBIT, Z, shots=None, precision=0.05)
    with ThreadPoolExecutor(2) as executor:
        tally = hl.run(plan, noise=depolarising(1e-3), executor=executor)
    own, other = (stated_effect(hl.combine(plan, tally, each).notes) for each in (None, 10 * Z))
    assert other == pytest.approx(10 * own)


def test_a_sweep_prints_the_worst_note_of_each_kind():
    call = {"evolution": hl.Trotter(), "shots": None, "precision": 0.2}
    chain = hl.models.dissipative_ising(2)
    found = hl.sweep(chain, qml.Z(0), [0.2, 1.0, 0.6], noise=depolarising(0.003), **call)
    each, printed = [" ".join(estimate.notes) for estimate in found.estimates[0]], str(found)
    for pattern in r"about (\d+)% of the signal", r"by (\S+) at most":
        figures = {float(figure) for text in each for figure in re.findall(pattern, text)}
        assert len(figures) > 1
        assert list(map(float, re.findall(pattern, printed))) == [max(figures)]


def test_a_gradient_and_a_profile_give_the_worst_note_of_each_kind():
    def problem(rate, drive):
        return hl.Problem(np.diag([0, rate]) + 3j * drive * X, [1, 0])

    call = {"shots": None, "precision": 0.1, "noise": depolarising(1e-3)}
    for found in hl.gradient(problem, [0.5, 0.3], Z, **call), hl.profile(QUBIT, **call):
        assert " ".join(found.notes).count("at most") == 1
        assert stated_effect(found.notes) == max(stated_effect(e.notes) for e in found._estimates)
