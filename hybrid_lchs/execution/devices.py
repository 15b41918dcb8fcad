"""Opens the user's device, and wraps it in the `Provider` for its kind."""

from typing import Any

import pennylane as qml

from hybrid_lchs.circuits.gates import RESET
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.execution.providers.braket import BraketAws
from hybrid_lchs.execution.providers.braket_local import BraketLocal
from hybrid_lchs.execution.providers.cirq import Cirq
from hybrid_lchs.execution.providers.ensembles import Ensembles
from hybrid_lchs.execution.providers.ibm import Ibm
from hybrid_lchs.execution.providers.ionq import IonQ
from hybrid_lchs.execution.providers.provider import Needs, Provider
from hybrid_lchs.execution.providers.qiskit import Qiskit
from hybrid_lchs.execution.providers.simulators import DefaultMixed, DefaultQubit, Lightning
from hybrid_lchs.execution.providers.tensor import Tensor

# A device gets the first adapter in this list that serves it.
_PROVIDERS: tuple[type[Provider], ...] = (
    *(Lightning, DefaultQubit, DefaultMixed, Tensor),
    *(Ibm, Qiskit, BraketAws, BraketLocal, IonQ, Cirq),
)
# These come first where circuits reset or measure before their end.
_STAND_INS: tuple[type[Provider], ...] = (Ensembles,)
# The package to install for a device, by its name or else by the part before the dot.
_PACKAGES = {
    "lightning.gpu": "'pennylane-lightning[gpu]'",
    "lightning.kokkos": "'pennylane-lightning[kokkos]'",
    "lightning.tensor": "'pennylane-lightning[tensor]'",
    "default.tensor": "quimb",
    "default.clifford": "stim",
    "braket": "amazon-braket-pennylane-plugin",
    "cirq": "pennylane-cirq",
    "ionq": "pennylane-ionq",
    "qiskit": "pennylane-qiskit",
}


class DeviceSource:
    """Makes the device for each batch, from a name, a function or the user's own instance."""

    def __init__(self, given: Any, needs: Needs, limits: Limits) -> None:
        is_function = callable(given) and not isinstance(given, qml.QNode)
        if not (isinstance(given, str | qml.devices.Device) or is_function):
            raise InputError(
                f"device is {given!r}; give a PennyLane device, its name, or a function of no "
                "arguments that makes one."
            )
        self._given, self.needs = given, needs
        self._providers = (*_STAND_INS, *_PROVIDERS) if needs.midway else _PROVIDERS
        name = given if isinstance(given, str) else getattr(given, "name", "")
        self.local_bytes = self._provider_named(name).local_bytes(name, needs)
        cause = f"{name} simulates {needs.qubits} qubits" + " with resets" * (needs.midway == RESET)
        limits.require_bytes(self.local_bytes, cause, ["use fewer qubits"])

    def open(self, seed: int) -> Provider:
        """Return the device in its adapter, which draws any shots from `seed`."""
        device = self._given
        if isinstance(device, str):
            device = self._named(device, seed)
        elif not isinstance(device, qml.devices.Device):
            device = device()
        if not isinstance(device, qml.devices.Device):
            raise InputError(f"device returned {device!r}; it must return a PennyLane device.")
        kind = next((each for each in self._providers if each.serves(device)), Provider)
        return kind(device, self.needs, seed)

    def _provider_named(self, name: str) -> type[Provider]:
        return next((each for each in self._providers if name in each.names), Provider)

    def _named(self, name: str, seed: int) -> Any:
        try:
            settings = self._provider_named(name).settings(name, seed, self.needs.exact)
        except ImportError as error:
            raise _not_opened(name, error) from error
        try:
            return qml.device(name, wires=self.needs.qubits, **settings)
        except (qml.exceptions.DeviceError, ImportError, TypeError, PermissionError) as error:
            # A plugin raises the last two if it needs more settings, or credentials.
            raise _not_opened(name, error) from error


def _not_opened(name: str, error: Exception) -> InputError:
    package = _PACKAGES.get(name) or _PACKAGES.get(name.partition(".")[0])
    remedy = "Pass qml.device(...) with its settings."
    if not isinstance(error, TypeError | PermissionError):
        source = f"pip install {package}" if package else "install the plugin that has it"
        remedy = f"Check the name, or {source}."
    return InputError(f"device {name!r} could not be opened: {error} {remedy}")
