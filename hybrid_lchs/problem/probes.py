"""Following in time a matrix or a source that is too large to fit entry by entry."""

from typing import Any

import numpy as np

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.algebra.scan import Scan
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.operators import Operator

# The probes are fitted to the first share of their own size, or to the second of the whole input's.
_PROBES, _TOLERANCE, _ROUNDING = 3, 1e-6, 1e-13


def probes_of(equation: Equation, t: float) -> dict[str, Curve]:
    """Return a curve for each of A and the source that depends on time, by its name.

    It holds a few sums of that input's entries with scattered weights, less their values at time 0.
    So it has every pulse and jump that a fit of the whole would find.
    """
    inputs = {"A": equation.operator, "source": equation.source}
    return {
        name: _probed(name, each, t, equation)
        for name, each in inputs.items()
        if each is not None and not each.is_constant
    }


def _probed(name: str, timed: Timed[Any], t: float, equation: Equation) -> Curve:
    # Squares modulo 2π are as good as random, and the same on every machine.
    places = np.arange(equation.register.size) + 1.0
    *lefts, right = np.cos(np.outer(np.arange(_PROBES + 1) + 1, places**2))

    def vector(time: float) -> Array:
        value = timed.at(time)
        return np.asarray(value.matrix @ right if isinstance(value, Operator) else value)

    weights, first = np.array(lefts), vector(0.0)
    # This constant keeps the scan from following what is only rounding.
    floor = np.linalg.norm(first) * timed.attainable(_ROUNDING, t) / _TOLERANCE

    def sample(time: float) -> Array:
        return np.append(weights @ (vector(time) - first), floor)

    scan = Scan(name, sample, np.array, [t], equation.breakpoints, _TOLERANCE)
    return Curve.through(np.array(scan.samples), scan.edges, scan.error, _TOLERANCE)
