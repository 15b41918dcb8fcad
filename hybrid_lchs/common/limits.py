"""The limits on shots, gates and memory, and the errors that enforce them.

The user sets `Limits`. The machine's own memory is checked too, since it may be less than
`max_bytes`.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from hybrid_lchs.common.errors import LimitError, real_number

# Counts must stay exact in a float.
MOST_SHOTS = 10**15

# Where Linux states a container's limit, in the second and the first version of its cgroups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@dataclass(frozen=True)
class Limits:
    """The most shots, gates in one circuit, and bytes of memory that a plan may need.

    Each `require_` method raises a `LimitError` if its limit is exceeded. The message gives the
    amount needed, its `cause`, and the `remedies` that would help.
    """

    max_shots: float = 1e9
    max_gates: float = 1e7
    max_bytes: float = 2.0**33

    def __post_init__(self) -> None:
        for name, limit in vars(self).items():
            if limit != math.inf:
                real_number(name, limit, above=0)

    def require_shots(self, shots: float, cause: str, remedies: Sequence[str]) -> None:
        if not shots <= MOST_SHOTS:
            raise LimitError(
                f"The plan needs {shots:.3g} shots, since {cause}, and no max_shots allows more "
                f"than {MOST_SHOTS:.0e}.",
                "max_shots",
                remedies=remedies or ["loosen precision"],
            )
        _require(shots, "shots", cause, remedies, "max_shots", self.max_shots)

    def require_gates(self, gates: float, cause: str, remedies: Sequence[str] = ()) -> None:
        _require(gates, "gates in one circuit", cause, remedies, "max_gates", self.max_gates)

    def require_bytes(self, size: float, cause: str, remedies: Sequence[str]) -> None:
        _require(size, "bytes of memory", cause, remedies, "max_bytes", self.max_bytes)


def _require(
    needed: float, unit: str, cause: str, remedies: Sequence[str], option: str, limit: float
) -> None:
    """Raise a `LimitError` if the amount `needed` exceeds the `limit` that `option` sets."""
    if not needed <= limit:
        raise LimitError(
            f"The plan needs about {needed:.3g} {unit}, since {cause}. The limit is "
            f"{option}={limit:.3g}.",
            option,
            needed / limit,
            [*remedies, f"raise {option}"],
        )


@contextmanager
def refusing_lack_of_memory(qubits: int) -> Iterator[None]:
    """Turn a failed allocation, while so many qubits are simulated, into a `LimitError`."""
    try:
        yield
    except MemoryError as error:
        raise _lack_of_memory(qubits, "it ran out") from error


def require_room(size: float, qubits: int) -> None:
    """Refuse a state of `size` bytes that exceeds the container's memory limit.

    The kernel would kill the process, so there would be no `MemoryError` to catch.
    """
    if size > (limit := min(map(_stated_limit, _CONTAINER_LIMITS))):
        raise _lack_of_memory(
            qubits, f"it takes {size:.3g} bytes, and its container allows {limit:.3g}"
        )


def _stated_limit(path: str) -> float:
    """Return the memory limit in bytes that the file at `path` states, or else infinity."""
    try:
        text = Path(path).read_text().strip()
    except OSError:
        return math.inf
    return float(text) if text.isdigit() else math.inf


def _lack_of_memory(qubits: int, cause: str) -> LimitError:
    return LimitError(
        f"This process has too little memory to simulate {qubits} qubits: {cause}. Use fewer "
        "qubits, or give the process more memory."
    )
