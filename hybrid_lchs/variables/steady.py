"""Taking the steady state of a source out of u. See "The steady state" in docs/method.md."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import Register, qubits_for
from hybrid_lchs.problem.states import State
from hybrid_lchs.variables.change import Change
from hybrid_lchs.variables.lifts import Lift, lift_of
from hybrid_lchs.variables.overlaps import Overlaps

# The extra unknown decays or grows by at most exp(this).
_MOST_EXPONENT = 30.0


@dataclass(frozen=True, eq=False)
class Steady(Change):
    """The change w = u − s, where As is the source. It holds for one `time`.

    A linear question then gains the constant v†s. For a quadratic one, w gets one more unknown,
    whose value at that time stands for s. That decays at `rate`, the slowest of A, so that it
    leaves the window alone.
    """

    rate: float
    time: float = field()
    # Memoises s, and what the extra unknown stands for, since observables are mapped later too.
    _found: dict[str, Any] = field(default_factory=dict)

    kind, keeps_norm, rounding = "steady", False, 0.0
    note = "the source's steady state was found classically, by a sparse solve, and taken out of u."

    def fits(self, equation: Equation) -> bool:
        if equation.source is None:
            return False
        return bool(0 < np.linalg.norm(self._lift(equation).coefficients) < math.inf)

    def size_after(self, size: int) -> int:
        return 2 * size

    def apply(self, equation: Equation, overlaps: Overlaps) -> tuple[Equation, Overlaps]:
        changed, steady = self.equation(equation), self._lift(equation).at(self.time)
        if overlaps.bra is not None:
            padded = np.pad(steady, (0, equation.register.size - len(steady)))
            return changed, replace(overlaps, constants=overlaps.means(padded))
        # This start of the extra unknown makes ‖w‖ times the readout's norm least.
        exponent = float(np.clip(self.rate * self.time, -_MOST_EXPONENT, _MOST_EXPONENT))
        size = float(np.linalg.norm(steady)) * math.exp(exponent)
        start = math.sqrt(size * max(changed.initial.norm, 1e-3 * size)) or 1.0
        self._found["column"] = steady * math.exp(exponent) / start
        changed = _with_extra_unknown(changed, start, exponent / self.time)
        *operators, last = map(self.observable, overlaps.measured)
        qubits = changed.register.qubits
        return changed, replace(overlaps, qubits=qubits, operators=tuple(operators), last=last)

    def equation(self, equation: Equation) -> Equation:
        lift, given, qubits = self._lift(equation), equation.initial, equation.register.qubits
        start = lift.at(0.0)
        initial = State.from_vector(given.vector[: len(start)] - start, qubits)
        rounding = 4 * EPSILON * float(np.linalg.norm(lift.coefficients))
        # An error in u₀ does no more than a source that adds as much by that time.
        lost = ((given.error + given.simulation_error) * given.norm + rounding) / self.time
        changed = replace(equation, initial=initial, lost_source=lost + (lift.lost or 0))
        if lift.lost is not None:
            return replace(changed, source=None)
        assert equation.source is not None
        functions = equation.source.functions + equation.operator.functions
        rest = partial(_rest, equation, lift, lift.slope)
        return replace(
            changed, source=Timed(rest, functions) if functions else Timed.constant(rest(0.0))
        )

    def observable(self, operator: Operator) -> Operator:
        column = self._found["column"]
        lifting = sp.hstack([sp.eye_array(len(column)), sp.csr_array(column[:, None])], "csr")
        lifted = lifting.conj().T @ operator.sparse[: len(column), : len(column)] @ lifting
        stretch = 1 + np.linalg.norm(column) ** 2
        error = stretch * (operator.matrix_error + 8 * EPSILON * operator.norm_bound)
        return Operator(_padded((lifted + lifted.conj().T) / 2, 0.0), float(error))

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "time": self.time, "rate": self.rate}

    @classmethod
    def restored(cls, record: Mapping[str, Any], size: int) -> Steady:
        return cls(record["rate"], record["time"])

    def _lift(self, equation: Equation) -> Lift:
        if "lift" not in self._found:
            self._found["lift"] = lift_of(equation, self.time)
        return Lift(*self._found["lift"])


def _rest(equation: Equation, lift: Lift, slope: Lift, time: float) -> Array:
    """Return b − As − ds/dt, which is what the part s of u leaves of the source."""
    assert equation.source is not None
    given = equation.source.at(time)
    steady, change = (_longer(len(given), each.at(time)) for each in (lift, slope))
    return np.asarray(given - equation.operator.at(time).sparse @ steady - change)


def _with_extra_unknown(equation: Equation, start: float, rate: float) -> Equation:
    """Return the equation with one more unknown, which decays by itself from `start`."""
    dimension, given = equation.register.dimension, equation.initial
    qubits = qubits_for(dimension + 1)
    initial = State.from_vector(np.append(given.vector[:dimension], start), qubits)
    return Equation(
        Register(tuple(range(qubits)), dimension + 1),
        initial,
        equation.operator.mapped(partial(_beside_decay, dimension, rate)),
        equation.source and equation.source.mapped(partial(_longer, 2**qubits)),
        equation.breakpoints,
        lost_source=equation.lost_source,
    )


def _beside_decay(dimension: int, rate: float, operator: Operator) -> Operator:
    matrix = sp.block_diag([operator.sparse[:dimension, :dimension], [[rate]]], "csr")
    return Operator(_padded(matrix, rate), operator.matrix_error)


def _longer(size: int, vector: Array) -> Array:
    return np.pad(vector, (0, size - len(vector)))


def _padded(matrix: sp.csr_array, filler: float) -> sp.csr_array:
    """Return the matrix with `filler` on the diagonal up to the next power of two."""
    padding = 2 ** qubits_for(matrix.shape[0]) - matrix.shape[0]
    blocks = [matrix, *[filler * sp.eye_array(padding)] * bool(padding)]
    return sp.csr_array(sp.block_diag(blocks, "csr"), dtype=complex)
