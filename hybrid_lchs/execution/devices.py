"""Opening PennyLane devices, and catching set-ups that would void the error bar."""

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
_SIMULATOR_NAMES = ("lightning.gpu", "lightning.kokkos", "reference.qubit")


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
        if hasattr(simulator := getattr(device, "_simulator", None), "_prng"):
            simulator._prng = np.random.RandomState(seed % 2**32)  # type: ignore[union-attr]
        return device

    def check(self, device: Device) -> None:
        """Refuse a device that cannot run the circuits, or whose results would mislead."""
        if device.wires is not None and len(device.wires) < self.qubits:
            raise InputError(
                f"device has {len(device.wires)} wires, but the circuits need {self.qubits}, "
                f"counting the ancilla. Create it with wires={self.qubits}."
            )
        if getattr(device, "_mcmc", False):
            raise InputError(
                "device samples by a Markov chain, whose correlated shots void the error bar. "
                "Create it with mcmc=False."
            )
        if short_name(device).startswith("qiskit.") and not isinstance(self.given, str):
            self._check_qiskit(device)

    def _check_qiskit(self, device: Any) -> None:
        if _has_setting("seed_simulator", _qiskit_settings(device)):
            raise InputError(
                "device has a fixed seed_simulator, so every job would replay one random stream, "
                "which voids the error bar. Remove it, or use device='qiskit.aer' with seed=."
            )
        gives_states = getattr(device, "_is_state_backend", False)
        if self.exact and not gives_states:
            raise InputError(
                "shots=None needs exact values, but this Qiskit device only samples. Give shots, "
                "or use method='statevector' in qml.device('qiskit.aer', ...)."
            )
        if gives_states and _has_setting("noise_model", _qiskit_settings(device)):
            raise InputError(
                "device has a noise model and method='statevector', so all shots of a circuit "
                "would share one noise trajectory. Create it with the default method."
            )
        if (
            self.folded
            and not is_ibm(device)
            and device.transpile_args.get("optimization_level") != 0
        ):
            raise InputError(
                "zne repeats CNOTs, and Qiskit's transpiler would cancel them. Create the device "
                "with optimization_level=0."
            )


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


def is_ideal(device: Any, exact: bool) -> bool:
    """Whether the device is known to add no noise. Single precision is noise to exact values."""
    name, inner = short_name(device), getattr(device, "target_device", device)
    precision = getattr(
        device, "c_dtype", getattr(getattr(inner, "_simulator", None), "_dtype", complex)
    )
    if is_transformed(device) or (exact and precision == np.complex64):
        return False
    if name == "qiskit.aer":
        return not _has_setting("noise_model", _qiskit_settings(device))
    if name == "braket.local.qubit":
        return device._noise_model is None
    if name == "cirq.simulator":
        import cirq

        return getattr(inner._simulator, "noise", None) == cirq.NO_NOISE
    if name in _SIMULATOR_NAMES:
        return type(device).__module__.startswith("pennylane")
    return type(device) in SIMULATORS and not getattr(device, "readout_err", None)


def _qiskit_settings(device: Any) -> list[Any]:
    backend = device.backend
    simulator = getattr(backend, "sim", None)
    return [
        getattr(device, "run_args", None),
        getattr(device, "_kwargs", None),
        *(dict(each.options.items()) for each in (backend, simulator) if each is not None),
    ]


def _has_setting(name: str, settings: Any) -> bool:
    if isinstance(settings, dict):
        return settings.get(name) is not None or _has_setting(name, list(settings.values()))
    if isinstance(settings, list):
        return any(_has_setting(name, each) for each in settings)
    return isinstance(getattr(settings, name, None), int)
