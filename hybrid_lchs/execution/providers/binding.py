"""Circuits as a few templates, and the angles that each circuit binds in its template."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.hadamard import Key
from hybrid_lchs.common.arrays import Array


class Template(NamedTuple):
    """A parametrised circuit, shared by circuits that differ only in their angles.

    A gate's angle is a float if all the circuits agree on it, and else the index of a parameter.
    """

    gates: Sequence[Gate]
    measured: tuple[int, ...]
    values: dict[Key, Array]
    """The parameters of each circuit."""

    @property
    def parameters(self) -> int:
        return len(next(iter(self.values.values())))

    def gates_with(self, parameters: Any) -> Iterator[Gate]:
        for name, wires, angle in self.gates:
            yield Gate(name, wires, parameters[angle] if isinstance(angle, int) else angle)


class Compiled(NamedTuple):
    """One circuit, ready to send.

    Attributes:
        template: a number that circuits share exactly if they share their `program`.
        program, values: the provider's form of the template, and the parameters to bind in it.
        gates: how many it has.
        readers: the physical qubits of its bits, where we route it.
        layout: the physical qubit on which each wire starts, where the whole run must share that.
        route: a hash of the links that all the run's circuits use, where it must keep to those.
    """

    template: int
    program: Any
    values: Array
    gates: int
    readers: tuple[int, ...] = ()
    layout: tuple[int, ...] = ()
    route: str = ""


def templates(circuits: Iterable[tuple[Key, Iterable[Gate], tuple[int, ...]]]) -> list[Template]:
    """Group circuits, each a key, its gates and its measured wires, by all but their angles."""
    by_layout: dict[Any, dict[Key, Array]] = defaultdict(dict)
    for key, gates, measured in circuits:
        listed = list(gates)
        layout = tuple(gate[:2] for gate in listed)
        by_layout[layout, measured][key] = np.array([gate.angle for gate in listed], dtype=float)
    return [_template(layout, read, angles) for (layout, read), angles in by_layout.items()]


def side_by_side(circuits: Sequence[Compiled]) -> Iterator[tuple[Any, Array]]:
    """Yield the program of each run of neighbours that share one, and a row of values for each.

    A program without parameters comes once for each circuit.
    """
    for _, segment in groupby(circuits, key=lambda circuit: circuit.template):
        first, *_ = members = list(segment)
        values = np.array([member.values for member in members])
        yield from [(first.program, values)] * (1 if first.values.size else len(members))


def _template(
    layout: Sequence[tuple[str, tuple[int, ...]]],
    measured: tuple[int, ...],
    angles: dict[Key, Array],
) -> Template:
    """Return the template of circuits with these `angles`, with the fewest parameters."""
    table = np.array(list(angles.values()))
    varies = (table != table[0]).any(axis=0)
    # Every step repeats the same angles, so a few parameters serve many gates.
    values, index = np.unique(table[:, varies], axis=1, return_inverse=True)
    indices = iter(index.ravel().tolist())
    gates = [
        Gate(name, wires, next(indices) if free else angle)
        for (name, wires), free, angle in zip(layout, varies, table[0].tolist(), strict=True)
    ]
    return Template(gates, measured, dict(zip(angles, values, strict=True)))
