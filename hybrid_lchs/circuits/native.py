"""Circuits in a device's *native* gates, which it runs as they are, with no compiler in between.

Each CNOT becomes one native two-qubit gate. All rotations between two of those merge into at most
two *pulses*, which turn about an axis in the XY plane. A turn about Z needs no pulse: it only
shifts the axes of the later ones, and before a measurement it does nothing.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.twirling import rotation_matrix
from hybrid_lchs.circuits.unitaries import euler_rotations
from hybrid_lchs.common.arrays import Array

_QUARTER = math.pi / 2
_I, _H, _S_DAGGER = np.eye(2), np.array([[1, 1], [1, -1]]) / math.sqrt(2), np.diag([1, -1j])
# A pulse that is this near to 0, π/2 or π is taken to be just that.
_ROUNDING = 1e-11


class NativeGate(NamedTuple):
    """A gate under the name that Braket and IonQ give it, with its angles in radians."""

    name: str
    wires: tuple[int, ...]
    angles: tuple[float, ...] = ()


class _Entangler(NamedTuple):
    """A two-qubit gate, and the unitaries on control and target that make a CNOT of it.

    `passes_z` says whether a turn about Z can wait until after the gate.
    """

    angles: tuple[float, ...]
    before: tuple[Array, Array]
    after: tuple[Array, Array]
    passes_z: bool


# CNOT = H CZ H on the target, CZ = ZZ(π/2) with S† on each wire, and XX = H ZZ H on each.
_ENTANGLERS = {
    "cz": _Entangler((), (_I, _H), (_I, _H), True),
    "zz": _Entangler((_QUARTER,), (_I, _H), (_S_DAGGER, _H @ _S_DAGGER), True),
    "ms": _Entangler((), (_H, _I), (_S_DAGGER @ _H, _H @ _S_DAGGER @ _H), True),
    "xx": _Entangler((_QUARTER,), (_H, _I), (_S_DAGGER @ _H, _H @ _S_DAGGER @ _H), False),
    "cnot": _Entangler((), (_I, _I), (_I, _I), False),
}
# Each kind of pulse, with the gates that it takes.
_PULSES = {"prx": {"prx"}, "gpi2": {"gpi", "gpi2"}, "rx": {"rx", "rz"}}


class NativeSet(NamedTuple):
    """A device's kind of pulse, and its two-qubit gate.

    The pulse "prx" turns by any angle. The others, "gpi2" and "rx", turn only by π/2 or π.
    """

    pulse: str
    entangler: str

    @classmethod
    def among(cls, names: Iterable[str]) -> Self | None:
        """Return the set that a device's native gates hold, or None if we know none of theirs."""
        known = {name.lower() for name in names}
        pulses = [name for name, gates in _PULSES.items() if gates <= known]
        usable = [name for name, each in _ENTANGLERS.items() if each.passes_z or "rz" in known]
        return next((cls(p, name) for p in pulses for name in usable if name in known), None)

    def translated(self, gates: Iterable[Gate], read: Iterable[int]) -> list[NativeGate]:
        """Return the same circuit in native gates, but for a last turn about Z on each wire.

        Every wire in `read` gets a gate, since a provider measures no other.
        """
        entangler, result = _ENTANGLERS[self.entangler], list[NativeGate]()
        waiting: dict[int, Array] = defaultdict(lambda: _I)
        for gate in gates:
            if gate.name != "CNOT":
                waiting[gate.wires[0]] = rotation_matrix(gate) @ waiting[gate.wires[0]]
                continue
            turns = []
            for wire, before, after in zip(gate.wires, *entangler[1:3], strict=True):
                pulses, turn = self._pulses(before @ waiting[wire], wire)
                if not entangler.passes_z:
                    pulses, turn = [*pulses, *_about_z(wire, turn)], 0.0
                result += pulses
                turns.append(_reduced(-turn))
                waiting[wire] = after @ rotation_matrix(Gate("RZ", (wire,), turn))
            # Unlike CZ and ZZ, the gate MS has an axis on each wire, which the turns shift.
            angles = tuple(turns) if self.entangler == "ms" else entangler.angles
            result.append(NativeGate(self.entangler, gate.wires, angles))
        result += [each for wire, last in waiting.items() for each in self._pulses(last, wire)[0]]
        untouched = sorted({*read} - {wire for gate in result for wire in gate.wires})
        return result + [each for wire in untouched for each in self._identity(wire)]

    def _pulses(self, unitary: Array, wire: int) -> tuple[list[NativeGate], float]:
        """Return a one-qubit unitary as native pulses, and the turn about Z that is then left.

        With R(θ, φ) for a pulse by θ about the axis φ, RZ(c) RY(θ) RZ(a) = RZ(a + c) R(θ, π/2 − a),
        and R(θ, φ) = RZ(θ) R(π/2, φ + π/2 − θ) R(π/2, φ − π/2).
        """
        first, angle, last = (gate.angle for gate in euler_rotations(unitary + 0j, wire))
        axis, turn = _QUARTER - first, first + last
        if angle < _ROUNDING:
            return [], turn
        if self.pulse == "prx":
            return [NativeGate("prx", (wire,), (angle, _reduced(axis)))], turn
        if abs(math.remainder(angle, _QUARTER)) < _ROUNDING:
            pulses = [(_QUARTER * round(angle / _QUARTER), axis)]
        else:
            pulses = [(_QUARTER, axis - _QUARTER), (_QUARTER, axis + _QUARTER - angle)]
            turn += angle
        if self.pulse == "gpi2":
            names = {_QUARTER: "gpi2", math.pi: "gpi"}
            return [NativeGate(names[by], (wire,), (_reduced(on),)) for by, on in pulses], turn
        # R(θ, φ) = RZ(φ) RX(θ) RZ(−φ).
        gates, frame = [], 0.0
        for by, on in pulses:
            gates += [*_about_z(wire, frame - on), NativeGate("rx", (wire,), (by,))]
            frame = on
        return gates, turn + frame

    def _identity(self, wire: int) -> list[NativeGate]:
        if self.pulse == "gpi2":
            return [NativeGate("gpi", (wire,), (0.0,))] * 2
        name, angles = ("prx", (0.0, 0.0)) if self.pulse == "prx" else ("rz", (0.0,))
        return [NativeGate(name, (wire,), angles)]


def _about_z(wire: int, angle: float) -> Iterator[NativeGate]:
    if abs(angle := _reduced(angle)) > _ROUNDING:
        yield NativeGate("rz", (wire,), (angle,))


def _reduced(angle: float) -> float:
    """Return the same angle between −π and π."""
    return math.remainder(angle, math.tau)
