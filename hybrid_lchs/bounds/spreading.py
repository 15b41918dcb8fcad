"""How fast an operator can spread over the Pauli words of H: a Lieb–Robinson bound on any graph.

Let f_a = ‖[P_a, B(s)]‖ for each word P_a, where B has evolved under H for the time s. Then
df_a/ds ≤ 2 Σ |c_b| f_b, over the words c_b P_b of H that anticommute with P_a. "Patches" in
docs/method.md has the proof.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import count

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hybrid_lchs.algebra.paulis import PauliSum, bit_table, masks, stack
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.operators import Operator

# The solution grows as exp(angle), which past this angle bounds nothing and may overflow.
_LARGEST_ANGLE, _UNBOUNDED = 300.0, 1e100
# Far below any precision, so that it stays small beside the factor for loss that is left out.
_NEGLIGIBLE = 1e-60
# More pairs of words on one wire take seconds to link, and mean that A is not local.
_MOST_PAIRS = 3e7


class Spreading:
    """Some Pauli `words` as a graph, in which two are linked if they anticommute.

    Each of an open system's `jumps` counts as one further word, after the others. It is linked to
    whatever one of its own words is.

    A set of wires is a boolean array over the wires, and a set of words one over the words.

    Attributes:
        table: a 1 at [word, wire] for each wire that a word acts on.
    """

    def __init__(self, words: PauliSum, jumps: Sequence[PauliSum] = ()) -> None:
        x, z = (
            np.concatenate(each)
            for each in zip(*((w.x, w.z) for w in (words, *jumps)), strict=True)
        )
        self._words = PauliSum(words.qubits, x, z, np.ones(len(x)))
        ends = np.cumsum([0, *[1] * len(words), *map(len, jumps)])
        self._members = sp.csr_array(
            (np.ones(len(x), dtype=np.int64), np.arange(len(x)), ends),
            shape=(len(ends) - 1, len(x)),
        )
        self.table = _marks(self._members @ bit_table(x | z, words.qubits))

    @property
    def is_local(self) -> bool:
        """Whether few enough words share each wire for the graph to be built quickly."""
        return float(np.square(self.table.sum(axis=0), dtype=float).sum()) <= _MOST_PAIRS

    @cached_property
    def links(self) -> sp.csr_array:
        """A 1 for each pair of words that anticommute."""
        return _marks(self._members @ self._words.anticommuting(self._words) @ self._members.T)

    def touching(self, wires: Array) -> Array:
        """Return the words that act on any of these wires."""
        return np.asarray(self.table @ wires > 0)

    def within(self, wires: Array) -> Array:
        """Return the words that act on these wires alone."""
        return ~self.touching(~wires)

    def wires_of(self, words: Array) -> Array:
        """Return the wires that any of these words acts on."""
        return np.asarray(words @ self.table > 0)

    def at_start(self, operators: Sequence[Operator], norms: Array) -> Array:
        """Bound ‖[P_a, O]‖/‖O‖ for each word P_a, over all operators O with these `norms`."""
        if any(each.has_projectors for each in operators):
            return 2.0 * self.touching(support_of(operators))
        words = stack([each.paulis for each in operators])
        sizes = np.abs(words.coefficients) / np.where(norms, norms, 1)[:, None]
        sums = _marks(self._members @ self._words.anticommuting(words)) @ sp.csr_array(sizes.T)
        return np.asarray(2 * np.minimum(sums.max(axis=1).toarray().ravel(), 1))

    def solved(self, angles: Array, start: Array, integrals: int = 0) -> Array:
        """Bound f at the time t, or its repeated integral from 0 to t in units of t.

        `angles` holds |c_b| t for each word, and `start` bounds f at the time 0. With K for the
        links times twice the angles, m integrals give Σ K^k start/(k + m)!. The series is summed
        term by term, since a matrix exponential would lose the tiny entries that matter here.
        """
        rates = self.links @ sp.diags_array(2 * angles)
        if (fastest := float(rates.sum(axis=1).max(initial=0))) > _LARGEST_ANGLE:
            _, component = connected_components(rates, directed=False)
            return np.asarray(_UNBOUNDED * np.isin(component, component[start > 0]))
        term = start / math.factorial(integrals)
        total = term.copy()
        for divisor in count(integrals + 1):
            # From here on the terms at least halve, so all the rest add up to less than this one.
            if (largest := term.max(initial=0)) <= _NEGLIGIBLE * (divisor > 2 * fastest):
                break
            term = rates @ term / divisor
            total += term
        return np.asarray(total + largest)

    def growing(self, wires: Array, scores: Array) -> Iterator[Array]:
        """Yield `wires`, and then ever more: each time those of the cut word with the top score."""
        wires, on_wire = wires.copy(), sp.csr_array(self.table.T)
        cut = np.flatnonzero(self.touching(wires) & ~self.within(wires)).tolist()
        waiting = sorted((-scores[word], word) for word in cut)
        yield wires.copy()
        while waiting:
            _, word = heapq.heappop(waiting)
            added = [wire for wire in _columns(self.table, word) if not wires[wire]]
            for wire in added:
                for other in _columns(on_wire, wire):
                    heapq.heappush(waiting, (-scores[other], other))
            if added:
                wires[added] = True
                yield wires.copy()


def support_of(operators: Sequence[Operator]) -> Array:
    """Return the wires that any of the operators acts on, as a boolean array."""
    sums = [each.projected for each in operators]
    qubits = sums[0].words.qubits
    table = bit_table(masks([each.support for each in sums], qubits), qubits)
    return np.bincount(table.indices, minlength=qubits) > 0


def _marks(table: sp.csr_array) -> sp.csr_array:
    """Return a 1 for each entry that is not 0."""
    return sp.csr_array(table != 0).astype(np.int64).sorted_indices()


def _columns(table: sp.csr_array, row: int) -> list[int]:
    """Return the columns of one row's entries."""
    return list(table.indices[table.indptr[row] : table.indptr[row + 1]].tolist())
