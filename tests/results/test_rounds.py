"""Adaptive shots, topping up, and sums of tallies."""

import json

import numpy as np
import pennylane as qml
import pytest
from benchmarks.exhaustive import repeats
from checks import is_right
from systems import by_expm, facts, holds

import hybrid_lchs as hl

X, Z = np.array([[0, 1], [1, 0]]), np.diag([1.0, -1.0])
A = np.diag([0.1, 0.6]) + 1j * X
QUBIT, WANTED = hl.Problem(A, [0.6, 0.8j]), by_expm(A, np.array([0.6, 0.8j]), Z, 1)
STATES = {"method": "statevector"}


def rare(chance):
    """A closed qubit that is found in |1⟩ with this chance."""
    return hl.Problem(1j * np.arcsin(chance**0.5) * X, [1, 0]), np.diag([0, 1.0])


def test_a_small_variance_takes_a_small_share_of_the_worst_case():
    plan = hl.plan(*rare(0.01), precision=0.003, shots="adaptive", seed=0)
    tally = hl.run(plan, seed=0)
    result = hl.combine(plan, tally)
    assert "at most" in str(plan)
    assert (result.shots, result.to_dict()["rounds"]) == (tally.shots, 2)
    assert result.shots < plan.resources.shots / 10
    assert (result.meets_precision, is_right(result, 0.01)) == (True, True)


def test_the_full_variance_takes_no_more_than_the_stated_worst_case():
    problem = hl.Problem(0.25j * np.pi * X, [1, 0])
    fixed, adaptive = (hl.plan(problem, Z, shots=each, seed=0) for each in ("auto", "adaptive"))
    result = hl.estimate(problem, Z, shots="adaptive", seed=0)
    assert result.shots == adaptive.resources.shots <= 1.1 * fixed.resources.shots


@pytest.mark.parametrize("chance", [1e-4, 5e-4, 2e-3, 0.02])
@pytest.mark.slow
@pytest.mark.exhaustive(most=2)
def test_coverage_where_outcomes_are_rare(chance):
    plan = hl.plan(*rare(chance), precision=0.002, shots="adaptive", seed=0)
    results = [
        hl.combine(plan, hl.run(plan, seed=seed, **STATES)) for seed in range(repeats(100, 400))
    ]
    assert np.mean([holds(each, chance) for each in results]) >= 0.94
    assert np.mean([each.meets_precision for each in results]) >= 0.995


@pytest.mark.slow
@pytest.mark.exhaustive
def test_coverage_of_a_ratio_and_of_its_top_up():
    asked = hl.Normalized(Z, norm_squared=0.3)
    plan, wanted = hl.plan(QUBIT, asked, 1, 0.04, shots="adaptive"), hl.exact(QUBIT, asked, 1)
    finer, held = plan.refined(0.02), []
    for seed in range(repeats(60, 300)):
        tally = hl.run(plan, seed=seed, **STATES)
        results = (
            hl.combine(plan, tally),
            hl.combine(finer, hl.run(finer, seed=seed, resume=tally, **STATES)),
        )
        held.append([holds(each, wanted) and each.meets_precision for each in results])
    assert np.mean(held, axis=0).min() >= 0.93


@pytest.mark.parametrize(
    "options",
    [
        {"mitigate": True},
        {"mitigate_readout": True},
        {"zne": True},
        {"max_circuits": 6},
        {"pairs": "all"},
        {"sampling": "iid"},
    ],
    ids=str,
)
@pytest.mark.slow
def test_adaptive_shots_with_other_options(options):
    settings = {"observable": np.diag([0, 1.0]), "t": 0.3, "precision": 0.006, "seed": 1, **options}
    problem = hl.Problem(A, [1, 0])
    worst = hl.plan(problem, shots="adaptive", **settings).resources.shots
    result = hl.estimate(problem, shots="adaptive", **settings)
    assert result.compare().error < 4 * result.stderr + result.bias_bound
    assert result.shots <= worst + 2100


def test_sweeps_and_gradients_adapt():
    asked = [np.diag([0, 1.0]), hl.Linear([0, 1]), hl.Normalized(np.diag([0, 1.0]))]
    found = hl.sweep(hl.Problem(A, [1, 0]), asked, [0, 0.2], shots="adaptive", seed=0, **STATES)
    assert all(each.meets_precision for row in found.estimates for each in row)
    assert (np.abs(found.values - found.exact()) < 0.015).all()
    slope = hl.gradient(lambda r: hl.Problem([[r]], [1.0]), 0.5, [[1.0]], shots="adaptive", seed=0)
    assert slope.values == pytest.approx([-2 / np.e], abs=0.01)


@pytest.mark.parametrize("observable", [Z, hl.Normalized(Z)], ids=["plain", "ratio"])
@pytest.mark.parametrize("shots", ["auto", "adaptive"])
def test_a_smaller_precision_on_a_checkpoint_pays_the_difference(observable, shots, tmp_path):
    def call(precision, path="run", **options):
        settings = {"shots": shots, "seed": 0, "checkpoint": tmp_path / path, **STATES}
        return hl.estimate(QUBIT, observable, precision=precision, **settings, **options)

    first, second, fresh = call(0.005), call(0.0025), call(0.0025, "fresh")
    assert first.shots < second.shots <= 1.2 * fresh.shots
    assert (second.meets_precision, is_right(second)) == (True, True)
    before = (tmp_path / "run").read_bytes()
    assert (facts(call(0.0025)), call(0.005).value) == (facts(second), second.value)
    assert (tmp_path / "run").read_bytes() == before
    with pytest.raises(ValueError, match="no room"):
        call(first.bias_bound / 2, max_shots=1e15)
    assert (tmp_path / "run").read_bytes() == before


def test_a_repeated_call_adds_no_round_to_a_run_that_missed_its_precision(tmp_path, monkeypatch):
    monkeypatch.setattr("hybrid_lchs.results.sizing.Sizer._half_width", lambda *_: 0.0)
    call = {"precision": 0.005, "shots": "adaptive", "checkpoint": tmp_path / "run", **STATES}
    first, again = (hl.estimate(QUBIT, Z, **call) for _ in range(2))
    assert not first.meets_precision
    assert facts(again) == facts(first)


def test_a_refined_plan_keeps_its_circuits_and_pays_the_difference():
    plan = hl.plan(QUBIT, Z, precision=0.005, seed=0)
    finer, tally = plan.refined(0.0025), hl.run(plan, seed=0)
    assert [tape.hash for tape in (t.copy(shots=1) for t in finer.tapes())] == [
        t.copy(shots=1).hash for t in plan.tapes()
    ]
    assert finer.resources.shots <= 1.2 * hl.plan(QUBIT, Z, precision=0.0025).resources.shots
    both = hl.run(finer, resume=tally, seed=0)
    assert (tally.shots, finer.meets_precision) == (plan.resources.shots, True)
    assert 0 <= both.shots - finer.resources.shots <= finer.resources.circuits
    for each in both, hl.run(finer, seed=1), tally + hl.run(finer, seed=1):
        result = hl.combine(finer, each)
        assert (result.meets_precision, is_right(result, WANTED), result.shots) == (
            True,
            True,
            each.shots,
        )
    assert not hl.combine(finer, tally).meets_precision


def test_a_top_up_that_cannot_pay_is_refused_before_it_spends(tmp_path):
    problem, options = hl.models.dissipative_ising(3), {"evolution": hl.Trotter(), "seed": 0}
    plan = hl.plan(problem, qml.Z(0), precision=0.1, **options)
    with pytest.raises(hl.LimitError, match="no room"):
        plan.refined(plan.bias_bound)
    with pytest.raises(hl.InputError, match="fresh plan is cheaper"):
        plan.refined(1.5 * plan.bias_bound)
    hl.estimate(problem, qml.Z(0), precision=0.1, checkpoint=tmp_path / "run", **options)
    before = (tmp_path / "run").read_bytes()
    with pytest.raises(hl.InputError, match="fresh plan is cheaper"):
        hl.estimate(
            problem,
            qml.Z(0),
            precision=1.5 * plan.bias_bound,
            checkpoint=tmp_path / "run",
            **options,
        )
    assert (tmp_path / "run").read_bytes() == before


def test_tallies_add_and_none_counts_twice(tmp_path):
    plan = hl.plan(QUBIT, Z, precision=0.03, seed=0)
    first, second = hl.run(plan, seed=1, checkpoint=tmp_path / "run"), hl.run(plan, seed=2)
    alone, other, both = (hl.combine(plan, each) for each in (first, second, first + second))
    assert (both.shots, both.circuits) == (2 * alone.shots, alone.circuits)
    assert both.value == pytest.approx((alone.value + other.value) / 2)
    assert both.stderr == pytest.approx(alone.stderr / 2**0.5, rel=0.05)
    repeats = (
        first,
        hl.run(plan, seed=1),
        hl.run(plan, checkpoint=tmp_path / "run"),
        hl.run(plan, resume=first),
        hl.run(plan.refined(0.02), seed=1),
    )
    for repeat in repeats:
        with pytest.raises(ValueError, match="count twice"):
            _ = second + first + repeat
    with pytest.raises(ValueError, match="different plans"):
        _ = first + hl.run(hl.plan(QUBIT, X, precision=0.03, seed=0))
    assert hl.run(plan, resume=first + second).shots == both.shots


@pytest.mark.parametrize("options", [{}, {"mitigate": True}], ids=str)
@pytest.mark.slow
def test_a_run_killed_after_any_line_pays_nothing_twice(options, tmp_path):
    def call(path):
        asked = [hl.Normalized(Z), Z]
        found = hl.sweep(
            QUBIT,
            asked,
            [0.3, 1],
            precision=0.02,
            shots="adaptive",
            seed=0,
            checkpoint=path,
            **options,
        )
        lines = map(json.loads, path.read_text().splitlines())
        paid = sum(circuit[-2] for line in lines for circuit in line.get("circuits", ()))
        assert paid == found.shots
        return found.values.tolist(), paid

    whole = call(tmp_path / "whole")
    lines = (tmp_path / "whole").read_text().splitlines(keepends=True)
    for kept in range(1, len(lines), 1 + len(lines) // 12):
        (tmp_path / "part").write_text("".join(lines[:kept]))
        assert call(tmp_path / "part") == whole


def test_the_pilots_of_a_hopeless_ratio_stop_at_their_share():
    problem, spent = hl.Problem(np.diag([0, 9.0]), [0, 1]), []
    for limit in 1e8, 1e9, 1e11:
        with pytest.raises(
            hl.LimitError, match=r"too small to resolve.*raise max_shots"
        ) as refusal:
            hl.estimate(problem, hl.Normalized(Z), max_shots=limit, rescale=None, seed=0, **STATES)
        spent.append(sum(each.shots for each in np.ravel(refusal.value.tally)))
        assert spent[-1] <= 3e-4 * limit
    assert spent[0] < spent[2]


def test_shots_that_came_by_another_route_do_not_count_twice_either(tmp_path):
    plan, path = hl.plan(QUBIT, Z, precision=0.04, seed=0), tmp_path / "run"
    manifest = hl.export_qasm(plan, tmp_path / "out")
    entries = json.loads(manifest.read_text())["circuits"]
    counts = {each["file"]: {"0" * each["bits"]: each["shots"]} for each in entries}
    wide = hl.plan(hl.models.dissipative_ising(6), qml.Z(0), pairs="all", precision=0.03, seed=0)
    whole = hl.run(wide, seed=1, checkpoint=tmp_path / "whole")
    lines = (tmp_path / "whole").read_text().splitlines(keepends=True)
    (tmp_path / "copy").write_text("".join(lines[:-1]))
    for first, second in (
        [hl.import_counts(plan, manifest, counts, bit_order="c0_last") for _ in range(2)],
        [hl.run(plan, qml.device("default.qubit", seed=5)) for _ in range(2)],
        [hl.run(plan, seed=seed, checkpoint=path) for seed in (1, 2)],
        [whole, hl.run(wide, seed=2, checkpoint=tmp_path / "copy")],
    ):
        with pytest.raises(ValueError, match="count twice"):
            _ = first + second
    assert sum(hl.run(wide, seed=seed, **STATES) for seed in range(4)).shots == 4 * whole.shots


def test_a_mitigated_run_is_topped_up_and_a_small_top_up_spoils_nothing(tmp_path):
    def call(precision):
        settings = {"mitigate": True, "seed": 0, "checkpoint": tmp_path / "run"}
        return hl.estimate(QUBIT, Z, precision=precision, **settings)

    first, second, third = map(call, (0.02, 0.0199, 0.015))
    assert first.shots < second.shots < third.shots
    # The twirls' scatter is itself estimated, so the error bar moves a little.
    assert abs(second.value - first.value) < first.stderr / 2
    assert (second.meets_precision, third.meets_precision) == (True, True)


def test_an_unfinished_run_is_not_finished_for_a_top_up_that_is_refused(tmp_path):
    def call(precision):
        return hl.estimate(QUBIT, Z, precision=precision, seed=0, checkpoint=tmp_path / "run")

    call(0.02)
    header = (tmp_path / "run").read_text().splitlines(keepends=True)[0]
    (tmp_path / "run").write_text(header)
    with pytest.raises(ValueError, match="fresh plan is cheaper"):
        call(0.015)
    assert (tmp_path / "run").read_text() == header
