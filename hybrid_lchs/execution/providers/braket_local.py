"""Amazon Braket's local simulator."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from hybrid_lchs.circuits.keyed import Circuits
from hybrid_lchs.execution.providers.provider import Needs, Provider, Readout, internal, state_bytes
from hybrid_lchs.execution.readout import sampled
from hybrid_lchs.experiment.weights import Runs


class BraketLocal(Provider):
    """The adapter for Braket's local simulators.

    They take no seed, so for one opened by name the shots are drawn here from exact probabilities.
    """

    names = ("braket.local.qubit",)

    @classmethod
    def local_bytes(cls, name: str, needs: Needs) -> float:
        return state_bytes(needs.qubits)

    def pieces(self, circuits: Circuits, shots: int) -> list[int]:
        return [shots] if self.needs.by_name else super().pieces(circuits, shots)

    def readouts(self, circuits: Circuits, runs: Runs) -> Iterable[Readout]:
        if not self.needs.by_name:
            return super().readouts(circuits, runs)
        exact = super().readouts(circuits, [(key, 0) for key, _ in runs])
        rng = np.random.default_rng(self._seed)
        return (
            Readout(sampled(probabilities.amounts, shots, rng), bound)
            for (probabilities, bound), (_, shots) in zip(exact, runs, strict=True)
        )

    def _own_noise(self) -> Any:
        return noise_of(self.device)

    def _is_noiseless(self) -> bool:
        return not self._own_noise()


def noise_of(device: Any) -> str:
    """Describe the noise model of one of the plugin's devices, or return "" if it has none."""
    model = internal(device, "_noise_model")
    return "" if model is None else str(model)
