import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pennylane as qml
import pytest
from systems import BATCHED_RUN, X, Z, facts

import hybrid_lchs as hl
from hybrid_lchs.running.dispatch import dispatch

SETTINGS = {**BATCHED_RUN, "seed": 7}


def test_threads_give_the_plain_result():
    with ThreadPoolExecutor(3) as executor:
        assert facts(hl.estimate(**SETTINGS, executor=executor)) == facts(hl.estimate(**SETTINGS))


@pytest.mark.slow
def test_processes_need_none_of_the_users_functions():
    settings = {
        **SETTINGS,
        "problem": hl.Problem(lambda t: 0.3 * Z + 1j * t * X, lambda: qml.H(0)),
        "observable": X,
    }
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert facts(hl.estimate(**settings, executor=executor)) == facts(hl.estimate(**settings))


def test_a_seeded_factory_does_not_replay_one_stream():
    made = hl.estimate(**SETTINGS, device=lambda: qml.device("lightning.qubit", wires=5, seed=1))
    assert facts(made) == facts(hl.estimate(**SETTINGS))


def test_a_device_instance_cannot_go_to_workers():
    with ThreadPoolExecutor(1) as executor, pytest.raises(ValueError, match="its own device"):
        hl.estimate(**SETTINGS, device=qml.device("default.qubit"), executor=executor)


def test_jobs_in_flight_are_bounded_and_survive_a_failure():
    submitted, recorded = [], []

    def jobs():
        for number in range(100):
            submitted.append(number)
            assert len(submitted) - len(recorded) <= 4
            yield number, lambda number=number: 1 / (number - 20)

    with ThreadPoolExecutor(2) as executor, pytest.raises(ZeroDivisionError):
        dispatch(jobs(), executor, lambda tag, _: recorded.append(tag))
    assert sorted([*recorded, 20]) == submitted


@pytest.mark.slow
def test_dask_with_a_worker_killed_midway(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings, path = (
        {
            "seed": 7,
            "problem": hl.models.dissipative_ising(6),
            "observable": qml.Z(0),
            "pairs": "all",
        },
        tmp_path / "run",
    )
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **local
    )
    with cluster, distributed.Client(cluster) as client, ThreadPoolExecutor(1) as background:
        victim = next(iter(client.run(os.getpid).values()))
        run = background.submit(
            hl.estimate, **settings, executor=client.get_executor(), checkpoint=path
        )
        while not run.done() and not (path.exists() and path.read_text().count("\n") > 1):
            time.sleep(0.005)
        assert not run.done(), run.result()
        os.kill(victim, signal.SIGKILL)
        assert facts(run.result()) == facts(hl.estimate(**settings))


@pytest.mark.slow
def test_dask_does_not_repeat_a_batch_that_may_cost_money(tmp_path):
    distributed, log = pytest.importorskip("distributed"), tmp_path / "submitted"

    def submit_and_die():
        with log.open("a") as file:
            file.write("job\n")
        os.kill(os.getpid(), signal.SIGKILL)

    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **local
    )
    with cluster, distributed.Client(cluster) as client, pytest.raises(RuntimeError, match="died"):
        dispatch([(0, submit_and_die)], client.get_executor(), print, may_repeat=False)
    assert log.read_text() == "job\n"
