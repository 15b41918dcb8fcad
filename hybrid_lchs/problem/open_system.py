"""An open system on its own wires, as a dilation holds it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.states import State

# What is left of a density matrix's diagonal below this is rounding, and gets no state.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True, eq=False, kw_only=True)
class OpenSystem(Equation):
    """A state that evolves under `operator`, which is iH, and decays by `jumps`.

    If ρ₀ is given as a `density`, then `initial` is only a stand-in, and `mixture` has the states.
    """

    is_open = True

    @cached_property
    def mixture(self) -> tuple[list[tuple[float, State]], float]:
        """Pure states with their weights, and the trace norm of what their sum lacks of ρ₀."""
        if self.density is None:
            return [(1.0, self.initial)], 0.0
        size, qubits = self.register.size, self.register.qubits
        columns, rest = _cholesky(self.density.vector.reshape(size, size))
        states = [State.from_vector(column, qubits) for column in columns]
        # A matrix's trace norm is at most √size times its Frobenius norm.
        error = np.sqrt(size) * (np.linalg.norm(rest) + self.density.error * self.density.norm)
        return [(each.norm**2, replace(each, norm=1.0)) for each in states], float(error)


def jump_sizes(jumps: Sequence[Generator], t: float) -> Array:
    """Bound ‖J‖² for each fitted jump, up to time t."""
    return np.array([jump.peak_size(t) ** 2 for jump in jumps])


def jump_misfit(jumps: Sequence[Generator], t: float) -> float:
    """Bound the integral of how far the jumps' fits move the master equation's generator.

    An error δ in J moves it by at most 4δ(‖J‖ + δ), in the diamond norm.
    """
    return sum(4 * J.error(t) * (J.peak_size(t) + J.error(t) / (t or 1.0)) for J in jumps)


def _cholesky(matrix: Array) -> tuple[list[Array], Array]:
    """Return vectors v with Σ vv† near a positive matrix, and what is left over.

    Eigenvectors would do too, but they are arbitrary within equal eigenvalues, and a stored run
    must find the same states again. A diagonal matrix gives basis states, which take no CNOT.
    """
    rest, columns = matrix.copy(), []
    while (diagonal := rest.diagonal().real).max() > _NEGLIGIBLE:
        # Entries that differ by rounding alone must not decide the order.
        pivot = int(np.argmax(diagonal > (1 - 1e-6) * diagonal.max()))
        columns.append(rest[:, pivot] / np.sqrt(diagonal[pivot]))
        if np.vdot(columns[-1], columns[-1]).real > 1 + 1e-3:
            # The matrix is slightly indefinite, and this pivot is noise.
            return columns[:-1], rest
        (used,) = columns[-1].nonzero()
        rest[np.ix_(used, used)] -= np.outer(columns[-1][used], columns[-1][used].conj())
    return columns, rest
