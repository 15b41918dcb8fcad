"""What a plan costs, counted without building its circuits."""

from functools import cached_property

import numpy as np

from hybrid_lchs.circuits.gates import Block, DepthMeter
from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.sampling.draws import Draws


class Resources:
    """The cost of a plan, in CNOTs and one-qubit rotations on fully connected qubits.

    Attributes:
        qubits: the system's, and one ancilla unless no circuit needs it.
        circuits: the number of distinct circuits.
        shots: their total, or None for exact expectation values.
    """

    def __init__(self, tests: HadamardTests, draws: Draws, exact: bool) -> None:
        self._tests, self._draws = tests, draws
        self.qubits = tests.qubits
        self.circuits = len(draws)
        self.shots = None if exact else int(draws.shots.sum())

    @cached_property
    def two_qubit_gates(self) -> int:
        """The CNOTs in the circuit that has the most."""
        return max((block.counts[0] * fold for block, fold, _ in self._shapes), default=0)

    @cached_property
    def total_two_qubit_gates(self) -> int:
        """The CNOTs over all shots; without shots, over all circuits."""
        return sum(block.counts[0] * fold * runs for block, fold, runs in self._shapes)

    @cached_property
    def depth(self) -> int:
        """The depth of the deepest circuit, in CNOTs and rotations."""
        meters = {fold: DepthMeter(self.qubits, fold) for _, fold, _ in self._shapes}
        return max((meters[fold].depth(block) for block, fold, _ in self._shapes), default=0)

    @cached_property
    def _examples(self) -> dict[Key, int]:
        """One circuit of each distinct gate layout, and how often that layout runs."""
        keys = self._draws.labels
        if not len(keys):
            return {}
        _, first, shape = np.unique(
            self._tests.shapes(keys), axis=0, return_index=True, return_inverse=True
        )
        runs = np.bincount(shape.ravel(), np.maximum(self._draws.shots, 1))
        return {Key(*row): int(n) for row, n in zip(keys[first].tolist(), runs, strict=True)}

    @cached_property
    def _shapes(self) -> list[tuple[Block, int, int]]:
        return [(self._tests.skeleton(key), key.fold, n) for key, n in self._examples.items()]

    def __repr__(self) -> str:
        names = "qubits", "circuits", "shots", "two_qubit_gates", "depth", "total_two_qubit_gates"
        return f"Resources({', '.join(f'{name}={getattr(self, name)}' for name in names)})"
