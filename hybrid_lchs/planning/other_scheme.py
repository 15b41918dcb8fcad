"""Saying which of LCHS and dilation is cheaper, in a note on a plan or in a refusal."""

import math
from collections.abc import Sequence
from typing import Any

from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.common.limits import MOST_SHOTS
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.choices import Dilation
from hybrid_lchs.planning.dilation.decay import MOST_DENSE_WIRES
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.trials import design_with
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.questions.normalized import assuming, ratio_goal
from hybrid_lchs.questions.question import Question
from hybrid_lchs.sampling.intervals import shots_for

# A plan names the other scheme if that divides its shots by this.
_FEWER_SHOTS = 10
# A trial on more wires takes many seconds, and a refusal must be quick.
_MOST_WIRES = 40
# The options that a dilation takes only at these values.
_ONLY_FOR_LCHS: dict[str, Any] = {"kernel": None, "pairs": "auto", "by_states": False}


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


def lifting_scheme(
    question: Question, times: Sequence[float], options: Options, refusal: LimitError
) -> str | None:
    """Name the other scheme, if it lifts a refusal for shots or halves their excess.

    An open system's refusal that no option lifts is for its growth, and so for shots too.
    """
    lacks_shots = refusal.option == "max_shots"
    is_vectorised = isinstance(question.as_asked.equation, MasterEquation) and not question.slope
    if not options.sizes_shots or not (lacks_shots or (is_vectorised and not refusal.option)):
        return None
    if (other := _other_scheme(question, times, options)) is None:
        is_large = is_vectorised and len(question.as_asked.equation.wires) > _MOST_WIRES
        return "With evolution=hl.Dilation() the shots do not grow with size or time." * is_large
    most = min(max(refusal.excess / 2 if lacks_shots else 1, 1) * options.max_shots, MOST_SHOTS)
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
    return design_with(question, times, options, {**change, **lifted}, _MOST_WIRES)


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
