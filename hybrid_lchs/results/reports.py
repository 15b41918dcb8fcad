"""What a result cost, and results and plans as JSON data. docs/files.md gives the format."""

from __future__ import annotations

import math
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache, cached_property, reduce
from importlib.metadata import PackageNotFoundError, version
from itertools import chain
from operator import add
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.execution.ledger import Source
from hybrid_lchs.experiment.experiment import Experiment

_VERSION = 1
_PACKAGES = ("hybrid_lchs", "pennylane", "pennylane-lightning", "numpy", "scipy")
_PLUGINS = (
    "pennylane-qiskit",
    "amazon-braket-pennylane-plugin",
    "pennylane-ionq",
    "pennylane-cirq",
)


def stamp() -> dict[str, Any]:
    """Return the date and the versions of the packages, as they are now."""
    return {"date": datetime.now(UTC).isoformat(timespec="seconds"), "packages": dict(_versions())}


class Spent(NamedTuple):
    """Shots, distinct circuits, and rounds: how often a call waited for the device."""

    shots: int = 0
    circuits: int = 0
    rounds: int = 0

    def plus(self, other: Spent) -> Spent:
        return Spent(*map(add, self, other))


@dataclass(frozen=True)
class Paid:
    """What was spent on a result, and where and when.

    Attributes:
        spent: the total cost, with any pilots and probes.
        experiments: the experiments whose outcomes enter the result's values.
        device_seed: the seed of a simulator's shots.
        stamp: the date, and the versions of the packages.
    """

    spent: Spent
    experiments: tuple[Experiment, ...]
    sources: frozenset[Source]
    device_seed: int | None
    stamp: Mapping[str, Any]

    @property
    def shots(self) -> int | None:
        return None if self.experiments[0].is_exact else self.spent.shots

    @property
    def method(self) -> str:
        return " and ".join(sorted({source.method for source in self.sources})) or "hadamard"

    @property
    def devices(self) -> str:
        return ", ".join(sorted({source.device for source in self.sources}))

    def __str__(self) -> str:
        shots = "no shots" if self.shots is None else f"{self.shots:,} shots"
        return f"{shots}, {self.spent.circuits:,} circuits"

    @classmethod
    def together(cls, every: Sequence[Paid], rounds: int) -> Paid:
        """Return the cost of several results, which took so many rounds in all."""
        spent = reduce(Spent.plus, (each.spent for each in every))._replace(rounds=rounds)
        experiments = tuple(chain.from_iterable(each.experiments for each in every))
        sources = frozenset().union(*(each.sources for each in every))
        return replace(every[0], spent=spent, experiments=experiments, sources=sources)

    @cached_property
    def fields(self) -> dict[str, Any]:
        """The cost's entries in `to_dict`. Summed states have no qubits or gates to count."""
        counted = [each for each in self.experiments if not each.is_summed]
        return {
            **self.spent._asdict(),
            **self.stamp,
            **named(self, "shots device_seed"),
            "device": self.devices or None,
            "qubits": max((each.circuits.qubits for each in counted), default=None),
            "two_qubit_gates": max((each.two_qubit_gates for each in counted), default=None),
        }


def named(holder: object, names: str) -> dict[str, Any]:
    """Return a dict of the attributes in `names`, which are separated by spaces."""
    return {name: getattr(holder, name) for name in names.split()}


def heading(kind: str) -> dict[str, Any]:
    return {"format": f"hybrid_lchs.{kind}", "version": _VERSION}


def report(
    kind: str, experiment: Experiment, precision: float, values: Mapping[str, Any]
) -> dict[str, Any]:
    """Return `values` as plain JSON data, with what a paper's methods would say of them."""
    about = experiment.origin.description
    methods = {
        "time": about.time,
        "question": experiment.answers.symbol,
        "evolution": about.evolution,
        "options": {"precision": precision, **about.options},
        "seed": about.seed,
    }
    return dict(_plain({**heading(kind), **methods, **stamp(), **values}))


def _plain(value: Any) -> Any:
    """Return the value in JSON's own types, with None for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(name): _plain(each) for name, each in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


@cache
def _versions() -> dict[str, str]:
    found = {"python": platform.python_version()}
    for name in *_PACKAGES, *_PLUGINS:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found
