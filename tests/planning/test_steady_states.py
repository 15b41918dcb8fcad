"""Taking the steady state of a source out of u."""

import fields
import numpy as np
import pytest
import scipy.sparse as sp
from checks import is_right, truth_of
from hypothesis import given, settings
from hypothesis import strategies as st
from replicas import simulated
from systems import holds, random_vector

import hybrid_lchs as hl
from hybrid_lchs.algebra.solving import shifted_solver
from hybrid_lchs.variables.lifts import lift_of

A = np.array([[1, 0.5j, 0], [0.5j, 2, 1], [0, -1, 0.5]])
U0, SOURCE, O = np.array([1.0, 0, 0]), np.array([1, 2, 0.5]), np.diag([1.0, 0, -1])  # noqa: E741
FED = hl.Problem(A, U0, SOURCE)


@pytest.mark.parametrize("asked", [O, hl.Linear([1, 1j, 0])])
def test_a_small_matrix_is_cheaper_without_its_steady_state(asked):
    plan, whole = (hl.plan(FED, asked, 2.0, seed=0, rescale=each) for each in ("auto", None))
    assert plan.resources.shots < whole.resources.shots / 4
    assert (plan.certified, plan.scalable) == (True, False)
    assert "steady state was found classically" in str(plan)
    assert is_right(hl.combine(plan, hl.run(plan, seed=0)))
    assert "steady" not in str(hl.plan(FED, asked, 2.0, precision=0.3, scalable=True))


@pytest.mark.slow
def test_its_intervals_cover():
    plan = hl.plan(FED, O, 2.0, precision=0.05, seed=0)
    wanted = truth_of(fields.final_state(A, U0, SOURCE, 2.0), O).value
    assert np.mean([holds(each, wanted) for each in simulated(plan, 400)]) >= 0.92


def test_a_ratio_after_a_steady_state():
    result = hl.estimate(
        *fields.heated_graded_rod(100).arguments[:1],
        hl.Normalized(np.diag(np.arange(100) < 30)),
        0.1,
        seed=0,
    )
    assert ("steady state" in str(result), is_right(result)) == (True, True)


def test_a_start_at_the_steady_state_stays_there():
    steady = np.linalg.solve(A, SOURCE)
    for asked, wanted in (O, truth_of(steady, O).value), (hl.Linear(U0), steady[0].real):
        assert is_right(hl.estimate(hl.Problem(A, steady, SOURCE), asked, 2.0, seed=0), wanted)


def test_the_raw_value_of_a_mitigated_run_has_the_steady_part():
    result = hl.estimate(FED, hl.Linear(U0), 2.0, precision=0.05, mitigate=True, seed=0)
    assert result.noise.raw == pytest.approx(result.value)


@given(seed=st.integers(0, 10**6), slowest=st.sampled_from([0, 1e-9, 1e-4, 0.03, 1, -0.5]))
@settings(max_examples=30)
def test_the_bound_on_what_is_left_of_the_source(seed, slowest):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(5, 5, 2)) @ [1, 1j])[0]
    matrix = turn * [slowest, 1 + 3j, 2, 50, 1e4] @ turn.conj().T
    u0, source = random_vector(rng, 5), random_vector(rng, 5)
    lift = lift_of(hl.Problem(matrix, u0, source).equation, 1.0)
    left = None if lift.lost is not None else source - matrix @ lift.at(0.0)
    found = lift.at(1.0) + fields.final_state(matrix, u0 - lift.at(0.0), left, 1.0)
    error = np.linalg.norm(found - fields.final_state(matrix, u0, source, 1.0))
    # SciPy's exponentials of this matrix are good to about 1e-11.
    assert error <= (lift.lost or 0) * max(np.exp(-slowest), 1) + 1e-10 < 1e-4
    assert np.linalg.norm(lift.at(1.0)) < 60


@pytest.mark.slow
@pytest.mark.parametrize("wall", [np.cos, lambda t: np.sin(40 * t), lambda t: 1.0])
def test_a_wall_whose_value_depends_on_time(wall):
    case = fields.hot_wall(80)
    case = case._replace(source=lambda t, shape=case.source: wall(t) * shape)
    plan = hl.plan(*case.arguments, seed=0)
    assert plan.resources.shots < 1e6
    assert is_right(hl.combine(plan, hl.run(plan, seed=0, method="statevector")), case.reference())


def test_three_axes_are_solved_by_iterations(monkeypatch):
    monkeypatch.delattr("hybrid_lchs.algebra.solving.splu")
    box = sp.csr_array(fields.box(32**3).A, dtype=complex)
    vector = random_vector(np.random.default_rng(0), 32**3)
    found = shifted_solver(box, 2.0, 1e-8)(vector)
    assert np.linalg.norm(box @ found + 2 * found - vector) < 1e-7 * np.linalg.norm(vector)
