"""Interpolated data give breakpoints, so that no pulse on their grid is missed.

The checkpoints in `stored` are from a release that took no such breakpoints. Never write them anew.
"""

import json
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from checks import is_right
from scipy import interpolate
from stored_runs import numbers, watched_circuits
from systems import X

import hybrid_lchs as hl

qutip = pytest.importorskip("qutip")

EXCITED = np.diag([0.0, 1.0])
TIMES = np.arange(1001.0)
SHORT = np.linspace(0, 1, 8)


def two_pulses(order=0, height=np.pi / 8):
    """Two rotations by 4 × height about X, the second of them between the samples of a fit."""
    samples = height * ((TIMES < 4) | ((TIMES >= 505) & (TIMES < 509)))
    return qutip.QobjEvo([[qutip.sigmax() / 2, samples]], tlist=TIMES, order=order)


def pulsed(height=np.pi / 8):
    return hl.Problem.from_parts(H=two_pulses(height=height), u0=[1, 0])


def staircase(scale=1.0, order=0, source=None):
    samples = np.array([1.0, 1.0, 0.2, 0.2, 0.2, -0.7, -0.7, -0.7])
    H = qutip.QobjEvo([qutip.sigmaz(), [scale * qutip.sigmax(), samples]], tlist=SHORT, order=order)
    return hl.Problem.from_parts(L=H * H / 10, H=H, u0=[0.6, 0.8], source=source)


def joined_staircase(scale=1.0):
    """The same A as one function that returns arrays, which is several times quicker to sample."""
    samples = np.array([1.0, 1.0, 0.2, 0.2, 0.2, -0.7, -0.7, -0.7])
    H = qutip.QobjEvo([qutip.sigmaz(), [scale * qutip.sigmax(), samples]], tlist=SHORT, order=0)
    A = H * H / 10 + 1j * H
    return hl.Problem(lambda t: A(t).full(), [0.6, 0.8])


def fed(height):
    samples = height * ((TIMES >= 505) & (TIMES < 509))
    source = qutip.QobjEvo([[qutip.basis(2, 1), samples]], tlist=TIMES, order=0)
    return hl.Problem(np.zeros((2, 2)), [1, 0], source)


def estimate(problem, observable=EXCITED, **options):
    return lambda **more: hl.estimate(
        problem(), observable, **{"precision": 0.1, **options, **more}
    )


RIGHT = {
    "steps": estimate(staircase, evolution=hl.Trotter(5)),
    "source": estimate(partial(staircase, order=1, source=[0.2, 0]), precision=0.3),
    "ratio": estimate(joined_staircase, hl.Normalized(EXCITED)),
    "gradient": partial(hl.gradient, lambda p: joined_staircase(p[0]), [0.5], EXCITED, 0.5, 0.3),
}
WRONG = {
    "pulse": estimate(pulsed, t=1000),
    "fed": estimate(partial(fed, 0.25), t=1000),
    "slope": partial(hl.gradient, lambda p: pulsed(p[0]), [0.0], [[0, -1j], [1j, 0]], 1000, 0.5),
}
FAINT = estimate(partial(pulsed, 0.002), [[0, -1j], [1j, 0]], t=1000, shots=None, precision=0.05)
STORED = Path(__file__).with_name("stored")
EXPECTED = json.loads((STORED / "expected.json").read_text())
# One sample of 1,001, in the widest gap between a fit's samples.
SPIKE = 1.0 * (TIMES == 527)


def both(problem, observable=EXCITED, t=1000):
    estimated = hl.estimate(problem, observable, t, precision=1e-4, shots=None).value
    return [estimated, hl.exact(problem, observable, t)]


def near(wanted):
    return pytest.approx([wanted, wanted], abs=1e-4)


def test_two_short_pulses_make_a_whole_flip():
    assert both(pulsed()) == near(1)
    assert hl.exact(pulsed(), EXCITED, 1000) == pytest.approx(1, abs=1e-9)
    assert pulsed().equation.breakpoints == (4, 505, 509, 1000)


@pytest.mark.slow
@pytest.mark.parametrize("order", range(6))
@pytest.mark.exhaustive(most=3)
def test_every_order_agrees_with_qutip(order):
    drive = qutip.QobjEvo([[qutip.sigmax(), SPIKE]], tlist=TIMES, order=order)
    options = {"max_step": 0.2, "atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6}
    state = qutip.sesolve(drive, qutip.basis(2, 0), [0, 1000], options=options).final_state
    assert abs(state[1, 0]) ** 2 == pytest.approx(np.sin(1) ** 2, abs=1e-6)
    assert both(hl.Problem(1j * drive, [1, 0])) == near(np.sin(1) ** 2)


def spiked(operator, times=TIMES):
    return qutip.QobjEvo([[operator, SPIKE]], tlist=times, order=0)


def beside_a_lock(drive):
    lock = threading.Lock()
    return qutip.QobjEvo([[qutip.sigmax(), lambda t: 1.0 * lock.locked()]]) + drive


def one(t):
    return 1.0


# Each makes the same drive from a pulse of X with the area 1.
SAME_DRIVE = {
    "sum": lambda d: (d + spiked(qutip.sigmax(), TIMES - 100.5)) / 2,
    "product": lambda d: d * spiked(qutip.qeye(2)),
    "with a function": lambda d: d * qutip.coefficient(one),
    "with an operator function": lambda d: d * qutip.QobjEvo(lambda t: qutip.qeye(2)),
    "adjoint": lambda d: (1j * d * qutip.coefficient(one)).dag() * 1j,
    "closure": lambda d: lambda t: d(t),
    "unpicklable": beside_a_lock,
}


@pytest.mark.parametrize("make", SAME_DRIVE.values(), ids=SAME_DRIVE)
def test_sums_and_products_keep_the_grid(make):
    problem = hl.Problem.from_parts(H=make(spiked(qutip.sigmax())), u0=[1, 0])
    assert both(problem) == near(np.sin(1) ** 2)


@pytest.mark.slow
def test_every_input_gives_its_grid():
    decay, lower = qutip.Qobj(EXCITED), qutip.destroy(2)
    assert both(hl.Problem.from_parts(L=spiked(decay), u0=[0, 1])) == near(np.exp(-2))
    assert both(fed(0.125)) == near(0.25)
    assert both(hl.Lindblad(spiked(qutip.sigmax()), [], "0")) == near(np.sin(1) ** 2)
    jump = spiked(lower)
    for jumps in [jump], lambda t: [jump(t)]:
        assert both(hl.Lindblad(None, jumps, "1")) == near(np.exp(-1))


INTERPOLATORS = {
    "CubicSpline": interpolate.CubicSpline,
    "Pchip": interpolate.PchipInterpolator,
    "BSpline": partial(interpolate.make_interp_spline, k=2),
    "BPoly": lambda x, y: interpolate.BPoly(y[None, :-1], x),
    "linear": partial(interpolate.interp1d, axis=0),
    "nearest": partial(interpolate.interp1d, kind="nearest", axis=0),
    "last axis": lambda x, y: interpolate.CubicSpline(x, y.T, axis=-1),
}


@pytest.mark.parametrize("make", INTERPOLATORS.values(), ids=INTERPOLATORS)
def test_scipys_interpolators_give_their_grid(make):
    problem = hl.Problem.from_parts(H=make(TIMES, SPIKE[:, None, None] * X.real), u0=[1, 0])
    assert both(problem) == near(np.sin(1) ** 2)


def test_a_spline_in_a_closure_gives_its_grid():
    spline = interpolate.InterpolatedUnivariateSpline(TIMES, SPIKE)
    assert both(hl.Problem(lambda t: 1j * spline(t) * X, [1, 0])) == near(np.sin(1) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.exhaustive(most=4)
def test_a_narrow_bump_on_any_background_is_found_at_any_final_time(seed):
    rng = np.random.default_rng(seed)
    times = np.linspace(0, 1, 4001) ** rng.choice([1, 2])
    width = 10 ** rng.uniform(-3.5, -2)
    samples = 10 ** rng.uniform(-3, 0) / width * np.exp(-(((times - rng.random()) / width) ** 2))
    samples += rng.choice([0, 1]) * np.sin(np.pi * rng.integers(1, 20) * times)
    samples[-1] = 0
    spline = interpolate.CubicSpline(times, samples)
    problem = hl.Problem(lambda t: 1j * spline(min(t, 1)) * X, [1, 0])
    assert both(problem, t=rng.choice([1, 300])) == near(np.sin(spline.integrate(0, 1)) ** 2)


@pytest.mark.parametrize(("points", "order"), [(101, 3), (30_001, 3), (3_001, 1), (30_001, 1)])
def test_smooth_data_give_few_breakpoints(points, order):
    times = np.linspace(0, 3, points)
    drive = qutip.QobjEvo([[qutip.sigmax(), np.sin(4 * times)]], tlist=times, order=order)
    assert len(hl.Problem(1j * drive, [1, 0]).equation.breakpoints) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("height", [0.0, 0.1])
def test_a_gradient_by_a_pulses_height_sees_the_pulse(height):
    found = hl.gradient(lambda p: pulsed(p[0]), [height], -qutip.sigmay(), 1000, shots=None)
    assert found.values == pytest.approx([8 * np.cos(8 * height)], abs=0.01)


def test_a_gradient_by_the_time_of_a_jump_is_refused():
    def delayed(p):
        drive = spiked(qutip.sigmax(), TIMES * p[0])
        return hl.Problem.from_parts(H=drive, u0=[1, 0])

    with pytest.raises(hl.InputError, match="changes the wires or the breakpoints"):
        hl.gradient(delayed, [1.0], EXCITED, 1000)


def copied(kind, folder, lines=None):
    path = folder / "run.jsonl"
    path.write_text("".join((STORED / f"{kind}.jsonl").read_text().splitlines(True)[:lines]))
    return path


@pytest.mark.slow
@pytest.mark.parametrize("kind", RIGHT)
def test_an_earlier_run_opens_and_finishes_on_its_own_circuits(kind, tmp_path):
    with watched_circuits() as seen:
        finished = RIGHT[kind](checkpoint=copied(kind, tmp_path))
    assert not seen
    assert numbers(finished) == pytest.approx(EXPECTED[kind]["finished"], abs=1e-6)
    with watched_circuits() as seen:
        RIGHT[kind](checkpoint=copied(kind, tmp_path, EXPECTED[kind]["lines"]))
    np.testing.assert_allclose(seen, EXPECTED[kind]["left"], rtol=0, atol=1e-10)


@pytest.mark.slow
def test_an_earlier_run_can_be_topped_up(tmp_path):
    call = partial(RIGHT["steps"], checkpoint=copied("steps", tmp_path), precision=0.09)
    assert is_right(call())
    assert numbers(call()) == numbers(call())


@pytest.mark.slow
@pytest.mark.parametrize("kind", WRONG)
@pytest.mark.parametrize("lines", [1, None])
def test_an_earlier_run_that_missed_a_pulse_is_refused(kind, lines, tmp_path):
    with watched_circuits() as seen, pytest.raises(hl.InputError, match="missed a short pulse"):
        WRONG[kind](checkpoint=copied(kind, tmp_path, lines))
    assert not seen


def test_a_faint_pulse_that_an_earlier_run_missed_widens_its_interval(tmp_path):
    result = FAINT(checkpoint=copied("faint", tmp_path))
    assert result.value == pytest.approx(-np.sin(0.008), abs=1e-6)
    assert result.interval[0] < -np.sin(0.016)


def test_a_new_run_opens_again_and_refuses_other_data(tmp_path):
    call = partial(hl.estimate, observable=EXCITED, t=1000, checkpoint=tmp_path / "run.jsonl")
    assert numbers(call(pulsed(0.1))) == numbers(call(pulsed(0.1)))
    with pytest.raises(hl.InputError, match="belongs to another plan"):
        call(pulsed(0.2))
