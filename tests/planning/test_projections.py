"""Grids of any size, with walls, varying coefficients and several fields, against SciPy."""

from functools import partial

import fields
import numpy as np
import pennylane as qml
import pytest
import random_fields
import scipy.sparse as sp
from benchmarks.exhaustive import repeats
from checks import is_right
from findiff import Diff
from hypothesis import given, settings
from hypothesis import strategies as st
from replicas import simulated
from scipy.special import erfc
from scipy.stats import norm as normal
from systems import facts, holds, random_vector

import hybrid_lchs as hl
from hybrid_lchs.algebra.modes import Basis, Line, Mesh
from hybrid_lchs.planning.projections.courses import Course
from hybrid_lchs.planning.projections.estimates import estimate
from hybrid_lchs.planning.projections.solutions import Solution
from hybrid_lchs.variables.meshes import meshes_of

EXACT = {"shots": None, "method": "statevector"}
ENDS = st.none() | st.tuples(st.floats(1, 3), st.floats(1, 3))


@given(points=st.integers(4, 40), ends=ENDS, is_real=st.booleans())
@settings(max_examples=30)
def test_the_modes_of_a_line_are_those_of_its_matrix(points, ends, is_real):
    line = Line(points, ends)
    K, modes, values = (
        line.stiffness.toarray(),
        line.modes(points, is_real),
        line.eigenvalues(points),
    )
    assert values == pytest.approx(np.linalg.eigvalsh(K), abs=1e-12)
    assert K @ modes == pytest.approx(modes * values, abs=1e-12)
    assert modes.conj().T @ modes == pytest.approx(np.eye(points), abs=1e-12)


def test_a_ring_beside_walls_keeps_its_imaginary_part():
    basis = Basis(Mesh([[Line(9, (3, 3))], [Line(9, None)]], True), np.arange(4)[:, None])
    V = basis.values(np.eye(basis.size))
    assert pytest.approx(np.eye(8), abs=1e-12) == V.conj().T @ V


@pytest.mark.parametrize(
    ("case", "lines"),
    [
        (fields.small_plate(), [[(10, (3, 3)), (10, (1, 1))]]),
        (fields.acoustics(100), [[(50, None)]] * 2),
        (fields.robin_rod(60), [[(60, (1 + 3 / 61.5,) * 2)]]),
    ],
)
def test_the_grid_is_read_from_the_matrix(case, lines):
    wanted = [[(n, ends and pytest.approx(ends)) for n, ends in own] for own in lines]
    found = [[[line[:2] for line in own] for own in m.lines] for m in meshes_of(case.A.tocsr())]
    assert wanted in found[:3]


def test_two_halves_of_a_rod_are_not_two_fields():
    halves = (m for m in meshes_of(fields.sink().A.tocsr()) if m.shape == (512,))
    assert all(each.interleaved for each in halves)


@pytest.mark.parametrize("order", [2, 4])
def test_a_stencil_of_either_order_by_findiff(order):
    x = np.linspace(0, 1, 102)
    whole = sp.csr_array((Diff(0, x[1], acc=order) ** 2).matrix(x.shape))
    problem = hl.Problem(-whole[1:-1, 1:-1], 0 * x[1:-1], whole[1:-1, [0, -1]] @ [1.0, 0.0])
    result = hl.estimate(problem, hl.Linear(np.eye(100)[30]), 0.01, **EXACT)
    assert abs(result.value - erfc(x[31] / 0.2)) - 2e-4 <= result.bias_bound <= 0.01


def test_a_wall_that_is_not_there_is_noticed():
    """Modes that vanish at an insulated wall converge at once, to the wrong answer."""
    case = fields.rod(400)
    course = Course(case.arguments[0].equation, np.array([0, case.t]))
    mesh = Mesh([[Line(400, (3, 3))]])
    solution = Solution(course, Basis(mesh, np.arange(32)[:, None]), course.links(mesh))
    error = solution.basis.values(solution.whole[-1:].T)[:, 0] - case.state()
    doubt = estimate(solution, solution.missing, solution.residuals())
    assert np.linalg.norm(error) <= np.linalg.norm(doubt.local)


@given(seed=st.integers(0, 10**6), ends=ENDS, count=st.integers(1, 20), has_source=st.booleans())
@settings(max_examples=25)
def test_the_bound_on_what_the_compared_modes_leave_out(seed, ends, count, has_source):
    rng, mesh = np.random.default_rng(seed), Mesh([[Line(6, ends), Line(5, None)]])
    A = complex(*rng.uniform(0, 3, 2)) * mesh.stiffness(rng.uniform(0.2, 1, (1, 2)))
    A = A + sp.diags_array(rng.uniform(-1, 1) + 1e-5 * rng.normal(size=30))
    u0, source = random_vector(rng, 30), random_vector(rng, 30) if has_source else None
    course = Course(hl.Problem(A, u0, source).equation, np.array([0, 1]))
    solution = Solution(course, Basis(mesh, mesh.slowest(count, np.ones(2))), course.links(mesh))
    amplitudes = solution.basis.amplitudes((u := fields.final_state(A, u0, source, 1.0))[:, None])
    assert np.linalg.norm(amplitudes[:, 0] - solution.whole[-1]) <= solution.bound.inside
    assert np.linalg.norm(u - solution.basis.values(amplitudes)[:, 0]) <= solution.bound.outside


@pytest.mark.slow
@pytest.mark.parametrize("family", random_fields.FAMILIES)
def test_the_bias_holds_on_rough_equations(family):
    seeds = range(repeats(4, 40) * (1 if family == "driven" else 5))
    found = [random_fields.projected(family, seed, scalable=seed % 3 == 0) for seed in seeds]
    assert sum(map(bool, found)) >= len(found) / 3
    assert all(each.error <= each.bias + 1e-7 for each in filter(None, found))


TARGETS = {
    "hot wall": (fields.hot_wall, 20, 20, True),
    "graded rod": (fields.graded_rod, 500, 60_000, False),
    "plume": (partial(fields.plume, 100), 1000, 1000, True),
    "gusty plume": (fields.gusty_plume, 1000, 1000, False),
    "acoustics": (fields.acoustics, 1500, 1500, True),
    "small plate": (fields.small_plate, 1500, 1500, True),
    "heated graded rod": (fields.heated_graded_rod, 500, 500, False),
    "heated plate": (fields.heated_plate, 500, 500, False),
    "Robin walls": (fields.robin_rod, 500, 500, True),
    "a flux in": (fields.fed_rod, 500, 500, True),
    "a flux out": (fields.wall_flux, 500, 500, True),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_each_kind_is_cheap_and_its_intervals_cover(name):
    make, most, most_if_scalable, is_proved = TARGETS[name]
    case, wanted = make(), hl.exact(*make().arguments)
    for scalable, cnots in (False, most), (True, most_if_scalable):
        plan = hl.plan(*case.arguments, case.precision, seed=0, scalable=scalable)
        assert (plan.meets_precision, plan.certified) == (True, is_proved)
        assert plan.resources.two_qubit_gates <= cnots
        assert plan.resources.shots <= (20_000 if name == "hot wall" else 200_000)
        # That floor is three standard errors below 95%.
        assert np.mean([holds(each, wanted) for each in simulated(plan, 60)]) >= 0.865


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in TARGETS if name != "plume"])
def test_sixty_four_times_the_points_cost_under_twice_as_much(name):
    cases = map(TARGETS[name][0], (144, 144 * 64))
    coarse, fine = (hl.plan(*case.arguments, case.precision) for case in cases)
    assert fine.meets_precision
    assert fine.resources.shots <= 2 * coarse.resources.shots
    assert fine.resources.two_qubit_gates <= 2 * coarse.resources.two_qubit_gates


@pytest.mark.slow
@pytest.mark.parametrize("in_log", [False, True])
def test_black_scholes_gives_its_formula(in_log):
    upper, lower = (0.05 + 0.3**2 / 2) / 0.3, (0.05 - 0.3**2 / 2) / 0.3
    price = normal.cdf(upper) - np.exp(-0.05) * normal.cdf(lower)
    result = hl.estimate(*fields.black_scholes(600, in_log).arguments, **EXACT)
    # The grid's own error is under 1e-4.
    assert abs(result.value - price) - 1e-4 <= result.bias_bound <= 0.01


@pytest.mark.slow
def test_ornstein_uhlenbeck_gives_its_gaussian():
    spread = np.sqrt(0.3**2 * np.exp(-2) + 0.2 * (1 - np.exp(-2)))
    result = hl.estimate(*fields.ornstein_uhlenbeck(300).arguments, **EXACT)
    assert abs(result.value - normal.cdf(-np.exp(-1) / spread)) - 1e-4 <= result.bias_bound <= 0.01


def test_the_circuits_of_a_projection_give_the_heat_kernel():
    (x,), A = fields.mesh(100), fields.conduction(100)
    problem = hl.Problem(A, np.sin(np.pi * x) + np.sin(2 * np.pi * x))
    result = hl.estimate(problem, hl.Linear((x < 0.5) / 100), 0.02, shots=None, precision=1e-3)
    wanted = (np.exp(-0.02 * np.pi**2) + np.exp(-0.08 * np.pi**2)) / np.pi
    assert abs(result.value - wanted) - 1e-4 <= result.bias_bound <= 1e-3
    assert result.certified
    assert "live modes: 2 of 100. The device evolves only those" in str(result)
    assert "grid's own error is not in it" in str(result)


@pytest.mark.parametrize("points", [64, 100])
def test_one_mode_leaves_no_evolution_for_the_device(points):
    case = fields.hot_wall(points)._replace(source=None)
    assert "no evolution is left for the device" in str(hl.plan(*case.arguments))


@pytest.mark.slow
@pytest.mark.parametrize("of", ["real", "density"])
@pytest.mark.parametrize("make", [fields.heated_graded_rod, fields.heated_plate, fields.hot_wall])
def test_profiles_with_a_hot_wall(make, of):
    case = make(48 if make is not fields.hot_wall else 64)
    found = hl.profile(case.arguments[0], case.t, of, precision=0.05, shots=None)
    wanted = case.state().real ** (1 if of == "real" else 2)
    assert (np.abs(found.values - wanted) <= np.ptp(found.intervals, axis=1) / 2).all()
    assert found.meets_precision


@pytest.mark.slow
def test_each_time_of_a_sweep_has_its_own_modes(tmp_path):
    case, times = fields.heated_graded_rod(300), [0, 0.02, 0.5]
    problem, energy, _ = case.arguments
    asked = [energy, hl.Linear(case.readout), hl.Normalized(300 * energy)]
    call = {"precision": 0.02, "confidence": 0.9999, "seed": 0, "checkpoint": tmp_path / "run"}
    first, again = (hl.sweep(problem, asked, times, **call) for _ in range(2))
    assert all(is_right(each) for row in first.estimates for each in row)
    assert np.array_equal(
        [again.intervals, hl.load(tmp_path / "run").intervals], [first.intervals] * 2
    )
    assert sum(note.startswith("live modes") for note in first.notes) <= 2


def test_a_checkpoint_notices_a_change_that_no_live_mode_holds(tmp_path):
    case, call = fields.heated_graded_rod(100), {"seed": 0, "checkpoint": tmp_path / "run"}
    assert facts(hl.estimate(*case.arguments, **call)) == facts(
        hl.estimate(*case.arguments, **call)
    )
    rough = 1e-6 * (-1.0) ** np.arange(100)
    for name in "u0", "source", "readout":
        other = case._replace(**{name: getattr(case, name) + rough * (name != "source" or 1e4)})
        with pytest.raises(hl.InputError, match="another plan"):
            hl.estimate(*other.arguments, **call)


def test_another_observable_needs_a_run_on_the_points():
    problem, observable, t = fields.plume(100).arguments
    plan = hl.plan(problem, observable, t, precision=0.1, seed=0)
    tally = hl.run(plan)
    assert is_right(hl.combine(plan, tally, observable=3 * observable))
    with pytest.raises(hl.InputError, match="With rescale=None the points themselves"):
        hl.combine(plan, tally, observable=np.diag(np.arange(100.0)))


@pytest.mark.slow
def test_the_derivative_by_a_diffusivity():
    half = sp.diags_array(1.0 * (np.arange(1024) >= 512))
    plume = partial(hl.models.advection_diffusion, 1024, 0.5)
    call = (lambda diffusivity: plume(diffusivity), [0.01], half, 0.5, 1.0)
    (plan,) = hl.plan_gradient(*call)
    assert plan.resources.shots <= 3e6
    up, down = (hl.exact(plume(0.01 + side), half, 0.5) for side in (1e-5, -1e-5))
    ((low, high),) = hl.gradient(*call, **EXACT).intervals
    assert low <= (up - down) / 2e-5 <= high <= low + 2


def test_values_and_derivatives_have_a_precision_each():
    def decay(rate):
        return hl.Problem([[30 * rate, 1j], [1j, 0]], [1, 0])

    f = hl.differentiable(decay, np.diag([1, 0]), 0.5, (0.01, 0.5), 0)
    qml.grad(f)(qml.numpy.array(0.02))
    assert (f.last_estimate.precision, f.last_gradient._estimates[0].precision) == (0.01, 0.5)
    for bad in (0.1, 0.1, 0.1), (0.1, -1):
        with pytest.raises(hl.InputError, match="precision"):
            hl.differentiable(decay, np.eye(2), precision=bad)


@pytest.mark.slow
def test_the_exact_solution_of_a_stiff_grid():
    case = fields.hot_wall(2500)
    odd = np.arange(1, 40, 2) * np.pi
    series = 0.5 + 2 / np.pi * np.exp(-0.1 * np.pi**2) - 4 / odd**2 @ np.exp(-0.1 * odd**2)
    assert hl.exact(*case.arguments) == pytest.approx(series, abs=1e-6)
    case = fields.black_scholes(200)
    assert hl.exact(*case.arguments) == pytest.approx(case.reference(), abs=1e-6)


@pytest.mark.parametrize("shape", [(30, 20), (30, 16), (20, 30), (12, 10, 8), (120,)])
def test_the_true_shape_of_a_grid_comes_before_any_other_within_its_stencils_reach(shape):
    A = fields.along_axes(*(fields.conduction(points) for points in shape))
    first = next(meshes_of(sp.csr_array(A)))
    assert (first.shape, len(first.lines)) == (shape, 1)


@pytest.mark.parametrize("shape", [(1000,), (360,), (30, 20), (12, 10, 8)])
def test_a_line_cut_into_rows_is_no_ring(shape):
    A = fields.along_axes(*(fields.conduction(points) for points in shape))
    assert [each.shape for each in meshes_of(sp.csr_array(A)) if len(each.lines) == 1] == [shape]
