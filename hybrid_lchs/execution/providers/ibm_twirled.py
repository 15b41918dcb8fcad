"""Transpiles the circuits of `mitigate=True` for an IBM back end.

A *twirl* of a circuit has random Pauli gates around its CNOTs, and an *echo* runs part of it
forward and back. The *bare* Hadamard test, which has neither, is routed first. Its echoes and
twirls are then made of the routed gates, so they run on the same links and cover the swaps too.
Only one-qubit gates are merged later, so no echo cancels.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.circuits.gates import Gate, cnot
from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.circuits.twirled import Twirled
from hybrid_lchs.execution.providers import ibm_forecast
from hybrid_lchs.execution.providers.binding import Compiled
from hybrid_lchs.execution.providers.ibm_routing import Router, folded, trimmed
from hybrid_lchs.execution.providers.qiskit import filled

# The search for a layout is random, and so many tries take about a second.
_LAYOUT_TRIES = 6


class _RoutedTest(NamedTuple):
    """A bare test's gates on physical qubits, and the qubits on which its wires start and end.

    Each entry of `gates` is a CNOT, or stands for a rotation as the pair (physical qubit, position
    in the bare test). So all circuits that differ only in their rotations share one routing.
    """

    gates: list[Gate | tuple[int, int]]
    starts: tuple[int, ...]
    ends: tuple[int, ...]

    def of(self, bare: Sequence[Gate]) -> list[Gate]:
        """Return the routed gates, with the rotations of the test `bare` put in."""
        return [g if isinstance(g, Gate) else bare[g[1]]._replace(wires=g[:1]) for g in self.gates]


class TwirledRouter(Router):
    """A router whose circuits keep every two-qubit gate."""

    def compiled(
        self, circuits: Twirled, keys: Sequence[Key], layout: tuple[int, ...]
    ) -> dict[Key, Compiled]:
        """Return the circuits, all from `layout`, or from the best one if that is empty."""
        bare = {key: circuits.bare(key) for key in keys}
        layout = layout or self._best_layout(max(bare.values(), key=len), circuits.qubits)
        routes: dict[object, _RoutedTest] = {}
        translate = self._translation()
        compiled: dict[Key, Compiled] = {}
        for key, gates in bare.items():
            if (shape := tuple(gate.wires for gate in gates)) not in routes:
                routes[shape] = self._route(gates, circuits.qubits, initial_layout=list(layout))
            route = routes[shape]
            readers = tuple(route.ends[wire] for wire in circuits.measured_wires(key))
            circuit = self._physical(circuits.dressed(key, route.of(gates), route.ends), readers)
            circuit = translate(circuit, key.fold)
            compiled[key] = Compiled(
                len(compiled), circuit, np.zeros(0), len(circuit), readers, layout
            )
        return compiled

    def _best_layout(self, gates: Sequence[Gate], qubits: int) -> tuple[int, ...]:
        """Return the layout, among a few from the transpiler, that should keep the most signal."""
        translate, target = self._translation(), self._device.compile_backend.target

        def merit(route: _RoutedTest) -> tuple[float, int]:
            circuit = translate(self._physical(route.of(gates), route.ends), 1)
            count = ibm_forecast.two_qubit_gates(circuit)
            return ibm_forecast.forecast(circuit, target, count, idles=True).signal or 0.0, -count

        seeds = range(self._settings["seed_transpiler"] or 0, 2**31)[:_LAYOUT_TRIES]
        starts = {self._route(gates, qubits, seed_transpiler=seed).starts for seed in seeds}
        routes = [self._route(gates, qubits, initial_layout=list(each)) for each in sorted(starts)]
        return max(routes, key=merit).starts

    def _route(self, gates: Sequence[Gate], qubits: int, **fixed: Any) -> _RoutedTest:
        """Route the gates onto the back end's links, with each swap written as three CNOTs.

        Each rotation goes through the transpiler as an RZ whose angle is its position in `gates`,
        so that it can be recognised afterwards.
        """
        from qiskit import QuantumCircuit

        circuit = QuantumCircuit(qubits, qubits)
        for position, gate in enumerate(gates):
            if gate.name == "CNOT":
                circuit.cx(*gate.wires)
            else:
                circuit.rz(position, gate.wires[0])
        # The readout errors count in the choice of qubits.
        circuit.measure(circuit.qubits, circuit.clbits)
        stages = self._stages(**{"optimization_level": 2} | fixed)
        stages.init = stages.translation = stages.optimization = stages.scheduling = None
        routed = stages.run(circuit)
        placed: list[Gate | tuple[int, int]] = []
        for each in routed.data:
            wires = [routed.find_bit(qubit).index for qubit in each.qubits]
            if each.name == "rz":
                placed.append((wires[0], round(each.params[0])))
            elif each.name == "cx":
                placed.append(cnot(*wires))
            elif each.name == "swap":
                placed += [cnot(*wires), cnot(*wires[::-1]), cnot(*wires)]
        if routed.layout is None:
            return _RoutedTest(placed, tuple(range(qubits)), tuple(range(qubits)))
        starts = routed.layout.initial_index_layout(filter_ancillas=True)
        return _RoutedTest(placed, tuple(starts), tuple(routed.layout.final_index_layout()))

    def _physical(self, gates: Sequence[Gate], readers: Sequence[int]) -> Any:
        """Return the gates as a Qiskit circuit on the back end's own qubits."""
        from qiskit import QuantumCircuit

        has_wiring = self._device.compile_backend.coupling_map is not None
        width = self._device.compile_backend.num_qubits if has_wiring else 0
        used = [*readers, *(wire for gate in gates for wire in gate.wires)]
        return filled(QuantumCircuit(max(width, max(used) + 1), len(readers)), gates, readers)

    def _translation(self) -> Callable[[Any, int], Any]:
        """Return a function that translates a physical circuit, folds it and schedules it."""
        from qiskit.transpiler import PassManager
        from qiskit.transpiler.passes import Optimize1qGatesDecomposition

        stages = self._stages(optimization_level=0, initial_layout=None, layout_method=None)
        merging = PassManager(
            [Optimize1qGatesDecomposition(target=self._device.compile_backend.target)]
        )

        def translate(circuit: Any, fold: int) -> Any:
            native = folded(merging.run(stages.translation.run(circuit)), fold)
            return trimmed(stages.scheduling.run(native)) if stages.scheduling else native

        return translate

    def _stages(self, **fixed: Any) -> Any:
        """Return Qiskit's pass manager for the device's settings, with some of them `fixed`."""
        from qiskit.transpiler import generate_preset_pass_manager

        known = inspect.signature(generate_preset_pass_manager).parameters
        settings = {name: value for name, value in self._settings.items() if name in known}
        return generate_preset_pass_manager(
            backend=self._device.compile_backend, **settings | fixed
        )
