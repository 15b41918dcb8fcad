"""Each question works wherever a plain observable does."""

import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from checks import is_right
from replicas import simulated
from systems import X, Z, facts, holds

import hybrid_lchs as hl
from hybrid_lchs.planning import cost

PROBLEM = hl.Problem(np.diag([0.1, 0.6]) + 1j * X, [0.6, 0.8j], source=[0.1, 0])
CASES = {
    "linear": (PROBLEM, hl.Linear([1, 0.5j])),
    "normalized": (PROBLEM, hl.Normalized(Z + np.eye(2), norm_squared=0.4)),
    "lindblad": (hl.Lindblad(X, [0.5 * np.eye(2, k=1)], "1"), Z),
}
each_question = pytest.mark.parametrize(("problem", "question"), CASES.values(), ids=CASES)


@each_question
@pytest.mark.one_quick_case
def test_coverage(problem, question):
    results = simulated(hl.plan(problem, question, precision=0.1), 200)
    exact = hl.exact(problem, question, 1)
    assert np.mean([holds(result, exact) for result in results]) >= 0.93
    assert all(result.meets_precision for result in results)
    spread = np.std([result.value for result in results])
    assert np.mean([result.stderr for result in results]) == pytest.approx(spread, rel=0.25)


@each_question
def test_checkpoints_executors_and_pickles(problem, question, tmp_path, monkeypatch):
    plain = hl.estimate(problem, question, precision=0.2, seed=1, checkpoint=tmp_path / "run")
    with ThreadPoolExecutor(2) as executor:
        assert facts(
            hl.estimate(problem, question, precision=0.2, seed=1, executor=executor)
        ) == facts(plain)
    assert pickle.loads(pickle.dumps(plain)).compare() == plain.compare()
    monkeypatch.setattr(cost, "_RULE_SHARES", (0.3,))
    assert facts(
        hl.estimate(problem, question, precision=0.2, checkpoint=tmp_path / "run")
    ) == facts(plain)
    with pytest.raises(hl.InputError, match="another plan"):
        hl.estimate(problem, X, precision=0.2, checkpoint=tmp_path / "run")


@each_question
def test_export(problem, question, tmp_path):
    qiskit, info = pytest.importorskip("qiskit"), pytest.importorskip("qiskit.primitives")
    plan = hl.plan(problem, question, precision=0.1, confidence=0.999, seed=0)
    manifest, counts = hl.export_qasm(plan, tmp_path), {}
    sampler = info.StatevectorSampler(seed=np.random.default_rng(0))
    for entry in json.loads(manifest.read_text())["circuits"]:
        circuit = qiskit.QuantumCircuit.from_qasm_file(tmp_path / entry["file"])
        counts[entry["file"]] = (
            sampler.run([circuit], shots=entry["shots"]).result()[0].data.c.get_counts()
        )
    tally = hl.import_counts(plan, manifest, counts, bit_order="c0_last")
    assert is_right(hl.combine(plan, tally))


def test_a_sweep_of_mixed_questions():
    asked = {"v": hl.Linear("1"), "Z": Z, "<Z>": hl.Normalized(Z), "X": X, "<X>": hl.Normalized(X)}
    problem, times = hl.Problem(np.diag([0.1, 0.6]) + 1j * X, [0.6, 0.8j]), [0, 0.7]
    sweep = hl.sweep(problem, asked, times, precision=0.1, confidence=0.999, seed=0)
    exact = np.array([[hl.exact(problem, each, t) for t in times] for each in asked.values()])
    assert sweep.exact() == pytest.approx(exact)
    assert ((sweep.intervals[..., 0] <= exact) & (exact <= sweep.intervals[..., 1])).all()
    assert sweep.shots == sum(each.shots for row in sweep.estimates[:3] for each in row)
    assert "Re v†u" in sweep.plot(exact=True).get_ylabel()
    assert hl.plan(problem, asked["v"]).plot().get_xlabel() == "node $j$"
