"""The interface to a provider with a queue, whose jobs have ids and outlive this process."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

from hybrid_lchs.circuits.gates import Converter, Gate
from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution import noise
from hybrid_lchs.execution.job import Runs
from hybrid_lchs.execution.providers.binding import Compiled, Template, templates
from hybrid_lchs.execution.providers.provider import Provider
from hybrid_lchs.execution.providers.replies import JobState, Row
from hybrid_lchs.execution.tally import Order, Tally

BINDING_COST = 25
"""One more row of a job that binds parameters takes about as long as this many shots."""


class Service(Provider, ABC):
    """A provider whose jobs we submit ourselves, since its plugin submits and waits in one call.

    A subclass makes each request once and lets its client's errors through. The caller decides
    what may be retried.
    """

    @property
    def patience(self) -> float:
        """How many seconds to wait for a job."""
        return math.inf

    @property
    def most_in_flight(self) -> int:
        """How many jobs may be out at once. More would lose more on a device that has gone bad."""
        return 20

    @property
    def keeps_jobs(self) -> bool:
        """Whether a later call can fetch a job, which it cannot from a local back end."""
        return True

    def check(self) -> None:
        super().check()
        if noise.is_transformed(self.device):
            raise InputError(
                f"device has a transform applied, which would not reach the jobs on {self.label}. "
                "Give the plain device, and any noise model as noise=."
            )

    def compiled(
        self, tests: HadamardTests, runs: Runs, tally: Tally, earlier: Sequence[Order] = ()
    ) -> dict[Key, Compiled]:
        """Return each circuit in the provider's form, or refuse one that it cannot take.

        The new orders may have to match those in `tally`, and the `earlier` rounds' orders.
        """
        circuits = ((k, self._gates(tests, k, k.fold), tests.measured_wires(k)) for k, _ in runs)
        compiled = {}
        for number, template in enumerate(templates(circuits)):
            program = self._program(template)
            for key, values in template.values.items():
                compiled[key] = Compiled(number, program, values, len(template.gates))
        return compiled

    @abstractmethod
    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        """Send a job, and return its id without waiting for it."""

    @abstractmethod
    def recover(self, order: Order, circuits: Sequence[Compiled]) -> str | None:
        """Return the id of the job that has the order's tag, or None if there is no such job."""

    @abstractmethod
    def state(self, order: Order) -> JobState:
        """Ask how far the order's job has come."""

    @abstractmethod
    def rows(self, order: Order, state: JobState, wires: Sequence[Sequence[int]]) -> Sequence[Row]:
        """Fetch what a job that has ended gave on each row's `wires`."""

    def track(self, order: Order) -> None:
        """Count a job in the device's `qml.Tracker`."""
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
        if self.needs.folded and not self.needs.echoed:
            warnings.warn(
                f"zne repeats CNOTs, and the compiler of {self.label} may cancel them. The "
                "extrapolation would then cost four times the shots and remove nothing.",
                stacklevel=2,
            )
