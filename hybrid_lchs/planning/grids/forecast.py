"""The error of split steps, estimated without evolving u₀. See "Split steps" in docs/method.md.

This serves under `scalable=True` and on larger grids. Nothing is evolved for more than a step. K
and V act as a kinetic and a potential energy, so u stays where neither exceeds what u₀ has in all.
Four random states fill that region. On them we measure how fast the true and the coarse generator
part, and how one step differs from two half steps. A part of an error that decays, or turns out of
phase, counts only for as long as it lasts. The sum is doubled, and the errors of K alone are added.
It is an estimate, and is not certified.
"""

import math
from functools import cached_property

import numpy as np
from scipy.special import expit

from hybrid_lchs.algebra.axes import to_modes, to_points
from hybrid_lchs.circuits.live_modes import LiveModes
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.planning.grids.errors import STEPS_SHARE, SplitEstimate
from hybrid_lchs.planning.grids.live_grid import Deviation, Evidence

_PROBES = 4
# A probe fills all the places that u may visit, and u may stay in the worst of them.
_MARGIN = 2.0
# A decaying part is counted for this many of its lifetimes.
_LIFETIMES = 4


class ProbedError(SplitEstimate):
    """An estimate from the rate at which errors arise on random states as smooth as u can be.

    The stencil's rate K and the potential V act as a kinetic and a potential energy. u can trade
    one for the other, but it cannot gain much. So it stays among the modes and the points whose
    energy is no more than u₀ has in all, and the *probes* are random states there.
    """

    evidence = Evidence(
        "forecast",
        STEPS_SHARE,
        "the error of the split steps is estimated from the smoothness of u0 and A",
    )

    def __call__(self, modes: LiveModes) -> Deviation:
        t, steps = self.inputs.budget.t, modes.resolution.steps
        squares, decay = [], np.maximum(t * self._kinetic.real, 1)
        for probe, slope in self._probes:
            live, nothing = modes.live(probe), np.zeros_like(probe)
            # The rate at which the true generator and the clamped, coarse one part.
            defect = slope - modes.overlaid(modes.applied(live, t) / t, nothing)
            # A fast mode follows its forcing for a short time only, and then feeds back.
            of_tables = self._outlasting(defect * self._memory)
            of_tables += t * float(np.vdot(np.abs(defect) ** 2, self._memory))
            # Strang's error falls fourfold with half the step, which shows its size.
            one, two = (modes.evolved(live, -1j, t, n * steps, taken=n) for n in (1, 2))
            a_step = 4 / 3 * self._outlasting(modes.overlaid(one - two, nothing) / decay)
            squares.append((of_tables + steps * a_step) ** 2)
        relative = _MARGIN * math.sqrt(np.mean(squares))
        # What decays fast is in no probe, but a clamp lets it last.
        of_stencil = self.inputs.error(self.inputs.of_stencil(modes))
        return of_stencil.plus(relative * self.inputs.budget.size)

    def _outlasting(self, amplitudes: Array) -> float:
        """Return the norm of an error, less what a sink takes before it can diffuse away."""
        return float(np.linalg.norm(to_points(self.field.axes, amplitudes) * self._escaping))

    @cached_property
    def _escaping(self) -> Array:
        """The share of an error at each point that outlasts the sink. A narrow one takes none."""
        axes, (_, highest) = self.field.axes, self._energies
        taken = 1 - 1 / np.maximum(self.inputs.budget.t * self._sink, 1)
        spread = to_points(axes, to_modes(axes, taken) * np.exp(-self._kinetic.real / highest))
        return np.asarray(1 - np.clip(spread.real, 0, taken))

    @cached_property
    def _probes(self) -> list[tuple[Array, Array]]:
        """Each probe z, of norm 1, with Az. Both are given by their modes."""
        axes, (in_modes, in_points) = self.field.axes, self._allowed
        rng, probes = np.random.default_rng(0), []
        for _ in range(_PROBES):
            state = in_points * np.exp(2j * np.pi * rng.random(in_points.shape))
            state = in_points * to_points(axes, in_modes * to_modes(axes, state))
            state = state.ravel() / np.linalg.norm(state)
            probes.append((to_modes(axes, state), to_modes(axes, self.field.matrix @ state)))
        return probes

    @cached_property
    def _memory(self) -> Array:
        """For how long each mode adds up a forcing, before it decays or turns out of phase."""
        forgetting = np.maximum(self._kinetic.real, np.abs(self._kinetic) - self._energies[1])
        return np.asarray(1 / np.maximum(forgetting, 1 / self.inputs.budget.t))

    @cached_property
    def _allowed(self) -> tuple[Array, Array]:
        """How much of u each mode may hold, and the square root of that for each point."""
        (typical, highest), decay = self._energies, self._kinetic.real
        strain, t = self._strain, self.inputs.budget.t
        steepness = -math.log(self._negligible) / (highest - typical)

        def share(energy: Array) -> Array:
            return np.asarray(expit(steepness * (typical - energy)))

        def lasting(rate: Array) -> Array:
            # What decays at this rate is there for only a share of the time.
            return np.asarray(1 / (1 + t * rate / _LIFETIMES))

        # A drift that varies squeezes waves, until they are short enough to decay as fast.
        squeezed = share(np.abs(self._kinetic) * math.exp(-min(2 * strain * t, 100)))
        squeezed *= np.exp(-decay / (strain + 1e-9 / t))
        in_modes = np.maximum(share(np.abs(self._kinetic)), squeezed) * lasting(decay)
        return in_modes, np.sqrt(share(self._confining) * lasting(self._sink))

    @cached_property
    def _energies(self) -> tuple[float, float]:
        """The mean energy of what enters u, and the energy above which that is negligible."""
        axes, t = self.field.axes, self.inputs.budget.t
        in_modes = in_points = np.zeros(self._kinetic.shape)
        for weight, amplitudes, duration in self.inputs.starts:
            # A mode that decays fast matters only as far as it scatters first.
            decay = np.maximum(self._kinetic.real, 1e-9 / t)
            lasting = np.minimum(np.exp(-duration * decay) + self.field.variation / decay, 1)
            in_modes = in_modes + np.abs(weight * amplitudes) * lasting
            in_points = in_points + np.abs(weight * to_points(axes, amplitudes))
        total = float(np.linalg.norm(in_points)) or 1.0
        kinetic = _mean_and_top(np.abs(self._kinetic), in_modes / total, self._negligible)
        potential = _mean_and_top(self._confining, in_points / total, self._negligible)
        # What does not confine may pump energy in. No energy below 1/t can be told from 0.
        pumped = float(np.abs(self._potential - self._confining * self._phase).max())
        typical = kinetic[0] + potential[0] + pumped
        return typical, max(kinetic[1] + potential[1] + pumped, typical + 1 / t)

    @cached_property
    def _kinetic(self) -> Array:
        """The stencil's rates, less the constants that would only scale and turn u."""
        rates = self.field.rates
        smoothest = tuple(axis.smoothest_slot for axis in self.field.axes)
        return np.asarray(rates - rates.real.min() - 1j * rates[smoothest].imag)

    @cached_property
    def _phase(self) -> complex:
        """The direction of the stencil's rates: 1 for diffusion, and ±i for a quantum particle."""
        mean = complex(self._kinetic.mean())
        if abs(mean.imag) > 10 * abs(mean.real) and abs(mean) > np.abs(self._kinetic).max() / 10:
            return 1j * math.copysign(1, mean.imag)
        return 1.0 if mean.real > 0 else 0.0

    @cached_property
    def _potential(self) -> Array:
        """The potential, less the constants that would only scale and turn u."""
        V = self.field.potential
        lowest = V.imag.max() if self._phase == -1j else V.imag.min()
        return np.asarray(V - V.real.min() - 1j * lowest)

    @cached_property
    def _confining(self) -> Array:
        """The part of the potential in the stencil's direction, which keeps u out."""
        return np.asarray((self._potential * np.conj(self._phase)).real)

    @property
    def _sink(self) -> Array:
        """The potential's decay rate, if u diffuses. A wave could fly through it."""
        return self._confining * (self._phase == 1)

    @cached_property
    def _strain(self) -> float:
        """The fastest rate at which neighbouring points drift towards each other or apart."""
        slopes = (
            np.abs(np.diff(bonds.drift, axis=along).take(range(1, axis.slots - 2), along))
            for bonds in self.field.bonds
            for along, axis in enumerate(self.field.axes)
        )
        return 2 * max(float(each.max(initial=0)) for each in slopes)

    @property
    def _negligible(self) -> float:
        """The share of u's norm that the allowed error can hide."""
        return min(max(self.allowed / (self.inputs.budget.size or 1.0), 1e-14), 0.1)


def _mean_and_top(energies: Array, amplitudes: Array, negligible: float) -> tuple[float, float]:
    """Return the mean energy, and the least one above which the amplitudes' norm is negligible."""
    order = np.argsort(-energies, axis=None)
    energies, masses = energies.ravel()[order], amplitudes.ravel()[order] ** 2
    counts = np.cumsum(masses) > negligible**2
    return float(energies @ (masses * counts)), float(energies[counts].max(initial=0))
