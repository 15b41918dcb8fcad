"""Which steppings each choice of `evolution=` stands for, and which choices to try by default."""

from collections.abc import Callable, Iterable
from typing import Any

from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.choices import DenseUnitary, Dyson, Evolution, Fourier, Trotter
from hybrid_lchs.planning.evolutions.dense import MOST_DENSE_QUBITS, dense_steppings
from hybrid_lchs.planning.evolutions.dyson import DysonSegments
from hybrid_lchs.planning.evolutions.fourier import GridSteps
from hybrid_lchs.planning.evolutions.stepping import Stepping
from hybrid_lchs.planning.evolutions.trotter import least_cnots, trotter_steppings
from hybrid_lchs.planning.sums.summation import Summation

_STEPPINGS: dict[type, Callable[[Any, Summation, Callable[[], float]], Iterable[Stepping]]] = {
    Trotter: trotter_steppings,
    DenseUnitary: lambda _, summation, cnots_to_beat: dense_steppings(summation, cnots_to_beat()),
    Dyson: lambda _, summation, __: [DysonSegments(summation)],
    Fourier: lambda _, summation, __: [GridSteps(summation)],
}
_TYPICAL_STEPS = 100
# A step applies nearly every word twice. With 4ⁿ/2.5 words, even one step has more CNOTs than a
# dense unitary, and from 6 qubits on it would take seconds to find that out.
_DENSE_OVER_WORDS, _SLOW_TO_SPLIT = 2.5, 6


def steppings(
    choice: Evolution, summation: Summation, cnots_to_beat: Callable[[], float]
) -> Iterable[Stepping]:
    """Return the steppings that `choice` allows, less those that exceed `cnots_to_beat()`."""
    kind = next(each for each in type(choice).__mro__ if each in _STEPPINGS)
    return _STEPPINGS[kind](choice, summation, cnots_to_beat)


def choices_for(budget: Budget) -> list[Evolution]:
    """Return the user's choice, or else those that could be cheapest."""
    if budget.options.evolution is not None:
        return [budget.options.evolution]
    if budget.fitted.equation.field:
        return [Fourier()]
    qubits = budget.fitted.generator.qubits
    least = least_cnots(budget)
    unstructured = _TYPICAL_STEPS * least > 4**qubits
    if budget.options.scalable or (qubits > MOST_DENSE_QUBITS and not unstructured):
        return [Trotter()]
    if qubits >= _SLOW_TO_SPLIT and _DENSE_OVER_WORDS * least > 4**qubits:
        return [DenseUnitary()]
    # The likelier one goes first, so that the other may be ruled out unplanned.
    if unstructured or qubits <= 2:
        return [DenseUnitary(), Trotter()]
    return [Trotter(), DenseUnitary()]
