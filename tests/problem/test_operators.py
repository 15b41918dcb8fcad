"""Operators and states of PennyLane and of other libraries."""

import subprocess
import sys
from fractions import Fraction

import numpy as np
import pennylane as qml
import pytest
import qutip
from scipy.interpolate import CubicSpline
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator
from systems import X, Y, Z, by_expm, random_hermitian, random_matrix, random_vector

import hybrid_lchs as hl

STILL = hl.Problem(np.zeros((4, 4)), "01")
HADAMARD = (X + Z) / np.sqrt(2)
MIXED = np.kron(HADAMARD, np.eye(2)) + np.kron(np.eye(2), Z)


@pytest.fixture
def qiskit():
    return pytest.importorskip("qiskit.quantum_info")


@pytest.mark.parametrize(
    ("operator", "matrix"),
    [
        ((2 * qml.I(0) + qml.Z(0)) ** -1, np.diag([1 / 3, 1 / 3, 1, 1])),
        ((2 * qml.I(0) + qml.Z(0)) ** 0.5, np.diag([3, 3, 1, 1]) ** 0.5),
        ((qml.Hadamard(0) + qml.Z(1)) ** 2, MIXED @ MIXED),
        ((qml.Hadamard(0) + qml.Z(1)) ** 0, np.eye(4)),
        (qml.adjoint(1j * (qml.Hadamard(0) + qml.Z(1)) ** 2), -1j * MIXED @ MIXED),
        (qml.CNOT([1, 0]) ** 3, np.eye(4)[[0, 3, 2, 1]]),
    ],
)
def test_operator_arithmetic(operator, matrix):
    found = hl.exact_state(hl.Problem(operator, "01"), 1)
    np.testing.assert_allclose(found, expm(-matrix)[:, 1], atol=1e-12)


def test_a_power_on_many_wires_needs_no_matrix():
    total = qml.sum(*(qml.Hadamard(wire) for wire in range(13)))
    problem = hl.Problem(qml.Z(0), "0" * 13)
    assert hl.exact(problem, qml.adjoint(total**2), 0) == pytest.approx(13 + 13 * 12 / 2)


def test_a_singular_inverse_is_named():
    with pytest.raises(hl.InputError, match="has an inverse"):
        hl.Problem((qml.I(0) + qml.Z(0)) ** -1, "0")


def test_qutip_objects():
    rng = np.random.default_rng(0)
    A, u0, observable = random_matrix(rng, 3), random_vector(rng, 3), random_hermitian(rng, 3)
    problem = hl.Problem(qutip.Qobj(A), qutip.Qobj(u0), source=0 * qutip.basis(3, 0))
    result = hl.estimate(problem, qutip.Qobj(observable), shots=None, precision=1e-6)
    assert result.certified
    assert result.value == pytest.approx(by_expm(A, u0, observable, 1), abs=1e-6)
    assert hl.sweep(problem, qutip.Qobj(observable), [0]).values.shape == (1, 1)
    with pytest.raises(hl.InputError, match="'bra'; give a ket"):
        hl.Problem(A, qutip.Qobj(u0).dag())


def test_a_qutip_function_of_time():
    H = qutip.QobjEvo([qutip.sigmax(), lambda t: np.cos(t)])
    problem = hl.Problem.from_parts(H=H, u0=qutip.basis(2, 0))
    assert hl.exact(problem, qutip.sigmaz(), 1) == pytest.approx(np.cos(2 * np.sin(1)))


def test_a_linear_operator():
    A = random_matrix(np.random.default_rng(0), 5)
    problem = hl.Problem(LinearOperator((5, 5), matvec=lambda v: A @ v), np.eye(5)[0])
    np.testing.assert_allclose(hl.exact_state(problem, 1), expm(-A)[:, 0], atol=1e-12)
    assert hl.plan(problem, np.eye(5)).certified
    with pytest.raises(hl.LimitError, match="sparse matrix"):
        hl.Problem(LinearOperator((2**20, 2**20), matvec=lambda v: v, dtype=float), "0" * 20)


def test_qiskits_qubit_i_is_wire_i(qiskit):
    terms = qiskit.SparsePauliOp(["IZ", "XY", "IZ", "-iZI"], [1, 0.5, 0.25, 2j])
    matrix = np.kron(1.25 * Z, np.eye(2)) + 0.5 * np.kron(Y, X) + 2 * np.kron(np.eye(2), Z)
    u0 = random_vector(np.random.default_rng(0), 4)
    forms = terms, qiskit.Operator(terms), qiskit.SparseObservable.from_sparse_pauli_op(terms)
    for form in forms:
        found = hl.exact_state(hl.Problem(form, u0), 1)
        np.testing.assert_allclose(found, expm(-matrix) @ u0, atol=1e-12)
    assert hl.exact(STILL, qiskit.Pauli("-IZ"), 0) == -1
    for wires in None, [2, 0, 1]:
        problem = hl.Problem(0 * qml.Z(0), qiskit.Statevector.from_label("+01"), wires=wires)
        found = [hl.exact(problem, op, 0) for op in (qml.Z(0), qml.Z(1), qml.X(2))]
        assert found == pytest.approx([-1, 1, 1])


def test_a_qiskit_sum_is_one_observable(qiskit):
    terms = qiskit.SparsePauliOp(["ZZ", "II"], [1, 0.5])
    assert hl.sweep(STILL, terms, [0], shots=None).values.tolist() == [[-0.5]]
    assert hl.sweep(STILL, [terms, terms], [0], shots=None).values.shape == (2, 1)


def test_a_large_qiskit_sum_stays_a_certified_pauli_sum(qiskit):
    H = qiskit.SparsePauliOp.from_sparse_list([("XX", [0, 1], 1), ("Z", [0], 1)], 40)
    plan = hl.plan(hl.Problem.from_parts(H=H, u0="0" * 40), qml.Z(0), patch=None)
    assert (plan.certified, plan.resources.qubits) == (True, 40)


def test_qiskit_objects_that_do_not_fit_are_refused(qiskit):
    from qiskit.circuit import Parameter, QuantumCircuit

    for observable, message in [
        (qiskit.SparsePauliOp("IIZ"), r"wires \[2\]"),
        (qiskit.SparsePauliOp(["IZ"], np.array([Parameter("a")])), "numbers for all"),
        (qiskit.DensityMatrix.from_label("01"), "does not know"),
    ]:
        with pytest.raises(hl.InputError, match=message):
            hl.exact(STILL, observable, 0)
    with pytest.raises(hl.InputError, match="from_qiskit"):
        hl.Problem(X, lambda: QuantumCircuit(1))
    with pytest.raises(hl.InputError, match="qubit i is wire i"):
        hl.Problem(X, qiskit.Statevector([0, 1]), wires=["a"])


class Unknown:
    def __array__(self, dtype=None, copy=None):
        return np.eye(2)


class UnknownAndCallable(Unknown):
    def __call__(self, value):
        return np.eye(2)


@pytest.mark.parametrize("A", [Unknown(), [Unknown()], lambda t: Unknown(), UnknownAndCallable()])
def test_an_unknown_object_is_not_guessed_at(A):
    with pytest.raises(hl.InputError, match="Unknown"):
        hl.Problem(A, "0")


@pytest.mark.parametrize(
    "A",
    [
        [[Fraction(1, 2)]],
        qml.numpy.array([[0.5]]),
        (np.array([0.5]),),
        np.float16([[0.5]]),
        CubicSpline([0, 1], [[[0.0]], [[1.0]]]),
    ],
)
def test_plain_arrays_and_callable_objects_are_taken(A):
    assert hl.exact(hl.Problem(A, range(1, 2)), [[1]], 1) == pytest.approx(np.exp(-1))


@pytest.mark.slow
def test_no_other_quantum_library_is_imported():
    script = """
import sys, hybrid_lchs as hl
hl.exact(hl.Problem([[1]], [1]), [[1]], 1)
assert not {"qutip", "qiskit"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
