"""Groups circuits that differ only in their angles, so that each group is compiled once.

A *template* is the gate sequence that a group shares, with free parameters for the angles that
differ. To *bind* it is to put in one circuit's values for those parameters.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from hybrid_lchs.circuits.gates import Gate
from hybrid_lchs.circuits.keyed import Key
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
        """The number of free parameters."""
        return len(next(iter(self.values.values())))

    def gates_with(self, parameters: Any) -> Iterator[Gate]:
        """Yield the gates with these `parameters` put in, which may be numbers or symbols."""
        for name, wires, angle in self.gates:
            yield Gate(name, wires, parameters[angle] if isinstance(angle, int) else angle)


class Compiled(NamedTuple):
    """One circuit, ready to send to a provider.

    Attributes:
        template: a number that two circuits share if and only if they share their `program`.
        program: the circuit's template, in the provider's own form.
        values: the parameters to bind in the program.
        gates: the number of gates.
        readers: the physical qubit from which each bit is read, if we routed the circuit.
        layout: the physical qubit on which each wire starts, if the whole run must keep to that.
        route: a hash of the physical links that the run uses, if it must keep to those.
    """

    template: int
    program: Any
    values: Array
    gates: int
    readers: tuple[int, ...] = ()
    layout: tuple[int, ...] = ()
    route: str = ""


def templates(circuits: Iterable[tuple[Key, Iterable[Gate], tuple[int, ...]]]) -> list[Template]:
    """Group circuits that differ only in their angles, and return a template for each group.

    Each circuit is given as its key, its gates and its measured wires.
    """
    by_layout: dict[Any, dict[Key, Array]] = defaultdict(dict)
    for key, gates, measured in circuits:
        listed = list(gates)
        layout = tuple(gate[:2] for gate in listed)
        by_layout[layout, measured][key] = np.array([gate.angle for gate in listed], dtype=float)
    return [_template(layout, read, angles) for (layout, read), angles in by_layout.items()]


def side_by_side(circuits: Sequence[Compiled]) -> Iterator[tuple[Any, Array]]:
    """Yield each program with a table of values, one row for each circuit that binds it.

    Only consecutive circuits are joined, so the order is kept. A program without parameters is
    yielded once for each of its circuits.
    """
    for _, segment in groupby(circuits, key=lambda circuit: circuit.template):
        first, *_ = members = list(segment)
        values = np.array([member.values for member in members])
        for _ in range(1 if first.values.size else len(members)):
            yield first.program, values


def _template(
    layout: Sequence[tuple[str, tuple[int, ...]]],
    measured: tuple[int, ...],
    angles: dict[Key, Array],
) -> Template:
    """Return the template, with the fewest parameters, of circuits that have these `angles`.

    `layout` lists the name and the wires of each gate, which all the circuits share.
    """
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
