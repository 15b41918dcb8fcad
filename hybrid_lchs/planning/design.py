"""All that a plan fixes before its random draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybrid_lchs.arrays import Array
from hybrid_lchs.circuits.hadamard import HadamardTests
from hybrid_lchs.circuits.measurement import Measurement
from hybrid_lchs.planning.budget import Task
from hybrid_lchs.planning.expansion import Expansion
from hybrid_lchs.planning.options import Options
from hybrid_lchs.sampling.distributions import Pairs, Product
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.sampler import Sampler, richardson_weights

_BYTES_PER_OUTCOME = 200


@dataclass(frozen=True, eq=False)
class Experiment:
    """An expansion, measured in the task's way number `way`. `gates` is a typical circuit's."""

    task: Task
    expansion: Expansion
    way: int
    shots: int | None
    biases: dict[str, Array]
    gates: int
    version: int = 2
    """That of the stored formats, which says how circuits are drawn."""

    @property
    def options(self) -> Options:
        return self.task.options

    @cached_property
    def tests(self) -> HadamardTests:
        measurement = self.task.observables.ways[self.way]
        return HadamardTests(self.expansion.branches, self.expansion.propagator, measurement)

    @cached_property
    def sampler(self) -> Sampler:
        return sampler_for(self.expansion, self.tests.measurement, self.options)

    @property
    def scale(self) -> float:
        return scale_of(self.expansion, self.options)

    @cached_property
    def bias(self) -> Array:
        return np.sum(list(self.biases.values()), axis=0)

    @property
    def value_ranges(self) -> Array:
        """How large one shot's value of each observable can be."""
        return self.scale * self.tests.measurement.largest_values

    def require_memory(self) -> None:
        """Refuse a list of circuits that would not fit."""
        circuits = self.sampler.most_terms(self.shots)
        self.options.require_bytes(
            circuits * len(self.bias) * _BYTES_PER_OUTCOME,
            f"it has up to {circuits:,} circuits",
            ["cap them with max_circuits="],
        )

    def draw(self, seed: int) -> Draws:
        self.require_memory()
        return self.sampler.draw(self.shots, seed, self.version)


def sampler_for(expansion: Expansion, measurement: Measurement, options: Options) -> Sampler:
    """A draw picks a pair of branches, a measurement basis and a noise factor."""
    bases, extrapolation = measurement.probabilities, richardson_weights(options.folds)
    settings = np.array([(basis, fold) for basis in range(len(bases)) for fold in options.folds])
    weights = np.outer(bases, extrapolation / np.abs(extrapolation).sum()).ravel()
    table = Product(Pairs(expansion.sizes), settings, weights)
    return Sampler(table, options.sampling == "stratified", options.max_circuits)


def scale_of(expansion: Expansion, options: Options) -> float:
    """The sum of the sizes of all terms' weights."""
    total = float(expansion.sizes.sum())
    return total * total * float(np.abs(richardson_weights(options.folds)).sum())
