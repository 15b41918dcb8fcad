"""Which variables to solve in: the user's own, rescaled ones, or a grid's, sector's or patch's."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.decomposition import sampled_terms
from hybrid_lchs.algebra.ladders import has_ladders
from hybrid_lchs.common.arrays import binary_exponent, one_blas_thread
from hybrid_lchs.common.errors import InputError, LimitError, nearest_miss
from hybrid_lchs.common.log import logged
from hybrid_lchs.planning.choices import Dyson
from hybrid_lchs.planning.dilation.search import require_served
from hybrid_lchs.planning.grids.variables import Reductions, grids_of
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.patches.choice import on_best_patch
from hybrid_lchs.planning.planner import designs, largest_norms, largest_sizes
from hybrid_lchs.planning.search import Offer, Price, Search
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS
from hybrid_lchs.questions.normalized import assuming
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.change import Changes
from hybrid_lchs.variables.finding import LogRange, best_dense, best_diagonal
from hybrid_lchs.variables.product import ProductScaling
from hybrid_lchs.variables.product_finding import product_obstacle, product_scalings
from hybrid_lchs.variables.scaling import Scaling
from hybrid_lchs.variables.sector import find_sector
from hybrid_lchs.variables.units import ORDINARY_EXPONENT, Units, input_exponent

# The most qubits for each kind: on request, and by default. A Pauli sum becomes a matrix for them.
_ON_REQUEST = {"diagonal": 12, "dense": 8}
_PAULI_BY_DEFAULT, _DENSE_BY_DEFAULT, _DIAGONAL_BY_DEFAULT = 4, 6, 16
_FOR_A_REMEDY = {"diagonal": 8, "dense": 6}
# What a change must divide the cost by. The dense one is a classical solve, so it must earn more.
_GAINS = {"diagonal": 1.5, "product": 1.5, "steady": 1.5, "dense": 4.0}
# From this size on a constant stencil beats dense unitaries, which are slow to plan.
_LARGE_GRID = 32
# From this size on, and from this ‖A‖t, no other evolution comes near a grid's split steps.
_LARGE_FIELD, _STIFF = 127, 100
# Up to the first dimension a whole matrix is quick to plan, and past the second it never wins.
_QUICK_MATRIX, _LARGE_MATRIX = 64, 256
# In between, live modes of at most so many CNOTs are not compared with it.
_FEW_CNOTS = 2000
# A smaller dense matrix may fit the default `max_gates`, and a larger one has too many entries to
# be held. A stencil on these has at most 3ⁿ terms, far below a quarter of the 4ⁿ strings.
_SAMPLED_QUBITS, _DENSE_OVER_TERMS = (11, 12), 4
# An answer's range must stay within 2^±this, so that its own rounding errors are floats too.
_WIDEST_EXPONENT = 1000
# The unit follows a decay this far, which leaves the square of u₀ a float.
_DEEPEST_DECAY = 2.0**-450


def in_best_variables(question: Question, times: Sequence[float], options: Options) -> Question:
    """Return the question in the variables that cost least at the last time."""
    t = max(times)
    with one_blas_thread(), logged("Looking for a change of variables"):
        require_served(question, options)
        _require_few_terms(question.equation, t, options)
        _require_short_preparation(question, options)
        question = on_best_patch(in_own_units(question, times), times, options)
        search, earlier, refusals = Search[Question](), list[Question](), list[InputError]()
        for found, enough in _rounds(question, t, options):
            if enough is None and len(found) == 1 and not earlier:
                return found[0]
            search.consider(_offers(found, earlier, t, options))
            if search.meets_precision and search.cnots_to_beat() < (enough or 0):
                break
            earlier, refusals = earlier + found, refusals or list(search.refusals)
    if search.refusal() is not None:
        # The likeliest variables say most: those of the first round, and there the last found.
        raise nearest_miss(refusals[::-1])
    return search.cheapest()


class _Round(NamedTuple):
    """A question in some variables that are worth pricing.

    No later round is needed once a plan has at most `enough` CNOTs. The last round has None.
    """

    questions: list[Question]
    enough: float | None


def _rounds(question: Question, t: float, options: Options) -> Iterator[_Round]:
    """Yield the rounds of the search, with the variables that are likeliest to win first."""

    def after(choices: Iterable[Changes]) -> list[Question]:
        return [question.changed_further(each) for each in choices]

    def rescaled(choices: Iterable[Changes]) -> list[Question]:
        if not (every := after(choices)):
            return []
        # The choices differ little, so where the first gains by a rescaling the rest are dropped.
        found = [every[0].changed_further(then) for then in _others(every[0], t, options)]
        return found if found[1:] else every

    reductions, grids = Reductions(question, t, options), after(grids_of(question, t, options))
    if len(grids) == 1 and _is_constant_stencil(grids[0]):
        if reductions.steady and question.bra is not None:
            grids += after([(*reductions.steady[0], grids[0].changes[-1])])
        elif not reductions.steady and not _is_near_rounding(grids[0], t, options):
            yield _Round(grids, None)
            return
        # A quadratic question needs one more unknown for a steady state, which no stencil has.
        yield _Round(grids, 0 if reductions.steady and question.bra is None else math.inf)
        yield _Round(rescaled(reductions.projections()), None)
        return

    dimension = question.equation.register.dimension
    is_large, is_stiff = dimension > _LARGE_MATRIX, any(_is_stiff_field(each, t) for each in grids)
    # Steps that the user chose are first tried on the whole matrix, where there is any hope.
    projects_last = options.evolution is not None and not is_large and reductions.has_grid
    if not projects_last:
        # Only a grid that is not stiff may have a proof, which is worth some gates.
        is_quick = dimension <= _QUICK_MATRIX or (bool(grids) and not is_stiff)
        yield _Round(rescaled(reductions.projections()), 0 if is_quick else _FEW_CNOTS)
    if is_stiff or is_large:
        yield _Round(grids, math.inf)
        grids = []
    settled = [] if is_large else rescaled(reductions.steady)
    whole = [*grids, *settled, *after(_others(question, t, options))]
    yield _Round(whole, math.inf if projects_last else None)
    if projects_last:
        yield _Round(rescaled(reductions.projections()), None)


def _offers(
    questions: Sequence[Question], earlier: Sequence[Question], t: float, options: Options
) -> list[Offer[Question]]:
    """Return an offer for one question in each set of variables, which plans it for time t.

    The prices can be compared with those of the `earlier` variables.
    """

    def priced(question: Question, sized: Question) -> tuple[Price, Question]:
        # Before its pilot a ratio's shots only serve to compare, so they are no reason to refuse.
        own = options if question.is_sized else replace(options, max_shots=math.inf)
        (design,) = designs(sized, [t], own)
        (miss, cost, _), (cnots, _) = design.price, design.typical_counts()
        gain = math.prod(_GAINS.get(each.kind, 1.0) for each in question.changes)
        return Price(miss, cost * gain, cnots), question

    sized = _comparable([*questions, *earlier], t) if questions else []
    return [partial(priced, *pair) for pair in zip(questions, sized, strict=False)]


def in_own_units(question: Question, times: Sequence[float]) -> Question:
    """Rescale the question by powers of two so that u(t) and v are about 1, if they are extreme."""
    of_input = input_exponent(question.equation, max(times))
    of_bra = 0 if question.bra is None else binary_exponent(question.bra.norm)
    if max(abs(of_input), abs(of_bra)) <= ORDINARY_EXPONENT:
        return question
    scaled = question.changed([Units(of_input, of_bra)])
    if question.is_ratio:
        return scaled
    size, sides = max(largest_sizes(scaled, times)), question.overlaps.sides
    of_size = binary_exponent(max(size, _DEEPEST_DECAY))
    at_start = scaled.answers.exponent + binary_exponent(scaled.norms[:-1])
    at_end = at_start + sides * of_size
    if at_end > _WIDEST_EXPONENT or max(at_start, at_end) < -_WIDEST_EXPONENT:
        raise LimitError(
            f"{question.symbol} has a scale of 1e{max(at_start, at_end) * math.log10(2):+.0f}, and "
            "floats hold an answer with its error bar only from 1e-300 to 1e300. Scale u0 and any "
            "source or v towards 1, or ask for hl.Normalized(O), which no scale changes."
        )
    # An answer that has decayed past the floats is planned in the smallest unit that they hold.
    shortfall = max(-_WIDEST_EXPONENT - at_end, 0)
    return question.changed([Units(of_input + of_size + math.ceil(shortfall / sides), of_bra)])


def _require_few_terms(equation: Equation, t: float, options: Options) -> None:
    """Refuse a large matrix that has most Pauli strings as terms, before any slow search.

    No grid or rescaling thins such a matrix out. A product formula takes a CNOT and a rotation for
    each term, and a dense unitary more. A Dyson series past `max_gates` is still counted.
    """
    qubits, operator = equation.register.qubits, equation.operator.at(0.0)
    is_limited = t and not isinstance(options.evolution, Dyson)
    if not (is_limited and operator.is_matrix and qubits in _SAMPLED_QUBITS):
        return
    terms = sampled_terms(operator.sparse)
    if _DENSE_OVER_TERMS * terms > 4**qubits and 2 * terms > options.max_gates:
        # To raise the limit is no sure remedy, since the growth of such an A is poorly bounded.
        raise LimitError(
            f"The plan needs over {2 * terms:.2g} gates in one circuit, since A is a matrix "
            f"without structure: on {qubits} qubits it has about {terms:.2g} Pauli terms. The "
            f"limit is max_gates={options.max_gates:.3g}. Use a smaller system."
        )


def _require_short_preparation(question: Question, options: Options) -> None:
    """Refuse a density matrix that is too large to prepare beside the Bell pairs of a trace.

    The two become one vector on a further wire, with a CNOT and a rotation for each amplitude.
    """
    bra, initial = question.bra, question.equation.initial
    is_joint = bra is not None and bra.amplitudes is None and initial.amplitudes is not None
    if is_joint and isinstance(question.equation, MasterEquation):
        cause = f"the initial state is a vector on {initial.qubits} qubits"
        options.limits.require_gates(4.0 * 2**initial.qubits, cause, ["use a smaller system"])


def untried_rescalings(question: Question) -> list[str]:
    """Return the values of `rescale` that the default leaves untried, and that are quick to try."""
    equation = question.equation
    if equation.operator.at(0.0).is_matrix or not equation.operator.is_constant:
        return []
    qubits = equation.register.qubits
    return [kind for kind, most in _FOR_A_REMEDY.items() if _PAULI_BY_DEFAULT < qubits <= most]


def _is_constant_stencil(question: Question) -> bool:
    """Return whether the question is on a large grid, where A is a stencil up to rounding."""
    equation, field = question.equation, question.equation.field
    if field is None or equation.register.dimension < _LARGE_GRID:
        return False
    return equation.misfit + field.variation <= 1e-12 * field.stiffness


def _is_near_rounding(question: Question, t: float, options: Options) -> bool:
    """Return whether the rounding of a stencil may take a tenth of the precision, as for a flux."""
    equation = question.equation
    return (
        t * equation.misfit * question.value_range(equation.initial.norm) > options.precision / 10
    )


def _is_stiff_field(question: Question, t: float) -> bool:
    """Return whether the question is on a grid so large and stiff that split steps should win."""
    field = question.equation.field
    return field is not None and field.rates.size >= _LARGE_FIELD and t * field.stiffness > _STIFF


def _comparable(questions: Sequence[Question], t: float) -> list[Question]:
    """Return the questions sized for one common ‖u‖², so that their costs can be compared.

    A ratio's norm is unknown before its pilot, so the largest that all of them allow is assumed.
    """
    if questions[0].is_sized:
        return list(questions)
    logs = []
    for question in questions:
        try:
            (largest,) = largest_norms(question, [t])
            logs.append(math.log(largest or 1e-300) + question.overlaps.scale.log_decay(t))
        except LimitError:
            logs.append(math.inf)
    shares = [max(math.exp(min(logs) - log), 1e-100) if log < math.inf else 1.0 for log in logs]
    return [assuming(each, t, share) for each, share in zip(questions, shares, strict=True)]


def _others(question: Question, t: float, options: Options) -> Iterator[Changes]:
    """Yield the changes of variables worth pricing that lead to no grid."""
    equation, wanted = question.to_rescale(), options.rescale
    if options.dilates and (equation.is_open or question.kick):
        yield ()
        return
    is_matrix, qubits = equation.operator.at(0.0).is_matrix, equation.register.qubits
    if (
        wanted == "diagonal"
        and not is_matrix
        and (options.scalable or qubits > _ON_REQUEST[wanted])
    ):
        if options.provisions.by_words and question.bra is None:
            raise InputError(
                "rescale='diagonal' must here be a product of one-qubit matrices, whose weighed "
                "readings mitigate=True cannot correct. Leave one of them out."
            )
        yield from _requested_products(question, t)
        return
    if wanted in _ON_REQUEST:
        yield (_requested(question, t, wanted),)
        return
    yield ()
    if wanted is None or not t:
        return
    if not is_matrix:
        yield from _for_pauli_sums(question, equation, t, not options.provisions.by_words)
    if qubits <= (
        _DIAGONAL_BY_DEFAULT if is_matrix else 0 if options.scalable else _PAULI_BY_DEFAULT
    ):
        may_solve = not (question.overlaps.is_profile or options.scalable)
        yield from _for_matrices(question, t, may_solve)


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
    """Return the rescalings by a product that are worth pricing. With a bra, O must be diagonal."""
    if question.bra is not None and any(each.paulis.x.any() for each in question.operators):
        return []
    if question.kick and not all(has_ladders(each.paulis) for each in question.kick.operators):
        return []
    return list(product_scalings(equation, question.bra, t))


def _for_matrices(question: Question, t: float, may_solve: bool) -> Iterator[Changes]:
    """Yield the rescalings that are found from the matrix of A."""
    equation = question.to_rescale()
    cost = LogRange(equation, question.readouts(), t)
    if not (question.is_ratio or cost.may_grow()):
        return
    # Shots go as the square of the range, or for a linear question as the range itself.
    power, best = question.overlaps.sides, cost(np.ones(cost.dimension))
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
    if kind == "dense" and question.overlaps.is_profile:
        raise InputError(
            "rescale='dense' mixes the points, which could then not share their shots. Use "
            "rescale='diagonal', or leave it out."
        )
    equation = question.to_rescale()
    is_matrix = equation.operator.at(0.0).is_matrix
    most = MAX_VECTOR_QUBITS if is_matrix and kind == "diagonal" else _ON_REQUEST[kind]
    if equation.register.qubits > most:
        raise InputError(
            f"rescale={kind!r} would turn this problem of {equation.register.qubits} qubits into a "
            f"matrix, and works up to {most}. Leave rescale out."
        )
    cost = LogRange(equation, question.readouts(), t or 1.0)
    find = best_diagonal if kind == "diagonal" else best_dense
    return Scaling(find(cost), equation.register.size)
