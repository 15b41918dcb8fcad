"""At any scale, a result is within its interval or is refused in words."""

import warnings
from fractions import Fraction

import numpy as np
import pennylane as qml
import pytest
from benchmarks.exhaustive import repeats
from checks import is_right
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from systems import X, Z, expectation, random_hermitian, random_matrix, random_vector

import hybrid_lchs as hl

QUESTIONS = ["observable", "linear", "ratio", "trace", "gradient"]
EVOLUTIONS = [None, hl.Trotter(), hl.Trotter(shared=False), hl.DenseUnitary(), hl.Dyson()]
# Powers of two from 1e-150 to 1e150 scale the inputs, and so the answer, without rounding.
EXPONENTS = st.one_of(st.sampled_from([0, -498, 498]), st.integers(-498, 498))


def solved(slope, start):
    start = np.asarray(start, dtype=complex)
    return solve_ivp(slope, (0, 1), start, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]


class Case:
    """A problem of ordinary size with its answer by SciPy, and the same in other units."""

    def __init__(self, seed, is_driven, has_source):
        rng = np.random.default_rng(seed)
        self.fixed, self.varying = 0.6 * random_matrix(rng, 2), 0.3 * random_hermitian(rng, 2)
        self.u0, self.v, self.b = (random_vector(rng, 2) for _ in range(3))
        self.O, self.is_driven, self.has_source = random_hermitian(rng, 2), is_driven, has_source

    def H(self, s, x=1.0):
        return x * self.varying * (np.cos(2 * s) if self.is_driven else 1)

    def source(self, s):
        return 0.3 * self.has_source * self.b * (1 + s if self.is_driven else 1)

    def u(self, x=1.0):
        return solved(lambda s, u: -(self.fixed + 1j * self.H(s, x)) @ u + self.source(s), self.u0)

    def timed(self, function, t, factor):
        """`function` in units where the whole time is t."""
        return (lambda s: factor * function(s / t)) if self.is_driven else factor * function(0)

    def problem(self, t, size, x=1.0):
        A = self.timed(lambda s: self.fixed + 1j * self.H(s, x), t, 1 / t)
        source = self.timed(self.source, t, size / t) if self.has_source else None
        return hl.Problem(A, size * self.u0, source)

    def rho(self):
        def slope(s, flat):
            rho, J = flat.reshape(2, 2), self.fixed
            drift = (1j * self.H(s) + J.conj().T @ J / 2) @ rho
            return (J @ rho @ J.conj().T - drift - drift.conj().T).ravel()

        return solved(slope, np.outer(self.u0, self.u0.conj()).ravel()).reshape(2, 2)

    def ask(self, question, of_time, of_state, of_readout, **options):
        """The interval that we give and SciPy's value, both in the ordinary problem's units."""
        t, size, gain = 2.0 ** (of_time // 2 * 2), 2.0**of_state, 2.0**of_readout
        u, O, call = self.u(), gain * self.O, hl.estimate  # noqa: E741
        asked, exponent, wanted = (self.problem(t, size), O), 2 * of_state, expectation(self.O, u)
        if question == "linear":
            asked, exponent = (asked[0], hl.Linear(gain * self.v)), of_state
            wanted = np.vdot(self.v, u).real
        elif question == "ratio":
            asked, exponent, wanted = (asked[0], hl.Normalized(O)), 0, wanted / np.vdot(u, u).real
        elif question == "trace":
            system = hl.Lindblad(self.timed(self.H, t, 1 / t), [self.fixed / t**0.5], self.u0)
            asked, exponent, wanted = (system, O), 0, np.trace(self.O @ self.rho()).real
        elif question == "gradient":
            asked, call = (lambda x: self.problem(t, size, x), 1.0, O), hl.gradient
            ends = [expectation(self.O, self.u(x)) for x in (0.999, 1.001)]
            wanted = (ends[1] - ends[0]) / 0.002
        unit = Fraction(2) ** (exponent + of_readout)
        precision = float(min(max(unit / 10, Fraction(1e-300)), Fraction(1e300)))
        with warnings.catch_warnings(action="error"):
            result = call(*asked, t=t, precision=precision, **options)
            str(result)
        interval = result.intervals[0] if question == "gradient" else result.interval
        return [float(Fraction(end) / unit) for end in interval], wanted


def is_out_of_reach(question, evolution, of_state, of_readout):
    """The limits that the manual states. Nothing else may be refused."""
    power = {"linear": 1, "ratio": 0, "trace": 0}.get(question, 2)
    return (
        abs(power * of_state + of_readout) > 990
        or (question != "linear" and abs(of_readout) > 330)
        or (question == "gradient" and evolution in (hl.Dyson(), hl.Trotter(shared=False)))
    )


def check(question, evolution, seed, scales, is_driven, has_source, shots):
    case, is_dyson = Case(seed, is_driven, has_source), isinstance(evolution, hl.Dyson)
    if is_dyson:
        # Each further Pauli term or time register adds work wires, and minutes of simulation.
        case.fixed, case.varying = case.fixed[0, 0] * Z, case.varying[0, 0] * X
        case.is_driven = is_driven and question == "linear"
        case.has_source = has_source and not case.is_driven
    options = {"evolution": evolution, "shots": shots, "confidence": 1 - 1e-6, "seed": seed}
    options["method"] = "hadamard" if is_dyson else "statevector"
    try:
        (low, high), wanted = case.ask(question, *scales, **options)
    except hl.InputError:
        if not is_out_of_reach(question, evolution, *scales[1:]):
            raise
    else:
        assert low - 1e-6 <= wanted <= high + 1e-6
        assert high - low <= 0.21 or is_out_of_reach(question, evolution, *scales[1:])


each_case = given(
    seed=st.integers(0, 10**6),
    scales=st.tuples(EXPONENTS, EXPONENTS, st.one_of(st.integers(-330, 330), EXPONENTS)),
    is_driven=st.booleans(),
    has_source=st.booleans(),
    shots=st.sampled_from(["auto", None]),
)


@pytest.mark.parametrize("question", QUESTIONS)
@settings(max_examples=3)
@each_case
@pytest.mark.one_quick_case
def test_each_question_at_any_scale(question, seed, scales, is_driven, has_source, shots):
    check(question, None, seed, scales, is_driven, has_source, shots)


@pytest.mark.slow
@pytest.mark.parametrize("evolution", EVOLUTIONS, ids=str)
@pytest.mark.parametrize("question", QUESTIONS)
@settings(max_examples=repeats(3, 6))
@each_case
@pytest.mark.exhaustive
def test_each_question_and_evolution_at_any_scale(
    question, evolution, seed, scales, is_driven, has_source, shots
):
    check(question, evolution, seed, scales, is_driven, has_source, shots)


DECAYING = np.array([[0.3, 1j], [1j, 0]])
U = solved(lambda _, u: -DECAYING @ u, [1, 0])


@pytest.mark.parametrize("size", [5e-324, 1e-320, 1e-155, 1e160, 1.7e308])
@pytest.mark.parametrize("rescale", [None, "dense"])
def test_a_ratio_does_not_depend_on_the_size_of_u0(size, rescale):
    problem, wanted = hl.Problem(DECAYING, [size, 0]), expectation(Z, U) / np.vdot(U, U).real
    result = hl.estimate(problem, hl.Normalized(Z), shots=None, precision=1e-4, rescale=rescale)
    assert (result.value, result.compare().exact) == pytest.approx((wanted, wanted), abs=1e-4)
    low, high = result.norm_squared.interval
    assert low <= Fraction(size) ** 2 * Fraction(np.vdot(U, U).real) <= high


def test_a_tiny_u0_serves_where_the_answer_is_a_float(tmp_path):
    problem, settings = hl.Problem(DECAYING, [1e-161, 0]), {"checkpoint": tmp_path / "run"}
    result = hl.estimate(problem, 1e99 * Z, precision=1e-225, seed=1, **settings)
    assert result.interval[0] <= 1e-223 * expectation(Z, U) <= result.interval[1]
    assert result.meets_precision
    assert result.compare().exact == pytest.approx(1e-223 * expectation(Z, U), rel=1e-8, abs=0)
    assert hl.estimate(problem, 1e99 * Z, precision=1e-225, **settings).value == result.value


@pytest.mark.parametrize("size", [1e-161, 1e155])
def test_an_answer_that_no_float_holds_is_refused(size):
    problem = hl.Problem(DECAYING, [size, 0])
    with pytest.raises(hl.LimitError, match="Scale u0"):
        hl.estimate(problem, Z)
    with pytest.raises(hl.LimitError, match="range of floats"):
        hl.hadamard_test(problem, Z, 1, 0, 1)


@pytest.mark.parametrize(("size", "rate"), [(1, 400), (1, 800), (1e-100, 300), (1e200, 800)])
def test_an_answer_that_has_decayed_past_the_floats_is_still_inside(size, rate):
    result = hl.estimate(hl.Problem([[rate]], [size]), [[1]], shots=None)
    wanted = (Fraction(size) * Fraction(np.exp(-rate / 2)) ** 2) ** 2
    assert result.interval[0] <= wanted <= result.interval[1] <= 0.01


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_coherent_circuit_at_any_scale(size):
    circuit = hl.coherent_circuit(hl.Problem(DECAYING, [size, 0]), precision=0.01 * size)

    @qml.qnode(qml.device("lightning.qubit", wires=circuit.wires))
    def state():
        circuit()
        return qml.state()

    error = np.linalg.norm(circuit.normalization / size * circuit.post_select(state()) - U)
    assert error <= circuit.error_bound / size <= 0.01


def test_a_large_constant_in_a_ratio_is_not_rounded_out_of_its_interval():
    observable = hl.Normalized(1e17 * qml.I(0) + qml.Z(0))
    result = hl.estimate(hl.Problem(1j * X, [1, 0]), observable, shots=None)
    assert result.interval[0] <= Fraction(1e17) + Fraction(np.cos(2)) <= result.interval[1]


@pytest.mark.parametrize("size", [1e-45, 1e45])
def test_the_unit_of_u_does_not_shift_shots_between_the_bases(size):
    def estimate(size):
        problem, flip = hl.Problem([[0, -1], [9, 0.4]], [size, 0]), [[0, 1], [1, 0]]
        return hl.estimate(problem, flip, 2.0, precision=0.3 * size**2, rescale="diagonal", seed=0)

    plain, scaled = estimate(1.0), estimate(size)
    assert is_right(scaled)
    assert scaled.shots == pytest.approx(plain.shots, rel=0.01)
    assert np.divide(scaled.norm_squared.interval, size**2) == pytest.approx(
        plain.norm_squared.interval, abs=0.05
    )
