"""The log of what a device has been sent and has returned, which grows while circuits run."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import starmap
from typing import Any
from uuid import uuid4

from hybrid_lchs.circuits.keyed import CALIBRATIONS, Key
from hybrid_lchs.experiment.outcomes import Outcome
from hybrid_lchs.experiment.weights import Runs

_BEFORE_ROUTE = "-via-"


@dataclass(frozen=True)
class Source:
    """Where outcomes came from. `ideal` means known to be free of noise.

    `model` is a hash of any simulated noise. It is None where that was not recorded. `signal` is
    the share of the circuits' means that its error rates should leave, if it gives any.
    """

    device: str
    method: str
    ideal: bool
    model: str | None = None
    signal: float | None = None


def expected_signal(sources: Iterable[Source]) -> float | None:
    """Return the least signal that any of the sources was expected to leave, if that is known."""
    return min((each.signal for each in sources if each.signal is not None), default=None)


@dataclass(frozen=True)
class Order:
    """One job in a provider's queue, which is recorded before it is sent and at each later stage.

    Attributes:
        tag: our own name for it, by which it is found if its `id` never reached us.
        rows, shots, readers: its circuits, the shots of each, and each one's physical qubits.
        lost: None while it is open, and then the rows that gave no result.
        missing: the rows whose results an earlier call could not find. If they are still missing
            in the next call, they are lost.
        layout: the physical qubit on which each wire starts, where the whole run must share that.
    """

    tag: str
    rows: tuple[Key, ...]
    shots: int
    readers: tuple[tuple[int, ...], ...]
    id: str | None = None
    lost: tuple[int, ...] | None = None
    missing: tuple[int, ...] = ()
    layout: tuple[int, ...] = ()

    @property
    def route(self) -> str:
        """The hash of its route that `new_tag` put in its tag, or "" if there is none."""
        return self.tag.partition(_BEFORE_ROUTE)[2]

    @property
    def is_live(self) -> bool:
        """Whether any of its rows has run, or is still expected to."""
        return len(self.lost or ()) < len(self.rows)

    @property
    def stored(self) -> dict[str, Any]:
        """This order as the JSON of a checkpoint's line."""
        return {**vars(self), "rows": [key.stored for key in self.rows]}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Order":
        """Return the order that a checkpoint's line holds."""
        rows, readers = tuple(starmap(Key, stored["rows"])), tuple(map(tuple, stored["readers"]))
        lost = None if stored["lost"] is None else tuple(stored["lost"])
        missing, layout = tuple(stored.get("missing", ())), tuple(stored.get("layout", ()))
        return cls(
            stored["tag"], rows, stored["shots"], readers, stored["id"], lost, missing, layout
        )


def new_tag(route: str) -> str:
    """Return a name that no other order has. It ends with any hash of the circuits' route."""
    return f"hybrid-lchs-{uuid4().hex}" + (_BEFORE_ROUTE + route if route else "")


@dataclass(frozen=True, eq=False)
class Ledger:
    """The outcomes and orders of one round of one experiment so far. Entries are only added."""

    outcomes: dict[Key, Outcome] = field(default_factory=dict)
    sources: set[Source] = field(default_factory=set)
    orders: dict[str, Order] = field(default_factory=dict)

    @property
    def shots(self) -> int:
        return sum(outcome.shots for outcome in self.outcomes.values())

    def copy(self) -> "Ledger":
        """Return a ledger with the same entries, to which others can be added."""
        return Ledger(dict(self.outcomes), set(self.sources), dict(self.orders))

    @property
    def open_orders(self) -> list[Order]:
        return [order for order in self.orders.values() if order.lost is None]

    def add(
        self, outcomes: Mapping[Key, Outcome], source: Source, order: Order | None = None
    ) -> None:
        """Record outcomes from `source`, and the state of the order that they belong to, if any.

        No shot counts twice. Without an order, a circuit keeps its first result. With one, outcomes
        are pooled with earlier ones, unless that order is already closed.
        """
        self.sources.add(source)
        if order is None:
            for key, outcome in outcomes.items():
                self.outcomes.setdefault(key, outcome)
        elif order.tag not in self.orders or self.orders[order.tag].lost is None:
            self.orders[order.tag] = order
            for key, outcome in outcomes.items():
                known = self.outcomes.get(key)
                self.outcomes[key] = outcome if known is None else known.pooled(outcome)

    def ordered_rows(self) -> Iterator[tuple[Key, int, tuple[int, ...]]]:
        """Yield the key, shots and readers of each row that has run or is still expected to."""
        for order in self.orders.values():
            lost = set(order.lost or ())
            for row, (key, readers) in enumerate(zip(order.rows, order.readers, strict=True)):
                if row not in lost:
                    yield key, order.shots, readers

    def unordered(self, runs: Iterable[tuple[Key, int]], readers: Iterable[int] = ()) -> Runs:
        """Return the shots that have neither run nor been ordered.

        A readout calibration is complete only once it covers every physical qubit that the run
        has read, and the `readers` that it is about to.
        """
        ordered: Counter[Key] = Counter()
        for key, shots, _ in self.ordered_rows():
            ordered[key] += shots
        wanted, readers = [], set(readers)
        for key, shots in runs:
            if key in ordered:
                lacking = self.uncalibrated(key, shots, readers) if key in CALIBRATIONS else {}
                if (rest := max([shots - ordered[key], *lacking.values()])) > 0:
                    wanted.append((key, rest))
            elif key not in self.outcomes:
                wanted.append((key, shots))
        return wanted

    def uncalibrated(self, calibration: Key, shots: int, readers: Iterable[int]) -> dict[int, int]:
        """Return how many of a calibration's `shots` each physical qubit still lacks.

        The qubits are those that the run has read, and the `readers` that it is about to.
        """
        needed, done = set(readers), Counter[int]()
        for key, count, read in self.ordered_rows():
            if key == calibration:
                done.update(dict.fromkeys(read, count))
            elif key not in CALIBRATIONS:
                needed.update(read)
        return {qubit: shots - done[qubit] for qubit in needed if done[qubit] < shots}
