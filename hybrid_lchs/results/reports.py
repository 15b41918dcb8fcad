"""What a result cost, and results and plans as JSON data. docs/files.md gives the format."""

from __future__ import annotations

import math
import platform
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import cache, cached_property
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from hybrid_lchs.execution.job import Job
from hybrid_lchs.execution.tally import WHOLE_SUM, Source, Tally
from hybrid_lchs.planning.design import Design
from hybrid_lchs.results.resources import Resources

_VERSION = 1
_PACKAGES = ("hybrid_lchs", "pennylane", "pennylane-lightning", "numpy", "scipy")
_PLUGINS = (
    "pennylane-qiskit",
    "amazon-braket-pennylane-plugin",
    "pennylane-ionq",
    "pennylane-cirq",
)


@dataclass(frozen=True)
class Paid:
    """What was spent on a result, and where and when.

    Attributes:
        resources: of the runs that enter its values.
        rounds: how often it waited for the device, with pilots and first echoes.
        device_seed: the seed of a simulator's shots.
    """

    shots: int | None
    circuits: int
    rounds: int
    sources: frozenset[Source]
    resources: tuple[Resources, ...]
    device_seed: int | None
    date: str

    @classmethod
    def of(cls, job: Job, tally: Tally) -> Paid:
        is_summed = WHOLE_SUM in tally.outcomes
        return cls(
            None if job.exact else tally.shots,
            job.tests.terms.shared_branches if is_summed else tally.circuits,
            len(tally.parts),
            frozenset().union(*(part.sources for part in tally.parts)),
            () if is_summed else (Resources(job),),
            tally.stream and tally.stream[0],
            _now(),
        )

    def plus(self, shots: int, circuits: int, rounds: int) -> Paid:
        """Return this with the cost of earlier runs that served it."""
        total = None if self.shots is None else self.shots + shots
        return replace(
            self, shots=total, circuits=self.circuits + circuits, rounds=self.rounds + rounds
        )

    def beside(self, other: Paid) -> Paid:
        """Return the cost of two results that ran side by side."""
        both = self.plus(other.shots or 0, other.circuits, max(other.rounds - self.rounds, 0))
        resources = self.resources + other.resources
        return replace(both, sources=self.sources | other.sources, resources=resources)

    @cached_property
    def fields(self) -> dict[str, Any]:
        return {
            **named(self, "shots circuits rounds date device_seed"),
            "device": ", ".join(sorted({source.device for source in self.sources})) or None,
            "qubits": max((each.qubits for each in self.resources), default=None),
            "two_qubit_gates": max((each.two_qubit_gates for each in self.resources), default=None),
        }


def named(holder: object, names: str) -> dict[str, Any]:
    """Return the attributes whose names are in this text, by name."""
    return {name: getattr(holder, name) for name in names.split()}


def heading(kind: str) -> dict[str, Any]:
    return {"format": f"hybrid_lchs.{kind}", "version": _VERSION}


def report(kind: str, design: Design, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return `values` as plain JSON data, with what a paper's methods would say of the design."""
    options = design.options
    used = {each.option for each in options.mitigations}
    methods = {
        "time": design.budget.t,
        "question": design.budget.question.symbol,
        "evolution": design.description,
        "options": {
            "precision": design.precision,
            **named(options, "confidence shots sampling pairs rescale scalable max_circuits"),
            **{
                name: value and repr(value)
                for name, value in named(options, "kernel evolution").items()
            },
            **{name: name in used for name in ("mitigate", "mitigate_readout")},
            "zne": len(options.folds) > 1 and options.folds,
        },
        "seed": options.seed,
        "date": _now(),
        "packages": _versions(),
    }
    return dict(_plain({**heading(kind), **methods, **values}))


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


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
