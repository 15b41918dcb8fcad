"""Checkpoints that a released version wrote must open, and rebuild the circuits they paid for."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from checks import is_right
from stored_runs import CALLS, numbers, watched_circuits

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
    assert numbers(result) == pytest.approx(EXPECTED[kind, version]["finished"], abs=1e-12)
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
        assert (np.abs(result.values - result.exact()) < np.ptp(result.intervals, axis=-1)).all()
    assert numbers(CALLS[kind](checkpoint=path)) == numbers(result)
