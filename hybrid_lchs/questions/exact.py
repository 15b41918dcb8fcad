"""The exact answers to a question, from a classical solution of its equation."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.lindblad import master_equation
from hybrid_lchs.problem.open_system import OpenSystem
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import Register
from hybrid_lchs.questions.differences import OFFSETS, DifferenceStep
from hybrid_lchs.questions.initial_slope import slope_vector
from hybrid_lchs.questions.kick import Kick
from hybrid_lchs.questions.question import Question
from hybrid_lchs.questions.slope import Slope, slope_matrix
from hybrid_lchs.variables.change import state_of
from hybrid_lchs.variables.units import Units, input_exponent

T = TypeVar("T")
Solver = Callable[..., Sequence[Array]]
"""A function that returns an equation's solution at each time, as `reference.trajectory` does."""

# The exact solution carries ∂u at this share of u, so that the solver is not slowed by the noise
# in ∂A.
_EXACT_SHARE = 2e-3


def exact_answers(question: Question, solve: Solver) -> Array:
    """Return the answers as an array [answer, time], solved in the user's own variables.

    A derivative shares only its finite-difference steps with the estimate. Those were found in the
    question's variables, so they resolve the entries that matter.
    """
    asked = question.as_asked
    if question.slope is not None:
        rows = _derivatives(asked, partial(_solved_with_slope, question.slope, solve))
    elif isinstance(asked.equation, OpenSystem):
        kick = asked.kick and (asked.kick.time, asked.kick.superposed(is_open=True))
        states = solve(master_equation(asked.equation), kick=kick)
        rows = [traces(asked.operators, rho) for rho in states]
    elif asked.kick is not None:
        rows = _kicked(asked, asked.kick, solve)
    elif asked.decay is not None:
        rows = _ratios(asked, asked.decay.last_time, solve)
    else:
        rows = [asked.overlaps.means(state)[:-1] for state in solve(asked.equation)]
    return np.array(rows).T


def traces(operators: Sequence[Operator], rho: Array) -> Array:
    """Return Tr(Oρ) for each operator O. `rho` is a matrix, or the vector of its rows."""
    matrix = rho.reshape(math.isqrt(rho.size), -1)
    entries = (each.sparse.tocoo() for each in operators)
    return np.array([(each.data @ matrix[each.col, each.row]).real for each in entries])


def _kicked(asked: Question, kick: Kick, solve: Solver) -> list[Array]:
    """Return each overlap at each time, where an operator acts part way on each side."""

    def after(operator: Operator) -> Sequence[Array]:
        return solve(asked.equation, kick=(kick.time, operator.sparse))

    rights = after(kick.right)
    lefts = after(kick.operators[0]) if asked.bra is None else [asked.bra.vector] * len(rights)
    return [asked.overlaps.between(*pair)[:-1] for pair in zip(lefts, rights, strict=True)]


def _ratios(asked: Question, last_time: float, solve: Solver) -> list[Array]:
    """Return u†Ou/‖u‖² for each operator O, at each time."""

    def in_units(equation: Equation) -> Sequence[Array]:
        return solve(Units(input_exponent(equation, last_time)).equation(equation))

    states = _up_to_a_factor(asked, in_units)
    every = (asked.overlaps.means(state / _largest_entry(state)) for state in states)
    return [means[:-1] / means[-1] + asked.offsets for means in every]


def _derivatives(
    asked: Question, solve: Callable[[Equation], Sequence[tuple[Array, Array]]]
) -> list[Array]:
    """Return the derivative of each mean at each time, or of its ratio to ‖u‖² if that is asked."""
    overlaps, rows = asked.overlaps, []
    for state, slope in _up_to_a_factor(asked, solve):
        if asked.decay is None:
            left = state if asked.bra is None else asked.bra.vector
            rows.append(overlaps.sides * overlaps.between(left, slope)[:-1])
        else:
            # ∂ρ = 2 Re u†(O − ρ)∂u/‖u‖².
            largest = _largest_entry(state)
            mean, norm = overlaps.means(state / largest)
            of_mean, of_norm = 2 * overlaps.between(state / largest, slope / largest)
            rows.append(np.array([(of_mean - mean / norm * of_norm) / norm]))
    return rows


def _up_to_a_factor(asked: Question, solve: Callable[[Equation], Sequence[T]]) -> Sequence[T]:
    """Return the solution at each time, without any uniform decay that the question ignores.

    A negative rate only bounds the growth, so it is taken out only if u would overflow.
    """
    if asked.overlaps.scale.rate < 0:
        with suppress(LimitError):
            return solve(asked.to_rescale())
    return solve(asked.equation)


def _largest_entry(state: Array) -> float:
    """Return the size by which to divide an exact u, or refuse one that has no ratio."""
    if not state.any():
        raise InputError("u(t) is zero, so it cannot be normalised. Check u0, or shorten t.")
    return float(np.abs(state).max())


def _solved_with_slope(
    slope: Slope, solve: Solver, equation: Equation
) -> list[tuple[Array, Array]]:
    """Return u and ∂u at each time, by solving one equation for both."""

    def in_users_variables(differences: DifferenceStep) -> DifferenceStep:
        shifted = slope.parameter.shifted
        return differences._replace(
            equations=[shifted(offset * differences.step) for offset in OFFSETS]
        )

    start = 0 * equation.initial.vector
    if slope.initial is not None:
        start = slope_vector(in_users_variables(slope.initial.differences))
    relative = float(scipy.linalg.norm(start)) / (equation.initial.norm or math.inf)
    share = _EXACT_SHARE / (slope.differences.size + relative or 1.0)
    both = solve(_with_slope(equation, in_users_variables(slope.differences), start, share))
    return [(state, scaled / share) for state, scaled in (np.split(each, 2) for each in both)]


def _with_slope(
    equation: Equation, differences: DifferenceStep, start: Array, share: float
) -> Equation:
    """Return the equation of (u, share · ∂u), whose matrix is [[A, 0], [share · ∂A, A]].

    `start` is ∂u₀.
    """

    def at(time: float) -> Operator:
        A = equation.operator.at(time).sparse
        return Operator(
            sp.block_array([[A, None], [share * slope_matrix(differences, time), A]]).tocsr()
        )

    functions = sum(
        (e.operator.functions for e in differences.equations), equation.operator.functions
    )
    register, source = equation.register, equation.source
    padded = partial(np.pad, pad_width=(0, register.size))
    return Equation(
        Register(tuple(range(register.qubits + 1)), 2 * register.size),
        state_of(np.append(equation.initial.vector, share * start)),
        Timed(at, functions) if functions else Timed.constant(at(0.0)),
        None if source is None else source.mapped(padded),
        equation.breakpoints,
    )
