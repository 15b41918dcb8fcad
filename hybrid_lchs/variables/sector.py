"""Narrowing the window to the sector of u₀'s particle number. See "Sectors" in docs/method.md."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hybrid_lchs.algebra.ladders import conserving_sets, has_ladders, ladders
from hybrid_lchs.algebra.paulis import PauliSum, mask_of, weight, wires_of
from hybrid_lchs.algebra.spectra import loss_range
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.problem.equation import Equation, Timed
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State
from hybrid_lchs.variables.change import Change

# A shift must raise the window's lower end by this much, or cut this share of its width.
_LEAST_RISE, _LEAST_CUT = 0.02, 0.1


class SectorShift(Change):
    """Takes μ(N − N₀) out of A, for a number N of 1s that A conserves and u₀ has the value N₀ of.

    That is zero on u, so u stays the same. `fields` and `constant` write the shift as
    Σ fields[i] Z_i + constant.
    """

    kind, keeps_norm, rounding = "sector", True, 0.0
    note = "the window holds only for states with the particle numbers of u0, which A conserves."

    def __init__(self, fields: Array, constant: float) -> None:
        self._fields, self._constant = fields, constant

    def fits(self, equation: Equation) -> bool:
        return equation.operator.is_constant and equation.register.qubits == len(self._fields)

    def equation(self, equation: Equation) -> Equation:
        operator, qubits = equation.operator.at(0.0), len(self._fields)
        singles = [(0, 1 << qubits - 1 - wire, -field) for wire, field in enumerate(self._fields)]
        shifted = operator.paulis + PauliSum.of(qubits, [*singles, (0, 0, -self._constant)])
        rounding = 2 * EPSILON * float(np.abs(self._fields).sum())
        error = operator.paulis_error + rounding
        return replace(equation, operator=Timed.constant(Operator(shifted, error)))

    def observable(self, operator: Operator) -> Operator:
        return operator

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "fields": self._fields.tolist(), "constant": self._constant}

    @classmethod
    def restored(cls, record: Mapping[str, Any], size: int) -> SectorShift:
        return cls(np.array(record["fields"]), record["constant"])


def find_sector(equation: Equation, t: float) -> SectorShift | None:
    """Return a shift that narrows the window of a constant Pauli sum without a source, or None.

    If a 1 on wire i decays at the rate r_i, N₀ of them decay at least at the sum of the N₀ least
    rates. The shifted L has that least eigenvalue on all states if μ is the N₀-th least rate, or
    the next. Of those two, the one that leaves fewer words is taken.
    """
    operator = equation.operator.at(0.0)
    if operator.is_matrix or operator.error or equation.source or not equation.operator.is_constant:
        return None
    A, qubits = operator.paulis, equation.register.qubits
    rates = np.zeros(qubits)
    for term in np.flatnonzero((A.x == 0) & (weight(A.z) == 1)).tolist():
        rates[wires_of(int(A.z[term]), qubits)] = -2 * A.coefficients[term].real
    if not rates.any() or not has_ladders(A):
        return None
    fields, constant = np.zeros(qubits), 0.0
    for wires in conserving_sets(qubits, list(ladders(A))):
        if (ones := _ones(equation.initial, wires)) is not None:
            choices = np.sort(rates[wires])[max(ones - 1, 0) : ones + 1].tolist()
            rate = max(choices, key=lambda each: np.sum(rates[wires] == each) + (each == 0) / 2)
            # N = Σ (1 − Z_i)/2.
            fields[wires], constant = -rate / 2, constant + rate * (len(wires) / 2 - ones)
    if not fields.any():
        return None
    shift = SectorShift(fields, constant)
    both = equation, shift.equation(equation)
    (a, b), (low, high) = (t * loss_range(each.operator.at(0.0).paulis) for each in both)
    return shift if low > a + _LEAST_RISE or high - low < (1 - _LEAST_CUT) * (b - a) else None


def _ones(state: State, wires: Array) -> int | None:
    """Return the state's number of 1s on `wires`, or None unless that is known to be definite."""
    mask = mask_of(wires.tolist(), state.qubits)
    if state.bits is not None:
        return (state.bits & mask).bit_count()
    if state.amplitudes is None:
        return None
    counts = np.unique(weight(np.flatnonzero(state.amplitudes) & mask))
    return int(counts[0]) if len(counts) == 1 else None
