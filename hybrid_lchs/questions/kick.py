"""Operators that act on the state part way through its evolution, as those of a correlation do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.variables.change import Change

# Each pair has circuits of its own, and more than these take minutes to plan.
_MOST_PAIRS = 20_000


@dataclass(frozen=True, eq=False)
class Kick:
    """Two operators that multiply u at `time`, one on each side of the overlaps.

    With U for the evolution from then on, a mean becomes Re ⟨U left u|O|U right u⟩. A `left` of
    None is the identity. A circuit applies one Pauli word of each, drawn by its coefficient.
    """

    time: float
    left: Operator | None
    right: Operator

    @property
    def operators(self) -> tuple[Operator, Operator]:
        return self.left or Operator.identity(self.right.paulis.qubits), self.right

    @cached_property
    def weight(self) -> float:
        """The product of the two Pauli 1-norms, which multiplies a shot's range and every bias."""
        return math.prod(_one_norm(each.paulis) for each in self.operators)

    @property
    def error(self) -> float:
        """How far the words' errors move a mean, relative to its range."""
        shares = (each.paulis_error / (_one_norm(each.paulis) or 1.0) for each in self.operators)
        return math.expm1(sum(shares))

    def words(self) -> tuple[PauliSum, PauliSum]:
        """Return both operators as Pauli sums, or refuse too many pairs of words."""
        left, right = (each.paulis.nonzero() for each in self.operators)
        if (pairs := len(left) * len(right)) > _MOST_PAIRS:
            raise LimitError(
                f"B and C make {pairs:,} pairs of Pauli words, each with circuits of its own, and "
                f"the limit is {_MOST_PAIRS:,}. Give operators on fewer wires."
            )
        return left, right

    def changed(self, changes: Sequence[Change]) -> Kick:
        """Return the kick in the variables that these changes lead to."""

        def mapped(operator: Operator) -> Operator:
            return reduce(lambda made, change: change.factor(made), changes, operator)

        return Kick(self.time, self.left and mapped(self.left), mapped(self.right))

    def superposed(self, is_open: bool) -> sp.csr_array:
        """Return G = (left + right)/√2, or for an open system the matrix of ρ → GρG†.

        Where `right` flips a selector wire that O flips too, the plain mean of O after G is the
        kicked one, since only the two cross terms are left.
        """
        left, right = self.operators
        G = (left.sparse + right.sparse) / math.sqrt(2)
        return sp.csr_array(sp.kron(G, G.conj()) if is_open else G)


def _one_norm(words: PauliSum) -> float:
    return float(np.abs(words.coefficients).sum())
