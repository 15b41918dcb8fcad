"""Bounds on the error of second-order Trotter steps. See docs/method.md for the proofs.

Let K = [G, S], for the outermost group G and the sum S of the others. For a constant A, a part of
each step's error cancels against the next step's: it *telescopes*. Two end terms are left, which
are K acting on u₀, and K acting on u(t) inside u†Ou. Either is at most ‖K‖, which grows with the
number of qubits. But ‖Ku₀‖ grows only as its square root, and a local O feels mostly the part of K
beside it. `on_state` and `in_expectation` give those smaller norms.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyval

from hybrid_lchs.algebra.paulis import PauliSum, shares_of, sum_of_groups
from hybrid_lchs.algebra.spectra import norm_bound
from hybrid_lchs.bounds.commutators import OuterNorms, outer_norms, pair_norms, splitting_norms
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.states import State

# The ordering error is an integral, which is summed on this many parts of each step.
_SUBSTEPS = 8
# Its factor is ½. The extra tenth covers what the finite mesh misses.
_ORDERING_FACTOR = 0.55
# Past so many steps the error is taken to fall as their square. The number is a prime, so that
# no jump at a round time happens to fall on an edge.
_MOST_EXAMINED_STEPS = 65_537
# Past this many words, comparing every pair for `commutator_rate` takes too long.
_MOST_PAIRED_WORDS = 3000
# Past these sizes the end terms would slow planning down, so ‖K‖ is used instead.
_MOST_PRODUCTS = 4_000_000
_MOST_OBSERVED_PRODUCTS = 20_000
_MOST_ENTRIES = 2**20


class StepErrors:
    """The error of second-order steps over `groups` under kL + H, as a cubic in |k|.

    Write the generator as Σ w_p(s) B_p, with fixed *components* B_p from L or from H. A step errs
    by commutators of two or three components, times their weights, times |k| for each one from L.
    The commutators' norms are found once, here; a call only sums weights.

    For A itself, where k = −i, the error is relative to exp(−a). With `only_a` the cubic serves
    that case alone. A constant A is then one component, which gives a tighter bound.

    With `inexact_joints`, the bound includes the error of merging the outer group's two halves
    where one step meets the next.
    """

    def __init__(
        self,
        generator: Generator,
        groups: Sequence[Array],
        only_a: bool,
        inexact_joints: bool = False,
    ) -> None:
        self._generator, self._groups = generator, groups
        self._joined = only_a and generator.is_constant
        components, from_l = self._components()
        # Components of unit size keep the cubes in range in any units.
        self._sizes = np.abs(components).sum(axis=1)
        divisors = np.where(self._sizes, self._sizes, 1)[:, None]
        whole = generator.words.with_coefficients(components / divisors)
        self._unit = unit = whole.with_coefficients(
            whole.coefficients * shares_of(groups, len(whole))
        )
        self._pair_degrees = np.add.outer(from_l, from_l)
        self._triple_degrees = np.add.outer(self._pair_degrees, from_l)
        self._outer = outer_norms(unit, groups) if self._joined else None
        # Where `_outer` accounts for the outermost split, only the inner ones are left.
        self._triples = splitting_norms(unit, groups if self._outer is None else groups[1:])
        self._pairs = None if generator.is_constant else pair_norms(whole)
        self._outer_pairs = pair_norms(unit[groups[0]]) if inexact_joints else None
        self._cubics: dict[tuple[float, float, int], Array] = {}

    @cached_property
    def commutator(self) -> PauliSum | None:
        """K = [G, S] for A scaled to 1-norm 1, or None if it is unused or too large.

        G is the outermost group, and S the sum of the others.
        """
        if self._outer is None:
            return None
        operator = self._unit.with_coefficients(self._unit.coefficients[0])
        return outer_commutator(operator, self._groups)

    def __call__(
        self,
        nodes: Array | float,
        start: float,
        stop: float,
        steps: int,
        ends: tuple[float, float] = (math.inf, math.inf),
    ) -> Array:
        """Return the error bound of `steps` steps from `start` to `stop`, at each node k.

        `ends` holds bounds on the two telescoped end terms, which replace ‖K‖ if smaller.
        """
        examined = 1 if self._generator.is_constant else min(steps, _MOST_EXAMINED_STEPS)
        if (start, stop, examined) not in self._cubics:
            edges = self._generator.step_edges(start, stop, examined)
            causes = self._splitting(edges) + self._ordering(edges) + self._joints(edges)
            self._cubics[start, stop, examined] = causes
        cubic = self._cubics[start, stop, examined] * (examined / steps) ** 2
        if self._outer is not None:
            both = sum(min(end, self._outer.k) for end in ends)
            time = (stop - start) * float(self._sizes[0])
            cubic[0] += outer_error(self._outer, time, steps, both)
        return np.asarray(polyval(np.abs(nodes), cubic))

    def of_joints(self, node: float, start: float, stop: float, steps: int) -> float:
        """Return the part of the bound that is for merging the halves where steps meet."""
        edges = self._generator.step_edges(start, stop, min(steps, _MOST_EXAMINED_STEPS))
        return float(polyval(abs(node), self._joints(edges)))

    def _components(self) -> tuple[Array, Array]:
        """Return the B_p as rows of coefficients without the identity, and a 1 for each from L."""
        generator = self._generator
        of_l, of_h = generator.dissipation.basis, generator.hamiltonian.basis
        rows = np.vstack([of_l, 1j * of_h]) * ~generator.words.is_identity
        if self._joined:
            return rows.sum(axis=0, keepdims=True), np.zeros(1, dtype=int)
        return rows, np.repeat([1, 0], [len(of_l), len(of_h)])

    def _splitting(self, edges: Array) -> Array:
        """Bound the error of applying the groups in turn, as the coefficients of a cubic in |k|.

        The bound is Σ_steps Σ_pqr |w_p w_q w_r| T[p, q, r], with T from `splitting_norms`.
        """
        weights = np.abs(np.diff(self._integrals(edges), axis=0))
        products = np.array([weights.T * column @ weights for column in weights.T])
        errors = products.reshape(self._triples.shape) * self._triples
        return np.bincount(self._triple_degrees.ravel(), errors.ravel(), minlength=4)

    def _ordering(self, edges: Array) -> Array:
        """Bound the error of replacing A by its mean on each step, as a cubic in |k|.

        The bound is ½∫‖[Ω(s), A(s)]‖ds, where Ω is the integral of A since the step began.
        """
        cubic = np.zeros(4)
        if self._pairs is None:
            return cubic
        positions = np.arange((len(edges) - 1) * _SUBSTEPS + 1) / _SUBSTEPS
        mesh = np.interp(positions, np.arange(len(edges)), edges)
        mesh = np.union1d(mesh, self._generator.hamiltonian.mesh(edges[0], edges[-1], _SUBSTEPS))
        step_of_part = np.searchsorted(edges, mesh[:-1], side="right") - 1
        step_began_at = np.searchsorted(mesh, edges)[step_of_part]
        integrals = self._integrals(mesh)
        so_far, gain = integrals[:-1] - integrals[step_began_at], np.diff(integrals, axis=0)
        for p, q in zip(*np.nonzero(self._pairs), strict=True):
            # The weight of [B_p, B_q] in [Ω, A] ds.
            area = np.abs(so_far[:, p] * gain[:, q] - so_far[:, q] * gain[:, p]).sum()
            cubic[self._pair_degrees[p, q]] += _ORDERING_FACTOR * area * self._pairs[p, q]
        return cubic

    def _joints(self, edges: Array) -> Array:
        """Bound the error of merging the outer group's halves between steps, as a cubic in |k|.

        Let G and G' be that group's integrals over two neighbouring steps. Then exp(G/2 + G'/2)
        differs from exp(G'/2) exp(G/2) by at most ‖[G, G']‖/8.
        """
        cubic = np.zeros(4)
        if self._outer_pairs is None:
            return cubic
        weights = np.diff(self._integrals(edges), axis=0)
        before, after = weights[:-1], weights[1:]
        for p, q in zip(*np.nonzero(self._outer_pairs), strict=True):
            area = np.abs(before[:, p] * after[:, q] - before[:, q] * after[:, p]).sum()
            cubic[self._pair_degrees[p, q]] += area * self._outer_pairs[p, q] / 8
        return cubic

    def _integrals(self, times: Array) -> Array:
        """Return the integrals ∫w_p of the components' weights, with a row for each upper limit."""
        if self._joined:
            return times[:, None] * self._sizes
        curves = self._generator.dissipation, self._generator.hamiltonian
        return np.hstack([curve.weight_integrals(times) for curve in curves]) * self._sizes


def outer_error(norms: OuterNorms, t: float, steps: int, ends: float) -> float:
    """Bound the error of splitting off the outermost group, for a constant generator.

    A part λ[A, K] of each step's leading error telescopes, so it counts only at the two ends, whose
    norms add up to `ends`. The price is a remainder of third order. The least bound over λ is
    taken. "Telescoping" in docs/method.md has the formula.
    """
    h = t / steps
    # Products overflow to infinity where powers would raise.
    h2, h3 = h * h, h * h * h
    one_step = h3 * (norms.g / 24 + norms.s / 12)
    from_moving = (2 * norms.gg + 6 * norms.gs + 4 * norms.ss) / 96
    from_telescoping = (norms.gg + 2 * norms.gs + norms.ss) / 2  # At least ‖[A, [A, K]]‖/2.
    bounds = [steps * one_step]
    for share, leading in norms.leading.items():
        second_order = h2 * (t * leading + share * ends)
        third_order = t * h3 * (from_moving + share * from_telescoping)
        products = steps * one_step * (one_step + share * h2 * norms.k)
        bounds.append(second_order + third_order + products)
    return min(bounds)


def commutator_rate(operator: PauliSum) -> float:
    """Return Λ with ‖[A, P]‖ ≤ Λ for each Pauli word P of A.

    For a local A it does not grow with the number of qubits.
    """
    sizes = np.abs(operator.coefficients) * ~operator.is_identity
    if len(operator) > _MOST_PAIRED_WORDS:
        return 2 * float(sizes.sum())
    return 2 * float((operator.anticommutes(operator) @ sizes).max(initial=0))


def extrapolated_error(plain: float, turn: float) -> float:
    """Estimate the error left by Richardson extrapolation from r and 2r steps. It is no bound.

    The estimate is η(η + (hΛ)²)/4, where η = `plain` is the bound at r steps of length h, and hΛ =
    `turn`. Extrapolation leaves a quarter of the term of order h⁴. That term is η² plus commutators
    two levels deeper than those in η, and each level adds a factor of hΛ.
    """
    return plain * (plain + turn * turn) / 4


def outer_commutator(operator: PauliSum, groups: Sequence[Array]) -> PauliSum | None:
    """Return K = [G, S] for the outermost group G and the rest S, or None if it is too large."""
    outer, inside = operator[groups[0]], sum_of_groups(operator, groups[1:]).nonzero()
    if len(outer) * len(inside) > _MOST_PRODUCTS:
        return None
    commutator = outer.commutator(inside)
    return commutator if len(commutator) <= _MOST_OBSERVED_PRODUCTS else None


def on_state(commutator: PauliSum, state: State) -> float:
    """Return ‖Ku‖ for the state's unit vector u, or infinity if that would take long."""
    if state.bits is not None:
        return float(np.linalg.norm(commutator.column(state.bits)))
    if len(np.unique(commutator.x)) * 2**state.qubits > _MOST_ENTRIES:
        return math.inf
    return float(np.linalg.norm(commutator.sparse() @ state.unit_vector))


def in_expectation(commutator: PauliSum, observable: PauliSum) -> float:
    """Return a bound on ‖OK + K†O‖/2, or infinity if that would take long."""
    if len(commutator) * len(observable) > _MOST_OBSERVED_PRODUCTS:
        return math.inf
    product = observable @ commutator
    return norm_bound(product.with_coefficients(product.coefficients.real).nonzero())
