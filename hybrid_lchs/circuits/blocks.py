"""The circuit for one group of a product formula: exact blocks on bonds, and rotations."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, masks, wires_of
from hybrid_lchs.circuits.gates import ANY_ANGLE, Block
from hybrid_lchs.circuits.rotations import Layer
from hybrid_lchs.circuits.unitaries import Unitary, needs_two_cnots
from hybrid_lchs.common.arrays import Array


class GroupLayer:
    """A circuit for exp(−i Σ θ_m P_m) over the `words` P_m of one group, in which only θ varies.

    Each of `blocks` lists words on one or two of the first `system` wires, and perhaps on one later
    wire that selects. Those need not commute, since their exponential is applied as one unitary.
    The blocks and the flip families of the other words must commute with each other.
    """

    def __init__(self, words: PauliSum, blocks: Sequence[Array], system: int) -> None:
        self._size, as_rotations = len(words), np.ones(len(words), dtype=bool)
        alike = defaultdict(list)
        for terms in blocks:
            block = words[terms]
            # The wire that selects comes first.
            wires = sorted(wires_of(block.support, words.qubits), key=lambda wire: wire < system)
            local = block.on_wires(wires)
            shape = _shape(len(wires), *map(tuple, (local.x, local.z)), wires[0] >= system)
            if shape.beats_rotations:
                as_rotations[terms] = False
                alike[shape].append((terms, tuple(wires)))
        self._alike = [
            (shape, np.array([terms for terms, _ in found]), [wires for _, wires in found])
            for shape, found in alike.items()
        ]
        self._rotated = np.flatnonzero(as_rotations)
        self._rotations = Layer(words[self._rotated])

    @property
    def has_blocks(self) -> bool:
        return bool(self._alike)

    def block(self, angles: Array) -> Block:
        parts = list(self._rotations.block(angles[self._rotated]).parts)
        for shape, terms, wires in self._alike:
            parts += map(shape.gate, shape.exponentials(angles[terms]), wires)
        return Block(parts)

    @cached_property
    def skeleton(self) -> Block:
        """The same gates with arbitrary angles, for counting."""
        return self.block(np.full(self._size, ANY_ANGLE))


class _Shape:
    """The words of a block on its own wires, which decide its gates whatever their angles.

    Attributes:
        beats_rotations: whether the words must be one unitary, or take fewer CNOTs as one.
    """

    def __init__(self, words: PauliSum, is_selected: bool) -> None:
        self._matrices = words.with_coefficients(np.eye(len(words))).dense()
        self._is_selected, self._two_cnots = is_selected, False
        # Two CNOTs suffice for all angles if they do for random ones, as the test is analytic.
        (typical,) = self.exponentials(np.random.default_rng(0).uniform(1, 2, (1, len(words))))
        self._two_cnots = not is_selected and words.qubits == 2 and needs_two_cnots(typical)
        as_unitary = self.gate(typical, tuple(range(words.qubits))).skeleton().counts[0]
        self.beats_rotations = bool(words.anticommutes(words).any()) or (
            as_unitary < Layer(words).block(np.zeros(len(words))).counts[0]
        )

    def exponentials(self, angles: Array) -> Array:
        """Return exp(−i Σ θ_m P_m) for each row θ of `angles`."""
        values, vectors = np.linalg.eigh(np.tensordot(angles, self._matrices, 1))
        # With the identity apart, a short step's rounding error is as small as the step.
        change = (vectors * np.expm1(-1j * values)[:, None]) @ vectors.conj().swapaxes(1, 2)
        return np.asarray(np.eye(values.shape[1]) + change)

    def gate(self, matrix: Array, wires: tuple[int, ...]) -> Unitary:
        if not self._is_selected:
            return Unitary((matrix,), wires, self._two_cnots)
        half = len(matrix) // 2
        return Unitary((matrix[:half, :half], matrix[half:, half:]), wires)


@lru_cache(maxsize=1024)
def _shape(qubits: int, x: tuple[int, ...], z: tuple[int, ...], is_selected: bool) -> _Shape:
    words = PauliSum(qubits, masks(x, qubits), masks(z, qubits), np.ones(len(x)))
    return _Shape(words, is_selected)
