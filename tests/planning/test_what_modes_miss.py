"""Equations whose slowest modes seem to converge, and miss something that matters."""

import fields
import numpy as np
import pytest
import random_fields
import scipy.sparse as sp
from checks import is_right
from scipy.linalg import expm

import hybrid_lchs as hl

pytestmark = pytest.mark.slow
EXACT = {"shots": None, "method": "statevector"}
(X,), K = fields.mesh(64), sp.csr_array(fields.stiffness(64, "neumann"))
ONES, POINT, SPOT = np.ones(64), hl.Linear(np.eye(64)[19]), np.exp(-(((X - 0.3) / 0.08) ** 2))
RIPPLE = np.cos(20 * np.pi * X)


def flash(s):
    return np.exp(-(((s - 0.22) / 0.012) ** 2)) / (0.012 * np.sqrt(np.pi))


def stated_bias_holds(problem, asked):
    """Check the bias of the fewest live modes alone, since to run a pulse takes long."""
    found = random_fields.found_for(problem, asked, 1.0, hl.exact(problem, asked, 1.0))
    return found is not None and found.error <= found.bias + 1e-7


PULSES = {
    "in the source": hl.Problem(0.01 * K, ONES, lambda s: SPOT * flash(s)),
    "in A": hl.Problem(lambda s: 0.01 * K + sp.diags_array(SPOT * flash(s)), ONES),
    "between breakpoints": hl.Problem(
        0.01 * K,
        ONES,
        lambda s: SPOT * np.exp(-abs(s - 0.52) / 0.002) / 0.002 * (0.52 <= s < 0.56),
        breakpoints=(0.52, 0.56),
    ),
    "a train": hl.Problem(
        0.01 * K,
        ONES,
        lambda s: SPOT * 33 * (0.1 <= s * 30 % 1 < 0.13),
        breakpoints=(np.arange(30)[:, None] + [0.1, 0.13]).ravel() / 30,
    ),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_short_pulse(name):
    assert stated_bias_holds(PULSES[name], POINT)


def test_a_resonance_with_a_fast_mode_of_another_field():
    H, C = 0.2 * K, sp.diags_array(0.7 * RIPPLE)
    offset = np.linalg.eigvalsh(H.toarray())[20] * sp.eye_array(64)
    problem = hl.Problem(1j * sp.block_array([[H + offset, C], [C, H]]), np.r_[ONES, 0 * X] / 8)
    assert stated_bias_holds(problem, sp.diags_array(np.r_[ONES, 0 * X]))


def test_a_drive_at_the_frequency_of_a_fast_mode():
    H = 0.05 * fields.stiffness(64, "dirichlet")
    (energies, modes), push = np.linalg.eigh(H.toarray()), sp.diags_array(np.cos(19 * np.pi * X))
    gap = energies[19] - energies[0]
    problem = hl.Problem(lambda s: 1j * (H + 0.5 * np.cos(gap * s) * push), modes[:, 0])
    assert stated_bias_holds(problem, hl.Linear(modes[:, 19] * np.exp(1j)))


@pytest.mark.parametrize("growth", [0.2, 4])
def test_a_band_of_short_waves_that_does_not_decay(growth):
    x, wavenumber = np.arange(200) / 200, 2 * np.pi * 12
    B = sp.eye_array(200) - fields.stiffness(200, "ring") / wavenumber**2
    u0 = 1 + 0.4 * np.exp(-growth) * np.cos(wavenumber * x)
    problem = hl.Problem(20 * B @ B - growth * sp.eye_array(200), u0)
    assert stated_bias_holds(problem, sp.eye_array(200) / 200)


@pytest.mark.parametrize("is_in_u0", [True, False])
def test_a_parameter_that_acts_only_on_short_waves(is_in_u0):
    def rippled(z):
        return hl.Problem(
            1e-4 * K + sp.diags_array(z * RIPPLE * (not is_in_u0)), 1 + z * RIPPLE * is_in_u0
        )

    up, down = (hl.exact(rippled(z), POINT, 1.0) for z in (1e-5, -1e-5))
    ((low, high),) = hl.gradient(rippled, [0.0], POINT, 1.0, 0.05, **EXACT).intervals
    assert low <= (up - down) / 2e-5 <= high


def test_what_a_steady_state_leaves_of_the_source_is_charged_in_every_mode():
    wave = np.cos(3 * np.pi * (x := fields.mesh(100)[0])) * 2**0.5 / 10
    A = 1e-11 * fields.stiffness(len(x), "neumann")
    result = hl.estimate(hl.Problem(A, 1e4 + 568.0645 * wave, 1e4 * wave), hl.Linear(wave), **EXACT)
    assert is_right(result, wave @ fields.final_state(A, 1e4 + 568.0645 * wave, 1e4 * wave, 1.0))


def test_a_checkpoint_notices_a_pulse_that_no_live_mode_holds(tmp_path):
    def run(height):
        def source(s):
            return 0.1 * np.cos(s) * ONES + height * np.cos(3 * np.pi * X) * (0.52 <= s < 0.56)

        problem = hl.Problem(0.01 * K, ONES, source, breakpoints=(0.52, 0.56))
        return hl.estimate(problem, POINT, precision=0.1, seed=0, checkpoint=tmp_path / "run")

    assert run(0).interval == run(0).interval
    with pytest.raises(hl.InputError, match="another plan"):
        run(25)


def test_the_exact_solution_of_a_stiff_grid_finds_a_short_pulse():
    for start in 0.31, 0.515, 0.7:
        problem = hl.Problem(
            K, ONES, lambda s, start=start: SPOT * 100 * (start <= s < start + 0.01)
        )
        assert hl.exact(problem, hl.Linear(ONES / 64), 1.0) == pytest.approx(1 + SPOT.mean())


def test_a_profile_whose_live_modes_are_rescaled():
    case = fields.ornstein_uhlenbeck(100)
    found = hl.profile(hl.Problem(case.A, 10 * case.u0), 1.0, "real", precision=0.02, **EXACT)
    errors = np.abs(found.values - 10 * expm(-case.A.toarray()) @ case.u0)
    assert (errors <= np.ptp(found.intervals, axis=1) / 2).all()


def test_another_observable_beside_a_steady_state_is_refused():
    problem = hl.Problem([[30, -1], [-1, 20]], [1, 0], [30, 40])
    plan = hl.plan(problem, np.diag([1, 0]), 0.1, 0.05, seed=0)
    with pytest.raises(hl.InputError, match="With rescale=None"):
        hl.combine(plan, hl.run(plan), observable=np.diag([0, 1]))


@pytest.mark.parametrize("seed", [13, 105])
def test_modes_that_damp_too_much_do_not_pass_for_converged(seed):
    """One plate has an absorbing hole, and the other also fits a grid of the wrong shape."""
    found = random_fields.projected("plates", seed, scalable=seed % 3 == 0)
    assert found is None or found.error <= found.bias


@pytest.mark.parametrize("seed", [13, 105])
@pytest.mark.parametrize("change", ["quickening", "a source"])
def test_nor_do_they_if_a_depends_on_time_or_there_is_a_source(seed, change):
    A, u0, _, asked, t = random_fields.case("plates", seed)
    problem = hl.Problem(A, u0, lambda s: 1e-3 * (1 + s) * u0)
    if change == "quickening":
        problem = hl.Problem(lambda s: (0.9 + 0.2 * s / t) * A, u0)
    exact = hl.exact(problem, asked, t)
    found = random_fields.found_for(problem, asked, t, exact, scalable=seed % 3 == 0)
    assert found is None or found.error <= found.bias


def graded_rod(cells):
    """A rod with a cold wall on the left and an insulated one on the right."""
    faces = (1 + np.linspace(0, 1, cells + 1) / 2) * cells**2
    faces[0], faces[-1] = 2 * faces[0], 0
    diagonals = [-faces[1:-1], faces[:-1] + faces[1:], -faces[1:-1]]
    return sp.diags_array(diagonals, offsets=[-1, 0, 1], format="csr")


@pytest.mark.parametrize("is_heated", [False, True])
def test_a_line_is_not_taken_for_rows_that_would_damp_everything(is_heated):
    A, weights, t = graded_rod(1000), np.full(1000, 1e-3), 0.05
    cooling = hl.Problem(lambda s: (1 + s) * A, np.ones(1000))
    heated = hl.Problem(A, np.zeros(1000), A @ np.ones(1000))
    rates, shapes = np.linalg.eigh(A.toarray())
    left = np.exp(-rates * (t if is_heated else t + t**2 / 2)) @ shapes.sum(axis=0) ** 2 / 1000
    problem, exact = (heated, 1 - left) if is_heated else (cooling, left)
    low, high = hl.estimate(problem, hl.Linear(weights), t, precision=0.01, shots=None).interval
    assert low <= exact <= high
