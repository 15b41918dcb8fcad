"""Cutting the budget of a question on a grid down to the live modes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hybrid_lchs.circuits.live_modes import Resolution
from hybrid_lchs.planning.budget import Budget, measurements_for
from hybrid_lchs.planning.grids.calibration import SolvedError
from hybrid_lchs.planning.grids.errors import CommutatorBound, ErrorModel, GridInputs, ModeBound
from hybrid_lchs.planning.grids.forecast import ProbedError
from hybrid_lchs.planning.grids.live_grid import Deviation, Evidence, LiveGrid
from hybrid_lchs.planning.grids.resolution import coarsest
from hybrid_lchs.planning.start_times import StartTime

# Past this ‖A‖t the commutators' bound asks for a hundred times the steps of an estimate.
_MOST_PROVED_STIFFNESS = 2000
_MOST_CALIBRATED_POINTS = 2**18
_EVIDENCE = {
    model.evidence.name: model.evidence
    for model in (ModeBound, CommutatorBound, SolvedError, ProbedError)
}


def live_budgets(whole: Budget) -> Iterator[Callable[[], Budget]]:
    """Yield a function for each error model that suits the field, which chooses its live modes."""
    inputs = GridInputs(whole)

    def error_model(model: type[ErrorModel]) -> ErrorModel:
        return model(inputs, whole.state_error(model.evidence.share))

    constant = ModeBound(inputs, whole.state_error(ModeBound.evidence.share))
    if constant.left_out <= constant.allowed / 2:
        yield partial(_on_coarsest_modes, constant)
        return
    if whole.t * inputs.field.stiffness <= _MOST_PROVED_STIFFNESS:
        yield partial(_on_coarsest_modes, error_model(CommutatorBound))
    may_solve = not whole.options.scalable and inputs.field.rates.size <= _MOST_CALIBRATED_POINTS
    yield partial(_on_coarsest_modes, error_model(SolvedError if may_solve else ProbedError))


def on_recorded_modes(whole: Budget, record: dict[str, Any]) -> Budget:
    """Return the budget on the live modes that `LiveGrid.record` stored."""
    bits, centres, *others = record["resolution"]
    resolution = Resolution(tuple(bits), tuple(centres), *others)
    return _on_modes(GridInputs(whole), resolution, _EVIDENCE[record["evidence"]], None)


def _on_coarsest_modes(errors: ErrorModel) -> Budget:
    """Return the budget on the coarsest modes that this error model allows."""
    modes, error = coarsest(errors)
    return _on_modes(errors.inputs, modes.resolution, errors.evidence, error)


def _on_modes(
    inputs: GridInputs, resolution: Resolution, evidence: Evidence, error: Deviation | None
) -> Budget:
    """Return the budget whose states, with their weights, are cut down to the live modes."""
    whole, modes = inputs.budget, inputs.at(resolution)
    question, is_real = whole.question, False
    grid = LiveGrid(modes, evidence, error, question.overlaps.reads_points, inputs.amplitudes)
    start_times = [
        StartTime(weight * live.norm, live, time)
        for weight, state, time in whole.start_times
        if weight * (live := grid.live_state(state)).norm
    ]
    if (given := question.bra) is not None:
        bra = grid.cut(given.norm * inputs.amplitudes(given) if inputs.bra is None else inputs.bra)
        question = question.but(overlaps=question.overlaps.on_live_modes(bra))
        entering = (each.weight * each.state.unit_vector for each in start_times)
        is_real = modes.is_real and not np.imag([bra.vector, *entering]).any()
    if grid.reads_points:
        words = list(map(grid.on_read_wires, question.overlaps.paulis))
        candidates = [each.after(grid.to_points) for each in measurements_for(question, words)]
    else:
        # Both states are in the modes, so the circuits need no transform to the points.
        candidates = measurements_for(question)
    live_budget = replace(
        whole,
        question=question,
        candidates=candidates,
        start_times=start_times,
        true_windows=[modes.window(whole.t - each.time) for each in start_times],
        is_real=is_real,
        grid=grid,
        uncut=whole,
    )
    return replace(live_budget, size=min(whole.size, live_budget.reach(live_budget.true_windows)))
