"""What runs up to version 4 did differently on grids of space and of time.

They unfolded an axis with walls into a ring twice the size, and turned every one of its modes. And
their fits could miss a short pulse in data on a time grid.

A run may have been stored without the breakpoints that interpolated data give. It is then matched
without them, and the inputs are fitted both ways. The integral of the two fits' difference, beyond
the fit's recorded error, enters the bias by Grönwall's inequality. That is an estimate, as the
fit's error is. If it exceeds the precision, the circuits lack a pulse, and the run is refused.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.curves import DEGREE, Curve
from hybrid_lchs.algebra.paulis import PauliSum, walsh_hadamard
from hybrid_lchs.algebra.spectra import norm_bound
from hybrid_lchs.circuits.fourier import bit_reversal, fourier_gates
from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.propagators import Propagator, Side
from hybrid_lchs.circuits.rotations import Layer
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import Register
from hybrid_lchs.questions.question import Question
from hybrid_lchs.recipes import sketches
from hybrid_lchs.variables.change import Change, state_of


class Ring(NamedTuple):
    """A periodic grid axis of 2^qubits points. With Dirichlet walls, u is odd along it."""

    qubits: int
    has_walls: bool

    @property
    def points(self) -> int:
        """The number of points on the user's own grid, without walls and mirror images."""
        return 2 ** (self.qubits - 1) - 1 if self.has_walls else 2**self.qubits


class UnfoldedGrid(Change):
    """The change to a periodic grid: w is u, with a mirror image of opposite sign beyond a wall."""

    kind, keeps_norm, rounding = "grid", True, 4 * EPSILON

    def __init__(self, axes: Sequence[Ring]) -> None:
        self.axes = tuple(axes)
        self._shape = tuple(axis.points for axis in axes)
        self._period = tuple(2**axis.qubits for axis in axes)
        self._dimension, self._size = math.prod(self._shape), math.prod(self._period)
        sides = " × ".join(f"{a.points} {'Dirichlet' if a.has_walls else 'periodic'}" for a in axes)
        self.note = f"A is a stencil on a grid of {sides} points, evolved by Fourier transforms."

    def fits(self, equation: Equation) -> bool:
        return equation.operator.is_constant and equation.register.dimension == self._dimension

    def equation(self, equation: Equation) -> Equation:
        asked = equation.operator.at(0.0)
        given = asked.sparse[: self._dimension, : self._dimension]
        circulant = self._circulant(*self._stencil(given))
        # The misfit is measured on the odd part alone, where the solution lies.
        unfold = self._unfolding
        misfit = norm_bound(sp.csr_array(given - unfold.T @ circulant @ unfold))
        source = None if equation.source is None else equation.source.mapped(self.bra)
        register = Register(tuple(range(sum(axis.qubits for axis in self.axes))), self._size)
        initial = equation.initial
        if self._size > self._dimension:
            initial = replace(state_of(self.bra(initial.vector)), error=initial.error)
        operator = Timed.constant(Operator(circulant, asked.matrix_error))
        return Equation(register, initial, operator, source, equation.breakpoints, misfit=misfit)

    def observable(self, operator: Operator) -> Operator:
        """Return O with a copy on each mirror image, so that a diagonal O stays diagonal."""
        if self._size == self._dimension:
            return operator
        inner = operator.sparse[: self._dimension, : self._dimension]
        copies = [image @ inner @ image.T for _, image in self._images()]
        # Any value serves on the walls, and one within O's range does not widen it.
        on_walls = 1 - abs(self._unfolding).sum(axis=1).astype(bool)
        filler = sp.diags_array(inner.diagonal().mean().real * on_walls)
        return Operator(sp.csr_array(sum(copies, filler)), operator.matrix_error)

    def bra(self, vector: Array) -> Array:
        return np.asarray(self._unfolding @ vector[: self._dimension])

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "axes": [list(axis) for axis in self.axes]}

    @classmethod
    def restored(cls, record: Mapping[str, Any], size: int) -> UnfoldedGrid:
        return cls([Ring(*axis) for axis in record["axes"]])

    def _stencil(self, A: Any) -> tuple[Array, Array]:
        """Read the stencil's offsets and values from A's middle column, made even across walls."""
        middle = np.array(self._shape) // 2
        column = sp.coo_array(A[:, [np.ravel_multi_index(middle, self._shape)]])
        offsets = np.column_stack(np.unravel_index(column.row, self._shape)) - middle
        flips = np.array(list(product(*([1, -1] if a.has_walls else [1] for a in self.axes))))
        return np.vstack(flips[:, None] * offsets), np.tile(column.data, len(flips)) / len(flips)

    def _circulant(self, offsets: Array, values: Array) -> sp.csr_array:
        columns = np.arange(self._size)
        places = np.column_stack(np.unravel_index(columns, self._period))
        rows = [np.ravel_multi_index((places + o).T, self._period, mode="wrap") for o in offsets]
        entries = (
            np.repeat(values, self._size),
            (np.ravel(rows).astype(int), np.tile(columns, len(values))),
        )
        return sp.csr_array(entries, shape=(self._size, self._size))

    def _reflections(self, places: Array) -> Iterator[tuple[int, Array]]:
        """Yield each mirror image's sign, and where it puts `places` on the periodic grid."""
        walls = np.array([axis.has_walls for axis in self.axes])
        for flips in product(*([1, -1] if wall else [1] for wall in walls)):
            yield math.prod(flips), (places + walls) * flips % self._period

    def _images(self) -> Iterator[tuple[int, sp.csr_array]]:
        points = np.arange(self._dimension)
        for sign, places in self._reflections(
            np.column_stack(np.unravel_index(points, self._shape))
        ):
            entries = np.ones(len(points)), (np.ravel_multi_index(places.T, self._period), points)
            yield sign, sp.csr_array(entries, shape=(self._size, self._dimension))

    @property
    def _unfolding(self) -> sp.csr_array:
        """The isometry from u to w."""
        signed = [sign * image for sign, image in self._images()]
        return sp.csr_array(sum(signed[1:], signed[0]) / math.sqrt(len(signed)))


class AllModes(Propagator):
    """U(k) for a circulant A: a Fourier transform, a phase for each mode, and the inverse.

    Each mode's decay exponent is clamped at the slowest one's plus `cut`, which keeps the window at
    most `cut` wide.
    """

    def __init__(self, fitted: FittedEquation, axes: Sequence[Ring], cut: float) -> None:
        super().__init__(fitted.generator)
        equation = fitted.equation
        self.cut, self._axes = cut, axes
        column = equation.operator.at(0.0).sparse[:, [0]].toarray()
        self._rates = _eigenvalues(
            column.reshape([2**axis.qubits for axis in self._axes]), self._axes
        )
        self._layers: dict[int, Layer] = {}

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
        return Block([gate for ends in pairwise(firsts) for gate in fourier_gates(range(*ends))])


def _eigenvalues(stencil: Array, axes: Sequence[Ring]) -> Array:
    """Return a circulant's eigenvalues, in the bit-reversed order that `fourier_gates` leaves."""
    values = np.fft.ifftn(stencil, norm="forward")
    for index, axis in enumerate(axes):
        modes = np.arange(2**axis.qubits)
        if axis.has_walls:
            # An odd function holds neither of the two even modes, so they copy their neighbours.
            modes[[0, len(modes) // 2]] += 1
        values = values.take(modes[bit_reversal(axis.qubits)], axis=index)
    return values.ravel()


def missed_by(budget: Budget, whole: Question) -> tuple[Array, float]:
    """Return how far each mean moves, and how far the answer, through what a budget's fits missed.

    `whole` is the same question with all its breakpoints. The fits' own estimates of their errors
    are in the recorded bias already, so only the excess counts.
    """
    question, then, t = budget.question, budget.fitted, budget.t
    equation = replace(then.equation, breakpoints=whole.equation.breakpoints)
    now = FittedEquation(equation, then.times, then.tolerance, then.keep_all)
    size = max(budget.size, now.size_and_fit_error(t)[0]) or 1.0
    share = max(_generator_gap(then.generator, now.generator, t) - then.generator.error(t), 0.0)
    if sources := [each for each in (then.source, now.source) if each is not None]:
        edges = _common_mesh(sources, t)
        first, *others = (each.step_integrals(edges) for each in sources)
        gap = float(np.abs(first - sum(others)).sum()) - sources[0].error(t)
        share += max(gap, 0.0) * max(now.growth(s, t) for s in np.linspace(0, t, 9)) / size
    if question.slope is not None and whole.slope is not None:
        gap = (
            _generator_gap(question.slope.generator, whole.slope.generator, t)
            - question.slope.error
        )
        share += max(gap - whole.slope.error, 0.0) / (whole.slope.weight or 1.0)
    # Each input may act on both sides of an overlap.
    factor = math.expm1(min(2 * share, 100))
    # A slope that was missed altogether has left the recorded question with no range.
    overlap = max(question.largest_overlap(size), whole.largest_overlap(size))
    bias = question.norms * (factor * overlap)
    return bias, float(np.max(question.effect(bias)))


def _generator_gap(first: Generator, second: Generator, t: float) -> float:
    """Estimate the integral up to t of the Pauli 1-norm of two generators' difference."""
    edges = _common_mesh([first.hamiltonian, second.hamiltonian], t)
    places = [sketches.places_of(each.words.x, each.words.z) for each in (first, second)]
    every = np.union1d(*places)
    gaps = np.zeros((len(edges) - 1, len(every)), dtype=complex)
    for generator, own, sign in zip((first, second), places, (1, -1), strict=True):
        gaps[:, np.searchsorted(every, own)] += sign * generator.angles(-1j, edges)
    return float(np.abs(gaps).sum())


def _common_mesh(curves: Iterable[Curve], t: float) -> Array:
    """Return edges up to t that resolve every polynomial piece of these curves."""
    return np.unique(np.concatenate([curve.mesh(0.0, t, DEGREE) for curve in curves]))
