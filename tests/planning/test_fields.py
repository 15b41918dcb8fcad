"""Partial differential equations: live modes and split steps, against SciPy."""

from unittest.mock import patch

import fields
import numpy as np
import pytest
import scipy.sparse as sp
from benchmarks.exhaustive import repeats
from checks import is_right
from hypothesis import given, settings
from hypothesis import strategies as st
from replicas import simulated
from scipy.linalg import expm
from systems import by_ode, facts, holds, random_vector

import hybrid_lchs as hl
from hybrid_lchs.algebra.spectra import least_eigenvalue_bound
from hybrid_lchs.circuits.live_modes import BONDS, NO_CLAMP, STENCIL, Resolution
from hybrid_lchs.planning.grids.errors import CommutatorBound, GridInputs, ModeBound
from hybrid_lchs.planning.grids.variables import Reductions
from hybrid_lchs.variables.grids import find_grid

EXACT = {"shots": None, "method": "statevector"}


@pytest.fixture
def no_projection(monkeypatch):
    """Leaves the transforms and the split steps to themselves."""
    monkeypatch.setattr(Reductions, "projections", lambda _: [])


def by_states(plan):
    return hl.combine(plan, hl.run(plan, seed=0, method="statevector"))


def evidence(plan):
    return plan.design.budget.grid.evidence.name


@pytest.mark.parametrize(
    ("make", "most_cnots", "is_proved"),
    [
        (fields.plume, 200, True),
        (fields.rod, 50, True),
        (fields.plate, 300, True),
        (fields.double_well, 5000, False),
        (fields.packet, 5000, False),
    ],
)
@pytest.mark.slow
def test_fine_grids_take_few_gates_and_circuits_and_their_intervals_cover(
    make, most_cnots, is_proved
):
    case = make()
    plan, wanted = hl.plan(*case.arguments, seed=0), case.reference()
    assert plan.resources.two_qubit_gates <= most_cnots
    assert plan.resources.circuits <= 300
    assert (plan.certified, plan.scalable, plan.meets_precision) == (is_proved, is_proved, True)
    assert "classically" in str(plan)
    # Either floor is three standard errors below 95%.
    assert np.mean(
        [holds(each, wanted) for each in simulated(plan, 1000 if is_proved else 40)]
    ) >= (0.93 if is_proved else 0.85)


@pytest.mark.parametrize("make", [fields.plume, fields.double_well, fields.packet, fields.sink])
@pytest.mark.slow
def test_sixteen_times_the_points_take_less_than_twice_the_gates(make):
    few, many = (hl.plan(*make(n).arguments).resources.two_qubit_gates for n in (512, 8192))
    assert many <= 2 * few


@pytest.mark.slow
def test_a_million_points_are_planned():
    plan = hl.plan(*fields.plume(2**20).arguments)
    assert (plan.resources.two_qubit_gates <= 500, plan.certified, plan.meets_precision) == (
        True,
    ) * 3


KINDS = {
    **{f"sink, {kind}": fields.sink(256, kind) for kind in fields.ENDS},
    "oscillator": fields.oscillator(256),
    "packet": fields.packet(256),
    "double well": fields.double_well(256),
    "current": fields.current(128),
    "shear": fields.shear(),
    "box": fields.box(),
    "absorbing box": fields.box(absorption=2.0),
}


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("scalable", [False, True])
@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.usefixtures("no_projection")
def test_the_bias_holds_for_each_kind_and_scalable_plans_solve_nothing(name, scalable, monkeypatch):
    case = KINDS[name]
    if scalable:
        monkeypatch.delattr("hybrid_lchs.planning.grids.calibration._advanced")
    result = hl.estimate(*case.arguments, scalable=scalable, **EXACT)
    assert any("Fourier modes" in note for note in result.notes)
    assert abs(result.value - case.reference()) <= result.bias_bound <= 0.01
    assert result.scalable or not scalable
    assert result.certified != any(note.startswith("not certified") for note in result.notes)


@pytest.mark.parametrize(
    "case",
    [
        fields.rod(32),
        fields.plate(64),
        fields.sink(128),
        fields.sink(128, "nodes"),
        fields.double_well(128),
    ],
    ids=["rod", "plate", "sink", "nodes", "well"],
)
@pytest.mark.usefixtures("no_projection")
def test_the_counted_circuits_give_what_the_states_do(case):
    plan = hl.plan(*case.arguments, precision=0.05, shots=None)
    tapes = list(plan.tapes())
    cnots = [sum(op.name == "CNOT" for op in tape.operations) for tape in tapes]
    assert ("Fourier modes" in plan.design.description, max(cnots)) == (
        True,
        plan.resources.two_qubit_gates,
    )
    result = hl.combine(plan, hl.run(plan))
    assert result.value == pytest.approx(by_states(plan).value, abs=1e-10)
    assert is_right(result, case.reference())


def error_and_bound(model, A, u0, resolution):
    """The true error of a resolution's evolution in u, and what a model says of it."""
    with patch("hybrid_lchs.planning.variables._is_constant_stencil", lambda q: q.equation.field):
        plan = hl.plan(hl.Problem(A, u0), np.eye(len(u0)), precision=0.5, rescale=None, shots=None)
    inputs = GridInputs(plan.design.budget.whole)
    modes = inputs.at(resolution)
    ((weight, amplitudes, _),) = inputs.starts
    live = weight * modes.evolved(modes.live(amplitudes), -1j, 1.0, resolution.steps)
    (grid,) = plan.design.budget.question.changes
    u = grid.bra(expm(-A.toarray()) @ u0)
    wanted = inputs.amplitudes(type(plan.design.budget.fitted.initial).from_vector(u, 5))
    error = np.linalg.norm(modes.overlaid(live, 0 * wanted) - np.linalg.norm(u) * wanted)
    return error, model(inputs, 1.0)(modes).in_state


@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(list(fields.ENDS)),
    bits=st.integers(1, 5),
    cut=st.floats(1, 9),
    threshold=st.sampled_from([0, 0.01, 0.3]),
)
@settings(max_examples=20)
@pytest.mark.slow
def test_the_bound_on_dropped_clamped_and_compressed_modes(seed, kind, bits, cut, threshold):
    rng, points = np.random.default_rng(seed), 32 - (kind == "nodes")
    A = complex(*rng.uniform(0, 0.01, 2)) * fields.stiffness(points, kind)
    A += sp.diags_array(1e-3 * rng.normal(size=points))
    resolution = Resolution(
        (bits,), (int(rng.integers(4)) * (kind == "ring"),), STENCIL, cut, threshold, 1
    )
    error, bound = error_and_bound(ModeBound, A, random_vector(rng, points), resolution)
    assert error <= bound <= error + 0.02


@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(list(fields.ENDS)),
    steps=st.integers(1, 30),
    threshold=st.sampled_from([0, 0.003]),
)
@settings(max_examples=repeats(8, 20))
@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_bound_on_split_steps(seed, kind, steps, threshold):
    rng, points = np.random.default_rng(seed), 32 - (kind == "nodes")
    A = complex(*rng.uniform(1e-3, 2e-3, 2)) * fields.stiffness(points, kind)
    A += 0.1 * sp.csr_array((A.toarray() != 0) * (rng.normal(size=(points, points, 2)) @ [1, 1j]))
    resolution = Resolution((5,), (0,), BONDS, NO_CLAMP, threshold, steps)
    error, bound = error_and_bound(CommutatorBound, A, random_vector(rng, points), resolution)
    assert error <= bound


@pytest.mark.parametrize("make", [fields.plume, fields.sink])
@pytest.mark.parametrize("pairs", ["mirrored", "all", "linear"])
@pytest.mark.parametrize("is_driven", [False, True])
@pytest.mark.slow
@pytest.mark.exhaustive
def test_sources(make, pairs, is_driven):
    A, u0, readout, *_ = make(128)
    shape, other = (fields.bump(fields.mesh(128)[0], centre, 0.1) for centre in (0.6, 0.4))
    source = (lambda t: np.cos(t) * shape + t * other) if is_driven else (lambda t: shape)
    problem, u = (
        hl.Problem(A, u0, source if is_driven else shape),
        by_ode(lambda t: A, u0, 0.3, source),
    )
    if pairs == "linear":
        result, wanted = hl.estimate(problem, hl.Linear(other), 0.3, **EXACT), (other @ u).real
    else:
        result = hl.estimate(
            problem, np.diag(1.0 * readout), 0.3, precision=0.05, pairs=pairs, **EXACT
        )
        wanted = readout @ abs(u) ** 2
    assert any("Fourier modes" in note for note in result.notes)
    assert (is_right(result, wanted), result.meets_precision) == (True, True)


@pytest.mark.parametrize("make", [fields.plate, fields.sink])
@pytest.mark.slow
@pytest.mark.exhaustive(most=1)
def test_a_sweep_of_three_questions_and_its_checkpoint(make, tmp_path):
    case, times = make(256), [0.0, 0.2, 0.5]
    problem, observable, _ = case.arguments
    asked = [observable, hl.Normalized(observable), hl.Linear(case.u0)]
    first, again = (
        hl.sweep(problem, asked, times, precision=0.05, seed=1, checkpoint=tmp_path / "run")
        for _ in range(2)
    )
    states = np.array([case._replace(t=t).state() for t in times])
    masses = abs(states) ** 2
    wanted = [masses @ case.readout, masses @ case.readout / masses.sum(1), (states @ case.u0).real]
    assert np.array_equal(first.values, again.values)
    assert (np.abs(first.values - wanted) <= 0.06).all()


def test_a_checkpoint_notices_a_change_in_modes_that_no_circuit_holds(tmp_path):
    case, options = fields.plume(64), {"precision": 0.1, "seed": 0, "checkpoint": tmp_path / "run"}
    first = hl.estimate(*case.arguments, **options)
    assert facts(hl.estimate(*case.arguments, **options)) == facts(first)
    rough = 1e-4 * (-1.0) ** np.arange(64)
    for other in case._replace(u0=case.u0 + rough), case._replace(A=case.A + sp.diags_array(rough)):
        with pytest.raises(ValueError, match="another plan"):
            hl.estimate(*other.arguments, **options)


def test_spikes_cost_shots_only_for_their_live_modes():
    A, points = fields.rod().A, np.eye(1024)
    plan = hl.plan(hl.Problem(A, 1024 * points[400]), hl.Linear(points[600]), 0.5, 0.05, seed=0)
    # The source has a mirror image beyond each wall.
    distances = np.array([600 - 400, 600 + 401, 2047 - 400 - 600]) / 1024
    heat_kernel = np.exp(-(distances**2) / 0.1).sum() / np.sqrt(0.1 * np.pi)
    assert plan.resources.shots < 1e6
    assert np.mean([holds(each, heat_kernel) for each in simulated(plan, 100)]) >= 0.9


(X,) = fields.mesh(256)
ROD, RING = (sp.csr_array(fields.stiffness(256, kind)) for kind in ("neumann", "ring"))
FACES = sp.eye_array(255, 256, k=1) - sp.eye_array(255, 256)
TRAPS = {
    "a strong sink on the middle point": fields.Case(
        0.01 * ROD + fields.peak(X, 0.5, 0.03, 120), fields.bump(X, 0.2, 0.06), np.ones(256), 1.0
    ),
    "a fast ripple that the solve would damp": fields.Case(
        0.02j * RING + fields.peak(X, 0.5, 0.02, 30).tocsr(),
        fields.bump(X, 0.15, 0.04) * (1 + 0.5 * np.exp(200j * np.pi * X)),
        np.ones(256),
        1.0,
    ),
    "fast modes that a clamp would keep": fields.Case(
        0.02 * ROD + sp.diags_array(0.001 * X),
        fields.bump(X, 0.2, 0.02),
        fields.bump(X, 0.5, 0.1),
        5.0,
        True,
    ),
}


@pytest.mark.parametrize(
    ("name", "scalable"),
    [*((name, False) for name in TRAPS), ("fast modes that a clamp would keep", True)],
)
@pytest.mark.slow
@pytest.mark.parametrize("may_project", [True, False])
def test_errors_that_are_easy_to_overlook(name, scalable, may_project, request):
    if not may_project:
        request.getfixturevalue("no_projection")
    result = hl.estimate(*TRAPS[name].arguments, precision=0.005, scalable=scalable, **EXACT)
    assert is_right(result, TRAPS[name].reference())


@given(seed=st.integers(0, 10**6), kind=st.sampled_from(list(fields.ENDS)), is_real=st.booleans())
@settings(max_examples=20)
def test_the_bound_on_the_least_eigenvalue(seed, kind, is_real):
    rng, L = np.random.default_rng(seed), fields.stiffness(24, kind).toarray()
    ripples = 30 * (L != 0) * (rng.normal(size=(24, 24, 2)) @ [1, 1j * (not is_real)])
    L = L + ripples + ripples.conj().T
    bound, least = least_eigenvalue_bound(sp.csr_array(L), 10), np.linalg.eigvalsh(L)[0]
    assert bound <= least
    assert not is_real or least - bound < 0.1


def test_walls_are_known_by_what_leaks_and_not_by_the_diffusion_beside_them():
    diffusion = sp.diags_array(1 + 0.8 * np.cos(2 * np.pi * X[1:]))
    grid = find_grid(hl.Problem(FACES.T @ diffusion @ FACES, X).equation, 1.0)
    assert grid.axes == ((256, "neumann"),)
