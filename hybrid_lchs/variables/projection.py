"""Projecting an equation on a grid onto its live modes. See "Projection" in docs/method.md."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.modes import Basis, Line, Mesh
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import Register, qubits_for
from hybrid_lchs.problem.states import State
from hybrid_lchs.variables.change import Change
from hybrid_lchs.variables.overlaps import Overlaps

# An entry of V†MV is a sum of products of M's own, and this many roundings of ‖M‖ cover it.
_ROUNDINGS = 8


@dataclass(frozen=True, eq=False)
class Projection(Change):
    """The map w = V†u, where the columns of V are the modes of `basis`.

    Like a patch it is not exact. `planning/projections` chooses it, and finds its bias.

    Attributes:
        time: the time for which the modes were chosen.
        compared: how many of the slowest modes the live ones were compared with.
        is_proved: whether the error has a bound, as where A mixes no modes.
    """

    basis: Basis
    compared: int
    is_proved: bool
    time: float = field()

    kind, keeps_norm = "modes", True

    @property
    def rounding(self) -> float:  # type: ignore[override]
        # The entries of A exceed those of V†AV by about points², and their errors average out.
        mesh = self.basis.mesh
        return EPSILON * float(max(mesh.shape)) ** (2 if mesh.is_graded else 1.5)

    @property
    def note(self) -> str:  # type: ignore[override]
        mesh, fields = self.basis.mesh, len(self.basis.mesh.lines)
        sides = " × ".join(f"{points:,}" for points in mesh.shape)
        kind = "modes of its own coefficients" if mesh.is_graded else "Fourier modes"
        return (
            f"A acts on a grid of {sides} points{f' with {fields} fields' * (fields > 1)}. The "
            f"equation and what is read from it were projected classically on {kind}."
        )

    @property
    def caveat(self) -> str | None:
        """Why the projection's error is only an estimate, if it is."""
        if self.is_proved:
            return None
        return f"the live modes' error was estimated by solving {self.compared:,} modes classically"

    @property
    def classical_help(self) -> list[str]:
        """Each part of choosing the modes that amounts to solving the equation."""
        mesh = self.basis.mesh
        is_whole = not self.is_proved and self.compared == math.prod(mesh.shape)
        parts = {"the modes of A's own coefficients": mesh.is_graded, "a classical solve": is_whole}
        return [name for name, is_used in parts.items() if is_used]

    def fits(self, equation: Equation) -> bool:
        return equation.register.dimension == self.basis.dimension

    def apply(self, equation: Equation, overlaps: Overlaps) -> tuple[Equation, Overlaps]:
        changed = self.equation(equation)
        overlaps, given = replace(overlaps, qubits=self._qubits), overlaps
        if given.bra is None:
            operators = tuple(map(self.observable, given.operators))
            last = given.last and self.observable(given.last)
            return changed, replace(overlaps, operators=operators, last=last)
        if not given.is_profile:
            bra = replace(self._state(given.left_vector), error=given.bra.error)
            return changed, replace(overlaps, operators=(Operator.identity(self._qubits),), bra=bra)
        # The points share their shots if each one's row of V is a diagonal, after one even bra.
        rows = np.column_stack([each.sparse @ given.bra.vector for each in given.operators])
        phase = np.exp(1j * np.angle(rows.sum()))
        diagonals = self.basis.amplitudes(rows / phase).real.T
        padded = np.pad(diagonals, [(0, 0), (0, 2**self._qubits - self.basis.size)])
        operators = tuple(Operator(np.diag(each + 0j)) for each in padded)
        bra = State.from_vector(np.full(self.basis.size, phase), self._qubits)
        return changed, replace(overlaps, operators=operators, bra=bra)

    def equation(self, equation: Equation) -> Equation:
        given = equation.initial
        # An error in u₀ does no more than a source that adds as much by that time.
        lost = (given.error + given.simulation_error) * given.norm / self.time
        return Equation(
            Register(tuple(range(self._qubits)), self.basis.size),
            self._state(given.vector),
            equation.operator.mapped(self._generator),
            equation.source and equation.source.mapped(self.bra),
            equation.breakpoints,
            lost_source=equation.lost_source + lost,
        )

    def observable(self, operator: Operator) -> Operator:
        matrix, error = self._projected(operator)
        return Operator(self._padded((matrix + matrix.conj().T) / 2), error)

    def bra(self, vector: Array) -> Array:
        padded = np.zeros(2**self._qubits, dtype=complex)
        padded[: self.basis.size] = self.basis.amplitudes(vector[:, None])[:, 0]
        return padded

    def record(self) -> dict[str, Any]:
        basis = self.basis
        lines = [
            [
                [points, ends and [*ends], None if links is None else links.tolist()]
                for points, ends, links in own
            ]
            for own in basis.mesh.lines
        ]
        return {
            "kind": self.kind,
            "mesh": [lines, basis.mesh.interleaved],
            "basis": [basis.numbers.tolist(), basis.is_real, basis.extras],
            "choice": [self.compared, self.is_proved, self.time],
        }

    @classmethod
    def restored(cls, record: Mapping[str, Any], size: int) -> Projection:
        (stored, interleaved), (numbers, *rest) = record["mesh"], record["basis"]
        lines = [
            [
                Line(points, ends and tuple(ends), links and np.array(links))
                for points, ends, links in own
            ]
            for own in stored
        ]
        return cls(Basis(Mesh(lines, interleaved), np.array(numbers), *rest), *record["choice"])

    def size_after(self, size: int) -> int:
        return 1 << self._qubits

    @property
    def _qubits(self) -> int:
        return qubits_for(self.basis.size)

    def _state(self, vector: Array) -> State:
        return State.from_vector(self.bra(vector), self._qubits)

    def _generator(self, operator: Operator) -> Operator:
        """Return V†AV. The padding takes the first amplitude's decay, and so widens no window."""
        matrix, error = self._projected(operator)
        return Operator(self._padded(matrix, matrix[0, 0].real), error)

    def _projected(self, operator: Operator) -> tuple[Array, float]:
        """Return V†MV and its error. Entries that are only rounding would cost gates, and are 0."""
        sparse = sp.csr_array(operator.sparse)
        matrix = self.basis.projected(sparse) + 0j
        floor = _ROUNDINGS * EPSILON * Operator(sparse).norm_bound
        real, imaginary = (part * (abs(part) > floor) for part in (matrix.real, matrix.imag))
        kept = real + 1j * imaginary
        return kept, operator.matrix_error + floor + float(np.linalg.norm(matrix - kept))

    def _padded(self, matrix: Array, filler: float = 0.0) -> Array:
        padded = filler * np.eye(2**self._qubits, dtype=complex)
        padded[: len(matrix), : len(matrix)] = matrix
        return padded
