"""Runs jobs in this process or on an executor, with a bounded number in flight."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from itertools import islice
from typing import Any, TypeVar

Tag = TypeVar("Tag")
Result = TypeVar("Result")


def dispatch(
    jobs: Iterable[tuple[Tag, Callable[[], Result]]],
    executor: Executor | None,
    record: Callable[[Tag, Result], None],
) -> None:
    """Run each job and `record` its result. A failure waits for those in flight."""
    if executor is None:
        for tag, job in jobs:
            record(tag, job())
        return
    waiting, most = iter(jobs), 2 * _workers(executor)
    in_flight: dict[Future[Result], Tag] = {}
    failure: BaseException | None = None
    try:
        while True:
            try:
                for tag, job in islice(waiting, 0 if failure else most - len(in_flight)):
                    in_flight[executor.submit(job)] = tag
            except Exception as error:
                failure = error
            if not in_flight:
                break
            for future in wait(in_flight, return_when=FIRST_COMPLETED).done:
                tag = in_flight.pop(future)
                try:
                    result = future.result()
                except BaseException as error:
                    failure = failure or error
                else:
                    record(tag, result)
    finally:
        for future in in_flight:
            future.cancel()
    if failure:
        raise failure


def _workers(executor: Any) -> int:
    dask_client: Any = getattr(executor, "_client", None)
    if hasattr(dask_client, "nthreads"):
        return max(sum(dask_client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1
