"""Places circuits on a device's physical qubits and routes them along its links, by Qiskit.

A *layout* gives the physical qubit on which each wire starts. A circuit is routed *bare*, and only
then gets any twirls, echoes and repeats. These so run on the same links, and cover the swaps too.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from hybrid_lchs.circuits.gates import Gate, cnot
from hybrid_lchs.circuits.keyed import Circuits, Key

LAYOUT_TRIES = 6
"""The search for a layout is random, and so many tries take about a second."""


class Routed(NamedTuple):
    """A bare circuit's gates on physical qubits, and the qubits on which its wires start and end.

    Each entry of `gates` is a CNOT, or stands for a rotation as the pair (physical qubit, position
    in the bare circuit). So all circuits that differ only in their rotations share one routing.
    """

    gates: list[Gate | tuple[int, int]]
    starts: tuple[int, ...]
    ends: tuple[int, ...]

    def of(self, bare: Sequence[Gate]) -> list[Gate]:
        """Return the routed gates, with the rotations of the circuit `bare` put in."""
        return [g if isinstance(g, Gate) else bare[g[1]]._replace(wires=g[:1]) for g in self.gates]


def routed(
    gates: Sequence[Gate], wires: int, stages: Any, labels: Sequence[int] = range(2**31)
) -> Routed:
    """Route the gates by Qiskit's pass manager `stages`, with each swap written as three CNOTs.

    `labels` are the device's numbers for the pass manager's qubits. Each rotation goes through it
    as an RZ whose angle is its position in `gates`, so that it can be recognised afterwards.
    """
    from qiskit import QuantumCircuit

    circuit = QuantumCircuit(wires, wires)
    for position, gate in enumerate(gates):
        if gate.name == "CNOT":
            circuit.cx(*gate.wires)
        else:
            circuit.rz(position, gate.wires[0])
    # The readout errors count in the choice of qubits.
    circuit.measure(circuit.qubits, circuit.clbits)
    stages.init = stages.translation = stages.optimization = stages.scheduling = None
    done = stages.run(circuit)
    placed: list[Gate | tuple[int, int]] = []
    for each in done.data:
        qubits = [labels[done.find_bit(qubit).index] for qubit in each.qubits]
        if each.name == "rz":
            placed.append((qubits[0], round(each.params[0])))
        elif each.name == "cx":
            placed.append(cnot(*qubits))
        elif each.name == "swap":
            placed += _swap(*qubits)
    starts = ends = range(wires)
    if done.layout is not None:
        starts = done.layout.initial_index_layout(filter_ancillas=True)
        ends = done.layout.final_index_layout()
    return Routed(placed, *(tuple(labels[qubit] for qubit in each) for each in (starts, ends)))


def unrouted(gates: Sequence[Gate], layout: Sequence[int]) -> Routed:
    """Return the gates on the qubits `layout` of a device that has every link."""
    placed: list[Gate | tuple[int, int]] = []
    for position, gate in enumerate(gates):
        qubits = [layout[wire] for wire in gate.wires]
        placed.append(cnot(*qubits) if gate.name == "CNOT" else (qubits[0], position))
    return Routed(placed, tuple(layout), tuple(layout))


def on_qubits(
    circuits: Circuits, keys: Iterable[Key], route: Callable[[Sequence[Gate]], Routed]
) -> Iterator[tuple[Key, list[Gate], tuple[int, ...]]]:
    """Yield each key with its gates on physical qubits, not yet folded, and the qubits to read."""
    bare = {key: circuits.bare(key) for key in keys}
    by_shape = {_shape(gates): gates for gates in bare.values()}
    routes = {shape: route(gates) for shape, gates in by_shape.items()}
    if circuits.must_end_alike:
        routes = dict(zip(routes, _ending_alike([*routes.values()]), strict=True))
    for key, gates in bare.items():
        own = routes[_shape(gates)]
        readers = tuple(own.ends[wire] for wire in circuits.measured_wires(key))
        yield key, circuits.dressed(key, own.of(gates), own.ends), readers


def _shape(gates: Iterable[Gate]) -> tuple[tuple[int, ...], ...]:
    return tuple(gate.wires for gate in gates)


def _ending_alike(routes: Sequence[Routed]) -> list[Routed]:
    """Return the routes with swaps added, so that each wire ends where it does in the longest.

    All start from one layout, so the links that they use anyway join the two ends of each wire.
    """
    import rustworkx

    if len({each.ends for each in routes}) < 2:
        return list(routes)
    ends, links = max(routes, key=lambda each: len(each.gates)).ends, rustworkx.PyGraph()
    pairs = {gate.wires for each in routes for gate in each.gates if isinstance(gate, Gate)}
    links.extend_from_edge_list([(first, second) for first, second in sorted(pairs)])

    def swaps(own: Sequence[int]) -> list[Gate]:
        moves = {
            now: end for now, end in zip(own, ends, strict=True) if now in links.node_indices()
        }
        found = rustworkx.graph_token_swapper(links, moves, seed=0)
        return [gate for pair in found for gate in _swap(*pair)]

    return [Routed([*each.gates, *swaps(each.ends)], each.starts, ends) for each in routes]


def _swap(first: int, second: int) -> list[Gate]:
    return [cnot(first, second), cnot(second, first), cnot(first, second)]
