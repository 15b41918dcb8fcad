"""kL + H(t) as a block of a unitary. See "The Dyson series" in docs/method.md."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.logic import SignedWord, between, select_word
from hybrid_lchs.circuits.preparation import chance_gates
from hybrid_lchs.circuits.rotations import multiplexed_rotation, multiplexer
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.generator import Generator


class BlockEncoding:
    """A block encoding of −i Σ_p weight_p B_p, controlled by the wire `active`.

    The block is where the index and the flag start and end at 0. The B_p are the fixed components
    of L and H, without the identity. The index picks a component and one of its Pauli words. The
    node and the time enter only through the weights, which set the angles on the flag and on the
    choice of component.

    Attributes:
        from_l, sizes: for each component that is used, whether it is of L, and its 1-norm.
        active, flag, work, index: its wires, in this order from `first`.
    """

    def __init__(self, generator: Generator, first: int) -> None:
        self._generator = generator
        of_l, of_h = generator.dissipation.basis, generator.hamiltonian.basis
        rows = np.vstack([of_l, of_h]) * ~generator.words.is_identity
        self._used = np.flatnonzero(rows.any(axis=1))
        self._rows, self.from_l = rows[self._used], self._used < len(of_l)
        self.sizes = np.abs(self._rows).sum(axis=1)
        self._component_bits = max(len(self._used) - 1, 0).bit_length()
        most_words = int(np.count_nonzero(self._rows, axis=1).max(initial=1))
        bits = max(self._component_bits + (most_words - 1).bit_length(), 1)
        self.active, self.flag = first, first + 1
        self.work = tuple(range(first + 2, first + 2 + bits))
        self.index = tuple(range(first + 2 + bits, first + 2 + 2 * bits))

    def peaks(self, stop: float) -> Array:
        """Return a bound on each component's |weight| at any time up to `stop`."""
        curves = self._generator.dissipation, self._generator.hamiltonian
        return np.concatenate([curve.peaks(stop) for curve in curves])[self._used]

    def weights(self, node: float, edges: Array) -> Array:
        """Return the weights of ∫(kL + H) over each step, as rows."""
        of_l = node * self._generator.dissipation.step_weights(edges)
        return np.hstack([of_l, self._generator.hamiltonian.step_weights(edges)])[:, self._used]

    def query(self, controls: Sequence[int], weights: Array | None) -> Block:
        """Return the gates of one query: PREPARE, SELECT, the flag's rotation and PREPARE undone.

        `weights` has a row for each value of `controls`. None gives the same gates with arbitrary
        angles, for counting. The components' largest 1-norms over the rows must add up to at most
        1.
        """
        components = self.index[: self._component_bits]
        if weights is None:
            # Equal chances would give Clifford gates, which are cheaper than arbitrary ones.
            chances, angles = np.random.default_rng(0).uniform(1, 2, 2 ** len(components)), None
        else:
            loads = np.zeros((len(weights), 2 ** len(components)))
            loads[:, : len(self.sizes)] = weights * self.sizes
            largest = np.abs(loads).max(axis=0)
            assert largest.sum() <= 1 + 1e-9, "The segments are too long."
            chances = largest / largest.sum() if largest.any() else np.eye(1, len(largest))[0]
            amplitudes = np.clip(loads / np.where(chances, chances, 1), -1, 1)
            angles = np.append(np.zeros(loads.size), 2 * np.arccos(amplitudes))
        prepare = Block([*chance_gates(chances, components, keep_all=True), self._pick_word])
        scale = multiplexer("RY", angles, (self.active, *controls, *components, self.flag))
        times_minus_i = multiplexed_rotation("RZ", np.array([0, np.pi]), (self.active, self.flag))
        return between(prepare, self._select, scale, *times_minus_i)

    @cached_property
    def _table(self) -> list[list[SignedWord | None]]:
        """The word at each value of the index, as [component, place]."""
        words, places = self._generator.words, 2 ** (len(self.index) - self._component_bits)
        table: list[list[SignedWord | None]] = [
            [None] * places for _ in range(2**self._component_bits)
        ]
        for listed, row in zip(table, self._rows, strict=False):
            for place, m in enumerate(np.flatnonzero(row).tolist()):
                listed[place] = int(words.x[m]), int(words.z[m]), float(row[m])
        return table

    @cached_property
    def _pick_word(self) -> Block:
        sizes = np.array([[abs(word[2]) if word else 0.0 for word in row] for row in self._table])
        return Block(chance_gates(sizes.ravel(), self.index, given=self._component_bits))

    @cached_property
    def _select(self) -> Block:
        words = [word for row in self._table for word in row]
        return select_word(words, self._generator.qubits, self.active, self.index, self.work)
