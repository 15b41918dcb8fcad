"""A limit applies to the plan that would run, and a refusal names remedies that work."""

import re

import numpy as np
import pennylane as qml
import pytest
from systems import X, Z

import hybrid_lchs as hl

ISING = {"problem": hl.models.dissipative_ising(4), "observable": qml.Z(0)}


def refusal(**settings):
    with pytest.raises(hl.LimitError) as caught:
        hl.plan(**{**ISING, **settings})
    return str(caught.value)


def test_a_first_guess_at_the_steps_is_not_held_to_the_limit():
    settings = {"problem": hl.models.dissipative_ising(10), "observable": qml.Z(0), "t": 8}
    limited, free = (hl.plan(**settings, **more, seed=0) for more in ({}, {"max_gates": 1e9}))
    assert limited.resources.two_qubit_gates == free.resources.two_qubit_gates


def test_classical_steps_are_no_gates():
    problem = hl.Problem(lambda t: 0.1 * Z + 5j * (Z + np.cos(4 * t) * X), [1, 0])
    plan = hl.plan(problem, Z, max_gates=20)
    assert int(re.search(r"([\d,]+) steps each", str(plan))[1].replace(",", "")) > 100
    assert hl.hadamard_test(
        problem, np.eye(2), 1, 1, 1, tolerance=1e-3, max_gates=20
    ) == pytest.approx(1)


@pytest.mark.parametrize(
    "evolution", [None, hl.Trotter(), hl.Trotter(9), hl.DenseUnitary()], ids=str
)
def test_the_figure_in_a_refusal_is_enough(evolution):
    needed = float(re.search(r"about (\S+) gates", refusal(evolution=evolution, max_gates=10))[1])
    assert hl.plan(**ISING, evolution=evolution, max_gates=1.01 * needed).certified
    assert "max_gates" in refusal(evolution=evolution, max_gates=0.99 * needed)


@pytest.mark.parametrize(
    ("settings", "remedies"),
    [
        ({"max_gates": 10}, "Raise max_gates."),
        (
            {"max_gates": 100, "evolution": hl.Trotter()},
            "Loosen precision, shorten t, or raise max_gates.",
        ),
        ({"max_gates": 100, "evolution": hl.Trotter(50)}, "Use fewer steps, or raise max_gates."),
        (
            {"max_gates": 60, "evolution": hl.Trotter("calibrate")},
            "Loosen precision, shorten t, or raise max_gates.",
        ),
        ({"max_shots": 100}, "Loosen precision, or raise max_shots."),
        ({"max_shots": 100, "shots": 1000}, "Ask for fewer, or raise max_shots."),
        ({"max_shots": 2e5, "zne": True}, "Loosen precision, leave zne off, or raise max_shots."),
        (
            {"max_shots": 2e5, "kernel": hl.kernels.Glue()},
            "Loosen precision, use the default kernel, or raise max_shots.",
        ),
        (
            {"problem": hl.Problem(-3 * Z, "0")},
            "Loosen precision, shorten t, or raise max_shots.",
        ),
        ({"max_bytes": 1000}, "Cap them with max_circuits=, or raise max_bytes."),
    ],
)
def test_a_refusal_lists_only_what_would_help(settings, remedies):
    own, _, _ = refusal(**settings).partition(" With evolution=hl.Dilation()")
    assert own.endswith(f". {remedies}")


@pytest.mark.parametrize(
    ("A", "source", "cause"),
    [
        (np.diag([0, 3e4]) + 1j * X, [1, 1], "stiff"),
        (np.diag([0, 5e4]) + 1j * X, None, "stiff"),
        (lambda t: 1j * X / (t - 0.43), None, "singular near t = 0.43"),
        (lambda t: 1j * X * (1 + 0.1 * np.sin(1e9 * t)), None, "noisy"),
        (lambda t: 1j * X - 30 * (1 + np.sin(5 * t)) * Z, None, "may grow"),
    ],
)
def test_what_is_hopeless_is_refused_before_any_rule_is_designed(A, source, cause, monkeypatch):
    monkeypatch.setattr("hybrid_lchs.kernels.rule._cached_design", None)
    with pytest.raises(hl.InputError, match=cause):
        hl.plan(hl.Problem(A, [1, 0], source), Z, shots=None)
