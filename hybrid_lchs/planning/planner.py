"""From an equation and a question to the cheapest design for each time."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from hybrid_lchs.circuits.ancilla_free import string_measurement
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.circuits.reversal import reversing_word
from hybrid_lchs.circuits.weighted import weighted_measurement
from hybrid_lchs.common.arrays import one_blas_thread
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.common.log import logged
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.mitigation.mitigation import Provisions
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.budget import FIT_SHARE, Budget, budget_at, measurements_for
from hybrid_lchs.planning.choices import Evolution, Trotter
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.dilation.search import cheapest_dilation
from hybrid_lchs.planning.evolutions.ranking import is_too_slow_to_rank
from hybrid_lchs.planning.evolutions.table import choices_for, steppings
from hybrid_lchs.planning.grids.live_budget import live_budgets
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.pricing import offers
from hybrid_lchs.planning.search import Offer, Search
from hybrid_lchs.planning.sums.all_pairs import AllPairsSum
from hybrid_lchs.planning.sums.inserted import InsertedSum
from hybrid_lchs.planning.sums.kicked import KickedSum
from hybrid_lchs.planning.sums.mirrored import MirroredSum
from hybrid_lchs.planning.sums.once import LinearSum
from hybrid_lchs.planning.sums.summation import Summation
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.open_system import jump_misfit
from hybrid_lchs.questions.question import Question

# The loose fit takes fewer samples, and serves all but the finest precisions.
FIT_TOLERANCES = (1e-6, 1e-11)
# Terms that look like rounding errors cost gates, so dropping them may take this share.
_DROPPED_SHARE = 0.1
_FEW_NODES = 5
# Near `max_gates`, fourth order saves under this factor on a sum whose bound is slow to find.
_MOST_SAVED_BY_ORDER = 12


def designs(question: Question, times: Sequence[float], options: Options) -> list[Blueprint]:
    """Return the cheapest design for the question at each of `times`."""
    # The variables that won were planned once already, to price them.
    return list(question.derived(_designs, tuple(times), SameOptions(options)))


@dataclass(frozen=True, eq=False)
class SameOptions:
    """A key for memoisation, which equals another only if both hold the very same options."""

    options: Options

    def __hash__(self) -> int:
        return id(self.options)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SameOptions) and other.options is self.options


def _designs(question: Question, times: tuple[float, ...], same: SameOptions) -> list[Blueprint]:
    with one_blas_thread():
        with logged("Fitting the equation and dividing the precision"):
            budgets = budgets_for(question, list(times), same.options)
        cheapest = cheapest_dilation if same.options.dilates else cheapest_design
        return [cheapest(budget) for budget in budgets]


def largest_sizes(question: Question, times: Sequence[float]) -> list[float]:
    """Return the largest ‖u(t)‖ that L allows at each time, in the question's own variables."""
    fitted = next(_close_fits(question, times))
    return [fitted.size_and_fit_error(t)[0] for t in times]


def largest_norms(question: Question, times: Sequence[float]) -> list[float]:
    """Return the largest ‖u(t)‖² that L allows at each time: the last measured operator's mean."""
    return [size * size * float(question.norms[-1]) for size in largest_sizes(question, times)]


def budgets_for(question: Question, times: Sequence[float], options: Options) -> list[Budget]:
    """Return the budget at each time, on the loosest fit of the equation that is close enough."""
    for fitted in _close_fits(question, times):
        budgets = budgets_on(fitted, question, options)
        if all(
            b.fit_error + jump_misfit(fitted.jumps, b.t) <= b.state_error(FIT_SHARE)
            for b in budgets
        ):
            return budgets
    angle = min(b.state_error(_DROPPED_SHARE) / b.size if b.size else math.inf for b in budgets)
    whole = fitted.dropping_at_most(angle)
    return budgets if whole is fitted else budgets_on(whole, question, options)


def budgets_on(fitted: FittedEquation, question: Question, options: Options) -> list[Budget]:
    """Return the budget at each of a fit's times."""
    candidates = candidates_for(fitted, question, options.provisions)
    return [budget_at(fitted, question, candidates, t, options) for t in fitted.times]


def candidates_for(
    fitted: FittedEquation, question: Question, provisions: Provisions
) -> list[Measurement]:
    """Return the ways to measure a question's operators, among which pricing will choose."""
    if question.target is not None:
        # The bases must not depend on whether the question has been planned before.
        question = question.but(target=None)
    overlaps = question.overlaps
    if overlaps.wire_weights is not None or (overlaps.weighs_readings and not provisions.by_words):
        sums = [operator.projected for operator in overlaps.measured]
        candidates = [weighted_measurement(sums, overlaps.wire_weights, question.importance())]
    elif fitted.equation.field is None:
        candidates = measurements_for(question)
    else:
        # The wires to read depend on the live modes, which are not chosen yet.
        candidates = []
    return candidates + (_without_ancilla(fitted, question) if provisions.in_pairs else [])


def _without_ancilla(fitted: FittedEquation, question: Question) -> list[Measurement]:
    """Return the measurement that needs no ancilla, if A has a reversal and u₀ is a basis state."""
    is_plain = question.gives_norm and fitted.source is None and not fitted.equation.field
    start = fitted.initial.basis_index
    if not is_plain or start is None:
        return []
    if (reversal := reversing_word(fitted.generator)) is None:
        return []
    found = string_measurement(question.overlaps.paulis, reversal, start, question.importance())
    return [found] if found else []


def _close_fits(question: Question, times: Sequence[float]) -> Iterator[FittedEquation]:
    """Yield ever closer fits of the equation, skipping any too loose to bound the error in u."""
    for tolerance in FIT_TOLERANCES:
        fitted = FittedEquation(question.equation, times, tolerance).dropping_at_most(0.5)
        if fitted.is_constant or tolerance == FIT_TOLERANCES[-1]:
            break
        if fitted.is_close:
            yield fitted
    yield fitted


def summations(budget: Budget) -> list[Summation]:
    """Return the ways to write the budget's question as a sum that its options allow.

    The likeliest to be cheapest comes first. Only the question's form matters: which words it
    inserts, and whether it has u or a fixed state on the left of its operators.
    """
    question, pairs = budget.question, budget.options.pairs
    known: dict[str, type[Summation]] = {"mirrored": MirroredSum, "all": AllPairsSum}
    if question.slope is not None:
        known = {"mirrored": InsertedSum}
    elif question.kick is not None:
        known = {"mirrored": KickedSum}
    elif question.bra is not None:
        known = {"auto": LinearSum}
    if pairs != "auto" and pairs not in known:
        raise InputError(
            f"pairs={pairs!r} has no meaning for {question.symbol}, which applies the rule only "
            "once. Leave pairs out."
        )
    if pairs == "auto" and "all" in known and budget.sums_states and len(budget.start_times) > 1:
        # All pairs then need one state for each branch, and no circuits.
        pairs = "all"
    return [make(budget) for name, make in known.items() if pairs in ("auto", name)]


def cheapest_design(
    budget: Budget,
    offers: Callable[[Design], Iterable[Offer[Design]]] = offers,
    sums: Callable[[Budget], Sequence[Summation]] = summations,
) -> Design:
    """Return the cheapest design within a budget, or raise the refusal that came nearest.

    It tries each way to write the answer as a sum, with each way to cut the evolution into steps.
    On a grid it does so for each choice of live modes.

    Args:
        offers: how a design is priced. By default that is by the shots and CNOTs of an estimate.
        sums: the sums to try, the likeliest first.
    """
    search: Search[Design] = Search()

    def consider(summation: Summation, evolutions: Sequence[Evolution]) -> None:
        for evolution in evolutions:
            with search.noting_refusal():
                for stepping in steppings(evolution, summation, search.cnots_to_beat):
                    step = f"Pricing {type(stepping).__name__} on {type(summation).__name__}"
                    with search.noting_refusal(), logged(step, logging.DEBUG):
                        search.consider(offers(stepping.design()))

    def consider_sums(budget: Budget) -> None:
        evolutions = choices_for(budget)
        for number, summation in enumerate(sums(budget)):
            if not number or _all_pairs_could_win(search):
                consider(summation, evolutions)

    with logged(f"Searching for the cheapest circuits at t = {budget.t:g}"):
        if budget.fitted.equation.field is None:
            consider_sums(budget)
            if (fourth_order := _untried_fourth_order(budget, search.refusal())) is not None:
                consider(sums(budget)[0], [fourth_order])
        else:
            for on_live_modes in live_budgets(budget):
                with search.noting_refusal():
                    consider_sums(on_live_modes())
    return search.cheapest()


def _untried_fourth_order(budget: Budget, refusal: InputError | None) -> Trotter | None:
    """Return fourth order if its bound was too slow to rank, and nothing else fits `max_gates`."""
    choice = budget.options.evolution or Trotter()
    if not (isinstance(refusal, LimitError) and isinstance(choice, Trotter)):
        return None
    is_near = refusal.option == "max_gates" and refusal.excess <= _MOST_SAVED_BY_ORDER
    has_both_orders = {each.order for each in choice.formulas} == {2, 4}
    if is_near and has_both_orders and is_too_slow_to_rank(budget):
        return replace(choice, order=4)
    return None


def _all_pairs_could_win(search: Search[Design]) -> bool:
    """Return whether all pairs could be cheaper than the best mirrored design so far.

    For M nodes they take M²/2 circuits against about M, and more shots. So they are tried only for
    a user's rule or a very small one, or if no design has met the precision.
    """
    if not search.meets_precision:
        return True
    mirrored = search.cheapest()
    return isinstance(mirrored.options.kernel, Rule) or 1 < len(mirrored.rule.nodes) <= _FEW_NODES
