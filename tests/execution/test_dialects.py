"""Each dialect, loaded and run by the tool that it is for."""

import json
from importlib.util import find_spec

import numpy as np
import pytest
from checks import is_right
from open_systems import damped_ising
from systems import holds, two_qubits

import hybrid_lchs as hl

if not all(map(find_spec, ["qiskit_aer", "qiskit_qasm3_import", "braket", "cirq", "ply"])):
    pytest.skip("the dev extra is not installed", allow_module_level=True)

import cirq
from braket.devices import LocalSimulator
from braket.ir.openqasm import Program
from cirq.contrib.qasm_import import circuit_from_qasm
from qiskit import qasm2, qasm3, transpile
from qiskit_aer import AerSimulator

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.slow]
PROBLEM, OBSERVABLE, EXACT = two_qubits()


def by_qiskit(load):
    def counts(text, shots, seed):
        circuit = load(text)
        if "barrier" in text:
            assert transpile(circuit, optimization_level=1).count_ops()["cx"] == text.count("\ncx ")
        return AerSimulator().run(circuit, shots=shots, seed_simulator=seed).result().get_counts()

    return counts


def by_braket(text, shots, _):
    return LocalSimulator().run(Program(source=text), shots=shots).result().measurement_counts


def by_cirq(text, shots, seed):
    result = cirq.Simulator(seed=seed).run(circuit_from_qasm(text), repetitions=shots)
    bits = np.hstack([result.measurements[f"c_{n}"] for n in range(text.count("measure"))])
    rows, counts = np.unique(bits, axis=0, return_counts=True)
    return {"".join(map(str, row)): count for row, count in zip(rows, counts, strict=True)}


TOOLS = {
    "qasm2": (by_qiskit(qasm2.loads), "c0_last", "c0_first"),
    "qasm3": (by_qiskit(qasm3.loads), "c0_last", "c0_first"),
    "braket": (by_braket, "c0_first", "c0_last"),
    "cirq": (by_cirq, "c0_first", "c0_last"),
}


@pytest.mark.parametrize("settings", [{}, {"evolution": hl.Trotter(), "zne": True}], ids=str)
@pytest.mark.parametrize("dialect", TOOLS)
@pytest.mark.exhaustive
def test_a_round_trip(tmp_path, dialect, settings):
    def plan():
        return hl.plan(PROBLEM, OBSERVABLE, precision=0.1, confidence=0.9999, **settings)

    run, *orders = TOOLS[dialect]
    manifest = hl.export_qasm(plan(), tmp_path / "out", dialect=dialect)
    counts = {
        entry["file"]: run((manifest.parent / entry["file"]).read_text(), entry["shots"], n << 20)
        for n, entry in enumerate(json.loads(manifest.read_text())["circuits"])
    }
    again = plan()
    right, wrong = (
        hl.combine(again, hl.import_counts(again, manifest, counts, bit_order=order))
        for order in orders
    )
    assert is_right(right, EXACT)
    assert not holds(wrong, EXACT)
    assert "leaves out device noise" in str(right)


@pytest.mark.parametrize("dialect", ["qasm2", "qasm3", "cirq"])
@pytest.mark.parametrize("is_open", [True, False])
def test_a_round_trip_with_resets_or_readings(tmp_path, dialect, is_open):
    call = damped_ising(2, t=1.0).call if is_open else (PROBLEM, OBSERVABLE, 1.0)
    steps = hl.Dilation(2, calibrate=True)
    plan = hl.plan(*call, shots=1500, confidence=0.999, evolution=steps, seed=0)
    manifest, (run, order, _) = hl.export_qasm(plan, tmp_path, dialect), TOOLS[dialect]
    counts = {
        each["file"]: run((tmp_path / each["file"]).read_text(), each["shots"], 10**6 * seed)
        for seed, each in enumerate(json.loads(manifest.read_text())["circuits"])
    }
    assert is_right(hl.combine(plan, hl.import_counts(plan, manifest, counts, bit_order=order)))
