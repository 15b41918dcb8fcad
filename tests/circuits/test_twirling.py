"""Twirls and echoes, against PennyLane's matrices of the same gates."""

from itertools import product

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from random_gates import CIRCUITS, cnots, matrix

from hybrid_lchs.circuits.gates import Gate, cnot
from hybrid_lchs.circuits.twirling import halves, random_bits, twirled, undone


@given(CIRCUITS, st.integers())
def test_a_twirl_keeps_the_unitary_and_the_cnots(gates, seed):
    dressed = twirled(gates, random_bits(seed))
    assert abs(np.vdot(matrix(gates), matrix(dressed))) == pytest.approx(8)
    assert cnots(dressed) == cnots(gates)


@given(CIRCUITS)
def test_an_echo_is_the_identity_and_a_half_echo_has_the_same_depth(gates):
    first, second = halves(gates)
    assert [*first, *second] == gates
    assert abs(np.trace(matrix([*undone(gates), *gates]))) == pytest.approx(8)
    assert 2 * len(cnots(second)) - len(cnots(gates)) in (0, 1)


@pytest.mark.parametrize("rest", [3e-14, 1e-12, 1e-10])
@pytest.mark.parametrize("flip", [0, np.pi])
def test_rotations_that_nearly_cancel_keep_their_digits(rest, flip):
    there = [Gate("RX", (0,), 0.7), Gate("RY", (0,), 1.1)]
    back = [gate.inverse() for gate in reversed(there)]
    gates = [*there, Gate("RX", (0,), rest), *back, Gate("RZ", (0,), 0.4), Gate("RX", (0,), flip)]
    change = matrix(gates, 1).conj().T @ matrix(twirled(gates, iter(())), 1)
    np.testing.assert_allclose(change / change[0, 0], np.eye(2), atol=1e-13)


def test_all_twirls_together_turn_a_coherent_error_into_shrinking():
    word, total = qml.matrix(qml.Z(0) @ qml.Z(1)), 0
    for bits in product((0, 1), repeat=4):
        gates = twirled([cnot(0, 1)], iter(bits))
        gates.insert(gates.index(cnot(0, 1)) + 1, Gate("RX", (1,), 0.3))
        total += matrix(gates, 2).conj().T @ word @ matrix(gates, 2) / 16
    np.testing.assert_allclose(total, np.cos(0.3) * qml.matrix(qml.I(0) @ qml.Z(1)), atol=1e-12)
