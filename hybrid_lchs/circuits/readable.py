"""Reading other observables from the shots of a measurement that has already been made.

Each basis of the measurement turns some Pauli words into Z words on the wires that it reads. An
observable can be read if each of its words is among those.
"""

import numpy as np

from hybrid_lchs.algebra.paulis import PauliSum, masks, stack, walsh_hadamard
from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.measurement import Basis, Measurement
from hybrid_lchs.circuits.unitaries import Unitary
from hybrid_lchs.circuits.weighted import WeightedBasis
from hybrid_lchs.common.arrays import Array

# Relative to the largest entry, what an eigensolver's rounding leaves.
_ROUNDING = 1e-11


def remeasured(
    measurement: Measurement, observables: list[PauliSum], has_last: bool
) -> Measurement | PauliSum:
    """Return the measurement of `observables` by the same circuits, or else the unread words.

    With `has_last`, the last observable stands for ‖u‖². A word that several bases can read is
    shared among them in proportion to their shots.
    """
    words, bases = stack(observables), list(map(_without_projectors, measurement.bases))
    words = words.with_coefficients(words.coefficients.real)
    is_weighted = isinstance(bases[0], WeightedBasis)
    # A weighted identity is a word like any other.
    is_constant = words.is_identity & (not is_weighted)
    identity, words = words.coefficients[:, is_constant].sum(axis=1), words[~is_constant]
    diagonals = []
    for basis in bases:
        diagonals.append(found := _in_eigenbasis(basis, words))
        if found is not None:
            # An observable that this eigenbasis shows whole is not read from any other basis.
            is_shown = np.count_nonzero(found.coefficients, axis=1) > 0
            words = words.with_coefficients(words.coefficients * ~is_shown[:, None])
    readings = [_reading(basis, words) for basis in bases]
    chances = measurement.probabilities @ np.abs([signs for _, signs in readings])
    if (is_missed := (chances == 0) & words.coefficients.any(axis=0)).any():
        return words[is_missed]
    new_bases = []
    for basis, (z, signs), chance, whole in zip(
        bases, readings, measurement.probabilities, diagonals, strict=True
    ):
        shares = signs * chance / np.where(chances, chances, 1)
        shown = PauliSum(words.qubits, 0 * z, z, words.coefficients * shares)[signs != 0]
        new_bases.append(basis.showing(whole or shown.on_wires(basis.wires)))
    return Measurement(new_bases, identity, 1.0 if has_last else None, measurement.probabilities)


def _without_projectors(basis: Basis) -> Basis:
    """Return a `WeightedBasis` that has only projectors, and no weights, as a plain basis."""
    is_plain = isinstance(basis, WeightedBasis) and basis.weights is None
    return Basis(basis.gates, basis.wires, basis.diagonal) if is_plain else basis


def _reading(basis: Basis, words: PauliSum) -> tuple[Array, Array]:
    """Return the Z word that each word becomes in a basis, and its sign, or 0 if unread."""
    x, z, signs, top = words.x.copy(), words.z.copy(), np.ones(len(words)), words.qubits - 1
    if any(isinstance(part, Unitary) for part in basis.gates.parts):
        return z, 0 * signs
    # A grid's transform comes first, as a block. The words are those of the points after it.
    gates = [part for part in basis.gates.parts if isinstance(part, Gate)]
    for name, wires, _ in gates:
        shift, other = top - wires[0], top - wires[-1]
        has_x, has_z = x >> shift & 1, z >> shift & 1
        if name == "CNOT":
            on_x, on_z = x >> other & 1, z >> other & 1
            negated = has_x & on_z & (on_x ^ has_z ^ 1)
            x, z = x ^ has_x << other, z ^ on_z << shift
        elif name == "RY":
            # A quarter turn back about Y takes X to Z, and Z to −X.
            negated, swap = has_z & (has_x ^ 1), (has_x ^ has_z) << shift
            x, z = x ^ swap, z ^ swap
        else:
            # A quarter turn about X takes Y to Z, and Z to −Y.
            negated, x = has_z & (has_x ^ 1), x ^ has_z << shift
        signs = signs * (1 - 2 * negated.astype(int))
    is_read = (x == 0) & (z & sum(1 << top - wire for wire in basis.wires) == z)
    if isinstance(basis, WeightedBasis):
        # Its weights hold only for words that flip all of its turned wires.
        is_read &= words.x == sum(1 << top - gate.wires[0] for gate in gates)
    return z, signs * is_read.astype(bool)


def _in_eigenbasis(basis: Basis, words: PauliSum) -> PauliSum | None:
    """Return each observable as Z words in an eigenbasis, or None for any other kind of basis.

    An eigenbasis diagonalises the measured operator by a dense unitary. Within equal eigenvalues it
    is arbitrary, so only functions of that operator can be read. Any other observable gets a row of
    zeros.
    """
    unitaries = [part for part in basis.gates.parts if isinstance(part, Unitary)]
    if not unitaries:
        return None
    (turn,), width = unitaries[0].matrices, len(basis.wires)
    is_inside = (words.x | words.z) & ~sum(1 << words.qubits - 1 - w for w in basis.wires) == 0
    own = basis.centred_eigenvalues(np.arange(2**width))
    is_tied = np.abs(own[:, :, None] - own[:, None]).max(axis=0) <= 1e-8 * np.abs(own).max()
    rows = np.zeros((len(words.coefficients), 2**width))
    for row, coefficients in zip(rows, words.coefficients, strict=True):
        if coefficients.any() and not coefficients[~is_inside].any():
            local = words.with_coefficients(coefficients)[is_inside].on_wires(basis.wires)
            turned = turn @ local.dense() @ turn.conj().T
            values = is_tied @ turned.diagonal().real / is_tied.sum(axis=1)
            if np.abs(turned - np.diag(values)).max() <= _ROUNDING * np.abs(turned).max():
                row[:] = walsh_hadamard(values) / len(values)
    z = masks(range(2**width), width)
    return PauliSum(width, np.zeros_like(z), z, rows)
