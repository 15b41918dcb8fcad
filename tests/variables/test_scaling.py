"""Rescaling is exact, and leaves every number in the user's variables."""

import numpy as np
import pennylane as qml
import pytest
from checks import is_right
from hypothesis import given
from hypothesis import strategies as st
from replicas import simulated
from scipy.linalg import expm, expm_frechet
from scipy.sparse import csr_matrix
from systems import (
    X,
    Z,
    by_expm,
    by_ode,
    expectation,
    facts,
    holds,
    random_hermitian,
    random_matrix,
    random_vector,
)

import hybrid_lchs as hl

SPRING, ENERGY = np.array([[0, -1], [9, 0.4]]), np.diag([4.5, 0.5])
KINDS = ["diagonal", "dense"]


@pytest.mark.parametrize(
    ("A", "u0", "question", "t", "precision", "shots", "kind"),
    [
        (SPRING, [1, 0], ENERGY, 10, 1e-3, 1e6, "dense"),
        (
            1j * (1.3 * np.eye(8, k=-1) + 0.7 * np.eye(8, k=1)),
            np.eye(8)[4],
            hl.Normalized(np.diag(np.linspace(0, 1, 8))),
            20,
            0.01,
            2e5,
            "diagonal",
        ),
        (1j * X - 0.6 * Z, [1, 0], hl.Normalized(np.diag([1, 0])), 20, 0.01, 5e5, "dense"),
    ],
    ids=["spring", "skin effect", "PT qubit"],
)
def test_stable_systems_with_an_indefinite_l(A, u0, question, t, precision, shots, kind):
    result = hl.estimate(hl.Problem(A, u0), question, t, precision=precision, seed=0)
    norm, value = (by_expm(A, u0, O, t) for O in (np.eye(len(A)), getattr(question, "O", question)))  # noqa: E741
    wanted = value / norm if hasattr(question, "O") else value
    assert (result.shots <= shots, result.certified, result.meets_precision) == (True, True, True)
    assert is_right(result, wanted)
    assert holds(result.norm_squared, norm)
    assert holds(result.normalized, value / norm)
    assert result.compare().exact == pytest.approx(wanted)
    assert f"a {kind} change of variables" in str(result)


@given(seed=st.integers(0, 10**6), kind=st.sampled_from(KINDS), linear=st.booleans())
@pytest.mark.slow
def test_the_bias_bound_holds_after_rescaling(seed, kind, linear):
    rng = np.random.default_rng(seed)
    stretch = 10 ** rng.uniform(-1, 1, 3)
    A, u0 = random_matrix(rng, 3) * stretch / stretch[:, None], random_vector(rng, 3)
    observable, v, u = random_hermitian(rng, 3), random_vector(rng, 3), expm(-A) @ u0
    question = hl.Linear(v) if linear else observable
    result = hl.estimate(
        hl.Problem(A, u0), question, rescale=kind, shots=None, precision=0.05, method="statevector"
    )
    assert is_right(result, np.vdot(v, u).real if linear else expectation(observable, u))
    assert linear or holds(result.norm_squared, np.vdot(u, u).real)


@pytest.mark.parametrize("kind", KINDS)
def test_a_drive_a_source_and_a_gradient(kind):
    def A(t):
        return SPRING + np.diag([0, 0.2 * np.sin(t)])

    result = hl.estimate(
        hl.Problem(A, [1, 0], [0, 0.5]), ENERGY, rescale=kind, shots=None, method="statevector"
    )
    assert is_right(result, expectation(ENERGY, by_ode(A, [1, 0], 1, lambda t: np.array([0, 0.5]))))
    slope = np.diag([0.0, 1.0])
    found = hl.gradient(
        lambda x: hl.Problem(SPRING + x * slope, [1, 0]),
        0.0,
        ENERGY,
        rescale=kind,
        shots=None,
        precision=0.05,
    )
    u, du = (each[:, 0] for each in expm_frechet(-SPRING, -slope))
    assert found.intervals[0, 0] <= 2 * u @ ENERGY @ du <= found.intervals[0, 1]
    assert found.exact()[0] == pytest.approx(2 * u @ ENERGY @ du, abs=1e-6)


def test_coverage():
    results = simulated(
        hl.plan(hl.Problem(SPRING, [1, 0]), X + Z, 3, precision=0.1, rescale="dense"), 800
    )
    value, norm = (by_expm(SPRING, [1, 0], each, 3) for each in (X + Z, np.eye(2)))
    for name, wanted in (None, value), ("norm_squared", norm), ("normalized", value / norm):
        found = [getattr(result, name) if name else result for result in results]
        assert np.mean([holds(each, wanted) for each in found]) >= 0.93
        spread = np.std([each.value for each in found])
        assert np.mean([each.stderr for each in found]) == pytest.approx(spread, rel=0.25)


def test_it_is_used_only_where_it_pays_and_only_on_what_is_small():
    assert "rescaled" not in str(hl.plan(hl.Problem(0.3 * Z + 1j * Z, [1, 1]), X))
    large = hl.Problem(0.2 * qml.Z(0) + 1j * qml.X(0), "0" * 30)
    assert "rescaled" not in str(hl.plan(large, qml.Z(0)))
    with pytest.raises(hl.InputError, match="into a matrix"):
        hl.plan(large, qml.Z(0), rescale="dense", patch=None)
    with pytest.raises(hl.LimitError, match="may grow"):
        hl.plan(hl.Problem(SPRING, [1, 0]), ENERGY, 10, rescale=None)


@pytest.mark.parametrize("first", [None, *KINDS])
def test_a_checkpoint_keeps_its_variables(first, tmp_path):
    settings = {
        "problem": hl.Problem(SPRING, [1, 0]),
        "observable": ENERGY,
        "t": 0.3,
        "precision": 1,
    }
    settings["checkpoint"] = tmp_path / "run"
    stored = hl.estimate(**settings, rescale=first)
    assert facts(hl.estimate(**settings)) == facts(stored)
    with pytest.raises(hl.InputError, match="another plan"):
        hl.estimate(**settings, rescale=None if first else "dense")
    with pytest.raises(hl.InputError, match="another plan"):
        hl.estimate(**{**settings, "problem": hl.Problem(1.01 * SPRING, [1, 0])})


def skewed(scale, lower=1.0):
    """Similar to skewed(1), by diag(scale, 1)."""
    return np.array([[0.3, scale], [-lower / scale, 0.9]])


@pytest.mark.parametrize("scale", [1e3, 1e7, 1e9])
@pytest.mark.parametrize("in_paulis", ["A", "O"])
def test_what_a_pauli_sum_has_lost_is_allowed_for(scale, in_paulis):
    A, O = skewed(scale), np.diag([scale**-2, 1])  # noqa: E741
    if in_paulis == "A":
        A = qml.SparseHamiltonian(csr_matrix(A), 0)
    else:
        O = qml.Hermitian(O, 0)  # noqa: E741
    try:
        result = hl.estimate(hl.Problem(A, [scale, 1]), O, shots=None, precision=1e-4)
    except ValueError:
        assert scale > 1e3
    else:
        assert is_right(result, by_expm(skewed(1), [1, 1], np.eye(2), 1))


@pytest.mark.parametrize("scale", [1e4, 1e10])
def test_a_ratio_of_a_badly_scaled_problem(scale):
    u = expm(-skewed(1))[:, 0] * [1, 1 / scale]
    result = hl.estimate(hl.Problem(skewed(scale), [1, 0]), hl.Normalized(Z), shots=None)
    assert is_right(result, wanted := expectation(Z, u) / (u @ u))
    assert result.compare().exact == pytest.approx(wanted)


@pytest.mark.parametrize("scale", [1e3, 1e9])
@pytest.mark.parametrize("upper", [0, 1])
def test_a_gradient_by_a_tiny_entry(scale, upper):
    def matrix(p, scale):
        return skewed(scale, np.sin(200 * p)) + upper * p * scale * np.eye(2, k=1)

    slope = [[0, upper], [-200 * np.cos(140), 0]]
    flow, change = expm_frechet(-matrix(0.7, 1), -np.array(slope))
    wanted = 2 * flow[0, 0] * change[0, 0]
    found = hl.gradient(
        lambda p: hl.Problem(matrix(p[0], scale), [1, 0]),
        [0.7],
        np.diag([1, 0]),
        precision=1e-3,
        shots=None,
    )
    assert found.intervals[0, 0] <= wanted <= found.intervals[0, 1]
    assert found.exact() == pytest.approx([wanted], rel=1e-6)


@pytest.mark.parametrize("scale", [1e3, 1e7, 1e9])
def test_a_gradient_allows_for_what_a_pauli_sum_has_lost(scale):
    flow, change = expm_frechet(-skewed(1), -np.diag([1.0, 0]))
    found = hl.gradient(
        lambda p: hl.Problem(skewed(scale) + np.diag([p[0], 0]), [scale, 1]),
        [0.0],
        qml.Hermitian(np.diag([scale**-2, 1]), 0),
        precision=1e-3,
        shots=None,
    )
    low, high = found.intervals[0]
    assert low <= 2 * flow.sum(axis=1) @ change.sum(axis=1) <= high


@pytest.mark.parametrize("rare", [1e-3, 1e-8, 3e-9])
@pytest.mark.parametrize(("in_paulis", "ground", "precision"), [("J", 0, 1e-9), ("O", 0.3, 1e-6)])
def test_what_an_open_systems_paulis_have_lost_is_allowed_for(rare, in_paulis, ground, precision):
    jump, observable = np.array([[0, 1], [rare, 0]]), np.diag([ground, rare**-2])
    if in_paulis == "J":
        jump = qml.SparseHamiltonian(csr_matrix(jump), 0)
    else:
        observable = qml.Hermitian(observable, 0)
    excited = -np.expm1(-1 - rare**2) / (1 + rare**2)
    try:
        problem = hl.Lindblad(0.5 * Z, [jump], [1, 0])
        result = hl.estimate(problem, observable, precision=precision, shots=None)
    except ValueError:
        assert rare < 1e-3
    else:
        assert is_right(result, ground * (1 - rare**2 * excited) + excited)


def test_a_precision_out_of_reach_buys_no_gates_for_a_hair_less_bias():
    problem = hl.Lindblad(0.5 * Z, [qml.SparseHamiltonian(csr_matrix([[0, 1], [1e-3, 0]]), 0)], "0")
    plan = hl.plan(problem, np.diag([0.3, 1e6]), precision=1e-9, shots=None)
    assert "misses precision" in str(plan)
    assert plan.resources.two_qubit_gates < 100
