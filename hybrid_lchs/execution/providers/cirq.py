"""Cirq's simulators."""

from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from hybrid_lchs.execution.generators import OLD_SEEDS
from hybrid_lchs.execution.providers.provider import Needs, Provider, short_name, state_bytes

_MIXED = "cirq.mixedsimulator"


class Cirq(Provider):
    """The adapter for the devices of PennyLane's Cirq plugin."""

    names = ("cirq.simulator", _MIXED)

    @classmethod
    def serves(cls, device: Any) -> bool:
        return short_name(device).startswith("cirq.")

    @classmethod
    def settings(cls, name: str, seed: int, exact: bool) -> dict[str, Any]:
        import cirq

        if name == _MIXED:
            return {}
        return {"simulator": cirq.Simulator(seed=seed % OLD_SEEDS, dtype=np.complex128)}

    @classmethod
    def local_bytes(cls, name: str, needs: Needs) -> float:
        if name not in cls.names:
            return 0.0
        # A density matrix is as large as a state of twice the qubits.
        return state_bytes(needs.qubits * (2 if name == _MIXED else 1))

    def seeded(self) -> AbstractContextManager[None]:
        # The mixed simulator takes no seed, and threads would share NumPy's global generator.
        if self.needs.by_name and self.label == _MIXED:
            self._simulator._prng = np.random.RandomState()
        return super().seeded()

    @property
    def _simulator(self) -> Any:
        """Cirq's own simulator object within the device, or None."""
        return getattr(getattr(self.device, "target_device", self.device), "_simulator", None)

    def _own_noise(self) -> Any:
        import cirq

        model = getattr(self._simulator, "noise", cirq.NO_NOISE)
        if model == cirq.NO_NOISE:
            return None
        # A model's own repr may be its address, so it is told by what it does.
        a, b = qubits = cirq.LineQubit.range(2)
        probe = [
            cirq.rx(1)(a),
            cirq.ry(1)(a),
            cirq.rz(1)(a),
            cirq.CNOT(a, b),
            cirq.measure(*qubits),
        ]
        return str(cirq.Circuit(probe).with_noise(model))

    def _precision(self) -> Any:
        return getattr(self._simulator, "_dtype", complex)

    def _is_noiseless(self) -> bool:
        import cirq

        return self.label in self.names and getattr(self._simulator, "noise", None) == cirq.NO_NOISE
