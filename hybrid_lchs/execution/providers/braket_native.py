"""Circuits in the native gates of one of Braket's processors, on its physical qubits.

They go in a *verbatim box*, which Braket's compiler leaves alone.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from hybrid_lchs.circuits.gates import Block, Gate
from hybrid_lchs.circuits.keyed import CALIBRATIONS, Circuits, Key
from hybrid_lchs.circuits.native import NativeGate, NativeSet
from hybrid_lchs.circuits.twirling import flips
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.ledger import Ledger, Order
from hybrid_lchs.execution.providers.binding import Compiled
from hybrid_lchs.execution.providers.braket_chip import Chip
from hybrid_lchs.execution.providers.routes import Route, with_calibrations
from hybrid_lchs.execution.providers.routing import on_qubits
from hybrid_lchs.experiment.weights import Runs


def obstacle(properties: Any, action: Any, chip: Chip) -> str | None:
    """Return why we cannot compile for a processor ourselves, or None if we can."""
    if "verbatim" not in (action.supportedPragmas or ()):
        return "it takes no verbatim box"
    if NativeSet.among(native := properties.paradigm.nativeGateSet) is None:
        return f"hybrid_lchs cannot write circuits in its native gates, {', '.join(native)}"
    if not (chip.is_full or chip.links):
        return "it lists no links between its qubits"
    if not (chip.is_full or find_spec("qiskit")):
        return "routing needs Qiskit, which pip install qiskit adds"
    return None


def named_part(chip: Chip, labels: Sequence[Hashable], wires: int, device: str) -> Chip:
    """Return the part of the chip that a device's wire `labels` name, where rewiring is off.

    The labels 0, 1, … may be a mere count. If they do not fit the chip, they leave the choice free.
    """
    qubits = [int(label) for label in labels if isinstance(label, int | np.integer)]
    part = chip.within(qubits)
    if len(part.qubits) == len(labels) and len(part.joined.qubits) >= wires:
        return part
    if not qubits or qubits == [*range(len(labels))]:
        return chip
    fault = f"no {wires} of them are joined by links in service"
    if lacking := [label for label in labels if label not in part.qubits]:
        fault = f"{device} has no qubit {lacking[0]!r} in service"
    raise InputError(
        f"device has rewiring off, so its wires {list(labels)} name physical qubits, but {fault}. "
        "Name others, or give only their number as wires=, and the best are chosen."
    )


class NativeCompiler:
    """Compiles circuits for the `chip` of the processor `device`, into the gates of `native`."""

    def __init__(self, device: str, chip: Chip, native: NativeSet) -> None:
        self._device, self._chip, self._native = device, chip, native

    def compiled(
        self, circuits: Circuits, runs: Runs, ledger: Ledger, route: Route
    ) -> dict[Key, Compiled]:
        """Return the circuits from the layout of the `route` so far, or else from the best one."""
        keys = [key for key, _ in runs if key not in CALIBRATIONS]
        layout = route.layout
        if not (layout and self._chip.offers(layout)):
            if route.is_binding:
                raise route.gone()
            layout = self._best_layout(circuits, keys)
        compiled: dict[Key, Compiled] = {}
        routing = partial(self._chip.route, layout, wires=circuits.qubits)
        for key, gates, readers in on_qubits(circuits, keys, routing):
            program = self._program(Block(gates).flat(key.fold), readers)
            compiled[key] = Compiled(
                len(compiled), program, np.zeros(0), len(program), readers, layout
            )
        return with_calibrations(route.kept_by(compiled, pairs_of), runs, ledger, self._calibration)

    def as_ordered(self, order: Order, rows: Sequence[Compiled]) -> list[Compiled]:
        """Return an order's rows, compiled afresh, or refuse them if they now read other qubits."""
        result = []
        for key, readers, row in zip(order.rows, order.readers, rows, strict=True):
            if key in CALIBRATIONS:
                row = row._replace(program=self._calibration(readers, bool(key.right)))
            elif (row.layout, row.readers) != (order.layout, readers):
                raise Route(self._device, None, [order]).gone()
            result.append(row)
        return result

    def _best_layout(self, circuits: Circuits, keys: Sequence[Key]) -> tuple[int, ...]:
        if (room := len(self._chip.joined.qubits)) < circuits.qubits:
            raise InputError(
                f"{self._device} cannot hold circuits of {circuits.qubits} connected qubits, "
                f"counting the ancilla: only {room} of its qubits are joined by links in service. "
                "Use another device, or fewer qubits."
            )
        longest = circuits.bare(max((key.term for key in keys), key=circuits.cnots))
        return self._chip.best_layout(longest, circuits.qubits)

    def _calibration(self, qubits: Sequence[int], flip: bool) -> list[NativeGate]:
        return self._program(flips(qubits, [flip] * len(qubits)), qubits)

    def _program(self, gates: Iterable[Gate], read: Sequence[int]) -> list[NativeGate]:
        return [*map(self._chip.oriented, self._native.translated(gates, read))]


def pairs_of(program: Iterable[NativeGate]) -> list[tuple[int, ...]]:
    """Return the qubits of each two-qubit gate."""
    return [gate.wires for gate in program if len(gate.wires) == 2]


def boxed(program: Iterable[NativeGate]) -> Any:
    """Return the gates as a Braket circuit, in a verbatim box."""
    from braket.circuits import Circuit, Instruction
    from braket.circuits.translations import BRAKET_GATES

    gates = (Instruction(BRAKET_GATES[name](*angles), wires) for name, wires, angles in program)
    circuit = Circuit().add_verbatim_box(Circuit(gates))
    # Left to itself, the SDK would order the bits by each qubit's first gate.
    return circuit.measure(sorted(circuit.qubits))
