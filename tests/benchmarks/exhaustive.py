"""Tests with the mark `exhaustive`: the few cases that CI runs, and the run of all of them."""

import os
import random
import subprocess
import sys
from pathlib import Path

IS_FULL = bool(os.environ.get("EXHAUSTIVE"))


def exhaustive():
    """Run every case of those tests."""
    command, root = [sys.executable, "-m", "pytest", "-m", "exhaustive"], Path(__file__).parents[2]
    subprocess.run(command, cwd=root, env=os.environ | {"EXHAUSTIVE": "1"}, check=True)


def repeats(few, full):
    """The number of seeds or of Hypothesis's examples: `few` in CI, and `full` in the full run."""
    return full if IS_FULL else few


def seeded_cases(cases, most=None):
    """Choose cases of a test until they hold each row of each `parametrize`, or number `most`.

    The first case is always chosen, unless `most` is 0.
    """
    rng, rows = random.Random(0), {case: _rows(case) for case in cases}
    lacking, chosen = set().union(*rows.values()), []
    while lacking and len(chosen) != most:
        candidates = rng.sample(cases, len(cases)) if chosen else cases[:1]
        chosen.append(max(candidates, key=lambda case: len(rows[case] & lacking)))
        lacking -= rows[chosen[-1]]
    return chosen


def _rows(case):
    """The row that a case takes from each `parametrize`, and from each fixture with parameters."""
    values = dict(case.callspec.params) if hasattr(case, "callspec") else {"": None}
    rows = set()
    for mark in case.iter_markers("parametrize"):
        names = [mark.args[0]] if isinstance(mark.args[0], str) else mark.args[0]
        rows.add(tuple((name, id(values.pop(name))) for name in names))
    return rows | {(name, id(value)) for name, value in values.items()}
