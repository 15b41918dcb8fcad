import gc
import os

# Before any import: Braket must not look for cloud credentials, nor Matplotlib for a screen.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
os.environ["MPLBACKEND"] = "Agg"
# Each test process has one core, where further threads only spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Quimb and Braket would compile for longer than their small circuits take in plain Python.
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")

import pytest
from benchmarks.exhaustive import IS_FULL, seeded_cases
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Keep the garbage collector from scanning the imported libraries again and again."""
    gc.freeze()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    if not IS_FULL:
        _keep_seeded_cases(config, items)
    _mark_slow(items)


def _keep_seeded_cases(config, items):
    """Leave most cases of an exhaustive test to the benchmarks' script."""
    tests, left_out = {}, set()
    for item in items:
        if item.get_closest_marker("exhaustive"):
            tests.setdefault(item.function, []).append(item)
    for cases in tests.values():
        mark = cases[0].get_closest_marker("exhaustive")
        left_out |= set(cases) - set(seeded_cases(cases, **mark.kwargs))
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


def _mark_slow(items):
    """Mark as slow the examples that draw the kernels' figures, and all but one quick case."""
    seen = set()
    for item in items:
        if item.name.startswith("hybrid_lchs.figures."):
            item.add_marker(pytest.mark.slow)
        if item.get_closest_marker("one_quick_case") and not item.get_closest_marker("slow"):
            if item.function in seen:
                item.add_marker(pytest.mark.slow)
            seen.add(item.function)
