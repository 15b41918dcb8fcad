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
    """What `best_buy` compares.

    `miss` is 0 if the bias leaves room within the precision, and else the bias. No design whose
    shots have more CNOTs than `cnots` can cost less.
    """

    miss: float
    cost: float
    cnots: float = math.inf


Offer = Callable[[], tuple[Price, T]]
"""Prices one use of a design, or refuses it."""


def cheapest_of(found: Sequence[tuple[Price, T]]) -> T:
    """The cheapest that meets the precision or, if none does, that comes about as near as any."""
    nearest = min(price.miss for price, _ in found)

    def rank(offer: tuple[Price, T]) -> tuple[bool, float]:
        return not offer[0].miss <= _SAME_MISS * nearest, offer[0].cost

    return min(found, key=rank)[1]


class Search(Generic[T]):
    """Collects the `offers` for each design. A refusal counts only if nothing is left."""

    def __init__(self, offers: Callable[[Design], Iterable[Offer[T]]]) -> None:
        self._offers = offers
        self._found: list[tuple[Price, T]] = []
        self._refusals: list[InputError] = []

    def consider(self, summation: Summation, evolutions: Sequence[Evolution]) -> None:
        for evolution in evolutions:
            with self._noting_refusal():
                for stepping in steppings(evolution, summation, self._cnots_to_beat()):
                    step = f"Pricing {type(stepping).__name__} on {type(summation).__name__}"
                    with self._noting_refusal(), logged(step, logging.DEBUG):
                        self._price(stepping.design())

    def best(self) -> T | None:
        """The cheapest so far that meets the precision."""
        return self.cheapest() if any(not price.miss for price, _ in self._found) else None

    def cheapest(self) -> T:
        if not self._found:
            raise nearest_miss(self._refusals)
        return cheapest_of(self._found)

    def _price(self, design: Design) -> None:
        for offer in self._offers(design):
            with self._noting_refusal():
                self._found.append(offer())

    def _cnots_to_beat(self) -> float:
        return min((price.cnots for price, _ in self._found if not price.miss), default=math.inf)

    @contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        try:
            yield
        except (LimitError, UnreachableError) as refusal:
            self._refusals.append(refusal)
