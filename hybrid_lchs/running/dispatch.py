"""Runs batches in this process or on an executor, with a bounded number in flight."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from functools import partial
from itertools import islice
from typing import Any, TypeVar
from uuid import uuid4

Tag = TypeVar("Tag")
Result = TypeVar("Result")


def dispatch(
    batches: Iterable[tuple[Tag, Callable[[], Result]]],
    executor: Executor | None,
    record: Callable[[Tag, Result], None],
    may_repeat: bool = True,
) -> None:
    """Run each batch, and pass its tag and result to `record`.

    After a failure no more start, and those in flight are recorded before the error is raised.
    Dask runs a dead worker's batch again; unless `may_repeat`, that second run raises an error.
    """
    if executor is None:
        for tag, batch in batches:
            record(tag, batch())
        return
    if not may_repeat and _dask_client(executor) is not None:
        batches = ((tag, partial(_once, uuid4().hex, batch)) for tag, batch in batches)
    waiting, most = iter(batches), 2 * _workers(executor)
    in_flight: dict[Future[Result], Tag] = {}
    failure: BaseException | None = None
    try:
        while True:
            try:
                for tag, batch in islice(waiting, 0 if failure else most - len(in_flight)):
                    in_flight[executor.submit(batch)] = tag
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


def _once(name: str, batch: Callable[[], Result]) -> Result:
    """Run `batch` on a Dask worker, unless it has been started before.

    The start is noted on the scheduler, which outlives any worker.
    """
    from distributed import Event

    if (started := Event(name)).is_set():
        raise RuntimeError(
            "A worker died while it ran a batch, which the device may have received already. It "
            "was not sent again. Look for it at the provider before you resume."
        )
    started.set()
    return batch()


def _dask_client(executor: Executor) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def _workers(executor: Executor) -> int:
    if (client := _dask_client(executor)) is not None:
        return max(sum(client.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1
