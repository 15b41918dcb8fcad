"""What the stand-ins share: the transport, the clock, the jobs, the bill and the faults."""

import io
import json
import math
import socket
import time
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import parse_qs, unquote, urlsplit

import numpy as np
import urllib3


class Killed(BaseException):
    """Stands for the end of the process."""


class HttpError(Exception):
    """Ends a request with this status."""

    def __init__(self, status, message="the stand-in says no"):
        self.status, self.message = status, message


class Body(NamedTuple):
    """A fault that answers with status 200 and this text."""

    text: str


class Request(NamedTuple):
    method: str
    host: str
    path: str
    query: dict
    headers: dict
    body: Any


@dataclass
class Job:
    """An accepted job.

    Attributes:
        counts: for each row, the count of each outcome with qubit 0 highest; None if it failed.
        fate: "done", "failed", "cancelled", "partly" (its first row fails), or a status to show.
        damage: what is wrong with its result: "row short", "row over", "wide" or "half lost".
    """

    name: str
    tag: Any
    shots: int
    counts: list
    request: Any
    fate: str
    damage: str | None = None
    polls: int = 0

    @property
    def rows(self):
        return len(self.counts)

    @property
    def billed(self):
        return sum(int(row.sum()) for row in self.counts if row is not None)


@dataclass
class _Outage:
    stage: str
    fault: Any
    seconds: float
    job: int | None
    start: float | None = None


class Cloud:
    """Answers every HTTP request of this process, and makes `time.sleep` only move `clock`.

    Attributes:
        fates, damages, shots_run: by a job's number, its `fate`, its `damage`, and the shots that
            each of its rows gets in place of those asked for.
        sampled: False gives each outcome its expected count, so that values can be compared.
    """

    def __init__(self, monkeypatch):
        self.jobs, self.fates, self.damages, self.shots_run = {}, {}, {}, {}
        self.clock, self.sampled, self.faults_met = 0.0, True, 0
        self._outages, self._rng = [], np.random.default_rng(0)
        monkeypatch.setenv("no_proxy", "*")
        monkeypatch.setattr(time, "sleep", self._sleep)
        monkeypatch.setattr(socket, "getaddrinfo", _no_network)
        monkeypatch.setattr(socket.socket, "connect", _no_network)
        monkeypatch.setattr(
            urllib3.HTTPConnectionPool, "_make_request", lambda *a, **k: self._exchange(*a, **k)
        )

    @property
    def billed(self):
        return sum(job.billed for job in self.jobs.values())

    def job(self, number):
        return list(self.jobs.values())[number]

    def fail(self, stage, fault, seconds=math.inf, job=None):
        """Make requests fail at `stage`, for `seconds` from the first one or until `heal`.

        The stages are "send" and "accept", before and after a job is made, then "lookup", "poll",
        "fetch" and, for the parts of a result, "child". `fault` is an HTTP status, "drop",
        "timeout", "kill" or a `Body`. With `job`, only the job of that number is hit.
        """
        self._outages.append(_Outage(stage, fault, seconds, job))

    def heal(self):
        self._outages.clear()
        for job in self.jobs.values():
            job.damage = None

    def reach(self, stage, name=None):
        """Raise any fault that awaits the job of this name, or else the next job, at `stage`."""
        number = list(self.jobs).index(name) if name else len(self.jobs)
        for outage in self._outages:
            if outage.stage == stage and outage.job in (None, number):
                outage.start = self.clock if outage.start is None else outage.start
                if self.clock <= outage.start + outage.seconds:
                    self.faults_met += 1
                    raise _Injected(outage.fault)

    def accept(self, tag, shots, chances, request):
        """Run a job whose rows have these distributions, and return its name."""
        self.reach("send")
        number = len(self.jobs)
        name, fate = f"job-{number}", self.fates.get(number, "done")
        counts = [self._counts(row, self.shots_run.get(number, shots)) for row in chances]
        failures = {"done": 0, "partly": 1}.get(fate, len(counts))
        counts[:failures] = [None] * failures
        self.jobs[name] = Job(name, tag, shots, counts, request, fate, self.damages.get(number))
        self.reach("accept", name)
        return name

    def find(self, name):
        if name not in self.jobs:
            raise HttpError(404)
        return self.jobs[name]

    def poll(self, name):
        """Return the job and its fate, which is "queued" at the first look."""
        job = self.find(name)
        self.reach("poll", name)
        job.polls += 1
        return job, job.fate if job.polls > 1 else "queued"

    def answer(self, request):
        """Return the body of the reply, as text or as JSON's objects."""
        raise NotImplementedError

    def error(self, request, error):
        """Return the body and the headers of an error."""
        return json.dumps({"error": {"message": error.message, "code": error.status}}), {}

    def _counts(self, chances, shots):
        chances = np.maximum(chances, 0) / np.maximum(chances, 0).sum()
        if not shots:
            return chances
        if self.sampled:
            return self._rng.multinomial(shots, chances)
        return np.diff(np.round(shots * np.cumsum([0, *chances]))).astype(int)

    def _sleep(self, seconds):
        self.clock += seconds
        assert self.clock < 86_400, "the run waits for ever"

    def _exchange(self, pool, connection, method, url, body=None, headers=None, **options):
        parts = urlsplit(url)
        query = {name: values[0] for name, values in parse_qs(parts.query).items()}
        request = Request(method, pool.host, unquote(parts.path), query, dict(headers), body)
        status, extra = 200, {}
        try:
            try:
                text = self.answer(request)
            except _Injected as injected:
                text = injected.take_effect(pool, url)
        except HttpError as error:
            status, (text, extra) = error.status, self.error(request, error)
        data = (text if isinstance(text, str) else json.dumps(text)).encode()
        return urllib3.HTTPResponse(
            io.BytesIO(data),
            {"Content-Length": str(len(data)), **extra},
            status,
            preload_content=False,
            request_method=method,
            retries=options.get("retries"),
        )


class _Injected(Exception):
    def take_effect(self, pool, url):
        """Raise what the fault stands for, or return the text that replaces the reply."""
        match self.args[0]:
            case Body(text):
                return text
            case "drop":
                raise ConnectionResetError("Connection reset by peer") from None
            case "timeout":
                raise urllib3.exceptions.ReadTimeoutError(pool, url, "Read timed out.") from None
            case "kill":
                raise Killed from None
            case status:
                raise HttpError(status) from None


def by_bits(counts, damage=None):
    """Return the counts that are not zero by bit string, with qubit 0 first."""
    width = len(counts).bit_length() - 1
    found = {f"{n:0{width}b}": int(count) for n, count in enumerate(counts) if count}
    return {bits + "1" * 9: n for bits, n in found.items()} if damage == "wide" else found


def frequencies(counts, damage=None):
    """Return `by_bits` as shares of the shots, rounded as a service rounds them."""
    scale = 0.5 if damage == "half lost" else 1
    return {b: round(scale * n / counts.sum(), 9) for b, n in by_bits(counts, damage).items()}


def _no_network(*arguments, **_):
    raise AssertionError(f"a test tried to reach the network: {arguments}")
