"""A few sites of a lattice, solved classically. Calibration uses them, and nothing else does."""

from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np

from hybrid_lchs.circuits.propagators import ProductFormula, unsplit
from hybrid_lchs.circuits.splitting import Splitting
from hybrid_lchs.circuits.vectors import evolved_without_phase
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.pasts import Pasts
from hybrid_lchs.problem.register import qubits_for
from hybrid_lchs.problem.states import State

_FOR_A = np.array([-1j])


class Part:
    """The equation that the words of A on some `sites` make by themselves, without A's constant.

    A *table* is a state of the part, with a row for each bit string on the sites. Its columns are
    those of `start`, which has more than one where the sites begin entangled with other wires.

    Attributes:
        terms: the positions of the part's words among the lattice's.
    """

    def __init__(self, lattice: Generator, sites: Sequence[int], start: Array) -> None:
        self.sites, self.start = list(sites), start
        self.terms = lattice.terms_within(sites)
        qubits = qubits_for(start.size)
        words = lattice.words[self.terms].on_wires(sites).embedded(range(len(sites)), qubits)
        self.generator = lattice.with_words(self.terms, words)

    @cached_property
    def signature(self) -> Hashable:
        """A key that equal parts share, such as those along a uniform chain."""
        own = self.generator
        arrays = own.words.x, own.words.z, own.dissipation.basis, own.hamiltonian.basis, self.start
        return len(self.sites), *(each.tobytes() for each in arrays)

    def layout(self, product: ProductFormula) -> Hashable:
        """Return a key that is equal for equal parts if the lattice's formula treats them alike."""
        groups, blocks = self._groups_and_blocks(product)
        members = [*groups, *(block for each in blocks for block in each)]
        return product.formula, tuple(map(len, blocks)), *(each.tobytes() for each in members)

    def formula(self, product: ProductFormula) -> ProductFormula:
        """Return the lattice's formula on the part's words."""
        name = product.splitting.name
        splitting = Splitting(name, self.generator, *self._groups_and_blocks(product))
        return ProductFormula(splitting, product.formula)

    def stepped(self, product: ProductFormula, t: float, steps: int) -> Array:
        """Return the table at time t, after steps of the lattice's formula."""
        return self._evolved(self.formula(product), t, steps, is_split=True)

    def solved(self, t: float, steps: int) -> Array:
        """Return the table at time t, with each step's mean of A applied exactly."""
        return self._evolved(unsplit(self.generator), t, steps, is_split=False)

    def _groups_and_blocks(self, product: ProductFormula) -> tuple[list[Array], list[list[Array]]]:
        """Return which of the part's words are in each group of a splitting, and in its blocks."""
        splitting = product.splitting
        blocks = [
            [np.flatnonzero(homes == number) for number in np.unique(homes[homes >= 0])]
            for homes in splitting.homes[:, self.terms]
        ]
        return [np.flatnonzero(np.isin(self.terms, each)) for each in splitting.groups], blocks

    def _evolved(self, formula: ProductFormula, t: float, steps: int, is_split: bool) -> Array:
        if not len(self.terms):
            return self.start
        edges = self.generator.step_edges(0.0, t, steps)
        found = evolved_without_phase(formula, edges, self.start.ravel(), _FOR_A, is_split)
        return found.reshape(self.start.shape)


def start_of(state: State, pasts: Pasts, sites: Sequence[int], most_columns: int) -> Array:
    """Return a table T such that TT† is the reduced state of the `sites`, in a u₀ of norm 1.

    Its columns are the largest Schmidt vectors, each times its coefficient.
    """
    wires: Sequence[int] = range(state.qubits)
    if state.amplitudes is None:
        wires = pasts.wires(sites)
        state = pasts.state(sites, wires)
    tensor = state.unit_vector.reshape([2] * len(wires))
    table = np.moveaxis(tensor, [wires.index(site) for site in sites], range(len(sites)))
    table = table.reshape(2 ** len(sites), -1)
    if table.shape[1] == 1:
        return table
    vectors, coefficients, _ = np.linalg.svd(table, full_matrices=False)
    rank = int(np.count_nonzero(coefficients**2 > EPSILON))
    columns = min(1 << (rank - 1).bit_length(), most_columns)
    kept = (vectors * coefficients)[:, :columns]
    return np.asarray(kept / np.linalg.norm(kept))
