"""Qiskit's local devices, and the set-ups of theirs that would void the error bar."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, ClassVar

from hybrid_lchs.circuits.gates import MEASURE, RESET, Gate
from hybrid_lchs.circuits.keyed import Circuits
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.providers.provider import Provider, Readout, short_name
from hybrid_lchs.execution.readout import histogram
from hybrid_lchs.experiment.weights import Runs

# Aer follows each shot through its resets, unless it holds a density matrix. This one takes 270 MB.
_MOST_DENSITY_QUBITS = 12


class Qiskit(Provider):
    """The adapter for `qiskit.aer` and `qiskit.basicsim`, and the checks that `Ibm` inherits."""

    names: ClassVar[tuple[str, ...]] = ("qiskit.aer", "qiskit.basicsim")
    acts_midway = True

    @classmethod
    def serves(cls, device: Any) -> bool:
        return short_name(device).startswith("qiskit.")

    @classmethod
    def settings(cls, name: str, seed: int, exact: bool) -> dict[str, Any]:
        # Each batch is one job, so no two jobs share a random stream.
        settings: dict[str, Any] = {"seed_simulator": seed % 2**31, "optimization_level": 0}
        if name == "qiskit.aer":
            settings["method"] = "statevector" if exact else "automatic"
        return settings

    @property
    def is_free(self) -> bool:
        return self.label in Qiskit.names

    def check(self) -> None:
        super().check()
        self._check_sampling()
        self._check_compiling()

    def readouts(self, circuits: Circuits, runs: Runs) -> Iterable[Readout]:
        return (
            self._with_resets(circuits, runs)
            if self.needs.midway
            else super().readouts(circuits, runs)
        )

    def _with_resets(self, circuits: Circuits, runs: Runs) -> Iterator[Readout]:
        """Run a batch as Qiskit circuits, since the plugin would take a new wire for each reset."""
        from qiskit import QuantumCircuit, transpile

        device, programs = self.device, []
        for key, _ in runs:
            wires, gates = circuits.measured_wires(key), circuits.block(key).flat(key.fold)
            programs.append(filled(QuantumCircuit(self.needs.qubits, len(wires)), gates, wires))
        programs = transpile(programs, device.backend, **device.transpile_args)
        # All the circuits of a batch have the same shots.
        options = {**device.run_args, "shots": runs[0][1], "memory": False}
        is_small = self.needs.midway == RESET and self.needs.qubits <= _MOST_DENSITY_QUBITS
        if is_small and getattr(device.backend.options, "method", None) == "automatic":
            options["method"] = "density_matrix"
        result = device.backend.run(programs, **options).result()
        for number, (key, shots) in enumerate(runs):
            width = len(circuits.measured_wires(key))
            yield Readout(histogram(dict(result.get_counts(number)), width, shots))

    def _check_sampling(self) -> None:
        """Refuse settings under which the shots would not be independent, or not exact if asked."""
        if self.needs.exact and self.needs.midway:
            raise InputError(
                "shots=None needs exact values, but Qiskit only samples resets. Give shots, or use "
                "the default device."
            )
        if self._has_setting("seed_simulator") and not self.needs.by_name:
            raise InputError(
                "device has a fixed seed_simulator, so every job would replay one random stream, "
                "which voids the error bar. Remove it, or use device='qiskit.aer' with seed=."
            )
        gives_states = getattr(self.device, "_is_state_backend", False)
        if self.needs.exact and not gives_states:
            raise InputError(
                "shots=None needs exact values, but this Qiskit device only samples. Give shots, "
                "or use method='statevector' in qml.device('qiskit.aer', ...)."
            )
        if gives_states and self._has_setting("noise_model"):
            raise InputError(
                "device has a noise model and method='statevector', so all shots of a circuit "
                "would share one noise trajectory. Create it with the default method."
            )

    def _check_compiling(self) -> None:
        """Refuse settings under which the transpiler would fail, or cancel gates that we need."""
        if getattr(self.device.backend, "coupling_map", None) is not None:
            raise InputError(
                "device has a back end with limited wiring, and qiskit.aer does not route "
                "circuits. Use qml.device('qiskit.remote', wires=..., backend=...) with it."
            )
        if self.needs.repeater and self.device.transpile_args.get("optimization_level") != 0:
            raise InputError(
                f"{self.needs.repeater} repeats CNOTs, and Qiskit's transpiler would cancel them. "
                "Create the device with optimization_level=0."
            )

    def _own_noise(self) -> Any:
        options = dict(self.device.backend.options.items())
        models = _found("noise_model", [options, *self._arguments])
        return sorted({_described(model) for model in models})

    def _is_noiseless(self) -> bool:
        return self.label == "qiskit.aer" and not self._has_setting("noise_model")

    def _has_setting(self, name: str) -> bool:
        """Return whether the device, its back end or that back end's simulator sets `name`."""
        backend = self.device.backend
        holders = [each for each in (backend, getattr(backend, "sim", None)) if each is not None]
        options = [dict(each.options.items()) for each in holders]
        return any(True for _ in _found(name, self._arguments + options))

    @property
    def _arguments(self) -> list[Any]:
        """The options with which the device was created, from wherever the plugin keeps them."""
        return [getattr(self.device, name, None) for name in ("run_args", "_kwargs")]


def filled(circuit: Any, gates: Iterable[Gate], measured: Sequence[int]) -> Any:
    """Add the gates and the measurements to an empty Qiskit circuit, and return it.

    Any readings among the gates stand for the last of the `measured` wires.
    """
    gates = list(gates)
    finals = len(measured) - sum(gate.name == MEASURE for gate in gates)
    # Qiskit prints its last classical bit first.
    bits = circuit.clbits[::-1]
    for_readings = iter(bits[finals:])
    for gate in gates:
        if gate.name == "CNOT":
            circuit.cx(*gate.wires)
        elif gate.name == RESET:
            circuit.reset(*gate.wires)
        elif gate.name == MEASURE:
            circuit.measure(*gate.wires, next(for_readings))
        else:
            getattr(circuit, gate.name.lower())(gate.angle, *gate.wires)
    circuit.measure(measured[:finals][::-1], bits[:finals][::-1])
    return circuit


def _found(name: str, settings: Any) -> Iterator[Any]:
    """Yield every value of the setting `name` within nested dictionaries, lists and objects."""
    if isinstance(settings, dict):
        if settings.get(name) is not None:
            yield settings[name]
        yield from _found(name, list(settings.values()))
    elif isinstance(settings, list):
        for each in settings:
            yield from _found(name, each)
    elif getattr(settings, name, None) or isinstance(getattr(settings, name, None), int):
        yield getattr(settings, name)


def _described(model: Any) -> str:
    """Return an Aer noise model's errors, without the random id that each gets."""
    errors = (model if isinstance(model, dict) else model.to_dict(serializable=True))["errors"]
    return repr(sorted(re.sub(r"'id': '\w+'", "", repr(error)) for error in errors))
