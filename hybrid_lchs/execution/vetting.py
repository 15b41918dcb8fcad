"""Catches device set-ups that would void the error bar, and tells which devices are ideal."""

from typing import Any

import numpy as np

from hybrid_lchs.errors import InputError
from hybrid_lchs.execution.devices import (
    SIMULATORS,
    Device,
    DeviceSource,
    is_ibm,
    is_transformed,
    short_name,
)

_SIMULATOR_NAMES = ("lightning.gpu", "lightning.kokkos", "reference.qubit")


def check(device: Device, needs: DeviceSource) -> None:
    """Refuse a device that cannot run the circuits, or whose results would mislead."""
    if device.wires is not None and len(device.wires) < needs.qubits:
        raise InputError(
            f"device has {len(device.wires)} wires, but the circuits need {needs.qubits}, "
            f"counting the ancilla. Create it with wires={needs.qubits}."
        )
    if "qutrit" in device.name or device.name == "null.qubit":
        raise InputError(f"device {device.name} does not simulate qubits. Use lightning.qubit.")
    if getattr(device, "_mcmc", False):
        raise InputError(
            "device samples by a Markov chain, whose correlated shots void the error bar. "
            "Create it with mcmc=False."
        )
    if short_name(device).startswith("qiskit.") and not isinstance(needs.given, str):
        _check_qiskit(device, needs)


def _check_qiskit(device: Any, needs: DeviceSource) -> None:
    if _has_setting("seed_simulator", _qiskit_settings(device)):
        raise InputError(
            "device has a fixed seed_simulator, so every job would replay one random stream, "
            "which voids the error bar. Remove it, or use device='qiskit.aer' with seed=."
        )
    if not is_ibm(device) and getattr(device.backend, "coupling_map", None) is not None:
        raise InputError(
            "device has a back end with limited wiring, and qiskit.aer does not route circuits. "
            "Use qml.device('qiskit.remote', wires=..., backend=...) with that back end."
        )
    gives_states = getattr(device, "_is_state_backend", False)
    if needs.exact and not gives_states:
        raise InputError(
            "shots=None needs exact values, but this Qiskit device only samples. Give shots, "
            "or use method='statevector' in qml.device('qiskit.aer', ...)."
        )
    if gives_states and _has_setting("noise_model", _qiskit_settings(device)):
        raise InputError(
            "device has a noise model and method='statevector', so all shots of a circuit "
            "would share one noise trajectory. Create it with the default method."
        )
    if needs.folded and not is_ibm(device) and device.transpile_args.get("optimization_level") != 0:
        raise InputError(
            "zne repeats CNOTs, and Qiskit's transpiler would cancel them. Create the device "
            "with optimization_level=0."
        )


def is_ideal(device: Any, exact: bool) -> bool:
    """Whether the device is known to add no noise. Single precision is noise to exact values."""
    name, inner = short_name(device), getattr(device, "target_device", device)
    cirq_simulator = getattr(inner, "_simulator", None)
    precision = getattr(device, "c_dtype", getattr(cirq_simulator, "_dtype", complex))
    if is_transformed(device) or (exact and precision == np.complex64):
        return False
    if name == "qiskit.aer":
        return not _has_setting("noise_model", _qiskit_settings(device))
    if name == "braket.local.qubit":
        return device._noise_model is None
    if name == "cirq.simulator":
        import cirq

        return getattr(cirq_simulator, "noise", None) == cirq.NO_NOISE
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
