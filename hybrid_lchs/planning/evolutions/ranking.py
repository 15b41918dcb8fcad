"""A quick ranking of product formulas, which picks the few that are worth designing in full.

A candidate is a splitting, a formula, and whether all nodes share one number of steps. A full
design needs a proved bound and a rule, which is slow. So the candidates are first ranked by a
*rough cost*: the CNOTs of a shot, with the steps estimated from the leading term of the error. No
reported bound rests on that cost. See "The cost" in docs/method.md.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from hybrid_lchs.bounds.defect import leading_error
from hybrid_lchs.bounds.formulas import BLANES_MOAN, FORMULAS, STRANG, Formula
from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.propagators import ProductFormula
from hybrid_lchs.circuits.splitting import Splitting
from hybrid_lchs.common.arrays import TINY, Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.choices import Trotter
from hybrid_lchs.planning.evolutions.products import product_formula, splittings, step_cnots
from hybrid_lchs.planning.sums.summation import Summation

# Rough costs can rank two candidates wrongly by up to this factor.
_MARGIN = 1.2
# The same factor where the steps are calibrated.
_MEASURED_MARGIN = 2.0
# No rough cost was seen to overstate a design's CNOTs by this factor.
_FAR_OFF = 10
# The share of the precision that the steps usually get.
_USUAL_SHARE = 0.2
# All formulas are costed on this many splittings.
_BEST_SPLITTINGS = 2
# Three nodes and weights with the first moments of the default rule for steps per node.
# A fourth node, of no weight, stands for the deepest circuit.
_NODES, _WEIGHTS = np.array([0.5, 2.0, 5.0, 20.0]), np.array([0.7, 0.35, 0.15, 0.0])
# The share of Strang's leading error that is left in its telescoped bound.
_TELESCOPED = 0.5
# The share of any formula's leading error that a calibration typically measures.
_MEASURED = 0.03
# A penalty for blocks that hold words of L. The leading term understates their error, and their
# matrices must be found anew for each node.
_WITH_L_IN_BLOCKS = 1.15
# Lightning has vectorised routines for rotations, and takes this many times as long for a block.
_BLOCK_TIME = 9


class Candidate(NamedTuple):
    """A product formula, whether all nodes share its steps, and the CNOTs of one step."""

    product: ProductFormula
    shared: bool
    cnots: float


def promising(
    choice: Trotter, summation: Summation, cnots_to_beat: Callable[[], float]
) -> Iterator[Candidate]:
    """Yield the candidates that `choice` allows and that could be cheapest, the likeliest first.

    `cnots_to_beat` returns the CNOTs of a shot above which no design can beat the best so far. It
    is infinite until a design has met the precision, and is asked again after each candidate.

    1. Every candidate whose rough cost is close to the least is yielded, but for each formula
       only the best with shared steps and the best without.
    2. The best with shared steps and the best without are always yielded if nothing has met the
       precision yet. So they are with a user's kernel or no shots, where rough costs are less sure.
    3. If still nothing has met the precision, the last resort is the simplest formula without
       blocks, whose step has the fewest gates.
    """
    budget = summation.budget
    candidates = [each for each in _candidates(choice, summation) if each.cnots <= cnots_to_beat()]
    if not candidates:
        return
    if not (known := _rough_costs(candidates, summation, choice)):
        yield from _by_gates(candidates, choice)
        return
    is_usual = budget.options.kernel is None and budget.options.shots is not None
    least = min(known.values())
    if least > _FAR_OFF * cnots_to_beat():
        return
    tried: list[Candidate] = []
    for each in sorted(known, key=known.__getitem__):
        alike = [other.product.formula for other in tried if other.shared == each.shared]
        # Measuring each node's steps is slow, so fewer such candidates are tried.
        margin = _MEASURED_MARGIN if choice.calibrate and each.shared else _MARGIN
        is_close = known[each] <= margin * least and each.product.formula not in alike
        if is_close or not (alike or (is_usual and cnots_to_beat() < math.inf)):
            tried.append(each)
            yield each
    for each in candidates:
        if (
            each.product is candidates[0].product
            and each not in tried
            and cnots_to_beat() == math.inf
        ):
            yield each


def is_too_slow_to_rank(budget: Budget) -> bool:
    """Return whether fourth order is left out of the ranking because its error is slow to find."""
    fitted = budget.fitted
    if not fitted.generator.is_constant:
        return False
    product = product_formula(fitted, formula=BLANES_MOAN)
    return leading_error(fitted, product, np.ones(1), budget.t) is None


def _candidates(choice: Trotter, summation: Summation) -> list[Candidate]:
    """List each splitting with each formula, with shared steps and with steps for each node."""
    fitted, found = summation.budget.fitted, []
    formulas = _formulas(choice, fitted.generator.is_constant)
    options = splittings(fitted)
    if choice.fixed_steps:
        # One exact block would leave nothing of the steps that were asked for.
        options[1:] = [each for each in options[1:] if len(each.groups) > 1]
    for splitting in options:
        if (of_groups := summation.group_cnots(splitting)) is None:
            continue
        if summation.budget.pays_for_states:
            of_groups = _simulated_cost(splitting)
        # A lone group is exact, whatever the formula.
        for formula in formulas if len(splitting.groups) > 1 else formulas[:1]:
            product = product_formula(fitted, splitting.name, formula)
            cnots = step_cnots(product, of_groups.tolist())
            found += [Candidate(product, s, cnots) for s in _sharings(choice, summation, product)]
    return found


def _simulated_cost(splitting: Splitting) -> Array:
    """Return the time to apply each group to a large state vector, with a rotation as the unit."""
    layers = (layer.skeleton.parts for layer, _ in splitting.layers([0], 0, 1))
    return np.array(
        [sum(1 if isinstance(p, Gate) else _BLOCK_TIME for p in each) for each in layers]
    )


def _formulas(choice: Trotter, is_constant: bool) -> list[Formula]:
    """Return the formulas that `choice` allows for this A, or refuse if there are none."""
    if formulas := [each for each in choice.formulas if is_constant or not each.needs_constant]:
        return formulas
    raise InputError(
        f"order={choice.order} needs a constant A, and this one depends on time. Leave order out."
    )


def _sharings(choice: Trotter, summation: Summation, product: ProductFormula) -> list[bool]:
    """List the values of `shared` worth trying: True for shared steps, False for steps per node.

    Under shared steps the rule must cover the window of the product formula, which may be wider
    than that of L. Steps per node keep L's own window. So they can be cheaper only if the formula
    adds 2% to the bound on growth or half to the window's width, or if they can use a light cone.
    """
    budget = summation.budget
    if len(product.groups) == 1 and budget.fitted.generator.is_constant and choice.steps is None:
        # One step is then exact for every node.
        return [True]
    if choice.shared is not None:
        return [choice.shared]
    is_proved = budget.fitted.generator.is_constant and not choice.calibrate
    if budget.uses_windows or (summation.pieces > 1 and not is_proved):
        return [True]
    if summation.has_light_cone and product.formula != STRANG:
        return [False, True]
    a, b = budget.fitted.spectrum.window(0, budget.t)
    low, high = product.spectrum.window(0, budget.t)
    return [False, True] if low < a - 0.02 or high - low > 1.5 * (b - a) + 0.02 else [True]


def _by_gates(candidates: list[Candidate], choice: Trotter) -> list[Candidate]:
    """Pick candidates by the CNOTs of a step alone, for use where no rough cost is known.

    They are those of the first formula, on the splitting without blocks and on the splitting with
    the fewest CNOTs. Blocks leave fewer commutators, so they win a tie unless the steps are fixed.
    """
    first, formula = candidates[0].product.splitting, candidates[0].product.formula
    own = [each for each in candidates if each.product.formula == formula]
    fewest = min(own[:: 1 if choice.fixed_steps else -1], key=lambda each: each.cnots)
    return [each for each in own if each.product.splitting in (first, fewest.product.splitting)]


def _rough_costs(
    candidates: list[Candidate], summation: Summation, choice: Trotter
) -> dict[Candidate, float]:
    """Return the rough cost of the candidates that have one, in two stages.

    The first formula is costed on every splitting. The other formulas, whose errors take longer to
    find, are costed only on the splittings that did best.
    """

    def costs(chosen: Iterable[Candidate]) -> dict[Candidate, float]:
        found = ((each, _rough_cost(each, summation, choice)) for each in chosen)
        return {each: cost for each, cost in found if cost is not None}

    formula = candidates[0].product.formula
    known = costs(each for each in candidates if each.product.formula == formula)
    ranked = dict.fromkeys(each.product.splitting for each in sorted(known, key=known.__getitem__))
    best = [*ranked][:_BEST_SPLITTINGS]
    return known | costs(e for e in candidates if e.product.splitting in best and e not in known)


def _rough_cost(candidate: Candidate, summation: Summation, choice: Trotter) -> float | None:
    """Estimate the CNOTs of a shot, times the factor by which a wider window raises the shots.

    If r steps of order p err by C/r^p, an allowed error ε takes (C/ε)^(1/p) steps. Steps per node
    are priced by the geometric mean of their mean and their largest number.

    The result is None where the leading error does not decide the steps, or is too slow to find.
    """
    budget, (product, shared, cnots) = summation.budget, candidate
    fitted, t, order = budget.fitted, budget.t, product.order
    if choice.fixed_steps or product.formula not in FORMULAS or not budget.size:
        return None
    if not fitted.generator.is_constant or not t:
        return None
    if len(product.groups) <= 1:
        return _with_steps(cnots, 0)
    if (errors := leading_error(fitted, product, np.ones(1) if shared else _NODES, t)) is None:
        return None
    cnots *= 1 if product.splitting.serves_many_nodes(start_times=1) else _WITH_L_IN_BLOCKS
    errors *= summation.pieces * (_MEASURED if choice.calibrate else 1)
    allowed = max(budget.state_error(_USUAL_SHARE) / budget.size, TINY)
    if not shared:
        # The mean is least if each node's steps are in proportion to this power of its error.
        shares = errors ** (1 / (order + 1))
        total = float(_WEIGHTS @ shares)
        mean, most = (total / allowed) ** (1 / order) * np.array(
            [total / _WEIGHTS.sum(), shares[-1]]
        )
        return _with_steps(cnots, math.sqrt(mean) * math.sqrt(most))
    (a, b), (low, high) = fitted.spectrum.window(0, t), product.spectrum.window(0, t)
    growth = math.exp(min(a - low, 100))
    error = float(errors[0]) * growth * (_TELESCOPED if product.formula == STRANG else 1)
    if budget.options.shots is None:
        more = (high - low + 2) / (b - a + 2)
    else:
        more = growth ** (4 if budget.question.bra is None else 2)
    return more * _with_steps(cnots, (error / allowed) ** (1 / order))


def _with_steps(cnots: float, steps: float) -> float:
    """Return the CNOTs of about this many steps, where one step has `cnots`.

    Rounding up to a whole number adds half a step on average. The 1e-3 keeps the steps in the
    ranking where a step has no CNOT.
    """
    return (cnots + 1e-3) * max(steps + 0.5, 1)
