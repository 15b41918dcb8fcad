"""What every mitigation tells the planner and the recombination."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from hybrid_lchs.circuits.hadamard import HadamardTests, Key, Reference
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.execution.tally import Outcome


class Moments(NamedTuple):
    """What the drawn circuits measured, before or after a correction.

    Attributes:
        table: `HadamardTests.moments` of each circuit, as [circuit, moment, measured operator].
        shifts: how far one standard error of each calibrated quantity moves the means, as
            [quantity, circuit, measured operator]. They widen the interval.
        largest: how large one shot's value of each measured operator can be.
    """

    table: Array
    shifts: Array
    largest: Array


@dataclass(frozen=True)
class Mitigation:
    """One technique: the circuits that it adds, their cost in shots, and its correction.

    The defaults change nothing, so a subclass overrides only what it needs.

    Attributes:
        option: the name by which messages and stored runs know it.
        reference_share: the share of all shots that each of its reference circuits gets.
        own_share: the share of all shots for circuits that it adds in another way.
        least_shots: the fewest shots in all with which it works.
        needs_counts: whether it needs every circuit's counts, and not only their moments.
    """

    option: ClassVar[str]
    reference_share: ClassVar[float] = 0.0
    own_share: ClassVar[float] = 0.0
    least_shots: ClassVar[int] = 0
    needs_counts: ClassVar[bool] = False

    @property
    def note(self) -> str:
        """What a plan and a result say about it."""
        return f"mitigated by {self.option}."

    @property
    def noise_factors(self) -> tuple[int, ...]:
        """How often each CNOT acts. The results at several factors are extrapolated to none."""
        return (1,)

    def references(self, tests: HadamardTests) -> Mapping[int, Reference]:
        """Return the circuits that it adds, by numbers that no other mitigation uses."""
        return {}

    def planned_range(self, tests: HadamardTests, largest: Array) -> Array:
        """Return the range of one shot for which to plan, if without it that is `largest`."""
        return largest

    def correct(
        self,
        tests: HadamardTests,
        keys: Sequence[Key],
        outcomes: Mapping[Key, Outcome],
        moments: Moments,
    ) -> Moments:
        """Return the corrected `moments` of the circuits `keys`. `outcomes` has the references."""
        return moments
