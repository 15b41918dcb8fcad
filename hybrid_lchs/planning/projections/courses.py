"""An equation on a grid as stretches of time, in each of which it is held constant."""

from collections.abc import Iterable
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import expm
from scipy.ndimage import maximum_filter

from hybrid_lchs.algebra.curves import Curve
from hybrid_lchs.algebra.modes import Mesh
from hybrid_lchs.algebra.solving import Solve, shifted_solver
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.equation import Equation
from hybrid_lchs.variables.meshes import conductances

# A solution is followed in at least so many steps. Both sets of modes take the same steps, so
# their error nearly cancels between them.
STEPS, MOST_STEPS = 16, 400
# Within a stretch a function may vary by this share of its usual swing, which is six stretches to a
# period. The second share of the time counts as the least, so that the halving ends at a jump.
_MOST_VARIATION, _LEAST_SHARE = 0.25, 1 / 64
# A fit's narrower panels only close in on a jump.
_NARROWEST_PANEL = 1e-3
# The solves are for an estimate.
_TOLERANCE = 1e-2
# A point decays by way of so many around it, however odd its own row is.
_NEARBY = 7
# The links are read at about so many times.
_LINK_SAMPLES = 16
# So many solves find the slowest decay of a diffusion to a few percent.
_RESPONSES = 6


class Stretch(NamedTuple):
    """So many equal `steps` of one `duration`, under a constant A and source."""

    steps: int
    duration: float
    A: sp.csr_array
    source: Array | None


class Links(NamedTuple):
    """How strongly A joins the neighbours on a mesh.

    Attributes:
        diffusion: the least real part of the links over time, on average, as [field, axis].
        shares: for each unknown, the least share of that diffusion that it has along any axis.
        sizes: for each axis, the mean size of its links, which counts waves too.
    """

    diffusion: Array
    shares: Array
    sizes: Array


class Course:
    """An equation until the last of some `edges`, held constant from each of them to the next."""

    def __init__(self, equation: Equation, edges: Array) -> None:
        self.equation, self.t = equation, float(edges[-1])
        size, source = equation.register.dimension, equation.source
        self.initial = equation.initial.vector[:size]
        matrices: dict[float, sp.csr_array] = {}

        def stretch(steps: int, duration: float, time: float) -> Stretch:
            when = 0.0 if equation.operator.is_constant else time
            if when not in matrices:
                matrices[when] = sp.csr_array(equation.operator.at(when).sparse[:size, :size])
            inflow = None if source is None else source.at(time)[:size]
            return Stretch(steps, duration, matrices[when], inflow)

        if equation.is_constant:
            self.stretches = [stretch(STEPS, self.t / STEPS, 0.0)]
        else:
            ends = pairwise(edges.tolist())
            self.stretches = [stretch(1, stop - start, (start + stop) / 2) for start, stop in ends]

    @cached_property
    def steps(self) -> list[Stretch]:
        """The stretch of each step."""
        return [each for each in self.stretches for _ in range(each.steps)]

    @cached_property
    def remaining(self) -> Array:
        """The time that is left at the start, and after each step."""
        return np.asarray(
            (self.t - np.cumsum([0.0, *(each.duration for each in self.steps)])).clip(0)
        )

    @cached_property
    def matrices(self) -> list[sp.csr_array]:
        """A at a few times."""
        every = list({id(each.A): each.A for each in self.stretches}.values())
        return every[:: len(every) // _LINK_SAMPLES or 1]

    @cached_property
    def response(self) -> Solve:
        """Applies (A + 1/t)⁻¹, which gives about the part of u(t) that a steady source makes."""
        return shifted_solver(self.stretches[len(self.stretches) // 2].A, 1 / self.t, _TOLERANCE)

    @cached_property
    def slow_part(self) -> Array | None:
        """About what is left of u₀ at time t, if a few solves on the points settle that.

        The responses to u₀ span a space that holds the slowest decay, whatever its shape. A is
        projected on half of them and on all, and the result counts if their sizes agree. The
        source is left out.
        """
        if not self.initial.any():
            return None
        vectors = [self.initial / np.linalg.norm(self.initial)]
        for _ in range(_RESPONSES):
            image = self.response(vectors[-1])
            vectors.append(image / (np.linalg.norm(image) or 1.0))
        space = np.linalg.qr(np.transpose(vectors[1:]))[0]
        rough, fine = self._left_within(space[:, : _RESPONSES // 2]), self._left_within(space)
        return fine if np.linalg.norm(fine - rough) <= np.linalg.norm(fine) / 2 else None

    def _left_within(self, V: Array) -> Array:
        """Return what is left of u₀ at time t, if A is projected on the columns of V."""
        amplitudes = V.conj().T @ self.initial
        for steps, duration, A, _ in self.stretches:
            amplitudes = expm(-steps * duration * V.conj().T @ (A @ V)) @ amplitudes
        return np.asarray(V @ amplitudes)

    def links(self, mesh: Mesh) -> Links:
        every = np.array([conductances(A, mesh) for A in self.matrices])
        nearby = (1, 1, *[_NEARBY] * len(mesh.shape))
        local = maximum_filter(every.real.min(axis=0).clip(0), nearby, mode="nearest")
        local = local.reshape(len(mesh.lines), len(mesh.shape), -1)
        diffusion, shares = local.mean(axis=2), np.zeros(len(self.initial))
        for field, own in enumerate(local / np.where(diffusion, diffusion, 1)[..., None]):
            shares[mesh.of_field(field)] = own.min(axis=0)
        return Links(
            diffusion, shares, np.abs(every).reshape(-1, *local.shape[1:]).mean(axis=(0, 2))
        )


def stretch_edges(probes: Iterable[Curve], t: float) -> Array:
    """Return the times between which these probes of the equation's functions are nearly constant.

    They may be more than `MOST_STEPS`, and are then incomplete.
    """
    # The first edges are uneven, so that no periodic drive is the same in all the stretches.
    edges = t * np.sin(np.linspace(0, 1, STEPS + 1)) / np.sin(1)
    for curve in probes:
        panels = curve.mesh(0.0, t, 1)
        widths = np.diff(panels) / t
        for start, stop in np.array([*pairwise(panels)])[
            (widths > _NARROWEST_PANEL) & (widths < 0.99 / STEPS)
        ]:
            edges = np.union1d(edges, [start, (start + stop) / 2, stop])
        edges = _halved(curve, edges, t)
    return np.asarray(edges)


def _halved(curve: Curve, edges: Array, t: float) -> Array:
    """Halve the stretches between these edges until the curve varies little in each."""
    while len(edges) <= MOST_STEPS:
        fine, middles = np.union1d(curve.mesh(0.0, t, 8), edges), (edges[:-1] + edges[1:]) / 2
        times, widths = (fine[:-1] + fine[1:]) / 2, np.diff(fine)
        values, own = curve(times), np.searchsorted(edges, times, "right").clip(1, len(middles)) - 1
        swing = widths @ np.abs(values - widths @ values / t).sum(axis=1)
        misses = np.bincount(own, widths * np.abs(values - curve(middles)[own]).sum(axis=1))
        allowed = _MOST_VARIATION * swing * np.maximum(np.diff(edges) / t, _LEAST_SHARE)
        if not (is_rough := misses > allowed + curve.error(t) + 1e-9 * t * abs(values).max()).any():
            break
        edges = np.union1d(edges, middles[is_rough])
    return edges
