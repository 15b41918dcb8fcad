"""U(k) by a truncated Dyson series. See "The Dyson series" in docs/method.md."""

import math
from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import factorial

from hybrid_lchs.circuits.block_encoding import BlockEncoding
from hybrid_lchs.circuits.fourier import bit_reversal, fourier_gates
from hybrid_lchs.circuits.gates import Block, Gate, cnot
from hybrid_lchs.circuits.logic import all_zero, between, reflection
from hybrid_lchs.circuits.propagators import Propagator, Side
from hybrid_lchs.circuits.rotations import multiplexed_rotation, multiplexer
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.generator import Generator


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
        encoding = self._encoding
        wires = (encoding.active, encoding.flag, *encoding.index, *self._time, *self._counter)
        return reflection(wires, encoding.work[0])
