"""From the outcomes of an experiment's circuits to the statistics of its measured operators."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.experiment.outcomes import Disturbance, Outcome
from hybrid_lchs.experiment.weights import keys_of
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.intervals import Sampled, summarise

Statistics = Callable[[int, float], Sampled]
"""The mean of measured operator `index` less `ratio` times the last, if weights add up to 1."""

Mean = Callable[[int], float]
"""One number for each measured operator, by its index."""


class Corrections(NamedTuple):
    """What a mitigation reports beside the corrected means.

    Attributes:
        raw: the mean before any correction or extrapolation.
        by_factor: the mean at each noise factor, if there are several to extrapolate from.
        signal: the share of the mean that survived the device, if an echo measured it.
    """

    raw: Mean
    by_factor: Mapping[int, Mean] | None = None
    signal: Mean | None = None


class Measured(NamedTuple):
    """The statistics that an estimator makes of the outcomes.

    Attributes:
        raw, corrected: a measured operator's mean in each drawn term, before and after any
            correction.
    """

    statistics: Statistics
    raw: Callable[[int], Array]
    corrected: Callable[[int], Array]
    corrections: Corrections | None = None


class Moments(NamedTuple):
    """What the drawn circuits measured, before or after a correction.

    Attributes:
        table: `Circuits.moments` of each circuit, as [circuit, moment, measured operator].
        shifts: how far one standard error of each calibrated quantity moves the means, as
            [quantity, circuit, measured operator]. They widen the interval.
        largest: how large one shot's value of each measured operator can be.
    """

    table: Array
    shifts: Array
    largest: Array


@dataclass(frozen=True)
class Estimator:
    """The plain estimator: each mean is the weighted sum of the drawn circuits' means.

    A mitigation overrides `correct` to change the circuits' moments, or `measure` to do more.

    Attributes:
        name: the estimator's name in a stored run.
        corrects_gates: whether it undoes gate errors, so that the device's error rates no longer
            say how much signal is lost.
    """

    name: ClassVar[str] = "sum"
    corrects_gates: ClassVar[bool] = False

    @property
    def allows_for_noise(self) -> bool:
        """Whether the intervals include an allowance for all the noise left after correction."""
        return False

    @property
    def stored(self) -> dict[str, Any]:
        return {"name": self.name, **vars(self)}

    def planned_range(self, circuits: Circuits) -> Array:
        """Return the range of one shot for which to plan, for each measured operator."""
        return circuits.measurement.largest_values

    def measure(
        self, circuits: Circuits, draws: Draws, outcomes: Mapping[Key, Outcome], confidence: float
    ) -> Measured:
        """Return the statistics of the measured operators, from the outcomes of all circuits."""
        keys, largest = keys_of(draws), circuits.measurement.largest_values
        # The device may have returned more or fewer shots than it was asked for.
        draws = replace(draws, shots=np.array([outcomes[key].shots for key in keys], dtype=int))
        raw = np.reshape([outcomes[key].moments for key in keys], (len(keys), 3, len(largest)))
        moments = Moments(raw, np.zeros((0, len(keys), len(largest))), largest)
        table, shifts, largest = (
            self.correct(circuits, keys, outcomes, moments) if keys else moments
        )
        means, squares, products = table.transpose(1, 2, 0)
        by_quantity = draws.weights @ shifts

        def statistics(index: int, ratio: float) -> Sampled:
            of_shots = summarise(
                draws,
                means[index] - ratio * means[-1],
                squares[index] - 2 * ratio * products[index] + ratio**2 * squares[-1],
                float(largest[index] + abs(ratio) * largest[-1]),
                confidence,
            )
            of_calibration = np.linalg.norm(by_quantity[:, index] - ratio * by_quantity[:, -1])
            return of_shots.widened(float(of_calibration), confidence)

        return Measured(statistics, lambda index: raw[:, 0, index], lambda index: means[index])

    def correct(
        self,
        circuits: Circuits,
        keys: Sequence[Key],
        outcomes: Mapping[Key, Outcome],
        moments: Moments,
    ) -> Moments:
        """Return the corrected `moments` of the circuits `keys`. `outcomes` has all circuits."""
        return moments

    def left_over(
        self, keys: Sequence[Key], bounds: Mapping[Key, Disturbance]
    ) -> Sequence[float] | None:
        """Bound the noise left in each of `keys` after correction, or return None if unknown."""
        return [bounds[key].of_gates + bounds[key].of_readout for key in keys]
