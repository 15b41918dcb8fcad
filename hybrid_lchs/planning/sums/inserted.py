"""A derivative: a Pauli word of ∂A inserted at one time, or ∂u₀ in place of u₀.

See "Gradients" in docs/method.md.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from hybrid_lchs.algebra.spectra import norm_bound
from hybrid_lchs.bounds.quadrature import chebyshev_norms, gauss_error
from hybrid_lchs.circuits.node_terms import Operand
from hybrid_lchs.circuits.propagators import Insertion
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.sums.mirrored import MirroredSum
from hybrid_lchs.problem.states import State

# Points grow only as the logarithm of this share.
_QUADRATURE_SHARE = 0.02
_MOST_POINTS, _MOST_PANELS = 24, 500


class InsertedSum(MirroredSum):
    """The sum for a derivative, with a Pauli word of ∂A inserted into the right operand.

    The left operand of a row is the state from one start time, or v for a linear question. The
    right one is the state from one start time, with one word applied at one quadrature point, or
    else one of the states that make up ∂u₀.
    """

    pieces = 2

    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        assert budget.question.slope is not None
        self._slope, self.mirrored = budget.question.slope, budget.question.bra is None
        reach = budget.question.value_range(budget.size)
        self._tolerance = min(_QUADRATURE_SHARE * budget.precision / (reach or 1.0), 0.01)

    @property
    def starts_together(self) -> bool:
        return self.mirrored and super().starts_together

    def _other_biases(self) -> dict[str, Array]:
        """Return the bias from the quadrature over time, and from the errors in ∂A and ∂u₀."""
        question, size = self.budget.question, self.budget.size
        quadrature = self._tolerance * question.value_range(size) / question.gain * question.norms
        # ∂u₀ evolves under the fitted A, unless it decays to nothing and is left out.
        misfit = math.expm1(self.budget.fitted.generator.error(self.budget.t))
        error = self._slope.error_bound(size, misfit if self._initial_terms else 1.0)
        return {"derivative": quadrature + question.slope_bias(size, error)}

    @cached_property
    def _initial_terms(self) -> Sequence[tuple[complex, State]]:
        """The weighted states of ∂u₀, which are the last operands."""
        slope = self._slope.initial
        return slope.terms if slope is not None and self.budget.starts_at_zero else ()

    def _restored_states(self, record: Mapping[str, Any]) -> list[State]:
        states, own = super()._restored_states(record), [each for _, each in self._initial_terms]
        return states[: len(states) - len(own)] + own

    def _operands(self, windows: Sequence[Window]) -> tuple[list[Operand], list[float], Array]:
        plain, plain_widths = self._evolved_operands(windows)
        # A u₀ of zero is there only for the sake of ∂u₀.
        used = [n for n, operand in enumerate(plain) if operand.weight]
        operands, widths = [plain[n] for n in used], [plain_widths[n] for n in used]
        if not self.mirrored:
            operands, widths = [self._bra_operand()], [0.0]
        lefts = len(operands)
        for n in used:
            for weight, word in self._insertions[n]:
                operands.append(plain[n]._replace(weight=-weight * plain[n].weight, insertion=word))
                widths.append(plain_widths[n])
        for weight, state in self._initial_terms:
            operands.append(plain[0]._replace(weight=weight, state=state))
            widths.append(plain_widths[0])
        left, right = np.indices((lefts, len(operands) - lefts)).reshape(2, -1)
        return operands, widths, np.column_stack([left, lefts + right])

    @cached_property
    def _insertions(self) -> list[list[tuple[complex, Insertion]]]:
        """The weighted insertions for each start time, one for each quadrature point and word.

        Each weight is the quadrature's weight times the word's coefficient in ∂A at that point.
        """
        slope, found = self._slope.generator, []
        words = list(zip(slope.words.x.tolist(), slope.words.z.tolist(), strict=True))
        for start_time in self.budget.start_times:
            times, weights = self._quadrature(start_time.time)
            table = weights[:, None] * (slope.dissipation(times) + 1j * slope.hamiltonian(times))
            found.append(
                [
                    (complex(table[n, m]), Insertion(float(times[n]), *words[m]))
                    for n, m in zip(*np.nonzero(table), strict=True)
                ]
            )
        return found

    def _quadrature(self, start: float) -> tuple[Array, Array]:
        """Return Gauss–Legendre times and weights on [start, t], with panels cut at breakpoints."""
        t, times, weights = self.budget.t, [np.zeros(0)], [np.zeros(0)]
        marks = [start, *(p for p in self.budget.fitted.equation.breakpoints if start < p < t), t]
        for ends in pairwise(marks) if start < t else ():
            for begin, end, points in self._panels(*ends):
                if len(times) > _MOST_PANELS + len(marks):
                    raise LimitError(
                        f"The gradient's integral over time needs more than {_MOST_PANELS} panels, "
                        "since ‖A‖t is large or A varies fast. Shorten t."
                    )
                x, w = leggauss(points)
                times.append(begin + (end - begin) * (x + 1) / 2)
                weights.append(w * (end - begin) / 2)
        return np.concatenate(times), np.concatenate(weights)

    def _panels(self, start: float, stop: float) -> Iterator[tuple[float, float, int]]:
        """Yield (start, stop, number of Gauss points) for panels that cover the interval.

        A panel is halved until few enough points meet the tolerance, or it is too short to matter.
        """
        turn, extra = self._rate(start, stop) * (stop - start), self._degree(start, stop)
        for points in range(1, _MOST_POINTS - math.ceil(extra / 2)):
            if gauss_error(points, turn) <= self._tolerance:
                yield start, stop, points + math.ceil(extra / 2)
                return
        if stop - start < self._tolerance * self.budget.t / 8 and turn < 1:
            yield start, stop, 1
        else:
            yield from self._panels(start, (start + stop) / 2)
            yield from self._panels((start + stop) / 2, stop)

    def _rate(self, start: float, stop: float) -> float:
        """Return 2‖A − its identity term‖, the most by which a commutator with A scales a norm."""
        generator = self.budget.fitted.generator
        edges = generator.hamiltonian.mesh(start, stop, 4)
        rows = generator.angles(-1j, edges) / np.diff(edges)[:, None] * ~generator.words.is_identity
        if generator.is_constant:
            return 2 * norm_bound(generator.words.with_coefficients(rows[0]).nonzero())
        return 2 * float(np.abs(rows).sum(axis=1).max())

    def _degree(self, start: float, stop: float) -> int:
        """Estimate the polynomial degree that the variation of A and ∂A adds to the integrand."""
        total, t = 0, self.budget.t
        for generator, is_slope in (
            (self.budget.fitted.generator, False),
            (self._slope.generator, True),
        ):
            sizes = chebyshev_norms(generator, start, stop)
            # ∂A counts against its own mean size, and A by the angle that it turns.
            mean = generator.total_angle(t) / t
            scale = 1 / (mean or 1.0) if is_slope else stop - start
            tails = np.cumsum(sizes[::-1])[::-1] * scale
            total += max(int(np.count_nonzero(tails > self._tolerance)) - 1, 0)
        return total
