"""A circulant A, which the quantum Fourier transform turns into a diagonal with no step error."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, walsh_hadamard
from hybrid_lchs.circuits.gates import Block, Gate
from hybrid_lchs.circuits.propagators import Propagator, Side
from hybrid_lchs.circuits.rotations import Layer
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.problem.equation import Axis
from hybrid_lchs.problem.fitted import FittedEquation


class FourierModes(Propagator):
    """U(k) for a circulant A: a Fourier transform, a phase for each mode, and the inverse.

    Each mode's decay exponent is clamped at the slowest one's plus `cut`, which keeps the window at
    most `cut` wide. See "Grids" in docs/method.md.
    """

    def __init__(self, fitted: FittedEquation, cut: float) -> None:
        super().__init__(fitted.generator)
        equation = fitted.equation
        self.cut, self._axes = cut, equation.axes
        column = equation.operator.at(0.0).sparse[:, [0]].toarray()
        self._rates = circulant_eigenvalues(
            column.reshape([2**axis.qubits for axis in self._axes]), self._axes
        )
        self._layers: dict[int, Layer] = {}

    def window(self, duration: float) -> Window:
        decays = self._decays(duration)
        return float(decays.min()), float(decays.max())

    def clamp_error(self, duration: float) -> float:
        """Bound the error of the clamp, relative to the slowest mode's factor exp(−a)."""
        spread = duration * float(np.ptp(self._rates.real))
        return math.exp(-self.cut) if spread > self.cut else 0.0

    def block(self, sides: Sequence[Side], steps: int) -> Block:
        # With two sides the ancilla is the lowest bit. Each side's mean is its `phase`.
        angles = np.column_stack([each - each.mean() for each in map(self._angles, sides)]).ravel()
        return self._around(walsh_hadamard(angles) / len(angles), len(sides))

    def skeleton(self, sides: int, same_start: bool, steps: int) -> Block:
        return self._around(np.zeros(sides * len(self._rates)), sides)

    def phase(self, side: Side) -> float:
        return -float(self._angles(side).mean())

    def _decays(self, duration: float) -> Array:
        decays = duration * self._rates.real
        return np.asarray(np.minimum(decays, decays.min() + self.cut))

    def _angles(self, side: Side) -> Array:
        duration = side.stop - side.start
        return side.node * self._decays(duration) + duration * self._rates.imag

    def _around(self, components: Array, sides: int) -> Block:
        """Put the rotations by these Z-word `components` between the transform and its inverse."""
        if sides not in self._layers:
            z = np.arange(sides, len(components))
            qubits = self.generator.qubits + sides - 1
            self._layers[sides] = Layer(PauliSum(qubits, 0 * z, z, np.ones(len(z))))
        diagonal = self._layers[sides].block(components[sides:])
        return Block([self._transform, diagonal, self._transform.inverse()])

    @cached_property
    def _transform(self) -> Block:
        firsts = np.cumsum([0, *(axis.qubits for axis in self._axes)]).tolist()
        return Block([gate for ends in pairwise(firsts) for gate in fourier_gates(*ends)])


def fourier_gates(first: int, stop: int) -> Iterator[Gate]:
    """Yield the quantum Fourier transform on wires first..stop − 1, without its final swaps.

    It maps |j⟩ to Σ exp(2πi jm/N) |m with its bits reversed⟩/√N, up to a global phase.
    """
    for wire in range(first, stop):
        yield from (Gate("RZ", (wire,), np.pi), Gate("RY", (wire,), np.pi / 2))
        for other in range(wire + 1, stop):
            # A controlled phase θ is RZ(θ/2) on both wires and IsingZZ(−θ/2).
            half = np.pi / 2 ** (other - wire + 1)
            yield from (Gate("RZ", (each,), half) for each in (wire, other))
            yield Gate("IsingZZ", (wire, other), -half)


def circulant_eigenvalues(stencil: Array, axes: Sequence[Axis]) -> Array:
    """Return a circulant's eigenvalues, in the bit-reversed order that `fourier_gates` leaves."""
    values = np.fft.ifftn(stencil, norm="forward")
    for index, axis in enumerate(axes):
        modes = np.arange(2**axis.qubits)
        if axis.has_walls:
            # An odd function holds neither of the two even modes, so they copy their neighbours.
            modes[[0, len(modes) // 2]] += 1
        reversed_bits = modes.reshape((2,) * axis.qubits).T.ravel()
        values = values.take(reversed_bits, axis=index)
    return values.ravel()
