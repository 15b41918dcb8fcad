"""An equation's decay as local pieces: the jumps of an open system, or the blocks of L."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.linalg import expm, polar

from hybrid_lchs.algebra.curves import DEGREE, Curve
from hybrid_lchs.algebra.paulis import PauliSum, mask_of, wires_of
from hybrid_lchs.bounds.channels import diamond_norm, kraus_form
from hybrid_lchs.circuits.channels import Channel
from hybrid_lchs.circuits.ensembles import superoperator
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.liouvillian import dissipator

MOST_DENSE_WIRES = 5
"""The most wires of one piece. Its channel is then a matrix of 4⁵ rows."""

# A channel whose third Kraus operator has less weight than this has only two, up to rounding.
_NO_WEIGHT = 64 * EPSILON
# An exponential errs by about ε times its exponent.
_LARGEST_DECAY = 1e12
# Gauss's rule on so many points is exact for the square of a fitted polynomial.
_POINTS, _WEIGHTS = leggauss(DEGREE + 1)


class Applied(NamedTuple):
    """How a piece acts over some time.

    Attributes:
        error: a bound on the distance of the `channels` from the exact map.
        log_scale: the logarithm of the factor on u that was taken out, since no channel can gain.
    """

    channels: list[Channel]
    error: float = 0.0
    log_scale: float = 0.0


@dataclass(frozen=True, eq=False)
class Piece(ABC):
    """One local part of the decay, on `wires`. `local` holds it as a function of time on those."""

    wires: tuple[int, ...]
    local: Generator

    @abstractmethod
    def integral(self, start: float, stop: float) -> Array:
        """Return the integral of the piece's part of A, as a matrix on its own wires."""

    @abstractmethod
    def applied(self, exponent: Array, ancilla: int) -> Applied:
        """Return the channels for exp(−exponent), where that is a multiple of an `integral`."""

    @abstractmethod
    def in_generator(self, operator: PauliSum) -> PauliSum:
        """Return the part of A that this kind of piece makes of an operator."""

    @abstractmethod
    def size_and_variation(self, t: float) -> tuple[float, float]:
        """Estimate the largest norm of its part of A up to time t, and the total variation."""

    def at(self, time: float, qubits: int) -> PauliSum:
        """Return its operator at one time, on a register of so many `qubits`."""
        return self.local.at(time).embedded(self.wires, qubits)

    @property
    def signature(self) -> Hashable:
        own, curve = self.local, self.local.hamiltonian
        arrays = own.words.x, own.words.z, own.values(curve.mesh(0.0, curve.span, 2))
        return self.wires, *(each.tobytes() for each in arrays)

    def mask(self, qubits: int) -> int:
        return mask_of(self.wires, qubits)

    def moved(self, places: Sequence[int]) -> Piece:
        """Return the piece on a register that has only the wires in `places`."""
        return replace(self, wires=tuple(places.index(wire) for wire in self.wires))


class Jump(Piece):
    """A jump operator J, which acts on ρ as JρJ† − ½{J†J, ρ}."""

    def in_generator(self, operator: PauliSum) -> PauliSum:
        return dissipator(operator)

    def size_and_variation(self, t: float) -> tuple[float, float]:
        size, variation = (float(each.sum()) for each in self.local.sizes_and_variations(t))
        return 2 * size * size, 4 * size * variation

    def integral(self, start: float, stop: float) -> Array:
        edges = self.local.hamiltonian.mesh(start, stop, 1)
        times, weights = np.array([start]), np.array([stop - start])
        if not self.local.is_constant:
            halves = np.diff(edges)[:, None] / 2
            times, weights = (edges[:-1, None] + halves * (_POINTS + 1)).ravel(), halves * _WEIGHTS
        matrices = self.local.words.with_coefficients(self.local.values(times)).dense()
        jumps = np.sqrt(weights).reshape(-1, 1, 1) * matrices
        drift, one = np.einsum("nji,njk->ik", jumps.conj(), jumps) / 2, np.eye(jumps.shape[-1])
        return np.kron(drift, one) + np.kron(one, drift.conj()) - superoperator(list(jumps))

    def applied(self, exponent: Array, ancilla: int) -> Applied:
        """Return one channel, or two where the exact map has more than two Kraus operators.

        One use of the ancilla gives two operators: no jump and one jump. That is exact for damping
        and for dephasing. Otherwise a second use adds the double jump, which leaves an error of
        third order in the time.
        """
        if not (size := float(np.abs(exponent).sum(axis=0).max())) <= _LARGEST_DECAY:
            raise LimitError(
                f"A jump's rate times a step is {size:.2g}, and past {_LARGEST_DECAY:g} rounding "
                "spoils its channel. Check the units of the jumps and of t."
            )
        exact = expm(-exponent)
        kraus, is_exact = _nearest_pair(exact)
        found, made = [kraus], superoperator(kraus)
        if not is_exact:
            found.append(_nearest_pair(exact @ np.linalg.pinv(made))[0])
            made = superoperator(found[-1]) @ made
        channels = [Channel(each, self.wires, ancilla) for each in found]
        return Applied(channels, diamond_norm(exact - made) + len(exact) * EPSILON * size)


class Loss(Piece):
    """A block of L, which acts on u itself."""

    def in_generator(self, operator: PauliSum) -> PauliSum:
        return operator

    def size_and_variation(self, t: float) -> tuple[float, float]:
        sizes, variations = self.local.sizes_and_variations(t)
        return float(sizes.sum()), float(variations.sum())

    def integral(self, start: float, stop: float) -> Array:
        (row,) = self.local.dissipation.step_integrals(np.array([start, stop]))
        return self.local.words.with_coefficients(row).dense()

    def applied(self, exponent: Array, ancilla: int) -> Applied:
        values, vectors = np.linalg.eigh(exponent)
        kept = (vectors * np.exp(values[0] - values)) @ vectors.conj().T
        return Applied([Channel((kept,), self.wires, ancilla)], log_scale=-float(values[0]))


@dataclass(frozen=True, eq=False)
class Decay:
    """All the decay on `qubits` wires, in `layers` whose own pieces commute."""

    qubits: int
    layers: Sequence[Sequence[Piece]]

    @cached_property
    def pieces(self) -> list[Piece]:
        return [piece for layer in self.layers for piece in layer]

    @property
    def is_constant(self) -> bool:
        return all(each.local.is_constant for each in self.pieces)

    @property
    def is_dense(self) -> bool:
        """Whether some piece has more than two wires, and so takes gates from a dense matrix."""
        return any(len(each.wires) > 2 for each in self.pieces)

    @cached_property
    def signature(self) -> Hashable:
        """A key that equal decays share, such as those on the windows along a uniform chain."""
        return tuple(tuple(each.signature for each in layer) for layer in self.layers)

    def applied(self, start: float, stop: float) -> Applied:
        """Return the decay from `start` to `stop`, which the trials of a search share."""
        if (start, stop) not in self._known:
            self._known[start, stop] = self._in_turn(start, stop)
        return self._known[start, stop]

    @cached_property
    def _known(self) -> dict[tuple[float, float], Applied]:
        return {}

    def _in_turn(self, start: float, stop: float) -> Applied:
        """Apply the layers by Strang's formula."""
        found = [
            [each.applied(share * each.integral(start, stop), self.qubits) for each in layer]
            for number, layer in enumerate(self.layers, start=1)
            for share in [1.0 if number == len(self.layers) else 0.5]
        ]
        every = [each for layer in (*found, *found[-2::-1]) for each in layer]
        channels = [channel for each in every for channel in each.channels]
        return Applied(channels, sum(e.error for e in every), sum(e.log_scale for e in every))

    def within(self, sites: Sequence[int]) -> Decay:
        """Return the pieces that act on these sites alone, on a register of only those."""
        inside = set(sites).issuperset
        layers = [[p.moved(sites) for p in layer if inside(p.wires)] for layer in self.layers]
        return Decay(len(sites), layers)


def decay_of(fitted: FittedEquation) -> Decay:
    """Return an equation's decay, or refuse it if a piece has too many wires."""
    pieces, qubits = _blocks(fitted.generator), fitted.generator.qubits
    for jump in fitted.jumps:
        if len(jump.words):
            wires = _checked_wires("A jump", jump.words.support, qubits)
            pieces.append(Jump(wires, replace(jump, words=jump.words.on_wires(wires))))
    return Decay(qubits, _in_layers(pieces, qubits))


def _blocks(generator: Generator) -> list[Piece]:
    """Cut L into blocks, one for each set of wires that has a word and lies in no larger such set.

    A word on fewer wires is shared equally among the blocks around it. That keeps each block of a
    sum of products such as n_i n_j positive, so that its own shift loses no shots.
    """
    terms = np.flatnonzero(generator.dissipative & ~generator.words.is_identity)
    words = generator.words[terms]
    supports = (words.x | words.z).tolist()
    if max(map(int.bit_count, supports), default=0) > 2 and (
        words.support.bit_count() <= MOST_DENSE_WIRES
    ):
        # One block has the least shift, and is no deeper than several of nearly its size.
        supports = [words.support] * len(terms)
    homes: dict[int, list[int]] = defaultdict(list)
    members: dict[int, dict[int, float]] = defaultdict(dict)
    for support, term in sorted(zip(supports, terms.tolist(), strict=True), key=_widest_first):
        wires = _checked_wires("A term of L", support, words.qubits)
        if not (around := [each for each in homes[wires[0]] if each & support == support]):
            around = [support]
            for wire in wires:
                homes[wire].append(support)
        for block in around:
            members[block][term] = 1 / len(around)
    return [_block(generator, block, members[block]) for block in sorted(members, reverse=True)]


def _widest_first(entry: tuple[int, int]) -> tuple[int, int]:
    return -entry[0].bit_count(), entry[1]


def _block(generator: Generator, support: int, shares: dict[int, float]) -> Loss:
    """Return the block that has these shares of some words of L."""
    wires, terms = tuple(wires_of(support, generator.qubits)), np.array(list(shares))
    own = generator.with_words(terms, generator.words[terms].on_wires(wires))
    of_l: Curve = replace(own.dissipation, basis=own.dissipation.basis * list(shares.values()))
    of_h = replace(own.hamiltonian, basis=0 * own.hamiltonian.basis)
    return Loss(wires, replace(own, dissipation=of_l, hamiltonian=of_h))


def _checked_wires(name: str, support: int, qubits: int) -> tuple[int, ...]:
    """Return the wires of a piece, which has at least one, or refuse too many."""
    if (count := support.bit_count()) > MOST_DENSE_WIRES:
        raise LimitError(
            f"{name} acts on {count} wires, and hl.Dilation takes at most {MOST_DENSE_WIRES}. "
            "Leave evolution out."
        )
    return tuple(wires_of(support, qubits)) or (0,)


def _in_layers(pieces: Sequence[Piece], qubits: int) -> list[list[Piece]]:
    """Put each piece into the first layer whose pieces all commute with it."""
    layers: list[list[Piece]] = []
    on_wire: dict[int, list[tuple[int, Piece]]] = defaultdict(list)
    for piece in pieces:
        near = (each for wire in piece.wires for each in on_wire[wire])
        taken = {number for number, other in near if not _commute(piece, other, qubits)}
        number = min(set(range(len(layers) + 1)) - taken)
        layers += [[]] * (number == len(layers))
        layers[number].append(piece)
        for wire in piece.wires:
            on_wire[wire].append((number, piece))
    # The last layer is applied once in a step, and the others twice.
    return sorted(layers, key=lambda layer: sum(4 ** len(each.wires) for each in layer))


def _commute(first: Piece, second: Piece, qubits: int) -> bool:
    """Return whether two pieces are known to commute at all times, as damping and dephasing do."""
    both = first, second
    ours, theirs = (each.at(0.0, qubits) for each in both)
    if not ours.anticommutes(theirs).any():
        return True
    if not all(each.local.is_constant and len(each.wires) <= 2 for each in both):
        return False
    return first.in_generator(ours).commutes_with(second.in_generator(theirs), 8 * EPSILON)


def _nearest_pair(matrix: Array) -> tuple[tuple[Array, ...], bool]:
    """Return a map's two largest Kraus operators, made into a channel, and if it has no others."""
    values, operators = kraus_form(matrix)
    size = math.isqrt(len(matrix))
    largest = np.sqrt(np.maximum(values[:-3:-1], 0))[:, None, None] * operators[:-3:-1]
    isometry = polar(largest.reshape(2 * size, size))[0]
    return (isometry[:size], isometry[size:]), bool(np.abs(values[:-2]).max() <= _NO_WEIGHT * size)
