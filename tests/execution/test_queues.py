"""The providers with queues, through their real plugins, on the stand-ins in clouds/."""

import json
import multiprocessing
import os
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import clouds
import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from qiskit_ibm_runtime.fake_provider import FakeJakartaV2, FakeManilaV2
from systems import X, Z, two_qubits

import hybrid_lchs as hl

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
PROBLEM, OBSERVABLE, EXACT = two_qubits()
SURE = {"precision": 0.15, "confidence": 0.99999}
SMALL = {"problem": hl.Problem(0.3 * Z + 1j * X, [1, 0]), "observable": Z, "seed": 0, **SURE}


@pytest.fixture(params=clouds.KINDS)
def cloud(request, monkeypatch):
    return clouds.KINDS[request.param](monkeypatch)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.mark.parametrize(
    "settings",
    [{}, {"evolution": hl.Trotter(), "zne": True, "max_circuits": 40}, {"mitigate_readout": True}],
    ids=str,
)
@pytest.mark.exhaustive
def test_the_preview_is_what_is_billed_and_used(cloud, settings):
    plan = hl.plan(PROBLEM, OBSERVABLE, **SURE, **settings, seed=0)
    device = cloud.device(["b", 5, "a", 0])
    booking = plan.on(device)
    assert not cloud.jobs
    result = hl.combine(plan, hl.run(plan, device))
    assert is_right(result, EXACT)
    assert plan.resources.shots <= result.shots == booking.shots == cloud.billed
    assert (booking.jobs, booking.circuits) == (
        len(cloud.jobs),
        sum(job.rows for job in cloud.jobs.values()),
    )


def test_adaptive_rounds_and_a_top_up_pay_what_they_report(cloud, path):
    problem, billed = hl.Problem(0.1 * Z + 0.2j * X, [1, 0]), []
    for precision in 0.02, 0.02, 0.012:
        settings = {"precision": precision, "shots": "adaptive", "seed": 0, "checkpoint": path}
        result = hl.estimate(problem, np.diag([0, 1.0]), device=cloud.device(), **settings)
        assert (result.shots, result.to_dict()["rounds"] >= 2) == (cloud.billed, True)
        assert result.compare().error < 2 * precision
        billed.append(cloud.billed)
    assert billed[0] == billed[1] <= billed[2]


def test_bits_come_back_in_order(cloud):
    values = np.diag([1.0, 2, 4, 8, 16, 32, 64, 128])
    problem = hl.Problem(0.5j * np.pi * qml.X(1), "100")
    assert hl.estimate(problem, values, device=cloud.device(4), shots=5).value == pytest.approx(64)
    idle = hl.estimate(hl.Problem(X, "0"), Z, 0, cloud.device(), shots=5, evolution=hl.Trotter())
    assert idle.value == 1


def test_one_hadamard_test_and_a_sweep(cloud):
    arguments = SMALL["problem"], Z, 1.0, 0.5, -1.0
    measured = hl.hadamard_test(*arguments, device=cloud.device(), shots=20_000)
    assert measured == pytest.approx(hl.hadamard_test(*arguments), abs=0.06)
    sweep = hl.sweep(SMALL["problem"], Z, [0.5, 1], cloud.device(), **SURE)
    assert np.abs(sweep.values - sweep.exact()).max() < 0.15


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_an_id_survives_kill_9(monkeypatch, path):
    """The child leaves its cloud's jobs to the parent, as a real cloud would keep them."""
    cloud, plan = clouds.IonQ(monkeypatch), hl.plan(**SMALL)
    receiver, sender = multiprocessing.Pipe()

    def die(_):
        sender.send(cloud.jobs)
        os.kill(os.getpid(), signal.SIGKILL)

    def run():
        cloud.poll = die
        hl.run(plan, cloud.device(), checkpoint=path)

    (child := multiprocessing.get_context("fork").Process(target=run)).start()
    assert receiver.poll(120)
    cloud.jobs = receiver.recv()
    child.join()
    billed = cloud.billed
    assert hl.run(plan, cloud.device(), checkpoint=path).shots == billed == cloud.billed


def test_a_repeated_or_deleted_line_changes_nothing(monkeypatch, path):
    cloud = clouds.Braket(monkeypatch)
    first = hl.estimate(**SMALL, device=cloud.device(), checkpoint=path)
    header, *lines = path.read_text().splitlines(keepends=True)
    for kept in lines * 2, lines[::-1], lines[1:], lines[:-1]:
        path.write_text("".join([header, *kept]))
        again = hl.estimate(**SMALL, device=cloud.device(), checkpoint=path)
        assert (again.value, again.shots) == (pytest.approx(first.value), cloud.billed)


def test_an_executor_never_submits(cloud):
    class Retrying(ThreadPoolExecutor):
        def submit(self, job):
            job()
            return super().submit(job)

    with Retrying(1) as executor:
        assert hl.estimate(**SMALL, device=cloud.device, executor=executor).shots == cloud.billed


def test_ising_6_fits_each_provider(monkeypatch):
    for pairs in "mirrored", "all":
        plan = hl.plan(hl.models.dissipative_ising(6), qml.Z(0), pairs=pairs, seed=0)
        booking = plan.on(clouds.Ibm(monkeypatch, FakeJakartaV2).device(7))
        assert booking.jobs <= 6
        assert booking.shots <= 1.15 * plan.resources.shots
        assert plan.on(clouds.Braket(monkeypatch).device(7)).jobs >= plan.resources.circuits


def test_ibm_gets_ten_million_executions_at_most(monkeypatch):
    plan = hl.plan(**SMALL, shots=25_000_000)
    assert plan.on(clouds.Ibm(monkeypatch).device()).jobs >= 3


def test_a_skeleton_is_transpiled_once_and_folded_after_routing(monkeypatch):
    import qiskit

    calls, transpile, cloud = [], qiskit.transpile, clouds.Ibm(monkeypatch)
    monkeypatch.setattr(qiskit, "transpile", lambda *a, **k: calls.append(a) or transpile(*a, **k))
    settings = {"evolution": hl.Trotter(2), "zne": True, "shots": 3000, "precision": 0.05}
    result = hl.estimate(hl.models.dissipative_ising(3), qml.Z(0), 1, cloud.device(4), **settings)
    assert len(calls) <= 3 < result.circuits / 5
    cnots = {pub.circuit.count_ops()["cx"] for pub in cloud.job(-1).request["pubs"]}
    assert 3 * min(cnots) in cnots


def test_a_reservation_has_its_own_range(monkeypatch):
    cloud = clouds.Braket(monkeypatch, reserved=(1, 50))
    result = hl.estimate(**SMALL, device=cloud.device(reservation_arn="arn:reservation"), shots=300)
    assert result.shots == cloud.billed < 320


def test_raised_shots_keep_to_max_shots(monkeypatch):
    cloud = clouds.Braket(monkeypatch)
    with pytest.raises(hl.LimitError, match="only some numbers of shots"):
        hl.estimate(**SMALL, device=cloud.device(), shots=50, max_shots=200)
    assert not cloud.jobs


@pytest.mark.parametrize(
    ("kind", "first", "second"),
    [
        (clouds.Braket, {}, {"arn": clouds.Braket.ARN + "2"}),
        (clouds.IonQ, {"backend": "forte-1"}, {"backend": "forte-enterprise-1"}),
        (clouds.IonQ, {}, {"error_mitigation": {"debiasing": True}}),
        (clouds.IonQ, *({"name": "ionq.simulator", "noise_model": m} for m in ("ideal", "aria-1"))),
    ],
)
def test_another_devices_checkpoint_is_refused(monkeypatch, path, kind, first, second):
    cloud = kind(monkeypatch)
    hl.estimate(**SMALL, device=cloud.device(**first), checkpoint=path)
    before = path.read_bytes(), cloud.billed
    with pytest.raises(ValueError, match="Use the original device"):
        hl.estimate(**SMALL, device=cloud.device(**second), checkpoint=path)
    assert (path.read_bytes(), cloud.billed) == before


@pytest.mark.parametrize(
    ("kind", "device", "settings", "message"),
    [
        (clouds.IonQ, {"sharpen": True}, {}, "sharpen"),
        (clouds.IonQ, {"dry_run": True}, {}, "dry_run"),
        (clouds.IonQ, {"name": "ionq.simulator"}, {"shots": None}, "only samples"),
        (
            clouds.IonQ,
            {"name": "ionq.simulator", "noise_model": "aria-1", "noise_seed": 1},
            {},
            "noise_seed",
        ),
        (clouds.Braket, {}, {"shots": None}, "only samples"),
        (
            partial(clouds.Braket, gates=["rx", "rz", "cz"], native=["iswap"]),
            {},
            {},
            "lacks the gates cnot, ry",
        ),
        (
            partial(clouds.Braket, connected=False),
            {},
            {"mitigate_readout": True},
            "picks the physical",
        ),
        (
            clouds.Braket,
            {"wires": 8},
            {"problem": hl.models.dissipative_ising(7), "observable": qml.Z(0)},
            "has 7 qubits",
        ),
    ],
)
def test_what_is_refused_costs_nothing(monkeypatch, kind, device, settings, message):
    cloud = kind(monkeypatch)
    with pytest.raises(ValueError, match=message):
        hl.estimate(**{**SMALL, **settings}, device=cloud.device(**device))
    assert not cloud.jobs


def test_a_transform_on_the_device_is_refused_and_not_dropped(cloud):
    noise = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): qml.noise.partial_wires(qml.RY, 0.4)})
    with pytest.raises(ValueError, match="has a transform applied"):
        hl.estimate(**SMALL, device=qml.add_noise(cloud.device(), noise))
    assert not cloud.jobs


def test_ionq_debiases_all_jobs_or_none(monkeypatch):
    cloud = clouds.IonQ(monkeypatch)
    hl.estimate(**SMALL, device=cloud.device())
    assert cloud.job(-1).request["settings"]["error_mitigation"] == {"debiasing": False}
    cloud.jobs.clear()
    hl.estimate(**SMALL, device=cloud.device(error_mitigation={"debiasing": True}))
    assert min(job.shots for job in cloud.jobs.values()) >= 500


def test_ionqs_noisy_simulator_has_an_honest_error_bar(monkeypatch):
    device = clouds.IonQ(monkeypatch).device(name="ionq.simulator", noise_model="aria-1")
    plan = hl.plan(**SMALL, shots=1000)
    results = [hl.combine(plan, hl.run(plan, device)) for _ in range(150)]
    assert np.mean([r.stderr for r in results]) == pytest.approx(
        np.std([r.value for r in results]), rel=0.2
    )


def test_a_coherent_error_can_be_added_on_a_provider(monkeypatch):
    noise = qml.NoiseModel({qml.noise.op_eq(qml.CNOT): qml.noise.partial_wires(qml.RY, 0.4)})
    plan = hl.plan(PROBLEM, qml.Z(0), evolution=hl.Trotter(2), shots=40_000, precision=0.1, seed=0)
    ideal, mixed, ionq = (
        hl.combine(plan, hl.run(plan, *where, seed=0, noise=model)).value
        for model, *where in [(None,), (noise,), (noise, clouds.IonQ(monkeypatch).device())]
    )
    assert abs(ionq - mixed) < 0.04 < abs(ideal - mixed) / 2


def test_mitigation_follows_the_routed_qubits_of_a_noisy_back_end():
    """Manila's qubits 2 and 1 misread a 1 most often."""
    device = qml.device("qiskit.remote", wires=2, backend=FakeManilaV2(), initial_layout=[2, 1])
    raw, mitigated = (
        hl.estimate(
            hl.Problem(0.5j * np.pi * qml.X(0), "00", wires=2),
            qml.Z(0),
            device=device,
            shots=50_000,
            mitigate_readout=on,
        )
        for on in (False, True)
    )
    assert abs(mitigated.value + 1) < 0.2 * abs(raw.value + 1)
    assert "fake_manila" in str(raw)
    assert not mitigated.certified


@pytest.mark.parametrize("version", [2, 5])
def test_an_older_checkpoint_with_open_orders_opens(version, monkeypatch, path):
    """Its run was killed while it waited. This cloud no longer has those jobs."""
    shutil.copy(Path(__file__).with_name("stored") / f"checkpoint-v{version}-orders.jsonl", path)
    lines = [json.loads(line) for line in path.read_text().splitlines()[1:]]
    closed = {line["order"]["id"] for line in lines if line["circuits"]}
    cloud = clouds.IonQ(monkeypatch)
    cloud.backends.add("qpu.aria-1")
    run = partial(hl.estimate, **SMALL, mitigate_readout=True, checkpoint=path)
    with pytest.raises(RuntimeError, match="gave no result") as caught:
        run(device=cloud.device(backend="aria-1"))
    assert closed
    assert not any(f"{name} " in str(caught.value) for name in closed)
    result = run(device=cloud.device(backend="aria-1"))
    assert is_right(result)
    assert result.shots - cloud.billed == sum(c[-2] for line in lines for c in line["circuits"])
