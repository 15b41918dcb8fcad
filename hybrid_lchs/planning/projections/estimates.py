"""An estimate of what the compared modes leave out. See "Projection" in docs/method.md.

Let Q project on what is outside those modes. The error starts as Qu₀, and is fed by the part r of
du/dt that is outside the modes. The estimate adds:

- twice the change from half the compared modes to all of them, scaled as if the error fell only as
  one over the wavenumber;
- the time integral of r, held back only by r's own damping, since a wave may be in resonance with
  it;
- twice (A + 1/t)⁻¹r. This sparse solve is on the points. It notices a wall or a crack that no mode
  can follow, where more modes would seem to change nothing;
- Qu₀, decayed at each point at half the rate of the first mode outside, and twice (1 + tA)⁻²Qu₀,
  which keeps any short waves that are slow;
- what a few such solves leave of u₀, if the modes leave less than half as much. Modes that damp too
  much make every other term small along with their own solution.

For a derivative, ∂r and Q∂u₀ are treated in the same way. Where A or the source depends on time,
the classical solutions hold it constant in stretches. A fit of a few sums of its entries finds
every pulse, and the stretches are halved until those vary little. Past 400 stretches there is no
projection.
"""

from collections.abc import Iterable

import numpy as np
from scipy.special import exprel

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.projections.solutions import Doubt, Solution

# The residual is averaged over so many parts of the time, and each takes a solve.
_PARTS = 4
# Such a solve gives t/(1 + λt) for (1 − exp(−λt))/λ, which is up to a quarter too little. The rest
# of this factor is for an A that varies in time.
_MARGIN = 2.0
# Keeps a hopeless estimate a float.
_MOST_EXPONENT = 200.0

_norm = np.linalg.norm


def estimate(solution: Solution, missing: Array, residuals: Iterable[Array]) -> Doubt:
    """Estimate the error that a comparison with fewer modes would not show.

    It starts as the part of u₀ that is `missing` from the modes. After each step it is fed by a
    residual r, the part of du/dt that is outside them.
    """
    course, sizes = solution.course, np.maximum(_norm(solution.whole, axis=1), 1e-300)
    fed, unheld, inside = np.zeros((_PARTS, len(missing)), dtype=complex), np.zeros(2), 0.0
    for step, residual, size, left in zip(
        course.steps, residuals, sizes[1:], course.remaining[1:], strict=True
    ):
        weight = step.duration * min(sizes[-1] / size, 1.0)
        fed[min(int(_PARTS * left / course.t), _PARTS - 1)] += weight * residual
        # A wave may be in resonance with r, so here only damping is trusted to hold it back. The
        # part of u that r makes then acts back on the modes, by ‖r‖/‖u‖ for each unit of it.
        damping = max(_rate(step.A @ residual, residual), 0.0)
        made = weight * exprel(-damping * step.duration) * np.exp(-damping * left)
        unheld += made * np.array([_norm(residual), abs(residual).max()])
        inside += weight * _norm(residual) ** 2 / size * left * exprel(-damping * left)

    # These solves are on the points. So a wall or a medium that no mode can follow is noticed,
    # although more modes would seem to change nothing.
    in_mean = sum(abs(course.response(each)) for each in fed) / course.t
    local = _MARGIN * (
        np.maximum(in_mean, abs(course.response(residual))) + _stuck(solution, missing)
    )
    growth = max(sizes[-1] / sizes[0], 1.0) if course.equation.source is None else 1.0
    lasting = growth * abs(solution.surviving(missing))
    outside, peak = unheld + np.array([_norm(lasting), lasting.max()])
    inside += course.t * course.equation.lost_source
    return Doubt(float(inside), outside, peak, np.nan_to_num(local, nan=1e100))


def overdamping(solution: Solution) -> Doubt:
    """Return all that is left of u₀ as a doubt, if the modes have let most of that decay."""
    left = solution.course.slow_part
    if left is None or not solution.left < _norm(left) / 2:
        return Doubt()
    return Doubt(local=_MARGIN * abs(left))


def _stuck(solution: Solution, missing: Array) -> Array:
    """Return the sizes at time t of the part of `missing` that is slow, however short its waves.

    Two solves leave 1/(1 + λt)² of a part of rate λ, and a part that grows is then given exp(−λt).
    """
    course = solution.course
    stuck = course.response(course.response(missing)) / course.t**2
    exponent = np.clip(-course.t * _rate(course.matrices[0] @ stuck, stuck), 0, _MOST_EXPONENT)
    return np.asarray(abs(stuck) * max((1 - exponent) ** 2 * np.exp(exponent), 1.0))


def _rate(image: Array, vector: Array) -> float:
    """Return the rate at which a vector begins to decay, given its `image` under A."""
    return float(np.vdot(vector, image).real / (_norm(vector) ** 2 or 1.0))
