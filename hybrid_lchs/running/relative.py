"""Pilots that find an answer's size, for a relative precision. See "Small answers" in method.md."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from decimal import ROUND_FLOOR, Context

from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import largest_sizes
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.question import Question
from hybrid_lchs.results.recombination import recombined
from hybrid_lchs.results.reports import Spent
from hybrid_lchs.results.run import Run
from hybrid_lchs.results.values import Reading, rounded
from hybrid_lchs.running.pilots import cap_in_words, most_unresolved_shots
from hybrid_lchs.running.tasks import explained_by
from hybrid_lchs.sampling.intervals import quantile
from hybrid_lchs.variables.units import input_exponent

# A pilot that errs only makes the run miss its precision, and then once in two hundred.
_CONFIDENCE = 0.99
# The first pilot has these shots, and biases for this share of the answer's natural scale.
_FIRST_SHOTS, _FIRST_SHARE = 1000, 0.1
# An answer is sure not to be 0 once it is so many half-widths away, as chance is once in 10⁴.
_SURE = 1.5
# While it may be 0, each pilot divides the half-width by 3, or by 30 if it has no shots.
_SHRINK, _SHRINK_WITHOUT_SHOTS = 3, 30
# Without shots there is no cap to reach. So many pilots resolve about 1e-8 of the first's width.
_MOST_WITHOUT_SHOTS = 6
# The share of a half-width that the biases usually leave to sampling.
_USUAL_ROOM = 0.7
# A pilot's shots as a multiple of the last one's. A rare outcome's error falls faster than 1/√N.
_LEAST_GROWTH, _MOST_GROWTH = 1.5, 16
# An answer whose interval only just leaves out 0 may take so many times the pilots' cap.
_BEYOND_CAP = 5
_MOST_PILOTS = 10
# On more qubits, a matrix takes seconds to give a bound on growth.
_MOST_QUBITS_TO_BOUND = 12


@dataclass(frozen=True)
class SizeSearch:
    """What the pilots so far say of the sizes of one question's answers at the time `t`.

    Attributes:
        names: how errors name each answer.
        options: the call's own, whose `precision` is a share of each answer.
        pilot: the options of the next pilot, or None once the sizes are known well enough.
        readings: each answer, as the last of so many `pilots` found it with `last_shots`.
    """

    question: Question
    t: float
    names: Sequence[str]
    options: Options
    pilot: Options | None = None
    readings: Sequence[Reading] = ()
    pilots: int = 0
    last_shots: int = 0
    spent: Spent = field(default_factory=Spent)

    def begun(self) -> "SizeSearch":
        """Return the search with its first pilot."""
        shots = max(min(_FIRST_SHOTS, self.options.max_shots / 4), 1)
        return self._with_pilot(_FIRST_SHARE * self._scale(may_grow=not self.options.shots), shots)

    def after(self, run: Run) -> "SizeSearch":
        """Return the search after its pilot's run, or refuse an answer that stays hidden."""
        assert self.pilot is not None
        readings = [recombined(run, index).reading for index in range(len(self.names))]
        shots, spent = run.tally.shots, self.spent.plus(run.paid.spent)
        found = replace(self, pilot=None, readings=readings, last_shots=shots, spent=spent)
        return found._going_on(self.pilot.precision, run.experiment.draws.clusters is not None)

    @property
    def main_options(self) -> Options:
        """The options of the fresh run, whose precision is a share of the least possible size."""
        shots = self.options.shots and "adaptive"
        left = max(self.options.max_shots - self.spent.shots, 1)
        return replace(self._absolute(self._main_precision), shots=shots, max_shots=left)

    def explained(self, refusal: LimitError) -> str:
        """Return a refusal's message with what the pilots found and spent."""
        if not self.readings:
            return str(refusal)
        limit = self.options.max_shots
        return f"{refusal} {self._findings} Those count toward max_shots={limit:.3g}."

    def _going_on(self, last_precision: float, is_capped: bool) -> "SizeSearch":
        """Return the search with its next pilot, if it needs one.

        With `is_capped`, a few circuits stood for all, which leaves an error that no shots remove.
        """
        hardest, options = self.readings[self._hardest], self.options
        # Fixed steps, a user's rule or noise may set a floor that no finer pilot passes.
        bias = hardest.half_width - hardest.sampling_error
        is_stuck = bias > max(last_precision, hardest.sampling_error)
        cap, spent = most_unresolved_shots(options), self.spent.shots
        if _doubt(hardest) >= 1:
            left = min(cap, options.max_shots) - spent
            self._require_hope(is_stuck, left)
            aim = hardest.half_width / (_SHRINK if options.shots else _SHRINK_WITHOUT_SHOTS)
            shots = self._shots_for(aim)
            # A last pilot takes all that is left, if a further one would be too small to help.
            return self._with_pilot(min(aim, last_precision), left if 4 * shots > left else shots)
        if _doubt(hardest) > 1 / _SURE:
            # One zero in a hundred looks like this, so the next pilot is only as large as must be.
            aim, most = hardest.half_width / _SURE, _BEYOND_CAP * cap
        else:
            self._require_main_shots()
            # Pilots to ±e of the answer cost about 2.3/e², and the main run 1/(r(1 − e))².
            odds = (2.3 * options.precision**2) ** (1 / 3)
            wanted = min(odds / (1 + odds), 0.5) * abs(hardest.value.value)
            if hardest.half_width <= wanted:
                return self
            # Aiming a little lower spares a further pilot.
            aim, most = 0.8 * wanted, math.inf
        shots, most = self._shots_for(aim), min(cap if is_capped else most, options.max_shots / 2)
        if is_stuck or spent + shots > most or self.pilots >= _MOST_PILOTS:
            return self
        return self._with_pilot(min(aim, last_precision), shots)

    def _shots_for(self, half_width: float) -> float:
        """Return the shots of a pilot that aims at this half-width, from the last one's error."""
        error = self.readings[self._hardest].sampling_error
        growth = (error / (_USUAL_ROOM * half_width)) ** 2 if error < math.inf else math.inf
        return self.last_shots * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)

    def _with_pilot(self, precision: float, shots: float) -> "SizeSearch":
        least = (each.least_shots for each in self.options.mitigations)
        count = self.options.shots and max([int(_rounded_down(shots)), *least])
        pilot = replace(self._absolute(precision), shots=count, confidence=_CONFIDENCE)
        # Pilots that only narrow a loose bound on growth do not count against their limit.
        return replace(self, pilot=pilot, pilots=self.pilots + (precision <= self._scale(False)))

    def _absolute(self, precision: float) -> Options:
        return replace(self.options, precision=_rounded_down(precision), is_relative=False)

    def _scale(self, may_grow: bool) -> float:
        """Return the answers' size if u kept that of its inputs, or with `may_grow` grew its most.

        A pilot with shots needs no such bound, since its biases follow what those resolve.
        """
        question = self.question
        norm = max(each.norm_bound for each in question.operators)
        size = math.ldexp(1, input_exponent(question.equation, self.t))
        if may_grow and question.equation.register.qubits <= _MOST_QUBITS_TO_BOUND:
            with suppress(LimitError), unrecorded():
                size = max(size, *largest_sizes(question, [self.t]))
        scale = norm if question.is_ratio else norm * question.largest_overlap(size)
        return min(max(scale or 1.0, 1e-250), 1e250)

    @property
    def _hardest(self) -> int:
        """The answer that is known least well for its size."""
        return max(range(len(self.readings)), key=lambda index: _doubt(self.readings[index]))

    @property
    def _main_precision(self) -> float:
        least = min(abs(each.value.value) - each.half_width for each in self.readings)
        return self.options.precision * least

    def _require_main_shots(self) -> None:
        """Refuse, before a further pilot, a run that even the largest possible answers rule out."""
        options = self.options
        largest = min(abs(each.value.value) + each.half_width for each in self.readings)
        error = max(each.value.stderr for each in self.readings) * quantile(options.confidence)
        needed = self.last_shots * (error / (options.precision * largest)) ** 2
        cause = f"precision is {100 * options.precision:g}% of the answer"
        with explained_by(self.explained):
            options.limits.require_shots(needed + self.spent.shots, cause, ["loosen precision"])

    def _require_hope(self, is_stuck: bool, shots_left: float) -> None:
        """Refuse an answer that cannot be told from 0, unless a further pilot may do so."""
        options, remedy = self.options, "give precision as a plain number"
        if not self.readings[self._hardest].half_width:
            advice = f"It is exactly 0, so {remedy}."
        elif is_stuck:
            advice = f"Its bias hides it. Use more steps, a finer rule or less noise, or {remedy}."
        elif not options.shots and self.pilots >= _MOST_WITHOUT_SHOTS:
            advice = f"No finer pilot is tried. Check that no symmetry makes it 0, or {remedy}."
        elif options.shots and shots_left < self.last_shots:
            limits = "max_shots" + " and max_circuits" * bool(options.max_circuits)
            advice = f"{cap_in_words(options, 'an answer')} Raise {limits}, or {remedy}."
        else:
            return
        raise LimitError(
            f"A relative precision needs an answer that can be told from 0. {self._findings} "
            + advice
        )

    @property
    def _findings(self) -> str:
        hardest, spent = self.readings[self._hardest], self.spent
        low, high = (rounded(end, hardest.half_width) for end in hardest.value.interval)
        return (
            f"At t = {self.t:g}, {self.names[self._hardest]} is in [{low}, {high}] at "
            f"{_CONFIDENCE:.0%} confidence. The pilots for its size spent {spent.shots:,} shots on "
            f"{spent.circuits:,} circuits."
        )


def _doubt(reading: Reading) -> float:
    """Return a half-width as a share of its value, which is infinite for 0 and for no value."""
    size = abs(reading.value.value)
    return reading.half_width / size if size > 0 else math.inf


def _rounded_down(figure: float) -> float:
    """Keep two digits, so that a resumed call makes the same choices on any machine."""
    return float(Context(prec=2, rounding=ROUND_FLOOR).create_decimal(repr(float(figure))))
