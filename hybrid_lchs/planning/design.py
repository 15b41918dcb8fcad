"""All that a plan fixes before its random draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from hybrid_lchs.circuits.ancilla_free import AncillaFreeTests, StringMeasurement
from hybrid_lchs.circuits.hadamard import HadamardTests, Key, reference_key
from hybrid_lchs.circuits.preparation import NEGLIGIBLE_ANGLE
from hybrid_lchs.circuits.propagators import Propagator, Side
from hybrid_lchs.circuits.terms import Terms
from hybrid_lchs.circuits.twirled import TwirledTests
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.mitigation.echo import FEWEST_TERMS, most_terms
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.options import Options
from hybrid_lchs.sampling.distributions import Product
from hybrid_lchs.sampling.sampler import Sampler, richardson_weights


@dataclass(frozen=True, eq=False)
class Design:
    """A sum of terms, the circuits that evolve them, and their errors.

    Pricing fills in the fields from `candidate` on.

    Attributes:
        biases: for each cause, its effect on the mean of each measured operator.
        state_error: a bound on the error in u itself, where the terms stand for one.
        unit_bias: the evolution's bias for any other operator of norm 1. Older stored runs lack it.
        step_factors: the multiples of the steps from which to extrapolate.
        candidate: the index of the budget's candidate measurement that is used.
        gates: about how many gates a circuit has.
        shots: the total, readout calibrations included.
        price: the `Price` by which the search compared it with others.
        signal: with `mitigate`, the share of the answer that is taken to survive the device.
        is_echo: whether only the small echo runs, which measures that share first.
        aim: a smaller precision than the options', for which shots were added.
        version: the version of the stored formats, which says how circuits are drawn.
    """

    budget: Budget
    description: str
    propagator: Propagator
    terms: Terms
    rule: Rule
    biases: dict[str, Array]
    state_error: float
    certified: bool
    step_factors: tuple[int, ...] = (1,)
    unit_bias: float | None = None
    candidate: int = 0
    shots: int | None = None
    gates: int = 1
    signal: float = 1.0
    is_echo: bool = False
    aim: float | None = None
    version: int = 5
    price: tuple[float, ...] = ()

    @property
    def options(self) -> Options:
        return self.budget.options

    @property
    def precision(self) -> float:
        return self.aim or self.options.precision

    @property
    def gives_answers(self) -> bool:
        """Whether it is neither a pilot nor a first echo, which only size another run."""
        return not (self.is_echo or self.budget.question.is_pilot)

    @cached_property
    def tests(self) -> HadamardTests:
        """The builder of this design's circuits."""
        mitigations, measurement = self.options.mitigations, self.budget.candidates[self.candidate]
        if self.options.is_echoed:
            if isinstance(measurement, StringMeasurement):
                return AncillaFreeTests(self.terms, self.propagator, measurement, mitigated=True)
            return TwirledTests(self.terms, self.propagator, measurement, mitigated=True)
        needs_counts = any(each.needs_counts for each in mitigations)
        plain = HadamardTests(self.terms, self.propagator, measurement, needs_counts)
        added = [item for each in mitigations for item in each.references(plain).items()]
        return replace(plain, references={reference_key(n): circuit for n, circuit in added})

    @cached_property
    def reference_shares(self) -> dict[Key, float]:
        """The share of all shots that each circuit of a mitigation gets."""
        return {
            reference_key(number): each.reference_share
            for each in self.options.mitigations
            for number in each.references(self.tests)
        }

    @property
    def reference_runs(self) -> list[tuple[Key, int]]:
        """The circuits that mitigations add, each with its shots."""
        return [
            (key, int(share * (self.shots or 0))) for key, share in self.reference_shares.items()
        ]

    @property
    def term_share(self) -> float:
        """The share of all shots that is left for the terms."""
        own = sum(each.own_share for each in self.options.mitigations)
        return 1 - own - sum(self.reference_shares.values())

    @property
    def drawn_shots(self) -> int | None:
        """The shots that are left for the terms."""
        if not self.shots:
            return self.shots
        own = sum(int(each.own_share * self.shots) for each in self.options.mitigations)
        return self.shots - own - sum(shots for _, shots in self.reference_runs)

    @cached_property
    def sampler(self) -> Sampler:
        """The sampler, whose draws pick a term, a basis, a noise factor and a step factor."""
        bases = self.tests.measurement.probabilities
        settings = np.array(list(product(range(len(bases)), self.options.folds, self.step_factors)))
        weights = np.outer(bases, self._extrapolation / self._amplification).ravel()
        table = Product(self.terms.table, settings, weights)
        if (cap := self.options.max_circuits) and self.options.is_echoed:
            # A plan refuses a cap that leaves fewer.
            cap = max(self.terms_under_cap, FEWEST_TERMS)
        return Sampler(table, self.options.sampling == "stratified", cap)

    @property
    def terms_under_cap(self) -> int:
        """The terms for which `max_circuits` leaves room, with `mitigate`."""
        return most_terms(self.tests, self._extrapolation.size, self.options.max_circuits or 0)

    @property
    def step_weights(self) -> Array:
        """The weight of each step factor in the extrapolation."""
        return step_weights(self.step_factors, self.propagator.plain.order)

    @property
    def scale(self) -> float:
        """The sum of all circuits' |weights|, including the factors from extrapolation."""
        return self.terms.total * self._amplification

    @cached_property
    def bias(self) -> Array:
        return np.sum(list(self.biases.values()), axis=0)

    @property
    def value_ranges(self) -> Array:
        """The largest value that one shot can give for each measured operator."""
        return self.scale * self.tests.measurement.largest_values

    @property
    def sampled_ranges(self) -> Array:
        """`value_ranges`, with room for what the mitigations add to the sampling error."""
        largest = self.tests.measurement.largest_values
        for mitigation in self.options.mitigations:
            largest = mitigation.planned_range(self.tests, largest)
        return self.scale * largest / self.signal

    def rounding(self, gates: float) -> float:
        """Return an allowance for the relative rounding error that a circuit leaves in a state.

        An angle θ is known to εθ, and each stage of a matrix's transform adds half of that. Gates
        add ε/4 each, a few times what is measured, and 20ε covers preparation and readout. A
        vector's preparation also leaves out up to one negligible angle for each amplitude.
        """
        if (side := self.terms.outermost) is None:
            return 0.0
        vectors = (state.amplitudes for state in self.terms.states)
        amplitudes = max((len(vector) for vector in vectors if vector is not None), default=0)
        return NEGLIGIBLE_ANGLE * amplitudes + EPSILON * (
            20
            + gates / 4
            + self.terms.most_steps * self.step_factors[-1]
            + self.propagator.total_angle(Side(side.node, 0.0, side.stop))
        )

    def require_memory(self) -> None:
        """Refuse a design whose list of circuits would exceed `max_bytes`."""
        self.budget.require_circuits(self.sampler.most_terms(self.shots))

    @property
    def _amplification(self) -> float:
        return float(np.abs(self._extrapolation).sum())

    @cached_property
    def _extrapolation(self) -> Array:
        return np.outer(richardson_weights(self.options.folds), self.step_weights)


def step_weights(step_factors: Sequence[int], order: int) -> Array:
    """Return Richardson's weights for an error that begins at this power of the step."""
    return richardson_weights([float(step_factor) ** -order for step_factor in step_factors])
