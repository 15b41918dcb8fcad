"""One call's use of a device: its back end, batches, seeds, progress bar and checkpoint."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from functools import cache, partial
from itertools import count, takewhile
from typing import Any

import numpy as np
from tqdm import tqdm

from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.common.limits import Limits, refusing_lack_of_memory
from hybrid_lchs.execution.ledger import Order, Source
from hybrid_lchs.execution.orders import Account
from hybrid_lchs.execution.queued import QueuedBackend
from hybrid_lchs.execution.settings import Backend, Settings
from hybrid_lchs.execution.tally import Tally, to_resume
from hybrid_lchs.experiment.experiment import Demands, Experiment, Holder, Record
from hybrid_lchs.experiment.outcomes import Outcome
from hybrid_lchs.experiment.weights import Round, Runs
from hybrid_lchs.results.assembly import Outline
from hybrid_lchs.running.dispatch import dispatch
from hybrid_lchs.running.tasks import Task
from hybrid_lchs.storage.checkpoint import VERSION, Checkpoint, Contents, may_hold_results
from hybrid_lchs.storage.records import written


class Session(ExitStack):
    """One call's use of a device. It holds the checkpoint open, and every outcome so far.

    Attributes:
        tallies: one for each round of each experiment, stored or new, in the order of their start.
        done: how many of them this call has finished or passed over.
    """

    def __init__(self, settings: Settings) -> None:
        super().__init__()
        self._settings, self._holder = settings, Holder()
        self._checkpoint: Checkpoint | None = None
        self._contents, self._header = Contents(), dict[str, Any]()
        self._has_added = False
        self.tallies: list[Tally] = []
        self.done = 0

    def __enter__(self) -> "Session":
        """Read whatever is to be resumed, before anything is planned."""
        checkpoint, resume = self._settings.checkpoint, self._settings.resume
        if checkpoint is not None and may_hold_results(checkpoint):
            self._open_checkpoint()
            self.tallies = list(self._contents.tallies)
        elif resume is not None:
            self.tallies = [replace(each, ledger=each.ledger.copy()) for each in to_resume(resume)]
        return self

    @property
    def has_more_stored(self) -> bool:
        return self.done < len(self.tallies)

    def restored(self, tasks: Sequence[Task]) -> list[Experiment]:
        """Return the next stored experiments, or refuse them if they are not those of `tasks`."""
        count = len(tasks) if self._checkpoint is None else self._contents.stages.get(self.done, 1)
        if len(stored := self.tallies[self.done :][:count]) != len(tasks):
            raise self._holder.refusal(
                f"belongs to a run that differs in its times: it has {len(stored)} plans for "
                f"{len(tasks)}. Repeat the original call"
            )
        pairs = zip(tasks, stored, strict=True)
        return [task.restored(tally.record, self._holder) for task, tally in pairs]

    def stored_for(self, place: int, count: int) -> list[Tally]:
        """Return every stored round of one of the next `count` experiments."""
        later = takewhile(Tally.is_further_round, self.tallies[self.done + count :])
        own = (each for each in later if each.record["round"].get("place", 0) == place)
        return [*self.tallies[self.done + place :][:1], *own]

    def stored_rounds(self) -> list[Round]:
        """Return the next stored further round, with one entry for each experiment in it."""
        later = takewhile(Tally.is_further_round, self.tallies[self.done :])
        rounds = [Round.restored(each.record["round"]) for each in later]
        return [each for each in rounds if each.number == rounds[0].number]

    def skip_to(self, number: int) -> None:
        """Go on from the stored tally of this number, since the earlier ones are not needed."""
        self.done = number

    def run(
        self, experiments: Sequence[Experiment], progress: Record | None = None, tries: bool = False
    ) -> list[Tally]:
        """Run what the experiments still lack, and return a complete tally for each.

        `progress` is what earlier stages found, and is stored with the first record. With `tries`,
        any trial of an experiment runs first, and may stop the rest.
        """
        with self._refusing_with_cost():
            backend = self._settings.backend_for(experiments)
        experiments = list(map(backend.as_run, experiments))
        tallies = self._begin(backend, experiments, progress)
        source = cache(lambda index: _source(backend, experiments[index]))
        with self._bar(sum(len(each.runs) for each in experiments)) as bar:

            def record(index: int, outcomes: Mapping[Key, Outcome], order: Order | None) -> None:
                known, self._has_added = len(tallies[index].outcomes), True
                tallies[index].ledger.add(outcomes, source(index), order)
                if self._checkpoint is not None:
                    self._checkpoint.append(self.done + index, outcomes, source(index), order)
                bar.update(len(tallies[index].outcomes) - known)

            trials = [each.schedule.trial(each) if tries else () for each in experiments]
            if any(trials):
                self._fulfil(backend, experiments, trials, record)
                for each, tally in zip(experiments, tallies, strict=True):
                    if tally.circuits < len(each.runs):
                        each.schedule.signal(each, tally.outcomes, tally.shots)
            self._fulfil(backend, experiments, [each.runs for each in experiments], record)
        self.done += len(experiments)
        return tallies

    def conclude(self, outline: Outline) -> None:
        """End the call, and write into a checkpoint how its runs make the result."""
        if self._settings.resume is not None and self.has_more_stored:
            raise InputError(
                "resume holds results of other plans than this call's. Give only the tallies of "
                "the same call."
            )
        # An earlier version cannot be loaded, and a call that used only part of a file ends none.
        is_older = self._contents.header.get("version", VERSION) < VERSION
        if self._checkpoint is None or is_older or self.has_more_stored:
            return
        result, before = outline.stored, self._contents.result
        if self._has_added or before is None or _least_aim(result) < _least_aim(before):
            self._checkpoint.conclude(result)

    def run_circuits(self, circuits: Circuits, runs: Runs, limits: Limits) -> dict[Key, Outcome]:
        """Run a few circuits that belong to no experiment."""
        backend = self._settings.backend(circuits, not runs[0][1], Demands(), limits)
        if isinstance(backend, QueuedBackend):
            return backend.execute(circuits, runs)
        outcomes: dict[Key, Outcome] = {}
        seed = self._settings.shot_seed(backend)
        with refusing_lack_of_memory(circuits.qubits):
            for key, shots in runs:
                outcomes |= backend.execute(circuits, [(key, shots)], _batch_seed(seed, 0, key))
        return outcomes

    @contextmanager
    def _refusing_with_cost(self) -> Iterator[None]:
        """Add to a device's refusal what the earlier stages, such as pilots, have spent."""
        try:
            yield
        except LimitError as refusal:
            if not (shots := sum(tally.shots for tally in self.tallies[: self.done])):
                raise
            told = f"{refusal} The earlier stages of this run spent {shots:,} shots."
            raise LimitError(told, refusal.option, refusal.excess) from None

    def _open_checkpoint(self) -> None:
        with ExitStack() as opened:
            checkpoint = opened.enter_context(closing(Checkpoint(self._settings.checkpoint)))
            self._contents = checkpoint.read()
            self._checkpoint, self._holder = checkpoint, checkpoint.holder
            self._require_setting("method", self._settings.method)
            self.push(opened.pop_all())

    def _require_setting(self, name: str, value: str | None) -> None:
        """Refuse a checkpoint whose first line gives this setting another value."""
        if self._contents.header.get(name, value) != value:
            raise self._holder.refusal(
                f"belongs to a run that differs in its {name}. Repeat the original call"
            )

    def _adopt(self, backend: Backend) -> None:
        """Use this back end for the call, or refuse it if stored results are from another."""
        if self._settings.checkpoint is not None and self._checkpoint is None:
            self._open_checkpoint()
            if self._contents.header:
                raise self._holder.refusal("was begun by another run just now. Repeat this call")
        self._require_setting("noise", backend.noise_hash)
        _require_same_device(self.tallies, backend.source)
        # A file's one seed must tell where all its shots came from.
        seed = self._contents.header.get("seed", self._settings.shot_seed(backend))
        self._header = {"seed": seed, "method": self._settings.method, "noise": backend.noise_hash}
        self.push(self._attach)

    def _begin(
        self, backend: Backend, experiments: Sequence[Experiment], progress: Record | None
    ) -> list[Tally]:
        """Return the experiments' tallies, which are stored now if they were not before."""
        if not self._header:
            self._adopt(backend)
        records = [] if self.has_more_stored else self._add_tallies(backend, experiments, progress)
        if self._checkpoint is not None:
            self._checkpoint.accept(records, self.done, self._header)
        for number, each in enumerate(experiments, self.done):
            tally = self.tallies[number]
            if tally.stream is None:
                self.tallies[number] = replace(tally, stream=self._unused_stream(number))
            if len(tally.outcomes) < len(each.runs):
                each.purpose.limits.require_shots(each.shots or 0, "it was stored with them", [])
        return self.tallies[self.done :][: len(experiments)]

    def _add_tallies(
        self, backend: Backend, experiments: Sequence[Experiment], progress: Record | None
    ) -> list[Record]:
        """Add an empty tally for each experiment, and return their records for any checkpoint."""
        if isinstance(backend, QueuedBackend):
            # A round that was stored and could not run would block the rounds before it.
            for each in experiments:
                backend.require_route(each, self._earlier_orders(Tally(each.record)))
        further: list[Record] = [{} for _ in experiments]
        if progress is not None:
            further[0]["progress"] = progress
        records = list(map(written, experiments, further)) if self._checkpoint else []
        pairs = zip(experiments, further, strict=True)
        self.tallies += [Tally(experiment.record | own) for experiment, own in pairs]
        return records

    def _fulfil(
        self,
        backend: Backend,
        experiments: Sequence[Experiment],
        due: Sequence[Iterable[tuple[Key, int]]],
        record: Callable[[int, Mapping[Key, Outcome], Order | None], None],
    ) -> None:
        """Run those of each experiment's `due` circuits that have no outcome yet."""
        work = list(zip(experiments, due, self.tallies[self.done :], strict=False))
        if isinstance(backend, QueuedBackend):
            accounts = [
                Account(
                    each.circuits,
                    [*each.runs],
                    [*own],
                    tally.ledger,
                    partial(record, index),
                    self._earlier_orders(tally),
                )
                for index, (each, own, tally) in enumerate(work)
            ]
            with self._refusing_with_cost():
                backend.fulfil(accounts, [each.purpose.limits for each in experiments])
            return

        def batches() -> Iterator[tuple[int, Callable[[], dict[Key, Outcome]]]]:
            for index, (each, own, tally) in enumerate(work):
                assert tally.stream is not None
                for batch in backend.batches(each, own):
                    if runs := [run for run in batch if run[0] not in tally.outcomes]:
                        if self._checkpoint is not None:
                            self._checkpoint.require_writable()
                        seed = _batch_seed(*tally.stream, runs[0][0])
                        yield index, partial(backend.execute, each.circuits, runs, seed)

        def record_batch(index: int, outcomes: dict[Key, Outcome]) -> None:
            # Dask gives named tuples back as plain ones.
            record(index, {Key(*key): each for key, each in outcomes.items()}, None)

        with refusing_lack_of_memory(max(each.circuits.qubits for each in experiments)):
            dispatch(batches(), self._settings.executor, record_batch, may_repeat=backend.is_free)

    def _earlier_orders(self, tally: Tally) -> list[Order]:
        """Return the orders of the last round that ran the same circuits before this one."""
        before = (each.ledger for each in self.tallies[: self.done] if each.has_circuits_of(tally))
        return next((list(each.orders.values()) for each in [*before][::-1] if each.orders), [])

    def _unused_stream(self, number: int) -> tuple[int, int]:
        """Return the random stream for the tally of this number, unused by any resumed tally."""
        used, seed = {tally.stream for tally in self.tallies}, self._header["seed"]
        return next(each for later in count(number) if (each := (seed, later)) not in used)

    def _bar(self, total: int) -> tqdm:
        progress = self._settings.progress
        watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
        return tqdm(
            total=total,
            initial=sum(len(tally.outcomes) for tally in self.tallies[self.done :]),
            unit=" circuits",
            disable=not (watched if progress is None else progress),
            delay=0 if progress else 1,
            leave=bool(progress),
        )

    def _attach(self, kind: object, error: Any, traceback: object) -> None:
        """Attach the results so far to any exception, and say how to go on after a failure."""
        if error is None:
            return
        tallies = list(self.tallies)
        error.tally = tallies[0] if len(tallies) == 1 else tallies
        note = f"{sum(tally.circuits for tally in tallies):,} circuits had finished"
        if isinstance(error, InputError):
            # A refusal names its own remedy, and the same call would only be refused again.
            error.add_note(f"{note}, and are in this exception's .tally.")
            return
        how = "as it is" if self._checkpoint else "with resume= set to this exception's .tally"
        error.add_note(f"{note}. To run the rest, repeat the call {how}.")
        if ids := [
            order.id for each in self.tallies for order in each.ledger.open_orders if order.id
        ]:
            error.add_note(f"That also fetches the jobs that are still out: {', '.join(ids)}.")


def _source(backend: Backend, experiment: Experiment) -> Source:
    """Return where outcomes come from, with the signal that uncorrected errors leave."""
    if backend.source.ideal or experiment.estimator.allows_for_noise:
        return backend.source
    try:
        found = backend.forecast(experiment)
    except InputError:
        return backend.source  # The device no longer takes the circuits, whose results are paid.
    return replace(
        backend.source, signal=found.of_gates if experiment.demands.corrector else found.signal
    )


def _least_aim(result: Mapping[str, Any]) -> float:
    """Return the smallest precision to which any run of a stored result was topped up."""
    return min(run["aim"] or math.inf for run in result["runs"])


def _batch_seed(seed: int, tally: int, first: Key) -> int:
    """Return a batch's seed, from its tally and first circuit, whenever and wherever it runs."""
    stream = np.random.SeedSequence(
        seed, spawn_key=(tally, *(number + 1 for number in first.stored))
    )
    return int(stream.generate_state(1, np.uint64)[0])


def _require_same_device(tallies: Sequence[Tally], now: Source) -> None:
    """Refuse to resume results from another device or noise model.

    It only warns if both devices are ideal, or if the stored results do not record their noise.
    """
    others = set()
    for tally in tallies:
        for then in tally.ledger.sources:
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
