"""From an equation and a question to the cheapest design for each time."""

from collections.abc import Sequence

from hybrid_lchs.circuits.measurement import measurements
from hybrid_lchs.common.arrays import one_blas_thread
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.budget import FIT_SHARE, Budget
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.evolutions.dense import MOST_DENSE_QUBITS, DenseUnitary
from hybrid_lchs.planning.evolutions.evolution import Evolution
from hybrid_lchs.planning.evolutions.fourier import Fourier
from hybrid_lchs.planning.evolutions.trotter import Trotter, least_cnots
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.pricing import offers
from hybrid_lchs.planning.search import Search
from hybrid_lchs.planning.sums.choice import summations
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.questions.question import Question

# The loose fit takes fewer samples, and serves all but the finest precisions.
_FIT_TOLERANCES = (1e-6, 1e-11)
_TYPICAL_STEPS = 100
_FEW_NODES = 5


def designs(question: Question, times: Sequence[float], options: Options) -> list[Design]:
    with one_blas_thread():
        return [_cheapest(budget) for budget in budgets_for(question, times, options)]


def largest_norms(question: Question, times: Sequence[float]) -> list[float]:
    """The largest ‖u(t)‖² that L allows at each time."""
    fitted = FittedEquation(question.equation, times, _FIT_TOLERANCES[0])
    return [fitted.size_and_fit_error(t)[0] ** 2 * float(question.norms[-1]) for t in times]


def budgets_for(question: Question, times: Sequence[float], options: Options) -> list[Budget]:
    if question.last is None:
        ways = measurements(question.column_paulis[:-1])
    else:
        ways = measurements(question.column_paulis, question.importance())
    for tolerance in _FIT_TOLERANCES:
        fitted = FittedEquation(question.equation, times, tolerance)
        budgets = [Budget(fitted, question, ways, t, options, times) for t in times]
        if fitted.is_constant or all(b.fit_error <= b.state_error(FIT_SHARE) for b in budgets):
            break
    return budgets


def _cheapest(budget: Budget) -> Design:
    search, evolutions = Search(offers), _evolutions(budget)
    for summation in summations(budget):
        if _another_could_win(search.best()):
            search.consider(summation, evolutions)
    return search.cheapest()


def _another_could_win(mirrored: Design | None) -> bool:
    """All pairs of M nodes take M²/2 circuits against about M mirrored ones, and more shots."""
    if mirrored is None or isinstance(mirrored.options.kernel, Rule):
        return True
    return 1 < len(mirrored.rule.nodes) <= _FEW_NODES


def _evolutions(budget: Budget) -> list[Evolution]:
    """The user's choice, or those that could be cheapest."""
    if budget.options.evolution is not None:
        return [budget.options.evolution]
    if budget.fitted.equation.axes:
        return [Fourier()]
    qubits = budget.fitted.generator.qubits
    unstructured = _TYPICAL_STEPS * least_cnots(budget) > 4**qubits
    if qubits > MOST_DENSE_QUBITS and not unstructured:
        return [Trotter()]
    # The likelier one goes first, so that the other may be ruled out unplanned.
    return [DenseUnitary(), Trotter()] if unstructured else [Trotter(), DenseUnitary()]
