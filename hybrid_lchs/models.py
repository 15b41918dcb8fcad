"""Ready problems. Each function returns a `Problem`."""

from collections.abc import Sequence
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse as sp

from hybrid_lchs.common.errors import InputError, one_of, real_number, whole_number
from hybrid_lchs.problem.assembly import space_of_arguments
from hybrid_lchs.problem.foreign import Sentence
from hybrid_lchs.problem.problem import Problem
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.reading import read_operator
from hybrid_lchs.problem.register import MAX_QUBITS, MAX_VECTOR_QUBITS

__all__ = [
    "absorbing_wave_packet",
    "advection_diffusion",
    "dissipative_ising",
    "hatano_nelson",
    "no_jump",
    "pt_dimer",
]


def dissipative_ising(
    n: int = 6, coupling: float = 1.0, field: float = 1.0, damping: float = 0.5, u0: Any = None
) -> Problem:
    """An open chain with H = coupling Σ Z_i Z_{i+1} + field Σ X_i and L = damping Σ (I − Z_i)/2.

    It starts in |0…0⟩ unless `u0` is given.
    """
    n = whole_number("n", n, at_least=1, at_most=MAX_QUBITS)
    _require_real(coupling=coupling, field=field, damping=damping)
    word, sites = qml.pauli.PauliWord, range(n)
    hamiltonian = {word({i: "Z", i + 1: "Z"}): coupling for i in sites[:-1]}
    hamiltonian |= {word({i: "X"}): field for i in sites}
    loss = {word({}): n * damping / 2} | {word({i: "Z"}): -damping / 2 for i in sites}
    L, H = qml.pauli.PauliSentence(loss), qml.pauli.PauliSentence(hamiltonian)
    return Problem.from_parts(L, H, "0" * n if u0 is None else u0, wires=n)


def hatano_nelson(
    sites: int = 8,
    hopping: float = 1.0,
    asymmetry: float = 0.2,
    periodic: bool = False,
    u0: Any = None,
) -> Problem:
    """A particle that hops more readily one way than the other.

    A = i Σ ((hopping + asymmetry) |j+1⟩⟨j| + (hopping − asymmetry) |j⟩⟨j+1|). It starts on site
    `sites // 2` unless `u0` is given.
    """
    sites = whole_number("sites", sites, at_least=2, at_most=2**MAX_VECTOR_QUBITS)
    _require_real(hopping=hopping, asymmetry=asymmetry)
    right = _shift(sites, periodic)
    effective = (hopping + asymmetry) * right + (hopping - asymmetry) * right.T
    return Problem(1j * effective, np.eye(1, sites, sites // 2) if u0 is None else u0)


def pt_dimer(
    gain: float = 0.2,
    coupling: float = 1.0,
    drive: float = 0.5,
    frequency: float = 2.0,
    u0: Any = "0",
) -> Problem:
    """Two modes, of which the first gains what the second loses.

    L = −gain · Z and H(t) = (coupling + drive · cos(frequency · t)) X.
    """
    _require_real(gain=gain, coupling=coupling, drive=drive, frequency=frequency)
    H = partial(_driven_coupling, coupling, drive, frequency)
    return Problem.from_parts(np.diag([-gain, gain]), H if drive else H(0.0), u0)


def _driven_coupling(coupling: float, drive: float, frequency: float, t: float) -> Any:
    return (coupling + drive * np.cos(frequency * t)) * np.array([[0, 1], [1, 0]])


def advection_diffusion(
    points: int = 16,
    velocity: float = 0.5,
    diffusivity: float = 0.005,
    boundary: str = "periodic",
    u0: Any = None,
    source: Any = None,
) -> Problem:
    """∂u/∂t = diffusivity · ∂²u/∂x² − velocity · ∂u/∂x + source on [0, 1], by central differences.

    The grid is x_j = j/points for "periodic", and x_j = (j + 1)/(points + 1) for "dirichlet".
    It starts as a Gaussian of unit norm at x = 0.3, of width 0.1, unless `u0` is given.
    """
    points = whole_number("points", points, at_least=2, at_most=2**MAX_VECTOR_QUBITS)
    _require_real(velocity=velocity)
    real_number("diffusivity", diffusivity, at_least=0)
    periodic = one_of("boundary", boundary, ("periodic", "dirichlet")) == "periodic"
    spacing = 1 / (points + (not periodic))
    x = spacing * (np.arange(points) + (not periodic))
    right = _shift(points, periodic)
    A = diffusivity * _stiffness(right) / spacing**2 + velocity * (right.T - right) / (2 * spacing)
    return Problem(A, _gaussian(x, 0.3, 0.1) if u0 is None else u0, source)


def absorbing_wave_packet(
    points: int = 32, momentum: float = 1.0, width: float = 2.5, absorption: float = 1.0
) -> Problem:
    """A free particle, H = −½ ∂²/∂x², on a grid of unit spacing with absorbing ends.

    L rises quadratically from 0 to `absorption` over the outer quarter on each side. The packet
    is a Gaussian of unit norm in the middle.
    """
    points = whole_number("points", points, at_least=4, at_most=2**MAX_VECTOR_QUBITS)
    _require_real(momentum=momentum)
    real_number("width", width, above=0.1)
    real_number("absorption", absorption, at_least=0)
    x = np.arange(points) - (points - 1) / 2
    depth = np.maximum(2 * np.abs(x) / x[-1] - 1, 0)
    packet = _gaussian(x, 0, width) * np.exp(1j * momentum * x)
    H = _stiffness(_shift(points, periodic=False)) / 2
    return Problem.from_parts(sp.diags_array(absorption * depth**2), H, packet)


@unrecorded()
def no_jump(H: Any, jumps: Sequence[Any], u0: Any, wires: Any = None) -> Problem:
    """An open system between quantum jumps: L = ½ Σ J†J, so ‖u‖² is the chance of no jump.

    `H` is in any form that `Problem.from_parts` takes. `jumps` are all matrices or all PennyLane
    operators, with the square roots of their rates included.

    >>> no_jump(qml.X(0), [0.3 * (qml.X(0) + 1j * qml.Y(0))], "1")
    Problem(dimension=2, qubits=1)
    """
    if not isinstance(jumps, list | tuple):
        raise InputError(f"jumps is a {type(jumps).__name__}; give a list of operators.")
    named = {f"jumps[{index}]": jump for index, jump in enumerate(jumps)}
    space_of_arguments({"H": H, **named}, {"u0": u0})
    read = starmap(read_operator, named.items())
    given: list[Any] = [J.terms.operation(J.wires) if isinstance(J, Sentence) else J for J in read]
    shapes = {None if isinstance(J, qml.operation.Operator) else J.shape for J in given}
    if len(shapes) > 1:
        raise InputError(
            "jumps differ in kind or size; give all matrices of one size, or all operators."
        )
    if None in shapes:
        terms = [qml.adjoint(J) @ J for J in given]
    else:
        terms = [J.conj().T @ J for J in map(sp.csr_array, given)]
    L = 0.5 * sum(terms[1:], terms[0]) if terms else None
    return Problem.from_parts(L, H, u0, wires=wires)


def _shift(size: int, periodic: bool) -> sp.csr_array:
    """Σ |j + 1⟩⟨j|."""
    return sp.csr_array(sp.eye_array(size, k=-1) + bool(periodic) * sp.eye_array(size, k=size - 1))


def _stiffness(shift: sp.csr_array) -> sp.csr_array:
    """−∂²/∂x² at unit spacing."""
    return 2 * sp.eye_array(shift.shape[0]) - shift - shift.T


def _gaussian(x: Any, centre: float, width: float) -> Any:
    values = np.exp(-(((x - centre) / width) ** 2) / 2)
    return values / np.linalg.norm(values)


def _require_real(**parameters: Any) -> None:
    for name, value in parameters.items():
        real_number(name, value)
