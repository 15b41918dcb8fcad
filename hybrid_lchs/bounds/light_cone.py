"""How much of a step's error a local observable can feel. See "Light cones" in docs/method.md.

The part C of the error that comes from H alone grows with the number of qubits. But it moves a
mirrored overlap only through its commutators with O and with L, each evolved under H, and a
Lieb–Robinson bound confines those to the part of C nearby.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from hybrid_lchs.algebra.paulis import PauliSum, bit_table, masks
from hybrid_lchs.common.arrays import TINY, Array

FEWEST_QUBITS = 13
"""A light cone is used from this size on. On fewer qubits it soon covers them all."""

# Each κ gives a bound that falls as exp(−κ · distance). The best is 1 or a little more.
_DECAYS = np.array([0.5, 1.0, 1.5, 2.0, 3.0, 4.0])
# The tables have an entry for each pair of a word of O or L and a link between words of H.
_MOST_ENTRIES = 3 * 10**7
# The bound is tabulated at the first number of times, and averaged over the second.
_MESH, _AVERAGED = 192, 16


class LightCone:
    """A bound on how much of the error operator C moves the observables' means, in place of ‖C‖.

    C is a sum of clusters of Pauli words, with these `supports` and `norms`. The `observables` have
    the norm 1 or less, and H and L have no identity term.
    """

    def __init__(
        self,
        H: PauliSum,
        L: PauliSum,
        observables: Sequence[PauliSum],
        supports: Sequence[int],
        norms: Array,
    ) -> None:
        clusters = bit_table(masks(supports, H.qubits), H.qubits).astype(int)
        self._of_l, *self._of_o = (_Spread(H, each, clusters, norms) for each in (L, *observables))
        self._tables = lru_cache(maxsize=4)(self._tabulated)

    def felt(self, nodes: Array | float, t: float, head_start: float) -> Array:
        """Bound ‖[C, Õ]‖/2 at each node, on average over the steps of an evolution of length t.

        Õ is the observable, evolved back to a step for the time that follows it, and for up to
        `head_start` within it. The bound rises with that time, so later times may stand for it.
        """
        mesh, of_o, of_l = self._tables(t)
        places = np.searchsorted(mesh, head_start + t * np.arange(1, _AVERAGED + 1) / _AVERAGED)
        if places[-1] == len(mesh):
            return np.full(np.shape(nodes), np.inf)
        return np.asarray(of_o[places].mean() + 2 * np.abs(nodes) * of_l[places].mean())

    def _tabulated(self, t: float) -> tuple[Array, Array, Array]:
        """Tabulate the two parts of the bound on a mesh of times T up to 3t.

        Returns the mesh, the largest ‖[C, O(T)]‖/2 of the observables, and the integral of ‖[C,
        L(s)]‖/2 up to T.
        """
        mesh = 3 * t * np.arange(1, _MESH + 1) / _MESH
        of_o = np.max([np.zeros(_MESH), *(each(mesh) for each in self._of_o)], axis=0)
        return mesh, of_o, mesh[0] * np.cumsum(self._of_l(mesh))


class _Spread:
    """A bound on ‖[C, B(T)]‖/2 for a Pauli sum B that has evolved for a time T under H.

    Link two words of H if they anticommute, and let d count the links to a word that anticommutes
    with a word b of B. Then ‖[P, b(T)]‖/2 ≤ exp(λT − κd) for each word P of H, where λ is the
    largest Σ 2|c'| exp(κ(d − d')) over any word's neighbours. A cluster that is apart from b has
    2J/λ times that at its nearest word, if the words that touch it have the 1-norm J.
    """

    def __init__(self, H: PauliSum, B: PauliSum, clusters: sp.csr_array, norms: Array) -> None:
        # The search for distances has a row for each word of B, and a column for each of B and H.
        self._is_known, sizes = len(B) * (len(B) + len(H)) <= _MOST_ENTRIES, np.abs(H.coefficients)
        if not self._is_known:
            return
        links = sp.coo_array(H.anticommutes(H))
        self._is_known = len(B) * links.nnz <= _MOST_ENTRIES
        if not self._is_known:
            return
        distances = _distances(links, B.anticommutes(H))
        self._rates = _rates(links, sizes, distances)
        wires = (bit_table(each.x | each.z, H.qubits).astype(int) for each in (H, B))
        touched, met = (sp.csr_array(clusters @ table.T, dtype=bool) for table in wires)
        self._strength = 2 * float((touched @ sizes).max(initial=0))
        nearest = np.array(
            [distances[:, words].min(axis=1, initial=np.inf) for words in touched.tolil().rows]
        )
        weights = np.outer(norms, np.abs(B.coefficients))
        is_met = met.toarray()
        self._at_once = float(weights[is_met].sum())
        is_reached = ~is_met & np.isfinite(nearest)
        self._by_distance = np.bincount(nearest[is_reached].astype(int), weights[is_reached])

    def __call__(self, times: Array) -> Array:
        if not self._is_known:
            return np.full(len(times), np.inf)
        distances, bounds = np.arange(len(self._by_distance)), []
        for decay, rate in zip(_DECAYS, self._rates, strict=True):
            logs = np.log(self._strength / rate + TINY) + rate * times[:, None] - decay * distances
            bounds.append(np.exp(np.minimum(logs, 0)) @ self._by_distance)
        return np.asarray(self._at_once + np.min(bounds, axis=0))


def _distances(links: sp.coo_array, starts: Array) -> Array:
    """Return the number of links from each row's `starts` to each word, as [row, word]."""
    rows, words = starts.shape
    graph = sp.block_array([[sp.coo_array((rows, rows)), sp.coo_array(starts)], [None, links]])
    found = shortest_path(graph.tocsr(), "D", unweighted=True, indices=np.arange(rows))
    return np.asarray(found.reshape(rows, rows + words)[:, rows:] - 1)


def _rates(links: sp.coo_array, sizes: Array, distances: Array) -> Array:
    """Return the Lieb–Robinson rate λ of `_Spread` for each κ in `_DECAYS`.

    Each is at least H's largest coefficient, so that it is never zero.
    """
    levels = np.where(np.isfinite(distances), distances, 0).astype(np.int32).T
    closer = levels[links.row] - levels[links.col]
    places = links.row, np.arange(links.nnz)
    summing = sp.csr_array((2 * sizes[links.col], places), shape=(len(sizes), links.nnz))
    sums = {step: summing @ (closer == step) for step in (-1, 0, 1)}
    totals = (sum(np.exp(decay * step) * each for step, each in sums.items()) for decay in _DECAYS)
    return np.array([np.max(total, initial=sizes.max()) for total in totals])
