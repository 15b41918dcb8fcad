import json

import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from hypothesis import given
from hypothesis import strategies as st
from systems import X, Z, facts, random_hermitian, two_qubits

import hybrid_lchs as hl
from hybrid_lchs.execution.ledger import Ledger
from hybrid_lchs.execution.readout import outcome, sampled
from hybrid_lchs.execution.tally import Tally

PROBLEM, OBSERVABLE, EXACT = two_qubits()
QUBIT = hl.Problem(0.3 * Z + 0.3j * X, [0, 1])


def misreading(zero=0.01, one=0.03, kind=qml.counts, gates=None):
    """Each wire reads 0 as 1 with the chance `zero`, and 1 as 0 with the chance `one`."""
    chances = np.array([[1 - zero, one], [zero, 1 - one]])
    kraus = [np.sqrt(chances) * np.eye(4)[n].reshape(2, 2) for n in range(4)]

    def add(measurement, **_):
        for wire in measurement.wires:
            qml.QubitChannel(kraus, wire)

    return qml.NoiseModel(gates or {}, {qml.noise.meas_eq(kind): add})


@pytest.mark.parametrize(
    "question", [OBSERVABLE, hl.Linear([1, 0, 1j, 0]), hl.Normalized(OBSERVABLE)], ids=str
)
def test_exact_rates_remove_all_of_the_bias(question):
    def value(**settings):
        return hl.estimate(PROBLEM, question, precision=0.3, shots=None, seed=0, **settings).value

    assert abs(value(noise=misreading()) - value()) > 1e-3
    assert value(noise=misreading(), mitigate_readout=True) == pytest.approx(
        value(mitigate_readout=True), abs=1e-10
    )


@pytest.mark.parametrize("kind", [qml.counts, qml.sample, qml.probs, qml.expval])
@pytest.mark.one_quick_case
def test_shots_remove_four_fifths_of_the_bias(kind):
    raw, mitigated = (
        hl.estimate(QUBIT, Z, precision=0.005, noise=misreading(kind=kind), seed=0, **settings)
        for settings in ({}, {"mitigate_readout": True})
    )
    assert mitigated.compare().error < 0.2 * raw.compare().error
    assert is_right(mitigated)
    assert mitigated.meets_precision
    assert not raw.compare().within_interval


def test_it_combines_with_extrapolation():
    flips = {qml.noise.op_eq(qml.CNOT): qml.noise.partial_wires(qml.DepolarizingChannel, 0.005)}

    def value(**settings):
        return hl.estimate(QUBIT, Z, precision=0.05, shots=None, **settings).value

    both, *single = (
        abs(value(noise=misreading(gates=flips), zne=zne, mitigate_readout=readout) - value())
        for zne, readout in [(True, True), (True, False), (False, True)]
    )
    assert both < min(single) / 5


@pytest.mark.parametrize(("shots", "rates"), [(1000, (0.01, 0.03)), (5000, (0.1, 0.15))])
@pytest.mark.one_quick_case
def test_the_interval_holds_the_calibrations_variance(shots, rates):
    settings = {"precision": 0.02, "mitigate_readout": True, "seed": 0}
    plan = hl.plan(QUBIT, Z, shots=shots, **settings)
    job, rng, results = plan.experiment, np.random.default_rng(0), []
    chances = np.array([[1 - rates[0], rates[1]], [rates[0], 1 - rates[1]]])
    exact = []
    for tape in plan.tapes():
        wires = tape.measurements[0].wires
        read = qml.execute(
            [tape.copy(measurements=[qml.probs(wires=wires)], shots=None)],
            qml.device("default.qubit"),
        )[0]
        exact.append((chances if len(wires) == 1 else np.kron(chances, chances)) @ read)
    for _ in range(300):
        found = {
            key: outcome(job.circuits, key, n, [sampled(read, n, rng)])
            for (key, n), read in zip(job.runs, exact, strict=True)
        }
        results.append(hl.combine(plan, Tally(job.record, Ledger(found))))
    assert results[0].shots == plan.resources.shots == shots
    truth, spread = results[0].compare().exact, np.std([r.value for r in results])
    assert np.mean([r.interval[0] <= truth <= r.interval[1] for r in results]) >= 0.93
    assert 0.9 * spread < np.mean([r.stderr for r in results]) < 1.4 * spread


@given(st.integers(0, 2**32), st.booleans())
@pytest.mark.slow
def test_corrected_values_are_unbiased_and_within_their_range(seed, few):
    rng = np.random.default_rng(seed)
    plan = hl.plan(PROBLEM, np.diag(np.diag(random_hermitian(rng, 4))), precision=0.5)
    measurement, rates = plan.experiment.circuits.measurement, rng.uniform(0, 0.2, (2, 2))
    confusions = [np.array([[1 - a, a], [b, 1 - b]]) for a, b in rates]
    signs = np.array([np.linalg.solve(each, [1, -1]) for each in confusions])
    # One outcome at a time takes the words' path, and all at once the table's.
    groups = np.arange(4)[:, None] if few else [np.arange(4)]
    values = np.hstack([measurement.values(0, outcomes, signs) for outcomes in groups])
    assert values @ np.kron(*confusions).T == pytest.approx(measurement.values(0, np.arange(4)))
    assert (
        np.abs(values).max(axis=1) <= measurement.largest_with(np.abs(signs).max()) + 1e-12
    ).all()


def test_a_checkpoint_keeps_the_counts(tmp_path):
    settings = {"precision": 0.1, "noise": misreading(), "checkpoint": tmp_path / "run"}
    first = hl.estimate(QUBIT, Z, mitigate_readout=True, **settings)
    assert facts(hl.estimate(QUBIT, Z, mitigate_readout=True, **settings)) == facts(first)
    with pytest.raises(ValueError, match="another plan"):
        hl.estimate(QUBIT, Z, **settings)
    with pytest.raises(ValueError, match="with other noise"):
        hl.estimate(QUBIT, Z, mitigate_readout=True, **{**settings, "noise": misreading(0.02)})


def test_an_export_holds_the_calibrations(tmp_path):
    plan = hl.plan(hl.Problem(0 * Z, [0, 1]), Z, shots=10_000, mitigate_readout=True)
    manifest = hl.export_qasm(plan, tmp_path)
    *calibrations, circuit = (each["file"] for each in json.loads(manifest.read_text())["circuits"])
    assert calibrations == ["calibration-0.qasm", "calibration-1.qasm"]
    zeros, ones = {"0": 980, "1": 20}, {"0": 50, "1": 950}

    def value(*counts):
        given = dict(zip([*calibrations, circuit], [*counts, {"0": 400, "1": 7600}], strict=True))
        return hl.combine(plan, hl.import_counts(plan, manifest, given, bit_order="c0_last")).value

    assert value(zeros, ones) == pytest.approx(-1, abs=0.002)
    with pytest.raises(ValueError, match="too often to correct"):
        value(ones, zeros)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shots": 500}, "too few to calibrate"),
        ({"method": "statevector"}, "makes none"),
        ({"mitigate_readout": "yes"}, "True or False"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        hl.estimate(QUBIT, Z, **{"mitigate_readout": True, **settings})
