"""Every pair of features gives the right numbers, or is clearly refused."""

import re

import pytest
from combinations.axes import AXES, covering_cases, expressible_pairs, pairs_in, refusal_of
from combinations.calls import Calls

import hybrid_lchs as hl
from hybrid_lchs.recipes.origins import design_behind

CASES = covering_cases()


def is_quick(case):
    slow = {"Dyson", "ratio", "gradient", "differentiable", "correlation", "relative"}
    return case["mitigation"] == "none" and slow.isdisjoint(case.values()) and not refusal_of(case)


@pytest.mark.filterwarnings("ignore:A run of hl.differentiable missed its precision")
@pytest.mark.parametrize(
    ("seed", "case"),
    [
        pytest.param(
            seed, case, id=", ".join(case.values()), marks=[pytest.mark.slow] * (not is_quick(case))
        )
        for seed, case in enumerate(CASES)
    ],
)
def test_a_case_is_right_or_refused(seed, case, tmp_path):
    try:
        Calls(case, tmp_path, seed).check()
    except hl.InputError as error:
        if not (refusal_of(case) and re.search(refusal_of(case), str(error))):
            raise


def test_each_pair_is_in_a_case_that_must_run_unless_the_pair_itself_is_refused():
    must_run = set().union(*(pairs_in(case) for case in CASES if not refusal_of(case)))
    every = set().union(*map(pairs_in, CASES))
    for pair in expressible_pairs():
        assert pair in (every if refusal_of(dict(pair)) else must_run)


@pytest.mark.parametrize(
    ("variables", "kind"),
    [
        ("extreme units", "units"),
        ("diagonal", "diagonal"),
        ("dense", "dense"),
        ("product", "product"),
        ("sector", "sector"),
    ],
)
def test_the_models_call_for_each_change_of_variables(variables, kind, tmp_path):
    case = {axis: next(iter(values)) for axis, values in AXES.items()} | {"variables": variables}
    ((result, _),) = Calls(case, tmp_path, 0).estimate()
    assert kind in [
        change.kind for change in design_behind(result.experiment).budget.question.changes
    ]


def test_the_grid_is_taken_for_one(tmp_path):
    case = {axis: next(iter(values)) for axis, values in AXES.items()} | {"dynamics": "grid"}
    ((result, _),) = Calls(case, tmp_path, 0).estimate()
    assert "Fourier" in design_behind(result.experiment).description


@pytest.mark.parametrize(("question", "wires"), [("mean", (0, 1, 3, 4)), ("ratio", (0, 1))])
def test_the_lattice_gets_a_patch(question, wires, tmp_path):
    case = {axis: next(iter(values)) for axis, values in AXES.items()}
    ((result, _),) = Calls(
        case | {"dynamics": "lattice", "question": question}, tmp_path, 0
    ).estimate()
    assert hl.Plan(result.experiment).wires == wires


def test_the_rod_gets_a_steady_state_and_live_modes(tmp_path):
    case = {axis: next(iter(values)) for axis, values in AXES.items()}
    ((result, _),) = Calls(case | {"dynamics": "rod", "variables": "best"}, tmp_path, 0).estimate()
    changes = design_behind(result.experiment).budget.question.changes
    assert [change.kind for change in changes] == ["steady", "modes"]
