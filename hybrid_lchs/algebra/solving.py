"""Solving (A + shift)x = b for a sparse A."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import bicgstab, splu

from hybrid_lchs.common.arrays import Array

# The square of the bandwidth is a few times the size on one or two axes, where factors stay sparse.
# On three it is far more, but factors are still quick up to the second size.
_MOST_FILL, _ALWAYS_DIRECT = 16, 5000
_MOST_ITERATIONS = 2000

Solve = Callable[[Array], Array]


def shifted_solver(A: sp.csr_array, shift: float, tolerance: float) -> Solve:
    """Return the function that applies (A + shift)⁻¹ to a vector, or gives NaN where it cannot.

    It uses a factorisation, or where that would fill in, iterations to a relative `tolerance`.
    """
    shifted = sp.csc_array(A + shift * sp.eye_array(A.shape[0]))
    shifted = shifted if shifted.data.imag.any() else sp.csc_array(shifted.real).copy()
    if A.shape[0] > _ALWAYS_DIRECT and _bandwidth(shifted) ** 2 > _MOST_FILL * A.shape[0]:
        return partial(_by_parts, partial(_iterated, shifted, tolerance), shifted.dtype)
    try:
        # A stencil's pattern is symmetric, for which this order fills in least.
        return partial(_by_parts, splu(shifted, "MMD_AT_PLUS_A", 0.1).solve, shifted.dtype)
    except RuntimeError:
        return lambda vector: np.full(len(vector), np.nan)


def _by_parts(solve: Solve, kind: np.dtype, vector: Array) -> Array:
    """Apply a solver of this kind of numbers to any vector."""
    if kind.kind == "c":
        return solve(vector + 0j)
    real = solve(vector.real.copy())
    return real + 1j * solve(vector.imag.copy()) if vector.imag.any() else real


def _iterated(A: sp.csc_array, tolerance: float, vector: Array) -> Array:
    # The method takes a small vector for a breakdown.
    size = np.linalg.norm(vector) or 1.0
    found, failed = bicgstab(A, vector / size, rtol=tolerance, maxiter=_MOST_ITERATIONS)
    return np.asarray(found * (np.nan if failed else size))


def _bandwidth(A: sp.csc_array) -> int:
    """Return the furthest that an entry is from the diagonal, once the rows are in a good order."""
    places, entries = np.argsort(reverse_cuthill_mckee(A)), A.tocoo()
    return int(np.abs(places[entries.row] - places[entries.col]).max(initial=0))
