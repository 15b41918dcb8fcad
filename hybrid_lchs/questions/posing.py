"""From what the user asks to the questions that are planned."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.reading import read_observable
from hybrid_lchs.problem.register import Register
from hybrid_lchs.questions.linear import trace
from hybrid_lchs.questions.normalized import assuming
from hybrid_lchs.questions.question import Query, Question, asking, of_open_system, quadratic


class Posed(NamedTuple):
    """A question, with the name of the argument and of the part that each answer belongs to."""

    question: Question
    answers: list[tuple[str, str]]


@unrecorded()
def pose(
    asked: Mapping[str, Any], equation: Equation, last_time: float, on_own_wires: bool = False
) -> list[Posed]:
    """Return the fewest questions that answer `asked`, a dict of named observables and queries.

    With `on_own_wires` an open system is held as a dilation holds it, and not as a vector.
    """
    equation.require_floats(last_time)
    if equation.is_open:
        operators = [_observable_of_state(*each, equation.register) for each in asked.items()]
        return [Posed(asking("Tr(Oρ)", equation, operators), [(name, "") for name in asked])]
    if isinstance(equation, MasterEquation):
        sharing = [list(asked)] if on_own_wires else [[name] for name in asked]
        return [
            Posed(
                _traces({n: asked[n] for n in names}, equation, on_own_wires),
                [(n, "") for n in names],
            )
            for names in sharing
        ]
    groups: dict[tuple[type[Query] | None, str], dict[str, Any]] = {}
    for name, value in asked.items():
        kind = type(value) if isinstance(value, Query) else None
        alone = kind is not None and not kind.shares_shots
        groups.setdefault((kind, name if alone else ""), {})[name] = value
    posed = []
    for (kind, _), group in groups.items():
        question = kind.posed(group, equation, last_time) if kind else _bare(group, equation)
        answers = list(product(group, kind.parts if kind else Query.parts))
        if len(answers) != len(question.operators):
            raise TypeError(
                f"The question {question.symbol} gives {len(question.operators)} answers, but its "
                f"queries name {len(answers)}. List each answer in the query's `parts`."
            )
        posed.append(Posed(question, answers))
    return posed


def pose_one(observable: Any, equation: Equation, t: float, on_own_wires: bool = False) -> Question:
    """Return the question for a function that gives a single answer."""
    ((question, answers),) = pose({"observable": observable}, equation, t, on_own_wires)
    if len(answers) > 1:
        raise InputError(
            f"observable has {len(answers)} answers. Give it to hl.sweep, which returns them all."
        )
    return question


def read_beside(planned: Question, asked: Question) -> Question:
    """Return `asked` for the state that `planned` evolves, so that one run's counts give both.

    Both must give ‖u‖². The result has the variables, the scale and the time of `planned`.
    """
    operators = asked.operators
    for change in planned.changes:
        operators = tuple(map(change.observable, operators))
    assert planned.target is not None
    share, _ = planned.goal.surviving(planned)
    return (assuming(asked, planned.target.t, share) if asked.is_ratio else asked).but(
        equation=planned.equation,
        overlaps=replace(planned.overlaps, operators=operators, is_profile=False),
        decay=planned.decay,
        changes=planned.changes,
        target=planned.target,
    )


def _bare(observables: Mapping[str, Any], equation: Equation) -> Question:
    """Return the one question u†Ou for all of these named observables."""
    register = equation.register
    return quadratic(equation, [read_observable(*each, register) for each in observables.items()])


def _traces(asked: Mapping[str, Any], equation: MasterEquation, on_own_wires: bool) -> Question:
    """Return the question Tr(Oρ), or refuse a query, which has no meaning for ρ."""
    operators = [_observable_of_state(*each, equation.system) for each in asked.items()]
    as_vector = None if operators[1:] else partial(trace, equation, operators[0])
    return of_open_system("Tr(Oρ)", equation, operators, as_vector, on_own_wires)


def _observable_of_state(name: str, value: Any, system: Register) -> Operator:
    if isinstance(value, Query):
        raise InputError(
            f"{name} is hl.{type(value).__name__}, which has no meaning for hl.Lindblad: ρ has "
            "trace 1, and an observable asks for Tr(Oρ) already. Give the observable itself."
        )
    return read_observable(name, value, system)
