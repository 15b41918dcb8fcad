"""A blueprint of either scheme as JSON and back. `choices.py` has the part for LCHS."""

from dataclasses import replace
from typing import Any

from hybrid_lchs.common.arrays import Array
from hybrid_lchs.experiment.experiment import Record
from hybrid_lchs.planning.blueprint import Blueprint
from hybrid_lchs.planning.budget import Budget
from hybrid_lchs.planning.design import Design
from hybrid_lchs.planning.dilation.dilated import Dilated, mixture, word_pairs
from hybrid_lchs.planning.dilation.steps import Steps
from hybrid_lchs.problem.fitted import FittedEquation
from hybrid_lchs.recipes.choices import (
    choices_of,
    common_choices,
    common_fields,
    design_of,
    formula_choices,
    layout_of,
    propagator_of,
    with_modes,
)


def record_of(blueprint: Blueprint) -> Record:
    """Return all of the planner's choices except the shots."""
    if isinstance(blueprint, Design):
        return choices_of(blueprint)
    assert isinstance(blueprint, Dilated)
    steps = blueprint.steps
    own = {"dilation": [steps.steps, steps.inner], "reversal": []}
    return {**common_choices(blueprint), **formula_choices(steps.hamiltonian), **own}


def blueprint_of(budget: Budget, choices: Record, further_bias: Array) -> Blueprint:
    """Return the recorded blueprint, with a further bias for the rounding of its inputs."""
    if "dilation" not in choices:
        budget = with_modes(budget, choices)
        return design_of(budget, propagator_of(budget, choices), choices, further_bias)
    of_h = propagator_of(
        replace(budget, fitted=budget.fitted.derived(FittedEquation.without_loss)), choices
    )
    steps = Steps.of(budget, of_h, *choices["dilation"])
    return Dilated(budget, choices["description"], steps, **common_fields(choices, further_bias))


def layout(blueprint: Blueprint) -> list[Any]:
    """Return what gives a blueprint's keys their meaning, beyond its record."""
    if isinstance(blueprint, Design):
        return layout_of(blueprint.propagator, blueprint.measurement)
    assert isinstance(blueprint, Dilated)
    layers = [[each.wires for each in layer] for layer in blueprint.steps.decay.layers]
    formula = layout_of(blueprint.steps.hamiltonian, blueprint.measurement)
    words = [each[:2] for each in word_pairs(blueprint.budget) if blueprint.budget.question.kick]
    return [*formula, layers, len(mixture(blueprint.budget)), *words]
