"""Choosing the steps of an evolution within their share of the budget, which gives a design."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from hybrid_lchs.bounds.formulas import StepBound
from hybrid_lchs.circuits.propagators import Propagator
from hybrid_lchs.circuits.terms import Terms
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.common.errors import UnreachableError
from hybrid_lchs.planning.budget import Shares, StepCost
from hybrid_lchs.planning.design import Design, step_weights
from hybrid_lchs.planning.evolutions.steps import CAUTIOUS_LEAP, MOST_STEPS, fewest_steps
from hybrid_lchs.planning.sums.summation import DiscreteSum, Summation
from hybrid_lchs.problem.fitted import growth
from hybrid_lchs.problem.generator import Spectrum

Bias = Callable[[int], Array]
"""The bias of each measured mean, as a function of the number of steps."""

# A float for the weight, and as many again for the arrays that are made from it.
_BYTES_PER_STEP_WEIGHT = 32
# No two evolutions of norm at most 1 differ by more.
LARGEST_ERROR = 2
# A time-dependent window is found on a mesh, which errs on the narrow side by less than this.
_WINDOW_MARGIN = 0.002


class Stepping(ABC):
    """One way to cut the evolution into steps, from which it makes a `Design`.

    With several `step_factors`, the result is extrapolated from those multiples of the steps.
    """

    def __init__(
        self, summation: Summation, step_factors: tuple[int, ...] = (1,), order: int = 2
    ) -> None:
        self._summation, self._step_factors = summation, step_factors
        self._order, self._level_sizes = order, np.abs(step_weights(step_factors, order))
        self._budget, self._fitted = summation.budget, summation.budget.fitted
        options = self._budget.options
        self._fixed_steps, self._is_calibrated = options.fixed_steps, options.is_calibrated

    @property
    @abstractmethod
    def propagator(self) -> Propagator:
        """The builder of the evolution's gates."""

    @property
    def _cost(self) -> StepCost:
        """How the gates grow as the share shrinks. Each extrapolation adds two to the order."""
        return StepCost(1 / (self._order + 2 * len(self._step_factors) - 2))

    def design(self) -> Design:
        """Return the design for the first split of the precision that the kernel can meet."""
        *first_choices, last_resort = self._summation.shares(self._cost, self._budget.true_windows)
        for shares in first_choices:
            try:
                return self._design(shares)
            except UnreachableError:
                continue
        return self._design(last_resort)

    @abstractmethod
    def _design(self, shares: Shares) -> Design:
        """Return the design for this split of the precision."""

    @abstractmethod
    def _describe(self, steps: int) -> str:
        """Return the evolution with so many steps, as a plan prints it."""

    def _with_rules(self, windows: Sequence[Window], shares: Shares) -> DiscreteSum:
        """Make the rules, with their share divided by the gain in error from extrapolating."""
        rule_share = shares.rule / float(self._level_sizes.sum())
        return self._summation.with_rules(windows, Shares(rule_share, shares.evolution, shares.l1))

    def _on_true_windows(self, shares: Shares) -> DiscreteSum:
        """Make the rules on L's own windows, for evolutions that are accurate at each node."""
        windows = self._with_margin(self._budget.true_windows)
        self._summation.require_possible(windows, shares)
        return self._with_rules(windows, shares)

    def _with_margin(self, windows: Sequence[Window]) -> list[Window]:
        """Return the windows, widened a little if they were found on a mesh of times."""
        margin = 0.0 if self._fitted.generator.is_constant else _WINDOW_MARGIN
        return [(a - margin * (b - a), b + margin * (b - a)) for a, b in windows]

    def _over_levels(self, error: Callable[[int], Any], steps: int) -> Any:
        """Bound the error after extrapolation by Σ |Richardson weight| × error at each level."""
        levels = zip(self._level_sizes.tolist(), self._step_factors, strict=True)
        return sum(size * error(step_factor * steps) for size, step_factor in levels)

    def _choose_steps(self, bias: Bias, shares: Shares) -> int:
        """Return the user's steps, or else the fewest whose bias fits the evolution's share."""
        if (steps := self._fixed_steps) is None:
            allowed = shares.evolution * self._budget.precision
            effect = self._budget.question.effect
            leap, most = math.inf, MOST_STEPS
            if self._is_calibrated or not self._fitted.generator.is_constant:
                leap = CAUTIOUS_LEAP
            if self._is_calibrated:
                # Measuring takes time with each step, so it stops where max_gates does.
                per_step = max(self._gates(2, sides=1) - self._gates(1, sides=1), 1)
                most = math.ceil(min(self._budget.limits.max_gates / per_step, most))
            steps = fewest_steps(
                lambda count: effect(bias(count)).max() / allowed, leap, most, self._order
            )
        self._require_steps(steps)
        return steps

    def _assemble(
        self,
        discrete: DiscreteSum,
        terms: Terms,
        steps: int,
        bias: Array,
        step_error: float,
        unit_bias: float | None = None,
    ) -> Design:
        """Check the gate limit, collect the biases by cause, and return the design.

        `bias` is how far the steps move each mean, and `step_error` bounds how far they move u.
        `unit_bias` is how far they move any mean of norm 1, if `step_error` does not tell.
        """
        budget = self._budget
        if terms.table.size:
            self._require_gates(steps, sides=1 + terms.uses_ancilla)
        biases = {
            "rule": discrete.bias * self._level_sizes.sum(),
            "evolution": bias + budget.bias(budget.fit_error, 0),
            "source": budget.bias(budget.source_error, budget.fit_error),
            **discrete.other_biases,
        }
        error = budget.source_error + budget.fit_error + discrete.state_error + step_error
        of_steps, of_fit = (
            float(budget.bias(*errors)[-1] / budget.whole.question.norms[-1])
            for errors in ((step_error, error - step_error), (budget.fit_error, 0))
        )
        unit_bias = of_fit + (of_steps if unit_bias is None else unit_bias)
        certified = self._fitted.is_constant and not self._is_calibrated
        certified &= budget.question.caveat is None and budget.caveat is None
        propagator = self._summation.adapted(self.propagator, steps)
        description = self._describe(steps)
        if propagator.plain is not propagator:
            description += ", with reversal"
        if len(self._step_factors) > 1:
            description += f", extrapolated with {steps * self._step_factors[-1]:,}"
            certified = False
        return Design(
            budget,
            description,
            propagator,
            terms,
            discrete.rule,
            error,
            self._step_factors,
            biases=biases,
            certified=certified,
            unit_bias=unit_bias,
        )

    @property
    def _simplest(self) -> Propagator:
        """The propagator with the fewest gates a step that this kind of evolution could take."""
        return self.propagator

    def _gates(self, steps: float, sides: int, plain: Propagator | None = None) -> float:
        """Return the gates of one circuit's evolution, at the highest noise factor."""
        repeats = self._budget.options.provisions.cnot_repeats - 1
        propagator = self._summation.adapted(plain or self.propagator, int(steps))
        together = self._summation.starts_together
        counts = (propagator.skeleton(sides, together, count).counts for count in (1, 2))
        one, two = (gates + repeats * cnots for cnots, gates in counts)
        return one + (steps * self._step_factors[-1] - 1) * (two - one)

    def _require_gates(self, steps: int, sides: int) -> None:
        """Refuse steps that take more than `max_gates` gates, with `sides` evolved branches."""
        limits = self._budget.limits
        if (gates := self._gates(steps, sides)) <= limits.max_gates:
            return
        could_fit = self._gates(1, sides, self._simplest) <= limits.max_gates
        remedies = self._fewer_steps() if could_fit else []
        remedies += self._budget.options.provisions.remedies
        cause = f"its evolution is {self._describe(steps)}"
        limits.require_gates(gates, cause, remedies)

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
        """Return the remedies that lead to fewer steps."""
        return ["use fewer steps"] if self._fixed_steps else ["loosen precision", "shorten t"]


class SharedStepping(Stepping):
    """A stepping in which all nodes take the same steps.

    The rule then sums the nodes' evolutions to those same steps for A itself, so only the error for
    A counts. See "Shared steps" in docs/method.md.
    """

    @property
    @abstractmethod
    def _spectrum(self) -> Spectrum:
        """The spectrum of L as the steps apply it, which gives the windows."""

    @property
    @abstractmethod
    def _errors(self) -> StepBound:
        """The bound on the error of the steps for A itself."""

    def _relative_error(self, start: float, steps: int) -> float:
        """Return the error of the evolution from `start`, relative to exp(−a)."""
        return float(self._over_levels(partial(self._errors, 1.0, start, self._budget.t), steps))

    def _saving(self, steps: int) -> Array | float:
        """Return how much less each mean is biased than the error in u alone would allow."""
        return 0.0

    def _measured_bias(self) -> Bias | None:
        """Return the bias from a calibration, if it is to be measured and not bounded."""
        return None

    def _design(self, shares: Shares) -> Design:
        budget, generator = self._budget, self._fitted.generator
        windows = [self._spectrum.window(each.time, budget.t) for each in budget.start_times]
        self._summation.require_possible(windows, shares)
        sizes, spent = budget.sizes(windows), budget.source_error + budget.fit_error

        def error(steps: int, most: float = math.inf) -> float:
            relative = [self._relative_error(each.time, steps) for each in budget.start_times]
            # A piece of an evolution errs no more than the whole, whose steps are no shorter.
            return float(np.minimum(self._summation.pieces * np.array(relative), most) @ sizes)

        def bias_of(steps: int, others: float, most: float = math.inf) -> Array:
            of_state = error(steps, most)
            if not (budget.question.follows_initial and budget.starts_at_zero):
                return budget.bias(of_state, others)
            # A state beside u₀ does not share its weight, which may be 0, among the start times.
            of_first = min(self._relative_error(0.0, steps), most) * growth(windows[0][0])
            beside = budget.question.initial_bias(budget.size + others + of_state, of_first)
            return budget.bias(of_state, others) + beside

        def bounded_bias(steps: int) -> Array:
            return bias_of(steps, spent + budget.state_error(shares.rule)) - self._saving(steps)

        measured_bias = self._measured_bias()
        steps = self._choose_steps(measured_bias or bounded_bias, shares)
        if not generator.is_constant and self._summation.pieces == 1:
            windows = [self._applied_window(each.time, steps) for each in budget.start_times]
        else:
            windows = self._with_margin(windows)
        discrete = self._with_rules(windows, shares)
        terms = discrete.terms(
            [np.full(len(node_set.nodes), steps) for node_set in discrete.node_sets]
        )

        largest = LARGEST_ERROR * self._level_sizes.sum()
        step_error, others = error(steps, largest), spent + discrete.state_error
        if measured_bias is None:
            bias = np.minimum(
                bias_of(steps, others, largest), bias_of(steps, others) - self._saving(steps)
            )
        else:
            # The other errors act on the product's state, which may be longer than u.
            longer = max(sum(sizes) - budget.size, 0)
            bias = measured_bias(steps) + (budget.bias(others, longer) - budget.bias(others, 0))
        return self._assemble(discrete, terms, steps, bias, step_error)

    def _applied_window(self, start: float, steps: int) -> Window:
        """Return a window that holds the means of L over the steps, at every step factor."""
        cut = partial(self._fitted.generator.step_edges, start, self._budget.t)
        lows, highs = zip(
            *(self._spectrum.applied(cut(n * steps)) for n in self._step_factors), strict=True
        )
        return min(lows), max(highs)
