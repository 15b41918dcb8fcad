"""Choosing the steps of an evolution within their share of the budget, which gives a design."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from hybrid_lchs.arrays import Array
from hybrid_lchs.bounds.step_errors import StepErrors
from hybrid_lchs.circuits.propagators import Propagator
from hybrid_lchs.circuits.terms import Terms
from hybrid_lchs.errors import UnreachableError
from hybrid_lchs.planning.budget import Shares
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.evolutions.steps import CAUTIOUS_LEAP, MOST_STEPS, fewest_steps
from hybrid_lchs.planning.sums.summation import Ruled, Summation
from hybrid_lchs.problem.generator import Spectrum

Bias = Callable[[int], Array]
"""The bias of each column at a number of steps."""

# A float for the weight, and as many again for the arrays that are made from it.
_BYTES_PER_STEP_WEIGHT = 32
# No two evolutions of norm at most 1 differ by more.
LARGEST_ERROR = 2


class Stepping(ABC):
    """One way to cut the evolution into steps. `steps` is as in `Trotter`."""

    steps_cost_gates: ClassVar[bool] = True

    def __init__(self, summation: Summation, steps: int | str | None = None) -> None:
        self._summation, self._steps = summation, steps
        self._budget, self._fitted = summation.budget, summation.budget.fitted

    @property
    @abstractmethod
    def propagator(self) -> Propagator: ...

    def design(self) -> Design:
        """The design for the first shares at which the kernel can make its rules."""
        *first_choices, last_resort = self._summation.shares(self.steps_cost_gates)
        for shares in first_choices:
            try:
                return self._design(shares)
            except UnreachableError:
                continue
        return self._design(last_resort)

    @abstractmethod
    def _design(self, shares: Shares) -> Design: ...

    @abstractmethod
    def _describe(self, steps: int) -> str: ...

    def _choose_steps(self, bias: Bias, shares: Shares) -> int:
        steps = self._steps
        if not isinstance(steps, int):
            allowed, effect = (
                shares.evolution * self._budget.precision,
                self._budget.question.effect,
            )
            leap, most = math.inf, MOST_STEPS
            if steps == "calibrate" or not self._fitted.generator.is_constant:
                leap = CAUTIOUS_LEAP
            if steps == "calibrate":
                # Measuring takes time with each step, so it stops where max_gates does.
                per_step = max(self._gates(2, sides=1) - self._gates(1, sides=1), 1)
                most = math.ceil(min(self._budget.limits.max_gates / per_step, most))
            steps = fewest_steps(lambda count: effect(bias(count)).max() / allowed, leap, most)
        self._require_steps(steps)
        return steps

    def _assemble(
        self, ruled: Ruled, terms: Terms, steps: int, bias: Array, step_error: float
    ) -> Design:
        """`bias` is that of the steps, and `step_error` bounds how far they move u."""
        budget = self._budget
        if terms.table.size:
            self._require_gates(steps, sides=1 + terms.uses_ancilla)
        biases = {
            "rule": ruled.bias,
            "evolution": bias + budget.bias(budget.fit_error, 0),
            "source": budget.bias(budget.source_error, budget.fit_error),
        }
        error = budget.source_error + budget.fit_error + ruled.state_error + step_error
        certified = self._fitted.is_constant and self._steps != "calibrate"
        description = self._describe(steps)
        return Design(
            budget, description, self.propagator, terms, ruled.rule, biases, error, certified
        )

    def _gates(self, steps: float, sides: int) -> float:
        """The gates of one circuit's evolution, at the highest noise factor."""
        repeats = self._budget.options.folds[-1] - 1
        counts = (self.propagator.skeleton(sides, True, count).counts for count in (1, 2))
        one, two = (gates + repeats * cnots for cnots, gates in counts)
        return one + (steps - 1) * (two - one)

    def _require_gates(self, steps: int, sides: int) -> None:
        limits = self._budget.limits
        remedies = self._fewer_steps() if self._gates(1, sides) <= limits.max_gates else []
        if len(self._budget.options.folds) > 1:
            remedies.append("leave zne off")
        cause = f"its evolution is {self._describe(steps)}"
        limits.require_gates(self._gates(steps, sides), cause, remedies)

    def _require_steps(self, steps: int) -> None:
        """Refuse, before a rule is made, steps that are too many even for a rule of one node."""
        limits, generator = self._budget.limits, self._fitted.generator
        if self._gates(steps, sides=1) > limits.max_gates:
            self._require_gates(steps, sides=2)
        if not generator.is_constant:
            columns = 1 + len(generator.dissipation.basis) + len(generator.hamiltonian.basis)
            size = _BYTES_PER_STEP_WEIGHT * columns * steps
            limits.require_bytes(size, f"A is tabulated on {steps:.3g} steps", self._fewer_steps())

    def _fewer_steps(self) -> list[str]:
        fixed = isinstance(self._steps, int)
        return ["use fewer steps"] if fixed else ["loosen precision", "shorten t"]


class SharedStepping(Stepping):
    """All nodes take the same steps, so a rule sums them to the same steps for A itself.

    Only the error of those counts. See "Shared steps" in docs/method.md.
    """

    @property
    @abstractmethod
    def _spectrum(self) -> Spectrum:
        """Gives the windows of the evolution as it is applied."""

    @property
    @abstractmethod
    def _errors(self) -> StepErrors: ...

    def _measured_bias(self) -> Bias | None:
        """The bias from a calibration, if it is to be measured and not bounded."""
        return None

    def _design(self, shares: Shares) -> Design:
        budget, generator = self._budget, self._fitted.generator
        windows = [self._spectrum.window(origin.start, budget.t) for origin in budget.origins]
        self._summation.require_possible(windows, shares)
        sizes, spent = budget.sizes(windows), budget.source_error + budget.fit_error

        def error(steps: int, most: float = math.inf) -> float:
            relative = [float(self._errors(1.0, o.start, budget.t, steps)) for o in budget.origins]
            return float(np.minimum(relative, most) @ sizes)

        def bounded_bias(steps: int) -> Array:
            return budget.bias(error(steps), spent + budget.state_error(shares.rule))

        measured_bias = self._measured_bias()
        steps = self._choose_steps(measured_bias or bounded_bias, shares)
        if not generator.is_constant:
            edges = (generator.step_edges(o.start, budget.t, steps) for o in budget.origins)
            windows = [self._spectrum.applied(each) for each in edges]
        ruled = self._summation.with_rules(windows, shares)
        terms = ruled.terms([np.full(len(family.nodes), steps) for family in ruled.families])

        step_error, others = error(steps, LARGEST_ERROR), spent + ruled.state_error
        if measured_bias is None:
            bias = budget.bias(step_error, others)
        else:
            # The other errors act on the product's state, which may be longer than u.
            longer = max(sum(sizes) - budget.size, 0)
            bias = measured_bias(steps) + (budget.bias(others, longer) - budget.bias(others, 0))
        return self._assemble(ruled, terms, steps, bias, step_error)
