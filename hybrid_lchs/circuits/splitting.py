"""The groups of a product formula: sets of Pauli words whose exponential is exact as gates."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, weight
from hybrid_lchs.circuits.rotations import flip_families
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.problem.generator import Generator

_ROUNDING = 8 * EPSILON
_MOST_PAIRS = 4096
_MOST_TABLE_QUBITS = 20
_MANY_PATTERNS, _MOST_PROBED_QUBITS = 256, 14


def split(generator: Generator) -> list[Array]:
    """Split the generator into Trotter groups, and return their words' positions, outermost first.

    Flip families that commute as operators share a group, though their words may not commute.
    That keeps the window of a stencil narrow. The identity is in no group.
    """
    positions = np.flatnonzero(~generator.words.is_identity)
    probes = _probes(generator)
    groups: list[list[_Family]] = []
    for terms in flip_families(generator.words[positions]):
        family = _Family(positions[terms], probes[positions[terms]])
        home = next((g for g in groups if all(map(family.commutes_with, g))), None)
        if home is None:
            groups.append([family])
        else:
            home.append(family)
    merged = [np.concatenate([family.positions for family in group]) for group in groups]

    def cost(group: Array) -> int:
        words = generator.words[group]
        return int(np.sum(weight(words.x | words.z) - 1 + generator.dissipative[group]))

    # The middle group and the outer one act once a step, and the others twice.
    merged.sort(key=cost)
    return merged[-2:-1] + merged[:-2] + merged[-1:]


def unstructured_size(generator: Generator) -> float:
    """Return a lower bound on Σ ‖flip family‖ if there are many that rarely commute, and else 0.

    Splitting so many takes minutes. A sample of pairs, drawn by their sizes, shows in a moment that
    no group will hold most of A.
    """
    if (
        len(np.unique(generator.words.x)) <= _MANY_PATTERNS
        or generator.qubits > _MOST_PROBED_QUBITS
    ):
        return 0.0
    positions, probes = np.flatnonzero(~generator.words.is_identity), _probes(generator)
    families = [positions[terms] for terms in flip_families(generator.words[positions])]
    sizes = np.array([np.linalg.norm(probes.coefficients[:, terms]) for terms in families])
    pairs = np.random.default_rng(0).choice(len(families), (32, 2), p=sizes / sizes.sum())
    drawn = ([_Family(families[n], probes[families[n]]) for n in pair] for pair in pairs)
    commuting = sum(first.commutes_with(second) for first, second in drawn)
    return float(sizes.sum()) if commuting < len(pairs) / 4 else 0.0


def _probes(generator: Generator) -> PauliSum:
    """Return the components of L and H as rows. Families must commute across all of them."""
    rows = np.vstack([generator.dissipation.basis, generator.hamiltonian.basis])
    return generator.words.with_coefficients(rows)


@dataclass(frozen=True, eq=False)
class _Family:
    positions: Array
    components: PauliSum

    @cached_property
    def support(self) -> int:
        return self.components.support

    @cached_property
    def generic(self) -> PauliSum:
        """A random combination of the components, which commutes with another only if all do."""
        rows = self.components.coefficients
        sizes = np.abs(rows).sum(axis=1)
        mixture = np.random.default_rng(self.positions[0]).uniform(1, 2, len(rows))
        return self.components.with_coefficients(mixture / np.where(sizes, sizes, 1) @ rows)

    @cached_property
    def entries(self) -> tuple[int, Array]:
        return next(self.generic.flips())

    def commutes_with(self, other: "_Family") -> bool:
        if not self.support & other.support:
            return True
        pairs, qubits = len(self.positions) * len(other.positions), self.components.qubits
        if qubits <= 10 or (pairs > _MOST_PAIRS and qubits <= _MOST_TABLE_QUBITS):
            (p, f), (q, g) = self.entries, other.entries
            j = np.arange(len(f))
            # Entry by entry: a commutator can be tiny beside the largest term and still matter.
            noise = np.abs(f[j ^ q]) + np.abs(g) + np.abs(g[j ^ p]) + np.abs(f)
            return bool((np.abs(f[j ^ q] * g - g[j ^ p] * f) <= _ROUNDING * noise).all())
        return pairs <= _MOST_PAIRS**2 and self.generic.commutes_with(other.generic, _ROUNDING)
