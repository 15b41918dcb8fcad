"""Finding the changes that would lift a refusal, by planning with them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_lchs.common.arrays import TINY
from hybrid_lchs.common.errors import InputError, LimitError, UnreachableError
from hybrid_lchs.common.limits import MOST_SHOTS
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.choices import Dilation
from hybrid_lchs.planning.dilation.decay import MOST_DENSE_WIRES
from hybrid_lchs.planning.levels import on_fewer_levels
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import SameOptions, designs, largest_norms
from hybrid_lchs.planning.variables import in_best_variables, nearest_grid, untried_rescalings
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.normalized import assuming, ratio_goal
from hybrid_lchs.questions.question import Question
from hybrid_lchs.sampling.intervals import shots_for

# On more, scalable=False can give a Pauli sum no dense unitaries within the default `max_gates`.
_MOST_HELPED_QUBITS = 12
# A trial with up to so many Pauli strings takes a few tenths of a second. A grid's takes longer.
_MOST_WORDS_TO_TRY = 64
# A plan names the other scheme if that divides its shots by this.
_FEWER_SHOTS = 10
# The options that a dilation takes only at these values.
_ONLY_FOR_LCHS: dict[str, Any] = {"kernel": None, "pairs": "auto", "by_states": False}


@contextmanager
def naming_remedies(question: Question, times: Sequence[float], options: Options) -> Iterator[None]:
    """Keep only the tried or certain remedies in a refusal of this question, and add any others.

    Those are the first change of options under which it has a plan, a size of grid that Fourier
    transforms fit, and fewer levels of an open system.
    """
    try:
        yield
    except (LimitError, UnreachableError) as refusal:
        kept = _without_futile_remedies(refusal, question, times, options)
        changes = _freer_options(question, options, refusal)
        found = (_remedy(question, times, options, each) for each in changes)
        added = [next(filter(None, found), None), _fewer_levels(question, max(times), options)]
        lacks_shots = isinstance(refusal, LimitError) and refusal.option == "max_shots"
        if isinstance(refusal, LimitError) and lacks_shots:
            added.append(_with_fewer_shots(question, times, options, refusal.excess))
        # Fourier modes save gates and nodes but no shots, and only the default evolution has them.
        if options.evolution is None and not lacks_shots:
            added.append(nearest_grid(question, max(times)))
        message = " ".join([str(kept), *filter(None, added)])
        advised: InputError = UnreachableError(message)
        if isinstance(refusal, LimitError):
            advised = LimitError(message, refusal.option, refusal.excess)
        raise advised.with_traceback(refusal.__traceback__) from refusal.__cause__


def has_plan_with(
    question: Question, times: Sequence[float], options: Options, change: dict[str, Any]
) -> bool:
    """Return whether the question has a plan at its last time once `change` replaces some options.

    It plans afresh from the question as it was asked, so it takes as long as a plan does. A ratio
    that still needs a pilot is planned for the largest ‖u‖² that L allows.
    """
    return _design_with(question, times, options, change) is not None


def could_scale(design: Blueprint) -> bool:
    """Return whether a quick trial finds a plan for the same call with scalable=True."""
    budget = design.budget.whole
    if len(budget.fitted.generator.words) > _MOST_WORDS_TO_TRY or budget.fitted.equation.field:
        return False
    # All the answers of a call ask the same.
    same = SameOptions(design.options)
    return budget.question.as_asked.derived(_has_scalable_plan, max(budget.times), same)


def cheaper_scheme(design: Blueprint) -> str | None:
    """Return a note if the other of LCHS and dilation takes at most a tenth of the shots."""
    budget, options = design.budget.whole, design.options
    question, shots = budget.question, design.shots
    if not (options.sizes_shots and shots) or question.goal.is_pilot or question.goal.is_part:
        return None
    # No scheme beats a perfect one, so most plans need no trial. A sweep tries its last time.
    if budget.t < max(budget.times) or shots < _FEWER_SHOTS * _fewest_shots(budget):
        return None
    other = _other_scheme(question, [budget.t], options)
    if other is None or not _FEWER_SHOTS * (other.shots or 0) <= shots:
        return None
    offer = _offer_of(other, options)
    return offer[0].lower() + offer[1:]


def dilation_at(question: Question, t: float, share: float, options: Options) -> str:
    """Name a dilation for a ratio that LCHS cannot resolve, if its ‖u‖² has at most this share."""
    if options.dilates or not (options.sizes_shots and 0 < share < 1):
        return ""
    other = _other_scheme(assuming(question, t, share), [t], options)
    if other is None or (other.shots or 0) > options.max_shots:
        return ""
    return f"{_offer_of(other, options)} That price is for the largest ‖u‖² that is possible. "


def _with_fewer_shots(
    question: Question, times: Sequence[float], options: Options, excess: float
) -> str | None:
    """Name the other scheme, if it is within `max_shots` or has half of this `excess`."""
    if not options.sizes_shots or (other := _other_scheme(question, times, options)) is None:
        return None
    most = min(max(excess / 2, 1) * options.max_shots, MOST_SHOTS)
    return _offer_of(other, options) if (other.shots or 0) <= most else None


def _fewest_shots(budget: Budget) -> float:
    """Return the shots of a plain mean of the observables as they were asked, without any bias."""
    question, options = budget.question, budget.options
    if question.is_ratio:
        share, radius = question.goal.surviving(question)[0], ratio_goal(question).radii.max()
        return shots_for(
            options.precision * min(share, 1) ** 0.5 / (radius or 1), options.confidence
        )
    if isinstance(equation := question.as_asked.equation, MasterEquation) or equation.is_open:
        asked = question.as_asked
        own = asked if equation.is_open or asked.other_form is None else asked.other_form()
        return shots_for(options.precision / (own.norms[:-1].max() or 1), options.confidence)
    return budget.least_shots(budget.size)


def _other_scheme(question: Question, times: Sequence[float], options: Options) -> Blueprint | None:
    """Return the blueprint by dilation for a call by LCHS, or the reverse, if it has one.

    The limits on shots and gates do not apply to it. `_offer_of` says where it passes them.
    """
    equation = question.as_asked.equation
    is_large_matrix = equation.operator.at(0.0).is_matrix and len(equation.wires) > MOST_DENSE_WIRES
    if question.slope is not None or question.goal.is_part or is_large_matrix:
        return None
    change = {"evolution": None} if options.dilates else {"evolution": Dilation(), **_ONLY_FOR_LCHS}
    lifted = {"max_gates": math.inf, "max_shots": math.inf}
    return _design_with(question, times, options, {**change, **lifted})


def _offer_of(other: Blueprint, options: Options) -> str:
    """Return the sentences that name the other scheme with its price, for a call with `options`."""
    question = other.budget.question
    price = f"{other.shots:,} shots and {other.experiment.two_qubit_gates:,} CNOTs"
    if question.is_ratio and question.goal.surviving(question)[0] >= 1:
        price += " if ‖u‖² is as large as L allows"
    text = f"With evolution left out, LCHS takes {price}."
    if other.options.dilates:
        text = f"With evolution=hl.Dilation() it takes {price}, on a device that can reset a qubit."
        text += " calibrate=True lowers those CNOTs."
    is_needed = {
        "raise max_shots": (other.shots or 0) > options.max_shots,
        "raise max_gates": other.gates > options.max_gates,
        **{
            f"leave {name.replace('by_states', 'method')} out": getattr(options, name) != value
            for name, value in _ONLY_FOR_LCHS.items()
            if other.options.dilates
        },
    }
    changes = [change for change, holds in is_needed.items() if holds]
    return text + f" For that, {' and '.join(changes)}." * bool(changes)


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
        # `_other_scheme` offers LCHS, with its price.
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
    if (design := _design_with(question, times, options, change)) is None:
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


def _known_share(piloted: Question, other: Question, t: float) -> float:
    """Return the share of its largest ‖u‖² that a ratio has in `other` variables, or else 1.

    It is known once pilots have sized the question.
    """
    sizing = ratio_goal(piloted).sizings.get(t)
    if sizing is None or piloted.drops_loss or other.drops_loss:
        return 1.0
    ours, theirs = (
        math.log(largest_norms(each, [t])[0] or TINY) + each.overlaps.scale.log(t)
        for each in (piloted, other)
    )
    return min(sizing.share * math.exp(min(ours - theirs, 300.0)), 1.0)


def _design_with(
    question: Question, times: Sequence[float], options: Options, change: dict[str, Any]
) -> Blueprint | None:
    """Return the design for the last time under the changed options, or None if it is refused."""
    try:
        with unrecorded():
            other, asked = replace(options, **change), question.as_asked
            is_open = asked.equation.is_open or isinstance(asked.equation, MasterEquation)
            if is_open and other.dilates != asked.equation.is_open:
                if asked.other_form is None:
                    return None
                asked = asked.other_form()
            changed = in_best_variables(asked, times, other)
            if not changed.is_sized:
                changed = assuming(changed, max(times), _known_share(question, changed, max(times)))
            (design,) = designs(changed, [max(times)], other)
            design.require_memory()
    except InputError:
        return None
    return design
