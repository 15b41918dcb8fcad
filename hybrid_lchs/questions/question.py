"""The base classes of questions, which tell the planner what to measure and how errors add."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.common.arrays import EPSILON, Array, binary_exponent, times_power_of_two
from hybrid_lchs.common.errors import LimitError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.generator import Generator
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.answers import Answers
from hybrid_lchs.variables.change import Change
from hybrid_lchs.variables.product import diagonal_of
from hybrid_lchs.variables.units import Units


class Question(ABC):
    """Real numbers to be estimated from the solution of `equation`, all from the same shots.

    The *measured operators* are `operators` and then the identity, which a rescaling turns into
    `last`. A device estimates the *mean* of each. There is one *answer* for each of `operators`.

    Attributes:
        symbol: how an answer is written, such as u†Ou.
        bra: the fixed state on the left of the operators, or None where that is u itself.
        slope: ∂A, if the question is a derivative.
        is_ratio: whether an answer is its operator's mean divided by the last mean.
        gives_norm: whether the last mean is ‖u‖², over `norm_unit`.
        offsets: what is to be added to each ratio.
        is_sized: whether it can be planned without a pilot.
        is_pilot: whether it is one.
        is_part: whether it is one of several runs that only together give an answer.
        needs_adaptive_shots: whether its worst case is so pessimistic that "auto" means "adaptive".
        suits_grids: whether its circuits can use Fourier modes.
        reads_points: whether, on a grid, its operators act on the points and not on the modes.
        allows_dense_change: whether it can still be measured after a dense change of variables.
        keeps_sector: whether all its evolved states keep any particle number that A conserves.
        wire_weights: after a rescaling by a product, the one-qubit factors of the diagonal W for
            which WOW is measured in place of each O. They are at most 1, so `norms` still hold.
        changes, as_asked: the changes of variables made so far, and the question before them.
        unit, exponent: the means are in units of `unit` × 2^exponent.
        caveat: why the answers' bias is only an estimate, if it is.
        last_planned: the planner's note of the last designs that it made, and what they were for.
    """

    symbol: ClassVar[str]
    is_ratio = gives_norm = is_pilot = is_part = needs_adaptive_shots = False
    is_sized = suits_grids = keeps_sector = reads_points = allows_dense_change = True
    wire_weights: Array | None = None
    bra: State | None = None
    slope: Generator | None = None
    caveat: str | None = None
    last_planned: tuple[Any, ...] = ()
    norm_unit = unit = 1.0
    exponent = 0
    time = 0.0

    def __init__(self, equation: Equation, operators: Sequence[Operator]) -> None:
        self.equation, self.operators = equation, operators
        self.offsets = np.zeros(len(operators))
        self.last: Operator | None = None
        self.changes: tuple[Change, ...] = ()
        self.as_asked: Any = self
        self.near_misses: dict[float, str | None] = {}

    def changed(self, changes: Sequence[Change]) -> Self:
        """Return the question as it was asked, in the variables that these changes lead to."""
        if not changes:
            return self.as_asked
        question: Self = copy(self.as_asked)
        vars(question).pop("norms", None)
        question.changes = tuple(changes)
        for change in changes:
            question.apply(change)
        return question

    def changed_further(self, changes: Sequence[Change]) -> Self:
        """Return this question after more changes of variables."""
        return self.changed([*self.changes, *changes])

    def apply(self, change: Change) -> None:
        """Go over to new variables, in place."""
        if isinstance(change, Units):
            self.exponent = 2 * change.of_state
        if change.wire_weights is not None:
            self.wire_weights = change.wire_weights
        elif self.last is not None or not change.keeps_norm:
            self.last = change.observable(
                self.last or Operator.identity(self.equation.register.qubits)
            )
        self.operators = [change.observable(operator) for operator in self.operators]
        self.equation = change.equation(self.equation)

    def readouts(self) -> list[Any]:
        """Return the sparse matrices, or the vector, whose size after a change sets the shots."""
        return [operator.sparse for operator in self.operators]

    def readout_errors(self) -> Array:
        """Return each mean's relative error, from the error in its matrix before the changes."""
        errors = np.array([*(each.matrix_error for each in self.as_asked.operators), 0.0])
        return np.asarray(self.inverse_norm**2 * errors / np.maximum(self.norms, 1e-300))

    def operator_bias(self, size: float) -> Array:
        """Return how far each mean moves because its Pauli sum is not quite the user's operator."""
        errors = np.array([each.paulis_error for each in self.operators])
        # Adding the offset to a ratio rounds too.
        errors += EPSILON * np.abs(self.offsets) * self.norms[-1]
        last = 0.0 if self.last is None else self.last.paulis_error
        return np.asarray(np.append(errors, last) * self.largest_overlap(size))

    @property
    def inverse_norm(self) -> float:
        """The factor ‖S⁻¹‖ by which the changes may enlarge an error on each side of O."""
        return math.prod(change.inverse_norm for change in self.changes)

    def importance(self) -> float:
        """Return the weight of the last measured operator, when shots are shared among the bases.

        The precision does not apply to its mean, so it gets about a seventh of the shots.
        """
        return 0.15 * self.gain / float(self.norms[-1])

    def assuming(self, t: float, share: float) -> Question:
        """Return this question sized for a ‖u‖² that is `share` of its bound, if that matters."""
        return self

    def log_unit(self, t: float) -> float:
        """Return the logarithm of `norm_unit` at time t."""
        return 0.0

    def log_scale(self, t: float) -> float:
        """Return the logarithm of the user's ‖u(t)‖² over the one in these variables and units."""
        return self.log_unit(t) + self.exponent * math.log(2)

    def rebuilt(self, changes: Sequence[Change]) -> Question:
        """Return this question, sized as it is, after other changes such as a stored file's."""
        return self.changed(changes)

    def reference(self) -> Question:
        """Return the question whose `exact` gives the answers, in the user's own variables."""
        asked: Question = self.as_asked
        return asked

    def to_rescale(self) -> Equation:
        """Return the equation for which to search for a change of variables S."""
        return self.equation

    @abstractmethod
    def means(self, state: Array) -> Array:
        """Return the exact mean of each measured operator, if u(t) is `state`."""

    @abstractmethod
    def largest_overlap(self, size: float) -> float:
        """Return a bound on the mean of an operator of norm 1, if ‖u‖ is at most `size`."""

    def value_range(self, size: float) -> float:
        """Return the range of an answer, as `effect` scales it, if ‖u‖ is at most `size`."""
        return self.gain * self.largest_overlap(size)

    @abstractmethod
    def bias(self, size: float, error: float) -> Array:
        """Return how far each mean can move if a u of norm at most `size` moves by `error`."""

    @abstractmethod
    def allowed_error(self, size: float, allowance: float) -> float:
        """Return the error in u at which the largest effect of `bias` is `allowance`."""

    def initial_bias(self, size: float, error: float) -> Array | float:
        """Return a further bias, if the evolution from time 0 errs by `error` in operator norm.

        `bias` covers what that does to u, so this is for any other state that starts then.
        """
        return 0.0

    def at(self, t: float, size: float, precision: float) -> Question:
        """Return this question, with whatever depends on the time filled in."""
        return self

    @property
    def answers(self) -> Answers:
        """How the means become the answers, once `at` has filled in the time."""
        count = len(self.operators)
        of_own, of_last = (np.broadcast_to(each, count) for each in self._sensitivities())
        return Answers(
            symbol=self.symbol,
            units=np.array(
                [self.norm_unit if self.is_ratio else self.unit] * count + [self.norm_unit]
            ),
            exponent=self.exponent,
            log_scale=self.log_scale(self.time),
            gives_norm=self.gives_norm,
            is_ratio=self.is_ratio,
            offsets=self.offsets,
            of_own=of_own,
            of_last=of_last,
        )

    def _sensitivities(self) -> tuple[Array | float, Array | float]:
        """Return how far an answer moves with its own mean, and with the last one."""
        return self.unit, 0.0

    def effect(self, errors: Array) -> Array:
        """Return how far each answer can move if the means move by `errors`."""
        return self.answers.effect(errors)

    def in_users_units(self, means: Array | float) -> Array:
        return np.asarray(times_power_of_two(means * self.unit, self.exponent))

    def exact(self, solve: Callable[[Equation], Sequence[Array]]) -> Array:
        """Return the answers as an array [answer, time], given a way to find u at those times."""
        return np.array([self.means(state)[:-1] for state in solve(self.equation)]).T

    @cached_property
    def norms(self) -> Array:
        """A bound on the norm of each measured operator."""
        norms = [np.abs(operator.spectral_range()).max() for operator in self.measured]
        if extreme := [norm for norm in norms[:-1] if norm and not 1e-100 < norm < 1e100]:
            raise LimitError(
                f"observable has a norm of {extreme[0]:.3g}, whose variance would leave the range "
                "of floats. Scale it to between 1e-100 and 1e100."
            )
        return np.array(norms)

    @property
    def measured(self) -> list[Operator]:
        return [*self.operators, self.last or Operator.identity(self.equation.register.qubits)]

    @property
    def measured_paulis(self) -> list[PauliSum]:
        return [operator.paulis for operator in self.measured]

    @property
    def weighs_readings(self) -> bool:
        """Whether a reading counts with a factor for each wire, and not by Pauli words alone."""
        return self.wire_weights is not None or any(each.has_projectors for each in self.operators)

    @property
    def gain(self) -> float:
        """The largest effect of a unit error in the overlap of two states."""
        return float(self.effect(self.norms).max()) or 1.0

    def overlaps(self, left: Array, right: Array) -> Array:
        """Return Re ⟨left|O|right⟩ for each measured operator O."""
        # Powers of two are taken out, so that only the final product can leave the floats.
        of_left, of_right = binary_exponent(left), binary_exponent(right)
        left, right = times_power_of_two(left, -of_left), times_power_of_two(right, -of_right)
        if self.wire_weights is not None:
            left, right = (each * diagonal_of(self.wire_weights) for each in (left, right))
        images = [operator.sparse @ right for operator in self.operators]
        images.append(right if self.last is None else self.last.sparse @ right)
        found = np.array([np.vdot(left, image).real for image in images])
        return np.asarray(times_power_of_two(found, of_left + of_right))

    @property
    def follows_initial(self) -> bool:
        """Whether a state must be evolved from time 0, even if u₀ is zero."""
        return False

    @property
    def label(self) -> str:
        """The name that identifies this kind of question in a stored file."""
        return self.symbol


class Query(ABC):
    """A question as the user writes it, before the problem is known."""

    shares_shots: ClassVar[bool] = False
    """Whether all of this kind in a sweep make one question."""
    parts: ClassVar[tuple[str, ...]] = ("",)
    """A name for each answer that one query gives. A sweep appends it to the query's label."""

    @classmethod
    @abstractmethod
    def posed(cls, queries: dict[str, Any], equation: Equation, last_time: float) -> Question:
        """Return the question that answers these queries. Their keys name them in errors."""
