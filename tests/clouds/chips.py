"""Small processors in the shapes of Braket's descriptions, and their circuits' distributions."""

import json
import re

import numpy as np
from braket.circuits import Circuit, Gate, Instruction, Noise
from braket.circuits.translations import BRAKET_GATES

PROGRAM = "braket.ir.openqasm.program"
# Two rows of qubits, numbered from 1 as IQM does, and with a gap as Rigetti has.
LADDER = [(1, 2), (2, 3), (3, 4), (6, 7), (7, 8), (8, 9), (1, 6), (2, 7), (3, 8), (4, 9)]


def header(name, version="1"):
    return {"braketSchemaHeader": {"name": f"braket.device_schema.{name}", "version": version}}


def ions(native=("GPI", "GPI2", "ZZ")):
    """The capabilities that set a trap of seven ions apart."""
    means = {"1Q": 0.9998, "2Q": 0.993, "spam": 0.995}
    wiring = {"fullyConnected": True, "connectivityGraph": {}}
    return header("ionq.ionq_device_capabilities") | {
        "paradigm": {"qubitCount": 7, "nativeGateSet": native, "connectivity": wiring},
        "provider": {
            "fidelity": {kind: {"mean": mean} for kind, mean in means.items()},
            "timing": {"T1": 100.0, "T2": 1.0},
        },
    }


def superconducting(native=("cz", "prx"), links=LADDER, errors=()):
    """The same of a chip with these links, of which some have other `errors` than 0.6%."""
    qubits = sorted({qubit for link in links for qubit in link})
    graph = {q: [str(sum(link) - q) for link in links if q in link] for q in qubits}
    times = {name: {"value": 3e-5, "unit": "S"} for name in ("T1", "T2")}

    def listed(kind, error, **more):
        return {"fidelityType": {"name": kind}, "fidelity": 1 - error, **more}

    of_qubits = [listed("RANDOMIZED_BENCHMARKING", 0.001), listed("READOUT", 0.015)]
    of_links = {
        link: [listed("INTERLEAVED", dict(errors).get(link, 0.006), gateName="CZ")]
        for link in links
    }
    wiring = {"fullyConnected": False, "connectivityGraph": graph}
    return header("iqm.iqm_device_capabilities") | {
        "paradigm": {"qubitCount": len(qubits), "nativeGateSet": native, "connectivity": wiring},
        "provider": None,
        "standardized": header("standardized_gate_model_qpu_device_properties")
        | {
            "oneQubitProperties": {q: times | {"oneQubitFidelity": of_qubits} for q in qubits},
            "twoQubitProperties": {
                f"{a}-{b}": {"twoQubitGateFidelity": own} for (a, b), own in of_links.items()
            },
        },
    }


CHIPS = {
    "zz": ions(),
    "ms": ions(("GPI", "GPI2", "MS")),
    "prx": superconducting(),
    "rx": superconducting(("rx", "rz", "cz")),
}


def parsed(source):
    """Return a program that is all in one verbatim box as a circuit, faster than the SDK does."""
    head, body, tail = re.fullmatch(
        r"(?s)(.*)#pragma braket verbatim\nbox\{\n(.*)\}(.*)", source
    ).groups()
    assert re.fullmatch(r"OPENQASM 3\.0;\nbit\[\d+\] b;\n", head), head
    inside = Circuit()
    for line in body.splitlines():
        name, angles, qubits = re.fullmatch(r"(\w+)(?:\((.*)\))? (\$.*);", line).groups()
        gate = BRAKET_GATES[name](*json.loads(f"[{angles or ''}]"))
        inside.add_instruction(Instruction(gate, json.loads(f"[{qubits.replace('$', '')}]")))
    assert [*map(int, re.findall(r"measure \$(\d+)", tail))] == sorted(inside.qubits)
    return Circuit().add_verbatim_box(inside).measure(sorted(inside.qubits))


def distribution(circuit):
    """Return the distribution on a circuit's sorted qubits, by Braket's matrices of its parts."""
    places = {qubit: place for place, qubit in enumerate(sorted(circuit.qubits))}
    n = len(places)
    rho = np.zeros((2,) * 2 * n, dtype=complex)
    rho.flat[0] = 1
    for each in circuit.instructions:
        if isinstance(each.operator, Gate | Noise):
            size, rows = 2 ** len(each.target), [places[qubit] for qubit in each.target]
            kraus = np.reshape(each.operator.to_matrix(), (-1, size, size))
            matrix = np.einsum("kac,kbd->abcd", kraus, kraus.conj()).reshape(size**2, -1)
            axes = [*rows, *(n + row for row in rows)]
            moved = np.moveaxis(rho, axes, range(len(axes)))
            moved = (matrix @ moved.reshape(size**2, -1)).reshape(moved.shape)
            rho = np.moveaxis(moved, range(len(axes)), axes)
    return rho.reshape(2**n, -1).diagonal().real
