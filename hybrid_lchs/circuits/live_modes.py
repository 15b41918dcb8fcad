"""An equation on the slowest modes of a grid, as the tables of phases that circuits apply.

The *live modes* are the lowest 2^m modes of each axis. They are those of a coarse axis of 2^m
points, so the parts of A that vary in space act on that coarse grid. A is split into *factors*,
each of which is diagonal in some basis. A circuit applies a diagonal through its *Walsh terms*,
which are its coefficients as a sum of Z words. See "Grids" in docs/method.md.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hybrid_lchs.algebra.axes import (
    DIRICHLET,
    NODES,
    PERIODIC,
    Axis,
    shape_of,
    to_modes,
    to_points,
)
from hybrid_lchs.algebra.paulis import walsh_hadamard
from hybrid_lchs.common.arrays import Array, Window
from hybrid_lchs.problem.field import Field, is_bond

STENCIL, POTENTIAL, BONDS = range(3)
"""The parts of a field, in the order in which a `Resolution` takes them in."""

NO_CLAMP = 1e300
"""The `cut` that clamps nothing. JSON has no infinity."""

# A source's states evolve for shorter times, and so have other clamps. These stand for them all.
_SHARES_OF_TIME = 2.0 ** -np.arange(6)
# Beyond this many modes, a step's matrix takes longer to square than any affordable steps to apply.
_MOST_SQUARED_MODES = 512
# What X and Y multiply a bond's two amplitudes by, once they have swapped them.
_AFTER_SWAP = {"X": np.array([[1], [1]]), "Y": np.array([[-1j], [1j]])}


class Resolution(NamedTuple):
    """How finely circuits follow a field.

    Attributes:
        bits: each axis keeps 2^bits modes.
        centres: on a ring, the number of the mode in the middle of those.
        last_part: `STENCIL`, `POTENTIAL` or `BONDS`. Any later part is left out.
        cut: each factor's decay exponents are clamped at their least plus this.
        threshold: a Walsh term of a factor's exponents is left out if it is smaller.
        steps: the number of Strang's steps.
    """

    bits: tuple[int, ...]
    centres: tuple[int, ...]
    last_part: int
    cut: float
    threshold: float
    steps: int


class Matching(NamedTuple):
    """A set of bonds with no point in common: those along one axis from even, or from odd, points.

    Attributes:
        along: the number of the axis.
        parity: 0 for the bonds that start on even points, and 1 for the others.
        letter: the Pauli matrix on each bond's two points, X for diffusion or Y for drift.
    """

    along: int
    parity: int
    letter: str


class Factor(NamedTuple):
    """One term of A that the steps exponentiate exactly, with its eigenvalues as `rates`.

    The stencil is diagonal in the modes, the potential in the points, and a set of bonds in the
    basis of its `matching`.
    """

    part: int
    rates: Array
    matching: Matching | None = None


class LiveModes:
    """A field at a `resolution`, for evolutions of up to the time t.

    `has_source` says whether some evolutions are shorter than t, as those of a source's states are.
    """

    def __init__(self, field: Field, resolution: Resolution, t: float, has_source: bool) -> None:
        self.field = field.for_bonds if resolution.last_part == BONDS else field
        self.resolution = resolution
        pairs = zip(resolution.bits, field.axes, strict=True)
        self.axes = tuple(Axis.on(bits, axis.kind) for bits, axis in pairs)
        self.qubits = sum(resolution.bits)
        places = map(_places, field.axes, self.axes, resolution.centres)
        slots, has_modes = zip(*places, strict=True)
        self._slots, self._has_mode = (
            np.ix_(*slots),
            np.prod(np.meshgrid(*has_modes, indexing="ij"), axis=0) > 0,
        )
        self._durations = t * _SHARES_OF_TIME[: None if has_source else 1]
        self._components: dict[float, list[Array]] = {}

    def live(self, amplitudes: Array) -> Array:
        """Select the amplitudes of the live modes from those of all modes."""
        return np.asarray(amplitudes[self._slots] * self._has_mode)

    def overlaid(self, live: Array, others: Array) -> Array:
        """Return `others`, an array over all modes, with the live modes' entries set to `live`."""
        slots = [np.broadcast_to(each, live.shape)[self._has_mode] for each in self._slots]
        whole = others.astype(np.result_type(live, others))
        whole[tuple(slots)] = live[self._has_mode]
        return whole

    def stray(self, live: Array) -> float:
        """Return the norm of the amplitudes that stand for no mode of the fine grid."""
        return float(np.linalg.norm(live[~self._has_mode]))

    @cached_property
    def factors(self) -> list[tuple[Factor, Array]]:
        """The factors that circuits apply, each with the Walsh terms that it keeps.

        The stencil comes first. The kept terms are a mask [term, real or imaginary part], which
        always has the constant term. Any other factor is dropped if all its terms are below the
        threshold.
        """
        found = []
        for factor in self._all_factors():
            tables = [self._clamped(factor, duration) for duration in self._durations]
            sizes = np.abs([_walsh_terms(table) for table in tables]).max(axis=0)
            # A wall's slot must stay empty, so its bonds must be exactly zero.
            is_exact = factor.matching and self.axes[factor.matching.along].kind == NODES
            kept = sizes > self.resolution.threshold
            kept |= bool(is_exact) and kept.any(axis=0)
            if factor.part == STENCIL or kept.any():
                kept[0] = True
                found.append((factor, kept))
        return found

    @property
    def is_split(self) -> bool:
        """Whether any factor that varies in space is kept, so that split steps are needed."""
        return len(self.factors) > 1

    @property
    def is_real(self) -> bool:
        """Whether H is 0, and L a real matrix in the modes, as for diffusion between walls."""
        is_turned = any(f.rates.imag.any() or f.part == BONDS for f, _ in self.factors)
        return not is_turned and all(axis.kind != PERIODIC for axis in self.axes)

    @property
    def terms(self) -> int:
        """The number of Walsh terms in all factors."""
        return sum(int(kept[1:].any(axis=1).sum()) for _, kept in self.factors)

    def components(self, duration: float) -> list[Array]:
        """Return the Walsh terms of each factor's ∫L and ∫H, as an array [term, L or H]."""
        if duration not in self._components:
            self._components[duration] = [
                _walsh_terms(self._clamped(factor, duration)) * kept
                for factor, kept in self.factors
            ]
        return self._components[duration]

    def exponents(self, duration: float) -> list[Array]:
        """Return each factor's ∫L + i∫H as circuits apply it: clamped, and from the kept terms."""
        tables = (walsh_hadamard(terms @ [1, 1j]) for terms in self.components(duration))
        return [table.reshape(shape_of(self.axes)) for table in tables]

    def window(self, duration: float) -> Window:
        """Return the least and the greatest decay exponent, each summed over the factors."""
        decays = [table.real for table in self.exponents(duration)]
        return float(sum(map(np.min, decays))), float(sum(map(np.max, decays)))

    def is_clamped(self, duration: float) -> bool:
        """Return whether the resolution's `cut` lowers any decay exponent over this time."""
        spreads = (duration * np.ptp(factor.rates.real) for factor, _ in self.factors)
        return bool(max(spreads) > self.resolution.cut)

    def evolved(
        self,
        live: Array,
        nodes: Array | complex,
        duration: float,
        steps: int,
        taken: int | None = None,
    ) -> Array:
        """Apply the circuits' U(k) to the live modes by fast transforms, for one node k or many.

        Many give a last axis over the nodes. The node −i is A itself. Only the first `taken` of the
        steps are applied, if that is given.
        """
        taken, shape, ones = taken or steps, shape_of(self.axes), np.ones_like(nodes)
        state = np.multiply.outer(live.reshape(shape), ones)
        if not self.is_split:
            return np.asarray(
                np.exp(-1j * self._angles(nodes, duration)[0] * taken / steps) * state
            )
        if np.ndim(nodes) == 0 and self.steps_of_work(taken) < taken:
            size = state.size
            on_columns = self._step(np.full(size, nodes), duration, steps)
            matrix = on_columns(np.eye(size).reshape(*shape, size)).reshape(size, size)
            return np.asarray(np.linalg.matrix_power(matrix, taken) @ state.ravel()).reshape(shape)
        step = self._step(nodes, duration, steps)
        for _ in range(taken):
            state = step(state)
        return state

    def steps_of_work(self, steps: int) -> int:
        """Return the time that `evolved` takes for `steps` steps, in units of one step's time.

        On few modes it raises one step's matrix to a power, which takes about modes²/128 such
        units.
        """
        size = 2**self.qubits
        return steps if size > _MOST_SQUARED_MODES else min(steps, max(size**2 // 128, 16))

    def _angles(self, nodes: Array | complex, duration: float) -> list[Array]:
        """Return each factor's ∫(kL + H), with a last axis over any array of nodes."""
        return [
            np.multiply.outer(table.real, nodes)
            + np.multiply.outer(table.imag, np.ones_like(nodes))
            for table in self.exponents(duration)
        ]

    def _step(
        self, nodes: Array | complex, duration: float, steps: int
    ) -> Callable[[Array], Array]:
        """Return the function that applies one of so many split steps to the live modes."""
        first, *others = self._angles(nodes, duration)
        inner = [
            (self.factors[1 + index][0].matching, np.exp(-1j * share * others[index] / steps))
            for index, share in palindrome(len(others))
        ]
        half = np.exp(-0.5j * first / steps)

        def step(state: Array) -> Array:
            state = to_points(self.axes, half * state)
            for matching, phases in inner:
                state = _multiplied(state, phases, matching)
            return np.asarray(half * to_modes(self.axes, state))

        return step

    def applied(self, live: Array, duration: float) -> Array:
        """Apply the sum of all factors' `exponents` to the live modes."""
        (first, *others), points = self.exponents(duration), to_points(self.axes, live)
        pairs = zip(others, self.factors[1:], strict=True)
        terms = (_multiplied(points, table, factor.matching) for table, (factor, _) in pairs)
        return np.asarray(first * live + to_modes(self.axes, sum(terms, 0 * points)))

    def _clamped(self, factor: Factor, duration: float) -> Array:
        """Return a factor's ∫L + i∫H, with no decay more than `cut` above the least."""
        decays = duration * factor.rates.real
        clamped = np.minimum(decays, decays.min() + self.resolution.cut)
        return np.asarray(clamped + 1j * duration * factor.rates.imag)

    def _all_factors(self) -> Iterator[Factor]:
        """Yield the factors on the coarse grid, up to the resolution's last part."""
        yield Factor(STENCIL, self.field.rates[self._slots])
        if self.resolution.last_part >= POTENTIAL:
            yield Factor(POTENTIAL, self._coarsened(self.field.potential))
        for along in range(len(self.axes)) if self.resolution.last_part >= BONDS else ():
            yield from self._matchings(along)

    def _matchings(self, along: int) -> Iterator[Factor]:
        """Yield the bonds along an axis, as the same derivatives on the coarse grid."""
        ratio = self.field.axes[along].slots // self.axes[along].slots
        diffusion, drift = (
            self._coarsened(values, along) * is_bond(self.axes, along) / ratio**order
            for values, order in zip(self.field.bonds[along], (2, 1), strict=True)
        )
        # A bond is diffusion · (1 − X) + drift · iY.
        eigenvalues = {"X": (0 * diffusion, 2 * diffusion), "Y": (1j * drift, -1j * drift)}
        for letter, pair in eigenvalues.items():
            for parity in 0, 1:
                starts = np.arange(parity, self.axes[along].slots, 2)
                rates = np.stack([each.take(starts, along) for each in pair], axis=along + 1)
                yield Factor(BONDS, rates.reshape(drift.shape), Matching(along, parity, letter))

    def _coarsened(self, values: Array, bonds_along: int | None = None) -> Array:
        """Return a function of the points, or of the bonds along one axis, on the coarse grid."""
        for along, (fine, coarse) in enumerate(zip(self.field.axes, self.axes, strict=True)):
            if fine != coarse:
                moved = np.moveaxis(values, along, 0)
                averaged = _on_coarse_axis(moved, fine, coarse, along == bonds_along)
                values = np.moveaxis(averaged, 0, along)
        return values


def palindrome(factors: int) -> list[tuple[int, float]]:
    """Return Strang's order of the factors, each with its share of the step."""
    halves = [(index, 0.5) for index in range(factors - 1)]
    return [*halves, (factors - 1, 1.0), *halves[::-1]]


def _places(fine: Axis, coarse: Axis, centre: int) -> tuple[Array, Array]:
    """Return the fine axis's slot for each slot of the coarse axis, and whether it holds a mode."""
    slots, has_mode = np.arange(coarse.slots), np.ones(coarse.slots, dtype=bool)
    if fine.kind == PERIODIC:
        signed = (slots + coarse.slots // 2) % coarse.slots - coarse.slots // 2
        return (centre + signed) % fine.slots, has_mode
    if fine.kind == NODES or (fine.kind == DIRICHLET and fine != coarse):
        # The slot's rate is a live mode's, so that it widens no window.
        slots[0], has_mode[0] = slots[-1], False
    return slots, has_mode


def _on_coarse_axis(values: Array, fine: Axis, coarse: Axis, on_bonds: bool) -> Array:
    """Return the values at the middles of the coarse cells, along the array's first axis.

    A cell's mean keeps the strength of a spike, and the place of a step. For a smooth function it
    exceeds the middle value by half the cell's variance times the second difference, which is
    taken off.
    """
    ratio, is_on_nodes = fine.slots // coarse.slots, fine.kind in (PERIODIC, NODES)
    if fine.kind == NODES:
        values = np.concatenate([values[1:2], values[1:]])
    # Twice the index of the first cell's first value. A cell that starts between two takes halves.
    start = (1 - ratio) * is_on_nodes + (ratio - 1) * on_bonds
    cells = sum(np.roll(values, -each, axis=0) for each in (start // 2, (start + 1) // 2)) / 2
    means = np.reshape(cells, (coarse.slots, ratio, *values.shape[1:])).mean(axis=1)
    bends = np.roll(means, 1, axis=0) - 2 * means + np.roll(means, -1, axis=0)
    if fine.kind != PERIODIC:
        bends[: 1 + (fine.kind == NODES)] = bends[-1 - on_bonds :] = 0
    variance = ((ratio**2 - 1) / 12 + start % 2 / 4) / ratio**2
    middles = means - variance * bends / 2
    # Beside a step that would overshoot, and a sink would turn into a gain.
    return np.asarray(np.maximum(middles.real, means.real.min()) + 1j * middles.imag)


def _walsh_terms(table: Array) -> Array:
    """Return the coefficients of a diagonal as a sum of Z words, as [term, real or imaginary]."""
    terms = walsh_hadamard(table.ravel()) / table.size
    return np.column_stack([terms.real, terms.imag])


def _multiplied(state: Array, table: Array, matching: Matching | None) -> Array:
    """Multiply a state on the points by a diagonal, or by one in a matching's own basis."""
    if matching is None:
        return np.asarray(table * state)
    along, parity, letter = matching
    shape = -1, 2, math.prod(state.shape[along + 1 :])
    pairs, halved = np.roll(state, -parity, along).reshape(shape), table.reshape(shape) / 2
    # The table holds the values at the letter's eigenvalues +1 and −1.
    plus, minus = halved[:, :1], halved[:, 1:]
    back = (plus + minus) * pairs + (plus - minus) * _AFTER_SWAP[letter] * pairs[:, ::-1]
    return np.roll(back.reshape(state.shape), parity, along)
