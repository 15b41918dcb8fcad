"""How far a projection on some modes moves each mean. See "Projection" in docs/method.md.

The live modes are compared with a larger set, the *compared* ones.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.projections.estimates import estimate, overdamping
from hybrid_lchs.planning.projections.solutions import Doubt, Solution
from hybrid_lchs.variables.overlaps import Overlaps

# Where the error falls as one over the wavenumber, it equals the last halving's gain. This factor
# allows for a fall as slow as the power 0.6.
_SAFETY = 2.0
# A function of time may be off by a quarter within a stretch, and so may what it does to a mode.
_OF_STRETCHES = 1.25
# With this share of u₀ lasting outside the modes, no smooth question about it is being asked.
_MOST_OUTSIDE = 0.5

_norm = np.linalg.norm


class _Readout(NamedTuple):
    """Each operator's image of a state: its amplitudes, the rest's norm, and its entries' sizes."""

    amplitudes: Array
    outside: Array
    sizes: Array


class Comparison:
    """The bias of each measured mean, for any live modes among those of some `solutions`.

    The first solution is the equation's own. For a derivative two more follow, at the parameter
    less `step` and more. `is_small` says whether a bias is too small to matter.
    """

    def __init__(
        self,
        solutions: Sequence[Solution],
        overlaps: Overlaps,
        step: float | None,
        is_small: Callable[["Comparison", Array], bool],
    ) -> None:
        self._is_small = is_small
        self._solutions, self._overlaps, self._step = solutions, overlaps, step
        self.basis = solutions[0].basis
        self.solution = self._solutions[0]

    @cached_property
    def is_proved(self) -> bool:
        """Whether there is a bound, and not one that its allowance for rounding makes useless."""
        if self._step is not None or (bound := self.solution.bound) is None:
            return False
        of_rounding = Doubt(bound.inside, bound.inside, bound.inside)
        return self._is_small(self, self._effect(self._zero, [of_rounding]))

    @cached_property
    def last_mean(self) -> float:
        """About ‖u(t)‖², to which a ratio's errors are relative."""
        return float(abs(np.vdot(self._readouts[0].amplitudes[:, -1], self._states[0])))

    @property
    def is_hopeless(self) -> bool:
        """Whether so much of u₀ lasts outside the modes that they need not be solved."""
        return bool(
            _norm(self.solution.surviving(self.solution.missing))
            > _MOST_OUTSIDE * _norm(self.solution.course.initial)
        )

    def bias(self, modes: Array) -> Array:
        """Return how far each mean is from the true one, if only these of the modes are live."""
        return np.asarray(self._against_all(modes) + self.least_bias)

    @cached_property
    def least_bias(self) -> Array:
        """The bias if all the compared modes were live."""
        if self.is_proved:
            assert self.solution.bound is not None
            return self._effect(self._zero, [self.solution.bound])
        doubts = [estimate(self.solution, self.solution.missing, self.solution.residuals())]
        doubts[0] = doubts[0].plus(1.0, overdamping(self.solution))
        if self._step is not None:
            doubts.append(self._doubt_in_slope(doubts[0], self._step))
        beyond = self._effect(self._zero, doubts)
        if self.basis.size == self.basis.dimension:
            return beyond
        # Half the modes have wavenumbers that are smaller by this factor.
        coarser = 2 ** (1 / len(self.basis.mesh.shape))
        gain = self._against_all(np.arange(len(self.basis.numbers) // 2))
        return np.asarray(beyond + _SAFETY * gain / (coarser - 1))

    def by_importance(self) -> Array:
        """Return the modes in the order of their largest amplitude, as far as it lasts until t."""
        solution, fields = self.solution, len(self.basis.mesh.lines)
        lasting = np.exp(-np.outer(solution.course.remaining, solution.rates.clip(0)))
        sizes = (abs(solution.whole) * lasting).max(axis=0)
        if self._step is not None:
            sizes = sum(each / (each.max() or 1.0) for each in (sizes, abs(self._states[1])))
        by_modes = sizes[: len(self.basis.numbers) * fields].reshape(-1, fields).max(axis=1)
        return np.argsort(-by_modes, kind="stable")

    def _doubt_in_slope(self, in_state: Doubt, step: float) -> Doubt:
        """Return the doubt in ∂u, whose error has the derivatives of what makes that of u.

        The error in u also varies with the parameter, at most as fast as any mode's response does.
        """
        own, lower, upper = self._solutions
        pairs = zip(lower.residuals(), upper.residuals(), strict=True)
        residuals = ((above - below) / (2 * step) for below, above in pairs)
        found = estimate(own, (upper.missing - lower.missing) / (2 * step), residuals)
        changes = abs(upper.eigenvalues - lower.eigenvalues) / (2 * step)
        return found.plus((changes / (1 / own.course.t + own.rates.clip(0))).max(), in_state)

    def _against_all(self, modes: Array) -> Array:
        places = self.basis.places(modes)
        live = self._with_slope([each.path(places)[-1] for each in self._solutions])
        errors = [whole - own for whole, own in zip(self._states, live, strict=True)]
        margin = 1.0 if self.solution.course.equation.is_constant else _OF_STRETCHES
        return margin * self._effect(errors, [Doubt()] * len(errors))

    def _effect(self, errors: Sequence[Array], doubts: Sequence[Doubt]) -> Array:
        """Return how far each mean moves, given the errors in u and, for a derivative, in ∂u.

        A mean is linear in each state, and sees each mode only as far as O times the other state
        holds it. The errors are added up in size, either mode by mode or point by point.
        """
        total = np.zeros(len(self._overlaps.measured))
        for readout, error, doubt in zip(self._readouts, errors[::-1], doubts[::-1], strict=False):
            on_points = abs(self.basis.values(error[:, None])[: len(readout.sizes), 0])
            total += np.minimum(abs(error) @ abs(readout.amplitudes), on_points @ readout.sizes)
            total += _norm(readout.amplitudes, axis=0) * doubt.inside
            total += np.minimum(
                readout.outside * doubt.outside, readout.sizes.sum(axis=0) * doubt.peak
            )
            total += (readout.sizes * doubt.local[: len(readout.sizes), None]).sum(axis=0)
        if self._overlaps.bra is not None:
            return total
        # The product of two errors is bounded by their norms, or by their largest entries.
        pairs, entry = list(zip(errors, doubts, strict=True)), self.basis.largest_entry
        norms = [
            _norm(error) + doubt.inside + doubt.outside + _norm(doubt.local)
            for error, doubt in pairs
        ]
        peaks = [
            entry * (abs(error).sum() + doubt.inside * len(error) ** 0.5)
            + doubt.peak
            + doubt.local.max()
            for error, doubt in pairs
        ]
        products = self._sizes * [norms[0] * norms[-1], peaks[0] * peaks[-1]]
        return np.asarray(2 * total + len(errors) * products.min(axis=1))

    @cached_property
    def _states(self) -> list[Array]:
        """The amplitudes of u(t) and, for a derivative, of ∂u(t)."""
        return self._with_slope([each.whole[-1] for each in self._solutions])

    @property
    def _zero(self) -> list[Array]:
        return [0 * each for each in self._states]

    def _with_slope(self, states: Sequence[Array]) -> list[Array]:
        own, *others = states
        return [own] if self._step is None else [own, (others[1] - others[0]) / (2 * self._step)]

    @cached_property
    def _readouts(self) -> list[_Readout]:
        """The operators' images of the bra, or else of each state."""
        basis, overlaps, found = self.basis, self._overlaps, []
        lefts = (
            basis.values(np.transpose(self._states)).T
            if overlaps.bra is None
            else [overlaps.bra.vector]
        )
        for left in lefts:
            padded = np.pad(left, (0, 2**overlaps.qubits - len(left)))
            images = np.column_stack(
                [(each.sparse @ padded)[: basis.dimension] for each in overlaps.measured]
            )
            amplitudes = basis.amplitudes(images)
            outside = _norm(images - basis.values(amplitudes), axis=0)
            found.append(_Readout(amplitudes, outside, abs(images[: basis.mesh.size])))
        return found

    @cached_property
    def _sizes(self) -> Array:
        """Each operator's largest absolute row sum on the mesh, and the sum of all of them."""
        size = self.basis.mesh.size
        sums = [abs(each.sparse[:size, :size]).sum(axis=1) for each in self._overlaps.measured]
        return np.array([[each.max(), each.sum()] for each in sums])
