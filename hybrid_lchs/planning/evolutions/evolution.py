"""What every choice of `evolution=` gives the planner."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hybrid_lchs.planning.evolutions.stepping import Stepping
    from hybrid_lchs.planning.sums.summation import Summation


class Evolution(ABC):
    """The user's choice of how circuits evolve the system. Subclasses are frozen dataclasses."""

    @abstractmethod
    def steppings(self, summation: Summation, cnots_to_beat: float) -> Iterator[Stepping]:
        """The variants that this choice leaves open, less any with more CNOTs than are to beat."""

    def identity(self) -> str:
        """What tells this choice from any other, for the hash in a stored file."""
        return repr(vars(self))
