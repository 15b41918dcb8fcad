"""IBM's options, fractional gates, and layouts across a change of calibration."""

import json
import warnings
import zlib

import clouds
import pennylane as qml
import pytest
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeJakartaV2
from systems import X, Z

import hybrid_lchs as hl

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
SMALL = {"problem": hl.Problem(0.3 * Z + 1j * X, [1, 0]), "observable": Z, "precision": 0.15}
CHAIN = {"problem": hl.models.dissipative_ising(2), "observable": qml.Z(0), "precision": 0.15}
CHAIN |= {"evolution": hl.Trotter(2), "seed": 0}


def qubits_used(job):
    circuits = [pub.circuit for pub in job.request["pubs"]]
    return {c.find_bit(q).index for c in circuits for each in c.data for q in each.qubits}


def forget_layouts(path):
    """Make the file one from before orders had a layout."""
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    for line in lines:
        del line["crc"]
        for name in "layout", "missing":
            line.get("order", {}).pop(name, None)
        line["crc"] = zlib.crc32(json.dumps(line, sort_keys=True).encode())
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))


@pytest.fixture
def interrupted(monkeypatch, tmp_path):
    """Start a run of several jobs, one of which fails, and return the call that resumes it."""
    monkeypatch.setattr("hybrid_lchs.execution.providers.ibm._ROWS", 8)
    cloud, path = clouds.Ibm(monkeypatch, FakeJakartaV2), tmp_path / "run.jsonl"
    cloud.sampled, cloud.fates[0] = False, "failed"
    cloud.misread = {qubit: 0.02 + 0.015 * qubit for qubit in range(7)}

    def start(**settings):
        def call(**device):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = hl.estimate(
                    **CHAIN,
                    **settings,
                    shots=20_000,
                    device=cloud.device(**device),
                    checkpoint=path,
                )
            assert result.shots == cloud.billed
            return result.value, any("calibration of" in str(w.message) for w in caught)

        with pytest.raises(RuntimeError, match="job-0"):
            call()
        return cloud, path, call

    return start


def noiseless():
    return pytest.approx(hl.estimate(**CHAIN, shots=10**8).value, abs=0.01)


@pytest.mark.parametrize("setting", ["mitigate_readout", "zne"])
def test_a_run_stays_on_its_qubits_after_the_calibration_drifts(interrupted, setting):
    cloud, _, resume = interrupted(**{setting: True})
    before = set().union(*map(qubits_used, cloud.jobs.values()))
    cloud.drift(before)
    value, calibrated_again = resume()
    assert qubits_used(cloud.job(-1)) <= before
    assert not calibrated_again
    assert setting == "zne" or value == noiseless()
    hl.estimate(**CHAIN, **{setting: True}, device=cloud.device())
    assert not qubits_used(cloud.job(-1)) <= before


@pytest.mark.parametrize("drifts", [False, True])
def test_an_older_checkpoint_resumes_from_the_qubits_that_it_read(interrupted, drifts):
    cloud, path, resume = interrupted(mitigate_readout=True)
    forget_layouts(path)
    if drifts:
        cloud.drift(qubits_used(cloud.job(0)))
    assert resume() == (noiseless(), False)


def test_other_qubits_get_a_calibration_of_their_own(interrupted):
    cloud, _, resume = interrupted(mitigate_readout=True)
    layout = [4, 5, 6] if 0 in qubits_used(cloud.job(0)) else [0, 1, 2]
    assert resume(initial_layout=layout) == (noiseless(), True)


def test_a_run_moves_off_a_gate_that_is_out_of_service(interrupted):
    cloud, _, resume = interrupted(mitigate_readout=True)
    used = qubits_used(cloud.job(0))
    broken = min(used - {1, 3, 5})
    flag = {"date": "2026-01-01T00:00:00Z", "name": "operational", "unit": "", "value": 0}
    for gate in cloud.properties["gates"]:
        if gate["gate"] == "cx" and broken in gate["qubits"]:
            gate["parameters"].append(flag)
    assert resume()[0] == noiseless()
    assert broken not in qubits_used(cloud.job(-1))


@pytest.mark.parametrize("zne", [False, True])
@pytest.mark.parametrize("evolution", [hl.Trotter(2), hl.DenseUnitary()], ids=str)
def test_a_back_end_with_fractional_gates_takes_our_angles(monkeypatch, evolution, zne):
    """The real sampler validates the angles of each `rzz`."""
    cloud, settings = (
        clouds.Ibm(monkeypatch, FakeFractionalBackend),
        CHAIN | {"evolution": evolution},
    )
    cloud.sampled, device = False, cloud.device(fractional=True)
    assert "rzz" in device.backend.target
    result = hl.estimate(**settings, zne=zne, shots=40_000, device=device)
    assert result.value == pytest.approx(hl.estimate(**settings, shots=10**8).value, abs=0.015)


def test_the_options_reach_the_job(monkeypatch):
    cloud = clouds.Ibm(monkeypatch)
    options = {
        "twirling": {"enable_gates": True, "num_randomizations": 40, "shots_per_randomization": 5},
        "dynamical_decoupling": {"enable": True},
        "execution": {"rep_delay": 0.0004},
    }
    extra = {"environment": {"job_tags": ["mine"]}, "max_execution_time": 300}
    hl.estimate(
        **SMALL, device=cloud.device(options=options | extra, initial_layout=[2, 3], wires=2)
    )
    job = cloud.job(-1)
    assert job.request["params"]["options"] == options
    assert (job.tag[0], len(job.tag), job.request["cost"]) == ("mine", 2, 300)
    assert qubits_used(job) == {2, 3}
    assert job.shots <= 40 * 5


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"execution": {"init_qubits": False}}, "init_qubits"),
        ({"experimental": {"execution": {"init_qubits": False}}}, "init_qubits"),
        ({"execution": {"meas_type": "kerneled"}}, "no bits"),
        ({"twirling": {"enable_gates": True, "num_randomizations": 4}}, "few randomisations"),
        ({"twirling": {"enable_measure": True, "shots_per_randomization": 500}}, "few random"),
        ({"resilience_level": 1}, "resilience_level=1.*zne="),
        ({"twirling": {"enable": True}}, "sampler does not take"),
        ({"twirling": True}, "sampler does not take"),
        ({"approximation_degree": 0.9}, "approximation_degree"),
        ({"compile_backend": FakeJakartaV2(), "initial_layout": [5, 6]}, "compile_backend"),
    ],
)
def test_a_setting_that_would_mislead_is_refused(monkeypatch, settings, message):
    cloud = clouds.Ibm(monkeypatch)
    with pytest.raises(ValueError, match=message):
        hl.estimate(**SMALL, device=cloud.device(**settings))
    assert not cloud.jobs


def test_the_clients_own_retries_come_back_after_a_submission(monkeypatch):
    device = clouds.Ibm(monkeypatch).device()
    hl.estimate(**SMALL, device=device)
    session = device.backend.service._active_api_client._session
    assert session.get_adapter(session.base_url).max_retries.total > 0
