"""A(s) = L(s) + iH(s) as Pauli words with coefficients that depend on time, and L's window.

The *window* of an interval of time is [∫λmin(L), ∫λmax(L)] over it. A rule of nodes and weights is
certified for a window.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.algebra.paulis import PauliSum, bit_table, shares_of, stack
from hybrid_lchs.algebra.scan import Scan
from hybrid_lchs.algebra.spectra import spectral_range
from hybrid_lchs.common.arrays import EPSILON, Array, Window
from hybrid_lchs.problem.operators import Operator


@dataclass(frozen=True, eq=False)
class Generator:
    """A(s) = L(s) + iH(s) as Pauli words, with a curve of coefficients for each of L and H.

    L(s) = Σ dissipation(s)[m] · words[m], and H(s) likewise with `hamiltonian`.

    Attributes:
        dropped: the norm of the terms of a constant A that were taken for rounding errors.
        stages: how many stages the Pauli transform of a matrix took. Each adds a rounding error.
    """

    words: PauliSum
    dissipation: Curve
    hamiltonian: Curve
    breakpoints: tuple[float, ...] = ()
    dropped: float = 0.0
    stages: int = 0

    @classmethod
    def constant(cls, operator: Operator, misfit: float = 0.0, keep_all: bool = False) -> Generator:
        """Return the generator of a constant `operator` that is within `misfit` of the true A."""
        words, dropped = operator.decomposition(keep_all)
        if not keep_all:
            table, noise = _without_noise(words.coefficients[None])
            words, dropped = words.with_coefficients(table[0]).nonzero(), dropped + noise
        values = words.coefficients
        return cls(
            words,
            Curve.constant(values.real),
            Curve.constant(values.imag, dropped + operator.error + misfit),
            dropped=dropped,
            stages=words.qubits * operator.is_matrix,
        )

    @classmethod
    def sampled(
        cls,
        function: Callable[[float], Operator],
        times: Sequence[float],
        breakpoints: tuple[float, ...],
        tolerance: float,
    ) -> Generator:
        """Return the generator of polynomials that fit `function` to a relative `tolerance`."""
        left_out, from_matrix = 0.0, False

        def sample(time: float) -> PauliSum:
            nonlocal left_out, from_matrix
            operator = function(time)
            left_out, from_matrix = max(left_out, operator.paulis_error), operator.is_matrix
            return operator.paulis

        def tabulate(samples: Sequence[PauliSum]) -> Array:
            return stack(samples).coefficients

        scan = Scan("A", sample, tabulate, times, breakpoints, tolerance)
        words = stack(scan.samples)
        table, dropped = _without_noise(words.coefficients)
        words = words.with_coefficients(table).nonzero()
        error = scan.error + (dropped + left_out) * max(times)
        return cls(
            words.with_coefficients(np.ones(len(words))),
            Curve.through(words.coefficients.real, scan.edges, 0.0, tolerance),
            Curve.through(words.coefficients.imag, scan.edges, error, tolerance),
            breakpoints,
            stages=words.qubits * from_matrix,
        )

    @property
    def qubits(self) -> int:
        """The number of qubits that the words act on."""
        return self.words.qubits

    @property
    def is_constant(self) -> bool:
        """Whether A is the same at all times."""
        return self.hamiltonian.is_constant

    @cached_property
    def dissipative(self) -> Array:
        """A mask of the words that have a coefficient in L at some time."""
        return np.count_nonzero(self.dissipation.basis, axis=0) > 0

    def peaks(self, stop: float) -> list[PauliSum]:
        """Return L and H with each coefficient replaced by a bound on its size up to `stop`."""
        curves = self.dissipation, self.hamiltonian
        return [self.words.with_coefficients(c.peaks(stop) @ np.abs(c.basis)) for c in curves]

    def peak_size(self, stop: float) -> float:
        """Bound ‖A(s)‖ up to `stop`, by the sum of the sizes of its words."""
        return float(np.hypot(*(each.coefficients.real for each in self.peaks(stop))).sum())

    def values(self, times: Array) -> Array:
        """Return the words' coefficients in A, with a row for each time."""
        return np.asarray(self.dissipation(times) + 1j * self.hamiltonian(times))

    def at(self, time: float) -> PauliSum:
        """Return A at one time."""
        return self.words.with_coefficients(self.values(np.array([time]))[0])

    def sizes_and_variations(self, stop: float) -> tuple[Array, Array]:
        """Estimate each coefficient's largest size up to `stop`, and its total variation."""
        values = self.values(self.hamiltonian.mesh(0.0, stop, 8))
        return np.abs(values).max(axis=0), np.abs(np.diff(values, axis=0)).sum(axis=0)

    def without_loss(self) -> Generator:
        """Return the generator iH alone."""
        terms = np.flatnonzero(self.hamiltonian.basis.any(axis=0))
        own = self.with_words(terms, self.words[terms])
        return replace(own, dissipation=replace(own.dissipation, basis=0 * own.dissipation.basis))

    def terms_within(self, wires: Sequence[int]) -> Array:
        """Return the positions of the words that act on these wires alone, but the identity."""
        inside = np.zeros(self.qubits, dtype=np.int64)
        inside[np.asarray(wires, dtype=int)] = 1
        sizes = np.diff(self._wire_table.indptr)
        return np.flatnonzero((self._wire_table @ inside == sizes) & (sizes > 0))

    def with_words(self, terms: Array, words: PauliSum) -> Generator:
        """Return the generator of only these `terms`, whose words are now `words`."""
        of_l, of_h = (
            replace(curve, basis=curve.basis[:, terms])
            for curve in (self.dissipation, self.hamiltonian)
        )
        return replace(self, words=words, dissipation=of_l, hamiltonian=of_h)

    @cached_property
    def _wire_table(self) -> sp.csr_array:
        return bit_table(self.words.x | self.words.z, self.qubits)

    def error(self, t: float) -> float:
        """Return a bound on ∫‖A − this generator‖ from 0 to t, for the user's own A."""
        return self.dissipation.error(t) + self.hamiltonian.error(t)

    def angles(self, node: complex, edges: Array) -> Array:
        """Return each word's coefficient in ∫(kL + H) at k = `node`, with a row for each step.

        The steps lie between consecutive `edges`.
        """
        of_l = self.dissipation.step_integrals(edges)
        return node * of_l + self.hamiltonian.step_integrals(edges)

    def total_angle(self, t: float) -> float:
        """Estimate ∫‖A‖₁ from 0 to t, where ‖A‖₁ is the sum of the words' absolute coefficients."""
        return float(np.abs(self.angles(-1j, self.hamiltonian.mesh(0.0, t, 4))).sum())

    def step_edges(self, start: float, stop: float, steps: int) -> Array:
        """Divide the time from `start` to `stop` into nearly equal `steps`, and return their edges.

        If there are enough steps, every breakpoint is an edge. Each interval between breakpoints
        then gets one step, and the spare steps are shared out in proportion to length.
        """
        marks = np.array([start, *(p for p in self.breakpoints if start < p < stop), stop])
        if len(marks) == 2 or steps < len(marks) - 1:
            return np.linspace(start, stop, steps + 1)
        spare = (steps - len(marks) + 1) * (marks - start) / (stop - start)
        positions = np.arange(len(marks)) + np.round(spare)
        return np.interp(np.arange(steps + 1), positions, marks)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The windows of a generator: the ranges [∫λmin(L), ∫λmax(L)] over any interval of time.

    Attributes:
        generator: the A(s) whose L is meant.
        groups: the indices of the Pauli words in each group that a product formula applies by
            itself. The groups' extreme eigenvalues are then added up. None takes L as a whole.
        backward: for each group, the share of a step for which a formula runs it backward.
        known: a memo of the groups' extreme eigenvalues, which do not depend on `backward`.
    """

    generator: Generator
    groups: Sequence[Array] | None = None
    backward: Array | None = None
    known: dict[str, list[Array]] = field(default_factory=dict, repr=False)

    def under(self, tableau: Sequence[tuple[int, float]]) -> Spectrum:
        """Return the windows under a product formula, whose `tableau` lists (group, weight).

        A negative weight runs a group backward. That swaps its extremes for so long, and widens
        the window.
        """
        backward = np.zeros(len(self._groups))
        for group, weight in tableau:
            backward[group] += max(-weight, 0)
        return replace(self, backward=backward) if backward.any() else self

    def applied(self, edges: Array) -> Window:
        """Return the window of an evolution that applies the mean of L over each step."""
        low, high = self._ranges(self._curve.step_weights(edges)).sum(axis=0)
        return float(low), float(high)

    def window(self, start: float, stop: float) -> Window:
        """Return the window of L(s) itself, from `start` to `stop`."""
        if self._curve.is_constant and len(self._curve.basis) == 1:
            low, high = sorted(((stop - start) * self._unit_range).tolist())
            return low, high
        if self._curve.is_constant:
            return self.applied(np.array([start, stop]))
        times, totals = self._running_totals
        first, last = np.searchsorted(times, start), np.searchsorted(times, stop, "right") - 1
        if first > last:
            return self.applied(np.array([start, stop]))
        ends = self._curve.step_weights(np.array([start, times[first], times[last], stop]))[::2]
        low, high = totals[last] - totals[first] + self._ranges(ends).sum(axis=0)
        return float(low), float(max(low, high))

    @property
    def _curve(self) -> Curve:
        return self.generator.dissipation

    @cached_property
    def _groups(self) -> list[Array]:
        """The indices of each group's words. The identity, which no group holds, comes last."""
        words = self.generator.words
        if self.groups is None:
            return [np.arange(len(words))]
        return [*self.groups, np.flatnonzero(words.is_identity)]

    @cached_property
    def _running_totals(self) -> tuple[Array, Array]:
        """A fine mesh of times, and the window from 0 to each of them."""
        times = self._curve.mesh(0, self._curve.span, 16)
        ranges = self._ranges(self._curve.step_weights(times))
        return times, np.vstack([np.zeros(2), np.cumsum(ranges, axis=0)])

    def _ranges(self, weights: Array) -> Array:
        """Return [λmin, λmax] of ∫L over each step, given as `weights` of the curve's basis."""
        if weights.shape[1] != 1:
            return self._summed(self._of_groups(weights @ self._curve.basis, exact_qubits=8))
        # L(s) is a multiple of one operator, so one diagonalisation serves all steps.
        return np.sort(weights * self._unit_range, axis=1)

    @cached_property
    def _unit_range(self) -> Array:
        """[λmin, λmax] of an L that is a multiple of one operator, at the weight 1."""
        if "extremes" not in self.known:
            self.known["extremes"] = self._of_groups(self._curve.basis, exact_qubits=10)
        return np.asarray(self._summed(self.known["extremes"])[0])

    def _of_groups(self, rows: Array, exact_qubits: int) -> list[Array]:
        """Return each group's extreme eigenvalues, for each row of coefficients."""
        words = self.generator.words
        operator = words.with_coefficients(rows * shares_of(self._groups, len(words)))
        return [
            spectral_range(operator[group], exact_qubits)
            if rows[:, group].any()
            else np.zeros((len(rows), 2))
            for group in self._groups
        ]

    def _summed(self, extremes: Sequence[Array]) -> Array:
        """Add up the groups' extremes, each widened by its spread times its backward share."""
        shares = np.zeros(len(extremes)) if self.backward is None else self.backward
        pairs = zip(extremes, shares, strict=True)
        return np.sum([each + share * (each - each[:, ::-1]) for each, share in pairs], axis=0)


def _without_noise(table: Array) -> tuple[Array, float]:
    """Zero the coefficients that are only rounding errors, since each term would cost gates.

    `table` has a row for each time and a column for each word. Return the new table, and the
    largest sum that any row has lost.
    """
    cleaned = np.array(table, dtype=complex)
    floor = 4 * EPSILON * np.abs(table).max(initial=0)
    for part in (cleaned.real, cleaned.imag):
        part[:, np.abs(part).max(axis=0) <= floor] = 0
    return cleaned, float(np.abs(cleaned - table).sum(axis=1).max())
