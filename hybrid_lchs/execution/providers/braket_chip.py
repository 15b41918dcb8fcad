"""A Braket device's qubits, links and error rates, and the best place on them for a circuit."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import median
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.native import NativeGate
from hybrid_lchs.execution.forecast import surviving
from hybrid_lchs.execution.providers.routing import LAYOUT_TRIES, Routed, routed, unrouted

# Rigetti lists a fidelity of exactly 0.5 where it has none. No real one is that low.
_OUT_OF_SERVICE = 0.5
_ONE_QUBIT_GATES = "RANDOMIZED_BENCHMARKING", "SIMULTANEOUS_RANDOMIZED_BENCHMARKING"

Link = tuple[int, int]


@dataclass(frozen=True)
class Chip:
    """The qubits and links in service, each with its average error, or 0 if none is listed.

    Attributes:
        qubits, readouts: the error of a one-qubit gate and of a reading, on each qubit.
        links: the error of a two-qubit gate on each pair, in the order that the device lists.
        is_full: whether any two qubits have a link.
    """

    qubits: Mapping[int, float]
    readouts: Mapping[int, float]
    links: Mapping[Link, float]
    is_full: bool

    @classmethod
    def of(cls, properties: Any) -> Self:
        """Read a device's capabilities. IonQ's list means, and the others each qubit and link."""
        wiring = properties.paradigm.connectivity
        is_full, graph = wiring.fullyConnected, wiring.connectivityGraph
        pairs = {(int(a), int(b)) for a, others in graph.items() for b in others}
        labels = sorted({*np.ravel([*pairs]).tolist()}) or [*range(properties.paradigm.qubitCount)]
        if is_full:
            pairs = {(a, b) for a in labels for b in labels if a < b}
        means = getattr(getattr(properties, "provider", None), "fidelity", None) or {}
        qubits, readouts, links = (
            dict.fromkeys(places, 1 - means.get(kind, {}).get("mean", 1.0))
            for kind, places in (("1Q", labels), ("spam", labels), ("2Q", sorted(pairs)))
        )
        standard = getattr(properties, "standardized", None)
        for label, own in (getattr(standard, "oneQubitProperties", None) or {}).items():
            errors = {each.fidelityType.name: 1 - each.fidelity for each in own.oneQubitFidelity}
            qubits[int(label)] = next((errors[k] for k in _ONE_QUBIT_GATES if k in errors), 0.0)
            readouts[int(label)] = errors.get("READOUT", 0.0)
        if not is_full and (listed := getattr(standard, "twoQubitProperties", None)):
            links = dict(_link_errors(listed, pairs, properties.paradigm.nativeGateSet))
        working = (q for q in labels if max(qubits[q], readouts[q]) < _OUT_OF_SERVICE)
        links = {link: error for link, error in links.items() if error < _OUT_OF_SERVICE}
        return cls(qubits, readouts, links, is_full).within([*working])

    def within(self, qubits: Sequence[int]) -> Self:
        """Return the part of the chip on those of these qubits that it has, in their order."""
        kept = {qubit: self.qubits[qubit] for qubit in qubits if qubit in self.qubits}
        links = {link: error for link, error in self.links.items() if kept.keys() >= {*link}}
        return replace(self, qubits=kept, links=links)

    @cached_property
    def joined(self) -> Self:
        """The largest part of the chip whose qubits are all joined by links."""
        _, parts = sp.csgraph.connected_components(self._graph, directed=False)
        largest = np.bincount(parts, minlength=1).argmax()
        return self.within(
            [q for q, part in zip(self.qubits, parts, strict=True) if part == largest]
        )

    def offers(self, layout: Sequence[int]) -> bool:
        """Return whether these qubits are all in service, and joined by links among themselves."""
        return len(self.within(layout).joined.qubits) == len(layout)

    def best_layout(self, gates: Sequence[Gate], wires: int) -> tuple[int, ...]:
        """Return the layout, among a few from the router, that should keep the most signal.

        It ends with any further qubits that the wires pass through. Circuits keep to its qubits,
        so nothing that happens elsewhere on the chip can change their route.
        """
        if self.is_full:
            return tuple(self.qubits)[:wires]

        def merit(layout: tuple[int, ...]) -> float:
            route = self.route(layout, gates, wires)
            return math.prod(self.signals(route.of(gates), route.ends))

        tries = (self.joined._route(gates, wires, seed_transpiler=n) for n in range(LAYOUT_TRIES))
        return max(sorted({self.joined._joining(each) for each in tries}), key=merit)

    def route(self, layout: Sequence[int], gates: Sequence[Gate], wires: int) -> Routed:
        """Route the gates from the `layout`, on its qubits alone."""
        if self.is_full:
            return unrouted(gates, layout)
        return self.within(layout)._route(gates, wires, initial_layout=[*range(wires)])

    def oriented(self, gate: NativeGate) -> NativeGate:
        """Return a CZ with its qubits in the order that the device lists, and may insist on."""
        is_reversed = gate.name == "cz" and gate.wires not in self.links
        return gate._replace(wires=gate.wires[::-1]) if is_reversed else gate

    def signals(
        self, gates: Iterable[Gate | NativeGate], read: Collection[int], is_placed: bool = True
    ) -> tuple[float, float]:
        """Return the shares of a circuit's mean that should survive its gates, and its readout.

        An average gate error r in d dimensions is a process infidelity of r(d + 1)/d. Unless the
        circuit `is_placed` on physical qubits, each error is the chip's median.
        """

        def lookup(errors: Mapping[Any, float]) -> Callable[[Any], float]:
            typical = median(errors.values() or [0.0])
            return errors.__getitem__ if is_placed else lambda _: typical

        of_pair, of_qubit = lookup(self._of_pairs), lookup(self.qubits)
        of_reading = lookup(self.readouts)
        fidelities = [
            (wires, 1 - 1.25 * of_pair(wires) if len(wires) == 2 else 1 - 1.5 * of_qubit(*wires))
            for name, wires, _ in gates
            if name.lower() != "rz"
        ]
        return surviving(fidelities, read), math.prod(1 - 2 * of_reading(qubit) for qubit in read)

    @property
    def has_errors(self) -> bool:
        """Whether the device lists the errors of its two-qubit gates."""
        return any(self.links.values())

    @cached_property
    def _of_pairs(self) -> dict[tuple[int, ...], float]:
        return {pair: error for link, error in self.links.items() for pair in (link, link[::-1])}

    @cached_property
    def _places(self) -> dict[int, int]:
        """Each qubit's number, in a count without gaps."""
        return {qubit: place for place, qubit in enumerate(self.qubits)}

    @cached_property
    def _graph(self) -> sp.csr_matrix:
        """The links by the places of their qubits. A worse one is a little longer."""
        lengths = np.zeros((len(self.qubits),) * 2)
        for (a, b), error in self.links.items():
            lengths[self._places[a], self._places[b]] = 0.01 + error
        return sp.csr_matrix(lengths)

    def _route(self, gates: Sequence[Gate], wires: int, **fixed: Any) -> Routed:
        from qiskit.circuit import Measure, Parameter
        from qiskit.circuit.library import CXGate, RZGate
        from qiskit.transpiler import InstructionProperties, Target, generate_preset_pass_manager

        target = Target(num_qubits=len(self.qubits))
        for gate, errors in (
            (RZGate(Parameter("angle")), {(q,): error for q, error in self.qubits.items()}),
            (Measure(), {(q,): self.readouts[q] for q in self.qubits}),
            (CXGate(), self._of_pairs),
        ):
            places = (tuple(self._places[qubit] for qubit in qubits) for qubits in errors)
            known = (InstructionProperties(error=error) for error in errors.values())
            target.add_instruction(gate, dict(zip(places, known, strict=True)))
        stages = generate_preset_pass_manager(2, target=target, **{"seed_transpiler": 0} | fixed)
        return routed(gates, wires, stages, [*self.qubits])

    def _joining(self, route: Routed) -> tuple[int, ...]:
        """Return a route's first qubits, then its others, then any that it takes to join them."""
        labels = [*self.qubits]
        passed = {wire for gate in route.gates if isinstance(gate, Gate) for wire in gate.wires}
        layout = [*route.starts, *sorted(passed - {*route.starts})]
        while apart := [q for q in layout if q not in self.within(layout).joined.qubits]:
            sources = [self._places[q] for q in self.within(layout).joined.qubits]
            _, previous, _ = sp.csgraph.dijkstra(
                self._graph, False, sources, return_predecessors=True, min_only=True
            )
            place = self._places[apart[0]]
            while (place := previous[place]) >= 0:
                layout += {labels[place]} - {*layout}
        return tuple(layout)


def _link_errors(
    listed: Mapping[str, Any], pairs: Collection[Link], native: Sequence[str]
) -> Iterable[tuple[Link, float]]:
    """Yield each link that lists the fidelity of a native gate, with that gate's error."""
    names = {name.lower() for name in native}
    for name, own in listed.items():
        a, b = map(int, name.split("-"))
        found = [each for each in own.twoQubitGateFidelity if each.gateName.lower() in names]
        if found and ((a, b) in pairs or (b, a) in pairs):
            yield (a, b), 1 - found[0].fidelity
