"""Opening PennyLane devices, and telling their kinds apart."""

from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
from pennylane_lightning.lightning_qubit import LightningQubit

from hybrid_lchs.errors import InputError

Device: TypeAlias = qml.devices.Device

STATE_SIMULATORS = (LightningQubit, qml.devices.DefaultQubit)
SIMULATORS = (*STATE_SIMULATORS, qml.devices.DefaultMixed)
_SEEDED_BY_ARGUMENT = ("lightning.qubit", "default.qubit", "default.mixed")


class DeviceSource:
    """Makes the device for each batch, from a name, a function or the user's own instance."""

    def __init__(self, given: Any, qubits: int, exact: bool, folded: bool) -> None:
        is_function = callable(given) and not isinstance(given, qml.QNode)
        if not (isinstance(given, str | qml.devices.Device) or is_function):
            raise InputError(
                f"device is {given!r}; give a PennyLane device, its name, or a function of no "
                "arguments that makes one."
            )
        self.given, self.qubits, self.exact, self.folded = given, qubits, exact, folded

    def open(self, seed: int) -> Device:
        if isinstance(self.given, str):
            return self._named(self.given, seed)
        return self.given if isinstance(self.given, qml.devices.Device) else self._made(seed)

    def _named(self, name: str, seed: int) -> Device:
        settings: dict[str, Any] = {}
        try:
            if name in _SEEDED_BY_ARGUMENT:
                settings = {"seed": seed}
            elif name == "qiskit.aer":
                # Each batch is one job, so no two jobs share a random stream.
                settings = {"seed_simulator": seed % 2**31, "optimization_level": 0}
                settings["method"] = "statevector" if self.exact else "automatic"
            elif name == "cirq.simulator":
                import cirq

                settings = {"simulator": cirq.Simulator(seed=seed % 2**32, dtype=np.complex128)}
            return qml.device(name, wires=self.qubits, **settings)
        except (qml.exceptions.DeviceError, ImportError, TypeError) as error:
            raise InputError(
                f"device {name!r} could not be opened: {error} Check the name, install its plugin "
                "(pip install 'hybrid_lchs[plugins]'), or pass qml.device(...) with its settings."
            ) from error

    def _made(self, seed: int) -> Device:
        device = self.given()
        if not isinstance(device, qml.devices.Device):
            raise InputError(f"device returned {device!r}; it must return a PennyLane device.")
        # A function with a fixed seed would make every batch replay one random stream.
        if hasattr(device, "_rng"):
            device._rng = np.random.default_rng(seed)
        if getattr(device, "_prng_key", None) is not None:
            raise InputError("device has a JAX key, which every batch would replay. Drop its seed.")
        cirq_simulator: Any = getattr(device, "_simulator", None)
        if hasattr(cirq_simulator, "_prng"):
            cirq_simulator._prng = np.random.RandomState(seed % 2**32)
        return device


def short_name(device: Any) -> str:
    return "qiskit.remote" if is_ibm(device) else str(getattr(device, "short_name", device.name))


def label(device: Any) -> str:
    """The device's name in results, with its back end where it has a choice."""
    return f"qiskit.remote ({device.backend.name})" if is_ibm(device) else short_name(device)


def labels(device: Device, qubits: int) -> Sequence[Hashable]:
    """The device's wires that stand for 0, 1, … in the circuits."""
    return range(qubits) if device.wires is None else device.wires.labels[:qubits]


def is_ibm(device: Any) -> bool:
    return any(kind.__name__ == "QiskitDevice" for kind in type(device).__mro__)


def is_transformed(device: Any) -> bool:
    """Whether a transform, such as `qml.add_noise`, was applied to the device."""
    return type(device).__name__ == "TransformedDevice"
