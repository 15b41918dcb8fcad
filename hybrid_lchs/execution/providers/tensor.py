"""`default.tensor`, which gives expectation values of more qubits than a state vector holds."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.gates import Converter
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.circuits.measurement import SIGNS
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.providers.provider import Provider, in_batches
from hybrid_lchs.experiment.outcomes import Outcome
from hybrid_lchs.experiment.weights import Runs
from hybrid_lchs.problem.queuing import unrecorded

# The share of the norm² that a bond may drop. With none, every CNOT doubles its bond.
_CUTOFF = 1e-16
# Up to this size, bonds that are never cut cost no more than a state vector.
_MOST_UNCUT_QUBITS = 20


class Tensor(Provider):
    """The adapter for `default.tensor`. It never counts as ideal, as bonds may be truncated."""

    names = ("default.tensor",)

    @classmethod
    def settings(cls, name: str, seed: int, exact: bool) -> dict[str, Any]:
        return {"cutoff": _CUTOFF}

    @property
    def is_free(self) -> bool:
        return True

    @classmethod
    def batches(cls, runs: Iterable[tuple[Key, int]], gates: int, qubits: int) -> Iterator[Runs]:
        return in_batches(iter(runs), gates, most=1)

    def check(self) -> None:
        super().check()
        if not self.needs.exact:
            raise InputError("default.tensor gives expectation values only. Use shots=None.")
        if self.needs.corrector:
            raise InputError(
                f"default.tensor reads no bits to correct. Leave {self.needs.corrector} off."
            )
        uncut = self.device.method == "mps" and not any(self._own_noise())
        if uncut and self.needs.qubits > _MOST_UNCUT_QUBITS:
            raise InputError(
                "device never truncates its bonds, so they would outgrow the memory. Create it "
                f"with cutoff={_CUTOFF:g}, or with max_bond_dim."
            )

    def outcomes(self, circuits: Circuits, runs: Runs) -> dict[Key, Outcome]:
        # Without shots only the first moment counts.
        return {key: Outcome(0, np.tile(self._means(circuits, key), (3, 1))) for key, _ in runs}

    def _means(self, circuits: Circuits, key: Key) -> np.ndarray:
        """Return each measured operator's mean in one circuit.

        The circuit ends in a basis in which the operators are diagonal. So the device is asked for
        the mean of each diagonal term, times the ancilla's sign if the circuit has two branches.
        """
        basis, decoder = circuits.measurement.bases[key.basis], circuits.decoder(key)
        ancilla = [(decoder.wires[-1], SIGNS)] * decoder.has_ancilla
        terms = range(len(basis.diagonal))
        words = [zip(basis.wires, basis.wire_values(term), strict=True) for term in terms]
        *means, identity = self._products(
            circuits, key, [[*word, *ancilla] for word in [*words, []]]
        )
        return decoder.sign * circuits.measurement.means(key.basis, np.array(means), identity)

    def _products(
        self, circuits: Circuits, key: Key, words: list[list[tuple[int, Array]]]
    ) -> list[float]:
        """Return the mean of each product of diagonal factors, given as (wire, values)."""
        labels = self.wires
        operations = Converter(labels, native=False).operations(circuits.block(key), key.fold)
        with unrecorded():
            # The device lays its sites out in the order in which gates first touch them.
            in_order = [qml.I(label) for label in labels]
            factors = [
                [
                    qml.Hermitian(np.diag(pair), [labels[wire]])
                    for wire, pair in word
                    if (pair != 1).any()
                ]
                for word in words
            ]
            products = [qml.prod(*each) for each in factors if each]
            tape = qml.tape.QuantumScript([*in_order, *operations], list(map(qml.expval, products)))
        values = iter(np.ravel(self._execute([tape])) if products else ())
        return [float(next(values)) if each else 1.0 for each in factors]

    def _own_noise(self) -> list[Any]:
        """Return the settings by which the device truncates its bonds."""
        return [getattr(self.device, name, None) for name in ("_max_bond_dim", "_cutoff")]
