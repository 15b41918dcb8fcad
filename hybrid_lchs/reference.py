"""The exact solution, for comparison and for calibration only."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.integrate import DOP853, OdeSolver, Radau
from scipy.sparse.linalg import expm_multiply

from hybrid_lchs.algebra.scan import INSIDE
from hybrid_lchs.common.arrays import Array, one_blas_thread, times_power_of_two
from hybrid_lchs.common.errors import InputError, LimitError, checked_time
from hybrid_lchs.common.limits import refusing_lack_of_memory
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.problem import Problem, equation_of
from hybrid_lchs.problem.register import require_vectors
from hybrid_lchs.questions.exact import exact_answers
from hybrid_lchs.questions.posing import pose_one
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.units import ordinary_units

# With so many steps, no gap between samples is wider than a fit's. Radau takes fewer in each.
_LEAST_ODE_STEPS, _LEAST_IMPLICIT_STEPS = 40, 56
_ODE_TOLERANCE = 1e-12
# Past this decay rate times t, on a matrix past this size, implicit steps are quicker. They are of
# lower order, and so get a looser tolerance.
_STIFF, _LARGE, _IMPLICIT_TOLERANCE = 3000, 32, 1e-9
# A dense exponential takes seconds at this size.
_MOST_DENSE = 2049
# A hop's length relative to the time, the most that it may change u, and how many there may be.
_HOP, _LARGEST_HOP, _MOST_HOPS = 1e-14, 1e-9, 1000
# Work is counted in matrix entries. Python's overhead for one product, and for one step of the ODE
# solver, is worth so many.
_MOST_WORK, _PRODUCT_ENTRIES, _STEP_ENTRIES = 1e13, 1e4, 1e6


def exact_state(problem: Problem, t: float) -> Array:
    """Solve the problem classically, and return its state at time t.

    A constant problem is solved by a matrix exponential, and any other by an adaptive Runge–Kutta
    method of order 8. A stiff matrix, as of a fine grid, takes implicit steps of order 5.

    Args:
        problem: A `Problem` or a `Lindblad` problem.
        t: The time, at least 0.

    Returns:
        The complex vector u(t), or for a `Lindblad` problem the density matrix ρ(t).

    Raises:
        InputError: If an argument is invalid, or the ODE solver fails.
        LimitError: If the problem has more than 24 qubits, ‖A‖t is too large, or u overflows.

    Example:
        With du/dt = −2u and u(0) = 3, u(0.5) is 3/e:

        >>> exact_state(Problem([[2.0]], [3.0]), t=0.5).real.round(4)
        array([1.1036])
    """
    equation = equation_of(problem)
    return equation.as_given(trajectory(equation, [checked_time(t)])[0])


def exact(problem: Problem, observable: Any, t: float) -> float:
    """Compute classically the number that `estimate` estimates, such as u(t)†Ou(t).

    Args:
        problem: A `Problem` or a `Lindblad` problem.
        observable: A Hermitian matrix or operator O, or a `Linear` or `Normalized` question.
        t: The time, at least 0.

    Returns:
        u(t)†Ou(t), or Tr(Oρ(t)) for a `Lindblad` problem, or the answer to the question.

    Raises:
        InputError: If the observable is not Hermitian or does not fit the problem, another argument
            is invalid, or the ODE solver fails.
        LimitError: If the problem has more than 24 qubits, ‖A‖t is too large, or the answer
            overflows.

    Example:
        With du/dt = −2u and u(0) = 3, u(0.5)² is 9/e²:

        >>> round(exact(Problem([[2.0]], [3.0]), [[1.0]], t=0.5), 4)
        1.218
    """
    t = checked_time(t)
    question = pose_one(observable, equation_of(problem), t)
    return float(answers(question, [t])[0, 0])


def answers(question: Question, times: Sequence[float]) -> Array:
    """Return the exact answers, as an array [answer, time]."""
    found = exact_answers(question, partial(trajectory, times=times))
    if not np.isfinite(found).all():
        raise LimitError(f"{question.symbol} is past the largest float. Scale u0 or v down.")
    return found


def trajectory(
    equation: Equation, times: Sequence[float], kick: tuple[float, sp.csr_array] | None = None
) -> list[Array]:
    """Solve the equation in one pass, and return u at each of `times`.

    A `kick` is a time, and a matrix that multiplies u then.
    """
    require_vectors(equation.register.qubits, "The exact solution")
    units = ordinary_units(equation, max(times))
    if exponent := units.of_state:
        equation = units.equation(equation)
    inputs = [each for each in (equation.operator, equation.source) if each is not None]
    tolerance = max(each.attainable(_ODE_TOLERANCE, max(times)) for each in inputs)
    equation.require_floats(max(times))
    advance: Callable[[Equation, Array, float, float], Array]
    if _is_stiff(equation, max(times)):
        advance = partial(_integrate, tolerance=max(tolerance, _IMPLICIT_TOLERANCE), is_stiff=True)
    elif equation.is_constant:
        advance = _exponential
    else:
        _require_few_steps(equation.rough_angle(max(times)), _STEP_ENTRIES)
        advance = partial(_integrate, tolerance=tolerance, is_stiff=False)
    kicks, states, state = dict([kick] if kick else []), {}, equation.initial.vector
    with (
        one_blas_thread(),
        np.errstate(over="ignore", invalid="ignore"),
        refusing_lack_of_memory(equation.register.qubits),
    ):
        for start, stop in pairwise([0.0, *sorted({*times, *kicks})]):
            state = advance(equation, state, start, stop) if stop else state
            state = states[stop] = kicks[stop] @ state if stop in kicks else state
            if not np.isfinite(times_power_of_two(state, max(exponent, 0))).all():
                raise LimitError(f"The solution overflows before t = {stop:g}. Use a shorter t.")
    return [times_power_of_two(states[t], exponent) for t in times]


def _is_stiff(equation: Equation, t: float) -> bool:
    """Return whether A is a large matrix that damps so fast that explicit steps would be tiny."""
    A = equation.operator.at(t / 2)
    if not A.is_matrix or equation.register.size <= (
        _MOST_DENSE if equation.is_constant else _LARGE
    ):
        return False
    return bool(t * np.median(A.sparse.diagonal()[: equation.register.dimension].real) > _STIFF)


def _require_few_steps(angle: float, entries_per_step: float) -> None:
    """Refuse a solver that takes a step for each unit of ‖A‖t, where that would take days."""
    if angle * entries_per_step > _MOST_WORK:
        raise LimitError(
            f"The exact solution takes steps in proportion to ‖A‖t, which is {angle:.3g}, and the "
            f"limit at this size is {_MOST_WORK / entries_per_step:.2g}. Shorten t."
        )


def _exponential(equation: Equation, state: Array, start: float, stop: float) -> Array:
    """Advance `state` from `start` to `stop` by a matrix exponential, for constant A and source."""
    exponent = (start - stop) * equation.operator.at(0.0).sparse
    if equation.source is not None:
        # One more coordinate, which stays constant, feeds the source in.
        inflow = (stop - start) * equation.source.at(0.0)
        size = float(scipy.linalg.norm(inflow)) or 1.0
        column = sp.csr_array(inflow[:, None] / size)
        exponent = sp.block_array([[exponent, column], [None, sp.csr_array((1, 1))]], format="csr")
        state = np.append(state, size)
    # The sparse method takes time in proportion to ‖At‖, and the dense one to its logarithm.
    stiffness = abs(exponent).sum(axis=0).max()
    if len(state) <= 65 or (len(state) <= 4097 and stiffness > len(state) ** 2 / 100):
        state = scipy.linalg.expm(exponent.toarray()) @ state
    else:
        centred = exponent - exponent.diagonal().mean() * sp.eye_array(len(state))
        _require_few_steps(abs(centred).sum(axis=0).max(), exponent.nnz + _PRODUCT_ENTRIES)
        state = expm_multiply(exponent, state)
    return state[: equation.register.size]


def _integrate(
    equation: Equation, state: Array, begin: float, t: float, tolerance: float, is_stiff: bool
) -> Array:
    """Advance `state` from `begin` to `t` by DOP853 or Radau, restarted at each breakpoint."""

    def slope(time: float, state: Array, start: float, stop: float) -> Array:
        time = float(min(max(time, start + INSIDE * t), stop - INSIDE * t))
        change = -(equation.operator.at(time).matrix @ state)
        return change if equation.source is None else change + equation.source.at(time)

    def jacobian(time: float, _: Array) -> sp.csc_array:
        A = equation.operator.at(float(min(max(time, INSIDE * t), t - INSIDE * t))).sparse
        return -sp.csc_array(sp.kron(A.real, np.eye(2)) + sp.kron(A.imag, [[0, -1], [1, 0]]))

    size = scipy.linalg.norm(state)
    if equation.source is not None:
        times = (np.arange(128) + 0.5) * t / 128
        size += t * max(scipy.linalg.norm(equation.source.at(time)) for time in times.tolist())
    for ends in pairwise(
        [begin, *(point for point in equation.breakpoints if begin < point < t), t]
    ):
        own = partial(slope, start=ends[0], stop=ends[1])
        if is_stiff:
            # Radau takes only real numbers. A source of size 1/h² says nothing of u's own size.
            parts = np.ascontiguousarray(state, complex).view(float)
            size = max(abs(state).max(), size / (1 + t * equation.operator.at(t / 2).norm_bound))
            method = partial(Radau, jac=jacobian)
            state = _solved(method, partial(_in_parts, own), parts, ends, size, tolerance).view(
                complex
            )
        else:
            state = _solved(DOP853, own, state, ends, size, tolerance)
    return state


def _in_parts(slope: Callable[[float, Array], Array], time: float, parts: Array) -> Array:
    """Return the slope of a state, where both are held as their real and imaginary parts."""
    return slope(time, np.ascontiguousarray(parts).view(complex)).view(float)


def _solved(
    method: Callable[..., OdeSolver],
    slope: Callable[[float, Array], Array],
    state: Array,
    ends: tuple[float, float],
    size: float,
    tolerance: float,
) -> Array:
    """Solve from one end to the other, and hop over any jump at which the solver stalls.

    At a large jump no step that floats can hold meets the tolerance. A hop of a few such steps
    errs by next to nothing, unless the slope is unbounded there.
    """
    (time, stop), hop = ends, _HOP * ends[1]
    atol = tolerance / 100 * (size or 1.0)
    for _ in range(_MOST_HOPS):
        # Long steps could pass over a short pulse. Two steps sample as finely as a fit's panel.
        least_steps = _LEAST_ODE_STEPS if method is DOP853 else _LEAST_IMPLICIT_STEPS
        longest = min(stop / least_steps, (stop - ends[0]) / 2)
        solver = method(slope, time, state, stop, max_step=longest, rtol=tolerance, atol=atol)
        while solver.status == "running":
            solver.step()
        if solver.status == "finished":
            return np.asarray(solver.y)
        time = min(solver.t + hop, stop)
        change = (time - solver.t) * slope(time, solver.y)
        if not np.abs(change).max() <= _LARGEST_HOP * (size or 1.0):
            break
        state = solver.y + change
    raise InputError(
        f"The ODE solver failed near t = {time:g}. Check that A and the source stay finite, and "
        "list their jumps in breakpoints=."
    )
