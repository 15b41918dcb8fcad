"""Our own simulator of circuits with resets, which draws shots from their exact distribution."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from hybrid_lchs.circuits.ensembles import Ensemble, EnsembleSimulator
from hybrid_lchs.circuits.gates import RESET, Block
from hybrid_lchs.circuits.keyed import Circuits
from hybrid_lchs.common.arrays import one_blas_thread
from hybrid_lchs.execution.providers.provider import Needs, Provider, Readout, state_bytes
from hybrid_lchs.execution.providers.simulators import DefaultQubit, Lightning
from hybrid_lchs.execution.readout import of_survivors
from hybrid_lchs.experiment.weights import Runs


class Ensembles(Provider):
    """The stand-in for `lightning.qubit` and `default.qubit`, where circuits reset or measure.

    Those would follow one shot at a time, for hours. A result names this simulator, and not them.
    """

    names, acts_midway = ("lightning.qubit", "default.qubit"), True

    @classmethod
    def serves(cls, device: Any) -> bool:
        return Lightning.serves(device) or DefaultQubit.serves(device)

    @classmethod
    def settings(cls, name: str, seed: int, exact: bool) -> dict[str, Any]:
        return {}

    @classmethod
    def local_bytes(cls, name: str, needs: Needs) -> float:
        # The ancilla is never held, and moving an axis takes a further copy.
        return 2 * state_bytes((needs.qubits - 1) * (2 if needs.midway == RESET else 1))

    @property
    def label(self) -> str:
        return "built-in simulator"

    def readouts(self, circuits: Circuits, runs: Runs) -> Iterable[Readout]:
        simulate, rng = EnsembleSimulator(), np.random.default_rng([self._seed, 1])

        # Circuits that differ only in their last part, which is the basis, share all the others.
        @lru_cache(maxsize=1)
        def after(parts: tuple[Any, ...], wires: int) -> Ensemble:
            state = Ensemble.of(np.eye(1, 2**wires)[0])
            for part in parts:
                state = simulate(Block([part]), state)
            return state

        for key, shots in runs:
            (*parts, last), decoder = circuits.block(key).parts, circuits.decoder(key)
            # Only a calibration of the readout holds the ancilla as it does any other wire.
            wires = max(circuits.system_wires, max(decoder.final_wires) + 1)
            with one_blas_thread():
                state = simulate(Block([last]), after(tuple(parts), wires))
            chances = state.chances(decoder.final_wires)
            yield Readout(of_survivors(chances, decoder.postselected, shots, rng))

    def _is_noiseless(self) -> bool:
        return True

    def _precision(self) -> Any:
        return complex
