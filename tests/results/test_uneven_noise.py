"""Mitigated intervals hold where links and qubits differ, on every kind of question."""

import noisy
import numpy as np
import pennylane as qml
import pytest
import uneven_noise
from checks import is_right

import hybrid_lchs as hl
from hybrid_lchs.mitigation.pairs import Counts

pytestmark = pytest.mark.filterwarnings("ignore:If .* optimises circuits")
EXACT = {"mitigate": True, "shots": None, "precision": 0.005, "seed": 0}


def test_a_bad_link_that_only_the_preparation_uses_is_corrected():
    def depolarise(wires):
        for wire in wires:
            qml.DepolarizingChannel(0.04 if set(wires) == {0, 1} else 0.001, wire)

    A = 1j * (qml.X(1) @ qml.X(2) + qml.Y(1) @ qml.Y(2))
    problem = hl.Problem(A, [qml.Hadamard(0), qml.CNOT([0, 1])], wires=3)
    noise = noisy.after_cnots(depolarise)
    result = hl.estimate(problem, qml.Z(0) @ qml.Z(2), 0.7, noise=noise, **EXACT)
    assert is_right(result, np.sin(1.4) ** 2)
    assert result.noise.raw < 0.88
    assert result.noise.signal < 0.93
    assert np.ptp(result.interval) < 0.07


@pytest.mark.slow
def test_an_open_system_from_a_mixed_state():
    rho, observable = (
        [[0.15, -0.16 - 0.12j], [-0.16 + 0.12j, 0.85]],
        [[0.9, -0.1 + 0.4j], [-0.1 - 0.4j, -0.3]],
    )
    problem = hl.Lindblad([[0.1, -0.8], [-0.8, 0.2]], [[[0, 0.4**0.5], [0, 0]]], rho)
    noise = noisy.after_cnots(lambda wires: [qml.DepolarizingChannel(0.01, w) for w in wires])
    result = hl.estimate(problem, observable, 0.6, noise=noise, **EXACT)
    assert is_right(result, 0.2495)


def test_noise_of_rotations_is_corrected_where_there_is_no_cnot():
    flips = qml.NoiseModel(
        {qml.noise.op_eq(qml.RY): qml.noise.partial_wires(qml.DepolarizingChannel, 0.05)}
    )
    result = hl.estimate(hl.Problem([[0, 0.3j], [0.3j, 0]], [1, 0]), qml.Z(0), noise=flips, **EXACT)
    assert result.noise.signal < 0.95
    assert is_right(result, np.cos(0.6))


@pytest.mark.slow
@pytest.mark.parametrize("kind", uneven_noise.KINDS)
def test_the_intervals_of_each_kind_hold(kind):
    error, half_width, _ = np.abs([uneven_noise.counted(kind, case) for case in range(12)]).T
    assert np.sum(error > half_width) <= 1
    assert np.median(half_width) < 0.15


def test_the_fast_device_of_those_counts_is_default_mixed():
    def damp(wires):
        for wire in wires:
            qml.AmplitudeDamping(0.02 + 0.02 * wire, wire)

    plan = hl.plan(hl.models.xxz(2), qml.Z(0), 0.5, shots=None, evolution=hl.Trotter(1))
    fast = uneven_noise.Mixed(3, lambda _, wire: uneven_noise.damping(0.01 + 0.01 * wire))
    tallies = hl.run(plan, fast), hl.run(plan, noise=noisy.after_cnots(damp))
    assert hl.combine(plan, tallies[0]).value == pytest.approx(hl.combine(plan, tallies[1]).value)


@pytest.mark.slow
@pytest.mark.parametrize(("rate", "zne"), [(0.12, False), (0.035, True)])
def test_a_faint_signal_gets_the_shots_that_its_echo_needs(rate, zne):
    """The echo keeps the square of the signal, and at the noise factor 3 its sixth power."""
    call = {"evolution": hl.Trotter(2), "precision": 0.3, "mitigate": True, "zne": zne, "seed": 0}
    device = uneven_noise.Mixed(2, lambda *_: uneven_noise.depolarising(rate))
    result = hl.estimate(hl.models.dissipative_ising(2), qml.Z(0), 0.5, device, **call)
    assert result.noise.signal < (0.7 if zne else 0.2)
    assert is_right(result)
    # A word whose echo is not resolved would add its whole range, which is over 1.
    assert result.noise.allowance < 0.8


@pytest.mark.slow
def test_the_faintest_word_of_each_family_is_resolved():
    words = (qml.Z(0) @ qml.Z(1) + qml.X(0) @ qml.X(1) + qml.Y(0) @ qml.Y(1)) / 3
    call = {"evolution": hl.Trotter(2), "precision": 0.1, "mitigate": True, "seed": 1}
    device = uneven_noise.Mixed(3, lambda *_: uneven_noise.depolarising(0.06))
    result = hl.estimate(hl.models.dissipative_ising(2), words, 0.5, device, **call)
    assert result.noise.signal < 0.4
    assert is_right(result)
    assert result.noise.allowance < 0.25


@pytest.mark.slow
def test_the_standard_error_counts_the_readout_reference():
    """Without gate noise, and with an answer near 1, the references make most of the scatter."""
    problem, device = hl.Problem([[0, 0.1j], [0.1j, 0]], [1, 0]), uneven_noise.Mixed(1, None, 0.1)
    plan = hl.plan(problem, qml.Z(0), mitigate=True, shots=20_000, seed=0)
    runs = [hl.combine(plan, hl.run(plan, device)) for _ in range(150)]
    scatter = np.std([run.value for run in runs], ddof=1)
    assert 0.6 < scatter / np.sqrt(np.mean([run.stderr**2 for run in runs])) < 1.15


def test_frequencies_that_add_up_to_over_one_leave_the_allowance_a_number(monkeypatch):
    exact = Counts.word_means
    monkeypatch.setattr(Counts, "word_means", lambda *given: exact(*given) * (1 + 1e-15))
    device = uneven_noise.Mixed(2, lambda *_: uneven_noise.depolarising(0.01))
    call = {"evolution": hl.Trotter(2), "precision": 0.3, "mitigate": True, "seed": 0}
    assert is_right(hl.estimate(hl.models.dissipative_ising(2), qml.Z(0), 0.5, device, **call))


def test_a_plan_counts_the_gates_of_its_echoes():
    plan = hl.plan(hl.models.dissipative_ising(2), qml.Z(0), evolution=hl.Trotter(2), mitigate=True)
    counts = np.array(
        [(str(t.operations).count("CNOT"), t.shots.total_shots) for t in plan.tapes()]
    )
    assert plan.resources.two_qubit_gates == counts[:, 0].max()
    assert plan.resources.total_two_qubit_gates == pytest.approx(counts[:, 0] @ counts[:, 1], 0.01)
