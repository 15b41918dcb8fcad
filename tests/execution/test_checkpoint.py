import errno
import os
import shutil
import signal
import subprocess
import sys
from io import FileIO
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from pennylane_lightning.lightning_qubit import LightningQubit
from systems import BATCHED_RUN, PILOTED_PLAN_3, STORED_PLAN, STORED_PLAN_2, STORED_PLAN_3, Z, facts

import hybrid_lchs as hl
from hybrid_lchs.planning import cost
from hybrid_lchs.planning.budget import Shares
from hybrid_lchs.planning.sums import all_pairs
from hybrid_lchs.storage.checkpoint import Checkpoint

SETTINGS = BATCHED_RUN
PROBLEM, OBSERVABLE = SETTINGS["problem"], SETTINGS["observable"]


@pytest.fixture(scope="module")
def plain():
    return hl.estimate(**SETTINGS, seed=7)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture
def lightning(monkeypatch):
    """Counts Lightning's circuits, and raises `error` in place of the 70th."""

    class Watch:
        circuits, error = 0, None

    def execute(self, tapes, *rest):
        Watch.circuits += len(tapes)
        if Watch.circuits == 70 and Watch.error:
            raise Watch.error
        return original(self, tapes, *rest)

    original = LightningQubit.execute
    monkeypatch.setattr(LightningQubit, "execute", execute)
    return Watch


@pytest.mark.parametrize("error", [KeyboardInterrupt, RuntimeError])
def test_a_resumed_run_equals_a_plain_one(plain, path, lightning, error):
    lightning.error = error
    with pytest.raises(error):
        hl.estimate(**SETTINGS, seed=7, checkpoint=path)
    assert facts(hl.estimate(**SETTINGS, seed=7, checkpoint=path)) == facts(plain)
    assert lightning.circuits == plain.circuits + 70 - 64
    finished = path.read_bytes()
    assert facts(hl.estimate(**SETTINGS, checkpoint=path)) == facts(plain)
    assert (lightning.circuits, path.read_bytes()) == (plain.circuits + 6, finished)


def test_an_unseeded_run_resumes_from_a_file_torn_anywhere(path):
    first, whole = hl.estimate(**SETTINGS, checkpoint=path), path.read_bytes()
    header = whole.index(b"\n") + 1
    for length in header, header + 1, len(whole) // 2, len(whole) - 1:
        path.write_bytes(whole[:length])
        assert facts(hl.estimate(**SETTINGS, checkpoint=path)) == facts(first)
        # Only the last line, which has the date, may differ.
        assert path.read_bytes().splitlines()[:-1] == whole.splitlines()[:-1]
        assert facts(hl.load(path)) == facts(first)
    for length in 0, 5, header - 1:
        path.write_bytes(whole[:length])
        assert hl.estimate(**SETTINGS, checkpoint=path).shots == first.shots


def test_a_repeated_line_counts_once(plain, path):
    hl.estimate(**SETTINGS, seed=7, checkpoint=path)
    path.write_text(path.read_text() + path.read_text().splitlines()[1] + "\n")
    assert facts(hl.estimate(**SETTINGS, seed=7, checkpoint=path)) == facts(plain)


def test_a_full_disk(plain, path, monkeypatch):
    def full(descriptor):
        if len(path.read_bytes().splitlines()) > 2:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - 100)
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space") as caught:  # noqa: PT012
        patch.setattr(os, "fsync", full)
        hl.estimate(**SETTINGS, seed=7, checkpoint=path)
    assert caught.value.tally.circuits > 0
    assert facts(hl.estimate(**SETTINGS, seed=7, checkpoint=path)) == facts(plain)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.slow
def test_kill_9(plain, path):
    script = f"""
import itertools, os, signal
import hybrid_lchs as hl, pennylane as qml
syncs, sync = itertools.count(), os.fsync
os.fsync = lambda file: sync(file) if next(syncs) < 3 else os.kill(os.getpid(), signal.SIGKILL)
hl.estimate(hl.models.dissipative_ising(4), qml.Z(0), shots=20_000,
    evolution=hl.Trotter(2, True), pairs="all", seed=7, checkpoint={str(path)!r})
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == -signal.SIGKILL
    assert len(path.read_text().splitlines()) == 3
    assert facts(hl.estimate(**SETTINGS, checkpoint=path)) == facts(plain)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": 1.001}, "another plan"),
        ({"observable": 1.000001 * OBSERVABLE}, "another plan"),
        ({"problem": hl.Problem(qml.X(0) @ qml.Z(1), "01")}, "another plan"),
        ({"problem": hl.models.dissipative_ising(4, u0=2 * np.eye(16)[0])}, "another plan"),
        ({"problem": hl.models.dissipative_ising(4, damping=0.50001)}, "another plan"),
        ({"kernel": hl.kernels.Beta()}, "another plan"),
        ({"sampling": "iid"}, "another plan"),
        ({"seed": 8}, "another seed"),
        ({"method": "statevector"}, "differs in its method"),
        (
            {
                "noise": qml.NoiseModel(
                    {qml.noise.op_eq(qml.RZ): qml.noise.partial_wires(qml.BitFlip, 0.1)}
                )
            },
            "differs in its noise",
        ),
    ],
)
def test_another_plans_file_is_left_untouched(path, change, message):
    hl.estimate(**SETTINGS, seed=7, checkpoint=path)
    path.write_bytes(before := path.read_bytes()[:-9])
    with pytest.raises(ValueError, match=message):
        hl.estimate(**{**SETTINGS, "seed": 7, **change}, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: "my notes", "other kind of file"),
        (lambda text: text.replace('"version": 6', '"version": 7'), "Upgrade"),
        (lambda text: text.replace('"circuits": [[0', '"circuits": [[1', 1), "damaged at line 2"),
        (lambda text: text.replace("\n", "\r"), "carriage return"),
        (lambda text: text.replace("\n", "\r").replace("\r", "\n", 1), "carriage return"),
    ],
)
def test_foreign_and_damaged_files_are_left_untouched(path, spoil, message):
    hl.estimate(**SETTINGS, seed=7, checkpoint=path)
    path.write_bytes(before := spoil(path.read_text()).encode())
    with pytest.raises(ValueError, match=message):
        hl.estimate(**SETTINGS, checkpoint=path)
    assert path.read_bytes() == before


def test_a_file_in_use_is_refused(path):
    other = Checkpoint(path)
    with pytest.raises(ValueError, match="in use"):
        hl.estimate(**SETTINGS, checkpoint=path)
    other.close()


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS])
def test_a_file_system_without_locks_is_refused_with_a_remedy(path, monkeypatch, lightning, code):
    def fail(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", fail)
    with pytest.raises(ValueError, match="local disk"):
        hl.estimate(**SETTINGS, checkpoint=path)
    assert lightning.circuits == 0


@pytest.mark.skipif(sys.platform == "win32", reason="opens no folders")
def test_a_new_files_folder_is_synced(path, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(os.fstat(file).st_ino))
    hl.estimate(**SETTINGS, checkpoint=path)
    assert synced[:2] == [path.stat().st_ino, path.parent.stat().st_ino]


def test_another_devices_results_are_announced(path):
    hl.estimate(**SETTINGS, checkpoint=path)
    with pytest.warns(UserWarning, match="resumes results from lightning.qubit"):
        hl.estimate(**SETTINGS, device="default.qubit", checkpoint=path)


def test_the_exception_carries_a_tally_that_never_passes_for_complete(plain, lightning):
    lightning.error = RuntimeError
    with pytest.raises(RuntimeError, match="64 circuits had finished") as caught:
        hl.estimate(**SETTINGS, seed=7)
    with pytest.raises(ValueError, match="holds 64 of"):
        hl.combine(hl.plan(**SETTINGS), caught.value.tally)
    assert facts(hl.estimate(**SETTINGS, seed=7, resume=caught.value.tally)) == facts(plain)
    with pytest.raises(ValueError, match="another plan"):
        hl.combine(hl.plan(**SETTINGS, t=2), caught.value.tally)


@pytest.mark.parametrize("stored", [True, False])
def test_a_sweep_resumes(path, lightning, stored):
    arguments, settings = (
        (PROBLEM, [qml.Z(0), qml.X(1)], [0, 0.5, 1]),
        {"precision": 0.01, "seed": 1, "pairs": "all"},
    )
    lightning.error = RuntimeError
    with pytest.raises(RuntimeError) as caught:
        hl.sweep(*arguments, **settings, checkpoint=path if stored else None)
    how = {"checkpoint": path} if stored else {"resume": caught.value.tally}
    assert (
        hl.sweep(*arguments, **settings, **how).values == hl.sweep(*arguments, **settings).values
    ).all()


@pytest.mark.parametrize("source", [None, [0.1, 0.2j], lambda t: [0.1, 0.2j * t]])
@pytest.mark.parametrize("evolution", [None, hl.Trotter()], ids=str)
@pytest.mark.parametrize("pairs", ["all", "mirrored"])
@pytest.mark.one_quick_case
def test_a_run_resumes_under_a_planner_that_would_choose_otherwise(
    path, monkeypatch, source, evolution, pairs
):
    problem = hl.Problem([[0.5, 1j], [0.8j, 0]], [1, 0], source)
    settings = {
        "problem": problem,
        "observable": qml.X(0),
        "precision": 0.2,
        "evolution": evolution,
        "pairs": pairs,
    }
    first = hl.estimate(**settings, checkpoint=path)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    monkeypatch.setattr(all_pairs, "_WITH_SHOTS", (Shares(0.01, 0.02),))
    monkeypatch.setattr(cost, "_RULE_SHARES", (0.3,))
    assert hl.plan(**settings).resources.shots != first.shots
    assert facts(hl.estimate(**settings, checkpoint=path)) == facts(first)


def test_a_version_1_checkpoint_opens(path, lightning):
    shutil.copy(Path(__file__).with_name("stored") / "checkpoint-v1.jsonl", path)
    result = hl.estimate(**STORED_PLAN, checkpoint=path)
    assert (result.value, result.shots, lightning.circuits) == pytest.approx(
        (0.5346457256154, 500, 0), abs=1e-12
    )


@pytest.mark.parametrize(
    ("name", "call", "value"),
    [
        ("checkpoint-v2.jsonl", STORED_PLAN_2, 0.3044042945679),
        (
            "checkpoint-v2-piloted.jsonl",
            {"problem": STORED_PLAN["problem"], "observable": hl.Normalized(Z), "precision": 0.3},
            0.9728765167737,
        ),
    ],
)
def test_a_version_2_checkpoint_opens(path, lightning, name, call, value):
    shutil.copy(Path(__file__).with_name("stored") / name, path)
    result = hl.estimate(**call, checkpoint=path)
    assert (result.value, lightning.circuits) == pytest.approx((value, 0), abs=1e-12)
    with pytest.raises(hl.InputError, match="version 2, is too old for a top-up"):
        hl.estimate(**call | {"precision": 0.8 * call["precision"]}, checkpoint=path)


@pytest.mark.parametrize(
    ("name", "call", "value"),
    [
        ("checkpoint-v3.jsonl", STORED_PLAN_3, -0.1811746870955),
        ("checkpoint-v3-piloted.jsonl", PILOTED_PLAN_3, 0.6562202060587),
    ],
)
@pytest.mark.one_quick_case
def test_a_version_3_checkpoint_opens(path, lightning, name, call, value):
    shutil.copy(Path(__file__).with_name("stored") / name, path)
    result = hl.estimate(**call, checkpoint=path)
    assert (result.value, lightning.circuits) == pytest.approx((value, 0), abs=1e-12)


def test_version_1_keeps_its_draws_under_max_circuits(path, lightning):
    shutil.copy(Path(__file__).with_name("stored") / "checkpoint-v1-clustered.jsonl", path)
    result = hl.estimate(
        hl.models.dissipative_ising(3), qml.Z(0), max_circuits=9, precision=0.1, checkpoint=path
    )
    assert (result.value, result.pairs, lightning.circuits) == (
        pytest.approx(0.1524307207987),
        "all",
        0,
    )


@pytest.fixture
def read_only(monkeypatch):
    """Refuse to open any file for writing, which a mode cannot do to the superuser."""

    def opened(name, mode):
        if mode != "r":
            raise PermissionError(errno.EACCES, "Permission denied")
        return FileIO(name, mode)

    return lambda: monkeypatch.setattr("hybrid_lchs.storage.checkpoint.FileIO", opened)


def test_a_finished_run_opens_from_a_file_that_may_only_be_read(path, plain, read_only):
    hl.estimate(**SETTINGS, seed=7, checkpoint=path)
    path.write_bytes(before := path.read_bytes() + b'{"plan": 0, "torn')
    read_only()
    assert facts(hl.combine(hl.plan(**SETTINGS), path)) == facts(plain)
    assert facts(hl.estimate(**SETTINGS, checkpoint=path)) == facts(plain)
    assert path.read_bytes() == before


def test_no_shot_is_spent_that_a_read_only_file_would_lose(path, lightning, read_only):
    hl.estimate(**SETTINGS, seed=7, checkpoint=path)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-2]))
    paid = lightning.circuits
    read_only()
    with pytest.raises(hl.InputError, match="may only be read") as refusal:
        hl.estimate(**SETTINGS, checkpoint=path)
    assert lightning.circuits == paid
    assert "repeat the call" not in refusal.value.__notes__[0]
