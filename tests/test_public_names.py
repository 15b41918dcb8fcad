"""What a user meets first: docstrings, signatures and the log."""

import inspect
import logging
from dataclasses import fields
from typing import get_type_hints

import pytest
from systems import X, Z

import hybrid_lchs as hl
from hybrid_lchs.arguments import PlanKeywords, RunKeywords
from hybrid_lchs.execution.settings import Settings
from hybrid_lchs.planning.options import Options

FUNCTIONS = [name for name in hl.__all__ if inspect.isfunction(getattr(hl, name))]
CLASSES = [name for name in hl.__all__ if inspect.isclass(getattr(hl, name))]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_documents_each_real_argument(name):
    function = getattr(hl, name)
    text, parameters = inspect.getdoc(function), inspect.signature(function).parameters
    for section in "Args:", "Returns:", "Raises:", ">>>":
        assert section in text
    listed = text[text.index("Args:") : text.index("Returns:")].replace(",", ":")
    assert [each for each in parameters if f" {each}:" not in listed] == []
    assert all(each.kind != each.VAR_KEYWORD for each in parameters.values())


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_has_an_example(name):
    assert ">>>" in inspect.getdoc(getattr(hl, name))


@pytest.mark.parametrize(
    "function", [hl.estimate, hl.sweep, hl.plan_sweep, hl.profile, hl.gradient, hl.plan_gradient]
)
def test_every_entry_point_takes_the_options_of_plan_and_run_with_their_defaults(function):
    def defaults(each):
        listed = inspect.signature(each).parameters.items()
        return {
            name: p.default
            for name, p in listed
            if p.default is not p.empty and name not in ("t", "of", "wires")
        }

    assert defaults(function) == defaults(hl.plan) | defaults(hl.run)


def test_differentiable_takes_the_options_of_gradient_but_for_resuming():
    def options(function):
        listed = list(inspect.signature(function).parameters.values())
        return [each for each in listed if each.default is not each.empty]

    kept = [each for each in options(hl.gradient) if each.name not in ("checkpoint", "resume")]
    assert options(hl.differentiable) == kept


@pytest.mark.parametrize("name", FUNCTIONS)
def test_no_argument_is_explained_by_pointing_to_another_function(name):
    text = inspect.getdoc(getattr(hl, name))
    assert "as in `" not in text[text.index("Args:") : text.index("Returns:")]


@pytest.mark.parametrize(
    ("table", "for_editors"), [(Options, PlanKeywords), (Settings, RunKeywords)]
)
def test_editors_are_shown_the_real_options(table, for_editors):
    internal = "by_states", "is_relative"
    real = {each.name: each.type for each in fields(table) if each.name not in internal}
    if "precision" in real:
        real["precision"] |= hl.Relative
    assert get_type_hints(for_editors) == real


def test_the_released_order_of_positional_options_holds():
    def positional(function):
        listed = inspect.signature(function).parameters.values()
        return " ".join(each.name for each in listed if each.kind != each.KEYWORD_ONLY)

    planning = "precision confidence shots kernel evolution sampling seed"
    assert positional(hl.plan) == f"problem observable t {planning}"
    assert positional(hl.estimate) == f"problem observable t device {planning}"
    assert positional(hl.run) == "plan device seed checkpoint executor progress"
    assert positional(hl.sweep) == positional(hl.plan_sweep) == "problem observables times device"
    assert positional(hl.profile) == "problem t of wires device"
    assert positional(hl.gradient) == "make_problem parameters observable t precision seed"
    assert positional(hl.differentiable) == "make_problem observable t precision seed"
    assert hl.plan(hl.Problem(0.2 * Z + 1j * X, "0"), Z, 1.0, 0.1, 0.9, 77).resources.shots == 77


def test_every_type_that_is_returned_is_exported():
    problem = hl.Problem(0.2 * Z + 1j * X, "0")
    plan, result = hl.plan(problem, Z), hl.estimate(problem, Z, precision=0.2)
    gradient = hl.gradient(lambda x: hl.Problem([[x]], [1]), 0.5, [[1]], shots=None)
    returned = [plan, plan.resources, plan.on("default.qubit"), result, result.norm_squared]
    returned += [result.compare(), gradient, hl.coherent_circuit(problem).resources]
    for each in returned:
        assert getattr(hl, type(each).__name__) is type(each)


def test_long_steps_are_logged_with_their_duration(caplog):
    with caplog.at_level(logging.INFO, "hybrid_lchs"):
        hl.estimate(hl.Problem(0.2 * Z + 1j * X, "0"), Z, precision=0.2)
    timed = {line.split()[0] for line in caplog.messages if " took " in line}
    assert timed == {"Looking", "Fitting", "Searching", "Running", "Recombining"}
