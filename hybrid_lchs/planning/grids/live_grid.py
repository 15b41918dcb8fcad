"""The live modes of a grid, which are the only Fourier modes that the circuits evolve."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.circuits.fourier import modes_to_points
from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.live_modes import LiveModes
from hybrid_lchs.circuits.split_steps import SplitSteps, wires_needed
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.states import State


class Deviation(NamedTuple):
    """The norm of an error in u, and the norm that would bias the answer as much at worst."""

    in_state: float
    effective: float

    def plus(self, norm: float) -> "Deviation":
        return Deviation(self.in_state + norm, self.effective + norm)


class Evidence(NamedTuple):
    """What is known of the error of live modes.

    Attributes:
        name: what plans and stored runs call it.
        share: the share of the precision that this error may take.
        caveat: why the error is only an estimate, if it is.
        solves: whether it takes a classical solve of the equation.
    """

    name: str
    share: float
    caveat: str | None = None
    solves: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class LiveGrid:
    """A choice of live modes, and how states and operators are placed on them.

    Attributes:
        error: how far the circuits' evolution is from the field's. A stored run has no need of it.
        reads_points: whether the circuits transform back to the points before they measure.
        amplitudes: a function that gives the amplitude of every mode in a state's unit vector.
    """

    modes: LiveModes
    evidence: Evidence
    error: Deviation | None
    reads_points: bool
    amplitudes: Callable[[State], Array]

    @cached_property
    def wires(self) -> int:
        """The number of wires that the circuits need, without the ancilla."""
        return wires_needed(self.modes, self.reads_points)

    def propagator(self, generator: Generator, is_mirrored: bool) -> SplitSteps:
        return SplitSteps(generator, self.modes, self.wires, is_mirrored)

    def cut(self, amplitudes: Array) -> State:
        """Return the state that has these amplitudes on the live modes."""
        return State.from_vector(self.modes.live(amplitudes).ravel(), self.modes.qubits)

    def live_state(self, state: State) -> State:
        """Return the live part of a state's unit vector. One state always gives the same object."""
        if state not in self._live_states:
            self._live_states[state] = self.cut(self.amplitudes(state))
        return self._live_states[state]

    @property
    def to_points(self) -> Block:
        """The gates that transform the live modes to the points."""
        return self._transform[0]

    def on_read_wires(self, words: PauliSum) -> PauliSum:
        """Return an operator on the points, placed on the wires where `to_points` leaves them."""
        return words.embedded(self._transform[1], self.wires)

    def from_read_wires(self, words: PauliSum) -> PauliSum:
        """Undo `on_read_wires`."""
        return words.on_wires(self._transform[1])

    def record(self) -> dict[str, Any]:
        """Return what a stored run needs to choose these modes again, as JSON data."""
        bits, centres, *others = self.modes.resolution
        return {"resolution": [list(bits), list(centres), *others], "evidence": self.evidence.name}

    @cached_property
    def _live_states(self) -> dict[State, State]:
        return {}

    @cached_property
    def _transform(self) -> tuple[Block, list[int]]:
        """The gates from the modes to the points, and the wires that then hold the points."""
        gates, wires = modes_to_points(self.modes.field.axes, *self.modes.resolution[:2])
        return gates, [wire for axis in wires for wire in axis]
