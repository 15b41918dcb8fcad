"""Circuits as trees of plain gates, their cost, and their conversion to PennyLane operations.

Building PennyLane operations costs more than simulating them on a few qubits, so a repeated block
is stored, counted and converted once. A circuit's *skeleton* has the same gates with arbitrary
angles, and is enough for counting them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml

from hybrid_lchs.circuits.midway import Survives
from hybrid_lchs.common.arrays import Array
from hybrid_lchs.problem.queuing import unrecorded

Operation: TypeAlias = qml.operation.Operator

ANY_ANGLE = 1.0
"""What a skeleton has in place of an angle that varies. It is no multiple of π/4."""


RESET, MEASURE = "RESET", "MEASURE"
"""The names of the two gates that are not unitary. A shot survives a MEASURE if that reads 0."""


class Gate(NamedTuple):
    """One of the gates RX, RY, RZ, IsingZZ and CNOT, or a RESET or a MEASURE.

    A tuple of angles stands for that many circuits, which a simulator runs at once.
    """

    name: str
    wires: tuple[int, ...]
    angle: Any = 0.0

    def inverse(self) -> Gate:
        return Gate(self.name, self.wires, -self.angle)

    def elementary(self) -> tuple[Gate, ...]:
        """Return this gate as CNOTs and one-qubit rotations."""
        if self.name != "IsingZZ":
            return (self,)
        return cnot(*self.wires), Gate("RZ", self.wires[1:], self.angle), cnot(*self.wires)


# A wide circuit has millions of CNOTs, but few different ones.
@lru_cache(maxsize=2**12, typed=True)
def cnot(control: int, target: int) -> Gate:
    return Gate("CNOT", (control, target))


class Shortcut(ABC):
    """A part that a simulator applies in one go, and that any other device gets as gates."""

    @abstractmethod
    def operation(self, labels: Sequence[Hashable]) -> Operation:
        """Return the single PennyLane operation that a simulator applies."""

    @abstractmethod
    def gates(self) -> Block:
        """Return elementary gates that equal the operation up to a global phase."""

    @property
    def key(self) -> Hashable:
        """A key under which equal parts share one PennyLane operation, or None not to share it."""
        return None

    def skeleton(self) -> Block:
        """Return the same gates with arbitrary angles, for counting."""
        return self.gates()

    def inverse(self) -> Block | Shortcut:
        return self.gates().inverse()


@dataclass(frozen=True, eq=False)
class Block:
    """A circuit that applies `parts` in order, `repeat` times over."""

    parts: Sequence[Gate | Block | Shortcut]
    repeat: int = 1

    @cached_property
    def counts(self) -> tuple[int, int]:
        """The number of CNOTs, and of CNOTs and rotations together."""
        cnots = gates = 0
        for part in self.outline():
            more = (len(part.wires) - 1, 1) if isinstance(part, Gate) else part.counts
            cnots, gates = cnots + more[0], gates + more[1]
        return cnots * self.repeat, gates * self.repeat

    @cached_property
    def midway(self) -> Counter[str]:
        """How often the circuit has each of RESET and MEASURE, without those that it lacks."""
        found = Counter[str]()
        for part in self.outline():
            if isinstance(part, Block):
                found += part.midway
            elif part.name in (RESET, MEASURE):
                found[part.name] += 1
        return +Counter({name: count * self.repeat for name, count in found.items()})

    def inverse(self) -> Block:
        """Return the circuit that undoes this one."""
        return self._inverse

    @cached_property
    def _inverse(self) -> Block:
        return Block([part.inverse() for part in self.parts[::-1]], self.repeat)

    def outline(self) -> Iterator[Gate | Block]:
        """Yield the parts as CNOTs, rotations and blocks, with each shortcut as its skeleton."""
        for part in self.parts:
            if isinstance(part, Gate):
                yield from part.elementary()
            else:
                yield part.skeleton() if isinstance(part, Shortcut) else part

    def flat(self, fold: int = 1) -> Iterator[Gate]:
        """Yield every gate as CNOTs and rotations, with each CNOT repeated `fold` times."""
        for _ in range(self.repeat):
            for part in self.parts:
                if isinstance(part, Gate):
                    for gate in part.elementary():
                        yield from [gate] * (fold if gate.name == "CNOT" else 1)
                else:
                    yield from (part.gates() if isinstance(part, Shortcut) else part).flat(fold)


class DepthMeter:
    """A calculator of circuit depth that does not unroll repeated blocks.

    A block is summarised by the longest path from each input wire to each output wire. These
    matrices compose by the max-plus product, so repeats are powers.
    """

    def __init__(self, qubits: int, fold: int = 1) -> None:
        self._fold = fold
        self._start = np.where(np.eye(qubits, dtype=bool), 0.0, -np.inf)
        self._known: dict[Block, Array] = {}

    def depth(self, block: Block) -> int:
        """Return the number of gates on the longest path through `block`."""
        levels = np.zeros((len(self._start), 1))
        for _ in range(block.repeat):
            levels = self._walk(levels, block)
        return int(levels.max())

    def _advance(self, levels: Array, block: Block) -> Array:
        """Return the path lengths at each wire after all repeats of `block`, given those before."""
        # A block's matrix pays only if the block has more gates than the matrix has entries.
        if block.repeat == 1 and (len(block.parts) < 8 or block.counts[1] < self._start.size):
            return self._walk(levels, block)
        if block not in self._known:
            self._known[block] = self._walk(self._start, block)
        paths, repeat = self._known[block], block.repeat
        # Squaring is cubic in the wires, so it pays only for very many repeats.
        while repeat > 8 * len(paths):
            if repeat % 2:
                levels = _max_plus(paths, levels)
            paths, repeat = _max_plus(paths, paths), repeat // 2
        for _ in range(repeat):
            levels = _max_plus(paths, levels)
        return levels

    def _walk(self, levels: Array, block: Block) -> Array:
        """Return the path lengths at each wire after one pass through the block's parts."""
        paths = levels.copy()
        for part in block.outline():
            if isinstance(part, Block):
                paths = self._advance(paths, part)
            elif len(part.wires) == 1:
                paths[part.wires[0]] += 1
            else:
                a, b = part.wires
                paths[a] = paths[b] = np.maximum(paths[a], paths[b]) + self._fold
        return paths


def _max_plus(left: Array, right: Array) -> Array:
    """Return the matrix product in which max replaces the sum, and the sum replaces the product."""
    if right.shape[1] == 1:
        return (left + right.T).max(axis=1, keepdims=True)
    return np.array([(row[:, None] + right).max(axis=0) for row in left])


class Converter:
    """Turns blocks into PennyLane operations on `labels`, building each distinct gate once.

    With `native`, shortcuts and IsingZZ stay whole, which suits an ideal simulator. Without it,
    every operation is a CNOT or a rotation, which every device runs and noise models expect.
    """

    def __init__(self, labels: Sequence[Hashable], native: bool) -> None:
        self.labels, self.native = labels, native
        self._built: dict[tuple[Gate, int], list[Operation]] = {}
        self._kept: dict[Hashable, Operation] = {}

    def operations(self, block: Block, fold: int = 1) -> list[Operation]:
        """Return the operations of `block`, with each CNOT repeated `fold` times."""
        with unrecorded():
            return self._convert([block], fold, {})

    def _convert(
        self,
        parts: Iterable[Gate | Block | Shortcut],
        fold: int,
        known: dict[Block, list[Operation]],
    ) -> list[Operation]:
        """Convert `parts`, and keep each block's operations in `known` for its other uses."""
        operations: list[Operation] = []
        for part in parts:
            if isinstance(part, Gate):
                operations += self._built.get((part, fold)) or self._build(part, fold)
            elif isinstance(part, Block):
                if part not in known:
                    known[part] = self._convert(part.parts, fold, known)
                operations += known[part] * part.repeat
            elif self.native and fold == 1:
                operations.append(self._whole(part))
            else:
                operations += self._convert([part.gates()], fold, known)
        return operations

    def _whole(self, part: Shortcut) -> Operation:
        """Return a shortcut as its single operation, which equal shortcuts share."""
        if (key := part.key) is None:
            return part.operation(self.labels)
        if key not in self._kept:
            self._kept[key] = part.operation(self.labels)
        return self._kept[key]

    def _build(self, gate: Gate, fold: int) -> list[Operation]:
        """Make the operations of one gate, and keep them for its other uses."""
        wires = [self.labels[wire] for wire in gate.wires]
        if gate.name == "CNOT":
            built = [qml.CNOT(wires)] * fold
        elif gate.name in (RESET, MEASURE):
            built = [qml.ResetError(1.0, 0.0, wires) if gate.name == RESET else Survives(wires)]
        elif gate.name == "IsingZZ" and not (self.native and fold == 1):
            built = self._convert(gate.elementary(), fold, {})
        else:
            angle = np.array(gate.angle) if isinstance(gate.angle, tuple) else gate.angle
            built = [getattr(qml, gate.name)(angle, wires)]
        self._built[gate, fold] = built
        return built


def with_own_ancillas(gates: Iterable[Gate], ancilla: int, most: int) -> list[Gate]:
    """Return the gates with up to `most` ancillas in place of the one that is reset or measured.

    One ancilla would have to be swapped to each site in turn, and every site would wait for every
    reset. So each use goes to an ancilla of the first wire that it meets. Where there are too few,
    neighbouring wires share one.
    """
    gates, homes, use = list(gates), dict[int, int](), list[int]()
    for place, gate in enumerate(gates):
        if ancilla in gate.wires:
            use.append(place)
        if gate.name in (RESET, MEASURE):
            home = min(min(gates[each].wires) for each in use)
            homes |= dict.fromkeys(use, home)
            use = []
    sites = sorted(set(homes.values()))
    own = {site: ancilla + n * min(most, len(sites)) // len(sites) for n, site in enumerate(sites)}
    for place, home in homes.items():
        wires = tuple(own[home] if wire == ancilla else wire for wire in gates[place].wires)
        gates[place] = gates[place]._replace(wires=wires)
    return gates
