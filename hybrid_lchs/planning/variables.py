"""Which variables to solve in: the user's own, rescaled ones, or those of a grid or a sector."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from hybrid_lchs.common.arrays import one_blas_thread
from hybrid_lchs.common.errors import InputError, LimitError, UnreachableError, nearest_miss
from hybrid_lchs.common.log import logged
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.planner import designs, largest_norms
from hybrid_lchs.planning.search import Price, cheapest_of
from hybrid_lchs.planning.units import in_own_units
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.change import Change
from hybrid_lchs.variables.finding import Range, balancing, best_dense, best_diagonal
from hybrid_lchs.variables.grids import find_grid
from hybrid_lchs.variables.product import ProductScaling
from hybrid_lchs.variables.product_finding import product_obstacle, product_scalings
from hybrid_lchs.variables.scaling import Scaling
from hybrid_lchs.variables.sector import find_sector

# The most qubits for each kind: on request, and by default. A Pauli sum becomes a matrix for them.
_ON_REQUEST = {"diagonal": 12, "dense": 8}
_PAULI_BY_DEFAULT, _DENSE_BY_DEFAULT, _DIAGONAL_BY_DEFAULT = 4, 6, 16
_FOR_A_REMEDY = {"diagonal": 8, "dense": 6}
# What a change must divide the cost by. The dense one is a classical solve, so it must earn more.
_GAINS = {"diagonal": 1.5, "product": 1.5, "dense": 4.0, "grid": 1.0, "units": 1.0, "sector": 1.0}
# From this size on a grid that meets the precision beats dense unitaries, which are slow to plan.
_LARGE_GRID = 32

Changes = tuple[Change, ...]


def in_best_variables(question: Question, times: Sequence[float], options: Options) -> Question:
    """Return the question in the variables that cost least at the last time."""
    t, found, refusals = max(times), [], []
    with one_blas_thread(), logged("Looking for a change of variables"):
        question = in_own_units(question, times)
        candidates = _candidates(question, t, options)
        first = next(candidates)
        if _is_decisive(question, first):
            candidates = iter(())
        choices = [first, *candidates]
    if len(choices) == 1:
        return question.changed_further(first) if first else question
    changed = [question.changed_further(changes) for changes in choices]
    for each, priced in zip(changed, _comparable(changed, t), strict=True):
        try:
            (design,) = designs(
                priced, [t], options if each.is_sized else replace(options, max_shots=math.inf)
            )
        except (LimitError, UnreachableError) as refusal:
            refusals.append(refusal)
            continue
        gain = math.prod(_GAINS[change.kind] for change in each.changes)
        found.append((Price(design.price[0], design.price[1] * gain), each))
    if not found:
        raise nearest_miss(refusals[::-1])
    return cheapest_of(found)


def untried_rescalings(question: Question) -> list[str]:
    """Return the values of `rescale` that the default leaves untried, and that are quick to try."""
    equation = question.equation
    if equation.operator.at(0.0).is_matrix or not equation.operator.is_constant:
        return []
    qubits = equation.register.qubits
    return [kind for kind, most in _FOR_A_REMEDY.items() if _PAULI_BY_DEFAULT < qubits <= most]


def _is_decisive(question: Question, changes: Changes) -> bool:
    """Return whether `changes` is a large grid that fits A to rounding, which ends the search."""
    kinds = [change.kind for change in changes]
    if kinds != ["grid"] or question.equation.register.dimension < _LARGE_GRID:
        return False
    equation = changes[0].equation(question.equation)
    return equation.misfit <= 1e-12 * abs(equation.operator.at(0.0).sparse).max()


def _comparable(questions: Sequence[Question], t: float) -> list[Question]:
    """Return the questions sized for one common ‖u‖², so that their costs can be compared.

    A ratio's norm is unknown before its pilot, so the largest that all of them allow is assumed.
    """
    if questions[0].is_sized:
        return list(questions)
    logs = []
    for question in questions:
        try:
            logs.append(math.log(largest_norms(question, [t])[0] or 1e-300) + question.log_unit(t))
        except LimitError:
            logs.append(math.inf)
    shares = [max(math.exp(min(logs) - log), 1e-100) if log < math.inf else 1.0 for log in logs]
    return [each.assuming(t, share) for each, share in zip(questions, shares, strict=True)]


def _candidates(question: Question, t: float, options: Options) -> Iterator[Changes]:
    """Yield the changes of variables worth pricing. A grid in the user's variables comes first."""
    equation, wanted = question.to_rescale(), options.rescale
    may_unfold = options.evolution is None and question.suits_grids
    is_matrix, qubits = equation.operator.at(0.0).is_matrix, equation.register.qubits
    if (
        wanted == "diagonal"
        and not is_matrix
        and (options.scalable or qubits > _ON_REQUEST[wanted])
    ):
        if options.is_echoed and question.bra is None:
            raise InputError(
                "rescale='diagonal' must here be a product of one-qubit matrices, whose weighed "
                "readings mitigate=True cannot correct. Leave one of them out."
            )
        yield from _requested_products(question, t)
        return
    if wanted in _ON_REQUEST:
        scaling = _requested(question, t, wanted)
        grid = find_grid(scaling.equation(equation), t) if may_unfold else None
        yield from [(scaling,), (scaling, grid)] if grid else [(scaling,)]
        return
    grid = find_grid(equation, t) if may_unfold else None
    yield from [(grid,), ()] if grid else [()]
    if wanted is None or not t:
        return
    if not is_matrix:
        yield from _for_pauli_sums(question, equation, t, not options.is_echoed)
    if qubits <= (
        _DIAGONAL_BY_DEFAULT if is_matrix else 0 if options.scalable else _PAULI_BY_DEFAULT
    ):
        yield from _for_matrices(question, t, may_unfold and not grid, not options.scalable)


def _for_pauli_sums(
    question: Question, equation: Equation, t: float, may_weigh: bool
) -> Iterator[Changes]:
    """Yield a shift to the sector of u₀, and rescalings by a product after it.

    Those weigh a quadratic question's readings, which an echo cannot correct word by word.
    """
    first: Changes = ()
    if question.keeps_sector and (shift := find_sector(equation, t)):
        first, equation = (shift,), shift.equation(equation)
        yield first
    if may_weigh or question.bra is not None:
        yield from ((*first, scaling) for scaling in _products(question, equation, t))


def _products(question: Question, equation: Equation, t: float) -> list[ProductScaling]:
    if question.bra is not None and any(each.paulis.x.any() for each in question.operators):
        return []
    return list(product_scalings(equation, question.bra, t))


def _for_matrices(
    question: Question, t: float, may_unfold: bool, may_solve: bool
) -> Iterator[Changes]:
    """Yield the rescalings that are found from the matrix of A."""
    equation = question.to_rescale()
    cost = Range(equation, question.readouts(), t)
    if may_unfold and (logs := balancing(cost.samples[0])).any():
        # Advection between walls is diffusion in balanced variables.
        balanced = Scaling(np.exp(logs), equation.register.size)
        if grid := find_grid(balanced.equation(equation), t):
            yield balanced, grid
    if not (question.is_ratio or cost.may_grow()):
        return
    # Shots go as the square of the range, or for a linear question as the range itself.
    power, best = 2 if question.bra is None else 1, cost(np.ones(cost.dimension))
    for find in [best_diagonal, best_dense][
        : 1 + (may_solve and equation.register.qubits <= _DENSE_BY_DEFAULT)
    ]:
        scaling = Scaling(find(cost), equation.register.size)
        if power * (best - cost(scaling.entries)) > math.log(_GAINS[scaling.kind]):
            best = cost(scaling.entries)
            yield (scaling,)


def _requested_products(question: Question, t: float) -> list[Changes]:
    """Return the diagonal rescalings of a Pauli sum that need no matrix, or none if none helps."""
    equation = question.to_rescale()
    if obstacle := product_obstacle(equation, question.bra, [equation.operator.at(0.0)]):
        raise InputError(
            f"rescale='diagonal' must here be a product of one-qubit matrices, but {obstacle}. "
            "Leave rescale out."
        )
    found: list[Changes] = [(scaling,) for scaling in _products(question, equation, t or 1.0)]
    return found or [()]


def _requested(question: Question, t: float, kind: str) -> Scaling:
    """Return the scaling that `rescale=` asks for, or refuse a problem too large for it."""
    equation = question.to_rescale()
    is_matrix = equation.operator.at(0.0).is_matrix
    most = MAX_VECTOR_QUBITS if is_matrix and kind == "diagonal" else _ON_REQUEST[kind]
    if equation.register.qubits > most:
        raise InputError(
            f"rescale={kind!r} would turn this problem of {equation.register.qubits} qubits into a "
            f"matrix, and works up to {most}. Leave rescale out."
        )
    cost = Range(equation, question.readouts(), t or 1.0)
    find = best_diagonal if kind == "diagonal" else best_dense
    return Scaling(find(cost), equation.register.size)
