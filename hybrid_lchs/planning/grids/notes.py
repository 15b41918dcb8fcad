"""What a plan on a grid says of the classical share of its work."""

import numpy as np

from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.budget import Budget

# A part of u that moves the answer by less than this share of the precision is not worth a device.
_TRIFLE = 0.05


def grid_notes(design: Blueprint) -> list[str]:
    """Return the notes on the live modes and on the grid's own error, if there is a grid."""
    budget, projection = design.budget, design.budget.question.projection
    if budget.grid is not None:
        live, every = 2**budget.grid.modes.qubits, budget.grid.modes.field.rates.size
    elif projection is not None:
        live, every = projection.basis.size - projection.basis.extras, projection.basis.mesh.size
    else:
        return []
    share = "The device evolves only those, which a classical computer could do as well."
    if budget.fitted.is_constant and (live == 1 or _has_one_rate(budget)):
        share = (
            f"By t = {budget.t:g} no evolution is left for the device: what remains of u decays at "
            "one rate, which was computed classically, and the circuits only read it."
        )
    return [
        f"live modes: {live:,} of {every:,}. {share}",
        "the interval is for the matrix that was given. The grid's own error is not in it, so "
        "compare with a finer grid.",
    ]


def _has_one_rate(budget: Budget) -> bool:
    """Return whether the states that enter u are, but for a trifle, all of one eigenvalue of A."""
    if budget.grid and budget.grid.modes.is_split:
        return False
    if budget.grid is None:
        rates, vectors = np.linalg.eig(budget.fitted.equation.operator.at(0.0).sparse.toarray())
    else:
        rates = budget.grid.modes.factors[0][0].rates.ravel()
    sizes = np.zeros(len(rates))
    for weight, state, time in budget.start_times:
        amplitudes = state.unit_vector
        if budget.grid is None:
            amplitudes = np.linalg.lstsq(vectors, amplitudes)[0]
        sizes += abs(weight * amplitudes) * np.exp(np.minimum((time - budget.t) * rates.real, 300))
    is_other = abs(rates - rates[sizes.argmax()]) * budget.t > 1e-6
    return bool(np.linalg.norm(sizes * is_other) <= budget.state_error(_TRIFLE))
