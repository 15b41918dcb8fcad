"""Gradients of u†Ou/u†u, against closed forms and SciPy's Fréchet derivative."""

import json
import pickle

import numpy as np
import pennylane as qml
import pytest
from benchmarks.exhaustive import repeats
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm_frechet
from systems import X, Y, Z, random_matrix, random_vector

import hybrid_lchs as hl


def two_rates(p):
    """Here ⟨Z⟩ = tanh(γt − log tan θ), for a rate γ and an angle θ."""
    return hl.Problem(np.diag([0, p[0]]), [np.cos(p[1]), np.sin(p[1])])


POINT = [0.5, 1.2]
WANTED = np.array([1, -2 / np.sin(2.4)]) / np.cosh(0.5 - np.log(np.tan(1.2))) ** 2


def held(found, wanted=WANTED):
    return (found.intervals[:, 0] - 1e-7 <= wanted) & (wanted <= found.intervals[:, 1] + 1e-7)


def half_widths(found):
    return np.ptp(found.intervals, axis=1) / 2


@pytest.mark.parametrize("shots", ["auto", None, "adaptive", 40_000])
@pytest.mark.one_quick_case
def test_the_closed_form(shots):
    found = hl.gradient(two_rates, POINT, hl.Normalized(Z), precision=0.1, seed=0, shots=shots)
    assert held(found).all()
    assert half_widths(found).max() <= (0.15 if shots == 40_000 else 0.1)
    assert found.exact() == pytest.approx(WANTED, abs=1e-6)
    assert pickle.loads(pickle.dumps(found)).values == pytest.approx(found.values)
    assert json.loads(json.dumps(found.to_dict()))["options"]["precision"] == 0.1


def test_every_shot_is_counted():
    device = qml.device("default.qubit", seed=0)
    with qml.Tracker(device) as tracker:
        found = hl.gradient(two_rates, POINT, hl.Normalized(Z), precision=0.5, device=device)
    assert found.shots == tracker.totals["shots"]


@given(seed=st.integers(0, 10**6), t=st.floats(0.1, 1.5), exponent=st.sampled_from([0, -150, 99]))
@settings(max_examples=repeats(6, 15))
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_bias_bound_against_the_frechet_derivative(seed, t, exponent):
    rng = np.random.default_rng(seed)
    A, u0, du0 = random_matrix(rng, 2), random_vector(rng, 2), random_vector(rng, 2)
    slope, observable = complex(*rng.normal(size=2)) * [X, Y, Z][seed % 3], X + 3 * np.eye(2)
    U, dU = expm_frechet(-t * A, -t * slope)
    u, du = U @ u0, dU @ u0 + U @ du0
    ratio = np.vdot(u, observable @ u).real / np.vdot(u, u).real
    wanted = 2 * np.vdot(u, observable @ du - ratio * du).real / np.vdot(u, u).real

    def make(x):
        return hl.Problem(A + x * slope + 400 * np.eye(2), 10.0**exponent * (u0 + x * du0))

    found = hl.gradient(make, 0.0, hl.Normalized(observable), t, 0.1, shots=None)
    assert held(found, wanted).all()
    assert half_widths(found).max() <= 0.1
    assert found.exact() == pytest.approx([wanted], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shots", ["auto", 3000])
@pytest.mark.exhaustive(most=1)
def test_coverage(shots):
    """The derivative by the angle is mostly that of the norm, so both runs' errors matter."""
    runs = [
        hl.gradient(two_rates, POINT, hl.Normalized(Z), precision=0.3, seed=seed, shots=shots)
        for seed in range(repeats(30, 100))
    ]
    assert (np.mean([held(each) for each in runs], axis=0) >= 0.93).all()
    spread = np.std([each.values for each in runs], axis=0)
    assert np.mean([each.stderrs for each in runs], axis=0) == pytest.approx(spread, rel=0.25)
    if shots == "auto":
        assert np.mean([half_widths(each).max() <= 0.3 for each in runs]) >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("scalable", [False, True])
@pytest.mark.parametrize(
    "make",
    [
        lambda x: hl.models.pt_dimer(gain=x, drive=0),
        lambda x: hl.Problem(1j * X + x * np.diag([0, 1]), [0, 0], source=[0.5, 0.2j]),
        lambda x: hl.Problem(lambda t: 1j * np.cos(x * t) * X + np.diag([0, 0.5]), qml.RY(x, 0)),
        lambda x: hl.models.hatano_nelson(4, asymmetry=x),
        lambda x: hl.models.advection_diffusion(8, velocity=x, diffusivity=0.01),
    ],
    ids=["gain", "source", "drive", "skin effect", "grid"],
)
@pytest.mark.exhaustive
def test_other_problems_and_variables(make, scalable):
    asked = hl.Normalized(np.diag(np.linspace(0, 1, make(0.6).dimension)))
    wanted = (hl.exact(make(0.601), asked, 0.5) - hl.exact(make(0.599), asked, 0.5)) / 0.002
    found = hl.gradient(make, 0.6, asked, 0.5, 0.03, shots=None, scalable=scalable)
    assert held(found, wanted).all()
    assert half_widths(found).max() <= 0.03
    assert found.scalable >= scalable


@pytest.mark.slow
def test_an_interrupted_run_resumes_at_any_stage(tmp_path):
    def run(path, **more):
        options = {"precision": 0.2, "seed": 0, "checkpoint": path} | more
        return hl.gradient(two_rates, POINT, hl.Normalized(Z), **options)

    whole = run(tmp_path / "whole")
    lines = (tmp_path / "whole").read_text().splitlines(keepends=True)
    for kept in range(2, len(lines) + 1):
        (path := tmp_path / f"{kept}").write_text("".join(lines[:kept]))
        again = run(path)
        assert (again.values == whole.values).all()
        assert again.shots == whole.shots
    with pytest.raises(hl.InputError, match="another plan"):
        run(tmp_path / "whole", precision=0.15)
    assert (tmp_path / "whole").read_text() == "".join(lines)


@pytest.mark.slow
def test_mitigation():
    noise = qml.NoiseModel(
        {qml.noise.op_eq("CNOT"): lambda op, **_: qml.DepolarizingChannel(0.02, op.wires[1])}
    )
    options = {"precision": 0.2, "seed": 0, "noise": noise, "mitigate": True}
    found = hl.gradient(two_rates, POINT, hl.Normalized(Z), **options)
    assert held(found).all()
    assert half_widths(found).max() < 1
    assert "allowance for noise" in str(found)


def test_a_norm_that_the_shots_cannot_resolve_gives_no_number():
    def make(x):
        return hl.Problem(np.diag([0, 8 + x]), [1e-4, 1])

    found = hl.gradient(make, 0.0, hl.Normalized(Z), seed=0, shots=200)
    assert np.isnan(found.values).all()
    assert "not distinguishable from 0" in str(found)


def test_plans_show_the_worst_case_and_do_not_run_alone():
    with pytest.raises(hl.InputError, match="norm_squared"):
        hl.plan_gradient(two_rates, POINT, hl.Normalized(Z))
    asked = hl.Normalized(Z, norm_squared=0.4)
    plans = hl.plan_gradient(two_rates, POINT, asked, precision=0.2)
    paid = hl.gradient(two_rates, POINT, asked, precision=0.2, seed=0).shots
    assert len(plans) == 3
    assert paid <= sum(plan.resources.shots for plan in plans)
    for plan in plans:
        with pytest.raises(hl.InputError, match=r"Call hl\.gradient"):
            hl.run(plan)


def test_too_many_shots_are_refused_before_the_pilots():
    device = qml.device("default.qubit")
    with qml.Tracker(device) as tracker, pytest.raises(hl.LimitError, match="max_shots"):
        hl.gradient(two_rates, POINT, hl.Normalized(Z), device=device, max_shots=1e4)
    assert not tracker.totals
