"""Planning a question again under other options, so that advice is tried before it is given."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hybrid_lchs.common.arrays import TINY
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.patches.choice import on_best_patch
from hybrid_lchs.planning.planner import designs, largest_norms
from hybrid_lchs.planning.variables import in_best_variables
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.normalized import assuming, ratio_goal
from hybrid_lchs.questions.question import Question


def design_with(
    question: Question,
    times: Sequence[float],
    options: Options,
    change: dict[str, Any],
    most_wires: float = math.inf,
) -> Blueprint | None:
    """Return the design for the last time under the changed options, or None if it is refused.

    It is None too, and nothing is planned, if the patch has more than `most_wires`.
    """
    try:
        with unrecorded():
            other, asked = replace(options, **change), question.as_asked
            if other.dilates != options.dilates:
                if asked.other_form is not None:
                    asked = asked.other_form()
                elif asked.equation.is_open or isinstance(asked.equation, MasterEquation):
                    return None
            if len(asked.equation.wires) > most_wires:
                patch = on_best_patch(asked, times, other).patch
                if patch is None or len(patch.wires) > most_wires:
                    return None
            changed = in_best_variables(asked, times, other)
            if not changed.is_sized:
                changed = assuming(changed, max(times), _known_share(question, changed, max(times)))
            (design,) = designs(changed, [max(times)], other)
            design.require_memory()
    except InputError:
        return None
    return design


def has_plan_with(
    question: Question, times: Sequence[float], options: Options, change: dict[str, Any]
) -> bool:
    """Return whether the question has a plan at its last time once `change` replaces some options.

    It plans afresh from the question as it was asked, so it takes as long as a plan does. A ratio
    that still needs a pilot is planned for the largest ‖u‖² that L allows.
    """
    return design_with(question, times, options, change) is not None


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
