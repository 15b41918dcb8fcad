"""The one search, which prices offers, keeps their refusals for later, and takes the cheapest.

The planner searches for the variables, and then for the design, of an estimate or a coherent
circuit. `hadamard_test` searches for a product formula.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Generic, NamedTuple, TypeVar

from hybrid_lchs.common.errors import InputError, LimitError, UnreachableError, nearest_miss

T = TypeVar("T")

# Where all miss the precision, a bias within a tenth of the least is as good as that.
_SAME_MISS = 1.1


class Price(NamedTuple):
    """The figures by which a search compares offers.

    Attributes:
        miss: 0 if the bias leaves room within the precision, and else the bias.
        cost: what the search minimises.
        cnots: no design whose shots have more CNOTs than this can cost less.
    """

    miss: float
    cost: float
    cnots: float = math.inf


Offer = Callable[[], tuple[Price, T]]
"""A function that returns one candidate with its price, or raises a refusal."""


class Search(Generic[T]):
    """The offers that have been priced so far, and the `refusals` of the others.

    An offer that passes a limit is skipped. Its refusal is raised only if no offer is left.
    """

    def __init__(self, offers: Iterable[Offer[T]] = ()) -> None:
        self._priced: list[tuple[Price, T]] = []
        self.refusals: list[InputError] = []
        self.consider(offers)

    def consider(self, offers: Iterable[Offer[T]]) -> None:
        """Price each of these offers."""
        for offer in offers:
            with self.noting_refusal():
                self._priced.append(offer())

    @contextmanager
    def noting_refusal(self) -> Iterator[None]:
        """Keep a refusal from within for later, and go on."""
        try:
            yield
        except (LimitError, UnreachableError) as refusal:
            self.refusals.append(refusal)

    @property
    def meets_precision(self) -> bool:
        """Whether some offer so far does."""
        return any(not price.miss for price, _ in self._priced)

    def cnots_to_beat(self) -> float:
        """Return the CNOTs of a shot above which no further design is worth pricing."""
        return min((price.cnots for price, _ in self._priced if not price.miss), default=math.inf)

    def refusal(self) -> InputError | None:
        """Return the refusal that came nearest to its limit, if no offer has been priced."""
        return None if self._priced else nearest_miss(self.refusals)

    def cheapest(self) -> T:
        """Return the cheapest offer that meets the precision.

        If none meets it, return the cheapest of those whose bias is within a tenth of the least.
        """
        if (refusal := self.refusal()) is not None:
            raise refusal
        nearest = min(price.miss for price, _ in self._priced)

        def rank(offer: tuple[Price, T]) -> tuple[bool, float]:
            return not offer[0].miss <= _SAME_MISS * nearest, offer[0].cost

        return min(self._priced, key=rank)[1]
