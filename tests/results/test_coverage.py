"""Error bars against the real spread over many seeds."""

import numpy as np
import pytest
from replicas import reseeded, simulated
from systems import X, Z, by_expm, by_ode, expectation, half_width, holds, two_qubits

import hybrid_lchs as hl

PROBLEM, OBSERVABLE, EXACT = two_qubits()


def repeated(plan, method, seeds=200):
    plans = (reseeded(plan, seed) for seed in range(seeds))
    return [
        hl.combine(each, hl.run(each, seed=seed, method=method)) for seed, each in enumerate(plans)
    ]


def assert_honest(values, exact, spread=0.2):
    assert np.mean([holds(value, exact) for value in values]) >= 0.93
    real = np.std([value.value for value in values], ddof=1)
    assert np.sqrt(np.mean([value.stderr**2 for value in values])) == pytest.approx(
        real, rel=spread
    )


@pytest.mark.parametrize(
    "method", ["statevector", pytest.param("hadamard", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("sampling", ["stratified", "iid"])
@pytest.mark.parametrize("pairs", ["all", "mirrored"])
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_intervals_and_standard_errors(sampling, method, pairs):
    results = repeated(
        hl.plan(PROBLEM, OBSERVABLE, precision=0.04, sampling=sampling, pairs=pairs), method
    )
    norm = hl.exact(PROBLEM, np.eye(4), 1)
    assert_honest(results, EXACT)
    assert_honest([result.norm_squared for result in results], norm)
    assert_honest([result.normalized for result in results], EXACT / norm)
    assert max(map(half_width, results)) <= 0.04


@pytest.mark.parametrize("sampling", ["stratified", "iid"])
@pytest.mark.parametrize("shots", [1, 4, 40, 1000])
@pytest.mark.parametrize("pairs", ["all", "mirrored"])
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_sampling_error_alone_keeps_its_coverage(sampling, shots, pairs):
    A, u0 = [[0.1, 0.3], [-0.2, 0.9]], [0.8, 0.6j]
    plan = hl.plan(
        hl.Problem(A, u0), Z + 0.3 * X, precision=1e-3, shots=shots, sampling=sampling, pairs=pairs
    )
    results = simulated(plan, 200)
    assert plan.bias_bound < 0.02 * half_width(results[0])
    assert np.mean([holds(result, by_expm(A, u0, Z + 0.3 * X, 1)) for result in results]) >= 0.93
    assert {(result.shots, result.meets_precision) for result in results} == {(shots, False)}


@pytest.mark.parametrize("sampling", ["stratified", "iid"])
@pytest.mark.parametrize(("max_circuits", "shots"), [(8, 100_000), (30, 100_000), (30, "auto")])
@pytest.mark.parametrize("pairs", ["all", "mirrored"])
@pytest.mark.one_quick_case
@pytest.mark.exhaustive
def test_clustered_circuits(max_circuits, shots, sampling, pairs):
    plan = hl.plan(
        PROBLEM, OBSERVABLE, max_circuits=max_circuits, shots=shots, sampling=sampling, pairs=pairs
    )
    results = simulated(plan, 200)
    values = [result.value for result in results]
    assert max(result.circuits for result in results) <= max_circuits
    assert abs(np.mean(values) - EXACT) <= plan.bias_bound + 3.5 * np.std(values) / np.sqrt(200)
    assert np.mean([holds(result, EXACT) for result in results]) >= 0.93
    reported = np.sqrt(np.mean([result.stderr**2 for result in results]))
    assert 0.8 <= reported / np.std(values) <= 1.2


@pytest.mark.parametrize("sampling", ["stratified", "iid"])
@pytest.mark.parametrize("source", [None, [0.1, 0.05]], ids=["plain", "source"])
@pytest.mark.parametrize(
    ("shots", "max_circuits"),
    [
        (100, 50),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [(12, 5), (40, 20), (100, 99), (100, 7), (400, 180), (5000, 10), (None, 8)]
        ),
    ],
)
@pytest.mark.parametrize("pairs", ["all", "mirrored"])
@pytest.mark.slow
@pytest.mark.exhaustive(most=2)
def test_coverage_over_a_grid(shots, max_circuits, source, sampling, pairs):
    """Each circuit's exact distribution is found once, so that many runs cost little."""
    A = np.diag([0, 0.1 if source else 2]) + 0.7j * X
    problem = hl.Problem(A, [1, 0], source)
    exact = expectation(Z, by_ode(lambda t: A, [1, 0], 1, lambda t: np.array(source or 0)))
    settings = {"shots": shots, "max_circuits": max_circuits, "sampling": sampling, "pairs": pairs}
    for confidence in 0.68, 0.95, 0.99:
        plan = hl.plan(problem, Z, precision=1e-3, confidence=confidence, **settings)
        results = simulated(plan, runs=300)
        allowance = 2.5 * np.sqrt(confidence * (1 - confidence) / len(results))
        assert np.mean([holds(result, exact) for result in results]) >= confidence - allowance
    reported = np.sqrt(np.mean([result.stderr**2 for result in results]))
    assert reported == pytest.approx(np.std([result.value for result in results]), rel=0.25)


def test_rare_outcomes_do_not_give_a_zero_width():
    u0 = np.sqrt([0.998, 0.002])
    results = repeated(hl.plan(hl.Problem(0 * X, u0), Z, shots=500), "statevector")
    assert np.mean([holds(result, 0.996) for result in results]) >= 0.95


def test_the_two_methods_agree_in_mean_and_variance():
    plan = hl.plan(PROBLEM, OBSERVABLE, precision=0.3, shots=400, evolution=hl.Trotter(2))
    by_circuits, by_states = (
        [r.value for r in repeated(plan, method)] for method in ("hadamard", "statevector")
    )
    assert abs(np.mean(by_circuits) - np.mean(by_states)) < 3.5 * np.std(by_states) * np.sqrt(
        2 / 200
    )
    assert np.std(by_circuits) == pytest.approx(np.std(by_states), rel=0.2)
