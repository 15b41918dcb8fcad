"""Plain arrays of numbers: which objects count as one, and how precise their type is."""

import array as typed_arrays
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np

from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import InputError, LimitError, require_untraced

# Libraries whose arrays mean what their entries say. A quantum library's object may convert to
# an array too, but with a qubit order or a meaning of its own.
_ARRAY_LIBRARIES = {
    *("numpy", "autograd", "cupy", "jax", "jaxlib", "tensorflow", "torch"),
    *("dask", "h5py", "pandas", "polars", "xarray", "zarr", "mpmath", "sympy"),
}
_HINTS = {
    "qutip": "For QuTiP's list form, give qutip.QobjEvo(list).",
    "hybrid_lchs": "A question or a problem has no meaning here.",
}
_MOST_ENTRIES = 2**28
_CONTAINERS = (list, tuple, deque)
_FLAT = (Number, range, memoryview, typed_arrays.array)

# Sums of products, such as Q D Q†, are off by a few units of their type's last place.
_ROUNDING_UNITS = 16
# The tolerance in double precision is far above rounding, to accept values typed with ten digits.
_DOUBLE_TOLERANCE = 1e-10


def numeric_array(name: str, value: Any, expected: str) -> Array:
    """Convert `value` to an array of floats in its own precision, or else refuse it.

    `expected` tells the user what to give instead.
    """
    require_untraced(name, value)
    if np.ma.is_masked(value):
        raise InputError(f"{name} has masked entries; fill them with numbers.")
    if (unknown := _unknown_type(value)) is not None and unknown.__module__ != "builtins":
        if hint := _HINTS.get(unknown.__module__.partition(".")[0]):
            raise InputError(f"{name} holds a {unknown.__name__}; give {expected}. {hint}")
        raise InputError(
            f"{name} holds a {unknown.__module__}.{unknown.__qualname__}, whose meaning and qubit "
            f"order hybrid_lchs does not know. Give {expected}, with wire 0 as the highest bit."
        )
    array = None
    with suppress(TypeError, ValueError):
        array = np.asarray(value) if unknown is None else None
    if array is not None and array.size > _MOST_ENTRIES:
        raise LimitError(
            f"{name} has {array.size:,} entries, and the limit for an array is {_MOST_ENTRIES:,}. "
            "Give a sparse matrix, Pauli operators or a circuit."
        )
    try:
        if array is not None and array.dtype.kind in "biufcO":
            return array if array.dtype.kind in "fc" else array.astype(complex)
    except OverflowError:
        raise InputError(f"{name} holds a number past the largest float. Scale it down.") from None
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"{name} is a {type(value).__name__} that is not a rectangular array of numbers; "
        f"give {expected}."
    )


def require_finite(name: str, values: Array) -> None:
    """Refuse an array that holds NaN or infinity."""
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity; give finite numbers only.")


def rounding_tolerance(values: Iterable[Any]) -> float:
    """Return the relative error that rounding explains in the least precise of `values`."""
    kinds = {_dtype(value) for value in values}
    coarsest = max((np.finfo(kind).eps for kind in kinds if kind.kind in "fc"), default=EPSILON)
    return max(_DOUBLE_TOLERANCE, _ROUNDING_UNITS * float(coarsest))


def _dtype(value: Any) -> np.dtype[Any]:
    """Return the NumPy type of a number or an array."""
    kind = getattr(value, "dtype", None)
    return kind if isinstance(kind, np.dtype) else np.asarray(value).dtype


def _unknown_type(value: Any, depth: int = 0) -> type | None:
    """Return the first type in nested lists that is neither a number nor a known kind of array."""
    if not isinstance(value, _CONTAINERS):
        return None if _is_plain(type(value)) else type(value)
    if depth > 2 or all(map(_is_plain, set(map(type, value)))):
        return None  # Deeper nesting is refused for its shape.
    return next(filter(None, (_unknown_type(entry, depth + 1) for entry in value)), None)


def _is_plain(kind: type) -> bool:
    """Return whether a type is a number, or an array that means just what its entries say."""
    libraries = {base.__module__.partition(".")[0] for base in kind.__mro__}
    return (
        issubclass(kind, _FLAT)
        or not libraries.isdisjoint(_ARRAY_LIBRARIES)
        or hasattr(kind, "__array_namespace__")
    )
