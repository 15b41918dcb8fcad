"""Copies of users' functions, together with everything that those functions refer to.

The copies are made by pickling. Only bytes that this module wrote are ever unpickled here.
"""

import io
import pickle
from typing import Any, TypeVar

import cloudpickle

T = TypeVar("T")


def private_copy(value: T) -> T:
    """Return a deep copy that later changes to a closure or a script's globals cannot affect.

    Functions of imported modules are not copied. A value that cannot be copied is returned as it
    is.
    """
    file = io.BytesIO()
    classes: dict[int, type] = {}
    writer, reader = _Writer(file, classes), _Reader(file, classes)
    try:
        writer.dump(value)
        file.seek(0)
        copy: T = reader.load()
    except Exception:  # A user's object may raise anything here.
        return value
    return copy


class ByValue:
    """A wrapper that pickles `value` with its code, so that even a lambda can be sent to a worker.

    It unpickles as `value` itself, or as None if that cannot be pickled.
    """

    def __init__(self, value: object) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return pickle.loads, (cloudpickle.dumps(self._value),)
        except Exception:  # A user's object may raise anything as it is pickled.
            return pickle.loads, (pickle.dumps(None),)


class _Writer(cloudpickle.CloudPickler):
    """A pickler that keeps classes by reference.

    Loading a copy of a class that a script defines would overwrite the methods of the original.
    """

    def __init__(self, file: io.BytesIO, classes: dict[int, type]) -> None:
        super().__init__(file)
        self._classes = classes

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, type):
            return None
        self._classes[id(value)] = value
        return id(value)


class _Reader(pickle.Unpickler):
    """An unpickler that looks each class up among the `classes` that a `_Writer` has met."""

    def __init__(self, file: io.BytesIO, classes: dict[int, type]) -> None:
        super().__init__(file)
        self._classes = classes

    def persistent_load(self, key: int) -> type:
        return self._classes[key]
