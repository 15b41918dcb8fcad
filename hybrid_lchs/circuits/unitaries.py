"""Dense unitaries as gates, by the quantum Shannon decomposition.

PennyLane's decomposition errs by up to 8e-3 on two-qubit unitaries near the identity. This one
is accurate to rounding, and its gates depend on the matrix only through their angles.
"""

import cmath
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache

import numpy as np
import pennylane as qml
from scipy.linalg import cossin, schur

from hybrid_lchs.circuits.gates import ANY_ANGLE, Block, Gate, Operation, Shortcut, cnot
from hybrid_lchs.circuits.rotations import multiplexed_rotation
from hybrid_lchs.common.arrays import Array

Wires = tuple[int, ...]

# The magic basis, in which products of one-qubit gates are real and XX, YY and ZZ are diagonal.
_MAGIC = np.array([[1, 1j, 0, 0], [0, 0, 1j, 1], [0, 0, 1j, -1], [1, -1j, 0, 0]]) / math.sqrt(2)
# The eigenvalues of XX, YY and ZZ on the columns of _MAGIC.
_MAGIC_SIGNS = np.array([[1, -1, 1, -1], [-1, 1, 1, -1], [1, 1, -1, -1]])
_ROUNDING = 1e-12
# Equal unitaries share one operation up to this many entries, which a block on a bond has.
_MOST_KEYED_ENTRIES = 16


@dataclass(frozen=True, eq=False)
class Unitary(Shortcut):
    """A dense unitary on `wires`. With two matrices, the first wire selects between them.

    `two_cnots` says that the unitary is on two wires and takes two CNOTs in place of three, since
    one of its Cartan angles is zero. Matrices with a leading axis stand for that many circuits.
    """

    matrices: tuple[Array, ...]
    wires: Wires
    two_cnots: bool = False

    @property
    def matrix(self) -> Array:
        """The matrix on all of `wires`, which is block diagonal if the first one selects."""
        if len(self.matrices) == 1:
            return self.matrices[0]
        first, second = self.matrices
        half = first.shape[-1]
        both = np.zeros((*first.shape[:-2], 2 * half, 2 * half), dtype=complex)
        both[..., :half, :half], both[..., half:, half:] = first, second
        return both

    def operation(self, labels: Sequence[Hashable]) -> Operation:
        return qml.QubitUnitary(self.matrix, [labels[wire] for wire in self.wires])

    @property
    def key(self) -> Hashable:
        is_small = sum(matrix.size for matrix in self.matrices) <= _MOST_KEYED_ENTRIES
        return (self.wires, *(m.tobytes() for m in self.matrices)) if is_small else None

    def gates(self) -> Block:
        return self._gates

    def skeleton(self) -> Block:
        return unitary_skeleton(self.wires, len(self.matrices) == 2, self.two_cnots)

    @cached_property
    def _gates(self) -> Block:
        if self.two_cnots:
            return Block(_two_qubits(self.matrices[0], self.wires, two_cnots=True))
        if len(self.matrices) == 1:
            return Block(_synthesise(self.matrices[0], self.wires))
        return Block(_select(self.matrices[0], self.matrices[1], self.wires))


@dataclass(frozen=True, eq=False)
class Fused(Shortcut):
    """A block of gates that an ideal simulator applies as one `Unitary`, built on demand."""

    matrices: Callable[[], tuple[Array, ...]]
    wires: Wires
    build: Callable[[], Block]

    def operation(self, labels: Sequence[Hashable]) -> Operation:
        return Unitary(self.matrices(), self.wires).operation(labels)

    def gates(self) -> Block:
        return self.build()


def exponentials(hermitian: Array, times: Array | float = 1.0) -> Array:
    """Return exp(−itM) for each of a stack of Hermitian matrices M, by one call of `eigh`.

    An array of `times` t adds a first axis.
    """
    values, vectors = np.linalg.eigh(hermitian)
    values = np.multiply.outer(times, values)
    # With the identity apart, a short step's rounding error is as small as the step.
    change = (vectors * np.expm1(-1j * values)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
    return np.asarray(np.eye(values.shape[-1]) + change)


@lru_cache(maxsize=64)
def unitary_skeleton(wires: Wires, selected: bool, two_cnots: bool = False) -> Block:
    """Return the gates of any `Unitary` on `wires`, with arbitrary angles."""
    if not selected and len(wires) <= 2:
        gates = _small_skeleton(len(wires), two_cnots)
        return Block([gate._replace(wires=tuple(wires[n] for n in gate.wires)) for gate in gates])
    side = unitary_skeleton(wires[1:], False) if selected else unitary_skeleton(wires, True)
    # One angle alone has all its Walsh terms, and each of those is a rotation.
    angles = np.eye(1, size := 2 ** (len(wires) - 1))[0] * size * ANY_ANGLE
    middle = _rotate_first("RZ" if selected else "RY", angles, wires)
    return Block([side, *middle, side])


def needs_two_cnots(matrix: Array) -> bool:
    """Return whether a two-qubit unitary has a Cartan angle of zero, so that two CNOTs make it.

    The eigenvalues of UᵀU in the magic basis then come in conjugate pairs, and its trace is real.
    """
    special = _in_magic_basis(matrix)
    return bool(abs(np.trace(special.T @ special).imag) < _ROUNDING)


@cache
def _small_skeleton(qubits: int, two_cnots: bool) -> Sequence[Gate]:
    """Return the gates of a unitary on one or two qubits, with arbitrary angles.

    They come from a random unitary, so that no angle that varies happens to give a Clifford gate.
    """
    real, imaginary = np.random.default_rng(0).normal(size=(2, 2**qubits, 2**qubits))
    matrix = np.linalg.qr(real + 1j * imaginary).Q
    return list(Unitary((matrix,), tuple(range(qubits)), two_cnots).gates().flat())


def _synthesise(matrix: Array, wires: Wires) -> list[Gate]:
    """Return the gates of a unitary, by recursive cosine–sine decomposition down to two qubits."""
    if len(wires) == 1:
        return euler_rotations(matrix, wires[0])
    if len(wires) == 2:
        return _two_qubits(matrix, wires, two_cnots=False)
    half = len(matrix) // 2
    after, angles, before = cossin(matrix, p=half, q=half, separate=True)
    return [
        *_select(before[0], before[1], wires),
        *_rotate_first("RY", 2 * angles, wires),
        *_select(after[0], after[1], wires),
    ]


def _select(first: Array, second: Array, wires: Wires) -> list[Gate]:
    """Return gates that apply `first` or `second`, as the first wire is 0 or 1.

    They use first ⊕ second = (I ⊗ V)(D ⊕ D†)(I ⊗ W) with D diagonal, so V and W need no control.
    """
    squares, basis = schur(first @ second.conj().T, output="complex")
    phases = np.angle(np.diag(squares))
    before = np.exp(0.5j * phases)[:, None] * (basis.conj().T @ second)
    return [
        *_synthesise(before, wires[1:]),
        *_rotate_first("RZ", -phases, wires),
        *_synthesise(basis, wires[1:]),
    ]


def _rotate_first(axis: str, angles: Array, wires: Wires) -> list[Gate]:
    """Return gates that rotate the first wire by angles[j] where the other wires spell j."""
    return multiplexed_rotation(axis, angles, (*wires[1:], wires[0]))


def euler_rotations(matrix: Array, wire: int) -> list[Gate]:
    """Return a one-qubit unitary as RZ, RY and RZ, up to a phase."""
    (a, b), (c, d) = matrix.tolist()
    root = cmath.sqrt(a * d - b * c)
    plus, minus = cmath.phase(d / root), cmath.phase(c / root)
    return [
        Gate("RZ", (wire,), plus - minus),
        Gate("RY", (wire,), 2 * math.atan2(abs(c), abs(d))),
        Gate("RZ", (wire,), plus + minus),
    ]


def _two_qubits(matrix: Array, wires: Wires, two_cnots: bool) -> list[Gate]:
    """Return a two-qubit unitary as two or three CNOTs between rotations."""
    (top, bottom), quarter = wires, np.pi / 2
    before, (a, b, c), after = _cartan_form(matrix, two_cnots)
    for_yy = [
        Gate("RZ", (bottom,), -quarter),
        cnot(top, bottom),
        Gate("RZ", (top,), quarter),
        Gate("RZ", (bottom,), quarter),
        Gate("RX", (top,), 2 * b),
        Gate("RY", (bottom,), quarter),
        cnot(top, bottom),
        Gate("RY", (bottom,), -quarter),
    ]
    return [
        *_local_pair(before, top, bottom),
        *([cnot(top, bottom)] if two_cnots else for_yy),
        Gate("RX", (top,), -2 * a),
        Gate("RZ", (bottom,), -2 * c),
        cnot(top, bottom),
        *_local_pair(after, top, bottom),
    ]


def _cartan_form(matrix: Array, two_cnots: bool) -> tuple[Array, list[float], Array]:
    """Write a two-qubit unitary as exp(i(a XX + b YY + c ZZ)) between local gates, as KAK does.

    Diagonalising UᵀU in the magic basis gives the angles, and the local gates in that basis.
    If it `needs_two_cnots`, the phases are put in the order (p, q, −q, −p), which has no YY part.
    """
    special = _in_magic_basis(matrix)
    basis = _real_eigenbasis(special.T @ special)
    values = np.diag(basis.T @ special.T @ special @ basis)
    phases = np.angle(values) / 2
    if two_cnots:
        partner = 1 + int(np.abs(values[1:] - values[0].conj()).argmin())
        order = [0, *sorted({1, 2, 3} - {partner}), partner]
        basis, phases = basis[:, order], np.append(phases[order[:2]], -phases[order[1::-1]])
        basis[:, 0] *= np.sign(np.linalg.det(basis))
    elif math.cos(phases.sum()) < 0:
        phases[0] += np.pi
    angles = (_MAGIC_SIGNS @ phases / 4).tolist()
    return basis.T, angles, special @ basis * np.exp(-1j * phases)


def _in_magic_basis(matrix: Array) -> Array:
    """Return a two-qubit unitary with determinant 1, in the basis where local gates are real."""
    return np.asarray(_MAGIC.conj().T @ matrix @ _MAGIC / complex(np.linalg.det(matrix)) ** 0.25)


def _real_eigenbasis(symmetric: Array) -> Array:
    """Return a rotation that diagonalises a symmetric unitary.

    Its eigenvalues lie on a circle. Projected on a line, two distinct ones meet if their chord
    is normal to the line, so take the line that is farthest from normal to all six chords.
    """
    angles = np.angle(np.linalg.eigvals(symmetric))
    normals = np.sort(((angles[:, None] + angles) / 2)[np.triu_indices(4, 1)] % np.pi)
    gaps = np.diff(normals, append=normals[0] + np.pi)
    direction = normals[gaps.argmax()] + gaps.max() / 2
    basis = np.linalg.eigh((np.exp(-1j * direction) * symmetric).real)[1]
    basis[:, 0] *= np.sign(np.linalg.det(basis))
    return basis


def _local_pair(rotation: Array, top: int, bottom: int) -> list[Gate]:
    """Return the two one-qubit gates whose tensor product is `rotation` in the magic basis."""
    product = (_MAGIC @ rotation @ _MAGIC.conj().T).reshape(2, 2, 2, 2)
    row, lower_row, column, lower_column = np.unravel_index(np.abs(product).argmax(), product.shape)
    return [
        *euler_rotations(product[:, lower_row, :, lower_column], top),
        *euler_rotations(product[row, :, column, :], bottom),
    ]
