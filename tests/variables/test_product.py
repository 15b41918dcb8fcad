"""Rescaling by a product, and the shift to a sector."""

import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from hypothesis import given
from hypothesis import strategies as st
from lattices import (
    asymmetric_chain,
    chain,
    current,
    hatano_nelson,
    hop,
    number,
    random_local,
    total,
)
from systems import holds, random_vector

import hybrid_lchs as hl
from hybrid_lchs.recipes.origins import design_behind
from hybrid_lchs.variables.overlaps import diagonal_of
from hybrid_lchs.variables.product import ProductScaling

SKEWED = asymmetric_chain(4, "0110", 0.4)
EXACT = {"precision": 1e-6, "shots": None, "scalable": True, "rescale": "diagonal"}


def kinds(result):
    return [change.kind for change in design_behind(result.experiment).budget.question.changes]


def dimers():
    qml.Hadamard(0), qml.CNOT([0, 1]), qml.X(1), qml.S(1), qml.RY(0.4, 3), qml.GlobalPhase(0.7)


@given(seed=st.integers(0, 10**6))
def test_the_words_are_those_of_the_rescaled_matrix(seed):
    rng = np.random.default_rng(seed)
    equation = random_local(rng, 4, 10, widest=4).equation
    scaling = ProductScaling(rng.normal(size=4))
    W, changed = diagonal_of(scaling.wire_weights), scaling.equation(equation).operator.at(0)
    wanted = equation.operator.at(0).matrix * W / W[:, None]
    assert np.linalg.norm(changed.matrix - wanted, 2) <= changed.matrix_error < 1e-9


@pytest.mark.parametrize(
    ("u0", "question"),
    [
        ("0110", number(0)),
        ("0110", hop(1, 2) + 0.5 * current(0, 1) + qml.Z(3)),
        ("0110", hl.Normalized(qml.Z(0), 0.5)),
        ("0110", hl.Linear("1010")),
        (dimers, qml.X(0) + qml.Z(1)),
        (dimers, hl.Linear(lambda: [qml.X(0), qml.RX(0.3, 2), qml.T(2)])),
        (random_vector(np.random.default_rng(0), 16), hl.Linear(np.arange(16) / 30)),
    ],
)
def test_every_question_is_answered_in_the_users_variables(u0, question):
    problem = asymmetric_chain(4, u0, 0.4)
    result = hl.estimate(problem, question, 4.0, **EXACT)
    assert kinds(result) == ["product"]
    assert is_right(result, hl.exact(problem, question, 4.0))
    assert result.meets_precision
    assert result.certified


def test_the_interval_covers_the_value_and_the_norm():
    plan = hl.plan(SKEWED, hop(1, 2) + number(0), 3.0, 0.2, scalable=True)
    results = [hl.combine(plan, hl.run(plan, method="statevector", seed=n)) for n in range(60)]
    value, norm = (hl.exact(SKEWED, each, 3.0) for each in (hop(1, 2) + number(0), qml.I(0)))
    assert kinds(plan) == ["product"]
    assert np.mean([holds(each, value) for each in results]) >= 0.93
    assert np.mean([holds(each.norm_squared, norm) for each in results]) >= 0.93


def test_asymmetric_hopping_needs_no_ancilla_and_few_shots():
    cost = hl.plan(*hatano_nelson(t=4.0), scalable=True).resources
    assert (cost.qubits, cost.circuits) == (8, 1)
    assert cost.shots <= 5e6


@pytest.mark.slow
def test_a_chain_past_any_matrix_is_rescaled():
    problem = asymmetric_chain(70, "0" * 35 + "1" * 35)
    plan = hl.plan(problem, hl.Normalized(number(34), 0.5), 2.0, 0.05)
    assert plan.scalable
    assert plan.resources.shots < 1e5


def test_readout_errors_are_taken_out_of_weighed_readings():
    def misread(measurement, **_):
        for wire in measurement.wires:
            qml.BitFlip(0.05, wire)

    noise = qml.NoiseModel({}, meas_map={qml.noise.meas_eq(qml.probs): misread})
    settings = {**EXACT, "precision": 1e-2, "noise": noise, "t": 3.0}
    raw, mended = (
        hl.estimate(SKEWED, number(0), mitigate_readout=m, **settings) for m in (False, True)
    )
    assert mended.compare().error < 0.01 < raw.compare().error


@pytest.mark.slow
def test_pilots_gradients_drives_calibration_and_tensors_take_the_product():
    pytest.importorskip("quimb")
    loose = {**EXACT, "precision": 1e-3}
    L = total(0.4 * current(i, j) for i, j in chain(4))
    H = total(hop(i, j) for i, j in chain(4))
    driven = hl.Problem.from_parts(L, lambda t: H + np.cos(t) * qml.Z(1), "0110")
    results = [
        hl.estimate(SKEWED, hl.Normalized(number(0)), 3.0, precision=0.05, scalable=True, seed=0),
        hl.estimate(driven, number(0), 3.0, **loose),
        hl.estimate(SKEWED, number(0), 3.0, "default.tensor", **loose),
        hl.estimate(
            asymmetric_chain(6, "000111", 0.4),
            number(2),
            3.0,
            shots=None,
            evolution=hl.Trotter("calibrate"),
        ),
    ]
    for result in results:
        assert kinds(result) == ["product"]
        assert is_right(result)
    slope = hl.gradient(lambda p: asymmetric_chain(4, "0110", p[0]), [0.4], number(0), 2.0, **loose)
    assert slope.intervals[0, 0] <= slope.exact()[0] <= slope.intervals[0, 1]


def test_a_state_that_cannot_be_rescaled_is_named():
    problem = asymmetric_chain(14, lambda: [qml.Hadamard(0), *(qml.CNOT(b) for b in chain(14))])
    with pytest.raises(hl.InputError, match="the circuit of u0 joins over 6 wires"):
        hl.plan(problem, number(0), rescale="diagonal")


def lossy_hopping(rates, u0, extra=0):
    H = total([hop(i, j) for i, j in chain(len(rates))]) + extra * qml.X(0)
    return hl.Problem.from_parts(total(r * number(i) for i, r in enumerate(rates)), H, u0)


def test_a_uniform_loss_is_a_constant_in_a_sector():
    plan = hl.plan(lossy_hopping([0.3] * 6, "010010"), qml.Z(0), 2.0)
    assert plan.rule.window == pytest.approx((1.2, 1.2))
    assert (plan.resources.qubits, plan.resources.circuits) == (6, 1)


@pytest.mark.parametrize("question", [qml.Z(1) + qml.X(0), hl.Linear("01010")])
@pytest.mark.parametrize("u0", ["10010", (np.eye(32)[3] + 1j * np.eye(32)[20]) / 2])
def test_the_sector_leaves_the_answer_alone(u0, question):
    problem = lossy_hopping([0.5, 0.9, 0.6, 0.7, 0.8], u0)
    result = hl.estimate(problem, question, precision=1e-6, shots=None, scalable=True)
    assert kinds(result) == ["sector"]
    assert is_right(result, hl.exact(problem, question, 1.0))


@pytest.mark.parametrize(("u0", "extra"), [("01001", 1e-9), (np.eye(32)[1] + np.eye(32)[3], 0)])
def test_there_is_no_sector_without_a_definite_conserved_number(u0, extra):
    assert not kinds(hl.plan(lossy_hopping([0.3] * 5, u0, extra), qml.Z(0), scalable=True))


def test_a_gradient_may_leave_the_sector():
    found = hl.gradient(
        lambda p: lossy_hopping([0.6] * 3, "010", p[0]), [0.0], qml.Y(0), precision=1e-3, shots=None
    )
    assert found.intervals[0, 0] <= found.exact()[0] <= found.intervals[0, 1]
    assert abs(found.values[0]) > 0.01


@pytest.mark.parametrize(
    ("strength", "scalable"), [(1e3, True), (1e7, True), (1e3, False), (1e8, False)]
)
def test_the_rounding_of_a_weak_hop_is_not_magnified_unseen(strength, scalable):
    up, down = ([(qml.X(i) + sign * qml.Y(i)) / 2 for i in (0, 1)] for sign in (-1j, 1j))
    A = 1j * strength * up[1] @ down[0] + 1j / strength * up[0] @ down[1]
    result = hl.estimate(
        hl.Problem(A, "01"), qml.Z(1), shots=None, precision=1e-9, scalable=scalable
    )
    assert is_right(result, (np.sin(1) / strength) ** 2 - np.cos(1) ** 2)


@pytest.mark.parametrize("scalable", [False, True])
def test_the_rounding_of_a_simulated_state_is_not_magnified_unseen(scalable):
    def last_site():
        qml.X(3)
        for angle in 0.3, 0.4, -0.4, -0.3:
            qml.SingleExcitation(angle, [3, 0])

    a = 2.0**18
    A = total(
        0.5j * (a + 1 / a) * hop(i, j) + 0.5 * (a - 1 / a) * current(i, j) for i, j in chain(4)
    )
    settings = {"shots": None, "precision": 1e-6, "scalable": scalable}
    result = hl.estimate(hl.Problem(A, last_site, wires=4), qml.Z(3), **settings)
    assert is_right(result, hl.estimate(hl.Problem(A, "0001"), qml.Z(3), **settings).value)
