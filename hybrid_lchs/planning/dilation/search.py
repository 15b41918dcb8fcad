"""The search for the cheapest dilation: a formula for H, its inner steps, and the outer steps."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np

from hybrid_lchs.bounds.formulas import BLANES_MOAN, OMELYAN, STRANG
from hybrid_lchs.circuits.propagators import ProductFormula, Propagator
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.dilation.calibration import MeasuredError, WindowedError
from hybrid_lchs.planning.dilation.decay import MOST_DENSE_WIRES, decay_of
from hybrid_lchs.planning.dilation.dilated import Dilated
from hybrid_lchs.planning.dilation.errors import BoundedError
from hybrid_lchs.planning.dilation.steps import Steps
from hybrid_lchs.planning.evolutions.dense import dense_matrices
from hybrid_lchs.planning.evolutions.products import product_at, splittings
from hybrid_lchs.planning.evolutions.steps import CAUTIOUS_LEAP, MOST_STEPS, fewest_steps
from hybrid_lchs.planning.evolutions.windows import fits_one_window, require_windows
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.pricing import offers
from hybrid_lchs.planning.search import Search
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.open_system import OpenSystem, jump_misfit
from hybrid_lchs.questions.question import Question

_Error = BoundedError | MeasuredError | WindowedError

# Shots grow as 1/(1 − x)² with the biases' share x, and gates as 1/√x, so a fifth costs least.
# A patch's bias comes out of that fifth, down to a floor.
_SHARE, _LEAST_SHARE = 0.2, 0.1
# With no shots to pay for, the steps may take most of the precision.
_SHARE_WITHOUT_SHOTS = 0.8
# The inner steps that are tried, until the gates have failed to fall so many times.
_INNER_STEPS = [round(1.45**power) for power in range(2, 40)]
_PATIENCE = 2
# With more words in H, the bounds for all formulas on all splittings take many seconds.
_MOST_WORDS_FOR_ALL = 150


def require_served(question: Question, options: Options) -> None:
    """Refuse a question that the options' dilation cannot answer."""
    if not options.dilates:
        return
    equation, rescales = question.as_asked.equation, options.rescale not in ("auto", None)
    obstacles = {
        "a source, since each shot starts at time 0": equation.source is not None,
        f"hl.Linear or {question.symbol}, since no shot shows a phase": question.bra is not None,
        f"rescale={options.rescale!r} for an open system": equation.is_open and rescales,
        f"rescale={options.rescale!r} for a correlation": question.kick is not None and rescales,
    }
    for obstacle, holds in obstacles.items():
        if holds:
            raise InputError(f"hl.Dilation cannot take {obstacle}. Leave evolution out.")


def cheapest_dilation(budget: Budget) -> Dilated:
    """Return the cheapest dilation within a budget, or raise the refusal that came nearest."""
    decay, options = budget.fitted.derived(decay_of), budget.options
    if decay.is_dense and options.scalable and budget.t:
        raise InputError(
            "The decay has a part on more than two wires, whose channel hl.Dilation computes as a "
            "dense matrix. scalable=True rules that out. Leave one of them out."
        )
    error, search, found = _error_for(budget), Search[Dilated](), list[Steps]()

    def consider(hamiltonians: Iterable[Propagator]) -> None:
        for hamiltonian in hamiltonians:
            with search.noting_refusal():
                steps = Steps.of(budget, hamiltonian, options.fixed_steps or 1, 1)
                if not options.fixed_steps:
                    steps = _fewest(steps, error, budget, min(map(_gates, found), default=math.inf))
                found.append(steps)
                _require_gates(steps, budget)
                search.consider(offers(_dilated(steps, error, budget)))

    of_h = replace(budget, fitted=budget.fitted.derived(FittedEquation.without_loss))
    consider(product_at(of_h, each.name, STRANG) for each in splittings(of_h.fitted))
    if found:
        consider(_further_ways(of_h, min(found, key=_gates).hamiltonian))
    return search.cheapest()


def _error_for(budget: Budget) -> _Error:
    if not (budget.options.is_calibrated and budget.t):
        return BoundedError(budget)
    if budget.uses_windows:
        require_windows(budget)
        if not fits_one_window(budget.fitted):
            return WindowedError(budget)
    return MeasuredError(budget)


def _further_ways(of_h: Budget, best: Propagator) -> Iterator[Propagator]:
    """Yield the other formulas on the splitting that is `best` for Strang's, and dense unitaries.

    Fixed steps mean Strang's formula, as they do for `Trotter`.
    """
    generator, options = of_h.fitted.generator, of_h.options
    assert isinstance(best, ProductFormula)
    is_quick = len(generator.words) <= _MOST_WORDS_FOR_ALL or options.is_calibrated
    if generator.is_constant and is_quick and not options.fixed_steps:
        yield from (product_at(of_h, best.splitting.name, each) for each in (OMELYAN, BLANES_MOAN))
    may_be_dense = 2 < generator.qubits <= MOST_DENSE_WIRES and not options.scalable
    if may_be_dense and len(generator.words) > generator.qubits**2 and of_h.t:
        yield of_h.fitted.derived(dense_matrices)


def _fewest(first: Steps, error: _Error, budget: Budget, to_beat: float) -> Steps:
    """Return the steps with the fewest gates whose error is within its share of the precision.

    More inner steps allow fewer outer ones. A search stops trying where it can no longer beat the
    best so far, and extrapolates.
    """
    allowed, effect = _allowed(budget), budget.question.effect
    # A trial that is simulated or fitted takes longer the more steps it has.
    leap = math.inf if isinstance(error, BoundedError) and first.is_constant else CAUTIOUS_LEAP

    def with_fewest(inner: int, most_gates: float) -> Steps:
        steps = cache(partial(_with_counts, first, inner))
        a_step = max(_gates(steps(2)) - _gates(steps(1)), 1)
        most = int(min(most_gates / a_step + 1, MOST_STEPS))
        return steps(
            fewest_steps(lambda n: float(effect(error(steps(n))).max()) / allowed, leap, most)
        )

    best, failures = with_fewest(1, min(to_beat, budget.limits.max_gates)), 0
    # More inner steps are of no use to a constant dense unitary, which is exact.
    for inner in _INNER_STEPS if isinstance(first.hamiltonian, ProductFormula) else ():
        if best.steps == 1 or failures >= _PATIENCE:
            break
        found = with_fewest(inner, min(to_beat, budget.limits.max_gates, _gates(best)))
        best, failures = (found, 0) if _gates(found) < _gates(best) else (best, failures + 1)
    return best


def _with_counts(like: Steps, inner: int, steps: int) -> Steps:
    return replace(like, steps=steps, inner=inner)


def _gates(steps: Steps) -> float:
    """Return the cost of one shot: its CNOTs and resets, with rotations to break ties."""
    cnots, gates = steps.skeleton.counts
    return cnots + steps.skeleton.midway.total() + gates / 1000


def _allowed(budget: Budget) -> float:
    """Return the bias that the steps may add to any answer."""
    whole = _SHARE_WITHOUT_SHOTS if budget.options.shots is None else _SHARE
    of_patch = sum(budget.question.effect(each).max() for each in budget.cut_biases.values())
    return float(max(whole * budget.precision - of_patch, _LEAST_SHARE * budget.precision))


def _require_gates(steps: Steps, budget: Budget) -> None:
    cnots, gates = steps.skeleton.counts
    gates += cnots * (budget.options.provisions.cnot_repeats - 1)
    remedies = ["loosen precision"] if not budget.options.fixed_steps else ["use fewer steps"]
    if not (budget.options.is_calibrated or budget.options.fixed_steps):
        remedies.append("give calibrate=True")
    budget.limits.require_gates(gates, f"the dilation takes {steps.steps:,} steps", remedies)


def _dilated(steps: Steps, error: _Error, budget: Budget) -> Dilated:
    of_fit, norms = _misfit(budget), budget.question.norms
    return Dilated(
        budget,
        steps.description,
        steps,
        biases={"evolution": error(steps) + of_fit},
        certified=budget.fitted.is_constant and not budget.options.is_calibrated,
        unit_bias=error.for_any(steps) + float(of_fit[-1] / norms[-1]),
    )


def _misfit(budget: Budget) -> Array:
    """Return how far the errors in the fitted operators and the initial state move each mean."""
    fitted, found = budget.fitted, budget.bias(budget.fit_error, 0)
    if isinstance(fitted.equation, OpenSystem):
        of_others = jump_misfit(fitted.jumps, budget.t) + fitted.equation.mixture[1]
        found = found + budget.question.norms * (budget.question.weight * of_others)
    return np.asarray(found)
