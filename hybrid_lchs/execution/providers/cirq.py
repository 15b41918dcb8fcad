"""Cirq's simulators."""

from typing import Any

import numpy as np

from hybrid_lchs.execution.providers.provider import Provider, short_name, state_bytes

# Cirq seeds NumPy's older generator, which takes 32 bits.
_SEEDS = 2**32


class Cirq(Provider):
    names = ("cirq.simulator",)

    @classmethod
    def serves(cls, device: Any) -> bool:
        return short_name(device).startswith("cirq.")

    @classmethod
    def settings(cls, name: str, seed: int, exact: bool) -> dict[str, Any]:
        import cirq

        return {"simulator": cirq.Simulator(seed=seed % _SEEDS, dtype=np.complex128)}

    @classmethod
    def local_bytes(cls, name: str, qubits: int) -> float:
        return state_bytes(qubits)

    def reseed(self) -> None:
        super().reseed()
        if hasattr(self._simulator, "_prng"):
            self._simulator._prng = np.random.RandomState(self._seed % _SEEDS)

    @property
    def _simulator(self) -> Any:
        return getattr(getattr(self.device, "target_device", self.device), "_simulator", None)

    def _precision(self) -> Any:
        return getattr(self._simulator, "_dtype", complex)

    def _is_noiseless(self) -> bool:
        import cirq

        return self.label in self.names and getattr(self._simulator, "noise", None) == cirq.NO_NOISE
