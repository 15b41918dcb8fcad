"""Native gates, against the providers' own matrices of them."""

from itertools import product

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_gates import CIRCUITS, cnots, matrix

from hybrid_lchs.circuits.gates import Gate, cnot
from hybrid_lchs.circuits.native import NativeSet

translations = pytest.importorskip("braket.circuits.translations")
SETS = [
    *map(NativeSet._make, product(["gpi2", "prx", "rx"], ["cz", "zz", "ms"])),
    *map(NativeSet._make, product(["prx", "rx"], ["xx", "cnot"])),
]


def native_matrix(gates, of_gate):
    operations = [qml.QubitUnitary(np.array(of_gate(gate)), gate.wires) for gate in gates]
    return qml.matrix(qml.tape.QuantumScript(operations), wire_order=range(3))


def of_braket(gate):
    return translations.BRAKET_GATES[gate.name](*gate.angles).to_matrix()


def assert_equal_but_for_last_turns(found, wanted):
    """The rest must be a product of one-qubit turns about Z, which no measurement sees."""
    rest = found @ wanted.conj().T
    first, second, third = rest.diagonal()[[4, 2, 1]] / rest[0, 0]
    turns = np.kron(np.kron([1, first], [1, second]), [1, third])
    np.testing.assert_allclose(rest / rest[0, 0], np.diag(turns), atol=1e-9)


@given(st.sampled_from(SETS), CIRCUITS)
def test_the_unitary_and_every_two_qubit_gate_are_kept(native, gates):
    found = native.translated(gates, range(3))
    assert_equal_but_for_last_turns(native_matrix(found, of_braket), matrix(gates))
    assert [g.wires for g in found if len(g.wires) == 2] == [g.wires for g in cnots(gates)]
    assert {wire for gate in found for wire in gate.wires} == {0, 1, 2}
    assert {g.angles for g in found if g.name == "rx"} <= {(np.pi / 2,), (np.pi,)}


@given(st.sampled_from(["zz", "ms"]), CIRCUITS)
def test_what_ionq_is_sent_has_the_unitary_by_its_own_conventions(entangler, gates):
    from clouds.ionq import native_matrix as of_ionq

    from hybrid_lchs.execution.providers.ionq import _native_json

    found = NativeSet("gpi2", entangler).translated(gates, range(3))
    sent = native_matrix(found, lambda gate: of_ionq(_native_json(gate)))
    assert_equal_but_for_last_turns(sent, matrix(gates))


def test_rotations_merge_and_repeats_take_no_pulses_between_them():
    gates = [Gate("RX", (0,), 0.3), Gate("RY", (0,), 0.4), Gate("RZ", (0,), 1), *[cnot(0, 1)] * 3]
    names = [gate.name for gate in NativeSet("prx", "cz").translated(gates, [0, 1])]
    assert names == ["prx", "prx", "cz", "cz", "cz", "prx"]


@pytest.mark.parametrize(
    ("names", "wanted"),
    [
        (["GPI", "GPI2", "ZZ"], ("gpi2", "zz")),
        (["cz", "prx", "cc_prx", "measure_ff", "barrier"], ("prx", "cz")),
        (["rx", "rz", "cz", "barrier"], ("rx", "cz")),
        (["prx", "xx", "rz"], ("prx", "xx")),
        (["prx", "xx"], None),
        (["rx", "rz", "iswap"], None),
    ],
)
def test_a_set_is_recognised_by_its_names(names, wanted):
    assert NativeSet.among(names) == wanted
