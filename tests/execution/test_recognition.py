"""A stored run serves its own problem, on any machine, and no other."""

import json
import shutil
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import scipy.sparse as sp
from checks import is_right
from hypothesis import given
from hypothesis import strategies as st
from stored_runs import CALLS, numbers, watched_circuits
from systems import X, Z, facts, random_hermitian, random_matrix, random_vector

import hybrid_lchs as hl
from hybrid_lchs.recipes import sketches

STORED = Path(__file__).with_name("stored")


def stiff(g):
    H = 5e9 * qml.Z(0) + g * qml.X(1)
    return hl.Problem.from_parts(L=0.1 * qml.I(0), H=H, u0="00"), qml.Z(1)


def offset_diagonal(g):
    diagonal = 2.0**40 + 0.125 * (g > 1) * np.eye(64)[0]
    return hl.Problem(sp.diags_array(1j * diagonal), np.eye(64)[:2].sum(axis=0)), qml.Y(5)


def echo(g):
    """Two pulses whose areas cancel, within one panel of the time mesh."""

    def H(t):
        return 40 * Z + 100 * (g - 0.5) * ((0.51 < t < 0.52) - (0.52 < t < 0.53)) * X

    return hl.Problem.from_parts(H=H, u0="0", breakpoints=[0.51, 0.52, 0.53]), Z


def delayed(g):
    """A pulse that moves by a quarter of a percent of the time."""
    start = 0.491 + 0.0025 * (g > 1)

    def H(t):
        return 250 * Z + (start < t < start + 0.001) * 250 * np.pi * X

    return hl.Problem.from_parts(H=H, u0="0", breakpoints=[0.4905, 0.495]), X


FAMILIES = {
    "a pulse's delay": delayed,
    "A beside a huge term": stiff,
    "the same as a matrix": lambda g: (
        hl.Problem(1j * (5e11 * np.kron(Z, np.eye(2)) + g * np.kron(np.eye(2), X)), "00"),
        qml.Z(1),
    ),
    "terms that look like rounding": offset_diagonal,
    "u0": lambda g: (hl.Problem(np.diag([300, 0]), [1e10, g]), np.diag([0, 1])),
    "O": lambda g: (hl.Problem(1j * Z, [0, 1]), np.diag([1e10, g])),
    "v": lambda g: (hl.Problem(1j * Z, [0, 1]), hl.Linear([1e10, g])),
    "a ratio's constant": lambda g: (
        hl.Problem(1j * X, "0"),
        hl.Normalized(Z + (1e11 + g) * X @ X),
    ),
    "the source": lambda g: (hl.Problem(1j * Z, [0, 0], [1e10, g]), hl.Linear([0, 1])),
    "a function": echo,
}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
@pytest.mark.one_quick_case
def test_a_problem_with_another_answer_is_refused(family, tmp_path):
    settings = {"checkpoint": tmp_path / "run", "shots": 1000, "precision": 0.01}
    first = hl.estimate(*family(0.5), **settings)
    assert abs(hl.exact(*family(1.5), 1) - hl.exact(*family(0.5), 1)) > 0.01
    with pytest.raises(hl.InputError, match="another plan"):
        hl.estimate(*family(1.5), **settings)
    assert facts(hl.estimate(*family(0.5), **settings)) == facts(first)


def test_a_new_file_gives_the_stiff_problems_own_answer(tmp_path):
    result = hl.estimate(*stiff(1.5), checkpoint=tmp_path / "run", seed=0)
    assert is_right(result, np.exp(-0.2) * np.cos(3))


def test_a_gradient_with_another_slope_is_refused(tmp_path):
    def call(slope):
        def model(x):
            return hl.Problem.from_parts(H=(1 + slope * x) * X, u0="0")

        return hl.gradient(model, 0.0, Z, shots=None, precision=1e-7, checkpoint=tmp_path / "run")

    call(1)
    with pytest.raises(hl.InputError, match="another plan"):
        call(1 + 2e-6)


def rounded_calls(noise):
    """Calls whose every number is multiplied by 1 + noise × a random sign."""
    rng, signs = np.random.default_rng(0), np.random.default_rng(1)

    def off(values):
        return values * (1 + noise * signs.choice([-1, 0, 1], np.shape(values)))

    A, u0, observable = random_matrix(rng, 8), random_vector(rng, 8), random_hermitian(rng, 8)
    # These lie on the boundaries at which nine digits round up or down.
    edge = np.array([[1, 1j * (2**28 + 0.5) / 2**30], [1j * (2**28 + 0.5) / 2**30, 1]])
    ring = 3 * (2 * np.eye(64) - np.roll(np.eye(64), 1, 0) - np.roll(np.eye(64), -1, 0))
    drive, rate = off(X), off(0.3)
    return {
        "dense": (hl.Problem(off(A), off(u0), off(0.1 * u0)), hl.Linear(off(u0)), float(off(0.3))),
        "eigenbasis": (hl.Problem(off(A), off(u0)), off(observable), 0.5),
        "boundary": (hl.Problem(off(edge), [1, 0]), off(Z), 1.0),
        "grid": (hl.Problem(off(ring), off(np.ones(64) / 8)), off(np.eye(64)), 0.2),
        "huge": (
            hl.Problem(1j * (off(5e11) * qml.Z(0) + off(0.5) * qml.X(1)), "00"),
            qml.Z(1),
            1.0,
        ),
        "driven": (hl.Problem(lambda t: rate * Z + 1j * np.cos(3 * t) * drive, "0"), Z, 1.0),
        "ratio": (hl.Problem(off(np.array([[0, -1], [9, 0.4]])), "0"), hl.Normalized(off(Z)), 1.0),
    }


@pytest.mark.parametrize("name", rounded_calls(0))
@pytest.mark.one_quick_case
def test_another_machines_last_digits_resume_and_are_counted(name, tmp_path):
    settings = {"checkpoint": tmp_path / "run", "precision": 0.2}
    first = hl.estimate(*rounded_calls(0)[name], **settings)
    for noise in 2.3e-16, 9e-16:
        with watched_circuits() as seen:
            again = hl.estimate(*rounded_calls(noise)[name], **settings)
        assert (again.value, seen) == (pytest.approx(first.value, abs=1e-9), [])
        assert first.bias_bound * (1 - 1e-9) <= again.bias_bound <= first.bias_bound + 0.01


@given(seed=st.integers(0, 10**6), count=st.integers(1, 500), changed=st.integers(1, 500))
def test_a_sketch_bounds_the_distance(seed, count, changed):
    rng = np.random.default_rng(seed)
    places = sketches.places_of(rng.permutation(count + 5))
    then, now = np.zeros((2, count + 5), dtype=complex)
    then[:count] = now[:count] = random_vector(rng, count) * 10.0 ** rng.uniform(-3, 3, count)
    now[rng.integers(count + 5, size=changed)] += 1e-6 * rng.normal(size=changed)
    stored = json.loads(json.dumps(sketches.sketch(places, then)))
    assert sketches.distance(stored, places, then, 0.0) == (0, 0)
    order = rng.permutation(len(now))
    found = sketches.distance(stored, places[order], now[order], 0.0)
    assert found.total >= np.abs(now - then).sum() * (1 - 1e-9)


def test_an_older_file_that_could_be_another_problems_says_so(tmp_path):
    path = shutil.copy(STORED / "checkpoint-v2-stiff.jsonl", tmp_path)
    with pytest.warns(UserWarning, match="only nine digits"):
        assert is_right(hl.estimate(*stiff(0.5), checkpoint=path), np.exp(-0.2) * np.cos(1))


def test_an_older_file_gets_the_bias_that_it_left_out(tmp_path):
    path = shutil.copy(STORED / "checkpoint-v2-dropped.jsonl", tmp_path)
    with pytest.warns(UserWarning, match="only nine digits"), watched_circuits() as seen:
        result = hl.estimate(*offset_diagonal_1024(), shots=None, checkpoint=path)
    assert (is_right(result, np.sin(0.125)), result.meets_precision, seen) == (True, False, [])


def offset_diagonal_1024():
    A = sp.diags_array(1j * (2.0**40 + 0.125 * np.eye(1, 1024)[0]))
    return hl.Problem(A, np.eye(2, 1024).sum(axis=0) / np.sqrt(2)), qml.Y(9)


def test_an_older_ratio_with_a_tiny_u0_opens(tmp_path):
    lines = (STORED / "checkpoint-v2-tiny.jsonl").read_text().splitlines(keepends=True)
    problem = hl.Problem([[0.3, 1j], [1j, 0]], [1e-30, 0])
    for kept in range(len(lines), 0, -1):
        (tmp_path / "run").write_text("".join(lines[:kept]))
        with watched_circuits() as seen:
            result = hl.estimate(
                problem, hl.Normalized(Z), precision=0.1, checkpoint=tmp_path / "run"
            )
        assert (is_right(result), result.meets_precision) == (True, True)
        assert bool(seen) == (kept < len(lines))


def unseeded():
    return qml.device("lightning.qubit", wires=3, seed=None)


@pytest.mark.parametrize(
    "problem", [hl.Problem([[0, -1], [9, 0.4]], "0"), hl.Problem(Z + 1j * X, "0")]
)
@pytest.mark.slow
def test_no_damaged_pilot_locks_the_main_run_out(problem, tmp_path):
    def call():
        return hl.sweep(
            problem, hl.Normalized(Z), [0.5, 1], unseeded(), precision=0.1, checkpoint=path
        )

    path = tmp_path / "run"
    first, lines = call(), path.read_text().splitlines(keepends=True)
    main = max(n for n, line in enumerate(lines) if '"progress"' in line)
    assert main >= 4
    for n in range(1, main):
        path.write_text("".join([*lines[:n], lines[n].replace("0", "1", 1), *lines[n + 1 :]]))
        with pytest.raises(hl.InputError, match=f"damaged at line {n + 1}. Delete that line"):
            call()
        path.write_text("".join(lines[:n] + lines[n + 1 :]))
        with watched_circuits() as seen:
            assert (numbers(call()), seen) == (numbers(first), [])
    # With a whole pilot gone, the later plans keep their indices.
    path.write_text("".join(lines[: main - 2] + lines[main:]))
    assert numbers(call()) == numbers(first)
    path.write_text("".join(lines[:main] + lines[main + 1 :]))
    with pytest.raises(hl.InputError, match=f"lacks the plan of line {main + 1}"):
        call()


def test_an_older_file_with_a_damaged_pilot_gives_its_result(tmp_path):
    lines = (STORED / "kinds" / "piloted-v2.jsonl").read_text().splitlines(keepends=True)
    (tmp_path / "whole").write_text("".join(lines))
    (tmp_path / "run").write_text("".join(lines[:1] + lines[2:]))
    with watched_circuits() as seen:
        found, wanted = (CALLS["piloted"](checkpoint=tmp_path / name) for name in ("run", "whole"))
    assert (found.value, found.interval, seen) == (wanted.value, pytest.approx(wanted.interval), [])
