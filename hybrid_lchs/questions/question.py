"""A question as data: what to measure, how errors reach it, and what the precision applies to."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from hybrid_lchs.algebra.spectra import gershgorin_range
from hybrid_lchs.common.arrays import EPSILON, Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.problem.generator import Spectrum
from hybrid_lchs.problem.lindblad import MasterEquation
from hybrid_lchs.problem.operators import Operator
from hybrid_lchs.problem.states import State
from hybrid_lchs.questions.answers import Answers
from hybrid_lchs.questions.differences import Parameter
from hybrid_lchs.questions.kick import Kick
from hybrid_lchs.questions.slope import Slope, differentiate
from hybrid_lchs.variables.change import Change
from hybrid_lchs.variables.overlaps import Overlaps
from hybrid_lchs.variables.patch import Patch
from hybrid_lchs.variables.projection import Projection

T = TypeVar("T")

LAST_MEAN_SHARE = 0.15
"""The weight of the last measured operator beside the largest of the others."""

# Any uniform decay rate may be taken out of A, so a rough one will do.
_RATE_TOLERANCE = 1e-6
# On more qubits, a matrix takes too long to expand in Pauli strings for that.
_MOST_EXPANDED = 17


class Target(NamedTuple):
    """The time for which a question is planned, a bound on ‖u‖ then, and the precision."""

    t: float
    size: float
    precision: float


class Decay(NamedTuple):
    """The equation before its uniform decay was taken out, and the last time that is asked for."""

    equation: Equation
    last_time: float


@dataclass(frozen=True, eq=False)
class Goal:
    """What the precision applies to. Here that is each mean itself, in the user's units.

    `normalized.py` has the other goals, which involve ‖u‖². `Question` explains `is_ratio` and
    `is_sized`.

    Attributes:
        is_pilot: whether the run only measures ‖u‖², to size a ratio's own run.
        is_part: whether it is one of several runs that only together give an answer.
    """

    is_ratio: ClassVar[bool] = False
    is_pilot: ClassVar[bool] = False
    is_part: ClassVar[bool] = False

    @property
    def is_sized(self) -> bool:
        return True

    def answers(self, question: Question) -> Answers:
        """Return the map from the question's means to its answers."""
        count, scale = len(question.operators), question.overlaps.scale
        t = question.target.t if question.target else 0.0
        with np.errstate(over="ignore"):
            units = np.full(count + 1, np.exp(scale.log_decay(t)))
        return Answers(
            symbol=question.symbol,
            units=units,
            exponent=scale.exponent,
            log_scale=scale.log(t),
            gives_norm=question.gives_norm and not question.equation.is_open,
            is_ratio=self.is_ratio,
            offsets=question.offsets,
            constants=question.overlaps.constants,
            of_own=units[:-1],
            of_last=np.zeros(count),
            is_whole_norm=not question.drops_loss,
        )

    def importance(self, question: Question) -> float:
        """Return the weight of the last measured operator, when shots are shared among the bases.

        The precision does not apply to its mean, so it gets about a seventh of the shots.
        """
        # The unit of u scales all the means alike, so it must not count.
        largest = float((question.answers.of_own * question.norms[:-1]).max()) or 1.0
        return LAST_MEAN_SHARE * largest / float(question.norms[-1])

    def centred(self, question: Question) -> Question:
        """Return the question with the constant taken out of each operator that suits this goal."""
        return question

    def surviving(self, question: Question) -> tuple[float, bool]:
        """Return the share of the largest ‖u‖² that shots are sized for, and if it is a guess."""
        return 1.0, False

    def planned_norm(self, question: Question) -> float:
        """Return the ‖u‖² at which shots that survive or give 0 are dearest, if that is known."""
        return math.inf

    def identity(self, question: Question) -> dict[str, float | None]:
        """Return the goal's own numbers by name, by which a stored run recognises it."""
        return {}


@dataclass(frozen=True, eq=False, repr=False)
class Question:
    """Real numbers to be estimated from the solution u of `equation`, all from the same shots.

    A device estimates the means of `overlaps`, or with a `slope` their derivatives. `answers` turns
    those into one answer for each operator. Each kind of question is built by a plain function,
    such as `quadratic`, `linear`, `ratio` or `derivative`.

    Attributes:
        symbol: how an answer is written, such as u†Ou.
        label: the name that identifies this kind of question in a stored file.
        offsets: the constant that was taken out of each operator, and is added to its ratio.
        goal: what the precision applies to.
        slope: ∂A and ∂u₀, if the question is a derivative.
        kick: the operators that act on u part way, if the question is a correlation.
        decay: is set if the answers ignore the size of u, so that u · exp(rate · t) is evolved.
        needs_adaptive_shots: whether its worst case is so pessimistic that "auto" means "adaptive".
        changes: the changes of variables that lead from the user's equation to this one.
        origin: the question as the user asked it, if that is not this one.
        target: what it is planned for, once `at` has said so.
        other_form: returns the same question as a dilation takes it if this one is for LCHS, and
            the reverse. Only an open system and a correlation need one.
    """

    symbol: str
    label: str
    equation: Equation
    overlaps: Overlaps
    offsets: Array
    goal: Goal = Goal()
    slope: Slope | None = None
    kick: Kick | None = None
    decay: Decay | None = None
    needs_adaptive_shots: bool = False
    changes: tuple[Change, ...] = ()
    origin: Question | None = None
    target: Target | None = None
    other_form: Callable[[], Question] | None = None

    # What is asked.

    @property
    def as_asked(self) -> Question:
        """The question as the user asked it: in the user's variables, and before any pilot."""
        return self.origin or self

    @property
    def operators(self) -> tuple[Operator, ...]:
        return self.overlaps.operators

    @property
    def acting(self) -> tuple[Operator, ...]:
        """All the operators that the question names: those that it measures, and any kick's."""
        return self.operators + (self.kick.operators if self.kick else ())

    @property
    def bra(self) -> State | None:
        """The fixed state on the left of the operators, or None where that is u itself."""
        return self.overlaps.bra

    @property
    def norms(self) -> Array:
        """A bound on the norm of each measured operator."""
        return self.overlaps.norms

    @cached_property
    def answers(self) -> Answers:
        """How the means become the answers, at the time of `target`."""
        return self.goal.answers(self)

    @property
    def inserts_words(self) -> bool:
        """Whether its circuits apply Pauli words during the evolution."""
        return self.slope is not None or self.kick is not None

    @property
    def gives_norm(self) -> bool:
        """Whether the last mean is ‖u‖²."""
        return self.bra is None and not self.inserts_words

    @property
    def patch(self) -> Patch | None:
        """The change that cuts the lattice down, if there is one."""
        return next((each for each in self.changes if isinstance(each, Patch)), None)

    @property
    def projection(self) -> Projection | None:
        """The change that keeps only the live modes of a grid, if there is one."""
        return next((each for each in self.changes if isinstance(each, Projection)), None)

    @property
    def holds_for_one_time(self) -> bool:
        """Whether its variables were chosen for one time, and serve no other."""
        return any(each.time is not None for each in self.changes)

    @property
    def drops_loss(self) -> bool:
        """Whether the last mean is only a patch's ‖u‖², which serves as a ratio's denominator."""
        return self.patch is not None and self.patch.drops_loss

    @property
    def is_ratio(self) -> bool:
        """Whether an answer is its operator's mean divided by the last mean."""
        return self.goal.is_ratio

    @property
    def is_sized(self) -> bool:
        """Whether it can be planned without a pilot, which is a run that measures ‖u‖² first."""
        return self.goal.is_sized

    @property
    def caveat(self) -> str | None:
        """Why the answers' bias is only an estimate, if it is."""
        return None if self.slope is None else self.slope.caveat

    @property
    def identity(self) -> dict[str, float | None]:
        """The numbers that shape a plan, beside the equation, the overlaps and the slope."""
        return self.goal.identity(self)

    # Other questions that follow from this one.

    def but(self, **fields: Any) -> Question:
        """Return a question with these fields replaced, which remembers what the user asked."""
        return replace(self, origin=self.as_asked, **fields)

    def at(self, t: float, size: float, precision: float) -> Question:
        """Return the question for time t and this precision, where ‖u(t)‖ is at most `size`."""
        return self.but(target=Target(t, size, precision))

    def changed(self, changes: Sequence[Change]) -> Question:
        """Return the question in the variables that these changes lead to from the user's own."""
        asked = self.as_asked
        if not changes and self.goal is asked.goal:
            return asked
        equation, overlaps = asked.to_rescale(), asked.overlaps
        for change in changes:
            if not change.fits(equation):
                raise InputError("The change of variables is for another problem.")
            equation, overlaps = change.apply(equation, overlaps)
        if asked.inserts_words and not self.goal.is_part:
            # Unless a quotient needs ∂‖u‖², the last measured operator may stay the identity.
            overlaps = replace(overlaps, last=None)
        question = self.but(
            equation=equation,
            overlaps=overlaps,
            offsets=asked.offsets,
            kick=asked.kick and asked.kick.changed(changes),
            changes=tuple(changes),
            target=None,
        )
        if asked.decay is not None:
            question = without_decay(question, asked.decay.last_time)
        if asked.slope is not None:
            slope = differentiate(asked.slope.parameter, asked.slope.t, question.equation, changes)
            question = replace(question, slope=slope)
        return self.goal.centred(question)

    def changed_further(self, changes: Sequence[Change]) -> Question:
        """Return this question after more changes of variables."""
        return self.changed([*self.changes, *changes]) if changes else self

    # What a change of variables needs to know.

    def to_rescale(self) -> Equation:
        """Return the equation with any uniform decay still in it, for which to seek a rescaling.

        For a badly scaled A that rate is huge, and taking it out would swamp the diagonal.
        """
        return self.equation if self.decay is None else self.decay.equation

    def before_rescaling(self) -> Question:
        """Return the question that any rescaling among its changes was found for."""
        bound = [place for place, each in enumerate(self.changes, 1) if each.time is not None]
        first = self.changes[: max(bound, default=0)]
        return self if first == self.changes else self.as_asked.derived(Question.changed, first)

    def readouts(self) -> list[Any]:
        """Return the sparse matrices, or the vector, whose size after a change sets the shots."""
        if self.bra is not None:
            return [self.overlaps.left_vector]
        if self.decay is not None or self.overlaps.is_profile:
            return [sp.eye_array(self.equation.register.size, format="csr")]
        return [operator.sparse for operator in self.operators]

    @property
    def suits_grids(self) -> bool:
        """Whether its circuits can use Fourier modes.

        An inserted Pauli string leaves the live modes. A profile's bra must be a smooth wave, and
        the one that reads the diagonal of ρ is not.
        """
        is_vectorised = isinstance(self.as_asked.equation, MasterEquation)
        is_excluded = self.equation.is_open or (is_vectorised and self.overlaps.is_profile)
        return not (self.inserts_words or is_excluded)

    @property
    def keeps_sector(self) -> bool:
        """Whether all its evolved states keep any particle number that A conserves."""
        return not self.inserts_words

    # How errors reach the means and the answers. `size` is always a bound on ‖u‖.

    @property
    def weight(self) -> float:
        """The factor by which inserted words multiply a mean's range, and an error's effect."""
        if self.slope is not None:
            return self.overlaps.sides * self.slope.weight
        return 1.0 if self.kick is None else self.kick.weight

    def means(self, state: Array) -> Array:
        """Return the exact mean of each measured operator, if u(t) is `state`."""
        return self.overlaps.means(state)

    def effect(self, errors: Array) -> Array:
        """Return how far each answer can move if the means move by `errors`."""
        return self.answers.effect(errors)

    @cached_property
    def gain(self) -> float:
        """The largest effect of a unit error in the overlap of two states."""
        return float(self.effect(self.norms).max()) or 1.0

    def importance(self) -> float:
        """Return the weight of the last measured operator, when shots are shared among bases."""
        return self.goal.importance(self)

    def largest_overlap(self, size: float) -> float:
        """Return a bound on the mean of an operator of norm 1."""
        left = self.overlaps.left_norm(size)
        if self.slope is None:
            return self.weight * left * size
        return self.overlaps.sides * left * self.slope.norm_bound(size)

    def value_range(self, size: float) -> float:
        """Return the range of an answer, as `effect` scales it."""
        return self.gain * self.largest_overlap(size)

    def bias(self, size: float, error: float) -> Array:
        """Return how far each mean can move if u moves by `error`.

        In a derivative the error acts through ∂A, and on the left of the evolved ∂u₀.
        """
        of_means = self.weight * self.overlaps.bias(size, error)
        if self.slope is None:
            return of_means
        return of_means + self.norms * (2 * error * self.slope.carried * (self.bra is None))

    def allowed_error(self, size: float, allowance: float) -> float:
        """Return the error in u at which the largest effect of `bias` is `allowance`."""
        carried = self.slope.carried / size if self.slope is not None and size else 0.0
        allowance /= self.weight + self.overlaps.sides * carried or 1.0
        if self.bra is not None:
            return allowance / (self.gain * self.bra.norm or 1.0)
        # √(‖u‖² + r²) − ‖u‖, in a form that neither cancels nor overflows.
        root = math.sqrt(allowance) / math.sqrt(self.gain)
        return root * (root / (math.hypot(size, root) + size))

    def slope_bias(self, size: float, error: float) -> Array:
        """Return how far each mean of a derivative moves if ∂u moves by `error`."""
        return self.norms * (self.overlaps.sides * self.overlaps.left_norm(size) * error)

    @property
    def follows_initial(self) -> bool:
        """Whether ∂u₀ must be evolved from time 0, even if u₀ is zero."""
        return self.slope is not None and self.slope.initial is not None

    def initial_bias(self, size: float, error: float) -> Array | float:
        """Return the bias through ∂u₀, if the evolution from time 0 errs by `error` in norm."""
        weight = 0.0 if self.slope is None else self.slope.initial_weight
        return self.slope_bias(size, weight * error) if weight else 0.0

    def operator_bias(self, size: float) -> Array:
        """Return how far each mean moves because its operator or bra is not quite the user's."""
        errors = np.array([each.paulis_error for each in self.overlaps.measured])
        # Adding the offset to a ratio rounds too.
        errors[:-1] += EPSILON * np.abs(self.offsets) * self.norms[-1]
        if self.bra is not None:
            errors += self.bra.error * self.norms
        if self.kick is not None:
            errors += self.kick.error * self.norms
        return np.asarray(errors * self.largest_overlap(size))

    def readout_errors(self) -> Array:
        """Return each mean's relative error, from that of its readout before the changes.

        The changes may enlarge an error by ‖S⁻¹‖ on each side of an operator.
        """
        enlarged = math.prod(change.inverse_norm for change in self.changes)
        if self.bra is not None:
            relative = enlarged * self.overlaps.bra_error / (self.bra.norm or 1.0)
            return np.append(np.full(len(self.operators), relative), 0.0)
        errors = np.array([*(each.matrix_error for each in self.before_rescaling().operators), 0.0])
        return np.asarray(enlarged**2 * errors / np.maximum(self.norms, 1e-300))

    # Memoisation.

    def derived(self, make: Callable[..., T], *arguments: Hashable) -> T:
        """Return `make(self, *arguments)`, which is computed only once."""
        if (make, arguments) not in self._derived:
            self._derived[make, arguments] = make(self, *arguments)
        found: T = self._derived[make, arguments]
        return found

    @cached_property
    def _derived(self) -> dict[Hashable, Any]:
        return {}

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, without what was derived from it."""
        return {name: value for name, value in vars(self).items() if name != "_derived"}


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


def asking(symbol: str, equation: Equation, operators: Sequence[Operator], **more: Any) -> Question:
    """Return the question for these operators' means. `more` holds other fields of `Overlaps`."""
    overlaps = Overlaps(equation.register.qubits, tuple(operators), **more)
    return Question(symbol, symbol, equation, overlaps, np.zeros(len(operators)))


def quadratic(equation: Equation, operators: Sequence[Operator]) -> Question:
    """Return the question u†Ou for each operator O, which a bare observable asks."""
    return asking("u†Ou", equation, operators)


def of_open_system(
    symbol: str,
    equation: MasterEquation,
    operators: Sequence[Operator],
    as_vector: Callable[[], Question] | None,
    on_own_wires: bool,
    **more: Any,
) -> Question:
    """Return the question Tr(Oρ) in one of its two forms, with the other as its `other_form`.

    `as_vector` poses it for ρ as a vector, if one question can do that.
    """
    assert equation.open_system is not None
    other = as_vector and partial(
        of_open_system, symbol, equation, operators, as_vector, not on_own_wires, **more
    )
    if on_own_wires or as_vector is None:
        return replace(asking(symbol, equation.open_system, operators, **more), other_form=other)
    return replace(as_vector(), other_form=other)


def derivative(base: Question, parameter: Parameter, t: float) -> Question:
    """Return the derivative at time t of a question as it was asked, by a parameter θ.

    It is Re ⟨bra|O|∂u⟩ for a linear question, and 2 Re ⟨u|O|∂u⟩ for a quadratic one.
    """
    slope = differentiate(parameter, t, base.equation)
    return replace(base, symbol="gradient", label=f"gradient of {base.label}", slope=slope)


def without_decay(question: Question, last_time: float) -> Question:
    """Return the question for u · exp(rate · t), where `rate` is the least decay that L allows.

    That only changes the scale of the means. With a source it is not possible, and the rate is 0.
    """
    given = equation = question.equation
    rate = 0.0
    if given.source is None and last_time:
        rate = _least_rate(given, last_time)
        equation = given.less(rate, last_time)
    overlaps = replace(question.overlaps, scale=question.overlaps.scale._replace(rate=rate))
    return replace(question, equation=equation, overlaps=overlaps, decay=Decay(given, last_time))


def _least_rate(equation: Equation, t: float) -> float:
    """Return a lower bound on the mean over time of L's least eigenvalue."""
    A = equation.operator.at(0.0)
    if equation.operator.is_constant and A.is_matrix and equation.register.qubits > _MOST_EXPANDED:
        return gershgorin_range(A.hermitian_parts()[0].sparse)[0]
    return Spectrum(equation.generator([t], _RATE_TOLERANCE)).window(0, t)[0] / t
