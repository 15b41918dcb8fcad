"""What a user meets first: docstrings, signatures and the log."""

import inspect
import logging

import pytest
from systems import X, Z

import hybrid_lchs as hl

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
