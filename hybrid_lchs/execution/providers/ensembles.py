"""Our own simulator of circuits with resets, which draws shots from their exact distribution."""

from collections.abc import Iterable, Sequence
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
        start = Ensemble.of(np.eye(1, 2**circuits.system_wires)[0])
        # Circuits that differ only in their last part, which is the basis, share all the others.
        shared: Sequence[Any] = ()
        before_last = start
        for key, shots in runs:
            *parts, last = circuits.block(key).parts
            with one_blas_thread():
                if list(map(id, parts)) != list(map(id, shared)):
                    shared, before_last = parts, start
                    for part in parts:
                        before_last = simulate(Block([part]), before_last)
                state, decoder = simulate(Block([last]), before_last), circuits.decoder(key)
            chances = state.chances(decoder.final_wires)
            yield Readout(of_survivors(chances, decoder.postselected, shots, rng))

    def _is_noiseless(self) -> bool:
        return True

    def _precision(self) -> Any:
        return complex
