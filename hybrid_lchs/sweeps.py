"""Estimates of several observables at several times."""

from collections.abc import Iterable, Mapping
from typing import Any, Unpack, cast

import numpy as np
import pennylane as qml

from hybrid_lchs.arguments import Keywords, options_from, settings_from, with_options
from hybrid_lchs.common.errors import InputError, checked_time, listed_numbers
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.planning.options import Options
from hybrid_lchs.plans import Plan, plans_for
from hybrid_lchs.problem.foreign import is_foreign
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.questions.posing import pose
from hybrid_lchs.results.assembly import Outline
from hybrid_lchs.results.tables import Sweep
from hybrid_lchs.running.strategies import answer, experiments_for


@with_options(Options, Settings, in_order="device")
def sweep(
    problem: Problem,
    observables: Any,
    times: Iterable[float],
    *ordered: Any,
    **named: Unpack[Keywords],
) -> Sweep:
    """Estimate several observables at several times, each to `precision`.

    The times share their planning, and observables share their shots where they can.

    Args:
        problem: the system du/dt = −A(t) u + source(t).
        observables: a list, a dict from labels to observables, or one observable.
        times: the times.
        precision: each interval's half-width, bias included, in the units of the answer. A
            `Relative` makes it a share of each answer.

    Returns:
        The estimates, as arrays [observable, time].

    Raises:
        InputError: if an argument is wrong, or the checkpoint is another call's.
        LimitError: if the run would pass a limit on shots, gates or memory.

    Example:
        >>> import pennylane as qml
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> sweep(problem, [qml.Z(0), qml.I(0)], [0, 0.5, 1], precision=0.05).values.shape
        (2, 3)
    """
    options, settings = options_from(named, may_be_relative=True), settings_from(named)
    (labels, asked), times = _named(observables), _times(times)
    posed = pose(asked, equation_of(problem), max(times), options.dilates)
    rows = [
        (name, f"{labels[name]} {part}" if part else labels[name], place, index)
        for place, (_, answers) in enumerate(posed)
        for index, (name, part) in enumerate(answers)
    ]
    rows.sort(key=lambda row: list(asked).index(row[0]))
    count = len(times)
    cells = [(place * count + n, index) for _, _, place, index in rows for n in range(count)]
    outline = Outline("sweep", cells=cells, labels=[label for _, label, _, _ in rows])
    return cast(Sweep, answer([each.question for each in posed], times, options, settings, outline))


@with_options(Options, Settings, in_order="device")
def plan_sweep(
    problem: Problem,
    observables: Any,
    times: Iterable[float],
    *ordered: Any,
    **named: Unpack[Keywords],
) -> list[Plan]:
    """Choose the circuits and shots that `sweep` would run, without running any.

    It takes the run settings too, so that one call serves both functions, and checks the device.

    Args:
        problem: the system du/dt = −A(t) u + source(t).
        observables: a list, a dict from labels to observables, or one observable.
        times: the times.

    Returns:
        A plan for each time. Questions that share no shots, such as each `Linear`, have such a list
        each, one after another.

    Raises:
        InputError: if an argument is wrong, or `sweep` would refuse the device.
        LimitError: if a plan would pass a limit on shots, gates or memory.

    Example:
        >>> import pennylane as qml
        >>> problem = Problem.from_parts(L=0.5 * (qml.I(0) - qml.Z(0)), H=qml.X(0), u0="0")
        >>> plans = plan_sweep(problem, [qml.Z(0), qml.I(0)], [0, 0.5, 1], precision=0.05)
        >>> len(plans), sum(plan.resources.shots for plan in plans) < 10_000
        (3, True)
    """
    options = options_from(named)
    times, (_, asked) = _times(times), _named(observables)
    posed = pose(asked, equation_of(problem), max(times), options.dilates)
    return plans_for(experiments_for([each.question for each in posed], times, options), named)


def _named(observables: Any) -> tuple[dict[str, str], dict[str, Any]]:
    """Return each observable's label and the observable itself, by its name in errors."""
    labelled = _labelled(observables)
    names = [f"observables[{n}]" for n in range(len(labelled))] if labelled[1:] else ["observable"]
    labels, values = zip(*labelled, strict=True)
    return dict(zip(names, labels, strict=True)), dict(zip(names, values, strict=True))


def _times(times: Any) -> list[float]:
    return list(map(checked_time, listed_numbers("times", times)))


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
    if isinstance(observable, qml.measurements.ExpectationMP):
        observable = observable.obs
    text = repr(observable) if isinstance(observable, qml.operation.Operator) else ""
    return text if 0 < len(text) <= 30 and "\n" not in text else f"O{index}"
