"""A circuit as OpenQASM text, in the form that each tool loads."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from hybrid_lchs.circuits.gates import MEASURE, RESET, Gate


@dataclass(frozen=True)
class Dialect:
    """The lines that differ between tools, as format strings."""

    header: str
    cnot: str
    measure: str
    has_barriers: bool = True
    has_resets: bool = True

    def program(self, gates: Iterable[Gate], qubits: int, wires: Sequence[int], keep: bool) -> str:
        """Return the OpenQASM program that applies `gates` and measures `wires`.

        With `keep`, a barrier follows each CNOT, so that no compiler cancels repeated ones. Any
        readings among the gates give the last bits, and stand for the last of `wires`.
        """
        lines, gates = [self.header.format(qubits=qubits, bits=len(wires))], list(gates)
        bit = finals = len(wires) - sum(gate.name == MEASURE for gate in gates)
        for gate in gates:
            targets = ",".join(f"q[{wire}]" for wire in gate.wires)
            if gate.name == RESET:
                lines.append(f"reset {targets};")
            elif gate.name == MEASURE:
                lines.append(self.measure.format(wire=gate.wires[0], bit=bit))
                bit += 1
            elif gate.name != "CNOT":
                lines.append(f"{gate.name.lower()}({gate.angle:.16e}) {targets};")
            else:
                lines.append(f"{self.cnot} {targets};")
                lines += [f"barrier {targets};"] * (keep and self.has_barriers)
        lines += [
            self.measure.format(wire=wire, bit=bit) for bit, wire in enumerate(wires[:finals])
        ]
        return "\n".join(lines) + "\n"


_QASM2 = Dialect(
    'OPENQASM 2.0;\ninclude "qelib1.inc";\nqreg q[{qubits}];\ncreg c[{bits}];',
    "cx",
    "measure q[{wire}] -> c[{bit}];",
)
_QASM3 = Dialect(
    'OPENQASM 3.0;\ninclude "stdgates.inc";\nqubit[{qubits}] q;\nbit[{bits}] c;',
    "cx",
    "c[{bit}] = measure q[{wire}];",
)
DIALECTS = {
    "qasm2": _QASM2,
    "qasm3": _QASM3,
    # Braket has its gates built in, and takes no include.
    "braket": replace(
        _QASM3,
        header="OPENQASM 3.0;\nbit[{bits}] c;\nqubit[{qubits}] q;",
        cnot="cnot",
        has_resets=False,
    ),
    # Cirq's importer knows no barrier.
    "cirq": replace(_QASM2, has_barriers=False),
}
