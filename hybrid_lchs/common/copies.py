"""Copies of users' functions, with all that they refer to. Only our own bytes are unpickled."""

import io
import pickle
from typing import Any, TypeVar

import cloudpickle

T = TypeVar("T")


def private_copy(value: T) -> T:
    """A copy that no later change to a closure or a script's globals reaches.

    Functions of imported modules are not copied. What cannot be copied comes back as it is.
    """
    file = io.BytesIO()
    writer, reader = _Writer(file), _Reader(file)
    reader.classes = writer.classes = {}
    try:
        writer.dump(value)
        file.seek(0)
        copy: T = reader.load()
    except Exception:  # A user's object may raise anything here.
        return value
    return copy


class ByValue:
    """Pickles as `value`, even if that holds a lambda; or as None, if nothing can pickle it."""

    def __init__(self, value: object) -> None:
        self._value = value

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return pickle.loads, (cloudpickle.dumps(self._value),)
        except Exception:
            return pickle.loads, (pickle.dumps(None),)


class _Writer(cloudpickle.CloudPickler):
    """Leaves classes alone: loading a copy of a script's class would overwrite its methods."""

    classes: dict[int, type]

    def persistent_id(self, value: object) -> int | None:
        if not isinstance(value, type):
            return None
        self.classes[id(value)] = value
        return id(value)


class _Reader(pickle.Unpickler):
    classes: dict[int, type]

    def persistent_load(self, key: int) -> type:
        return self.classes[key]
