"""Runs plans: batches, seeds, progress and the checkpoint."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from tqdm import tqdm

from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.errors import InputError, one_of
from hybrid_lchs.execution.checkpoint import Checkpoint
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.dispatch import dispatch
from hybrid_lchs.execution.hadamard_backend import HadamardBackend, Runs
from hybrid_lchs.execution.statevector_backend import StatevectorBackend
from hybrid_lchs.execution.tally import Outcome, Tally, plan_of
from hybrid_lchs.planning.options import Options, checked_seed, fresh_seed
from hybrid_lchs.planning.plan import Plan

_LOCAL_SIMULATORS = (
    "lightning.qubit",
    "default.qubit",
    "default.mixed",
    "cirq.simulator",
    "braket.local.qubit",
)


@dataclass
class Runner:
    """See `hybrid_lchs.run` for the meaning of these settings."""

    device: Any = None
    seed: int | None = None
    checkpoint: Any = None
    executor: Executor | None = None
    progress: bool | None = None
    method: str = "hadamard"
    noise: qml.NoiseModel | None = None
    resume: Tally | Sequence[Tally] | None = None

    def __post_init__(self) -> None:
        self.seed = checked_seed(self.seed)
        one_of("method", self.method, ("hadamard", "statevector"))
        if not isinstance(self.progress, bool | None):
            raise InputError(f"progress is {self.progress!r}; give True, False or None.")
        if not isinstance(self.noise, qml.NoiseModel | None):
            raise InputError(f"noise is {self.noise!r}; give a qml.NoiseModel or None.")
        if self.noise is not None and self.method == "statevector":
            raise InputError("noise acts on Hadamard-test circuits; use method='hadamard' with it.")
        if self.executor is not None and not isinstance(self.executor, Executor):
            raise InputError(
                f"executor is {self.executor!r}; give a concurrent.futures executor, such as "
                "Dask's client.get_executor()."
            )
        if self.executor is not None and isinstance(self.device, qml.devices.Device):
            raise InputError(
                "With an executor each worker makes its own device. Give the device's name, or a "
                "function of no arguments that makes it."
            )
        if self.resume is not None and self.checkpoint is not None:
            raise InputError("resume and checkpoint both say where to go on from; give only one.")
        if self.device is None:
            self.device = "lightning.qubit" if self.noise is None else "default.mixed"

    def run(self, plans: Sequence[Plan]) -> list[Tally]:
        """A complete tally for each plan."""
        widest = max((plan._experiment for plan in plans), key=lambda each: each.tests.qubits)
        backend = self._backend(widest.tests, widest.options)
        backend.check(plans)
        seeded, seed = self.seed is not None, self._seed()
        with ExitStack() as stack:
            if self.checkpoint is None:
                checkpoint, (plans, tallies) = None, self._resumed(plans)
            else:
                checkpoint = stack.enter_context(closing(Checkpoint(self.checkpoint)))
                plans, tallies, seed = checkpoint.start(plans, seed, seeded, backend.settings())
            _warn_of_other_devices(tallies, backend.source.device)
            bar = stack.enter_context(self._bar(plans, tallies))

            def record(index: int, outcomes: dict[Key, Outcome]) -> None:
                tallies[index]._add(outcomes, backend.source)
                if checkpoint is not None:
                    checkpoint.append(index, outcomes, backend.source)
                bar.update(len(outcomes))

            try:
                dispatch(_jobs(backend, plans, tallies, seed), self.executor, record)
            except BaseException as error:
                self._attach(error, tallies)
                raise
        return tallies

    def run_circuits(
        self, tests: HadamardTests, runs: Runs, options: Options
    ) -> dict[Key, Outcome]:
        """Run a few circuits that belong to no plan."""
        backend, seed = self._backend(tests, options), self._seed()
        outcomes: dict[Key, Outcome] = {}
        for key, shots in runs:
            outcomes |= backend.execute(tests, [(key, shots)], _batch_seed(seed, 0, key))
        return outcomes

    def _seed(self) -> int:
        return fresh_seed() if self.seed is None else self.seed

    def _backend(
        self, tests: HadamardTests, options: Options
    ) -> HadamardBackend | StatevectorBackend:
        by_states = self.method == "statevector"
        qubits = tests.ancilla if by_states else tests.qubits
        name = self.device if isinstance(self.device, str) else getattr(self.device, "name", "")
        if name in _LOCAL_SIMULATORS:
            size = 32 * 2.0 ** min(qubits * (2 if name == "default.mixed" else 1), 1000)
            options.require_bytes(size, f"{name} simulates {qubits} qubits", ["use fewer qubits"])
        devices = DeviceSource(self.device, qubits, options.shots is None, len(options.folds) > 1)
        return StatevectorBackend(devices) if by_states else HadamardBackend(devices, self.noise)

    def _resumed(self, plans: Sequence[Plan]) -> tuple[list[Plan], list[Tally]]:
        if self.resume is None:
            return list(plans), [Tally(plan) for plan in plans]
        given: Any = self.resume if isinstance(self.resume, list | tuple) else [self.resume]
        if len(given) != len(plans):
            raise InputError(
                f"resume has {len(given)} tallies for {len(plans)} times; give one each."
            )
        matched = [plan_of(plan, tally, "resume") for plan, tally in zip(plans, given, strict=True)]
        return matched, deepcopy(list(given))

    def _bar(self, plans: Sequence[Plan], tallies: Sequence[Tally]) -> tqdm:
        summed = self.method == "statevector" and plans[0]._experiment.shots is None
        watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        return tqdm(
            total=sum(1 if summed else len(plan._draws) for plan in plans),
            initial=sum(tally.circuits for tally in tallies),
            unit=" sums" if summed else " circuits",
            disable=not (watched if self.progress is None else self.progress),
            delay=0 if self.progress else 1,
            leave=bool(self.progress),
        )

    def _attach(self, error: Any, tallies: list[Tally]) -> None:
        """Let the exception carry what was paid for."""
        error.tally = tallies[0] if len(tallies) == 1 else tallies
        how = "as it is" if self.checkpoint else "with resume= set to this exception's .tally"
        done = sum(tally.circuits for tally in tallies)
        error.add_note(f"{done:,} circuits had finished. To run the rest, repeat the call {how}.")


def _jobs(
    backend: HadamardBackend | StatevectorBackend,
    plans: Sequence[Plan],
    tallies: Sequence[Tally],
    seed: int,
) -> Iterator[tuple[int, Callable[[], dict[Key, Outcome]]]]:
    for index, (plan, tally) in enumerate(zip(plans, tallies, strict=True)):
        for batch in backend.batches(plan):
            if runs := [run for run in batch if run[0] not in tally._outcomes]:
                own_seed = _batch_seed(seed, index, runs[0][0])
                yield index, partial(backend.execute, plan._experiment.tests, runs, own_seed)


def _batch_seed(seed: int, plan: int, first: Key) -> int:
    """A batch's seed depends on what it holds, and not on when or where it runs."""
    stream = np.random.SeedSequence(seed, spawn_key=(plan, *(number + 1 for number in first)))
    return int(stream.generate_state(1, np.uint64)[0])


def _warn_of_other_devices(tallies: Sequence[Tally], device: str) -> None:
    if others := {source.device for tally in tallies for source in tally._sources} - {device}:
        warnings.warn(
            f"This run is on {device}, but it resumes results from {', '.join(sorted(others))}.",
            stacklevel=4,
        )
