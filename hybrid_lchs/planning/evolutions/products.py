"""The product formulas for one equation: each splitting with each formula, built once.

A *splitting* divides A's Pauli words into groups whose exponentials are exact as gates. A *formula*
says in which order, and with which weights, one step applies those groups.
"""

from collections.abc import Sequence

import numpy as np

from hybrid_lchs.bounds.formulas import STRANG, Formula, StepBound
from hybrid_lchs.circuits.bonds import VARIANTS, bond_splitting, suits_bonds
from hybrid_lchs.circuits.propagators import ProductFormula, Sweeps
from hybrid_lchs.circuits.splitting import WORDS, Splitting, without_blocks, word_splitting
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.problem.fitted import FittedEquation


def splittings(fitted: FittedEquation) -> list[Splitting]:
    """Return the distinct splittings of A, with the one that has no blocks first."""
    found = [fitted.derived(_splitting, WORDS)]
    for name in VARIANTS if suits_bonds(fitted.generator) else ():
        splitting = fitted.derived(_splitting, name)
        if any(splitting.blocks) and not any(_is_same(splitting, each) for each in found[1:]):
            found.append(splitting)
    return found


def product_formula(
    fitted: FittedEquation, splitting: str = WORDS, formula: Sweeps = STRANG
) -> ProductFormula:
    """Return the builder of circuits for `formula`, on the splitting that has this name."""
    return fitted.derived(_product_formula, splitting, formula)


def product_at(budget: Budget, splitting: str, formula: Sweeps) -> ProductFormula:
    """Return the product formula for a budget's time. At t = 0 it has no gates."""
    if not budget.t:
        return ProductFormula(without_blocks(budget.fitted.generator, []), formula)
    return product_formula(budget.fitted, splitting, formula)


def step_bound(fitted: FittedEquation, product: ProductFormula, only_a: bool) -> StepBound:
    """Return the bound on a product formula's error.

    With `only_a` the bound holds for A itself, as shared steps need. Otherwise it holds for U(k) at
    any real node k.
    """
    return fitted.derived(_step_bound, product, only_a)


def step_cnots(product: ProductFormula, of_groups: Sequence[float]) -> float:
    """Return the CNOTs of one step, given those of each group.

    If a step begins and ends with the same group, that counts once, since neighbouring steps merge
    it.
    """
    groups = [group for group, _ in product.tableau]
    return sum(of_groups[group] for group in groups[len(groups) > 1 and groups[0] == groups[-1] :])


def _splitting(fitted: FittedEquation, name: str) -> Splitting:
    generator = fitted.generator
    return word_splitting(generator) if name == WORDS else bond_splitting(generator, name)


def _product_formula(fitted: FittedEquation, splitting: str, formula: Sweeps) -> ProductFormula:
    return ProductFormula(fitted.derived(_splitting, splitting), formula)


def _step_bound(fitted: FittedEquation, product: ProductFormula, only_a: bool) -> StepBound:
    assert isinstance(product.formula, Formula)
    return product.formula.bound(fitted, product, only_a)


def _is_same(first: Splitting, second: Splitting) -> bool:
    """Return whether two splittings have the same groups and the same blocks."""
    ours, theirs = (
        [*each.groups, *(block for blocks in each.blocks for block in blocks)]
        for each in (first, second)
    )
    return len(ours) == len(theirs) and all(map(np.array_equal, ours, theirs))
