"""The planning options, checked."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_lchs.common.copies import ByValue
from hybrid_lchs.common.errors import InputError, one_of, real_number, whole_number
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.kernels.rule import Kernel, Rule
from hybrid_lchs.mitigation.echo import Echo
from hybrid_lchs.mitigation.mitigation import Mitigation
from hybrid_lchs.planning.choices import DenseUnitary, Evolution


@dataclass
class Options:
    """The options of `hybrid_lchs.plan`, with those that ask for a mitigation as objects."""

    precision: float = 1e-2
    confidence: float = 0.95
    shots: int | str | None = "auto"
    kernel: Kernel | Rule | None = None
    evolution: Evolution | None = None
    sampling: str = "stratified"
    max_circuits: int | None = None
    max_shots: float = Limits.max_shots
    max_gates: float = Limits.max_gates
    max_bytes: float = Limits.max_bytes
    pairs: str = "auto"
    rescale: str | None = "auto"
    scalable: bool = False
    mitigations: tuple[Mitigation, ...] = ()
    seed: int | None = None
    by_states: bool = False
    """Whether the run is known to use method="statevector". It is no option of the user's."""

    def __post_init__(self) -> None:
        self.precision = real_number("precision", self.precision, above=0)
        self.confidence = real_number("confidence", self.confidence, above=0, below=1)
        if self.shots is not None and not self.sizes_shots:
            others = ", 'auto', 'adaptive' or None"
            self.shots = whole_number("shots", self.shots, at_least=1, or_else=others)
        one_of("sampling", self.sampling, ("stratified", "iid"))
        one_of("pairs", self.pairs, ("auto", "all", "mirrored"))
        if self.rescale is not None:
            one_of("rescale", self.rescale, ("auto", "diagonal", "dense"))
        if self.max_circuits is not None:
            self.max_circuits = whole_number(
                "max_circuits", self.max_circuits, at_least=2, at_most=math.inf
            )
        if not isinstance(self.kernel, Kernel | Rule | None):
            raise InputError(
                f"kernel is {self.kernel!r}; give an instance such as hl.kernels.Optimized(), "
                "an hl.kernels.Rule, or None."
            )
        if not isinstance(self.evolution, Evolution | None):
            raise InputError(
                f"evolution is {self.evolution!r}; give hl.Trotter(), hl.DenseUnitary(), "
                "hl.Dyson() or None."
            )
        self._check_scalable()
        for each in self.mitigations:
            if isinstance(self.shots, int) and self.shots < each.least_shots:
                raise InputError(
                    f"shots is {self.shots}, too few to calibrate with. Give at least "
                    f"{each.least_shots:,}, or leave {each.option} off."
                )
        self.limits = Limits(self.max_shots, self.max_gates, self.max_bytes)
        if isinstance(self.shots, int):
            self.limits.require_shots(self.shots, "shots= asks for them", ["ask for fewer"])

    def _check_scalable(self) -> None:
        if not isinstance(self.scalable, bool | np.bool_):
            raise InputError(f"scalable is {self.scalable!r}; give True or False.")
        ruled_out = {
            "hl.DenseUnitary() computes each unitary": isinstance(self.evolution, DenseUnitary),
            "steps='calibrate' solves the problem": getattr(self.evolution, "steps", 0)
            == "calibrate",
            "rescale='dense' solves a matrix equation": self.rescale == "dense",
        }
        for cause, is_asked in ruled_out.items():
            if self.scalable and is_asked:
                raise InputError(
                    f"{cause} classically, which scalable=True rules out. Leave one of them out."
                )

    @property
    def sizes_shots(self) -> bool:
        """Whether the shots follow from the precision."""
        return isinstance(self.shots, str) and self.shots in ("auto", "adaptive")

    @property
    def is_echoed(self) -> bool:
        """Whether `mitigate` is on."""
        return Echo() in self.mitigations

    @property
    def folds(self) -> tuple[int, ...]:
        """The noise factors at which circuits run."""
        return max((each.noise_factors for each in self.mitigations), key=len, default=(1,))

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle. The kernel goes by value, since it may hold a lambda."""
        return {**vars(self), "kernel": ByValue(self.kernel)}
