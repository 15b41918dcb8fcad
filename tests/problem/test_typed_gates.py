"""Gates typed with few digits are made unitary, and the bias covers the change."""

import numpy as np
import pennylane as qml
import pytest
import scipy.stats
from scipy.stats import unitary_group
from systems import Z

import hybrid_lchs as hl

HADAMARD = np.array([[1, 1], [1, -1]])
TYPED = 0.70710678 * HADAMARD
PHASES = np.exp(1j * np.arange(16))
GATES = {
    "eight digits": lambda: qml.QubitUnitary(TYPED, 0),
    "six digits": lambda: qml.QubitUnitary(0.707107 * HADAMARD, 0),
    "single": lambda: qml.QubitUnitary(TYPED.astype(np.float32), 0),
    "large": lambda: qml.QubitUnitary(unitary_group.rvs(16, random_state=0).round(8), range(4)),
    "diagonal": lambda: qml.DiagonalQubitUnitary(0.9999999 * PHASES, range(4)),
    "adjoint": lambda: qml.adjoint(qml.QubitUnitary(TYPED, 0)),
    "power": lambda: qml.pow(qml.QubitUnitary(TYPED, 0), 5),
    "controlled": lambda: qml.ControlledQubitUnitary(TYPED, [1, 0], control_values=[0]),
    "controlled single": lambda: qml.ControlledQubitUnitary(np.float32(TYPED), [1, 0], [0]),
    "controlled angle": lambda: qml.ctrl(qml.QubitUnitary(TYPED, 0) @ qml.RX(0.3, 2), 1, [0]),
    "product": lambda: qml.QubitUnitary(TYPED, 0) @ qml.RX(0.3, 1) @ qml.QubitUnitary(TYPED, 2),
    "state": lambda: qml.StatePrep(TYPED[0], 0),
}


def as_typed(gate):
    if isinstance(gate, qml.StatePrep):
        return np.kron(gate.data[0], np.eye(8)[0])
    return qml.matrix(gate, wire_order=range(4))[:, 0]


@pytest.mark.parametrize("make", GATES.values(), ids=GATES)
def test_the_state_is_within_its_stated_error_of_the_typed_one(make):
    initial = hl.Problem(qml.Z(3), make()).equation.initial
    assert np.linalg.norm(initial.vector) == pytest.approx(1, abs=1e-13)
    assert 0 < np.linalg.norm(initial.vector - as_typed(make())) <= initial.error + 1e-14 < 1e-6


@pytest.mark.parametrize("kind", ["six digits", "state"])
def test_each_interval_holds_the_answer_for_the_typed_numbers(kind):
    gate, nothing = GATES[kind](), np.zeros((2, 2))
    norm = np.linalg.norm(as_typed(gate))
    for problem, question, wanted in [
        (hl.Problem(nothing, gate), np.eye(2), norm**2),
        (hl.Problem(nothing, [0.5**0.5] * 2), hl.Linear(gate), norm),
        (hl.Lindblad(nothing, [], gate), np.eye(2), norm**2),
    ]:
        low, high = hl.estimate(problem, question, precision=1e-5, shots=None).interval
        assert low <= wanted <= high


@pytest.mark.parametrize(
    "gate",
    [
        qml.QubitUnitary(0.7071 * HADAMARD, 0),
        qml.QubitUnitary(np.full((2, 2), np.nan), 0),
        qml.QubitUnitary(np.float32(0.7071 * HADAMARD), 0),
        qml.DiagonalQubitUnitary(0.9999 * PHASES, range(4)),
        qml.StatePrep([0.7071, 0.7071], 0),
    ],
)
def test_what_is_off_by_more_than_rounding_is_refused(gate):
    with pytest.raises(hl.InputError, match=r"not one unitary gate|vector of norm"):
        hl.Problem(qml.Z(3), gate)


def test_a_gradient_passes_a_typed_gate():
    def make(x):
        return hl.Problem(0 * Z, [qml.QubitUnitary(TYPED, 0), qml.RY(x[0], 0)])

    found = hl.gradient(make, [0.3], Z, precision=1e-4, shots=None)
    assert found.values == pytest.approx([-np.cos(0.3)], abs=1e-4)


@pytest.mark.parametrize("wires", [1, 4])
def test_a_parameter_that_changes_a_prepared_vectors_norm_is_refused(wires):
    def make(x):
        return hl.Problem(qml.Z(wires - 1), qml.StatePrep([x[0], 0.8], 0))

    with pytest.raises(hl.InputError, match="stops being unitary"):
        hl.gradient(make, [0.6], qml.Z(0), shots=None)


@pytest.mark.parametrize("wires", [1, 4])
def test_making_a_gate_unitary_does_not_hide_a_parameter(wires):
    def make(x):
        return hl.Problem(qml.Z(wires - 1), qml.QubitUnitary(x[0] / 0.6 * np.eye(2), 0))

    ((low, high),) = hl.gradient(make, [0.6], qml.Z(0), shots=None).intervals
    assert low <= 2 / 0.6 * np.exp(-2) <= high


def test_the_rounding_of_v_still_counts_after_a_rescaling():
    spring, v = hl.Problem([[0, -1], [9, 0.4]], [1, 0]), qml.StatePrep([0.707107] * 2, 0)
    found = hl.estimate(spring, hl.Linear(v), 1e-12, precision=1e-9, shots=None, rescale="diagonal")
    assert found.interval[0] <= 0.707107 <= found.interval[1]


def test_a_root_of_a_rounded_reflection_is_refused():
    turn = scipy.stats.unitary_group.rvs(2, random_state=0)
    reflection = np.round(turn @ np.diag([1, -1]) @ turn.conj().T, 7)
    with pytest.raises(hl.InputError, match="not one unitary gate"):
        hl.Problem(np.zeros((2, 2)), qml.pow(qml.QubitUnitary(reflection, 0), 0.5))
