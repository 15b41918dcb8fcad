"""The groups of a product formula: sets of Pauli words whose exponential is exact as gates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, groups_of, masks, shares_of, weight
from hybrid_lchs.circuits.blocks import GroupLayer
from hybrid_lchs.circuits.rotations import flip_families
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.problem.generator import Generator, Spectrum

# A commutator counts as zero if it is below this share of the terms that cancel in it.
_ROUNDING = 8 * EPSILON
# Entries are of order 1 at most, so no sum of their rounding errors comes near this.
_FAR_FROM_ROUNDING = 1e-11
# Families with more pairs of words than this are compared by their matrix entries, on up to
# `_MOST_TABLE_QUBITS`.
_MOST_PAIRS, _MOST_TABLE_QUBITS = 4096, 20
# Up to this many pairs of words are compared sooner one by one than as arrays.
_FEW_PAIRS = 200
# `unstructured_size` examines an A with at least this many bit-flip patterns, on so few qubits.
_MANY_PATTERNS, _MOST_PROBED_QUBITS = 256, 14

WORDS = "words"
"""The name of the splitting that has no blocks, in which each word is a rotation."""


@dataclass(frozen=True, eq=False)
class Splitting:
    """A generator's words in groups, with the circuit for each group.

    Attributes:
        name: what a stored run calls it.
        groups: the positions of each group's words, outermost first. The identity is in none. A
            word that is in several is divided equally among them.
        blocks: for each group, the positions of the words that are applied together on one bond.
    """

    name: str
    generator: Generator
    groups: Sequence[Array]
    blocks: Sequence[Sequence[Array]]
    _layers: dict[object, list[tuple[GroupLayer, Array]]] = field(default_factory=dict, init=False)

    @cached_property
    def shares(self) -> Array:
        """The share of each word that one of its groups applies."""
        return shares_of(self.groups, len(self.generator.words))

    @cached_property
    def homes(self) -> Array:
        """For each group and word, the number of the word's block in that group, or else −1."""
        homes = np.full((len(self.groups), len(self.generator.words)), -1)
        for own, blocks in zip(homes, self.blocks, strict=True):
            for number, block in enumerate(blocks):
                own[block] = number
        return homes

    @cached_property
    def spectrum(self) -> Spectrum:
        """The windows of L, with each group's own extremes."""
        return Spectrum(self.generator, self.groups)

    def serves_many_nodes(self, start_times: int) -> bool:
        """Return whether an index register can select among many nodes and start times.

        Such a register can control only rotations. So no block may hold a word of L, and with
        several start times there may be no block at all.
        """
        blocks = [block for each in self.blocks for block in each]
        return not any(start_times > 1 or self.generator.dissipative[b].any() for b in blocks)

    def cnots(self, sides: int, same_start: bool) -> Array:
        """Return each group's CNOTs, for one evolution or for two that the ancilla selects."""
        layers = self.layers(range(sides), sides - 1, 1 if same_start else 2)
        return np.array([layer.skeleton.counts[0] for layer, _ in layers])

    def layers(
        self, controls: Sequence[int], wires: int, on_h: int
    ) -> list[tuple[GroupLayer, Array]]:
        """Return each group's circuit, and where its angles are in a flattened [control, word].

        `controls` are masks of Z words on `wires` further wires, and the first is 0. Each word is
        applied with the first `on_h` of them, and each word of L with all.
        """
        key = tuple(controls), wires, min(on_h, len(controls))
        if key not in self._layers:
            self._layers[key] = [
                self._layer(group, home, *key)
                for group, home in zip(self.groups, self.homes, strict=True)
            ]
        return self._layers[key]

    def _layer(
        self, group: Array, home: Array, controls: Sequence[int], wires: int, on_h: int
    ) -> tuple[GroupLayer, Array]:
        """Return one group's entry of `layers`, with the controls' Z words joined to its own."""
        words, qubits = self.generator.words, self.generator.qubits + wires
        of_l = group[self.generator.dissipative[group]]
        parts = [group if place < on_h else of_l for place in range(len(controls))]
        terms = np.concatenate(parts)
        control = np.repeat(range(len(controls)), list(map(len, parts)))
        x, z = (masks(bits[terms], qubits) << wires for bits in (words.x, words.z))
        z |= masks(controls, qubits)[control]
        members = [each for each in groups_of(home[terms]) if home[terms[each[0]]] >= 0]
        layer = GroupLayer(PauliSum(qubits, x, z, np.ones(len(terms))), members, words.qubits)
        return layer, control * len(words) + terms


def without_blocks(generator: Generator, groups: Sequence[Array]) -> Splitting:
    """Return the splitting into these groups of rotations."""
    return Splitting(WORDS, generator, groups, [[] for _ in groups])


def word_splitting(generator: Generator) -> Splitting:
    """Return the splitting that makes each word a rotation. Stored runs rest on its order."""
    groups = word_groups(generator, np.flatnonzero(~generator.words.is_identity))
    return without_blocks(generator, [groups[place] for place in in_order(generator, groups)])


def word_groups(generator: Generator, positions: Array) -> list[Array]:
    """Split the words at `positions` into groups that rotations apply exactly.

    Flip families that commute as operators share a group, though their words may not commute.
    That keeps the window of a stencil narrow.
    """
    if not len(positions):
        return []
    probes = _probes(generator)
    groups: list[list[_FlipFamily]] = []
    for terms in flip_families(generator.words[positions]):
        family = _FlipFamily(positions[terms], probes[positions[terms]])
        home = next((g for g in groups if all(map(family.commutes_with, g))), None)
        if home is None:
            groups.append([family])
        else:
            home.append(family)
    return [np.concatenate([family.positions for family in group]) for group in groups]


def in_order(generator: Generator, groups: Sequence[Array]) -> list[int]:
    """Return the order of the groups, outermost first, that takes about the fewest CNOTs."""
    words = generator.words
    of_words = weight(words.x | words.z) - 1 + generator.dissipative
    costs = [int(of_words[group].sum()) for group in groups]
    # The middle group and the outer one act once a step, and the others twice.
    order = sorted(range(len(groups)), key=costs.__getitem__)
    return order[-2:-1] + order[:-2] + order[-1:]


def unstructured_size(generator: Generator) -> float:
    """Return a lower bound on Σ ‖flip family‖ if many families rarely commute, or else 0.

    Splitting such an A takes minutes. Here 32 pairs of families are drawn by their sizes, and if
    under a quarter commute, no group will hold most of A.
    """
    if len(np.unique(generator.words.x)) < _MANY_PATTERNS or generator.qubits > _MOST_PROBED_QUBITS:
        return 0.0
    positions, probes = np.flatnonzero(~generator.words.is_identity), _probes(generator)
    families = [positions[terms] for terms in flip_families(generator.words[positions])]
    sizes = np.array([np.linalg.norm(probes.coefficients[:, terms]) for terms in families])
    pairs = np.random.default_rng(0).choice(len(families), (32, 2), p=sizes / sizes.sum())
    drawn = ([_FlipFamily(families[n], probes[families[n]]) for n in pair] for pair in pairs)
    commuting = sum(first.commutes_with(second) for first, second in drawn)
    return float(sizes.sum()) if commuting < len(pairs) / 4 else 0.0


def _probes(generator: Generator) -> PauliSum:
    """Return the components of L and H as rows. A group must commute for all of them."""
    rows = np.vstack([generator.dissipation.basis, generator.hamiltonian.basis])
    return generator.words.with_coefficients(rows)


@dataclass(frozen=True, eq=False)
class _FlipFamily:
    """One flip family of A, which can be tested for commuting with another.

    Attributes:
        positions: where its words are among A's.
        components: its words, with a row of coefficients for each component of L and H.
    """

    positions: Array
    components: PauliSum

    @cached_property
    def support(self) -> int:
        return self.components.support

    @cached_property
    def generic(self) -> PauliSum:
        """A random sum of the components. Two such sums commute only if all components do."""
        rows = self.components.coefficients
        sizes = np.abs(rows).sum(axis=1)
        mixture = np.random.default_rng(self.positions[0]).uniform(1, 2, len(rows))
        return self.components.with_coefficients(mixture / np.where(sizes, sizes, 1) @ rows)

    @cached_property
    def entries(self) -> tuple[int, Array]:
        """The bit-flip pattern p of `generic`, and its matrix entries M[j ^ p, j]."""
        return next(self.generic.flips())

    @cached_property
    def words(self) -> list[tuple[int, int]]:
        return list(zip(self.components.x.tolist(), self.components.z.tolist(), strict=True))

    def commutes_with(self, other: "_FlipFamily") -> bool:
        """Return whether the two families commute as operators, up to rounding.

        On few qubits the commutator's matrix entries are compared with zero. On more, the pairs of
        words that anticommute are counted, and the commutator is formed only if its terms could
        cancel.
        """
        if not self.support & other.support:
            return True
        pairs, qubits = len(self.positions) * len(other.positions), self.components.qubits
        if qubits <= 10 or (pairs > _MOST_PAIRS and qubits <= _MOST_TABLE_QUBITS):
            (p, f), (q, g) = self.entries, other.entries
            # Most families that do not commute show it in their first entry, at no cost.
            if abs(f[q] * g[0] - g[p] * f[0]) > _FAR_FROM_ROUNDING:
                return False
            j = np.arange(len(f))
            # Entry by entry: a commutator can be tiny beside the largest term and still matter.
            noise = np.abs(f[j ^ q]) + np.abs(g) + np.abs(g[j ^ p]) + np.abs(f)
            return bool((np.abs(f[j ^ q] * g - g[j ^ p] * f) <= _ROUNDING * noise).all())
        if pairs <= _FEW_PAIRS:
            both = product(self.words, other.words)
            odd = sum((x & d ^ z & c).bit_count() % 2 for (x, z), (c, d) in both)
            # Commutators can cancel only between two words of each family.
            if not odd or min(len(self.words), len(other.words)) == 1:
                return not odd
        return pairs <= _MOST_PAIRS**2 and self.generic.commutes_with(other.generic, _ROUNDING)
