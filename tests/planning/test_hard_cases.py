"""Problems at which a bound or a step search could slip."""

import numpy as np
import pennylane as qml
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from systems import X, Y, Z, by_expm, by_ode, expectation

import hybrid_lchs as hl
from hybrid_lchs.circuits.splitting import word_splitting

SUMMED = {"shots": None, "method": "statevector"}


def switched(size, rest):
    return lambda s: size * (X if s < 0.5 else Z) + rest(s)


@pytest.mark.parametrize("ratio", [1e3, 1e8, 1e11])
def test_a_small_commutator_beside_large_terms_counts(ratio):
    H = np.kron(np.diag([ratio, 0, 0, 1]), X) + np.kron(np.diag([0, ratio, 0, 1]), Z)
    result = hl.estimate(hl.Problem(1j * H, "110"), qml.Z(2), **SUMMED)
    assert abs(result.value - by_expm(1j * (X + Z), [1, 0], Z, 1)) <= result.bias_bound


@pytest.mark.parametrize(("extra", "groups"), [(0, 1), (1e-12, 2)])
def test_large_pauli_sums_merge_only_what_commutes(extra, groups):
    H = qml.X(0) @ qml.X(20) + qml.Y(0) @ qml.Y(20) + qml.Z(0) + (1 + extra) * qml.Z(20)
    assert (
        len(word_splitting(hl.Problem(1j * H, "0" * 21).equation.generator([1.0], 0)).groups)
        == groups
    )


def test_the_coherent_bound_allows_for_large_angles():
    circuit = hl.coherent_circuit(hl.Problem(1.2e6j * Z, [1, 1]), 1.1)
    assert circuit.error_bound > 1.32e6 * np.finfo(float).eps


def test_each_start_time_has_its_own_window():
    def decay(s):
        return np.exp(-(1 - s) + (np.cos(20) - np.cos(20 * s)) / 20)

    problem = hl.Problem(lambda s: [[1 + np.sin(20 * s)]], [1], source=[1])
    result = hl.estimate(
        problem, [[1]], precision=1e-8, evolution=hl.Trotter(shared=False), **SUMMED
    )
    assert (
        abs(result.value - (decay(0) + quad(decay, 0, 1, epsabs=1e-13)[0]) ** 2)
        <= result.bias_bound
    )


def test_an_undeclared_jump_inside_one_of_many_steps():
    problem = hl.Problem(switched(20j, lambda s: 0), [1, 0])
    result = hl.estimate(problem, X, precision=1e-7, evolution=hl.Trotter(1025), **SUMMED)
    exact = expectation(X, expm(-10j * Z) @ expm(-10j * X)[:, 0])
    assert 1e-6 < abs(result.value - exact) <= result.bias_bound


def test_one_poor_step_does_not_rule_out_a_few_good_ones():
    A = switched(20j, lambda s: 0.02j * s * Y)
    problem = hl.Problem(A, [1, 0], breakpoints=[0.5])
    result = hl.estimate(problem, X, precision=1e-7, evolution=hl.Trotter(), **SUMMED)
    assert result.value == pytest.approx(expectation(X, by_ode(A, [1, 0], 1)), abs=1e-7)


def test_a_node_without_error_still_gets_steps():
    problem = hl.Problem(switched(5j, lambda s: 0.02 * (np.eye(2) + Z)), [1, 0], breakpoints=[0.5])
    plan = hl.plan(problem, X, precision=0.1, shots=None, evolution=hl.Trotter(shared=False))
    assert plan.meets_precision
    assert plan.resources.two_qubit_gates < 1000


def test_extreme_units():
    result = hl.estimate(hl.Problem([[1e-170]], [0], source=[1e-170]), [[1]], 1e170, **SUMMED)
    assert abs(result.value - (1 - np.exp(-1)) ** 2) <= result.bias_bound <= 1e-2
    for size in 1e-200, 1e200:
        with pytest.raises(ValueError, match="Scale it"):
            hl.estimate(hl.Problem(X, [1, 0]), size * Z, precision=size)
