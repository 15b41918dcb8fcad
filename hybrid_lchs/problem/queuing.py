"""Safe use of PennyLane's queue, which collects each operator as it is made.

All threads share that queue. Entering an `AnnotatedQueue` takes PennyLane's lock on it, but
`stop_recording` does not, so by itself it would hide the gates that another thread is recording.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from threading import get_ident
from typing import Any

import pennylane as qml


@contextmanager
def unrecorded() -> Iterator[None]:
    """Keep the operators made here out of any circuit that is being recorded, in any thread."""
    with qml.queuing.AnnotatedQueue(), qml.QueuingManager.stop_recording():
        yield


class ThreadQueue(qml.queuing.AnnotatedQueue):
    """A queue that ignores the operators that other threads make while it records."""

    def __init__(self) -> None:
        super().__init__()
        self._thread = get_ident()

    def append(self, obj: Any, **info: Any) -> None:
        if get_ident() == self._thread:
            super().append(obj, **info)

    def remove(self, obj: Any) -> None:
        if get_ident() == self._thread:
            super().remove(obj)
