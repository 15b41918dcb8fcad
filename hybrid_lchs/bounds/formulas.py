"""Product formulas as data: a table of weights, and a bound on the error."""

from collections.abc import Callable
from dataclasses import dataclass

from hybrid_lchs.bounds.defect import DefectBound
from hybrid_lchs.bounds.step_errors import StepErrors
from hybrid_lchs.circuits.propagators import ProductFormula, Sweeps
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.fitted import FittedEquation

StepBound = Callable[[Array | float, float, float, int], Array]
"""Gives the error of U(k) at each node k, from a start to a stop time, in so many steps."""


@dataclass(frozen=True)
class Formula(Sweeps):
    """A product formula's weights, with the bound on its error.

    Attributes:
        bound: makes the `StepBound` for the formula on one splitting. If its last argument is true,
            the bound is needed for A alone, relative to exp(−a), and is asked for at k = 1.
        needs_constant: whether the order and the bound hold only for a constant A.
    """

    bound: Callable[[FittedEquation, ProductFormula, bool], StepBound]
    needs_constant: bool = False


def _strang_bound(fitted: FittedEquation, product: ProductFormula, only_a: bool) -> StepBound:
    """Return the bound for Strang's formula, the only one that allows A to depend on time."""
    return StepErrors(fitted.generator, product.groups, only_a, product.has_inexact_joints)


def _symmetric(name: str, order: int, *first_half: float) -> Formula:
    """Return the formula whose sweeps are `first_half`, and then the same in reverse."""
    return Formula(name, order, first_half + first_half[::-1], DefectBound, needs_constant=True)


STRANG = Formula("Trotter", order=2, sweeps=(0.5, 0.5), bound=_strang_bound)

# Omelyan's λ minimises the 2-norm of the leading error's two coefficients.
OMELYAN = _symmetric("Omelyan", 2, 0.1931833275037836, 0.5 - 0.1931833275037836)

BLANES_MOAN = _symmetric(
    "Blanes–Moan",
    4,
    *(0.0792036964311957, 0.1303114101821663, 0.22286149586760773),
    *(-0.36671326904742574, 0.32464818868970624, 0.10968847787674973),
)

FORMULAS = STRANG, OMELYAN, BLANES_MOAN
