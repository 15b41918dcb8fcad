"""The bound on the error of a dilation's steps. See "Dilation" in docs/method.md."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, total
from hybrid_lchs.algebra.spectra import matrix_norm, norm_bound
from hybrid_lchs.bounds import channels
from hybrid_lchs.bounds.commutators import OuterNorms
from hybrid_lchs.bounds.formulas import StepBound
from hybrid_lchs.bounds.step_errors import in_expectation, on_state, outer_error
from hybrid_lchs.circuits.propagators import ProductFormula, Propagator
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.dilation.decay import MOST_DENSE_WIRES, Piece, decay_of
from hybrid_lchs.planning.dilation.dilated import largest_size, mixture
from hybrid_lchs.planning.dilation.steps import Span, Steps
from hybrid_lchs.planning.evolutions.dense import dense_errors
from hybrid_lchs.planning.evolutions.products import step_bound
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.liouvillian import commutation

# Up to so many wires a generator is a matrix. An open system's has twice the wires of its state.
_MOST_MATRIX_WIRES = 8
# Up to so many wires the commutators of L are bounded whole, and beyond that block by block.
_MOST_WHOLE_WIRES = 16
# A step of length h errs by about h²/8 of the commutator of what changed in it with the rest.
# That commutator is at most twice the product of the norms.
_ORDERING_FACTOR = 1 / 4


class _Generators:
    """The generators of H and of each piece of the decay, at one time, with their norms."""

    def __init__(self, fitted: FittedEquation, time: float) -> None:
        decay, self._is_open = fitted.derived(decay_of), fitted.equation.is_open
        of_h = fitted.derived(FittedEquation.without_loss).generator.at(time)
        self._inside = commutation(-1j * of_h) if self._is_open else of_h
        self._layers = [
            [each.in_generator(each.at(time, decay.qubits)) for each in layer]
            for layer in decay.layers
        ]
        self._parts = [part for layer in self._layers for part in layer]
        wires = self._inside.qubits
        is_dense = (decay.is_dense or len(of_h) > 4 * wires) and decay.qubits <= MOST_DENSE_WIRES
        self._as_matrices = wires <= _MOST_MATRIX_WIRES or is_dense
        self._is_whole = self._as_matrices or (not self._is_open and wires <= _MOST_WHOLE_WIRES)

    @cached_property
    def of_split(self) -> OuterNorms:
        """The commutator norms for splitting the decay from H."""
        inside = self._inside.dense() if self._as_matrices else self._inside
        return channels.split_norms(self._elements(self._parts), inside, self._norm)

    @cached_property
    def of_layers(self) -> float:
        """The C for which applying the layers in turn errs by at most C h³."""
        return channels.layers_norm(list(map(self._elements, self._layers)), self._norm)

    @cached_property
    def commutator(self) -> PauliSum:
        """K, the commutator of the decay with H, up to its sign."""
        return total([channels.commutator(self._inside, part) for part in self._parts])

    def _elements(self, parts: Sequence[PauliSum]) -> list[channels.Element]:
        joined = [total(parts)] if self._is_whole else parts
        return [each.dense() if self._as_matrices else each for each in joined]

    def _norm(self, element: channels.Element) -> float:
        if self._is_open:
            return channels.diamond_norm(element)
        return matrix_norm(element) if self._as_matrices else norm_bound(element)


class BoundedError:
    """How far a dilation's steps move each measured mean: a bound, if nothing depends on time.

    It adds the errors of four things: splitting the decay from H, splitting the decay into layers,
    the channels of the pieces, and the formula for H. Those are distances between maps of ρ for an
    open system. For loss they are errors in u, relative to the size that it has if all survive.
    """

    def __init__(self, budget: Budget) -> None:
        self._budget, self._fitted = budget, budget.fitted
        self._decay, self._is_open = budget.fitted.derived(decay_of), budget.fitted.equation.is_open

    def __call__(self, steps: Steps) -> Array:
        norms = self._budget.question.norms * self._budget.question.weight
        if self._is_open:
            return np.asarray(norms * [self._error(steps, end) for end in self._ends])
        error, size = self._error(steps, math.inf), self._budget.size
        scale = largest_size(self._budget, steps)
        with np.errstate(over="ignore", invalid="ignore"):
            first_order = np.array([self._error(steps, end) for end in self._ends])
            found = norms * scale * (2 * size * first_order + scale * error * error)
        return np.nan_to_num(found, nan=math.inf)

    def for_any(self, steps: Steps) -> float:
        """Return the bound for any operator of norm 1."""
        error = self._error(steps, math.inf)
        if self._is_open:
            return error
        error *= largest_size(self._budget, steps)
        return error * (2 * self._budget.size + error)

    def _error(self, steps: Steps, end: float) -> float:
        """Return the sum of the four errors, where `end` bounds the telescoped term at the end."""
        return sum(self._of_span(span, end) for span in steps.spans if span.count)

    def _of_span(self, span: Span, end: float) -> float:
        t, h, of_decay = span.stop - span.start, span.step, 0.0
        for each in self._generators:
            norms = each.of_split
            ends = min(self._start, norms.k) + min(end, norms.k)
            found = outer_error(norms, t, span.count, ends) + t * h * h * each.of_layers
            of_decay = max(of_decay, found)
        return of_decay + h * h * self._ordering + span.channel_error + self._of_h(span)

    def _of_h(self, span: Span) -> float:
        """Bound the error of the formula for H, which acts on both sides of ρ."""
        bound, inner = self._bound_for(span.of.hamiltonian), span.of.inner
        if span.of.hamiltonian.generator.is_constant:
            error = span.count * float(bound(1.0, 0.0, span.step, inner))
        else:
            error = float(bound(1.0, span.start, span.stop, span.count * inner))
        return error * (2 if self._is_open else 1)

    def _bound_for(self, hamiltonian: Propagator) -> StepBound:
        fitted = self._fitted.derived(FittedEquation.without_loss)
        if isinstance(hamiltonian, ProductFormula):
            return step_bound(fitted, hamiltonian, True)
        return fitted.derived(dense_errors)

    @cached_property
    def _generators(self) -> list[_Generators]:
        """The generators, at a few times if they vary: spread out, and where each is largest."""
        fitted, t, times = self._fitted, self._budget.t, [0.0]
        if not fitted.is_constant:
            curves = [[fitted.generator], [each.local for each in self._decay.pieces]]
            mesh = np.unique(
                np.concatenate([g.hamiltonian.mesh(0, t, 4) for g in curves[0] + curves[1]])
            )
            sizes = [sum(np.abs(g.values(mesh)).sum(axis=1) for g in each) for each in curves]
            times = [t / 6, t / 2, 5 * t / 6, *(float(mesh[np.argmax(each)]) for each in sizes)]
        return [fitted.derived(_Generators, s) for s in set(times) if self._decay.pieces]

    @property
    def _has_known_ends(self) -> bool:
        """Whether one telescoped sum leads from the initial state to the measured operators."""
        is_whole = self._budget.question.kick is None
        return is_whole and self._fitted.is_constant and bool(self._generators)

    @cached_property
    def _start(self) -> float:
        """Bound K on the initial state, which is the telescoped term at the start."""
        if not self._has_known_ends:
            return math.inf
        commutator, states = self._generators[0].commutator, mixture(self._budget)
        if not self._is_open:
            return on_state(commutator, self._fitted.initial)
        return sum(weight * channels.on_basis_state(commutator, s.bits) for weight, s in states)

    @cached_property
    def _ends(self) -> list[float]:
        """Bound the telescoped term at the end, as each measured operator of norm 1 feels it."""
        question = self._budget.question
        overlaps = question.overlaps
        if not self._has_known_ends or overlaps.weighs_readings or overlaps.is_profile:
            return [math.inf] * len(question.norms)
        felt = channels.on_observable if self._is_open else in_expectation
        pairs = zip(overlaps.paulis, question.norms.tolist(), strict=True)
        return [felt(self._generators[0].commutator, each) / (norm or 1.0) for each, norm in pairs]

    @cached_property
    def _ordering(self) -> float:
        """Estimate the C for which functions of time add an error of C h².

        Each piece's generator is set beside H and the pieces that share a wire with it. The size of
        either multiplies the total variation of the other.
        """
        if self._fitted.is_constant:
            return 0.0
        t, pieces = self._budget.t, self._decay.pieces
        generator, sides = (
            self._fitted.derived(FittedEquation.without_loss).generator,
            1 + self._is_open,
        )
        of_h = sides * np.array(generator.sizes_and_variations(t))
        own = np.array([each.size_and_variation(t) for each in pieces]).reshape(-1, 2).T
        found = 0.0
        for piece, (size, variation) in zip(pieces, own.T.tolist(), strict=True):
            words = (generator.words.x | generator.words.z) & piece.mask(generator.qubits) != 0
            others = [_overlap(piece, other) for other in pieces]
            near_size, near_variation = of_h @ words + own @ others
            found += size * near_variation + variation * near_size
        return _ORDERING_FACTOR * found


def _overlap(first: Piece, second: Piece) -> bool:
    return not set(first.wires).isdisjoint(second.wires)
