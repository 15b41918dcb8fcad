"""Runs circuits as jobs in a provider's queue, and records each before it can cost anything."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple, TypeAlias
from uuid import uuid4

from hybrid_lchs.circuits.hadamard import CALIBRATIONS, HadamardTests, Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.job import Job, Runs
from hybrid_lchs.execution.packing import Bundle, pack
from hybrid_lchs.execution.providers.binding import Compiled
from hybrid_lchs.execution.providers.service import Reply, Service
from hybrid_lchs.execution.readout import outcome
from hybrid_lchs.execution.tally import Ledger, Order, Outcome

# Enough to keep a queue busy, and few enough to lose little on a device that has gone bad.
_MOST_IN_FLIGHT = 20
# Seconds between two looks at the queue. A long wait needs few.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.01, 10.0

_Record: TypeAlias = Callable[[Mapping[Key, Outcome], Order], None]


class _Account(NamedTuple):
    """One plan's circuits, what is known of them, and how to record more."""

    tests: HadamardTests
    compiled: Mapping[Key, Compiled]
    ledger: Ledger
    record: _Record


class QueuedBackend:
    """It works in the calling process, so an executor's retry can never submit a job."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self.source, self.noise_hash = service.source("hadamard"), service.noise_hash

    def check(self, jobs: Sequence[Job]) -> None:
        if self._service.needs.noise is not None:
            self._service.check_noise(jobs)
        for job in jobs:
            job.limits.require_bytes(
                8.0 * job.gates * self.circuits(job),
                f"it binds {self.circuits(job):,} circuits of about {job.gates:,} gates",
                ["cap them with max_circuits="],
            )

    def circuits(self, job: Job) -> int:
        """How many outcomes the job gives."""
        return job.circuits

    def preview(self, job: Job) -> list[Runs]:
        """Each job as the device would get it."""
        runs = list(job.runs())
        bundles = self._bundles(self._service.compiled(job.tests, runs), runs)
        return [[(key, bundle.shots) for key in bundle.rows] for bundle in bundles]

    def fulfil(
        self,
        jobs: Sequence[Job],
        ledgers: Sequence[Ledger],
        record: Callable[[int, Mapping[Key, Outcome], Order], None],
    ) -> None:
        """Fetch the ledgers' open orders, and order whatever else the jobs need."""
        accounts, runs = [], [list(job.runs()) for job in jobs]
        for index, (job, ledger) in enumerate(zip(jobs, ledgers, strict=True)):
            finished = not (ledger.open_orders or ledger.unordered(runs[index]))
            compiled = {} if finished else self._service.compiled(job.tests, runs[index])
            accounts.append(_Account(job.tests, compiled, ledger, partial(record, index)))
            _require_calibrated(accounts[-1])
            bundles = self._bundles(compiled, ledger.unordered(runs[index]))
            job.limits.require_shots(
                ledger.shots + sum(len(bundle.rows) * bundle.shots for bundle in bundles),
                f"{self.source.device} takes only some numbers of shots",
                ["cap the circuits with max_circuits="],
            )
        self._work_off(accounts, runs)

    def execute(self, tests: HadamardTests, runs: Runs) -> dict[Key, Outcome]:
        """Run a few circuits that belong to no job."""
        ledger = Ledger({})

        def record(outcomes: Mapping[Key, Outcome], order: Order) -> None:
            ledger.add(outcomes, self.source, order)

        account = _Account(tests, self._service.compiled(tests, runs), ledger, record)
        self._work_off([account], [runs])
        return ledger.outcomes

    def _work_off(self, accounts: Sequence[_Account], runs: Sequence[Runs]) -> None:
        for account in accounts:
            for order in account.ledger.open_orders:
                self._recover(account, order)
        waiting = (
            (account, bundle)
            for account, wanted in zip(accounts, runs, strict=True)
            for bundle in self._bundles(account.compiled, account.ledger.unordered(wanted))
        )
        flying = [(account, order) for account in accounts for order in account.ledger.open_orders]
        pause, last_news = _FIRST_PAUSE, time.monotonic()
        while True:
            for account, bundle in islice(waiting, max(_MOST_IN_FLIGHT - len(flying), 0)):
                flying.append((account, self._place(account, bundle)))
            if not flying:
                return
            before, flying = len(flying), self._still_flying(flying)
            if len(flying) < before:
                pause, last_news = _FIRST_PAUSE, time.monotonic()
            elif time.monotonic() - last_news > self._service.patience:
                raise TimeoutError(f"{self.source.device} finished no job within its time limit.")
            else:
                time.sleep(pause)
                pause = min(1.5 * pause, _LONGEST_PAUSE)

    def _bundles(self, compiled: Mapping[Key, Compiled], runs: Runs) -> list[Bundle]:
        """Circuits that share a template go side by side, where they can be bound together."""
        in_order = sorted(runs, key=lambda run: compiled[run[0]].template)
        gates = max((compiled[key].gates for key, _ in runs), default=1)
        return list(pack(in_order, self._service.quota, max(gates, 1)))

    def _place(self, account: _Account, bundle: Bundle) -> Order:
        circuits = [account.compiled[key] for key in bundle.rows]
        readers = tuple(circuit.readers for circuit in circuits)
        order = Order(f"hybrid-lchs-{uuid4().hex}", bundle.rows, bundle.shots, readers)
        account.record({}, order)
        order = replace(order, id=self._service.submit(order, circuits))
        account.record({}, order)
        self._service.track(order)
        return order

    def _recover(self, account: _Account, order: Order) -> None:
        """Find the job of an order from an earlier call, or close the order if it has none."""
        found = self._service.recover(order, [account.compiled[key] for key in order.rows])
        if found is None:
            account.record({}, replace(order, lost=tuple(range(len(order.rows)))))
        elif found != order.id:
            account.record({}, replace(order, id=found))

    def _still_flying(self, flying: list[tuple[_Account, Order]]) -> list[tuple[_Account, Order]]:
        """Record the jobs that have ended, and then report any that failed."""
        left, failures = [], []
        for account, order in flying:
            wires = [account.tests.measured_wires(key) for key in order.rows]
            if (reply := self._service.reply(order, wires)) is None:
                left.append((account, order))
            elif lost := _close(account, order, reply):
                failures.append(
                    f"The job {order.id} on {self.source.device} gave no result for {lost:,} of "
                    f"its {len(order.rows):,} circuits: {reply.failure.rstrip('.')}."
                )
        if failures:
            raise RuntimeError(" ".join(failures))
        return left


def _close(account: _Account, order: Order, reply: Reply) -> int:
    """Record what a job returned, and give the number of rows that it lost."""
    parts, lost = defaultdict(list), []
    found = reply.histograms or [None] * len(order.rows)
    for row, (key, part) in enumerate(zip(order.rows, found, strict=True)):
        if part is None:
            lost.append(row)
        else:
            parts[key].append(part._replace(readers=order.readers[row]))
    outcomes = {key: outcome(account.tests, key, order.shots, got) for key, got in parts.items()}
    account.record(outcomes, replace(order, lost=tuple(lost)))
    return len(lost)


def _require_calibrated(account: _Account) -> None:
    """Every order of a mitigated run must read the qubits that its calibrations read."""
    if CALIBRATIONS[0] not in account.compiled:
        return
    now = set(account.compiled[CALIBRATIONS[0]].readers)
    for order in account.ledger.orders.values():
        for key, readers in zip(order.rows, order.readers, strict=True):
            if not (now == set(readers) if key in CALIBRATIONS else now >= set(readers)):
                raise InputError(
                    f"The circuits now read the physical qubits {sorted(now)}, but the run to "
                    f"resume read {sorted(readers)}, and one calibration cannot serve both. Give "
                    "the device the initial_layout that the run had."
                )
