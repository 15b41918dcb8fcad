import numpy as np
import pennylane as qml
import pytest
import qutip
import scipy.sparse as sp
from checks import is_right
from replicas import simulated
from scipy.linalg import expm
from systems import X, Y, Z, by_expm, by_ode, expectation, holds

import hybrid_lchs as hl

U0, OBSERVABLE = np.array([0.6, 0.8j]), Z + 0.5 * X
EVOLUTIONS = [hl.DenseUnitary(), hl.Trotter(shared=True), hl.Trotter(shared=False)]


def rotating(t):
    """L is negative for part of the time, and nothing commutes."""
    return 0.3 * np.cos(3 * t) * (np.eye(2) + Z) + 0.15 * t * X + 1j * (np.sin(2 * t) * Y + 0.7 * Z)


def pulse(centre):
    return lambda t: (
        0.2 * Z
        + 0.5j * Y
        + 60j * (abs(t - centre) < 0.01) * np.cos(50 * np.pi * (t - centre)) ** 2 * X
    )


def assert_meets(A, precision, source=None, u0=U0, **settings):
    result = hl.estimate(
        hl.Problem(A, u0, source), OBSERVABLE, shots=None, precision=precision, **settings
    )
    function = A if callable(A) else lambda t: A
    inflow = source if callable(source) else lambda t: np.asarray(0 if source is None else source)
    exact = expectation(OBSERVABLE, by_ode(function, u0, 1, inflow))
    assert abs(result.value - exact) <= result.bias_bound + 1e-10 <= precision
    assert result.compare().exact == pytest.approx(exact, abs=1e-8)
    return result


@pytest.mark.parametrize("evolution", EVOLUTIONS, ids=str)
@pytest.mark.parametrize("pairs", ["all", "mirrored"])
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_non_commuting_generators(evolution, pairs):
    result = assert_meets(rotating, 1e-4, evolution=evolution, pairs=pairs, method="statevector")
    assert not result.certified
    assert "not certified" in str(result)


@pytest.mark.parametrize("evolution", [hl.DenseUnitary(), hl.Trotter(5)], ids=str)
@pytest.mark.parametrize("source", [None, [0.3, 1j], lambda t: [np.cos(2 * t), 0.5j * t]])
@pytest.mark.parametrize("pairs", ["all", "mirrored"])
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_fused_circuits_equal_the_sum_of_states(evolution, source, pairs):
    problem = hl.Problem(rotating, U0, source)
    by_circuits, by_states = (
        hl.estimate(
            problem,
            OBSERVABLE,
            shots=None,
            precision=0.5,
            evolution=evolution,
            method=method,
            pairs=pairs,
        ).value
        for method in ("hadamard", "statevector")
    )
    assert by_circuits == pytest.approx(by_states, abs=1e-11)


def test_second_order_convergence():
    exact, steps = expectation(OBSERVABLE, by_ode(rotating, U0, 1)), [4, 8, 16, 32]
    problem = hl.Problem(rotating, U0)
    values = [
        hl.estimate(
            problem,
            OBSERVABLE,
            shots=None,
            precision=1e-7,
            evolution=hl.Trotter(r, True),
            method="statevector",
        ).value
        for r in steps
    ]
    assert np.polyfit(np.log(steps), np.log(np.abs(np.array(values) - exact)), 1)[
        0
    ] == pytest.approx(-2, abs=0.1)


@pytest.mark.parametrize("evolution", [hl.DenseUnitary(), hl.Trotter()], ids=str)
@pytest.mark.parametrize("n", [1, 4, 16, 64])
@pytest.mark.slow
@pytest.mark.exhaustive
def test_periodic_drives_do_not_fool_the_steps(n, evolution):
    def A(t):
        return 0.2 * Z + 0.5j * Y + 3j * np.sqrt(n) * np.sin(2 * np.pi * n * t) * X

    assert_meets(A, 1e-3, evolution=evolution, method="statevector")


@pytest.mark.parametrize("centre", [0.013, 0.281, 0.5, 0.7183])
def test_a_short_pulse_is_found(centre):
    assert_meets(pulse(centre), 1e-3, method="statevector")


@pytest.mark.parametrize("breakpoints", [[0.37], None])
def test_jumps(breakpoints):
    early, late = 0.3 * Z + 1j * X, 0.2 * X + 2j * Y
    problem = hl.Problem(lambda t: early if t < 0.37 else late, U0, breakpoints=breakpoints)
    exact = expectation(OBSERVABLE, expm(-0.63 * late) @ expm(-0.37 * early) @ U0)
    plan = hl.plan(problem, OBSERVABLE, shots=None, precision=1e-4)
    assert hl.combine(plan, hl.run(plan)).value == pytest.approx(exact, abs=1e-4)
    assert hl.exact(problem, OBSERVABLE, 1) == pytest.approx(exact, abs=1e-9)
    assert ("2 steps each" in str(plan)) == bool(breakpoints)


def test_every_form_may_depend_on_time():
    pulsed = 0.7 * qml.Z(0) + (lambda p, t: p * np.sin(2 * t)) * qml.Y(0)

    def L(t):
        return sp.csr_array(0.3 * np.cos(3 * t) * (np.eye(2) + Z) + 0.15 * t * X)

    problem = hl.Problem.from_parts(L=L, H=lambda t: pulsed([1.0], t), u0=U0)
    result = hl.estimate(problem, OBSERVABLE, shots=None, precision=1e-4)
    assert result.value == pytest.approx(expectation(OBSERVABLE, by_ode(rotating, U0, 1)), abs=1e-4)


@pytest.mark.parametrize("evolution", EVOLUTIONS, ids=str)
@pytest.mark.parametrize("u0", [U0, [0, 0]])
@pytest.mark.parametrize("pairs", ["all", "mirrored"])
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_a_constant_source_is_certified(u0, evolution, pairs):
    assert assert_meets(
        rotating(0.4),
        1e-4,
        [0.5, -0.7j],
        u0,
        evolution=evolution,
        pairs=pairs,
        method="statevector",
    ).certified


@pytest.mark.parametrize(
    "A",
    [rotating, rotating(0.4), pytest.param(np.diag([0.0, 30.0]), marks=pytest.mark.slow)],
    ids=["driven", "constant", "stiff"],
)
@pytest.mark.parametrize(
    "source",
    [
        lambda t: np.array([np.cos(5 * t), 0.5j * t]),
        lambda t: np.sin(16 * np.pi * t) * np.array([3, 1j]),
        lambda t: np.exp(-(((t - 0.41) / 0.01) ** 2)) * np.array([20, 0]),
    ],
    ids=["smooth", "periodic", "pulse"],
)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_sources_that_depend_on_time(A, source):
    assert not assert_meets(A, 1e-4, source, method="statevector").certified


def test_a_source_through_the_circuits():
    assert_meets(0.1 * Z + 0.4j * X, 1e-4, lambda t: np.array([1j, t]))


@pytest.mark.parametrize("source", [None, [0.3, 0.4j]])
@pytest.mark.one_quick_case
def test_intervals_keep_their_coverage(source):
    problem = hl.Problem(rotating, U0, source)
    plan, exact = (
        hl.plan(problem, OBSERVABLE, precision=0.1, shots=300),
        hl.exact(problem, OBSERVABLE, 1),
    )
    results = simulated(plan, 200)
    assert np.mean([holds(result, exact) for result in results]) >= 0.93
    assert np.mean([r.stderr for r in results]) == pytest.approx(
        np.std([r.value for r in results]), rel=0.2
    )


def late(bad, good):
    return lambda t: bad() if t > 0.5 else good


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (hl.Problem(late(lambda: 1 / 0, Z), U0), "A at t = 0.5.* raised ZeroDivisionError"),
        (hl.Problem(late(lambda: np.nan * Z, Z), U0), "A at t = 0.5.* holds NaN"),
        (hl.Problem(late(lambda: np.eye(3), Z), U0), "A at t = 0.5.* has dimension 3"),
        (
            hl.Problem.from_parts(H=late(lambda: 1j * Z, Z), u0=U0),
            "H at t = 0.5.* is not Hermitian",
        ),
        (hl.Problem(Z, U0, late(lambda: [1], [1, 0])), "source at t = 0.5.* has 1 entries"),
    ],
)
def test_a_bad_function_is_named_with_its_time(problem, message):
    for call in hl.estimate, hl.exact:
        with pytest.raises(ValueError, match=message):
            call(problem, Z, 1.0)


@pytest.mark.parametrize("rest", [1e-3, 1e-9])
@pytest.mark.parametrize("time", [0.3, 0.77])
def test_a_jump_is_no_pole_however_small_the_rest_of_a_is(rest, time):
    problem = hl.Problem.from_parts(L=rest * Z, H=lambda t: (t > time) * X, u0=[1, 0])
    wanted = by_expm(rest * Z + 1j * X, [np.exp(-rest * time), 0], Z, 1 - time)
    assert is_right(hl.estimate(problem, Z, shots=None), wanted)


def test_a_square_pulse_in_an_open_system_and_in_a_source():
    lower, sx = qutip.Qobj([[0, 0.01], [0, 0]]), qutip.sigmax()
    idle, pulse = (qutip.liouvillian(size * sx, [lower]) for size in (0, np.pi / 40))
    final = ((50 * idle).expm() * (20 * pulse).expm())(qutip.fock_dm(2, 0))
    system = hl.Lindblad(lambda t: (30 < t < 50) * np.pi / 40 * X, [lower], [1, 0])
    assert is_right(hl.estimate(system, Z, 100, shots=None), qutip.expect(qutip.sigmaz(), final))
    fed = hl.Problem([[0]], [0], source=lambda t: [1e-6 + (0.3 < t < 0.7)])
    assert is_right(hl.estimate(fed, hl.Linear([1]), shots=None), 0.400001)


@pytest.mark.parametrize("phase", [lambda t: 1 / (t + 1e-9), lambda t: 1e5 * t])
def test_a_drive_that_no_scan_resolves_is_refused_after_few_samples(phase):
    problem = hl.Problem(lambda t: _counted(1j * np.sin(phase(t)) * X), [1, 0])
    _COUNTED.clear()
    with pytest.raises(hl.LimitError, match="varies too fast"):
        hl.plan(problem, Z)
    assert len(_COUNTED) < 15_000


_COUNTED = []


def _counted(value):
    _COUNTED.append(None)
    return value
