"""A problem in the checked form that the later stages use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np
import pennylane as qml

from hybrid_lchs.arrays import Array
from hybrid_lchs.errors import InputError
from hybrid_lchs.problem.curves import Curve, Scan
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import Register
from hybrid_lchs.problem.states import State

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Timed(Generic[T]):
    """A checked value at any time. It holds no closure, so problems and results can be pickled."""

    at: Callable[[float], T]
    is_constant: bool

    @classmethod
    def constant(cls, value: T) -> Timed[T]:
        return cls(partial(_same, value), True)

    @classmethod
    def of(cls, name: str, given: Any, check: Callable[[str, Any], T]) -> Timed[T]:
        """Check a constant now, and a function of time at each call."""
        if not callable(given):
            return cls.constant(check(name, given))
        return cls(partial(_checked_at, name, given, check), False)


def _same(value: T, _: float) -> T:
    return value


def _checked_at(name: str, given: Any, check: Callable[[str, Any], T], time: float) -> T:
    return check(*value_at(name, given, time))


def value_at(name: str, given: Any, time: float) -> tuple[str, Any]:
    """The value of a constant or a function at `time`, after the name that errors give it."""
    if not callable(given):
        return name, given
    if isinstance(given, qml.pulse.ParametrizedHamiltonian):
        raise InputError(f"{name} still needs its parameters; give lambda t: H(params, t).")
    name = f"{name} at t = {time:.6g}"
    try:
        with qml.QueuingManager.stop_recording():
            return name, given(time)
    except Exception as error:
        raise InputError(
            f"{name} raised {error!r}. Give a function of one float that works from 0 to t."
        ) from error


@dataclass(frozen=True, eq=False)
class System:
    """du/dt = −operator(t) u + source(t), on a padded register."""

    register: Register
    initial: State
    operator: Timed[Operator]
    source: Timed[Array] | None
    breakpoints: tuple[float, ...]

    def generator(self, times: Sequence[float], tolerance: float) -> Generator:
        """A(s) up to the last of `times`. A function is fitted to the relative `tolerance`."""
        if self.operator.is_constant or not max(times):
            return Generator.constant(self.operator.at(0.0))
        return Generator.sampled(self.operator.at, times, self.breakpoints, tolerance)

    def forcing(self, times: Sequence[float], tolerance: float) -> Curve | None:
        """The source in the same way, or None if it adds nothing."""
        if self.source is None or not max(times):
            return None
        if self.source.is_constant:
            curve = Curve.constant(self.source.at(0.0))
        else:
            scan = Scan("source", self.source.at, np.array, times, self.breakpoints, tolerance)
            curve = Curve.through(np.array(scan.samples), scan.edges, scan.error, tolerance)
        return curve if len(curve.basis) else None
