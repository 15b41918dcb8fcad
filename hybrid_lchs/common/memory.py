"""Refusals for want of the machine's own memory, which may be less than `max_bytes`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hybrid_lchs.common.errors import LimitError

# Where Linux states a container's limit, in the second and the first version of its cgroups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@contextmanager
def refusing_lack_of_memory(qubits: int) -> Iterator[None]:
    """Turn a failed allocation, while so many qubits are simulated, into a `LimitError`."""
    try:
        yield
    except MemoryError as error:
        raise _refusal(qubits, "it ran out") from error


def require_room(size: float, qubits: int) -> None:
    """Refuse a state of `size` bytes that exceeds the container's memory limit.

    The kernel would kill the process, so there would be no `MemoryError` to catch.
    """
    if size > (limit := min(map(_stated_limit, _CONTAINER_LIMITS))):
        raise _refusal(qubits, f"it takes {size:.3g} bytes, and its container allows {limit:.3g}")


def _stated_limit(path: str) -> float:
    """Return the memory limit in bytes that the file at `path` states, or else infinity."""
    try:
        text = Path(path).read_text().strip()
    except OSError:
        return math.inf
    return float(text) if text.isdigit() else math.inf


def _refusal(qubits: int, cause: str) -> LimitError:
    return LimitError(
        f"This process has too little memory to simulate {qubits} qubits: {cause}. Use fewer "
        "qubits, or give the process more memory."
    )
