"""The strategy of `mitigate=True`: a small echo before each stage, which sizes or stops it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from hybrid_lchs.circuits.twirled import TwirledTests
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.execution.job import Job, Record
from hybrid_lchs.execution.tally import Tally
from hybrid_lchs.mitigation.echo import FIRST_SHOTS, LEAST_SIGNAL, first_pairs
from hybrid_lchs.mitigation.renormalisation import Renormalisation
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.running.driver import Stage, Strategy, T
from hybrid_lchs.running.session import Trial
from hybrid_lchs.sampling.intervals import quantile

# A circuit is worth running if it keeps about this much.
_USEFUL_SIGNAL = 0.3
# No allowance was under about this share of the range, times 1/signal − 1. Sampling more finely
# than a third of that would cost shots for nothing.
_LEAST_ALLOWANCE = 0.03


def with_first_echoes(
    start: Callable[[Record | None], Strategy[T]], stored: Record | None
) -> Strategy[T]:
    """Run each stage of another strategy after its echoes, with the shots that those call for."""
    stage = next(inner := start(stored))
    while True:
        echoes = yield Stage([_first_echo(plan) for plan in stage.plans], stage.progress)
        for plan, (echo, *others) in zip(stage.plans, echoes, strict=True):
            spent = sum(each[0].shots or 0 for each in echoes)
            _require_signal(plan, _signal([echo, *others]), echo.shots, spent)
        estimates = yield Stage([_sized(*each) for each in zip(stage.plans, echoes, strict=True)])
        for answers, (echo, *_) in zip(estimates, echoes, strict=True):
            for estimate in answers:
                estimate.count_earlier(echo.paid)
        try:
            stage = inner.send(estimates)
        except StopIteration as finished:
            result: T = finished.value
            return result


def _first_echo(plan: Plan) -> Plan:
    """Return the plan of the small echo that precedes this one."""
    design = plan.design
    return plan.with_design(replace(design, is_echo=True, shots=design.shots and FIRST_SHOTS))


def _first_pairs(job: Job) -> Job:
    """Return the job of only the first pair of echoes of each family of circuits."""
    return job.only(first_pairs(job.tests, list(job.runs())))


def _judge(plan: Plan, tally: Tally) -> None:
    plan = plan.as_recorded(tally.record, "The tally", "run this plan", may_be_looser=True)
    if (
        isinstance(tests := plan.design.tests, TwirledTests)
        and 0 < tally.circuits < plan.job.circuits
    ):
        echoes = Renormalisation(tests, plan.draws, tally.outcomes)
        signal = min(map(echoes.signal, range(len(plan.design.bias) - 1)))
        _require_signal(plan, signal, tally.shots, tally.shots)


FIRST_PAIRS = Trial(_first_pairs, _judge)
"""What `run` tries first, since the shots of a given plan are fixed."""


def _signal(echoes: Sequence[Estimate]) -> float:
    """Return the least signal among the answers of one plan."""
    return min(
        (e.noise.signal for e in echoes if e.noise and e.noise.signal is not None), default=1.0
    )


def _require_signal(plan: Plan, signal: float, shots: int | None, spent: int) -> None:
    """Stop a run whose echo keeps too little, and say what depth this device would bear."""
    if signal >= LEAST_SIGNAL:
        return
    cnots, stderr = plan.resources.two_qubit_gates, (shots or math.inf) ** -0.5
    # A signal that is lost in its own error only bounds the depth.
    bearable = cnots * math.log(_USEFUL_SIGNAL) / math.log(max(signal, 2 * stderr, 1e-12))
    raise LimitError(
        f"Too little signal is left on this device: an echo of {cnots:,} CNOTs kept {signal:.3f} ± "
        f"{stderr:.2g}, and mitigation needs {LEAST_SIGNAL:g}. The run stopped there, after "
        f"{spent:,} shots of echoes. The device would bear a depth of "
        f"{'about' if signal > 2 * stderr else 'at most'} {int(bearable):,} CNOTs, for a signal of "
        f"{_USEFUL_SIGNAL:g}. Use fewer steps or qubits, a shorter t, or a better device."
    )


def _sized(plan: Plan, echoes: list[Estimate]) -> Plan:
    """Return the plan with shots for the least signal that its answers' echoes kept."""
    design, options = plan.design, plan.design.options
    signal, shots = min(_signal(echoes), 1.0), design.shots
    if options.sizes_shots and shots:
        useful = (
            3 * quantile(options.confidence) / (_LEAST_ALLOWANCE * (1 - signal) or 1e-50)
        ) ** 2
        wanted = min(shots * (design.signal / signal) ** 2, useful / design.term_share)
        shots = max(math.ceil(wanted), *(each.least_shots for each in options.mitigations))
        cause = f"the first echo kept a signal of {signal:.2g}"
        options.limits.require_shots(shots, cause, ["loosen precision", "use fewer steps"])
    return plan.with_design(replace(design, shots=shots, signal=signal))
