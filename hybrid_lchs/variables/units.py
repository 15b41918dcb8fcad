"""Rescales a very large or small u to about 1, so that squares and variances do not overflow."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hybrid_lchs.common.arrays import binary_exponent, times_power_of_two
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State
from hybrid_lchs.variables.change import Change
from hybrid_lchs.variables.overlaps import Overlaps

ORDINARY_EXPONENT = 64
"""Sizes within 2^±64 are not rescaled, since no allowed growth or observable overflows them."""


class Units(Change):
    """The change w = u/2^of_state, with v in v†u divided by 2^of_bra. Both divisions are exact."""

    kind, note, keeps_norm, rounding = "units", None, True, 0.0

    def __init__(self, of_state: int, of_bra: int = 0) -> None:
        self.of_state, self.of_bra = of_state, of_bra

    def apply(self, equation: Equation, overlaps: Overlaps) -> tuple[Equation, Overlaps]:
        equation, overlaps = super().apply(equation, overlaps)
        of_left = self.of_state
        if overlaps.bra is not None:
            of_left, error = self.of_bra, math.ldexp(overlaps.bra_error, -self.of_bra)
            overlaps = replace(overlaps, bra=in_unit(overlaps.bra, of_left), bra_error=error)
        exponent = overlaps.scale.exponent + of_left + self.of_state
        return equation, replace(overlaps, scale=overlaps.scale._replace(exponent=exponent))

    def equation(self, equation: Equation) -> Equation:
        source = equation.source
        if source is not None:
            source = source.mapped(partial(times_power_of_two, exponent=-self.of_state))
        return replace(equation, initial=in_unit(equation.initial, self.of_state), source=source)

    def observable(self, operator: Operator) -> Operator:
        return operator

    def record(self) -> dict[str, Any]:
        return {"kind": self.kind, "exponents": [self.of_state, self.of_bra]}

    @classmethod
    def restored(cls, record: Mapping[str, Any], size: int) -> "Units":
        return cls(*record["exponents"])


def ordinary_units(equation: Equation, t: float) -> Units:
    """Return the units that bring u₀ and the source to about 1, or that keep ordinary ones."""
    exponent = input_exponent(equation, t)
    return Units(exponent if abs(exponent) > ORDINARY_EXPONENT else 0)


def in_unit(state: State, exponent: int) -> State:
    """Return the state divided by 2^exponent."""
    return replace(state, norm=float(times_power_of_two(state.norm, -exponent)))


def input_exponent(equation: Equation, t: float) -> int:
    """Estimate log₂ of the larger of ‖u₀‖ and what the source adds until t."""
    exponents = [binary_exponent(equation.initial.norm)] * bool(equation.initial.norm)
    if equation.source is not None and t:
        # A pulse that is too short for an even mesh has breakpoints on both sides.
        edges = np.union1d(np.linspace(0, t, 129), [p for p in equation.breakpoints if p < t])
        times = [0.0] if equation.source.is_constant else ((edges[:-1] + edges[1:]) / 2).tolist()
        if peak := max(np.abs(equation.source.at(time).view(float)).max() for time in times):
            exponents.append(binary_exponent(peak) + math.frexp(t)[1])
    return max(exponents, default=0)
