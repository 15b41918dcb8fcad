"""Observables with a projector on a long bit string, such as a return probability.

A projector on n wires is a sum of 2ⁿ Pauli words. So a long one is kept whole, as two bit masks:
its wires, and the bits that it asks of them.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse as sp
from pennylane.ops.qubit.observables import BasisStateProjector

from hybrid_lchs.algebra.decomposition import decompose
from hybrid_lchs.algebra.paulis import PauliSum, total, wires_of
from hybrid_lchs.algebra.projected import EVERYWHERE, ProjectedSum, Projector
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS, Register

# Up to this many wires, writing a projector out in Pauli words takes under a second.
_MOST_WRITTEN_OUT = 16


class ProjectedOperator(Operator):
    """An operator that keeps its projectors whole. Only its `form` writes them out."""

    is_matrix, has_projectors = False, True

    def __init__(self, projected: ProjectedSum, error: float = 0.0) -> None:
        self._projected, self.error = projected, error

    @property
    def projected(self) -> ProjectedSum:
        return self._projected

    @cached_property
    def form(self) -> PauliSum:  # type: ignore[override]
        parts = (_written_out(p, words.qubits) @ words for p, words in self.projected.parts())
        return total([self.projected.words[:0], *parts])

    @cached_property
    def sparse(self) -> sp.csr_array:
        states = np.arange(2**self.projected.words.qubits)
        parts = (
            sp.diags_array((states & wires == bits) * 1.0) @ words.sparse()
            for (wires, bits), words in self.projected.parts()
        )
        return sp.csr_array(sum(parts, sp.csr_array((len(states),) * 2)))

    @property
    def paulis_error(self) -> float:
        return self.error

    @property
    def matrix_error(self) -> float:
        return self.error + 2 * (self.projected.words.qubits + 1) * EPSILON * self.norm_bound

    @property
    def norm_bound(self) -> float:
        return float(np.abs(self.projected.words.coefficients).sum())

    def spectral_range(self) -> Array:
        return self.projected.spectral_range()

    def less(self, number: float) -> Operator:
        parts, words = dict(self.projected.parts()), self.projected.words
        shift = PauliSum.of(words.qubits, [(0, 0, -number)])
        parts[EVERYWHERE] = parts.get(EVERYWHERE, words[:0]) + shift
        return ProjectedOperator(ProjectedSum.of(parts), self.matrix_error)

    def times(self, factor: complex) -> Operator:
        scaled = ProjectedSum(factor * self.projected.words, self.projected.projectors)
        return ProjectedOperator(scaled, abs(factor) * self.error)


def with_projectors(
    name: str, value: Any, register: Register, read: Callable[[Any], Operator]
) -> Operator | None:
    """Return an observable with its long projectors kept whole, or None if it has none.

    `read` checks a PennyLane operator without those, and puts it on the register.
    """
    if not isinstance(value, qml.operation.Operator) or len(value.wires) <= _MOST_WRITTEN_OUT:
        return None
    rests: dict[Projector, list[Any]] = defaultdict(list)
    for scalar, factors in _summands(value):
        # A projector commutes with the other factors if it has its wires to itself.
        uses = Counter(wire for factor in factors for wire in factor.wires)
        projectors = (each for each in factors if isinstance(each, BasisStateProjector))
        kept = [each for each in projectors if all(uses[wire] == 1 for wire in each.wires)]
        if sum(len(each.wires) for each in kept) <= _MOST_WRITTEN_OUT:
            kept = []
        taken = set(map(id, kept))
        others = [each for each in factors if id(each) not in taken]
        rest = qml.prod(*others) if others else qml.I(register.labels[0])
        rests[_projector(name, kept, register)].append(qml.s_prod(scalar, rest))
    if set(rests) <= {EVERYWHERE}:
        return None
    parts = {projector: read(qml.sum(*terms)) for projector, terms in rests.items()}
    projected = ProjectedSum.of({projector: each.paulis for projector, each in parts.items()})
    return ProjectedOperator(projected, sum(each.paulis_error for each in parts.values()))


def _summands(op: Any) -> Iterator[tuple[Any, list[Any]]]:
    """Yield each term of a sum as its coefficient and its factors, which may be sums themselves."""
    if isinstance(op, qml.ops.Sum):
        yield from (term for operand in op.operands for term in _summands(operand))
    elif isinstance(op, qml.ops.SProd):
        yield from ((op.scalar * scalar, factors) for scalar, factors in _summands(op.base))
    else:
        yield _factors(op)


def _factors(op: Any) -> tuple[Any, list[Any]]:
    """Return a product's coefficient and its factors, with nested products flattened."""
    if isinstance(op, qml.ops.SProd):
        scalar, factors = _factors(op.base)
        return op.scalar * scalar, factors
    if isinstance(op, qml.ops.Prod):
        scalars, lists = zip(*map(_factors, op.operands), strict=True)
        return math.prod(scalars), [factor for each in lists for factor in each]
    return 1.0, [op]


def _projector(name: str, factors: list[Any], register: Register) -> Projector:
    """Return the product of PennyLane's basis-state projectors as the masks (wires, bits)."""
    wires = bits = 0
    for factor in factors:
        for wire, bit in zip(register.indices(name, factor.wires), factor.data[0], strict=True):
            place = register.qubits - 1 - wire
            wires, bits = wires | 1 << place, bits | int(bit) << place
    return wires, bits


def _written_out(projector: Projector, qubits: int) -> PauliSum:
    """Return a projector as its Pauli words."""
    wires, (_, bits) = wires_of(projector[0], qubits), projector
    if len(wires) > MAX_VECTOR_QUBITS:
        raise LimitError(
            f"observable has a projector on {len(wires):,} wires. mitigate=True, an open system "
            "and reading it from another run all need its Pauli words, which can be written out "
            f"only up to {MAX_VECTOR_QUBITS} wires. Ask for it without those, or on fewer wires."
        )
    index = sum((bits >> qubits - 1 - wire & 1) << n for n, wire in enumerate(reversed(wires)))
    size = 2 ** len(wires)
    matrix = sp.csr_array(([1.0 + 0j], ([index], [index])), shape=(size, size))
    return decompose(matrix).paulis.embedded(wires, qubits)
