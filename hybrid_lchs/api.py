"""The functions that users call: plan, run and combine, and those that do all three."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml

from hybrid_lchs.common.errors import InputError, LimitError, real_number
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.execution.tally import Tally, checked_tally
from hybrid_lchs.kernels.rule import Kernel, Rule
from hybrid_lchs.planning.choices import Evolution
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.variables import in_best_variables
from hybrid_lchs.problem.foreign import is_foreign
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.questions.posing import Posed, pose
from hybrid_lchs.results.estimate import Estimate
from hybrid_lchs.results.plan import Plan, schedule_of
from hybrid_lchs.results.recombination import Finding, recombine
from hybrid_lchs.results.schedule import Schedule
from hybrid_lchs.results.sweep import Sweep
from hybrid_lchs.running.session import Session
from hybrid_lchs.running.strategies import Scheduler, answer, split_settings

_MOST_TIMES = 100_000


def plan(
    problem: Problem,
    observable: Any,
    t: float = 1.0,
    precision: float = 1e-2,
    confidence: float = 0.95,
    shots: int | str | None = "auto",
    kernel: Kernel | Rule | None = None,
    evolution: Evolution | None = None,
    sampling: str = "stratified",
    seed: int | None = None,
    *,
    pairs: str = "auto",
    rescale: str | None = "auto",
    max_circuits: int | None = None,
    zne: bool | Sequence[int] = False,
    mitigate_readout: bool = False,
    max_shots: float = Options.max_shots,
    max_gates: float = Options.max_gates,
    max_bytes: float = Options.max_bytes,
) -> Plan:
    """Choose the circuits and shots that estimate u(t)†Ou(t), without running any.

    Args:
        problem: the system du/dt = −A(t) u + source(t).
        observable: a PennyLane operator or a Hermitian matrix, dense or sparse; or another
            question, `Linear(v)` or `Normalized(O)`.
        t: the time.
        precision: the interval's half-width, bias included, in the units of the answer.
        confidence: the probability that the interval holds the true value.
        shots: "auto" for as many as `precision` needs, a total, or None for exact values.
        kernel: one of `hybrid_lchs.kernels`, or a `Rule` of your own. None is `Optimized()`.
        evolution: a `Trotter`, a `DenseUnitary` or a `Dyson`. None takes the cheaper of the first
            two.
        sampling: "stratified", or "iid" for independent draws.
        seed: fixes which circuits are drawn.
        pairs: "mirrored" applies the rule once, "all" is the published scheme, which applies it
            twice, and "auto" takes the cheaper.
        rescale: an exact change of variables that lowers the shots: "diagonal", "dense" (which
            rests on a classical solve), None, or "auto" for one only where it pays.
        max_circuits: run at most this many distinct circuits. The estimate stays unbiased.
        zne: extrapolate to zero noise from these odd noise factors. True means (1, 3).
        mitigate_readout: measure how often each qubit is misread, and correct for it.
        max_shots, max_gates, max_bytes: refuse a plan that needs more shots, more gates in one
            circuit, or more memory.

    >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
    >>> plan(problem, qml.Z(0), t=1.0).resources.qubits
    2
    """
    options = Options(
        precision,
        confidence,
        shots,
        kernel,
        evolution,
        sampling,
        max_circuits,
        zne,
        max_shots,
        max_gates,
        max_bytes,
        pairs,
        rescale,
        mitigate_readout,
    )
    (schedule,) = _schedules(problem, observable, [_time(t)], options, seed)
    schedule.design.require_memory()
    return Plan(schedule)


def run(
    plan: Plan,
    device: Any = None,
    seed: int | None = None,
    checkpoint: Any = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    *,
    method: str = "hadamard",
    noise: qml.NoiseModel | None = None,
    resume: Tally | None = None,
) -> Tally:
    """Run a plan's circuits on a device.

    If the run fails, the exception's `tally` attribute holds what had finished.

    Args:
        plan: what `plan` returned.
        device: a PennyLane device, its name, or a function that makes one. None is
            "lightning.qubit", or "default.mixed" with `noise`.
        seed: fixes the shots of a simulator that is given by name.
        checkpoint: the path of a file that records each batch. The same call resumes from it.
        executor: a `concurrent.futures` executor to run the batches.
        progress: whether to show a bar. None shows one for long runs on a terminal or a notebook.
        method: "hadamard" runs every circuit. "statevector" evolves each node's state once on a
            simulator, and draws the same outcomes from those states.
        noise: a `qml.NoiseModel` to apply to the circuits.
        resume: a partial tally, of which only the missing circuits run.
    """
    settings = Settings(device, seed, checkpoint, executor, progress, method, noise, resume)
    schedule = schedule_of(plan)
    with Session(settings) as session:
        (tally,) = session.run([schedule.job], [schedule.adopt])
    return tally


def combine(plan: Plan, tally: Tally) -> Estimate:
    """Turn a complete tally of `plan` into an estimate with its interval."""
    return Estimate(recombine(schedule_of(plan), checked_tally("tally", tally))[0])


def estimate(
    problem: Problem,
    observable: Any,
    t: float = 1.0,
    device: Any = None,
    precision: float = 1e-2,
    confidence: float = 0.95,
    shots: int | str | None = "auto",
    kernel: Kernel | Rule | None = None,
    evolution: Evolution | None = None,
    sampling: str = "stratified",
    seed: int | None = None,
    **settings: Any,
) -> Estimate:
    """Estimate u(t)†Ou(t): `plan`, `run` and `combine` in one call, with their arguments.

    `settings` are pairs, rescale, max_circuits, zne, mitigate_readout, max_shots, max_gates and
    max_bytes, as in `plan`, and checkpoint, executor, progress, method, noise and resume, as in
    `run`.

    >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
    >>> result = estimate(problem, qml.Z(0), t=1.0, precision=0.02, seed=1)
    >>> result.certified, result.compare().within_interval
    (True, True)
    """
    settings |= {"precision": precision, "confidence": confidence, "shots": shots, "kernel": kernel}
    settings |= {"evolution": evolution, "sampling": sampling, "device": device, "seed": seed}
    return Estimate(_findings(problem, {"observable": observable}, [_time(t)], settings)[0][0])


def sweep(
    problem: Problem, observables: Any, times: Iterable[float], device: Any = None, **settings: Any
) -> Sweep:
    """Estimate several observables at several times, each to `precision`.

    `observables` is a list, a dict from labels to observables, or one observable. `settings` are
    the other arguments of `estimate`.

    >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
    >>> sweep(problem, [qml.Z(0), qml.I(0)], [0, 0.5, 1], precision=0.05).values.shape
    (2, 3)
    """
    labelled = _labelled(observables)
    listed = list(islice(times, _MOST_TIMES + 1)) if np.iterable(times) else []
    if len(listed) > _MOST_TIMES:
        raise LimitError(f"times has over {_MOST_TIMES:,} entries, each a run. Give fewer.")
    checked = list(map(_time, listed))
    if not checked:
        raise InputError(f"times is {times!r}; give a list of one or more times.")
    named = {f"observables[{index}]": value for index, (_, value) in enumerate(labelled)}
    if len(named) == 1:
        named = {"observable": labelled[0][1]}
    by_time = _findings(problem, named, checked, {**settings, "device": device})
    return Sweep([label for label, _ in labelled], by_time)


def plan_sweep(
    problem: Problem,
    observable: Any,
    times: Sequence[float],
    seed: int | None = None,
    **options: Any,
) -> list[Plan]:
    """The plans that `sweep` would run, for the command line to show."""
    checked = [_time(t) for t in times]
    schedules = _schedules(problem, observable, checked, Options(**options), seed)
    return [Plan(schedule) for schedule in schedules]


def _findings(
    problem: Problem, asked: Mapping[str, Any], times: Sequence[float], settings: dict[str, Any]
) -> list[list[Finding]]:
    """Plan, run and recombine. The result is indexed [time][what was asked]."""
    options, how = split_settings(settings)
    posed = _posed(problem, asked, times)
    answered = answer([each.question for each in posed], times, options, how)
    by_name = {
        name: [findings[index] for findings in by_time]
        for (_, names), by_time in zip(posed, answered, strict=True)
        for index, name in enumerate(names)
    }
    return [[by_name[name][index] for name in asked] for index in range(len(times))]


def _schedules(
    problem: Problem, observable: Any, times: Sequence[float], options: Options, seed: int | None
) -> list[Schedule]:
    ((question, _),) = _posed(problem, {"observable": observable}, times)
    return Scheduler(seed)(in_best_variables(question, times, options), times, options)


def _posed(problem: Problem, asked: Mapping[str, Any], times: Sequence[float]) -> list[Posed]:
    with unrecorded():
        return pose(asked, equation_of(problem), max(times))


def _time(t: Any) -> float:
    return real_number("t", t, at_least=0)


def _labelled(observables: Any) -> list[tuple[str, Any]]:
    if _is_one_observable(observables):
        observables = [observables]
    if isinstance(observables, Mapping):
        labelled = [(str(label), value) for label, value in observables.items()]
    else:
        labelled = [(_label(value, index), value) for index, value in enumerate(observables)]
    if not labelled:
        raise InputError("observables is empty; give at least one.")
    return labelled


def _is_one_observable(value: Any) -> bool:
    """Operators can be iterated, and a matrix is a list of lists, as a list of them is."""
    operators = qml.operation.Operator | qml.pauli.PauliWord | qml.pauli.PauliSentence
    if isinstance(value, operators | str) or is_foreign(value) or not np.iterable(value):
        return True
    if getattr(value, "ndim", None) == 2:
        return True
    rows = list | tuple | np.ndarray
    first = value[0] if isinstance(value, rows) and len(value) else None
    return isinstance(first, rows) and len(first) > 0 and np.ndim(first[0]) == 0


def _label(observable: Any, index: int) -> str:
    text = repr(observable) if isinstance(observable, qml.operation.Operator) else ""
    return text if 0 < len(text) <= 30 and "\n" not in text else f"O{index}"
