"""The circuits of a dilation: steps that alternate the decay with the evolution under H."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from hybrid_lchs.circuits.gates import MEASURE, Block
from hybrid_lchs.circuits.keyed import Circuits, Decoder, Key
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.circuits.preparation import prepare
from hybrid_lchs.circuits.propagators import ProductFormula, Propagator, Side
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.dilation.decay import Applied, Decay
from hybrid_lchs.problem.states import State

# Where the decay depends on time, so many of its stretches stand for all in a plan's estimates.
_SAMPLED_STRETCHES = 8


@dataclass(frozen=True, eq=False)
class Steps:
    """So many `steps` up to time t, each half the decay, then H, and then the other half.

    Decay cannot run backward, so that split is of second order. H is applied by `hamiltonian`, in
    `inner` steps of its own. The halves of two neighbouring steps make one *stretch* of decay.
    """

    decay: Decay
    hamiltonian: Propagator
    t: float
    steps: int
    inner: int

    @property
    def is_constant(self) -> bool:
        return self.decay.is_constant and self.hamiltonian.generator.is_constant

    @property
    def description(self) -> str:
        """The steps, as a plan prints them."""
        text = f"dilation, {self.steps:,} step{'s' * (self.steps > 1)}"
        if not isinstance(self.hamiltonian, ProductFormula):
            return f"{text}, with H as dense unitaries"
        name = self.hamiltonian.formula.name
        return f"{text}, with H in {self.inner:,} {name} step{'s' * (self.inner > 1)} each"

    @cached_property
    def block(self) -> Block:
        """The gates of the whole evolution."""
        if not self.t:
            return Block([])
        if self.is_constant:
            return self._repeating(self._of_h(0.0, self.t / self.steps))
        first, *others = (Block(each.channels) for each in self._every_stretch)
        pairs = zip(pairwise(self._edges.tolist()), others, strict=True)
        return Block([first, *(Block([self._of_h(*times), decay]) for times, decay in pairs)])

    @cached_property
    def skeleton(self) -> Block:
        """The gates of `block` with any angles, and with every step alike."""
        if not self.t:
            return Block([])
        return self._repeating(self.hamiltonian.skeleton(1, True, self.inner))

    def _repeating(self, of_h: Block) -> Block:
        """Return the steps with these gates for H, and with the deepest stretches of decay."""
        half, whole = (
            max((Block(each.channels) for each in kind), key=lambda block: block.counts)
            for kind in self._kinds
        )
        between = [Block([of_h, whole], repeat=self.steps - 1)] * (self.steps > 1)
        return Block([half, *between, of_h, half])

    @property
    def log_scale(self) -> float:
        """The logarithm of the factor by which u exceeds the state that survives the channels."""
        if not self.t or self.decay.is_constant:
            return 2 * self.steps * self._kinds[0][0].log_scale
        return sum(each.log_scale for each in self._every_stretch)

    @property
    def channel_error(self) -> float:
        """How far all the channels are from their exact maps: a bound, if they are constant."""
        half, whole = (max(each.error for each in kind) for kind in self._kinds)
        return 2 * half + (self.steps - 1) * whole

    @cached_property
    def _kinds(self) -> tuple[list[Applied], list[Applied]]:
        """Some stretches that stand for the half ones at the ends, and some for the whole ones."""
        h, count = self.t / self.steps, 1 if self.decay.is_constant else _SAMPLED_STRETCHES
        halves = [self.decay.applied(s, s + h / 2) for s in (0.0, self.t - h / 2)[:count]]
        return halves, [self.decay.applied(s, s + h) for s in np.linspace(0, self.t - h, count)]

    @cached_property
    def _edges(self) -> Array:
        generators = self.hamiltonian.generator, *(each.local for each in self.decay.pieces)
        varying = next((each for each in generators if not each.is_constant), generators[0])
        return varying.step_edges(0.0, self.t, self.steps)

    @cached_property
    def _every_stretch(self) -> list[Applied]:
        middles = (self._edges[:-1] + self._edges[1:]) / 2
        return [self.decay.applied(*times) for times in pairwise([0.0, *middles.tolist(), self.t])]

    def _of_h(self, start: float, stop: float) -> Block:
        return self.hamiltonian.block([Side(0.0, start, stop)], self.inner)


@dataclass(frozen=True, eq=False)
class DilatedCircuits(Circuits):
    """The scheme of a dilation: one of the `states`, then the steps, and then a basis.

    A key's first number says which state it starts from.
    """

    states: Sequence[State]
    evolution: Steps
    measurement: Measurement
    _preparations: dict[int, Block] = field(default_factory=dict)

    @property
    def system_wires(self) -> int:
        return self.evolution.decay.qubits

    @property
    def qubits(self) -> int:
        return self.system_wires + 1

    @property
    def uses_ancilla(self) -> bool:
        return self.midway[MEASURE] > 0

    @property
    def midway(self) -> Counter[str]:
        return self.evolution.skeleton.midway

    @property
    def repeats_a_step(self) -> bool:
        return self.evolution.is_constant

    def block(self, key: Key) -> Block:
        return self._around(key, self.evolution.block)

    def skeleton(self, key: Key) -> Block:
        return self._around(key, self.evolution.skeleton)

    def decoder(self, key: Key) -> Decoder:
        wires, count = self.measurement.bases[key.basis].wires, self.midway[MEASURE]
        return Decoder((*wires, *[self.system_wires] * count), postselected=count)

    def _around(self, key: Key, evolution: Block) -> Block:
        if key.left not in self._preparations:
            self._preparations[key.left] = prepare(self.states[key.left])
        basis = self.measurement.bases[key.basis].gates
        return Block([self._preparations[key.left], evolution, basis])
