"""The change w = Su for an invertible S. See "Changes of variables" in docs/method.md.

Let S have dimension n and condition number κ, and let ε be the precision of a float. The allowance
for rounding is 4 ε nκ² for a dense S, which must have κ ≤ 10⁵, and 4 ε for a diagonal one. Either
is multiplied by 3 + 2∫‖A‖₁.

That assumes exact entries, and S magnifies any error that they already have. An operator B given by
PennyLane operators is held as a Pauli sum, whose matrix on q qubits is known only to δ = 2(q + 1) ε
‖B‖₁ in norm. With each operator's own δ, these enter the bias:

- An observable errs by at most δ‖S⁻¹‖² in the new variables.
- A errs by δκ, which moves u†Ou by exp(2tδκ) − 1 of its range.
- In an open system, A inherits 2δ from H and 4δ‖J‖ from each jump J, and vec O errs by at most
  δ√(2^q) ‖S⁻¹‖.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.variables.change import Change, state_of

_NOTES = {
    "diagonal": "rescaled by a diagonal change of variables, found classically from A.",
    "dense": "rescaled by a dense change of variables. It rests on a classical solve that costs as "
    "much as the answer itself.",
}


class Scaling(Change):
    """The change of variables w = Su.

    `entries` is S, or its diagonal, in the problem's own dimension. `size` includes the padding.
    """

    keeps_norm = False

    def __init__(self, entries: Array, size: int) -> None:
        self.entries, self.kind = entries, "diagonal" if entries.ndim == 1 else "dense"
        self.note = _NOTES[self.kind]
        if self.kind == "diagonal":
            forward, backward = sp.diags_array(entries), sp.diags_array(1 / entries)
            largest, self.condition = float(entries.max()), float(entries.max() / entries.min())
            # Each entry is only multiplied, so no cancellation enlarges its error.
            self.rounding = 4 * EPSILON
        else:
            forward, backward = entries, np.linalg.inv(entries)
            singular = np.linalg.svd(entries, compute_uv=False)
            largest, self.condition = float(singular[0]), float(singular[0] / singular[-1])
            # A product with S and one with its inverse may each lose the condition number.
            self.rounding = 4 * EPSILON * len(entries) * self.condition**2
        self.inverse_norm = self.condition / largest
        # The padding is scaled by ‖S‖, so that it widens no observable's range.
        padding = sp.eye_array(size - len(entries))
        self._forward, self._backward = (
            sp.csr_array(sp.block_diag([part, factor * padding]) if padding.shape[0] else part)
            for part, factor in ((forward, largest), (backward, 1 / largest))
        )

    def fits(self, equation: Equation) -> bool:
        return equation.register.dimension == len(self.entries)

    def equation(self, equation: Equation) -> Equation:
        source = None if equation.source is None else equation.source.mapped(self._vector)
        initial = state_of(self._vector(equation.initial.vector))
        given = equation.initial.error + equation.initial.simulation_error
        initial = replace(initial, error=initial.error + self.condition * given)
        operator = equation.operator.mapped(self._similar)
        lost = equation.lost_source * self.condition / self.inverse_norm
        return Equation(
            equation.register, initial, operator, source, equation.breakpoints, lost_source=lost
        )

    def observable(self, operator: Operator) -> Operator:
        product = self._backward.conj().T @ operator.sparse @ self._backward
        return Operator(sp.csr_array((product + product.conj().T) / 2))

    def factor(self, operator: Operator) -> Operator:
        lost = operator.matrix_error + self.rounding * operator.norm_bound
        return Operator(self._similar(operator).form, self.condition * lost)

    def bra(self, vector: Array) -> Array:
        return np.asarray(self._backward.conj().T @ vector)

    def record(self) -> dict[str, Any]:
        parts = self.entries.real.tolist(), self.entries.imag.tolist()
        return {"kind": self.kind, "real": parts[0], "imaginary": parts[1]}

    @classmethod
    def restored(cls, record: Mapping[str, Any], size: int) -> Scaling:
        real, imaginary = np.array(record["real"]), np.array(record["imaginary"])
        if len(real) > size:
            raise InputError("The change of variables is for a larger problem.")
        return cls(real + 1j * imaginary if imaginary.any() else real, size)

    def _vector(self, vector: Array) -> Array:
        """Return S times a vector."""
        return np.asarray(self._forward @ vector)

    def _similar(self, operator: Operator) -> Operator:
        """Return SAS⁻¹."""
        return Operator(sp.csr_array(self._forward @ operator.sparse @ self._backward))
