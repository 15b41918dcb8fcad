"""The user's limits on shots, gates and memory, and the refusals that enforce them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from hybrid_lchs.common.errors import LimitError, real_number

# Counts must stay exact in a float.
MOST_SHOTS = 10**15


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
    if not needed <= limit:
        raise LimitError(
            f"The plan needs about {needed:.3g} {unit}, since {cause}. The limit is "
            f"{option}={limit:.3g}.",
            option,
            needed / limit,
            [*remedies, f"raise {option}"],
        )
