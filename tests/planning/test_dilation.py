"""`hl.Dilation` as a user meets it: its costs, its coverage, what it serves and what it refuses."""

import re
from concurrent.futures import ThreadPoolExecutor

import lattices
import numpy as np
import open_systems as systems
import pennylane as qml
import pytest
from checks import is_right
from open_systems import lower, mesolve, random_open
from scipy.stats import binom

import hybrid_lchs as hl

pytest.importorskip("qutip")
PROVED, MEASURED = hl.Dilation(), hl.Dilation(calibrate=True)
PAIR = systems.damped_ising(2, t=1.0)
LOSSY = hl.models.dissipative_ising(2, damping=0.5)
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("case", "shots", "proved", "measured"),
    [
        pytest.param(systems.damped_ising(), 65_000, 14_000, 500, marks=slow),
        (systems.weakly_damped_ising(), 65_000, 1500, 300),
        pytest.param(systems.dephased_ising(), 65_000, 3000, 300, marks=slow),
        pytest.param(systems.driven_xxz(), 20_000, 45_000, 2200, marks=slow),
        pytest.param(systems.pair_decay(), 20_000, 20_000, 5000, marks=slow),
    ],
)
def test_an_open_system_costs_little_and_agrees_with_qutip(case, shots, proved, measured):
    wanted = case.by_qutip()
    for evolution, cnots in (PROVED, proved), (MEASURED, measured):
        result = hl.estimate(*case.call, precision=case.precision, evolution=evolution, seed=0)
        assert is_right(result, wanted)
        assert result.meets_precision
        assert result.certified == (evolution is PROVED)
        assert result.shots <= shots
        assert result.to_dict()["two_qubit_gates"] <= cnots


@slow
@pytest.mark.parametrize("case", [systems.weakly_damped_ising(101), systems.dephased_ising(20)])
def test_a_long_open_chain_runs_on_a_patch(case):
    result = hl.estimate(*case.call, evolution=PROVED, seed=0)
    assert result.compare().within_interval
    assert "larger patch" in str(result.compare())
    assert (result.certified, result.scalable, result.meets_precision) == (True, True, True)
    assert result.shots <= 65_000
    assert result.to_dict()["two_qubit_gates"] <= 2500


@slow
def test_a_ratio_under_strong_loss_costs_one_over_its_survival():
    problem, asked = hl.models.dissipative_ising(8, damping=0.5), hl.Normalized(qml.Z(0))
    result = hl.estimate(problem, asked, 3, precision=0.02, evolution=MEASURED, seed=0)
    assert is_right(result)
    assert result.meets_precision
    assert result.shots <= 1e6


def test_adaptive_shots_follow_the_survival():
    result = hl.estimate(*lattices.xxz()[:3], evolution=MEASURED, seed=0)
    assert is_right(result)
    assert result.meets_precision
    assert result.shots <= 10_000


def test_the_planned_shots_of_a_ratio_grow_as_one_over_its_norm():
    def shots(norm):
        asked = hl.Normalized(qml.Z(0), norm)
        return hl.plan(LOSSY, asked, 3, evolution=PROVED).resources.shots

    assert shots(0.01) / shots(0.1) == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize(
    ("problem", "observable", "t"),
    [
        PAIR.call,
        (hl.Lindblad(PAIR.H, PAIR.jumps, np.diag([0.1, 0.2, 0.3, 0.4])), qml.X(0) + qml.Z(1), 0.5),
        (LOSSY, qml.Z(0), 2.0),
        (LOSSY, hl.Normalized(qml.X(0)), 4.0),
        (LOSSY, hl.Normalized(qml.Z(0), 0.03), 4.0),
    ],
)
@slow
def test_intervals_hold_as_often_as_they_claim(problem, observable, t):
    wanted, runs, held, met = hl.exact(problem, observable, t), 40, 0, 0
    for seed in range(runs):
        result = hl.estimate(problem, observable, t, precision=0.06, evolution=PROVED, seed=seed)
        held += result.interval[0] <= wanted <= result.interval[1]
        met += result.meets_precision
    assert min(held, met) >= binom.ppf(0.002, runs, 0.95)


@slow
@pytest.mark.parametrize("seed", [1, 3])
def test_windows_allow_for_the_error_of_an_open_chain(seed):
    case = random_open(seed, 10)._replace(t=0.6)
    options = {"shots": None, "patch": None, "scalable": True}
    result = hl.estimate(*case.call, evolution=hl.Dilation(4, calibrate=True), **options)
    assert result.scalable
    assert result.compare().within_interval
    assert result.bias_bound < hl.plan(*case.call, evolution=hl.Dilation(4), **options).bias_bound


@slow
def test_windows_allow_for_the_error_of_loss():
    problem, observable, t, _ = lattices.uniform_loss(13)
    options = {"shots": None, "patch": None, "scalable": True, "precision": 0.01}
    result = hl.estimate(
        problem, hl.Normalized(observable.O, 0.3), t, evolution=MEASURED, **options
    )
    assert result.scalable
    assert is_right(result)


def test_a_plan_has_no_rule_and_counts_its_resets():
    plan = hl.plan(*PAIR.call, evolution=hl.Dilation(5))
    assert (plan.rule, plan.pairs, plan.resources.qubits) == (None, None, 3)
    assert plan.resources.resets == plan.to_dict()["resets"] == 2 * 6
    assert re.search(r"resets +12 a circuit", str(plan))
    assert hl.plan(*PAIR.call).resources.resets == 0


def test_a_dense_system_names_its_classical_help():
    lowering = np.diag(np.sqrt(np.arange(1, 6)), 1)
    H, number, rho = lowering + lowering.T, lowering.T @ lowering, np.diag(np.eye(6)[2])
    problem = hl.Lindblad(H, [0.7 * lowering], rho)
    result = hl.estimate(problem, number, 0.5, precision=0.1, evolution=PROVED, seed=0)
    assert is_right(result, np.trace(number @ mesolve(H, [0.7 * lowering], rho, 0.5)).real)
    assert "dense channels" in str(result)
    assert not result.scalable
    with pytest.raises(hl.InputError, match="scalable=True rules that out"):
        hl.plan(problem, number, evolution=PROVED, scalable=True)


def test_the_observables_of_a_sweep_share_their_shots():
    problem, observables = PAIR.call[0], [qml.Z(0), qml.Z(0) @ qml.Z(1)]
    with ThreadPoolExecutor(2) as pool:
        sweep = hl.sweep(problem, observables, [0, 1, 2], evolution=PROVED, executor=pool, seed=1)
    assert all(is_right(each) for row in sweep.estimates for each in row)
    assert sweep.shots < 3 * 65_000


@pytest.mark.parametrize("problem", [PAIR.call[0], LOSSY])
def test_a_profile_is_right(problem):
    found = hl.profile(problem, 1.0, evolution=PROVED, confidence=0.999, seed=0)
    low, high = found.intervals.T
    assert ((low <= found.exact()) & (found.exact() <= high)).all()


def test_another_observable_is_read_from_the_same_shots():
    plan = hl.plan(PAIR.call[0], qml.Z(0) + qml.Z(1), evolution=PROVED, confidence=0.999, seed=0)
    other = qml.Z(0) @ qml.Z(1)
    found = hl.combine(plan, hl.run(plan, seed=0), other)
    assert is_right(found, PAIR._replace(observable=other).by_qutip())


@pytest.mark.parametrize(
    "other",
    [
        hl.Lindblad(PAIR.H, [lower(0), 1.001 * lower(1)], "00"),
        hl.Lindblad(PAIR.H, [lower(0)], "00"),
        hl.Lindblad(PAIR.H, PAIR.jumps, np.diag([0.5, 0.5, 0, 0])),
    ],
)
def test_a_checkpoint_is_not_taken_for_another_open_system(other, tmp_path):
    options = {"evolution": PROVED, "precision": 0.1, "checkpoint": tmp_path / "run"}
    hl.estimate(*PAIR.call, **options)
    with pytest.raises(hl.InputError, match="belongs to another plan"):
        hl.estimate(other, *PAIR.call[1:], **options)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: hl.plan(*PAIR.call, evolution=PROVED, mitigate=True), "mitigate=True"),
        (lambda: hl.plan(*PAIR.call, evolution=PROVED, kernel=hl.kernels.Glue()), "kernel"),
        (lambda: hl.plan(*PAIR.call, evolution=PROVED, pairs="all"), "pairs"),
        (lambda: hl.plan(*PAIR.call, evolution=PROVED, rescale="diagonal"), "rescale"),
        (lambda: hl.plan(LOSSY, hl.Linear("00"), evolution=PROVED), "hl.Linear"),
        (lambda: hl.profile(LOSSY, 1.0, "real", evolution=PROVED), "Re u_x"),
        (lambda: hl.plan(hl.Problem([[1]], [1], [1]), [[1]], evolution=PROVED), "a source"),
        (lambda: hl.gradient(lambda x: LOSSY, [1.0], qml.Z(0), evolution=PROVED), "a gradient"),
        (lambda: hl.estimate(*PAIR.call, evolution=PROVED, method="statevector"), "statevector"),
        (lambda: hl.Dilation(0), "steps"),
        (lambda: hl.Dilation(calibrate=1), "calibrate"),
    ],
)
def test_what_it_cannot_serve_is_refused_by_name(call, name):
    with pytest.raises(hl.InputError, match=name):
        call()


def test_a_wide_jump_is_refused():
    problem = hl.Lindblad(None, [qml.sum(*map(lower, range(6)))], "1" * 6)
    with pytest.raises(hl.LimitError, match="A jump acts on 6 wires"):
        hl.plan(problem, qml.Z(0), evolution=PROVED)


def price_of(plan):
    return f"{plan.resources.shots:,} shots and {plan.resources.two_qubit_gates:,} CNOTs"


def test_a_refusal_for_shots_names_the_price_of_a_dilation():
    call = systems.damped_ising().call
    with pytest.raises(hl.LimitError, match=r"hl\.Dilation\(\)") as refusal:
        hl.plan(*call)
    assert price_of(hl.plan(*call, evolution=PROVED)) in str(refusal.value)


def test_a_plan_of_ten_times_the_shots_names_the_price_of_a_dilation():
    call = systems.weakly_damped_ising(4).call
    assert price_of(hl.plan(*call, evolution=PROVED)) in str(hl.plan(*call))
    assert "Dilation" not in str(hl.plan(*lattices.ising(4)))


def test_a_dilation_names_the_price_of_lchs_where_that_is_far_cheaper():
    """The blocks of a frustrated L cannot all be at their least, so few shots survive."""
    L = qml.sum(*(kind(i) @ kind(i + 1) for i in range(3) for kind in (qml.X, qml.Y, qml.Z)))
    call = hl.Problem.from_parts(L=L + 6.47 * qml.I(0), H=None, u0="0101"), qml.Z(0) @ qml.Z(1)
    for t, is_refused in (0.4, False), (2.0, True):
        try:
            text = str(hl.plan(*call, t, evolution=PROVED))
        except hl.LimitError as refusal:
            text = str(refusal)
        assert f"LCHS takes {price_of(hl.plan(*call, t))}" in text
        assert ("of the shots survive" in text) == is_refused


def test_an_offer_names_what_else_must_change():
    call = systems.damped_ising(3, t=2.0).call
    with pytest.raises(hl.LimitError, match=r"For that, raise max_gates and leave kernel out\.$"):
        hl.plan(*call, max_gates=1000, max_shots=1e5, kernel=hl.kernels.Optimized())


def test_a_jump_too_fast_for_floats_is_refused():
    problem = hl.Lindblad(None, [1e10 * (qml.X(0) + qml.Z(0))], "1")
    with pytest.raises(hl.LimitError, match="Check the units"):
        hl.plan(problem, qml.Z(0), evolution=PROVED)


@slow
@pytest.mark.parametrize(("rate", "sink", "steps"), [(4.0, 1, 5), (2.25, 2, 12), (2.25, 2, None)])
def test_windows_allow_for_an_error_that_escapes_from_a_sink(rate, sink, steps):
    *call, wanted = systems.past_a_sink(10, rate, sink, 9, 5.0)
    result = hl.estimate(
        *call, None, 0.02, shots=None, evolution=hl.Dilation(steps, calibrate=True)
    )
    assert result.scalable
    assert abs(result.value - wanted) <= result.bias_bound


def test_a_ratio_that_lchs_cannot_resolve_names_a_dilation():
    problem, asked = hl.models.dissipative_ising(4, damping=1.0), hl.Normalized(qml.Z(0))
    with pytest.raises(hl.LimitError, match=r"too small to resolve.*hl\.Dilation\(\) it takes"):
        hl.estimate(problem, asked, 4, precision=0.05, max_shots=1e7, seed=1)


def test_a_refusal_of_a_long_open_chain_names_a_dilation():
    problem, observable, _ = systems.damped_ising(200).call
    with pytest.raises(hl.LimitError, match=r"hl\.Dilation\(\) it takes"):
        hl.plan(problem, observable, 0.2)
    with pytest.raises(hl.LimitError, match=r"hl\.Dilation\(\) the shots do not grow"):
        hl.plan(problem, qml.sum(*map(qml.Z, range(200))), 3.0)


@slow
def test_a_ratio_that_is_refused_after_its_pilots_names_a_dilation():
    L = qml.sum(*(qml.Projector([1], i) for i in range(3)))
    H = qml.sum(qml.Z(0) @ qml.Z(1), qml.Z(1) @ qml.Z(2), *map(qml.X, range(3)))
    problem = hl.Problem.from_parts(L=L, H=H, u0="111")
    with pytest.raises(hl.LimitError, match=r"hl\.Dilation\(\) it takes.*The pilot spent"):
        hl.estimate(problem, hl.Normalized(qml.Z(0)), 0.7, precision=0.03, max_shots=2e6, seed=1)
