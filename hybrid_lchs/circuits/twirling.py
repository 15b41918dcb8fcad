"""Pauli twirling of a list of gates, and the parts that its echoes are made of."""

import cmath
import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import count

import numpy as np

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.unitaries import euler_rotations
from hybrid_lchs.common.arrays import Array

_I, _X, _Z = np.eye(2, dtype=complex), np.array([[0, 1], [1, 0]]), np.diag([1, -1])
_AXES = {"RX": _X, "RY": 1j * _X @ _Z, "RZ": _Z}
# Entry [x][z] is X^x Z^z. Phases do not matter here.
_PAULIS = [[_I, _I @ _Z], [_I @ _X, _I @ _X @ _Z]]
_NEGLIGIBLE = 1e-14


def random_bits(*seed: object) -> Iterator[int]:
    """Yield bits that depend on `seed` alone, on every machine and in every release."""
    for block in count():
        digest = hashlib.sha256(repr((*seed, block)).encode()).digest()
        yield from np.unpackbits(np.frombuffer(digest, dtype=np.uint8)).tolist()


def twirled(gates: Iterable[Gate], bits: Iterator[int]) -> list[Gate]:
    """Return the same circuit, with a random Pauli word before each CNOT and its image after.

    On average that turns any error of a CNOT into a mixture of Pauli words. The words merge with
    the rotations beside them, so a wire has at most three rotations between two CNOTs.
    """
    result: list[Gate] = []
    waiting: dict[int, Array] = {}
    for gate in gates:
        name, wires, _ = gate
        if name != "CNOT":
            waiting[wires[0]] = rotation_matrix(gate) @ waiting.get(wires[0], _I)
            continue
        control_x, control_z, target_x, target_z = (next(bits) for _ in range(4))
        before = _PAULIS[control_x][control_z], _PAULIS[target_x][target_z]
        for wire, pauli in zip(wires, before, strict=True):
            result += _rotations(pauli @ waiting.get(wire, _I), wire)
        result.append(Gate(name, wires))
        # A CNOT copies X from its control to its target, and Z the other way.
        waiting[wires[0]] = _PAULIS[control_x][control_z ^ target_z]
        waiting[wires[1]] = _PAULIS[control_x ^ target_x][target_z]
    return result + [gate for wire, matrix in waiting.items() for gate in _rotations(matrix, wire)]


def rotation_matrix(gate: Gate) -> Array:
    """Return the matrix of an RX, an RY or an RZ."""
    return math.cos(gate.angle / 2) * _I - 1j * math.sin(gate.angle / 2) * _AXES[gate.name]


def undone(gates: Sequence[Gate]) -> list[Gate]:
    """Return the inverse of a circuit."""
    return [gate.inverse() for gate in reversed(gates)]


def halves(gates: Sequence[Gate]) -> tuple[Sequence[Gate], Sequence[Gate]]:
    """Cut a circuit in two. The halves have equally many CNOTs, or the second has one more."""
    places = [place for place, gate in enumerate(gates) if gate.name == "CNOT"]
    middle = places[len(places) // 2] if places else len(gates) // 2
    return gates[:middle], gates[middle:]


def flips(wires: Iterable[int], bits: Iterable[int]) -> list[Gate]:
    """Return an X on each wire whose bit is 1."""
    return [Gate("RY", (wire,), math.pi) for wire, bit in zip(wires, bits, strict=False) if bit]


def _rotations(matrix: Array, wire: int) -> list[Gate]:
    """Return a one-qubit unitary as RZ, RY and RZ, without the rotations that it does not need."""
    (a, b), (c, d) = matrix.tolist()
    if abs(c) < _NEGLIGIBLE:
        gates = [Gate("RZ", (wire,), cmath.phase(d / a))]
    elif abs(a) < _NEGLIGIBLE:
        gates = [Gate("RY", (wire,), math.pi), Gate("RZ", (wire,), cmath.phase(-c / b))]
    else:
        gates = euler_rotations(matrix, wire)
    reduced = (gate._replace(angle=math.remainder(gate.angle, math.tau)) for gate in gates)
    return [gate for gate in reduced if abs(gate.angle) > _NEGLIGIBLE]
