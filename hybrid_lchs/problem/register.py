"""The wires that a problem lives on, and the size of its vectors."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from numbers import Integral
from typing import Any

from hybrid_lchs.common.errors import InputError, LimitError
from hybrid_lchs.problem.spaces import Space

MAX_QUBITS = 4096
"""The most qubits of a problem that is given by Pauli operators and a circuit."""
MAX_VECTOR_QUBITS = 24
"""The most qubits for which a whole state vector or a matrix is ever held."""
_MOST_LABELS = 100_000


@dataclass(frozen=True)
class Register:
    """Wire labels, most significant first. Vectors are padded from `dimension` to `size`.

    `space` is that of the problem's QuTiP objects, if it has any.
    """

    labels: tuple[Hashable, ...]
    dimension: int
    space: Space | None = field(default=None, compare=False)

    @classmethod
    def infer(
        cls, dimensions: Mapping[str, int], used: Mapping[str, Iterable[Hashable]], wires: object
    ) -> "Register":
        """Return the register that fits all of a problem's arguments, or refuse them if none does.

        `dimensions` holds the sizes of the matrices and vectors, and `used` the wires of the
        PennyLane operators and circuits, both by the argument's name. `wires` is the user's own
        option.
        """
        if len(set(dimensions.values())) > 1:
            sizes = " but ".join(f"{name} has dimension {n:,}" for name, n in dimensions.items())
            raise InputError(f"The sizes differ: {sizes}. Give them all the same dimension.")
        name, dimension = next(iter(dimensions.items()), ("", None))
        needed = None if dimension is None else qubits_for(dimension)
        if wires is None:
            labels = _counted(needed or _highest_label(used) + 1)
        else:
            labels = _checked_labels(wires)
            if needed not in (None, len(labels)):
                raise InputError(
                    f"wires has {len(labels)} labels, but {name} has dimension {dimension:,}, "
                    f"which takes {needed} qubits. Give {needed} labels."
                )
        register = cls(labels, dimension or 2 ** len(labels))
        for name, group in used.items():
            register.indices(name, group)
        return register

    @property
    def qubits(self) -> int:
        """The number of wires."""
        return len(self.labels)

    @property
    def size(self) -> int:
        """The length of a padded vector, 2^qubits."""
        return 2**self.qubits

    @cached_property
    def positions(self) -> dict[Hashable, int]:
        """The position of each wire, by its label."""
        return {label: index for index, label in enumerate(self.labels)}

    def indices(self, name: str, labels: Iterable[Hashable]) -> list[int]:
        """Return the positions of the wires that the argument `name` acts on."""
        labels = list(labels)
        if unknown := [label for label in labels if label not in self.positions]:
            raise InputError(
                f"{name} acts on wires {unknown}, but the problem's wires are "
                f"{list(self.labels)}. Use those wires, or give a u0 on more qubits (a bit string "
                "is text, as in '1100'). Labels other than 0..n−1 need Problem(..., wires=[...])."
            )
        return [self.positions[label] for label in labels]


def require_vectors(qubits: int, purpose: str) -> None:
    """Refuse work that needs a whole state vector where none would fit in memory."""
    if qubits > MAX_VECTOR_QUBITS:
        raise LimitError(
            f"{purpose} needs vectors of 2^{qubits} amplitudes, and the limit is "
            f"2^{MAX_VECTOR_QUBITS}. Use a smaller system."
        )


def qubits_for(dimension: int) -> int:
    """Return the fewest qubits, at least one, that hold a vector of this dimension."""
    return max(1, (dimension - 1).bit_length())


def _counted(qubits: int) -> tuple[Hashable, ...]:
    """Return the labels 0, 1, … of this many qubits, and refuse too many."""
    if qubits > MAX_QUBITS:
        raise LimitError(
            f"The problem has {qubits:,} qubits, and the limit is {MAX_QUBITS:,}. Integer labels "
            "mean wires 0..n−1; to use large integers as names, list them in wires=[...]."
        )
    return tuple(range(qubits))


def _highest_label(used: Mapping[str, Iterable[Hashable]]) -> int:
    """Return the largest integer among the wires' labels, or 0 if there is none."""
    labels: list[Any] = [label for group in used.values() for label in group]
    return max([0, *(int(label) for label in labels if isinstance(label, Integral))])


def _checked_labels(wires: object) -> tuple[Hashable, ...]:
    """Return the labels from the user's `wires`, which lists them or gives their number."""
    if isinstance(wires, Integral) and int(wires) > 0:
        return _counted(int(wires))
    if isinstance(wires, Iterable) and not isinstance(wires, str | set | frozenset):
        labels = tuple(islice(wires, _MOST_LABELS + 1))
        if len(labels) > _MOST_LABELS:
            raise LimitError(f"wires has over {_MOST_LABELS:,} labels. Use a smaller system.")
        hashable = all(isinstance(label, Hashable) for label in labels)
        if labels and hashable and len(set(labels)) == len(labels):
            return labels
    raise InputError(f"wires is {wires!r}; give a list of distinct labels, or a number of wires.")
