"""The budget of a question on a grid, once the live modes are chosen."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.circuits.fourier import modes_to_points
from hybrid_lchs.circuits.live_modes import Resolution
from hybrid_lchs.circuits.split_steps import SplitSteps, wires_needed
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.budget import Budget, measurements_for
from hybrid_lchs.planning.grids.calibration import Calibrated
from hybrid_lchs.planning.grids.errors import (
    CommutatorBound,
    Error,
    ErrorModel,
    Inputs,
    ModeBound,
)
from hybrid_lchs.planning.grids.forecast import Forecast
from hybrid_lchs.planning.grids.resolution import coarsest
from hybrid_lchs.planning.start_times import StartTime
from hybrid_lchs.problem.states import State

# Modes and the clamp grow only as the logarithm of their share, and steps as its square root.
_MODES_SHARE, _STEPS_SHARE = 0.05, 0.2
# Past this ‖A‖t the commutators' bound asks for a hundred times the steps of an estimate.
_MOST_PROVED_STIFFNESS = 2000
_MOST_CALIBRATED_POINTS = 2**18
_CAVEATS = {
    Calibrated.name: "the error of the split steps was measured against a classical solve",
    Forecast.name: "the error of the split steps is estimated from the smoothness of u0 and A",
}


class LiveBudget(Budget):
    """A budget whose states are cut down to the live modes, with their weights.

    Errors are still judged by the `whole` budget, since they move the whole solution.

    Attributes:
        evidence: the name of the `ErrorModel` that gave `error`.
        error: how far the circuits' evolution is from the field's. A stored run has no need of it.
    """

    # Two clamps make a wide window, and so many nodes. This keeps a plan within about 300 circuits
    # where that is cheap, since the forecast of the nodes may be a third too low.
    one_job = 200

    def __init__(
        self, inputs: Inputs, resolution: Resolution, evidence: str, error: Error | None = None
    ) -> None:
        whole = inputs.budget
        vars(self).update(vars(whole))
        self._whole, self._inputs, self.modes = whole, inputs, inputs.at(resolution)
        self.evidence, self.error, self.caveat = evidence, error, _CAVEATS.get(evidence)
        self._live: dict[State, State] = {}
        self.wires = wires_needed(self.modes, whole.question.overlaps.reads_points)
        self.start_times = [
            StartTime(weight * live.norm, live, time)
            for weight, state, time in whole.start_times
            if weight * (live := self._live_state(state)).norm
        ]
        self.true_windows = [self.modes.window(self.t - each.time) for each in self.start_times]
        self.size = min(whole.size, self.reach(self.true_windows))
        question = whole.question
        if question.bra is not None:
            held = (
                inputs.bra
                if inputs.bra is not None
                else question.bra.norm * inputs.amplitudes(question.bra)
            )
            bra = State.from_vector(self.modes.live(held).ravel(), self.modes.qubits)
            self.question = question.but(overlaps=question.overlaps.on_live_modes(bra))
            entering = (each.weight * each.state.unit_vector for each in self.start_times)
            self.is_real = self.modes.is_real and not np.imag([bra.vector, *entering]).any()
        if question.overlaps.reads_points:
            gates, wires = modes_to_points(inputs.field.axes, *resolution[:2])
            self._read = [wire for axis in wires for wire in axis]
            words = list(map(self.on_read_wires, self.question.overlaps.paulis))
            self.candidates = [m.after(gates) for m in measurements_for(self.question, words)]
        else:
            # Both states are in the modes, so the circuits need no transform to the points.
            self.candidates = measurements_for(self.question)

    @property
    def whole(self) -> Budget:
        return self._whole

    @property
    def share(self) -> float:
        """The share of the precision that the resolution may take."""
        return _MODES_SHARE if self.evidence == ModeBound.name else _STEPS_SHARE

    def on_read_wires(self, words: PauliSum) -> PauliSum:
        return words.embedded(self._read, self.wires)

    def from_read_wires(self, words: PauliSum) -> PauliSum:
        return words.on_wires(self._read)

    def propagator(self, is_mirrored: bool) -> SplitSteps:
        return SplitSteps(self.fitted.generator, self.modes, self.wires, is_mirrored)

    def state_error(self, share: float) -> float:
        return self.whole.state_error(share)

    def bias(self, error: float, others: float) -> Array:
        return self.whole.bias(error, others)

    def states_at(self, starts: Iterable[float]) -> dict[float, State]:
        return {time: self._live_state(s) for time, s in self.whole.states_at(starts).items()}

    def record(self) -> dict[str, Any]:
        """Return what a stored run needs to rebuild this from the whole budget, as JSON data."""
        bits, centres, *others = self.modes.resolution
        return {"resolution": [list(bits), list(centres), *others], "evidence": self.evidence}

    @classmethod
    def restored(cls, whole: Budget, record: dict[str, Any]) -> "LiveBudget":
        bits, centres, *others = record["resolution"]
        resolution = Resolution(tuple(bits), tuple(centres), *others)
        return cls(Inputs(whole), resolution, record["evidence"])

    def _live_state(self, state: State) -> State:
        if state not in self._live:
            live = self.modes.live(self._inputs.amplitudes(state))
            self._live[state] = State.from_vector(live.ravel(), self.modes.qubits)
        return self._live[state]


def live_budgets(budget: Budget) -> Iterator[Callable[[], Budget]]:
    """Yield a function for each error model that suits the field, which chooses its live modes."""
    inputs, t = Inputs(budget), budget.t
    constant = ModeBound(inputs, budget.state_error(_MODES_SHARE))
    if constant.left_out <= constant.allowed / 2:
        yield partial(_narrowed, constant)
        return
    allowed = budget.state_error(_STEPS_SHARE)
    if t * inputs.field.stiffness <= _MOST_PROVED_STIFFNESS:
        yield partial(_narrowed, CommutatorBound(inputs, allowed))
    may_solve = not budget.options.scalable and inputs.field.rates.size <= _MOST_CALIBRATED_POINTS
    yield partial(_narrowed, (Calibrated if may_solve else Forecast)(inputs, allowed))


def _narrowed(errors: ErrorModel) -> LiveBudget:
    modes, error = coarsest(errors)
    return LiveBudget(errors.inputs, modes.resolution, errors.name, error)
