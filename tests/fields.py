"""Partial differential equations on grids, built without the library, for tests and benchmarks."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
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


class Case(NamedTuple):
    """`readout` is O's diagonal, or with `is_linear` the vector v."""

    A: sp.csr_array
    u0: np.ndarray
    readout: np.ndarray
    t: float
    is_linear: bool = False

    @property
    def arguments(self):
        readout = 1.0 * self.readout
        question = hl.Linear(readout) if self.is_linear else sp.diags_array(readout)
        return hl.Problem(self.A, self.u0), question, self.t

    def state(self):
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
