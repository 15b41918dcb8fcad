"""The bias bound with the telescoped ends, where it is tightest."""

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from systems import expectation, random_vector

import hybrid_lchs as hl
from hybrid_lchs.algebra.paulis import PauliSum
from hybrid_lchs.bounds import step_errors


@given(
    seed=st.integers(0, 10**6), t=st.floats(0.05, 3), steps=st.integers(2, 200), bits=st.booleans()
)
def test_the_bias_bound_holds_for_every_column(seed, t, steps, bits):
    rng = np.random.default_rng(seed)
    x, zz, loss = rng.normal(size=3)
    A = 1j * (x * (qml.X(0) + qml.X(1)) + zz * qml.Z(0) @ qml.Z(1)) + 0.1 * loss * qml.Z(1)
    u0 = np.eye(4)[2] if bits else random_vector(rng, 4)
    observable = rng.normal() * qml.Y(0) + rng.normal() * qml.X(0) @ qml.Z(1) + qml.Z(0)
    settings = {"evolution": hl.Trotter(steps, True), "shots": None, "precision": 1e-2}
    design = hl.plan(hl.Problem(A, "10" if bits else u0), observable, t, **settings).design
    words = design.propagator.generator.words
    halves = [
        expm(-t / steps / 2 * words[group].dense()) for group in design.propagator.plain.groups
    ]
    found = np.linalg.matrix_power(np.linalg.multi_dot([*halves, *halves[::-1]]), steps) @ u0
    true = expm(-t * words.dense()) @ u0
    for matrix, bias in zip(
        (qml.matrix(observable, [0, 1]), np.eye(4)), design.biases["evolution"], strict=True
    ):
        assert abs(expectation(matrix, found) - expectation(matrix, true)) <= bias + 1e-12


def test_the_norms_equal_the_dense_ones():
    rng = np.random.default_rng(0)
    K, observable = (
        PauliSum.of(3, zip(*rng.integers(0, 8, (2, 9)).tolist(), values, strict=True))
        for values in (random_vector(rng, 9), rng.normal(size=9))
    )
    state = hl.Problem(qml.Z(0), "101").equation.initial
    assert step_errors.on_state(K, state) == pytest.approx(np.linalg.norm(K.dense()[:, 5]))
    product = observable.dense() @ K.dense()
    assert step_errors.in_expectation(K, observable) == pytest.approx(
        np.linalg.norm(product + product.conj().T, 2) / 2
    )
