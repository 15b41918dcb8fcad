"""Other observables from a finished run, profiles, and results as JSON."""

import json
from contextlib import suppress

import fields
import numpy as np
import pandas as pd
import pennylane as qml
import pytest
import scipy.sparse as sp
from checks import is_right, truth_of
from hypothesis import given, settings
from hypothesis import strategies as st
from lattices import asymmetric_chain
from scipy.linalg import expm
from systems import random_hermitian, random_vector

import hybrid_lchs as hl
from hybrid_lchs.recipes.origins import design_behind

CHAIN = hl.models.dissipative_ising(3)
ALL_Z = qml.Z(0) + qml.Z(1) + qml.Z(2)
X, Z = np.array([[0, 1], [1, 0]]), np.diag([1.0, -1.0])


def read(problem, planned, other, t=1.0, **options):
    """Read `other` from exact probabilities, and check it against its own bias bound."""
    plan = hl.plan(problem, planned, t, **{"shots": None, "pairs": "mirrored", **options})
    result = hl.combine(plan, hl.run(plan), observable=other)
    assert abs(result.value - hl.exact(problem, other, t)) <= result.bias_bound < 0.4
    assert is_right(result)
    return result


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"evolution": hl.Trotter()},
        {"evolution": hl.Trotter(shared=False)},
        {"evolution": hl.Trotter("calibrate"), "precision": 1e-3},
        {"mitigate_readout": True},
        {"pairs": "all"},
    ],
    ids=str,
)
def test_words_on_the_measured_wires(options):
    read(CHAIN, ALL_Z, qml.Z(1) @ qml.Z(2) - 0.5 * qml.Z(0) + 2 * qml.I(0), **options)


def test_words_from_several_bases_a_ratio_and_a_refusal_by_name():
    planned = ALL_Z + qml.X(0) @ qml.Y(1)
    read(CHAIN, planned, qml.X(0) - qml.Y(1) + qml.Z(0) @ qml.Z(1), scalable=True)
    read(CHAIN, ALL_Z, hl.Normalized(qml.Z(1) + 3 * qml.I(0)))
    for other in qml.Z(2), hl.Normalized(qml.Z(2)):
        read(
            hl.Problem(CHAIN.equation.operator.at(0).sparse + sp.eye_array(8), "000"),
            hl.Normalized(ALL_Z, 0.05),
            other,
        )
    with pytest.raises(ValueError, match=r"not determined.*needs Z\(1\)\."):
        read(CHAIN, qml.Z(0), qml.Z(0) + qml.Z(1))
    with pytest.raises(ValueError, match=r"needs X\(0\)"):
        read(CHAIN, ALL_Z, qml.X(0))
    with pytest.raises(ValueError, match="asks for Re v†u"):
        read(CHAIN, ALL_Z, hl.Linear("000"))


@pytest.mark.parametrize("size", [1.0, 30.0, 1e-60])
@pytest.mark.parametrize("is_ratio", [False, True])
def test_the_run_of_a_ratio_gives_every_number_in_the_users_units(size, is_ratio):
    A, u0 = np.array([[1, 1j], [1j, 1.5]]), size * np.array([0.6, 0.8j])
    plan = hl.plan(hl.Problem(A, u0), hl.Normalized(Z, 0.05 * size**2), confidence=0.999, seed=0)
    result = hl.combine(plan, hl.run(plan, seed=0), hl.Normalized(Z) if is_ratio else Z)
    assert is_right(result, truth_of(expm(-A) @ u0, Z, is_ratio))
    assert result.normalized.value == pytest.approx(0.92458, abs=0.01)


@given(seed=st.integers(0, 10**6), is_banded=st.booleans())
@settings(max_examples=10)
@pytest.mark.slow
def test_whatever_is_read_is_right_in_any_basis(seed, is_banded):
    rng = np.random.default_rng(seed)
    problem = hl.Problem(
        0.2 * random_hermitian(rng, 8) + 1j * random_hermitian(rng, 8), random_vector(rng, 8)
    )
    planned = random_hermitian(rng, 8) * (
        np.abs(np.subtract.outer(*[range(8)] * 2)) <= 1 + 7 * (not is_banded)
    )
    assert read(problem, planned, 2 * planned - np.eye(8), rescale=None)
    for other in planned @ planned, planned.real, np.diag(np.diag(planned)):
        with suppress(hl.InputError):
            read(problem, planned, other, rescale=None)


def test_after_changes_of_variables():
    case = fields.plate(256)
    read(*case.arguments[:2], sp.diags_array(fields.mesh(16, 16)[0] > 0.5, dtype=float) * 2, case.t)
    case = fields.sink(128, "nodes")
    read(
        case.arguments[0],
        np.diag(np.arange(127) ** 2 / 127**2),
        np.diag(np.arange(127) < 40),
        case.t,
        rescale=None,
    )
    read(
        hl.models.hatano_nelson(8, asymmetry=0.3),
        np.diag(np.arange(8.0) ** 2 / 49),
        np.diag(np.eye(8)[5]),
        2.0,
        rescale="diagonal",
    )
    chain = asymmetric_chain(4, "0011", 0.4)
    result = read(
        chain, qml.X(1) + qml.Z(0), qml.Z(2) @ qml.Z(3) + qml.X(1) @ qml.Z(0), 3.0, scalable=True
    )
    read(chain, qml.X(1) + qml.Z(0), qml.Z(0), 3.0, scalable=True)
    assert "product" in [
        change.kind for change in design_behind(result.experiment).budget.question.changes
    ]


@pytest.mark.parametrize("options", [{}, {"shots": "adaptive"}, {"mitigate": True}], ids=str)
def test_from_a_checkpoint_with_shots(options, tmp_path):
    problem, path = (
        hl.Problem(np.diag([0, 0.2, 0.1, 0.4]) + 1j * np.kron(X, X), [0.5] * 4),
        tmp_path / "run",
    )
    arguments = problem, qml.Z(0) + qml.Z(1), 1.0
    first = hl.estimate(*arguments, precision=0.03, seed=0, checkpoint=path, **options)
    plan = hl.plan(*arguments, precision=0.03, seed=0, **options)
    same, other = (
        hl.combine(plan, path, observable=each) for each in (arguments[1], qml.Z(0) @ qml.Z(1))
    )
    assert (same.value, same.stderr) == pytest.approx((first.value, first.stderr))
    assert other.compare().error < 4 * other.stderr
    with pytest.raises(ValueError, match="no run of this plan"):
        hl.combine(hl.plan(problem, qml.Z(0)), path)
    with pytest.raises(ValueError, match="no checkpoint"):
        hl.combine(plan, tmp_path / "other")


def within(profile, wanted):
    low, high = profile.intervals.T
    return np.mean((low <= wanted) & (wanted <= high))


PARTS = {"density": lambda u: abs(u) ** 2, "real": np.real, "imag": np.imag}
CASES = {
    "five states": fields.Case(
        sp.csr_array(np.diag(np.arange(5) / 5) + 1j * np.eye(5, k=1)), np.ones(5) / 2, 0, 1.0
    ),
    "rescaled": fields.Case(
        hl.models.hatano_nelson(8, asymmetry=0.4).equation.operator.at(0).sparse,
        np.eye(8)[4],
        0,
        2.0,
    ),
    "ring": fields.plume(64),
    "walls": fields.sink(128, "nodes"),
    "packet": fields.packet(128),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("of", PARTS)
@pytest.mark.slow
@pytest.mark.exhaustive
def test_every_point_is_within_its_bias(name, of):
    case = CASES[name]
    found = hl.profile(
        hl.Problem(case.A, case.u0), case.t, of, shots=None, precision=0.005, method="statevector"
    )
    wanted = PARTS[of](case.state())
    assert (within(found, wanted), found.meets_precision) == (1, True)
    assert found.exact() == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("of", PARTS)
@pytest.mark.slow
def test_a_profile_from_real_circuits_covers(of):
    case = fields.plume(64)
    found = hl.profile(hl.Problem(case.A, case.u0), case.t, of, precision=0.02, seed=0)
    assert (within(found, PARTS[of](case.state())) >= 0.9, found.meets_precision) == (True, True)
    assert len(found.plot().lines) >= 2


@pytest.mark.parametrize("shots", ["auto", "adaptive"])
@pytest.mark.slow
def test_a_density_costs_about_what_its_worst_point_does(shots):
    case, options = (
        fields.plume(64),
        {"shots": shots, "seed": 0, "method": "statevector", "precision": 0.003},
    )
    problem, peak = hl.Problem(case.A, case.u0), np.diag(np.eye(64)[abs(case.state()).argmax()])
    assert (
        hl.profile(problem, case.t, **options).shots
        <= 2 * hl.estimate(problem, peak, case.t, **options).shots
    )


def test_some_wires_and_an_open_system():
    u = hl.exact_state(CHAIN, 1.0).reshape(2, 2, 2)
    found = hl.profile(CHAIN, wires=[2, 0], shots=None)
    assert within(found, (abs(u) ** 2).sum(axis=1).T.ravel()) == 1
    system = hl.Lindblad(qml.X(0) + qml.X(0) @ qml.X(1), [0.3 * (qml.X(1) + 1j * qml.Y(1))], "01")
    populations = hl.exact_state(system, 1.0).diagonal().real
    assert within(hl.profile(system, shots=None), populations) == 1
    assert within(hl.profile(system, wires=1, shots=None), populations.reshape(2, 2).sum(0)) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "phase"}, "of is"),
        ({"of": "real", "wires": [0]}, "no u_x"),
        ({"wires": [0, 0]}, "different wires"),
        ({"wires": ["a"]}, "acts on wires"),
        ({"rescale": "dense"}, "mixes the points"),
        ({"problem": hl.models.xxz(11)}, "limit is 2"),
    ],
)
def test_bad_profiles(options, message):
    with pytest.raises(hl.InputError, match=message):
        hl.profile(**{"problem": CHAIN, **options})


def test_a_sweep_costs_what_was_planned():
    arguments = CHAIN, [qml.Z(0), qml.X(1)], [0, 0.5, 1]
    plans, found = (f(*arguments, precision=0.1, seed=0) for f in (hl.plan_sweep, hl.sweep))
    assert [plan.resources.shots for plan in plans] == [each.shots for each in found.estimates[0]]


def test_everything_is_plain_json_with_its_methods():
    qubit, options = (
        hl.Problem(np.diag([0, 9.0]) + 1j * X, [0.6, 0.8]),
        {"precision": 0.1, "seed": 3},
    )
    result = hl.estimate(qubit, hl.Linear([1, 0]), zne=True, evolution=hl.Trotter(), **options)
    sweep = hl.sweep(qubit, {"z": Z, "x": X}, [0, 0.1, 0.2], **options)
    others = (
        hl.plan(qubit, Z, **options),
        hl.profile(qubit, **options),
        hl.gradient(lambda r: hl.Problem([[r]], [1.0]), 0.5, [[1.0]], **options),
    )
    for each in result, sweep, *others:
        data = each.to_dict()
        assert json.loads(json.dumps(data, allow_nan=False)) == data
        assert {
            "options",
            "seed",
            "date",
            "packages",
            "circuits",
            "shots",
            "two_qubit_gates",
            "notes",
        } < set(data)
        assert (data["version"], data["format"]) == (
            1,
            f"hybrid_lchs.{type(each).__name__.lower()}",
        )
    data = result.to_dict()
    assert (data["value"], data["seed"], data["device"], data["norm_squared"]) == (
        float(result),
        3,
        "lightning.qubit",
        None,
    )
    assert (data["options"]["zne"], data["packages"]["pennylane"]) == ([1, 3], qml.__version__)
    table = pd.DataFrame(sweep.to_dict())
    assert (
        table.pivot(index="observable", columns="time", values="value").loc["z"].tolist()
        == sweep.values[0].tolist()
    )
