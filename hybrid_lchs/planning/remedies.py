"""Finding the changes that would lift a refusal, by planning with them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from hybrid_lchs.common.errors import InputError, LimitError, UnreachableError
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.levels import on_fewer_levels
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.other_scheme import lifting_scheme
from hybrid_lchs.planning.planner import SameOptions
from hybrid_lchs.planning.trials import design_with, has_plan_with
from hybrid_lchs.planning.variables import untried_rescalings
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.questions.normalized import ratio_goal
from hybrid_lchs.questions.question import Question

# On more, scalable=False can give a Pauli sum no dense unitaries within the default `max_gates`.
_MOST_HELPED_QUBITS = 12
# A trial with up to so many Pauli strings takes a few tenths of a second. A grid's takes longer.
_MOST_WORDS_TO_TRY = 64


@contextmanager
def naming_remedies(question: Question, times: Sequence[float], options: Options) -> Iterator[None]:
    """Keep only the tried or certain remedies in a refusal of this question, and add any others.

    Those are the first change of options under which it has a plan, and fewer levels of an open
    system.
    """
    try:
        yield
    except (LimitError, UnreachableError) as refusal:
        kept = _without_futile_remedies(refusal, question, times, options)
        changes = _freer_options(question, options, refusal)
        found = (_remedy(question, times, options, each) for each in changes)
        added = [next(filter(None, found), None), _fewer_levels(question, max(times), options)]
        if isinstance(refusal, LimitError):
            added.append(lifting_scheme(question, times, options, refusal))
        message = " ".join([str(kept), *filter(None, added)])
        advised: InputError = UnreachableError(message)
        if isinstance(refusal, LimitError):
            advised = LimitError(message, refusal.option, refusal.excess)
        raise advised.with_traceback(refusal.__traceback__) from refusal.__cause__


def could_scale(design: Blueprint) -> bool:
    """Return whether a quick trial finds a plan for the same call with scalable=True."""
    budget = design.budget.whole
    if len(budget.fitted.generator.words) > _MOST_WORDS_TO_TRY or budget.fitted.equation.field:
        return False
    # All the answers of a call ask the same.
    same = SameOptions(design.options)
    return budget.question.as_asked.derived(_has_scalable_plan, max(budget.times), same)


def void_bound(design: Blueprint) -> str | None:
    """Return a note if the bound on the steps' error exceeds the whole range of an answer."""
    budget, options = design.budget.whole, design.options
    question, bound = budget.question, design.biases["evolution"]
    if question.is_ratio:
        ranges = ratio_goal(question).radii
    else:
        ranges = question.effect(question.norms * question.largest_overlap(budget.size))
    effects = question.effect(bound)
    if (
        options.is_calibrated
        or not (is_void := (effects > ranges) & (effects > options.precision)).any()
    ):
        return None
    worst = np.argmax(effects * is_void)
    text = f"the bound on the steps' error, {effects[worst]:.2g}, is void: the answer itself is "
    text += f"within ±{ranges[worst]:.2g}."
    if options.fixed_steps is None or question.slope is not None:
        return text + " Use more steps." * bool(options.fixed_steps)
    choice = f"hl.{design.choice_name}({options.fixed_steps}, calibrate=True)"
    return f"{text} {choice} measures that error instead."


def _has_scalable_plan(asked: Question, t: float, same: SameOptions) -> bool:
    return has_plan_with(asked, [t], same.options, {"scalable": True})


def _without_futile_remedies(
    refusal: InputError, question: Question, times: Sequence[float], options: Options
) -> InputError:
    """Return the refusal without those of its remedies that help, but not enough for a plan."""
    if not isinstance(refusal, LimitError):
        return refusal
    to_try: dict[str, dict[str, Any]] = {
        "leave out evolution=": {"evolution": None},
        "use the default kernel": {"kernel": None},
        "leave zne off": {"zne": False},
    }
    remedies = [
        remedy
        for remedy in refusal.remedies
        if remedy not in to_try or has_plan_with(question, times, options, to_try[remedy])
    ]
    return LimitError(refusal.statement, refusal.option, refusal.excess, remedies)


def _freer_options(
    question: Question, options: Options, refusal: InputError
) -> Iterator[dict[str, Any]]:
    """Yield changes of options that give the planner more freedom, the smallest first."""
    defaults: dict[str, Any] = {"evolution": None, "rescale": "auto"}
    equation = question.as_asked.equation
    is_large_sum = equation.register.qubits > _MOST_HELPED_QUBITS
    if not is_large_sum or equation.operator.at(0.0).is_matrix:
        defaults["scalable"] = False
    if isinstance(refusal, UnreachableError):
        defaults["kernel"] = None
    if options.dilates and isinstance(refusal, LimitError) and refusal.option == "max_shots":
        # `lifting_scheme` offers LCHS, with its price.
        del defaults["evolution"]
    narrowed = {name: value for name, value in defaults.items() if getattr(options, name) != value}
    yield from ({name: value} for name, value in narrowed.items())
    if len(narrowed) > 1:
        yield narrowed
    for kind in untried_rescalings(question.as_asked):
        yield {**narrowed, "rescale": kind}


def _remedy(
    question: Question, times: Sequence[float], options: Options, change: dict[str, Any]
) -> str | None:
    """Return the sentence that offers this change of options, or None if it gives no plan."""
    if (design := design_with(question, times, options, change)) is None:
        return None
    kinds = [[each.kind for each in one.changes] for one in (question, design.budget.question)]
    # Only a pilot could tell whether a ratio has a plan. Without one, other variables are the hope.
    if not question.as_asked.is_sized and kinds[0] == kinds[1]:
        return None
    named = " and ".join(f"{name}={value!r}" for name, value in change.items())
    sentence = f"There {'is' if question.as_asked.is_sized else 'may be'} a plan with {named}."
    if options.scalable and (needed := design.classical_help):
        return f"{sentence} It is not scalable, as it takes {' and '.join(needed)}."
    return sentence


def _fewer_levels(question: Question, t: float, options: Options) -> str | None:
    """Return the sentence that names an open system's fullest levels, if they have a plan."""
    if (found := on_fewer_levels(question.as_asked, t, options.precision)) is None:
        return None
    levels, smaller = found
    if not has_plan_with(smaller, [t], options, {}):
        return None
    equation = question.as_asked.equation
    assert isinstance(equation, MasterEquation)
    count, listed = len(levels), ", ".join(map(str, levels))
    named = f"the first {count}" if levels[-1] < count else f"the {count} numbered {listed}"
    return (
        f"Of the {equation.system.dimension:,} levels, {named} give the answer "
        "to a tenth of the precision. There is a plan with fewer levels: keep only those."
    )
