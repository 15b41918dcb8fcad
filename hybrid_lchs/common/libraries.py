"""Recognises the objects of optional libraries, without importing those."""

import sys
import traceback
from typing import Any


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """Return whether `value` is of one of a module's classes. If so, that module is loaded."""
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, kind, ())) for kind in classes)


def arose_in_this_package(error: BaseException) -> bool:
    """Return whether the innermost line of an error's traceback is ours.

    That tells a bug of ours from a failure within a library or a user's function that we called.
    """
    return modules_passed(error)[-1].startswith("hybrid_lchs.")


def modules_passed(error: BaseException) -> list[str]:
    """Return the module of each frame in an error's traceback, with the innermost last."""
    frames = traceback.walk_tb(error.__traceback__)
    return [str(frame.f_globals.get("__name__")) for frame, _ in frames]
