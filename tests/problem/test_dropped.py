"""Whatever is dropped from an input is inside the interval."""

import numpy as np
import pennylane as qml
import pytest
import qutip
import scipy.sparse as sp
from checks import is_right
from hypothesis import given
from hypothesis import strategies as st
from systems import X, Y, Z, by_expm

import hybrid_lchs as hl
from hybrid_lchs.algebra.decomposition import decompose

SIZE = 1024
BUMP = 0.125 * np.eye(1, SIZE)[0]
PLUS = np.eye(2, SIZE).sum(axis=0) / np.sqrt(2)
OFFSET = sp.diags_array(2.0**40 + BUMP)


@pytest.mark.parametrize(
    ("problem", "question", "wanted"),
    [
        (hl.Problem(1j * OFFSET, PLUS), qml.Y(9), np.sin(0.125)),
        (hl.Problem(1j * OFFSET, PLUS), hl.Normalized(qml.Y(9)), np.sin(0.125)),
    ],
)
def test_small_terms_beside_a_huge_one_are_kept_where_they_matter(problem, question, wanted):
    result = hl.estimate(problem, question, shots=None, precision=0.02)
    assert result.value == pytest.approx(wanted, abs=1e-3)
    assert result.meets_precision


def test_a_single_hadamard_test_keeps_them_too():
    found = hl.hadamard_test(hl.Problem(1j * OFFSET, PLUS), qml.Y(9), 1, 0, 0, tolerance=0.01)
    assert found == pytest.approx(np.sin(0.125), abs=0.01)


@pytest.mark.parametrize(
    ("problem", "question", "wanted"),
    [
        (
            hl.Problem(1j * qml.Hermitian(OFFSET.toarray(), range(10)), PLUS),
            qml.Y(9),
            np.sin(0.125),
        ),
        (hl.Problem(0 * qml.X(9), "0" * 10), OFFSET, 2.0**40 + 0.125),
    ],
    ids=["inside an operator", "in the observable"],
)
def test_what_a_decomposition_drops_is_counted(problem, question, wanted):
    assert is_right(hl.estimate(problem, question, shots=None, precision=0.1), wanted)


@given(seed=st.integers(0, 10**6), qubits=st.integers(1, 6), exponent=st.integers(0, 55))
def test_a_decomposition_errs_by_no_more_than_it_drops_and_rounds(seed, qubits, exponent):
    rng = np.random.default_rng(seed)
    entries = 2.0**exponent + rng.normal(size=2**qubits) * (rng.random(2**qubits) < 0.3)
    paulis, dropped = decompose(np.diag(entries))
    # The large constant is taken off both sides first, which is exact.
    rest = paulis.with_coefficients(paulis.coefficients - 2.0**exponent * paulis.is_identity)
    error = np.abs(np.diag(rest.dense()) - (entries - 2.0**exponent)).max()
    assert error <= dropped + qubits * np.finfo(float).eps * np.abs(paulis.coefficients).sum()


@pytest.mark.parametrize(
    "form", [np.array, lambda m: qml.pauli_decompose(m, check_hermitian=False)]
)
def test_the_anti_hermitian_part_that_passes_for_rounding_is_counted(form):
    H = 1e10 * np.eye(2) + X - 0.3j * Z
    result = hl.estimate(hl.Problem.from_parts(H=form(H), u0="0"), Z, shots=None)
    assert is_right(result, by_expm(1j * X + 0.3 * Z, [1, 0], Z, 1))
    assert not result.meets_precision
    with pytest.raises(hl.LimitError, match="not Hermitian, and by t = 10"):
        hl.plan(hl.Problem.from_parts(H=form(H), u0="0"), Z, 10)


def test_a_solvers_density_matrix_is_taken_and_its_noise_counted():
    lower, rho = 0.5 * np.eye(2, k=1), np.array([[0.6, 0.2], [0.2, 0.4]])
    options = {"atol": 1e-13, "rtol": 1e-12}
    X_, rho_, lower_, Z_ = map(qutip.Qobj, (X, rho, lower, Z))
    wanted = qutip.mesolve(X_, rho_, [0, 1], [lower_], e_ops=Z_, options=options).expect[0][1]
    clean, noisy = (
        hl.estimate(hl.Lindblad(X, [lower], rho + noise * 1j * Y), Z, shots=None, precision=1e-4)
        for noise in (0, 2e-6)
    )
    assert is_right(noisy, wanted)
    assert 2e-6 < noisy.bias_bound - clean.bias_bound < 2e-5
    with pytest.raises(hl.InputError, match="rho0 is not Hermitian"):
        hl.Lindblad(X, [lower], rho + 1e-3j * Y)
