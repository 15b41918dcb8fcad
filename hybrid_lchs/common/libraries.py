"""Recognises the objects of optional libraries, without importing those."""

import sys
from typing import Any


def is_instance(value: Any, module: str, *classes: str) -> bool:
    """Return whether `value` is of one of a module's classes. If so, that module is loaded."""
    library = sys.modules.get(module)
    return any(isinstance(value, getattr(library, kind, ())) for kind in classes)
