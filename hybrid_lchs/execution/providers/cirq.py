"""Cirq's simulators."""

from typing import Any

import numpy as np

from hybrid_lchs.execution.providers.provider import OLD_SEEDS, Provider, short_name, state_bytes

_MIXED = "cirq.mixedsimulator"


class Cirq(Provider):
    names = ("cirq.simulator", _MIXED)
    seeded_after_opening = (_MIXED,)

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
    def local_bytes(cls, name: str, qubits: int) -> float:
        return state_bytes(qubits * (1 + (name == _MIXED))) if name in cls.names else 0.0

    def reseed(self) -> None:
        super().reseed()
        if hasattr(self._simulator, "_prng"):
            self._simulator._prng = np.random.RandomState(self._seed % OLD_SEEDS)

    @property
    def _simulator(self) -> Any:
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
