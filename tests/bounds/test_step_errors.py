import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from systems import random_matrix

import hybrid_lchs as hl
from hybrid_lchs.bounds import commutators
from hybrid_lchs.planning.evolutions.products import product_formula, step_bound
from hybrid_lchs.problem.fitted import FittedEquation


def shared_errors(fitted):
    return step_bound(fitted, product_formula(fitted), only_a=True)


def node_errors(fitted):
    return step_bound(fitted, product_formula(fitted), only_a=False)


def product_error(fitted, node, steps):
    generator = fitted.generator
    terms = generator.words.with_coefficients(generator.angles(node, np.array([0.0, 1.0]))[0])
    halves = [
        expm(-0.5j * terms[group].dense() / steps) for group in product_formula(fitted).groups
    ]
    step = np.linalg.multi_dot([*halves, *halves[::-1]])
    product = np.linalg.matrix_power(step, steps) @ expm(-1j * terms[terms.is_identity].dense())
    return np.linalg.norm(product - expm(-1j * terms.dense()), 2)


@given(
    seed=st.integers(0, 10**6),
    size=st.floats(0.1, 3),
    steps=st.integers(1, 9),
    node=st.floats(-9, 9),
)
def test_bounds_hold_for_random_generators(seed, size, steps, node):
    A = size * random_matrix(np.random.default_rng(seed), 4)
    fitted = FittedEquation(hl.Problem(A, "00").equation, [1.0], 1e-6)
    growth = np.exp(-product_formula(fitted).spectrum.window(0, 1)[0])
    assert product_error(fitted, -1j, steps) <= growth * shared_errors(fitted)(1, 0, 1, steps)
    assert product_error(fitted, node, steps) <= node_errors(fitted)(node, 0, 1, steps)


@given(seed=st.integers(0, 10**6), t=st.floats(0.05, 12), steps=st.integers(1, 300))
def test_the_telescoped_bound_holds_where_it_is_tight(seed, t, steps):
    x, z, zz, loss = t * np.random.default_rng(seed).normal(size=4)
    H = x * (qml.X(0) + qml.X(1)) + z * qml.Z(0) + zz * qml.Z(0) @ qml.Z(1)
    problem = hl.Problem(1j * H + 0.03 * loss * qml.Z(1), "00")
    fitted = FittedEquation(problem.equation, [1.0], 1e-6)
    bound = fitted.growth(0, 1) * shared_errors(fitted)(1, 0, 1, steps)
    assert product_error(fitted, -1j, steps) <= bound + 1e-13


def test_the_telescoped_bound_saves_steps():
    fitted = FittedEquation(hl.models.dissipative_ising(6).equation, [1.0], 1e-6)
    operator = fitted.generator.words
    usual = commutators.splitting_norms(
        operator.with_coefficients(operator.coefficients[None]), product_formula(fitted).groups
    )
    assert (
        product_error(fitted, -1j, 60)
        < shared_errors(fitted)(1, 0, 1, 60)
        < 0.65 * usual.sum() / 60**2
    )


@pytest.mark.parametrize(
    "limits",
    [
        {"_DENSE_QUBITS": 0},
        {"_DENSE_QUBITS": 0, "_FEW_TERMS": 0},
        {"_MOST_WORK": 0},
        {"_DENSE_QUBITS": 0, "_MOST_WORD_PAIRS": 0},
    ],
    ids=["pauli", "sparse", "crude", "norms only"],
)
def test_the_algebras_for_large_systems_bound_the_dense_one(limits, monkeypatch):
    system = hl.Problem(
        0.3 * qml.Y(0) @ qml.Z(2) + 1j * qml.X(0) + qml.Z(0) @ qml.X(1) + 1j * qml.Y(1), "000"
    ).equation
    dense = node_errors(FittedEquation(system, [1.0], 1e-6))(2.0, 0, 1, 4)
    for name, value in limits.items():
        monkeypatch.setattr(commutators, name, value)
    assert (
        0.999999 * dense
        <= node_errors(FittedEquation(system, [1.0], 1e-6))(2.0, 0, 1, 4)
        <= 10 * dense
    )
