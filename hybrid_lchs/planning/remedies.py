"""Finding the options that would lift a refusal, by planning with them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from hybrid_lchs.common.errors import InputError, LimitError, UnreachableError
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import designs
from hybrid_lchs.planning.scalability import classical_help
from hybrid_lchs.planning.variables import in_best_variables, nearest_grid, untried_rescalings
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.question import Question


@contextmanager
def naming_remedies(question: Question, times: Sequence[float], options: Options) -> Iterator[None]:
    """Add to a refusal of this question the first change of options under which it has a plan."""
    try:
        yield
    except (LimitError, UnreachableError) as refusal:
        found = (_remedy(question, times, options, each) for each in _changes(question, options))
        if remedy := next(filter(None, found), None):
            refusal.args = (f"{refusal} {remedy}",)
        if size := nearest_grid(question, max(times)):
            refusal.args = (f"{refusal} {size}",)
        raise


def has_plan_with(
    question: Question, times: Sequence[float], options: Options, change: dict[str, Any]
) -> bool:
    """Return whether the question has a plan at its last time once `change` replaces some options.

    It plans afresh from the question as it was asked, so it takes as long as a plan does. A ratio
    that still needs a pilot is planned for the largest ‖u‖² that L allows.
    """
    return _design_with(question, times, options, change) is not None


def _changes(question: Question, options: Options) -> Iterator[dict[str, Any]]:
    """Yield changes of options that give the planner more freedom, the smallest first."""
    defaults = {"evolution": None, "rescale": "auto", "scalable": False}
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
    if (design := _design_with(question, times, options, change)) is None:
        return None
    kinds = [[each.kind for each in one.changes] for one in (question, design.budget.question)]
    # Only a pilot could tell whether a ratio has a plan. Without one, other variables are the hope.
    if not question.as_asked.is_sized and kinds[0] == kinds[1]:
        return None
    named = " and ".join(f"{name}={value!r}" for name, value in change.items())
    sentence = f"There {'is' if question.as_asked.is_sized else 'may be'} a plan with {named}."
    if options.scalable and (needed := classical_help(design)):
        return f"{sentence} It is not scalable, as it takes {' and '.join(needed)}."
    return sentence


def _design_with(
    question: Question, times: Sequence[float], options: Options, change: dict[str, Any]
) -> Design | None:
    """Return the design for the last time under the changed options, or None if it is refused."""
    try:
        with unrecorded():
            other = replace(options, **change)
            changed = in_best_variables(question.as_asked, times, other)
            if not changed.is_sized:
                changed = changed.assuming(max(times), 1.0)
            (design,) = designs(changed, [max(times)], other)
            design.require_memory()
    except InputError:
        return None
    return design
