"""The advice of a refusal gives a plan when it is followed, and its cause is the real one."""

import pickle
import re

import hard
import numpy as np
import pennylane as qml
import pytest
from systems import X, Z

import hybrid_lchs as hl
from hybrid_lchs.kernels.economical import Economical, require_few_nodes
from hybrid_lchs.planning.options import Options
from hybrid_lchs.planning.trials import has_plan_with
from hybrid_lchs.questions.posing import pose_one

ISING = {"problem": hl.models.dissipative_ising(4), "observable": qml.Z(0)}
LOSSY = {"problem": hl.Problem(np.diag([0, 1]) + 3j * X, [0.6, 0.8]), "observable": Z}
FOLLOWING = {
    "loosen": {"precision": 0.5},
    "shorten t": {"t": 1e-4},
    "raise max_gates": {"max_gates": np.inf},
    "raise max_shots": {"max_shots": np.inf},
    "raise max_bytes": {"max_bytes": np.inf},
    "max_circuits=": {"max_circuits": 2},
    "fewer steps": {"evolution": hl.Trotter(1)},
    "leave out evolution=": {"evolution": None},
    "evolution=none": {"evolution": None},
    "use the default kernel": {"kernel": None},
    "kernel=none": {"kernel": None},
    "leave zne off": {"zne": False},
    "shots=none": {"shots": None},
    "scalable=false": {"scalable": False},
}


def refusal(*arguments, **settings):
    with pytest.raises(hl.InputError) as caught:
        hl.plan(*arguments, **settings)
    return str(caught.value)


@pytest.mark.parametrize(
    "call",
    [
        {**ISING, "max_gates": 400, "evolution": hl.Trotter()},
        {**ISING, "max_gates": 100, "evolution": hl.Trotter(50)},
        {**ISING, "max_gates": 10, "evolution": hl.DenseUnitary()},
        {**ISING, "max_shots": 2e5, "zne": True},
        {**ISING, "max_shots": 6e4, "zne": True},
        {**ISING, "max_shots": 5e4, "kernel": hl.kernels.Glue()},
        {**ISING, "max_bytes": 1000},
        {**LOSSY, "precision": 1e-9},
        {**LOSSY, "precision": 1e-7, "shots": None, "kernel": hl.kernels.Cauchy()},
        {"problem": hl.Problem(-3 * Z, "0"), "observable": Z, "max_shots": 1e8},
    ],
)
def test_each_remedy_alone_gives_a_plan(call):
    message = refusal(**call).lower()
    changes = [change for remedy, change in FOLLOWING.items() if remedy in message]
    assert changes
    for change in changes:
        hl.plan(**call | change)


def test_a_refusal_says_in_fields_which_limit_it_passes():
    with pytest.raises(hl.LimitError) as caught:
        hl.plan(**ISING, max_gates=10, evolution=hl.DenseUnitary())
    for error in caught.value, pickle.loads(pickle.dumps(caught.value)):
        assert (error.option, str(error)) == ("max_gates", str(caught.value))
        assert f"about {10 * error.excess:.3g} gates" in str(error)


def test_exact_values_are_not_advised_where_they_may_be_out_of_reach_too():
    chain = hl.models.dissipative_ising(40, damping=0.05)
    assert "shots=None" not in refusal(chain, qml.Z(0), precision=1e-9)


def test_a_note_names_scalable_circuits_only_where_a_trial_found_them():
    assert "scalable=True gives" in str(hl.plan(**LOSSY))
    assert hl.plan(**LOSSY, scalable=True).scalable
    dense = dict(zip(("problem", "observable", "t"), hard.dense_matrix(8), strict=True))
    for call in dense | {"max_gates": 400}, LOSSY | {"evolution": hl.Trotter("calibrate")}:
        assert "scalable=True" not in str(hl.plan(**call))
        with pytest.raises(hl.InputError):
            hl.plan(**call, scalable=True)


def test_a_change_of_options_is_tried():
    question = pose_one(qml.Z(0), ISING["problem"].equation, 1.0)
    assert has_plan_with(question, [1.0], Options(max_gates=10), {"max_gates": 1e6})
    assert not has_plan_with(question, [1.0], Options(max_gates=10), {"scalable": True})


def test_a_ratio_is_told_how_little_of_u_survives():
    message = refusal(LOSSY["problem"], hl.Normalized(Z, 1e-6), 14, rescale=None)
    assert "little of u survives: ‖u‖² may be only 1e-06" in message
    assert "spans" not in message
    assert "oosen" not in message
    assert "max_shots" in refusal(LOSSY["problem"], hl.Normalized(Z, 1e-6), 14, 1e3, rescale=None)


@pytest.mark.slow
def test_a_cavity_is_told_the_levels_that_matter():
    levels = int(re.search(r"51 levels, the first (\d+)", refusal(*hard.cavity(51)))[1])
    hl.plan(*hard.cavity(levels))
    assert hl.exact(*hard.cavity(levels)) == pytest.approx(hl.exact(*hard.cavity(51)), abs=2e-3)


def test_a_rule_that_is_not_found_names_its_cause(monkeypatch):
    with pytest.raises(hl.InputError, match="too stiff"):
        require_few_nodes(9e4, 1e-3)
    with pytest.raises(hl.InputError, match="precision is too fine"):
        require_few_nodes(1.5e4, 1e-12)
    monkeypatch.setattr("hybrid_lchs.kernels.economical.wide_rule", lambda *_: None)
    with pytest.raises(hl.InputError, match="No fit of its weights"):
        Economical(1.02).design(1000, 1e-4)
