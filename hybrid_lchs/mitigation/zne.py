"""Zero-noise extrapolation: the circuits run with their CNOTs repeated, at several factors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_lchs.common.errors import InputError, whole_number
from hybrid_lchs.mitigation.mitigation import Mitigation


@dataclass(frozen=True)
class ZeroNoise(Mitigation):
    """The noise factor is one more dimension of each draw, weighted by Richardson's rule.

    So the extrapolation happens in the weighted sum itself, and no correction follows.
    """

    factors: tuple[int, ...]

    option = "zne"

    @classmethod
    def from_option(cls, zne: Any) -> "ZeroNoise | None":
        """Return the mitigation that the user's `zne=` asks for, if any."""
        if zne is None or isinstance(zne, bool):
            return cls((1, 3)) if zne else None
        given = zne if np.iterable(zne) else []
        factors = [whole_number("A factor in zne", each, at_least=1) for each in given]
        if len(factors) < 2 or len(set(factors)) < len(factors) or any(f % 2 == 0 for f in factors):
            raise InputError(
                f"zne is {zne!r}; give True, or two or more distinct odd noise factors like (1, 3)."
            )
        return cls(tuple(sorted(factors)))

    @property
    def note(self) -> str:
        return f"extrapolated to zero noise from noise factors {self.factors}."

    @property
    def noise_factors(self) -> tuple[int, ...]:
        return self.factors
