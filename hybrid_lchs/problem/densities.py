"""Reads and checks a density matrix. It may take 270 MB, so it is copied as seldom as possible."""

import math
from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import scipy.linalg
import scipy.sparse as sp

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.common.errors import InputError
from hybrid_lchs.common.libraries import is_instance
from hybrid_lchs.problem.reading import Given, read_hermitian, read_operator, square_matrix
from hybrid_lchs.problem.recording import Recording
from hybrid_lchs.problem.register import Register, qubits_for, require_vectors
from hybrid_lchs.problem.states import GivenState, State
from hybrid_lchs.problem.values import require_finite

STATE_TOLERANCE = 1e-5
"""Loose enough for single precision, a solver's output, and amplitudes typed with six digits."""

_SPLIT = "If it is BρC, as in the regression theorem, give ρ itself, and B and C to hl.correlation."
# A square of this side and its mirror image fit into a processor's cache.
_TILE = 128
# Up to this size the eigenvalues take less than a tenth of a second.
_MOST_DIAGONALISED = 512
# Entries below this move no eigenvalue by 1e-8, and their products are slow in single precision.
_NEGLIGIBLE = 1e-12


class Entries(NamedTuple):
    """A density matrix as the user gave it, and any wires that it names, highest bit first."""

    matrix: Any
    wires: tuple[Hashable, ...] = ()


def read_density(value: Any) -> tuple["Entries | Given", GivenState]:
    """Check a density matrix's shape, before the register is known.

    Return the matrix, and a stand-in state with the same dimension or wires. The register is
    inferred from that stand-in, as it would be from a pure state.
    """
    wires: tuple[Hashable, ...] = ()
    if isinstance(value, qml.QubitDensityMatrix) or type(value) is qml.Hermitian:
        value, wires = value.data[0], tuple(value.wires)
    elif is_instance(value, "qiskit.quantum_info", "DensityMatrix", "Operator"):
        # Qiskit's matrices have qubit 0 as the lowest bit.
        value, wires = value.data, tuple(range(value.num_qubits or 0))[::-1]
    elif is_instance(value, "qutip", "Qobj"):
        is_dense = is_instance(value.data, "qutip.core.data", "Dense")
        value = (value if is_dense else value.to("csr")).data_as(copy=False)
    elif not (isinstance(value, list | tuple) or sp.issparse(value) or hasattr(value, "__array__")):
        value = read_operator("rho0", value)
        if hasattr(value, "wires"):
            return value, Recording((), tuple(value.wires), 0.0, 0.0)
    matrix = square_matrix("rho0", value)
    size = matrix.shape[0]
    require_vectors(2 * qubits_for(size), "A density matrix")
    if wires and size != 2 ** len(wires):
        raise InputError(
            f"rho0 has dimension {size:,}, but {len(wires)} wires. Give 2ⁿ rows for n wires."
        )
    # A vector of zeros could pass for a list of occupations.
    return Entries(matrix, wires), np.full(size, 0.5)


def density_state(given: "Entries | Given", system: Register) -> State:
    """Check that `given` is Hermitian, positive and of trace 1, and return it as a vector."""
    require_vectors(2 * system.qubits, "A density matrix")
    if isinstance(given, Entries):
        matrix = _placed(given, system)
        error = _make_hermitian(matrix)
    elif system.dimension < system.size:
        raise InputError(
            f"rho0 acts on qubits, but the system has dimension {system.dimension:,}. Give rho0 as "
            "a matrix of that size."
        )
    else:
        rho = read_hermitian("rho0", given, system, STATE_TOLERANCE, _SPLIT)
        matrix, error = rho.sparse.toarray(), rho.error
    trace = np.trace(matrix).real
    if abs(trace - 1) > STATE_TOLERANCE:
        remedy = "Divide a state by its trace. " * bool(trace > STATE_TOLERANCE)
        raise InputError(f"rho0 has trace {trace:.6g}, and not 1. {remedy}{_SPLIT}")
    _require_positive(matrix)
    state = State.from_vector(matrix.ravel(), 2 * system.qubits)
    # The vector's norm is Frobenius's, which is at most √dimension times the operator norm.
    return replace(state, error=math.sqrt(system.dimension) * error / state.norm)


def _placed(given: Entries, system: Register) -> Array:
    """Return a padded copy of the entries, in the order of the system's wires."""
    matrix = np.zeros((system.size, system.size), dtype=complex)
    entries = given.matrix.toarray() if sp.issparse(given.matrix) else given.matrix
    if given.wires:
        order, bits = np.argsort(system.indices("rho0", given.wires)), (2,) * system.qubits
        places = np.arange(system.size).reshape(bits).transpose(order).ravel()
        for row, place in zip(matrix, places, strict=True):
            row[:] = entries[place, places]
    else:
        matrix[: system.dimension, : system.dimension] = entries
    require_finite("rho0", matrix)
    return matrix


def _make_hermitian(matrix: Array) -> float:
    """Remove a small anti-Hermitian part in place, and return a bound on that part's norm.

    The bound is its largest absolute row sum. The work goes tile by tile, so that no second matrix
    of the full size is needed.
    """
    sums, excess, size = np.zeros(len(matrix)), 0.0, 0.0
    tiles = [slice(start, start + _TILE) for start in range(0, len(matrix), _TILE)]
    for rows, columns in combinations_with_replacement(tiles, 2):
        upper, lower = matrix[rows, columns], matrix[columns, rows].conj().T
        size = max(size, np.abs(upper).max(), np.abs(lower).max())
        if not np.array_equal(upper, lower):
            removed, kept = np.abs(upper / 2 - lower / 2), upper / 2 + lower / 2
            excess = max(excess, removed.max())
            sums[rows] += removed.sum(axis=1)
            sums[columns] += removed.sum(axis=0) * (rows != columns)
            matrix[rows, columns], matrix[columns, rows] = kept, kept.conj().T
    if excess > STATE_TOLERANCE * size:
        raise InputError(
            f"rho0 is not Hermitian: its anti-Hermitian part has entries up to {excess:.3g}. "
            + _SPLIT
        )
    return float(sums.max())


def _require_positive(matrix: Array) -> None:
    """Refuse a Hermitian matrix of trace 1 that has a negative eigenvalue beyond the tolerance."""
    if len(matrix) <= _MOST_DIAGONALISED:
        if (least := np.linalg.eigvalsh(matrix)[0]) >= -STATE_TOLERANCE:
            return
        found = f"the eigenvalue {least:.3g}"
    elif _is_nearly_positive(matrix):
        return
    else:
        found = f"an eigenvalue below {-STATE_TOLERANCE:g}"
    raise InputError(f"rho0 has {found}; give a positive matrix. {_SPLIT}")


def _is_nearly_positive(matrix: Array) -> bool:
    """Return whether a large Hermitian matrix is positive, to within the tolerance.

    Gershgorin's discs are tried first. Otherwise the matrix is positive if it has a Cholesky
    factorisation, which in single precision takes a twentieth of the time of its eigenvalues. The
    tolerance is doubled to allow for that rounding.
    """
    sizes = np.abs(matrix)
    if (2 * matrix.diagonal().real - sizes.sum(axis=1)).min() >= -STATE_TOLERANCE:
        return True
    # No entry of a density matrix exceeds 1, and a huge one would overflow.
    if sizes.max() > 2:
        return False
    single = matrix.astype(np.complex64) if matrix.imag.any() else matrix.real.astype(np.float32)
    single[sizes < _NEGLIGIBLE] = 0
    single[np.diag_indices_from(single)] += 2 * STATE_TOLERANCE
    try:
        scipy.linalg.cho_factor(single.T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return False
    return True
