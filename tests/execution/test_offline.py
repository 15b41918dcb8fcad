import json
from pathlib import Path

import numpy as np
import pytest
from replicas import reseeded
from systems import STORED_PLAN, STORED_PLAN_2, STORED_PLAN_3, STORED_PLAN_4, STORED_PLAN_5, X, Z

import hybrid_lchs as hl
from hybrid_lchs.execution.ledger import Ledger
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.execution.tally import Tally

PROBLEM = hl.Problem(0.3 * Z + 1j * X, [1, 0])


@pytest.fixture
def exported(tmp_path):
    plan = hl.plan(PROBLEM, Z, precision=0.3, pairs="all")
    manifest = hl.export_qasm(plan, tmp_path / "out")
    entries = json.loads(manifest.read_text())["circuits"]
    return (
        plan,
        manifest,
        {entry["file"]: {"0" * entry["bits"]: entry["shots"]} for entry in entries},
    )


def test_counts_from_a_file_as_windows_saves_it(exported, tmp_path):
    plan, manifest, counts = exported
    (tmp_path / "counts.json").write_text(json.dumps(counts), encoding="utf-16")
    tally = hl.import_counts(plan, manifest.parent, tmp_path / "counts.json", bit_order="c0_first")
    assert hl.combine(plan, tally).value == pytest.approx(plan.rule.l1_norm**2)


def test_extra_shots_are_used_without_changing_the_weights(exported):
    plan, manifest, counts = exported
    padded = {name: dict.fromkeys(found, 1000) for name, found in counts.items()}
    result = hl.combine(plan, hl.import_counts(plan, manifest, padded, bit_order="c0_last"))
    assert (result.value, result.shots) == pytest.approx((plan.rule.l1_norm**2, 1000 * len(counts)))


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (None, "lacks 1 circuits"),
        ({"0000": 999}, "measures . bits"),
        ({0: 999}, "measures"),
        ({}, "holds 0 shots"),
        ([1], "is a list"),
    ],
)
def test_bad_counts_are_refused(exported, entry, message):
    plan, manifest, counts = exported
    name, _ = counts.popitem()
    with pytest.raises(ValueError, match=message):
        hl.import_counts(
            plan,
            manifest,
            counts if entry is None else {**counts, name: entry},
            bit_order="c0_last",
        )


def test_other_plans_and_used_folders_are_refused(exported):
    plan, manifest, counts = exported
    with pytest.raises(ValueError, match="another plan"):
        hl.import_counts(hl.plan(PROBLEM, X, precision=0.3), manifest, counts, bit_order="c0_last")
    with pytest.raises(ValueError, match="in use"):
        hl.export_qasm(plan, manifest.parent)


def test_a_version_1_manifest_opens():
    folder, plan = Path(__file__).with_name("stored"), hl.plan(**STORED_PLAN)
    tally = hl.import_counts(
        plan, folder / "manifest-v1.json", folder / "counts-v1.json", bit_order="c0_first"
    )
    assert hl.combine(plan, tally).value == pytest.approx(0.5605156800807, abs=1e-12)


def test_a_version_2_manifest_opens():
    folder, plan = Path(__file__).with_name("stored"), hl.plan(**STORED_PLAN_2)
    tally = hl.import_counts(
        plan, folder / "manifest-v2.json", folder / "counts-v2.json", bit_order="c0_first"
    )
    assert hl.combine(plan, tally).value == pytest.approx(0.4629331126744, abs=1e-12)


def test_a_version_3_manifest_opens():
    folder, plan = Path(__file__).with_name("stored"), hl.plan(**STORED_PLAN_3)
    tally = hl.import_counts(
        plan, folder / "manifest-v3.json", folder / "counts-v3.json", bit_order="c0_last"
    )
    assert hl.combine(plan, tally).value == pytest.approx(-0.0755980708744, abs=1e-12)


@pytest.mark.slow
def test_extra_shots_leave_the_variance_of_the_draws():
    """However exactly each drawn circuit is measured, few draws stay a small sample."""
    values, covered = [], 0
    first = hl.plan(PROBLEM, Z, shots=12, sampling="iid", pairs="all")
    for seed in range(150):
        plan = reseeded(first, seed)
        experiment = plan.experiment
        runs = [(key, 100_000) for key, _ in experiment.runs]
        backend = Settings(method="statevector").backend_for([experiment])
        tally = Tally(experiment.record, Ledger(backend.execute(experiment.circuits, runs, seed)))
        result = hl.combine(plan, tally)
        values.append(result.value)
        covered += result.compare().within_interval
    assert np.std(values) > 0.05
    assert covered >= 0.93 * 150


def test_an_unknown_dialect_writes_nothing(tmp_path):
    with pytest.raises(ValueError, match="'qasm3', 'braket'"):
        hl.export_qasm(hl.plan(**STORED_PLAN), tmp_path / "out", dialect="quil")
    assert not (tmp_path / "out").exists()


def test_a_version_4_manifest_opens():
    folder, plan = Path(__file__).with_name("stored"), hl.plan(**STORED_PLAN_4)
    tally = hl.import_counts(
        plan, folder / "manifest-v4.json", folder / "counts-v4.json", bit_order="c0_last"
    )
    assert hl.combine(plan, tally).value == pytest.approx(-0.1915305205770, abs=1e-12)


def test_a_version_5_manifest_opens():
    folder, plan = Path(__file__).with_name("stored"), hl.plan(**STORED_PLAN_5)
    tally = hl.import_counts(
        plan, folder / "manifest-v5.json", folder / "counts-v5.json", bit_order="c0_last"
    )
    assert hl.combine(plan, tally).value == pytest.approx(0.3386299695675, abs=1e-12)
