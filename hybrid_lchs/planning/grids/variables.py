"""The changes of variables that a matrix on a grid offers, and that a source offers."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.modes import Basis, Mesh
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.projections.choice import candidate_meshes, projections
from hybrid_lchs.planning.projections.setting import Setting
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.questions.question import Question
from hybrid_lchs.variables.change import Changes
from hybrid_lchs.variables.finding import LogRange
from hybrid_lchs.variables.grids import find_grid
from hybrid_lchs.variables.scaling import Scaling
from hybrid_lchs.variables.steady import Steady

# Up to this dimension the whole matrix costs little, and its plan is certified.
_SMALL = 32
# The steady state of a matrix that is on no grid is tried up to this dimension.
_MOST_WITHOUT_GRID = 256
# Within this factor of 1, the squares of rates and of sources are floats.
_EXTREME_TIME = 1e50
# The least decay rate on a grid is that of so many of its slowest modes.
_SLOWEST = 16
# A rescaling by more than exp(this) leaves no answer within reach of the shots.
_WIDEST_BALANCE, _NO_BALANCE = 60.0, 1e-6
# No saving in gates makes up for a shot's range that is greater by exp(this).
_DECISIVE_RANGE = 6.0


class Reductions:
    """The ways to make a question's equation simpler by time t, with classical work on its matrix.

    They take out a steady state, or keep only the live modes, or both.
    """

    def __init__(self, question: Question, t: float, options: Options) -> None:
        self._question, self._t, self._options = question, t, options
        self._equation = equation = question.to_rescale()
        is_plain = not (equation.is_open or isinstance(equation, MasterEquation) or question.kick)
        is_matrix = is_plain and equation.operator.at(0.0).is_matrix
        is_allowed = options.rescale == "auto" and not options.dilates
        self._applies = is_matrix and is_allowed and 1 / _EXTREME_TIME < t < _EXTREME_TIME

    @cached_property
    def steady(self) -> list[Changes]:
        """The change that takes out the steady state, if there is one."""
        question, options, t = self._question, self._options, self._t
        if not self._applies or self._equation.source is None or question.slope is not None:
            return []
        typical, meshes = self._grids
        if self.has_grid:
            mesh = meshes[0]
            slowest = mesh.slowest(_SLOWEST, np.square(mesh.shape))
            matrix = Basis(mesh, slowest).projected(typical)
        elif typical.shape[0] <= _MOST_WITHOUT_GRID and not options.scalable:
            matrix = typical.toarray()
        else:
            return []
        steady = Steady(float(np.linalg.eigvalsh((matrix + matrix.conj().T) / 2)[0]), t)
        return [(steady,)] if steady.fits(self._equation) else []

    @property
    def has_grid(self) -> bool:
        """Whether the matrix seems to be on a grid that is worth projecting."""
        is_large = self._equation.register.dimension > _SMALL
        return self._applies and is_large and bool(self._grids[1])

    def projections(self) -> list[Changes]:
        """Return the projections on live modes that are worth pricing, after any steady state."""
        question, options = self._question, self._options
        if not self.has_grid:
            return []
        typical, meshes = self._grids
        for first in [*self.steady, ()]:
            setting = Setting(question.as_asked, (*question.changes, *first), self._t)
            if found := projections(setting, typical, meshes, options):
                return [(*first, each) for each in found]
        return []

    @cached_property
    def _grids(self) -> tuple[sp.csr_array, Sequence[Mesh]]:
        return candidate_meshes(self._equation, self._t)


def grids_of(question: Question, t: float, options: Options) -> list[Changes]:
    """Return the changes to a grid: as it is, and with any drift scaled away."""
    equation, wanted = question.to_rescale(), options.rescale
    may_use = options.evolution is None and question.suits_grids and wanted != "dense"
    if not (may_use and (grid := find_grid(equation, t))):
        return []
    plain: list[Changes] = [] if wanted == "diagonal" else [(grid,)]
    field = grid.equation(equation).field
    if wanted is None or field is None or (plain and not field.variation):
        return plain
    logs = grid.balancing(field)
    if np.ptp(logs) > _WIDEST_BALANCE or (plain and np.ptp(logs) < _NO_BALANCE):
        return plain
    # Drift that has no circulation is diffusion with a potential, in balanced variables.
    scaling, cost = (
        Scaling(np.exp(logs), equation.register.size),
        LogRange(equation, question.readouts(), t),
    )
    gain = cost(np.ones(cost.dimension)) - cost(scaling.entries)
    grid = find_grid(scaling.equation(equation), t)
    if grid is None or (plain and gain < -_DECISIVE_RANGE):
        return plain
    return [(scaling, grid)] if gain > 0 else [*plain, (scaling, grid)]
