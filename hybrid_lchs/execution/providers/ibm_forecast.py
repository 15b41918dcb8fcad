"""Predicts how much of a transpiled circuit's signal survives, from a back end's error rates."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

from hybrid_lchs.execution.forecast import Forecast, surviving


def two_qubit_gates(circuit: Any) -> int:
    """Return the number of two-qubit gates in a Qiskit circuit."""
    return sum(map(is_two_qubit_gate, circuit.data))


def is_two_qubit_gate(instruction: Any) -> bool:
    """Return whether an instruction of a Qiskit circuit is a gate on two qubits."""
    return len(instruction.qubits) == 2 and instruction.name != "barrier"


def forecast(circuit: Any, target: Any, gates: int, idles: bool) -> Forecast:
    """Return the share of a transpiled circuit's mean that survives its gates, and its readout.

    `target` holds the back end's error rates and durations. `gates` is the number of two-qubit
    gates to report. With `idles`, qubits also decay while they wait.
    """
    steps = [
        (each.name, tuple(circuit.find_bit(q).index for q in each.qubits)) for each in circuit.data
    ]
    steps = [(name, qubits) for name, qubits in steps if name not in ("barrier", "delay")]
    if not any(_property(target, *step, "error") for step in steps):
        return Forecast(gates)
    read = [qubits[0] for name, qubits in steps if name == "measure"]
    of_readout = math.prod(
        max(1 - 2 * _property(target, "measure", (q,), "error"), 0) for q in read
    )
    return Forecast(gates, surviving(list(_fidelities(steps, target, idles)), read), of_readout)


def _fidelities(
    steps: Sequence[tuple[str, tuple[int, ...]]], target: Any, idles: bool
) -> Iterator[tuple[tuple[int, ...], float]]:
    """Yield the process fidelity of each gate and each wait, if every gate starts when it can."""
    free_at: dict[int, float] = {}
    for name, qubits in steps:
        start = max(free_at.get(qubit, 0.0) for qubit in qubits)
        for qubit in qubits:
            # Until its first two-qubit gate, a qubit's other gates could as well have waited.
            if idles and qubit in free_at:
                yield (qubit,), _of_waiting(target, qubit, start - free_at[qubit])
            if len(qubits) == 2 or qubit in free_at:
                free_at[qubit] = start + _property(target, name, qubits, "duration")
        if name != "measure":
            # An average gate error r in d dimensions is a process infidelity of r(d + 1)/d.
            yield qubits, 1 - _property(target, name, qubits, "error") * (1 + 0.5 ** len(qubits))


def _of_waiting(target: Any, qubit: int, seconds: float) -> float:
    """Return the process fidelity of a qubit that waits: (1 + 2 exp(−t/T₂) + exp(−t/T₁))/4."""
    known = (target.qubit_properties or [None] * (qubit + 1))[qubit]
    t1, t2 = (getattr(known, name, None) or math.inf for name in ("t1", "t2"))
    return (1 + 2 * math.exp(-seconds / t2) + math.exp(-seconds / t1)) / 4


def _property(target: Any, name: str, qubits: tuple[int, ...], which: str) -> float:
    """Return a gate's "error" or "duration" on these qubits, or 0 if the back end lists none."""
    entry = target[name].get(qubits) if name in target else None
    return float(getattr(entry, which, None) or 0.0)
