"""The error of a dilation's steps, measured classically: on the whole problem, or on windows.

Calibration simulates the circuit and compares it with a classical solution, on up to 9 wires of an
open system or 24 of a vector. On more, or with `scalable=True`, it uses windows. An open system's
have 6 sites. Such a window forgets an early error, while in the lattice what carries it may escape,
and gather more. So the error η of a spin is the largest of 2ⁿ times the error at t/2ⁿ, down to one
step. It counts as η‖O‖, and not a quarter of that.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
from scipy.sparse.linalg import expm_multiply

from hybrid_lchs.algebra.paulis import total
from hybrid_lchs.circuits.ensembles import Ensemble, EnsembleSimulator
from hybrid_lchs.circuits.propagators import ProductFormula
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.dilation.decay import Decay, decay_of
from hybrid_lchs.planning.dilation.dilated import largest_size, mixture, survivors_size
from hybrid_lchs.planning.dilation.steps import Steps
from hybrid_lchs.planning.evolutions.windows import WindowCalibration
from hybrid_lchs.planning.patches.parts import Part
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.problem.lindblad import master_equation
from hybrid_lchs.problem.liouvillian import commutation, dissipator
from hybrid_lchs.problem.open_system import OpenSystem
from hybrid_lchs.questions.exact import traces
from hybrid_lchs.questions.kick import Kick
from hybrid_lchs.reference import trajectory

# This covers the solver's own error.
_MARGIN, _SOLVER_ERROR = 1.02, 1e-10
# A driven open window is compared with so many times the steps, which err 64 times less.
_FINER = 8
# Windows count a quarter of a spin's error. For an open system this makes that all of it.
_ESCAPING = 4


class MeasuredError:
    """How far a dilation's steps move each measured mean, from a simulation of all of them."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._is_open = budget, budget.fitted.equation.is_open
        self._state = cache(self._simulated)

    def __call__(self, steps: Steps) -> Array:
        question = self._budget.question
        difference = np.abs(self._means(self._state(steps)) - self._means(self._wanted))
        return np.asarray(_MARGIN * difference + _SOLVER_ERROR * question.norms * self._size**2)

    def for_any(self, steps: Steps) -> float:
        """Return the most by which the steps move the mean of any operator of norm 1."""
        difference = self._state(steps) - self._wanted
        if self._is_open:
            return _MARGIN * float(np.abs(np.linalg.eigvalsh(difference)).sum()) + _SOLVER_ERROR
        # The circuit leaves a global phase out, which moves no mean.
        found, wanted = self._state(steps), self._wanted
        turned = found * np.exp(1j * np.angle(np.vdot(found, wanted)))
        error = _MARGIN * float(np.linalg.norm(turned - wanted)) + _SOLVER_ERROR * self._size
        return error * (2 * self._size + error)

    def _simulated(self, steps: Steps) -> Array:
        """Return the ρ or the u that the steps make."""
        simulate, (first, *after_kick) = EnsembleSimulator(), steps.spans
        found = simulate(first.block, self._start).matrix()
        if (kick := self._budget.question.kick) is not None:
            kicked = (kick.superposed(self._is_open) @ found.ravel()).reshape(found.shape)
            state = Ensemble.of_density(kicked) if self._is_open else Ensemble.of(kicked)
            found = simulate(after_kick[0].block, state).matrix()
        return found if self._is_open else found.ravel() * survivors_size(self._budget, steps)

    @cached_property
    def _start(self) -> Ensemble:
        if not self._is_open:
            return Ensemble.of(self._budget.fitted.initial.vector)
        table = np.array([math.sqrt(w) * state.unit_vector for w, state in mixture(self._budget)])
        return Ensemble.of_density(table.T @ table.conj())

    @property
    def _wanted(self) -> Array:
        return self._budget.fitted.derived(_solutions, self._budget.question.kick)[self._budget.t]

    @cached_property
    def _size(self) -> float:
        return 1.0 if self._is_open else float(np.linalg.norm(self._wanted))

    def _means(self, state: Array) -> Array:
        question = self._budget.question
        return traces(question.overlaps.measured, state) if self._is_open else question.means(state)


def _solutions(fitted: FittedEquation, kick: Kick | None) -> dict[float, Array]:
    """Return the true ρ or u at each time of a sweep."""
    equation, size = fitted.equation, fitted.equation.register.size
    kicking = (kick.time, kick.superposed(equation.is_open)) if kick else None
    if not isinstance(equation, OpenSystem):
        return dict(zip(fitted.times, trajectory(equation, fitted.times, kicking), strict=True))
    found = trajectory(master_equation(equation), fitted.times, kicking)
    return {t: rho.reshape(size, size) for t, rho in zip(fitted.times, found, strict=True)}


class WindowedError:
    """An estimate of how far a dilation's steps move each measured mean, on any lattice."""

    def __init__(self, budget: Budget) -> None:
        self._budget = budget

    def __call__(self, steps: Steps) -> Array:
        return _OnWindows(steps, self._budget)((1,), steps.steps)

    def for_any(self, steps: Steps) -> float:
        """Return the whole range of an operator of norm 1, since no window shows the others."""
        scale = largest_size(self._budget, steps)
        return scale * scale + self._budget.size**2


class _OnWindows(WindowCalibration):
    """The windows' allowance, for steps that are otherwise `like` these."""

    def __init__(self, like: Steps, budget: Budget) -> None:
        assert isinstance(like.hamiltonian, ProductFormula)
        super().__init__(like.hamiltonian, budget)
        self._like, self._is_open = like, budget.fitted.equation.is_open

    @property
    def _order(self) -> int:
        return 2

    def _of_any_spin(self, step_factors: Sequence[int], steps: int) -> float:
        """Return the largest error of a spin, for an open system also at t/2, t/4 and so on.

        An open window forgets an early error, as what carries it is reflected back and decays. In
        the lattice that may escape, and go on gathering errors at the same rate until t.
        """
        if not self._is_open:
            return super()._of_any_spin(step_factors, steps)
        halvings, like = range(steps.bit_length()), self._like
        earlier = (_OnWindows(replace(like, t=like.t / 2**n), self._budget) for n in halvings)
        return _ESCAPING * max(
            2**n * WindowCalibration._of_any_spin(each, step_factors, steps >> n)
            for n, each in enumerate(earlier)
        )

    def _stepped(self, part: Part, steps: int) -> Array:
        of_h, decay = self._budget.fitted.derived(_on_window, part)
        own = replace(self._like, decay=decay, hamiltonian=of_h.formula(self._product), steps=steps)
        key = part.signature, decay.signature, of_h.layout(self._product), own.t, steps, own.inner
        return self._windows.remembered(key, partial(self._simulated, own, part.start))

    def _wanted(self, part: Part, steps: int, step_factor: int) -> Array:
        if not self._is_open:
            return super()._wanted(part, steps * self._like.inner, step_factor)
        if not self._budget.fitted.is_constant:
            # A power of two, so that the trials of a search share it.
            return self._stepped(part, 1 << (_FINER * steps - 1).bit_length())
        (_, decay), t = self._budget.fitted.derived(_on_window, part), self._like.t
        key = part.signature, decay.signature, t
        return self._windows.remembered(key, partial(_solved, part, decay, t))

    def _simulated(self, steps: Steps, start: Array) -> Array:
        """Return the window's table after the steps."""
        simulate = partial(EnsembleSimulator(), steps.spans[0].block)
        if self._is_open:
            return _table_of(simulate(Ensemble.of_density(start @ start.conj().T)).matrix())
        found = simulate(Ensemble.of(start.ravel())).matrix()
        return np.asarray(found.reshape(start.shape) * np.exp(steps.log_scale))


def _on_window(fitted: FittedEquation, part: Part) -> tuple[Part, Decay]:
    """Return a window's own H, and its own decay."""
    of_h = Part(fitted.derived(FittedEquation.without_loss).generator, part.sites, part.start)
    return of_h, fitted.derived(decay_of).within(part.sites)


def _solved(part: Part, decay: Decay, t: float) -> Array:
    """Return the table of an open window at time t, from its constant master equation."""
    H = -1j * part.generator.at(0.0).on_wires(range(decay.qubits))
    A = total([commutation(H), *(dissipator(each.at(0.0, decay.qubits)) for each in decay.pieces)])
    start = part.start @ part.start.conj().T
    return _table_of(expm_multiply(-t * A.sparse(), start.ravel() + 0j).reshape(start.shape))


def _table_of(rho: Array) -> Array:
    """Return a T with TT† = ρ."""
    values, vectors = np.linalg.eigh(rho)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0)))
