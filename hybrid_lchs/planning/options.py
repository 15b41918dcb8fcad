"""The planning options, checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hybrid_lchs.copies import ByValue
from hybrid_lchs.errors import InputError, LimitError, one_of, real_number, whole_number
from hybrid_lchs.kernels.rule import Kernel, Rule
from hybrid_lchs.planning.evolutions.evolution import DenseUnitary, Trotter

_MOST_SHOTS = 10**15


@dataclass
class Options:
    """See `hybrid_lchs.plan` for their meaning."""

    precision: float = 1e-2
    confidence: float = 0.95
    shots: int | str | None = "auto"
    kernel: Kernel | Rule | None = None
    evolution: Trotter | DenseUnitary | None = None
    sampling: str = "stratified"
    max_circuits: int | None = None
    zne: Any = False
    max_shots: float = 1e9
    max_gates: float = 1e7
    max_bytes: float = 2.0**33

    def __post_init__(self) -> None:
        self.precision = real_number("precision", self.precision, above=0)
        self.confidence = real_number("confidence", self.confidence, above=0, below=1)
        if self.shots is not None and not (isinstance(self.shots, str) and self.shots == "auto"):
            self.shots = whole_number("shots", self.shots, at_least=1, or_else=", 'auto' or None")
        one_of("sampling", self.sampling, ("stratified", "iid"))
        if self.max_circuits is not None:
            self.max_circuits = whole_number("max_circuits", self.max_circuits, at_least=2)
        if not isinstance(self.kernel, Kernel | Rule | None):
            raise InputError(
                f"kernel is {self.kernel!r}; give an instance such as hl.kernels.Optimized(), "
                "an hl.kernels.Rule, or None."
            )
        if not isinstance(self.evolution, Trotter | DenseUnitary | None):
            raise InputError(
                f"evolution is {self.evolution!r}; give hl.Trotter(), hl.DenseUnitary() or None."
            )
        self.folds = _checked_folds(self.zne)
        for limit in ("max_shots", "max_gates", "max_bytes"):
            if getattr(self, limit) != math.inf:
                real_number(limit, getattr(self, limit), above=0)
        if isinstance(self.shots, int):
            self.require_shots(self.shots, "shots= asks for them", ["ask for fewer"])

    def __getstate__(self) -> dict[str, Any]:
        """A kernel may hold a lambda."""
        return {**vars(self), "kernel": ByValue(self.kernel)}

    def require_shots(self, shots: float, cause: str, remedies: Sequence[str]) -> None:
        if not shots <= _MOST_SHOTS:
            raise LimitError(
                f"The plan needs {shots:.3g} shots, since {cause}, and no max_shots allows more "
                f"than {_MOST_SHOTS:.0e}. {_either([*remedies, 'use shots=None on a simulator'])}"
            )
        _require(shots, "shots", cause, remedies, "max_shots", self.max_shots)

    def require_gates(self, gates: float, cause: str, remedies: Sequence[str] = ()) -> None:
        _require(gates, "gates in one circuit", cause, remedies, "max_gates", self.max_gates)

    def require_bytes(self, size: float, cause: str, remedies: Sequence[str]) -> None:
        _require(size, "bytes of memory", cause, remedies, "max_bytes", self.max_bytes)


def checked_seed(seed: object) -> int | None:
    return None if seed is None else whole_number("seed", seed, at_least=0, or_else=", or None")


def fresh_seed() -> int:
    """A random seed that survives a trip through JSON in any language."""
    return int(np.random.default_rng().integers(2**53))


def _require(
    needed: float, unit: str, cause: str, remedies: Sequence[str], option: str, limit: float
) -> None:
    if not needed <= limit:
        refusal = LimitError(
            f"The plan needs about {needed:.3g} {unit}, since {cause}. The limit is "
            f"{option}={limit:.3g}. {_either([*remedies, f'raise {option}'])}"
        )
        refusal.excess = needed / limit
        raise refusal


def _either(remedies: Sequence[str]) -> str:
    *others, last = remedies
    text = f"{', '.join(others)}, or {last}." if others else f"{last}."
    return text[0].upper() + text[1:]


def _checked_folds(zne: Any) -> tuple[int, ...]:
    if zne is None or isinstance(zne, bool):
        return (1, 3) if zne else (1,)
    folds = (
        [whole_number("A factor in zne", f, at_least=1) for f in zne] if np.iterable(zne) else []
    )
    if len(folds) < 2 or len(set(folds)) < len(folds) or any(fold % 2 == 0 for fold in folds):
        raise InputError(
            f"zne is {zne!r}; give True, or two or more distinct odd noise factors like (1, 3)."
        )
    return tuple(sorted(folds))
