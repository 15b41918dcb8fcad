"""Partial differential equations on grids, built without the library, for tests and benchmarks."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import expm_multiply

import hybrid_lchs as hl

# What each kind of end adds to the 2 on the diagonal of −∂²/∂x², at the first and the last point.
ENDS = {
    "ring": (0, 0),
    "neumann": (-1, -1),
    "dirichlet": (1, 1),
    "nodes": (0, 0),
    "neumann-dirichlet": (-1, 1),
    "dirichlet-neumann": (1, -1),
}


def final_state(A, u0, source, t):
    """u(t) by SciPy, where A and the source may be functions of time."""
    source = np.zeros(len(u0)) if source is None else source
    if not (callable(A) or callable(source)):
        fed = np.block([[-sp.csr_array(A).toarray(), source[:, None]], [np.zeros(len(u0) + 1)]])
        return (expm(t * fed) @ np.append(u0, 1))[:-1]
    at, inflow = (each if callable(each) else lambda _, own=each: own for each in (A, source))
    slope, jacobian = lambda s, u: inflow(s) - at(s) @ u, lambda s, _: -at(s)
    return solve_ivp(slope, (0, t), u0 + 0j, "BDF", jac=jacobian, rtol=1e-7, atol=1e-9).y[:, -1]


class Case(NamedTuple):
    """`readout` is O's diagonal, or with `is_linear` the vector v."""

    A: sp.csr_array
    u0: np.ndarray
    readout: np.ndarray
    t: float
    is_linear: bool = False
    source: np.ndarray | None = None
    precision: float = 0.01

    @property
    def arguments(self):
        readout = 1.0 * self.readout
        question = hl.Linear(readout) if self.is_linear else sp.diags_array(readout)
        return hl.Problem(self.A, self.u0, self.source), question, self.t

    def state(self):
        if callable(self.A) or self.source is not None:
            return final_state(self.A, self.u0, self.source, self.t)
        if len(self.u0) > 1024 or abs(self.A.data).max() * self.t < 300:
            return expm_multiply(-self.t * sp.csr_array(self.A), self.u0 + 0j)
        return expm(-self.t * self.A.toarray()) @ self.u0

    def reference(self):
        u = self.state()
        return np.vdot(self.readout if self.is_linear else self.readout * u, u).real


def shift(points, kind):
    return sp.eye_array(points, k=1) + (kind == "ring") * sp.eye_array(points, k=1 - points)


def stiffness(points, kind):
    """−∂²/∂x² on [0, 1]."""
    diagonal = np.full(points, 2.0)
    diagonal[[0, -1]] += ENDS[kind]
    return (sp.diags_array(diagonal) - shift(points, kind) - shift(points, kind).T) * points**2


def derivative(points, kind="ring"):
    return (shift(points, kind) - shift(points, kind).T) * points / 2


def along_axes(*matrices):
    return sp.csr_array(reduce(lambda first, then: sp.kronsum(then, first), matrices))


def mesh(*shape):
    rows = [(np.arange(points) + 0.5) / points for points in shape]
    return [each.ravel() for each in np.meshgrid(*rows, indexing="ij")]


def bump(x, centre, width):
    values = np.exp(-(((x - centre) / width) ** 2) / 2)
    return values / np.linalg.norm(values)


def peak(x, centre, width, height):
    return sp.diags_array(height * np.exp(-(((x - centre) / width) ** 2) / 2))


def plume(points=1024):
    x = np.arange(points) / points
    A = 0.005 * stiffness(points, "ring") + 0.5 * derivative(points)
    return Case(A, bump(x, 0.3, 0.1), x >= 0.5, 0.5)


def rod(points=1024):
    (x,) = mesh(points)
    u0 = bump(x, 0.3, 0.1)
    return Case(0.05 * stiffness(points, "neumann"), u0 / u0.sum(), x > 0.5, 0.5, True)


def plate(points=1024):
    side = round(points**0.5)
    x, y = mesh(side, side)
    flow = 0.02 * stiffness(side, "ring") + 0.3 * derivative(side)
    u0 = bump(x, 0.3, 0.1) * bump(y, 0.2, 0.15)
    A = along_axes(flow, 0.02 * stiffness(side, "neumann"))
    return Case(A, u0 / np.linalg.norm(u0), x > 0.5, 0.5)


def double_well(points=1024):
    """Hops between cells at the rates D/h² ± force/2h."""
    h, x = 4 / points, 4 * mesh(points)[0] - 2
    drift = ((x + h / 2) - (x + h / 2) ** 3)[:-1] / (2 * h)
    hops = sp.diags_array([0.1 / h**2 + drift, 0.1 / h**2 - drift], offsets=[-1, 1])
    u0 = bump(x, -0.3, 0.25)
    return Case(sp.diags_array(hops.sum(axis=0)) - hops, u0 / u0.sum(), x > 0, 1.0, True)


def packet(points=1024):
    x = np.arange(points) / points
    A = 0.002j * stiffness(points, "ring") + peak(x, 0.8, 0.08 / 2**0.5, 8)
    return Case(A, bump(x, 0.3, 0.06) * np.exp(60j * x), np.ones(points), 2.0)


def sink(points=1024, kind="neumann"):
    (x,) = mesh(points := points - (kind == "nodes"))
    return Case(
        0.02 * stiffness(points, kind) + peak(x, 0.7, 0.1, 3), bump(x, 0.4, 0.08), x > 0.5, 0.6
    )


def oscillator(points=1024):
    (x,) = mesh(points)
    H = 0.002 * stiffness(points, "dirichlet") + sp.diags_array(200 * (x - 0.5) ** 2)
    return Case(1j * H, bump(x, 0.35, 0.056), x > 0.5, 1.5)


def current(points=256):
    """A flow round a ring whose speed varies, which no rescaling removes."""
    (x,) = mesh(points)
    flux = derivative(points) @ sp.diags_array(0.5 + 0.1 * np.sin(2 * np.pi * x))
    return Case(0.005 * stiffness(points, "ring") + flux, bump(x, 0.4, 0.1), x > 0.5, 0.3)


def shear(points=1024):
    side = round(points**0.5)
    x, y = mesh(side, side)
    A = 0.01 * along_axes(stiffness(side, "neumann"), stiffness(side, "ring"))
    A += sp.diags_array(2 * x * (1 - x)) @ sp.kron(sp.eye_array(side), derivative(side))
    u0 = bump(x, 0.4, 0.12) * bump(y, 0.4, 0.12)
    return Case(A, u0 / np.linalg.norm(u0), y > 0.5, 0.5)


def box(points=4096, absorption=0.0):
    side = round(points ** (1 / 3))
    x, y, z = mesh(side, side, side)
    A = 0.02 * along_axes(*(stiffness(side, kind) for kind in ("neumann", "ring", "dirichlet")))
    u0 = bump(x, 0.4, 0.15) * bump(y, 0.4, 0.15) * bump(z, 0.5, 0.2)
    return Case(A + sp.diags_array(absorption * x * z), u0 / np.linalg.norm(u0), x > 0.5, 0.5)


def conduction(points, conductivity=np.ones_like, leaks=(2, 2)):
    """−∂(k ∂u) on cells. A wall's leak is 2 if it is held, and 0 if it is insulated."""
    k = (
        conductivity(np.arange(points + 1) / points)
        * np.r_[leaks[0], np.ones(points - 1), leaks[1]]
    )
    return sp.diags_array([-k[1:-1], k[:-1] + k[1:], -k[1:-1]], offsets=[-1, 0, 1]) * points**2


def at_left_wall(points, value):
    return value * np.eye(1, points)[0]


def hot_wall(points=1024):
    (x,) = mesh(points)
    source = at_left_wall(points, 2 * points**2)
    return Case(conduction(points), np.sin(np.pi * x), 1 / points + 0 * x, 0.1, True, source)


def graded_rod(points=1024):
    A = conduction(points, lambda x: 1 + 0.5 * np.sin(np.pi * x))
    return hot_wall(points)._replace(A=A, source=None)


def heated_graded_rod(points=1024):
    """The mean square temperature of the right half."""
    (x,) = mesh(points)
    case = hot_wall(points)._replace(A=graded_rod(points).A)
    return case._replace(readout=(x > 0.5) / points, is_linear=False)


def heated_plate(points=1200):
    """One of its four walls is hot, and its conductivity grows away from that."""
    rows, columns = round((points * 4 / 3) ** 0.5), round((points * 3 / 4) ** 0.5)
    x, _ = mesh(rows, columns)
    A = along_axes(conduction(rows, lambda x: 1 + 0.1 * x), conduction(columns))
    source = np.repeat(at_left_wall(rows, 2 * rows**2), columns)
    return Case(A, 0 * x, (x > 0.5) * 2 / len(x), 0.1, True, source)


def gusty_plume(points=1024):
    spread, drift = 0.005 * stiffness(points, "ring"), derivative(points)
    return plume(points)._replace(A=lambda t: spread + (0.5 + 0.25 * np.sin(6 * t)) * drift)


def acoustics(points=1024):
    """The energy in the pressure of a damped wave. u is the pressure, and then the velocity."""
    x = np.arange(side := points // 2) / side
    D = side * (shift(side, "ring") - sp.eye_array(side))
    A = sp.block_array([[None, -D.T], [D, 0.5 * sp.eye_array(side)]])
    return Case(A, np.r_[bump(x, 0.5, 0.1), 0 * x], np.arange(points) < side, 0.3)


def small_plate(points=100):
    """One cell of a plate with two cold walls and two insulated ones."""
    x, y = mesh(side := round(points**0.5), side)
    A = along_axes(stiffness(side, "dirichlet"), stiffness(side, "neumann"))
    u0 = np.sin(np.pi * x) * (1 + np.exp(-(((y - 0.3) / 0.2) ** 2) / 2))
    cell = (abs(x - 0.55) < 0.05) & (abs(y - 0.25) < 0.05)
    return Case(A, u0, cell / cell.sum(), 0.1, True, precision=0.02)


def robin_rod(points=1024):
    """A rod at 1 loses heat to surroundings at 0.2, as ∂u = ∓3(u − 0.2) at its walls."""
    leak = 3 / (points + 1.5)
    source = at_left_wall(points, 0.2 * leak * points**2)
    A, ones = conduction(points, leaks=(leak, leak)), np.ones(points)
    return Case(A, ones, ones / points, 0.2, True, source + source[::-1])


def fed_rod(points=1024):
    """A unit of heat a second flows in at the left wall, and none leaves. A is singular."""
    (x,) = mesh(points)
    A, source = conduction(points, leaks=(0, 0)), at_left_wall(points, points)
    return Case(A, 0 * x, (x > 0.5) * 2 / points, 0.2, True, source)


def wall_flux(points=1024):
    """The heat that leaves the cold wall of the rod with a hot one."""
    return hot_wall(points)._replace(readout=at_left_wall(points, 2 * points)[::-1], precision=0.05)


def ornstein_uhlenbeck(points=1024):
    """The chance of x > 0 under dx = −x dt + √0.4 dW, from around x = −1."""
    h, x = 6 / points, 6 * mesh(points)[0] - 3
    drift = -(x + h / 2)[:-1] / (2 * h)
    hops = sp.diags_array([0.2 / h**2 + drift, 0.2 / h**2 - drift], offsets=[-1, 1])
    u0 = bump(x, -1, 0.3)
    return Case(sp.diags_array(hops.sum(axis=0)) - hops, u0 / u0.sum(), x > 0, 1.0, True)


def black_scholes(points=1024, in_log=False, rate=0.05, volatility=0.3):
    """A call of strike 1 at the money, a year from expiry. Far out it is worth S − exp(−rt)."""
    ends = np.log([0.25, 4.0]) if in_log else np.array([0.0, 4.0])
    y, h = np.linspace(*ends, points + 2)[1:-1], np.ptp(ends) / (points + 1)
    S = np.exp(y) if in_log else y
    spread, drift = (volatility**2 / 2 + 0 * y, rate - volatility**2 / 2 + 0 * y)
    spread, drift = (spread, drift) if in_log else (spread * S**2, rate * S)
    down, up = spread / h**2 - drift / (2 * h), spread / h**2 + drift / (2 * h)
    A = sp.diags_array([-down[1:], down + up + rate, -up[:-1]], offsets=[-1, 0, 1])
    far, read = at_left_wall(points, up[-1])[::-1], np.maximum(1 - abs(y - (not in_log)) / h, 0)
    return Case(A, np.maximum(S - 1, 0), read, 1.0, True, lambda t: far * (4 - np.exp(-rate * t)))
