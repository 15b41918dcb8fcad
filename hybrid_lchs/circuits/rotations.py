"""Gates for commuting Pauli rotations, with about one CNOT a term where the terms are many.

A *flip family* is a set of Pauli words that flip the same bits and have the same parity of Ys. They
commute, and one short circuit turns them all into Z words. CNOTs then collect the parity of each Z
word on one *pivot* wire, which is rotated. Visiting the words in Gray-code order takes few CNOTs.
"""

import cmath
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, groups_of, masks, walsh_hadamard, weight, wires_of
from hybrid_lchs.circuits.gates import ANY_ANGLE, Block, Gate, cnot
from hybrid_lchs.common.arrays import Array

Word = tuple[int, int]
"""The masks x and z of a Pauli string."""


class Diagonalised(NamedTuple):
    """A change of basis: `gates` turn each word into `signs` times the Z word `z`."""

    gates: list[Gate]
    z: Array
    signs: Array


class Layer:
    """A circuit for exp(−i Σ θ_m P_m) over Pauli words P_m, in which only the angles θ vary.

    It applies the `flip_families` one after another, so it is exact if they commute.
    """

    def __init__(self, words: PauliSum) -> None:
        self._gates: list[Gate] = []
        # For each rotation: its place among the gates, its word, and its angle per unit of θ.
        self._rotations: list[tuple[int, int, float]] = []
        for family in flip_families(words):
            self._add_family(words[family], family)

    def block(self, angles: Array) -> Block:
        """Return the circuit for these angles θ."""
        gates, values = self._gates.copy(), angles.tolist()
        for place, term, factor in self._rotations:
            name, wires, _ = gates[place]
            gates[place] = Gate(name, wires, factor * values[term])
        return Block(gates)

    def _add_family(self, family: PauliSum, terms: Array) -> None:
        """Append the gates of one flip family, whose words are at the positions `terms`."""
        change, z, signs = diagonalise(family)
        pattern = int(family.x[0])
        if pattern and len(family) == 1 and z[0] == pattern & -pattern:
            # A lone X or Y needs no change of basis.
            *change, turn = change
            walk = [(Gate("RY" if turn.name == "RX" else "RX", turn.wires), 0)]
            self._add(change, walk, terms, signs)
            return
        pivots = [pattern & -pattern or 1 << int(mask).bit_length() - 1 for mask in z]
        for same in groups_of(masks(pivots, family.qubits)):
            pivot = pivots[same[0]]
            controls = [int(mask) ^ pivot for mask in z[same]]
            wire = family.qubits - pivot.bit_length()
            steps = parity_walk("RZ", wire, controls, family.qubits)
            self._add(change, steps, terms[same], signs[same])

    def _add(
        self,
        change: list[Gate],
        walk: Iterable[tuple[Gate, int | None]],
        terms: Array,
        signs: Array,
    ) -> None:
        """Append a change of basis, the gates of a `parity_walk`, and the change undone.

        `terms` and `signs` give each rotation's word, and that word's sign after the change.
        """
        self._gates += change
        for gate, position in walk:
            if position is not None:
                factor = 2 * float(signs[position])
                self._rotations.append((len(self._gates), int(terms[position]), factor))
            self._gates.append(gate)
        self._gates += [gate.inverse() for gate in reversed(change)]


def flip_families(words: PauliSum) -> list[Array]:
    """Group the words by bit-flip pattern and parity of Ys, and return each group's positions.

    The words of such a flip family commute, and one change of basis diagonalises them all.
    """
    families = defaultdict(list)
    for term, (x, z) in enumerate(zip(words.x.tolist(), words.z.tolist(), strict=True)):
        families[x, (x & z).bit_count() % 2].append(term)
    return [np.array(families[key]) for key in sorted(families)]


def diagonalise(family: PauliSum) -> Diagonalised:
    """Return the change of basis that turns one of the `flip_families` into Z words."""
    pattern = int(family.x[0])
    if not pattern:
        return Diagonalised([], family.z, np.ones(len(family)))
    *others, pivot = wires_of(pattern, family.qubits)
    y_count = weight(family.x & family.z)
    gates = [cnot(pivot, wire) for wire in others]
    gates.append(to_z_basis(pivot, is_y=bool(y_count[0] % 2)))
    return Diagonalised(gates, family.z | (pattern & -pattern), (-1.0) ** (y_count // 2))


def to_z_basis(wire: int, is_y: bool) -> Gate:
    """Return the rotation after which measuring Z measures X, or Y."""
    return Gate("RX", (wire,), np.pi / 2) if is_y else Gate("RY", (wire,), -np.pi / 2)


def controlled_word(x: int, z: int, qubits: int, control: int) -> Block:
    """Return the Pauli word (x, z) controlled by `control`, with one CNOT for each letter."""
    gates: list[Gate] = []
    for wire in wires_of(x | z, qubits):
        bit = 1 << (qubits - 1 - wire)
        # The rotation that turns this letter into X.
        turn = [Gate("RZ", (wire,), -np.pi / 2) if x & bit else Gate("RY", (wire,), np.pi / 2)]
        turn *= bool(z & bit)
        gates += [*turn, cnot(control, wire), *(gate.inverse() for gate in turn)]
    return Block(gates)


def selected_words(left: Word, right: Word, qubits: int, control: int) -> Block:
    """Return the Pauli word `left` where `control` is 0, and `right` where it is 1.

    `left` acts on both branches. So only the letters in which the two differ take a CNOT.
    """
    first, second = (PauliSum.of(qubits, [(*word, 1)]) for word in (left, right))
    ((x, z, phase),) = second.termwise_product(first).terms()
    axes = {"RX": left[0] & ~left[1], "RY": left[0] & left[1], "RZ": left[1] & ~left[0]}
    gates = [Gate(name, (w,), np.pi) for name, mask in axes.items() for w in wires_of(mask, qubits)]
    gates += [Gate("RZ", (control,), cmath.phase(phase))] * (phase != 1)
    return Block([*gates, controlled_word(x, z, qubits, control)])


def parity_walk(
    axis: str, pivot: int, controls: Sequence[int], qubits: int
) -> Iterator[tuple[Gate, int | None]]:
    """Yield gates that rotate about `axis`(pivot) ⊗ Z(mask) for each mask in `controls`.

    The masks are visited in Gray-code order, so that few CNOTs lie between two rotations. `axis` is
    "RY" or "RZ". Each rotation is yielded without its angle, and with its mask's position in
    `controls`. Each CNOT is yielded with None.
    """
    if axis == "RZ" and all(mask.bit_count() <= 1 for mask in controls):
        for position, mask in enumerate(controls):
            yield Gate("IsingZZ" if mask else "RZ", (*wires_of(mask, qubits), pivot)), position
        return
    current = 0
    for position in sorted(range(len(controls)), key=lambda i: _gray_rank(controls[i])):
        for wire in wires_of(current ^ controls[position], qubits):
            yield cnot(wire, pivot), None
        current = controls[position]
        yield Gate(axis, (pivot,)), position
    for wire in wires_of(current, qubits):
        yield cnot(wire, pivot), None


def multiplexed_rotation(
    axis: str, angles: Array, wires: Sequence[int], negligible: float = -1.0
) -> list[Gate]:
    """Rotate the last of `wires` by angles[j] when the others spell j.

    Walsh components of at most `negligible` are left out; by default none is.
    """
    components = walsh_hadamard(angles) / len(angles)
    kept = np.flatnonzero(np.abs(components) > negligible)
    walk = parity_walk(axis, len(wires) - 1, (2 * kept).tolist(), len(wires))
    return [
        Gate(
            gate.name,
            tuple(wires[wire] for wire in gate.wires),
            0.0 if position is None else float(components[kept[position]]),
        )
        for gate, position in walk
    ]


def multiplexer(axis: str, angles: Array | None, wires: Sequence[int]) -> Block:
    """Return a `multiplexed_rotation`, or if `angles` is None a compact skeleton for counting."""
    if angles is not None:
        return Block(multiplexed_rotation(axis, angles, wires))
    *controls, target = wires
    walk = Block([Gate(axis, (target,), ANY_ANGLE)])
    for wire in reversed(controls):
        walk = Block([walk, cnot(wire, target), walk])
    return Block([walk, *(cnot(wire, target) for wire in controls[:1])])


def _gray_rank(code: int) -> int:
    """Return the position of `code` in the Gray-code sequence."""
    shift = 1
    while code >> shift:
        code ^= code >> shift
        shift *= 2
    return code
