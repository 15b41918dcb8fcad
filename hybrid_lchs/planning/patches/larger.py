"""The classical answer for a lattice that is too large to solve, from a larger patch of it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.patches.biases import Surroundings
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.register import MAX_VECTOR_QUBITS
from hybrid_lchs.questions.differences import Parameter
from hybrid_lchs.questions.question import Question
from hybrid_lchs.reference import answers, trajectory
from hybrid_lchs.variables.patch import Patch

# A patch is grown until its bound is this share of the precision. It may always take these wires,
# which are solved in seconds, or two more than the run's own.
_CLOSE_ENOUGH, _QUICK_WIRES = 1e-3, 17
# A larger open system takes minutes to solve whole.
_MOST_OPEN_WHOLE = 10


class LargerPatch(NamedTuple):
    """A patch around that of a run, in `pieces` that neither A nor u₀ joins.

    The first piece holds the observables. Each of the others only multiplies their means by its
    own ‖u‖², so the pieces are solved one by one.
    """

    asked: Question
    pieces: Sequence[Patch]
    around: Surroundings

    @classmethod
    def of(cls, budget: Budget) -> "LargerPatch | None":
        """Return the patch to solve, or None if the lattice has no patch or can be solved whole."""
        asked, patch, t = budget.question.as_asked, budget.question.patch, max(budget.times)
        # A density matrix is a vector on twice the wires.
        copies = 2 if asked.equation.is_open else 1
        if patch is None or patch.qubits <= (_MOST_OPEN_WHOLE if copies > 1 else MAX_VECTOR_QUBITS):
            return None
        around = asked.derived(Surroundings, t)
        own = np.isin(np.arange(patch.qubits), patch.sites)
        allowed = _CLOSE_ENOUGH * budget.options.precision / (asked.norms[:-1].max() or 1.0)
        in_pieces = partial(_pieces, asked, around)
        most = max(_widest(in_pieces(own)) + 2 // copies, _QUICK_WIRES // copies)
        most = min(most, MAX_VECTOR_QUBITS // copies)
        # Loss that a ratio left out comes back, unless it is everywhere around the patch.
        cuts = around.cuts
        with_loss = cuts.errors(own, t)[0] < math.inf
        own |= cuts.graph.wires_of(cuts.lossy) & with_loss
        # If nothing else is joined to the patch, it is exact, and no larger one is needed.
        larger = islice(cuts.graph.growing(own, cuts.scores(t, with_loss)), 1, None)
        best = None
        for sites in chain([next(larger, own)], larger):
            if _widest(pieces := in_pieces(sites)) > most:
                break
            best = pieces
            if cuts.errors(sites, t)[0] <= allowed:
                break
        if best is None:
            raise LimitError(
                f"The exact solution needs a patch of over {most} wires, which is the "
                "limit for its state. Compare at a shorter t, or on a smaller system."
            )
        return cls(asked, best, around)

    @property
    def note(self) -> str:
        """A sentence that says what was solved."""
        sites = sum(len(each.sites) for each in self.pieces)
        return (
            f"the lattice is too large to solve, so the exact value is that of a larger patch, of "
            f"{sites:,} of its {self.pieces[0].qubits:,} wires."
        )

    def answers(self, times: Sequence[float]) -> Array:
        """Return the answers on the patch, as an array [answer, time]."""
        first, *others = self.pieces
        found = answers(_as_if_asked(self.asked, first), times)
        for piece in others:
            states = trajectory(piece.equation(self.asked.equation), times)
            # Each piece keeps A's constant, which must count only once.
            constants = [self.around.log_largest_norm([], t, with_constant=True) for t in times]
            found = found * [np.vdot(u, u).real for u in states] / np.exp(constants)
        return found


def _pieces(asked: Question, around: Surroundings, sites: Array) -> list[Patch]:
    """Return the pieces of a patch that the answers need.

    A ratio and an open system need only the first. A derivative would need the product rule, and
    so takes one piece.
    """
    cuts, qubits = around.cuts, len(sites)
    listed, labels = np.flatnonzero(sites), np.zeros(qubits, dtype=int)
    if asked.slope is None:
        pasts = [np.isin(np.arange(qubits), cuts.pasts.wires([site])) for site in listed.tolist()]
        words = cuts.graph.table[cuts.graph.within(sites)]
        joined = sp.vstack([words, sp.csr_array([cuts.observed, *pasts], dtype=np.int64)])
        labels = connected_components(joined.T @ joined, directed=False)[1]
    first = labels[cuts.observed.argmax() if cuts.observed.any() else listed[0]]
    order = sorted(set(labels[listed].tolist()), key=lambda label: label != first)
    members = (
        tuple(listed[labels[listed] == label].tolist())
        for label in order[: 1 if asked.decay or asked.equation.is_open else None]
    )
    return [Patch(qubits, each, cuts.pasts.wires(each)) for each in members]


def _widest(pieces: Sequence[Patch]) -> int:
    return max(len(each.wires) for each in pieces)


def _as_if_asked(asked: Question, patch: Patch) -> Question:
    """Return the question on a patch, as if that were the user's whole problem."""
    question = replace(asked.changed([patch]), origin=None, changes=())
    if (slope := question.slope) is None:
        return question
    parameter = slope.parameter._replace(shifted=partial(_shifted, slope.parameter, patch))
    return replace(question, slope=replace(slope, parameter=parameter))


def _shifted(parameter: Parameter, patch: Patch, shift: float) -> Equation:
    return patch.equation(parameter.shifted(shift))
