"""Transpiles circuits for an IBM back end, from one layout where a mitigation needs that."""

from collections.abc import Sequence
from functools import cached_property
from itertools import islice, permutations
from typing import Any

import numpy as np

from hybrid_lchs.circuits.keyed import CALIBRATIONS, Circuits, Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.ledger import Ledger
from hybrid_lchs.execution.providers.binding import Compiled, Template
from hybrid_lchs.execution.providers.ibm_forecast import is_two_qubit_gate
from hybrid_lchs.execution.providers.provider import internal
from hybrid_lchs.execution.providers.qiskit import filled
from hybrid_lchs.execution.providers.routes import readers_of

_SELF_INVERSE = ("cx", "cz", "ecr")
# Each guess at an older checkpoint's layout costs a transpilation.
_GUESSES = 6


class Transpiler:
    """Transpiles circuits of `qubits` wires with the settings of a `qiskit.remote` device."""

    def __init__(self, device: Any, qubits: int) -> None:
        self._device, self._qubits = device, qubits
        # A fixed seed routes a resumed run as it routed the first.
        self._settings = {"seed_transpiler": 0, **internal(device, "_transpile_args")}
        self._known: dict[str, Any] = {}

    @property
    def has_fixed_layout(self) -> bool:
        """Whether the user has said on which physical qubit each wire starts."""
        return self._settings.get("initial_layout") is not None

    def check(self) -> None:
        """Refuse transpiler settings that change what the circuits compute."""
        if (degree := self._settings.get("approximation_degree")) is not None and degree < 1:
            raise InputError(
                f"device has approximation_degree={degree}, so the transpiler would change the "
                "circuits by more than the interval allows for. Create it without that setting."
            )

    def routed(
        self, templates: Sequence[Template], layout: tuple[int, ...] = ()
    ) -> dict[Key, Compiled]:
        """Transpile each template once, from `layout` if one is given, and return its circuits.

        Gates are folded for zero-noise extrapolation after routing, so that the swaps' noise is
        scaled too.
        """
        compiled: dict[Key, Compiled] = {}
        folds = {key.fold for template in templates for key in template.values}
        for template in templates:
            routed = self._runnable(template, layout, folded=folds != {1})
            kept, readers = _kept_parameters(routed), _readers(routed)
            for fold in sorted({key.fold for key in template.values}):
                number, circuit = len(compiled), folded(routed, fold)
                for key, values in template.values.items():
                    if key.fold == fold:
                        compiled[key] = Compiled(
                            number, circuit, values[kept], len(circuit), readers, layout
                        )
        return compiled

    def routed_together(
        self,
        templates: Sequence[Template],
        circuits: Circuits,
        ledger: Ledger,
        stored: tuple[int, ...],
    ) -> dict[Key, Compiled]:
        """Transpile all templates from one layout, which is the `stored` one if that still works.

        The transpiler would choose qubits from the day's calibration. But readout mitigation and
        extrapolation compare circuits with each other, so these must run on the same qubits.

        Among the layouts that work, we take the one that reads the fewest qubits which the run has
        not read before. A new run takes the transpiler's layout for its largest template.
        """
        from qiskit.transpiler import TranspilerError

        if self.has_fixed_layout or not templates:
            return self.routed(templates)
        read = {qubit for _, _, readers in ledger.ordered_rows() for qubit in readers}
        layouts = [stored] if stored else []
        if read and not stored:
            # An older checkpoint has only the qubits that were read, after swaps moved the wires.
            guess = self._layout_from_readers(circuits, ledger)
            layouts = [(), *islice(permutations(guess), _GUESSES)]
        choices = []
        for layout in layouts:
            try:
                choices.append(self.routed(templates, layout))
            except (TranspilerError, InputError):
                continue  # The back end has taken one of its qubits or gates out of service.
            if readers_of(choices[-1]) <= read:
                break
        if choices:
            return min(choices, key=lambda choice: len(readers_of(choice) - read))
        largest = max(templates, key=lambda each: len(each.gates))
        if (chosen := self._remembered(largest).layout) is None:
            return self.routed(templates)
        return self.routed(templates, tuple(chosen.initial_index_layout(filter_ancillas=True)))

    def calibration(self, qubits: Sequence[int], flip: bool) -> Any:
        """Return the circuit that reads these physical qubits in 0 or, with `flip`, in 1."""
        from qiskit import QuantumCircuit

        circuit = QuantumCircuit(len(qubits), len(qubits))
        if flip:
            circuit.x(circuit.qubits)
        circuit.measure(circuit.qubits[::-1], circuit.clbits)
        return self._transpiled(circuit, initial_layout=list(qubits), optimization_level=0)

    def _runnable(self, template: Template, layout: tuple[int, ...], folded: bool) -> Any:
        """Transpile a template, and hold it to IBM's own validators before anything is sent.

        A fractional `rzz` takes only angles in [0, π/2], and cannot be folded. Where that is in
        the way, the template is transpiled again without it.
        """
        fixed = {"initial_layout": list(layout)} if layout else {}
        routed, values = self._remembered(template, **fixed), np.array([*template.values.values()])
        if "rzz" in routed.count_ops() and (folded or self._objection(routed, values)):
            circuit = _circuit(template, self._qubits)
            routed = self._transpiled(circuit, target=self._target_without_rzz, **fixed)
        return self._vetted(routed, values)

    def _vetted(self, routed: Any, values: Array) -> Any:
        """Return the circuit, or refuse it if the sampler would with these rows of angles."""
        if objection := self._objection(routed, values):
            raise InputError(
                f"{self._device.backend.name} cannot run the transpiled circuits: {objection} "
                "Create the device without compile_backend, basis_gates or coupling_map."
            )
        return routed

    def _objection(self, routed: Any, values: Array) -> str:
        """Return why the sampler would refuse the circuit with these rows of angles, or ""."""
        from qiskit.primitives.containers.sampler_pub import SamplerPub
        from qiskit_ibm_runtime.utils.utils import is_isa_circuit, is_simulator, is_valid_rzz_pub

        if is_simulator(backend := self._device.backend):
            return ""
        values = values[:, _kept_parameters(routed)]
        pub = SamplerPub.coerce((routed, values if values.size else None))
        return str(is_isa_circuit(routed, backend.target) or is_valid_rzz_pub(pub))

    @cached_property
    def _target_without_rzz(self) -> Any:
        """The back end's gates and error rates, without the fractional gate `rzz`."""
        from qiskit.transpiler import Target

        full = self._settings.get("target") or self._device.compile_backend.target
        timing = vars(full.timing_constraints())
        target = Target(
            None, full.num_qubits, full.dt, **timing, qubit_properties=full.qubit_properties
        )
        for name in full.operation_names:
            operation = full.operation_from_name(name)
            if name != "rzz" and not isinstance(operation, type):
                target.add_instruction(operation, dict(full[name]), name=name)
        return target

    def _layout_from_readers(self, circuits: Circuits, ledger: Ledger) -> tuple[int, ...]:
        """Guess the layout of an older run, which recorded only the qubits that it read.

        Each wire goes on a qubit on which it was read, and the other wires go as near to those as
        possible.
        """
        placed: dict[int, int] = {}
        # A calibration lists its qubits in no wire's order, so the other circuits come first.
        for key, _, readers in sorted(
            ledger.ordered_rows(), key=lambda row: row[0] in CALIBRATIONS
        ):
            for wire, qubit in zip(circuits.measured_wires(key), readers, strict=False):
                if wire not in placed and qubit not in placed.values():
                    placed[wire] = qubit
        backend = self._device.compile_backend
        wiring = backend.coupling_map
        for wire in sorted({*range(self._qubits)} - placed.keys()):
            taken = list(placed.values())
            distance = np.zeros(backend.num_qubits)
            if wiring is not None:
                distance = wiring.distance_matrix[taken].sum(axis=0)
            distance[taken] = np.inf
            placed[wire] = int(distance.argmin())
        return tuple(placed[wire] for wire in range(self._qubits))

    def _remembered(self, template: Template, **fixed: Any) -> Any:
        """Transpile a template, or return the copy from last time. The forecast needs it too."""
        # As keys, the parameter index 1 and the angle 1.0 would be equal. Their texts are not.
        if (name := repr((template.gates, template.measured, fixed))) not in self._known:
            self._known[name] = self._transpiled(_circuit(template, self._qubits), **fixed)
        return self._known[name].copy()

    def _transpiled(self, circuit: Any, **fixed: Any) -> Any:
        """Transpile a circuit with the device's settings, of which `fixed` overrides some."""
        from qiskit import transpile

        return trimmed(transpile(circuit, self._device.compile_backend, **self._settings | fixed))


def trimmed(circuit: Any) -> Any:
    """Remove the delays with which a scheduler pads the qubits that the circuit never uses.

    A fake back end would simulate them, and fails on a broken qubit's relaxation times.
    """
    if "delay" in circuit.count_ops():
        used = {
            q for each in circuit.data if each.name not in ("delay", "barrier") for q in each.qubits
        }
        circuit.data = [each for each in circuit.data if not used.isdisjoint(each.qubits)]
    return circuit


def _kept_parameters(routed: Any) -> list[int]:
    """Return the indices of the parameters that the transpiler has kept.

    It drops any parameter on which no outcome depends.
    """
    return [parameter.index for parameter in routed.parameters]


def _circuit(template: Template, qubits: int) -> Any:
    """Return a template as a Qiskit circuit with free parameters."""
    from qiskit import QuantumCircuit
    from qiskit.circuit import ParameterVector

    gates = list(template.gates_with(ParameterVector("p", template.parameters)))
    qubits = max([qubits, *(max(gate.wires) + 1 for gate in gates)])
    return filled(QuantumCircuit(qubits, len(template.measured)), gates, template.measured)


def _readers(circuit: Any) -> tuple[int, ...]:
    """Return the physical qubit from which each bit of an outcome is read, leftmost bit first."""
    measured = {
        circuit.find_bit(each.clbits[0]).index: circuit.find_bit(each.qubits[0]).index
        for each in circuit.data
        if each.name == "measure"
    }
    return tuple(measured[bit] for bit in sorted(measured, reverse=True))


def folded(circuit: Any, fold: int) -> Any:
    """Return the circuit with each two-qubit gate repeated `fold` times."""
    if fold == 1:
        return circuit
    repeated = circuit.copy_empty_like()
    for instruction in circuit.data:
        entangles = is_two_qubit_gate(instruction)
        if entangles and instruction.name not in _SELF_INVERSE:
            raise InputError(
                f"zne cannot repeat the back end's {instruction.name} gate. Use a back end whose "
                "two-qubit gate is CX, CZ or ECR."
            )
        for _ in range(fold if entangles else 1):
            repeated.append(instruction)
    return repeated


def pairs_of(circuit: Any) -> list[list[int]]:
    """Return the physical qubits of each two-qubit gate."""
    gates = filter(is_two_qubit_gate, circuit.data)
    return [[circuit.find_bit(qubit).index for qubit in each.qubits] for each in gates]


def dead_links(backend: Any) -> set[frozenset[int]]:
    """Return the links that the chip was built with, but that the back end no longer offers."""
    built = backend.configuration().coupling_map if hasattr(backend, "configuration") else None
    return {*map(frozenset, built or ())} - {*map(frozenset, backend.coupling_map or ())}
