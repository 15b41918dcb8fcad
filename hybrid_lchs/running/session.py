"""One call's use of a device: its back end, batches, seeds, progress bar and checkpoint."""

import sys
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import replace
from functools import cache, partial
from itertools import count, takewhile
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from hybrid_lchs.circuits.hadamard import HadamardTests, Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.limits import Limits, refusing_lack_of_memory
from hybrid_lchs.execution.direct import HadamardBackend
from hybrid_lchs.execution.job import Job, Record, Runs
from hybrid_lchs.execution.queued import QueuedBackend
from hybrid_lchs.execution.settings import Backend, Settings
from hybrid_lchs.execution.statevector import StatevectorBackend
from hybrid_lchs.execution.tally import Order, Outcome, Source, Tally, to_resume
from hybrid_lchs.planning.rounds import Round
from hybrid_lchs.results.plan import Plan
from hybrid_lchs.running.dispatch import dispatch
from hybrid_lchs.storage.checkpoint import Checkpoint


class Trial(NamedTuple):
    """The `part` of a job that runs first, and the function that raises if the rest should not."""

    part: Callable[[Job], Job]
    judge: Callable[[Plan, Tally], None]


class Session(ExitStack):
    """One call's use of a device. It holds the checkpoint open, and every outcome so far."""

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings = settings
        self._seed = 0
        self._checkpoint: Checkpoint | None = None
        self._tallies: list[Tally] = []
        self._done, self._is_open, self._has_run = 0, False, False

    def stored(self, first: Sequence[Plan]) -> Sequence[Tally]:
        """Return the tallies that there are to resume, for a call whose first plans are these."""
        if self._settings.checkpoint is not None or self._settings.resume is not None:
            self._open(self._settings.backend_for([plan.job for plan in first]))
        return self._tallies

    def as_stored(self, plans: Sequence[Plan], index: int) -> list[Plan]:
        """Return the plans as they were stored from `index` on, or refuse if they do not match."""
        holder, remedy, stored = "The tally", "run this plan", self._tallies[index:][: len(plans)]
        if self._checkpoint is not None:
            holder, remedy = self._checkpoint.name, "give another path"
            stored = self._tallies[index:][: self._checkpoint.stages.get(index, 1)]
        if len(stored) != len(plans):
            raise InputError(
                f"{holder} belongs to a run that differs in its times: it has {len(stored)} "
                f"plans for {len(plans)}. Repeat the original call, or {remedy}."
            )
        pairs = zip(plans, stored, strict=True)
        return [plan.as_recorded(each.record, holder, remedy, True) for plan, each in pairs]

    def continuing(self, plans: Sequence[Plan]) -> Sequence[Plan]:
        """Return the next plans as they were stored, or as they are if they are new."""
        is_stored = self._done < len(self.stored(plans))
        return self.as_stored(plans, self._done) if is_stored else plans

    def stored_for(self, place: int, plans: int) -> list[Tally]:
        """Return every stored round of one of the next `plans` plans."""
        later = takewhile(Tally.is_further_round, self._tallies[self._done + plans :])
        own = (each for each in later if each.record["round"].get("place", 0) == place)
        return [*self._tallies[self._done + place :][:1], *own]

    def stored_rounds(self) -> list[Round]:
        """Return the further round of the last plans that is stored next, if there is one."""
        later = takewhile(Tally.is_further_round, self._tallies[self._done :])
        rounds = [Round.restored(each.record["round"]) for each in later]
        return [each for each in rounds if each.number == rounds[0].number]

    @property
    def has_more_stored(self) -> bool:
        return self._done < len(self._tallies)

    def require_all_used(self) -> None:
        """Refuse to end a call that would silently leave out some of `resume=`."""
        if self._settings.resume is not None and self.has_more_stored:
            raise InputError(
                "resume holds results of other plans than this call's. Give only the tallies of "
                "the same call."
            )

    def skip_to(self, index: int) -> None:
        """Continue from the stored job at `index`, since the earlier ones are not needed again."""
        self._done = index

    def run(
        self, plans: Sequence[Plan], progress: Record | None = None, trial: Trial | None = None
    ) -> list[Tally]:
        """Run what the plans still lack, and return a complete tally for each.

        Where results are stored, the circuits of their own record are run. `progress` is what
        earlier calls of this method found, and is stored with the first plan's record. A `trial`
        runs some of each job's circuits first, and may then raise.
        """
        backend = self._settings.backend_for([plan.job for plan in plans])
        self._open(backend)
        if isinstance(backend, QueuedBackend) and not self.has_more_stored:
            # A round that was stored and could not run would block the rounds before it.
            for plan in plans:
                backend.require_route(plan.job, self._earlier_orders(Tally(plan.record)))
        jobs, first = self._jobs(plans, progress), self._done
        tallies = self._tallies[first : first + len(jobs)]
        for number, tally in enumerate(tallies, start=first):
            tally.stream = tally.stream or self._unused_stream(number)
        if any(
            job.tests.qubits != plan.design.tests.qubits
            for job, plan in zip(jobs, plans, strict=True)
        ):
            # Stored circuits may take other wires than those that the planner would now choose.
            backend = self._settings.backend_for(jobs)

        @cache
        def source(index: int) -> Source:
            if backend.source.ideal or jobs[index].variants:
                return backend.source
            found = backend.forecast(jobs[index])
            return replace(
                backend.source,
                signal=found.of_gates if jobs[index].tests.mitigated else found.signal,
            )

        with self._bar(sum(map(backend.circuits, jobs))) as bar:

            def record(index: int, outcomes: Mapping[Key, Outcome], order: Order | None) -> None:
                known = len(tallies[index].outcomes)
                tallies[index].add(outcomes, source(index), order)
                if self._checkpoint is not None:
                    self._checkpoint.append(first + index, outcomes, source(index), order)
                bar.update(len(tallies[index].outcomes) - known)

            def record_batch(index: int, outcomes: dict[Key, Outcome]) -> None:
                # Dask gives named tuples back as plain ones.
                record(index, {Key(*key): each for key, each in outcomes.items()}, None)

            def fulfil(chosen: Sequence[Job]) -> None:
                if isinstance(backend, QueuedBackend):
                    earlier = list(map(self._earlier_orders, tallies))
                    backend.fulfil(chosen, tallies, earlier, record)
                else:
                    batches, executor = self._batches(backend, chosen), self._settings.executor
                    with refusing_lack_of_memory(max(job.tests.qubits for job in chosen)):
                        dispatch(batches, executor, record_batch, may_repeat=backend.is_free)

            if trial is not None:
                fulfil(list(map(trial.part, jobs)))
                for plan, tally in zip(plans, tallies, strict=True):
                    trial.judge(plan, tally)
            fulfil(jobs)
        self._done += len(jobs)
        return tallies

    def run_circuits(self, tests: HadamardTests, runs: Runs, limits: Limits) -> dict[Key, Outcome]:
        """Run a few circuits that belong to no job."""
        backend = self._settings.backend(tests, not runs[0][1], False, limits)
        if isinstance(backend, QueuedBackend):
            return backend.execute(tests, runs)
        outcomes: dict[Key, Outcome] = {}
        seed = self._settings.shot_seed(backend)
        with refusing_lack_of_memory(tests.qubits):
            for key, shots in runs:
                outcomes |= backend.execute(tests, [(key, shots)], _batch_seed(seed, 0, key))
        return outcomes

    def _open(self, backend: Backend) -> None:
        """Read whatever is to be resumed, the first time that this is called."""
        if self._is_open:
            return
        settings, self._is_open = self._settings, True
        self._seed = settings.shot_seed(backend)
        if settings.checkpoint is not None:
            self._checkpoint = Checkpoint(settings.checkpoint)
            self.callback(self._checkpoint.close)
            shared = {"method": backend.source.method, "noise": backend.noise_hash}
            self._tallies, seed = self._checkpoint.read(shared)
            # The file's one seed must tell where all its shots came from.
            self._seed = self._seed if seed is None else seed
            for number, tally in enumerate(self._tallies):
                tally.stream = (self._seed, number)
        elif settings.resume is not None:
            self._tallies = deepcopy(to_resume(settings.resume))
        _require_same_device(self._tallies, backend.source)

    def _earlier_orders(self, tally: Tally) -> list[Order]:
        """Return the orders of the last round that ran the same circuits before this one."""
        before = (each for each in self._tallies[: self._done] if each.has_circuits_of(tally))
        return next((list(each.orders.values()) for each in [*before][::-1] if each.orders), [])

    def _unused_stream(self, number: int) -> tuple[int, int]:
        """Return the random stream for the job of this number, which no resumed job has had."""
        used = {tally.stream for tally in self._tallies}
        return next(each for later in count(number) if (each := (self._seed, later)) not in used)

    def _jobs(self, plans: Sequence[Plan], progress: Record | None) -> list[Job]:
        """Return the plans' jobs as they are stored, or store them now."""
        new_records = []
        if self._done < len(self._tallies):
            plans = self.as_stored(plans, self._done)
        else:
            new_records = [plan.record for plan in plans]
            if progress is not None:
                new_records[0] = {**new_records[0], "progress": progress}
            self._tallies += map(Tally, new_records)
        if self._checkpoint is not None:
            self._checkpoint.accept(new_records, self._done, self._seed)
        if not self._has_run:
            self._has_run = True
            self.push(self._attach)
        return [plan.job for plan in plans]

    def _batches(
        self, backend: HadamardBackend | StatevectorBackend, jobs: Sequence[Job]
    ) -> Iterator[tuple[int, Callable[[], dict[Key, Outcome]]]]:
        """Yield each unfinished batch, as its job's index and a function that runs it."""
        for index, job in enumerate(jobs, self._done):
            tally = self._tallies[index]
            assert tally.stream is not None
            for batch in backend.batches(job):
                if runs := [run for run in batch if run[0] not in tally.outcomes]:
                    if self._checkpoint is not None:
                        self._checkpoint.require_writable()
                    seed = _batch_seed(*tally.stream, runs[0][0])
                    yield index - self._done, partial(backend.execute, job.tests, runs, seed)

    def _bar(self, total: int) -> tqdm:
        progress = self._settings.progress
        watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        return tqdm(
            total=total,
            initial=sum(len(tally.outcomes) for tally in self._tallies[self._done :]),
            unit=" circuits",
            disable=not (watched if progress is None else progress),
            delay=0 if progress else 1,
            leave=bool(progress),
        )

    def _attach(self, kind: object, error: Any, traceback: object) -> None:
        """Attach the results so far to any exception, and say how to go on after a failure."""
        if error is None:
            return
        tallies = list(self._tallies)
        error.tally = tallies[0] if len(tallies) == 1 else tallies
        note = f"{sum(tally.circuits for tally in tallies):,} circuits had finished"
        if isinstance(error, InputError):
            # A refusal names its own remedy, and the same call would only be refused again.
            error.add_note(f"{note}, and are in this exception's .tally.")
            return
        how = "as it is" if self._checkpoint else "with resume= set to this exception's .tally"
        error.add_note(f"{note}. To run the rest, repeat the call {how}.")
        if ids := [order.id for each in self._tallies for order in each.open_orders if order.id]:
            error.add_note(f"That also fetches the jobs that are still out: {', '.join(ids)}.")


def _batch_seed(seed: int, job: int, first: Key) -> int:
    """Return a batch's seed, from its job and first circuit and not from when or where it runs."""
    stream = np.random.SeedSequence(seed, spawn_key=(job, *(number + 1 for number in first.stored)))
    return int(stream.generate_state(1, np.uint64)[0])


def _require_same_device(tallies: Sequence[Tally], now: Source) -> None:
    """Refuse to resume results from another device or noise model.

    It only warns if both devices are ideal, or if the stored results do not record their noise.
    """
    others = set()
    for tally in tallies:
        for then in tally.sources:
            known = then.model is not None
            same_noise = then.model == now.model if known else then.ideal == now.ideal
            if then.device == now.device and same_noise:
                continue
            other = then.device + " with other noise" * (then.device == now.device)
            if known and not (then.ideal and now.ideal):
                raise InputError(
                    f"This run is on {now.device}, but the results to resume are from {other}. "
                    "Use the original device and noise model, or start afresh with another "
                    "checkpoint."
                )
            others.add(other)
    if others:
        warnings.warn(
            f"This run is on {now.device}, but it resumes results from "
            f"{', '.join(sorted(others))}.",
            stacklevel=6,
        )
