"""Splittings into layers of bonds, on any graph.

A *bond* is a pair of wires, and its *block* is the Pauli words on that pair, which are applied
together as one exact unitary. Bonds with no wire in common form a layer. A stored run names its
splitting, so what each name gives must never change.

1. The bonds are coloured into layers, so that no two in a layer share a wire. A bipartite graph,
   such as a chain, an even ring, a ladder or a square lattice, gets the fewest layers possible.
2. A one-wire word joins one block on its wire, or is divided equally among all of them. On an Ising
   chain the second leaves a third of the error.
3. L's words may be kept apart as rotations, which an ancilla controls more cheaply. Words on three
   or more wires always are.
4. Layers that commute are merged.

A block takes so many CNOTs:

- on one wire: 0, or 2 if the ancilla selects it
- with a Cartan angle that is zero whatever its words' coefficients, such as XX + YY or ZZ + X + X:
  2
- any other on a bond: 3
- on a bond, selected by the ancilla: 10

A block of commuting words stays rotations unless it takes fewer CNOTs as a unitary. An open system
is two copies of its lattice, with the jumps as rungs between them, so the same blocks serve.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, weight, wires_of
from hybrid_lchs.circuits.splitting import Splitting, in_order, word_groups
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.generator import Generator

Bond = tuple[int, ...]

# Comparing the layers of more words than this would take too long.
_MOST_WORDS = 30_000


class BondVariant(NamedTuple):
    """How words are put into blocks.

    Attributes:
        spread: whether a one-wire word is shared by all blocks on its wire, and not given to one.
            That lowers the error, but may keep commuting layers from merging.
        apart: whether L's words stay rotations, which an ancilla controls more cheaply than
            blocks, and which may save each block a CNOT.
    """

    spread: bool
    apart: bool


VARIANTS = {
    "H bonds": BondVariant(spread=False, apart=True),
    "H bonds, spread": BondVariant(spread=True, apart=True),
    "bonds": BondVariant(spread=False, apart=False),
    "bonds, spread": BondVariant(spread=True, apart=False),
}


class _BondLayer(NamedTuple):
    """The positions of a layer's words, and of those in each of its blocks."""

    words: Array
    blocks: list[Array]


def suits_bonds(generator: Generator) -> bool:
    """Return whether at least half of the words act on one or two wires."""
    sizes = weight(generator.words.x | generator.words.z)
    sizes = sizes[sizes > 0]
    return 0 < len(sizes) <= min(2 * int(np.sum(sizes <= 2)), _MOST_WORDS)


def bond_splitting(generator: Generator, name: str) -> Splitting:
    """Return the splitting into layers of blocks that `name` stands for in `VARIANTS`.

    The words on each bond form a block, and the bonds are coloured into layers. One-wire words join
    the blocks on their wire. All other words are grouped as rotations. Commuting layers then merge.
    """
    words, variant = generator.words, VARIANTS[name]
    sizes = weight(words.x | words.z)
    in_block = (sizes > 0) & (sizes <= 2) & ~(variant.apart & generator.dissipative)
    on: dict[Bond, list[int]] = defaultdict(list)
    supports = (words.x | words.z).tolist()
    for term in np.flatnonzero(in_block).tolist():
        on[tuple(wires_of(supports[term], words.qubits))].append(term)
    bonds: dict[Bond, list[int]] = {bond: terms for bond, terms in on.items() if len(bond) == 2}
    # Bonds of one kind come together, so that they tend to share a colour.
    colours = _colours(sorted(bonds, key=lambda bond: (-len(bonds[bond]), bond)))
    singles = {bond[0]: terms for bond, terms in on.items() if len(bond) == 1}
    blocks = _with_singles(bonds, colours, singles, generator.dissipative, variant.spread)

    by_colour = defaultdict(list)
    for bond in sorted(blocks):
        by_colour[colours.get(bond, 0)].append(np.array(sorted(blocks[bond])))
    layers = [_BondLayer(np.concatenate(each), each) for _, each in sorted(by_colour.items())]
    others = word_groups(generator, np.flatnonzero((sizes > 0) & ~in_block))
    layers = _merged(words, [*layers, *(_BondLayer(group, []) for group in others)])
    layers = [layers[place] for place in in_order(generator, [each.words for each in layers])]
    return Splitting(name, generator, *map(list, zip(*layers, strict=True)))


def _colours(bonds: Sequence[Bond]) -> dict[Bond, int]:
    """Colour the bonds so that no two on one wire are alike.

    Each takes the first colour that is free at both ends. Where that would pass the most bonds on a
    wire, two colours are swapped along a path to make room, as in König's theorem. So a bipartite
    graph gets the fewest colours possible.
    """
    degree = max(Counter(wire for bond in bonds for wire in bond).values(), default=0)
    partners: dict[int, dict[int, int]] = defaultdict(dict)

    def first_free(*wires: int) -> int:
        return next(c for c in count() if all(c not in partners[wire] for wire in wires))

    for start, end in bonds:
        if first_free(start, end) >= degree:
            pair, path = (first_free(start), first_free(end)), [end]
            while (following := partners[path[-1]].get(pair[(len(path) - 1) % 2])) is not None:
                path.append(following)
            for wire in path if start not in path else ():
                old = {colour: partners[wire].pop(colour, None) for colour in pair}
                partners[wire] |= {sum(pair) - c: w for c, w in old.items() if w is not None}
        colour = first_free(start, end)
        partners[start][colour], partners[end][colour] = end, start
    return {(a, b): c for a, found in partners.items() for c, b in found.items() if a < b}


def _with_singles(
    bonds: dict[Bond, list[int]],
    colours: dict[Bond, int],
    singles: dict[int, list[int]],
    dissipative: Array,
    spread: bool,
) -> dict[Bond, list[int]]:
    """Return the words of each block, with each one-wire word added to the blocks on its wire.

    With `spread` it joins all of them. Otherwise it joins the one where it is likeliest to cost no
    CNOT: for a word of L a bond that has words of L, and next the bond with the most words. A wire
    without bonds is a block of its own.
    """
    blocks, on_wire = {bond: terms.copy() for bond, terms in bonds.items()}, defaultdict(list)
    for bond in sorted(bonds, key=lambda bond: (-len(bonds[bond]), colours[bond])):
        for wire in bond:
            on_wire[wire].append(bond)
    for wire, terms in singles.items():
        homes = on_wire[wire] or [(wire,)]
        if not spread:
            lossy = [bond for bond in on_wire[wire] if dissipative[bonds[bond]].any()]
            homes = (lossy if lossy and dissipative[terms].any() else homes)[:1]
        for home in homes:
            blocks.setdefault(home, []).extend(terms)
    return blocks


def _merged(words: PauliSum, layers: Iterable[_BondLayer]) -> list[_BondLayer]:
    """Merge each layer into the first one that it commutes with, and shares no word with."""
    merged: list[_BondLayer] = []
    for layer in layers:
        for place, (terms, blocks) in enumerate(merged):
            if not set(layer.words.tolist()).isdisjoint(terms.tolist()):
                continue
            if not words[terms].anticommutes(words[layer.words]).any():
                merged[place] = _BondLayer(np.append(terms, layer.words), blocks + layer.blocks)
                break
        else:
            merged.append(layer)
    return merged
