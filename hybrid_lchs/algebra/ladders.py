"""A Pauli sum's off-diagonal words as products of raising and lowering operators.

In that form it is plain which terms move an excitation, and so which conserve their number.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import hadamard
from scipy.sparse.csgraph import connected_components

from hybrid_lchs.algebra.paulis import POWERS_OF_I, PauliSum, groups_of, masks, weight, wires_of
from hybrid_lchs.common.arrays import Array

MOST_FLIPPED_WIRES = 6
"""A word that flips w wires has 2^w ladder products, so wider ones are not converted."""


class Ladder(NamedTuple):
    """The words that flip the same `wires`, and have the same Z word `others` elsewhere.

    `entries[j]` is the amplitude with which they take the bits j on those wires to the opposite.
    """

    wires: list[int]
    others: int
    entries: Array

    @property
    def moves(self) -> Array:
        """The change of each wire's bit, as [entry, wire]."""
        shifts = np.arange(len(self.wires))[::-1]
        return np.asarray(1 - 2 * (np.arange(len(self.entries))[:, None] >> shifts & 1))

    def words(self, qubits: int) -> PauliSum:
        """Return the same operator as a Pauli sum."""
        size, count = len(self.entries), len(self.wires)
        ys = np.arange(size)
        values = _exact_transform(self.entries) / size * POWERS_OF_I[-weight(ys) % 4]
        local = PauliSum(count, np.full(size, size - 1), ys, values).embedded(self.wires, qubits)
        return PauliSum(qubits, local.x, local.z | masks([self.others], qubits), values)


def has_ladders(operator: PauliSum) -> bool:
    """Return whether no word flips too many wires for `ladders`."""
    return bool(weight(operator.x).max(initial=0) <= MOST_FLIPPED_WIRES)


def ladders(operator: PauliSum) -> Iterator[Ladder]:
    """Yield the ladders that make up the operator's off-diagonal part."""
    for same_flips in groups_of(operator.x):
        if wires := wires_of(pattern := int(operator.x[same_flips[0]]), operator.qubits):
            for terms in groups_of(operator.z[same_flips] & ~pattern):
                words = operator[same_flips[terms]]
                ys = words.on_wires(wires).z
                table = np.zeros(2 ** len(wires), dtype=complex)
                table[ys] = words.coefficients * POWERS_OF_I[weight(ys) % 4]
                yield Ladder(wires, int(words.z[0]) & ~pattern, _exact_transform(table))


def conserving_sets(qubits: int, found: list[Ladder]) -> list[Array]:
    """Return the smallest sets of wires on each of which the ladders keep the number of 1s."""
    links = np.array([(each.wires[0], wire) for each in found for wire in each.wires], dtype=int)
    graph = sp.coo_array((np.ones(len(links)), links.reshape(-1, 2).T), shape=(qubits, qubits))
    labels = connected_components(graph, directed=False)[1]
    leaky = {labels[each.wires[0]] for each in found if each.entries[each.moves.sum(1) != 0].any()}
    return [wires for wires in groups_of(labels) if labels[wires[0]] not in leaky]


def _exact_transform(values: Array) -> Array:
    """Return the Walsh–Hadamard transform with one rounding each, so that its zeros are exact."""
    signed = hadamard(len(values)) * values
    return np.array([complex(math.fsum(row.real), math.fsum(row.imag)) for row in signed])
