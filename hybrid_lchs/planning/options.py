"""The planning options, checked."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from hybrid_lchs.common.copies import ByValue
from hybrid_lchs.common.errors import InputError, one_of, real_number, whole_number
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.kernels.rule import Kernel, Rule
from hybrid_lchs.mitigation.echo import Echo
from hybrid_lchs.mitigation.mitigation import Mitigation, Provisions
from hybrid_lchs.mitigation.readout import ReadoutMitigation
from hybrid_lchs.mitigation.zne import ZeroNoise
from hybrid_lchs.planning.choices import DenseUnitary, Dilation, Dyson, Evolution, Trotter
from hybrid_lchs.sampling.intervals import shots_for


@dataclass(frozen=True)
class Relative:
    """A `precision` that is a share of the answer, for `estimate` and `sweep`.

    Pilot runs first find the least that the answer's size can be. A fresh run then gets `share` of
    that as its precision. An answer that the pilots cannot tell from 0 raises a `LimitError`, which
    gives their interval and their cost.

    Args:
        share: the interval's half-width over the size of the true answer, such as 0.05.

    Raises:
        InputError: if `share` is not between 0 and 1.

    Example:
        >>> import hybrid_lchs as hl
        >>> decay = hl.Problem([[3, 0], [0, 4]], [1, 1])
        >>> found = hl.estimate(decay, [[1, 0], [0, 0]], precision=hl.Relative(0.1), seed=0)
        >>> low, high = found.interval
        >>> round(found.compare().exact, 5), (high - low) / 2 < 0.000248
        (0.00248, True)
    """

    share: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "share", real_number("share", self.share, above=0, below=1))


@dataclass(frozen=True)
class Options:
    """How to plan. Each public function shows these options from here, with their meanings.

    Attributes:
        precision: the interval's half-width, bias included, in the units of the answer.
        confidence: the probability that the interval holds the true value.
        shots: "auto" for as many as `precision` could need, "adaptive" for as many as a first
            round's variance calls for, a total, or None for exact values.
        kernel: one of `hybrid_lchs.kernels`, or a `Rule` of your own. None lets the planner fit
            weights at the ‖c‖₁ that it finds cheapest.
        evolution: a `Trotter`, a `DenseUnitary` or a `Dyson`, or a `Dilation` in place of LCHS.
            None takes the cheaper of the first two.
        sampling: "stratified", or "iid" for independent draws.
        seed: fixes which circuits are drawn.
        pairs: "mirrored" applies the rule once, "all" is the published scheme, which applies it
            twice, and "auto" takes the cheaper.
        rescale: an exact change of variables that lowers the shots: "diagonal", "dense" (which
            rests on a classical solve), None, or "auto" for one only where it pays.
        patch: "auto" keeps only the wires of a lattice that the answer depends on, where that
            saves, and counts the rest as a bias. None keeps every wire.
        scalable: use no dense unitary, and solve nothing larger than a fixed size, so that planning
            takes a time polynomial in the size of the input.
        max_circuits: run at most this many distinct circuits. The estimate stays unbiased.
        mitigate: correct for the device's noise by echoes, and allow in the interval for what is
            left. A call that also runs begins with a small echo, which sizes the shots or stops it.
        zne: extrapolate to zero noise from these odd noise factors. True means (1, 3).
        mitigate_readout: measure how often each qubit is misread, and correct for it.
        max_shots: refuse a plan that needs more shots.
        max_gates: refuse a plan that needs more gates in one circuit.
        max_bytes: refuse a plan that needs more memory.
    """

    precision: float = 1e-2
    confidence: float = 0.95
    shots: int | str | None = "auto"
    kernel: Kernel | Rule | None = None
    evolution: Evolution | None = None
    sampling: str = "stratified"
    seed: int | None = None
    pairs: str = "auto"
    rescale: str | None = "auto"
    patch: str | None = "auto"
    scalable: bool = False
    max_circuits: int | None = None
    mitigate: bool = False
    zne: bool | Sequence[int] = False
    mitigate_readout: bool = False
    max_shots: float = Limits.max_shots
    max_gates: float = Limits.max_gates
    max_bytes: float = Limits.max_bytes
    by_states: bool = False
    """Whether the run is known to use method="statevector". It is no option of the user's."""
    is_relative: bool = False
    """Whether the user gave `precision` as a `Relative`, whose share it then holds."""

    def __post_init__(self) -> None:
        if isinstance(self.precision, Relative):
            raise InputError(
                "precision=hl.Relative needs pilot runs, which only hl.estimate and hl.sweep make "
                "for it. Give precision as a plain number here."
            )
        # Each value is put in one form, since stored runs are recognised by a hash of them.
        for name, value in self._in_plain_form().items():
            object.__setattr__(self, name, value)
        one_of("sampling", self.sampling, ("stratified", "iid"))
        one_of("pairs", self.pairs, ("auto", "all", "mirrored"))
        if self.rescale is not None:
            one_of("rescale", self.rescale, ("auto", "diagonal", "dense"))
        if self.patch is not None and not (isinstance(self.patch, str) and self.patch == "auto"):
            raise InputError(f"patch is {self.patch!r}; give 'auto', or None to keep every wire.")
        if not isinstance(self.kernel, Kernel | Rule | None):
            raise InputError(
                f"kernel is {self.kernel!r}; give an instance such as hl.kernels.Optimized(), "
                "an hl.kernels.Rule, or None."
            )
        if not isinstance(self.evolution, Evolution | None):
            raise InputError(
                f"evolution is {self.evolution!r}; give hl.Trotter(), hl.DenseUnitary(), "
                "hl.Dyson(), hl.Dilation() or None."
            )
        if self.is_relative and isinstance(self.shots, int):
            raise InputError(
                "precision=hl.Relative chooses the shots, so shots cannot be a number. Leave one "
                "of them out."
            )
        self._check_scalable()
        self._check_dilation()
        for each in self.mitigations:
            if isinstance(self.shots, int) and self.shots < each.least_shots:
                raise InputError(
                    f"shots is {self.shots}, too few to calibrate with. Give at least "
                    f"{each.least_shots:,}, or leave {each.option} off."
                )
        shots = self.shots if isinstance(self.shots, int) else 0
        self.limits.require_shots(shots, "shots= asks for them", ["ask for fewer"])

    def _in_plain_form(self) -> dict[str, Any]:
        """Check the numbers and the mitigations, and return them as plain Python values."""
        zne, echo = ZeroNoise.from_option(self.zne), Echo.from_option(self.mitigate)
        plain = {
            "zne": zne.factors if zne else False,
            "mitigate": bool(echo),
            # An echo measures the readout too, so a calibration beside it would only cost shots.
            "mitigate_readout": bool(
                ReadoutMitigation.from_option(self.mitigate_readout) and not echo
            ),
            "precision": real_number("precision", self.precision, above=0),
            "confidence": real_number("confidence", self.confidence, above=0, below=1),
        }
        if self.shots is not None and not self.sizes_shots:
            others = ", 'auto', 'adaptive' or None"
            plain["shots"] = whole_number("shots", self.shots, at_least=1, or_else=others)
        if (cap := self.max_circuits) is not None:
            plain["max_circuits"] = whole_number("max_circuits", cap, at_least=2, at_most=math.inf)
        return plain

    def _check_scalable(self) -> None:
        if not isinstance(self.scalable, bool | np.bool_):
            raise InputError(f"scalable is {self.scalable!r}; give True or False.")
        ruled_out = {
            "hl.DenseUnitary() computes each unitary": isinstance(self.evolution, DenseUnitary),
            "rescale='dense' solves a matrix equation": self.rescale == "dense",
        }
        for cause, is_asked in ruled_out.items():
            if self.scalable and is_asked:
                raise InputError(
                    f"{cause} classically, which scalable=True rules out. Leave one of them out."
                )

    def _check_dilation(self) -> None:
        obstacles = {
            "mitigate=True runs each circuit backward, which no reset allows": self.mitigate,
            "kernel chooses the nodes of LCHS": self.kernel is not None,
            "pairs chooses the pairs of nodes of LCHS": self.pairs != "auto",
        }
        for cause, is_asked in obstacles.items():
            if self.dilates and is_asked:
                others = " zne and mitigate_readout serve both." * self.mitigate
                raise InputError(
                    f"{cause}, so hl.Dilation cannot take it. Leave one of them out.{others}"
                )

    def require_insertions(self, asked: str) -> None:
        """Refuse the options under which no Pauli word can be inserted, as `asked` needs."""
        if self.pairs == "all":
            raise InputError(
                f"pairs='all' has no meaning for {asked}, which applies the rule only once. Leave "
                "pairs out."
            )
        choice = self.evolution
        if isinstance(choice, Dyson) or (
            isinstance(choice, Trotter) and (choice.extrapolate or choice.shared is False)
        ):
            raise InputError(
                f"evolution is {choice!r}, but {asked} takes shared steps, with no extrapolation. "
                "Give hl.Trotter(), hl.Trotter(steps) or hl.DenseUnitary()."
            )

    @property
    def dilates(self) -> bool:
        """Whether the scheme is a dilation, and not LCHS."""
        return isinstance(self.evolution, Dilation)

    @property
    def sizes_shots(self) -> bool:
        """Whether the shots follow from the precision."""
        return isinstance(self.shots, str) and self.shots in ("auto", "adaptive")

    @property
    def fixed_steps(self) -> int | None:
        """The evolution's number of steps, if the user has fixed it."""
        return None if self.evolution is None else self.evolution.fixed_steps

    @property
    def is_calibrated(self) -> bool:
        """Whether biases are to be measured classically, and not bounded."""
        return self.evolution is not None and self.evolution.is_calibrated

    def shots_to_resolve(self, share: float, relative: float) -> float:
        """Return the least shots for a `relative` error in a ‖u‖² of this share of its bound."""
        if self.shots is None:
            return 0.0
        return shots_for(relative * (math.sqrt(share) if self.dilates else share), self.confidence)

    @cached_property
    def limits(self) -> Limits:
        return Limits(self.max_shots, self.max_gates, self.max_bytes)

    @cached_property
    def mitigations(self) -> tuple[Mitigation, ...]:
        """The mitigations that are asked for, in the order in which they map an experiment."""
        asked = (
            Echo.from_option(self.mitigate),
            ReadoutMitigation.from_option(self.mitigate_readout),
            ZeroNoise.from_option(self.zne),
        )
        return tuple(filter(None, asked))

    @cached_property
    def provisions(self) -> Provisions:
        """What the planner must allow for on their account."""
        return reduce(lambda others, each: each.provide(others), self.mitigations, Provisions())

    @property
    def stated(self) -> dict[str, Any]:
        """The options that a result states beside its precision, as JSON data."""
        names = "confidence shots sampling pairs rescale patch scalable max_circuits kernel"
        names += " evolution mitigate mitigate_readout zne"
        found = {name: getattr(self, name) for name in names.split()}
        written = {name: found[name] and repr(found[name]) for name in ("kernel", "evolution")}
        return found | written | {"scalable": bool(self.scalable)}

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle. The kernel goes by value, since it may hold a lambda."""
        return {**vars(self), "kernel": ByValue(self.kernel)}
