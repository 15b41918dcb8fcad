"""The interface to a provider with a queue, whose jobs have ids and outlive this process."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from hybrid_lchs.circuits.gates import Converter, Gate
from hybrid_lchs.circuits.keyed import CALIBRATIONS, Circuits, Key
from hybrid_lchs.circuits.twirled import Role, Variant
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution import noise
from hybrid_lchs.execution.ledger import Ledger, Order
from hybrid_lchs.execution.providers.binding import Compiled, Template, templates
from hybrid_lchs.execution.providers.provider import Provider
from hybrid_lchs.execution.providers.replies import JobState, Row
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.weights import Runs

BINDING_COST = 25
"""One more row of a job that binds parameters takes about as long as this many shots."""


class Service(Provider, ABC):
    """A provider whose jobs we submit ourselves, since its plugin submits and waits in one call.

    A subclass makes each request once, through `call_client`, and raises a `RequestError` if the
    request fails or its reply is malformed. The caller decides what may be tried again.
    """

    @property
    def patience(self) -> float:
        """The number of seconds to wait for a job."""
        return math.inf

    @property
    def most_in_flight(self) -> int:
        """The most jobs in the queue at once, which limits the loss if the device goes bad."""
        return 20

    @property
    def keeps_jobs(self) -> bool:
        """Whether a later call can fetch a job. A local back end forgets its jobs."""
        return True

    def check(self) -> None:
        super().check()
        if noise.is_transformed(self.device):
            raise InputError(
                f"device has a transform applied, which would not reach the jobs on {self.label}. "
                "Give the plain device, and any noise model as noise=."
            )

    def compiled(
        self, circuits: Circuits, runs: Runs, ledger: Ledger, earlier: Sequence[Order] = ()
    ) -> dict[Key, Compiled]:
        """Return each circuit in the provider's form, or refuse one that it cannot take.

        A subclass may have to put the circuits on the same physical qubits as the orders in
        `ledger`, and as the orders of the `earlier` rounds.
        """
        plain = ((k, self._gates(circuits, k, k.fold), circuits.measured_wires(k)) for k, _ in runs)
        compiled = {}
        for number, template in enumerate(templates(plain)):
            program = self._program(template)
            for key, values in template.values.items():
                compiled[key] = Compiled(number, program, values, len(template.gates))
        return compiled

    @abstractmethod
    def submit(self, order: Order, circuits: Sequence[Compiled]) -> str:
        """Send a job, and return its id without waiting for it."""

    @abstractmethod
    def recover(self, order: Order, circuits: Circuits, runs: Runs) -> str | None:
        """Return the id of the job that has the order's tag, or None if there is no such job.

        `runs` are all the circuits of its experiment, for a provider that must be sent them again.
        """

    @abstractmethod
    def state(self, order: Order) -> JobState:
        """Ask how far the order's job has come."""

    @abstractmethod
    def rows(self, order: Order, state: JobState, wires: Sequence[Sequence[int]]) -> Sequence[Row]:
        """Fetch the results of an ended job: for each row, a histogram on its `wires` or a gap."""

    def track(self, order: Order) -> None:
        """Count a job in the device's `qml.Tracker`."""
        if (tracker := self.device.tracker).active:
            rows = len(order.rows)
            tracker.update(batches=1, executions=rows, shots=rows * order.shots)
            tracker.record()

    def _deepest_compiled(
        self, experiment: Experiment, count: Callable[[Any], int]
    ) -> tuple[Compiled, int] | None:
        """Return the deepest test without repeats, and the most two-qubit gates of any circuit.

        `count` gives those gates of a program. It is None if there are no circuits.
        """
        if not (runs := [run for run in experiment.runs if run[0] not in CALIBRATIONS]):
            return None
        compiled = self.compiled(experiment.circuits, runs, Ledger())
        programs = {each.template: each.program for each in compiled.values()}
        gates = {number: count(program) for number, program in programs.items()}
        least = min(key.fold for key in compiled)
        tests = (k for k in compiled if k.fold == least and Variant.of(k).role == Role.TEST)
        deepest = max(map(compiled.__getitem__, tests), key=lambda each: gates[each.template])
        return deepest, max(gates.values())

    def _program(self, template: Template) -> Any:
        """Convert a template to the form that `submit` sends."""
        return template

    def _gates(self, circuits: Circuits, key: Key, fold: int) -> Iterable[Gate]:
        """Return a circuit's gates, with each CNOT repeated `fold` times and any noise inserted."""
        if self.needs.noise is None:
            return circuits.block(key).flat(fold)
        tape = circuits.tape(key, 1, Converter(self.wires, native=False))
        return noise.as_gates(tape, self.needs.noise, self.wires)

    @staticmethod
    def _began_abstract(orders: Iterable[Order]) -> bool:
        """Return whether a run has left its circuits to the provider's compiler so far.

        Earlier releases always did, and such a run ends as it began. Only the orders of circuits
        that we compile have a layout.
        """
        return any(order.is_live and not order.layout for order in orders)

    def _warn_of_compiler(self) -> None:
        """Warn that the provider's compiler may cancel the repeated CNOTs of `zne`."""
        if self.needs.repeater and not self.needs.twirled:
            warnings.warn(
                f"zne repeats CNOTs, and the compiler of {self.label} may cancel them. The "
                "extrapolation would then cost four times the shots and remove nothing.",
                stacklevel=2,
            )
