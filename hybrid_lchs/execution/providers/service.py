"""The interface to a provider with a queue, whose jobs have ids and outlive this process."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.algebra.paulis import masks
from hybrid_lchs.circuits.gates import Converter, Gate
from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.execution import noise
from hybrid_lchs.execution.job import Runs
from hybrid_lchs.execution.providers.binding import Compiled, Template, templates
from hybrid_lchs.execution.providers.provider import Provider
from hybrid_lchs.execution.tally import Histogram, Order

BINDING_COST = 25
"""One more row of a job that binds parameters takes about as long as this many shots."""


class Reply(NamedTuple):
    """A finished job: each row's histogram, or None; no rows at all if it failed as a whole."""

    histograms: Sequence[Histogram | None] = ()
    failure: str = "the provider gives no reason"


class Service(Provider, ABC):
    """We submit its jobs ourselves, since the plugins submit and wait in one call."""

    @property
    def is_queued(self) -> bool:
        """False for a set-up that only the plugin can run."""
        return True

    @property
    def patience(self) -> float:
        """How many seconds to wait for a job."""
        return math.inf

    def compiled(self, tests: HadamardTests, runs: Runs) -> dict[Key, Compiled]:
        """Each circuit in the provider's form. A circuit that it cannot take is refused."""
        circuits = ((k, self._gates(tests, k, k.fold), tests.measured_wires(k)) for k, _ in runs)
        compiled = {}
        for number, template in enumerate(templates(circuits)):
            program = self._program(template)
            for key, values in template.values.items():
                compiled[key] = Compiled(number, program, values, len(template.gates))
        return compiled

    @abstractmethod
    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        """Send a job, and give its id at once."""

    @abstractmethod
    def recover(self, order: Order, circuits: Sequence[Compiled]) -> str | None:
        """The id of an earlier call's job, which its order may lack; None if there is no job."""

    @abstractmethod
    def reply(self, order: Order, wires: Sequence[Sequence[int]]) -> Reply | None:
        """What the job gave on each row's `wires`, or None if it has not ended."""

    def track(self, order: Order) -> None:
        if (tracker := self.device.tracker).active:
            rows = len(order.rows)
            tracker.update(batches=1, executions=rows, shots=rows * order.shots)
            tracker.record()

    def _program(self, template: Template) -> Any:
        return template

    def _gates(self, tests: HadamardTests, key: Key, fold: int) -> Iterable[Gate]:
        if self.needs.noise is None:
            return tests.block(key).flat(fold)
        tape = tests.tape(key, 1, Converter(self.wires, native=False))
        return noise.as_gates(tape, self.needs.noise, self.wires)

    def _warn_of_compiler(self) -> None:
        if self.needs.folded:
            warnings.warn(
                f"zne repeats CNOTs, and the compiler of {self.label} may cancel them. The "
                "extrapolation would then cost four times the shots and remove nothing.",
                stacklevel=2,
            )


def on_wires(amounts: Mapping[str, float], places: Sequence[int]) -> Histogram:
    """The histogram of the bits at these `places` of each string."""
    kept: dict[str, float] = {}
    for bits, amount in amounts.items():
        part = "".join(bits[place] for place in places)
        kept[part] = kept.get(part, 0) + amount
    outcomes = masks([int(bits, 2) for bits in kept], len(places))
    return Histogram(outcomes, np.array(list(kept.values())))
