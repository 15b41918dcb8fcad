"""Checkpoints that a released version wrote must open, and rebuild the circuits they paid for."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from checks import is_right
from stored_runs import CALLS, EXPORTS, QUBIT, SURE, Z, details, numbers, reals, watched_circuits

import hybrid_lchs as hl

FOLDER = Path(__file__).with_name("stored") / "kinds"
EXPECTED = {
    (kind, path.stem.removeprefix("expected-")): expected
    for path in sorted(FOLDER.glob("expected-*.json"))
    for kind, expected in json.loads(path.read_text()).items()
}


@pytest.mark.parametrize(("kind", "version"), EXPECTED)
def test_a_finished_run_gives_its_numbers_again_and_runs_nothing(kind, version, tmp_path):
    stored = FOLDER / f"{kind}-{version}.jsonl"
    path = Path(shutil.copy(stored, tmp_path))
    with watched_circuits() as seen:
        result = CALLS[kind](checkpoint=path)
    found, wanted = np.array(numbers(result)), np.array(EXPECTED[kind, version]["finished"])
    # Another processor fits a function of time with other last digits, which a resumed call adds
    # to the bias. So an interval may be a hair wider, and never narrower.
    ends = slice((len(found) - 2) // 3, -2)
    outward = np.resize([-1, 1], len(found[ends]))
    found[ends] -= outward * np.clip(outward * (found - wanted)[ends], 0, 1e-10)
    assert found == pytest.approx(wanted, rel=1e-13, abs=1e-12)
    if "details" in EXPECTED[kind, version]:
        np.testing.assert_allclose(details(result), EXPECTED[kind, version]["details"], rtol=1e-9)
    assert (seen, path.read_bytes()) == ([], stored.read_bytes())


@pytest.mark.parametrize(("kind", "version"), EXPECTED)
def test_an_unfinished_run_goes_on_with_the_circuits_of_its_own_release(kind, version, tmp_path):
    path = shutil.copy(FOLDER / f"{kind}-{version}-unfinished.jsonl", tmp_path)
    with watched_circuits() as seen:
        result = CALLS[kind](checkpoint=path)
    np.testing.assert_allclose(seen, EXPECTED[kind, version]["left"], rtol=0, atol=1e-10)
    if isinstance(result, hl.Estimate):
        assert is_right(result)
    else:
        assert (
            abs(reals(result.values - result.exact())) < np.ptp(result.intervals, axis=-1)
        ).all()
    assert numbers(CALLS[kind](checkpoint=path)) == numbers(result)


def test_a_finished_run_of_version_5_is_topped_up_on_its_own_circuits(tmp_path):
    path = shutil.copy(FOLDER / "all-pairs-v5.jsonl", tmp_path)
    first = CALLS["all-pairs"](checkpoint=path)
    with watched_circuits() as seen:
        finer = CALLS["all-pairs"](checkpoint=path, precision=0.09)
    assert is_right(finer)
    assert finer.circuits == first.circuits
    assert sum(shots for shots, _ in seen) == finer.shots - first.shots > 0


def test_a_finished_run_of_version_5_gives_another_observable(tmp_path):
    path = shutil.copy(FOLDER / "all-pairs-v5.jsonl", tmp_path)
    plan = hl.plan(QUBIT, Z, precision=0.1, pairs="all", **SURE)
    own, other = hl.combine(plan, path), hl.combine(plan, path, np.diag([3, 1]))
    assert other.value == pytest.approx(own.value + 2 * own.norm_squared.value, abs=1e-12)


@pytest.mark.parametrize("version", ["v5", "v6"])
@pytest.mark.parametrize("kind", EXPORTS)
def test_an_exported_run_gives_its_numbers_again(kind, version):
    folder, plan = FOLDER.with_name("exports") / f"{kind}-{version}", EXPORTS[kind]()
    tally = hl.import_counts(plan, folder, folder / "counts.json", bit_order="c0_first")
    wanted = json.loads((folder / "expected.json").read_text())
    np.testing.assert_allclose(details(hl.combine(plan, tally)), wanted, rtol=1e-9)
