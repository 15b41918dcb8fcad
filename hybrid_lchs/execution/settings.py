"""How to run: the user's settings, checked, and the back end that they call for."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeAlias

import pennylane as qml

from hybrid_lchs.circuits.keyed import Circuits
from hybrid_lchs.common.errors import InputError, one_of
from hybrid_lchs.common.limits import Limits, refusing_lack_of_memory, require_room
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.direct import DirectBackend
from hybrid_lchs.execution.generators import seed_from
from hybrid_lchs.execution.providers.provider import Needs
from hybrid_lchs.execution.providers.service import Service
from hybrid_lchs.execution.queued import QueuedBackend
from hybrid_lchs.execution.statevector import StatevectorBackend
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.experiment.experiment import Demands, Experiment
from hybrid_lchs.sampling.sampler import checked_seed, fresh_seed

Backend: TypeAlias = DirectBackend | StatevectorBackend | QueuedBackend


@dataclass(frozen=True)
class Settings:
    """How to run. Each public function shows these options from here, with their meanings.

    Attributes:
        device: a PennyLane device, its name, or a function that makes one. None is
            "lightning.qubit", or "default.mixed" with `noise`.
        seed: fixes the shots of a simulator that is given by name or by a function.
        checkpoint: the path of a file that records each batch. The same call resumes from it, and
            `load` reads a finished one.
        executor: a `concurrent.futures` executor to run the batches.
        progress: whether to show a bar. None shows one for long runs on a terminal or a notebook.
        method: "hadamard" runs every circuit. "statevector" evolves each state once on a
            simulator, and draws the same outcomes from those states.
        noise: a `qml.NoiseModel` to apply to the circuits.
        resume: a partial tally, of which only the missing circuits run, or one at a larger
            precision, to which only the missing shots are added. Several runs of one plan in a
            list count as their sum.
    """

    device: Any = None
    seed: int | None = None
    checkpoint: Any = None
    executor: Executor | None = None
    progress: bool | None = None
    method: str = "hadamard"
    noise: qml.NoiseModel | None = None
    resume: Tally | Sequence[Tally] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", checked_seed(self.seed))
        one_of("method", self.method, ("hadamard", "statevector"))
        if not isinstance(self.progress, bool | None):
            raise InputError(f"progress is {self.progress!r}; give True, False or None.")
        if not isinstance(self.noise, qml.NoiseModel | None):
            raise InputError(f"noise is {self.noise!r}; give a qml.NoiseModel or None.")
        if self.noise is not None and self.method == "statevector":
            raise InputError("noise acts on Hadamard-test circuits; use method='hadamard' with it.")
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise InputError(
                f"executor is {self.executor!r}; give a concurrent.futures executor, such as "
                "Dask's client.get_executor()."
            )
        if self.executor is not None and isinstance(self.device, qml.devices.Device):
            raise InputError(
                "With an executor each worker makes its own device. Give the device's name, or a "
                "function of no arguments that makes it."
            )
        if self.resume is not None and self.checkpoint is not None:
            raise InputError("resume and checkpoint both hold earlier results; give only one.")
        if self.device is None:
            default = "lightning.qubit" if self.noise is None else "default.mixed"
            object.__setattr__(self, "device", default)

    def shot_seed(self, backend: Backend) -> int:
        """Return the seed from which this call's batches take theirs."""
        if isinstance(self.device, qml.devices.Device) and not isinstance(backend, QueuedBackend):
            return seed_from(self.device, self.seed)
        return fresh_seed() if self.seed is None else self.seed

    def backend_for(self, experiments: Sequence[Experiment]) -> Backend:
        """Return the back end for `experiments`, after checking that it can run them."""
        for experiment in experiments:
            experiment.require_buildable()
        widest = max(experiments, key=lambda experiment: experiment.circuits.qubits)
        backend = self.backend(
            widest.circuits, widest.is_exact, widest.demands, widest.purpose.limits
        )
        backend.check(experiments)
        return backend

    def backend(self, circuits: Circuits, exact: bool, demands: Demands, limits: Limits) -> Backend:
        """Open and check the device, and return the back end that suits it and `method`."""
        by_states, by_name = self.method == "statevector", isinstance(self.device, str)
        qubits = circuits.system_wires if by_states else circuits.qubits
        if by_states and demands.midway:
            raise InputError(
                "method='statevector' cannot follow the resets of hl.Dilation. Leave method out: "
                "the default device draws their shots from the exact distribution already."
            )
        needs = Needs(qubits, exact, by_name, self.noise, *demands)
        devices = DeviceSource(self.device, needs, limits)
        if self.executor is None:
            # Half of a simulator's bytes are its state, which it cannot do without.
            require_room(devices.local_bytes / 2, qubits)
        with refusing_lack_of_memory(qubits):
            provider = devices.open(0)
        provider.check()
        if by_states:
            return StatevectorBackend(devices, provider)
        if isinstance(provider, Service):
            return QueuedBackend(provider)
        return DirectBackend(devices, provider)
