"""Keeps a run on the physical qubits and links on which it began.

A *route* is the set of links that the two-qubit gates use. `mitigate` and `zne` infer the noise of
some circuits from that of others, so all must have one route. But a device drops a link that goes
out of service, and a router then silently goes around it. `Route` detects that.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from hybrid_lchs.circuits.keyed import CALIBRATIONS, Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.ledger import Ledger, Order
from hybrid_lchs.execution.providers.binding import Compiled
from hybrid_lchs.experiment.weights import Runs

Pairs = Callable[[Any], Iterable[Iterable[int]]]
"""Gives the physical qubits of each two-qubit gate of a provider's program."""


class Route:
    """The route that a run has taken so far on `device`, judged by its `orders`.

    `option` names the mitigation that needs one route throughout. If it is None, any route will do.
    """

    def __init__(self, device: str, option: str | None, orders: Iterable[Order]) -> None:
        self._device, self._option = device, option
        self.sent = [order for order in orders if order.is_live]
        self.layout = next((order.layout for order in reversed(self.sent) if order.layout), ())

    @property
    def is_binding(self) -> bool:
        """Whether the rest of the run must keep to it."""
        return bool(self._option and self.sent)

    def kept_by(
        self,
        compiled: dict[Key, Compiled],
        pairs: Pairs,
        dead_links: Collection[frozenset[int]] = (),
    ) -> dict[Key, Compiled]:
        """Return the circuits marked with their route's hash, or refuse a change of route."""
        if self._option is None:
            return compiled
        name = _hash(compiled, pairs)
        for order in self.sent:
            if not (
                order.route == name if order.route else _seems_kept(order, compiled, dead_links)
            ):
                raise self.gone()
        return {key: each._replace(route=name) for key, each in compiled.items()}

    def gone(self) -> InputError:
        """Return the error for a run whose route the device no longer offers."""
        qubits = f" from the qubits {list(self.layout)}" if self.layout else ""
        effect = f"{self._option} would be wrong on circuits of two routes"
        return InputError(
            f"This run began on a route{qubits} that {self._device} no longer gives: a link or a "
            "qubit has gone in or out of service, or the device's settings differ. "
            f"{effect if self._option else 'A job that may have arrived cannot be looked up'}, so "
            "no more were sent. Repeat the call when the device is as it was, or start afresh with "
            "another checkpoint."
        )


def readers_of(compiled: Mapping[Key, Compiled]) -> set[int]:
    """Return the physical qubits that these circuits read."""
    return {qubit for circuit in compiled.values() for qubit in circuit.readers}


def with_calibrations(
    compiled: Mapping[Key, Compiled],
    runs: Runs,
    ledger: Ledger,
    program: Callable[[Sequence[int], bool], Any],
) -> dict[Key, Compiled]:
    """Add any readout calibrations among the runs, on the physical qubits that still lack them.

    `program` makes the circuit that reads some qubits, in 0 or flipped.
    """
    to_send = {key: compiled[key] for key, _ in ledger.unordered(runs) if key in compiled}
    layout, route = next(((each.layout, each.route) for each in compiled.values()), ((), ""))
    result = dict(compiled)
    for key, shots in runs:
        if key in CALIBRATIONS:
            lacking = ledger.uncalibrated(key, shots, readers_of(to_send))
            qubits = tuple(sorted(lacking or readers_of(compiled)))
            circuit = program(qubits, bool(key.right))
            result[key] = Compiled(
                len(result), circuit, np.zeros(0), len(circuit), qubits, layout, route
            )
    return result


def _seems_kept(
    order: Order, compiled: Mapping[Key, Compiled], dead_links: Collection[frozenset[int]]
) -> bool:
    """Return whether the circuits seem to keep the route of an order that recorded no hash.

    Earlier releases wrote such orders. They name only their qubits, which must be the same as now,
    with no link between them out of service.
    """
    rows = zip(order.rows, order.readers, strict=True)
    for now, readers in ((compiled[key], read) for key, read in rows if key in compiled):
        if now.readers != readers or order.layout not in ((), now.layout):
            return False
    used = {*order.layout, *(qubit for readers in order.readers for qubit in readers)}
    return not any(link <= used for link in dead_links)


def _hash(compiled: Mapping[Key, Compiled], pairs: Pairs) -> str:
    """Hash how often each circuit uses each link, which no drift of the error rates changes."""
    programs = {each.template: each.program for each in compiled.values()}
    links = {
        number: sorted(Counter(tuple(sorted(pair)) for pair in pairs(program)).items())
        for number, program in programs.items()
    }
    listed = sorted((key.stored, links[c.template], c.readers) for key, c in compiled.items())
    return hashlib.sha256(repr(listed).encode()).hexdigest()[:10]
