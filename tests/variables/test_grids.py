"""Stencils, evolved by Fourier transforms."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from checks import is_right
from hypothesis import given, settings
from hypothesis import strategies as st
from replicas import simulated
from scipy.linalg import expm
from systems import by_expm, by_ode, expectation, facts, holds, random_hermitian, random_vector

import hybrid_lchs as hl

EXACT = {"shots": None, "method": "statevector"}


def axis(points, diffusion=1.0, velocity=0.7):
    periodic = points % 2 == 0
    up = np.eye(points, k=1) + periodic * np.eye(points, k=1 - points)
    return diffusion * (2 * np.eye(points) - up - up.T) + periodic * velocity * (up - up.T)


def stencil(*shape, **settings):
    ones = [np.eye(points) for points in shape]
    parts = (
        [*ones[:n], (n + 1) * axis(points, **settings), *ones[n + 1 :]]
        for n, points in enumerate(shape)
    )
    return sum(reduce(np.kron, factors) for factors in parts)


def is_fourier(result):
    return any("Fourier" in note for note in result.notes)


@pytest.mark.parametrize(
    ("points", "settings"),
    [(1024, {}), (255, {"velocity": 0, "diffusivity": 0.05, "boundary": "dirichlet"})],
)
@pytest.mark.slow
def test_fine_grids_are_cheap(points, settings):
    problem = hl.models.advection_diffusion(points, **settings)
    right = sp.diags_array(1.0 * (np.arange(points) >= points // 2))
    plan = hl.plan(problem, right, 0.5, seed=0)
    cost = plan.resources
    assert (
        plan.certified,
        cost.shots <= 2e5,
        cost.circuits <= 150,
        cost.two_qubit_gates <= 6000,
    ) == (True,) * 4
    assert is_right(hl.combine(plan, hl.run(plan, seed=0, method="statevector")))


@pytest.mark.parametrize("shape", [(16,), (15,), (4, 8), (7, 4), (3, 7), (4, 3, 4)], ids=str)
def test_axes_of_each_kind(shape):
    rng, A = np.random.default_rng(0), stencil(*shape)
    u0, v, observable = (
        random_vector(rng, len(A)),
        random_vector(rng, len(A)),
        np.diag(rng.uniform(-1, 1, len(A))),
    )
    problem, u = hl.Problem(sp.csr_array(A), u0), expm(-0.7 * A) @ u0
    for question, wanted in (
        (observable, expectation(observable, u)),
        (hl.Linear(v), np.vdot(v, u).real),
    ):
        result = hl.estimate(problem, question, 0.7, precision=1e-3, **EXACT)
        assert is_fourier(result)
        assert abs(result.value - wanted) <= result.bias_bound <= 1e-3


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), diffusion=st.floats(5, 9), misfit=st.sampled_from([0, 1e-4]))
@settings(max_examples=12)
def test_the_clamp_and_a_misfit_are_in_the_bias(seed, diffusion, misfit):
    rng = np.random.default_rng(seed)
    A = axis(8, diffusion) - 0.2 * np.eye(8) + misfit * random_hermitian(rng, 8)
    u0, observable = random_vector(rng, 8), np.diag(rng.uniform(-1, 1, 8))
    result = hl.estimate(hl.Problem(A, u0), observable, precision=0.05, **EXACT)
    assert is_fourier(result)
    assert is_right(result, by_expm(A, u0, observable, 1))


@pytest.mark.parametrize("pairs", ["mirrored", "all"])
def test_real_gates_with_a_source_and_a_dense_observable(pairs, monkeypatch):
    monkeypatch.setattr("hybrid_lchs.planning.variables._LARGE_GRID", 0)
    rng, A = np.random.default_rng(1), axis(7, 6)
    u0, source, observable = (
        random_vector(rng, 7),
        0.3 * random_vector(rng, 7),
        random_hermitian(rng, 7),
    )
    plan = hl.plan(
        hl.Problem(A, u0, source), observable, 0.3, precision=0.2, shots=None, pairs=pairs
    )
    by_states = hl.combine(plan, hl.run(plan, method="statevector"))
    assert is_fourier(by_states)
    assert is_right(
        by_states, expectation(observable, by_ode(lambda t: A, u0, 0.3, lambda t: source))
    )
    assert hl.combine(plan, hl.run(plan)).value == pytest.approx(by_states.value, abs=1e-11)


def test_the_counts_are_those_of_the_tapes_and_the_intervals_cover():
    A, u0, observable = (
        axis(8, 20),
        random_vector(np.random.default_rng(2), 8),
        np.diag(np.arange(8) / 7),
    )
    plan = hl.plan(hl.Problem(A, u0), observable, precision=0.1, seed=0)
    cnots = [sum(op.name == "CNOT" for op in tape.operations) for tape in plan.tapes()]
    assert (max(cnots), "Fourier" in str(plan)) == (plan.resources.two_qubit_gates, True)
    assert (
        np.mean([holds(each, by_expm(A, u0, observable, 1)) for each in simulated(plan, 200)])
        >= 0.93
    )


def test_a_ratio_and_its_checkpoint(tmp_path):
    A, u0, observable = axis(15, 30), np.ones(15), np.diag(np.arange(15) < 4)
    first, again = (
        hl.estimate(
            hl.Problem(A, u0),
            hl.Normalized(observable),
            precision=0.1,
            seed=0,
            checkpoint=tmp_path / "run",
        )
        for _ in range(2)
    )
    assert (is_fourier(first), facts(first)) == (True, facts(again))
    assert is_right(first, by_expm(A, u0, observable, 1) / by_expm(A, u0, np.eye(15), 1))


def test_advection_between_walls_and_a_matrix_that_is_no_stencil():
    walls = hl.models.advection_diffusion(63, velocity=0.1, diffusivity=0.05, boundary="dirichlet")
    result = hl.estimate(walls, np.eye(63), 0.5, **EXACT)
    assert (is_fourier(result), is_right(result)) == (True, True)
    A = axis(8) + np.diag(np.arange(8) == 5)
    result = hl.estimate(hl.Problem(A, "101"), np.eye(8), **EXACT)
    assert not is_fourier(result)
    assert is_right(result, by_expm(A, np.eye(8)[5], np.eye(8), 1))
