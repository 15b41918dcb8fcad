"""Submits jobs to a provider, collects their results, and recovers from faults.

An order is the ledger's record of one such job. It stays open until the job's results are recorded.
"""

import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from hybrid_lchs.circuits.keyed import Circuits, Key
from hybrid_lchs.execution.ledger import Ledger, Order, new_tag
from hybrid_lchs.execution.packing import Bundle
from hybrid_lchs.execution.providers.binding import Compiled
from hybrid_lchs.execution.providers.faults import PAUSES, Fault, Kind, attempt, with_retries
from hybrid_lchs.execution.providers.replies import Gap, Phase, Row, or_gap
from hybrid_lchs.execution.providers.service import Service
from hybrid_lchs.execution.readout import is_usable, outcome
from hybrid_lchs.experiment.outcomes import Outcome
from hybrid_lchs.experiment.weights import Runs

# A status that we do not know may be a new way of waiting. This many polls take 15 minutes.
_UNKNOWN_POLLS = 100

_RESEND = "The next call sends only those circuits again."
_FETCH_THEN_RESEND = (
    "The next call fetches once more, and sends again only the circuits that are still missing. "
    "Before that, check that the credentials are those of the account that sent the job, and "
    "cancel the job if it might still run."
)
_FETCH = "The next call asks for the job again, and does not send it again."
_LOOK_UP = "The next call sends its circuits only if the provider turns out to have no such job."
_SEND = "The next call sends its circuits."
_START_OVER = "This call keeps no record, so repeating it sends all its circuits again."
_REMEDIES = {
    Kind.DENIED: "Renew the credentials, or give them access.",
    Kind.TRANSIENT: "Retrying for five minutes did not help, so try again later.",
    Kind.INVALID: "Mend what the provider objects to, or create the device anew if it has changed.",
    Kind.OTHER: "Mend what the provider objects to.",
}


class Account(NamedTuple):
    """One experiment's circuits, their ledger so far, and the function that records into it.

    `due` are the `runs` to send now, and `earlier` the orders of its earlier rounds.
    """

    circuits: Circuits
    runs: Runs
    due: Runs
    ledger: Ledger
    record: Callable[[Mapping[Key, Outcome], Order], None] = lambda *_: None
    earlier: Sequence[Order] = ()


class _Trouble(NamedTuple):
    """What went wrong with one job, what the next call does about it, and the error behind it."""

    text: str
    next_call: str
    error: Exception | None = None


class OrderDesk:
    """Sends and collects the orders of one call, and records each step before it takes the next.

    `resumable` says whether a later call can take over the accounts, which the errors promise.
    """

    def __init__(
        self, service: Service, accounts: Sequence[Account], resumable: bool = True
    ) -> None:
        self._service, self._accounts, self._resumable = service, accounts, resumable
        self._unknown_polls: Counter[str] = Counter()

    @property
    def open_orders(self) -> list[tuple[Account, Order]]:
        return [(each, order) for each in self._accounts for order in each.ledger.open_orders]

    def place(self, account: Account, bundle: Bundle, circuits: Sequence[Compiled]) -> None:
        """Record an order, submit its job, and record the job's id."""
        readers, tag = tuple(circuit.readers for circuit in circuits), new_tag(circuits[0].route)
        order = Order(tag, bundle.rows, bundle.shots, readers, layout=circuits[0].layout)
        account.record({}, order)
        if isinstance(sent := self._submit(account, order, circuits), Fault):
            if sent.kind is not Kind.INVALID:
                raise self._error([self._unconfirmed(order, sent)])
            # An open order would have to be looked up, by a request that may never again be valid.
            account.record({}, replace(order, lost=tuple(range(len(order.rows)))))
            text = f"{self._service.label} rejected a job, which cost nothing: {sent}."
            raise self._error([_Trouble(text, f"{_remedy(sent)} {_SEND}", sent.error)])
        account.record({}, replace(order, id=sent))
        self._service.track(order)

    def recover(self) -> None:
        """Find the jobs whose ids never reached an earlier call, or close their orders."""
        keeps_jobs, troubles = self._service.keeps_jobs, []
        for account, order in self.open_orders:
            found: str | Fault | None = order.id if keeps_jobs else None
            if keeps_jobs and order.id is None:
                found = self._look_up(account, order)
            if isinstance(found, Fault):
                troubles.append(self._unconfirmed(order, found))
            elif found is None:
                account.record({}, replace(order, lost=tuple(range(len(order.rows)))))
            elif found != order.id:
                account.record({}, replace(order, id=found))
        if troubles:
            raise self._error(troubles + self._poll())

    def collect(self) -> None:
        """Poll every open job and record those that have ended. Only then raise for any bad one."""
        if troubles := self._poll():
            raise self._error(troubles)

    def timeout(self) -> TimeoutError:
        """Return the error for a queue that has not moved within the device's time limit."""
        ids = ", ".join(str(order.id) for _, order in self.open_orders)
        return TimeoutError(
            f"{self._service.label} finished none of the jobs {ids} within its time limit. "
            + ("The next call waits for them again." if self._resumable else _START_OVER)
        )

    def _submit(self, account: Account, order: Order, circuits: Sequence[Compiled]) -> str | Fault:
        """Submit a job. A failed request may have arrived, so a lookup precedes each retry."""
        submit = partial(self._service.submit, order, circuits)
        sent = attempt(submit)
        for pause in PAUSES:
            if not isinstance(sent, Fault) or sent.kind not in (Kind.TRANSIENT, Kind.MALFORMED):
                break
            time.sleep(pause)
            if (found := self._look_up(account, order)) is not None:
                return found
            if sent.kind is Kind.MALFORMED:
                # The client raises the same errors for a request that it will never send.
                return sent._replace(kind=Kind.OTHER)
            warnings.warn(
                f"A job is sent again. The request failed ({sent}), and {self._service.label} has "
                f"no job with its tag, {order.tag}.",
                stacklevel=2,
            )
            sent = attempt(submit)
        return sent

    def _look_up(self, account: Account, order: Order) -> str | Fault | None:
        if not self._service.keeps_jobs:
            return None
        request = partial(self._service.recover, order, account.circuits, account.runs)
        ((_, found),) = with_retries([request], is_absent=lambda found: found is None)
        return found

    def _poll(self) -> list[_Trouble]:
        """Look at each job that has an id, record what has ended, and return what went wrong."""
        orders = [(account, order) for account, order in self.open_orders if order.id]
        requests = [partial(self._fetch, *pair) for pair in orders]
        troubles = []
        for index, rows in with_retries(
            requests, is_absent=lambda rows: bool(_missing(rows or ()))
        ):
            account, order = orders[index]
            if isinstance(rows, Fault) and rows.kind is Kind.MISSING:
                rows = [Gap(f"the job is not found ({rows})")] * len(order.rows)
            if isinstance(rows, Fault):
                text = f"The job {order.id} on {self._service.label} could not be fetched: {rows}."
                troubles.append(_Trouble(text, f"{_remedy(rows)} {_FETCH}", rows.error))
            elif rows is not None:
                troubles += self._settle(account, order, rows)
            elif order.missing:
                # The job is in the queue after all.
                account.record({}, replace(order, missing=()))
        return troubles

    def _fetch(self, account: Account, order: Order) -> Sequence[Row] | None:
        """Return a result or a gap for each row, or None if the job has not ended."""
        state, count = self._service.state(order), len(order.rows)
        if state.phase is Phase.WAITING:
            return None
        if state.phase is Phase.UNKNOWN:
            self._unknown_polls[order.tag] += 1
            if not order.missing and self._unknown_polls[order.tag] < _UNKNOWN_POLLS:
                return None
            return [Gap(f"it stays in the unknown status {state.description!r}")] * count
        wires = [account.circuits.measured_wires(key) for key in order.rows]
        rows = or_gap(partial(self._service.rows, order, state, wires))
        if isinstance(rows, Gap):
            cause = f"{state.description}, and " * (state.phase is Phase.FAILED)
            return [Gap(cause + rows.reason)] * count
        if len(rows) != count:
            return [Gap(f"its result has {len(rows):,} rows, which cannot be matched")] * count
        short = Gap("its result has too few shots to use")
        return [
            row if isinstance(row, Gap) or is_usable(row.amounts.sum(), order.shots) else short
            for row in rows
        ]

    def _settle(self, account: Account, order: Order, rows: Sequence[Row]) -> list[_Trouble]:
        """Close the order of a job that has ended, unless a result is newly missing."""
        gaps = [row for row in rows if isinstance(row, Gap)]
        text = (
            f"The job {order.id} on {self._service.label} gave no result for {len(gaps):,} of its "
            f"{len(rows):,} circuits: {gaps[0].reason.rstrip('.') if gaps else ''}."
        )
        if not (missing := _missing(rows)) <= set(order.missing):
            account.record({}, replace(order, missing=tuple(sorted({*missing, *order.missing}))))
            return [_Trouble(text, _FETCH_THEN_RESEND)]
        self._close(account, order, rows)
        # Where an earlier call has announced the resending, this one goes ahead with it.
        return [_Trouble(text, _RESEND)] if gaps and not order.missing else []

    def _close(self, account: Account, order: Order, rows: Sequence[Row]) -> None:
        """Record a job's results, and the rows that it lost."""
        parts, lost = defaultdict(list), []
        for index, (key, row) in enumerate(zip(order.rows, rows, strict=True)):
            if isinstance(row, Gap):
                lost.append(index)
            else:
                parts[key].append(row._replace(readers=order.readers[index]))
        found = {
            key: outcome(account.circuits, key, order.shots, got) for key, got in parts.items()
        }
        account.record(found, replace(order, lost=tuple(lost), missing=()))
        shots, asked = sum(each.shots for each in found.values()), len(rows) - len(lost)
        if shots < asked * order.shots:
            warnings.warn(
                f"The job {order.id} on {self._service.label} returned {shots:,} of "
                f"{asked * order.shots:,} shots. The interval is that of the shots that came back, "
                "so it may be wider than the precision.",
                stacklevel=2,
            )

    def _unconfirmed(self, order: Order, fault: Fault) -> _Trouble:
        text = f"{self._service.label} did not confirm the job tagged {order.tag}: {fault}."
        return _Trouble(text, f"{_remedy(fault)} {_LOOK_UP}", fault.error)

    def _error(self, troubles: Sequence[_Trouble]) -> RuntimeError:
        """Make one error of all the troubles, which gives each way forward once."""
        by_next_call = defaultdict(list)
        for trouble in troubles:
            next_call = trouble.next_call if self._resumable else _START_OVER
            by_next_call[next_call].append(trouble.text)
        error = RuntimeError("\n".join(" ".join([*t, then]) for then, t in by_next_call.items()))
        error.__cause__ = next((each.error for each in troubles if each.error is not None), None)
        return error


def _missing(rows: Sequence[Row]) -> set[int]:
    """Return the rows that have no result, though the provider does not say that they failed."""
    return {index for index, row in enumerate(rows) if isinstance(row, Gap) and not row.final}


def _remedy(fault: Fault) -> str:
    return _REMEDIES.get(fault.kind, "Check the provider's status, and try again later.")
