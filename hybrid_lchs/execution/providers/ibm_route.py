"""Keeps a run on one route: the same gates on the same physical links.

`mitigate` and `zne` infer the noise of some circuits from that of others. A back end drops a link
that goes out of service, and the transpiler then silently goes around it, with other noise.
"""

import hashlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from hybrid_lchs.circuits.hadamard import Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.providers.binding import Compiled
from hybrid_lchs.execution.tally import Order


class Route:
    """The route on `backend` of the orders that a run has `sent`.

    `option` names the mitigation that must keep to it, if one is on.
    """

    def __init__(self, backend: Any, option: str | None, sent: Sequence[Order]) -> None:
        self._backend, self._option, self._sent = backend, option, sent if option else ()
        self.layout = next((order.layout for order in reversed(sent) if order.layout), ())

    def kept_by(self, compiled: dict[Key, Compiled]) -> dict[Key, Compiled]:
        """Return the circuits with their route's hash, or refuse them if it is another route."""
        if self._option is None:
            return compiled
        name = _hash(compiled)
        for order in self._sent:
            if not (order.route == name if order.route else self._seems_kept(order, compiled)):
                raise self._gone()
        return {key: each._replace(route=name) for key, each in compiled.items()}

    def refusal(self, qubits: int, error: Exception) -> InputError:
        """Return the error for circuits of so many qubits that the transpiler cannot place."""
        if self._sent:
            return self._gone()
        return InputError(
            f"{self._backend.name} cannot hold circuits of {qubits} connected qubits, counting the "
            f"ancilla. The transpiler says: {error} Use a back end that has so many qubits joined "
            "by links in service, and keep any initial_layout among those."
        )

    def _gone(self) -> InputError:
        qubits = f" from the qubits {list(self.layout)}" * bool(self.layout)
        return InputError(
            f"This run began on a route{qubits} that {self._backend.name} no longer gives: a link "
            f"or a qubit has gone in or out of service, or the device's settings differ. "
            f"{self._option} would be wrong on circuits of two routes, so no more were sent. "
            "Repeat the call when the back end is as it was, or start afresh with another "
            "checkpoint."
        )

    def _seems_kept(self, order: Order, compiled: Mapping[Key, Compiled]) -> bool:
        """Judge an order of an earlier release, which has no hash, by the qubits that it names."""
        rows = zip(order.rows, order.readers, strict=True)
        for now, readers in ((compiled[key], read) for key, read in rows if key in compiled):
            if now.readers != readers or order.layout not in ((), now.layout):
                return False
        used = {*order.layout, *(qubit for readers in order.readers for qubit in readers)}
        return not any(link <= used for link in self._links_out_of_service())

    def _links_out_of_service(self) -> set[frozenset[int]]:
        backend = self._backend
        built = backend.configuration().coupling_map if hasattr(backend, "configuration") else None
        return {*map(frozenset, built or ())} - {*map(frozenset, backend.coupling_map or ())}


def _hash(compiled: Mapping[Key, Compiled]) -> str:
    """Hash how often each circuit uses each link, which no drift of the error rates changes."""
    programs = {each.template: each.program for each in compiled.values()}
    links = {number: _links(program) for number, program in programs.items()}
    listed = sorted((key.stored, links[c.template], c.readers) for key, c in compiled.items())
    return hashlib.sha256(repr(listed).encode()).hexdigest()[:10]


def _links(circuit: Any) -> list[tuple[tuple[int, ...], int]]:
    gates = (each for each in circuit.data if len(each.qubits) == 2 and each.name != "barrier")
    pairs = (tuple(sorted(circuit.find_bit(q).index for q in each.qubits)) for each in gates)
    return sorted(Counter(pairs).items())
