"""U(k) by a truncated Dyson series, from a block encoding of kL + H(t).

See "The Dyson series" in docs/method.md.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import factorial

from hybrid_lchs.circuits.fourier import bit_reversal, fourier_gates
from hybrid_lchs.circuits.gates import Block, Gate, cnot
from hybrid_lchs.circuits.logic import SignedWord, all_zero, between, reflection, select_word
from hybrid_lchs.circuits.preparation import chance_gates
from hybrid_lchs.circuits.propagators import Propagator, Side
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
        """The part of PREPARE that weighs each component's words by their |coefficients|."""
        sizes = np.array([[abs(word[2]) if word else 0.0 for word in row] for row in self._table])
        return Block(chance_gates(sizes.ravel(), self.index, given=self._component_bits))

    @cached_property
    def _select(self) -> Block:
        """SELECT: the gates that apply the word that the index names, with its sign."""
        words = [word for row in self._table for word in row]
        return select_word(words, self._generator.qubits, self.active, self.index, self.work)


@cache
def segment_load(order: int, is_ordered: bool) -> float:
    """Return the largest ∫‖kL + H‖₁ of a segment: the λ at which the weights add up to 2.

    The circuit then holds half of the series, which one round of amplification restores.
    """
    return float(brentq(lambda x: _weights(x, order, is_ordered).sum() - 2, 0.4, 1.1, xtol=1e-16))


def _weights(load: float, order: int, is_ordered: bool) -> Array:
    """Return the series' weights λⁿ/n!, or λⁿ if the time ordering supplies the 1/n!."""
    powers = np.arange(order + 1)
    return np.asarray(load**powers / (1 if is_ordered else factorial(powers)))


class DysonSeries(Propagator):
    """U(k) as a product of segments, each a Dyson series up to `order`.

    A step is one segment, which has 2^`time_bits` time points.

    The `selectors` wires after the system's choose the branch, and the work wires follow them.
    """

    is_gates = False

    def __init__(
        self, generator: Generator, order: int, time_bits: int, selectors: int = 1
    ) -> None:
        super().__init__(generator)
        self.order, self.time_bits = order, time_bits
        self.load = segment_load(order, bool(time_bits))
        first = generator.qubits + selectors
        self._encoding = encoding = BlockEncoding(generator, first)
        self._time = tuple(encoding.index[-1] + 1 + bit for bit in range(time_bits))
        # Every query but the last is checked, and so is each ordering between two.
        checks = (order - 1) * (2 if time_bits else 1)
        counter = encoding.index[-1] + 1 + time_bits
        self._counter = tuple(range(counter, counter + checks.bit_length()))
        self._is_trivial = not len(encoding.sizes)
        self.work_wires = 0 if self._is_trivial else counter + len(self._counter) - first
        self._outlines: dict[int, Block] = {}

    def block(self, sides: Sequence[Side], steps: int) -> Block:
        bits, points = (len(sides) - 1).bit_length(), 2**self.time_bits
        if self._is_trivial:
            return Block([])
        if self.generator.is_constant:
            edges = [np.array([0, (side.stop - side.start) / steps]) for side in sides]
        else:
            edges = [self.generator.step_edges(s.start, s.stop, steps * points) for s in sides]
        weights = np.zeros((2**bits, len(edges[0]) - 1, len(self._encoding.sizes)))
        for rows, side, each in zip(weights, sides, edges, strict=False):
            rows[:] = self._encoding.weights(side.node, each) * (points / self.load)
        by_segment = np.split(weights, weights.shape[1] // points, axis=1)
        segments = [self._segment(bits, each.reshape(-1, each.shape[2])) for each in by_segment]
        return Block(segments, repeat=steps // len(segments))

    def skeleton(self, sides: int, same_start: bool, steps: int) -> Block:
        bits = (sides - 1).bit_length()
        if bits not in self._outlines:
            self._outlines[bits] = Block([]) if self._is_trivial else self._segment(bits, None)
        return Block([self._outlines[bits]], repeat=steps)

    def queries(self, steps: int) -> int:
        return 0 if self._is_trivial else 3 * self.order * steps

    def _segment(self, bits: int, weights: Array | None) -> Block:
        """Return one segment, with oblivious amplitude amplification: −W R W† R W.

        W block-encodes half of the series, and R reflects about the work wires at 0.
        """
        selector = range(self.generator.qubits, self.generator.qubits + bits)
        half = Block(list(self._horner(self._encoding.query((*selector, *self._time), weights))))
        minus_one = Gate("RZ", (self._encoding.flag,), 2 * np.pi)
        return Block([half, self._reflection, half.inverse(), self._reflection, half, minus_one])

    def _horner(self, query: Block) -> Iterator[Gate | Block]:
        """Yield the gates that sum the series by Horner's rule, from the highest power down.

        The sum so far is where `active` is 1. Where it is 0, the input waits to be added.
        """
        active, weights = self._encoding.active, _weights(self.load, self.order, bool(self._time))
        spread = Block([Gate("RY", (wire,), np.pi / 2) for wire in (*self._time, *self._counter)])
        yield from (spread, Gate("RY", (active,), 2 * math.asin(math.sqrt(weights[-1] / 2))))
        for power in reversed(range(self.order)):
            yield query
            if power and self._time:
                yield from (self._check, self._ordering)
            yield self._addition(weights, power)
            if power:
                yield self._check
        yield from (Gate("RY", (active,), -np.pi), spread.inverse())

    def _addition(self, weights: Array, power: int) -> Block:
        """Return gates that add this power's share of the input to the sum so far.

        The orthogonal combination of the two sets the flag, and so leaves the block.
        """
        active, flag = self._encoding.active, self._encoding.flag
        own, lower, higher = np.sqrt(
            [weights[power], weights[:power].sum(), weights[power + 1 :].sum()]
        )
        take = multiplexed_rotation("RY", np.array([2 * math.atan2(own, lower), 0]), (active, flag))
        mix = multiplexed_rotation("RY", np.array([0, 2 * math.atan2(own, higher)]), (flag, active))
        # The CNOT puts the share and the sum on two states that differ only in `active`.
        return Block([*take, between(Block([cnot(active, flag)]), *mix)])

    @cached_property
    def _check(self) -> Block:
        """The compression gadget: counts a failure, so that the next query can reuse the wires.

        The counter is in the Fourier basis, where adding one is a turn of each wire.
        """
        encoding = self._encoding
        passed = encoding.work[-1]
        turns = (
            multiplexed_rotation("RZ", np.array([np.pi / 2**bit, 0]), (passed, wire))
            for bit, wire in enumerate(self._counter)
        )
        return between(
            all_zero((encoding.flag, *encoding.index), encoding.work), *map(Block, turns)
        )

    @cached_property
    def _ordering(self) -> Block:
        """The time ordering: each of m points goes to every later one with 1/m, itself with 1/2m.

        With the index's last wire as a carry, this is a circulant, and so diagonal in the Fourier
        basis. A time that wraps around sets the carry, which the check counts as a failure.
        """
        encoding, points = self._encoding, 2**self.time_bits
        wires = (encoding.index[-1], *self._time)
        stencil = np.concatenate([[0.5], np.ones(points - 1), [0.5], np.zeros(points - 1)]) / points
        values = np.fft.ifft(stencil, norm="forward")[bit_reversal(len(wires))]
        sizes, phases = 2 * np.arccos(np.minimum(np.abs(values), 1)), -2 * np.angle(values)
        diagonal = (
            multiplexer(
                axis, np.append(0 * angles, angles), (encoding.active, *wires, encoding.flag)
            )
            for axis, angles in (("RY", sizes), ("RZ", phases))
        )
        return between(Block(fourier_gates(wires)), *diagonal)

    @cached_property
    def _reflection(self) -> Block:
        """The reflection about the state in which all the work wires are 0."""
        encoding = self._encoding
        wires = (encoding.active, encoding.flag, *encoding.index, *self._time, *self._counter)
        return reflection(wires, encoding.work[0])
