"""Transpiles the circuits of `mitigate=True` for an IBM back end.

They are routed first. Only one-qubit gates are merged later, so no echo cancels.
"""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.execution.providers import ibm_forecast
from hybrid_lchs.execution.providers.binding import Compiled
from hybrid_lchs.execution.providers.ibm_transpiler import Transpiler, folded, trimmed
from hybrid_lchs.execution.providers.qiskit import filled
from hybrid_lchs.execution.providers.routing import LAYOUT_TRIES, Routed, on_qubits, routed


class TwirledTranspiler(Transpiler):
    """A transpiler whose circuits keep every two-qubit gate."""

    def compiled(
        self, circuits: Circuits, keys: Sequence[Key], layout: tuple[int, ...]
    ) -> dict[Key, Compiled]:
        """Return the circuits, all from `layout`, or from the best one if that is empty."""
        layout = layout or self._best_layout(max(map(circuits.bare, keys), key=len))
        translate, compiled = self._translation(), dict[Key, Compiled]()
        route = partial(self._route, initial_layout=list(layout))
        for key, gates, readers in on_qubits(circuits, keys, route):
            circuit = translate(self._physical(gates, readers), key.fold)
            self._vetted(circuit, np.zeros((1, 0)))
            compiled[key] = Compiled(
                len(compiled), circuit, np.zeros(0), len(circuit), readers, layout
            )
        return compiled

    def _best_layout(self, gates: Sequence[Gate]) -> tuple[int, ...]:
        """Return the layout, among a few from the transpiler, that should keep the most signal."""
        translate, target = self._translation(), self._device.compile_backend.target

        def merit(route: Routed) -> tuple[float, int]:
            circuit = translate(self._physical(route.of(gates), route.ends), 1)
            count = ibm_forecast.two_qubit_gates(circuit)
            return ibm_forecast.forecast(circuit, target, count, idles=True).signal or 0.0, -count

        seeds = range(self._settings["seed_transpiler"] or 0, 2**31)[:LAYOUT_TRIES]
        starts = {self._route(gates, seed_transpiler=seed).starts for seed in seeds}
        routes = [self._route(gates, initial_layout=list(each)) for each in sorted(starts)]
        return max(routes, key=merit).starts

    def _route(self, gates: Sequence[Gate], **fixed: Any) -> Routed:
        return routed(gates, self._qubits, self._stages(**{"optimization_level": 2} | fixed))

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
