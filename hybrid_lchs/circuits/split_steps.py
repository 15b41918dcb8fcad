"""The gates that evolve a field's live modes: diagonals, between changes of basis."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.circuits.fourier import Transform, increment, modes_to_points, needs_spare
from hybrid_lchs.circuits.gates import ANY_ANGLE, Block
from hybrid_lchs.circuits.live_modes import STENCIL, LiveModes, palindrome
from hybrid_lchs.circuits.logic import between
from hybrid_lchs.circuits.propagators import Propagator, Side
from hybrid_lchs.circuits.rotations import Layer, to_z_basis
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.generator import Generator


class SplitSteps(Propagator):
    """U(k) on the live `modes`, which are on the first of the system's `wires`.

    A constant stencil is one diagonal. Any other field takes Strang's steps between that and the
    factors in position. With `is_mirrored`, two sides that start together have opposite nodes.
    """

    def __init__(
        self, generator: Generator, modes: LiveModes, wires: int, is_mirrored: bool
    ) -> None:
        super().__init__(generator)
        self.modes, self.system_wires, self._is_mirrored = modes, wires, is_mirrored
        self._layers: dict[tuple[int, int, bool], tuple[Layer, Array]] = {}
        self._skeletons: dict[tuple[int, bool, int], Block] = {}

    def block(self, sides: Sequence[Side], steps: int) -> Block:
        def angles(index: int) -> Array:
            # Two sides are their mean, plus Z on the ancilla times half their difference.
            first, last = (self._angles(side)[index] for side in (sides[0], sides[-1]))
            return np.column_stack([first + last, first - last]).ravel() / 2

        return self._steps(angles, len(sides), sides[0].start == sides[-1].start, steps)

    def skeleton(self, sides: int, same_start: bool, steps: int) -> Block:
        if (key := (sides, same_start, steps)) not in self._skeletons:
            angles = np.full(2 << self.modes.qubits, ANY_ANGLE)
            self._skeletons[key] = self._steps(lambda _: angles, *key)
        return self._skeletons[key]

    def phase(self, side: Side) -> float:
        return -float(sum(angles[0] for angles in self._angles(side)))

    def total_angle(self, side: Side) -> float:
        return (2 + self.modes.qubits) * float(np.abs(self._angles(side)).sum())

    def simulated(self, vector: Array, sides: Sequence[Side], steps: int) -> Array:
        """Return what `block` makes of the live modes, as a row for each of `sides`.

        The sides differ only in their nodes. Fast transforms take the place of the gates.
        """
        nodes, duration = np.array([side.node for side in sides]), sides[0].stop - sides[0].start
        evolved = self.modes.evolved(vector, nodes, duration, steps).reshape(-1, len(sides))
        return np.asarray((evolved * np.exp([-1j * self.phase(side) for side in sides])).T)

    def _angles(self, side: Side) -> list[Array]:
        """Return the Walsh terms of each factor's ∫(kL + H)."""
        return [terms @ [side.node, 1] for terms in self.modes.components(side.stop - side.start)]

    def _steps(
        self, angles: Callable[[int], Array], sides: int, same_start: bool, steps: int
    ) -> Block:
        """Arrange the steps, given each factor's angles as [term, Z on the ancilla], flattened."""

        def apply(index: int, share: float) -> Block:
            layer, used = self._layer(index, sides, same_start)
            return between(self._to_basis(index), layer.block(share * angles(index)[used]))

        if not self.modes.is_split:
            return apply(0, 1.0)
        order = palindrome(len(self.modes.factors) - 1)
        built = {(index, share): apply(1 + index, share / steps) for index, share in set(order)}
        inside = between(self._transform.gates, *(built[each] for each in order))
        end, joint = apply(0, 0.5 / steps), apply(0, 1 / steps)
        return Block([end, Block([inside, joint], repeat=steps - 1), inside, end])

    def _layer(self, index: int, sides: int, same_start: bool) -> tuple[Layer, Array]:
        """Return the rotations of one factor, and the indices of the angles that they take."""
        if (key := (index, sides, same_start)) not in self._layers:
            factor, kept = self.modes.factors[index]
            (of_l, of_h), is_shared = kept.T, sides == 2 and same_start
            plain = of_h if is_shared and self._is_mirrored else of_l | of_h
            selected = (of_l if is_shared else of_l | of_h) & (sides == 2)
            # The constant term is the sides' `phase`.
            used = 2 + np.flatnonzero(np.column_stack([plain, selected])[1:])
            wires = [wire for axis in self._transform.wires for wire in axis]
            wires = list(range(self.modes.qubits)) if factor.part == STENCIL else wires
            words = PauliSum(self.modes.qubits + 1, 0 * used, used, np.ones(len(used)))
            placed = words.embedded([*wires, self.system_wires], self.system_wires + 1)
            self._layers[key] = Layer(placed), used
        return self._layers[key]

    def _to_basis(self, index: int) -> Block:
        """Return the gates that diagonalise a factor of bonds. Any other factor needs none."""
        if (matching := self.modes.factors[index][0].matching) is None:
            return Block([])
        wires = self._transform.wires[matching.along]
        shift = [increment(wires).inverse()] * matching.parity
        return Block([*shift, to_z_basis(wires[-1], matching.letter == "Y")])

    @cached_property
    def _transform(self) -> Transform:
        """The transform from the live modes to the points of their coarse grid."""
        axes = self.modes.axes
        return modes_to_points(axes, self.modes.resolution.bits, [0] * len(axes))


def wires_needed(modes: LiveModes, reads_points: bool) -> int:
    """Return the system's wires: the modes', the points' if those are read, and any spare one."""
    fine, bits = modes.field.axes, modes.resolution.bits
    of_steps = modes.qubits + (modes.is_split and any(map(needs_spare, modes.axes, bits)))
    of_points = sum(axis.qubits for axis in fine) + any(map(needs_spare, fine, bits))
    return max(of_steps, of_points * reads_points)
