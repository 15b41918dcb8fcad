"""The search for the coarsest resolution whose error is allowed.

The planner refines the modes, the clamp, the compression and the steps until the error fits its
share, and then coarsens each in turn as far as it can.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.circuits.live_modes import POTENTIAL, LiveModes, Resolution
from hybrid_lchs.common.errors import UnreachableError
from hybrid_lchs.planning.grids.errors import ErrorModel
from hybrid_lchs.planning.grids.live_grid import Deviation

# Refining ends after so many rounds, or after so many in a row that gain nothing.
_MOST_ROUNDS, _MOST_IDLE_ROUNDS = 60, 8
# An estimate takes seconds for this many amplitudes times steps. A step's overhead counts as some.
_MOST_WORK, _STEP_OVERHEAD = 1e8, 1000
# Trials have taken about a second after this much work, counted for each factor of a step. From
# then on, refining ends at the first round that gains nothing, or that leaves more than this
# multiple of the error's share, which four more doublings of the steps would not remove.
_PATIENCE, _HOPELESS = 2e7, 1000
# Coarsening only saves gates, so it ends after a second or two of such work.
_MOST_COARSENING = 5e7
# Refining goes on to this share of the error, which leaves room to coarsen the dearest knobs.
_REFINED_SHARE = 0.4
# An estimate that stays above this multiple of its share would leave sampling too little.
_MOST_EXCESS = 2.5
# Up to this multiple, a precision four times looser would do.
_NEAR_MISS = 10
# A knob is refined if that alone takes the error below this fraction.
_USEFUL = 0.9
# The passes that coarsen: which knobs, by what factor, and up to what share of the error.
_PASSES = (
    (("last_part", "bits"), 2.0, 0.7),
    (("cut", "steps", "threshold"), 2.0, 0.8),
    (("cut", "steps", "threshold"), 1.3, 1.0),
    (("steps",), 1.08, 1.0),
)

Knob = tuple[str, int]
"""A field of a resolution, and for `bits` an axis."""


class TriedModes(NamedTuple):
    """Live modes, and their error."""

    modes: LiveModes
    error: Deviation


def coarsest(errors: ErrorModel) -> TriedModes:
    """Return modes whose error is allowed, and that no single knob can coarsen.

    A first guess is refined until its error fits. The knobs are then coarsened in turn, by ever
    smaller factors, so that they come to share the error, for as long as a limit on work allows.
    """
    best = _fine_enough(errors)
    # Where the error stops falling short of its share, sampling has to make room.
    allowed = max(errors.allowed, 1.2 * best.error.effective)
    spent = 0.0
    for names, factor, share in _PASSES:
        knobs = _knobs(errors, names)
        while knobs and spent <= _MOST_COARSENING:
            knob, *knobs = knobs
            coarser = _turned(best.modes.resolution, [knob], 1 / factor, errors)
            if coarser == best.modes.resolution:
                continue
            trial = _trial(errors, coarser)
            spent += _work(errors, trial.modes)
            # A move that costs next to nothing is taken even where little error is left.
            limit = max(share * allowed, min(1.01 * best.error.effective, allowed))
            if trial.error.effective <= limit:
                best, knobs = trial, [*knobs, knob]
    return best


def _fine_enough(errors: ErrorModel) -> TriedModes:
    """Refine the knobs that lower the error, or all of them where each hides the others' effect."""
    best = last = _trial(errors, errors.first_guess())
    knobs = _knobs(errors, ("bits", "cut", "steps", "threshold"))
    idle, spent = 0, 0.0
    for _ in range(_MOST_ROUNDS):
        now, error = last.modes.resolution, last.error.effective
        if error <= _REFINED_SHARE * errors.allowed or not _is_affordable(errors, now):
            break
        is_stuck = errors.is_estimate and (idle or error > _HOPELESS * errors.allowed)
        if idle == _MOST_IDLE_ROUNDS or (spent > _PATIENCE and is_stuck):
            break
        finer = {knob: _turned(now, [knob], 2.0, errors) for knob in knobs}
        trials = {knob: _trial(errors, each) for knob, each in finer.items() if each != now}
        useful = [knob for knob in trials if trials[knob].error.effective < _USEFUL * error]
        if len(useful) == 1:
            last = trials[useful[0]]
        else:
            last = _trial(errors, _turned(now, useful or knobs, 2.0, errors))
        spent += sum(_work(errors, each.modes) for each in (*trials.values(), last))
        idle = 0 if last.error.effective < _USEFUL * best.error.effective else idle + 1
        best = min(best, last, key=lambda trial: trial.error.effective)
    if errors.is_estimate and not best.error.effective <= _MOST_EXCESS * errors.allowed:
        is_near = best.error.effective <= _NEAR_MISS * errors.allowed
        raise UnreachableError(
            "The split steps on this grid do not reach the precision at any resolution that can be "
            "checked in time. They need smooth coefficients and a smooth u0. "
            + ("Loosen precision, or shorten t." if is_near else "Shorten t.")
        )
    return best


def _trial(errors: ErrorModel, resolution: Resolution) -> TriedModes:
    """Return the modes at a resolution with their error, which is infinite if it overflows."""
    modes = errors.inputs.at(resolution)
    # A resolution that is too coarse may turn a wall into a gain, beyond the range of floats.
    with np.errstate(over="ignore", invalid="ignore"):
        error = errors(modes)
    return TriedModes(modes, error if math.isfinite(sum(error)) else Deviation(math.inf, math.inf))


def _work(errors: ErrorModel, modes: LiveModes) -> float:
    """Return the amplitudes that a trial updates, over all the factors of all its steps."""
    steps = modes.steps_of_work(errors.steps_taken(modes.resolution))
    return steps * len(modes.factors) * _a_step(errors, modes.resolution)


def _a_step(errors: ErrorModel, resolution: Resolution) -> float:
    """Return the work of one factor of one step, in amplitudes over all the start times."""
    return float(2 ** sum(resolution.bits) + _STEP_OVERHEAD) * len(errors.inputs.durations)


def _is_affordable(errors: ErrorModel, resolution: Resolution) -> bool:
    """Return whether a round of finer trials is, as each takes twice the work or so."""
    return 10 * errors.steps_taken(resolution) * _a_step(errors, resolution) <= _MOST_WORK


def _knobs(errors: ErrorModel, names: Iterable[str]) -> list[Knob]:
    """Return the knobs of these names whose effect the error model can tell."""
    axes = len(errors.field.axes)
    names = (name for name in names if name in errors.knobs)
    return [(name, along) for name in names for along in range(axes if name == "bits" else 1)]


def _turned(
    resolution: Resolution, knobs: Iterable[Knob], factor: float, errors: ErrorModel
) -> Resolution:
    """Return the resolution with these knobs finer by `factor`, as far as they go."""
    for name, along in knobs:
        bits, _, _, cut, threshold, steps = resolution
        live = min(max(bits[along] + (1 if factor > 1 else -1), 1), errors.field.axes[along].qubits)
        values: dict[str, Any] = {
            "last_part": POTENTIAL,
            "bits": (*bits[:along], live, *bits[along + 1 :]),
            # The error falls steeply with the cut, so coarsening takes smaller strides.
            "cut": max(cut * factor ** (1 if factor > 1 else 0.5), 1.0),
            "threshold": min(threshold / factor**2, 1.0),
            "steps": max(math.floor(steps * factor), 1),
        }
        resolution = resolution._replace(**{name: values[name]})
    return resolution
