"""Zero-noise extrapolation: the circuits run with their CNOTs repeated, at several factors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError, whole_number
from hybrid_lchs.experiment.estimator import Corrections, Estimator, Mean, Measured
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.outcomes import Disturbance, Outcome
from hybrid_lchs.mitigation.mitigation import Mitigation, Provisions
from hybrid_lchs.sampling.draws import Draws
from hybrid_lchs.sampling.sampler import richardson_weights


@dataclass(frozen=True)
class ZeroNoise(Mitigation):
    """Makes the noise factor one more dimension of each draw, weighted by Richardson's rule.

    So the extrapolation happens in the weighted sum itself, and no correction follows. Apply it
    after any other mitigation, since it wraps the estimator that the experiment has.
    """

    factors: tuple[int, ...]

    option = "zne"

    @classmethod
    def from_option(cls, zne: Any) -> Self | None:
        """Return the mitigation that the user's `zne=` asks for, if any."""
        if zne is None or isinstance(zne, bool):
            return cls((1, 3)) if zne else None
        given = zne if np.iterable(zne) else []
        factors = [whole_number("A factor in zne", each, at_least=1) for each in given]
        if len(factors) < 2 or len(set(factors)) < len(factors) or any(f % 2 == 0 for f in factors):
            raise InputError(
                f"zne is {zne!r}; give True, or two or more distinct odd noise factors like (1, 3)."
            )
        return cls(tuple(sorted(factors)))

    def __call__(self, experiment: Experiment) -> Experiment:
        weights, demands = experiment.weights, experiment.demands
        extrapolation = {
            (fold, step_factor): of_fold * of_steps
            for fold, of_fold in zip(self.factors, richardson_weights(self.factors), strict=True)
            for (_, step_factor), of_steps in weights.extrapolation.items()
        }
        note = f"extrapolated to zero noise from noise factors {self.factors}."
        return replace(
            experiment,
            weights=replace(weights, extrapolation=extrapolation),
            estimator=ByNoiseFactor(experiment.estimator, self.factors),
            demands=demands._replace(repeater=demands.repeater or self.option),
            notes=(*experiment.notes, note),
        )

    def provide(self, others: Provisions) -> Provisions:
        return others._replace(
            circuits_a_term=others.circuits_a_term * len(self.factors),
            cnot_repeats=self.factors[-1],
            remedies=(*others.remedies, f"leave {self.option} off"),
        )


@dataclass(frozen=True)
class ByNoiseFactor(Estimator):
    """Wraps the `inner` estimator, and also reports the mean at each noise factor by itself."""

    inner: Estimator
    factors: Sequence[int]

    name = "zne"
    corrects_gates = True

    @property
    def allows_for_noise(self) -> bool:
        return self.inner.allows_for_noise

    @property
    def stored(self) -> dict[str, Any]:
        return {**super().stored, "inner": self.inner.stored}

    def planned_range(self, circuits: Circuits) -> Array:
        return self.inner.planned_range(circuits)

    def measure(
        self, circuits: Circuits, draws: Draws, outcomes: Mapping[Key, Outcome], confidence: float
    ) -> Measured:
        found = self.inner.measure(circuits, draws, outcomes, confidence)
        richardson = dict(zip(self.factors, richardson_weights(self.factors), strict=True))

        def alone(of_terms: Callable[[int], Array], fold: int) -> Mean:
            weights = draws.weights * (draws.labels[:, 3] == fold) / richardson[fold]
            return lambda index: float(weights @ of_terms(index))

        by_factor = {fold: alone(found.corrected, fold) for fold in self.factors}
        signal = found.corrections.signal if found.corrections else None
        raw = alone(found.raw, self.factors[0])
        return found._replace(corrections=Corrections(raw, by_factor, signal))

    def left_over(
        self, keys: Sequence[Key], bounds: Mapping[Key, Disturbance]
    ) -> Sequence[float] | None:
        return self.inner.left_over(keys, bounds)
