"""Amazon Braket's local simulator."""

from collections.abc import Iterable

import numpy as np

from hybrid_lchs.circuits.hadamard import HadamardTests
from hybrid_lchs.execution.job import Runs
from hybrid_lchs.execution.providers.provider import Provider, state_bytes
from hybrid_lchs.execution.readout import Histogram, sampled


class BraketLocal(Provider):
    """It takes no seed, so when we open it, the shots are drawn from its exact probabilities."""

    names = ("braket.local.qubit",)

    @classmethod
    def local_bytes(cls, name: str, qubits: int) -> float:
        return state_bytes(qubits)

    def pieces(self, tests: HadamardTests, shots: int) -> list[int]:
        return [shots] if self.needs.by_name else super().pieces(tests, shots)

    def histograms(self, tests: HadamardTests, runs: Runs) -> Iterable[Histogram]:
        if not self.needs.by_name:
            return super().histograms(tests, runs)
        exact = super().histograms(tests, [(key, 0) for key, _ in runs])
        rng = np.random.default_rng(self._seed)
        return (sampled(p.amounts, shots, rng) for p, (_, shots) in zip(exact, runs, strict=True))

    def _is_noiseless(self) -> bool:
        return self.device._noise_model is None
