"""The search over evolutions for the least cost, which plans and coherent circuits share."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Generic, NamedTuple, TypeVar

from hybrid_lchs.common.errors import InputError, LimitError, UnreachableError, nearest_miss
from hybrid_lchs.common.log import logged
from hybrid_lchs.planning.choices import Evolution
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.evolutions.table import steppings
from hybrid_lchs.planning.sums.summation import Summation

T = TypeVar("T")

# Where all miss the precision, a bias within a tenth of the least is as good as that.
_SAME_MISS = 1.1


class Price(NamedTuple):
    """The figures by which `cheapest_of` compares designs.

    `miss` is 0 if the bias leaves room within the precision, and else the bias. No design whose
    shots have more CNOTs than `cnots` can cost less.
    """

    miss: float
    cost: float
    cnots: float = math.inf


Offer = Callable[[], tuple[Price, T]]
"""A function that returns one use of a design with its price, or raises a refusal."""


def cheapest_of(found: Sequence[tuple[Price, T]]) -> T:
    """Return the cheapest offer that meets the precision.

    If none does, return the cheapest of those whose bias is within a tenth of the least.
    """
    nearest = min(price.miss for price, _ in found)

    def rank(offer: tuple[Price, T]) -> tuple[bool, float]:
        return not offer[0].miss <= _SAME_MISS * nearest, offer[0].cost

    return min(found, key=rank)[1]


class Search(Generic[T]):
    """A search that prices the `offers` of each design, and keeps the cheapest.

    A design that passes a limit is skipped. Its refusal is raised only if no design is left.
    """

    def __init__(self, offers: Callable[[Design], Iterable[Offer[T]]]) -> None:
        self._offers = offers
        self._found: list[tuple[Price, T]] = []
        self._refusals: list[InputError] = []

    def consider(self, summation: Summation, evolutions: Sequence[Evolution]) -> None:
        """Design and price `summation` with each of `evolutions`."""
        for evolution in evolutions:
            with self.noting_refusal():
                for stepping in steppings(evolution, summation, self._cnots_to_beat):
                    step = f"Pricing {type(stepping).__name__} on {type(summation).__name__}"
                    with self.noting_refusal(), logged(step, logging.DEBUG):
                        self._price(stepping.design())

    def best(self) -> T | None:
        """Return the cheapest offer so far that meets the precision, or None."""
        return self.cheapest() if any(not price.miss for price, _ in self._found) else None

    def refusal(self) -> InputError | None:
        """Return the refusal that came nearest to its limit, if there is no offer so far."""
        return None if self._found else nearest_miss(self._refusals)

    def cheapest(self) -> T:
        if (refusal := self.refusal()) is not None:
            raise refusal
        return cheapest_of(self._found)

    def _price(self, design: Design) -> None:
        for offer in self._offers(design):
            with self.noting_refusal():
                self._found.append(offer())

    def _cnots_to_beat(self) -> float:
        return min((price.cnots for price, _ in self._found if not price.miss), default=math.inf)

    @contextmanager
    def noting_refusal(self) -> Iterator[None]:
        """Keep a refusal from within for later, and go on."""
        try:
            yield
        except (LimitError, UnreachableError) as refusal:
            self._refusals.append(refusal)
