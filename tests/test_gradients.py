import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
import qutip
from benchmarks.exhaustive import repeats
from hypothesis import given, settings
from hypothesis import strategies as st
from replicas import simulated
from scipy.integrate import quad
from scipy.linalg import expm, expm_frechet
from systems import X, Y, Z, by_ode, expectation, holds, random_matrix, random_vector

import hybrid_lchs as hl

THETA = np.array([0.6, 0.8])


def generator(theta):
    loss = 0.5 * theta[0] ** 2 * (qml.I(0) - qml.Z(0)) + 0.1 * theta[1] * qml.Z(1)
    return loss + 1j * (np.sin(theta[1]) * qml.X(0) + qml.Z(0) @ qml.Z(1) + theta[0] * qml.X(1))


def two_qubits(theta):
    return hl.Problem(generator(theta), "10")


def differences(value, theta):
    steps = 1e-5 * np.eye(len(theta))
    return np.array([(value(theta + h) - value(theta - h)) / 2e-5 for h in steps])


def assert_holds(found, wanted, precision):
    assert (found.intervals[:, 0] - 1e-7 <= wanted).all()
    assert (wanted <= found.intervals[:, 1] + 1e-7).all()
    assert np.ptp(found.intervals, axis=1).max() <= 2 * precision


WANTED = differences(
    lambda theta: expectation(np.kron(Z, Z), expm(-qml.matrix(generator(theta), [0, 1]))[:, 2]),
    THETA,
)
ZZ = qml.Z(0) @ qml.Z(1)


def test_two_parameters_on_two_qubits_and_their_cost():
    found = hl.gradient(two_qubits, THETA, ZZ, 1.0, precision=0.03, seed=0)
    assert_holds(found, WANTED, 0.03)
    assert found.exact() == pytest.approx(WANTED, abs=1e-7)
    plans = hl.plan_gradient(two_qubits, THETA, ZZ, 1.0, precision=0.03, seed=0)
    assert found.shots == sum(plan.resources.shots for plan in plans) <= 5e6
    assert "parameters[1]" in str(found)


@pytest.mark.parametrize("evolution", [hl.DenseUnitary(), hl.Trotter()], ids=str)
def test_circuits_and_states_agree(evolution):
    by_circuits, by_states = (
        hl.gradient(
            two_qubits, THETA, ZZ, precision=0.02, shots=None, evolution=evolution, method=method
        )
        for method in ("hadamard", "statevector")
    )
    assert by_circuits.values == pytest.approx(by_states.values, abs=1e-11)
    assert_holds(by_circuits, WANTED, 0.02)


@given(seed=st.integers(0, 10**6), t=st.floats(0.1, 3), linear=st.booleans())
@settings(max_examples=repeats(15, 40))
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_bias_bound_against_the_frechet_derivative(seed, t, linear):
    rng = np.random.default_rng(seed)
    A, u0, v = random_matrix(rng, 2), random_vector(rng, 2), random_vector(rng, 2)
    slope = complex(*rng.normal(size=2)) * [X, Y, Z, np.eye(2)][seed % 4]
    u, du = (each @ u0 for each in expm_frechet(-t * A, -t * slope))
    wanted = np.vdot(v, du).real if linear else 2 * np.vdot(u, Z @ du).real
    asked = hl.Linear(v) if linear else Z
    found = hl.gradient(lambda x: hl.Problem(A + x * slope, u0), 0.0, asked, t, 0.1, shots=None)
    assert_holds(found, wanted, 0.1)


@pytest.mark.parametrize("evolution", [None, hl.Trotter()], ids=str)
@pytest.mark.parametrize("source", [None, pytest.param([0.2, 0.3j], marks=pytest.mark.slow)])
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_time_dependence_and_a_fixed_source(source, evolution):
    def A(rate, frequency):
        return lambda t: rate * np.diag([0, 1]) + 1j * np.cos(frequency * t) * X * (1 + (t > 0.4))

    def make(rate, frequency):
        return hl.Problem(A(rate, frequency), [1, 0], source, breakpoints=[0.4])

    def value(theta):
        return hl.exact(make(*theta), Z, 1)

    assert value(THETA) == pytest.approx(
        expectation(Z, by_ode(A(*THETA), [1, 0], 1, lambda t: np.array(source or 0))), abs=1e-6
    )
    found = hl.gradient(make, THETA, Z, precision=0.03, shots=None, evolution=evolution)
    assert_holds(found, differences(value, THETA), 0.03)


@pytest.mark.parametrize("frequency", [0, 9])
@pytest.mark.parametrize("linear", [True, False])
@pytest.mark.one_quick_case
def test_a_source_is_integrated_finely_enough_for_the_slope_where_a_is_zero(linear, frequency):
    """One point integrates this source exactly, but not its derivative."""

    def make(x):
        A = (lambda t: x * np.cos(frequency * t) * Z) if frequency else x * Z
        return hl.Problem(A, [0, 0], lambda t: [t, 0])

    wanted = -quad(lambda t: np.cos(frequency * t) * t * t / 2, 0, 1)[0]
    found = hl.gradient(make, 0.0, hl.Linear([1, 0]) if linear else Z, precision=0.02, shots=None)
    assert_holds(found, wanted, 0.02)


@given(seed=st.integers(0, 10**6), size=st.sampled_from([0, 0.01, 1]), w=st.floats(0, 8))
@settings(max_examples=repeats(5, 12))
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_bias_bound_with_a_source_and_a_slope_that_vary(seed, size, w):
    rng = np.random.default_rng(seed)
    A, b, v = size * random_matrix(rng, 2) / 2, random_vector(rng, 2), random_vector(rng, 2)

    def parts(x):
        return lambda t: A + x * np.cos(w * t) * X, [0, 0], lambda t: (t - 0.3) * b

    def value(x):
        operator, u0, source = parts(x)
        return np.vdot(v, by_ode(operator, u0, 1, source)).real

    found = hl.gradient(lambda x: hl.Problem(*parts(x)), 0.0, hl.Linear(v), 1, 0.01, shots=None)
    assert_holds(found, (value(1e-3) - value(-1e-3)) / 2e-3, 0.01)


@pytest.mark.slow
def test_a_pulse_in_the_slope_of_a_constant_and_stiff_a():
    def make(x):
        A = np.diag([0, 30.0])
        pulsed = (lambda t: A + 10 * x * (0.5 <= t < 0.6) * X) if x else A
        return hl.Problem(pulsed, [0, 0], [0, 1], breakpoints=[0.5, 0.6])

    # The second entry has settled at 1/30 when the pulse moves it into the first.
    found = hl.gradient(make, 0.0, hl.Linear([1, 0]), precision=1e-3, shots=None)
    assert_holds(found, -1 / 30, 1e-3)


def test_a_lindblad_rate_and_parameters_of_any_size():
    def decay(theta):
        return hl.Lindblad(None, [np.sqrt(theta[0]) * np.eye(2, k=1)], "1")

    found = hl.gradient(decay, [2e-5, 7.0], np.diag([0, 1]), t=3e4, precision=10, shots=None)
    assert_holds(found, [-3e4 * np.exp(-0.6), 0], 10)


def test_coverage():
    plan = hl.plan_gradient(two_qubits, THETA, ZZ, precision=0.3)[0]
    results = simulated(plan, 150)
    assert np.mean([holds(result, WANTED[0]) for result in results]) >= 0.93
    spread = np.std([result.value for result in results])
    assert np.mean([result.stderr for result in results]) == pytest.approx(spread, rel=0.25)


@pytest.mark.slow
def test_a_checkpoint(tmp_path):
    first, again = (
        hl.gradient(two_qubits, THETA, ZZ, precision=0.5, checkpoint=tmp_path / "run")
        for _ in range(2)
    )
    assert (first.values == again.values).all()

    def ramp(sign):
        return lambda x: hl.Problem.from_parts(H=lambda t: X + sign * x * t * X, u0="0")

    hl.gradient(ramp(1), 0.0, Z, precision=0.5, checkpoint=tmp_path / "ramp")
    with pytest.raises(hl.InputError, match="another plan"):
        hl.gradient(ramp(-1), 0.0, Z, precision=0.5, checkpoint=tmp_path / "ramp")


@pytest.mark.parametrize(
    ("angle", "slope", "x"),
    [
        (np.float32, 1, 1.02),
        (lambda x: np.float32(1 + x), 1, 0.04),
        (lambda x: np.log(1 + x), 1, 0.1 + 0.2 - 0.3),
        (np.sin, 1, 2000 * np.pi),
        (lambda x: 0.3 + x * x, 0, 0.0),
        (lambda x: 1e6 * abs(x), 1e6, 1e-6),
    ],
)
def test_the_step_of_the_differences_suits_the_function(angle, slope, x):
    def make(x):
        return hl.Problem.from_parts(H=angle(x) * qml.X(0), u0="0")

    precision = 1e-3 * max(slope, 1)
    found = hl.gradient(make, x, Y, precision=precision, shots=None)
    assert_holds(found, -2 * slope * np.cos(2 * float(angle(x))), precision)
    assert found.exact() == pytest.approx(found.values, abs=precision)


@pytest.mark.slow
def test_a_parameter_of_a_short_pulse():
    def make(x):
        return hl.Problem.from_parts(
            H=lambda t: np.sin(x - 5000) * (0.5 < t < 0.6) * 5 * X, u0="0", breakpoints=[0.5, 0.6]
        )

    assert_holds(hl.gradient(make, 5000, Y, shots=None), -1, 0.01)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (lambda p: hl.Problem(X, [1, abs(p[0])]), {}, "initial state has no derivative"),
        (lambda p: hl.Problem(X, "0", lambda t: [p[0] * t, 0]), {}, "changes the source"),
        (
            lambda p: hl.Problem(
                X, "0", lambda t: [p[0] * (0.5 < t < 0.52), 0], breakpoints=[0.5, 0.52]
            ),
            {},
            "changes the source",
        ),
        (lambda p: hl.Problem(lambda t: 1j * X * (t < p[0] + 0.5), "0"), {}, "no derivative"),
        (lambda p: hl.Problem(abs(p[0]) * X, "0"), {}, "no derivative"),
        (lambda p: hl.Problem(np.sqrt(p[0]) * X, "0"), {}, "fails on one side"),
        (lambda p: hl.Problem(X, "0"), {"evolution": hl.Trotter("calibrate")}, "no calibration"),
        (lambda p: hl.Problem(X, "0"), {"pairs": "all"}, "no meaning"),
        (lambda p: hl.Problem(X, "0"), {"parameters": [1j]}, "real numbers"),
        (lambda p: X, {}, "problem is a ndarray"),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_refusals(make, settings, message):
    with pytest.raises(hl.InputError, match=message):
        hl.gradient(make, **{"parameters": [0.0], "observable": Z, **settings})


def test_a_narrow_feature_is_not_passed_over():
    def make(p):
        return hl.Problem([[0.5 + p[0] * np.exp(-((p[0] / 1e-4) ** 2))]], [1])

    assert_holds(hl.gradient(make, [0], [[1]], shots=None, precision=1e-3), -2 / np.e, 1e-3)


def damped(w, k=0.3):
    return hl.Problem.from_parts(L=k * np.diag([0, 1]), H=X + w * Z, u0=[1, 0])


def by_scipy(theta):
    return expectation(Z, expm(-theta[1] * np.diag([0, 1]) - 1j * (X + theta[0] * Z))[:, 0])


@pytest.mark.parametrize(
    "model",
    [
        lambda w, k: damped(w, k),
        lambda p: damped(*p),
        lambda *p: damped(p[0], p[1]),
        lambda p, unit=1.0: damped(unit * p[0], p[1]),
        lambda w, k=0.3: hl.Problem.from_parts(k * np.diag([0, 1]), qml.X(0) + w * qml.Z(0), "0"),
    ],
)
def test_a_model_gets_its_parameters_as_it_expects_them(model):
    found = hl.gradient(model, [1, 0.5], Z, shots=None, precision=1e-4)
    assert_holds(found, differences(by_scipy, np.array([1, 0.5])), 1e-4)


def test_a_model_that_sums_its_array_keeps_getting_one():
    found = hl.gradient(lambda p, k=0.5: damped(np.sum(p), k), [0.25, 0.75], Z, shots=None)
    assert_holds(found, differences(by_scipy, np.array([1, 0.5]))[[0, 0]], 0.01)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (damped, r"lambda p: model\(p\[0\], p\[1\]\)"),
        (lambda unused, k=0.3: damped(1, k), "Say which"),
        (lambda a, b, c: damped(a, b), "neither one array nor 2 numbers"),
        (lambda p: damped(p[2]), "IndexError.* one NumPy array of 2"),
    ],
)
def test_a_model_whose_call_is_unclear_is_refused(model, message):
    with pytest.raises(hl.InputError, match=message):
        hl.gradient(model, [1, 0.5], Z)


@pytest.mark.parametrize("value", [1.0, 0.0])
def test_one_parameter_that_means_something_else_as_an_array_is_refused(value):
    with pytest.raises(hl.InputError, match="Say which"):
        hl.gradient(lambda w: hl.Problem(1j * (X + np.diag([w, -w])), "0"), [value], Z)


def test_one_parameter_comes_as_a_number_where_an_array_fails():
    jump, start, z = 0.5 * qutip.destroy(2), qutip.basis(2, 1), qutip.sigmaz()

    def solved(w):
        return qutip.mesolve(w[0] * qutip.sigmax(), start, [0, 1], [jump], e_ops=z).expect[0][1]

    found = hl.gradient(
        lambda w: hl.Lindblad(w * qutip.sigmax(), [jump], start), [1.0], z, shots=None
    )
    assert found.values == pytest.approx((solved([1.01]) - solved([0.99])) / 0.02, abs=0.01)


def rotation(angle):
    return lambda x: hl.Problem.from_parts(H=angle(x) * X, u0=[1, 0])


@pytest.mark.parametrize(
    ("angle", "slope"),
    [
        *((lambda x, w=w: 1 + x + x * np.exp(-((x / w) ** 2)), 2) for w in (1e-4, 1e-6, 1e-9)),
        (lambda x: 1 + x + 1e-9 * np.sin(1e9 * x), 2),
        (lambda x: 1 + np.sign(x) * max(abs(x) - 1e-5, 0), 0),
        (lambda x: 1 + x + float(np.float32(1 + x)) - 1, 2),
        (lambda x: (1e5 + 1 + x) - 1e5, 1),
    ],
)
def test_a_narrow_feature_is_told_from_rounding(angle, slope):
    found = hl.gradient(rotation(angle), 0.0, Z, shots=None, precision=0.01)
    assert_holds(found, -2 * slope * np.sin(2), 0.01)


@pytest.mark.parametrize("slope", [1e-19, 1e-16, 1e-14, 1e-12])
@pytest.mark.parametrize("share", [1e-2, 1e12])
def test_a_slope_that_rounding_hides_is_inside_the_interval(slope, share):
    angle = rotation(lambda x: 1 + slope * x)
    found = hl.gradient(angle, 0.0, Z, shots=None, precision=share * slope)
    assert found.intervals[0, 0] <= -2 * slope * np.sin(2) <= found.intervals[0, 1]
    assert ("no more than their rounding" in str(found)) == (slope < 1e-13)


def test_a_small_slope_beside_a_huge_term_is_inside_the_interval():
    def model(x):
        return hl.Problem.from_parts(H=1e14 * qml.I(0) + (1 + x) * qml.X(0), u0="0")

    (interval,) = hl.gradient(model, 0.0, qml.Z(0), shots=None).intervals
    assert interval[0] <= -2 * np.sin(2) <= interval[1]


@pytest.mark.parametrize("time", [0.5, 0.3])
def test_a_moving_jump_beside_a_smooth_term_is_refused(time):
    def model(x):
        return hl.Problem.from_parts(H=lambda t: x * X + (t < time + x) * Y, u0="0")

    with pytest.raises(hl.InputError, match="moves its jump"):
        hl.plan_gradient(model, 0.0, Z)


def test_a_gradient_can_be_pickled_and_copied():
    def make(x):
        return hl.Problem.from_parts(H=lambda t: x * t * X, u0="0")

    found = hl.gradient(make, 1.0, Z, precision=0.1, shots=None)
    for copied in pickle.loads(pickle.dumps(found)), copy.deepcopy(found):
        assert copied.exact() == pytest.approx([-np.sin(1)])


def test_planning_refuses_the_device_that_running_would():
    with pytest.raises(hl.InputError, match="'nonsense' could not be opened"):
        hl.plan_gradient(two_qubits, THETA, ZZ, device="nonsense")
