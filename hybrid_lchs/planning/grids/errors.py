"""How far circuits at a resolution are from the field's own evolution, and the bounds on that.

See "Grids" in docs/method.md.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.axes import PERIODIC, to_modes
from hybrid_lchs.algebra.spectra import norm_bound
from hybrid_lchs.circuits.live_modes import (
    BONDS,
    NO_CLAMP,
    POTENTIAL,
    STENCIL,
    LiveModes,
    Resolution,
)
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.grids.live_grid import Deviation, Evidence
from hybrid_lchs.problem.field import Bonds, Field
from hybrid_lchs.problem.fitted import growth
from hybrid_lchs.problem.states import State

# Keeps a hopeless bound a float.
_MOST_EXPONENT = 100.0

STEPS_SHARE = 0.2
"""The share of the precision for split steps, whose number grows as its inverse square root."""


class GridInputs:
    """A budget's field, and the states that it evolves and reads, in the field's modes."""

    def __init__(self, budget: Budget) -> None:
        field = budget.fitted.equation.field
        assert field is not None
        self.budget, self.field = budget, field
        self.durations = [budget.t - each.time for each in budget.start_times]
        self._amplitudes: dict[State, Array] = {}

    def at(self, resolution: Resolution) -> LiveModes:
        return LiveModes(
            self.field, resolution, self.budget.t, self.budget.fitted.source is not None
        )

    def amplitudes(self, state: State) -> Array:
        """Return the amplitude of each mode in a state's unit vector."""
        if state not in self._amplitudes:
            self._amplitudes[state] = to_modes(self.field.axes, state.unit_vector)
        return self._amplitudes[state]

    @property
    def starts(self) -> list[tuple[complex, Array, float]]:
        """The weight, the amplitudes and the duration of each evolution that makes up u(t)."""
        pairs = zip(self.budget.start_times, self.durations, strict=True)
        return [(each.weight, self.amplitudes(each.state), duration) for each, duration in pairs]

    @cached_property
    def bra(self) -> Array | None:
        """The amplitudes of v, for a question that is answered in the modes."""
        question = self.budget.question
        return (
            None
            if question.overlaps.reads_points
            else to_modes(self.field.axes, question.overlaps.left_vector)
        )

    @cached_property
    def surviving(self) -> Array:
        """A bound on each mode's amplitude in u(t), if the stencil acted alone."""
        total, decays = np.zeros(self.field.rates.shape), self.field.rates.real
        for weight, amplitudes, duration in self.starts:
            total += np.abs(weight * amplitudes) * _decayed(duration * decays)
        return total

    @cached_property
    def centres(self) -> tuple[int, ...]:
        """The number of the mode around which the surviving ones lie, along each ring."""
        if self.budget.question.bra is not None and self.bra is None:
            # That bra is the mode 0, which must stay live.
            return (0,) * len(self.field.axes)
        found, masses = [], (self.surviving / (self.surviving.max() or 1.0)) ** 2
        for along, axis in enumerate(self.field.axes):
            marginal = np.moveaxis(masses, along, 0).reshape(axis.slots, -1).sum(axis=1)
            mean = np.angle(marginal @ np.exp(1j * axis.wavenumbers))
            found.append(round(mean * axis.slots / (2 * np.pi)) if axis.kind == PERIODIC else 0)
        return tuple(found)

    def of_stencil(self, modes: LiveModes) -> Array:
        """Return each mode's error if the stencil acted alone: dropped, clamped or compressed."""
        rates = modes.factors[0][0].rates
        live = np.zeros(rates.shape)
        for weight, amplitudes, duration in self.starts:
            change = _decayed(modes.exponents(duration)[0]) - _decayed(duration * rates)
            live += np.abs(weight * modes.live(amplitudes) * change)
        return modes.overlaid(live, self.surviving)

    def error(self, sizes: Array) -> Deviation:
        """Return the error that has these sizes in the modes, with the transforms' own rounding.

        A linear question sees each mode only as far as v holds it.
        """
        question = self.budget.question
        effective = in_state = float(np.linalg.norm(sizes))
        if self.bra is not None and question.bra is not None:
            largest = float(question.norms[0]) * question.bra.norm
            effective = float(np.vdot(np.abs(self.bra), sizes)) / (largest or 1.0)
        stages = sum(axis.qubits for axis in self.field.axes)
        return Deviation(in_state, effective).plus(8 * EPSILON * stages * self.budget.size)


class ErrorModel(ABC):
    """A way to tell the error of a resolution.

    Attributes:
        evidence: what kind of knowledge it gives.
        knobs: the fields of a resolution whose effect it can tell.
        allowed: the error in u that the resolution may leave.
    """

    evidence: ClassVar[Evidence]
    knobs: ClassVar[tuple[str, ...]]

    def __init__(self, inputs: GridInputs, allowed: float) -> None:
        self.inputs, self.field, self.allowed = inputs, inputs.field, allowed

    @property
    def is_estimate(self) -> bool:
        """Whether it proves nothing, so that an error far above `allowed` is of no use."""
        return self.evidence.caveat is not None

    @abstractmethod
    def first_guess(self) -> Resolution:
        """Return a cheap resolution, from which to refine."""

    @abstractmethod
    def __call__(self, modes: LiveModes) -> Deviation:
        """Return how far the evolution of these modes is from the field's."""

    def steps_taken(self, resolution: Resolution) -> int:
        """Return how many steps it takes classically to tell an error."""
        return 1

    def _guess(self, bits: tuple[int, ...], centres: tuple[int, ...], last_part: int) -> Resolution:
        """Return a resolution of one step, whose clamp and threshold suit the allowed error."""
        relative = min(max(self.allowed / (self.inputs.budget.size or 1.0), 1e-300), 0.1)
        cut = -math.log(relative) if "cut" in self.knobs else NO_CLAMP
        return Resolution(bits, centres, last_part, cut, relative / 4, 1)


class ModeBound(ErrorModel):
    """The bound for a constant stencil, under which each mode evolves by itself.

    A mode errs by its amplitude times the change in its factor. Whatever varies in space is left
    out, and charged by Grönwall's inequality.
    """

    # Modes and the clamp grow only as the logarithm of their share.
    evidence = Evidence("modes", share=0.05)
    knobs = ("bits", "threshold", "cut")

    @cached_property
    def left_out(self) -> float:
        """The error from the parts that vary."""
        slowest, variation = float(self.field.rates.real.min()), self.field.variation
        return sum(
            abs(weight) * _gronwall(duration * slowest, duration * variation)
            for weight, _, duration in self.inputs.starts
        )

    def first_guess(self) -> Resolution:
        return self._guess((1,) * len(self.field.axes), self.inputs.centres, STENCIL)

    def __call__(self, modes: LiveModes) -> Deviation:
        return self.inputs.error(self.inputs.of_stencil(modes)).plus(self.left_out)


class CommutatorBound(ErrorModel):
    """The bound for split steps on the whole grid, with nothing clamped.

    It is Strang's, from the norms of sparse commutators, which grow with the stiffness.
    """

    evidence = Evidence("commutators", STEPS_SHARE)
    knobs = ("threshold", "steps")

    def first_guess(self) -> Resolution:
        axes = self.field.axes
        return self._guess(tuple(axis.qubits for axis in axes), (0,) * len(axes), BONDS)

    def __call__(self, modes: LiveModes) -> Deviation:
        exact = self.inputs.at(modes.resolution._replace(threshold=0.0))
        rates = {(f.part, f.matching): f.rates for f, _ in exact.factors}
        slowest, total = sum(each.real.min() for each in rates.values()), 0.0
        for weight, _, duration in self.inputs.starts:
            pairs = zip(modes.factors, modes.exponents(duration), strict=True)
            applied = {(f.part, f.matching): table for (f, _), table in pairs}
            dropped = sum(np.abs(duration * rates[k] - applied.get(k, 0)).max() for k in rates)
            of_steps = duration**3 * self._commutators / modes.resolution.steps**2
            lower_edge = duration * slowest
            total += abs(weight) * (growth(lower_edge) * of_steps + _gronwall(lower_edge, dropped))
        return self.inputs.error(np.zeros(self.field.rates.shape)).plus(float(total))

    @cached_property
    def _commutators(self) -> float:
        """Σ ‖[G, [G, S]]‖/24 + ‖[S, [G, S]]‖/12, over factors G and the sums S inside them."""
        field = self.field.for_bonds
        inner = [sp.diags_array(field.potential.ravel()), *_matchings(field)]
        total, inside = 0.0, 0 * inner[0]
        for factor in reversed([field.matrix - sum(inner[1:], inner[0]), *inner]):
            first = factor @ inside - inside @ factor
            for other, divisor in (factor, 24), (inside, 12):
                total += norm_bound(sp.csr_array(other @ first - first @ other)) / divisor
            inside = inside + factor
        return total


class SplitEstimate(ErrorModel):
    """An estimate for split steps on fewer modes and with clamps, for which no bound is known."""

    knobs = ("last_part", "bits", "cut", "threshold", "steps")

    def first_guess(self) -> Resolution:
        axes, field = self.field.axes, self.field
        has_bonds = any(np.abs(bonds).max() > 1e-12 * field.stiffness for bonds in field.bonds)
        # The coarse bonds take differences, which are only right around the mode 0.
        centres = (0,) * len(axes) if has_bonds else self.inputs.centres
        bits = tuple(min(axis.qubits, 3) for axis in axes)
        return self._guess(bits, centres, BONDS if has_bonds else POTENTIAL)._replace(steps=2)


def _matchings(field: Field) -> list[sp.csr_array]:
    """Return the matrix of each matching, in the order in which `LiveModes` applies them."""
    found = []
    for along, (diffusion, drift) in enumerate(field.bonds):
        parities = np.indices(drift.shape)[along] % 2
        for bonds in Bonds(diffusion, 0 * drift), Bonds(0 * diffusion, drift):
            for parity in 0, 1:
                halved = Bonds(*(values * (parities == parity) for values in bonds))
                found.append(field.bond_matrix(along, halved))
    return found


def _decayed(exponents: Array) -> Array:
    """Return exp(−exponents), with any hopeless growth capped."""
    return np.asarray(
        np.exp(np.minimum(-exponents.real, 2 * _MOST_EXPONENT) - (exponents - exponents.real))
    )


def _gronwall(lower_edge: float, change: float) -> float:
    """Return exp(−lower_edge)(exp(change) − 1), which is capped only where it is hopeless."""
    return math.exp(min(change - lower_edge, 2 * _MOST_EXPONENT)) * -math.expm1(-change)
