"""What a device's error rates say of a circuit before it runs. No estimate rests on this."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Forecast(NamedTuple):
    """The deepest circuit's two-qubit gates, and what should survive of its mean without `zne`.

    `of_gates` and `of_readout` are the shares that survive each, or None if the rates are unknown.
    """

    two_qubit_gates: int
    of_gates: float | None = None
    of_readout: float = 1.0

    @property
    def signal(self) -> float | None:
        return None if self.of_gates is None else self.of_gates * self.of_readout


def surviving(gates: Sequence[tuple[Sequence[int], float]], read: Iterable[int]) -> float:
    """Return the product of the gates' process fidelities, in the light cone of the wires `read`.

    A process fidelity is the mean share that survives of all Pauli words on a gate's wires.
    """
    cone, signal = set(read), 1.0
    for wires, fidelity in reversed(gates):
        if not cone.isdisjoint(wires):
            cone.update(wires)
            signal *= max(fidelity, 0.0)
    return signal
