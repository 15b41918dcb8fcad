"""Checkpoints that a released version wrote must open, and rebuild the circuits they paid for."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from stored_runs import CALLS, numbers, watched_circuits

import hybrid_lchs as hl

FOLDER = Path(__file__).with_name("stored") / "kinds"
EXPECTED = json.loads((FOLDER / "expected-v2.json").read_text())


@pytest.mark.parametrize("kind", CALLS)
def test_a_finished_run_gives_its_numbers_again_and_runs_nothing(kind, tmp_path):
    stored = FOLDER / f"{kind}-v2.jsonl"
    path = Path(shutil.copy(stored, tmp_path))
    with watched_circuits() as seen:
        result = CALLS[kind](checkpoint=path)
    assert numbers(result) == pytest.approx(EXPECTED[kind]["finished"], abs=1e-12)
    assert (seen, path.read_bytes()) == ([], stored.read_bytes())


@pytest.mark.parametrize("kind", CALLS)
def test_an_unfinished_run_goes_on_with_the_circuits_of_its_own_release(kind, tmp_path):
    path = shutil.copy(FOLDER / f"{kind}-v2-unfinished.jsonl", tmp_path)
    with watched_circuits() as seen:
        result = CALLS[kind](checkpoint=path)
    np.testing.assert_allclose(seen, EXPECTED[kind]["left"], rtol=0, atol=1e-10)
    if isinstance(result, hl.Estimate):
        assert result.compare().within_interval
    else:
        assert (np.abs(result.values - result.exact()) < np.ptp(result.intervals, axis=-1)).all()
    assert numbers(CALLS[kind](checkpoint=path)) == numbers(result)
