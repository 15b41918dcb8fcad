"""`Tally`: the outcomes of a run as the user holds them, and the rules for adding two."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import combinations
from operator import add
from typing import Any
from uuid import uuid4

from hybrid_lchs.circuits.keyed import Key
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.execution.ledger import Ledger, Order, Source
from hybrid_lchs.experiment.experiment import Record
from hybrid_lchs.experiment.outcomes import Histogram, Outcome

# Tallies that an earlier release pickled look for their parts in this module.
__all__ = ["Histogram", "Order", "Outcome", "Source", "Tally", "checked_tally", "to_resume"]

# Separate runs agree as well as this with a chance under exp(−12), or six in a million.
_MOST_AGREEMENT = 12


@dataclass(frozen=True, eq=False, repr=False)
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
    ledger: Ledger = field(default_factory=Ledger)

    stream: tuple[int, int] | None = None
    """The seed and the tally's number in its call, from which a simulator's shots were drawn."""
    others: tuple["Tally", ...] = ()
    """Further rounds or runs of the same circuits, each with a record of its own."""
    aim: float | None = None
    """The precision to which it was topped up, even if that took no further round."""
    token: str = field(default_factory=lambda: uuid4().hex)
    """The run's id, which keeps a copy of a tally from counting twice."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle a tally, also from a release in which it held the ledger's entries itself."""
        if "ledger" not in state:
            state["ledger"] = Ledger(*map(state.pop, ("outcomes", "sources", "orders")))
        vars(self).update(state)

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
        sources = {each for part in (*self.parts, *other.parts) for each in part.ledger.sources}
        if len({(s.device, s.model) for s in sources}) > 1 and not all(s.ideal for s in sources):
            raise InputError(
                "These tallies are from different devices or noise models, whose errors differ. "
                "Combine each by itself."
            )
        ledgers = (part.ledger for part in (*self.parts, *other.parts))
        orders = (order for each in ledgers for order in each.orders.values())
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
    def outcomes(self) -> Mapping[Key, Outcome]:
        """The outcome of each circuit of its first round."""
        return self.ledger.outcomes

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
        return sum(part.ledger.shots for part in self.parts)

    @property
    def precision(self) -> float | None:
        """The smallest precision that a round or a top-up aimed at, or None if there is none."""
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
        if self.token == other.token or self.ledger.orders.keys() & other.ledger.orders.keys():
            return True
        if self.ledger.orders or other.ledger.orders:
            return False
        shared = self.outcomes.keys() & other.outcomes.keys()
        pairs = [(self.outcomes[key], other.outcomes[key]) for key in shared]
        # One seed gives a simulator the same random numbers. Only a device that gives other
        # results for the very same request has shown that it takes no notice of the seed.
        is_same_request = self.ledger.sources == other.ledger.sources and all(
            a.shots == b.shots for a, b in pairs
        )
        ignores_seed = is_same_request and not all(a.is_same(b) for a, b in pairs)
        if self.stream is not None and self.stream == other.stream and not ignores_seed:
            return True
        return sum(mine.agreement(theirs) for mine, theirs in pairs) > _MOST_AGREEMENT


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
