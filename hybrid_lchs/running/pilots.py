"""Sizing a ratio's run from pilot runs on the device. See "Ratios" in docs/method.md."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.execution.job import Record
from hybrid_lchs.planning.options import Options
from hybrid_lchs.questions.normalized import Ratio, Sizing
from hybrid_lchs.results.recombination import Finding
from hybrid_lchs.sampling.confidence import quantile, shots_for

# A pilot that errs only makes the run miss its precision, and then once in a thousand.
_CONFIDENCE = 0.999
# The first pilot resolves a tenth of the largest possible norm, and each unresolved one a sixth of
# what is still possible.
_FIRST, _SHRINK = 0.1, 6
_MOST_ROUNDS = 30


class Piloted(NamedTuple):
    """What the pilots for one time found, what they cost, and how many they were."""

    sizing: Sizing
    shots: int = 0
    circuits: int = 0
    rounds: int = 0


class Round(NamedTuple):
    """One pilot run: its precision, the most that ‖u‖² can be, and the cost of those before it."""

    precision: float
    high: float
    shots: int = 0
    circuits: int = 0
    number: int = 0

    @classmethod
    def first(cls, largest: float) -> "Round":
        return cls(_FIRST * largest, largest)

    def options(self, of_main_run: Options) -> Options:
        left = of_main_run.max_shots - self.shots
        return replace(
            of_main_run, precision=self.precision, confidence=_CONFIDENCE, max_shots=left
        )


class Progress(NamedTuple):
    """How far the pilots for `times` have come. It is stored with each run that follows from it.

    A resumed call takes it from the last such run, so no earlier pilot is needed, or paid, again.
    """

    times: list[float]
    finished: list[Piloted]
    running: Round | None = None

    @property
    def stored(self) -> Record:
        finished = [
            [share, None if ratios is None else ratios.tolist(), *cost]
            for (share, ratios), *cost in self.finished
        ]
        running = self.running and list(self.running)
        return {"times": self.times, "finished": finished, "running": running}

    @classmethod
    def restored(cls, stored: Record) -> "Progress":
        finished = [
            Piloted(Sizing(share, None if ratios is None else np.array(ratios)), *cost)
            for share, ratios, *cost in stored["finished"]
        ]
        return cls(stored["times"], finished, stored["running"] and Round(*stored["running"]))


def pilot(
    question: Ratio,
    largest: float,
    options: Options,
    measure: Callable[[Round], list[Finding]],
    start: Round,
) -> Piloted:
    """Measure the norm, which is at most `largest`, until it is known well enough."""
    radius = float(question.radii.max())
    relative = min(options.precision / (radius or options.precision), 1.0)
    # A relative error r in the norm costs the main run 2r of its shots, and the pilot 1/r² shots.
    target = min(max(math.sqrt(relative) / 2, 0.02), 0.3)
    precision, high, shots, circuits, _ = start
    for number in range(start.number, _MOST_ROUNDS):
        if (
            not high > 0
            or _least_shots(relative * high / largest, options) > options.max_shots - shots
        ):
            break
        try:
            findings = measure(Round(precision, high, shots, circuits, number))
        except LimitError as refusal:
            if shots or circuits:
                refusal.args = (f"{refusal} {spent(shots, circuits)}",)
            raise
        shots, circuits = shots + (findings[0].shots or 0), circuits + findings[0].circuits
        low, high = findings[0].norm_squared.interval
        # Fixed steps, a user's rule or max_circuits may set a floor that no finer pilot passes.
        stuck = (high - low) / 2 > 1.5 * precision
        if low > 0 and (stuck or high - low <= 1.5 * target * (high + low)):
            ratios = np.array([each.normalized.interval for each in findings])
            return Piloted(Sizing(low / largest, ratios), shots, circuits, number + 1)
        if stuck:
            raise LimitError(
                f"‖u‖² cannot be told from 0 under these options. {findings[0].remedy} "
                + spent(shots, circuits)
            )
        precision = min(
            target * (low + high) / 2 if 4 * low > high else high / _SHRINK, precision / 1.5
        )
    share = max(high, 0) / (largest or 1.0)
    raise LimitError(
        f"‖u‖² is too small to resolve: at most {share:.2g} of the largest that L allows. The "
        f"ratio would need more than max_shots={options.max_shots:.3g}. Check u0, shorten t, "
        f"loosen precision, or raise max_shots. {spent(shots, circuits)}"
    )


def for_fixed_shots(question: Ratio, shots: int, options: Options) -> Sizing:
    """Fixed shots need no pilot. The biases are sized for the least norm that the shots can serve.

    At any other norm they keep their proportion to the sampling error.
    """
    value_range = 2 * float(question.radii.max()) + options.precision
    return Sizing(
        quantile(options.confidence) * value_range / (options.precision * math.sqrt(shots))
    )


def spent(shots: int, circuits: int) -> str:
    return f"The pilot spent {shots:,} shots on {circuits:,} circuits."


def _least_shots(half_width: float, options: Options) -> float:
    return 0.0 if options.shots is None else shots_for(half_width, options.confidence)
