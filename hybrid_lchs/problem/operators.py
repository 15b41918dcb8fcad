"""An operator on the problem's register, as a Pauli sum or a matrix."""

from __future__ import annotations

from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.decomposition import Decomposition, decompose
from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.algebra.projected import EVERYWHERE, ProjectedSum
from hybrid_lchs.algebra.spectra import spectral_range
from hybrid_lchs.common.arrays import EPSILON, Array

Matrix: TypeAlias = "sp.csr_array | Array"

MOST_DENSE = 32
"""Up to this dimension a matrix is held dense. A function of time gives thousands of them, and
an operation on a sparse one costs as much as twenty on a small dense one."""


class Operator:
    """An operator on a padded register, held in `form` as a Pauli sum or a matrix.

    The other representations are computed on demand.

    `error` bounds the norm of what was dropped from the user's operator to give this one.
    """

    has_projectors = False

    def __init__(self, form: PauliSum | Matrix, error: float = 0.0) -> None:
        self.form, self.error = form, error

    @classmethod
    def identity(cls, qubits: int) -> Operator:
        """Return the identity on this many qubits."""
        return cls(PauliSum.of(qubits, [(0, 0, 1)]))

    @property
    def is_matrix(self) -> bool:
        """Whether it was given by its entries, and not by Pauli words."""
        return not isinstance(self.form, PauliSum)

    @property
    def paulis(self) -> PauliSum:
        """The operator as a Pauli sum, without terms that are below a matrix's rounding error."""
        return self._decomposition.paulis

    @property
    def projected(self) -> ProjectedSum:
        """The same as `paulis`, but with any projector on a long bit string kept whole."""
        return ProjectedSum.of({EVERYWHERE: self.paulis})

    @property
    def paulis_error(self) -> float:
        """A bound on the distance of `paulis` from the user's operator."""
        return self.error + self._decomposition.dropped

    @cached_property
    def sparse(self) -> sp.csr_array:
        """The operator as a sparse matrix."""
        return self.form.sparse() if isinstance(self.form, PauliSum) else sp.csr_array(self.form)

    @cached_property
    def matrix(self) -> Matrix:
        """The matrix, dense if it is small and else sparse."""
        form = self.form
        size = 2**form.qubits if isinstance(form, PauliSum) else form.shape[0]
        if size > MOST_DENSE:
            return self.sparse
        return form if isinstance(form, np.ndarray) else self.sparse.toarray()

    @property
    def matrix_error(self) -> float:
        """A bound on the distance of `matrix` from the user's operator.

        A Pauli sum may itself come from a matrix. Each of the transform's n stages rounds, on
        the way there and back.
        """
        if not isinstance(form := self.form, PauliSum):
            return self.error
        return self.error + 2 * (form.qubits + 1) * EPSILON * self.norm_bound

    @property
    def norm_bound(self) -> float:
        """A bound on the norm: the Pauli 1-norm, or the largest absolute row or column sum."""
        if isinstance(form := self.form, PauliSum):
            return float(np.abs(form.coefficients).sum())
        return max(float(abs(form).sum(axis=axis).max()) for axis in (0, 1))

    def spectral_range(self) -> Array:
        """Return bounds [λmin, λmax] on the spectrum of a Hermitian operator."""
        return spectral_range(self.paulis)

    def decomposition(self, keep_all: bool) -> Decomposition:
        """Return the Pauli sum and the size of the dropped terms. `keep_all` drops none."""
        if keep_all and not isinstance(self.form, PauliSum):
            return decompose(self.form, keep_all=True)
        return self._decomposition

    def entries(self) -> tuple[Array, Array, Array]:
        """Return (rows, columns, values) of a matrix, or (x, z, coefficients) of a Pauli sum."""
        form = self.form
        if isinstance(form, PauliSum):
            return form.x, form.z, form.coefficients
        if isinstance(form, np.ndarray):
            rows, columns = np.nonzero(form)
            return rows, columns, form[rows, columns]
        table = form.tocoo()
        return table.row, table.col, table.data

    def less(self, number: float) -> Operator:
        """Return this operator minus `number` times the identity."""
        form = self.form
        if isinstance(form, PauliSum):
            shifted = form + PauliSum.of(form.qubits, [(0, 0, -number)])
            # The rounding error of the whole sum remains, however much of it now cancels.
            return Operator(shifted, self.matrix_error)
        if isinstance(form, np.ndarray):
            return Operator(form - number * np.eye(len(form)), self.error)
        return Operator(sp.csr_array(form - number * sp.eye_array(form.shape[0])), self.error)

    def times(self, factor: complex) -> Operator:
        """Return this operator multiplied by `factor`."""
        return Operator(factor * self.form, abs(factor) * self.error)

    def adjoint(self) -> Operator:
        form = self.form
        if isinstance(form, PauliSum):
            return Operator(form.adjoint(), self.error)
        adjoint = form.conj().T
        return Operator(sp.csr_array(adjoint) if sp.issparse(form) else adjoint, self.error)

    def plus_i_times(self, other: Operator) -> Operator:
        """Return this operator plus i times the `other`, as in L + iH."""
        if isinstance(self.form, PauliSum) and isinstance(other.form, PauliSum):
            return Operator(self.form + 1j * other.form, self.error + other.error)
        return Operator(self.matrix + 1j * other.matrix, self.matrix_error + other.matrix_error)

    def hermitian_parts(self) -> tuple[Operator, Operator]:
        """Return the Hermitian operators R and S with this one equal to R + iS."""
        form = self.form
        if isinstance(form, PauliSum):
            parts = form.coefficients.real, form.coefficients.imag
            real, imaginary = (form.with_coefficients(part).nonzero() for part in parts)
        else:
            adjoint = form.conj().T
            real, imaginary = (form + adjoint) / 2, (form - adjoint) / 2j
        return Operator(real, self.error), Operator(imaginary, self.error)

    @cached_property
    def _decomposition(self) -> Decomposition:
        """The Pauli sum, and the size of the terms that were dropped from it as rounding errors."""
        form = self.form
        return Decomposition(form, 0.0) if isinstance(form, PauliSum) else decompose(form)
