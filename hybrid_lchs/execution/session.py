"""Runs jobs: the back end, batches, seeds, progress, and resuming."""

import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pennylane as qml
from tqdm import tqdm

from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.common.errors import InputError, one_of
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.execution.backends.hadamard import HadamardBackend
from hybrid_lchs.execution.backends.statevector import StatevectorBackend
from hybrid_lchs.execution.checkpoint import Checkpoint
from hybrid_lchs.execution.devices import DeviceSource
from hybrid_lchs.execution.dispatch import dispatch
from hybrid_lchs.execution.job import Adopt, Job, Runs
from hybrid_lchs.execution.providers.provider import Needs
from hybrid_lchs.execution.tally import Ledger, Outcome, Tally, ledger_of
from hybrid_lchs.sampling.seeds import checked_seed, fresh_seed

Backend: TypeAlias = HadamardBackend | StatevectorBackend


@dataclass
class Settings:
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

    def backend(self, tests: HadamardTests, exact: bool, folded: bool, limits: Limits) -> Backend:
        by_states = self.method == "statevector"
        qubits = tests.ancilla if by_states else tests.qubits
        needs = Needs(qubits, exact, folded, isinstance(self.device, str), self.noise)
        devices = DeviceSource(self.device, needs, limits)
        return StatevectorBackend(devices) if by_states else HadamardBackend(devices)


class Session(ExitStack):
    """One call's use of a device. It holds the checkpoint open, and every outcome so far."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings
        self._seed = fresh_seed() if settings.seed is None else settings.seed
        self._checkpoint: Checkpoint | None = None
        self._ledgers: list[Ledger] = []
        self._done = 0

    def run(self, jobs: Sequence[Job], adopters: Sequence[Adopt]) -> list[Ledger]:
        """A complete ledger for each job. Where results are stored, their own job is run.

        Later calls may run jobs that depend on what earlier ones gave.
        """
        widest = max(jobs, key=lambda job: job.tests.qubits)
        backend = self._settings.backend(widest.tests, widest.exact, widest.folded, widest.limits)
        backend.check(jobs)
        if not self._done:
            self._open(backend)
        jobs, first = self._resumed(jobs, adopters), self._done
        _warn_of_other_devices(self._ledgers, backend.source.device)
        with self._bar(sum(map(backend.circuits, jobs))) as bar:

            def record(index: int, returned: dict[Key, Outcome]) -> None:
                # Dask gives named tuples back as plain ones.
                outcomes = {Key(*key): Outcome(*outcome) for key, outcome in returned.items()}
                self._ledgers[index].add(outcomes, backend.source)
                if self._checkpoint is not None:
                    self._checkpoint.append(index, outcomes, backend.source)
                bar.update(len(outcomes))

            dispatch(self._batches(backend, jobs), self._settings.executor, record)
        self._done += len(jobs)
        return self._ledgers[first : self._done]

    def run_circuits(self, tests: HadamardTests, runs: Runs, limits: Limits) -> dict[Key, Outcome]:
        """Run a few circuits that belong to no job."""
        backend = self._settings.backend(tests, not runs[0][1], False, limits)
        outcomes: dict[Key, Outcome] = {}
        for key, shots in runs:
            outcomes |= backend.execute(tests, [(key, shots)], _batch_seed(self._seed, 0, key))
        return outcomes

    def _open(self, backend: Backend) -> None:
        """Read whatever is to be resumed."""
        settings = self._settings
        if settings.checkpoint is not None:
            self._checkpoint = Checkpoint(settings.checkpoint)
            self.callback(self._checkpoint.close)
            self._ledgers, seed = self._checkpoint.read(backend.settings())
            if settings.seed is None and seed is not None:
                self._seed = seed
        elif settings.resume is not None:
            given = (
                settings.resume if isinstance(settings.resume, list | tuple) else [settings.resume]
            )
            self._ledgers = [deepcopy(ledger_of("resume", tally)) for tally in given]

    def _resumed(self, jobs: Sequence[Job], adopters: Sequence[Adopt]) -> list[Job]:
        holder, remedy = "The tally", "run this plan"
        if self._checkpoint is not None:
            holder, remedy = self._checkpoint.name, "give another path"
        stored, new_records = self._ledgers[self._done :], []
        if self._checkpoint is not None:
            stored = stored[: self._checkpoint.stages.get(self._done, 0)]
        elif len(stored) > len(jobs):
            stored = stored[: len(jobs)]
        if not stored:
            new_records = [job.record for job in jobs]
            self._ledgers += [Ledger(record) for record in new_records]
        elif len(stored) == len(jobs):
            pairs = zip(adopters, stored, strict=True)
            jobs = [adopt(ledger.record, holder, remedy) for adopt, ledger in pairs]
        else:
            raise InputError(
                f"{holder} belongs to a run that differs in its times: it has {len(stored)} "
                f"plans for {len(jobs)}. Repeat the original call, or {remedy}."
            )
        if self._checkpoint is not None:
            self._checkpoint.accept(new_records, self._seed)
        if not self._done:
            self.push(self._attach)
        return list(jobs)

    def _batches(
        self, backend: Backend, jobs: Sequence[Job]
    ) -> Iterator[tuple[int, Callable[[], dict[Key, Outcome]]]]:
        for index, job in enumerate(jobs, self._done):
            for batch in backend.batches(job):
                if runs := [run for run in batch if run[0] not in self._ledgers[index].outcomes]:
                    seed = _batch_seed(self._seed, index, runs[0][0])
                    yield index, partial(backend.execute, job.tests, runs, seed)

    def _bar(self, total: int) -> tqdm:
        progress = self._settings.progress
        watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        return tqdm(
            total=total,
            initial=sum(len(ledger.outcomes) for ledger in self._ledgers[self._done :]),
            unit=" circuits",
            disable=not (watched if progress is None else progress),
            delay=0 if progress else 1,
            leave=bool(progress),
        )

    def _attach(self, kind: object, error: Any, traceback: object) -> None:
        """Let an exception that ends the session carry what was paid for."""
        if error is None:
            return
        tallies = [Tally(ledger) for ledger in self._ledgers]
        error.tally = tallies[0] if len(tallies) == 1 else tallies
        how = "as it is" if self._checkpoint else "with resume= set to this exception's .tally"
        done = sum(tally.circuits for tally in tallies)
        error.add_note(f"{done:,} circuits had finished. To run the rest, repeat the call {how}.")


def _batch_seed(seed: int, job: int, first: Key) -> int:
    """A batch's seed depends on what it holds, and not on when or where it runs."""
    stream = np.random.SeedSequence(seed, spawn_key=(job, *(number + 1 for number in first.stored)))
    return int(stream.generate_state(1, np.uint64)[0])


def _warn_of_other_devices(ledgers: Sequence[Ledger], device: str) -> None:
    if others := {source.device for ledger in ledgers for source in ledger.sources} - {device}:
        warnings.warn(
            f"This run is on {device}, but it resumes results from {', '.join(sorted(others))}.",
            stacklevel=5,
        )
