"""Random circuits on three wires, and their matrices by PennyLane."""

import numpy as np
import pennylane as qml
from hypothesis import strategies as st

from hybrid_lchs.circuits.gates import Gate, cnot

ANGLES = st.sampled_from([0.0, np.pi / 2, np.pi]) | st.floats(-7, 7)
ROTATIONS = st.builds(
    Gate, st.sampled_from(["RX", "RY", "RZ"]), st.tuples(st.integers(0, 2)), ANGLES
)
CNOTS = st.permutations(range(3)).map(lambda wires: cnot(*wires[:2]))
CIRCUITS = st.lists(ROTATIONS | CNOTS, max_size=12)


def matrix(gates, wires=3):
    operations = [
        qml.CNOT(on) if name == "CNOT" else getattr(qml, name)(angle, on)
        for name, on, angle in gates
    ]
    return qml.matrix(qml.tape.QuantumScript([qml.I(0), *operations]), wire_order=range(wires))


def cnots(gates):
    return [gate for gate in gates if gate.name == "CNOT"]
