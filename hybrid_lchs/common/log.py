"""Reporting where the time goes, through the logger "hybrid_lchs"."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

_LOGGER = logging.getLogger("hybrid_lchs")


@contextmanager
def logged(step: str, level: int = logging.INFO) -> Iterator[None]:
    """Log a step as it begins, and again with its duration as it ends."""
    _LOGGER.log(level, "%s ...", step)
    start, ending = time.perf_counter(), "stopped after"
    try:
        yield
        ending = "took"
    finally:
        _LOGGER.log(level, "%s %s %.2f s", step, ending, time.perf_counter() - start)
