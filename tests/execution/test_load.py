"""A checkpoint describes itself, and a stored run is read before anything is planned."""

import json
import pickle
import shutil
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from stored_runs import CALLS, EXPORTS, QUBIT, Z, details, numbers

import hybrid_lchs as hl
from hybrid_lchs.cli import main
from hybrid_lchs.planning.search import Search
from hybrid_lchs.sampling.sampler import Sampler

KINDS = Path(__file__).with_name("stored") / "kinds"
EXPECTED = json.loads((KINDS / "expected-v6.json").read_text())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.jsonl"


@pytest.fixture
def forbid(monkeypatch):
    def forbidden(*arguments, **named):
        raise AssertionError("this must not be called")

    return lambda target, name=None: monkeypatch.setattr(target, name, forbidden)


def edited(path, change):
    """Change the first record, and mend the line's checksum as someone who means it would."""
    first, *rest = path.read_text().splitlines()
    header = {name: value for name, value in json.loads(first).items() if name != "crc"}
    change(header["plans"][0])
    crc = zlib.crc32(json.dumps(header, sort_keys=True).encode())
    path.write_text("\n".join([json.dumps(header | {"crc": crc}), *rest, ""]))


@pytest.mark.parametrize("kind", EXPECTED)
def test_a_stored_file_gives_its_numbers_by_itself(kind):
    result = hl.load(KINDS / f"{kind}-v6.jsonl")
    assert numbers(result) == pytest.approx(EXPECTED[kind]["finished"], rel=1e-13, abs=1e-12)
    np.testing.assert_allclose(details(result), EXPECTED[kind]["details"], rtol=1e-9)


@pytest.mark.parametrize(
    "kind", ["piloted", "echoed-sweep", "profile-density", "gradient", "noisy", "states-exact"]
)
def test_a_loaded_result_prints_and_exports_as_the_call_did(kind, path):
    result = CALLS[kind](checkpoint=path)
    loaded = hl.load(path)
    assert type(loaded) is type(result)
    assert (str(loaded), loaded.to_dict()) == (str(result), result.to_dict())
    assert loaded.meets_precision == result.meets_precision


def test_the_run_of_a_plan_loads_as_its_estimate(path):
    plan = hl.plan(QUBIT, Z, precision=0.1, seed=0)
    assert str(hl.combine(plan, hl.run(plan, checkpoint=path))) == str(hl.load(path))


def test_a_large_table_is_compressed(path):
    problem = hl.models.dissipative_ising(7)
    result = hl.profile(problem, 0.2, precision=0.3, seed=0, checkpoint=path)
    assert '"zlib"' in path.read_text()
    np.testing.assert_array_equal(hl.load(path).intervals, result.intervals)


def test_loading_imports_no_planner_and_no_scheme():
    script = f"""
import sys
import hybrid_lchs as hl
print(hl.load({str(KINDS / "echoed-ratio-v6.jsonl")!r}).shots)
print(*(name for name in sys.modules if name.startswith("hybrid_lchs.")))
"""
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    shots, *modules = printed.stdout.decode().split()
    assert int(shots) == EXPECTED["echoed-ratio"]["finished"][-2]
    above = "planning", "recipes", "running", "kernels", "bounds", "hadamard", "problem.problem"
    assert not [name for name in modules if any(f".{each}" in name for each in above)]


def test_loading_opens_the_file_only_to_read(path, monkeypatch):
    shutil.copy(KINDS / "piloted-v6.jsonl", path)
    path.write_bytes(before := path.read_bytes() + b'{"torn')
    modes, opened = [], hl.storage.checkpoint.FileIO
    monkeypatch.setattr(
        "hybrid_lchs.storage.checkpoint.FileIO", lambda p, m: modes.append(m) or opened(p, m)
    )
    assert hl.load(path).shots == EXPECTED["piloted"]["finished"][-2]
    assert (modes, path.read_bytes()) == (["r"], before)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("piloted-v6-unfinished.jsonl", "unfinished run.*Repeat the call"),
        ("piloted-v5.jsonl", "format version 5.*Repeat the call"),
        ("../checkpoint-v1.jsonl", "format version 1.*Repeat the call"),
        ("../manifest-v5.json", "other kind of file"),
        ("absent.jsonl", "There is no checkpoint"),
    ],
)
def test_a_file_that_cannot_be_loaded_says_what_to_do(name, message):
    with pytest.raises(hl.InputError, match=message):
        hl.load(KINDS / name)


def test_a_run_that_died_before_its_last_line_is_concluded_for_free(path, forbid):
    lines = (KINDS / "piloted-v6.jsonl").read_text().splitlines(keepends=True)
    path.write_text("".join(lines[:-1]))
    with pytest.raises(hl.InputError, match="unfinished"):
        hl.load(path)
    forbid(hl.execution.direct.DirectBackend, "execute")
    assert numbers(CALLS["piloted"](checkpoint=path)) == pytest.approx(numbers(hl.load(path)))


def test_a_deleted_batch_is_not_passed_over(path):
    lines = (KINDS / "all-pairs-v6.jsonl").read_text().splitlines(keepends=True)
    path.write_text("".join([lines[0], *lines[2:]]))
    with pytest.raises(hl.InputError, match="a part would give a biased estimate"):
        hl.load(path)
    assert numbers(CALLS["all-pairs"](checkpoint=path)) == pytest.approx(numbers(hl.load(path)))


def test_a_top_up_is_loaded_once_it_has_finished(path):
    first = hl.estimate(QUBIT, Z, precision=0.1, seed=0, checkpoint=path)
    finer = hl.estimate(QUBIT, Z, precision=0.07, seed=0, checkpoint=path)
    assert first.shots < finer.shots
    assert str(hl.load(path)) == str(finer)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-2]))
    with pytest.raises(hl.InputError, match="unfinished"):
        hl.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda record: record["experiment"]["biases"].clear(),
        lambda record: record["design"].pop("rule"),
        lambda record: record.pop("seal"),
        lambda record: record.pop("experiment"),
    ],
)
def test_an_edited_record_is_refused(change, path):
    shutil.copy(KINDS / "all-pairs-v6.jsonl", path)
    edited(path, change)
    for read in hl.load, lambda path: CALLS["all-pairs"](checkpoint=path):
        with pytest.raises(hl.InputError, match="Undo any edit"):
            read(path)


def test_a_loaded_result_has_no_problem_to_solve():
    estimate, profile = (hl.load(KINDS / f"{k}-v6.jsonl") for k in ("piloted", "profile-density"))
    for solve in estimate.compare, profile.exact:
        with pytest.raises(hl.InputError, match="holds no problem"):
            solve()
    assert profile.plot().has_data()


def test_the_command_prints_what_it_printed_when_it_ran(path, capsys):
    problem = ["--dissipation", "0.25 - 0.25 Z0", "--hamiltonian", "X0", "--u0", "0"]
    for times in ["1"], ["0.5", "1"]:
        path.unlink(missing_ok=True)
        call = ["estimate", *problem, "--observable", "Z0", "--time", *times]
        assert main([*call, "--checkpoint", str(path)]) == 0
        printed = capsys.readouterr().out
        assert (main(["load", str(path)]), capsys.readouterr().out) == (0, printed)
    assert main(["load", str(path), "--json"]) == 0
    assert [each["time"] for each in json.loads(capsys.readouterr().out)] == [0.5, 1]
    assert main(["load", str(KINDS / "piloted-v5.jsonl")]) == 2
    assert "Repeat the call" in capsys.readouterr().err


@pytest.mark.parametrize("version", ["v5", "v6"])
@pytest.mark.parametrize("kind", ["piloted", "echoed-ratio", "fourier-source", "gradient-ratio"])
def test_a_finished_run_opens_without_any_search(kind, version, path, forbid):
    shutil.copy(KINDS / f"{kind}-{version}.jsonl", path)
    wanted = json.loads((KINDS / f"expected-{version}.json").read_text())[kind]["finished"]
    forbid(Search, "consider")
    assert numbers(CALLS[kind](checkpoint=path)) == pytest.approx(wanted, rel=1e-13, abs=1e-12)


def test_limits_refuse_only_a_run_that_has_circuits_left(path):
    tight = {"max_shots": 10, "max_gates": 1}
    with pytest.raises(hl.LimitError):
        CALLS["all-pairs"](**tight)
    shutil.copy(KINDS / "all-pairs-v6.jsonl", path)
    assert is_right(CALLS["all-pairs"](checkpoint=path, **tight))
    shutil.copy(KINDS / "all-pairs-v6-unfinished.jsonl", path)
    with pytest.raises(hl.LimitError, match="max_shots"):
        CALLS["all-pairs"](checkpoint=path, **tight)


@pytest.mark.parametrize("kind", ["blocks", "echoed"])
def test_a_run_resumes_without_the_sampler_or_the_colouring_of_bonds(kind, path, forbid):
    shutil.copy(KINDS / f"{kind}-v6-unfinished.jsonl", path)
    forbid(Sampler, "draw")
    for name in "bond_splitting", "word_splitting":
        forbid(hl.planning.evolutions.products, name)
    assert is_right(CALLS[kind](checkpoint=path))


@pytest.mark.parametrize("version", ["v5", "v6"])
def test_a_bug_in_restoring_a_run_is_not_blamed_on_the_file(version, path, monkeypatch):
    shutil.copy(KINDS / f"all-pairs-{version}.jsonl", path)
    monkeypatch.setattr("hybrid_lchs.recipes.choices.AllPairsSum.restored", None)
    with pytest.raises(TypeError, match="not callable"):
        CALLS["all-pairs"](checkpoint=path)


@pytest.mark.parametrize("version", ["v5", "v6"])
def test_a_manifest_that_lacks_any_entry_is_refused_or_still_right(version, tmp_path):
    folder, plan = KINDS.with_name("exports") / f"rescaled-{version}", EXPORTS["rescaled"]()
    manifest = json.loads((folder / "manifest.json").read_text())
    record, wanted = manifest["plan"], json.loads((folder / "expected.json").read_text())
    for holder in record, record["design"], record["design"]["changes"][0], record["inputs"]["A"]:
        for name in list(holder):
            value = holder.pop(name)
            (tmp_path / "manifest.json").write_text(json.dumps(manifest))
            holder[name] = value
            try:
                tally = hl.import_counts(
                    plan, tmp_path, folder / "counts.json", bit_order="c0_first"
                )
            except hl.InputError:
                continue
            np.testing.assert_allclose(details(hl.combine(plan, tally)), wanted, rtol=1e-9)


@pytest.mark.parametrize("call", ["dyson", "fourier-walls", "driven", "gradient-ratio"])
@pytest.mark.parametrize(
    "stored",
    ["fourier-balanced-v4", "fourier-ring-v2", "split-steps-v5", "product-v6", "sector-v4"],
)
def test_another_problems_change_of_variables_is_refused(stored, call, path):
    shutil.copy(KINDS / f"{stored}.jsonl", path)
    with pytest.raises(hl.InputError, match=r"another plan|differs in its"):
        CALLS[call](checkpoint=path)


def test_a_run_on_a_grid_is_not_taken_for_one_whose_stencil_changes_in_time(path):
    ring = 2 * np.eye(16) - np.roll(np.eye(16), 1, 0) - np.roll(np.eye(16), -1, 0)
    call = {"observable": np.diag(np.arange(16) < 8) * 1.0, "precision": 0.1, "checkpoint": path}
    u0 = np.cos(np.pi * np.arange(16) / 8) / 3
    assert "Fourier" in hl.estimate(hl.Problem(ring, u0), **call).to_dict()["evolution"]
    with pytest.raises(hl.InputError, match="another plan"):
        hl.estimate(hl.Problem(lambda t: (1 + 5 * t) * ring, u0), **call)


@pytest.mark.parametrize("lines", [None, 1])
def test_an_older_run_with_driven_blocks_gets_the_bias_that_it_left_out(lines, path):
    """Its stored interval is [−0.28, −0.24], and the answer is −0.148."""

    def H(t):
        turn, rest = 1.5 * (t > 0.5), 0.02 * qml.Z(0) @ qml.Z(1) @ qml.Z(2) + 0.01 * qml.X(1)
        return 3 * np.cos(turn) * qml.X(0) + 3 * np.sin(turn) * qml.Y(0) + rest + 0.01 * qml.X(2)

    problem = hl.Problem.from_parts(L=0.01 * qml.Z(1), H=H, u0="010", breakpoints=[0.5])
    stored = KINDS.with_name("checkpoint-v5-joints.jsonl").read_text().splitlines(keepends=True)
    path.write_text("".join(stored[:lines]))
    call = {"evolution": hl.Trotter(), "precision": 0.02, "seed": 1, "checkpoint": path}
    with pytest.warns(UserWarning, match="left out an error of its time-dependent steps"):
        result = hl.estimate(problem, qml.X(0), device="default.mixed", **call)
    assert is_right(result)
    assert not result.meets_precision


def test_a_resumed_call_refuses_before_it_pays_for_more_pilots(path):
    asked, call = [hl.Normalized(Z)], {"times": [0.5, 1], "precision": 0.2, "checkpoint": path}
    hl.sweep(QUBIT, asked, **call)
    path.write_text(header := path.read_text().splitlines(keepends=True)[0])
    with pytest.raises(hl.LimitError):
        hl.sweep(QUBIT, [*asked, hl.Linear([1e6, 1e6])], **call)
    assert path.read_text() == header


def test_two_joined_files_are_refused(path):
    first, second = (KINDS / f"{k}-v6.jsonl" for k in ("all-pairs", "capped"))
    path.write_text(first.read_text().splitlines(keepends=True)[0] + second.read_text())
    for read in hl.load, lambda path: CALLS["all-pairs"](checkpoint=path):
        with pytest.raises(hl.InputError, match="second run from line 2"):
            read(path)


@pytest.mark.parametrize("kind", ["gradient-ratio", "echoed-sweep"])
def test_a_file_that_lacks_any_one_line_is_refused_or_gives_the_same_numbers(kind, path):
    lines = (KINDS / f"{kind}-v6.jsonl").read_text().splitlines(keepends=True)
    for number in range(1, len(lines)):
        path.write_text("".join(lines[:number] + lines[number + 1 :]))
        try:
            result = hl.load(path)
        except hl.InputError:
            continue
        assert numbers(result) == pytest.approx(EXPECTED[kind]["finished"])


def test_a_tally_that_version_5_pickled_still_combines():
    tally = pickle.loads(KINDS.with_name("tally-v5.pickle").read_bytes())
    assert is_right(hl.combine(hl.plan(QUBIT, Z, precision=0.1, confidence=0.9999), tally))
