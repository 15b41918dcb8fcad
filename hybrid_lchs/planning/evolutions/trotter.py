"""Product formulas, with shared steps or with steps for each node."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, weight
from hybrid_lchs.bounds.defect import DefectBound
from hybrid_lchs.bounds.formulas import STRANG, StepBound
from hybrid_lchs.bounds.light_cone import LightCone
from hybrid_lchs.bounds.step_errors import (
    StepErrors,
    commutator_rate,
    extrapolated_error,
    in_expectation,
    on_state,
)
from hybrid_lchs.circuits.propagators import ProductFormula
from hybrid_lchs.circuits.splitting import WORDS, unstructured_size
from hybrid_lchs.common.arrays import TINY, Array
from hybrid_lchs.planning.budget import EXACT_STEPS, Budget, Shares, StepCost
from hybrid_lchs.planning.choices import Trotter
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.evolutions.calibration import Calibration
from hybrid_lchs.planning.evolutions.products import product_at, step_bound
from hybrid_lchs.planning.evolutions.ranking import promising
from hybrid_lchs.planning.evolutions.stepping import LARGEST_ERROR, Bias, SharedStepping, Stepping
from hybrid_lchs.planning.evolutions.steps import (
    MOST_STEPS,
    best_cap,
    error_in_state,
    exposed_error,
    fewest_steps,
)
from hybrid_lchs.planning.evolutions.windows import (
    WindowCalibration,
    fits_one_window,
    require_windows,
)
from hybrid_lchs.planning.sums.summation import NodeSet, Summation
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.generator import Spectrum

# Grouping more terms than this takes too long to do it only for a refusal.
_FEW_TERMS = 1000
# One step's gates take a second to build from this many CNOTs on.
_SLOW_TO_BUILD = 30_000
_WIDE_WINDOW = 1000
# The default kernel has too many nodes on such a window, even if the rule takes all the precision.
_HOPELESS_WINDOW, _LOOSEST_SHARES = 5e5, Shares(rule=1.0, evolution=0.0)
# If even this node takes under twice the steps of k = 1, a larger cutoff costs few gates.
_FAR_NODE = 20.0


def trotter_steppings(
    choice: Trotter, summation: Summation, cnots_to_beat: Callable[[], float]
) -> Iterator[Stepping]:
    """Yield the product formulas that `choice` allows and that could be cheapest."""
    budget = summation.budget
    if budget.uses_windows:
        require_windows(budget)
    least, terms = least_cnots(budget), len(budget.fitted.generator.words)
    if cnots_to_beat() < least:
        return
    if terms > _FEW_TERMS:
        if any(b - a > _HOPELESS_WINDOW for a, b in budget.true_windows):
            summation.require_possible(budget.true_windows, _LOOSEST_SHARES)
        steps = _least_steps(budget) if choice.steps is None else 1
        cause = f"A has {terms:,} Pauli terms" + ", which rarely commute" * (steps > 1)
        budget.limits.require_gates(least * steps, cause, ["shorten t"] * (steps > 1))
    if least > _SLOW_TO_BUILD and choice.steps is None:
        _require_fewer_steps(budget, least)
    for product, shared, _ in promising(choice, summation, cnots_to_beat):
        yield (SharedSteps if shared else PerNodeSteps)(summation, choice, product)


def least_cnots(budget: Budget) -> int:
    """Return a lower bound on one step's CNOTs: one for each bond, and for each wider word."""
    words = budget.fitted.generator.words
    supports = words.x | words.z
    sizes = weight(supports)
    return len(set(supports[sizes == 2].tolist())) + int(np.sum(sizes > 2)) if budget.t else 0


def _least_steps(budget: Budget) -> float:
    """Return a low estimate of the steps needed, without splitting A into groups.

    It allows an early refusal where A has too many terms to split quickly. The error bound then
    uses no commutators, and is about (tS)³/9r² for r steps. Here S sums the norms of the sets of
    words that flip the same bits. The 40 in place of the 9 allows for sets that share a group.
    """
    if not budget.fitted.generator.is_constant or not budget.size:
        return 1.0
    angle = budget.t * unstructured_size(budget.fitted.generator)
    return max(math.sqrt(angle**3 / 40 * budget.size / (budget.state_error(1.0) or TINY)), 1.0)


def _require_fewer_steps(budget: Budget, least: int) -> None:
    """Refuse from Strang's bound, before any gate is built, if no formula could fit `max_gates`.

    Fourth order takes at least the square root of Strang's steps, each of `least` CNOTs.
    """
    errors = step_bound(budget.fitted, product_at(budget, WORDS, STRANG), only_a=False)
    steps = _steps_at_first_node(budget, errors, order=2)
    if least * math.sqrt(steps) > budget.limits.max_gates:
        cause = (
            f"A has {least:,} Pauli terms, and even the node k = 1 takes {steps:,} Trotter steps"
        )
        budget.limits.require_gates(steps * least, cause, ["loosen precision", "shorten t"])


def _steps_at_first_node(budget: Budget, errors: StepBound, order: int) -> int:
    """Return the steps that k = 1 needs, if it has a tenth of a rule's weight and all the error."""
    if not budget.start_times:
        return 1
    allowed = 10 * budget.state_error(1.0) / (budget.sizes(budget.true_windows)[0] or TINY)
    error = partial(errors, 1.0, budget.start_times[0].time, budget.t)
    return fewest_steps(lambda count: float(error(count)) / allowed, order=order)


def _light_cone(
    _: FittedEquation, bound: DefectBound, observables: Sequence[tuple[PauliSum, float]]
) -> LightCone | None:
    """Return the light cone of these observables, each given with its norm, if they have one."""
    return bound.light_cone([1 / norm * each for each, norm in observables if norm])


def _rate(fitted: FittedEquation) -> float:
    """Return the most by which a commutator with A's Pauli strings scales a norm."""
    return commutator_rate(fitted.generator.words)


class _Ends(NamedTuple):
    """The norms that replace ‖K‖ at the two ends of the telescoped error bound.

    K is the commutator of the outer group with the rest. `initial` is ‖Ku₀‖, and `final` holds ‖OK
    + K†O‖/2‖O‖ for each measured operator O. See "The ends" in docs/method.md.
    """

    bound: StepErrors
    initial: float
    final: Sequence[float]


class _ProductSteps(Stepping):
    """The base of shared and per-node steps, which holds the settings of the user's `Trotter`."""

    def __init__(self, summation: Summation, choice: Trotter, product: ProductFormula) -> None:
        step_factors = (1, 2) if choice.extrapolate else (1,)
        super().__init__(summation, step_factors, product.order)
        self._product, self._simplest_formula = product, choice.formulas[0]

    @property
    def propagator(self) -> ProductFormula:
        return product_at(self._budget, self._product.splitting.name, self._product.formula)

    @property
    def _cost(self) -> StepCost:
        if len(self._product.groups) <= 1 and self._fitted.generator.is_constant:
            return EXACT_STEPS
        return super()._cost

    @property
    def _simplest(self) -> ProductFormula:
        return product_at(self._budget, WORDS, self._simplest_formula)

    @property
    def _name(self) -> str:
        """The formula's name, as a plan prints it."""
        product = self._product
        name = product.formula.name + ", fourth order" * (product.order == 4)
        return name + ", exact blocks" * any(product.splitting.blocks)


class SharedSteps(_ProductSteps, SharedStepping):
    """A product formula with the same steps at every node."""

    @property
    def _spectrum(self) -> Spectrum:
        return self._product.spectrum

    @property
    def _errors(self) -> StepBound:
        return step_bound(self._fitted, self._product, only_a=True)

    def _describe(self, steps: int) -> str:
        return f"{self._name}, {steps:,} shared step{'s' * (steps > 1)}"

    def _relative_error(self, start: float, steps: int) -> float:
        t = self._budget.t
        if self._ends is not None:
            return float(self._ends.bound(1.0, start, t, steps, (self._ends.initial, math.inf)))
        bound = super()._relative_error(start, steps)
        if (
            len(self._step_factors) == 1
            or not self._fitted.generator.is_constant
            or self._order > 2
        ):
            return bound
        plain, rate = float(self._errors(1.0, start, t, steps)), self._fitted.derived(_rate)
        return min(bound, extrapolated_error(plain, rate * (t - start) / steps))

    def _saving(self, steps: int) -> Array | float:
        """Return how much less each mean is biased than the error in u alone would allow.

        To first order, the final end of the telescoped error moves the mean of O only through OK +
        K†O, which is small for a local O.
        """
        budget, ends = self._budget, self._ends
        if ends is None or not ends.final or not self._relative_error(0.0, steps) < math.inf:
            return 0.0
        felt = [ends.bound(1.0, 0.0, budget.t, steps, (ends.initial, end)) for end in ends.final]
        unfelt = self._relative_error(0.0, steps) - np.array(felt)
        reach = budget.reach([self._spectrum.window(0.0, budget.t)])
        return np.asarray(2 * budget.question.norms * budget.size * reach * unfelt)

    @cached_property
    def _ends(self) -> _Ends | None:
        """The norms at the ends of the telescoped bound, or None where that bound does not apply.

        It needs u₀ as the only input, no extrapolation and no insertion.
        """
        budget, question = self._budget, self._budget.question
        from_u0_alone = [each.time for each in budget.start_times] == [0.0]
        if not from_u0_alone or len(self._step_factors) > 1 or self._summation.pieces > 1:
            return None
        bound = self._errors
        if not isinstance(bound, StepErrors) or (commutator := bound.commutator) is None:
            return None
        final = []
        if question.bra is None and not question.overlaps.weighs_readings:
            pairs = zip(question.overlaps.paulis, question.norms, strict=True)
            final = [in_expectation(commutator, each) / (norm or 1.0) for each, norm in pairs]
        return _Ends(bound, on_state(commutator, budget.fitted.initial), final)

    def _measured_bias(self) -> Bias | None:
        if not self._is_calibrated:
            return None
        is_large = not fits_one_window(self._fitted)
        kind = WindowCalibration if self._budget.uses_windows and is_large else Calibration
        return cache(partial(kind(self._product, self._budget), self._step_factors))


class PerNodeSteps(_ProductSteps):
    """A product formula with enough steps at each node to make that U(k) accurate by itself.

    The window is then the true one, and the depth grows with |k|.
    """

    @property
    def _cost(self) -> StepCost:
        near, far = self._errors(np.array([1.0, _FAR_NODE]), 0.0, self._budget.t, self._probe)
        return StepCost(1 / self._order, grows_with_cutoff=not far <= 2**self._order * near)

    @property
    def _probe(self) -> int:
        """A number of steps at which the error already falls as the power of the order."""
        return MOST_STEPS if self._fitted.generator.is_constant else 256

    def _describe(self, steps: int) -> str:
        return f"{self._name}, up to {steps:,} step{'s' * (steps > 1)} per node"

    @cached_property
    def _errors(self) -> StepBound:
        """The error at each node, as far as the answers feel it."""
        bound = step_bound(self._fitted, self._product, only_a=False)
        if not (isinstance(bound, DefectBound) and self._summation.has_light_cone):
            return bound
        question = self._budget.question
        observables = tuple(
            zip(question.overlaps.paulis[:-1], question.norms.tolist(), strict=False)
        )
        return partial(bound, cone=self._fitted.derived(_light_cone, bound, observables))

    def _design(self, shares: Shares) -> Design:
        budget, errors = self._budget, self._errors
        self._require_first_node(errors)
        discrete = self._on_true_windows(shares)
        fractions = self._fractions(discrete.node_sets)

        def counts(steps: int) -> list[Array]:
            return [np.ceil(steps * fraction).astype(np.int64) for fraction in fractions]

        def at_one_level(errors: StepBound, steps: int, most: float, step_factor: int) -> float:
            def bound(nodes: Array, start: float, count: int) -> Array:
                # A piece of an evolution errs no more than the whole, whose steps are no shorter.
                whole = errors(nodes, start, budget.t, step_factor * count)
                return np.minimum(self._summation.pieces * whole, most)

            falls = self._fitted.generator.is_constant
            return exposed_error(discrete.node_sets, counts(steps), bound, falls)

        def total_error(steps: int, most: float = math.inf, bound: StepBound = errors) -> float:
            return float(self._over_levels(partial(at_one_level, bound, steps, most), 1))

        norms = budget.question.norms
        if self._is_calibrated:
            calibration = Calibration(self._product, budget, discrete.terms(counts(1)))

            @cache
            def measured(steps: int) -> Array:
                # What is measured includes the rule's error, which has a bias of its own.
                return np.maximum(calibration(self._step_factors, steps) - discrete.bias, 0)

            steps = self._choose_steps(measured, shares)
            bias = measured(steps)
        else:
            steps = self._choose_steps(lambda count: total_error(count) * norms, shares)
            bias = total_error(steps, LARGEST_ERROR) * norms
        terms = discrete.terms(counts(steps))
        step_error = error_in_state(total_error(steps, LARGEST_ERROR), terms.total)
        # Another observable may lie outside these ones' light cone.
        everywhere = step_bound(self._fitted, self._product, only_a=False)
        unit_bias = total_error(steps, LARGEST_ERROR, everywhere)
        return self._assemble(discrete, terms, steps, bias, step_error, unit_bias)

    def _require_first_node(self, errors: StepBound) -> None:
        """Refuse before a wide rule is made, which takes seconds, if k = 1 is too deep already.

        On a wide window half of a rule's weight lies beyond that node. A tenth is assumed.
        """
        budget = self._budget
        (a, b), *_ = budget.true_windows or [(0.0, 0.0)]
        if self._fixed_steps or self._is_calibrated or b - a < _WIDE_WINDOW:
            return
        steps = _steps_at_first_node(budget, errors, self._order)
        cause = f"A is stiff, and even the node k = 1 takes {steps:,} Trotter steps"
        budget.limits.require_gates(steps * least_cnots(budget), cause, self._fewer_steps())

    def _fractions(self, node_sets: Sequence[NodeSet]) -> list[Array]:
        """Return the steps at each node, as a fraction of the most steps at any node.

        If node j errs by e_j/r_j^p in r_j steps, the mean depth is least for r_j ∝ e_j^(1/(p + 1)).
        Fractions are rounded up to powers of 2^¼, and to at least 1/64, so that circuits have few
        shapes. They are then capped, which makes the deepest circuit far shallower.
        """
        if self._fixed_steps or self._is_calibrated or self._budget.options.provisions.even_depth:
            return [np.ones(len(node_set.nodes)) for node_set in node_sets]
        bound, t = self._errors, self._budget.t
        errors = [bound(node_set.nodes, node_set.start, t, self._probe) for node_set in node_sets]
        if not 0 < (worst := max((error.max() for error in errors), default=0.0)) < math.inf:
            return [np.ones(len(error)) for error in errors]
        ideal = ((error / worst) ** (1 / (self._order + 1)) for error in errors)
        fractions = [2 ** (np.ceil(4 * np.log2(np.maximum(each, 1 / 64))) / 4) for each in ideal]
        exposures = np.concatenate([node_set.exposure for node_set in node_sets])
        cap = best_cap(
            np.concatenate(fractions), np.concatenate(errors) / worst, exposures, self._order
        )
        return [np.minimum(each / cap, 1) for each in fractions]
