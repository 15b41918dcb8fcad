"""What the device returned, keyed by circuit."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import combinations, starmap
from operator import add
from typing import Any, NamedTuple
from uuid import uuid4

import numpy as np
from scipy.special import gammaln

from hybrid_lchs.circuits.hadamard import CALIBRATIONS, Key
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.job import Record, Runs
from hybrid_lchs.execution.noise_bound import Disturbance

WHOLE_SUM = Key(-1, -1, 0, 1)
"""The key that stands for all circuits at once, where a simulator summed the evolved states."""

# Separate runs agree as well as this with a chance under exp(−12), or six in a million.
_MOST_AGREEMENT = 12
_BEFORE_ROUTE = "-via-"


class Histogram(NamedTuple):
    """The distinct outcomes of a circuit, and the count or probability of each.

    An outcome is an integer whose highest bit is the first measured wire.

    `readers` are the physical qubits that the bits came from, where routing moved them.
    """

    outcomes: Array
    amounts: Array
    readers: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Outcome:
    """One circuit's shots (0 for exact values), and `HadamardTests.moments` of them.

    The histograms are missing if they were too large, or not stored by an earlier release.
    `disturbance` bounds the effect of the noise that was put into the circuit. No file holds it.
    """

    shots: int
    moments: Array
    histograms: tuple[Histogram, ...] = ()
    disturbance: Disturbance | None = None

    def pooled(self, other: "Outcome") -> "Outcome":
        """Return the outcome of both sets of shots together."""
        shots = self.shots + other.shots
        share = other.shots / shots if shots else 0.5
        moments = (1 - share) * self.moments + share * other.moments
        both = self.histograms + other.histograms if self.histograms and other.histograms else ()
        bound = self.disturbance and other.disturbance and self.disturbance | other.disturbance
        return Outcome(shots, moments, both, bound)

    def agreement(self, other: "Outcome") -> float:
        """Return the logarithm of a likelihood ratio, for being a copy against being a new run.

        No distribution gives these counts with a greater chance p than their own frequencies do.
        The ratio is ½ + ½/p for equal counts and else ½. For separate runs it averages at most 1.
        """
        if not (self.shots and self.histograms and self.is_same(other)):
            return -math.log(2)
        counts = np.concatenate([part.amounts for part in self.histograms])
        surprise = gammaln(counts + 1).sum() - gammaln(self.shots + 1)
        surprise -= counts @ np.log(counts / self.shots)
        return float(np.logaddexp(0, surprise)) - math.log(2)

    def is_same(self, other: "Outcome") -> bool:
        """Return whether both had as many shots, with the same results."""
        mine, theirs = ([h.amounts.tolist() for h in each.histograms] for each in (self, other))
        same_moments = self.moments.tolist() == other.moments.tolist()
        return self.shots == other.shots and same_moments and mine == theirs


@dataclass(frozen=True)
class Source:
    """Where outcomes came from. `ideal` means known to be free of noise.

    `model` is a hash of any simulated noise. It is None where that was not recorded. `signal` is
    the share of the circuits' means that its error rates should leave, if it gives any.
    """

    device: str
    method: str
    ideal: bool
    model: str | None = None
    signal: float | None = None


def expected_signal(sources: Iterable[Source]) -> float | None:
    """Return the least signal that any of the sources was expected to leave, if that is known."""
    return min((each.signal for each in sources if each.signal is not None), default=None)


@dataclass(frozen=True)
class Order:
    """One job in a provider's queue, which is recorded before it is sent and at each later stage.

    Attributes:
        tag: our own name for it, by which it is found if its `id` never reached us.
        rows, shots, readers: its circuits, the shots of each, and each one's physical qubits.
        lost: None while it is open, and then the rows that gave no result.
        missing: the rows whose results an earlier call could not find. If they are still missing
            in the next call, they are lost.
        layout: the physical qubit on which each wire starts, where the whole run must share that.
    """

    tag: str
    rows: tuple[Key, ...]
    shots: int
    readers: tuple[tuple[int, ...], ...]
    id: str | None = None
    lost: tuple[int, ...] | None = None
    missing: tuple[int, ...] = ()
    layout: tuple[int, ...] = ()

    @property
    def route(self) -> str:
        """The hash of its route that `new_tag` put in its tag, or "" if there is none."""
        return self.tag.partition(_BEFORE_ROUTE)[2]

    @property
    def is_live(self) -> bool:
        """Whether any of its rows has run, or is still expected to."""
        return len(self.lost or ()) < len(self.rows)

    @property
    def stored(self) -> dict[str, Any]:
        """This order as the JSON of a checkpoint's line."""
        return {**vars(self), "rows": [key.stored for key in self.rows]}

    @classmethod
    def restored(cls, stored: Mapping[str, Any]) -> "Order":
        """Return the order that a checkpoint's line holds."""
        rows, readers = tuple(starmap(Key, stored["rows"])), tuple(map(tuple, stored["readers"]))
        lost = None if stored["lost"] is None else tuple(stored["lost"])
        missing, layout = tuple(stored.get("missing", ())), tuple(stored.get("layout", ()))
        return cls(
            stored["tag"], rows, stored["shots"], readers, stored["id"], lost, missing, layout
        )


def new_tag(route: str) -> str:
    """Return a name that no other order has. It ends with any hash of the circuits' route."""
    return f"hybrid-lchs-{uuid4().hex}" + (_BEFORE_ROUTE + route if route else "")


@dataclass(eq=False, repr=False)
class Tally:
    """The outcomes of a plan's circuits, as `hybrid_lchs.run` returns them.

    Give it to `hybrid_lchs.combine` for the estimate, or as `resume=` to finish an interrupted run
    or to top it up. `tally + tally` pools two runs of one plan.

    Example:
        >>> import hybrid_lchs as hl
        >>> plan = hl.plan(hl.Problem([[0.5]], [1.0]), [[1.0]], shots=1000, seed=0)
        >>> tally = hl.run(plan, seed=0)
        >>> tally.shots, round(hl.combine(plan, tally).value, 2)
        (1000, 0.37)
    """

    record: Record
    outcomes: dict[Key, Outcome] = field(default_factory=dict)
    sources: set[Source] = field(default_factory=set)
    orders: dict[str, Order] = field(default_factory=dict)

    stream: tuple[int, int] | None = None
    """The seed and the job's number, from which a simulator's shots were drawn."""
    others: tuple["Tally", ...] = ()
    """Further rounds or runs of the same circuits, each with a record of its own."""
    aim: float | None = None
    """The precision to which it was topped up, even if that took no further round."""
    token: str = field(default_factory=lambda: uuid4().hex)
    """The run's id, which keeps a copy of a tally from counting twice."""

    def __repr__(self) -> str:
        return f"Tally(circuits={self.circuits}, shots={self.shots})"

    def __add__(self, other: "Tally") -> "Tally":
        """Return the tally of both runs.

        Raises:
            InputError: if they ran different circuits, on different noisy devices or routes, or
                some shots are in both.
        """
        if not isinstance(other, Tally):
            return NotImplemented
        if not self.has_circuits_of(other):
            raise InputError(
                "These tallies are of different plans, or of one plan with different draws. Run "
                "the same plan twice, or give both plans the same seed."
            )
        if any(mine._repeats(theirs) for mine in self.parts for theirs in other.parts):
            raise InputError(
                "These tallies hold the same shots, which would count twice. Add separate runs, "
                "with different seeds or with none, on the device too."
            )
        sources = {each for part in (*self.parts, *other.parts) for each in part.sources}
        if len({(s.device, s.model) for s in sources}) > 1 and not all(s.ideal for s in sources):
            raise InputError(
                "These tallies are from different devices or noise models, whose errors differ. "
                "Combine each by itself."
            )
        orders = (each for part in (*self.parts, *other.parts) for each in part.orders.values())
        if len({each.route for each in orders if each.is_live} - {""}) > 1:
            raise InputError(
                "These tallies ran on two routes of the back end, whose errors differ. Combine "
                "each by itself."
            )
        added = []
        for number, part in enumerate(other.parts, start=len(self.parts)):
            own = part.record.get("round", {"shots": None, "precision": None})
            added.append(replace(part, record={**part.record, "round": {**own, "number": number}}))
        aim = min(filter(None, (self.aim, other.aim)), default=None)
        return replace(self, others=(*self.others, *added), aim=aim)

    def __radd__(self, start: int) -> "Tally":
        """Let `sum` start from its 0."""
        return self if start == 0 else NotImplemented

    @property
    def parts(self) -> list["Tally"]:
        """Each round or run by itself."""
        return [replace(self, others=()), *self.others]

    @property
    def circuits(self) -> int:
        """The number of circuits that have results. A round that sized the others counts apart."""
        parts = ((each.record.get("round", {}).get("is_sizing"), each) for each in self.parts)
        return len({(bool(is_sizing), key) for is_sizing, part in parts for key in part.outcomes})

    @property
    def shots(self) -> int:
        """The number of shots spent on those circuits."""
        return sum(outcome.shots for part in self.parts for outcome in part.outcomes.values())

    @property
    def precision(self) -> float | None:
        """The least precision that any round was for, if that is not simply its plan's."""
        rounds = (part.record.get("round", {}).get("precision") for part in self.parts)
        return min(filter(None, (self.aim, *rounds)), default=None)

    def has_circuits_of(self, other: "Tally") -> bool:
        """Return whether both are of one plan, with the same draws."""
        return all(
            self.record.get(name) == other.record.get(name) for name in ("fingerprint", "seed")
        )

    def is_further_round(self) -> bool:
        """Return whether it continues the tally before it, and begins no plan's run."""
        return bool(self.record.get("round", {}).get("number"))

    def _repeats(self, other: "Tally") -> bool:
        """Return whether two single runs share shots, as far as that can be told."""
        if self.token == other.token or self.orders.keys() & other.orders.keys():
            return True
        if self.orders or other.orders:
            return False
        shared = self.outcomes.keys() & other.outcomes.keys()
        pairs = [(self.outcomes[key], other.outcomes[key]) for key in shared]
        # One seed gives a simulator the same random numbers. Only a device that gives other
        # results for the very same request has shown that it takes no notice of the seed.
        is_same_request = self.sources == other.sources and all(
            a.shots == b.shots for a, b in pairs
        )
        ignores_seed = is_same_request and not all(a.is_same(b) for a, b in pairs)
        if self.stream is not None and self.stream == other.stream and not ignores_seed:
            return True
        return sum(mine.agreement(theirs) for mine, theirs in pairs) > _MOST_AGREEMENT

    @property
    def open_orders(self) -> list[Order]:
        return [order for order in self.orders.values() if order.lost is None]

    def add(
        self, outcomes: Mapping[Key, Outcome], source: Source, order: Order | None = None
    ) -> None:
        """Record outcomes from `source`, and the state of the order that they belong to, if any.

        No shot counts twice. Without an order, a circuit keeps its first result. With one, outcomes
        are pooled with earlier ones, unless that order is already closed.
        """
        self.sources.add(source)
        if order is None:
            for key, outcome in outcomes.items():
                self.outcomes.setdefault(key, outcome)
        elif order.tag not in self.orders or self.orders[order.tag].lost is None:
            self.orders[order.tag] = order
            for key, outcome in outcomes.items():
                known = self.outcomes.get(key)
                self.outcomes[key] = outcome if known is None else known.pooled(outcome)

    def ordered_rows(self) -> Iterator[tuple[Key, int, tuple[int, ...]]]:
        """Yield the key, shots and readers of each row that has run or is still expected to."""
        for order in self.orders.values():
            lost = set(order.lost or ())
            for row, (key, readers) in enumerate(zip(order.rows, order.readers, strict=True)):
                if row not in lost:
                    yield key, order.shots, readers

    def unordered(self, runs: Iterable[tuple[Key, int]], readers: Iterable[int] = ()) -> Runs:
        """Return the shots that have neither run nor been ordered.

        A readout calibration is complete only once it covers every physical qubit that the run
        has read, and the `readers` that it is about to.
        """
        ordered: Counter[Key] = Counter()
        for key, shots, _ in self.ordered_rows():
            ordered[key] += shots
        wanted, readers = [], set(readers)
        for key, shots in runs:
            if key in ordered:
                lacking = self.uncalibrated(key, shots, readers) if key in CALIBRATIONS else {}
                if (rest := max([shots - ordered[key], *lacking.values()])) > 0:
                    wanted.append((key, rest))
            elif key not in self.outcomes:
                wanted.append((key, shots))
        return wanted

    def uncalibrated(self, calibration: Key, shots: int, readers: Iterable[int]) -> dict[int, int]:
        """Return how many of a calibration's `shots` each physical qubit still lacks.

        The qubits are those that the run has read, and the `readers` that it is about to.
        """
        needed, done = set(readers), Counter[int]()
        for key, count, read in self.ordered_rows():
            if key == calibration:
                done.update(dict.fromkeys(read, count))
            elif key not in CALIBRATIONS:
                needed.update(read)
        return {qubit: shots - done[qubit] for qubit in needed if done[qubit] < shots}


def checked_tally(name: str, tally: object) -> Tally:
    """Return the argument `name`, or refuse it if it is no tally."""
    if not isinstance(tally, Tally):
        raise InputError(f"{name} is a {type(tally).__name__}; give what hl.run returned.")
    return tally


def to_resume(resume: Tally | Sequence[Tally]) -> list[Tally]:
    """Return each round in the user's `resume=`. A list of one plan's runs stands for their sum."""
    given = resume if isinstance(resume, list | tuple) else [resume]
    tallies = [checked_tally("resume", each) for each in given]
    # An interrupted call lists each further round by itself.
    runs = [each for each in tallies if not each.is_further_round()]
    if any(first.has_circuits_of(second) for first, second in combinations(runs, 2)):
        if not all(map(tallies[0].has_circuits_of, tallies)):
            raise InputError(
                "resume holds two runs of one plan beside those of other plans, and only one "
                "plan's runs add up. Give the tallies of one call."
            )
        tallies = [reduce(add, tallies)]
    return [part for tally in tallies for part in tally.parts]
