"""What a family's reference circuits say of the noise. See "Echoes" in docs/method.md.

Circuits with the same basis, noise factor and steps are a *family*. Each family has three
references, which start from random bits and ideally return them. Where routing would leave a wire
on different qubits in different circuits, swaps are added, so that all are read alike.

The echo has every gate of the test twice, those that prepare u₀ too, and it spreads a word
backwards just as the test does. So a word keeps about g = √(λ/r) through the test's gates, and its
*signal* is rg. Its mean in a circuit with p times the echo's CNOTs, where p is about ½, is divided
by r(λ/r)^p. To first order the errors of λ and r add Σ slope² × variance, with the covariance
between words. A bias of order 1/shots is left. A word whose λ is under 0.0025, or under four
standard errors, is not corrected, and its whole range joins the allowance.

An echo of each half, at a test's own depth, would be cheaper. But the first half's echo does not
spread a word as the test does, and on random questions that left errors up to twice as large.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from hybrid_lchs.algebra.paulis import masks, wires_of
from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.circuits.twirled import Role
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.mitigation.pairs import Pairs, Shots, flat, moments_of

RESOLVED = 4.0
"""An echo's mean is used only if it is so many standard errors above zero."""

# No mean is enlarged by more than the inverse of this.
_FAINTEST_SIGNAL = 0.02
# A word on every wire feels more of the errors than the mean word does: 16/15 as many if they hit
# both wires of a gate, and 4/3 if they hit one.
_FULL_WEIGHT = 1.2

Family = tuple[int, ...]


def family_of(circuits: Circuits, key: Key) -> Family:
    """Return a circuit's family: its basis, noise factor, step factor and number of read wires.

    The circuits of one family share their references.
    """
    return key.basis, key.fold, key.step_factor, len(circuits.measured_wires(key.term))


class References:
    """The signal of each word of a family of circuits, from the pairs of each of its `roles`.

    Attributes:
        words, coefficients: a shot's value of each measured operator, as Σ coefficients × the
            parity of some wires. The words are masks, and the coefficients [operator, word].
    """

    echo: ClassVar[Role] = Role.ECHO
    """The echo by which means are corrected."""

    passes: ClassVar[int] = 2
    """That echo has so many times the gates of a test."""

    faintest: ClassVar[float] = 0.05**2
    """The least mean of that echo that is used, even if it is known exactly."""

    def __init__(self, circuits: Circuits, roles: Mapping[Role, Pairs]) -> None:
        self._circuits, self._roles = circuits, roles
        self._term = next(iter(roles.values()))[0][0].key.term
        self.words, self.coefficients = _words(circuits, self._term)

    def means(self, role: Role) -> Array:
        """Return each word's mean in the circuits of a role, where it would ideally be 1."""
        words = self._words_in(role)
        return np.asarray(np.mean([c.word_means(words) for c in flat(self._roles[role])], axis=0))

    @cached_property
    def echoed(self) -> Array:
        """The share λ of each word that survives the echo and its readout."""
        # Frequencies may add up to a hair over 1.
        return np.minimum(self.means(self.echo), 1)

    @cached_property
    def is_known(self) -> Array:
        """Whether each word's λ can be told from zero."""
        shots = sum(each.shots for each in flat(self._roles[self.echo]))
        stderr = np.sqrt(np.maximum(1 - self.echoed**2, 0) / (shots or math.inf))
        return np.asarray(self.echoed > np.maximum(RESOLVED * stderr, self.faintest))

    @cached_property
    def readout(self) -> Array:
        """The share r of each word that survives the readout alone."""
        return np.clip(self.means(Role.READOUT), self.echoed, 1)

    @cached_property
    def of_echo(self) -> Array:
        """The share λ/r of each word that survives the echo's gates, or 1 if it is not known."""
        return np.where(self.is_known, self.echoed, 1) / np.where(self.is_known, self.readout, 1)

    @cached_property
    def of_gates(self) -> Array:
        """The share g of each word that survives a test's gates."""
        return np.asarray(self.of_echo ** (1 / self.passes))

    @property
    def signal(self) -> Array:
        """The share rg = √(rλ) of each word that survives a test."""
        return np.asarray(np.sqrt(np.maximum(self.readout, 0) * np.maximum(self.echoed, 0)))

    def power(self, key: Key) -> float:
        """Return the power p of λ/r that a test keeps: the ratio of its CNOTs to the echo's."""
        return float(self._circuits.cnots(key) / self._cnots) if self._cnots else 1 / self.passes

    def gains(self, power: float) -> Array:
        """Return the factor 1/(r (λ/r)^p) that restores each word of a test."""
        signal = np.where(self.is_known, self.readout, 1) * self.of_echo**power
        return np.asarray(1 / np.maximum(signal, _FAINTEST_SIGNAL))

    def errors(self, powers: Array, parts: Array) -> Iterator[Shots]:
        """Yield each reference's shots, as they move the answer to first order.

        `parts` are the corrected means as [term, word], with their weights. A part falls by p/λ of
        itself for each unit of λ, and by (1 − p)/r for each unit of r.
        """
        yield self._moved(self.echo, powers @ parts, self.echoed)
        yield self._moved(Role.READOUT, (1 - powers) @ parts, self.readout)

    @property
    def lopsidedness(self) -> float:
        """1/√k, for a test whose least used link has k CNOTs.

        The undone half of an echo meets a gate's error on the gate's other side, where a word may
        have one wire more or less. That averages out over the uses of a link, but all the noise may
        be on the one that has the fewest.
        """
        terms = {pair[0].key.term for pair in self._roles[self.echo]}
        return float(min(map(self._circuits.fewest_uses, terms)) ** -0.5)

    def doubts(self, of_loss: float, of_spread: float) -> Array:
        """Return the allowance for each word, as a share of its weight in the answer.

        A word's mean is a sum over paths, each of which keeps a share between 1 and the g₁ of a
        word on every wire. Shares of mean g vary by at most √((1 − g)(g − g₁)), and the correction
        divides whatever that leaves by g.
        """
        kept, least = self.of_gates, self._of_all_words(self.echo) ** (_FULL_WEIGHT / self.passes)
        spread = np.sqrt((1 - kept) * np.maximum(kept - least, 0))
        return np.asarray((of_loss * (1 - kept) + of_spread * spread) / kept)

    @cached_property
    def _cnots(self) -> float:
        """The echo's CNOTs, on average."""
        return self.passes * float(np.mean(self._cnots_of_tests))

    @property
    def _cnots_of_tests(self) -> Sequence[int]:
        return [self._circuits.cnots(pair[0].key.term) for pair in self._roles[self.echo]]

    def _of_all_words(self, role: Role) -> float:
        """Return the mean share, over the words on all wires, that survives an echo's gates."""
        wires = len(self._wires_in(role))
        # The chance of no error is the mean of all the words, and the identity's is 1.
        echoed, read = (max(self._survival(each) - 0.5**wires, 0) for each in (role, Role.READOUT))
        return min(echoed / read, 1.0) if read else 0.0

    def _survival(self, role: Role) -> float:
        """Return how often the circuits of a role gave their ideal outcome."""
        counts = flat(self._roles[role])
        return float(np.mean([each.frequencies[each.outcomes == 0].sum() for each in counts]))

    def _moved(self, role: Role, parts: Array, means: Array) -> Shots:
        """Return a role's shots, where each word counts as its part of the answer over its mean."""
        pairs, slopes = self._roles[role], parts * self.is_known / np.maximum(means, self.faintest)
        moments = moments_of(flat(pairs), self._words_in(role), self.coefficients * slopes)
        return Shots([pairs], moments)

    def _wires_in(self, role: Role) -> tuple[int, ...]:
        return self._circuits.measured_wires(self._roles[role][0][0].key)

    def _words_in(self, role: Role) -> Array:
        """Return the words as masks of the wires that the circuits of a role read."""
        own, read = self._circuits.measured_wires(self._term), self._wires_in(role)
        bits = [1 << len(read) - 1 - read.index(wire) for wire in own]
        words = [sum(bits[n] for n in wires_of(word, len(own))) for word in self.words.tolist()]
        return masks(words, len(read))


def _words(circuits: Circuits, term: Key) -> tuple[Array, Array]:
    """Return the Pauli words that a term's circuit measures, and their coefficients.

    Each word is a mask of wires, with any ancilla. The coefficients are an array [operator, word],
    and leave out the decoder's sign.
    """
    decoder, (diagonal, constant) = circuits.decoder(term), circuits.measurement.words(term.basis)
    z = masks(np.append(diagonal.z, 0), len(decoder.wires))
    table = np.column_stack([diagonal.coefficients, constant])
    return z << 1 | 1 if decoder.has_ancilla else z, table
