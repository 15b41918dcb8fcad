"""The circuit for one group of a product formula: exact blocks on bonds, and rotations."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, lru_cache, reduce
from itertools import chain
from operator import or_

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, masks, wires_of
from hybrid_lchs.circuits.gates import ANY_ANGLE, Block
from hybrid_lchs.circuits.rotations import Layer
from hybrid_lchs.circuits.unitaries import Unitary, Wires, exponentials, needs_two_cnots
from hybrid_lchs.common.arrays import Array

# The unitaries of up to this many rows of angles are kept, in case the next circuit has the same.
_MOST_KEPT_ROWS = 16


class GroupLayer:
    """A circuit for exp(−i Σ θ_m P_m) over the `words` P_m of one group, in which only θ varies.

    Each of `blocks` lists words on one or two of the first `system` wires, and perhaps on one later
    wire that selects between two evolutions. A block's words need not commute, since their
    exponential is applied as one unitary. The blocks and the flip families of the other words must
    commute with each other.
    """

    def __init__(self, words: PauliSum, blocks: Sequence[Array], system: int) -> None:
        as_rotations = np.ones(len(words), dtype=bool)
        by_shape = defaultdict(list)
        for terms in blocks:
            x, z = words.x[terms].tolist(), words.z[terms].tolist()
            shape, wires = _shape_and_wires(x, z, words.qubits, system)
            if shape.beats_rotations:
                as_rotations[terms] = False
                by_shape[shape].append((terms, wires))
        self._alike = [_AlikeBlocks(shape, found) for shape, found in by_shape.items()]
        (self._rotated,) = as_rotations.nonzero()
        self._rotations = Layer(words[self._rotated])

    @property
    def has_blocks(self) -> bool:
        return bool(self._alike)

    def blocks(self, angles: Array) -> list[Block]:
        """Return the circuit for each row θ of `angles`. All exponentials are computed at once."""
        unitaries = [each.unitaries(angles) for each in self._alike]
        return [
            Block([*self._rotations.block(row).parts, *chain.from_iterable(of_row)])
            for row, *of_row in zip(angles[:, self._rotated], *unitaries, strict=True)
        ]

    @cached_property
    def skeleton(self) -> Block:
        """The same gates with arbitrary angles, for counting."""
        rotations = self._rotations.block(np.full(len(self._rotated), ANY_ANGLE))
        return Block([*rotations.parts, *(gate for each in self._alike for gate in each.skeleton)])


class _AlikeBlocks:
    """The blocks of one group that share a `shape`, each as its words' positions and wires."""

    def __init__(self, shape: "_Shape", blocks: Sequence[tuple[Array, Wires]]) -> None:
        self._shape, self._wires = shape, [wires for _, wires in blocks]
        self._terms = np.array([terms for terms, _ in blocks])
        self._latest: tuple[bytes, list[list[Unitary]]] = b"", []

    @property
    def skeleton(self) -> list[Unitary]:
        """A unitary with arbitrary angles for each block."""
        return [self._shape.gate(self._shape.typical, wires) for wires in self._wires]

    def unitaries(self, angles: Array) -> list[list[Unitary]]:
        """Return the blocks' unitaries for each row of the whole group's `angles`.

        Blocks without a word of L have the same angles at every node. So the latest result is kept,
        and the circuits of all nodes share its matrices and their decompositions into gates.
        """
        own = angles[:, self._terms]
        known_angles, found = self._latest
        if own.tobytes() != known_angles:
            matrices = self._shape.exponentials(own)
            found = [list(map(self._shape.gate, row, self._wires)) for row in matrices]
            if len(angles) <= _MOST_KEPT_ROWS:
                self._latest = own.tobytes(), found
        return found


class _Shape:
    """The words of a block on its own wires, which decide its gates whatever their angles.

    Attributes:
        typical: the block's unitary at random angles.
        beats_rotations: whether the words must be one unitary, or take fewer CNOTs as one.
    """

    def __init__(self, words: PauliSum, is_selected: bool) -> None:
        self._matrices = words.with_coefficients(np.eye(len(words))).dense()
        self.typical = self.exponentials(np.random.default_rng(0).uniform(1, 2, len(words)))
        self._is_selected = is_selected
        # Two CNOTs suffice for all angles if they do for random ones, as the test is analytic.
        self._two_cnots = not is_selected and words.qubits == 2 and needs_two_cnots(self.typical)
        as_unitary = self.gate(self.typical, tuple(range(words.qubits))).skeleton().counts[0]
        self.beats_rotations = bool(words.anticommutes(words).any()) or (
            as_unitary < Layer(words).block(np.zeros(len(words))).counts[0]
        )

    def exponentials(self, angles: Array) -> Array:
        """Return exp(−i Σ θ_m P_m) for each θ along the last axis of `angles`."""
        return exponentials(np.tensordot(angles, self._matrices, 1))

    def gate(self, matrix: Array, wires: Wires) -> Unitary:
        """Return one of the `exponentials` as a gate on `wires`."""
        if not self._is_selected:
            return Unitary((matrix,), wires, self._two_cnots)
        half = len(matrix) // 2
        return Unitary((matrix[:half, :half], matrix[half:, half:]), wires)


def _shape_and_wires(x: list[int], z: list[int], qubits: int, system: int) -> tuple[_Shape, Wires]:
    """Return the shape of the block with these masks, and its wires, any selecting one first."""
    wires = sorted(wires_of(reduce(or_, x + z), qubits), key=lambda wire: wire < system)
    moves = [(1 << qubits - 1 - wire, 1 << place) for place, wire in enumerate(reversed(wires))]
    own_x, own_z = (
        tuple(sum([new for old, new in moves if mask & old]) for mask in part) for part in (x, z)
    )
    return _shape(len(wires), own_x, own_z, wires[0] >= system), tuple(wires)


@lru_cache(maxsize=1024)
def _shape(qubits: int, x: tuple[int, ...], z: tuple[int, ...], is_selected: bool) -> _Shape:
    """Return the one shape that all blocks with these masks on their own wires share."""
    words = PauliSum(qubits, masks(x, qubits), masks(z, qubits), np.ones(len(x)))
    return _Shape(words, is_selected)
