"""Circuits for U(k) = T exp(−i∫(kL + H)): for one node, or for two that an ancilla selects.

Each of the one or two evolutions in a circuit is called a *side*, after its side of the overlap.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial, reduce
from itertools import groupby, islice
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import walsh_hadamard, wires_of
from hybrid_lchs.circuits.blocks import GroupLayer
from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.splitting import Splitting, without_blocks
from hybrid_lchs.circuits.unitaries import Fused, Unitary, unitary_skeleton
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.generator import Generator, Spectrum

# The steps' matrices are multiplied in chunks of this many entries, which bounds the memory.
_ENTRIES_PER_CHUNK = 2**20
# No two steps of a driven problem are alike, and building their gates for a simulator takes a
# hundred times as long as multiplying their matrices, up to this size.
_MOST_FUSED_QUBITS = 4

_FactorKey = tuple[int, float | str]
"""One exponential in a product formula: its group, and its weight or else its role."""


@dataclass(frozen=True)
class Sweeps:
    """The weights of a product formula, which the circuit, the window and the bounds all read.

    Attributes:
        name: what plans and stored runs call it.
        order: the power of the step at which its error falls.
        sweeps: one step passes through the groups forward, then backward, and so on. Each pass
            applies every group for this share of the step.
    """

    name: str
    order: int
    sweeps: tuple[float, ...]

    def tableau(self, groups: int) -> list[tuple[int, float]]:
        """Return one step's (group, weight) pairs, with neighbours of the same group merged."""
        return list(_tableau(tuple(self.sweeps), groups))


@lru_cache(maxsize=256)
def _tableau(sweeps: tuple[float, ...], groups: int) -> tuple[tuple[int, float], ...]:
    """Return `Sweeps.tableau`, which the planner asks for again for every splitting."""
    factors = [
        (group, weight)
        for sweep, weight in enumerate(sweeps)
        for group in range(groups)[:: -1 if sweep % 2 else 1]
    ]
    merged = groupby(factors, key=lambda factor: factor[0])
    return tuple((group, math.fsum(weight for _, weight in run)) for group, run in merged)


class Insertion(NamedTuple):
    """The Pauli word (x, z), applied at `time`."""

    time: float
    x: int = 0
    z: int = 0


class Side(NamedTuple):
    """The evolution under node·L + H from time `start` to `stop`, perhaps with a word inserted."""

    node: float
    start: float
    stop: float
    insertion: Insertion | None = None

    def at(self, node: float) -> "Side":
        """Return the same evolution at another node."""
        return Side(node, *self[1:])

    def cut(self, time: float) -> tuple["Side", "Side"]:
        """Return the parts before and after `time`. The first is empty if the side starts later."""
        time = max(time, self.start)
        return Side(self.node, self.start, time), Side(self.node, time, self.stop)

    def steps_around(self, time: float, steps: int, are_even: bool) -> tuple[int, int]:
        """Return the steps before and after `time`, of which none is longer than without the cut.

        So the error bound still holds. Steps that are not even are kept whole in both parts.
        """
        if not self.start < time < self.stop:
            return (0, steps) if time <= self.start else (steps, 0)
        if not are_even:
            return steps, steps
        before = min(int(steps * (time - self.start) / (self.stop - self.start)), steps - 1)
        return before + 1, steps - before


class Propagator(ABC):
    """A builder of circuits for U(k) on wires 0..n−1. With two sides, wire n selects one."""

    order = 2
    """The power of the step at which its error falls."""

    work_wires = 0
    """How many wires it needs after the ancilla. They start at 0, and are never measured."""

    def __init__(self, generator: Generator) -> None:
        self.generator, self.system_wires = generator, generator.qubits
        self._identity_terms: dict[tuple[float, float], tuple[float, float]] = {}

    @abstractmethod
    def block(self, sides: Sequence[Side], steps: int) -> Block:
        """Return the gates that evolve each side, up to that side's `phase`."""

    @abstractmethod
    def skeleton(self, sides: int, same_start: bool, steps: int) -> Block:
        """Return a block with the gates of `block`, but any angles."""

    @property
    def is_gates(self) -> bool:
        """Whether its circuits hold only rotations, CNOTs and blocks on one or two wires."""
        return True

    @property
    def repeats_a_step(self) -> bool:
        """Whether a circuit is one step repeated, so that more steps take no longer to build."""
        return self.generator.is_constant and not isinstance(self.plain, DenseMatrices)

    def _wires(self, sides: int, count: int) -> tuple[int, ...]:
        """Return the first wires, for a unitary. With two sides the ancilla comes before them."""
        return (self.system_wires,) * (sides == 2) + tuple(range(count))

    def queries(self, steps: int) -> int:
        """Return how often a circuit of this many steps applies a block encoding."""
        return 0

    def total_angle(self, side: Side) -> float:
        """Return the sum of a side's |angles|, times the roundings that each has been through.

        Times the machine epsilon, this bounds the error from rounding the angles.
        """
        angles = self.generator.angles(side.node, np.array([side.start, side.stop]))
        return (2 + self.generator.stages) * float(np.abs(angles).sum())

    @property
    def plain(self) -> "Propagator":
        """The propagator that evolves a single side, without any wrapper such as reversal."""
        return self

    def phase(self, side: Side) -> float:
        """Return the global phase from the identity term, which the circuit puts on the ancilla."""
        if (times := (side.start, side.stop)) not in self._identity_terms:
            curves, identity = (
                (self.generator.dissipation, self.generator.hamiltonian),
                self.generator.words.is_identity,
            )
            of_l, of_h = (
                float(c.step_integrals(np.array(times))[0, identity].sum()) for c in curves
            )
            self._identity_terms[times] = of_l, of_h
        of_l, of_h = self._identity_terms[times]
        return -(side.node * of_l + of_h)


class ProductFormula(Propagator):
    """A product formula, whose steps apply the groups of a `splitting` as `tableau` lists them.

    Each step uses the mean of the generator over its interval.

    Two sides make one evolution: the mean of their generators, plus Z on the ancilla times half
    their difference. Where both start together the difference is in L alone.
    """

    def __init__(self, splitting: Splitting, formula: Sweeps) -> None:
        super().__init__(splitting.generator)
        self.splitting, self.formula = splitting, formula
        self.tableau, self.order = formula.tableau(len(self.groups)), formula.order
        self._skeletons: dict[tuple[int, bool, int], Block] = {}

    @property
    def groups(self) -> Sequence[Array]:
        """The positions of each group's words, outermost first."""
        return self.splitting.groups

    @property
    def is_gates(self) -> bool:
        return self.generator.is_constant or self.generator.qubits > _MOST_FUSED_QUBITS

    @cached_property
    def spectrum(self) -> Spectrum:
        """The windows of L as the steps apply it."""
        return self.splitting.spectrum.under(self.tableau)

    @cached_property
    def has_inexact_joints(self) -> bool:
        """Whether merging each step's last factor with the next step's first changes the product.

        The circuit applies one exponential of the outer group's summed angles in place of the two.
        That is exact unless A depends on time and the group has blocks, whose words need not
        commute. Whatever simulates the circuit, or bounds its error, must then allow for it.
        """
        if self.generator.is_constant or len(self.tableau) < 2:
            return False
        (first, _), (last, _) = self.tableau[0], self.tableau[-1]
        return first == last and len(self.splitting.blocks[first]) > 0

    def block(self, sides: Sequence[Side], steps: int) -> Block:
        if self.is_gates or not self.groups:
            return self._gates(sides, steps)
        matrices = partial(self._matrices, sides, steps)
        wires = self._wires(len(sides), self.system_wires)
        return Block([Fused(matrices, wires, partial(self._gates, sides, steps))])

    def _matrices(self, sides: Sequence[Side], steps: int) -> tuple[Array, ...]:
        """Return the matrix of each side's whole evolution."""
        return tuple(multiply_steps(self, side, steps) for side in sides)

    def _gates(self, sides: Sequence[Side], steps: int) -> Block:
        """Return the evolution of one or two sides, factor by factor."""
        angles = np.stack([self.step_angles(side, steps) for side in sides], axis=-1)
        parts = walsh_hadamard(angles).swapaxes(1, 2) / len(sides)
        on_h = 1 if sides[0].start == sides[-1].start else 2
        return self.selected(parts, range(len(sides)), len(sides) - 1, on_h, steps)

    def skeleton(self, sides: int, same_start: bool, steps: int) -> Block:
        key = sides, same_start, steps
        if key not in self._skeletons:
            layers = self.splitting.layers(range(sides), sides - 1, 1 if same_start else 2)
            self._skeletons[key] = self._steps(
                layers,
                lambda group, rows: [layers[group][0].skeleton] * len(rows),
                np.zeros((1, 0)),
                steps,
            )
        return self._skeletons[key]

    def step_angles(self, side: Side, steps: int) -> Array:
        """Return each group's share of ∫(kL + H), a row for each step or one if A is constant."""
        if self.generator.is_constant:
            edges = np.array([0, (side.stop - side.start) / steps])
        else:
            edges = self.generator.step_edges(side.start, side.stop, steps)
        return np.asarray(self.generator.angles(side.node, edges) * self.splitting.shares)

    def selected(
        self, angles: Array, controls: Sequence[int], wires: int, on_h: int, steps: int
    ) -> Block:
        """Return the evolution under Σ_c Z(controls[c]) ⊗ Σ_m angles[step, c, m] words[m].

        `controls` are masks on `wires` further wires, and the first is 0. Those after the first
        `on_h` multiply only the words of L.
        """
        layers = self.splitting.layers(controls, wires, on_h)

        def build(group: int, rows: Array) -> list[Block]:
            layer, terms = layers[group]
            return layer.blocks(rows[:, terms])

        return self._steps(layers, build, angles.reshape(len(angles), -1), steps)

    def _steps(
        self,
        layers: Sequence[tuple[GroupLayer, Array]],
        build: Callable[[int, Array], list[Block]],
        rows: Array,
        steps: int,
    ) -> Block:
        """Arrange the groups' circuits into steps.

        `rows` holds the angles of each step, or one row for all steps. `build(group, rows)` returns
        that group's circuit for each row, and is called once for each group.
        """
        if not layers:
            return Block([])
        if len(layers) == 1:
            if self.generator.is_constant or not layers[0][0].has_blocks:
                # The steps commute, so they merge.
                return Block(build(0, rows.sum(axis=0, keepdims=True) * steps / len(rows)))
            return Block(build(0, rows), repeat=steps // len(rows))

        (first, opening), *inner, (last, closing) = self.tableau
        before, after = (rows, rows) if len(rows) == 1 else (rows[:-1], rows[1:])
        # The angles of each factor, by its group and its role. An inner one's role is its weight.
        angles: dict[_FactorKey, Array] = {(g, w): w * rows for g, w in inner}
        angles[first, "start"], angles[last, "end"] = opening * rows[:1], closing * rows[-1:]
        if first == last:
            # One step's end merges with the next one's start.
            between = {(first, "joint"): closing * before + opening * after}
        else:
            between = {(last, "closing"): closing * before, (first, "opening"): opening * after}
        built = _built_by_group(angles | between, build)

        insides = [Block([built[factor][row] for factor in inner]) for row in range(len(rows))]
        joints = zip(*(built[factor] for factor in between), strict=True)
        body = [
            Block([inside, *joint], repeat=steps - 1 if len(rows) == 1 else 1)
            for inside, joint in zip(insides, joints, strict=False)
        ]
        return Block([*built[first, "start"], *body, insides[-1], *built[last, "end"]])


def _built_by_group(
    angles: Mapping[_FactorKey, Array], build: Callable[[int, Array], list[Block]]
) -> dict[_FactorKey, list[Block]]:
    """Return each factor's circuit for each row of its angles, with one `build` for each group."""
    by_group: dict[int, list[_FactorKey]] = defaultdict(list)
    for factor in angles:
        by_group[factor[0]].append(factor)
    built = {}
    for group, factors in by_group.items():
        blocks = iter(build(group, np.concatenate([angles[factor] for factor in factors])))
        for factor in factors:
            built[factor] = list(islice(blocks, len(angles[factor])))
    return built


class DenseMatrices(Propagator):
    """U(k) computed classically, as a product of exact exponentials of each step's mean."""

    is_gates = False

    def __init__(self, generator: Generator) -> None:
        super().__init__(generator)
        self._known: dict[tuple[Side, int], Array] = {}
        # Last wires on which A does not act, such as a correlation's selector, get no gates.
        self._used = 1 + max(wires_of(generator.words.support, generator.qubits), default=0)

    def __getstate__(self) -> dict[str, object]:
        # The matrices are large, so a worker computes its own.
        return {**self.__dict__, "_known": {}}

    def block(self, sides: Sequence[Side], steps: int) -> Block:
        stride = 2 ** (self.system_wires - self._used)
        matrices = tuple(self.matrix(side, steps)[::stride, ::stride] for side in sides)
        return Block([Unitary(matrices, self._wires(len(sides), self._used))])

    def skeleton(self, sides: int, same_start: bool, steps: int) -> Block:
        return unitary_skeleton(self._wires(sides, self._used), selected=sides == 2)

    def matrix(self, side: Side, steps: int) -> Array:
        """Return the matrix of a side's evolution, which is computed only once."""
        if (side, steps) not in self._known:
            self._known[side, steps] = multiply_steps(unsplit(self.generator), side, steps)
        return self._known[side, steps]


def unsplit(generator: Generator) -> ProductFormula:
    """Return the formula that applies each step's whole generator as one exponential."""
    whole = without_blocks(generator, [np.flatnonzero(~generator.words.is_identity)])
    return ProductFormula(whole, Sweeps("whole", 2, (1.0,)))


def multiply_steps(product: ProductFormula, side: Side, steps: int) -> Array:
    """Return the matrix that the circuit for so many steps of a product formula applies."""
    generator, tableau = product.generator, product.tableau
    edges = generator.step_edges(side.start, side.stop, steps)

    def angles_of(first: int, count: int) -> Array:
        """Return a row of angles for each of `count` steps from the step `first` on."""
        own_edges = edges[first : first + count + 1]
        return np.asarray(generator.angles(side.node, own_edges) * product.splitting.shares)

    def matrices(group: int, angles: Array) -> Array:
        operator = generator.words.with_coefficients(angles)[product.groups[group]]
        values, vectors = np.linalg.eigh(operator.dense())
        return np.asarray((vectors * np.exp(-1j * values)[:, None]) @ vectors.conj().swapaxes(1, 2))

    def chunk(first: int, count: int) -> Array:
        """Return the product of `count` steps from the step `first` on."""
        angles = angles_of(first, count)
        own = tableau[1:-1] if product.has_inexact_joints else tableau
        known = {(group, weight): matrices(group, weight * angles) for group, weight in set(own)}
        factors = [known[factor] for factor in own]
        if product.has_inexact_joints:
            (outer, opening), (_, closing) = tableau[0], tableau[-1]
            earlier = np.vstack([angles_of(first - 1, 1) if first else 0 * angles[:1], angles[:-1]])
            factors.insert(0, matrices(outer, closing * earlier + opening * angles))
        return _product_in_time_order(reduce(np.matmul, reversed(factors)))

    stride = max(1, _ENTRIES_PER_CHUNK // 4**generator.qubits)
    chunks = (chunk(first, stride) for first in range(0, steps, stride))
    whole = reduce(lambda earlier, later: later @ earlier, chunks)
    if product.has_inexact_joints:
        outer, closing = tableau[-1]
        whole = matrices(outer, closing * angles_of(steps - 1, 1))[0] @ whole
    return whole


def _product_in_time_order(matrices: Array) -> Array:
    """Multiply a stack of matrices, the first rightmost. Pairing neighbours keeps it in NumPy."""
    while len(matrices) > 1:
        even = len(matrices) // 2 * 2
        matrices = np.concatenate([matrices[1:even:2] @ matrices[:even:2], matrices[even:]])
    return np.asarray(matrices[0])
