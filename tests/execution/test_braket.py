"""Each setting of a Braket device reaches its tasks, or is refused before any shot."""

import json

import clouds
import pennylane as qml
import pytest
from braket.circuits import gates, noises
from braket.circuits.noise_model import GateCriteria, NoiseModel
from braket.device_schema import GateModelParameters
from braket.device_schema.ionq import IonqDeviceParameters
from braket.error_mitigation import Debias
from systems import X, Z

import hybrid_lchs as hl

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
PROBLEM = hl.Problem(0.3 * Z + 1j * X, [1, 0])
SMALL = {"problem": PROBLEM, "observable": Z, "seed": 0, "precision": 0.15, "shots": 1200}
SETS = {"sets": (10, 6000)}


def run(cloud, device, noise=None, **settings):
    """Run without sampling error, and check the bill against the booking."""
    cloud.sampled, plan = False, hl.plan(**SMALL | settings)
    booking, result = plan.on(device), hl.combine(plan, hl.run(plan, device, noise=noise))
    assert (booking.jobs, booking.shots) == (len(cloud.jobs), result.shots)
    assert result.shots in (None, cloud.billed)
    return result


def expected(**settings):
    """Return the value on a simulator, with too many shots to leave a sampling error."""
    return hl.estimate(**SMALL | {"shots": 10**8} | settings).value


def test_debiasing_reaches_every_task(monkeypatch):
    cloud = clouds.Braket(monkeypatch, **SETS)
    result = run(cloud, cloud.device(device_parameters={"errorMitigation": Debias()}))
    assert result.value == pytest.approx(expected(), abs=0.02)
    for job in cloud.jobs.values():
        assert "Debias" in job.request["deviceParameters"]
        assert job.shots >= 500


def test_parameters_without_debiasing_raise_no_shots(monkeypatch):
    cloud = clouds.Braket(monkeypatch, **SETS)
    parameters = IonqDeviceParameters(paradigmParameters=GateModelParameters(qubitCount=5))
    run(cloud, cloud.device(device_parameters=parameters))
    assert min(job.shots for job in cloud.jobs.values()) == 100
    assert all('"qubitCount": 5' in job.request["deviceParameters"] for job in cloud.jobs.values())


def test_a_pinned_layout_reaches_every_task_of_a_mitigated_run(monkeypatch):
    cloud = clouds.Braket(monkeypatch, **SETS, connected=False)
    result = run(cloud, cloud.device(disable_qubit_rewiring=True), mitigate_readout=True)
    assert result.value == pytest.approx(expected(), abs=0.02)
    for job in cloud.jobs.values():
        paradigm = json.loads(job.request["deviceParameters"])["paradigmParameters"]
        assert paradigm["disableQubitRewiring"]


def test_resuming_program_sets_that_lacked_a_setting_gives_a_warning(monkeypatch):
    cloud, plan = clouds.Braket(monkeypatch, sets=(3, 6000)), hl.plan(**SMALL)
    cloud.fates[1] = "failed"
    with pytest.raises(RuntimeError) as caught:
        hl.run(plan, cloud.device())
    with pytest.warns(UserWarning, match="ran without disable_qubit_rewiring"):
        hl.run(plan, cloud.device(disable_qubit_rewiring=True), resume=caught.value.tally)


def test_a_program_set_carries_the_rest_and_is_read_by_the_users_session(monkeypatch):
    """The stand-in denies the default profile, which the SDK's own reader would use."""
    cloud = clouds.Braket(monkeypatch, **SETS, reserved=(1, 5000))
    settings = {"tags": {"grant": "7"}, "reservation_arn": "arn:aws:reservation"}
    settings |= {"s3_destination_folder": ("mine", "runs"), "experimental_capabilities": "ALL"}
    assert run(cloud, cloud.device(**settings)).value == pytest.approx(expected(), abs=0.02)
    request = cloud.job(0).request
    assert request["is_set"]
    assert (request["tags"], request["outputS3Bucket"]) == ({"grant": "7"}, "mine")
    assert request["associations"][0]["arn"] == "arn:aws:reservation"
    assert request["experimentalCapabilities"] == {"enabled": "ALL"}


@pytest.mark.parametrize("sets", [SETS, {}], ids=["sets", "tasks"])
def test_angles_are_written_in_if_the_device_asks_for_no_parameters(monkeypatch, sets):
    cloud = clouds.Braket(monkeypatch, **sets, frequencies=True, simulator=True)
    result = run(cloud, cloud.device(parametrize_differentiable=False))
    assert result.value == pytest.approx(expected(), abs=0.02)
    assert not any("input float" in job.request["action"] for job in cloud.jobs.values())


def test_max_parallel_bounds_the_tasks_in_flight(monkeypatch):
    cloud = clouds.Braket(monkeypatch)
    cloud.fail("fetch", "kill")
    with pytest.raises(clouds.Killed):
        hl.estimate(**SMALL, device=cloud.device(max_parallel=2))
    assert len(cloud.jobs) == 2


@pytest.mark.parametrize("shots", [1200, None])
@pytest.mark.parametrize("own", [True, False], ids=["noise_model", "noise"])
def test_noise_and_exact_values_go_through_the_queue_too(monkeypatch, own, shots):
    cloud = clouds.Braket(monkeypatch, shots=(0, 5000), **SETS, simulator=True)
    flips = qml.NoiseModel({qml.noise.op_eq(qml.RZ): qml.noise.partial_wires(qml.BitFlip, 0.05)})
    model = NoiseModel().add_noise(noises.BitFlip(0.05), GateCriteria(gates.Rz))
    device = cloud.device(2, noise_model=model) if own else cloud.device(2)
    value = run(cloud, device, None if own else flips, shots=shots).value
    assert value == pytest.approx(
        expected(noise=flips, shots=shots and 10**8), abs=0.02 if shots else 1e-9
    )
    assert abs(value - expected(shots=shots and 10**8)) > 0.05


def test_exact_values_resume_by_id(monkeypatch, tmp_path):
    cloud = clouds.Braket(monkeypatch, shots=(0, 5000), simulator=True)
    settings = SMALL | {"shots": None, "checkpoint": tmp_path / "run.jsonl"}
    cloud.fail("fetch", "kill", job=1)
    with pytest.raises(clouds.Killed):
        hl.estimate(**settings, device=cloud.device(2))
    cloud.heal()
    result = hl.estimate(**settings, device=cloud.device(2))
    assert (result.value, result.circuits) == (pytest.approx(expected(shots=None)), len(cloud.jobs))


def test_verbatim_runs_where_our_gates_are_native(monkeypatch):
    cloud = clouds.Braket(monkeypatch, native=["rx", "ry", "rz", "cnot", "i"])
    assert run(cloud, cloud.device(2, verbatim=True)).value == pytest.approx(expected(), abs=0.02)
    assert all("braket verbatim" in job.request["action"] for job in cloud.jobs.values())


def test_verbatim_is_refused_where_we_cannot_write_the_native_gates(monkeypatch):
    cloud = clouds.Braket(monkeypatch, native=["rx", "rz", "iswap"])
    with pytest.raises(ValueError, match="without verbatim"):
        hl.plan(**SMALL).on(cloud.device(verbatim=True))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"disable_qubit_rewireing": True}, "disable_qubit_rewireing set"),
        ({"inputs": {"p0": 1.0}}, "inputs set"),
        ({"device_parameters": {"debias": True}}, "debias in its device_parameters"),
        (
            {
                "arn": clouds.Braket.ARN.replace("ionq", "iqm"),
                "device_parameters": {"errorMitigation": Debias()},
            },
            "errorMitigation in its device_parameters",
        ),
    ],
)
def test_a_setting_that_cannot_be_passed_on_is_refused(monkeypatch, settings, message):
    cloud = clouds.Braket(monkeypatch, **SETS)
    with pytest.raises(ValueError, match=message):
        hl.estimate(**SMALL, device=cloud.device(**settings))
    assert not cloud.jobs
