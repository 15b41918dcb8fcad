"""Random equations on grids, many of them rough, and the error that a projection really leaves."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from fields import final_state

import hybrid_lchs as hl
from hybrid_lchs.planning.grids.variables import Reductions
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.projections.setting import projection_bias
from hybrid_lchs.problem.problem import equation_of
from hybrid_lchs.questions.posing import pose_one
from hybrid_lchs.reference import trajectory


def cells(points):
    return (np.arange(points) + 0.5) / points


def medium(rng, x):
    """A conductivity: even, graded, layered, with a crack, or finely laminated."""
    return [
        np.ones_like(x),
        np.ones_like(x),
        1 + rng.uniform(0, 0.9) * np.sin(rng.uniform(1, 9) * x),
        np.where(x < rng.uniform(0.2, 0.8), 1, 10 ** rng.uniform(-2, 1)),
        np.where(np.arange(len(x)) == len(x) // 3, 10 ** rng.uniform(-4, -1), 1),
        1 + 0.4 * np.sin(0.3 * len(x) * x),
    ][rng.integers(6)]


def line(rng, points, is_even=False):
    """−∂(k ∂u) on a ring, or between walls that are cold, insulated or leaking."""
    k = np.ones(points + 1) if is_even else medium(rng, np.arange(points + 1) / points)
    is_ring = rng.random() < 0.3
    D = sp.eye_array(points, k=1) - sp.eye_array(points) + sp.eye_array(points, k=1 - points)
    links = np.append(k[1:-1], k[0] * is_ring)
    leaks = rng.choice([0, 1, 2, 3 / points], 2) * k[[0, -1]] * (not is_ring)
    walls = sp.diags_array(np.r_[leaks[0], np.zeros(points - 2), leaks[1]])
    slope = sp.diags_array(1.0 * (links > 0)) @ D * points
    return sp.csr_array(points**2 * (D.T @ sp.diags_array(links) @ D + walls)), slope


def shape(rng, x):
    """A smooth bump, a wave, a step or a spike."""
    centre = rng.uniform(0.2, 0.8)
    return [
        np.exp(-(((x - centre) / rng.uniform(0.05, 0.3)) ** 2)),
        np.exp(-(((x - centre) / rng.uniform(0.05, 0.3)) ** 2)),
        np.cos(rng.uniform(0, 12) * x + rng.uniform(0, 6)),
        1.0 * (x > centre),
        1.0 * (np.arange(len(x)) == int(centre * len(x))),
    ][rng.integers(5)]


def rod(rng):
    x = cells(points := int(rng.integers(40, 200)))
    K, slope = line(rng, points)
    A = 10 ** rng.uniform(-2, 0) * K + rng.choice([0, 3]) * sp.diags_array(abs(shape(rng, x)))
    speed = rng.choice([0, 0.5]) * rng.choice([1 + 0 * x, 1 - 2 * x])
    return A + sp.diags_array(speed) @ rng.choice([slope, (slope - slope.T) / 2]), [x]


def driven(rng):
    (first, axes), rate = rod(rng), rng.uniform(1, 30)
    other = line(rng, len(axes[0]))[0] * 0.01 if rng.random() < 0.5 else first
    return lambda time: first + (1 + np.sin(rate * time)) * other, axes


def packet(rng):
    x = cells(points := int(rng.integers(60, 200)))
    potential = rng.choice([0, 5, 40j, 200j]) * abs(shape(rng, x))
    return 1j * 10 ** rng.uniform(-2.5, -1) * line(rng, points)[0] + sp.diags_array(potential), [x]


def plate(rng):
    """Its walls may be cold only in part, and it may have an absorbing hole or a shear flow."""
    sides = rng.integers(8, 19, 2)
    (along, slope), (across, _) = (line(rng, int(side), rng.random() < 0.6) for side in sides)
    x, y = (each.ravel() for each in np.meshgrid(*map(cells, sides), indexing="ij"))
    extra = [
        0 * x,
        2 * sides[0] ** 2 * (x == x.min()) * (y < rng.random()),
        1e3 * (np.hypot(x - 0.5, y - 0.5) < 0.2),
        5 * x * y,
    ][rng.integers(4)]
    flow = sp.diags_array(rng.choice([0, 3]) * y) @ sp.kron(slope, sp.eye_array(sides[1]))
    return 10 ** rng.uniform(-1.5, 0) * (
        sp.kronsum(across, along) + sp.diags_array(1.0 * extra) + flow
    ), [x, y]


def pair(rng):
    """Two fields: sound, a string, or two species that react. They may be interleaved."""
    x, one = cells(points := int(rng.integers(30, 100))), sp.eye_array(points)
    (K, slope), kind = line(rng, points), rng.integers(3)
    blocks = [
        [[None, -slope.T], [slope, rng.choice([0, 1]) * one]],
        [[None, -one], [0.1 * K, one]],
        [[0.05 * K + one, -2 * one], [-one, 0.01 * line(rng, points)[0] + 2 * one]],
    ][kind]
    A, order = sp.block_array(blocks, format="csr"), np.arange(2 * points)
    order = order.reshape(2, -1).T.ravel() if rng.random() < 0.5 else order
    return A[order][:, order], [np.tile(x, 2)[order]]


FAMILIES = {"rods": rod, "driven": driven, "packets": packet, "plates": plate, "two fields": pair}


class Found(NamedTuple):
    """The error that the fewest live modes leave, the bias that is stated, and if it is proved."""

    error: float
    bias: float
    is_proved: bool


def case(family, seed):
    """Return A, u₀, the source, the question and t."""
    rng = np.random.default_rng([seed, *family.encode()])
    (A, axes), t = FAMILIES[family](rng), 10 ** rng.uniform(-1.3, 0)
    u0, read, inflow = (np.prod([shape(rng, x) for x in axes], axis=0) for _ in range(3))
    u0 = (u0 + 1e-9) / np.linalg.norm(u0 + 1e-9)
    wall = (axes[0] == axes[0].min()) * abs((A(0) if callable(A) else A).diagonal())
    source = rng.choice([0, 0, 1]) * [inflow, wall][rng.integers(2)] / len(u0) ** 0.5
    source = source if source.any() else None
    linear = hl.Linear(read / (np.linalg.norm(read) or 1))
    return A, u0, source, [linear, sp.diags_array(read)][rng.integers(2)], t


def projected(family, seed, scalable=False):
    """Return what is `Found` of a case, or None if it gets no projection."""
    A, u0, source, asked, t = case(family, seed)
    u = final_state(A, u0, source, t)
    exact = np.vdot(asked.v if isinstance(asked, hl.Linear) else asked @ u, u).real
    return found_for(hl.Problem(A, u0, source), asked, t, exact, scalable)


def found_for(problem, asked, t, exact, scalable=False):
    """The same for any question, whose `exact` answer is given."""
    question = pose_one(asked, equation_of(problem), t)
    if not (choices := Reductions(question, t, Options(scalable=scalable)).projections()):
        return None
    small = question.changed(choices[0])
    (w,) = trajectory(small.equation, [t])
    error = abs(small.overlaps.means(w)[0] + small.answers.known_part(0) - exact)
    return Found(error, projection_bias(small)[0], small.projection.is_proved)
