"""A mitigation: a map from one experiment to another that suffers less from noise."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from hybrid_lchs.circuits.gates import Block
from hybrid_lchs.circuits.keyed import Decoder, Extended, Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.experiment.experiment import Experiment, Schedule
from hybrid_lchs.experiment.weights import Listing


class Provisions(NamedTuple):
    """What the planner must allow for before there is an experiment to map.

    Attributes:
        circuits_a_term: the factor by which the circuits will multiply.
        cnot_repeats: how often each CNOT will act, at most.
        by_words: whether means will be corrected word by word, so that an operator must be a
            plain sum of Pauli words.
        in_pairs: whether each circuit will run with its opposite, which makes an ancilla needless.
        even_depth: whether all circuits should take the same steps.
        remedies: how to undo any growth of the gates and shots, for a refusal.
    """

    circuits_a_term: int = 1
    cnot_repeats: int = 1
    by_words: bool = False
    in_pairs: bool = False
    even_depth: bool = False
    remedies: tuple[str, ...] = ()


class Mitigation(ABC):
    """One technique against noise. Calling it maps an experiment to the mitigated one.

    Attributes:
        option: the name by which messages and stored runs know it.
        least_shots: the smallest total of shots with which the technique works.
        revision: rises whenever its circuits change, so that a stored run can keep its own.
    """

    option: ClassVar[str]
    least_shots: ClassVar[int] = 0
    revision: ClassVar[int] = 1

    @classmethod
    def from_option(cls, value: Any) -> Self | None:
        """Return the mitigation if the user's value of its `option` turns it on, and else None."""
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{cls.option} is {value!r}; give True or False.")
        return cls() if value else None

    @abstractmethod
    def __call__(self, experiment: Experiment) -> Experiment: ...

    def provide(self, others: Provisions) -> Provisions:
        """Return the provisions of the `others`, with this mitigation's needs added."""
        return others


class KnownCircuit(NamedTuple):
    """A circuit whose ideal outcome is known: its gates, and the wires that it reads."""

    block: Block
    wires: tuple[int, ...]


def with_calibrations(
    experiment: Experiment, calibrations: Mapping[Key, KnownCircuit], share: float, least_shots: int
) -> Experiment:
    """Return the experiment with some calibrations first, each of which gets a `share` of shots."""
    return replace(
        experiment,
        circuits=_WithCalibrations(experiment.circuits, calibrations),
        schedule=_CalibrationsFirst(least_shots, tuple(calibrations), share),
    )


@dataclass(frozen=True, eq=False)
class _WithCalibrations(Extended):
    calibrations: Mapping[Key, KnownCircuit]

    @property
    def repeats_a_step(self) -> bool:
        return self.inner.repeats_a_step

    def block(self, key: Key) -> Block:
        return self.calibrations[key].block if key in self.calibrations else self.inner.block(key)

    def decoder(self, key: Key) -> Decoder:
        if key in self.calibrations:
            return Decoder(self.calibrations[key].wires)
        return self.inner.decoder(key)


@dataclass(frozen=True)
class _CalibrationsFirst(Schedule):
    keys: tuple[Key, ...] = ()
    share: float = 0.0

    @property
    def term_share(self) -> float:
        return 1 - self.share * len(self.keys)

    def term_shots(self, shots: int) -> int:
        return shots - int(self.share * shots) * len(self.keys)

    def runs(self, experiment: Experiment) -> Listing:
        shots, terms = int(self.share * (experiment.shots or 0)), super().runs(experiment)
        return Listing.of([(key, shots) for key in self.keys]) + terms if len(terms) else terms
