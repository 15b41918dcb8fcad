"""How far a product of steps is from the true evolution, and the fewest steps that will do."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from hybrid_lchs.arrays import Array
from hybrid_lchs.bounds.commutators import OuterNorms, outer_norms, pair_norms, splitting_norms
from hybrid_lchs.kernels.search import fewest
from hybrid_lchs.problem.generator import Generator

_SUBSTEPS = 8
# A prime, so that no jump at a round time happens to fall on an edge.
_MOST_EXAMINED_STEPS = 65_537
MOST_STEPS = 10**15
CAUTIOUS_LEAP = 4
"""For errors that need not fall as the square of the steps while those are few."""


class StepErrors:
    """The error of `groups` under kL + H, as a cubic in |k|. See docs/method.md.

    For A itself, where k = −i, the error is relative to exp(−a). With `only_a` the cubic serves
    that case alone, and is tighter.
    """

    def __init__(self, generator: Generator, groups: Sequence[Array], only_a: bool) -> None:
        self._generator = generator
        self._joined = only_a and generator.is_constant
        dissipation, hamiltonian = generator.dissipation.basis, generator.hamiltonian.basis
        rows = np.vstack([dissipation, 1j * hamiltonian]) * ~generator.words.is_identity
        is_l = np.arange(len(rows)) < len(dissipation)
        if self._joined:
            rows, is_l = rows.sum(axis=0, keepdims=True), np.array([False])
        # Unit rows keep the cubes in range in any units.
        self._sizes = np.abs(rows).sum(axis=1)
        unit = generator.words.with_coefficients(
            rows / np.where(self._sizes, self._sizes, 1)[:, None]
        )
        self._pair_degrees = np.add.outer(1 * is_l, is_l)
        self._triple_degrees = np.add.outer(self._pair_degrees, is_l)
        self._outer = outer_norms(unit, groups) if self._joined else None
        # `_outer` accounts for the outermost split by itself.
        self._splitting = splitting_norms(unit, groups[self._outer is not None :])
        self._pairs = None if generator.is_constant else pair_norms(unit)
        self._cubics: dict[tuple[float, float, int], Array] = {}

    def __call__(self, nodes: Array | float, start: float, stop: float, steps: int) -> Array:
        # Past so many steps, the error is taken to fall as their square.
        examined = 1 if self._generator.is_constant else min(steps, _MOST_EXAMINED_STEPS)
        if (start, stop, examined) not in self._cubics:
            self._cubics[start, stop, examined] = self._cubic(start, stop, examined)
        cubic = self._cubics[start, stop, examined] * (examined / steps) ** 2
        if self._outer is not None:
            cubic[0] += _outer_error(self._outer, (stop - start) * float(self._sizes[0]), steps)
        return np.asarray(np.polynomial.polynomial.polyval(np.abs(nodes), cubic))

    def _cubic(self, start: float, stop: float, steps: int) -> Array:
        edges = self._generator.step_edges(start, stop, steps)
        weights = np.abs(np.diff(self._integrals(edges), axis=0))
        cubes = np.array([weights.T * column @ weights for column in weights.T])
        cubes = cubes.reshape(self._splitting.shape) * self._splitting
        cubic = np.bincount(self._triple_degrees.ravel(), cubes.ravel(), minlength=4)
        if self._pairs is not None:
            cubic = cubic + self._ordering(edges, self._pairs)
        return cubic

    def _ordering(self, edges: Array, pairs: Array) -> Array:
        """½∫‖[Ω(s), A(s)]‖ds, with Ω the integral of A since the step began."""
        positions = np.arange((len(edges) - 1) * _SUBSTEPS + 1) / _SUBSTEPS
        fine = np.interp(positions, np.arange(len(edges)), edges)
        fine = np.union1d(fine, self._generator.hamiltonian.mesh(edges[0], edges[-1], _SUBSTEPS))
        integrals = self._integrals(fine)
        began = np.searchsorted(fine, edges)[np.searchsorted(edges, fine[:-1], side="right") - 1]
        so_far, gain = integrals[:-1] - integrals[began], np.diff(integrals, axis=0)
        cubic = np.zeros(4)
        for p, q in zip(*np.nonzero(pairs), strict=True):
            area = np.abs(so_far[:, p] * gain[:, q] - so_far[:, q] * gain[:, p]).sum()
            # The margin covers what a finite mesh misses of the integral.
            cubic[self._pair_degrees[p, q]] += 0.55 * area * pairs[p, q]
        return cubic

    def _integrals(self, times: Array) -> Array:
        if self._joined:
            return times[:, None] * self._sizes
        curves = self._generator.dissipation, self._generator.hamiltonian
        return np.hstack([curve.weight_integrals(times) for curve in curves]) * self._sizes


def _outer_error(norms: OuterNorms, t: float, steps: int) -> float:
    """The error of splitting off the outer group, for a constant generator.

    A part λ[A, K] of each step's leading error telescopes, so it counts twice in all and not once
    a step. The price is a remainder of third order. docs/method.md has the proof.
    """
    h = t / steps
    one_step = h * h * h * (norms.g / 24 + norms.s / 12)
    remainder = (2 * norms.gg + 6 * norms.gs + 4 * norms.ss) / 96
    bounds = [
        h * h * (t * leading + 2 * share * norms.k)
        + t * h * h * h * (remainder + share * (norms.gg + 2 * norms.gs + norms.ss) / 2)
        + steps * one_step * (one_step + share * h * h * norms.k)
        for share, leading in norms.leading.items()
    ]
    return min(steps * one_step, *bounds)


def fewest_steps(
    excess: Callable[[int], float], leap: float = math.inf, most: int = MOST_STEPS
) -> int:
    """The fewest steps at which `excess`, an error over its allowance, is at most 1.

    No trial is more than `leap` times the last, or more than `most`. If `most` are too few, the
    result is extrapolated from them, since the error falls as the square of the steps.
    """
    excess = cache(excess)
    steps = 1
    while not excess(steps) <= 1:
        shortfall = math.sqrt(excess(steps)) if excess(steps) < math.inf else MOST_STEPS
        if steps >= most:
            return math.ceil(steps * shortfall)
        # The floor of 2% ends the search even where the error falls more slowly.
        steps = min(math.ceil(steps * max(min(shortfall, leap), 1.02)), most)
    return fewest(lambda count: count if excess(count) <= 1 else None, steps, steps) or steps
