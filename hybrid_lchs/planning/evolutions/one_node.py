"""Planning one U(k) to a tolerance in norm, with no rule and no error budget."""

import math
from functools import partial

import numpy as np

from hybrid_lchs.bounds.defect import leading_error
from hybrid_lchs.bounds.formulas import FORMULAS, Formula
from hybrid_lchs.circuits.propagators import ProductFormula, Propagator
from hybrid_lchs.common.arrays import EPSILON
from hybrid_lchs.common.errors import (
    InputError,
)
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.planning.evolutions.dense import MOST_DENSE_QUBITS, dense_errors, dense_matrices
from hybrid_lchs.planning.evolutions.products import (
    product_formula,
    splittings,
    step_bound,
    step_cnots,
)
from hybrid_lchs.planning.evolutions.steps import CAUTIOUS_LEAP, fewest_steps
from hybrid_lchs.planning.search import Price, Search
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.fitted import FittedEquation

# Terms that look like rounding errors cost gates, so dropping them may take this share.
_DROPPED_SHARE = 0.01
_TOLERATED_ROUNDING = 1e-3


def evolution_up_to(
    equation: Equation, node: float, t: float, tolerance: float, limits: Limits
) -> tuple[Propagator, int]:
    """Return a propagator for U(k), and the fewest steps that meet `tolerance` at |k| ≤ `node`."""
    equation.require_floats(t)
    fitted = FittedEquation(equation, [t], max(1e-3 * tolerance / (1 + node), 1e-12))
    fitted = fitted.dropping_at_most(_DROPPED_SHARE * tolerance / (1 + node))
    _require_digits(fitted, node, t, tolerance)
    dense = fitted.generator.qubits <= MOST_DENSE_QUBITS
    product = None if dense else _cheapest_product(fitted, node, t, tolerance)
    errors = dense_errors(fitted) if product is None else step_bound(fitted, product, False)
    steps = fewest_steps(lambda n: float(errors(node, 0.0, t, n)) / tolerance, CAUTIOUS_LEAP)
    cause, remedies = f"tolerance={tolerance:g} takes {steps:.3g} steps", ["loosen it"]
    if dense:
        # Its steps are classical, so they take memory and no gates.
        limits.require_bytes(8.0 * steps, cause, remedies)
        cause, remedies = "U(k) is a dense unitary", []
    propagator = product or dense_matrices(fitted)
    gates = propagator.skeleton(2, True, steps).counts[1]
    limits.require_gates(gates, cause, remedies)
    return propagator, steps


def _require_digits(fitted: FittedEquation, node: float, t: float, tolerance: float) -> None:
    """Refuse inputs whose rounding leaves U(k) uncertain, since no interval would show that."""
    generator, whole = fitted.generator, np.array([0.0, t])
    curves = generator.dissipation, generator.hamiltonian
    of_l, of_h = (float(np.abs(curve.step_integrals(whole)).sum()) for curve in curves)
    error = EPSILON * (node * of_l + of_h) + generator.is_constant * generator.error(t)
    if error > max(tolerance, _TOLERATED_ROUNDING):
        raise InputError(
            f"U(k) is known only to {error:.3g}, from the rounding of its angles or from a part of "
            "L or H that is not Hermitian. Use a smaller k or t, or give a larger tolerance."
        )


def _cheapest_product(
    fitted: FittedEquation, node: float, t: float, tolerance: float
) -> ProductFormula:
    """Return the product formula whose leading error at k = `node` asks for the fewest CNOTs."""
    is_constant = fitted.generator.is_constant

    def priced(splitting: str, formula: Formula) -> tuple[Price, ProductFormula]:
        product = product_formula(fitted, splitting, formula)
        error = leading_error(fitted, product, np.array(node), t) if is_constant else 1.0
        steps = math.inf if error is None else (float(error) / tolerance) ** (1 / product.order)
        cnots = step_cnots(product, product.splitting.cnots(2, True).tolist())
        return Price(0.0, (steps + 1) * (1 + cnots)), product

    formulas = [each for each in FORMULAS if is_constant or not each.needs_constant]
    names = [splitting.name for splitting in splittings(fitted)]
    return Search(partial(priced, name, each) for name in names for each in formulas).cheapest()
