"""Runs circuits as jobs in a provider's queue, and records each before it can cost anything."""

import math
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import islice

from hybrid_lchs.circuits.keyed import CALIBRATIONS, Circuits, Key
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.common.limits import Limits
from hybrid_lchs.execution.forecast import Forecast
from hybrid_lchs.execution.ledger import Ledger, Order
from hybrid_lchs.execution.orders import Account, OrderDesk
from hybrid_lchs.execution.packing import Bundle, pack
from hybrid_lchs.execution.providers.binding import Compiled
from hybrid_lchs.execution.providers.service import Service
from hybrid_lchs.experiment.experiment import Experiment
from hybrid_lchs.experiment.outcomes import Outcome
from hybrid_lchs.experiment.weights import Runs

# Seconds between two looks at the queue. A long wait needs few.
_FIRST_PAUSE, _LONGEST_PAUSE = 0.01, 10.0


class QueuedBackend:
    """Packs the circuits that a run still lacks into jobs, and keeps the provider's queue fed.

    It works in the calling process, so an executor's retry can never submit a job.
    """

    def __init__(self, service: Service) -> None:
        self._service = service
        self.source, self.noise_hash = service.source("hadamard"), service.noise_hash

    def check(self, experiments: Sequence[Experiment]) -> None:
        if self._service.needs.noise is not None:
            self._service.check_noise(experiments)
        for each in experiments:
            each.purpose.limits.require_bytes(
                8.0 * each.gates * len(each.runs),
                f"it binds {len(each.runs):,} circuits of about {each.gates:,} gates",
                ["cap them with max_circuits="],
            )
            if each.is_probe and math.isfinite(self._service.quota.row_gates):
                # No shot is spent on a probe, if the circuits that it is for would be refused.
                whole = replace(each, is_probe=False, listed=None, round=None)
                self.preview(whole, [*whole.runs])

    def as_run(self, experiment: Experiment) -> Experiment:
        return experiment

    def preview(self, experiment: Experiment, runs: Runs) -> list[Runs]:
        """Return each job of these circuits as the device would get it."""
        _, bundles = self._packed(Account(experiment.circuits, [*experiment.runs], runs, Ledger()))
        return [[(key, bundle.shots) for key in bundle.rows] for bundle in bundles]

    def forecast(self, experiment: Experiment) -> Forecast:
        return self._service.forecast(experiment)

    def require_route(self, experiment: Experiment, earlier: Sequence[Order]) -> None:
        """Refuse a further round that could not run as the orders of its `earlier` rounds did."""
        if any(order.layout or order.route for order in earlier):
            self._service.compiled(experiment.circuits, [*experiment.runs], Ledger(), earlier)

    def fulfil(self, accounts: Sequence[Account], limits: Sequence[Limits]) -> None:
        """Collect the open orders, then submit and await whatever is still due in each account."""
        desk = OrderDesk(self._service, accounts)
        # What earlier calls left comes first, since it decides what is still to be sent.
        desk.recover()
        desk.collect()
        waiting = []
        for own, account in zip(limits, accounts, strict=True):
            compiled, bundles = self._packed(account)
            own.require_shots(
                account.ledger.shots + sum(len(bundle.rows) * bundle.shots for bundle in bundles),
                f"{self.source.device} takes only some numbers of shots",
                ["cap the circuits with max_circuits="],
            )
            self._warn_of_repeats(account, bundles)
            waiting += [(account, compiled, bundle) for bundle in bundles]
        self._work_off(desk, waiting)

    def execute(self, circuits: Circuits, runs: Runs) -> dict[Key, Outcome]:
        """Run a few circuits that belong to no experiment."""
        ledger = Ledger()

        def record(outcomes: Mapping[Key, Outcome], order: Order) -> None:
            ledger.add(outcomes, self.source, order)

        account = Account(circuits, runs, runs, ledger, record)
        compiled, bundles = self._packed(account)
        desk = OrderDesk(self._service, [account], resumable=False)
        self._work_off(desk, [(account, compiled, bundle) for bundle in bundles])
        return ledger.outcomes

    def _packed(self, account: Account) -> tuple[dict[Key, Compiled], list[Bundle]]:
        """Compile all the circuits, and pack the shots that are due and lacking into jobs."""
        circuits, runs, due, ledger, _, earlier = account
        if not (wanted := ledger.unordered(due)):
            return {}, []
        compiled = self._service.compiled(circuits, runs, ledger, earlier)
        readers = {qubit for key, _ in wanted for qubit in compiled[key].readers}
        # Circuits that share a template go side by side, where they can be bound together.
        wanted = sorted(ledger.unordered(due, readers), key=lambda run: compiled[run[0]].template)
        gates = max(compiled[key].gates for key, _ in wanted)
        if gates > (quota := self._service.quota).row_gates:
            raise LimitError(
                f"A circuit has {gates:,} gates as it would be sent, but {self.source.device} "
                f"takes at most {quota.row_gates:,}. Use fewer steps, as by "
                "hl.Trotter('calibrate'), a looser precision, a shorter t, or another device."
            )
        return compiled, list(pack(wanted, quota, max(gates, 1)))

    def _warn_of_repeats(self, account: Account, bundles: Sequence[Bundle]) -> None:
        """Tell the user of each circuit that is about to be sent for a second time."""
        if not self._service.keeps_jobs:
            return
        sending = {key for bundle in bundles for key in bundle.rows}
        for order in account.ledger.orders.values():
            if again := sum(order.rows[row] in sending for row in order.lost or ()):
                cause = f"The job {order.id} on {self.source.device} gave no result for them"
                if order.id is None:
                    cause = f"{self.source.device} has no job with their tag, {order.tag}"
                warnings.warn(
                    f"{again:,} circuits of {order.shots:,} shots are sent again. {cause}.",
                    stacklevel=2,
                )
        for key, shots in account.runs:
            if key in CALIBRATIONS and key in sending:
                ordered = sum(n for each, n, _ in account.ledger.ordered_rows() if each == key)
                if ordered >= shots:
                    warnings.warn(
                        f"A readout calibration of {shots:,} shots is sent again, since the rest "
                        "of the run reads physical qubits that the first one did not.",
                        stacklevel=2,
                    )

    def _work_off(
        self, desk: OrderDesk, jobs: Iterable[tuple[Account, Mapping[Key, Compiled], Bundle]]
    ) -> None:
        """Send the jobs, a few at a time, and wait until every open order has ended."""
        waiting, pause, last_news = iter(jobs), _FIRST_PAUSE, time.monotonic()
        while True:
            room = max(self._service.most_in_flight - len(desk.open_orders), 0)
            for account, compiled, bundle in islice(waiting, room):
                desk.place(account, bundle, [compiled[key] for key in bundle.rows])
            if not (before := len(desk.open_orders)):
                return
            desk.collect()
            if len(desk.open_orders) < before:
                pause, last_news = _FIRST_PAUSE, time.monotonic()
            elif time.monotonic() - last_news > self._service.patience:
                raise desk.timeout()
            else:
                time.sleep(pause)
                pause = min(1.5 * pause, _LONGEST_PAUSE)
