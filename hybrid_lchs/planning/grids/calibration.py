"""The error of split steps, measured against a classical solve on the whole grid.

u(t) is solved classically on the whole grid, by Padé steps that ignore the stiffness, and compared
with what the circuits add up to. This is the default up to 2¹⁸ points. It is neither certified nor
scalable.
"""

import math
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Polynomial
from scipy.sparse.linalg import expm_multiply, splu

from hybrid_lchs.algebra.axes import to_modes
from hybrid_lchs.circuits.live_modes import LiveModes, Resolution
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import UnreachableError
from hybrid_lchs.planning.grids.errors import STEPS_SHARE, SplitEstimate
from hybrid_lchs.planning.grids.live_grid import Deviation, Evidence
from hybrid_lchs.problem.field import Field

# The solve errs by this share of what is allowed, and that is added to what is measured.
_SOLVE_SHARE = 0.02
# Up to this ‖A‖t on one, two and three axes, products with A are quicker than its factorisation.
_MILD_STIFFNESS = (200, 2e3, 2e4)
_MOST_RATIONAL_STEPS = 2**12


class SolvedError(SplitEstimate):
    """The distance between u(t) and what the circuits add up to, both computed classically."""

    evidence = Evidence(
        "calibration",
        STEPS_SHARE,
        "the error of the split steps was measured against a classical solve",
        solves=True,
    )

    def __call__(self, modes: LiveModes) -> Deviation:
        steps = modes.resolution.steps
        evolved = (
            weight * modes.evolved(modes.live(amplitudes), -1j, duration, steps)
            for weight, amplitudes, duration in self.inputs.starts
        )
        live = sum(evolved, np.zeros_like(modes.factors[0][0].rates))
        # The solve damps waves that are too fast for it. If they are dropped, they still count.
        dropped = np.maximum(np.abs(self._solution), self.inputs.surviving)
        sizes = modes.overlaid(np.abs(modes.live(self._solution) - live), dropped)
        return self.inputs.error(sizes).plus(modes.stray(live) + _SOLVE_SHARE * self.allowed)

    def steps_taken(self, resolution: Resolution) -> int:
        return resolution.steps

    @cached_property
    def _solution(self) -> Array:
        """The modes of u(t). A plan that is made again for a looser precision reuses them."""
        budget, tolerance = self.inputs.budget, _SOLVE_SHARE * self.allowed
        key = budget.t, *((each.time, each.weight) for each in budget.start_times)
        if self.field.known.get(key, (math.inf,))[0] > tolerance:
            state = np.zeros(self.field.rates.size, dtype=complex)
            stops = [*(each.time for each in budget.start_times[1:]), budget.t]
            for each, stop in zip(budget.start_times, stops, strict=False):
                share = tolerance / len(stops) / max(budget.fitted.growth(stop, budget.t), 1.0)
                state = state + each.weight * each.state.unit_vector
                state = _advanced(self.field, state, stop - each.time, share)
            self.field.known[key] = tolerance, to_modes(self.field.axes, state)
        return np.asarray(self.field.known[key][1])


def _advanced(field: Field, state: Array, duration: float, tolerance: float) -> Array:
    """Return exp(−duration · A) state, to about `tolerance`, however stiff A is."""
    if duration * field.stiffness <= _MILD_STIFFNESS[len(field.axes) - 1]:
        return np.asarray(expm_multiply(-duration * field.matrix, state))
    steps, coarse = 4, _rational_steps(field.matrix, state, duration, 2)
    while steps <= _MOST_RATIONAL_STEPS:
        fine = _rational_steps(field.matrix, state, duration, steps)
        # Steps too long for a wave damp it away, and two empty results would agree.
        has_lasted = np.linalg.norm(fine) <= 2 * np.linalg.norm(coarse) and steps >= 32
        if has_lasted and np.linalg.norm(fine - coarse) <= tolerance:
            return fine
        steps, coarse = 2 * steps, fine
    raise UnreachableError(
        "The solution holds waves too fast to calibrate split steps on. Give a smoother u0, or "
        "loosen precision."
    )


def _rational_steps(A: sp.csr_array, state: Array, duration: float, steps: int) -> Array:
    """Apply Padé's (3, 4) approximant of each step's exponential, as a sum of four resolvents."""
    one, (poles, residues) = sp.eye_array(A.shape[0]), _partial_fractions()
    solvers = [splu(sp.csc_array(-duration / steps * A - pole * one)) for pole in poles]
    for _ in range(steps):
        state = residues @ [solver.solve(state) for solver in solvers]
    return state


@cache
def _partial_fractions() -> tuple[Array, Array]:
    """Return the poles and residues of Padé's approximant of exp(z), of degrees 3 and 4."""
    numerator, denominator = (
        Polynomial([sign**j * math.comb(degree, j) / math.perm(7, j) for j in range(degree + 1)])
        for degree, sign in ((3, 1), (4, -1))
    )
    poles = denominator.roots()
    return poles, numerator(poles) / denominator.deriv()(poles)
