"""All that a plan fixes before its random draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from hybrid_lchs.circuits.evolution.propagators import Propagator
from hybrid_lchs.circuits.hadamard import HadamardTests
from hybrid_lchs.circuits.preparation import NEGLIGIBLE_ANGLE
from hybrid_lchs.circuits.terms import Terms
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.kernels.rule import Rule
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.options import CALIBRATION_SHARE, Options
from hybrid_lchs.sampling.distributions import Product
from hybrid_lchs.sampling.sampler import Sampler, richardson_weights

# Plans allow for 3% of readings being wrong, which enlarges each sign by 1/(1 − 2 × 0.03).
_READOUT_GAIN = 1 / 0.94
# At 3%, a qubit's rates add at most 0.93 of the worst variance, and then only if the answer is
# as large as it can be, where the shots themselves vary least. A quarter more covers one qubit
# always, and several unless the answer is near that extreme, which is too rare to pay for.
_CALIBRATION_ROOM = 1.25**0.5


@dataclass(frozen=True, eq=False)
class Design:
    """Terms, the circuits that evolve them, and their errors. Pricing adds the fields from `way`.

    Attributes:
        biases: for each cause, its effect on each column.
        state_error: a bound on the error in u itself, where the terms stand for one.
        stretches: the multiples of the steps from which to extrapolate.
        way: which of the budget's ways to measure is used.
        gates: about how many a circuit has.
        shots: in all, readout calibrations included.
        price: what the search compared it by.
        version: that of the stored formats, which says how circuits are drawn.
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
    candidate: int = 0
    shots: int | None = None
    gates: int = 1
    version: int = 3
    price: tuple[float, ...] = ()

    @property
    def options(self) -> Options:
        return self.budget.options

    @cached_property
    def tests(self) -> HadamardTests:
        candidate, mitigated = (
            self.budget.candidates[self.candidate],
            bool(self.options.mitigate_readout),
        )
        return HadamardTests(self.terms, self.propagator, candidate, mitigated)

    @property
    def calibration_shots(self) -> int:
        """How many of `shots` each of the two readout calibrations gets."""
        return int(CALIBRATION_SHARE * self.shots) if self.shots and self.tests.mitigated else 0

    @property
    def drawn_shots(self) -> int | None:
        return self.shots and self.shots - 2 * self.calibration_shots

    @cached_property
    def sampler(self) -> Sampler:
        """A draw picks a term, a measurement basis, a noise factor and a multiple of the steps."""
        bases = self.tests.measurement.probabilities
        settings = np.array(list(product(range(len(bases)), self.options.folds, self.step_factors)))
        weights = np.outer(bases, self._extrapolation / self._amplification).ravel()
        table = Product(self.terms.table, settings, weights)
        return Sampler(table, self.options.sampling == "stratified", self.options.max_circuits)

    @property
    def scale(self) -> float:
        """The sum of the sizes of all circuits' weights."""
        return self.terms.total * self._amplification

    @cached_property
    def bias(self) -> Array:
        return np.sum(list(self.biases.values()), axis=0)

    @property
    def value_ranges(self) -> Array:
        """How large one shot's value of each column can be."""
        return self.scale * self.tests.measurement.largest_values

    @property
    def sampled_ranges(self) -> Array:
        """`value_ranges`, with room for what readout mitigation adds to the sampling error."""
        if not self.tests.mitigated:
            return self.value_ranges
        return self.scale * self.tests.largest_values(_READOUT_GAIN) * _CALIBRATION_ROOM

    def rounding(self, gates: float) -> float:
        """An allowance for the relative error that gates and large angles leave in a state.

        An angle θ is known to εθ, and each stage of a matrix's transform adds half of that. Gates
        add ε/4 each, a few times what is measured, and 20ε covers preparation and readout. A
        vector's preparation also leaves out up to one negligible angle for each amplitude.
        """
        if (side := self.terms.outermost) is None:
            return 0.0
        generator = self.propagator.generator
        angles = generator.angles(side.node, np.array([0.0, side.stop]))
        vectors = (state.amplitudes for state in self.terms.states)
        amplitudes = max((len(vector) for vector in vectors if vector is not None), default=0)
        return NEGLIGIBLE_ANGLE * amplitudes + EPSILON * (
            20
            + gates / 4
            + self.terms.most_steps * self.step_factors[-1]
            + (2 + generator.stages) * float(np.abs(angles).sum())
        )

    def require_memory(self) -> None:
        """Refuse a list of circuits that would not fit."""
        self.budget.require_circuits(self.sampler.most_terms(self.shots))

    @property
    def _amplification(self) -> float:
        return float(np.abs(self._extrapolation).sum())

    @cached_property
    def _extrapolation(self) -> Array:
        return np.outer(richardson_weights(self.options.folds), step_weights(self.step_factors))


def step_weights(step_factors: Sequence[int]) -> Array:
    """Richardson's weights for an error that is a series in the square of the step."""
    return richardson_weights([step_factor**-2.0 for step_factor in step_factors])
