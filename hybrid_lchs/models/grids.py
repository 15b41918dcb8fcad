"""Ready-made problems on a row of points: a hopping particle, and discretised PDEs."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import (
    InputError,
    one_of,
    real_number,
    require_real,
    require_untraced,
    whole_number,
)
from hybrid_lchs.problem.problem import Problem
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS
from hybrid_lchs.problem.values import numeric_array

# For each boundary, the first point's distance from x = 0, in spacings.
_FIRST_POINTS = {"periodic": 0.0, "dirichlet": 1.0, "neumann": 0.5}


def hatano_nelson(
    sites: int = 8,
    hopping: float = 1.0,
    asymmetry: float = 0.2,
    periodic: bool = False,
    u0: Any = None,
) -> Problem:
    """Return the Hatano–Nelson chain: a particle that hops more readily one way than the other.

    It has `A = i Σ ((hopping + asymmetry) |j+1⟩⟨j| + (hopping − asymmetry) |j⟩⟨j+1|)`.

    Args:
        sites: The number of sites, at least 2.
        hopping: The mean of the two hopping amplitudes.
        asymmetry: Half their difference. A positive one favours hops to higher j.
        periodic: Whether the chain is closed into a ring.
        u0: The initial state. By default the particle is on site `sites // 2`.

    Returns:
        A `Problem` of dimension `sites`.

    Raises:
        InputError: If `sites` is not a whole number of at least 2, an amplitude is not real and
            finite, or `u0` does not fit.
        LimitError: If `sites` is too large.

    Example:
        >>> hatano_nelson(sites=16, asymmetry=0.1)
        Problem(dimension=16, qubits=4)
    """
    sites = whole_number("sites", sites, at_least=2, at_most=2**MAX_VECTOR_QUBITS)
    require_real(hopping=hopping, asymmetry=asymmetry)
    right = _shift(sites, periodic)
    effective = (hopping + asymmetry) * right + (hopping - asymmetry) * right.T
    return Problem(1j * effective, np.eye(1, sites, sites // 2) if u0 is None else u0)


def advection_diffusion(
    points: int = 16,
    velocity: float = 0.5,
    diffusivity: float = 0.005,
    boundary: str = "periodic",
    u0: Any = None,
    source: Any = None,
) -> Problem:
    """Return the advection–diffusion equation on [0, 1], discretised by central differences.

    The equation is ∂u/∂t = diffusivity · ∂²u/∂x² − velocity · ∂u/∂x + source.

    Args:
        points: The number of grid points, at least 2.
        velocity: The velocity of the flow.
        diffusivity: The diffusion constant, at least 0.
        boundary: `"periodic"`, with the grid x_j = j/points; `"neumann"`, with ∂u/∂x = 0 at both
            ends and x_j = (j + ½)/points; or `"dirichlet"`, with u = 0 at both ends and
            x_j = (j + 1)/(points + 1). Cheap circuits need 2ⁿ points, or 2ⁿ − 1 for the last,
            and no velocity for `"neumann"`.
        u0: The initial values on the grid. By default they are a Gaussian of unit norm at x = 0.3,
            of width 0.1.
        source: The source on the grid, in any form that `Problem` takes, or None.

    Returns:
        A `Problem` of dimension `points`.

    Raises:
        InputError: If a parameter is outside its range, or `u0` or `source` does not fit.
        LimitError: If `points` is too large.

    Example:
        >>> advection_diffusion(points=8, boundary="dirichlet")
        Problem(dimension=8, qubits=3)
    """
    points = whole_number("points", points, at_least=2, at_most=2**MAX_VECTOR_QUBITS)
    require_real(velocity=velocity, diffusivity=diffusivity)
    real_number("diffusivity", diffusivity, at_least=0)
    boundary = one_of("boundary", boundary, tuple(_FIRST_POINTS))
    spacing = 1 / (points + (boundary == "dirichlet"))
    x = spacing * (np.arange(points) + _FIRST_POINTS[boundary])
    right = _shift(points, boundary == "periodic")
    left = right.T
    if boundary == "neumann":
        # Beyond each wall stands a copy of the last point.
        right, left = (
            shift + sp.csr_array(([1.0], ([end], [end])), shape=shift.shape)
            for shift, end in ((right, 0), (left, points - 1))
        )
    second_difference = left + right - 2 * sp.eye_array(points)
    A = velocity * (left - right) / (2 * spacing) - diffusivity * second_difference / spacing**2
    return Problem(A, _gaussian(x, 0.3, 0.1) if u0 is None else u0, source)


def fokker_planck(
    points: int = 256,
    force: Any = None,
    diffusivity: float = 0.1,
    interval: tuple[float, float] = (-2.0, 2.0),
    u0: Any = None,
) -> Problem:
    """Return the Fokker–Planck equation between walls that no probability crosses.

    The equation is ∂p/∂t = −∂(force · p)/∂x + diffusivity · ∂²p/∂x². The unknowns are the chances
    of equal cells, whose middles are x_j = start + (j + ½)(end − start)/points. The fluxes between
    cells are central differences, so the sum of the chances is conserved.

    Args:
        points: The number of cells, at least 2. A power of two gets the cheap circuits.
        force: A function from an array of positions to the drift velocities there, or a number. By
            default it is x − x³, that of a double well.
        diffusivity: The diffusion constant, at least 0.
        interval: The positions (start, end) of the walls.
        u0: The initial chances. By default they are a Gaussian of sum 1, a little left of the
            middle, whose width is 1/16 of the interval.

    Returns:
        A `Problem` of dimension `points`. `Linear(v)` asks it for the mean of v(x).

    Raises:
        InputError: If a parameter is outside its range, the force is not real and finite at each
            boundary between cells, or `u0` does not fit.
        LimitError: If `points` is too large.

    Example:
        >>> fokker_planck(points=64, force=lambda x: -x)
        Problem(dimension=64, qubits=6)
    """
    points = whole_number("points", points, at_least=2, at_most=2**MAX_VECTOR_QUBITS)
    require_real(diffusivity=diffusivity)
    real_number("diffusivity", diffusivity, at_least=0)
    require_untraced("interval", interval)
    if not isinstance(interval, list | tuple | np.ndarray) or np.shape(interval) != (2,):
        raise InputError(f"interval is {interval!r}; give the two walls' positions, as in (-2, 2).")
    start = real_number("interval[0]", interval[0])
    length = real_number("interval[1]", interval[1], above=start) - start
    spacing = length / points
    drift = _force_at(start + spacing * np.arange(1, points), force)
    difference = sp.eye_array(points - 1, points, k=1) - sp.eye_array(points - 1, points)
    flux = sp.diags_array(drift) @ abs(difference) / 2 - diffusivity * difference / spacing
    bump = _gaussian((np.arange(points) + 0.5) / points, 0.425, 1 / 16)
    return Problem(-difference.T @ flux / spacing, bump / bump.sum() if u0 is None else u0)


def _force_at(x: Array, force: Any) -> Array:
    """Return the user's force at the positions `x`, or by default that of a double well."""
    if force is None:
        return x - x**3
    values = numeric_array("force", force(x) if callable(force) else force, "real numbers")
    if values.shape not in ((), x.shape) or values.imag.any() or not np.isfinite(values).all():
        raise InputError(
            f"force must be real and finite at each of the {len(x):,} boundaries between cells. "
            "Give a number, or a function that takes an array of positions."
        )
    return np.broadcast_to(values.real, x.shape).astype(float)


def absorbing_wave_packet(
    points: int = 32, momentum: float = 1.0, width: float = 2.5, absorption: float = 1.0
) -> Problem:
    """Return a free particle, H = −½ ∂²/∂x², on a grid of unit spacing with absorbing ends.

    It starts in the middle, as exp(−x²/(2 width²) + i momentum x) scaled to unit norm.

    Args:
        points: The number of grid points, at least 4.
        momentum: The packet's mean momentum.
        width: The packet's width in grid spacings, above 0.1.
        absorption: The value of L at the two ends, at least 0. L rises to it quadratically from 0,
            over the outer quarter of the grid on each side.

    Returns:
        A `Problem` of dimension `points`.

    Raises:
        InputError: If a parameter is outside its range.
        LimitError: If `points` is too large.

    Example:
        >>> absorbing_wave_packet(points=16, momentum=0.5)
        Problem(dimension=16, qubits=4)
    """
    points = whole_number("points", points, at_least=4, at_most=2**MAX_VECTOR_QUBITS)
    require_real(momentum=momentum, width=width, absorption=absorption)
    real_number("width", width, above=0.1)
    real_number("absorption", absorption, at_least=0)
    x = np.arange(points) - (points - 1) / 2
    depth = np.maximum(2 * np.abs(x) / x[-1] - 1, 0)
    packet = _gaussian(x, 0, width) * np.exp(1j * momentum * x)
    right = _shift(points, periodic=False)
    H = (2 * sp.eye_array(points) - right - right.T) / 2
    return Problem.from_parts(sp.diags_array(absorption * depth**2), H, packet)


def _shift(size: int, periodic: bool) -> sp.csr_array:
    """Return Σ |j + 1⟩⟨j|, the shift by one site."""
    return sp.csr_array(sp.eye_array(size, k=-1) + bool(periodic) * sp.eye_array(size, k=size - 1))


def _gaussian(x: Any, centre: float, width: float) -> Any:
    """Return exp(−(x − centre)²/(2 width²)) at the positions `x`, scaled to unit norm."""
    values = np.exp(-(((x - centre) / width) ** 2) / 2)
    return values / np.linalg.norm(values)
