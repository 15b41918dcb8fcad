import numpy as np
import pennylane as qml
import pytest
from benchmarks.exhaustive import repeats
from checks import is_right
from pennylane_lightning.lightning_qubit import LightningQubit
from scipy.linalg import expm
from systems import X, Z, by_ode, expectation, facts, half_width, holds

import hybrid_lchs as hl

H, U0 = Z + 0.5 * X, np.array([0.8, 0.6])
STATE = expm(-H) @ U0
NORM = expectation(np.eye(2), STATE)
ENERGY = expectation(H, STATE) / NORM
COOLING = {"problem": hl.Problem(H, U0), "observable": hl.Normalized(H), "precision": 0.1}


def test_precision_governs_the_ratio_and_the_pilot_is_counted():
    device = qml.device("lightning.qubit", seed=0)
    with qml.Tracker(device) as tracker:
        result = hl.estimate(**COOLING, device=device, seed=0)
    assert is_right(result, ENERGY)
    assert holds(result.norm_squared, NORM)
    assert half_width(result) <= 0.1
    assert result.compare().exact == pytest.approx(ENERGY)
    assert (result.shots, result.circuits) == (
        tracker.totals["shots"],
        tracker.totals["executions"],
    )
    assert "pilot" in str(result)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_coverage_despite_the_pilot():
    results = [
        hl.estimate(**COOLING, seed=seed, method="statevector") for seed in range(repeats(30, 150))
    ]
    assert np.mean([holds(result, ENERGY) for result in results]) >= 0.93
    assert np.mean([result.meets_precision for result in results]) >= 0.98
    spread = np.std([result.value for result in results])
    assert np.mean([result.stderr for result in results]) == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize("constant", [-2000, -30, 2000])
def test_a_constant_costs_nothing(constant):
    shifted = H + constant * np.eye(2)
    plain = hl.estimate(**COOLING, seed=0)
    result = hl.estimate(hl.Problem(shifted, U0), hl.Normalized(shifted), precision=0.1, seed=0)
    assert result.shots == pytest.approx(plain.shots, rel=0.1)
    assert result.interval == pytest.approx(np.add(plain.interval, constant), abs=1e-6)
    assert result.compare().exact == pytest.approx(ENERGY + constant)
    assert "‖u‖²" in str(result)


def test_a_plan_needs_the_norm_and_a_wrong_guess_only_widens_the_interval():
    with pytest.raises(hl.InputError, match="needs norm_squared="):
        hl.plan(**COOLING)
    for guess, meets in (0.9 * NORM, True), (8 * NORM, False):
        plan = hl.plan(hl.Problem(H, U0), hl.Normalized(Z, guess), precision=0.05, seed=0)
        result = hl.combine(plan, hl.run(plan, seed=0))
        assert result.meets_precision == meets
        assert is_right(result, expectation(Z, STATE) / NORM)


@pytest.mark.parametrize("shots", [None, 500_000])
def test_exact_values_and_fixed_shots(shots):
    result = hl.estimate(**COOLING, shots=shots, seed=0)
    assert is_right(result, ENERGY)
    assert (result.shots, result.meets_precision) == (shots, True)


@pytest.mark.slow
def test_time_dependence_and_a_source():
    def A(t):
        return (1 + t) * np.eye(2) + 0.3 * Z + 1j * X

    for source in None, np.array([0.3, 0.1j]):
        u = by_ode(A, U0, 1, lambda t, source=source: 0 if source is None else source)
        result = hl.estimate(
            hl.Problem(A, U0, source), hl.Normalized(Z), shots=None, method="statevector"
        )
        assert is_right(result, expectation(Z, u) / expectation(np.eye(2), u))
        assert holds(result.norm_squared, expectation(np.eye(2), u))
        assert result.meets_precision


def test_a_tiny_norm_is_refused_with_what_was_spent():
    with pytest.raises(hl.LimitError, match="u is zero at t = 1"):
        hl.estimate(hl.Problem(Z, [0, 0]), hl.Normalized(Z))
    with pytest.raises(hl.LimitError, match=r"too small to resolve.*pilot spent [\d,]+ shots"):
        hl.estimate(hl.Problem(np.diag([0, 9]), [0, 1]), hl.Normalized(Z), seed=0)


def test_max_shots_covers_the_pilot():
    assert hl.estimate(**COOLING, seed=0, max_shots=200_000).shots <= 200_000
    with pytest.raises(hl.LimitError, match="pilot spent") as caught:
        hl.estimate(**COOLING, seed=0, max_shots=70_000)
    assert 0 < sum(tally.shots for tally in caught.value.tally) < 70_000


def test_fixed_steps_that_hide_the_norm_are_named():
    with pytest.raises(hl.LimitError, match=r"more steps.*pilot spent"):
        hl.estimate(
            hl.Problem(Z + 9j * X, U0),
            hl.Normalized(Z),
            precision=0.2,
            evolution=hl.Trotter(1),
            seed=0,
        )


def test_a_run_resumes_at_every_stage(tmp_path, monkeypatch):
    path = tmp_path / "run.jsonl"
    first, lines = (
        hl.estimate(**COOLING, seed=1, checkpoint=path),
        path.read_text().splitlines(True),
    )
    assert sum('"plans"' in line for line in lines) > 1
    for kept in range(1, len(lines)):
        path.write_text("".join(lines[:kept]))
        assert facts(hl.estimate(**COOLING, seed=1, checkpoint=path)) == facts(first)
        assert path.read_text().startswith("".join(lines[:kept]))
    path.write_text("".join(lines))
    monkeypatch.setattr(LightningQubit, "execute", None)
    assert facts(hl.estimate(**COOLING, checkpoint=path)) == facts(first)
