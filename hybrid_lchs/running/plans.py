"""Making one call's plans, each with random draws of its own."""

import math
from collections.abc import Sequence
from contextlib import nullcontext

from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import designs
from hybrid_lchs.planning.remedies import naming_remedies
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.normalized import Sizing, ratio_goal, sized
from hybrid_lchs.questions.question import Question
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.sampling.intervals import quantile
from hybrid_lchs.sampling.sampler import checked_seed


class PlanMaker:
    """Makes plans. Each takes the next of the random streams that follow from one seed."""

    def __init__(self, seed: int | None) -> None:
        self._seed, self._streams = checked_seed(seed), 0

    def __call__(self, question: Question, times: Sequence[float], options: Options) -> list[Plan]:
        if isinstance(options.shots, int) and not question.is_sized:
            sizing = sizing_for_fixed_shots(question, options.shots, options)
            question = sized(question, dict.fromkeys(times, sizing))
        # A pilot's refusal is not the user's question's.
        remedies = nullcontext() if question.is_pilot else naming_remedies(question, times, options)
        with unrecorded(), remedies:
            return [Plan(design, self._next_seed()) for design in designs(question, times, options)]

    def skip(self, plans: int) -> None:
        """Pass over the streams of plans that a resumed call does not make again."""
        self._streams += plans

    def _next_seed(self) -> int | None:
        stream, self._streams = self._streams, self._streams + 1
        return None if self._seed is None else self._seed + (stream << 64)


def sizing_for_fixed_shots(question: Question, shots: int, options: Options) -> Sizing:
    """Size a ratio's biases for the least norm that so many shots can serve, without a pilot.

    At any other norm the biases keep their proportion to the sampling error.
    """
    value_range = 2 * float(ratio_goal(question).radii.max()) + options.precision
    share = quantile(options.confidence) * value_range / (options.precision * math.sqrt(shots))
    return Sizing(share)
