"""Mirrored pairs, reversal and extrapolation."""

import json

import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from hypothesis import given
from hypothesis import strategies as st
from replicas import simulated
from scipy.linalg import expm
from scipy.special import erfc
from systems import (
    ISING_6,
    X,
    Y,
    Z,
    by_expm,
    by_ode,
    expectation,
    facts,
    holds,
    random_hermitian,
    random_matrix,
    random_vector,
    two_qubits,
)

import hybrid_lchs as hl
from hybrid_lchs import kernels

ISING = hl.models.dissipative_ising
PROBLEM, OBSERVABLE, EXACT = two_qubits()
EVOLUTIONS = [hl.DenseUnitary(), hl.Trotter(shared=True), hl.Trotter(shared=False)]


def driven(t):
    return 0.3 * np.cos(2 * t) * Z + 0.1 * np.eye(2) + 1j * (np.sin(3 * t) * X + 0.4 * X)


@pytest.mark.parametrize(("steps", "cnots"), [(None, 700), ("calibrate", 130), (8, 100)])
def test_the_cost_of_ising_6(steps, cnots):
    plan = hl.plan(ISING(6), qml.Z(0), evolution=hl.Trotter(steps), seed=0)
    assert plan.pairs == "mirrored"
    assert plan.resources.two_qubit_gates <= cnots
    assert plan.resources.circuits <= 40
    assert steps == 8 or plan.resources.shots <= 80_000
    result = hl.combine(plan, hl.run(plan, seed=0))
    assert result.pairs == "mirrored"
    assert is_right(result, ISING_6)


def test_a_wide_window_takes_few_circuits():
    A = np.diag([0, 60]) + 3j * X
    result = hl.estimate(hl.Problem(A, [1, 0]), Z, seed=0)
    assert result.circuits <= 700
    assert is_right(result, by_expm(A, [1, 0], Z, 1))


@given(seed=st.integers(0, 10**6), width=st.floats(0.2, 4), edge=st.floats(-0.5, 0.5))
def test_the_certificate_bounds_the_mirrored_sum(seed, width, edge):
    """The worst O and u₀ are taken, so the error is an operator norm."""
    rng = np.random.default_rng(seed)
    L, H = (
        random_hermitian(rng, 4, (edge, edge + width)),
        rng.uniform(0, 3) * random_hermitian(rng, 4),
    )
    assert_within_certificate(L, H, (edge, edge + width), random_hermitian(rng, 4))


def test_the_certificate_is_nearly_tight():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(20):
        L, H = random_hermitian(rng, 4, (0, 1)), 0.3 * random_hermitian(rng, 4)
        ratios.append(assert_within_certificate(L, H, (0, 1), np.eye(4)))
    assert min(ratios) > 0.5
    assert max(ratios) > 0.8


def assert_within_certificate(L, H, window, observable):
    rule = kernels.Cauchy().rule((2 * window[0], 2 * window[1]), 0.05)
    total = sum(
        c * expm(1j * (H - k * L)) @ observable @ expm(-1j * (H + k * L))
        for k, c in zip(rule.nodes, rule.weights, strict=True)
    )
    true = expm(-L - 1j * H)
    error = np.linalg.norm(total - true.conj().T @ observable @ true, 2)
    assert error <= rule.error_bound
    return error / rule.error_bound


@pytest.mark.parametrize(
    "kernel",
    [
        None,
        kernels.Optimized(1.5),
        kernels.Glue(1, 2),
        kernels.Beta(),
        kernels.Cauchy(),
        kernels.LowSomma(),
        kernels.ApelBerntson(),
        kernels.FromFunction(lambda x: np.exp(-x) * erfc(-4 * (x + 1.5)) / 2),
    ],
    ids=lambda kernel: type(kernel).__name__,
)
def test_every_kernel(kernel):
    plan = hl.plan(PROBLEM, OBSERVABLE, kernel=kernel, pairs="mirrored", shots=None, precision=0.02)
    assert abs(hl.combine(plan, hl.run(plan)).value - EXACT) <= plan.bias_bound <= 0.02


def test_a_rule_with_lopsided_nodes_and_a_negative_weight():
    good = kernels.Optimized().rule((0, 2), 1e-4)
    rule = kernels.Rule([*good.nodes, 0, 1e-7], [*good.weights, -2, 2], (0, 2))
    A = np.diag([0, 1]) + 1j * X
    result = hl.estimate(hl.Problem(A, "0"), Z, kernel=rule, pairs="mirrored", shots=None)
    assert abs(result.value - by_expm(A, [1, 0], Z, 1)) <= result.bias_bound < 2e-4


def test_zero_weights_are_no_circuits():
    rule = kernels.Rule([0, 1, 2, 3, 4], [0.5, 0.5, 0, 0, 0], (0, 2))
    plan = hl.plan(PROBLEM, qml.Z(0), kernel=rule, pairs="mirrored", max_circuits=4, shots=1000)
    assert plan.resources.circuits == 2


def test_auto_takes_all_pairs_for_a_rule_that_covers_only_one_window():
    rule = kernels.Optimized().rule((0, 2), 1e-4)
    plan = hl.plan(hl.Problem(np.diag([0, 2]) + 1j * X, "0"), Z, kernel=rule)
    assert (plan.pairs, plan.meets_precision) == ("all", True)


def test_the_plans_rule_is_one_for_u():
    A = random_matrix(np.random.default_rng(1), 4)
    L, H = (A + A.conj().T) / 2, (A - A.conj().T) / 2j
    rule = hl.plan(hl.Problem(A, "00"), qml.Z(0), pairs="mirrored").rule
    assert rule.window == pytest.approx(np.linalg.eigvalsh(L)[[0, -1]])
    total = sum(c * expm(-1j * (k * L + H)) for k, c in zip(rule.nodes, rule.weights, strict=True))
    assert np.linalg.norm(total - expm(-A), 2) <= rule.error_bound


@pytest.mark.parametrize(
    "evolution",
    [*EVOLUTIONS, pytest.param(hl.Trotter("calibrate", False), marks=pytest.mark.slow)],
    ids=str,
)
@pytest.mark.parametrize("A", [driven, lambda t: driven(0.3) + 0.1 * Y], ids=["reversed", "fused"])
@pytest.mark.parametrize("source", [None, lambda t: np.array([0.3, 0.2j * t])], ids=["", "source"])
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_circuits_and_states_agree_with_scipy(evolution, A, source):
    problem, u0 = hl.Problem(A, [0.6, 0.8j], source), [0.6, 0.8j]
    exact = expectation(Z + Y, by_ode(A, u0, 1, source or (lambda t: 0)))
    plan = hl.plan(
        problem, Z + Y, evolution=evolution, pairs="mirrored", shots=None, precision=0.03
    )
    by_circuits, by_states = (
        hl.combine(plan, hl.run(plan, method=method)).value
        for method in ("hadamard", "statevector")
    )
    assert by_circuits == pytest.approx(by_states, abs=1e-11)
    assert abs(by_circuits - exact) <= plan.bias_bound <= 0.03


@pytest.mark.parametrize(
    ("L", "H", "reverses"),
    [
        (qml.Z(0) + qml.Z(1), qml.X(0) + qml.Z(0) @ qml.Z(1), True),
        (qml.X(0) + qml.Z(0) + qml.Y(1), qml.Y(0) + qml.X(0) @ qml.Y(1), True),
        (
            qml.X(0) @ qml.X(1) + qml.X(0) + qml.I(0),
            qml.Z(0) + qml.Y(0) @ qml.X(1) @ qml.Y(2),
            None,
        ),
        (qml.Z(0), qml.Z(0) + qml.X(0), False),
        (qml.X(0) + qml.Y(0) + qml.Z(0), qml.X(1), False),
    ],
)
@pytest.mark.parametrize("drive", [False, True])
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_reversal_gives_the_same_value_as_real_gates(L, H, reverses, drive):
    u0 = random_vector(np.random.default_rng(0), 8)
    problem = hl.Problem.from_parts(0.2 * L, (lambda t: (1 + t) * H) if drive else H, u0)
    settings = {"evolution": hl.Trotter(3, True), "shots": None, "precision": 0.1}
    plan = hl.plan(problem, qml.Y(0), pairs="mirrored", **settings)
    assert reverses is None or ("with reversal" in str(plan)) == reverses
    as_gates = hl.combine(plan, hl.run(plan, "default.mixed")).value
    by_states = hl.combine(plan, hl.run(plan, method="statevector")).value
    assert as_gates == pytest.approx(by_states, abs=1e-11)


def test_extrapolation_removes_the_leading_error():
    plain, extrapolated = (
        hl.estimate(
            ISING(6),
            qml.Z(0),
            evolution=hl.Trotter(8, extrapolate=each),
            shots=None,
            precision=1e-6,
        )
        for each in (False, True)
    )
    assert abs(extrapolated.value - ISING_6) <= abs(plain.value - ISING_6) / 5
    assert not extrapolated.certified
    assert is_right(extrapolated, ISING_6)


@given(seed=st.integers(0, 10**6), size=st.floats(0.2, 4), steps=st.integers(1, 12))
@pytest.mark.slow
def test_the_estimate_of_what_extrapolation_leaves_is_enough(seed, size, steps):
    rng = np.random.default_rng(seed)
    A = 1j * size * random_hermitian(rng, 2) + 0.1 * random_hermitian(rng, 2)
    u0, evolution = random_vector(rng, 2), hl.Trotter(steps, True, extrapolate=True)
    result = hl.estimate(
        hl.Problem(A, u0), Z, evolution=evolution, shots=None, precision=1e-6, method="statevector"
    )
    assert is_right(result, by_expm(A, u0, Z, 1))


@pytest.mark.parametrize("pairs", ["all", "mirrored"])
@pytest.mark.parametrize("steps", [None, "calibrate"])
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_extrapolation_with_every_choice(pairs, steps, shared):
    evolution = hl.Trotter(steps, shared, extrapolate=True)
    settings = {"pairs": pairs, "shots": None, "precision": 0.02, "method": "statevector"}
    result = hl.estimate(hl.Problem(driven, "0"), Y, evolution=evolution, **settings)
    assert (
        abs(result.value - expectation(Y, by_ode(driven, [1, 0], 1))) <= result.bias_bound <= 0.02
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"sampling": "iid"},
        {"evolution": hl.Trotter(extrapolate=True)},
        {"zne": True},
        {"max_circuits": 6},
        {"source": [0.2, 0.1j]},
    ],
    ids=str,
)
@pytest.mark.one_quick_case
def test_coverage(settings):
    problem = hl.Problem(np.diag([0, 1]) + 1j * X, "0", settings.pop("source", None))
    results = simulated(hl.plan(problem, Z, precision=0.1, pairs="mirrored", **settings), 200)
    assert np.mean([holds(result, hl.exact(problem, Z, 1)) for result in results]) >= 0.93
    reported = np.sqrt(np.mean([result.stderr**2 for result in results]))
    assert reported == pytest.approx(np.std([result.value for result in results]), rel=0.25)


def test_a_checkpoint_keeps_its_pairs(tmp_path):
    settings = {"problem": ISING(2), "observable": qml.Z(0), "precision": 0.2}
    settings |= {"evolution": hl.Trotter(2, extrapolate=True), "checkpoint": tmp_path / "run"}
    first = hl.estimate(**settings, pairs="all")
    assert facts(hl.estimate(**settings)) == facts(first)
    with pytest.raises(hl.InputError, match="another plan"):
        hl.estimate(**settings, pairs="mirrored")


def test_exported_circuits_of_both_step_counts_have_their_own_files(tmp_path):
    plan = hl.plan(ISING(2), qml.Z(0), precision=0.2, evolution=hl.Trotter(2, extrapolate=True))
    listed = json.loads(hl.export_qasm(plan, tmp_path).read_text())["circuits"]
    assert len({entry["file"] for entry in listed}) == plan.resources.circuits
