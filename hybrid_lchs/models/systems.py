"""Ready-made quantum systems: spin and fermion chains, a dimer, and evolution without jumps."""

from collections.abc import Sequence
from functools import partial
from itertools import starmap
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse as sp

from hybrid_lchs.common.errors import InputError, require_real, whole_number
from hybrid_lchs.problem.assembly import space_of_arguments
from hybrid_lchs.problem.foreign import Sentence
from hybrid_lchs.problem.problem import Problem
from hybrid_lchs.problem.queuing import unrecorded
from hybrid_lchs.problem.reading import read_operator
from hybrid_lchs.problem.register import MAX_QUBITS

_Word = qml.pauli.PauliWord


def dissipative_ising(
    n: int = 6, coupling: float = 1.0, field: float = 1.0, damping: float = 0.5, u0: Any = None
) -> Problem:
    """Return a transverse-field Ising chain with open ends, in which each qubit's `|1⟩` decays.

    It has `H = coupling Σ Z_i Z_{i+1} + field Σ X_i` and `L = damping Σ (I − Z_i)/2`.

    Args:
        n: The number of qubits.
        coupling: The strength of the ZZ interaction between neighbours.
        field: The strength of the transverse field.
        damping: The rate at which the amplitude of each `|1⟩` decays.
        u0: The initial state, in any form that `Problem` takes. By default it is `|0…0⟩`.

    Returns:
        A `Problem` on `n` qubits.

    Raises:
        InputError: If `n` is not a positive whole number, a parameter is not real and finite, or
            `u0` does not fit.
        LimitError: If `n` is too large.

    Example:
        >>> dissipative_ising(3, damping=0.2)
        Problem(dimension=8, qubits=3)
    """
    n = whole_number("n", n, at_least=1, at_most=MAX_QUBITS)
    require_real(coupling=coupling, field=field, damping=damping)
    sites = range(n)
    hamiltonian = {_Word({i: "Z", i + 1: "Z"}): coupling for i in sites[:-1]}
    hamiltonian |= {_Word({i: "X"}): field for i in sites}
    loss = {_Word({}): n * damping / 2} | {_Word({i: "Z"}): -damping / 2 for i in sites}
    L, H = qml.pauli.PauliSentence(loss), qml.pauli.PauliSentence(hamiltonian)
    return Problem.from_parts(L, H, "0" * n if u0 is None else u0, wires=n)


def xxz(n: int = 8, anisotropy: float = 0.25, loss: float = 0.5, u0: Any = None) -> Problem:
    """Return an XXZ spin chain that leaks at both of its open ends.

    It has `H = Σ ((X_i X_{i+1} + Y_i Y_{i+1})/2 + anisotropy Z_i Z_{i+1})` and
    `L = loss (n_0 + n_{n−1})`, where `n_i = (I − Z_i)/2`.

    Args:
        n: The number of spins, at least 2.
        anisotropy: The strength of the ZZ interaction. At ½ it is the Heisenberg chain.
        loss: The rate at which the amplitude of a `|1⟩` at either end decays.
        u0: The initial state. By default it is the Néel state `|0101…⟩`.

    Returns:
        A `Problem` on `n` qubits.

    Raises:
        InputError: If `n` is not a whole number of at least 2, a parameter is not real and finite,
            or `u0` does not fit.
        LimitError: If `n` is too large.

    Example:
        >>> xxz(4, anisotropy=0.5)
        Problem(dimension=16, qubits=4)
    """
    n = whole_number("n", n, at_least=2, at_most=MAX_QUBITS)
    require_real(anisotropy=anisotropy, loss=loss)
    bonds = [(i, i + 1) for i in range(n - 1)]
    H = _hopping(bonds, 1.0) | {_Word({i: "Z", j: "Z"}): anisotropy for i, j in bonds}
    L = {_Word({}): loss} | {_Word({end: "Z"}): -loss / 2 for end in (0, n - 1)}
    start = ("01" * n)[:n] if u0 is None else u0
    return Problem.from_parts(
        qml.pauli.PauliSentence(L), qml.pauli.PauliSentence(H), start, wires=n
    )


def hubbard(sites: int = 4, repulsion: float = 2.0, loss: float = 0.25, u0: Any = None) -> Problem:
    """Return a Fermi–Hubbard chain with open ends, in which doubly occupied sites decay.

    It has `H = −Σ (c†_i c_{i+1} + h.c.) + repulsion D` and `L = loss D`, with `D = Σ n_i↑ n_i↓`.
    Spin up takes the first `sites` wires and spin down the rest, by Jordan and Wigner's mapping.

    Args:
        sites: The number of sites.
        repulsion: The energy of two fermions on one site, in units of the hopping.
        loss: The rate at which the amplitude of such a pair decays.
        u0: The initial state. By default each site has one fermion, with the spins ↑↓↑↓….

    Returns:
        A `Problem` on `2 * sites` qubits.

    Raises:
        InputError: If `sites` is not a positive whole number, a parameter is not real and finite,
            or `u0` does not fit.
        LimitError: If `sites` is too large.

    Example:
        >>> hubbard(3, repulsion=4.0)
        Problem(dimension=64, qubits=6)
    """
    sites = whole_number("sites", sites, at_least=1, at_most=MAX_QUBITS // 2)
    require_real(repulsion=repulsion, loss=loss)
    pairs = {_Word({}): sites / 4} | {_Word({wire: "Z"}): -1 / 4 for wire in range(2 * sites)}
    pairs |= {_Word({i: "Z", sites + i: "Z"}): 1 / 4 for i in range(sites)}
    bonds = [(first + i, first + i + 1) for first in (0, sites) for i in range(sites - 1)]
    D, hops = qml.pauli.PauliSentence(pairs), qml.pauli.PauliSentence(_hopping(bonds, -1.0))
    start = ("10" * sites)[:sites] + ("01" * sites)[:sites] if u0 is None else u0
    return Problem.from_parts(loss * D, hops + repulsion * D, start, wires=2 * sites)


def pt_dimer(
    gain: float = 0.2,
    coupling: float = 1.0,
    drive: float = 0.5,
    frequency: float = 2.0,
    u0: Any = "0",
) -> Problem:
    """Return a driven PT-symmetric dimer: two modes, of which the first gains and the second loses.

    It has L = −gain · Z and H(t) = (coupling + drive · cos(frequency · t)) X.

    Args:
        gain: The rate at which the first amplitude grows and the second decays.
        coupling: The constant part of the coupling between the modes.
        drive: The amplitude of its oscillating part. With 0, A is constant.
        frequency: The angular frequency of the drive.
        u0: The initial state. By default it is the first mode.

    Returns:
        A `Problem` on one qubit.

    Raises:
        InputError: If a parameter is not real and finite, or `u0` does not fit.

    Example:
        >>> pt_dimer(gain=0.1, drive=0)
        Problem(dimension=2, qubits=1)
    """
    require_real(gain=gain, coupling=coupling, drive=drive, frequency=frequency)
    H = partial(_driven_coupling, coupling, drive, frequency)
    return Problem.from_parts(np.diag([-gain, gain]), H if drive else H(0.0), u0)


def _driven_coupling(coupling: float, drive: float, frequency: float, t: float) -> Any:
    """Return the dimer's H(t) = (coupling + drive · cos(frequency · t)) X."""
    return (coupling + drive * np.cos(frequency * t)) * np.array([[0, 1], [1, 0]])


@unrecorded()
def no_jump(H: Any, jumps: Sequence[Any], u0: Any, wires: Any = None) -> Problem:
    """Return the evolution of an open system between quantum jumps.

    It has L = ½ Σ J†J over the jump operators J. For a unit u₀, ‖u(t)‖² is then the probability
    that no jump has occurred by the time t.

    Args:
        H: The Hamiltonian, in any form that `Problem.from_parts` takes.
        jumps: A list of jump operators, with the square roots of their rates included. They are all
            matrices or all PennyLane operators.
        u0: The initial state.
        wires: The system's wires, as for `Problem`.

    Returns:
        A `Problem` with A = L + iH.

    Raises:
        InputError: If `jumps` is not a list or a tuple, its operators differ in kind or size, or
            `Problem.from_parts` refuses an argument.

    Example:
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


def _hopping(bonds: Sequence[tuple[int, int]], amplitude: float) -> dict[Any, float]:
    """Return the terms of amplitude · Σ (XX + YY)/2, which moves a 1 along a bond."""
    return {_Word({i: letter, j: letter}): amplitude / 2 for i, j in bonds for letter in "XY"}
