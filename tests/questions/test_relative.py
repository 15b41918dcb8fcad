"""A precision that is a share of the answer."""

import re
from contextlib import contextmanager, suppress
from unittest.mock import patch

import numpy as np
import pennylane as qml
import pytest
from benchmarks.exhaustive import repeats
from checks import is_right
from lattices import return_probability
from scipy.linalg import expm
from stored_runs import numbers
from systems import X, Z, half_width

import hybrid_lchs as hl
from hybrid_lchs.execution.direct import DirectBackend

A = np.diag([0, 0.4]) + 1j * X
QUBIT, U = hl.Problem(A, [1, 0]), expm(-A)[:, 0]
FIFTH = {"precision": hl.Relative(0.2)}


@contextmanager
def counted_shots():
    """Collects the shots of each circuit that is run."""
    seen, execute = [], DirectBackend.execute

    def counting(backend, circuits, runs, *rest):
        seen.extend(shots for _, shots in runs)
        return execute(backend, circuits, runs, *rest)

    with patch.object(DirectBackend, "execute", counting):
        yield seen


def spent_in(error):
    return int(re.search(r"spent ([\d,]+) shots", str(error.value))[1].replace(",", ""))


def test_a_return_probability_near_a_thousandth_takes_far_fewer_shots_than_its_worst_case():
    result = hl.estimate(*return_probability(), seed=0, **FIFTH)
    wanted = result.compare().exact
    assert 8e-4 < wanted < 1.2e-3
    assert is_right(result)
    assert half_width(result) <= 0.2 * wanted
    assert result.shots < 2e6


@pytest.mark.one_quick_case
@pytest.mark.parametrize(
    ("question", "wanted", "options"),
    [
        (Z, np.vdot(U, Z @ U).real, {}),
        (hl.Normalized(Z), np.vdot(U, Z @ U).real / np.vdot(U, U).real, {}),
        (hl.Linear([1, 0]), U[0].real, {}),
        (Z, np.vdot(U, Z @ U).real, {"evolution": hl.Dilation()}),
    ],
)
def test_the_interval_has_its_coverage_and_its_share_of_the_answer(question, wanted, options):
    results = [
        hl.estimate(QUBIT, question, confidence=0.8, seed=seed, **FIFTH, **options)
        for seed in range(repeats(25, 400))
    ]
    assert np.mean([low <= wanted <= high for low, high in (r.interval for r in results)]) >= 0.8
    assert np.mean([half_width(each) <= 0.2 * abs(wanted) for each in results]) >= 0.97


@pytest.mark.parametrize("shots", ["auto", None])
@pytest.mark.parametrize(("rate", "size"), [(20, 1), (0, 1e80), (-3, 1e-60)])
def test_the_answer_may_have_any_size(rate, size, shots):
    problem = hl.Problem(A + rate * np.eye(2), [size, 0])
    result = hl.estimate(problem, Z, shots=shots, confidence=0.999, seed=0, **FIFTH)
    wanted = np.vdot(U, Z @ U).real * size**2 * np.exp(-2 * rate)
    assert abs(result.value - wanted) <= half_width(result) <= 0.2 * abs(wanted)


def test_each_answer_of_a_sweep_gets_its_own_share():
    asked = [Z, 0.01 * np.eye(2), hl.Normalized(Z), hl.Linear([1, 0])]
    found = hl.sweep(QUBIT, asked, [0, 1], confidence=0.999, seed=0, **FIFTH)
    half_widths, wanted = np.ptp(found.intervals, axis=2) / 2, found.exact()
    assert (np.abs(found.values - wanted) <= half_widths).all()
    assert (half_widths <= 0.2 * np.abs(wanted)).all()
    assert found.meets_precision


def test_the_cost_counts_every_pilot():
    with counted_shots() as seen:
        result = hl.estimate(QUBIT, Z, seed=0, **FIFTH)
    assert result.shots == sum(seen)
    assert "the cost includes the pilot runs that sized the rest." in result.notes


@pytest.mark.parametrize("question", [X, hl.Normalized(X)])
def test_an_answer_of_zero_stops_at_the_cap_with_its_cost_and_an_interval(question):
    with counted_shots() as seen, pytest.raises(hl.LimitError, match="told from 0") as error:
        hl.estimate(QUBIT, question, seed=0, **FIFTH)
    assert 200_000 < spent_in(error) == sum(seen) <= 300_000
    low, high = map(float, re.search(r"is in \[(.*), (.*)\]", str(error.value)).groups())
    assert -0.02 < low < 0 < high < 0.02


@pytest.mark.parametrize(
    ("observable", "options", "advice"),
    [
        (X, {"shots": None}, "symmetry"),
        (0 * X, {}, "exactly 0"),
        (Z, {"evolution": hl.Trotter(1)}, "bias hides it"),
    ],
)
def test_other_hidden_answers_stop_early(observable, options, advice):
    with pytest.raises(hl.LimitError, match=advice) as error:
        hl.estimate(QUBIT, observable, seed=0, **FIFTH, **options)
    assert spent_in(error) < 50_000


def test_a_sweep_names_the_answer_that_is_zero():
    with pytest.raises(hl.LimitError, match="At t = 0, 'y' is in"):
        hl.sweep(QUBIT, {"z": Z, "y": qml.Y(0)}, [0.5, 0], seed=0, **FIFTH)


@pytest.mark.parametrize("most", [3e4, 1e5, 3e5, 6e5])
def test_no_more_than_max_shots_are_spent(most):
    with counted_shots() as seen, pytest.raises(hl.LimitError, match="max_shots"):
        hl.estimate(QUBIT, Z, precision=hl.Relative(0.015), max_shots=most, seed=0)
    assert sum(seen) <= most


@pytest.mark.parametrize("question", [Z, hl.Normalized(Z)])
def test_a_run_that_was_cut_off_anywhere_goes_on_and_pays_nothing_twice(question, tmp_path):
    path = tmp_path / "run.jsonl"
    first = hl.estimate(QUBIT, question, checkpoint=path, seed=0, **FIFTH)
    assert numbers(hl.load(path)) == numbers(first)
    lines = path.read_text().splitlines(keepends=True)
    for kept in range(1, len(lines) + 1):
        path.write_text("".join(lines[:kept]))
        with counted_shots() as seen:
            again = hl.estimate(QUBIT, question, checkpoint=path, seed=0, **FIFTH)
        assert numbers(again) == pytest.approx(numbers(first))
        assert sum(seen) < first.shots or kept == 1
    assert not seen


@pytest.mark.parametrize("share", [0, 1, -0.1, "5%", np.nan])
def test_the_share_is_between_0_and_1(share):
    with pytest.raises(hl.InputError, match="share is"):
        hl.Relative(share)


def test_what_runs_no_pilots_refuses_it():
    for function in hl.plan, hl.profile:
        with pytest.raises(hl.InputError, match=r"only hl\.estimate and hl\.sweep"):
            function(QUBIT, *[Z] * (function is hl.plan), **FIFTH)
    with pytest.raises(hl.InputError, match="shots cannot be a number"):
        hl.estimate(QUBIT, Z, shots=1000, **FIFTH)


@pytest.mark.parametrize("seed", range(4))
def test_pilots_on_too_few_circuits_keep_to_their_cap(seed):
    problem = hl.Problem(np.diag([0, 1]) + 1j * X, [0, 1])
    with counted_shots() as seen, suppress(hl.LimitError):
        hl.estimate(problem, Z, precision=hl.Relative(0.1), max_circuits=8, seed=seed)
    assert sum(seen) < 2e6


def test_an_answer_that_has_grown_needs_no_shots_either():
    matrix = np.diag([-15, -14.5]) + 1j * X
    result = hl.estimate(hl.Problem(matrix, [1, 0]), np.eye(2), shots=None, **FIFTH)
    wanted = np.linalg.norm(expm(-matrix)[:, 0]) ** 2
    assert abs(result.value - wanted) <= half_width(result) <= 0.2 * wanted


@pytest.mark.parametrize(("question", "most"), [(Z, 500), (hl.Normalized(Z), 40_000)])
def test_a_refusal_counts_the_pilots_against_the_users_own_limit(question, most):
    with pytest.raises(hl.LimitError, match="pilots for its size spent") as error:
        hl.estimate(QUBIT, question, precision=hl.Relative(0.1), max_shots=most, seed=0)
    assert "shots= asks" not in str(error.value)
